"""Detection of the periods' durations, and of whether timestamps start or end them."""

import re

import pandas as pd

from storage.tables.parse_options import format_table_flag
from storage.tables.table import Table, normalize_name
from storage.tables.time_names import Edge
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice

_DAY = pd.Timedelta(days=1)
_HOUR = pd.Timedelta(hours=1)
_MINUTE = pd.Timedelta(minutes=1)
_MONTH = pd.Timedelta(days=30)
_ZERO = pd.Timedelta(0)
_MIN_REGULAR_STEPS = 4
_PERIOD = r"(?:the_|each_|la_|cada_)?(?:hour|period|interval|hora|periodo|intervalo|time_?stamps?)"
_SPAN = (
    r"(?:start(?:ing)?|beginning|inicio|inicial|end(?:ing)?|fi[nm]|final)\b.*\d{4}|"
    r"\d{4}.*\bperiod"
)
_PHRASES: dict[Edge, str] = {
    "start": rf"{_PERIOD}_(?:beginning|starting|start|inicial)|"
    rf"(?:start|beginning|inicio)_(?:of|del?|d[oa])_{_PERIOD}",
    "end": rf"{_PERIOD}_(?:ending|end|final)|(?:end|fin|fim|final)_(?:of|del?|d[oa])_{_PERIOD}",
}


def find_title_edge(table: Table) -> Edge | None:
    """Return the period edge named in the title, as in "hour ending", if exactly one is named."""
    # A line with a date, such as "Period end: 2025-06-30", gives the export's span.
    lines = (line for line in table.title if not re.search(_SPAN, line, re.IGNORECASE))
    normalized_title = " ".join(map(normalize_name, lines))
    named = [edge for edge, phrase in _PHRASES.items() if re.search(phrase, normalized_title)]
    return named[0] if len(named) == 1 else None


def _list_steps(times: pd.Series[pd.Timestamp]) -> pd.Series[pd.Timedelta]:
    return times.dropna().drop_duplicates().sort_values().diff().dropna()


def find_min_step(times: pd.Series[pd.Timestamp]) -> pd.Timedelta | None:
    """Return the minimum interval between distinct `times`, or None if there are fewer than two."""
    return pd.Timedelta(steps.min()) if len(steps := _list_steps(times)) else None


def find_modal_step_h(times: pd.Series[pd.Timestamp]) -> float:
    """Return the modal interval between distinct `times` in hours; 1 if there is none."""
    return float(steps.mode().iloc[0] / _HOUR) if len(steps := _list_steps(times)) else 1.0


def are_month_ends(times: pd.Series[pd.Timestamp]) -> bool:
    """Return whether `times` are the last dates of several months, which include that day."""
    times = times.dropna().drop_duplicates()
    return len(times) > 2 and bool((times.dt.is_month_end & (times == times.dt.normalize())).all())


def flag_day_ends(table: Table, timestamps: pd.DataFrame, groups: pd.Series) -> pd.Series[bool]:
    """Flag the rows whose time ends their date: 24:00, 23:59, or a 00:00 that follows 23:00."""
    groups = groups.sort_values(kind="stable")  # each series' rows must be adjacent
    timestamps = timestamps.loc[groups.index]
    days = timestamps["day"]
    time_of_day = timestamps["written"] - days
    is_last_minute = time_of_day.between(_DAY - _MINUTE, _DAY, inclusive="left")
    is_day_end = time_of_day == _DAY
    if is_last_minute.any():
        others = time_of_day[~is_last_minute].dropna()
        step = find_min_step(timestamps["written"][~is_last_minute])
        if step and step <= _HOUR and (others.dt.total_seconds() % 300 == 0).all():
            is_day_end |= is_last_minute
    steps = timestamps["written"].diff()
    order = -1 if (steps < _ZERO).sum() > (steps > _ZERO).sum() else 1
    is_same_date = (days == days.shift(order)) & (groups == groups.shift(order))
    is_day_start = time_of_day == _ZERO
    is_wrapped = is_day_start & is_same_date & (time_of_day.shift(order) >= _DAY / 2)
    is_increasing = (
        is_same_date & (time_of_day.diff(order) > _ZERO) & (time_of_day.diff(order) <= _HOUR)
    )
    if not is_wrapped.any() or is_increasing.sum() < 0.75 * is_same_date.sum():  # unsorted rows
        return is_day_end
    date_continues = is_same_date.shift(-order, fill_value=False)
    starts_late = ~is_same_date & (time_of_day >= _DAY - 2 * _HOUR)
    table.raise_for_rows(
        is_wrapped & date_continues & days.isin(days[starts_late]),
        "the date stays the same past midnight, so the hours before it may be of the day before; "
        "give each row its own date",
    )
    # If no date continues after its 00:00, an isolated 00:00 also ends its date.
    return is_day_end | (
        ~date_continues & (is_wrapped if (is_day_start & date_continues).any() else is_day_start)
    )


