"""A small plant under a real `vpp serve`, whose clock, prices and webhook the test controls."""

import json
import os
import signal
import time
from contextlib import ExitStack, contextmanager
from datetime import date, timedelta

import pandas as pd
import psutil

from storage.atomic import replace_atomically
from storage.clock import find_last_known_day, get_day_ahead_known_at
from storage.sources.prices.records import to_market_days
from storage.store.catalogue import list_period_runs
from storage.store.record import get_run_of_record
from storage.store.runs import RunStore
from storage.synthetic import generate_prices
from tests.support import prefect_api, servers
from tests.support.commands import EXECUTABLE, Outcome
from tests.support.processes import (
    filter_running,
    find_free_port,
    run_process,
    wait_for_log,
    wait_until,
)
from tests.support.weeks import LIGHT, write_prices

NAME = "desk"
MONDAY = date(2024, 10, 7)
DAY = timedelta(days=1)
WEEK = timedelta(weeks=1)
ORDERS = "[orders]\nscheduled = true\n"
SMALL_ORDERS = ORDERS + "scenarios = 20\nlook_ahead_days = 2\n"
BID = "[bid]\nscheduled = true\nprice_scenarios = 2\nweather_scenarios = 2\npareto_divisions = 0\n"
LOCAL_SERVER = {"PREFECT_API_URL": ""}
_PLANT = f"""name = "{NAME}"

[[thermal]]
name = "engine"
min_power_mw = 10
max_power_mw = 30
min_up_h = 3
min_down_h = 2
cold_start_h = 4
startup_ramp_mw = 30
shutdown_ramp_mw = 30
ramp_up_mw_per_h = 30
ramp_down_mw_per_h = 30
fixed_cost_eur_per_h = 20
initial_status_h = -5
variable_cost_eur_per_mwh = 64
hot_start_eur = 300
cold_start_eur = 300

[[battery]]
name = "cells"
power_mw = 10
energy_mwh = 30
initial_energy_mwh = 12
charge_efficiency = 0.95
discharge_efficiency = 0.95

[[contract]]
name = "week base"
sell = [{{ mw = 20, eur_per_mwh = 64 }}]

[data]
prices = "prices.csv"
{LIGHT}"""


def madrid(day, local_time):
    """Return `local_time` on `day` in Madrid."""
    return pd.Timestamp(f"{day} {local_time}", tz="Europe/Madrid")


def format_schedule(issue_time):
    """Return a `[schedule]` section with the weekday and local time of `issue_time`."""
    return f'[schedule]\nday = "{issue_time:%A}"\nat = "{issue_time:%H:%M}"\n'


