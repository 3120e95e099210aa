"""Adopt a run or undo its adoption, and update the pages that show the run of record."""

from typing import NamedTuple

from storage.store import record
from storage.store.catalogue import StoredRun
from storage.store.filesystem import CorruptionError
from storage.store.notices import parse_stored_notices
from storage.store.record import get_run_of_record, list_stale_warnings
from storage.store.runs import RunStore
from tasks.reports.site import refresh_home, update_status_pages
from vpp_models.errors import BadInputError
from vpp_models.notices import Level


class RecordChange(NamedTuple):
    """A period's run of record before and after an adoption, and the resulting warnings."""

    former: StoredRun | None
    record: StoredRun | None
    warnings: list[str]


def change_run_of_record(
    store: RunStore, run: StoredRun, reason: str | None, *, undo: bool
) -> RecordChange:
    """Adopt `run`, or with `undo` revert its adoption, and redraw the affected pages."""
    if run.corruption and not (undo and run.period):
        raise CorruptionError(run.corruption)
    if not run.period:
        raise BadInputError(
            f"{run.directory} is no plan, orders or bid, and only those are adopted"
        )
    former = get_run_of_record(store, run.kind, run.plant, run.period)
    write_adoption = record.undo_adoption if undo else record.adopt
    write_adoption(store, run, reason)
    current = get_run_of_record(store, run.kind, run.plant, run.period)
    update_status_pages(store, run.kind, run.plant, run.period)
    refresh_home(store)
    warnings = []
    if current and current != former:
        notices = parse_stored_notices(current.manifest)
        warnings += [str(each) for each in notices if each.code.level is Level.CRITICAL]
    if former and current != former:
        warnings += list_stale_warnings(store, former)
    return RecordChange(former, current, warnings)
