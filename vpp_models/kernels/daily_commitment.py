"""A thermal unit's commitment and dispatch under daily orders, with no later day's prices.

Each day follows the steps of a scalable complex order:

    1. Value every status at midnight by the optimal commitment of the next day, on its forecast.
    2. Choose the hours to offer on the day's forecast, counting the option to be rejected.
    3. Dispatch those hours at the day's prices. Accept them if they earn at least as much as the
       fewest feasible hours do.

Steps 1 and 2 are longest paths over runs and rests, and approximate the ramps. Step 3 is exact.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import inlined, kernel, subkernel
from vpp_models.kernels.thermal import (
    COST,
    DOWN,
    FIRST_RISE,
    MAX_OUTPUT,
    TOLERANCE_MW,
    FuelChanges,
    Limits,
    advance_run,
    apply_fuel_change,
    begin_run,
    finish_run,
)

# Shifts of the forecast, in standard deviations of the day's mean price.
_CANDIDATE_SHIFTS = (0.0, 0.8, 2.0, 5.0)
_NEXT_DAY_SHIFTS = (-1.0, 1.0)  # equally likely
_CERTAIN_Z_SCORE = 2.0  # beyond it an order is rarely rejected, so higher shifts are skipped
_PENALTY_EUR_PER_H = 1e9
_MIN_SD = 1e-6
# The rows of the work array, by hour. `_ON_AFTER` and `_OFF_AFTER` are by an interval's first hour.
_PREFIX, _MARGIN, _ENERGY, _STARTING, _STOPPING, _ON_AFTER, _OFF_AFTER = range(7)
_WORK_ROW_COUNT = 7
# The rows of the array of hourly statuses.
_TRIAL, _OFFERED, _FEWEST = range(3)
_STATUS_ROW_COUNT = 3


class DailyTables(NamedTuple):
    """A unit's commitment constraints and costs on one horizon, in hours."""

    hour_edges: Ints
    day_edges: Ints  # each market day's first hour, then the hour count
    run_eur: Floats  # by first and last hour: 0 if feasible, else infinite
    rest_eur: Floats  # as in `IntervalCosts`, with any terminal value
    cash_rest_eur: Floats  # without it
    last_hours: Ints  # by first hour, the latest last hour of a run in any feasible commitment
    final_on_eur: Floats  # by day and first hour, the value of a run still open at the day's end
    final_off_eur: Floats  # the same for a rest
    # By first hour, whether an interval that is open at midnight differs from the previous hour's.
    is_distinct_run: NDArray[np.bool_]
    is_distinct_rest: NDArray[np.bool_]
    fixed_eur_per_h: float
    down_mw: float  # the ramp limit per period
    start_loss_mwh: float  # the energy that ramping up to full output forgoes
    stop_loss_mwh: float


class DailyForecasts(NamedTuple):
    """Net price forecasts by scenario and hour, with the error of their daily means by day."""

    same_day: Floats  # made for the orders of the hour's own day
    next_day: Floats  # made for the orders of the day before
    same_day_sd: Floats
    next_day_sd: Floats


@subkernel
def _price_hours(
    work: Floats,
    begin: int,
    end: int,
    forecast: Floats,
    shift: float,
    sd: float,
    unit: Limits,
    terms: Floats,
    is_blocked: Floats,
    tables: DailyTables,
) -> None:
    """Fill in the cumulative expected profit, the margin and the energy of hours on."""
    work[_PREFIX, begin] = 0.0
    variance = 2 / math.pi * sd * sd + _MIN_SD
    for hour in range(begin, end):
        period = tables.hour_edges[hour]
        max_mw = terms[period, MAX_OUTPUT]
        margin = forecast[hour] + shift - terms[period, COST]
        profit = -tables.fixed_eur_per_h - _PENALTY_EUR_PER_H * is_blocked[hour]
        output_mw = 0.0
        low_mw = 0.0
        for segment in range(unit.kink_count + 1):
            high_mw = min(unit.kinks_mw[segment], max_mw) if segment < unit.kink_count else max_mw
            forced_mw = max(min(high_mw, unit.min_mw) - low_mw, 0.0)
            free_mw = high_mw - low_mw - forced_mw
            root = math.sqrt(margin * margin + variance)  # (margin + root) / 2 is about E[margin+]
            profit += forced_mw * margin + free_mw * (margin + root) / 2
            output_mw += forced_mw + free_mw * (margin > 0)
            low_mw = high_mw
            if segment < unit.kink_count:
                margin -= terms[period, FIRST_RISE + segment]
        length_h = (tables.hour_edges[hour + 1] - period) * unit.period_h
        work[_PREFIX, hour + 1] = work[_PREFIX, hour] + profit * length_h
        work[_MARGIN, hour] = max(margin, 0.0)
        work[_ENERGY, hour] = output_mw * length_h


