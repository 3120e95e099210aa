"""Download Spain's daily wind and PV output: OMIE's matched energy or ESIOS's forecast."""

import time
from collections.abc import Sequence
from datetime import date
from functools import partial

import pandas as pd

from storage.clock import get_scheduled_output_known_at
from storage.files import InputFile
from storage.sources.downloads import esios
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import (
    Progress,
    Session,
    UnavailableError,
    open_session,
    strip_credentials,
)
from storage.sources.downloads.omie import DailyFiles, build_report_path, is_missing_file
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.national_output.omie import read_technology_report
from storage.sources.national_output.reader import SOLAR_MW, WIND_MW
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.notices import Code, Notice

_SPAIN_REPORT = "INT_PBC_TECNOLOGIAS_H_1"  # 2 is Portugal, and 9 both
_ESIOS_FORECASTS = {WIND_MW: 1777, SOLAR_MW: 1779}


class _BadReportError(UnavailableError):
    """OMIE's response is not a complete report of the requested day."""


def _fetch_report(session: Session, day: date) -> InputFile | None:
    """Fetch the report of `day`, bypassing the cache; None if OMIE has none."""
    url = session.settings.omie_url.rstrip("/") + build_report_path(_SPAIN_REPORT, day)
    content = session.get(url)
    time.sleep(session.settings.omie_pause_s)
    if content is None or is_missing_file(content):
        return None
    file = InputFile.from_bytes(strip_credentials(url), content)
    try:
        matched_days = read_technology_report(file)
    except BadInputError as error:
        raise _BadReportError(str(error)) from None
    if [matched.day for matched in matched_days] != [day]:
        raise _BadReportError(f"{file.name} is not the report of {day}")
    return file


def _strip_report_timestamp(content: bytes) -> object:
    """Return the report's lines except the first, which holds its creation time."""
    return content.splitlines()[1:]


def _download_from_omie(
    session: Session, days: Sequence[date], progress: Progress, corrections: VersionSelector
) -> tuple[list[InputFile], list[Notice]]:
    """Download the available reports. An invalid one is skipped and not cached."""
    daily = DailyFiles(
        session,
        f"omie {strip_credentials(session.settings.omie_url)} {_SPAIN_REPORT}",
        "OMIE's figures of output",
        partial(_fetch_report, session),
        _strip_report_timestamp,
        corrections,
    )
    files = []
    notices = []
    for completed_count, day in enumerate(days, start=1):
        try:
            if file := daily.load_file(day):
                files.append(file)
        except _BadReportError as error:
            notices.append(Notice(Code.FILE_SKIPPED, f"skipped: {error}"))
        progress(completed_count, len(days))
    return files, notices


def _download_from_esios(
    session: Session, days: Sequence[date], progress: Progress, corrections: VersionSelector
) -> list[InputFile]:
    """Download a table per available forecast, with each row's publication time."""
    files = []
    for column, indicator in _ESIOS_FORECASTS.items():
        name = esios.get_indicator_url(session, indicator)
        fetch = partial(esios.fetch_values, session, indicator, "ES", has_one_area=True)
        run_key = f"ESIOS's forecasts of {column}"
        daily = esios.DailyValues(session, name, "ES", run_key, fetch, corrections)
        by_day = daily.load_values(days, progress)
        issued = {day: get_scheduled_output_known_at(day).isoformat() for day in by_day}
        rows = [
            (value["datetime_utc"], issued[day], value["value"])
            for day, values in by_day.items()
            for value in values
            if value["value"] is not None
        ]
        if rows:
            table = pd.DataFrame(rows, columns=["time", "issued", column])
            files.append(InputFile.from_bytes(name, table.to_csv(index=False).encode()))
    return files


def download_national_output(
    settings: DownloadSettings,
    source: str,
    days: Sequence[date],
    progress: Progress,
    issue_time: pd.Timestamp | None = None,
) -> tuple[list[InputFile], list[Notice]]:
    """Download the output of `days` from `source` (`omie` or `esios`). Days may be missing.

    Corrections known to postdate `issue_time` are ignored.
    """
    corrections = VersionSelector(issue_time)
    notices: list[Notice] = []
    with open_session(settings) as session:
        if source == "esios":
            files = _download_from_esios(session, days, progress, corrections)
        else:
            files, notices = _download_from_omie(session, days, progress, corrections)
    if not files:
        reason = f" ({notices[0]})" if notices else ""
        raise MissingDataError(
            f"{source.upper()} has no wind and solar output from {min(days)} to {max(days)}"
            f"{reason}; try later, or give files as national_output under [data]"
        )
    return files, [*notices, *corrections.notices]


def is_published(session: Session, source: str, day: date) -> bool:
    """Return whether `source` serves the output of `day`, bypassing the cache."""
    if source == "omie":
        return _fetch_report(session, day) is not None
    return all(
        esios.fetch_values(session, indicator, "ES", day, day, has_one_area=True)
        for indicator in _ESIOS_FORECASTS.values()
    )
