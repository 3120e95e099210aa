"""Pending and missed windows, the roles of manual runs, and alert delivery."""

import json
from datetime import date

import pandas as pd
import pytest

from flows.overrides import load_settings
from flows.scheduling.roles import assign_role, record_schedule
from storage.store.journal import ALERTS, write_entry
from tasks.runtime.alerts import Alert, Event, send_alert_once
from tasks.schedule_state import ScheduleState, get_period, get_warning_time
from tasks.windows import ORDERS_TIMETABLE, TIMETABLES
from tests.support import servers
from tests.support.served import DAY, MONDAY, NAME, ORDERS, WEEK, madrid, open_desk
from tests.support.stored_plans import store_plan


@pytest.fixture
def desk(tmp_path, monkeypatch):
    """Yield a desk with no process, on the Wednesday before MONDAY."""
    with open_desk(tmp_path, madrid(MONDAY - 5 * DAY, "09:00"), ORDERS) as desk:
        for name in ("VPP_CLOCK_FILE", "VPP_WEBHOOK_URL"):
            monkeypatch.setenv(name, desk.environment[name])
        desk.settings = load_settings(str(desk.plant))
        yield desk


def list_pending(desk, stage, day, local_time):
    state = ScheduleState(desk.settings, desk.store, madrid(day, local_time))
    return list(map(get_period, state.list_pending_windows(TIMETABLES[stage])))


def list_missed(desk, stage, day, local_time, active_periods=()):
    state = ScheduleState(desk.settings, desk.store, madrid(day, local_time))
    spans = state.list_missed_spans(TIMETABLES[stage], active_periods)
    return [list(map(get_period, span)) for span in spans]


def test_weeks_are_pending_from_first_serving_within_catch_up_weeks(desk):
    record_schedule(desk.store, str(desk.plant), {})
    assert list_pending(desk, "run", MONDAY - DAY, "09:59") == []
    assert list_pending(desk, "run", MONDAY - DAY, "10:00") == [MONDAY]
    weeks = [MONDAY + index * WEEK for index in range(6)]
    last_monday = desk, "run", weeks[-1], "08:00"
    assert list_pending(*last_monday) == weeks[2:]
    assert list_missed(*last_monday, weeks[2:]) == [weeks[:2]]
    alert = Alert(Event.MISSED, NAME, "run", str(weeks[0]), last_period=str(weeks[1]))
    send_alert_once(alert, desk.store)
    assert list_missed(*last_monday, weeks[2:]) == []
    store_plan(desk.store, desk.settings, weeks[3], role="scheduled")
    store_plan(desk.store, desk.settings, weeks[4], role="trial")
    assert list_pending(*last_monday) == weeks[4:]


@pytest.mark.parametrize(
    ("planned_offsets", "day_offset", "local_time", "expected_offsets"),
    [
        ([], -1, "09:59", []),
        ([], -1, "10:00", [0]),
        ([], 2, "10:00", []),
        ([-1], -1, "09:00", []),
        ([-1], 15, "09:00", [0, 1, 2]),
        ([-11], 15, "09:00", [-1, 0, 1, 2]),
    ],
)
def test_first_start_catches_up_only_after_existing_plan(
    desk, planned_offsets, day_offset, local_time, expected_offsets
):
    for offset in planned_offsets:
        store_plan(desk.store, desk.settings, MONDAY + offset * WEEK)
    pending = list_pending(desk, "run", MONDAY + day_offset * DAY, local_time)
    assert pending == [MONDAY + offset * WEEK for offset in expected_offsets]


def test_early_manual_plan_is_pending_until_its_week_starts(desk):
    record_schedule(desk.store, str(desk.plant), {})
    friday = madrid(MONDAY - 3 * DAY, "12:00").isoformat()
    store_plan(desk.store, desk.settings, MONDAY, role="redone", issue_time=friday)
    assert list_pending(desk, "run", MONDAY - DAY, "10:00") == [MONDAY]
    assert list_pending(desk, "run", MONDAY, "00:00") == []


def test_day_is_pending_until_gate_closure_and_then_missed(desk):
    record_schedule(desk.store, str(desk.plant), {})
    eve = MONDAY - 5 * DAY
    pending = [list_pending(desk, "orders", eve, time) for time in ("10:29", "10:30", "12:00")]
    assert pending == [[], [eve + DAY], []]
    assert list_missed(desk, "orders", eve, "11:59") == []
    assert list_missed(desk, "orders", eve + DAY, "12:00") == [[eve + DAY, eve + 2 * DAY]]
    assert list_missed(desk, "bid", eve + DAY, "12:00") == []