@inlined
def _maximize_difference(values: Floats, costs: Floats, initial: float) -> float:
    """Return the maximum of `initial` and of `values` less `costs`."""
    best = initial
    for index in range(len(values)):
        best = max(best, values[index] - costs[index])
    return best


@inlined
def _optimize_run(
    work: Floats, run_eur: Floats, first: int, hour: int, min_stop: int, end: int, open_eur: float
) -> float:
    """Return the value from `hour` of the run since `first`, which may stop from `min_stop`."""
    stopping, costs = work[_STOPPING, min_stop:end], run_eur[first, min_stop - 1 :]
    best_eur = _maximize_difference(stopping, costs, work[_PREFIX, end] + open_eur)
    return best_eur - float(work[_PREFIX, hour])


@inlined
def _optimize_rest(
    work: Floats, rest_eur: Floats, stop: int, hour: int, end: int, open_eur: float
) -> float:
    """Return the value from `hour` of the rest since `stop`."""
    return _maximize_difference(work[_STARTING, hour:end], rest_eur[stop, hour:], open_eur)


@subkernel
def _find_switch(
    work: Floats, is_on: bool, since: int, min_switch: int, end: int, tables: DailyTables
) -> int:
    """Find the hour that ends the optimal run or rest since `since`; `end` if it stays open."""
    best = work[_PREFIX, end] + work[_ON_AFTER, since] if is_on else work[_OFF_AFTER, since]
    best_switch = end
    for switch in range(min_switch, end):
        if is_on:
            value = work[_STOPPING, switch] - tables.run_eur[since, switch - 1]
        else:
            value = work[_STARTING, switch] - tables.rest_eur[since, switch]
        if value > best:
            best = value
            best_switch = switch
    return best_switch


@subkernel
def _solve_day(
    work: Floats,
    begin: int,
    end: int,
    on_after: Floats,
    off_after: Floats,
    unit: Limits,
    tables: DailyTables,
) -> None:
    """Compute the value of starting and of stopping in each hour, backward from `end`."""
    for hour in range(end - 1, begin - 1, -1):
        value = _optimize_run(work, tables.run_eur, hour, hour, hour + 1, end, on_after[hour])
        if hour or not unit.initially_on:
            value -= tables.start_loss_mwh * work[_MARGIN, hour]
        work[_STARTING, hour] = value
        value = _optimize_rest(work, tables.rest_eur, hour, hour, end, off_after[hour])
        if hour > begin:
            value -= tables.stop_loss_mwh * work[_MARGIN, hour - 1]
        work[_STOPPING, hour] = work[_PREFIX, hour] + value


@subkernel
def _find_min_stop(
    hour: int, output_mw: float, unit: Limits, terms: Floats, hour_edges: Ints
) -> int:
    """Find the earliest stop of a unit that enters `hour` at `output_mw`."""
    while output_mw > unit.shutdown_mw + TOLERANCE_MW and hour < len(hour_edges) - 1:
        for period in range(hour_edges[hour], hour_edges[hour + 1]):
            output_mw -= terms[period, DOWN]
        hour += 1
    return hour


