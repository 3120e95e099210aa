"""Parse prices from a generic table with a time and a price per row."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd

from storage.sources.prices.records import (
    Defect,
    FormatDescription,
    PriceRecords,
    Zone,
    to_market_days,
)
from storage.sources.prices.selection import may_hold_prices, select_prices
from storage.tables import units
from storage.tables.numbers import read_numbers
from storage.tables.parse_options import ParseOptions, TableOptions, format_table_flag
from storage.tables.period_ends import find_min_step
from storage.tables.table import Layout, Table, has_column, normalize_name
from storage.tables.time_columns import find_time
from storage.tables.time_names import has_time
from storage.tables.times import Times, read_times
from vpp_models.base import Ints
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice

_DAY = pd.Timedelta(days=1)
_HOUR = pd.Timedelta(hours=1)
_MIN_ROWS_FOR_INFERENCE = 12


def is_esios_export(names: Sequence[str]) -> bool:
    """Return whether `names` are the columns of an ESIOS web export."""
    return {"id", "value"} <= set(names)


def _is_price_header(names: Sequence[str]) -> bool:
    return has_time(names) and any(map(may_hold_prices, names))


LAYOUT = Layout(
    _is_price_header,
    "prices must be an OMIE, ESIOS or ENTSO-E file, or a table with the columns time and "
    "price_eur_per_mwh (or time_utc, price_es and price_pt)",
    may_be_wide=True,
)


def get_price_layout(column: str | None) -> Layout:
    """Return the default price layout, or one that requires the user's `column`."""
    if not column:
        return LAYOUT
    return Layout(
        lambda names: has_time(names) and normalize_name(column) in names,
        f"its options ask for a time and the column {column}",
        may_be_wide=True,
    )


def read_zone(
    table: Table, zone: Zone, market: str, parse_options: ParseOptions, *, is_named: bool
) -> list[PriceRecords]:
    """Read the prices of `zone` per market. Rows that name no market are assigned to `market`.

    Values not identified as prices are accepted only if the user named the file (`is_named`).
    """
    selection = select_prices(
        table, zone, market, parse_options.get_file_options(table.name).column
    )
    column = selection.column
    notes = []
    if not selection.is_named:
        reason = f"{table.name}: nothing in it says that its values are prices"
        if not is_named:
            hint = format_table_flag(table.name, "column", column)
            raise BadInputError(f"{reason}; if they are, pass {hint}")
        notes.append(Notice(Code.CHECK_INPUT, f"{reason}, but they are read as such"))
    is_day_first = has_column(list(table.cells.columns), "mtu.*") or "OMIE - " in " ".join(
        table.title
    )
    if is_day_first and not parse_options.date_order:
        parse_options = replace(
            parse_options, tables=(TableOptions(date_order="dmy"), *parse_options.tables)
        )
    records = []
    for row_market, rows in selection.by_market.items():
        part = read_rows(rows, column, row_market, parse_options)
        if zone == "PT":
            reject_ambiguous_timezone(table, part.form)
        form = part.form._replace(zone_source=selection.zone_source)
        records.append(replace(part, form=form, notes=(*part.notes, *notes)))
    return records


def reject_ambiguous_timezone(table: Table, form: FormatDescription) -> None:
    """Raise if a Portuguese table's local time could be Lisbon's or Madrid's."""
    if form.clock.startswith(f"{MARKET_TIMEZONE} (assumed") and has_column(
        form.columns, ".*local.*"
    ):
        raise BadInputError(
            f"{table.name}: its local time could be Lisbon's or the market's; pass --timezone "
            f"Europe/Lisbon or --timezone {MARKET_TIMEZONE}"
        )


