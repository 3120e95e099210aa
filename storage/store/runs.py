"""The run store: a directory for each plant, week and run.

STORE/index.html                         the home page
STORE/plant=NAME/week=MONDAY/run=ID/     tables, manifest.json, report.html, CSV exports
STORE/plant=NAME/KIND=ID/                the same for any other kind, such as a backfill
STORE/plant=NAME/national/               each weather run's national indices
STORE/plant=NAME/journal/                schedule changes, adoptions and alerts
STORE/.index/                            a summary of each manifest, rebuilt when it is absent
STORE/.work/                             directories being written, and checkpoints
"""

import io
import json
import re
import uuid
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet
from filelock import FileLock

from storage.store.checksum import compute_checksum, dump_with_checksum
from storage.store.filesystem import CorruptionError, FileStore, StoreError
from storage.store.kinds import PLAN, find_kind, list_kinds
from storage.store.migrations import migrate_manifest
from storage.store.reader import MANIFEST, Record, load_run
from storage.store.schemas import FORMAT_VERSION
from storage.store.state_directory import get_state_directory
from storage.tables.table import normalize_name
from vpp_models.errors import BadInputError, MissingDataError

REPORT = "report.html"  # drawn again when the run's status changes, so it has no checksum
PAGE = "page.html"  # the current page of a run whose manifest has a checksum of its report
HOME = "index.html"
_MAX_SLUG_LENGTH = 40
_CHECKSUM_LENGTH = 64  # SHA-256 in hexadecimal


