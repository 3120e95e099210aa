"""Parse a monthly series in wide format (a row per year) or long format (time and value)."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from storage.files import MEGABYTE, InputFile
from storage.tables.numbers import is_comment_column, read_numbers
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, Table, has_column, read_table
from storage.tables.time_names import has_time
from storage.tables.times import TIME_COLUMNS
from storage.tables.timestamps import MONTH_NUMBERS, parse_timestamps
from vpp_models.errors import BadInputError

_YEAR = "year|ano"
_PLAUSIBLE_YEARS = range(1800, 2200)
_MISSING = r"(?i)na|nan|n/a|null|-"
_LAYOUT = Layout(
    lambda names: (
        has_time(names)
        or has_column(names, "month")
        or (has_column(names, _YEAR) and len(names) > 12)
    ),
    "a monthly series needs the columns time and a value, or year and the twelve months",
    50 * MEGABYTE,
)


def _parse_numbers(table: Table, names: list[str], parse_options: ParseOptions) -> pd.DataFrame:
    """Parse the columns `names` as floats; NaN for blank cells and missing-value markers."""
    for name in names:
        cells = table.cells[name]
        if pd.api.types.is_string_dtype(cells):
            table.cells[name] = cells.mask(cells.str.fullmatch(_MISSING), "")
    numbers, problems = read_numbers(table, names, parse_options)
    table.raise_first_error(pd.concat([table.get_overlong_errors(), problems]))
    return numbers


def read_monthly(
    path: Path, parse_options: ParseOptions
) -> tuple[pd.Series[float], InputFile, bool]:
    """Return the monthly means, the input file, and whether it is synthetic.

    The index is 12 x year + zero-based month.
    """
    file = InputFile.from_path(path)
    table = read_table(file, _LAYOUT, parse_options)
    names = [name for name in table.cells.columns if name and name != "synthetic"]
    month_columns = {
        MONTH_NUMBERS[name[:3]] - 1: name for name in names if name[:3] in MONTH_NUMBERS
    }
    year_column = table.column(_YEAR)
    if year_column and len(month_columns) == 12:
        means = _parse_wide_format(table, year_column, month_columns, parse_options)
    else:
        means = _parse_long_format(table, names, parse_options)
    return means, file, table.is_synthetic


def _parse_wide_format(
    table: Table, year_column: str, month_columns: dict[int, str], parse_options: ParseOptions
) -> pd.Series[float]:
    """Parse a table with a row per year. `month_columns` is keyed by zero-based month."""
    numbers = _parse_numbers(table, [year_column, *month_columns.values()], parse_options)
    years = numbers[year_column]
    is_invalid = ~years.isin(_PLAUSIBLE_YEARS) | years.duplicated()
    table.raise_for_rows(is_invalid, "the year is repeated or invalid; correct it")
    months = np.add.outer(12 * years.to_numpy(dtype=int), list(month_columns))
    values = numbers[list(month_columns.values())].to_numpy()
    return pd.Series(values.ravel(), months.ravel()).sort_index()


def _parse_long_format(
    table: Table, names: list[str], parse_options: ParseOptions
) -> pd.Series[float]:
    """Compute monthly means from a table with a time and one value per row."""
    time_columns = [name for name in names if re.fullmatch(f"{TIME_COLUMNS}|month", name)]
    value_columns = [
        name for name in names if name not in time_columns and not is_comment_column(table, name)
    ]
    if not time_columns or len(value_columns) != 1:
        raise BadInputError(
            f"{table.name} has the columns {names}; give a time and exactly one value"
        )
    cells = table.cells[time_columns[0]].astype(str)
    dates = cells.str.replace(r"^(\d{4})[-/](\d\d?)$", r"\1-\2-01", regex=True)
    timestamps = parse_timestamps(table, dates, parse_options)["written"]
    table.raise_for_rows(
        timestamps.isna(), "the time is not a date; write it as 2024-01 or 2024-01-31"
    )
    months = 12 * timestamps.dt.year + timestamps.dt.month - 1
    values = _parse_numbers(table, value_columns, parse_options)[value_columns[0]]
    return values.groupby(months).mean()
