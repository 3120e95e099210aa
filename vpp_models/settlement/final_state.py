"""The state that a dispatch leaves, which is the initial state of the next horizon."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vpp_models.assets.base import Outage, compute_service_mask
from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats
from vpp_models.errors import InfeasibleError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.portfolio.state import AssetValues
from vpp_models.scenario_set import Scenarios
from vpp_models.settlement.actuals import (
    drop_infeasible_must_run,
    fit_decision_to_availability,
    relax_infeasible_constraints,
)
from vpp_models.settlement.redispatch import redispatch_decision
from vpp_models.solvers.scenario_lp import dispatch
from vpp_models.solvers.scenario_milp import EVALUATION_GAP
from vpp_models.solvers.template import Series


class _PlanDispatch(NamedTuple):
    """One scenario's dispatch, with the plant and the decision that it satisfies."""

    plant: Plant
    decision: Decision
    series: Series

    def get_state(self, elapsed: Horizon) -> AssetValues:
        """Return the state after `elapsed`, the first periods of the dispatch's horizon."""
        hour_starts = elapsed.hour_edges[:-1]
        second_stage_commitment = [
            np.rint(self.series[asset.name, "on"][0, hour_starts]).astype(int).tolist()
            for asset in self.plant.declared_assets[len(self.plant.thermal) :]
            if asset.committed_in
        ]
        return compute_final_state(
            self.plant,
            [*(on[: elapsed.hours] for on in self.decision.commitment), *second_stage_commitment],
            lambda name, quantity: float(self.series[name, quantity][0, elapsed.periods - 1]),
            lambda name, quantity: self.series[name, quantity][0, : elapsed.periods],
            elapsed.period_h,
        )


def compute_final_state(
    plant: Plant,
    commitment: Sequence[Sequence[int]],
    last: Callable[[str, str], float],
    past: Callable[[str, str], Floats] | None = None,
    period_h: float = 1.0,
) -> AssetValues:
    """Compute the state after a dispatch.

    Args:
        plant: The plant in its state before the dispatch.
        commitment: The hourly status of each committed unit, in the plant's order.
        last: Maps an asset name and a quantity to its value in the last period.
        past: Maps them to the values of all periods. Water in transit requires it.
        period_h: The length of a period.
    """
    committed_names = [asset.name for asset in plant.declared_assets if asset.committed_in]
    statuses = dict(zip(committed_names, commitment, strict=True))
    state: AssetValues = {}
    for asset in plant.declared_assets:
        values = asset.state_after(partial(last, asset.name), statuses.get(asset.name, ()))
        if past:
            values |= asset.state_from_past(partial(past, asset.name), period_h)
        if missing := [key for key in asset.state_keys() if key not in values]:
            raise TypeError(
                f"the state_after of {type(asset).__name__} leaves out {', '.join(missing)}, which "
                "would not be carried; add it"
            )
        if values:
            state[asset.name] = values
    return state


def simulate_final_state(plant: Plant, decision: Decision, outcome: Scenarios) -> AssetValues:
    """Dispatch `decision` in the single scenario `outcome`, and return the final state."""
    return _dispatch_decision(plant, decision, outcome).get_state(outcome.horizon)


def simulate_plan_state(
    planned: Plant | None,
    actual: Plant,
    current: Plant,
    decision: Decision,
    outcome: Scenarios,
    period_count: int | None = None,
) -> tuple[AssetValues, list[Notice]]:
    """Follow `decision` as far as is feasible, and return the resulting state with notices.

    Args:
        planned: The plant for which `decision` was made; None if it was made for another initial
            state or horizon.
        actual: That plant with its actual series and initial state.
        current: The current plant file's plant, whose outages within the horizon also apply.
        decision: The commitment and the contracts.
        outcome: The single scenario of prices and available power.
        period_count: The number of periods after which to take the state; by default all.
    """
    horizon = outcome.horizon
    elapsed = replace(horizon, periods=period_count or horizon.periods)
    outages = _find_new_outages(actual, current, horizon)
    if not outages:
        dispatched, notices = _dispatch_or_relax(planned, actual, decision, outcome)
        return dispatched.get_state(elapsed), notices
    reason = f"the weekly plan did not know an OUTAGE of {', '.join(map(repr, outages))}"
    derated = actual.with_state(outages)
    try:
        derated = _add_down_time_after_trips(derated, actual, decision, outcome)
        state = _dispatch_at_actuals(planned, derated, decision, outcome).get_state(elapsed)
    except InfeasibleError:
        dispatched, _ = _dispatch_or_relax(planned, actual, decision, outcome)
        state = dispatched.get_state(elapsed)
        for unit, on in zip(derated.thermal, decision.commitment, strict=True):
            if unit.name in outages:
                planned_mw = state[unit.name]["initial_power_mw"]
                state[unit.name] |= _get_unit_state(unit, on[: elapsed.hours], planned_mw, elapsed)
        message = (
            f"{reason}, with which that week has no dispatch. Committed units are carried from the "
            "hours in which they could run, but all else AS IF THERE WERE NO OUTAGE; give --state"
        )
        return state, [Notice(Code.FORCED_OUTAGE, message)]
    message = f"{reason}, so the state is carried from what the plant could do with it"
    return state, [Notice(Code.FORCED_OUTAGE, message)]


