"""Catch-up, retry and alert rules of `vpp serve`, with its reconciler and flows in this process."""

import errno
import os
import threading
from contextlib import ExitStack
from pathlib import Path
from uuid import uuid4

import pandas as pd
import pytest
from prefect.client.schemas.objects import CreatedBy
from prefect.states import Cancelled, Pending

from flows.scheduling.service import _reconcile_in_background
from tasks.runtime.alerts import list_recent_alerts, post_alerts_in_background
from tests.support import servers
from tests.support.in_process_service import open_service
from tests.support.processes import wait_until
from tests.support.served import BID, DAY, MONDAY, NAME, SMALL_ORDERS, WEEK, madrid

SUNDAY = MONDAY - DAY
TUESDAY, WEDNESDAY, THURSDAY, FRIDAY = (MONDAY + offset * DAY for offset in range(1, 5))


@pytest.fixture
def start_service(tmp_path):
    with ExitStack() as stack:

        def start(now, extra="", scheduler=None):
            service = stack.enter_context(open_service(tmp_path, now, extra, scheduler))
            service.start()
            return service, service.desk

        yield start


def list_events(desk):
    return [alert["event"] for alert in desk.get_alerts()]


@pytest.mark.slow
def test_restart_before_gate_closure_makes_orders_and_bid_once(start_service, scheduler):
    service, desk = start_service(madrid(MONDAY, "10:25"), SMALL_ORDERS + BID, scheduler)
    assert not service.launcher.runs
    desk.advance(madrid(MONDAY, "10:35"))
    for _ in range(2):
        service.kill()
        service.start()
        service.run_until_idle()
    for kind in ("orders", "bid"):
        assert service.launcher.list_states(kind) == ["COMPLETED"]
        assert len(desk.list_runs(kind, TUESDAY)) == 1
        assert len(desk.get_alerts("ready", kind, TUESDAY)) == 1


def test_gate_closures_during_downtime_are_reported_in_one_alert(start_service):
    service, desk = start_service(madrid(TUESDAY, "09:00"), SMALL_ORDERS)
    desk.advance(madrid(WEDNESDAY, "12:00"))
    for _ in range(2):
        service.kill()
        service.start()
    (alert,) = desk.get_alerts()
    assert (alert["event"], alert["period"]) == ("missed", f"{WEDNESDAY} to {THURSDAY}")
    assert "was not running" in alert["cause"]
    assert not service.launcher.runs


def test_orders_are_retried_every_five_minutes_until_prices_arrive(start_service):
    service, desk = start_service(madrid(THURSDAY, "09:00"), SMALL_ORDERS)
    for local_time, failure_count in [("10:30", 1), ("10:34", 1), ("10:35", 2), ("11:29", 3)]:
        service.advance_to(madrid(THURSDAY, local_time), late_days=1)
        assert service.launcher.list_states("orders") == ["FAILED"] * failure_count
    assert list_events(desk) == ["failed"]
    service.advance_to(madrid(THURSDAY, "11:30"), late_days=1)
    assert list_events(desk) == ["failed", "not-ready"]
    service.advance_to(madrid(THURSDAY, "11:40"))
    service.advance_to(madrid(THURSDAY, "12:00"))
    failed, not_ready, ready = desk.get_alerts()
    assert "not yet published" in failed["cause"]
    assert "closes at 12:00" in not_ready["cause"]
    assert (ready["event"], ready["period"]) == ("ready", str(FRIDAY))


def test_week_is_given_up_after_three_failures_until_plant_file_changes(start_service):
    service, desk = start_service(madrid(SUNDAY, "09:00"))
    for local_time, failure_count in [("10:00", 1), ("10:29", 1), ("10:30", 2), ("11:00", 3)]:
        assert not desk.get_alerts("missed")
        service.advance_to(madrid(SUNDAY, local_time), late_days=3)
        assert service.launcher.list_states("run") == ["FAILED"] * failure_count
    service.advance_to(madrid(SUNDAY, "13:00"))
    assert service.launcher.list_states("run") == ["FAILED"] * 3
    assert list_events(desk) == ["failed", "missed"]
    assert "given up. The last try failed" in desk.get_alerts("missed", "run", MONDAY)[0]["cause"]

    desk.write_plant("# edited\n")
    service.reconciler.reconcile()
    assert service.launcher.list_states("run")[3:] == ["SCHEDULED"]