def get_directory_name(plant: str) -> str:
    """Convert the name `plant` to a directory name that is unique and valid on any file system."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_-]{0,59}", plant):
        return plant
    slug = normalize_name(plant).replace("_", "-")[:_MAX_SLUG_LENGTH] or "plant"
    return f"{slug}-{compute_checksum(plant.encode())[:8]}"


def create_run_id() -> str:
    """Create a unique id that sorts by creation time."""
    # The wall clock, since a simulated clock stands still and would leave ids unordered.
    timestamp_ms = f"{datetime.now(UTC):%Y%m%dT%H%M%S%f}"[:-3]
    return f"{timestamp_ms}Z-{uuid.uuid4().hex[:6]}"


class RunStore(FileStore):
    """Immutable results under `location`, a directory or a URL such as `s3://bucket/prefix`."""

    @property
    def local_directory(self) -> Path:
        """The directory for files that must be on this machine, such as Prefect's database."""
        if self._is_local:
            return Path(self._root)
        return get_state_directory(get_directory_name(self.location))

    def get_lock_path(self, *names: str) -> Path:
        """Return the path of the lock file `names`, which this machine's processes share."""
        directory = self.local_directory / ".prefect"
        with self._translate_errors("take a lock"):
            directory.mkdir(parents=True, exist_ok=True, mode=0o700)
        return directory / f"{'.'.join(map(get_directory_name, names))}.lock"

    @contextmanager
    def hold_lock(self, *names: str) -> Iterator[None]:
        """Hold the lock `names`. Raise `StoreError` if its file cannot be written."""
        lock = FileLock(self.get_lock_path(*names))
        with self._translate_errors("take a lock"):
            lock.acquire()
        try:
            yield
        finally:
            lock.release()

    def _get_plant_path(self, plant: str) -> str:
        return f"{self._root}/plant={get_directory_name(plant)}"

    # Runs

    def save(self, record: Record, files: Mapping[str, bytes]) -> str:
        """Store `record` and `files` atomically, and return the run's directory."""
        manifest = {"format_version": FORMAT_VERSION, **record.manifest}
        kind = record.kind
        contents = {
            f"{name}.parquet": _encode_parquet(table)
            for name, table in record.convert_to_arrow().items()
        }
        contents.update(files)
        manifest["files"] = {
            name: compute_checksum(content) for name, content in contents.items() if name != REPORT
        }
        # An object store has no rename, so there the manifest, written last, commits the run.
        contents[MANIFEST] = dump_with_checksum(manifest)
        try:  # an invalid manifest would be read back as a damaged run
            kind.validate_manifest(migrate_manifest(json.loads(contents[MANIFEST])))
        except (ValueError, KeyError) as error:
            raise StoreError(f"cannot save the {kind.noun}: invalid manifest ({error})") from None
        target = f"{self._root}/{build_run_path(manifest)}"
        directory = self._get_work_path(manifest["id"]) if self._is_local else target
        with self._translate_errors("save the result"):
            if self._filesystem.exists(target):
                raise StoreError(f"{self._add_protocol(target)} exists, and is never overwritten")
            try:
                for name, content in contents.items():
                    self._write(f"{directory}/{name}", content)
                if self._is_local:
                    Path(target).parent.mkdir(parents=True, exist_ok=True)
                    Path(directory).rename(target)
            except BaseException:
                with suppress(Exception):
                    self._filesystem.rm(directory, recursive=True)
                raise
        return self._add_protocol(target)

    def delete_run(self, directory: str) -> None:
        """Delete the run in `directory`. An interruption leaves it either complete or unlisted."""
        path = f"{self._root}/{get_relative_path(directory)}"
        with self._translate_errors(f"delete {directory}"):
            if self._is_local:
                work_path = Path(self._get_work_path(uuid.uuid4().hex))
                work_path.parent.mkdir(exist_ok=True)
                path = str(Path(path).rename(work_path))
            else:
                self._filesystem.rm_file(f"{path}/{MANIFEST}")
            self._filesystem.rm(path, recursive=True)

    def measure_run_bytes(self, directory: str) -> int:
        """Return the total size of the files of the run in `directory`."""
        with self._translate_errors(f"measure {directory}"):
            return int(self._filesystem.du(f"{self._root}/{get_relative_path(directory)}"))

    def resolve_directory(self, directory: str) -> str:
        """Map a result's directory, as a manifest recorded it, to this store's current location."""
        return f"{self.location}/{get_relative_path(directory)}"

    def plants(self) -> list[str]:
        """List each plant's directory name, which any method accepts as `plant`."""
        with self._translate_errors("list the plants"):
            return list(map(_get_partition_value, self._list_children(self._root, "plant=")))

    def select_plants(self, plant: str | None) -> list[str]:
        """List the directory name of `plant`, or of every plant. Raise if there is none."""
        plants = [each for each in self.plants() if not plant or each == get_directory_name(plant)]
        if not plants:
            qualifier = f" of {plant!r}" if plant else ""
            raise MissingDataError(f"there is no run{qualifier} in {self.location}; check --store")
        return plants

    def _list_paths(self, kind: str, plant: str | None, week: date | None) -> list[str]:
        parents = (
            [self._get_plant_path(plant)] if plant else self._list_children(self._root, "plant=")
        )
        if kind == PLAN.name:
            prefix = f"week={week or ''}"
            parents = [path for parent in parents for path in self._list_children(parent, prefix)]
            return [path for parent in parents for path in self._list_week_paths(parent)]
        return [path for parent in parents for path in self._list_children(parent, f"{kind}=")]

    def _list_week_paths(self, week_path: str) -> list[str]:
        try:
            return self._list_children(week_path, f"{PLAN.name}=")
        except PermissionError:  # reading this path reports it, and the other weeks remain usable
            return [f"{week_path}/{PLAN.name}=*"]

    def list_run_paths(self, kind: str, plant: str, week: date | None = None) -> list[str]:
        """List the directories of `kind`, including any unfinished upload to an object store."""
        with self._translate_errors(f"list each {kind}"):
            return list(map(self._add_protocol, self._list_paths(kind, plant, week)))

    def _filter_committed(self, paths: list[str]) -> list[str]:
        """Return the `paths` that have a manifest, each with its protocol."""
        committed = (path for path in paths if self._filesystem.exists(f"{path}/{MANIFEST}"))
        return list(map(self._add_protocol, committed))

    def runs(self, plant: str | None = None, week: date | None = None) -> list[str]:
        """List the directories of the plans that have a manifest, by plant, week and age."""
        with self._translate_errors("list the runs"):
            return self._filter_committed(self._list_paths(PLAN.name, plant, week))

    def list_committed_runs(self, kind: str, plant: str) -> list[str]:
        """List the directories of `plant`'s runs of `kind` that have a manifest, oldest first."""
        with self._translate_errors(f"list each {kind}"):
            return self._filter_committed(self._list_paths(kind, plant, None))

    def list_directories(
        self, kind: str, plant: str | None = None, week: date | None = None
    ) -> list[str]:
        """List the directories of `kind`, by plant, week and age.

        A local directory without a manifest is a damaged run, and is included. In an object store
        it is an unfinished upload, and is omitted.
        """
        with self._translate_errors(f"list each {kind}"):
            paths = self._list_paths(kind, plant, week)
            return paths if self._is_local else self._filter_committed(paths)

    def find(self, run: str | None) -> str:
        """Resolve `run`, a directory or part of an id, to a directory. None is the newest plan."""
        if run and ("=" in run or "/" in run):
            return run.rstrip("/")
        if run:
            matches = self._match_id(run)
        else:
            matches = sorted(_exclude_copies(self.runs()), key=_get_partition_value)[-1:]
        if not matches:
            raise MissingDataError(
                f"there is no run {run or 'yet'} in {self.location}; check --store"
            )
        if len(matches) > 1:
            raise BadInputError(f"{len(matches)} runs match {run!r}; give more of the id")
        return matches[0]

    def _match_id(self, fragment: str) -> list[str]:
        """List the plans whose id contains `fragment`, or else the other runs whose id does."""
        plans = [path for path in self.runs() if fragment in _get_partition_value(path)]
        other_kinds = (kind.name for kind in list_kinds() if kind is not PLAN)
        other_runs = (path for kind in other_kinds for path in self.list_directories(kind))
        return _exclude_copies(
            plans or [path for path in other_runs if fragment in _get_partition_value(path)]
        )

    def table(self, name: str, plant: str | None = None, kind: str | None = None) -> pd.DataFrame:
        """Concatenate the table `name` of the runs of `kind`, adding `plant`, the period and `run`.

        `kind` defaults to the first that has such a table: plans, then day-ahead orders. A damaged
        or copied run is left out, with a warning that names it.
        """
        if kind and not find_kind(kind):
            names = ", ".join(each.name for each in list_kinds())
            raise BadInputError(f"there is no kind {kind!r}; use one of {names}")
        kinds = [each for each in list_kinds() if kind in (None, each.name)]
        run_kind = next((each for each in kinds if name in each.tables), None)
        if not run_kind:
            names = ", ".join(dict.fromkeys(table for each in kinds for table in each.tables))
            raise BadInputError(f"there is no table {name!r}; use one of {names}")
        table_columns = run_kind.tables[name].names
        # A backfill's table `weeks` has its own column `run`.
        id_column = run_kind.name if "run" in table_columns else "run"
        sources = {"plant": "plant", run_kind.period_key: run_kind.period_key, id_column: "id"}
        keys = {
            column: key
            for column, key in sources.items()
            if column and key and column not in table_columns
        }
        parts = []
        for directory in self.list_directories(run_kind.name, plant):
            try:
                record = load_run(directory, name)
                require_original(directory, record.manifest)
            except (CorruptionError, MissingDataError) as error:
                warnings.warn(f"a DAMAGED run is left out: {error}", stacklevel=2)
                continue
            values = {column: record.manifest[key] for column, key in keys.items()}
            parts.append(record.tables[name].assign(**values))
        columns = [*keys, *table_columns]
        if not parts:
            return pd.DataFrame(columns=columns)
        return pd.concat(parts, ignore_index=True).reindex(columns=columns)

    # Plant files: data that a plant's runs share, outside any run's directory

    def put_plant_file(self, plant: str, directory: str, name: str, content: bytes) -> None:
        """Create or replace the file `name` in `plant`'s subdirectory `directory`, atomically."""
        self.put_file(f"plant={get_directory_name(plant)}/{directory}/{name}", content)

    def list_plant_files(self, plant: str, directory: str) -> dict[str, str]:
        """Map each file name in `plant`'s subdirectory `directory` to its path for `read_file`."""
        with self._translate_errors(f"list {directory}"):
            paths = self._list_children(f"{self._get_plant_path(plant)}/{directory}", "")
        names = [path.rpartition("/")[2] for path in paths]
        return {name: f"plant={get_directory_name(plant)}/{directory}/{name}" for name in names}

    # Checkpoints: partial results of a run in progress, keyed by its problem's fingerprint

    def save_checkpoint(self, fingerprint: str, name: str, content: bytes) -> None:
        """Store `content` with a checksum, so that a truncated checkpoint reads as absent."""
        stored = compute_checksum(content).encode() + content
        # A concurrent run of the same problem may finish, and delete the directory.
        with self._translate_errors("save a checkpoint"), suppress(FileNotFoundError):
            self._write(self._get_work_path(f"{fingerprint}/{name}"), stored)

    def checkpoint(self, fingerprint: str, name: str) -> bytes | None:
        """Read a checkpoint. Return None if it is absent or corrupt."""
        try:
            stored = bytes(self._filesystem.cat_file(self._get_work_path(f"{fingerprint}/{name}")))
        except OSError:
            return None
        checksum, content = stored[:_CHECKSUM_LENGTH], stored[_CHECKSUM_LENGTH:]
        return content if compute_checksum(content).encode() == checksum else None

    def clear_checkpoints(self, fingerprint: str) -> None:
        """Delete the checkpoints of `fingerprint`, if there are any."""
        with suppress(OSError):
            self._filesystem.rm(self._get_work_path(fingerprint), recursive=True)


