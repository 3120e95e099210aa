"""Input of the intraday and aFRR results that are published by the issue time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import Progress, UnavailableError
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.market_results import (
    COLUMNS,
    PublishedResults,
    get_source_market,
    read_market_results,
)
from storage.sources.prices.history import HistoryWindow, PriceHistory
from storage.sources.prices.records import to_market_days
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import DownloadResult, LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Day, Period
from tasks.inputs.prices import PRICES, download_prices
from tasks.windows import build_market
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc
from vpp_models.markets.ledger import DAY_AHEAD
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import (
    ACTIVATION,
    ENERGY,
    QUARTER_MINUTES,
    SERIES_BY_MARKET,
    MarketHistory,
)
from vpp_models.scenarios.markets.sampler import HISTORY_DAYS

_DAY = timedelta(days=1)
_STALE_AFTER = timedelta(days=3)  # a few empty auctions in a row are usual


@dataclass(frozen=True)
class _ResultsParser:
    """Parser of one market. Equal instances share the parse cache."""

    market: str

    def __call__(self, files: Sequence[InputFile], settings: PlantFile) -> PublishedResults:
        return read_market_results(files, self.market, settings.zone, settings.parse_options)


def parse_results(
    settings: PlantFile, market: str, downloaded: DownloadResult
) -> tuple[Sequence[InputFile], PublishedResults]:
    """Parse the files under the `[data]` key `market`, or else `downloaded`."""
    return parse_files(
        _ResultsParser(market), settings, settings.data.paths(market), downloaded.files
    )


def list_enabled_markets(settings: PlantFile) -> list[str]:
    """List the intraday and aFRR markets in `settings.markets`."""
    return [market for market in SERIES_BY_MARKET if market in settings.markets]


def get_known_window(settings: PlantFile, market: str, issue_time: pd.Timestamp) -> HistoryWindow:
    """Return the delivery days of `market` that the sampler fits, as published by `issue_time`."""
    auctions = build_market(settings, market)
    last_day = clock.find_last_known_day(
        lambda day: auctions.get_auction(day).publication_time, issue_time
    )
    return HistoryWindow(last_day - timedelta(days=HISTORY_DAYS), last_day)


def select_known_results(
    results: PublishedResults, window: HistoryWindow, issue_time: pd.Timestamp
) -> pd.DataFrame:
    """Select the quarter-hours of `window`. Activation and its price are known once delivered."""
    edges = [get_day_start_utc(window.first_day), get_day_start_utc(window.last_day + _DAY)]
    first, stop = results.quarters.index.searchsorted(edges)
    known = results.quarters.iloc[first:stop].copy()
    for name in known.columns.intersection([*ACTIVATION, *ENERGY]):
        periods = results.series[name].periods
        ends = periods.index + pd.to_timedelta(periods["minutes"].to_numpy(), unit="min")
        pending_starts = periods.index[~clock.is_known(pd.DatetimeIndex(ends), issue_time)]
        if len(pending_starts):
            known.loc[pending_starts[0] :, name] = np.nan
    return known


def build_market_history(
    day_ahead: PriceHistory, known: Sequence[pd.DataFrame], *, synthetic: bool = False
) -> MarketHistory:
    """Join each market's `known` results to the day-ahead prices, without the filled ones."""
    last_day = day_ahead.window.last_day
    day_count = HISTORY_DAYS + 3  # another market's last known day may be two days earlier
    first_day = last_day - timedelta(days=day_count - 1)
    times = Horizon.days(first_day, day_count + 1, MARKET_TIMEZONE, QUARTER_MINUTES).times
    hours = day_ahead.hours["price_eur_per_mwh"].mask(day_ahead.hours["filled"])
    prices = hours.reindex(times.floor("h")).set_axis(times)
    if day_ahead.quarters is not None:
        prices = day_ahead.quarters.reindex(times).fillna(prices).where(prices.notna())
    columns = [prices.rename(DAY_AHEAD).to_frame(), *(each.reindex(times) for each in known)]
    return MarketHistory(pd.concat(columns, axis=1), synthetic)


def _list_required_markets(period: Period) -> list[str]:
    """List the markets whose history `period` needs. A weekly plan values none of them."""
    return list_enabled_markets(period.settings) if isinstance(period, Day) else []


def list_result_notices(
    market: str, results: PublishedResults, known: pd.DataFrame, window: HistoryWindow
) -> list[Notice]:
    """List the readers' notices, the window's defects, and whether the results end early."""
    notices = list(results.notices)
    for defect in results.defects:
        if defect.day is None or window.first_day <= defect.day <= window.last_day:
            notices.append(defect.notice)
    last_time = known.filter([SERIES_BY_MARKET[market][0]]).last_valid_index()
    if isinstance(last_time, pd.Timestamp):
        last_day = last_time.tz_convert(MARKET_TIMEZONE).date()
        if window.last_day - last_day > _STALE_AFTER:
            text = f"{market} prices end on {last_day}, so its forecast is from older results"
            notices.append(Notice(Code.SHORT_HISTORY, text))
    return notices