def test_span_in_0_2_alert_is_not_reported_again(desk):
    record_schedule(desk.store, str(desk.plant), {})
    days = [MONDAY - offset * DAY for offset in (4, 3, 2)]
    entry = Alert(Event.MISSED, NAME, "orders").build_payload()
    del entry["first_period"], entry["last_period"]
    write_entry(desk.store, NAME, ALERTS, entry | {"period": f"{days[0]} to {days[1]}"})
    assert list_missed(desk, "orders", days[1], "12:00") == [days[2:]]


@pytest.mark.parametrize(
    ("day", "gate_utc"), [("2024-03-31", "03-30 11:00"), ("2024-04-01", "03-31 10:00")]
)
def test_deadline_and_warning_follow_madrid_time(desk, day, gate_utc):
    day = date.fromisoformat(day)
    gate_closure = pd.Timestamp(f"2024-{gate_utc}Z")
    window = ORDERS_TIMETABLE.get_window(desk.settings, day)
    assert window.deadline == gate_closure
    assert get_warning_time(window) == gate_closure - pd.Timedelta(minutes=30)
    late_window = ORDERS_TIMETABLE.get_window(
        desk.settings.apply_overrides(bid={"at": "11:40"}), day
    )
    assert get_warning_time(late_window) == gate_closure - pd.Timedelta(minutes=10)


def test_manual_run_is_trial_unless_it_matches_schedule_in_time(desk, monkeypatch):
    def get_role(stage="run", period=MONDAY, plant=str(desk.plant), beta=None, **options):
        settings = load_settings(plant, beta=beta)
        window = TIMETABLES[stage].get_window(settings, period)
        return assign_role(window, settings, desk.store, scheduled=False, **options).role

    assert (get_role(beta=0), get_role(backtest="backfill")) == ("by-hand", "backtest")
    store_plan(desk.store, desk.settings, MONDAY - WEEK, scheduled=True)  # as release 0.1 did
    assert (get_role(), get_role(beta=0)) == ("by-hand", "trial")

    record_schedule(desk.store, str(desk.plant), {})
    monkeypatch.chdir(desk.directory)
    assert get_role() == get_role(plant="plant.toml") == get_role(beta=0.5) == "redone"
    assert get_role(beta=0) == get_role(deviation="its initial state differs") == "trial"
    assert get_role(backtest="backfill") == "backtest"
    assert get_role(period=MONDAY - WEEK) == "trial"
    assert get_role(period=MONDAY - 2 * WEEK) == "redone"
    tomorrow = MONDAY - 4 * DAY
    assert (get_role("orders", tomorrow), get_role("orders", tomorrow - DAY)) == ("redone", "trial")
    desk.write_plant("[risk]\nbeta = 0\n")
    assert (get_role(), get_role(beta=0.5)) == ("redone", "trial")


def test_run_that_resets_scheduled_key_to_default_is_trial(desk):
    desk.plant.write_text("terminal_values = false\n" + desk.plant.read_text())
    record_schedule(desk.store, str(desk.plant), {})
    window = TIMETABLES["run"].get_window(desk.settings, MONDAY)
    role, (notice,) = assign_role(window, desk.settings, desk.store, scheduled=False)
    assert role == "trial"
    assert "in terminal_values" in notice


def test_alert_is_posted_until_delivered_and_then_deduplicated(desk, monkeypatch):
    alert = Alert(Event.FAILED, "<!channel> & co", "run", str(MONDAY), "no prices")
    monkeypatch.setattr("tasks.runtime.alerts._BACKOFF_S", 0)
    monkeypatch.setenv("VPP_PAGES_URL", "https://user:s3cret@desk.example/pages/")
    desk.hook.script += [servers.Reply(status=500)] * 3
    for _ in range(3):
        send_alert_once(alert, desk.store)
    assert len(desk.hook.requests) == 4
    body = json.loads(desk.hook.requests[-1].body)
    assert body["text"] == (
        "vpp-planner: &lt;!channel&gt; &amp; co, plan for the week of 2024-10-07: FAILED. "
        "no prices https://desk.example/pages/index.html"
    )
    assert not any("s3cret" in path.read_text() for path in desk.directory.rglob("*.json"))

    monkeypatch.setenv("VPP_WEBHOOK_ON", "Problems")
    send_alert_once(Alert(Event.READY, NAME, "run", str(MONDAY)), desk.store)
    assert len(desk.hook.requests) == 4
