"""A stage that is defined only here, with three windows a day, is scheduled like any other."""

import os

import pandas as pd
import pyarrow as pa
import pytest
from prefect import flow

from flows.options import OrderOptions
from flows.overrides import load_settings
from flows.scheduling.deployments import build_crons
from flows.scheduling.reconciler import describe_schedule
from flows.scheduling.roles import assign_role
from flows.scheduling.run_locks import lock_window
from flows.scheduling.stage_flows import StageFlow
from storage.store.catalogue import list_stored_runs
from storage.store.kinds import RunKind, register_kind, unregister_kind
from storage.store.lookup import find_run_of_record
from storage.store.manifests import StageManifest
from storage.store.reader import Record
from storage.store.runs import RunStore, create_run_id
from tasks.runtime.notify import FLOW_HOOKS
from tasks.schedule_state import find_due_window
from tasks.windows import TIMETABLES, DecisionWindow, Timetable
from tests.support.in_process_service import open_service
from tests.support.served import DAY, MONDAY, NAME, madrid
from vpp_models import Horizon, MissingDataError

STAGE = "block"
HOUR = pd.Timedelta(hours=1)
TUESDAY = MONDAY + DAY


class BlockTimetable(Timetable):
    """Blocks from 04:00, 12:00 and 20:00, each issued two hours and closed one hour ahead."""

    name = STAGE

    def list_windows(self, settings, delivery_date):
        starts = [madrid(delivery_date, f"{hour}:00").tz_convert("UTC") for hour in (4, 12, 20)]
        return [
            DecisionWindow(STAGE, delivery_date, start - 2 * HOUR, start - HOUR, Horizon(start, 4))
            for start in starts
        ]

    def is_scheduled(self, settings):
        return True


@flow(name=STAGE, **FLOW_HOOKS)
def decide_block(plant, store, delivery_start: str, overrides=None, scheduled: bool = False):
    settings, run_store = load_settings(plant), RunStore(store)
    window = BlockTimetable().get_window(settings, pd.Timestamp(delivery_start))
    if os.environ.get("BLOCK_DATA_IS_LATE"):
        raise MissingDataError("the block's data is late")
    with lock_window(window, settings, run_store):
        manifest = {
            "kind": STAGE,
            "id": create_run_id(),
            "plant": settings.name,
            "synthetic": True,
            "warnings": [],
            "settings": settings.model_dump(mode="json"),
            "delivery_start": delivery_start,
            "issue_time": window.issue_time.isoformat(),
            "role": assign_role(window, settings, run_store, scheduled=scheduled).role,
        }
        return run_store.save(Record(manifest, {"offer": pd.DataFrame({"mw": [5.0]})}), {})


@pytest.fixture
def service(tmp_path, monkeypatch):
    """Yield a service that was started on MONDAY at 09:00."""
    tables = {"offer": pa.schema({"mw": pa.float64()})}
    kind = RunKind(STAGE, tables, StageManifest, noun="block offer", period_key="delivery_start")
    register_kind(kind).attach(StageFlow(f"{__name__}:decide_block", OrderOptions))
    monkeypatch.setitem(TIMETABLES, STAGE, BlockTimetable())
    try:
        with open_service(tmp_path, madrid(MONDAY, "09:00")) as service:
            service.start()
            yield service
    finally:
        unregister_kind(STAGE)


def format_start(day, local_time):
    return str(madrid(day, local_time).tz_convert("UTC"))


def test_crons_follow_issue_times(service):
    settings = service.reconciler.settings
    assert build_crons(settings) == {
        "run": [("0 10 * * 0", "Europe/Madrid")],
        STAGE: [(f"0 {hour} * * *", "Europe/Madrid") for hour in (2, 10, 18)],
    }
    assert "02:00, 10:00, 18:00 in Madrid it makes the block offer" in describe_schedule(settings)
    due_window = find_due_window(BlockTimetable(), settings, madrid(MONDAY, "18:00"))
    assert due_window.delivery_start == madrid(MONDAY, "20:00")


def test_each_window_of_one_day_has_its_own_run_of_record(service):
    store = service.desk.store
    for local_time in ("10:00", "10:30", "18:00", "19:30"):
        service.advance_to(madrid(MONDAY, local_time))
    starts = [madrid(MONDAY, "12:00"), madrid(MONDAY, "20:00")]
    runs = list_stored_runs(store, STAGE)
    assert [run.period for run in runs] == starts
    directories = [
        find_run_of_record(store, STAGE, NAME, start, None).directory for start in starts
    ]
    assert directories == [run.directory for run in runs]
    directory, (notice,) = find_run_of_record(
        store, STAGE, NAME, starts[1], madrid(MONDAY, "17:59")
    )
    assert (directory, notice.code.key) == (None, "later-run-ignored")
    assert [(alert["event"], alert["period"]) for alert in service.desk.get_alerts()] == [
        ("ready", format_start(MONDAY, "12:00")),
        ("ready", format_start(MONDAY, "20:00")),
    ]
    rows = service.run_command("runs", "--json").json["days"]
    assert [(row["day"], row["standing"]) for row in rows] == [(str(MONDAY), "record")] * 2
    assert [pd.Timestamp(row["delivery_start"]) for row in rows] == starts


def test_late_and_missed_windows_are_reported_once(service, monkeypatch):
    desk = service.desk
    monkeypatch.setenv("BLOCK_DATA_IS_LATE", "1")
    for local_time in ("10:00", "10:30", "11:00"):
        service.advance_to(madrid(MONDAY, local_time))
    alerts = desk.get_alerts(kind=STAGE, period=format_start(MONDAY, "12:00"))
    assert [alert["event"] for alert in alerts] == ["failed", "not-ready", "missed"]
    assert "closes at 11:00" in alerts[1]["cause"]

    desk.advance(madrid(TUESDAY, "09:00"))
    for _ in range(2):
        service.kill()
        service.start()
    _, outage = desk.get_alerts("missed", STAGE)
    expected = format_start(MONDAY, "20:00"), format_start(TUESDAY, "04:00")
    assert (outage["first_period"], outage["last_period"]) == expected
