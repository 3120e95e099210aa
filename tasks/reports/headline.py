"""Summarise a stored run and its notices, for an alert or the home page."""

from collections.abc import Iterable

from storage.store.notices import parse_stored_notices
from storage.store.reader import Record
from tasks.reports.kinds import get_page_kind
from vpp_models.notices import Code, Level, Notice


def count_warnings(notices: Iterable[Notice]) -> int:
    """Count the warnings, excluding critical notices and the notice of a trial."""
    codes = (notice.code for notice in notices)
    return sum(code.level is Level.WARNING and code is not Code.TRIAL for code in codes)


def build_headline(record: Record) -> str:
    """Join any trial notice, the run's description, and up to three critical warnings."""
    notices = parse_stored_notices(record.manifest)
    trial_notes = [f"Note: {notice}." for notice in notices if notice.code is Code.TRIAL]
    critical = [
        f"Warning: {notice}."
        for notice in notices
        if notice.code.level is Level.CRITICAL and notice.code is not Code.PERIOD_FAILED
    ]
    warning_count = count_warnings(notices)
    more = (
        [f"Its page has {warning_count} other warning{'s' * (warning_count > 1)}."]
        if warning_count
        else []
    )
    description = get_page_kind(record.kind).headline(record)
    return " ".join([*trial_notes, description, *critical[:3], *more]).strip()
