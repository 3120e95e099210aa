"""Recursions of the level-shape model, in steps of one 24-hour day.

    x[d, h]        = base[d, h] + swing[d] + carry[d] decay^h + known effects[d, h] + e[d, h]
    base[d + 1, h] = base[d, h] + level damp(m) + level_late late + shape (e[d, h] - m)
    swing[d + 1]   = persistence swing[d] + swing m + swing_late late
    carry[d + 1]   = carry m + carry_late (e[d, 23] - m)

m is the day's mean error, and late is that of its last three hours, less m. So each hour is an
ARIMA(1, 1, 1) across days, in innovations form. `damp` lets only part of a large shock last.

A simulated e[d, h] is a shock, plus a stretch times the shape that was expected of day d.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import inlined, kernel, summing_kernel

HOURS_PER_DAY = 24
INITIAL_DAYS = 7
_FITTED_LEAD_DAYS = 7
_LOSS_SMOOTHING = 0.3  # smoothing width of the absolute error, as a share of the scale


class Gains(NamedTuple):
    """Coefficients of the recursions.

    All are dimensionless, so they transfer between price levels and markets.
    """

    level: float
    level_late: float
    shape: float
    persistence: float
    swing: float
    swing_late: float
    carry: float
    carry_late: float
    decay: float


@inlined
def _update_state(
    base: Floats, swing: float, errors: Floats, scale: float, gains: Gains
) -> tuple[float, float]:
    """Update `base` in place with one day's `errors`, and return the next swing and carry."""
    mean = errors.sum() / HOURS_PER_DAY
    late = (errors[-3] + errors[-2] + errors[-1]) / 3 - mean
    level_change = gains.level * mean / np.sqrt(1 + (mean / scale) ** 2) + gains.level_late * late
    for hour in range(HOURS_PER_DAY):
        base[hour] += level_change + gains.shape * (errors[hour] - mean)
    next_swing = gains.persistence * swing + gains.swing * mean + gains.swing_late * late
    next_carry = gains.carry * mean + gains.carry_late * (errors[-1] - mean)
    return next_swing, next_carry


@summing_kernel
def filter_days(
    series: Floats, at_floor: NDArray[np.bool_], scale: Floats, gains: Gains
) -> tuple[float, Floats, Floats, float, float]:
    """Filter `series`. Return the loss 1 to 7 days ahead, the errors and the final state.

    `series` is net of known effects, and the loss is the scaled absolute error. Where `at_floor` is
    set, x is censored from above, and the error approximates its conditional mean.
    """
    days = len(series)
    decay_factors = gains.decay ** np.arange(float(HOURS_PER_DAY))
    base = series[:INITIAL_DAYS].sum(axis=0) / INITIAL_DAYS
    errors = np.empty_like(series)
    loss = 0.0
    swing = 0.0
    carry = 0.0
    for day in range(days):
        swing_ahead = swing
        smoothing = (_LOSS_SMOOTHING * scale[day]) ** 2
        leads = min(_FITTED_LEAD_DAYS, days - day) if day >= INITIAL_DAYS else 0
        for lead in range(leads):
            total = 0.0
            carried = carry * (lead == 0)  # it lasts one day
            for hour in range(HOURS_PER_DAY):
                error = (
                    series[day + lead, hour]
                    - base[hour]
                    - swing_ahead
                    - carried * decay_factors[hour]
                )
                error = min(error, 0.0) if at_floor[day + lead, hour] else error
                total += np.sqrt(error * error + smoothing)
            loss += total / scale[day]
            swing_ahead *= gains.persistence
        for hour in range(HOURS_PER_DAY):
            error = series[day, hour] - base[hour] - swing - carry * decay_factors[hour]
            if at_floor[day, hour]:
                error = (error - np.sqrt(error * error + scale[day] ** 2)) / 2
            errors[day, hour] = error
        swing, carry = _update_state(base, swing, errors[day], scale[day], gains)
    return loss, errors, base, swing, carry


@kernel
def forecast_by_lead(
    series: Floats, errors: Floats, scale: Floats, gains: Gains, lead_count: int
) -> Floats:
    """Forecast `series` by lead, day and hour, from each state that its filtered `errors` give.

    Lead 0 is one day ahead. The days extend `lead_count` beyond `series`. A forecast whose origin
    is after the last day is NaN, as is one of a later lead from the initial days.
    """
    days = len(series)
    decay_factors = gains.decay ** np.arange(float(HOURS_PER_DAY))
    base = series[:INITIAL_DAYS].sum(axis=0) / INITIAL_DAYS
    forecasts = np.full((lead_count, days + lead_count, HOURS_PER_DAY), np.nan)
    swing = 0.0
    carry = 0.0
    for day in range(days + 1):
        for lead in range(lead_count):
            if day >= INITIAL_DAYS or lead == 0:
                swing_ahead = swing * gains.persistence**lead
                carried = carry * (lead == 0)
                for hour in range(HOURS_PER_DAY):
                    forecast = base[hour] + swing_ahead + carried * decay_factors[hour]
                    forecasts[lead, day + lead, hour] = forecast
        if day < days:
            swing, carry = _update_state(base, swing, errors[day], scale[day], gains)
    return forecasts


