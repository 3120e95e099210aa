"""The profit of the assets with no first-stage decision, each optimised alone at pool prices."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from vpp_models.assets.battery import Battery
from vpp_models.assets.renewable import Renewable
from vpp_models.base import Floats
from vpp_models.portfolio.connection import Pool
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.taxes_and_hedges import (
    compute_position_cash_eur_per_h,
    compute_ppa_premium_eur_per_mwh,
)
from vpp_models.protocols import Asset, PriceResponsive
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.presolved_lp import compute_presolved_profits_eur
from vpp_models.solvers.scenario_lp import compute_lp_profits_eur
from vpp_models.solvers.site import compute_site_profit_eur


def compute_uncommitted_profit_eur(scenarios: Scenarios, plant: Plant) -> Floats:
    """Compute, by scenario, the optimal profit of the uncommitted assets, plus position cash.

    Each asset uses its kernel, and one LP covers those that have none. Connection limits and the
    pool's cost are ignored.
    """
    lp_assets = plant.lp_assets
    kernel_assets = [asset for asset in plant.uncommitted_assets if asset not in lp_assets]
    profits_eur = sum(
        (compute_kernel_profit_eur(asset, plant, scenarios) for asset in kernel_assets),
        np.zeros(len(scenarios)),
    )
    if lp_assets:
        profits_eur += _compute_with_lp_fallback(
            compute_presolved_profits_eur, scenarios, _isolate_assets(plant, lp_assets)
        )
    if plant.position:
        horizon = scenarios.horizon
        eur_per_h = compute_position_cash_eur_per_h(
            plant, scenarios.price_eur_per_mwh, horizon, scenarios
        )
        profits_eur += eur_per_h.sum(axis=1) * horizon.period_h
    return profits_eur


def compute_kernel_profit_eur(asset: Asset, plant: Plant, scenarios: Scenarios) -> Floats:
    """Compute the optimal profit of `asset` by scenario with its kernel, including its PPAs."""
    if isinstance(asset, Renewable) and any(ppa.asset == asset.name for ppa in plant.ppa):
        prices = scenarios.price_eur_per_mwh
        premium = compute_ppa_premium_eur_per_mwh(plant, asset.name, prices, scenarios.horizon)
        return asset.best_profit_eur(scenarios, premium)
    if isinstance(asset, Battery) and asset.cycles_per_day is not None:
        return _compute_with_lp_fallback(
            compute_site_profit_eur, scenarios, _isolate_assets(plant, [asset])
        )
    return cast(PriceResponsive, asset).best_profit_eur(scenarios)


def _isolate_assets(plant: Plant, assets: Sequence[Asset]) -> Plant:
    """Return the sub-plant of `assets`, with no limit, pool cost, contract or position."""
    changes = {"contract": (), "position": (), "pool": Pool()}
    return plant.with_assets(assets).remove_connection_limits().model_copy(update=changes)


def _compute_with_lp_fallback(
    compute_profit_eur: Callable[[Scenarios, Plant], Floats], scenarios: Scenarios, plant: Plant
) -> Floats:
    """Call `compute_profit_eur`, and solve the complete LP wherever it returns NaN."""
    profits_eur = compute_profit_eur(scenarios, plant)
    if (is_unsolved := np.isnan(profits_eur)).any():
        profits_eur[is_unsolved] = compute_lp_profits_eur(scenarios.where(is_unsolved), plant)
    return profits_eur