def _starts_one_step_late(times: pd.Series[pd.Timestamp]) -> bool:
    """Return whether `times` begin one step, of at most an hour, after a midnight."""
    first = times.min()
    step = find_min_step(times[times < first + _DAY])
    return step is not None and step <= _HOUR and first - first.normalize() == step


def validate_period_starts(
    table: Table, written: pd.Series[pd.Timestamp], utc: pd.Series[pd.Timestamp]
) -> list[Notice]:
    """Raise if the times look like the period ends of complete days, as written or in Madrid.

    Hourly times that match only in Madrid are also period starts in Lisbon, and get a notice. So do
    times whose last day is incomplete.
    """
    hint = format_table_flag(table.name, "stamps", "end", "start")
    in_madrid = utc.dt.tz_convert(MARKET_TIMEZONE).dt.tz_localize(None)
    matches_written, matches_madrid = (
        _starts_one_step_late(times) and times.max() == times.max().normalize()
        for times in (written, in_madrid)
    )
    if matches_written or (matches_madrid and in_madrid.min().minute) or are_month_ends(written):
        raise BadInputError(
            f"{table.name}: its times run from one step after a midnight up to a midnight, or are "
            f"month ends, so it is ambiguous whether they start or end their periods; pass {hint}"
        )
    is_truncated = written.max() - written.min() >= _DAY and _starts_one_step_late(written)
    if not (is_truncated or (matches_madrid and written.min() != written.min().normalize())):
        return []
    text = (
        f"{table.name}: its times begin one step after a midnight, as period ends would, but are "
        f"read as starts; see {hint}"
    )
    return [Notice(Code.CHECK_INPUT, text)]


def _round_steps(steps: pd.Series[pd.Timedelta]) -> pd.Series[pd.Timedelta]:
    """Round calendar days and months, whose lengths vary, to their nominal length."""
    steps = steps.mask(steps >= _DAY - _HOUR, steps.dt.round("D"))
    return steps.mask(steps.between(28 * _DAY, 31 * _DAY), _MONTH)


def infer_period_durations(
    table: Table, times: pd.Series[pd.Timestamp], groups: pd.Series, *, are_ends: bool
) -> pd.Series[pd.Timedelta]:
    """Infer the duration of the period that starts, or ends, at each of the naive `times`.

    It is the step to the adjacent time in its group, unless that spans a gap: then it is the
    nearest regular step. The resolution may change anywhere.
    """
    rows = pd.DataFrame({"group": groups, "time": times.dt.round("min")})
    distinct = rows.dropna().drop_duplicates().sort_values([*rows], ascending=not are_ends)
    times, groups = distinct["time"], distinct["group"]
    steps = pd.to_timedelta(times.groupby(groups).diff(-1)).abs()
    pooled_steps = _round_steps(_list_steps(times))
    if pooled_steps.empty:
        raise BadInputError(
            f"{table.name} has one time, for a period of unknown length; give its start, and any "
            "energy as a power"
        )
    nominal = _round_steps(steps)
    run_lengths = nominal.groupby((nominal != nominal.shift()).cumsum()).transform("size")
    regular = nominal.where(run_lengths >= _MIN_REGULAR_STEPS).groupby(groups)
    nearest = pd.DataFrame({"before": regular.ffill(), "after": regular.bfill()})
    finer, coarser = nearest.min(axis=1).fillna(pooled_steps.min()), nearest.max(axis=1)
    is_aligned = (times - times.dt.normalize()) % coarser.fillna(finer) == _ZERO
    expected = coarser.where(is_aligned & (nominal >= coarser), finer)
    expected = expected.clip(upper=nominal.groupby(groups).ffill().fillna(expected))
    month_days = (times + (-_MONTH if are_ends else _MONTH) / 2).dt.days_in_month
    expected = expected.mask(expected == _MONTH, month_days * _DAY)
    # A clock change alters a period of several hours by one.
    distinct["duration"] = steps.where(
        steps <= expected + _HOUR * (expected > _HOUR).astype(int), expected
    )
    durations = pd.to_timedelta(rows.merge(distinct, how="left")["duration"])
    return durations.set_axis(rows.index).dt.as_unit("us")
