"""`vpp prices`, `vpp download` and `vpp wind`: read or download data, and print one table."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, cast

from flows.cli.flags import JsonOption
from flows.cli.output import print_json, print_warnings
from flows.option import Option
from flows.options import First, Last, TableParseOptions
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.notices import Code, Notice

if TYPE_CHECKING:
    import pandas as pd

    from storage.files import InputFile
    from storage.sources.prices.reader import Prices
    from storage.tables.parse_options import ParseOptions

_AFRR = "afrr"
_MAX_DEFECTS_SHOWN = 5
_MAX_DAYS_LISTED = 100
_Market = Annotated[
    str | None,
    Option(
        "day-ahead, ida1 to ida3, intraday-1 to -7, afrr, imbalance-up or imbalance-down.",
        metavar="NAME",
    ),
]


@dataclass(frozen=True, kw_only=True)
class _FileFlags(TableParseOptions, JsonOption):
    paths: Annotated[
        list[Path], Option("Files, folders or zips.", metavar="PATH...", is_argument=True)
    ]

    @property
    def parse_options(self) -> ParseOptions:
        from pydantic import ValidationError

        from storage.config.errors import format_error_detail
        from storage.tables.parse_options import ParseOptions, TableOptions

        try:
            tables = tuple(map(TableOptions.model_validate, self.table))
        except ValidationError as error:
            raise BadInputError(f"--table: {format_error_detail(error.errors()[0])}") from None
        return ParseOptions(
            self.timezone, cast(Any, self.date_order), cast(Any, self.decimal), tables
        )

    def list_files(self) -> list[InputFile]:
        """List the files under `paths`. Raise if a table option matches none of them."""
        from storage.files import find_files

        files = find_files(self.paths)
        self.parse_options.require_files([file.name for file in files])
        return files


@dataclass(frozen=True, kw_only=True)
class _SeriesFlags:
    zone: Annotated[Literal["ES", "PT"], Option("The price zone.")] = "ES"
    resolution: Annotated[Literal["1h", "15min"] | None, Option("Default: the data's own.")] = None


@dataclass(frozen=True, kw_only=True)
class _PriceFlags(_SeriesFlags, _FileFlags):
    market: _Market = None
    skip_bad_days: Annotated[
        bool, Option("Warn of unreadable or disputed days, and go on.", flag="--skip-bad-days")
    ] = False


def prices(options: _PriceFlags) -> None:
    """Read price files of any known format, and print one clean CSV.

    Example: vpp prices omie-files --resolution 1h
    """
    from storage.sources.market_results import get_source_market
    from storage.sources.prices.reader import read_prices

    files = options.list_files()
    if options.market == _AFRR:
        _print_reserve(files, options, options.parse_options, skip_bad_days=options.skip_bad_days)
        return
    market = options.market and get_source_market(options.market)
    parsed = read_prices(files, options.zone, market, options.parse_options)
    _require_no_defects(parsed, skip_bad_days=options.skip_bad_days)
    _print_prices(parsed, options.resolution, options.as_json, files)


@dataclass(frozen=True, kw_only=True)
class _DownloadFlags(_SeriesFlags, JsonOption):
    first: First
    last: Last
    source: Annotated[Literal["omie", "esios"], Option("ESIOS needs a token.")] = "omie"
    market: _Market = "day-ahead"


def download(options: _DownloadFlags) -> None:
    """Download prices for some days, and print them as prices does.

    Example: vpp download --from 2025-06-02 --to 2025-06-08
    """
    from storage.sources.downloads.corrections import VersionSelector
    from storage.sources.downloads.prices import download_prices
    from storage.sources.downloads.settings import DownloadSettings
    from storage.sources.market_results import get_source_market
    from storage.sources.prices.history import HistoryWindow
    from storage.sources.prices.reader import read_prices
    from storage.sources.prices.records import DAY_AHEAD
    from storage.tables.parse_options import ParseOptions
    from tasks.inputs.period import list_mondays
    from tasks.runtime.progress import ProgressBar
    from vpp_models.horizon import MARKET_TIMEZONE

    list_mondays(options.first, options.last)  # validates the span
    market = get_source_market(options.market or DAY_AHEAD)
    corrections = VersionSelector()
    files = download_prices(
        DownloadSettings.from_environment(),
        options.source,
        HistoryWindow(options.first, options.last).days,
        ProgressBar("download prices"),
        options.zone,
        market,
        corrections,
    )
    if not files:
        raise MissingDataError(
            f"there are no {options.market} prices from {options.first} to {options.last}"
        )
    if market == _AFRR:
        _print_reserve(files, options, ParseOptions(), corrections.notices)
        return
    parsed = read_prices(files, options.zone, market)
    notices = [*parsed.notes, *corrections.notices]
    if parsed.periods.size:
        first_day = parsed.periods.index[0].tz_convert(MARKET_TIMEZONE).date()
        last_day = parsed.periods.index[-1].tz_convert(MARKET_TIMEZONE).date()
        if first_day > options.first:
            notices.append(Notice(Code.PRICES_MISSING, f"there are no prices before {first_day}"))
        if last_day < options.last:
            notices.append(Notice(Code.PRICES_MISSING, f"there are no prices after {last_day}"))
    parsed = replace(parsed, notes=tuple(notices))
    _require_no_defects(parsed, skip_bad_days=False)
    _print_prices(parsed, options.resolution, options.as_json)


def _require_no_defects(parsed: Prices, *, skip_bad_days: bool) -> None:
    """Raise for defects that are not known faults of the publisher, or that leave no price."""
    from storage.sources.prices.records import format_days

    unknown = [defect for defect in parsed.defects if not defect.known]
    has_no_prices = parsed.defects and parsed.periods.empty
    if not has_no_prices and (skip_bad_days or not unknown):
        return
    lines = [defect.message for defect in unknown or parsed.defects][:_MAX_DEFECTS_SHOWN]
    days = [defect.day for defect in unknown if defect.day]
    if len(days) > 1:
        lines.append(f"The days with defects are {format_days(days, _MAX_DAYS_LISTED)}.")
    if not parsed.periods.empty:
        lines.append("To leave such days out, pass --skip-bad-days.")
    raise BadInputError("\n".join(lines))


def _print_reserve(
    files: Sequence[InputFile],
    options: _PriceFlags | _DownloadFlags,
    parse_options: ParseOptions,
    notices: Sequence[Notice] = (),
    *,
    skip_bad_days: bool = False,
) -> None:
    """Print the aFRR results in `files` as the table that `--afrr` reads."""
    import pandas as pd

    from storage.sources.market_results import COLUMNS, read_market_results
    from vpp_models.horizon import Horizon
    from vpp_models.scenarios.markets.history import MarketHistory

    results = read_market_results(files, _AFRR, options.zone, parse_options)
    for series in results.series.values():
        _require_no_defects(series, skip_bad_days=skip_bad_days)
    table = results.quarters
    if options.resolution == "1h" and len(table):
        hours = pd.date_range(table.index[0].floor("h"), table.index[-1], freq="h")
        horizon = Horizon(hours[0], len(hours))
        means = {name: MarketHistory(table).get_values(name, horizon) for name in results.series}
        table = pd.DataFrame(means, hours).dropna(how="all")
    all_notices = [*results.notices, *(defect.notice for defect in results.defects), *notices]
    if results.is_synthetic({file.name for file in files}):
        all_notices.append(Notice(Code.SYNTHETIC, "these prices are SYNTHETIC"))
    table = table.rename(columns=COLUMNS).reset_index(names="time")
    _print_table(table, "prices", all_notices, options.as_json, files)


def _print_prices(
    parsed: Prices, resolution: str | None, as_json: bool, files: Sequence[InputFile] = ()
) -> None:
    from storage.sources.prices.records import DAY_AHEAD, format_days

    notices = [*parsed.notes, *(defect.notice for defect in parsed.defects)]
    series = parsed.periods["price_eur_per_mwh"]
    minutes = parsed.periods["minutes"]
    if parsed.market != DAY_AHEAD:
        text = f"these are {parsed.market} prices, not day-ahead"
        if series.empty:
            text += "; the auction is empty"
        notices.append(Notice(Code.OTHER_MARKETS, text))
    elif gaps := parsed.list_incomplete_days():
        text = f"prices are missing for all or part of {format_days(gaps, _MAX_DAYS_LISTED)}"
        notices.append(Notice(Code.PRICES_MISSING, text))
    if resolution == "1h":
        series = parsed.get_hourly()
        if 60 * len(series) < minutes.sum():
            text = "hours that lack some of their quarters are left out"
            notices.append(Notice(Code.PRICES_MISSING, text))
    elif resolution == "15min":
        series = parsed.get_quarter_hourly()
        if (minutes == 60).any():
            text = "hourly prices are repeated in each of their quarters"
            notices.append(Notice(Code.COARSE_PRICES, text))
    if parsed.synthetic_sources:
        notices.append(Notice(Code.SYNTHETIC, "these prices are SYNTHETIC"))
    _print_table(series.rename_axis("time").reset_index(), "prices", notices, as_json, files)


@dataclass(frozen=True, kw_only=True)
class _WindFlags(_FileFlags):
    lat: Annotated[float, Option("Degrees north.", min_value=-90, max_value=90)]
    lon: Annotated[float, Option("Degrees east.", min_value=-180, max_value=360)]
    run: Annotated[
        str | None, Option("The run's start in UTC. Default: the newest.", metavar="TIME")
    ] = None


def wind(options: _WindFlags) -> None:
    """Read wind files, and print each member's speed at a site as CSV.

    Example: vpp wind ensemble.grib2 --lat 41.6 --lon -1.1
    """
    import pandas as pd

    from storage.weather.grids import Site
    from storage.weather.wind import read_wind, select_wind_run

    try:
        start = pd.to_datetime(options.run, utc=True, format="ISO8601") if options.run else None
    except ValueError:
        raise BadInputError(
            f"--run {options.run!r} is not a time; write it as 2024-11-24T00:00"
        ) from None
    sites = {"": Site(options.lat, options.lon)}
    files = options.list_files()
    parsed = read_wind(files, sites, options.parse_options)
    speeds, notices = select_wind_run(parsed, start)
    if any(records.synthetic for records in parsed.files.values()):
        notices.append(Notice(Code.SYNTHETIC, "these speeds are SYNTHETIC"))
    columns = ["member", "time", "height_m", "speed_m_per_s"]
    _print_table(speeds[columns], "speeds", notices, options.as_json, files)


def _print_table(
    rows: pd.DataFrame,
    key: str,
    notices: list[Notice],
    as_json: bool,
    files: Sequence[InputFile],
) -> None:
    from storage.store.notices import build_notice_fields

    read_as = {file.name: file.reading.text for file in files if file.reading.text}
    for name, text in read_as.items():
        print(f"read {name}: {text}", file=sys.stderr)
    print_warnings(notices)
    timestamps = rows["time"].dt.tz_localize(None).to_numpy().astype("datetime64[s]").astype(str)
    rows = rows.assign(time=[f"{timestamp}Z" for timestamp in timestamps]).round(6)
    if as_json:
        print_json(
            {key: rows.to_dict("records"), "read_as": read_as, **build_notice_fields(notices)}
        )
    else:
        rows.to_csv(sys.stdout, index=False, lineterminator="\n", float_format="%.12g")