def read_rows(
    table: Table,
    column: str,
    market: str,
    parse_options: ParseOptions,
    unit: units.Unit | None = None,
) -> PriceRecords:
    """Read the values in `column`, which are energy prices unless `unit` is given.

    A blank price is a gap. A day with an unreadable row is dropped and reported as a defect.
    """
    numbers, unreadable = read_numbers(table, [column], parse_options)
    is_blank = numbers[column].isna() & ~numbers.index.isin(unreadable.index)
    times = read_times(table, parse_options, is_blank=is_blank)
    if times.written.isna().all():
        table.raise_first_error(times.problems)
    unit = unit or units.find_unit(table, column, units.PRICE, parse_options)
    prices = unit.convert(numbers[column])
    notes = [*times.notes, *([] if unit.source else _check_price_magnitude(table, prices))]
    utc = pd.DatetimeIndex(times.utc)
    off_grid = _find_off_grid_times(table, utc)
    problems = pd.concat([table.get_overlong_errors(), times.problems, off_grid, unreadable])
    if problems.empty or len(utc) > 1:
        _require_market_periods(table, times)
    days = pd.Series(to_market_days(utc), table.cells.index).fillna(times.written.dt.normalize())
    is_valid_day = ~days.isin(days[problems.index])
    usable = (is_valid_day & times.utc.notna() & prices.notna()).to_numpy()
    return PriceRecords(
        table.name,
        market,
        start_minute=utc[usable].as_unit("s").asi8 // 60,
        length_minutes=_infer_period_minutes(times, days)[usable],
        price_eur_per_mwh=np.asarray(prices, np.float64)[usable],
        defects=_build_defects(table, problems, days),
        notes=tuple(notes),
        synthetic=table.is_synthetic,
        form=FormatDescription((*times.columns, column), times.clock, str(unit)),
    )


def _check_price_magnitude(table: Table, prices: pd.Series[float]) -> list[Notice]:
    """Warn if unitless `prices` are all under 1; raise if they also have fractions of a cent."""
    if prices.count() < _MIN_ROWS_FOR_INFERENCE or not 0 < prices.abs().max() < 1:
        return []
    reason = f"{table.name} names no unit, and its prices are all under 1, as in EUR/kWh"
    hint = format_table_flag(table.name, "unit", "EUR/kWh", "EUR/MWh")
    if (prices.dropna() != prices.dropna().round(2)).any():
        raise BadInputError(f"{reason}; pass {hint}")
    return [Notice(Code.CHECK_INPUT, f"{reason}; they are read as EUR/MWh. See {hint}")]


def _require_market_periods(table: Table, times: Times) -> None:
    """Raise unless the period length is an hour or a quarter-hour."""
    starts = times.utc.dropna().drop_duplicates()
    step = find_min_step(starts)
    if times.minutes is not None and times.minutes.notna().any():
        step = pd.Timedelta(minutes=times.minutes.mode().iloc[0])
    elif (times.written.dropna().dt.normalize() == times.written.dropna()).all() and (
        len(starts) != 1 or ":" not in find_time(table).text.iloc[0]
    ):
        step = max(step or _DAY, _DAY)
    elif len(starts) < _MIN_ROWS_FOR_INFERENCE and step and step < _DAY - _HOUR:
        return
    if step and step >= _DAY - _HOUR:
        raise BadInputError(
            f"{table.name} has at most one price a day, so it holds daily or longer means, not "
            "the market's prices; give those of each hour or quarter-hour"
        )
    if step and step > _HOUR / 4 and step != _HOUR:
        raise BadInputError(
            f"{table.name} has a price every {step / _HOUR:g} h, so it does not hold the market's "
            "own prices; give those of each hour or quarter-hour"
        )


def _infer_period_minutes(times: Times, days: pd.Series[pd.Timestamp]) -> Ints:
    """Infer the period lengths per day, so that a history may span the quarter-hour switch."""
    quarterly_days = days[times.utc.dt.minute > 0].unique()
    is_quarterly = days.isin(quarterly_days)
    # A final row at midnight is a quarter-hour too.
    is_quarterly |= (days - _DAY).isin(quarterly_days) & (days.map(days.value_counts()) == 1)
    lengths = pd.Series(np.where(is_quarterly, 15, 60), days.index)
    if times.minutes is not None:
        is_hour = (times.minutes == 60) & (times.utc.dt.minute == 0)
        lengths = lengths.mask(is_hour, 60).mask(times.minutes == 15, 15)
    return np.asarray(lengths, np.int64)


def _find_off_grid_times(table: Table, utc: pd.DatetimeIndex) -> pd.Series[str]:
    lines = table.cells.index[utc.notna() & (utc != utc.floor("15min"))]
    reason = "the time is not on a quarter-hour; give the start of each period"
    return pd.Series(reason, lines, dtype=str)


def _build_defects(
    table: Table, problems: pd.Series[str], days: pd.Series[pd.Timestamp]
) -> tuple[Defect, ...]:
    """Build a defect from each day's first problem. `problems` and `days` are indexed by line."""
    by_day: dict[date | None, Defect] = {}
    problems = problems.sort_index(kind="stable")
    for line, problem, start in zip(problems.index, problems, days[problems.index], strict=True):
        day = None if pd.isna(start) else start.date()
        by_day.setdefault(
            day, Defect(day, f"{table.name}, line {table.get_line_number(line)}: {problem}")
        )
    return tuple(by_day.values())
