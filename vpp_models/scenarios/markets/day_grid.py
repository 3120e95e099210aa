"""Conversion between a horizon's periods and a grid of market days by local time of day."""

from dataclasses import dataclass
from datetime import date
from functools import cached_property
from typing import Self

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.horizon import MARKET_TIMEZONE, Horizon

_DAY_MINUTES = 24 * 60


@dataclass(frozen=True)
class DayGrid:
    """Whole market days. A slot is a period of the local day, so every day has as many."""

    first_day: date
    day_count: int
    period_minutes: int

    @classmethod
    def from_days(cls, first_day: date, last_day: date, period_minutes: int) -> Self:
        """Create the grid from `first_day` to `last_day` inclusive."""
        return cls(first_day, (last_day - first_day).days + 1, period_minutes)

    @property
    def slot_count(self) -> int:
        return _DAY_MINUTES // self.period_minutes

    @cached_property
    def horizon(self) -> Horizon:
        """All periods of the grid's days."""
        return Horizon.days(self.first_day, self.day_count, MARKET_TIMEZONE, self.period_minutes)

    @cached_property
    def cell_of_period(self) -> Ints:
        """Flat index of each period's day and slot. The repeated autumn hour shares its cells."""
        local_times = self.horizon.times.tz_convert(MARKET_TIMEZONE).tz_localize(None)
        minutes = local_times.as_unit("s").asi8 // 60
        return np.asarray((minutes - minutes[0]) // self.period_minutes)

    @cached_property
    def _period_of_cell(self) -> Ints:
        """Each cell's last period. The skipped spring hour takes the period before it."""
        periods = np.zeros(self.day_count * self.slot_count, np.int64)
        periods[self.cell_of_period] = np.arange(self.horizon.periods)
        return np.maximum.accumulate(periods)

    def to_cells(self, values: Floats) -> Floats:
        """Rearrange `values` from [..., period] to [..., day, slot]."""
        cells = values[..., self._period_of_cell]
        return cells.reshape(*values.shape[:-1], self.day_count, self.slot_count)

    def to_periods(self, cells: Floats) -> Floats:
        """Rearrange `cells` from [..., day, slot] to [..., period]."""
        return cells.reshape(*cells.shape[:-2], -1)[..., self.cell_of_period]