def _dispatch_decision(plant: Plant, decision: Decision, outcome: Scenarios) -> _PlanDispatch:
    plant = _drop_unforeseen_outages(plant, decision, outcome.horizon)
    return _PlanDispatch(plant, decision, dispatch(plant, outcome, decision).series)


def _dispatch_at_actuals(
    planned: Plant | None, actual: Plant, decision: Decision, outcome: Scenarios
) -> _PlanDispatch:
    """Dispatch `decision`, fitting its commitment and final levels to `actual` if that differs."""
    if actual != planned:
        actual, _ = relax_infeasible_constraints(actual, decision, outcome.horizon)
        decision = fit_decision_to_availability(actual, decision, outcome.horizon)
    return _dispatch_decision(actual, decision, outcome)


def _dispatch_or_relax(
    planned: Plant | None, actual: Plant, decision: Decision, outcome: Scenarios
) -> tuple[_PlanDispatch, list[Notice]]:
    """Dispatch `decision` at the actuals, relaxing constraints if that is infeasible."""
    try:
        return _dispatch_at_actuals(planned, actual, decision, outcome), []
    except InfeasibleError:
        if actual == planned:
            raise
    actual = drop_infeasible_must_run(actual, outcome.horizon)
    relaxed = redispatch_decision(actual, outcome, decision, EVALUATION_GAP)
    message = (
        "the weekly plan could not be kept at its series' outcomes, so the state is carried from "
        "the nearest dispatch that could"
    )
    dispatched = _PlanDispatch(actual, relaxed.decision, relaxed.series)
    return dispatched, [Notice(Code.OUTPUT_NOT_POSSIBLE, message)]


def _drop_unforeseen_outages(plant: Plant, decision: Decision, horizon: Horizon) -> Plant:
    """Remove the outages after `horizon.end` of each unit whose commitment ignores them.

    Release 0.1 made such plans. The outage is then a forced one in the next horizon.
    """
    units = list(plant.thermal)
    for index, (unit, on) in enumerate(zip(units, decision.commitment, strict=True)):
        starts = np.flatnonzero(np.diff(on, prepend=unit.initially_on) > 0)
        if (starts > unit.outage_rules(horizon).last_start_hour).any():
            outages = tuple(outage for outage in unit.outages if outage.start < horizon.end)
            units[index] = unit.model_copy(update={"outages": outages})
    return plant.model_copy(update={"thermal": tuple(units)})


def _find_new_outages(planned: Plant, current: Plant, horizon: Horizon) -> AssetValues:
    """Return the `outages` key of each asset that `current` has out when `planned` does not.

    The planned outages are retained, since a past outage may have been deleted from the file.
    """
    current_outages = {asset.name: asset.outages for asset in current.declared_assets}
    changes: AssetValues = {}
    for asset in planned.declared_assets:
        planned_service = asset.in_service(horizon)
        new_outages = [
            outage
            for outage in current_outages.get(asset.name, ())
            if (compute_service_mask((outage,), horizon) < planned_service).any()
        ]
        if new_outages:
            changes[asset.name] = {"outages": (*asset.outages, *new_outages)}
    return changes


def _add_down_time_after_trips(
    derated: Plant, actual: Plant, decision: Decision, outcome: Scenarios
) -> Plant:
    """Extend each trip of a second-stage unit in `derated` to its minimum down time.

    The dispatch would otherwise foresee the trip, and take that down time before it.
    """
    if derated.flexible == actual.flexible:
        return derated
    horizon = outcome.horizon
    baseline, _ = relax_infeasible_constraints(actual, decision, horizon)
    series = dispatch(
        baseline, outcome, fit_decision_to_availability(baseline, decision, horizon)
    ).series
    hour_starts = horizon.hour_edges[:-1]
    changes: AssetValues = {}
    for unit in derated.flexible:
        on = np.rint(series[unit.name, "on"][0, hour_starts])
        usable = unit.usable_hours(horizon)
        was_on = np.append(unit.initially_on, (on * usable)[:-1])
        trip_times = horizon.times[hour_starts[was_on * on > usable]]
        down_time = pd.Timedelta(hours=max(unit.min_down_h, 1))
        outages = [Outage(start=time, end=time + down_time) for time in trip_times]
        changes[unit.name] = {"outages": (*unit.outages, *outages)}
    return derated.with_state(changes)


def _get_unit_state(
    unit: Thermal, planned_on: Sequence[int], planned_mw: float, horizon: Horizon
) -> dict[str, Any]:
    """Return the unit's state after the feasible hours of `planned_on`, within its ramp up."""
    on = unit.followed_commitment(planned_on, horizon)
    values = unit.state_after(lambda _: planned_mw, on)
    if on[-1]:
        ramping_h = values["initial_status_h"] - horizon.period_h
        max_mw = unit.startup_ramp_mw + unit.ramp_up_mw_per_h * ramping_h
        values["initial_power_mw"] = min(values["initial_power_mw"], max_mw)
    return values
