"""A month's profit, and its sensitivity to the prices of power, gas and CO2.

The sensitivity is the change in optimal profit when one price rises in every hour. By the envelope
theorem it is the net volume sold at that price, after any tax and PPA.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vpp_models.assets.flexible import Flexible
from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.markets.commodities import UNIT_KEYS, Commodity, Fuel
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.connection import Pool
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.risk.cvar import MeanCvar
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps, require_constant
from vpp_models.solvers.api import evaluate, solve

_PRICE_STEP_EUR = 0.01
_INTERVAL_H = 192  # a month is dispatched as four intervals of at most eight days


class FuelPrices(NamedTuple):
    """A fuel's spot price in one month. Each unit keeps its own price's spread to the spot."""

    by_scenario_eur: Floats
    latest_eur: float
    unit_names: Sequence[str]


@dataclass(frozen=True)
class MonthProblem:
    """One month's scenarios. `plant` has constant fuel and CO2 prices: the latest known."""

    plant: Plant
    scenarios: Scenarios
    fuels: Mapping[Fuel, FuelPrices]
    is_committed_weekly: bool = False


class MonthValue(NamedTuple):
    """One month's results. Volumes are in MWh, or tonnes of CO2."""

    asset_profit_eur: Floats  # by scenario, with PPAs and tax
    hedge_cash_eur: Floats  # by scenario
    expected: dict[Commodity, float]  # produced, net; negative where it is consumed
    sold: dict[Commodity, float]  # by the positions, net


def simplify_plant(plant: Plant, is_committed_weekly: bool) -> tuple[Plant, list[Notice]]:
    """Return the plant that is dispatched, with no agreement but its PPAs, and what it omits.

    Units are committed in each scenario, or else on the mean. Storage ends at its initial level.
    """
    units = (*plant.thermal, *plant.flexible)
    weekly = [
        unit
        for unit in units
        if unit.heat_network or (is_committed_weekly and unit in plant.thermal)
    ]
    flexible = [unit for unit in units if unit not in weekly]
    state = {
        asset.name: {level.final_key: None for level in asset.storage_levels}
        | {key: 0 for key in ("water_value_eur_per_hm3",) if hasattr(asset, key)}
        | {key: False for key in ("exclusive_modes",) if hasattr(asset, key)}
        for asset in plant.declared_assets
    }
    sections = {
        section: tuple(asset.model_copy(update=state[asset.name]) for asset in members)
        for section, members in plant.sections.items()
    }
    no_value: dict[str, Any] = {"terminal_value": None}
    changes = {
        "thermal": tuple(Thermal.model_construct(**dict(unit) | no_value) for unit in weekly),
        "flexible": tuple(Flexible.model_construct(**dict(unit) | no_value) for unit in flexible),
        "contract": (),
        "position": (),
        "certain_periods": 0,
        "pool": Pool() if flexible else plant.pool,
    }
    unlimited = {unit.connection for unit in flexible}
    simplified = plant.model_copy(update=sections | changes).map_connections(
        lambda name, connection: connection.remove_limits() if name in unlimited else connection
    )
    omitted = [
        f"the limits of {connection.label}"
        for name, connection in plant.connections.items()
        if name in unlimited and connection.is_limited
    ]
    omitted += ["the pool's cost"] if simplified.pool != plant.pool else []
    omitted += [f"the exclusive modes of {name!r}" for name in plant.exclusive_stores]
    text = f"the exposure LEAVES OUT {', '.join(omitted)}, so it may overstate output and profit"
    return simplified, [Notice(Code.LEFT_OUT, text)] if omitted else []


