"""Parse a monthly forward curve that has a trade date for each price."""

from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from storage.files import MEGABYTE, InputFile
from storage.series.point_in_time import select_latest
from storage.tables.date_columns import read_issued
from storage.tables.numbers import is_comment_column, read_numbers
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, Table, TableNotFoundError, read_table
from storage.tables.times import TIME_COLUMNS
from storage.tables.timestamps import parse_timestamps
from vpp_models.errors import BadInputError
from vpp_models.notices import Notice

_LAYOUT = Layout(
    lambda names: "issued" in names,
    "a curve by trade date needs the columns issued, month and a price",
    50 * MEGABYTE,
)


@dataclass(frozen=True)
class DatedCurve:
    """All versions of a curve, in the columns `time`, `known_at` and `value`.

    `time` is the month index: 12 x year + zero-based month.
    """

    quotes: pd.DataFrame
    file: InputFile
    is_synthetic: bool
    notices: tuple[Notice, ...]

    def as_of(self, issue_time: pd.Timestamp) -> pd.DataFrame:
        """Return the latest quotes known at `issue_time`, indexed by month."""
        return select_latest(self.quotes, issue_time).set_index("time")


def read_dated_curve(path: Path, parse_options: ParseOptions) -> DatedCurve | None:
    """Read the curve at `path`. Return None if the table has no `issued` column.

    Rows without a price are dropped. So are rows with a blank `issued`: they hold the month's
    actual price, which is known only after the month ends.
    """
    file = InputFile.from_path(path)
    try:
        table = read_table(file, _LAYOUT, parse_options)
    except TableNotFoundError:
        return None
    month_column = table.column(f"{TIME_COLUMNS}|month")
    names = [name for name in table.cells.columns if name not in ("issued", "synthetic")]
    price_columns = [
        name for name in names if name != month_column and not is_comment_column(table, name)
    ]
    if not month_column or len(price_columns) != 1:
        raise BadInputError(
            f"{table.name} has the columns {names} beside issued; give a month and exactly one "
            "price"
        )
    prices, problems = read_numbers(table, price_columns, parse_options)
    table.raise_first_error(pd.concat([table.get_overlong_errors(), problems]))
    price = prices[price_columns[0]]
    issued = table.cells["issued"]
    is_quote = price.notna() & issued.notna() & (issued.astype(str) != "")
    if not is_quote.any():
        raise BadInputError(f"{table.name}: no row has both a price and a time under issued")
    quoted = replace(table, cells=table.cells[is_quote])
    known_at, notices = read_issued(quoted, parse_options)
    month = _parse_months(quoted, month_column, parse_options)
    quotes = pd.DataFrame({"time": month, "known_at": known_at, "value": price[is_quote]})
    quotes = quotes.drop_duplicates()
    table.raise_for_rows(
        quotes.duplicated(["time", "known_at"]),
        "this issue already has another price for the month; keep one",
    )
    return DatedCurve(quotes, file, table.is_synthetic, notices)


def _parse_months(table: Table, column: str, parse_options: ParseOptions) -> pd.Series[int]:
    cells = table.cells[column].astype(str)
    dates = cells.str.replace(r"^(\d{4})[-/](\d\d?)$", r"\1-\2-01", regex=True)
    timestamps = parse_timestamps(table, dates, parse_options)["written"]
    table.raise_for_rows(
        timestamps.isna(), "the month is not a date; write it as 2024-01 or 2024-01-01"
    )
    months: pd.Series[int] = 12 * timestamps.dt.year + timestamps.dt.month - 1
    return months
