"""Hydro-thermal policies, simulated on state paths with the same penalised cost.

`paths` is by path, month, series and lag.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.policies.season.model import SeasonModel, Window
from vpp_models.policies.season.problem import SeasonProblem
from vpp_models.policies.season.system import HOURS_PER_MONTH
from vpp_models.solvers.highs import set_bounds


class SimulationResult(NamedTuple):
    """Cost and storage trajectory of a policy on each path."""

    cost: Floats  # by path
    storage: Floats  # by path, month and subsystem, at the month's end


def simulate_rolling(paths: Floats, problem: SeasonProblem, model: SeasonModel) -> SimulationResult:
    """Simulate the rolling horizon: each month, solve (13) and apply its first month."""
    months = problem.settings.months
    window = Window(model, 0, months)
    cost_per_h = np.zeros(len(paths))
    storage = np.tile(problem.get_area_values("initial_mw_month"), (len(paths), months + 1, 1))
    inflow_sd = problem.process.sd.mean(axis=0)[: model.areas]
    for stage in range(months):
        forecast = problem.compute_forecast(stage)
        # Sort by stored plus incoming water, so that consecutive solves need few pivots.
        water_score = storage[:, stage].sum(axis=1) + paths[:, stage, : model.areas, 0] @ inflow_sd
        order = np.argsort(water_score, stable=True)
        if stage % 2:  # begin where the last month ended
            order = order[::-1]
        for path in order:
            sides = problem.build_chance_rhs(stage, paths[path, stage], forecast)
            month = window.solve(storage[path, stage], sides)[0]
            cost_per_h[path] += window.cost(month)
            storage[path, stage + 1] = month[model.storage]
        window.retire_month()
    return SimulationResult(HOURS_PER_MONTH * cost_per_h, storage[:, 1:])


def simulate_wait_and_see(
    paths: Floats, problem: SeasonProblem, model: SeasonModel
) -> SimulationResult:
    """Solve each path with perfect foresight, which bounds every policy's cost from below."""
    window = Window(model, 0, problem.settings.months)
    initial_storage = problem.get_area_values("initial_mw_month")
    cost_per_h = []
    storage = []
    for path in paths:
        plan = window.solve(initial_storage, problem.build_known_rhs(0, path[..., 0]))
        cost_per_h.append(-window.part.cost @ plan.ravel())
        storage.append(plan[:, model.storage])
    return SimulationResult(HOURS_PER_MONTH * np.array(cost_per_h), np.array(storage))


def simulate_by_month(
    paths: Floats,
    problem: SeasonProblem,
    decide: Callable[[int, Floats, Floats], tuple[float, Floats]],
) -> SimulationResult:
    """Simulate the policy `decide` along each path.

    `decide(stage, initial_storage, state)` returns the cost per hour and the final storage.
    """
    cost_per_h = np.zeros(len(paths))
    storage = np.empty((*paths.shape[:2], len(problem.settings.subsystem)))
    for path_index, path in enumerate(paths):
        level = problem.get_area_values("initial_mw_month")
        for stage, state in enumerate(path):
            month_cost_per_h, level = decide(stage, level, state)
            cost_per_h[path_index] += month_cost_per_h
            storage[path_index, stage] = level
    return SimulationResult(HOURS_PER_MONTH * cost_per_h, storage)


def simulate_robust(paths: Floats, problem: SeasonProblem, model: SeasonModel) -> SimulationResult:
    """Simulate the robust policy of section 5.2, which plans only once.

    The first month's plan caps all generation, and each month is redispatched within those caps.
    """
    months = problem.settings.months
    forecast = problem.compute_forecast(0)
    season_window = Window(model, 0, months)
    windows = [Window(model, stage, stage + 1) for stage in range(months)]
    plan = np.empty(model.columns.shape)

    def decide(stage: int, level: Floats, state: Floats) -> tuple[float, Floats]:
        if stage == 0:
            plan[:] = season_window.solve(level, problem.build_chance_rhs(0, state, forecast))
        window = windows[stage]
        min_mw = window.part.lower[model.generation]
        cap_mw = np.maximum(plan[stage, model.generation], min_mw)
        set_bounds(window.highs, model.generation, min_mw, cap_mw)
        (month,) = window.solve(level, problem.build_known_rhs(stage, state[None, :, 0]))
        return window.cost(month), month[model.storage]

    return simulate_by_month(paths, problem, decide)