class Desk:
    """A plant file with its store, prices and webhook. If `now` is None, the clock is real."""

    def __init__(self, directory, hook, now, extra):
        self.directory = directory
        self.hook = hook
        self.plant = directory / "plant.toml"
        self.store = RunStore(directory / "vpp-store")
        self.port = find_free_port()
        self.api = f"http://127.0.0.1:{self.port}/api"
        self.environment = LOCAL_SERVER | {
            "VPP_WEBHOOK_URL": f"{hook.url}/s3cret",
            "PREFECT_RUNNER_POLL_FREQUENCY": "1",
        }
        self.process = None
        self._stack = ExitStack()
        self._commands = 0
        today = (now or pd.Timestamp.now("UTC")).date()
        self.prices = generate_prices(today - 10 * WEEK, today + 10 * WEEK, 65, 1)
        self.write_plant(extra)
        if now is None:
            write_prices(directory / "prices.csv", self.prices)
        else:
            self.environment["VPP_CLOCK_FILE"] = str(directory / "clock.txt")
            self.advance(now)

    def set_password(self):
        """Give the next `vpp serve` a password, which `query` then sends."""
        self.environment["PREFECT_SERVER_API_AUTH_STRING"] = "desk:s3cret"
        self.api = self.api.replace("//", "//desk:s3cret@")

    def write_plant(self, extra):
        with replace_atomically(self.plant) as temporary:
            temporary.write_text(_PLANT + extra)

    def advance(self, now, late_days=0):
        """Set the clock to `now`, and publish the known prices except the last `late_days`."""
        last_day = find_last_known_day(get_day_ahead_known_at, now) - late_days * DAY
        with replace_atomically(self.directory / "prices.csv") as temporary:
            write_prices(temporary, self.prices[to_market_days(self.prices.index).date <= last_day])
        with replace_atomically(self.directory / "clock.txt") as temporary:
            temporary.write_text(now.isoformat())

    def start(self, *arguments, env=None):
        """Start a `vpp` process in the plant's directory. It is killed when the desk closes."""
        self._commands += 1
        command = [EXECUTABLE, *arguments, "--store", self.store.location]
        logs = self.directory / f"command-{self._commands}"
        return self._stack.enter_context(run_process(command, logs, self.environment | (env or {})))

    def vpp(self, *arguments):
        """Run a command as a process, and return its outcome."""
        process = self.start(*arguments)
        code = process.wait(300)
        return Outcome(code, process.out.read_text(), process.err.read_text())

    def serve(self, *options, env=None):
        home = self.directory / "vpp-store/index.html"
        started_at = time.time()
        self.process = self.start("serve", self.plant, "--port", self.port, *options, env=env)
        wait_for_log(self.process, "Ctrl-C stops")
        self.wait_until(
            lambda: home.exists() and home.stat().st_mtime > started_at
        )  # the first review

    def wait_until(self, condition):
        """Wait for `condition`, and fail if `vpp serve` exits first."""

        def is_condition_met():
            assert self.process.poll() is None, self.process.err.read_text()
            return condition()

        return wait_until(is_condition_met)

    def stop(self, stop=signal.SIGINT):
        """Stop `vpp serve` with the signal `stop`, and assert that no child process remains."""
        children = self.process.children(recursive=True)
        if stop == signal.SIGINT:
            os.killpg(self.process.pid, stop)
        else:
            self.process.send_signal(stop)
        self.process.wait(120)
        wait_until(lambda: not filter_running(children), 60)
        log = self.process.err.read_text() + self.process.out.read_text()
        assert "Traceback" not in log, log
        assert "s3cret" not in log

    def find_child(self, fragment):
        """Return a live descendant of `vpp serve` whose command line contains `fragment`."""
        for process in filter_running(self.process.children(recursive=True)):
            try:
                if fragment in " ".join(process.cmdline()):
                    return process
            except psutil.NoSuchProcess:
                continue
        return None

    def query(self, resource, **criteria):
        """Return Prefect's `flow_runs`, `task_runs` or `deployments` that match `criteria`."""
        return prefect_api.post(f"{self.api}/{resource}/filter", criteria)

    def query_by_state(self, resource, *states):
        return self.query(resource, **{resource: {"state": {"type": {"any_": states}}}})

    def wait_until_runs_end(self):
        """Wait until Prefect shows no unfinished flow run or task run."""
        for resource in ("flow_runs", "task_runs"):
            self.wait_until(
                lambda resource=resource: (
                    not self.query_by_state(resource, "SCHEDULED", "PENDING", "RUNNING")
                )
            )

    def get_alerts(self, event=None, kind=None, period=None):
        """Return the webhook's messages, filtered by any of `event`, `kind` and `period`."""
        expected = {"event": event, "kind": kind, "period": period and str(period)}
        messages = [json.loads(request.body) for request in self.hook.requests]
        return [
            message
            for message in messages
            if all(value in (None, message[key]) for key, value in expected.items())
        ]

    def wait_for_alert(self, event, kind=None, period=None):
        return self.wait_until(lambda: self.get_alerts(event, kind, period))[-1]

    def list_runs(self, kind, period):
        return list_period_runs(self.store, kind, NAME, period)

    def get_record(self, kind, period):
        return get_run_of_record(self.store, kind, NAME, period)


@contextmanager
def open_desk(directory, now=None, extra=""):
    """Yield a `Desk`, and kill its processes on exit."""
    with servers.serve_http(lambda _: servers.Reply()) as hook:
        desk = Desk(directory, hook, now, extra)
        with desk._stack:
            yield desk
