"""The feasible output paths of a committed thermal unit, and the cost of its output."""

from typing import NamedTuple

import numpy as np

from vpp_models.assets.thermal import Thermal, get_derating
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.kernels.commitment import find_runs


class Band(NamedTuple):
    """The minimum and maximum output by period; both are 0 when the unit is off."""

    low_mw: Floats
    high_mw: Floats


def _limit_ramps(mw: Floats, up_mw: float, down_mw: float) -> Floats:
    """Return the highest path at or below `mw` whose ramps are within `up_mw` and `down_mw`."""
    steps = np.arange(len(mw))
    rising_mw = np.minimum.accumulate(mw - up_mw * steps) + up_mw * steps
    later_mw: Floats = np.minimum.accumulate((rising_mw + down_mw * steps)[::-1])[::-1]
    return later_mw - down_mw * steps


class RampConstraints:
    """The ramp constraints of a unit with a fixed hourly status over one horizon."""

    def __init__(self, unit: Thermal, hours_on: tuple[int, ...], horizon: Horizon) -> None:
        self._up_mw = unit.ramp_up_mw_per_h * horizon.period_h
        self._down_mw = unit.ramp_down_mw_per_h * horizon.period_h
        on = np.array(hours_on)[horizon.hour_of_period]
        self._runs = [slice(first, last + 1) for first, last in find_runs(on)]
        self.feasible_range = self._compute_feasible_range(unit, on * 1.0, horizon)

    def _compute_feasible_range(self, unit: Thermal, on: Floats, horizon: Horizon) -> Band:
        """Compute the lowest and the highest feasible path."""
        derated = get_derating(unit, horizon)
        low_mw = unit.min_power_mw * on
        high_mw = derated.max_mw * on
        high_mw[-1] = min(high_mw[-1], unit.outage_rules(horizon).closing_mw)
        for run in self._runs:
            first_mw = unit.startup_ramp_mw
            if run.start == 0 and unit.initially_on:
                initial_mw = unit.initial_power_mw or 0.0
                first_mw = initial_mw + self._up_mw
                fallen_mw = np.cumsum(self._down_mw + derated.forced_fall_mw[run])
                low_mw[run] = np.maximum(low_mw[run], initial_mw - fallen_mw)
            high_mw[run.start] = min(high_mw[run.start], first_mw)
            if run.stop < horizon.periods:
                high_mw[run.stop - 1] = min(high_mw[run.stop - 1], unit.shutdown_ramp_mw)
            high_mw[run] = _limit_ramps(high_mw[run], self._up_mw, self._down_mw)
        return Band(low_mw, np.maximum(high_mw, low_mw))

    def fit_path_below(self, target_mw: Floats) -> Floats:
        """Return the highest feasible path that exceeds `target_mw` only where it must."""
        path_mw = np.clip(target_mw, *self.feasible_range)
        for run in self._runs:
            path_mw[run] = _limit_ramps(path_mw[run], self._up_mw, self._down_mw)
        return np.maximum(path_mw, self.feasible_range.low_mw)

    def fit_band_around(self, target_mw: Floats) -> Band:
        """Return a band near `target_mw` within which every path satisfies the ramps."""
        above_mw = np.clip(target_mw, *self.feasible_range)
        for run in self._runs:
            above_mw[run] = -_limit_ramps(-above_mw[run], self._down_mw, self._up_mw)
        middle_mw = np.clip((self.fit_path_below(target_mw) + above_mw) / 2, *self.feasible_range)
        low_mw, high_mw = (mw.copy() for mw in self.feasible_range)
        for run in self._runs:
            path_mw, low, high = middle_mw[run], low_mw[run], high_mw[run]
            low[:-1] = np.maximum(low[:-1], path_mw[1:] - self._up_mw)
            low[1:] = np.maximum(low[1:], path_mw[:-1] - self._down_mw)
            low[:] = np.minimum(low, path_mw)
            high[1:] = np.minimum(high[1:], low[:-1] + self._up_mw)
            high[:-1] = np.minimum(high[:-1], low[1:] + self._down_mw)
        return Band(low_mw, np.maximum(high_mw, low_mw))


def get_segment_edges_mw(unit: Thermal) -> Floats:
    """Return the output at which each segment of `unit`'s cost curve starts, and the last ends."""
    return np.cumsum([0, *([segment.mw for segment in unit.segments] or [unit.max_power_mw])])


def compute_output_cost_eur_per_h(
    unit: Thermal, power_mw: Floats, marginals_eur_per_mwh: Floats
) -> Floats:
    """Compute the cost of `power_mw`, given `marginals_eur_per_mwh` by segment and period."""
    edges_mw = get_segment_edges_mw(unit)[:, None]
    within_mw = np.clip(power_mw - edges_mw[:-1], 0, np.diff(edges_mw, axis=0))
    return np.asarray((within_mw * marginals_eur_per_mwh).sum(axis=0))


def get_min_commitment(unit: Thermal, horizon: Horizon) -> tuple[int, ...]:
    """Return the status that keeps `unit` off as far as its state and must-run hours allow."""
    return unit.fitted_commitment([0] * horizon.hours, horizon)
