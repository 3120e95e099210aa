"""The services that the tests share are started once, and never outlive their test run."""

import os
import signal
import sys

import pytest
from distributed import Client

from tests.support.commands import ROOT
from tests.support.plants import make_thermal
from tests.support.processes import filter_running, run_process, wait_until

INNER_TESTS = """
import time
from pathlib import Path

import pytest


@pytest.mark.parametrize("number", [0, 1])
def test_waits(number, api_url, scheduler):
    Path(f"{number}.draft").write_text(f"{api_url} {scheduler}")
    Path(f"{number}.draft").rename(f"{number}.addresses")
    time.sleep(600)
"""


def test_workers_import_test_modules(scheduler):
    with Client(scheduler, set_as_default=False) as client:
        assert client.submit(make_thermal, name="sent").result().name == "sent"


@pytest.mark.exhaustive
@pytest.mark.parametrize("ending", ["ctrl-c", "kill"])
def test_services_are_shared_and_end_with_test_run(tmp_path, ending):
    (tmp_path / "test_inner.py").write_text(INNER_TESTS)
    command = [sys.executable, "-m", "pytest", "-p", "tests.conftest", "--numprocesses", 2]
    environment = {"PYTHONPATH": str(ROOT), "TMPDIR": str(tmp_path)}
    with run_process(command, tmp_path, environment) as run:
        wait_until(lambda: len(list(tmp_path.glob("*.addresses"))) == 2 or run.poll() is not None)
        assert (tmp_path / "0.addresses").read_text() == (tmp_path / "1.addresses").read_text()
        children = run.children(recursive=True)
        assert sum("tests.support.service_host" in child.cmdline() for child in children) == 2
        os.killpg(run.pid, signal.SIGINT if ending == "ctrl-c" else signal.SIGKILL)
        run.wait(120)
        wait_until(lambda: not filter_running(children), 60)
