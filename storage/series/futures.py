"""Parse base-load futures by trade date, and select a week's quote as of an issue time."""

from dataclasses import dataclass, replace
from datetime import date
from typing import NamedTuple

import pandas as pd

from storage.files import MEGABYTE, InputFile
from storage.series.contract_prices import convert_contract_prices
from storage.series.point_in_time import select_latest
from storage.sources.prices.records import Zone
from storage.tables.date_columns import (
    drop_blank_cells,
    infer_date_order,
    read_delivery,
    read_issued,
)
from storage.tables.numbers import read_numbers
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, Table, has_column, normalize_name, read_table
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.notices import Code, Notice

_PATTERNS = {
    "issued": "trade_date|issued",
    "start": "delivery_first|start",
    "end": "delivery_last|end",
    "price": "price|(?:price_)?eur(?:_per)?_mwh",
}
_LAYOUT = Layout(
    lambda names: all(has_column(names, pattern) for pattern in _PATTERNS.values()),
    "futures need the columns trade_date, delivery_first, delivery_last and price_eur_per_mwh",
    50 * MEGABYTE,
)
_NOT_BASE_LOAD = "peak|punta|solar"
_TRUE_VALUES = ("true", "yes", "si", "1", "1_0", "verdadero", "")
_FALSE_VALUES = ("false", "no", "0", "0_0", "falso")


class Future(NamedTuple):
    """A week's base-load price and its publication time."""

    eur_per_mwh: float
    known_at: pd.Timestamp


@dataclass(frozen=True)
class Futures:
    """Quotes in the columns `time` (delivery start), `end`, `known_at` and `value`."""

    quotes: pd.DataFrame
    file: InputFile
    notices: tuple[Notice, ...]

    def get_week_quote(self, monday: date, issue_time: pd.Timestamp) -> Future | None:
        """Return the latest quote for exactly this week known at `issue_time` and at its start."""
        week = Horizon.week(monday)
        quotes = self.quotes
        is_for_week = (quotes["time"] == week.start) & (quotes["end"] == week.end)
        known = select_latest(quotes[is_for_week], min(issue_time, week.start))
        if known.empty:
            return None
        return Future(float(known["value"].iloc[0]), known["known_at"].iloc[0])


def read_futures(file: InputFile, parse_options: ParseOptions, zone: Zone = "ES") -> Futures:
    """Read the tradable base-load quotes. Other columns, such as actual prices, are ignored."""
    table = read_table(file, _LAYOUT, parse_options)
    price = table.column(_PATTERNS["price"]) or ""
    numbers, problems = read_numbers(table, [price], parse_options)
    table.raise_first_error(pd.concat([table.get_overlong_errors(), problems]))
    prices = convert_contract_prices(table, price, numbers[price], parse_options, zone).to_frame(
        "value"
    )
    names = {table.column(pattern): name for name, pattern in _PATTERNS.items()}
    table = replace(table, cells=table.cells.rename(columns=names))
    dates = [table.cells[name] for name in ("issued", "start", "end")]
    parse_options = infer_date_order(table, dates, parse_options)
    known_at, notices = read_issued(table, parse_options)
    start, _ = read_delivery(table, "start", parse_options, MARKET_TIMEZONE)
    end, _ = read_delivery(table, "end", parse_options, MARKET_TIMEZONE)
    quotes = prices.assign(known_at=known_at, time=start, end=end)
    quotes = quotes[quotes["value"].notna() & _is_traded_base_load(table)]
    table.raise_for_rows(quotes.isna().any(axis=1), "it has a price, but lacks a date; fill it in")
    table.raise_for_rows(quotes["end"] <= quotes["time"], "its delivery ends before it begins")
    quotes = quotes.drop_duplicates()
    table.raise_for_rows(
        quotes.duplicated(["known_at", "time", "end"]),
        "this delivery already has another price on that trade date; keep the base-load one",
    )
    if table.is_synthetic:
        notices += (Notice(Code.SYNTHETIC, f"{table.name} is SYNTHETIC"),)
    return Futures(quotes, file, notices)


def _is_traded_base_load(table: Table) -> pd.Series[bool]:
    def get_normalized_cells(column: str) -> pd.Series[str]:
        cells = (
            drop_blank_cells(table.cells[column]) if column in table.cells else pd.Series(dtype=str)
        )
        return cells.map(normalize_name).reindex(table.cells.index, fill_value="").astype(str)

    tradable = get_normalized_cells("tradable")
    table.raise_for_rows(
        ~tradable.isin([*_TRUE_VALUES, *_FALSE_VALUES]), "tradable is neither true nor false"
    )
    return tradable.isin(_TRUE_VALUES) & ~get_normalized_cells("product").str.contains(
        _NOT_BASE_LOAD
    )