@subkernel
def _value_final_statuses(
    work: Floats,
    day: int,
    since: int,
    forecast: Floats,
    sd: float,
    unit: Limits,
    terms: Floats,
    is_blocked: Floats,
    tables: DailyTables,
) -> None:
    """Value each run and rest that may be open at the end of `day`, which is not the last."""
    begin, end, next_end = (
        tables.day_edges[day],
        tables.day_edges[day + 1],
        tables.day_edges[day + 2],
    )
    final_on, final_off = tables.final_on_eur[day + 1], tables.final_off_eur[day + 1]
    max_mw = terms[tables.hour_edges[end] - 1, MAX_OUTPUT]
    ramp_stop = _find_min_stop(end, max_mw, unit, terms, tables.hour_edges)
    for first in range(since, end):
        work[_ON_AFTER, first] = 0.0
        work[_OFF_AFTER, first] = 0.0
    for z_score in _NEXT_DAY_SHIFTS:
        _price_hours(
            work, end, next_end, forecast, z_score * sd, sd / 2, unit, terms, is_blocked, tables
        )
        _solve_day(work, end, next_end, final_on, final_off, unit, tables)
        on_eur = off_eur = 0.0
        first = since
        while first < end:
            if first <= begin or tables.is_distinct_run[first]:
                min_stop = max(min(ramp_stop, tables.last_hours[first] + 1), end)
                on_eur = _optimize_run(
                    work, tables.run_eur, first, end, min_stop, next_end, final_on[first]
                )
            if first <= begin or tables.is_distinct_rest[first]:
                off_eur = _optimize_rest(
                    work, tables.rest_eur, first, end, next_end, final_off[first]
                )
            work[_ON_AFTER, first] += on_eur / len(_NEXT_DAY_SHIFTS)
            work[_OFF_AFTER, first] += off_eur / len(_NEXT_DAY_SHIFTS)
            first = max(first + 1, begin)


@subkernel
def _plan_day(
    work: Floats,
    statuses: Ints,
    row: int,
    begin: int,
    end: int,
    is_on: bool,
    since: int,
    min_stop: int,
    unit: Limits,
    tables: DailyTables,
) -> tuple[float, float]:
    """Write the optimal status into `statuses[row]`, for the hourly profits in `work`.

    Return its value, and the part of that value that is due to starts, stops and the final status.
    """
    on_after, off_after = work[_ON_AFTER], work[_OFF_AFTER]
    _solve_day(work, begin, end, on_after, off_after, unit, tables)
    if is_on:
        value = _optimize_run(work, tables.run_eur, since, begin, min_stop, end, on_after[since])
    else:
        value = _optimize_rest(work, tables.rest_eur, since, begin, end, off_after[since])
    switch = _find_switch(work, is_on, since, min_stop if is_on else begin, end, tables)
    status_eur = 0.0
    for hour in range(begin, end):
        if hour == switch:
            if not is_on:
                status_eur -= tables.rest_eur[since, hour]
            is_on = not is_on
            since = hour
            switch = _find_switch(work, is_on, since, hour + 1, end, tables)
        statuses[row, hour] = is_on
    return value, status_eur + (on_after[since] if is_on else off_after[since])


