"""Comparison of all hydro-thermal policies on common paths."""

from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.executors import IN_PROCESS
from vpp_models.papers.hydrothermal import policies, sddp
from vpp_models.papers.hydrothermal.policies import SimulationResult
from vpp_models.policies.season.model import build_model
from vpp_models.policies.season.problem import SeasonProblem

_PATHS_PER_TASK = 50


class Comparison(NamedTuple):
    """Results of each policy on the same paths."""

    policies: dict[str, SimulationResult]
    sddp_bound: float  # lower bound on the expected cost over SDDP's branches
    negative_inflow_share: float  # of all paths, months and subsystems
    sddp_training: sddp.Training


def _map_in_process(name: str, task_count: int) -> Callable[..., Any]:
    return IN_PROCESS.map


def _simulate_trained_policy(
    item: tuple[sddp.TrainedPolicy, Floats],
    policy: Callable[..., SimulationResult],
    *arguments: Any,
) -> SimulationResult:
    trained, paths = item
    return policy(paths, *arguments, trained)


def _drop_cuts(trained: sddp.TrainedPolicy) -> sddp.TrainedPolicy:
    return trained._replace(cuts=[])


def compare_policies(
    problem: SeasonProblem,
    seed: int,
    mapper: Callable[[str, int], Callable[..., Any]] = _map_in_process,
    keep: Callable[..., list[Any]] = IN_PROCESS.keep,
) -> Comparison:
    """Draw the paths, train SDDP, and simulate every policy.

    `mapper(step_name, task_count)` returns an executor's `map` for that step. `keep` is the same
    executor's method: on a cluster, SDDP trains while the other policies are simulated.
    """
    settings = problem.settings
    model = build_model(problem)
    rng = np.random.default_rng(seed)
    normals = rng.standard_normal((settings.paths, settings.months, len(problem.state)))
    paths = problem.process.simulate(problem.state, problem.first_month, normals)
    blocks = np.array_split(paths, ceil(settings.paths / _PATHS_PER_TASK))
    (trained_handle,) = keep(sddp.train, [seed], problem, model)

    def simulate(
        name: str, function: Callable[..., SimulationResult], items: list[Any], *arguments: Any
    ) -> SimulationResult:
        parts = mapper(name, len(items))(function, items, *arguments, problem, model)
        return SimulationResult(
            cost=np.concatenate([part.cost for part in parts]),
            storage=np.concatenate([part.storage for part in parts]),
        )

    results = {
        "rolling": simulate("rolling", policies.simulate_rolling, blocks),
        "robust": simulate("robust", policies.simulate_robust, blocks),
    }
    foresight = simulate("wait_and_see", policies.simulate_wait_and_see, blocks)
    (trained,) = mapper("training SDDP", 1)(_drop_cuts, [trained_handle])
    with_cuts = [(trained_handle, block) for block in blocks]
    results["sddp"] = simulate("sddp", _simulate_trained_policy, with_cuts, sddp.simulate_sddp)
    if settings.rolling_sddp:
        results["rolling_sddp"] = simulate(
            "rolling_sddp", _simulate_trained_policy, with_cuts, sddp.simulate_rolling_sddp
        )
    results["wait_and_see"] = foresight
    inflows = problem.process.values(paths[..., 0], problem.first_month)[..., : model.areas]
    return Comparison(results, trained.bound, float((inflows < 0).mean()), trained.training)
