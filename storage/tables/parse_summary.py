"""One-line summaries of how a file was parsed."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from storage.tables.times import Times
from vpp_models.base import Ints

_MAX_LISTED_COLUMNS = 8
_DAY_MINUTES = 24 * 60


def _format_step(minutes: int) -> str:
    return f"{minutes // 60} h" if minutes % 60 == 0 else f"{minutes} min"


def describe_parsing(
    columns: Iterable[str],
    clock: str,
    start_minutes: Ints,
    length_minutes: Ints | None = None,
    *,
    unit: str | None = None,
    zone: str | None = None,
) -> str:
    """Summarize columns, time zone, step, unit, zone, span and gaps. Times are in Unix minutes.

    >>> print(describe_parsing(["time", "mw"], "UTC", np.array([0, 60, 180])))
    columns time, mw; clock UTC; step 1 h; span 1970-01-01T00:00Z to 1970-01-01T03:00Z; 1 gap
    """
    names = list(dict.fromkeys(columns))
    listed = ", ".join(names[:_MAX_LISTED_COLUMNS])
    if len(names) > _MAX_LISTED_COLUMNS:
        listed += f" and {len(names) - _MAX_LISTED_COLUMNS} more"
    starts, positions = np.unique(start_minutes, return_index=True)
    spacings = np.diff(starts)
    if length_minutes is None:
        # A clock change alters a day by an hour, and months differ by up to three days.
        days = np.round(spacings / _DAY_MINUTES).astype(int)
        is_days = (days > 0) & (np.abs(spacings - days * _DAY_MINUTES) <= 60)
        days[(days >= 28) & (days <= 31)] = 30
        spacings = np.where(is_days, days * _DAY_MINUTES, spacings)
        # A forecast's steps lengthen with its lead, so only a step that shortens again is a gap.
        lengths = np.minimum.accumulate(spacings[::-1])[::-1]
        lengths[-1:] = lengths[-2:][:1]  # but one longer step at the very end is a gap too
    else:
        lengths = length_minutes[positions]
    gap_count = int((spacings > lengths[: len(spacings)]).sum())
    steps = " and ".join(map(_format_step, np.unique(lengths)[:3].tolist()))
    edges = [f"{np.datetime64(int(minute), 'm')}Z" for minute in (*starts[:1], *starts[-1:])]
    parts = {
        "columns": listed,
        "clock": clock,
        "step": steps or "unknown",
        "unit": unit,
        "zone": zone,
        "span": " to ".join(edges) or "empty",
    }
    fields = [f"{key} {text}" for key, text in parts.items() if text]
    return "; ".join([*fields, "1 gap" if gap_count == 1 else f"{gap_count or 'no'} gaps"])


def convert_to_unix_minutes(times: pd.Series[pd.Timestamp]) -> Ints:
    """Convert `times` to Unix minutes, dropping NaT."""
    return pd.DatetimeIndex(times.dropna()).as_unit("s").asi8 // 60


def describe_table(times: Times, values: pd.DataFrame, unit: str | None = None) -> str:
    """Summarize a table's `times` and `values`. A row with no values counts as a gap."""
    starts = convert_to_unix_minutes(times.utc[values.notna().any(axis=1)])
    return describe_parsing([*times.columns, *values.columns], times.clock, starts, unit=unit)
