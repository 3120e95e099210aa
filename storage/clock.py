"""The current time, and the time at which each input and stored run became known.

`is_known` is the only visibility rule. Each `known_at` function dates one kind of data.
"""

import os
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any, overload

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc

PUBLISHED_BY_HOUR = 13  # of the day-ahead results, by the market's rules
# From the start of an ECMWF run until its whole ensemble is disseminated to licensees.
PUBLICATION_DELAY = pd.Timedelta(hours=7, minutes=40)
# The open data of earlier runs followed the dissemination schedule by an hour.
_OPEN_DATA_UNDELAYED_FROM = pd.Timestamp("2025-10-01", tz="UTC")
_OPEN_DATA_DELAY = pd.Timedelta(hours=1)
_DAY = timedelta(days=1)
_MEDIAN_WINDOW = 7
CLOCK_FILE_VARIABLE = "VPP_CLOCK_FILE"
_GATE_CLOSURE = time(12)


def is_simulated() -> bool:
    """Return whether VPP_CLOCK_FILE replaces the wall clock."""
    return bool(os.environ.get(CLOCK_FILE_VARIABLE))


def now() -> pd.Timestamp:
    """Return the current time in UTC: that in VPP_CLOCK_FILE if it is set, else the wall clock."""
    if not is_simulated():
        return pd.Timestamp.now("UTC")
    path = Path(os.environ[CLOCK_FILE_VARIABLE])
    try:
        return pd.Timestamp(datetime.fromisoformat(path.read_text().strip())).tz_convert("UTC")
    except OSError, TypeError, ValueError:
        raise BadInputError(
            f"{CLOCK_FILE_VARIABLE} names {path}, which must hold a time with its offset, such as "
            "2025-06-08T10:00+02:00; write one, or unset the variable"
        ) from None


def get_gate_closure(day: date) -> pd.Timestamp:
    """Return the day-ahead gate closure for `day`: 12:00 in Madrid on the previous day."""
    return pd.Timestamp(datetime.combine(day - _DAY, _GATE_CLOSURE), tz=MARKET_TIMEZONE).tz_convert(
        "UTC"
    )


@overload
def is_known(known_at: pd.Timestamp | None, issue_time: pd.Timestamp) -> bool: ...
@overload
def is_known(
    known_at: pd.DatetimeIndex | pd.Series[pd.Timestamp], issue_time: pd.Timestamp
) -> NDArray[np.bool_]: ...
def is_known(known_at: Any, issue_time: pd.Timestamp) -> Any:
    """Return whether `known_at`, a timestamp or an array of them, is at most `issue_time`.

    None and NaT count as known, and the caller must report that assumption.

    >>> noon = pd.Timestamp("2025-06-08 12:00", tz="UTC")
    >>> is_known(noon, noon), is_known(noon + pd.Timedelta(seconds=1), noon)
    (True, False)
    """
    if known_at is None:
        return True
    is_later = known_at > issue_time
    return ~np.asarray(is_later) if np.ndim(is_later) else not is_later


def find_last_known_day(known_at: Callable[[date], pd.Timestamp], issue_time: pd.Timestamp) -> date:
    """Return the last market day for which `known_at(day)` is at most `issue_time`.

    >>> issue_time = pd.Timestamp("2025-06-08 13:00", tz="Europe/Madrid")
    >>> find_last_known_day(get_day_ahead_known_at, issue_time)
    datetime.date(2025, 6, 9)
    """
    day: date = issue_time.tz_convert(MARKET_TIMEZONE).date() + _DAY
    while not is_known(known_at(day), issue_time):
        day -= _DAY
    return day


def get_day_ahead_known_at(day: date) -> pd.Timestamp:
    """Return when the day-ahead prices of `day` are known: 13:00 in Madrid the day before."""
    local_time = datetime.combine(day - _DAY, time(PUBLISHED_BY_HOUR))
    return pd.Timestamp(local_time, tz=MARKET_TIMEZONE).tz_convert("UTC")


def get_scheduled_output_known_at(day: date) -> pd.Timestamp:
    """Return when the matched energy or day-ahead forecast of `day` is known: with its prices."""
    return get_day_ahead_known_at(day)


def get_imbalance_known_at(day: date) -> pd.Timestamp:
    """Return when all intraday and imbalance prices of `day` are known: at its end."""
    return get_day_start_utc(day + _DAY)


def get_forward_quote_known_at(trade_date: date) -> pd.Timestamp:
    """Return when the futures' settlement prices of `trade_date` are known: at its end."""
    return get_day_start_utc(trade_date + _DAY)


@overload
def get_weather_run_known_at(run: pd.Timestamp) -> pd.Timestamp: ...
@overload
def get_weather_run_known_at(run: pd.Series[pd.Timestamp]) -> pd.Series[pd.Timestamp]: ...
def get_weather_run_known_at(run: Any) -> Any:
    """Return when the ECMWF run that starts at `run`, a timestamp or series, reaches licensees."""
    return run + PUBLICATION_DELAY


def get_open_data_known_at(run: pd.Timestamp) -> pd.Timestamp:
    """Return when the ECMWF run that starts at `run` is published as open data."""
    known_at = get_weather_run_known_at(run)
    return known_at + _OPEN_DATA_DELAY if run < _OPEN_DATA_UNDELAYED_FROM else known_at


def rank_weather_run(run: pd.Timestamp, issue_time: pd.Timestamp) -> pd.Timestamp:
    """Return the sort key of a disseminated `run`: the greatest is preferred.

    A run that only licensees had at `issue_time` ranks below the others of the last 24 hours.
    """
    if is_known(get_open_data_known_at(run), issue_time):
        return run
    return run - _DAY - _OPEN_DATA_DELAY


def get_measurement_known_at(
    starts: pd.DatetimeIndex | pd.Series[pd.Timestamp], minutes: int = 60
) -> pd.DatetimeIndex:
    """Return when each mean over `minutes` from `starts` is known: at its period's end.

    An instantaneous value has `minutes=0`.
    """
    return pd.DatetimeIndex(starts) + pd.Timedelta(minutes=minutes)


def get_actuals_known_at(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return when each actual value at the sorted `times` is known: at its period's end.

    A period lasts the median of the preceding gaps, so that later rows cannot delay it, but ends
    at the next timestamp at the latest. The first period lasts one day.
    """
    starts = pd.Series(times)
    median_gap_s = starts.diff().dt.total_seconds().rolling(_MEDIAN_WINDOW, min_periods=1).median()
    ends = starts + pd.to_timedelta(median_gap_s.fillna(_DAY.total_seconds()), unit="s")
    next_starts = starts.shift(-1)
    return pd.DatetimeIndex(ends.mask(next_starts < ends, next_starts))


def get_stored_run_known_at(manifest: Mapping[str, Any]) -> pd.Timestamp:
    """Return when a stored run is known: at its issue time, whenever it was computed."""
    return pd.Timestamp(str(manifest["issue_time"])).tz_convert("UTC")