@kernel
def propagate_shifts(shifts: Floats, scale: float, gains: Gains) -> Floats:
    """Fill the NaN days of `shifts`, by day and hour, with the response to the earlier days.

    A shift is an expected error, so it moves the state as an error does. Ending it at midnight
    would leave a price step for storage assets to trade on.
    """
    decay_factors = gains.decay ** np.arange(float(HOURS_PER_DAY))
    filled = shifts.copy()
    base = np.zeros(HOURS_PER_DAY)
    errors = np.empty(HOURS_PER_DAY)
    swing = 0.0
    carry = 0.0
    for day in range(len(shifts)):
        for hour in range(HOURS_PER_DAY):
            response = base[hour] + swing + carry * decay_factors[hour]
            if np.isnan(shifts[day, hour]):
                filled[day, hour] = response
            errors[hour] = filled[day, hour] - response
        swing, carry = _update_state(base, swing, errors, scale, gains)
    return filled


class ForecastOrigin(NamedTuple):
    """State after the last known day. The error size is the mean of a slow and a fast one."""

    base: Floats
    swing: float
    carry: float
    scale: float
    slow_size: float
    quick_size: float
    quick_gain: float


class Stretches(NamedTuple):
    """Relative scaling of daily shapes around their means."""

    by_shock: Floats  # of the expected shape, as a part of that day's error
    by_path: Floats  # of the complete shape, equal on all days


class MemberEffects(NamedTuple):
    """Driver effects on x by ensemble member, and each path's member index."""

    by_member: Floats  # by member, day and hour
    members: Ints


def simulate_days(
    origin: ForecastOrigin,
    gains: Gains,
    shocks: Floats,
    picks: Ints,
    effects: Floats,
    sizes: Floats,
    stretches: Stretches | None = None,
    drivers: MemberEffects | None = None,
) -> Floats:
    """Simulate x. Day d of path p has the shock `shocks[picks[p, d]]` times `sizes[d]`."""
    count = len(picks)
    stretches = stretches or Stretches(np.zeros(len(shocks)), np.zeros(count))
    drivers = drivers or MemberEffects(np.zeros((1, *effects.shape)), np.zeros(count, np.int64))
    with_calendar = drivers._replace(by_member=drivers.by_member + effects)
    return _simulate(origin, gains, shocks, picks, sizes, stretches, with_calendar)


@kernel
def _simulate(
    origin: ForecastOrigin,
    gains: Gains,
    shocks: Floats,
    picks: Ints,
    sizes: Floats,
    stretches: Stretches,
    effects: MemberEffects,
) -> Floats:
    count, days = picks.shape
    paths = np.empty((count, days * HOURS_PER_DAY))
    decay_factors = gains.decay ** np.arange(float(HOURS_PER_DAY))
    base = np.empty(HOURS_PER_DAY)
    expected = np.empty(HOURS_PER_DAY)
    errors = np.empty(HOURS_PER_DAY)
    for path in range(count):
        for hour in range(HOURS_PER_DAY):
            base[hour] = origin.base[hour]
        swing = origin.swing
        carry = origin.carry
        quick_size = origin.quick_size
        member = effects.members[path]
        for day in range(days):
            pick = picks[path, day]
            size = sizes[day] * (origin.slow_size + quick_size) / 2
            expected_mean = 0.0
            for hour in range(HOURS_PER_DAY):
                effect = effects.by_member[member, day, hour]
                expected[hour] = base[hour] + swing + carry * decay_factors[hour] + effect
                expected_mean += expected[hour] / HOURS_PER_DAY
            mean = expected_mean
            mean_size = 0.0
            for hour in range(HOURS_PER_DAY):
                path_scale = stretches.by_shock[pick] * (expected[hour] - expected_mean)
                errors[hour] = size * shocks[pick, hour] + path_scale
                mean += errors[hour] / HOURS_PER_DAY
                mean_size += abs(errors[hour]) / HOURS_PER_DAY
            for hour in range(HOURS_PER_DAY):
                x = expected[hour] + errors[hour]
                paths[path, day * HOURS_PER_DAY + hour] = x + stretches.by_path[path] * (x - mean)
            quick_size += origin.quick_gain * (mean_size - quick_size)
            swing, carry = _update_state(base, swing, errors, origin.scale, gains)
    return paths
