"""List the runs in a store, each with its manifest or the reason that it is damaged."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import Any

from storage.store.filesystem import CorruptionError
from storage.store.index import read_index, summarize_manifest, write_index
from storage.store.kinds import PLAN, Period, get_kind, get_period_date
from storage.store.reader import MANIFEST, read_manifest, read_verified_file
from storage.store.runs import RunStore, get_relative_path, require_original
from vpp_models.errors import MissingDataError
from vpp_models.notices import Code, Notice

# How long before delivery a run is assumed to have been created, if its manifest is unreadable.
_MAX_LEAD = timedelta(days=2)
_MAX_UNINDEXED_RUNS = 20_000


@dataclass(frozen=True)
class StoredRun:
    """A run's directory. If its manifest is unreadable, that is empty and `corruption` says why."""

    directory: str
    manifest: dict[str, Any] = field(default_factory=dict, repr=False)
    corruption: str | None = None
    indexed_period: Period | None = None

    @property
    def id(self) -> str:
        return self.directory.rpartition("=")[2]

    @property
    def kind(self) -> str:
        return self.directory.rpartition("/")[2].partition("=")[0]

    @property
    def plant(self) -> str:
        """The plant's name, or its directory name if there is no manifest."""
        directory_name = self.directory.rpartition("/plant=")[2].partition("/")[0]
        return str(self.manifest.get("plant", directory_name))

    @property
    def period(self) -> Period | None:
        """The start of delivery, or None if it is unknown or the kind has no period."""
        if not self.manifest:
            week = self.directory.rpartition("/week=")[2].partition("/")[0]
            return self.indexed_period or PLAN.parse_period(week)
        kind = get_kind(self.manifest["kind"])
        return kind.parse_period(self.manifest.get(kind.period_key or ""))

    @property
    def notice(self) -> Notice:
        """The notice of a run that skips this one because it is damaged."""
        return Notice(Code.DAMAGED_RUN, f"a DAMAGED run is passed over: {self.corruption}")

    def load_manifest(self) -> StoredRun:
        """Return this run, which `list_indexed_runs` gave, with its complete manifest."""
        if self.corruption:
            return self
        run = open_run(self.directory)
        return replace(run, indexed_period=self.period) if run.corruption else run

    def find_errors(self, suffix: str = "") -> Iterator[str]:
        """Yield the manifest's error, or that of each corrupt file whose name ends in `suffix`."""
        if self.corruption:
            yield self.corruption
            return
        for name in self.manifest["files"]:
            if name.endswith(suffix):
                try:
                    read_verified_file(self.directory, name, self.manifest)
                except CorruptionError as error:
                    yield str(error)

    def verify_tables(self) -> StoredRun:
        """Return a copy whose `corruption` is set if a table fails its checksum."""
        return replace(self, corruption=next(self.find_errors(".parquet"), None))

    def check_exports(self) -> str | None:
        """Return an error and a hint if a CSV export fails its checksum. The run remains valid."""
        if error := next(self.find_errors(".csv"), None):
            return f"{error}. Do NOT USE it; vpp report {self.id} --csv DIR writes a whole copy"
        return None


def open_run(directory: str) -> StoredRun:
    """Read the manifest in `directory`, without verifying the tables."""
    period = None
    try:
        run = StoredRun(directory, read_manifest(directory))
        period = run.period
        require_original(directory, run.manifest)
    except CorruptionError as error:
        return StoredRun(directory, corruption=str(error), indexed_period=period)
    except MissingDataError:
        corruption = f"{directory}/{MANIFEST} is missing; restore it from a backup"
        return StoredRun(directory, corruption=corruption)
    return run


def describe_missing_run(directory: str) -> str:
    """Return the error for a run whose `directory` was deleted."""
    return (
        f"{directory} is missing; restore it from a backup, or accept that with vpp verify "
        "--rebuild-index"
    )


@lru_cache(maxsize=_MAX_UNINDEXED_RUNS)
def _read_summary(directory: str) -> dict[str, Any]:
    """Read an unindexed manifest once in each process. An exception is not cached."""
    run = open_run(directory)
    if run.corruption:
        raise CorruptionError(run.corruption)
    return summarize_manifest(run.manifest)


