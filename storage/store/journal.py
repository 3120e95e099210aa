"""A plant's journal: append-only logs of schedule changes, adoptions, alerts and trades.

Each entry is an immutable JSON file with a unique name, so concurrent writers cannot collide.
"""

import getpass
import json
import re
from datetime import date
from typing import Any

from storage import clock
from storage.store.checksum import dump_with_checksum, verify_checksum
from storage.store.filesystem import CorruptionError
from storage.store.migrations import migrate_alert
from storage.store.runs import RunStore, create_run_id
from vpp_models.errors import BadInputError

JOURNAL_VERSION = 1
SERVED = "served"
ADOPTIONS = "adoptions"
ALERTS = "alerts"
CONTRACTS = "contracts"
# These have a log for each delivery day, such as `results/2025-06-09`.
RESULTS = "results"
METERS = "meters"
type Entry = dict[str, Any]
_ENTRY_NAME = re.compile(r"\d{6}-.*\.json")
_UNTIL = re.compile(r"-until-([\d-]{10})\.json$")
_DAY_NAME = re.compile(r"\d{4}-\d\d-\d\d")


def get_user_name() -> str | None:
    """Return the login name of this process's user; None if it has none, as in a container."""
    try:
        return getpass.getuser()
    except KeyError, OSError:
        return None


def list_partitions(store: RunStore, plant: str, log: str) -> list[date]:
    """List the delivery days that have a log under `log`, which is `RESULTS` or `METERS`."""
    names = store.list_plant_files(plant, f"journal/{log}")
    return [date.fromisoformat(name) for name in names if _DAY_NAME.fullmatch(name)]


def list_logs(store: RunStore, plant: str) -> list[str]:
    """List every log that the journal of `plant` may have."""
    daily = (
        f"{log}/{day}" for log in (RESULTS, METERS) for day in list_partitions(store, plant, log)
    )
    return [SERVED, ADOPTIONS, ALERTS, CONTRACTS, *daily]


def write_entry(
    store: RunStore, plant: str, log: str, entry: Entry, until: date | None = None
) -> None:
    """Append `entry`, with the current time, to `log`. `until` is the last day that it affects."""
    header = {"at": clock.now().isoformat(), "simulated": clock.is_simulated()}
    content = dump_with_checksum({"format_version": JOURNAL_VERSION, **header, **entry})
    # Two ids of the same millisecond need not sort in order of creation.
    number = max(_parse_sequence_numbers(list_entry_paths(store, plant, log)), default=0) + 1
    name = f"{number:06}-{create_run_id()}{f'-until-{until}' if until else ''}.json"
    store.put_plant_file(plant, f"journal/{log}", name, content)


def list_entry_paths(store: RunStore, plant: str, log: str) -> list[str]:
    """List the store-relative path of each entry in `log`, oldest first."""
    paths = store.list_plant_files(plant, f"journal/{log}")
    return [path for name, path in paths.items() if _ENTRY_NAME.fullmatch(name)]


def _parse_sequence_numbers(paths: list[str]) -> set[int]:
    return {int(path.rpartition("/")[2].partition("-")[0]) for path in paths}


def _read_entry(store: RunStore, log: str, path: str) -> Entry:
    """Read, verify and migrate the entry at `path`. Raise `CorruptionError` if it is corrupt."""
    try:
        stored = json.loads(store.read_file(path))
        if stored["format_version"] <= JOURNAL_VERSION:
            entry = verify_checksum(stored)
            return migrate_alert(entry) if log == ALERTS else entry
    except ValueError, KeyError, TypeError:
        raise CorruptionError(
            f"{store.location}/{path} is damaged; restore it from a backup"
        ) from None
    raise BadInputError(f"{store.location}/{path} is of a newer format; upgrade vpp-planner")


def read_log(
    store: RunStore, plant: str, log: str, max_count: int = 0, since: date | None = None
) -> tuple[list[Entry], list[str]]:
    """Return the entries of `log`, oldest first, and an error for each missing or corrupt one.

    A positive `max_count` reads only that many of the newest entries. An entry whose `until`
    is before `since` is not opened.
    """
    paths = list_entry_paths(store, plant, log)
    numbers = _parse_sequence_numbers(paths)
    entries = []
    errors = [
        f"{store.location}/{paths[0].rpartition('/')[0]} lacks its entry {number}; restore it"
        for number in range(1, max(numbers, default=0))
        if number not in numbers
    ]
    for path in paths[-max_count:]:
        if since and (until := _UNTIL.search(path)) and until[1] < str(since):
            continue
        try:
            entries.append(_read_entry(store, log, path))
        except CorruptionError as error:
            errors.append(str(error))
    return entries, errors
