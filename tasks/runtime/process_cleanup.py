"""Kill the processes that `vpp serve` started when it exits, even by SIGKILL.

They inherit a random marker in their environment. A watchdog process waits for its standard input
to close, which happens on any exit of its parent, and then kills each process with that marker.
"""

import os
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil

_MARKER_VARIABLE = "VPP_STARTED_BY_SERVE"


def is_under_serve() -> bool:
    """Return whether this process descends from `vpp serve`."""
    return _MARKER_VARIABLE in os.environ


@contextmanager
def kill_descendants_on_exit() -> Iterator[None]:
    """Kill each process started within the block when the block or this process ends."""
    marker = uuid.uuid4().hex
    with subprocess.Popen(
        [sys.executable, "-P", __file__, marker], stdin=subprocess.PIPE, start_new_session=True
    ):
        os.environ[_MARKER_VARIABLE] = marker
        try:
            yield
        finally:
            del os.environ[_MARKER_VARIABLE]


def _kill_marked_processes(marker: str) -> list[psutil.Process]:
    killed = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(_MARKER_VARIABLE) == marker:
                process.kill()
                killed.append(process)
    return killed


def _kill_after_parent_exits(marker: str) -> None:
    sys.stdin.buffer.read()
    # A process may spawn another before it is killed.
    while killed := _kill_marked_processes(marker):
        psutil.wait_procs(killed, timeout=0.2)


if __name__ == "__main__":
    _kill_after_parent_exits(sys.argv[1])
