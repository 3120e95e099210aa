"""A child process that is restarted when it exits."""

import subprocess
import threading
import time
from collections.abc import Callable

_STOP_TIMEOUT_S = 15
_POLL_INTERVAL_S = 0.2
_MAX_EARLY_EXITS = 5
_MIN_UPTIME_S = 60


class SupervisedProcess:
    """A process, created by `start`, that exits when its standard input has data or closes.

    `start` makes the process. Once `keep_alive` is called it is made again after each death, and
    `on_death` is told whether it was: one that keeps dying at once is given up.
    """

    def __init__(self, start: Callable[[], subprocess.Popen[bytes]]) -> None:
        self._start = start
        self._process = start()
        self._stop_event = threading.Event()
        self._lock = threading.Lock()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def keep_alive(self, on_death: Callable[[bool], None]) -> None:
        """Restart the process after each exit, unless it repeatedly exits early.

        `on_death` is called after each exit, with whether the process was restarted.
        """
        threading.Thread(target=self._monitor_process, args=(on_death,), daemon=True).start()

    def _monitor_process(self, on_death: Callable[[bool], None]) -> None:
        early_exit_count = 0
        started_at = time.monotonic()
        while early_exit_count < _MAX_EARLY_EXITS and not self._stop_event.wait(_POLL_INTERVAL_S):
            with self._lock:
                if self.is_alive or self._stop_event.is_set():
                    continue
                is_early = time.monotonic() - started_at < _MIN_UPTIME_S
                early_exit_count = early_exit_count + 1 if is_early else 0
                should_restart = early_exit_count < _MAX_EARLY_EXITS
                if should_restart:
                    self._process.communicate()
                    self._process = self._start()
                    started_at = time.monotonic()
            on_death(should_restart)

    def stop(self) -> None:
        """Request an exit, and kill the process after a timeout."""
        self._stop_event.set()
        with self._lock:
            try:
                self._process.communicate(b"stop", timeout=_STOP_TIMEOUT_S)
            except subprocess.TimeoutExpired:
                pass
            finally:
                self._process.kill()
                self._process.wait()
