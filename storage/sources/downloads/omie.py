"""Download day-ahead prices from OMIE, one file per delivery day."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial

from storage.files import InputFile
from storage.sources.downloads.corrections import VersionSelector, needs_fetch
from storage.sources.downloads.http import (
    Progress,
    Session,
    TransientError,
    UnavailableError,
    is_web_page,
    strip_credentials,
)
from storage.sources.prices.reader import read_price_file
from storage.sources.prices.records import GEO_IDS, PriceRecords, get_day_start_minute
from storage.tables.parse_options import ParseOptions
from vpp_models.errors import BadInputError, MissingDataError

DAILY_FILES_FROM = date(2023, 1, 1)
# A correction removes the file that it corrects, so the first that exists is the current one.
# OMIE also rewrites files under the same name, so only their content shows a correction.
_REVISIONS = range(1, 10)


def build_report_path(report: str, day: date) -> str:
    """Build the URL path of the report type `report` for `day`."""
    return (
        f"/sites/default/files/dados/AGNO_{day:%Y}/MES_{day:%m}/TXT/"
        f"{report}_{day:%d_%m_%Y}_{day:%d_%m_%Y}.TXT"
    )


def list_revision_paths(family: str, suffix: str) -> list[str]:
    """List the URL path of each revision of the daily file `family`_`suffix`."""
    return [
        f"/es/file-download?parents={family}&filename={family}_{suffix}.{revision}"
        for revision in _REVISIONS
    ]


def _list_price_paths(day: date) -> list[str]:
    """List the URL paths that may hold the prices of `day`, in order of preference."""
    daily = list_revision_paths("marginalpdbc", f"{day:%Y%m%d}")
    report = build_report_path("INT_PBC_EV_H_1", day)
    return [*daily, report] if day >= DAILY_FILES_FROM else [report]


def is_missing_file(content: bytes) -> bool:
    """Return whether `content` is HTML or empty, as OMIE sends with status 200 for no file."""
    return is_web_page(content) or not content.strip()


def parse_reply(content: bytes) -> list[PriceRecords]:
    """Parse Spain's prices from `content`. Raise `TransientError` if it is no price file."""
    try:
        return read_price_file(InputFile.from_bytes("the reply", content), "ES", ParseOptions())
    except BadInputError as error:
        raise TransientError(str(error)) from None


def _require_complete_day(content: bytes, day: date) -> None:
    """Raise `TransientError` if `content` is a file but lacks the complete prices of `day`."""
    if is_missing_file(content):
        return
    records = parse_reply(content)
    if not any(get_day_start_minute(day) in part.start_minute for part in records):
        defects = [defect.message for part in records for defect in part.defects]
        raise TransientError(defects[0] if defects else f"the reply has no prices for {day}")


def fetch_day(session: Session, day: date) -> InputFile | None:
    """Fetch the file of `day`, bypassing the cache; None if OMIE has none."""
    return fetch_first_file(
        session, _list_price_paths(day), partial(_require_complete_day, day=day)
    )


def fetch_first_file(
    session: Session, paths: Sequence[str], check: Callable[[bytes], None]
) -> InputFile | None:
    """Fetch the first of `paths` that OMIE has, validated by `check`; None if it has none."""
    root = session.settings.omie_url.rstrip("/")
    for path in paths:
        content = session.get(root + path, check=check)
        time.sleep(session.settings.omie_pause_s)
        if content is not None and not is_missing_file(content):
            return InputFile.from_bytes(strip_credentials(root + path), content)
    return None


def extract_prices(content: bytes) -> object:
    """Extract both zones' prices, so that a daily file and its report compare equal."""
    file = InputFile.from_bytes("the reply", content)
    try:
        parts = [part for zone in GEO_IDS for part in read_price_file(file, zone, ParseOptions())]
    except BadInputError:  # an old report has one zone
        return content
    return [part.price_eur_per_mwh.tolist() for part in parts]


@dataclass
class DailyFiles:
    """Cached OMIE files of one type by day, fetched again while OMIE may correct them.

    Attributes:
        key_prefix: Cache key prefix, followed by the day.
        run_key: Name of the data in notices.
        fetch: Fetches a day's file, or returns None if there is none.
        values_in: Extracts the values whose change counts as a correction.
    """

    session: Session
    key_prefix: str
    run_key: str
    fetch: Callable[[date], InputFile | None]
    values_in: Callable[[bytes], object]
    corrections: VersionSelector
    _outage: UnavailableError | None = None

    def load_file(self, day: date) -> InputFile | None:
        """Return the file of `day` in the version that `corrections` selects, or None."""
        cache = self.session.cache
        key = f"{self.key_prefix} {day}"
        versions = cache.list_versions(key)
        if needs_fetch(day, versions) and (
            file := self._fetch_or_fall_back(day, is_cached=bool(versions))
        ):
            name = file.name
            content = file.read()
            if versions and self.values_in(content) == self.values_in(versions[-1].content):
                name, content, *_ = versions[-1]
            cache.record_version(key, name, content)
            versions = cache.list_versions(key)
        if not versions:
            return None
        selected = self.corrections.choose(self.run_key, day, versions)
        return InputFile.from_bytes(selected.name, selected.content)

    def _fetch_or_fall_back(self, day: date, *, is_cached: bool) -> InputFile | None:
        """Fetch the file. For a cached day, tolerate failure and skip the fetch after an outage."""
        if not is_cached:
            return self.fetch(day)
        try:
            if not self._outage and (file := self.fetch(day)):
                return file
        except UnavailableError as error:
            self._outage = error
        self.corrections.record_unchecked(
            self.run_key, day, self._outage or "OMIE has no such file"
        )
        return None


def download_days(
    session: Session,
    days: Sequence[date],
    progress: Progress,
    corrections: VersionSelector,
) -> list[InputFile]:
    """Download the available `days`, newest first because every plan requires that one."""
    daily = DailyFiles(
        session,
        f"omie {strip_credentials(session.settings.omie_url)}",
        "OMIE's prices",
        partial(fetch_day, session),
        extract_prices,
        corrections,
    )
    files = []
    for completed_count, day in enumerate(sorted(days, reverse=True), start=1):
        if file := daily.load_file(day):
            files.append(file)
        elif completed_count == 1:
            raise MissingDataError(
                f"OMIE has not published the prices of {day}, or no longer serves them; "
                "try later, or pass files with --prices"
            )
        progress(completed_count, len(days))
    return files
