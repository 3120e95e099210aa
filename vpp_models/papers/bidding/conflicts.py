"""Diagnose an infeasible bid."""

from vpp_models.errors import InfeasibleError
from vpp_models.kernels.commitment import find_runs
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.solvers.conditions import build_infeasibility_error


def build_infeasible_error(problem: BidProblem) -> InfeasibleError:
    """Build the error for an infeasible `problem`, naming every constraint that may conflict."""
    weekly_rules = _describe_weekly_obligations(problem)
    rules = [*weekly_rules, *_describe_terminal_levels(problem)]
    error = build_infeasibility_error(problem.plant, problem.tree.horizon, problem.risk, rules)
    if not weekly_rules:
        return error
    return InfeasibleError(f"{error}, plan the week again, or pass --no-weekly-plan")


def _describe_weekly_obligations(problem: BidProblem) -> list[str]:
    """Describe the weekly plan's obligations on each unit, and the limits that may conflict."""
    obligations = problem.obligations
    rules = []
    for unit in problem.plant.thermal:
        if unit.name in obligations.commitment:
            runs = find_runs(obligations.commitment[unit.name]).tolist()
            hours = ", ".join(f"{first + 1} to {last + 1}" for first, last in runs)
            status = f"on in hours {hours}" if runs else "off all day"
            limits = [
                f"initial_status_h = {unit.initial_status_h}",
                f"min_up_h = {unit.min_up_h}",
                f"min_down_h = {unit.min_down_h}",
                "its ramps",
            ]
            if unit.outages:
                limits.append("its outages")
            grid = problem.plant.get_connection(unit)
            if runs and grid.export_limit_mw is not None:
                limits.append(grid.describe_limit("export_limit_mw"))
            rules.append(
                f"the weekly plan's commitment of {unit.name!r}, {status}, conflicts with one of "
                f"{', '.join(limits)}"
            )
        if unit.name in obligations.stops_after:
            rules.append(
                f"the weekly plan stops {unit.name!r} after the day, so ramp_down_mw_per_h = "
                f"{unit.ramp_down_mw_per_h:g} must take it to shutdown_ramp_mw = "
                f"{unit.shutdown_ramp_mw:g}"
            )
    return rules


def _describe_terminal_levels(problem: BidProblem) -> list[str]:
    return [
        f"{asset.name!r} must go from {level.opening_key} = {level.opening(asset):g} to "
        f"{level.final_key} = {level.final(asset):g}, in one mode an hour whatever the weather"
        for asset in problem.plant.declared_assets
        for level in asset.storage_levels
        if level.final(asset) > level.opening(asset)
    ]
