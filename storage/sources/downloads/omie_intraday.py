"""Download an intraday auction's prices from OMIE, one `marginalpibc` file per delivery day."""

from collections.abc import Sequence
from datetime import date
from functools import partial

import pandas as pd

from storage.files import InputFile
from storage.sources.downloads import omie
from storage.sources.downloads.corrections import VersionSelector, is_final
from storage.sources.downloads.http import Progress, Session, TransientError, strip_credentials
from storage.sources.prices.omie import DAILY_HEADER
from storage.sources.prices.records import count_day_minutes, get_day_start_minute
from vpp_models.notices import Code

# Looking for an absent file takes a request for each revision, and a replay asks at every gate.
_ABSENCE_LIFETIME = pd.Timedelta(hours=1)


def _require_complete_file(content: bytes, day: date) -> None:
    """Raise `TransientError` unless `content` is no file, or a complete auction of `day`."""
    if omie.is_missing_file(content):
        return
    text = content.decode("latin-1")
    header = DAILY_HEADER.match(text)
    if not header or header[1].casefold() != "i" or not text.rstrip().endswith("*"):
        raise TransientError("the reply is not a complete marginalpibc file")
    for part in omie.parse_reply(content):
        if part.defects:
            raise TransientError(part.defects[0].message)
        elapsed_minutes = part.start_minute - get_day_start_minute(day)
        if len(elapsed_minutes) and not -24 * 60 <= elapsed_minutes[0] < count_day_minutes(day):
            raise TransientError(f"the reply has no prices for {day}")


def fetch_day(session: Session, market: str, day: date) -> InputFile | None:
    """Fetch the file of `market`, such as `intraday-1`, bypassing the cache; None if absent."""
    number = int(market.removeprefix("intraday-"))
    paths = omie.list_revision_paths("marginalpibc", f"{day:%Y%m%d}{number:02}")
    return omie.fetch_first_file(session, paths, partial(_require_complete_file, day=day))


def download_days(
    session: Session,
    days: Sequence[date],
    market: str,
    progress: Progress,
    corrections: VersionSelector,
) -> list[InputFile]:
    """Download the files that OMIE has of `days`. An empty auction is a file with no rows."""
    key_prefix = f"omie {market} {strip_credentials(session.settings.omie_url)}"

    def fetch_unless_absent(day: date) -> InputFile | None:
        key = f"{key_prefix} {day} absent"
        now = pd.Timestamp.now("UTC")
        absence = session.cache.get(key)
        if absence and now - pd.Timestamp(absence[1].decode()) < _ABSENCE_LIFETIME:
            return None
        file = fetch_day(session, market, day)
        if file is None and is_final(day, now):
            session.cache.put(key, "", now.isoformat().encode())
        return file

    label = f"OMIE's {market} prices"
    daily = omie.DailyFiles(
        session, key_prefix, label, fetch_unless_absent, omie.extract_prices, corrections
    )
    files = []
    for count, day in enumerate(sorted(days, reverse=True), start=1):
        if file := daily.load_file(day):
            files.append(file)
        else:
            message = "are not published, so they count as an auction with no result"
            corrections.record_notice(Code.PRICES_MISSING, label, day, message)
        progress(count, len(days))
    return files