def value_month(problem: MonthProblem) -> MonthValue:
    """Compute the month's profits by scenario, and its expected and sold volumes."""
    plant, _ = simplify_plant(problem.plant, problem.is_committed_weekly)
    plant, scenarios = _add_fuel_prices(plant, problem)
    horizon = scenarios.horizon
    commodities: list[Commodity] = ["power"]
    commodities += [fuel for fuel, prices in problem.fuels.items() if prices.unit_names]
    profit_eur = np.zeros(len(scenarios))
    expected: dict[Commodity, float] = {"power": 0.0, "gas": 0.0, "co2": 0.0}
    interval_count = -(-int(horizon.duration_h) // _INTERVAL_H)
    for start, stop in pairwise(np.linspace(0, horizon.periods, interval_count + 1, dtype=int)):
        interval = scenarios.select_periods(int(start), int(stop))
        decision = Decision((), ())
        if plant.thermal:
            decision = solve(plant, interval.mean(), MeanCvar(beta=0), gap=1e-3).decision
        (base_eur,) = evaluate(plant, interval, [decision])
        if not np.isfinite(base_eur).all():
            raise plant.undispatchable(interval.horizon)
        profit_eur += base_eur
        for commodity in commodities:
            (raised_eur,) = evaluate(plant, _raise_price(interval, commodity), [decision])
            expected[commodity] += float((raised_eur - base_eur).mean()) / _PRICE_STEP_EUR
    hedge_cash_eur, sold = _value_positions(problem)
    return MonthValue(profit_eur, hedge_cash_eur, expected, sold)


def _add_fuel_prices(plant: Plant, problem: MonthProblem) -> tuple[Plant, Scenarios]:
    """Give each unit a series for each fuel, and the scenarios its values, as `<fuel>:<unit>`."""
    scenarios = problem.scenarios
    horizon = scenarios.horizon
    fuel_prices = {}

    def add_series[Unit: Thermal](unit: Unit) -> Unit:
        for fuel, spot in problem.fuels.items():
            if unit.name in spot.unit_names:
                spread_eur = require_constant(getattr(unit, UNIT_KEYS[fuel])) - spot.latest_eur
                prices_eur = spot.by_scenario_eur + spread_eur
                column = f"{fuel}:{unit.name}"
                fuel_prices[column] = np.repeat(prices_eur[:, None], horizon.periods, axis=1)
                times = (horizon.start.to_pydatetime(),)
                steps = Steps(column=column, times=times, values=(float(prices_eur.mean()),))
                unit = unit.model_copy(update={UNIT_KEYS[fuel]: steps})
        return unit

    units = {
        "thermal": tuple(map(add_series, plant.thermal)),
        "flexible": tuple(map(add_series, plant.flexible)),
    }
    return plant.model_copy(update=units), Scenarios(
        horizon, scenarios.price_eur_per_mwh, scenarios.available_mw, fuel_prices=fuel_prices
    )


def _raise_price(scenarios: Scenarios, commodity: Commodity) -> Scenarios:
    """Raise the price of `commodity` by `_PRICE_STEP_EUR` in every scenario and period."""
    return Scenarios(
        scenarios.horizon,
        scenarios.price_eur_per_mwh + _PRICE_STEP_EUR * (commodity == "power"),
        scenarios.available_mw,
        fuel_prices={
            column: prices + _PRICE_STEP_EUR * column.startswith(f"{commodity}:")
            for column, prices in scenarios.fuel_prices.items()
        },
    )


def _level_expected_weeks(scenarios: Scenarios) -> Floats:
    """Shift the prices so that each hour of the week has one expected price all month.

    The shapes come from a few past weeks, whose levels would otherwise misvalue a position for
    part of the month. The cash of a position for the whole month does not change.
    """
    prices = scenarios.price_eur_per_mwh
    local = scenarios.horizon.times.tz_convert(MARKET_TIMEZONE)
    expected = pd.Series(prices.mean(axis=0))
    profile = expected.groupby(np.asarray(24 * local.day_of_week + local.hour)).transform("mean")
    return np.asarray(prices + (profile - expected).to_numpy())


def _value_positions(problem: MonthProblem) -> tuple[Floats, dict[Commodity, float]]:
    """Compute the positions' cash by scenario, and their net volume sold by commodity."""
    scenarios = problem.scenarios
    horizon = scenarios.horizon
    power_eur = _level_expected_weeks(scenarios)
    cash_eur = np.zeros(len(scenarios))
    sold: dict[Commodity, float] = {"power": 0.0, "gas": 0.0, "co2": 0.0}
    for position in problem.plant.position:
        if hours := position.count_delivery_hours(horizon):
            spot_eur = power_eur
            if position.commodity != "power":
                spot_eur = problem.fuels[position.commodity].by_scenario_eur[:, None]
            cash_eur += position.cash_eur_per_h(spot_eur, horizon).sum(axis=1) * horizon.period_h
            sold[position.commodity] += position.sold_per_h * hours
    return cash_eur, sold