@pytest.mark.slow
def test_crashed_run_is_restarted_at_once_up_to_three_tries(start_service):
    service, desk = start_service(madrid(MONDAY, "10:30"), SMALL_ORDERS)
    service.launcher.crash_points = ["before-save"] * 4
    service.run_until_idle()
    assert service.launcher.list_states("orders") == ["CRASHED"] * 3
    alerted_ids = [alert["flow_run_id"] for alert in desk.get_alerts("crashed", "orders", TUESDAY)]
    assert alerted_ids == list(map(str, service.launcher.runs))
    service.advance_to(madrid(MONDAY, "12:00"))
    assert "The last try crashed" in desk.get_alerts("missed", "orders", TUESDAY)[0]["cause"]


def test_result_saved_before_crash_is_reported_and_not_recomputed(start_service):
    service, desk = start_service(madrid(MONDAY, "10:30"), SMALL_ORDERS)
    service.launcher.crash_points = ["after-save"]
    service.run_until_idle()
    assert service.launcher.list_states("orders") == ["CRASHED"]
    assert list_events(desk) == ["crashed", "ready"]

    Path(desk.get_record("orders", TUESDAY).directory, "orders.csv").write_text("truncated")
    service.start()
    assert "orders.csv has changed" in desk.get_alerts("damaged", "orders", TUESDAY)[0]["cause"]
    assert service.launcher.list_states("orders") == ["CRASHED"]


def test_restart_crashes_running_runs_and_replaces_overdue_ones(start_service):
    service, desk = start_service(madrid(SUNDAY, "10:00"))
    (killed_id,) = service.launcher.runs
    service.kill()
    service.start()
    _, overdue_id = service.launcher.runs
    service.start()
    assert overdue_id not in service.launcher.runs
    assert service.launcher.list_states("run") == ["CRASHED", "SCHEDULED"]
    (alert,) = desk.get_alerts("crashed", "run", MONDAY)
    assert (alert["plant"], alert["flow_run_id"]) == (NAME, str(killed_id))


@pytest.mark.parametrize(
    ("pending_min", "expected_states"), [(9, ["PENDING"]), (11, ["CRASHED", "SCHEDULED"])]
)
def test_run_pending_for_ten_minutes_is_replaced(start_service, pending_min, expected_states):
    service, _ = start_service(madrid(SUNDAY, "10:00"))
    (run,) = service.launcher.runs.values()
    pending_since = pd.Timestamp.now("UTC") - pd.Timedelta(minutes=pending_min)
    service.launcher.set_state(run, Pending(timestamp=pending_since.to_pydatetime()))
    for _ in range(2):
        service.reconciler.reconcile()
    assert service.launcher.list_states("run") == expected_states


def test_run_queued_by_replaced_cron_is_deleted(start_service):
    service, _ = start_service(madrid(SUNDAY, "10:00"))
    (run,) = service.launcher.runs.values()
    run.auto_scheduled = True
    run.created_by = CreatedBy(id=uuid4(), type="SCHEDULE")
    service.reconciler.reconcile()
    assert run.id not in service.launcher.runs
    assert service.launcher.list_states("run") == ["SCHEDULED"]


def test_cancelled_run_and_paused_schedule_are_not_started_and_are_reported(start_service):
    service, desk = start_service(madrid(MONDAY, "10:30"), SMALL_ORDERS)
    (run,) = service.launcher.runs.values()
    service.launcher.set_state(run, Cancelled())
    service.advance_to(madrid(MONDAY, "11:00"))
    service.advance_to(madrid(MONDAY, "12:00"))
    service.launcher.paused_kinds.add("orders")
    service.advance_to(madrid(TUESDAY, "11:00"))
    service.advance_to(madrid(TUESDAY, "12:00"))
    assert service.launcher.list_states("orders") == ["CANCELLED"]
    assert "cancelled" in desk.get_alerts("missed", "orders", TUESDAY)[0]["cause"]
    assert "paused" in desk.get_alerts("missed", "orders", WEDNESDAY)[0]["cause"]


def test_weeks_beyond_catch_up_weeks_are_reported_and_oldest_pending_starts_first(start_service):
    service, desk = start_service(madrid(SUNDAY, "09:00"), "[schedule]\ncatch_up_weeks = 2\n")
    desk.advance(madrid(SUNDAY + 3 * WEEK, "10:00"))
    service.start()
    service.reconciler.reconcile()
    (alert,) = desk.get_alerts()
    assert (alert["event"], alert["period"]) == ("missed", f"{MONDAY} to {MONDAY + WEEK}")
    assert [run.name for run in service.launcher.runs.values()] == [f"{NAME} {MONDAY + 2 * WEEK}"]


