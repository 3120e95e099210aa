"""The week or market day that a run decides, with the issue time as of which it reads data."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Self

import pandas as pd

from storage import clock
from storage.clock import find_last_known_day, get_imbalance_known_at
from storage.config.reader import PlantFile
from storage.sources.prices.history import HistoryWindow
from tasks.windows import DecisionWindow, get_day_ahead_issue_time
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_week_monday
from vpp_models.portfolio.outages import select_known_outages
from vpp_models.portfolio.plant import Plant

LATER_MARKET_HISTORY_DAYS = 182
_FIRST_DAY = date(1998, 1, 1)  # when the market opened
_FIRST_WEEK = date(1998, 1, 5)
_MAX_WEEKS = 1600
_MAX_LEAD = pd.Timedelta(days=8)


def get_next_monday(timestamp: pd.Timestamp, timezone: str) -> date:
    """Return the first Monday after `timestamp` in `timezone`."""
    return get_week_monday(timestamp.tz_convert(timezone).date()) + timedelta(days=7)


def list_mondays(first: date, last: date, first_flag: str = "--from") -> list[date]:
    """List the Monday of each week from that of `first` to that of `last`.

    A range that no data can cover raises here, instead of failing week by week.
    """
    if last < first:
        raise BadInputError(f"--to {last} is before {first_flag} {first}; swap them")
    if (last - first).days > 7 * _MAX_WEEKS:
        raise BadInputError(
            f"{first_flag} and --to span over {_MAX_WEEKS:,} weeks; check the years"
        )
    if first < _FIRST_DAY:
        raise _build_before_market_error(f"{first_flag} {first}")
    if last > (clock.now() + 2 * _MAX_LEAD).date():
        flag = first_flag if first == last else "--to"
        raise MissingDataError(
            f"{flag} {last} is too far ahead: its prices are not yet published; give an earlier day"
        )
    start = get_week_monday(first)
    return [start + timedelta(days=days) for days in range(0, (last - start).days + 1, 7)]


def validate_season_range(settings: PlantFile, week: date | None, last: date | None) -> None:
    """Raise if no data can cover a season from `week` to `last`."""
    now = clock.now()
    if settings.season.reservoir:
        first = week or get_next_monday(now, settings.timezone)
        list_mondays(first, last or first, "--week")
    elif week and week.year > now.year + 1:  # a system's history may be far older than the market
        raise MissingDataError(
            f"--week {week} is too far ahead: no history of inflows reaches it; give an earlier day"
        )


@dataclass(frozen=True)
class Period(ABC):
    """A delivery interval, decided as of `issue_time`. `monday` starts its week."""

    settings: PlantFile
    monday: date
    issue_time: pd.Timestamp

    @classmethod
    @abstractmethod
    def from_settings(cls, settings: PlantFile, day: date | None = None) -> Self:
        """Return the period that contains `day`, as of its scheduled issue time."""

    @classmethod
    def from_window(cls, settings: PlantFile, window: DecisionWindow) -> Self:
        """Return the period of `window` as of its issue time, or of now if that is earlier."""
        issue_time = min(window.issue_time, clock.now().floor("s"))
        return replace(cls.from_settings(settings, window.delivery_date), issue_time=issue_time)

    @property
    @abstractmethod
    def horizon(self) -> Horizon:
        """The delivery periods."""

    @property
    def known_plant(self) -> Plant:
        """The configured plant, with the outages that are known at `issue_time`."""
        return select_known_outages(self.settings.plant, self.issue_time)

    @property
    def history_window(self) -> HistoryWindow:
        """The days of price history that the model needs, as published by `issue_time`."""
        model = self.settings.prices
        return HistoryWindow.as_of(self.issue_time, model.longest_weeks, model.shortest_weeks)


@dataclass(frozen=True)
class Week(Period):
    """A week from Monday to Monday in the plant's timezone."""

    @classmethod
    def from_settings(cls, settings: PlantFile, day: date | None = None) -> Self:
        """Return the week of `day`, or next week. Its issue time is capped at the present."""
        now = clock.now().floor("s")
        if day and day < _FIRST_WEEK:
            raise _build_before_market_error(f"the week of {day}")
        if day and day > (now + 2 * _MAX_LEAD).date():
            raise _build_unpublished_error(day)
        monday = get_week_monday(day) if day else get_next_monday(now, settings.timezone)
        issue_time = settings.schedule.issue_time(monday, settings.timezone)
        week = cls(settings, monday, min(issue_time, now))
        if week.horizon.start - now > _MAX_LEAD:
            raise _build_unpublished_error(monday)
        return week

    @property
    def horizon(self) -> Horizon:
        period_minutes = self.settings.period_minutes(self.monday)
        return Horizon.week(self.monday, self.settings.timezone, period_minutes)


@dataclass(frozen=True)
class Day(Period):
    """A market day in Madrid time."""

    day: date

    @classmethod
    def from_settings(cls, settings: PlantFile, day: date | None = None) -> Self:
        """Return `day`, or tomorrow. Its issue time is capped at the present."""
        now = clock.now().floor("s")
        tomorrow = now.tz_convert(MARKET_TIMEZONE).date() + timedelta(days=1)
        day = day or tomorrow
        if day < _FIRST_DAY:
            raise _build_before_market_error(f"--day {day}")
        if day > tomorrow:
            raise MissingDataError(
                f"the prices before {day} are not yet published; bid the day before"
            )
        return cls(
            settings, get_week_monday(day), min(get_day_ahead_issue_time(settings, day), now), day
        )

    @property
    def horizon(self) -> Horizon:
        return Horizon.days(self.day, 1, MARKET_TIMEZONE, self.settings.period_minutes(self.day))

    @property
    def later_days(self) -> HistoryWindow:
        """The latest days of intraday and imbalance prices that are known at `issue_time`."""
        last_day = find_last_known_day(get_imbalance_known_at, self.issue_time)
        return HistoryWindow(last_day - timedelta(days=LATER_MARKET_HISTORY_DAYS - 1), last_day)


def _build_before_market_error(label: str) -> BadInputError:
    return BadInputError(f"{label} is before the market opened, in January 1998; check the date")


def _build_unpublished_error(day: date) -> MissingDataError:
    return MissingDataError(
        f"the prices and forecasts for the week of {day} are not yet published; plan it in the "
        "week before"
    )
