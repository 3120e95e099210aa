"""Progress gives the time that is left, and a long silence is broken."""

import logging
from types import SimpleNamespace

import pytest

from tasks.runtime import progress
from tests.support.processes import wait_until


@pytest.fixture
def lines(monkeypatch):
    heard = []
    handler = logging.Handler()
    handler.emit = lambda record: heard.append(record.getMessage())
    log = logging.Logger("heard")
    log.addHandler(handler)
    monkeypatch.setattr(progress, "LOG", log)
    return heard


@pytest.fixture
def clock(monkeypatch):
    now = SimpleNamespace(s=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: now.s))
    return now


def count(clock, total, steps_s):
    progress_bar = progress.ProgressBar("weeks", total)
    for step_s in steps_s:
        clock.s += step_s
        progress_bar.advance()


def test_progress_lines_show_remaining_time(lines, clock):
    count(clock, 3, [60, 40, 50])
    assert lines == ["weeks: 1/3, about 2 min left", "weeks: 2/3, about 50 s left", "weeks: 3/3"]


def test_resumed_steps_are_excluded_from_rate(lines, clock):
    count(clock, 20, [0.001] * 15 + [10])
    assert lines == ["weeks: 16/20, about 40 s left"]


def test_fast_steps_log_every_two_seconds_at_latest_rate(lines, clock):
    count(clock, 104, [30] + [0.125] * 40)
    assert len(lines) == 3
    assert lines[-1] == "weeks: 35/104, about 9 s left"


@pytest.mark.parametrize(
    ("limit_s", "line"),
    [(None, "still solving"), (600, "still solving, 10 min left until the time limit")],
)
def test_heartbeat_logs_when_idle(limit_s, line, lines, clock, monkeypatch):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE_S", 0.01)
    with progress.log_heartbeat("solving", limit_s):
        wait_until(lambda: len(lines) > 1)
    assert set(lines) == {line}
