"""Terminal values of thermal units: what the status at a horizon's end earns in the next week.

Without them a plan stops a unit on Sunday to save a few hours' losses, and ignores Monday's start.
"""

import math

import numpy as np
import pandas as pd

from vpp_models.assets.thermal import TerminalValue, Thermal
from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.kernels.commitment import FREE, optimize_commitment
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.scenario_set import Scenarios

PRICE_PATH_COUNT = 200  # the number of scenarios from which a weekly plan estimates the values
_WEEK_H = 168
_MIN_WEEK_H = 167  # the week in which summer time begins


def add_terminal_values(plant: Plant, horizon: Horizon, prices: Scenarios) -> Plant:
    """Set `terminal_value` for `horizon` on each of `plant.thermal` that has none for it.

    A status is valued at the expected profit of the unit's optimal commitment in the week after
    `horizon`, as a price taker on its own. `prices` must span at least a week. Each period of the
    next week takes its prices from the latest period of `prices` with the same weekday and time.
    """
    if prices.horizon.duration_h < _MIN_WEEK_H:
        raise BadInputError(
            f"prices span {prices.horizon.duration_h:g} hours, but terminal values need a week"
        )
    minutes = prices.horizon.period_minutes
    next_week = Horizon(horizon.end, _WEEK_H * 60 // minutes, minutes)
    pool_eur_per_mwh = prices.price_eur_per_mwh[:, _match_periods(next_week, prices.horizon)]
    next_prices = Scenarios(next_week, pool_eur_per_mwh, probability=prices.probability)

    units = []
    for unit in plant.thermal:
        terminal = unit.terminal_value
        if not terminal or (terminal.start, terminal.end) != (horizon.start, horizon.end):
            terminal = _estimate_value(unit, horizon, next_prices, plant.pool.cost_eur_per_mwh)
        units.append(unit.model_copy(update={"terminal_value": terminal}))
    return plant.model_copy(update={"thermal": tuple(units)})


def compute_terminal_value_eur(plant: Plant, decision: Decision, horizon: Horizon) -> float:
    """Sum the terminal values that the profit of `decision` includes. They are not cash."""
    commitments = zip(plant.thermal, decision.commitment, strict=True)
    return sum((unit.get_terminal_value_eur(on, horizon) for unit, on in commitments), 0.0)


def _match_periods(target: Horizon, source: Horizon) -> Ints:
    """Index, for each period of `target`, the last one of `source` at that local time of week."""

    def get_minute_of_week(horizon: Horizon) -> Ints:
        local = horizon.times.tz_convert(MARKET_TIMEZONE)
        return np.asarray((local.day_of_week * 24 + local.hour) * 60 + local.minute, np.int64)

    latest = pd.Series(np.arange(source.periods)).groupby(get_minute_of_week(source)).last()
    # The hour that a clock change skips has no exact match.
    return latest.reindex(get_minute_of_week(target), method="nearest").to_numpy(np.int64)


def _estimate_value(
    unit: Thermal, horizon: Horizon, next_prices: Scenarios, fee_eur_per_mwh: float
) -> TerminalValue | None:
    """Value each distinct final status of `unit`; None if all have the same value."""
    hour_count = math.ceil(horizon.duration_h)
    on_count = min(max(unit.min_up_h, 1), hour_count)
    off_count = min(unit.cold_after_h, hour_count)
    statuses_h = [*range(1, on_count + 1), *range(-1, -off_count - 1, -1)]
    profits_eur = _compute_profits_eur(unit, statuses_h, next_prices, fee_eur_per_mwh)
    if not np.isfinite(profits_eur).any():  # the next plan reports that must_run is infeasible
        relaxed = unit.model_copy(update={"must_run": 0.0})
        profits_eur = _compute_profits_eur(relaxed, statuses_h, next_prices, fee_eur_per_mwh)

    # A status from which must_run is infeasible gets the minimum of the feasible values.
    min_eur = profits_eur[np.isfinite(profits_eur)].min()
    values_eur = np.maximum(profits_eur - min_eur, 0).round(2).tolist()
    if not any(values_eur):
        return None
    return TerminalValue(
        start=horizon.start.to_pydatetime(),
        end=horizon.end.to_pydatetime(),
        on_eur=_trim_constant_tail(values_eur[:on_count]),
        off_eur=_trim_constant_tail(values_eur[on_count:]),
    )


def _compute_profits_eur(
    unit: Thermal, statuses_h: list[int], prices: Scenarios, fee_eur_per_mwh: float
) -> Floats:
    """Compute the optimal expected profit from each initial status; -inf if it is infeasible."""
    horizon = prices.horizon
    pool_eur_per_mwh = prices.price_eur_per_mwh
    unconstrained = np.full(horizon.hours, FREE)
    run_tables_eur: dict[bool, Floats] = {}  # dispatch depends on the status, not on its duration
    profits_eur = []
    for status_h in statuses_h:
        is_on = status_h > 0
        initial_state = {
            "initial_status_h": status_h,
            "initial_power_mw": unit.min_power_mw if is_on else None,
            "terminal_value": None,
        }
        next_unit = unit.model_copy(update=initial_state)
        if is_on not in run_tables_eur:
            run_tables_eur[is_on] = next_unit.run_table_eur(
                pool_eur_per_mwh - fee_eur_per_mwh, prices.probability, horizon, pool_eur_per_mwh
            )
        costs = next_unit.stretch_costs(horizon)
        profit_eur, _ = optimize_commitment(run_tables_eur[is_on], costs, 1.0, unconstrained)
        profits_eur.append(profit_eur)
    return np.array(profits_eur)


def _trim_constant_tail(values_eur: list[float]) -> tuple[float, ...]:
    """Drop repeats of the last value, which applies to any longer duration anyway."""
    count = len(values_eur)
    while count > 1 and values_eur[count - 2] == values_eur[-1]:
        count -= 1
    return tuple(values_eur[:count])
