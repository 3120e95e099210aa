"""Detect flow runs whose process was killed, which Prefect cannot.

Each run holds a file lock and leaves a marker file. The operating system releases the lock however
its holder ends, so a marker with a free lock belongs to a dead run. Prefect is imported only once a
marker is found, because it reads the server's address on import.
"""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import UUID

import httpx
from filelock import FileLock, Timeout

from storage.atomic import replace_atomically

if TYPE_CHECKING:
    from prefect.client.orchestration import SyncPrefectClient

UNFINISHED_STATES = ("PENDING", "RUNNING", "CANCELLING")
KILLED_MESSAGE = "Its process was killed, or its machine stopped."
_FOREIGN_MARKER_TTL_S = 7 * 86400  # for a run that another Prefect server recorded
_locks_by_run: dict[str, FileLock] = {}


def _get_marker_directory(local_directory: Path) -> Path:
    return local_directory / ".prefect" / "running"


def mark_alive(local_directory: Path, run_id: str, run_key: Mapping[str, Any]) -> None:
    """Acquire the lock of `run_id`, and write its marker. An empty `run_key` disables its alert."""
    if run_id in _locks_by_run:
        return
    directory = _get_marker_directory(local_directory)
    directory.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
    lock = FileLock(directory / f"{run_id}.lock", thread_local=False)
    lock.acquire()
    _locks_by_run[run_id] = lock
    with replace_atomically(directory / f"{run_id}.json") as marker:
        marker.write_text(json.dumps(run_key))


def mark_ended(run_id: str) -> None:
    """Delete the marker and release the lock of `run_id`, if this process holds them."""
    if lock := _locks_by_run.pop(run_id, None):
        Path(lock.lock_file).with_suffix(".json").unlink(missing_ok=True)
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def has_markers(local_directory: Path) -> bool:
    """Return whether any run is running or has died."""
    return any(_get_marker_directory(local_directory).glob("*.json"))


def close_tasks(client: SyncPrefectClient, flow_run_filter: Mapping[str, Any]) -> None:
    """End the unfinished task runs of the finished flow runs that match `flow_run_filter`."""
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter  # noqa: PLC0415
    from prefect.client.schemas.objects import State  # noqa: PLC0415
    from prefect.states import Completed, Crashed  # noqa: PLC0415

    task_filter = {"state": {"type": {"any_": [*UNFINISHED_STATES, "SCHEDULED"]}}}
    for flow_states, create_state in (
        (["COMPLETED"], Completed),
        (["CRASHED", "FAILED", "CANCELLED"], Crashed),
    ):
        flow_filter = {**flow_run_filter, "state": {"type": {"any_": flow_states}}}
        for task in client.read_task_runs(
            flow_run_filter=FlowRunFilter.model_validate(flow_filter),
            task_run_filter=TaskRunFilter.model_validate(task_filter),
        ):
            state: State[Any] = create_state(message="Its flow run has ended.")
            client.set_task_run_state(task.id, state, force=True)


def close_dead_runs(local_directory: Path) -> None:
    """Mark each dead run and its tasks as crashed, and send its alert."""
    run_keys = []
    with suppress(httpx.HTTPError):  # the next call retries
        for marker in sorted(_get_marker_directory(local_directory).glob("*.json")):
            lock_path = marker.with_suffix(".lock")
            with suppress(Timeout, FileNotFoundError), FileLock(lock_path, timeout=0):
                run_keys.append(_close_dead_run(marker))
                lock_path.unlink(missing_ok=True)
    for run_key in filter(None, run_keys):
        # These take seconds to import, and the server's process seldom needs them.
        from tasks.runtime.alerts import Event  # noqa: PLC0415
        from tasks.runtime.run_key import FlowRunKey  # noqa: PLC0415

        FlowRunKey(**run_key).send_alert(Event.CRASHED, KILLED_MESSAGE, "CRASHED")


def _close_dead_run(marker: Path) -> dict[str, Any]:
    """Crash the run of `marker`, and delete that. Return its run key if it was unfinished."""
    from prefect import get_client  # noqa: PLC0415
    from prefect.exceptions import ObjectNotFound  # noqa: PLC0415
    from prefect.states import Crashed  # noqa: PLC0415

    run_key: dict[str, Any] = json.loads(marker.read_text() or "{}")
    with get_client(sync_client=True) as client:
        try:
            run = client.read_flow_run(UUID(marker.stem))
        except ObjectNotFound:
            if time.time() - marker.stat().st_mtime > _FOREIGN_MARKER_TTL_S:
                marker.unlink()
            return {}
        is_unfinished = run.state_type in UNFINISHED_STATES
        if is_unfinished:
            client.set_flow_run_state(run.id, Crashed(message=KILLED_MESSAGE), force=True)
        close_tasks(client, {"id": {"any_": [run.id]}})
    marker.unlink()
    return run_key if is_unfinished else {}