def test_invalid_plant_file_is_reported_once_and_valid_edit_takes_effect(start_service):
    service, desk = start_service(madrid(FRIDAY, "10:40"))
    for _ in range(2):
        desk.plant.write_text("[[thermal")
        service.reconciler.reconcile()
    (alert,) = desk.get_alerts()
    assert (alert["event"], alert["plant"]) == ("plant-file", NAME)
    assert "mended" in alert["cause"]
    assert not service.launcher.runs

    desk.write_plant('[schedule]\nday = "friday"\nat = "10:35"\n' + SMALL_ORDERS)
    service.reconciler.reconcile()
    assert {run.name: run.expected_start_time for run in service.launcher.runs.values()} == {
        f"{NAME} {MONDAY + WEEK}": madrid(FRIDAY, "10:35"),
        f"{NAME} orders {FRIDAY + DAY}": madrid(FRIDAY, "10:30"),
    }


def test_undelivered_alert_is_posted_again_at_next_review(start_service, monkeypatch):
    service, desk = start_service(madrid(MONDAY, "09:00"))
    monkeypatch.setattr("tasks.runtime.alerts._BACKOFF_S", 0)
    desk.hook.script += [servers.Reply(status=500)] * 6
    desk.plant.write_text("[[thermal")
    service.run_until_idle()
    service.run_until_idle()
    assert len(desk.hook.requests) == 6
    monkeypatch.setattr("flows.scheduling.reconciler._REVIEW_INTERVAL_S", 0)
    service.run_until_idle()
    service.run_until_idle()
    assert list_events(desk) == ["plant-file"] * 7


def test_unresponsive_webhook_does_not_delay_orders(start_service, monkeypatch):
    service, desk = start_service(madrid(MONDAY, "09:00"), SMALL_ORDERS)
    may_respond = threading.Event()

    def respond_when_released(_request):
        may_respond.wait(60)
        return servers.Reply()

    def list_delivered():
        return [entry["delivered"] for entry in list_recent_alerts(desk.store, NAME)]

    with servers.serve_http(respond_when_released) as hook, monkeypatch.context() as patched:
        patched.setenv("VPP_WEBHOOK_URL", hook.url)
        with post_alerts_in_background():
            desk.advance(madrid(TUESDAY, "10:35"))  # the gate for Tuesday was missed
            for _ in range(3):
                service.reconciler.reconcile()
            assert service.launcher.list_states("orders") == ["SCHEDULED"]
            assert list_delivered() == [False]
            may_respond.set()
            wait_until(lambda: list_delivered() == [True])
        assert len(hook.requests) == 1


def test_full_disk_sends_one_alert_and_leaves_no_partial_file(start_service, monkeypatch):
    service, desk = start_service(madrid(MONDAY, "09:00"), SMALL_ORDERS)

    def raise_no_space(_descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as full_disk:
        full_disk.setattr(os, "fsync", raise_no_space)
        for local_time in ("10:30", "11:30", "12:00", "12:10"):
            service.advance_to(madrid(MONDAY, local_time))
        (alert,) = desk.get_alerts()
        assert alert["event"] == "server"
        assert "No space left on device" in alert["cause"]
        assert not list(Path(desk.store.location, ".work").iterdir())
    service.run_until_idle()
    assert list_events(desk) == ["server", "missed"]
    assert "disk was full" in desk.get_alerts("missed")[0]["cause"]
    assert [entry["event"] for entry in list_recent_alerts(desk.store, NAME)] == list_events(desk)


def test_simulated_clock_in_future_queues_one_run_that_is_due(start_service):
    future_day = (pd.Timestamp.now() + 60 * DAY).date()
    service, _ = start_service(madrid(future_day, "10:40"), SMALL_ORDERS)
    for _ in range(3):
        service.reconciler.reconcile()
    assert service.launcher.list_states("orders") == ["SCHEDULED"]
    now = pd.Timestamp.now("UTC")
    assert all(run.expected_start_time <= now for run in service.launcher.runs.values())


def test_repeated_tick_failures_send_one_alert_without_error_text(start_service, monkeypatch):
    service, desk = start_service(madrid(SUNDAY, "09:00"))
    failed_calls = []

    def raise_connection_error(deployment_id):
        failed_calls.append(deployment_id)
        raise ConnectionError("http://user:s3cret@127.0.0.1")

    with monkeypatch.context() as outage:
        outage.setattr(service.launcher, "list_unfinished_runs", raise_connection_error)
        with _reconcile_in_background(service.reconciler, service.settlements, desk.store, 0.01):
            wait_until(lambda: len(failed_calls) > 12)
        wait_until(lambda: not any("tick_until" in each.name for each in threading.enumerate()))
    (alert,) = desk.get_alerts()
    assert alert["event"] == "server"
    assert alert["cause"].endswith("(ConnectionError).")