def list_indexed_runs(
    store: RunStore, kind: str, plant: str, period: Period | None = None
) -> list[StoredRun]:
    """List the runs of `kind` as `list_stored_runs` does, with only their manifests' indexed keys.

    With `period`, runs that are known to be of another period are left out.
    """
    # In this order, a run that is saved meanwhile is unindexed, rather than missing.
    summaries = read_index(store, kind, plant)
    directories = store.list_run_paths(kind, plant, period if kind == PLAN.name else None)
    prefix = f"{store.location}/"
    listed_paths = {directory.removeprefix(prefix) for directory in directories}
    run_kind = get_kind(kind)
    runs = []
    for path, summary in summaries.items():
        run_period = run_kind.parse_period(summary.get(run_kind.period_key or ""))
        if period and run_period != period:
            continue
        if path in listed_paths:
            runs.append(StoredRun(prefix + path, summary))
        else:
            runs.append(
                StoredRun(prefix + path, {}, describe_missing_run(prefix + path), run_period)
            )
    for path in listed_paths - summaries.keys():
        try:
            run = StoredRun(prefix + path, _read_summary(prefix + path))
        except CorruptionError:
            if "://" in prefix and not store.has_file(f"{path}/{MANIFEST}"):
                continue  # an unfinished upload
            run = open_run(prefix + path)
        if not period or run.period in (period, None):
            runs.append(run)
    return sorted(runs, key=lambda run: run.directory)


def update_index(store: RunStore, kind: str, plant: str) -> None:
    """Add each valid run of `kind` that the index lacks."""
    with store.hold_lock("index"):
        indexed = read_index(store, kind, plant)
        summaries = dict(indexed) | {
            get_relative_path(run.directory): summarize_manifest(run.manifest)
            for run in list_indexed_runs(store, kind, plant)
            if not run.corruption
        }
        if len(summaries) > len(indexed):
            write_index(store, kind, plant, summaries)


def rebuild_index(store: RunStore, kind: str, plant: str) -> None:
    """Write the index of `kind` from the manifests alone, which forgets any missing run."""
    with store.hold_lock("index"):
        summaries = {
            get_relative_path(run.directory): summarize_manifest(run.manifest)
            for run in map(open_run, store.list_directories(kind, plant))
            if not run.corruption
        }
        if summaries or read_index(store, kind, plant):
            write_index(store, kind, plant, summaries)


def delete_runs(store: RunStore, kind: str, plant: str, directories: Collection[str]) -> None:
    """Delete runs of `kind`. They leave the index first, so that none is reported as missing."""
    paths = set(map(get_relative_path, directories))
    with store.hold_lock("index"):
        summaries = read_index(store, kind, plant)
        write_index(
            store,
            kind,
            plant,
            {path: each for path, each in summaries.items() if path not in paths},
        )
        for directory in directories:
            store.delete_run(directory)


def list_stored_runs(store: RunStore, kind: str, plant: str | None = None) -> list[StoredRun]:
    """Read every run of `kind`, by plant, then week if it is a plan, then age."""
    return [
        run.load_manifest()
        for each in ([plant] if plant else store.plants())
        for run in list_indexed_runs(store, kind, each)
    ]


def _may_deliver_from(run: StoredRun, day: date) -> bool:
    if period := run.period:
        # A week delivers for six more days, and a day in Madrid starts on the previous one in UTC.
        return get_period_date(period) >= day - timedelta(days=6 if run.kind == PLAN.name else 1)
    # Ids hold the wall clock, also when the clock is simulated.
    return run.id >= f"{min(day, datetime.now(UTC).date()) - _MAX_LEAD:%Y%m%d}"


def list_recent_runs(store: RunStore, kind: str, plant: str, day: date) -> list[StoredRun]:
    """Read the runs of `kind` that may deliver on `day` or later."""
    runs = list_indexed_runs(store, kind, plant)
    return [run.load_manifest() for run in runs if _may_deliver_from(run, get_period_date(day))]


def list_period_runs(store: RunStore, kind: str, plant: str, period: Period) -> list[StoredRun]:
    """Read the runs of `kind` for `period`, and any recent damaged run whose period is unknown."""
    runs = list_indexed_runs(store, kind, plant, period)
    return [run.load_manifest() for run in runs if _may_deliver_from(run, get_period_date(period))]


def list_periods(store: RunStore, kind: str, plant: str) -> set[Period]:
    """Return the periods that have a run of `kind`."""
    return {period for run in list_indexed_runs(store, kind, plant) if (period := run.period)}