def _get_partition_value(path: str) -> str:
    return path.rpartition("=")[2]


def _exclude_copies(directories: list[str]) -> list[str]:
    """Return `directories` without those that add a suffix, such as `.bak`, to another's names."""
    ids = tuple(map(_get_partition_value, directories))
    by_id: dict[tuple[str, str], str] = {}
    for directory in sorted(directories, key=len):
        run_id = _get_partition_value(directory)
        if not run_id[:-1].startswith(ids):
            by_id.setdefault((get_relative_path(directory).partition("/")[0], run_id), directory)
    return sorted(by_id.values())


def build_run_path(manifest: Mapping[str, Any]) -> str:
    """Return the directory of the run of `manifest`, relative to its store."""
    kind = manifest["kind"]
    week = f"week={manifest['week']}/" if kind == PLAN.name else ""
    return f"plant={get_directory_name(manifest['plant'])}/{week}{kind}={manifest['id']}"


def require_original(directory: str, manifest: Mapping[str, Any]) -> None:
    """Raise `CorruptionError` if `directory` is in a store, but not where `manifest` was saved."""
    expected = build_run_path(manifest)
    if "plant=" in directory and get_relative_path(directory).rstrip("/") != expected:
        raise CorruptionError(
            f"{directory} is a copy of {expected}, and never counts; move it out of the store"
        )


def get_relative_path(directory: str) -> str:
    """Return a run's `directory` relative to its store, which stays valid if the store moves."""
    return "plant=" + directory.rpartition("plant=")[2]


def get_partition_keys(record: Record) -> dict[str, Any]:
    """Return the `plant`, `week` and `run` id of the plan `record`."""
    manifest = record.manifest
    return {"plant": manifest["plant"], "week": manifest["week"], "run": manifest["id"]}


def _encode_parquet(table: pa.Table) -> bytes:
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(table, buffer, compression="zstd")
    return buffer.getvalue()
