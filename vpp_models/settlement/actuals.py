"""Adapt a plant and its decision to actual series that differ from the planned ones."""

from dataclasses import replace

from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.solvers.final_levels import lower_unreachable_final_levels


def relax_infeasible_constraints(
    actual: Plant, decision: Decision, horizon: Horizon
) -> tuple[Plant, list[Notice]]:
    """Drop the infeasible must-run hours of `actual`, and lower unreachable terminal levels.

    The notices name each lowered level, and each unit that cannot follow `decision`.
    """
    actual = drop_infeasible_must_run(actual, horizon)
    statuses = fit_decision_to_availability(actual, decision, horizon).commitment
    commitment = {unit.name: on for unit, on in zip(actual.thermal, statuses, strict=True)}
    actual, notices = lower_unreachable_final_levels(actual, horizon, commitment=commitment)
    for (name, on), planned in zip(commitment.items(), decision.commitment, strict=True):
        if on != planned:
            text = (
                f"{name!r} DEPARTS from its commitment, which its real availability or must_run "
                "rules out"
            )
            notices.append(Notice(Code.OUTPUT_NOT_POSSIBLE, text))
    return actual, notices


def drop_infeasible_must_run(actual: Plant, horizon: Horizon) -> Plant:
    """Return `actual` without the must-run hours that a unit's outages make infeasible."""
    units = {
        section: tuple(unit.able_to_commit(horizon) for unit in getattr(actual, section))
        for section in ("thermal", "flexible")
    }
    return actual.model_copy(update=units)


def fit_decision_to_availability(actual: Plant, decision: Decision, horizon: Horizon) -> Decision:
    """Fit each commitment in `decision` to the availability in `actual`. Contracts are kept."""
    units = zip(actual.thermal, decision.commitment, strict=True)
    commitment = tuple(unit.followed_commitment(on, horizon) for unit, on in units)
    return replace(decision, commitment=commitment, opening=())
