"""Intra-hour price shape, fitted to the history's quarter-hourly prices.

A quarter differs from its hour's mean by a share of the steps from the hour before and to the hour
after, plus the residuals of a past day, scaled by the size of those steps.

Actual residuals rarely widen a day's price range, but another day's do so by chance. They are
therefore shrunk until they reproduce the history's mean daily spread.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vpp_models.base import Floats, Ints
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.kernels.compiled import kernel
from vpp_models.scenarios.noise import draw_stratified_indices

_RECENT_DAYS = 56
_QUARTERS_PER_HOUR = 4
_QUARTERS_PER_DAY = 96
_SHARES = np.linspace(0, 1, 6)
_CALM_SHARE = 0.3  # of the mean step: the residual scale in an hour with no step


@kernel
def _add_shape(
    paths: Floats, slopes: Floats, residuals: Floats, calm: float, slots: Ints, picks: Ints
) -> None:
    """Shape each hour in place. Day d of path p takes the residuals of day `picks[p, d]`."""
    periods = paths.shape[1]
    for path in range(len(paths)):
        day = 0
        hour_price = paths[path, 0]
        last_hour_price = hour_price
        for period in range(periods):
            slot = slots[period]
            quarter = slot % _QUARTERS_PER_HOUR
            if period and quarter == 0:
                if slot == 0:
                    day += 1
                last_hour_price = hour_price
                hour_price = paths[path, period]
            next_hour = period + _QUARTERS_PER_HOUR - quarter
            step_before = hour_price - last_hour_price
            step_after = paths[path, next_hour] - hour_price if next_hour < periods else 0.0
            size = calm + abs(step_before) + abs(step_after)
            shape = slopes[0, quarter] * step_before + slopes[1, quarter] * step_after
            paths[path, period] = hour_price + shape + size * residuals[picks[path, day], slot]


@dataclass(frozen=True)
class QuarterShape:
    """Deviations of quarter-hours from their hourly mean, aligned to a horizon's periods."""

    slopes: Floats  # on the step before and the step after, by quarter
    residuals: Floats  # by past day and quarter of the day
    calm_eur_per_mwh: float  # the residual scale in an hour with no step
    slots: Ints  # each period's quarter of the day, in local time

    def add_to(self, paths: Floats, seed: np.random.SeedSequence) -> None:
        """Add the shape in place to hourly-constant `paths`, preserving each hour's mean."""
        days = int((self.slots == 0).sum()) + 1
        picks = draw_stratified_indices(seed, len(paths), days, len(self.residuals))
        _add_shape(paths, self.slopes, self.residuals, self.calm_eur_per_mwh, self.slots, picks)


def _compute_day_slots(times: pd.DatetimeIndex) -> Ints:
    """Compute each timestamp's quarter of the day, in the market's timezone."""
    local_times = times.tz_convert(MARKET_TIMEZONE)
    return np.asarray(
        _QUARTERS_PER_HOUR * local_times.hour + local_times.minute // 15, dtype=np.int64
    )


def _pivot_complete_days(quarters: pd.Series[float]) -> Floats:
    """Pivot prices by day and quarter of the day, and drop incomplete days."""
    times = pd.DatetimeIndex(quarters.index)
    day_and_slot = [times.tz_convert(MARKET_TIMEZONE).normalize(), _compute_day_slots(times)]
    by_day = quarters.groupby(day_and_slot).mean().unstack()
    return by_day.reindex(columns=range(_QUARTERS_PER_DAY)).dropna().to_numpy(dtype=float)


def _fit_residual_share(days: Floats, explained: Floats, sizes: Floats, residuals: Floats) -> float:
    """Find the factor on other days' residuals that reproduces the mean daily spread.

    All four are by day and quarter of the day. `explained` is the days without their residuals.
    """
    if len(days) < 2:
        return 1.0
    others = np.array([np.roll(residuals, lag, axis=0) for lag in range(1, len(days))])
    spreads = [np.ptp(explained + share * sizes * others, axis=2).mean() for share in _SHARES]
    return float(np.interp(np.ptp(days, axis=1).mean(), np.maximum.accumulate(spreads), _SHARES))


def fit_quarter_shape(quarters: pd.Series[float], times: pd.DatetimeIndex) -> QuarterShape | None:
    """Fit the recent shape for periods at `times`; None if no day has all 96 quarters."""
    days = _pivot_complete_days(quarters)[-_RECENT_DAYS:]
    if not len(days):
        return None
    by_hour = days.reshape(-1, _QUARTERS_PER_HOUR)
    hourly = by_hour.mean(axis=1)
    step_before = np.diff(hourly, prepend=hourly[0])
    step_after = np.diff(hourly, append=hourly[-1])
    steps = np.column_stack([step_before, step_after])
    calm = _CALM_SHARE * float(np.abs(steps).sum(axis=1).mean()) + 1e-9
    sizes = calm + np.abs(steps).sum(axis=1, keepdims=True)
    deviations = (by_hour - hourly[:, None]) / sizes
    slopes = np.linalg.lstsq(steps / sizes, deviations)[0]
    residuals = (deviations - steps / sizes @ slopes).reshape(-1, _QUARTERS_PER_DAY)
    explained = (hourly[:, None] + steps @ slopes).reshape(days.shape)
    day_sizes = sizes.repeat(_QUARTERS_PER_HOUR).reshape(days.shape)
    residuals *= _fit_residual_share(days, explained, day_sizes, residuals)
    return QuarterShape(np.ascontiguousarray(slopes), residuals, calm, _compute_day_slots(times))
