"""Cash flows at uncertain prices, besides pool trades: taxes, PPAs, hedges and sampled fuel."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from vpp_models.assets.cost_curve import CostedOutput
from vpp_models.assets.producer import Producer
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.linear import sum_terms
from vpp_models.markets.commodities import Commodity
from vpp_models.portfolio.composition import Portfolio
from vpp_models.scenario_set import Scenarios
from vpp_models.series import is_series, resample_to_periods

if TYPE_CHECKING:
    from linopy import LinearExpression

    from vpp_models.modelling import Dispatch


class SideKey(NamedTuple):
    """A quantity of the model whose price differs between scenarios, and its asset or contract."""

    kind: Literal["premium", "positions", "fuel", "contract"]
    name: str = ""


def list_producers_with_premium(plant: Portfolio) -> list[Producer]:
    """List the producers that have a `tax_rate` or a PPA."""
    with_ppa = {ppa.asset for ppa in plant.ppa}
    producers = (asset for asset in plant.declared_assets if isinstance(asset, Producer))
    return [asset for asset in producers if asset.tax_rate or asset.name in with_ppa]


def compute_ppa_premium_eur_per_mwh(
    plant: Portfolio, farm: str, prices: Floats, horizon: Horizon
) -> Floats:
    """Sum the PPA premiums per MWh of `farm`. The last axis of `prices` is the period."""
    premiums = (ppa.premium_eur_per_mwh(prices, horizon) for ppa in plant.ppa if ppa.asset == farm)
    return sum(premiums, np.zeros(prices.shape))


def compute_farm_revenue_eur_per_mwh(
    plant: Portfolio,
    farm: Producer,
    prices: Floats,
    horizon: Horizon,
    reference_prices: Floats | None = None,
) -> Floats:
    """Compute the revenue per MWh of `farm` at the pool `prices`, with PPAs, tax and pool cost.

    The PPAs settle against `reference_prices`, by default `prices`.
    """
    reference_prices = prices if reference_prices is None else reference_prices
    premium = compute_ppa_premium_eur_per_mwh(plant, farm.name, reference_prices, horizon)
    return farm.subtract_tax(prices, horizon) + premium - plant.pool.cost_eur_per_mwh


def compute_premiums_eur_per_mwh(
    plant: Portfolio, prices: Floats, horizon: Horizon
) -> dict[str, Floats]:
    """Compute, by asset, PPA premiums less tax per MWh of gross output at the pool `prices`."""
    return {
        asset.name: compute_ppa_premium_eur_per_mwh(plant, asset.name, prices, horizon)
        - resample_to_periods(asset.tax_rate, horizon) * prices
        for asset in list_producers_with_premium(plant)
    }


def get_spot_prices_eur(plant: Portfolio, commodity: Commodity, scenarios: Scenarios) -> Floats:
    """Return the spot price of `commodity`, per MWh or tonne, by scenario and period."""
    prices = scenarios.price_eur_per_mwh
    if commodity == "power":
        return prices
    return np.broadcast_to(scenarios.get_fuel_price(plant.get_spot_price(commodity)), prices.shape)


def compute_position_cash_eur_per_h(
    plant: Portfolio, prices: Floats, horizon: Horizon, scenarios: Scenarios | None = None
) -> Floats:
    """Sum the cash of the signed positions. The last axis of the pool `prices` is the period.

    Gas and CO2 settle on the prices of `scenarios`, or by default on the plant's own.
    """
    sold_per_h = {commodity: np.zeros(horizon.periods) for commodity in ("power", "gas", "co2")}
    revenue_eur_per_h = np.zeros(horizon.periods)
    for position in plant.position:
        delivered_per_h = position.sold_per_h * position.get_term_mask(horizon)
        sold_per_h[position.commodity] += delivered_per_h
        revenue_eur_per_h += position.signed_price_eur * delivered_per_h
    cash_eur_per_h = revenue_eur_per_h - sold_per_h["power"] * prices
    for fuel in plant.traded_fuels:
        spot = plant.get_spot_price(fuel)
        spot_eur = (
            scenarios.get_fuel_price(spot) if scenarios else resample_to_periods(spot, horizon)
        )
        cash_eur_per_h = cash_eur_per_h - sold_per_h[fuel] * spot_eur
    return cash_eur_per_h


def compute_floating_legs_eur(plant: Portfolio, scenarios: Scenarios) -> Floats:
    """Compute, by contract and scenario, the spot cost of one unit sold of gas or CO2.

    It is 0 for power, whose delivery enters the power balance instead.
    """
    horizon = scenarios.horizon
    legs_eur = np.zeros((len(plant.contract), len(scenarios)))
    for index, contract in enumerate(plant.contract):
        if contract.commodity != "power":
            spot_eur = get_spot_prices_eur(plant, contract.commodity, scenarios)
            legs_eur[index] = spot_eur @ contract.get_term_mask(horizon) * horizon.period_h
    return legs_eur


def list_units_with_fuel_series(plant: Portfolio) -> list[CostedOutput]:
    """List the units whose fuel or CO2 price a scenario can replace."""
    return [
        unit
        for unit in plant.fuelled_units
        if is_series(unit.fuel_eur_per_mwh) or is_series(unit.co2_eur_per_t)
    ]


def compute_fuel_surcharge_eur_per_mwh(unit: CostedOutput, scenarios: Scenarios) -> Floats:
    """Compute, by scenario and period, the cost of a MWh of fuel above the unit's own prices."""
    fuel_eur, co2_eur = (
        scenarios.get_fuel_price(price) - resample_to_periods(price, scenarios.horizon)
        for price in (unit.fuel_eur_per_mwh, unit.co2_eur_per_t)
    )
    surcharge_eur = fuel_eur + unit.co2_t_per_fuel_mwh * co2_eur
    return np.broadcast_to(surcharge_eur, scenarios.price_eur_per_mwh.shape)


