"""The hours that a day's orders keep under `commitment = "weekly"`."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from storage.store.notices import parse_stored_notices
from storage.store.plan import StoredPlan
from tasks.inputs.bundle import RunInputs
from tasks.inputs.weekly_plans import WEEKLY_PLANS
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice

type HourlyStatuses = dict[str, tuple[int, ...]]  # by unit name


def get_planned_commitment(plans: Iterable[StoredPlan], day: Horizon) -> HourlyStatuses:
    """Return each unit's planned status by hour of `day`, from the `plans` that overlap it.

    An hour that no plan covers takes the status of the nearest one that is covered.
    """
    by_unit: dict[str, list[pd.Series[int]]] = {}
    for plan in plans:
        week = Horizon.week(plan.monday, plan.timezone)
        if week.start < day.end and day.start < week.end:
            for name, on in plan.commitment.items():
                by_unit.setdefault(name, []).append(pd.Series(on, week.times))
    hour_starts = day.times[day.hour_edges[:-1]]
    statuses = {
        name: pd.concat(weeks).sort_index().reindex(hour_starts, method="nearest")
        for name, weeks in by_unit.items()
    }
    return {name: tuple(np.asarray(on).tolist()) for name, on in statuses.items()}


def _has_fallen_back(plan: StoredPlan) -> bool:
    """Return whether `plan` fixed the hours because it could not value daily commitment."""
    notices = parse_stored_notices(plan.record.manifest)
    return any(notice.code is Code.WEEKLY_COMMITMENT for notice in notices)


def get_frozen_commitment(inputs: RunInputs) -> tuple[HourlyStatuses, list[Notice]]:
    """Return the hours that the day's orders must keep, and a notice for units that have none."""
    day = inputs.period
    is_weekly = day.settings.is_committed_weekly
    plans = (plan for plan in inputs[WEEKLY_PLANS].values() if is_weekly or _has_fallen_back(plan))
    planned = get_planned_commitment(plans, day.horizon)
    names = [unit.name for unit in day.settings.thermal]
    notices = []
    if is_weekly and (unplanned := [name for name in names if name not in planned]):
        text = (
            f'commitment = "weekly", but no plan of record for the week of {day.monday} gives the '
            f"hours of {', '.join(map(repr, unplanned))}, so the orders choose them; run vpp plan"
        )
        notices.append(Notice(Code.NO_RECORD, text))
    return {name: planned[name] for name in names if name in planned}, notices
