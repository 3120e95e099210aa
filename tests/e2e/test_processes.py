"""The installed command as a process: in any directory, interrupted and killed."""

import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing

import httpx
import pytest

from storage.store.reader import load_run
from tests.support import servers
from tests.support.commands import EXECUTABLE, extract_plan_metrics, vpp
from tests.support.processes import filter_running, run_process, wait_for_log, wait_until
from tests.support.weeks import MONDAY, write_plant, write_week

LOCAL_SERVER = {"PREFECT_API_URL": ""}
LONG = {"replications": 60, "sample_size": 1000, "batch_size": 1000}


def _get_listening_addresses(processes):
    return {
        connection.laddr.ip
        for process in filter_running(processes)
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    }


@pytest.mark.exhaustive  # the gate runs `make demo`
def test_demo_is_labelled_synthetic_and_leaves_no_process(tmp_path):
    with run_process([EXECUTABLE, "demo", "--json"], tmp_path, LOCAL_SERVER) as process:
        wait_for_log(process, "replications")
        children = process.children(recursive=True)
        assert process.wait(300) == 0
    wait_until(lambda: not filter_running(children), 20)
    plan = json.loads(process.out.read_text())
    assert plan["synthetic"]
    assert "51 members" in load_run(plan["run_dir"]).manifest["sources"]["wind"]
    assert all(
        re.match(r"\[ *[\d.]+ s\]|warning: .*SYNTHETIC|note: .*ANCHORED", line)
        for line in process.err.read_text().splitlines()
    )


def get_unauthenticated_status(process):
    """Return the status that the command's own Prefect server gives a request with no password."""
    (server,) = (each for each in process.children() if "server_process" in str(each.cmdline()))
    (port,) = {each.laddr.port for each in server.net_connections() if each.status == "LISTEN"}
    url = f"http://127.0.0.1:{port}/api/flow_runs/filter"
    return httpx.post(url, json={}, timeout=60).status_code


def read_states(store, table):
    with closing(sqlite3.connect(store / ".prefect/prefect.db")) as database:
        return [state for (state,) in database.execute(f"SELECT state_type FROM {table}")]


@pytest.mark.slow
@pytest.mark.long
def test_plan_is_unchanged_by_sigkill_sigint_and_killed_worker(tmp_path, scheduler):
    arguments = write_week(tmp_path, **LONG)
    store = tmp_path / "vpp-store"
    command = [EXECUTABLE, "plan", *arguments, "--workers", 2, "--json"]
    (tmp_path / "tasks.py").write_text("raise SystemExit('the directory shadowed the package')")

    def wait_for_more_replications(process):
        def count_checkpoints():
            return len(list(store.glob(".work/*/optimise-*")))

        initial_count = count_checkpoints()
        wait_until(lambda: count_checkpoints() > initial_count + 2 or process.poll() is not None)
        assert process.poll() is None, process.err.read_text()

    def interrupt_plan(signal_number, environment):
        with run_process(command, tmp_path, environment) as process:
            wait_for_more_replications(process)
            process.suspend()  # so that it cannot finish during the checks
            children = process.children(recursive=True)
            assert _get_listening_addresses([process, *children]) == {"127.0.0.1"}
            assert get_unauthenticated_status(process) == 401
            if signal_number == signal.SIGINT:
                process.resume()
                os.killpg(process.pid, signal_number)
            else:
                process.kill()
            exit_code = process.wait(120)
            wait_until(lambda: not filter_running(children), 60)
        assert "Traceback" not in process.err.read_text()
        assert not list(store.glob("plant=*"))
        return exit_code

    with (
        servers.serve_http(lambda _: servers.Reply()) as webhook,
        servers.serve_http(lambda _: servers.Reply(status=502)) as proxy,
    ):
        proxies = dict.fromkeys(("HTTP_PROXY", "http_proxy", "HTTPS_PROXY", "ALL_PROXY"), proxy.url)
        environment = LOCAL_SERVER | proxies | {"NO_PROXY": "", "no_proxy": ""}
        environment["VPP_WEBHOOK_URL"] = webhook.url

        assert interrupt_plan(signal.SIGKILL, environment) == -signal.SIGKILL
        (alert,) = (json.loads(request.body) for request in webhook.requests)
        assert (alert["event"], alert["plant"], alert["period"]) == ("crashed", "demo", str(MONDAY))
        assert read_states(store, "flow_run") == ["CRASHED"]
        task_states = set(read_states(store, "task_run"))
        assert "COMPLETED" in task_states
        assert task_states.isdisjoint({"RUNNING", "PENDING"})

        assert interrupt_plan(signal.SIGINT, environment) == 130

        with run_process(command, tmp_path, environment) as process:
            wait_for_more_replications(process)
            children = process.children(recursive=True)
            next(each for each in children if "spawn_main" in str(each.cmdline())).kill()
            assert process.wait(300) == 0, process.err.read_text()
            wait_until(lambda: not filter_running(children), 60)
    assert proxy.requests == []
    assert json.loads(webhook.requests[-1].body)["event"] == "ready"
    log = process.err.read_text()
    assert int(re.search(r"resumed (\d+) of \d+ replications", log)[1]) >= 6
    assert all(re.match(r"\[ *[\d.]+ s\]|warning: |note: ", line) for line in log.splitlines()), log
    assert not list(store.glob(".work/*"))
    options = "--store", tmp_path / "reference", "--scheduler", scheduler, "--no-server", "--json"
    expected = vpp("plan", *arguments, *options).json
    assert extract_plan_metrics(json.loads(process.out.read_text())) == extract_plan_metrics(
        expected
    )


@pytest.mark.slow
def test_help_loads_nothing_heavy_and_solve_loads_no_prefect(tmp_path):
    def get_imported_modules(*arguments, code=0):
        result = subprocess.run(
            [sys.executable, "-X", "importtime", EXECUTABLE, *arguments],
            capture_output=True,
            text=True,
            check=False,
        )
        assert result.returncode == code
        return set(re.findall(r"\| +(\w+)$", result.stderr, re.MULTILINE))

    assert get_imported_modules("--help") & {"typer", "numpy", "pydantic", "prefect"} == {"typer"}
    (tmp_path / "mistyped.toml").write_text("[[thermal]]\nmin_up = 1")
    slow = {"numba", "xarray", "highspy", "httpx", "prefect", "distributed"}
    assert get_imported_modules("plan", tmp_path / "mistyped.toml", code=2) & {
        "pydantic",
        *slow,
    } == {"pydantic"}
    vpp("example", "case2-week2", tmp_path)
    assert get_imported_modules(
        "solve", tmp_path / "plant.toml", "--scenarios", tmp_path / "scenarios.csv"
    ) & {
        "highspy",
        "prefect",
        "distributed",
    } == {"highspy"}
    vpp("example", "demo", tmp_path).assert_error(2, "never overwritten")


def test_serving_beyond_loopback_needs_a_password(tmp_path, monkeypatch):
    monkeypatch.setattr("socket.create_server", lambda *_, **__: pytest.fail("it tried to listen"))
    monkeypatch.setenv("PYTHONSAFEPATH", "1")
    vpp("serve", write_plant(tmp_path), "--host", "0.0.0.0", "--store", tmp_path).assert_error(
        2, "PREFECT_SERVER_API_AUTH_STRING"
    )
