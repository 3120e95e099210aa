"""The issue time of a manual run (`--as-of`), and the data that arrives after an issue time."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.series.series_as_of import KnownColumn
from tasks.inputs.series import SeriesQuery, load_series_tables, load_signed_positions
from tasks.windows import DecisionWindow
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.series import find_series_keys, get_series_column

NOW = "now"
_MAX_PLAN_LEAD = pd.Timedelta(days=8)
_DATE_LENGTH = len("2025-06-08")


def apply_as_of(
    window: DecisionWindow, as_of: str | None, timezone: str, *, scheduled: bool = False
) -> DecisionWindow:
    """Return `window` with the issue time that `as_of` selects.

    By default, a manual run before gate closure is issued now, and any other run keeps the
    scheduled issue time. A weekly plan's gate closure is the start of its week.

    Args:
        as_of: "now", or an ISO 8601 timestamp, in `timezone` if it has no offset.
    """
    now = clock.now().floor("s")
    gate_closure = window.deadline or window.delivery_start
    if as_of is None:
        return window if scheduled or now >= gate_closure else replace(window, issue_time=now)

    issue_time = now if as_of.strip().lower() == NOW else _parse_timestamp(as_of, timezone)
    # Orders start from the state that the previous day's published prices leave.
    earliest = (
        clock.get_day_ahead_known_at(window.delivery_date - timedelta(days=1))
        if window.deadline
        else window.delivery_start - _MAX_PLAN_LEAD
    )
    if issue_time > now:
        raise BadInputError(f"--as-of {as_of} is after now, {_format_time(now, timezone)}")
    if not earliest <= issue_time <= gate_closure:
        raise BadInputError(
            f"--as-of {as_of} is outside the decision window for {window.delivery_date}; give a "
            f"time from {_format_time(earliest, timezone)} to "
            f"{_format_time(gate_closure, timezone)}"
        )
    return replace(window, issue_time=issue_time)


def _parse_timestamp(text: str, timezone: str) -> pd.Timestamp:
    try:
        timestamp = pd.Timestamp(datetime.fromisoformat(text.strip()))
        localized = timestamp if timestamp.tzinfo else timestamp.tz_localize(timezone)
    except ValueError:
        localized = None
    if localized is None or len(text.strip()) <= _DATE_LENGTH:
        raise BadInputError(
            f"--as-of {text!r} is not a unique time in {timezone}; write now, 2025-06-08T11:30 or "
            "2025-06-08T11:30+02:00"
        )
    return localized.tz_convert("UTC")


def _format_time(timestamp: pd.Timestamp, timezone: str) -> str:
    return timestamp.tz_convert(timezone).isoformat(timespec="minutes")


def check_late_data(window: DecisionWindow, settings: PlantFile) -> list[Notice]:
    """Return a notice for each input that changed after the issue time, while it was still of use.

    That is until gate closure, or for a weekly plan at any time while its week is not over.
    """
    now = clock.now()
    cutoff = min(now, window.deadline or now)
    if cutoff <= window.issue_time or (not window.deadline and now >= window.horizon.end):
        return []
    issue_time = _format_time(window.issue_time, settings.timezone)
    return [
        Notice(
            Code.NEWER_DATA,
            f"{source} was issued AFTER this run's issue time, {issue_time}, and is NOT USED; "
            "before gate closure, run again with --as-of now",
        )
        for source in _list_late_sources(settings, window.horizon, window.issue_time, cutoff)
    ]


def _list_late_sources(
    settings: PlantFile, horizon: Horizon, issue_time: pd.Timestamp, cutoff: pd.Timestamp
) -> Iterator[str]:
    """Name each input for `horizon` that is known at `cutoff` and not at `issue_time`."""
    for asset in settings.plant.declared_assets:
        if any(
            outage.is_known(cutoff) and not outage.is_known(issue_time)
            for outage in asset.outages
            if outage.start < horizon.end and outage.end > horizon.start
        ):
            yield f"an outage of {asset.name!r}"

    used, latest = (
        load_signed_positions(settings, SeriesQuery(horizon, as_of)).data
        for as_of in (issue_time, cutoff)
    )
    yield from (f"the position {each.name!r}" for each in latest if each not in used)

    for series_key, value in find_series_keys(settings).items():
        column = load_series_tables(settings).get(get_series_column(value))
        if column is None:
            continue
        forecasts = replace(column, rows=column.rows[~column.rows["is_outcome"]])
        before, after = (
            KnownColumn.from_column(forecasts, as_of).sample_mean(horizon.times)
            for as_of in (issue_time, cutoff)
        )
        if not np.array_equal(before, after, equal_nan=True):
            yield f"a new value for {series_key} in {column.file_names}"
