"""Conversion of a table's times to UTC: column detection, dates, time zone and period edges."""

import re
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd

from storage.tables import period_ends
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.periods import resolve_periods
from storage.tables.table import Table
from storage.tables.time_columns import TimeCells, find_time
from storage.tables.time_names import has_time, parse_time_name
from storage.tables.timestamps import correct_swapped_dates, parse_timestamps
from storage.tables.timezones import (
    TableTimezone,
    convert_local_to_utc,
    count_occurrences,
    find_timezone,
    get_row_timezones,
    validate_dst_changes,
)
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice

# The names that never hold a table's values. `list_time_columns` adds those that one table uses.
TIME_COLUMNS = (
    r"(?:time|date_?time|timestamp|valid_time|period_start|fecha_hora|data_hora)(?:_utc|_local)?|"
    r"utc|date|day|fecha|dia|data|hour|hora"
)
_UNREADABLE = "is not a date and time; write it as 2024-01-31T13:00Z, or remove the line"
_MINUTE = pd.Timedelta(minutes=1)


@dataclass(frozen=True)
class Times:
    """Parsed times by line: `utc` (NaT if invalid) and the local time as `written`.

    `columns` are the source columns, and `clock` describes their time zone. `minutes` is each
    period's duration, if the table gives it.
    """

    utc: pd.Series[pd.Timestamp]
    written: pd.Series[pd.Timestamp]
    problems: pd.Series[str]
    notes: tuple[Notice, ...]
    columns: tuple[str, ...]
    clock: str
    minutes: pd.Series[float] | None


def list_time_columns(table: Table) -> list[str]:
    """List the columns that give or repeat the table's time."""
    names = list(table.cells.columns)
    used = find_time(table).columns if has_time(names) else ()
    return [
        name
        for name in names
        if name in used
        or re.fullmatch(TIME_COLUMNS, name)
        or (parse_time_name(name) and re.search(r"\d:\d\d", str(table.cells[name].iloc[0])))
    ]


def read_times(
    table: Table,
    parse_options: ParseOptions,
    groups: pd.Series | None = None,
    *,
    is_instant: bool = False,
    is_blank: pd.Series[bool] | None = None,
) -> Times:
    """Parse the start of each row's period. `groups` identifies separate series, such as scenarios.

    A row is the mean over a period unless `is_instant`.
    A row that `is_blank` may have a nonexistent local time: it gets NaT and no error.
    """
    cells = find_time(table)
    groups = pd.Series(0 if groups is None else pd.factorize(groups)[0], table.cells.index)
    row_zones = get_row_timezones(table)
    if row_zones is not None and row_zones.nunique() > 1 and cells.numbers is None:
        has_offset = cells.text.str.contains(r":\d\d(?:Z|[-+]\d.*)$")
        cells = replace(cells, text=cells.text.mask(~has_offset, cells.text + " " + row_zones))
    timestamps = parse_timestamps(table, cells.text, parse_options)
    timestamps, notes = correct_swapped_dates(
        table, timestamps, parse_options.get_file_options(table.name)
    )
    if cells.numbers is None:
        times = _parse_period_timestamps(
            table, cells, timestamps, parse_options, groups, is_instant, is_blank
        )
    else:
        times = _parse_numbered_periods(table, cells, timestamps, parse_options, groups, is_blank)
    unreadable = _format_errors(cells, {_UNREADABLE: timestamps["written"].isna()})
    problems = pd.concat([unreadable, times.problems])
    return replace(times, problems=problems, notes=(*times.notes, *notes))


def _format_errors(cells: TimeCells, rows_by_reason: dict[str, pd.Series[bool]]) -> pd.Series[str]:
    problems = [
        "the time '" + cells.text[rows] + f"' {reason}" for reason, rows in rows_by_reason.items()
    ]
    return pd.concat(problems) if problems else pd.Series(dtype=str)


def _parse_numbered_periods(
    table: Table,
    cells: TimeCells,
    timestamps: pd.DataFrame,
    parse_options: ParseOptions,
    groups: pd.Series,
    is_blank: pd.Series[bool] | None,
) -> Times:
    """Parse numbered periods, in the default time zone unless the file names another."""
    options = parse_options.get_file_options(table.name)
    timezone = find_timezone(table, cells.columns, parse_options)
    notes = []
    if timezone.source not in ("header", "title", "column") and options.hours != "clock":
        zone = parse_options.default_timezone
        if timezone.zone != zone or timezone.source == "default":
            text = (
                f"{table.name}: numbered periods have no UTC offset, and were counted from "
                f"midnight in {zone}" + ", as the market's are" * (zone == MARKET_TIMEZONE)
            )
            notes.append(Notice(Code.ASSUMED_CLOCK, text))
        timezone = TableTimezone(zone, "default")
    days = timestamps["day"]
    utc, minutes, errors = resolve_periods(
        table, cells, days, timezone.zone, options, groups, is_blank
    )
    clock = f"periods from midnight in {timezone}"
    return Times(utc, days, errors, tuple(notes), cells.columns, clock, minutes)