def compute_fuel_surcharge_eur_per_h(
    unit: CostedOutput, scenarios: Scenarios, output_mw: Floats, on: Floats | float = 1.0
) -> Floats:
    """Compute the cost of `output_mw` that a dispatch's `cost_eur_per_h` omits."""
    return compute_fuel_surcharge_eur_per_mwh(unit, scenarios) * unit.compute_fuel_mw(output_mw, on)


def compute_side_prices(plant: Portfolio, scenarios: Scenarios) -> dict[SideKey, Floats]:
    """Compute the price of each side quantity of the model, by scenario and period."""
    horizon = scenarios.horizon
    prices = scenarios.price_eur_per_mwh
    premiums = compute_premiums_eur_per_mwh(plant, prices, horizon)
    side_prices = {SideKey("premium", name): premium for name, premium in premiums.items()}
    if plant.position:
        cash_eur_per_h = compute_position_cash_eur_per_h(plant, prices, horizon, scenarios)
        side_prices[SideKey("positions")] = cash_eur_per_h
    for unit in list_units_with_fuel_series(plant):
        surcharge_eur = compute_fuel_surcharge_eur_per_mwh(unit, scenarios)
        side_prices[SideKey("fuel", unit.name)] = -surcharge_eur
    for contract in plant.contract:
        if contract.commodity != "power":
            spot_eur = get_spot_prices_eur(plant, contract.commodity, scenarios)
            side_prices[SideKey("contract", contract.name)] = -spot_eur
    return side_prices


def build_gross_output(asset: Producer, dispatch: Dispatch) -> LinearExpression:
    """Build the expression for the gross output of `asset` in `dispatch`, in MW."""
    quantities = dispatch.quantities()
    return sum_terms(*((mw, quantities[name]) for name, mw in asset.gross_output.items()))


def compute_gross_output_mw(asset: Producer, series: Mapping[tuple[str, str], Floats]) -> Floats:
    """Compute the gross output of `asset` from the dispatch `series`."""
    parts_mw = [mw * series[asset.name, name] for name, mw in asset.gross_output.items()]
    return np.asarray(np.sum(parts_mw, axis=0))


class TaxOrHedgePayment(NamedTuple):
    """The cash of one tax, PPA or position. `name` is the taxed asset's, or the agreement's."""

    kind: str
    name: str
    eur_per_h: Floats  # by scenario and period; a tax is negative


def list_tax_and_hedge_payments(
    plant: Portfolio, prices: Floats, horizon: Horizon, series: Mapping[tuple[str, str], Floats]
) -> list[TaxOrHedgePayment]:
    """List the tax, PPA and position cash of the dispatch `series` at the pool `prices`."""
    payments = []
    for asset in list_producers_with_premium(plant):
        if asset.tax_rate:
            value_eur_per_h = prices * compute_gross_output_mw(asset, series)
            tax_eur_per_h = resample_to_periods(asset.tax_rate, horizon) * value_eur_per_h
            payments.append(TaxOrHedgePayment("tax", asset.name, -tax_eur_per_h))
    for ppa in plant.ppa:
        premium = ppa.premium_eur_per_mwh(prices, horizon)
        payments.append(TaxOrHedgePayment("ppa", ppa.name, premium * series[ppa.asset, "net_mw"]))
    for position in plant.position:
        spot_eur = prices
        if position.commodity != "power":
            spot = resample_to_periods(plant.get_spot_price(position.commodity), horizon)
            spot_eur = np.broadcast_to(spot, prices.shape)
        cash_eur_per_h = position.cash_eur_per_h(spot_eur, horizon)
        payments.append(TaxOrHedgePayment("positions", position.name, cash_eur_per_h))
    return payments
