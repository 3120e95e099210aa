"""The reconciler on the real clock and the shared Prefect server. No runner polls for its runs."""

from types import SimpleNamespace
from uuid import uuid4

import pandas as pd
import pytest
from prefect import get_client
from prefect.client.schemas.actions import DeploymentUpdate
from prefect.flow_engine import run_flow
from prefect.runner import Runner
from prefect.states import Running, Scheduled

from flows.overrides import load_settings
from flows.scheduling.deployments import PrefectLauncher
from flows.scheduling.reconciler import Reconciler
from flows.weekly import plan_week
from storage.store.catalogue import list_stored_runs
from tasks.inputs.period import get_next_monday
from tasks.runtime.run_key import SERVED_PLANT_VARIABLE
from tests.support.commands import vpp
from tests.support.served import NAME, ORDERS, format_schedule, open_desk

pytestmark = pytest.mark.slow


@pytest.fixture
def service(tmp_path, joined, scheduler, monkeypatch):
    """Yield a plant with a unique name, whose weekly issue time is the current minute."""
    name = f"plant-{uuid4().hex[:8]}"
    now = pd.Timestamp.now("UTC").floor("min")
    # Local time is far from midnight in the chosen zone, so the week cannot change mid-test.
    issue_time = now.tz_convert("Asia/Tokyo" if now.hour < 12 else "America/Bogota")
    with open_desk(tmp_path) as desk, get_client(sync_client=True) as client:
        monkeypatch.setenv("VPP_WEBHOOK_URL", desk.environment["VPP_WEBHOOK_URL"])
        monkeypatch.setenv(SERVED_PLANT_VARIABLE, name)
        launcher = PrefectLauncher(Runner(), client)
        plant = str(desk.plant)
        parameters = {"plant": plant, "store": desk.store.location, "scheduler": scheduler}

        def write_plant(extra, name=name):
            desk.write_plant(extra)
            text = desk.plant.read_text().replace(f'"{NAME}"', f'"{name}"')
            desk.plant.write_text(f'timezone = "{issue_time.tz}"\n{text}')

        write_plant(format_schedule(issue_time))
        yield SimpleNamespace(
            name=name,
            desk=desk,
            client=client,
            launcher=launcher,
            issue_time=issue_time,
            week=get_next_monday(issue_time, str(issue_time.tz)),
            write_plant=write_plant,
            create_reconciler=lambda: Reconciler(
                load_settings(plant), desk.store, parameters, launcher
            ),
            read_deployment=lambda flow: client.read_deployment_by_name(f"{flow}/{name}"),
        )


def test_plant_file_edits_replace_crons(service):
    def list_crons(flow):
        return [each.schedule.cron for each in service.read_deployment(flow).schedules]

    service.write_plant('[schedule]\nday = "sunday"\nat = "23:59"\n' + ORDERS)
    reconciler = service.create_reconciler()
    assert (list_crons("plan-week"), list_crons("day-orders")) == (["59 23 * * 0"], ["30 10 * * *"])
    service.write_plant('[schedule]\nday = "friday"\nat = "23:58"\n')
    reconciler.reconcile()
    assert (list_crons("plan-week"), list_crons("day-orders")) == (["58 23 * * 5"], [])
    deployment = service.read_deployment("plan-week")
    assert service.launcher.read_schedule_ids(deployment.id) == {deployment.schedules[0].id}
    service.write_plant("", name=f"{service.name}-renamed")
    reconciler.reconcile()
    assert list_crons("plan-week") == []


def test_pause_blocks_catch_up_and_restart_closes_leftover_runs(service):
    client, launcher = service.client, service.launcher
    reconciler = service.create_reconciler()
    deployment = service.read_deployment("plan-week")
    for is_active in (False, True):
        client.update_deployment_schedule(deployment.id, deployment.schedules[0].id, is_active)
        reconciler.reconcile()
        assert len(launcher.list_unfinished_runs(deployment.id)) == is_active
    (overdue_run,) = launcher.list_unfinished_runs(deployment.id)
    assert overdue_run.name == f"{service.name} {service.week}"
    assert overdue_run.expected_start_time == service.issue_time

    service.create_reconciler().reconcile()
    assert launcher.read_state(overdue_run.id) is None
    (killed_run,) = launcher.list_unfinished_runs(deployment.id)
    client.set_flow_run_state(killed_run.id, Running(), force=True)
    service.create_reconciler()
    assert launcher.read_state(killed_run.id).is_crashed()
    (alert,) = service.desk.get_alerts("crashed", "run", service.week)
    assert alert["flow_run_id"] == str(killed_run.id)


def test_pause_outlasts_restart_unless_earlier_release_set_it(service):
    def restart_and_read_pause():
        service.create_reconciler().reconcile()
        current = service.read_deployment("plan-week")
        return current.paused, [schedule.active for schedule in current.schedules]

    client = service.client
    service.create_reconciler()
    deployment = service.read_deployment("plan-week")
    client.update_deployment_schedule(deployment.id, deployment.schedules[0].id, active=False)
    assert restart_and_read_pause() == (False, [False])
    client.pause_deployment(deployment.id)
    assert restart_and_read_pause()[0]
    assert not service.launcher.list_unfinished_runs(deployment.id)

    client.update_deployment(deployment.id, DeploymentUpdate(version="hash of the flow's file"))
    assert restart_and_read_pause() == (False, [True])


def test_cron_run_plans_its_week_once_and_is_retagged_after_adoption(service, scheduler):
    client, desk = service.client, service.desk
    reconciler = service.create_reconciler()
    deployment = service.read_deployment("plan-week")
    cron_run = client.create_flow_run_from_deployment(
        deployment.id,
        parameters=deployment.schedules[0].parameters,
        state=Scheduled(scheduled_time=service.issue_time.tz_convert("UTC").to_pydatetime()),
    )
    reconciler.reconcile()
    assert [run.id for run in service.launcher.list_unfinished_runs(deployment.id)] == [cron_run.id]

    run_flow(plan_week, flow_run=cron_run, parameters=cron_run.parameters)
    reconciler.reconcile()
    assert not service.launcher.list_unfinished_runs(deployment.id)
    (plan,) = list_stored_runs(desk.store, "run")
    assert plan.period == service.week
    assert pd.Timestamp(plan.manifest["issue_time"]) == service.issue_time
    assert [alert["flow_run_id"] for alert in desk.get_alerts()] == [str(cron_run.id)]
    assert client.read_flow_run(cron_run.id).tags == ["record"]

    store = "--store", desk.store.location
    options = "--week", service.week, "--beta", 0, "--scheduler", scheduler, "--no-server"
    trial = vpp("plan", desk.plant, *options, *store, "--json").json
    assert vpp("adopt", trial["run_dir"], *store).code == 0
    reconciler.reconcile()
    assert client.read_flow_run(cron_run.id).tags == ["superseded"]