@subkernel
def _dispatch_day(
    on: Ints,
    begin: int,
    end: int,
    is_on: bool,
    since: int,
    output_mw: float,
    prices: Floats,
    power_mw: Floats,
    edges: Floats,
    slopes: Floats,
    unit: Limits,
    terms: Floats,
    tables: DailyTables,
) -> float:
    """Write the optimal output under `on` into `power_mw`; return its profit less fixed costs."""
    hour_edges = tables.hour_edges
    for period in range(hour_edges[begin], hour_edges[end]):
        power_mw[period] = 0.0
    profit = 0.0
    stop = begin
    while stop < end:
        start = stop
        stop += 1
        if not on[start]:
            continue
        while stop < end and on[stop]:
            stop += 1
        first, last = hour_edges[start], hour_edges[stop] - 1
        is_continued = is_on and start == begin
        edges[1 - (first & 1), 0] = output_mw
        count = 0
        value = 0.0
        for period in range(first, last + 1):
            row = period & 1
            price = prices[period]
            if period == first and not is_continued:
                count, value = begin_run(edges, slopes, row, period, price, unit, terms)
            else:
                count, value = advance_run(
                    edges, slopes, 1 - row, row, count, value, price, unit, terms, period
                )
            peak = 0
            while peak < count and slopes[row, peak] > 0:
                peak += 1
            power_mw[period] = edges[row, peak]

        cap_mw = unit.shutdown_mw
        if stop == end:  # the run stays open, so it must remain able to end
            final_period = hour_edges[tables.last_hours[since if is_continued else start] + 1] - 1
            if final_period == len(prices) - 1:
                cap_mw = unit.closing_mw
            cap_mw += tables.down_mw * (final_period - last)
            for period in range(last + 1, final_period + 1):  # and to meet each later derating
                fall_mw = tables.down_mw * (period - last)
                if fall_mw >= power_mw[last]:
                    break
                cap_mw = min(cap_mw, terms[period, MAX_OUTPUT] + fall_mw)
        profit += finish_run(edges, slopes, last & 1, count, value, cap_mw)
        profit -= tables.fixed_eur_per_h * (last + 1 - first) * unit.period_h
        power_mw[last] = max(min(power_mw[last], cap_mw), edges[last & 1, 0])
        for period in range(last, first, -1):
            previous_mw = max(power_mw[period - 1], power_mw[period] - unit.up_mw)
            power_mw[period - 1] = min(previous_mw, power_mw[period] + terms[period, DOWN])
    return profit


@inlined
def _compute_expected_gain(mean_eur: float, sd_eur: float) -> float:
    """Compute E[max(X, 0)] for a normal X."""
    z_score = mean_eur / sd_eur
    density = math.exp(-z_score * z_score / 2) / math.sqrt(2 * math.pi)
    return mean_eur * math.erfc(-z_score / math.sqrt(2)) / 2 + sd_eur * density


