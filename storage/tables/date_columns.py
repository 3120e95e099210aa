"""Auxiliary timestamp columns: issue times and delivery dates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, Literal

import pandas as pd

from storage.clock import get_forward_quote_known_at
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Table
from storage.tables.times import read_times
from storage.tables.timestamps import parse_timestamps
from vpp_models.horizon import get_day_start_utc
from vpp_models.notices import Code, Notice

type ParsedTimestamps = tuple[pd.Series[pd.Timestamp], tuple[Notice, ...]]  # NaT if blank
_DATE_ORDERS: tuple[Literal["dmy", "mdy"], ...] = ("dmy", "mdy")


def drop_blank_cells(cells: pd.Series[str]) -> pd.Series[str]:
    """Return the non-blank `cells` as text."""
    return cells[cells.notna() & (cells.astype(str) != "")].astype(str)


def get_distinct_cells(cells: pd.Series[str]) -> pd.Series[str]:
    """Return the first occurrence of each non-blank cell, as text. Ensembles repeat each often."""
    return drop_blank_cells(cells.drop_duplicates())


def broadcast_to_lines(cells: pd.Series[str], parsed: pd.Series[Any]) -> pd.Series[Any]:
    """Broadcast `parsed`, indexed like the distinct `cells`, to every line with an equal cell."""
    codes, _ = pd.factorize(cells, use_na_sentinel=False)
    return parsed.reindex(cells.drop_duplicates().index).take(codes).set_axis(cells.index)


def infer_date_order(
    table: Table, columns: Sequence[pd.Series[str]], parse_options: ParseOptions
) -> ParseOptions:
    """Return `parse_options` with the day-month order inferred from `columns`, if any shows it.

    One column can resolve another's ambiguity. If both orders parse equally many dates, the first
    column decides.
    """
    columns = [cells for cells in map(get_distinct_cells, columns) if len(cells)]
    if parse_options.date_order or len(columns) < 2:
        return parse_options
    written = {
        order: [
            parse_timestamps(table, cells, replace(parse_options, date_order=order))["written"]
            for cells in columns
        ]
        for order in _DATE_ORDERS
    }
    counts = {order: sum(dates.count() for dates in written[order]) for order in _DATE_ORDERS}
    if len(set(counts.values())) > 1:
        return replace(parse_options, date_order=max(_DATE_ORDERS, key=counts.__getitem__))
    if written["dmy"][0].equals(written["mdy"][0]):
        return parse_options
    first_column_dates = parse_timestamps(table, columns[0], parse_options)["written"]
    return replace(
        parse_options, date_order="dmy" if first_column_dates.equals(written["dmy"][0]) else "mdy"
    )


def read_issued(
    table: Table, parse_options: ParseOptions, column: str = "issued"
) -> ParsedTimestamps:
    """Parse when each row became known. A bare date is a trade date, known at its end in Madrid."""
    return _read_date_column(table, column, parse_options, get_forward_quote_known_at)


def read_delivery(
    table: Table, column: str, parse_options: ParseOptions, timezone: str
) -> ParsedTimestamps:
    """Parse the `start` or `end` column in the plant's `timezone`. A bare end date is inclusive."""
    local_options = replace(parse_options, timezone=parse_options.timezone or timezone)
    end_offset = timedelta(days=column == "end")
    return _read_date_column(
        table, column, local_options, lambda day: get_day_start_utc(day + end_offset, timezone)
    )


def _read_date_column(
    table: Table, column: str, parse_options: ParseOptions, convert: Callable[[date], pd.Timestamp]
) -> ParsedTimestamps:
    """Parse the optional `column` to UTC, and `convert` its bare dates.

    Workbooks and Parquet store a date as a naive midnight, so a column of only those is read as
    dates.
    """
    if column not in table.cells or (cells := get_distinct_cells(table.cells[column])).empty:
        return pd.Series(pd.NaT, table.cells.index, "datetime64[us, UTC]"), ()
    timestamps = parse_timestamps(table, cells, parse_options)
    written = timestamps["written"]
    table.raise_for_rows(
        written.isna(), f"{column} is not a time; write it as 2024-01-31 or 2024-01-31T18:00Z"
    )
    is_date = timestamps["offset"].isna() & (written == written.dt.normalize())
    has_time_of_day = cells.str.contains(":")
    notices: tuple[Notice, ...] = ()
    if not table.separator and (is_date & has_time_of_day).any():
        interpretation = "dates" if is_date.all() else "times, like its other cells"
        text = f"{table.name}: the midnights under {column} are taken for {interpretation}"
        notices = (Notice(Code.ASSUMED_CLOCK, text),)
    if table.separator or not is_date.all():
        is_date &= ~has_time_of_day
    dates = written[is_date].dt.date
    utc = pd.Series([*map(convert, dates)], dates.index, "datetime64[us, UTC]")
    if not is_date.all():
        timestamp_table = replace(table, cells=cells[~is_date].to_frame("time"))
        times = read_times(timestamp_table, parse_options, is_instant=True)
        table.raise_first_error(times.problems)
        utc, notices = pd.concat([utc, times.utc.dt.as_unit("us")]), (*notices, *times.notes)
    return broadcast_to_lines(table.cells[column], utc), notices
