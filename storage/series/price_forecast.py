"""Parse a table of day-ahead price forecasts by issue time."""

import re
from dataclasses import dataclass

import pandas as pd

from storage.clock import is_known
from storage.files import InputFile
from storage.series.series_tables import read_series
from storage.sources.prices.selection import PRICE_IN_ANY_UNIT
from storage.tables.parse_options import ParseOptions, format_table_flag
from vpp_models.errors import BadInputError
from vpp_models.notices import Notice

PRICE_COLUMN = "price_eur_per_mwh"
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class PriceForecastTable:
    """A file's forecasts. `rows` has `time`, `issued` and the mean price of that hour and issue."""

    file: InputFile
    rows: pd.DataFrame
    notices: tuple[Notice, ...]

    def select_issues(self, since: pd.Timestamp, as_of: pd.Timestamp) -> pd.DataFrame:
        """Return the rows that were issued from `since` and known at `as_of`."""
        issued = self.rows["issued"]
        return self.rows[(issued >= since) & is_known(issued, as_of)]


def read_price_forecast(file: InputFile, parse_options: ParseOptions) -> PriceForecastTable:
    """Read `file`, averaging its members and quarter-hours. Rows of outcomes are ignored."""
    names = read_series([file], [], parse_options).names_by_file[file.name]
    option = parse_options.get_file_options(file.name).column
    pattern = PRICE_COLUMN if PRICE_COLUMN in names else PRICE_IN_ANY_UNIT
    matches = [name for name in names if re.fullmatch(pattern, name)]
    if not option and len(matches) != 1:
        hint = format_table_flag(file.name, "column", *(matches or names or ["NAME"])[:3])
        raise BadInputError(
            f"{file.name} has no column {PRICE_COLUMN}, only {', '.join(names) or 'times'}; give "
            f"the forecast that name, or pass {hint}"
        )
    name = option or matches[0]
    column = read_series([file], [name], parse_options, {name: PRICE_COLUMN}).require(
        name, "--table"
    )
    rows = column.rows.dropna(subset="issued")
    if rows.empty:
        raise BadInputError(
            f"{file.name} has no price with an issue time, so it is unknown what a decision could "
            "have seen; add the column issued"
        )
    times = rows[["issued", "time"]].drop_duplicates().sort_values("time")
    if not (times.groupby("issued")["time"].diff() <= _HOUR).any():
        raise BadInputError(
            f"{file.name} has no issue with prices for consecutive hours; give each issue's "
            "hourly or quarter-hourly prices for complete days"
        )
    hourly = rows.groupby([rows["time"].dt.floor("h"), "issued"])["value"].mean()
    return PriceForecastTable(file, hourly.reset_index(name=PRICE_COLUMN), column.notices)