@kernel
def simulate_daily_commitment(
    prices: Floats,
    forecasts: DailyForecasts,
    headroom_mw: Floats,
    fuel: FuelChanges,
    unit: Limits,
    base_terms: Floats,
    tables: DailyTables,
) -> tuple[Ints, Floats, Floats]:
    """Return, by scenario, the status by hour, the output by period, and the profit.

    `headroom_mw`, by scenario and period or empty, caps the output wherever the ramps allow. The
    unit avoids hours in which it is below the minimum output.
    """
    scenarios, periods = prices.shape
    hour_edges = tables.hour_edges
    hours = len(hour_edges) - 1
    days = len(tables.day_edges) - 1
    on = np.empty((scenarios, hours), np.int64)
    power_mw = np.empty((scenarios, periods))
    profits = np.zeros(scenarios)
    terms = base_terms.copy()
    is_blocked = np.zeros(hours)
    work = np.empty((_WORK_ROW_COUNT, hours + 1))
    statuses = np.empty((_STATUS_ROW_COUNT, hours), np.int64)
    offered_mw = np.empty(periods)
    edges = np.empty((2, (periods + 2) * (1 + unit.kink_count)))
    slopes = np.empty_like(edges)
    for scenario in range(scenarios):
        path, scenario_mw = prices[scenario], power_mw[scenario]
        same_day, next_day = forecasts.same_day[scenario], forecasts.next_day[scenario]
        for hour in range(hours if len(headroom_mw) else 0):
            is_blocked[hour] = 0.0
            for period in range(hour_edges[hour], hour_edges[hour + 1]):
                cap_mw = min(headroom_mw[scenario, period], base_terms[period, MAX_OUTPUT])
                terms[period, MAX_OUTPUT] = max(cap_mw, unit.min_mw)
                if cap_mw < unit.min_mw - TOLERANCE_MW:
                    is_blocked[hour] = 1.0

        # As in `IntervalCosts`, a commitment begins with a rest, which may be empty.
        is_on = False
        since = 0
        output_mw = 0.0
        for day in range(days):
            begin, end = tables.day_edges[day], tables.day_edges[day + 1]
            last = hour_edges[end] - 1
            if len(fuel.eur_per_mwh):
                for period in range(
                    hour_edges[begin], hour_edges[tables.day_edges[min(day + 2, days)]]
                ):
                    change = fuel.eur_per_mwh[scenario, min(period, last)]
                    apply_fuel_change(terms, base_terms, period, change, fuel.rates)
            if day + 1 < days:
                sd = forecasts.next_day_sd[day + 1]
                _value_final_statuses(
                    work, day, since, next_day, sd, unit, terms, is_blocked, tables
                )
            else:
                for first in range(since, end):
                    work[_ON_AFTER, first] = tables.final_on_eur[day, first]
                    work[_OFF_AFTER, first] = tables.final_off_eur[day, first]

            min_stop = _find_min_stop(begin, output_mw, unit, terms, hour_edges)
            min_stop = min(min_stop, tables.last_hours[since] + 1)
            for hour in range(begin, end):
                statuses[_FEWEST, hour] = 0
                work[_MARGIN, hour] = 0.0
                work[_PREFIX, hour + 1] = -_PENALTY_EUR_PER_H * (hour + 1 - begin)
            work[_PREFIX, begin] = 0.0
            fewest_eur = work[_OFF_AFTER, since]
            if is_on or fewest_eur == -np.inf:
                _, fewest_eur = _plan_day(
                    work, statuses, _FEWEST, begin, end, is_on, since, min_stop, unit, tables
                )

            sd = max(forecasts.same_day_sd[day], _MIN_SD)
            best_gain = -1.0
            offered_eur = 0.0
            for z_score in _CANDIDATE_SHIFTS:
                shift = z_score * sd
                _price_hours(work, begin, end, same_day, shift, sd, unit, terms, is_blocked, tables)
                gain, status_eur = _plan_day(
                    work, statuses, _TRIAL, begin, end, is_on, since, min_stop, unit, tables
                )
                gain -= fewest_eur
                energy_mwh = 0.0
                is_fewest = True
                for hour in range(begin, end):
                    extra = statuses[_TRIAL, hour] - statuses[_FEWEST, hour]
                    is_fewest &= extra == 0
                    energy_mwh += extra * work[_ENERGY, hour]
                    if statuses[_FEWEST, hour]:
                        gain -= work[_PREFIX, hour + 1] - work[_PREFIX, hour]
                if is_fewest:
                    continue
                gain -= shift * energy_mwh
                sd_eur = max(sd * energy_mwh, _MIN_SD)
                expected_gain = _compute_expected_gain(gain, sd_eur)
                if expected_gain > best_gain:
                    best_gain = expected_gain
                    offered_eur = status_eur
                    for hour in range(begin, end):
                        statuses[_OFFERED, hour] = statuses[_TRIAL, hour]
                if gain > _CERTAIN_Z_SCORE * sd_eur or z_score >= _CERTAIN_Z_SCORE:
                    break

            row = _FEWEST
            profit = 0.0
            for option in range(_FEWEST, _OFFERED - 1 if best_gain >= 0 else _OFFERED, -1):
                option_eur = _dispatch_day(
                    statuses[option], begin, end, is_on, since, output_mw, path, offered_mw,
                    edges, slopes, unit, terms, tables,
                )  # fmt: skip
                if option == _FEWEST or option_eur + offered_eur >= profit + fewest_eur:
                    row = option
                    profit = option_eur
                    for period in range(hour_edges[begin], last + 1):
                        scenario_mw[period] = offered_mw[period]
            profits[scenario] += profit
            output_mw = scenario_mw[last]
            for hour in range(begin, end):
                on[scenario, hour] = statuses[row, hour]
                if on[scenario, hour] != is_on:
                    if not is_on:
                        profits[scenario] -= tables.cash_rest_eur[since, hour]
                    is_on = not is_on
                    since = hour
        if not is_on:
            profits[scenario] -= tables.cash_rest_eur[since, hours]
    return on, power_mw, profits
