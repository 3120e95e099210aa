"""Merge price files of any format into one series, reporting gaps and conflicts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial

import numpy as np
import pandas as pd

from storage.files import InputFile, combine_read_errors, decode
from storage.sources.prices import entsoe, esios, omie
from storage.sources.prices import table as price_table
from storage.sources.prices.records import (
    DAY_AHEAD,
    PRICE_SANITY_LIMIT_EUR_PER_MWH,
    Defect,
    FormatDescription,
    PriceRecords,
    Zone,
    convert_epoch_minutes,
    count_day_minutes,
    to_market_days,
)
from storage.tables.parse_options import ParseOptions
from storage.tables.parse_summary import describe_parsing
from storage.tables.table import EmptyTableError, read_table
from storage.tables.workbooks import WORKBOOK_MAGICS, read_sheets
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.markets.forward import get_price_limits_eur_per_mwh
from vpp_models.notices import Code, Notice

# Half a cent: the error of rounding an hourly mean to two decimals.
_TOLERANCE_EUR_PER_MWH = 0.00501
_MAX_OMIE_WORKBOOK_BYTES = 500_000  # a larger one is opened once only, as a table
_PLACEHOLDERS = (-999, -999.9, -999.99)


@dataclass(frozen=True)
class Prices:
    """Prices of one market, merged from all files.

    `periods` is indexed by UTC start, with `minutes`, `price_eur_per_mwh` and `source`.
    `defects` lists the defects of days that no other file provides.
    """

    market: str
    periods: pd.DataFrame
    defects: tuple[Defect, ...]
    notes: tuple[Notice, ...]
    synthetic_sources: frozenset[str]
    other_markets: frozenset[str] = frozenset()  # other markets present in the files
    other_sources: frozenset[str] = frozenset()  # files that derived values also depend on

    def get_hourly(self) -> pd.Series[float]:
        """Return the mean price of each complete hour."""
        return self._hourly

    @cached_property
    def _hourly(self) -> pd.Series[float]:
        hours = self.periods.groupby(pd.DatetimeIndex(self.periods.index).floor("h"))
        return hours["price_eur_per_mwh"].mean()[hours["minutes"].sum() == 60]

    def get_quarter_hourly(self) -> pd.Series[float]:
        """Return quarter-hourly prices, repeating an hourly price four times."""
        return self._quarter_hourly

    @cached_property
    def _quarter_hourly(self) -> pd.Series[float]:
        repeated = self.periods.loc[self.periods.index.repeat(self.periods["minutes"] // 15)]
        offsets = pd.to_timedelta(15 * repeated.groupby(level=0).cumcount().to_numpy(), unit="min")
        return repeated["price_eur_per_mwh"].set_axis(repeated.index + offsets)

    def list_incomplete_days(self) -> list[date]:
        """Return the days within the covered range that lack at least one period."""
        covered = _count_covered_minutes(self.periods).asfreq("D", fill_value=0)
        days = pd.DatetimeIndex(covered.index).date
        return [
            day
            for day, minutes in zip(days, covered, strict=True)
            if minutes < count_day_minutes(day)
        ]


def _count_covered_minutes(periods: pd.DataFrame) -> pd.Series[int]:
    """Count the minutes with a price on each market day."""
    return periods["minutes"].groupby(to_market_days(pd.DatetimeIndex(periods.index))).sum()


def read_price_file(
    file: InputFile, zone: Zone, parse_options: ParseOptions, table_market: str = DAY_AHEAD
) -> list[PriceRecords]:
    """Read one price file, detecting its format from the content.

    A generic table is assigned to `table_market`.
    """
    is_intraday = table_market.startswith("intraday")
    try:
        records = _read_format(file, zone, parse_options, table_market)
    except EmptyTableError:
        if not is_intraday:
            raise
        records = [PriceRecords(file.name, table_market)]
    if is_intraday and file.named:  # a renamed OMIE file no longer names its session
        records = [
            replace(part, market=table_market) if part.market == "intraday" else part
            for part in records
        ]
    if records:
        form = max(records, key=lambda part: len(part.start_minute)).form
        record_parse_summary(file, records, zone, form)
    return records


def record_parse_summary(
    file: InputFile, records: Sequence[PriceRecords], zone: Zone, form: FormatDescription
) -> None:
    """Record on `file` how its `records` were parsed."""
    markets = " and ".join(dict.fromkeys(part.market for part in records))
    file.reading.text = describe_parsing(
        form.columns,
        form.clock,
        np.concatenate([part.start_minute for part in records]),
        np.concatenate([part.length_minutes for part in records]),
        unit=form.unit,
        zone=f"{zone} ({form.zone_source}), {markets}",
    )


def _read_format(
    file: InputFile, zone: Zone, parse_options: ParseOptions, table_market: str
) -> list[PriceRecords]:
    head = file.read_head()
    header_text = decode(head)
    text = None
    if head.startswith(WORKBOOK_MAGICS) and file.size <= _MAX_OMIE_WORKBOOK_BYTES:
        sheets = read_sheets(file.name, file.read()).values()
        text = "".join(";".join(row) + ";\n" for rows in sheets for row in rows)
        header_text = text[: len(head)]
    if omie.DAILY_HEADER.search(header_text):
        return omie.read_daily(file.name, text or decode(file.read()), zone)
    if omie.REPORT_HEADER.search(header_text) and not omie.TABLE_HEADER.search(header_text):
        return omie.read_report(file.name, text or decode(file.read()), zone)
    if entsoe.DOCUMENT.match(header_text):
        return entsoe.read_document(file.name, decode(file.read()), zone)
    if response := esios.read_response(file):
        return esios.read_response_prices(response, zone)
    layout = price_table.get_price_layout(parse_options.get_file_options(file.name).column)
    table = read_table(file, layout, parse_options)
    if price_table.is_esios_export(list(table.cells.columns)):
        return esios.read_export(table, zone, parse_options)
    return price_table.read_zone(table, zone, table_market, parse_options, is_named=file.named)


def read_prices(
    files: Sequence[InputFile],
    zone: Zone = "ES",
    market: str | None = None,
    parse_options: ParseOptions | None = None,
    *,
    user_tables: bool = True,
) -> Prices:
    """Read and merge the prices of `market` from `files`.

    `market` defaults to day-ahead if present, else to the only market present. An explicitly named
    file must hold prices; one found in a directory or zip is otherwise skipped with a notice. A
    generic table belongs to `market`, or to day-ahead if `user_tables` is false. All-blank
    day-ahead prices raise `BadInputError`; other auctions may be empty.
    """
    table_market = market if market and user_tables else DAY_AHEAD
    options = parse_options or ParseOptions()
    records, notes = read_files(
        files, partial(read_price_file, zone=zone, parse_options=options, table_market=table_market)
    )
    # Without `market`, a generic table may hold imbalance prices, which have wider limits.
    has_limits = market == DAY_AHEAD
    market = _choose_market(records, market)
    other_markets = sorted({part.market for part in records} - {market})
    if other_markets:
        text = f"only {market} prices were read; those of {', '.join(other_markets)} were left out"
        notes.append(Notice(Code.OTHER_MARKETS, text))
    prices = merge_records(
        market, [part for part in records if part.market == market], has_limits=has_limits
    )
    if market == DAY_AHEAD and prices.periods.empty and not prices.defects:
        raise BadInputError("every day-ahead price in the files is blank; check the price column")
    return replace(prices, notes=(*notes, *prices.notes), other_markets=frozenset(other_markets))


def read_files(
    files: Sequence[InputFile], read_file: Callable[[InputFile], list[PriceRecords]]
) -> tuple[list[PriceRecords], list[Notice]]:
    """Return the records of all `files`, and a notice per skipped file."""
    records: list[PriceRecords] = []
    errors: list[BadInputError] = []
    for file in files:
        try:
            records += read_file(file)
        except BadInputError as error:
            if file.named:
                raise
            file.reading.text = ""
            errors.append(error)
    if not records:
        if errors:
            raise combine_read_errors(errors)
        raise MissingDataError("the price files hold no values")
    return records, [Notice(Code.FILE_SKIPPED, f"skipped: {error}") for error in errors]


def _choose_market(records: list[PriceRecords], requested: str | None) -> str:
    available = sorted({part.market for part in records})
    if requested is None and len(available) == 1:
        return available[0]
    market = requested or DAY_AHEAD
    if market in available:
        return market
    hint = f"pass {requested} files" if requested else "choose one with --market"
    raise BadInputError(
        f"{records[0].source}: the files hold {' and '.join(available)} prices, not {market}; "
        f"{hint}"
    )


def merge_records(
    market: str, records: list[PriceRecords], *, has_limits: bool = False, unit: str = "EUR/MWh"
) -> Prices:
    """Merge `records` into one series, dropping implausible and conflicting days."""
    rows = _select_latest_revisions(records)
    rejected = [*_find_implausible_days(rows, unit, has_limits=has_limits), *_find_conflicts(rows)]
    rejected_days = [pd.Timestamp(defect.day) for defect in rejected if defect.day]
    rows = rows[~rows["day"].isin(rejected_days)]
    periods = _select_finest_periods(rows.drop_duplicates(["time", "minutes"]))

    covered = _count_covered_minutes(periods)
    defects = []
    notes = []
    for defect in (defect for part in records for defect in part.defects):
        if defect.day and covered.get(pd.Timestamp(defect.day)) == count_day_minutes(defect.day):
            text = f"{defect.day} was taken from another file. {defect.message}"
            notes.append(Notice(Code.FILE_DAMAGED, text))
        else:
            defects.append(defect)
    notes += dict.fromkeys(note for part in records for note in part.notes)
    synthetic_sources = frozenset(part.source for part in records if part.synthetic)
    return Prices(market, periods, (*defects, *rejected), tuple(notes), synthetic_sources)


def _select_latest_revisions(records: list[PriceRecords]) -> pd.DataFrame:
    """Return a row per file and period, dropping rows superseded by a later revision."""
    sizes = [len(part.start_minute) for part in records]
    rows = pd.DataFrame(
        {
            "time": convert_epoch_minutes(np.concatenate([part.start_minute for part in records])),
            "minutes": np.concatenate([part.length_minutes for part in records]),
            "price_eur_per_mwh": np.concatenate([part.price_eur_per_mwh for part in records]),
            "source": np.repeat(np.array([part.source for part in records], dtype=object), sizes),
            "revision": np.repeat([part.revision or np.nan for part in records], sizes),
        }
    )
    rows["day"] = to_market_days(pd.DatetimeIndex(rows["time"]))
    is_replaced = rows["revision"] < rows.groupby("day")["revision"].transform("max")
    return rows[~is_replaced]


def _find_implausible_days(rows: pd.DataFrame, unit: str, *, has_limits: bool) -> list[Defect]:
    """Return a defect per day with a placeholder or a price outside the market limits."""
    prices = rows["price_eur_per_mwh"]
    is_invalid = (prices.abs() >= PRICE_SANITY_LIMIT_EUR_PER_MWH) | prices.isin(_PLACEHOLDERS)
    if has_limits:  # the latest limits, which are the widest
        lower_bounds, upper_bounds = get_price_limits_eur_per_mwh(
            pd.DatetimeIndex(["2199-01-01"], tz="UTC")
        )
        is_invalid |= ~prices.between(lower_bounds[0], upper_bounds[0])
    invalid = rows[is_invalid]
    return [
        Defect(
            row["day"].date(),
            f"{row['source']}: {row['price_eur_per_mwh']:g} {unit} on {row['day'].date()} is "
            "a placeholder, or beyond the market's limits; check the unit, and leave unknown "
            "prices blank",
        )
        for row in invalid.drop_duplicates("day").to_dict("records")
    ]


def _find_conflicts(rows: pd.DataFrame) -> list[Defect]:
    """Return a defect per day whose duplicate prices, or hour and quarter-hour mean, differ."""
    if rows["time"].is_unique and rows["minutes"].nunique() == 1:
        return []
    quarters = rows[rows["minutes"] == 15].drop_duplicates("time")
    means = quarters.groupby(quarters["time"].dt.floor("h").rename("time")).agg(
        price_eur_per_mwh=("price_eur_per_mwh", "mean"),
        source=("source", "first"),
        day=("day", "first"),
        minutes=("minutes", "sum"),
    )
    candidates = pd.concat([rows, means[means["minutes"] == 60].reset_index()], ignore_index=True)
    candidates = candidates[candidates.duplicated(["time", "minutes"], keep=False)]
    prices = candidates.groupby(["time", "minutes"])["price_eur_per_mwh"]
    conflicts = candidates[
        prices.transform("max") - prices.transform("min") > _TOLERANCE_EUR_PER_MWH
    ]
    return [
        _describe_first_conflict(day_candidates) for _, day_candidates in conflicts.groupby("day")
    ]


def _describe_first_conflict(candidates: pd.DataFrame) -> Defect:
    """Build a defect that quotes two prices of the day's first conflicting period."""
    time = candidates["time"].min()
    first = candidates[candidates["time"] == time].drop_duplicates("price_eur_per_mwh")
    quotes = [
        f"{row['price_eur_per_mwh']:g} in {row['source']}" for row in first.to_dict("records")
    ]
    day = first["day"].iloc[0].date()
    message = (
        f"the prices of {day} disagree: at {time:%H:%M} UTC, {' but '.join(quotes[:2])}; "
        "remove the wrong one"
    )
    return Defect(day, message)


def _select_finest_periods(rows: pd.DataFrame) -> pd.DataFrame:
    """Select quarter-hours if an hour has all four or has no hourly price; else the hour."""
    hour = rows["time"].dt.floor("h")
    is_quarter = rows["minutes"] == 15
    has_all_quarters = is_quarter.groupby(hour).transform("sum") == 4
    use_quarters = has_all_quarters | ~hour.isin(hour[~is_quarter])
    selected: pd.DataFrame = rows[is_quarter == use_quarters].set_index("time").sort_index()
    return selected[["minutes", "price_eur_per_mwh", "source"]]
