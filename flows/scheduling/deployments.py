"""Create a served plant's Prefect deployments, and operate on their flow runs."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Any, NamedTuple
from uuid import UUID

import pandas as pd
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.objects import FlowRun, State
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.states import Crashed, Scheduled
from prefect.types.entrypoint import EntrypointType

from flows.request import select_used_overrides
from flows.scheduling.launcher import Launcher, read_unfinished_runs
from flows.scheduling.stage_flows import get_stage_flow
from storage import clock
from storage.config.reader import PlantFile
from storage.store.kinds import PLAN, Period, get_kind
from storage.store.runs import RunStore, get_directory_name
from tasks.publish import tag_run_statuses
from tasks.runtime.live_runs import close_dead_runs, close_tasks
from tasks.runtime.progress import LOG
from tasks.schedule_state import get_period, get_timezone
from tasks.windows import TIMETABLES, DecisionWindow, Timetable, list_scheduled_timetables

_DAYS_PER_WEEK = 7
# Marks a deployment that only its operator pauses. Prefect's runner, by default, does at shutdown.
DEPLOYMENT_VERSION = "vpp-serve-2"


class Pause(NamedTuple):
    """What the operator has paused: a deployment, or one of its schedules."""

    deployment: bool = False
    schedule: bool = False


_NO_PAUSE = Pause()


def read_pause(client: SyncPrefectClient, name: str) -> Pause:
    """Read the operator's pause of the deployment `name`, which is `FLOW/DEPLOYMENT`."""
    with suppress(ObjectNotFound):
        deployment = client.read_deployment_by_name(name)
        if deployment.version == DEPLOYMENT_VERSION:
            return Pause(deployment.paused, not all(each.active for each in deployment.schedules))
    return _NO_PAUSE


def _get_qualified_name(stage: str, plant: str) -> str:
    stage_flow = get_stage_flow(stage)
    return f"{stage_flow.load_flow().name}/{stage_flow.get_deployment_name(plant)}"


def list_issue_weekdays(timetable: Timetable, settings: PlantFile) -> dict[time, set[int]]:
    """Map each local issue time of a stage to its weekdays, with Sunday as 0."""
    # A week without a clock change, which could shift an issue time.
    monday = date(clock.now().year, 1, 15)
    monday -= timedelta(days=monday.weekday())
    weekdays = defaultdict(set)
    for offset in range(0, _DAYS_PER_WEEK, timetable.cycle_days):
        for window in timetable.list_windows(settings, monday + timedelta(days=offset)):
            local_time = window.issue_time.tz_convert(get_timezone(timetable, settings))
            weekdays[local_time.time()].add(local_time.isoweekday() % _DAYS_PER_WEEK)
    return dict(sorted(weekdays.items()))


def build_crons(settings: PlantFile) -> dict[str, list[tuple[str, str]]]:
    """Map each scheduled stage to the cron expressions of its issue times, with their timezone."""
    return {
        timetable.name: [
            (_format_cron(local_time, weekdays), get_timezone(timetable, settings))
            for local_time, weekdays in list_issue_weekdays(timetable, settings).items()
        ]
        for timetable in list_scheduled_timetables(settings)
    }


def _format_cron(local_time: time, weekdays: set[int]) -> str:
    days = "*" if len(weekdays) == _DAYS_PER_WEEK else ",".join(map(str, sorted(weekdays)))
    return f"{local_time.minute} {local_time.hour} * * {days}"


def _get_scheduled_parameters(stage: str) -> dict[str, Any]:
    return {"scheduled": True, **get_stage_flow(stage).scheduled_parameters}


def build_deployment(
    stage: str, settings: PlantFile, parameters: Mapping[str, Any], pause: Pause = _NO_PAUSE
) -> Any:
    """Build the deployment of `stage`, with those of `parameters` that its flow accepts."""
    stage_flow = get_stage_flow(stage)
    flow = stage_flow.load_flow()
    accepted = {
        key: value for key, value in parameters.items() if key in flow.parameters.properties
    }
    overrides = select_used_overrides(
        stage_flow.options_type, dict(parameters.get("overrides") or {})
    )
    schedules = [
        Cron(
            cron,
            timezone=timezone,
            active=not pause.schedule,
            parameters=_get_scheduled_parameters(stage),
        )
        for cron, timezone in build_crons(settings)[stage]
    ]
    return flow.to_deployment(
        name=stage_flow.get_deployment_name(settings.name),
        schedules=None if clock.is_simulated() else schedules,  # a cron follows the wall clock
        parameters={**accepted, "overrides": overrides, **stage_flow.parameters},
        paused=pause.deployment,
        version=DEPLOYMENT_VERSION,
        entrypoint_type=EntrypointType.MODULE_PATH,
    )


