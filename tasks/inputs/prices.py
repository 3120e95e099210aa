"""Input of the day-ahead price history to which the price model is fitted."""

from collections.abc import Iterable, Sequence
from datetime import date

import pandas as pd

from storage.config.reader import PlantFile
from storage.files import MAX_TABLE_BYTES, InputFile, find_files, require_size
from storage.sources.downloads import prices as price_downloads
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import Progress
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.prices.history import PriceHistory, build_price_history
from storage.sources.prices.reader import Prices, read_prices
from storage.sources.prices.records import DAY_AHEAD
from tasks.inputs.entry import Input, LoadAttempt
from tasks.inputs.load import DownloadResult, LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Period
from vpp_models.notices import Code, Notice


def download_prices(
    settings: PlantFile,
    days: Sequence[date],
    downloads: DownloadSettings,
    progress: Progress,
    market: str = DAY_AHEAD,
    corrections: VersionSelector | None = None,
) -> DownloadResult:
    """Download `market` for `days` from the configured source; by default the latest versions."""
    corrections = corrections or VersionSelector()
    source = settings.data.price_source
    files = price_downloads.download_prices(
        downloads, source, days, progress, settings.zone, market, corrections
    )
    return DownloadResult(files, corrections.notices)


def load_all_prices(settings: PlantFile, downloaded: DownloadResult) -> Prices:
    """Load all day-ahead prices in the files, without an issue-time cutoff."""
    _, prices = parse_files(_parse_day_ahead, settings, settings.data.prices, downloaded.files)
    return prices


def compute_local_price_checksums(settings: PlantFile) -> dict[str, str]:
    """Return the checksums of the local price files used; empty if prices are downloaded."""
    if not settings.data.prices:
        return {}
    files, prices = parse_files(_parse_day_ahead, settings, settings.data.prices)
    return compute_checksums(files, set(prices.periods["source"]))


def _parse_day_ahead(files: Sequence[InputFile], settings: PlantFile) -> Prices:
    return read_prices(files, settings.zone, DAY_AHEAD, settings.parse_options)


class PriceInput(Input[PriceHistory]):
    """Day-ahead prices published by the issue time."""

    name = "prices"
    step = "read prices"
    keys = ("prices",)
    stored_tables = ("prices", "quarter_prices")

    def check_paths(self, settings: PlantFile) -> None:
        for file in find_files(settings.data.prices):
            if file.named:
                require_size(file.name, file.size, MAX_TABLE_BYTES)

    def needs_download(self, period: Period) -> bool:
        return not period.settings.data.prices

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        days = attempt.period.history_window.days
        as_of = VersionSelector(attempt.period.issue_time)
        prices = download_prices(attempt.settings, days, downloads, progress, corrections=as_of)
        return {"prices": prices}

    def read(self, attempt: LoadAttempt) -> LoadResult[PriceHistory]:
        settings = attempt.settings
        downloaded = attempt.downloads.get("prices", DownloadResult())
        files, prices = parse_files(
            _parse_day_ahead, settings, settings.data.prices, downloaded.files
        )
        history = build_price_history(prices, attempt.period.history_window)
        notices = (*history.warnings, *downloaded.warnings)
        if history.synthetic:
            notices = (Notice(Code.SYNTHETIC, "the price history is SYNTHETIC"), *notices)
        return LoadResult(history, compute_checksums(files, history.sources), notices)

    def tables(self, data: PriceHistory, period: Period) -> dict[str, pd.DataFrame]:
        tables = {"prices": data.hours.reset_index()}
        if data.quarters is not None and period.horizon.period_minutes < 60:
            tables["quarter_prices"] = data.quarters.reset_index()
        return tables

    def get_fingerprint_parts(self, data: PriceHistory, period: Period) -> Iterable[object]:
        return [data.window, *super().get_fingerprint_parts(data, period)]

    def description(self, data: PriceHistory, period: Period) -> str:
        settings = period.settings
        days = f"{data.window.first_day} to {data.window.last_day}"
        return f"{settings.zone} day-ahead, {days}, model {settings.prices.model}"

    def is_synthetic(self, data: PriceHistory) -> bool:
        return data.synthetic


PRICES = PriceInput()
