"""A replay's perfect-foresight baseline over its whole span, solved in overlapping windows.

A span of up to `_WINDOW_DAYS + _OVERLAP_DAYS` is one optimisation. A longer one keeps the first
`_WINDOW_DAYS` of each, so that the solve time grows linearly with the span.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby

import numpy as np

from storage.config.reader import PlantFile
from tasks.inputs.dispatch_history import apply_values
from tasks.inputs.series import SeriesQuery, load_resolved_plant
from tasks.stages.daily.forecast import add_positions
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc
from vpp_models.markets.positions import Position
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.state import AssetValues, merge_values
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps, resample_to_periods
from vpp_models.settlement.final_state import compute_final_state
from vpp_models.settlement.foresight import solve_with_foresight

_WINDOW_DAYS = 21
_OVERLAP_DAYS = 7


@dataclass(frozen=True)
class ForesightDay:
    """One replayed day's actuals, as the baseline needs them.

    Attributes:
        terms: The season's keys and the measured parameters, such as an inflow.
        positions: The contracts that the weekly plans signed.
    """

    day: date
    period_minutes: int
    prices: list[float]
    available_mw: dict[str, list[float]]
    terms: AssetValues
    positions: tuple[Position, ...]


@dataclass(frozen=True)
class ForesightInputs:
    """Consecutive replayed days, and the baseline's state if it starts with them."""

    initial_state: AssetValues
    days: tuple[ForesightDay, ...]


def compute_foresight(
    settings: PlantFile, initial_state: AssetValues, days: Sequence[ForesightDay]
) -> tuple[list[float], AssetValues]:
    """Return each day's cash in the optimal dispatch of consecutive `days`, and the final state.

    A model has one period length, so a window also ends where that changes.
    """
    cash_eur: list[float] = []
    state = initial_state
    for _, group in groupby(days, lambda day: day.period_minutes):
        remaining = list(group)
        while remaining:
            window = remaining[: _WINDOW_DAYS + _OVERLAP_DAYS]
            day_count = len(window) if len(window) == len(remaining) else _WINDOW_DAYS
            window_eur, state = _solve_window(settings, state, window, day_count)
            cash_eur += window_eur
            remaining = remaining[day_count:]
    return cash_eur, state


def _solve_window(
    settings: PlantFile, state: AssetValues, days: Sequence[ForesightDay], day_count: int
) -> tuple[list[float], AssetValues]:
    """Optimise `days`. Return the cash of the first `day_count`, and the state after those."""
    first = days[0]
    horizon = Horizon.days(first.day, len(days), MARKET_TIMEZONE, first.period_minutes)
    plant = load_resolved_plant(settings, SeriesQuery(horizon, None)).data
    plant = apply_values(plant, merge_values(_combine_terms(plant, days), state))
    plant = add_positions(plant, dict.fromkeys(each for day in days for each in day.positions))
    available_mw = {
        name: np.hstack([day.available_mw[name] for day in days])[None]
        for name in first.available_mw
    }
    outcome = Scenarios(horizon, np.hstack([day.prices for day in days])[None], available_mw)
    cash_eur, dispatch = solve_with_foresight(plant, outcome)

    elapsed = Horizon.days(first.day, day_count, MARKET_TIMEZONE, first.period_minutes)
    final_state = compute_final_state(
        dispatch.plant,
        [on[: elapsed.hours] for on in dispatch.commitment],
        lambda name, quantity: float(dispatch.series[name, quantity][0, elapsed.periods - 1]),
        lambda name, quantity: dispatch.series[name, quantity][0, : elapsed.periods],
        horizon.period_h,
    )
    day_starts = np.cumsum([0, *(len(day.prices) for day in days[:-1])])
    return np.add.reduceat(cash_eur, day_starts)[:day_count].tolist(), final_state


def _combine_terms(plant: Plant, days: Sequence[ForesightDay]) -> AssetValues:
    """Return the last day's targets and water values, and each day's inflow.

    The season's limits are omitted, since they follow the replay's levels and not the baseline's.
    """
    terms = {
        name: {key: value for key, value in keys.items() if not key.startswith(("min_", "max_"))}
        for name, keys in days[-1].terms.items()
    }
    times = tuple(get_day_start_utc(day.day).to_pydatetime() for day in days)
    for name, parameters in plant.measured_parameters().items():
        for key, file_value in parameters.items():
            values = [({key: file_value} | day.terms.get(name, {}))[key] for day in days]
            if any(value != values[-1] for value in values):
                by_day = tuple(
                    float(resample_to_periods(value, _get_day_horizon(day)).mean())
                    for value, day in zip(values, days, strict=True)
                )
                terms.setdefault(name, {})[key] = Steps(times=times, values=by_day)
    return terms


def _get_day_horizon(day: ForesightDay) -> Horizon:
    return Horizon.days(day.day, 1, MARKET_TIMEZONE, day.period_minutes)
