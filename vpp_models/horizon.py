"""The planning horizon: equal periods in UTC, grouped into commitment hours."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError

MARKET_TIMEZONE = "Europe/Madrid"
QUARTER_HOURS_FROM = date(2025, 10, 1)


def get_week_monday(day: date) -> date:
    """Return the Monday of the week that contains `day`."""
    return day - timedelta(days=day.weekday())


def get_day_start_utc(day: date, timezone: str = MARKET_TIMEZONE) -> pd.Timestamp:
    """Return the UTC timestamp at which `day` starts in `timezone`."""
    local = pd.Timestamp(day).tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
    return local.tz_convert("UTC")


def to_local_hours(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Convert `times` to naive Madrid local time, floored to the hour."""
    return times.tz_convert(MARKET_TIMEZONE).tz_localize(None).floor("h")


@dataclass(frozen=True)
class Horizon:
    """A sequence of equal periods. Dispatch is per period; commitment is per clock hour."""

    start: pd.Timestamp
    periods: int
    period_minutes: int = 60

    def __post_init__(self) -> None:
        if self.start.tzinfo is None:
            raise BadInputError(f"the horizon's start has no time zone: start={self.start}")
        if self.periods < 1:
            raise BadInputError(f"the horizon has no periods: periods={self.periods}")
        if self.period_minutes < 1 or 60 % self.period_minutes:
            raise BadInputError(
                f"periods of {self.period_minutes} minutes do not divide an hour; "
                "use 60, 30 or 15 minutes"
            )
        object.__setattr__(self, "start", self.start.tz_convert("UTC"))

    @classmethod
    def week(cls, day: date, timezone: str = MARKET_TIMEZONE, period_minutes: int = 60) -> Self:
        """Create the Monday-to-Monday week that contains `day`: 167, 168 or 169 hours."""
        monday = get_week_monday(day)
        return cls.days(monday, 7, timezone, period_minutes)

    @classmethod
    def days(cls, first: date, count: int, timezone: str, period_minutes: int) -> Self:
        """Create `count` whole days from `first`, midnight to midnight in `timezone`."""
        start = get_day_start_utc(first, timezone)
        end = get_day_start_utc(first + timedelta(days=count), timezone)
        periods = int((end - start) / pd.Timedelta(minutes=period_minutes))
        return cls(start, periods, period_minutes)

    def repeat_by_clock(self, hourly: Sequence[float]) -> Floats:
        """Expand the pattern `hourly`, which starts on Monday at 00:00 in Madrid, to periods."""
        local_times = self.times.tz_convert(MARKET_TIMEZONE)
        hour_of_week = 24 * local_times.day_of_week + local_times.hour
        return np.take(np.array(hourly, dtype=float), hour_of_week, mode="wrap")

    @property
    def period_h(self) -> float:
        """Length of one period."""
        return self.period_minutes / 60

    @property
    def duration_h(self) -> float:
        """Total length of all periods."""
        return self.periods * self.period_h

    @property
    def end(self) -> pd.Timestamp:
        """End of the last period."""
        return self.start + pd.Timedelta(minutes=self.periods * self.period_minutes)

    @property
    def times(self) -> pd.DatetimeIndex:
        """Start of each period."""
        return pd.date_range(self.start, periods=self.periods, freq=f"{self.period_minutes}min")

    @property
    def opens_market_day(self) -> NDArray[np.bool_]:
        """By period, and for the one after the last, True if it starts a market day."""
        starts = pd.date_range(self.start, self.end, freq=f"{self.period_minutes}min")
        before = starts - pd.Timedelta(minutes=self.period_minutes)
        days, days_before = (times.tz_convert(MARKET_TIMEZONE).day for times in (starts, before))
        return np.asarray(days != days_before)

    @property
    def hour_of_period(self) -> Ints:
        """Index of each period's commitment hour."""
        first_slot = self.start.minute // self.period_minutes
        return (first_slot + np.arange(self.periods, dtype=np.int64)) * self.period_minutes // 60

    @property
    def hours(self) -> int:
        """Number of commitment hours; the first and last may be partial."""
        return int(self.hour_of_period[-1]) + 1

    @property
    def hour_edges(self) -> Ints:
        """Index of each hour's first period, then `periods`: hour h is [edge h, edge h + 1)."""
        return np.searchsorted(self.hour_of_period, np.arange(self.hours + 1)).astype(np.int64)
