"""Run the scenario of test_soak.py under a real `vpp serve`, with SIGKILL and a memory check."""

import random
import signal
import time

import pandas as pd
import pytest

from tests.support.served import DAY, MONDAY, ORDERS, madrid, open_desk
from tests.support.soak import (
    DAYS,
    DOWNTIME_DAYS,
    NO_DATA_RETRIES,
    UNPUBLISHED_DAY,
    WEEKS,
    assert_matches_reference,
    correct_prices,
    run_reference,
)

MAX_GROWTH_MB = 40


class Soak:
    """Drive `vpp serve` day by day, with faults on randomly chosen days."""

    def __init__(self, desk, scheduler, seed):
        self.desk = desk
        self.scheduler = scheduler
        self.random = random.Random(seed)
        served = [day for day in DAYS[1:] if day not in (*DOWNTIME_DAYS, UNPUBLISHED_DAY)]
        early = [day for day in served if day < DOWNTIME_DAYS[-1]]
        flow_week, late_week = self.random.sample([day for day in early if day in WEEKS], 2)
        others = self.random.sample([day for day in early if day not in WEEKS], 4)
        self.kill_targets = dict(
            zip([flow_week, *others], ("flow", "flow", "serve", "server"), strict=False)
        )
        self.late_price_days = {late_week, others[-1], UNPUBLISHED_DAY}
        self.correction_days = set(self.random.sample(served, 4))
        self.memory_mb = []

    def start_service(self):
        self.desk.serve("--scheduler", self.scheduler)

    def simulate_day_orders(self, day):
        """Simulate the morning before `day`, with the faults that were chosen for it."""
        desk = self.desk
        eve = day - DAY
        if day in self.correction_days:
            correct_prices(desk, day)
        if day in self.late_price_days:
            desk.advance(madrid(eve, "10:00" if day in WEEKS else "10:30"), late_days=1)
            desk.wait_for_alert("failed", "run" if day in WEEKS else "orders", day)
            desk.wait_until(lambda: not desk.find_child("prefect.engine"))
            time.sleep(3)  # the reconciler must observe the failure before the clock advances
        if day == UNPUBLISHED_DAY:
            desk.advance(madrid(eve, "12:00"))
            desk.wait_for_alert("missed", "orders", day)
            return
        desk.advance(madrid(eve, "10:40"))
        if desk.process.poll() is not None:
            self.start_service()
        if day in self.kill_targets:
            self.kill_process(self.kill_targets[day])
        run_reference(desk, day, self.scheduler)
        desk.wait_for_alert("ready", "orders", day)
        if day > DOWNTIME_DAYS[-1]:
            processes = desk.process, desk.find_child("server_process")
            self.memory_mb.append([process.memory_info().rss / 1e6 for process in processes])

    def kill_process(self, target):
        desk = self.desk
        desk.wait_until(lambda: desk.query_by_state("flow_runs", "RUNNING"))
        time.sleep(self.random.uniform(0, 0.5))
        if target == "serve":
            desk.stop(signal.SIGKILL)
            self.start_service()
        else:
            desk.find_child("server_process" if target == "server" else "prefect.engine").kill()


@pytest.mark.exhaustive
@pytest.mark.long
def test_eight_weeks_with_killed_processes_match_reference(tmp_path, scheduler, monkeypatch):
    with open_desk(tmp_path, madrid(MONDAY - DAY, "09:00"), ORDERS + NO_DATA_RETRIES) as desk:
        monkeypatch.setenv("VPP_CLOCK_FILE", desk.environment["VPP_CLOCK_FILE"])
        soak = Soak(desk, scheduler, seed=2024)
        soak.start_service()
        for day in DAYS:
            if day not in DOWNTIME_DAYS:
                soak.simulate_day_orders(day)
            elif desk.process.poll() is None:
                desk.stop(signal.SIGKILL)
        desk.wait_until_runs_end()
        desk.stop()
        assert desk.vpp("verify").code == 0

    assert_matches_reference(desk)
    assert desk.get_alerts("crashed")
    assert desk.get_alerts("server")
    growth_mb = pd.DataFrame(soak.memory_mb).iloc[[2, -1]].diff().iloc[-1]
    assert (growth_mb < MAX_GROWTH_MB).all(), soak.memory_mb
