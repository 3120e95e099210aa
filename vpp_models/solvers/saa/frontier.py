"""Efficient frontier of expected profit against risk aversion."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vpp_models.base import Floats
from vpp_models.executors import IN_PROCESS
from vpp_models.portfolio.plant import Decision
from vpp_models.protocols import Executor, RiskMeasure
from vpp_models.risk.cvar import compute_cvar_eur
from vpp_models.risk.measure import Aversion
from vpp_models.solvers.saa.evaluation import compute_evaluation_profits_eur
from vpp_models.solvers.saa.problem import Problem, Purpose
from vpp_models.solvers.saa.replications import Job, solve_replication
from vpp_models.solvers.solution import SolveStatus


@dataclass(frozen=True)
class FrontierPoint:
    """Optimal decision at one risk aversion, with its out-of-sample metrics."""

    risk: Aversion
    status: SolveStatus
    decision: Decision
    expected_profit_eur: float
    cvar_eur: float


def _solve_for_risk(
    risk: RiskMeasure, problem: Problem, start: Decision | None
) -> tuple[SolveStatus, Decision]:
    job = Job(Purpose.EXPLORE, 0)
    solved = solve_replication(job, replace(problem, risk=risk), start, None, IN_PROCESS)
    return solved.status, solved.decision


def trace_frontier(
    problem: Problem, risks: Sequence[Aversion], executor: Executor, start: Decision | None = None
) -> list[FrontierPoint]:
    """Optimise each of `risks` on a common sample, and evaluate on the evaluation sample.

    Decisions that are infeasible on the evaluation sample are omitted.
    """
    solved = executor.map(_solve_for_risk, [risk.measure for risk in risks], problem, start)
    decisions = [decision for _, decision in solved]
    return _build_frontier_points(
        risks, solved, compute_evaluation_profits_eur(problem, decisions, executor, may_fail=True)
    )


def evaluate_with_frontier(
    problem: Problem, chosen: Decision, risks: Sequence[Aversion], executor: Executor
) -> tuple[Floats, list[FrontierPoint]]:
    """Compute the profits of `chosen` by batch and scenario, and the frontier of `risks`.

    Both use one evaluation sample, drawn once; the decisions share common dispatch work.
    """
    solved = executor.map(_solve_for_risk, [risk.measure for risk in risks], problem, chosen)
    decisions = [chosen, *(decision for _, decision in solved)]
    by_decision_eur = compute_evaluation_profits_eur(problem, decisions, executor, may_fail=True)
    if np.isinf(by_decision_eur[0]).any():
        raise problem.plant.undispatchable(problem.sampler.horizon)
    return by_decision_eur[0].copy(), _build_frontier_points(risks, solved, by_decision_eur[1:])


def _build_frontier_points(
    risks: Sequence[Aversion],
    solved: Sequence[tuple[SolveStatus, Decision]],
    by_decision_eur: Floats,
) -> list[FrontierPoint]:
    points = []
    for risk, (status, decision), profits_eur in zip(risks, solved, by_decision_eur, strict=True):
        if np.isfinite(profits_eur).all():
            mean_eur = float(profits_eur.mean())
            tail_eur = compute_cvar_eur(profits_eur.ravel(), risk.alpha)
            points.append(FrontierPoint(risk, status, decision, mean_eur, tail_eur))
    return points
