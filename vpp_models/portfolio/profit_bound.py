"""A lower bound on the profit of any decision, for the models that need a big M."""

import numpy as np

from vpp_models.base import Floats
from vpp_models.portfolio.composition import Portfolio
from vpp_models.portfolio.taxes_and_hedges import (
    compute_floating_legs_eur,
    compute_fuel_surcharge_eur_per_h,
    compute_position_cash_eur_per_h,
    compute_premiums_eur_per_mwh,
    list_units_with_fuel_series,
)
from vpp_models.scenario_set import OPERATING_COST, Scenarios


def compute_min_profit_eur(plant: Portfolio, scenarios: Scenarios) -> Floats:
    """Compute, by scenario, the profit with every flow at its limit, at a loss and full cost."""
    horizon = scenarios.horizon
    max_flow_mw = np.zeros(1)
    cost_eur = 0.0
    for asset in plant.assets:
        max_flow_mw = max_flow_mw + np.abs(asset.output_range_mw(scenarios)).max(axis=0)
        cost_eur += asset.highest_cost_eur_per_h * horizon.hours
    floating_eur = np.zeros(len(scenarios))
    legs_eur = compute_floating_legs_eur(plant, scenarios)
    for contract, leg_eur in zip(plant.contract, legs_eur, strict=True):
        corners_mw = contract.corners_mw()
        max_flow_mw = max_flow_mw + np.abs(corners_mw).max()
        floating_eur += np.abs(corners_mw).max() * np.abs(leg_eur)
        cost_eur -= min(contract.revenue_eur(mw, horizon) for mw in corners_mw)
    worst_eur_per_mwh = np.abs(scenarios.price_eur_per_mwh) + plant.pool.cost_eur_per_mwh
    trading_eur = -(worst_eur_per_mwh * max_flow_mw).sum(axis=1) * horizon.period_h
    if OPERATING_COST in scenarios.available_mw:
        trading_eur -= scenarios.available_mw[OPERATING_COST].sum(axis=1) * horizon.period_h
    trading_eur -= floating_eur
    return np.asarray(trading_eur - cost_eur + compute_min_tax_and_hedge_cash_eur(plant, scenarios))


def compute_min_tax_and_hedge_cash_eur(plant: Portfolio, scenarios: Scenarios) -> Floats:
    """Compute, by scenario, position cash plus tax, PPA and fuel losses at maximum output."""
    horizon = scenarios.horizon
    prices = scenarios.price_eur_per_mwh
    eur_per_h = compute_position_cash_eur_per_h(plant, prices, horizon, scenarios)
    for unit in list_units_with_fuel_series(plant):
        max_output_mw = np.array(float(unit.max_power_mw))
        surcharge_eur_per_h = compute_fuel_surcharge_eur_per_h(unit, scenarios, max_output_mw)
        eur_per_h = eur_per_h - np.maximum(surcharge_eur_per_h, 0)
    assets = {asset.name: asset for asset in plant.assets}
    for name, premium_eur_per_mwh in compute_premiums_eur_per_mwh(plant, prices, horizon).items():
        _, max_mw = assets[name].output_range_mw(scenarios)
        eur_per_h = eur_per_h + np.minimum(premium_eur_per_mwh, 0) * max_mw
    return np.asarray(eur_per_h.sum(axis=1) * horizon.period_h)
