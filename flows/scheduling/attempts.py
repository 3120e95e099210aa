"""Track the scheduled flow runs of one stage, and decide when to retry."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID

import pandas as pd
from prefect.client.schemas.objects import FlowRun, StateType

from flows.scheduling.launcher import Launcher
from flows.scheduling.stage_flows import get_stage_flow
from storage import clock
from storage.config.reader import PlantFile
from storage.store.kinds import Period
from tasks.runtime.alerts import Event
from tasks.runtime.live_runs import KILLED_MESSAGE
from tasks.runtime.notify import get_state_reason
from tasks.runtime.run_key import FlowRunKey, find_run_period
from tasks.schedule_state import get_period
from tasks.windows import DecisionWindow, Timetable

_MAX_ATTEMPTS = 3
_MAX_RETRY_DELAY_BEFORE_DEADLINE_MIN = 5
_START_TIMEOUT = pd.Timedelta(minutes=10)
_IMMINENT_START = pd.Timedelta(hours=1)


class Outcome(NamedTuple):
    """The final state of a flow run, and when it was observed."""

    state: StateType
    cause: str
    observed_at: pd.Timestamp


@dataclass
class Attempts:
    """The attempts for each period, since the service started or the plant file was edited."""

    timetable: Timetable
    deployment_id: UUID
    launcher: Launcher
    outcomes: dict[Period, list[Outcome]] = field(default_factory=lambda: defaultdict(list))
    active_periods: set[Period] = field(default_factory=set)
    _periods_by_run: dict[UUID, Period] = field(default_factory=dict)

    def close_leftover_runs(self) -> None:
        """Crash the runs that a previous service started, and delete those that it left overdue."""
        for run in self.launcher.list_unfinished_runs(self.deployment_id):
            if run.state_type is not StateType.SCHEDULED:
                self._crash_run(run, KILLED_MESSAGE)
            elif (run.auto_scheduled or run.parameters.get("scheduled")) and _is_due(run):
                self.launcher.delete_run(run.id)

    def track_run(self, run_id: UUID, window: DecisionWindow) -> None:
        """Start tracking a run that was just queued for `window`."""
        self._periods_by_run[run_id] = get_period(window)
        self.active_periods.add(get_period(window))

    def poll_runs(self, settings: PlantFile) -> bool:
        """Read the deployment's runs. Return whether any has ended since the last poll."""
        unfinished = {run.id: run for run in self._delete_stale_cron_runs()}
        ended_ids = [run_id for run_id in self._periods_by_run if run_id not in unfinished]
        for run_id in ended_ids:
            if state := self.launcher.read_state(run_id):  # a replaced cron's runs are deleted
                outcome = Outcome(state.type, get_state_reason(state), clock.now())
                self.outcomes[self._periods_by_run[run_id]].append(outcome)
            del self._periods_by_run[run_id]
        self.active_periods = set()
        for run in unfinished.values():
            if _has_start_timed_out(run):
                self._crash_run(run, "Its process never started.")
            if run.parameters.get("scheduled") and (
                period := find_run_period(self.timetable, run, settings)
            ):
                self._periods_by_run[run.id] = period
                if _is_due(run, _IMMINENT_START):
                    self.active_periods.add(period)
        return bool(ended_ids)

    def _delete_stale_cron_runs(self) -> list[FlowRun]:
        """Delete the runs that a replaced cron queued, and return the other unfinished runs.

        Prefect deletes them too, but misses any that its scheduler is queueing at the time.
        """
        runs = self.launcher.list_unfinished_runs(self.deployment_id)
        schedule_ids = self.launcher.read_schedule_ids(self.deployment_id)
        remaining = []
        for run in runs:
            is_queued = run.auto_scheduled and run.state_type is StateType.SCHEDULED
            if is_queued and run.created_by and run.created_by.id not in schedule_ids:
                self.launcher.delete_run(run.id)
            else:
                remaining.append(run)
        return remaining

    def _crash_run(self, run: FlowRun, cause: str) -> None:
        self.launcher.mark_crashed(run.id, cause)
        flow_name = get_stage_flow(self.timetable.name).load_flow().name
        FlowRunKey.from_flow_run(flow_name, run).send_alert(Event.CRASHED, cause, "CRASHED")

    def describe_last_attempt(self, window: DecisionWindow) -> str | None:
        """Describe how the last attempt for `window` ended, if there was one."""
        outcomes = self.outcomes.get(get_period(window))
        if not outcomes:
            return None
        return f"The last try {outcomes[-1].state.value.lower()}: {outcomes[-1].cause}"

    def is_exhausted(self, window: DecisionWindow) -> bool:
        """Return whether `window` was cancelled or has used all of its attempts.

        If `window` has a deadline, that alone limits its failures, and only crashes are counted.
        """
        states = [outcome.state for outcome in self.outcomes.get(get_period(window), ())]
        if window.deadline is not None:
            states = [state for state in states if state is not StateType.FAILED]
        return StateType.CANCELLED in states or len(states) >= _MAX_ATTEMPTS

    def can_start(self, window: DecisionWindow, settings: PlantFile) -> bool:
        """Return whether to start `window` now. Only a failure delays the retry."""
        period = get_period(window)
        if period in self.active_periods or self.is_exhausted(window):
            return False
        outcomes = self.outcomes.get(period)
        if not outcomes or outcomes[-1].state is not StateType.FAILED:
            return True
        delay_min = settings.schedule.late_data_wait_min
        if window.deadline is not None:
            delay_min = min(max(delay_min, 1), _MAX_RETRY_DELAY_BEFORE_DEADLINE_MIN)
        return clock.now() >= outcomes[-1].observed_at + pd.Timedelta(minutes=delay_min)


# Prefect stamps and starts its runs by the wall clock, so these two must not use `clock.now()`.


def _is_due(run: FlowRun, within: pd.Timedelta | None = None) -> bool:
    latest = pd.Timestamp.now("UTC") + (within or pd.Timedelta(0))
    return run.expected_start_time is None or pd.Timestamp(run.expected_start_time) <= latest


def _has_start_timed_out(run: FlowRun) -> bool:
    if not run.state or not run.state.is_pending():
        return False
    return pd.Timestamp(run.state.timestamp) + _START_TIMEOUT < pd.Timestamp.now("UTC")