class MarketPriceInput(Input[MarketHistory]):
    """The intraday and aFRR results that are published by the issue time."""

    name = "market prices"
    step = "read intraday and aFRR prices"
    keys = tuple(SERIES_BY_MARKET)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return bool(_list_required_markets(period))

    def needs_download(self, period: Period) -> bool:
        return not all(map(period.settings.data.paths, _list_required_markets(period)))

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        settings = attempt.settings
        issue_time = attempt.period.issue_time
        downloaded = {}
        for market in _list_required_markets(attempt.period):
            if settings.data.paths(market):
                continue
            days = get_known_window(settings, market, issue_time).days
            as_of = VersionSelector(issue_time)
            try:
                downloaded[market] = download_prices(
                    settings, days, downloads, progress, get_source_market(market), as_of
                )
            except UnavailableError as error:  # it must not cost the plant its other markets
                if not attempt.is_last:
                    raise
                text = f"{market} prices could NOT BE DOWNLOADED, so none are used: {error}"
                downloaded[market] = DownloadResult(warnings=[Notice(Code.PRICES_MISSING, text)])
        return downloaded

    def read(self, attempt: LoadAttempt) -> LoadResult[MarketHistory]:
        settings = attempt.settings
        issue_time = attempt.period.issue_time
        known = []
        checksums: dict[str, str] = {}
        notices: list[Notice] = []
        synthetic = False
        for market in _list_required_markets(attempt.period):
            downloaded = attempt.downloads.get(market, DownloadResult())
            files, results = parse_results(settings, market, downloaded)
            window = get_known_window(settings, market, issue_time)
            known.append(select_known_results(results, window, issue_time))
            sources = results.list_sources(
                get_day_start_utc(window.first_day), get_day_start_utc(window.last_day + _DAY)
            )
            checksums |= compute_checksums(files, sources)
            if results.is_synthetic(sources):
                synthetic = True
                notices.append(Notice(Code.SYNTHETIC, f"the {market} prices are SYNTHETIC"))
            notices += [
                *list_result_notices(market, results, known[-1], window),
                *downloaded.warnings,
            ]
        history = build_market_history(attempt.get_data(PRICES), known, synthetic=synthetic)
        return LoadResult(history, checksums, tuple(dict.fromkeys(notices)))

    def tables(self, data: MarketHistory, period: Period) -> dict[str, pd.DataFrame]:
        table = data.quarters.reindex(columns=list(COLUMNS)).rename(columns=COLUMNS)
        return {"market_prices": table.dropna(how="all").reset_index(names="time")}

    def description(self, data: MarketHistory, period: Period) -> str:
        parts = []
        for market in _list_required_markets(period):
            last_time = data.quarters.filter([SERIES_BY_MARKET[market][0]]).last_valid_index()
            if isinstance(last_time, pd.Timestamp):
                parts.append(f"{market} to {last_time.tz_convert(MARKET_TIMEZONE).date()}")
            else:
                parts.append(f"no {market}")
        return ", ".join(parts)

    def is_synthetic(self, data: MarketHistory) -> bool:
        return data.synthetic


MARKET_PRICES = MarketPriceInput()


@dataclass
class ClearingDownloads:
    """The loader of the download settings of `load_market_results`.

    This package must not import Prefect, so `tasks.ingest` injects one that adds the ESIOS secret.
    """

    load_settings: Callable[[PlantFile], DownloadSettings]


CLEARING_DOWNLOADS = ClearingDownloads(lambda _: DownloadSettings.from_environment())


def load_market_results(
    settings: PlantFile, market: str, horizon: Horizon
) -> LoadResult[dict[str, Floats]]:
    """Load each series of `market` by period of `horizon`, to clear or settle it.

    A period with no result is NaN, as in an empty, cancelled or absent auction. A corrupt day or a
    failed download raises instead, since the auction may have cleared.
    """
    first_day: date
    last_day: date
    first_day, last_day = to_market_days(horizon.times[[0, -1]]).date
    downloaded = DownloadResult()
    if not settings.data.paths(market):
        downloaded = download_prices(
            settings,
            HistoryWindow(first_day, last_day).days,
            CLEARING_DOWNLOADS.load_settings(settings),
            lambda *_: None,
            get_source_market(market),
        )
    files, results = parse_results(settings, market, downloaded)
    notices = list(downloaded.warnings)
    for defect in results.defects:
        if defect.day and first_day <= defect.day <= last_day:
            if not defect.known:
                raise BadInputError(defect.message)
            notices.append(defect.notice)
    sources = results.list_sources(horizon.start.floor("h"), horizon.end)
    if results.is_synthetic(sources):
        notices.append(Notice(Code.SYNTHETIC, f"the {market} prices are SYNTHETIC"))
    history = MarketHistory(results.quarters)
    values = {name: history.get_values(name, horizon) for name in SERIES_BY_MARKET[market]}
    return LoadResult(values, compute_checksums(files, sources), tuple(notices))