def build_run_name(window: DecisionWindow, plant: str) -> str:
    """Return the name of the flow run for `window`."""
    stage = [] if window.stage == PLAN.name else [window.stage]
    return " ".join([get_directory_name(plant), *stage, str(get_period(window))])


def build_run_parameters(window: DecisionWindow) -> dict[str, Any]:
    """Return the parameters that make a run equivalent to the cron's run for `window`."""
    period_key = str(get_kind(window.stage).period_key)
    return {period_key: get_period(window).isoformat(), **_get_scheduled_parameters(window.stage)}


@dataclass(frozen=True)
class PrefectLauncher(Launcher):
    """Implement `Launcher` on a Prefect server. `runner` executes the queued runs."""

    runner: Runner
    client: SyncPrefectClient

    def deploy(self, settings: PlantFile, parameters: Mapping[str, Any]) -> dict[str, UUID]:
        stages = [timetable.name for timetable in list_scheduled_timetables(settings)]
        for stage in TIMETABLES:
            if stage not in stages or clock.is_simulated():
                self.unschedule(stage, settings.name)
        deployment_ids: dict[str, Any] = {}
        for stage in stages:
            name = _get_qualified_name(stage, settings.name)
            if any(pause := read_pause(self.client, name)):
                LOG.info("%s stays PAUSED; resume it in Prefect's UI", name)
            deployment = build_deployment(stage, settings, parameters, pause)
            deployment_ids[stage] = self.runner.add_deployment(deployment)
        return deployment_ids

    def unschedule(self, kind: str, plant: str) -> None:
        with suppress(ObjectNotFound):
            deployment = self.client.read_deployment_by_name(_get_qualified_name(kind, plant))
            for schedule in deployment.schedules:
                self.client.delete_deployment_schedule(deployment.id, schedule.id)

    def is_paused(self, deployment_id: UUID) -> bool:
        deployment = self.client.read_deployment(deployment_id)
        return deployment.paused or any(not schedule.active for schedule in deployment.schedules)

    def read_schedule_ids(self, deployment_id: UUID) -> set[UUID]:
        return {schedule.id for schedule in self.client.read_deployment(deployment_id).schedules}

    def queue_run(
        self,
        deployment_id: UUID,
        name: str,
        parameters: dict[str, Any],
        scheduled_time: pd.Timestamp,
    ) -> UUID:
        state: State[Any] = Scheduled(scheduled_time=scheduled_time.to_pydatetime())
        return self.client.create_flow_run_from_deployment(
            deployment_id, parameters=parameters, state=state, name=name
        ).id

    def list_unfinished_runs(self, deployment_id: UUID) -> list[FlowRun]:
        return read_unfinished_runs(self.client, deployment_id)

    def read_state(self, run_id: UUID) -> State[Any] | None:
        try:
            return self.client.read_flow_run(run_id).state
        except ObjectNotFound:
            return None

    def mark_crashed(self, run_id: UUID, message: str) -> None:
        self.client.set_flow_run_state(run_id, Crashed(message=message), force=True)

    def delete_run(self, run_id: UUID) -> None:
        with suppress(ObjectNotFound):
            self.client.delete_flow_run(run_id)

    def close_dead_runs(self, store: RunStore) -> None:
        close_dead_runs(store.local_directory)

    def close_orphaned_tasks(self, deployment_ids: Iterable[UUID]) -> None:
        close_tasks(self.client, {"deployment_id": {"any_": list(deployment_ids)}})

    def tag_runs(self, store: RunStore, kind: str, plant: str, period: Period) -> None:
        tag_run_statuses(self.client, store, kind, plant, period)