def _parse_period_timestamps(
    table: Table,
    cells: TimeCells,
    timestamps: pd.DataFrame,
    parse_options: ParseOptions,
    groups: pd.Series,
    is_instant: bool,
    is_blank: pd.Series[bool] | None,
) -> Times:
    """Parse timestamps as period starts, unless the table or an option shows that they are ends."""
    written = timestamps["written"]
    edge = cells.edge or period_ends.find_title_edge(table)
    if cells.minutes is None:
        edge = parse_options.get_file_options(table.name).stamps or edge
    is_day_end = period_ends.flag_day_ends(table, timestamps, groups).reindex(written.index)
    rows_by_reason = {}
    if edge == "start":
        rows_by_reason["is the end of its day, but the times are starts; correct it"] = is_day_end
        written = written.mask(is_day_end)
    elif is_day_end.any():
        written = written.mask(is_day_end, timestamps["day"] + pd.Timedelta(days=1))
        if edge is None and not is_instant:
            _validate_period_ends(table, written, timestamps["day"], is_day_end)
        edge = "end"
    lengths = pd.Series(pd.Timedelta(0), written.index)
    are_ends = edge == "end" and not is_instant
    if are_ends:
        written += pd.Timedelta(days=int(period_ends.are_month_ends(written)))
        ends = written - timestamps["offset"].fillna(pd.Timedelta(0))
        lengths = period_ends.infer_period_durations(table, ends, groups, are_ends=True)
    starts = (written - lengths).dt.as_unit("us")
    utc = (starts - timestamps["offset"]).dt.tz_localize("UTC")
    is_local = written.notna() & timestamps["offset"].isna()
    description = "offsets as written"
    notes = []
    if is_local.any():
        timezone = find_timezone(table, cells.columns, parse_options)
        description = str(timezone)
        if timezone.source == "default":
            text = f"{table.name}: times have no UTC offset and were read as {timezone.zone}"
            notes.append(Notice(Code.ASSUMED_CLOCK, text))
        if is_blank is not None:
            is_local &= ~(is_blank & (count_occurrences(starts, timezone.zone) == 0))
        get_starts = partial(_compute_local_starts, written, lengths, is_local, groups)
        validate_dst_changes(table, lambda zone: get_starts(zone)[is_local], timezone)
        starts = get_starts(timezone.zone)
        localized, reasons = convert_local_to_utc(starts, is_local, timezone.zone, groups)
        utc = utc.mask(is_local, localized)
        rows_by_reason |= reasons
    if edge is None and not is_instant:
        notes += period_ends.validate_period_starts(table, written, utc)
    return Times(
        utc,
        starts.fillna(timestamps["day"]),
        _format_errors(cells, rows_by_reason),
        tuple(notes),
        cells.columns,
        clock=description
        if is_instant
        else f"{description}, period {'ends' if are_ends else 'starts'}",
        minutes=lengths / _MINUTE if are_ends else cells.minutes,
    )


def _validate_period_ends(
    table: Table,
    written: pd.Series[pd.Timestamp],
    days: pd.Series[pd.Timestamp],
    is_day_end: pd.Series[bool],
) -> None:
    """Raise if days both end at 24:00, like period ends, and begin at 00:00, like period starts."""
    is_day_start = written == days
    if is_day_start.any():
        line = table.get_line_number(is_day_end.index[is_day_end][0])
        raise BadInputError(
            f"{table.name}, line {line}: this time ends its day, but line "
            f"{table.get_line_number(is_day_start.index[is_day_start][0])} begins one at "
            "00:00, so it is ambiguous whether times start or end their periods; pass "
            f"{format_table_flag(table.name, 'stamps', 'end', 'start')}"
        )


def _compute_local_starts(
    ends: pd.Series[pd.Timestamp],
    lengths: pd.Series[pd.Timedelta],
    is_local: pd.Series[bool],
    groups: pd.Series,
    zone: str,
) -> pd.Series[pd.Timestamp]:
    """Compute the local start time of each period from `ends` and `lengths`.

    A period ending at a daylight saving change may be labelled with the local time before or after
    the change. The latter is converted to the former.
    """
    starts = (ends - lengths).dt.as_unit("us")
    if not lengths.any():
        return starts
    hour = pd.Timedelta(hours=1)
    at_start = count_occurrences(starts, zone)
    at_end = count_occurrences(ends, zone)
    is_after_skip = is_local & (at_start == 0) & (at_end == 1) & ~(ends - hour).isin(ends)
    # In autumn the repeated hour's first timestamp occurs twice, and the next one once.
    counts = ends.value_counts()
    is_repeated = is_local & (at_start == 1) & (at_end == 2)
    is_doubled = ends.map(counts) == 2 * (ends + hour).map(counts)
    steps = ends.diff()
    is_rising = (steps > pd.Timedelta(0)).sum() >= (steps < pd.Timedelta(0)).sum()
    is_second = ends.groupby([groups, ends]).cumcount(ascending=is_rising) % 2 == 1
    starts = starts.mask(is_after_skip, starts - hour)
    return starts.mask(is_repeated & is_doubled & is_second, starts + hour)
