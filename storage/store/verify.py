"""Verify a whole store against its checksums."""

from collections.abc import Callable

from storage.store.catalogue import list_indexed_runs
from storage.store.journal import list_logs, read_log
from storage.store.kinds import list_kinds
from storage.store.record import Adoptions
from storage.store.runs import RunStore


def verify_store(
    store: RunStore, plant: str | None, report_progress: Callable[[int, int], None]
) -> tuple[int, list[str]]:
    """Return the number of runs, and an error for each corrupt, copied or missing run or entry."""
    plants = store.select_plants(plant)
    runs = [
        run
        for each in plants
        for kind in list_kinds()
        for run in list_indexed_runs(store, kind.name, each)
    ]
    missing_adopted = {
        run.directory: run for each in plants for run in Adoptions.read(store, each).missing_runs
    }
    runs = list(({run.directory: run for run in runs} | missing_adopted).values())
    errors: list[str] = []
    for checked_count, run in enumerate(runs, start=1):
        errors += run.load_manifest().find_errors()
        report_progress(checked_count, len(runs))
    for each in plants:
        for log in list_logs(store, each):
            errors += read_log(store, each, log)[1]
    return len(runs), errors
