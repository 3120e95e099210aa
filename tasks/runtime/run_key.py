"""Identify a flow run by its plant, run kind and period."""

import os
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Self

import pandas as pd

from storage import DEFAULT_STORE, clock
from storage.config.reader import PlantFile, read_plant_file
from storage.store.kinds import STUDY, Period, get_kind, list_kinds
from storage.store.runs import HOME, RunStore
from tasks.runtime.alerts import Alert, Event, post_alert, send_alert_once
from tasks.schedule_state import find_due_window, get_period
from tasks.windows import PLAN_TIMETABLE, TIMETABLES, Timetable
from vpp_models.errors import VppError
from vpp_models.horizon import get_week_monday

if TYPE_CHECKING:
    from prefect.client.schemas.objects import FlowRun

# Set by `vpp serve`, so that its runs can name their plant when the plant file is invalid.
SERVED_PLANT_VARIABLE = "VPP_SERVED_PLANT"


def find_run_period(timetable: Timetable, run: FlowRun, settings: PlantFile) -> Period | None:
    """Return the period that `run` names, or else the one it is due for. None if it is invalid."""
    kind = get_kind(timetable.name)
    if value := run.parameters.get(kind.period_key or ""):
        period = kind.parse_period(value)
        return get_week_monday(period) if period and kind.period_key == "week" else period
    # Prefect's times are those of the wall clock.
    due_time = None if clock.is_simulated() else run.expected_start_time
    return get_period(find_due_window(timetable, settings, pd.Timestamp(due_time or clock.now())))


def _format_periods(kind: str, run: FlowRun, settings: PlantFile) -> tuple[str | None, str | None]:
    """Return the first and last period of `run` as text. The last is None if there is only one."""
    first: date | None = run.parameters.get("first")
    if first:
        return str(first), str(run.parameters.get("last") or "now")
    timetable = PLAN_TIMETABLE if kind == STUDY.name else TIMETABLES.get(kind)
    if not timetable:
        return None, None
    period = find_run_period(timetable, run, settings)
    return str(period or run.parameters[get_kind(timetable.name).period_key or ""]), None


@dataclass(frozen=True)
class FlowRunKey:
    """The fields of a flow run's alerts. They are stored, so that they outlive its process."""

    plant: str
    kind: str
    period: str | None
    store: str
    scheduled: bool
    flow_run: str
    flow_run_id: str
    last_period: str | None = None

    @classmethod
    def from_flow_run(cls, flow_name: str, run: FlowRun) -> Self:
        """Build the key of `run`. An unreadable plant file's stem replaces the plant's name."""
        path = Path(run.parameters.get("plant") or "market")
        try:
            settings = read_plant_file(path)
            plant = settings.name
        except VppError:
            settings = PlantFile(name="unreadable")  # for its default timetable
            plant = os.environ.get(SERVED_PLANT_VARIABLE) or path.stem
        kind = next((each.name for each in list_kinds() if each.flow_name == flow_name), flow_name)
        if run.parameters.get("market") in TIMETABLES:  # further markets share one flow
            kind = run.parameters["market"]
        first_period, last_period = _format_periods(kind, run, settings)
        return cls(
            plant=plant,
            kind=kind,
            period=first_period,
            store=RunStore(run.parameters.get("store") or DEFAULT_STORE).location,
            scheduled=bool(run.parameters.get("scheduled")),
            flow_run=run.name,
            flow_run_id=str(run.id),
            last_period=last_period,
        )

    def send_alert(self, event: Event, cause: str, state: str, page: str = HOME) -> None:
        """Post an alert about the run. That of a scheduled run is journaled and deduplicated."""
        alert = Alert(
            event,
            self.plant,
            self.kind,
            self.period,
            cause,
            page,
            self.flow_run,
            self.flow_run_id,
            state,
            self.last_period,
        )
        if self.scheduled:
            send_alert_once(alert, RunStore(self.store))
        else:
            post_alert(alert, self.store)
