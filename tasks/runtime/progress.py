"""Progress for the terminal: at most one line every two seconds, with the remaining time."""

import logging
import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

LOG = logging.getLogger("vpp")
_INTERVAL_S = 2.0
_LONGEST_SILENCE_S = 15.0
# Only the latest steps are timed, since the first ones include loading and compilation.
_TIMED_STEP_COUNT = 20
# Steps that end this soon were resumed from a checkpoint, and are not timed.
_RESUMED_WITHIN_S = 0.2


def format_duration(seconds: float) -> str:
    """Format `seconds` with the precision of an estimate.

    >>> [format_duration(seconds) for seconds in (0.2, 42.4, 200, 9000)]
    ['1 s', '42 s', '3 min', '2.5 h']
    """
    if seconds < 90:
        return f"{max(round(seconds), 1)} s"
    if seconds < 90 * 60:
        return f"{round(seconds / 60)} min"
    return f"{seconds / 3600:.1f} h"


class ProgressBar:
    """A counter of finished steps that logs its progress under `title`."""

    def __init__(self, title: str, total: int = 0) -> None:
        self._title = title
        self._total = total
        self._done = 0
        self._started_at = time.monotonic()
        self._shown_at = self._started_at
        self._samples = deque([(self._started_at, 0)], maxlen=_TIMED_STEP_COUNT + 1)

    def __call__(self, done: int, total: int) -> None:
        """Report that `done` of `total` steps have finished."""
        now = time.monotonic()
        if now - self._started_at < _RESUMED_WITHIN_S:
            self._samples.clear()
        self._samples.append((now, done))
        if done == total or now - self._shown_at > _INTERVAL_S:
            self._shown_at = now
            self.show(
                f"{self._title}: {done}/{total}{self._format_remaining_time(total)}", done / total
            )

    def _format_remaining_time(self, total: int) -> str:
        earlier_at, done_earlier = self._samples[0]
        now, done = self._samples[-1]
        if not done_earlier < done < total:
            return ""
        step_s = (now - earlier_at) / (done - done_earlier)
        return f", about {format_duration(step_s * (total - done))} left"

    def advance(self, *_: object) -> None:
        """Count one finished step. Arguments are ignored, so that it can be any callback."""
        self._done += 1
        self(self._done, self._total)

    def show(self, text: str, share: float) -> None:
        """Log `text`. `share` is the finished fraction, from 0 to 1."""
        LOG.info(text)


@contextmanager
def log_heartbeat(activity: str = "working", limit_s: float | None = None) -> Iterator[None]:
    """Log a line whenever the log has been idle, as during one long solve.

    `limit_s` is the time limit of the whole block, if it has one.
    """
    started_at = time.monotonic()
    has_logged = threading.Event()
    ended = threading.Event()

    def record_activity(_: logging.LogRecord) -> bool:
        has_logged.set()
        return True

    def log_while_idle() -> None:
        while not ended.wait(_LONGEST_SILENCE_S):
            if not has_logged.is_set():
                left_s = (limit_s or 0) - (time.monotonic() - started_at)
                left = (
                    f", {format_duration(left_s)} left until the time limit" if left_s > 0 else ""
                )
                LOG.info("still %s%s", activity, left)
            has_logged.clear()

    thread = threading.Thread(target=log_while_idle, name="vpp-heartbeat", daemon=True)
    LOG.addFilter(record_activity)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()
        LOG.removeFilter(record_activity)
