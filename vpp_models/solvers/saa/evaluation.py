"""Out-of-sample selection among candidates, and evaluation of the selected decision."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vpp_models.base import Floats
from vpp_models.portfolio.plant import Decision
from vpp_models.protocols import Executor
from vpp_models.risk.cvar import compute_cvar_eur
from vpp_models.risk.measure import described
from vpp_models.solvers.api import evaluate
from vpp_models.solvers.saa.intervals import Interval, count_effective_draws
from vpp_models.solvers.saa.problem import Problem, Purpose, draw_block, list_block_keys
from vpp_models.solvers.saa.replications import Choice, Replication


@dataclass(frozen=True)
class Candidate:
    """Distinct decision, the replications that found it, and its selection-sample value.

    `threshold_eur` is the risk measure's threshold on that sample, and `under_floor_eur` is the
    CVaR's shortfall below a floor.
    """

    decision: Decision
    replications: tuple[int, ...]
    value: Interval
    threshold_eur: float
    under_floor_eur: float = 0.0


def compute_batch_profits_eur(
    batch: int, problem: Problem, purpose: Purpose, decisions: Sequence[Decision]
) -> Floats:
    """Compute profits by decision and scenario, with one scenario block in memory at a time."""
    keys = list_block_keys(problem.settings.seed, purpose, batch, problem.settings.batch_size)
    return np.hstack(
        [evaluate(problem.plant, draw_block(key, problem.sampler), decisions) for key in keys]
    )


def _score_profits(problem: Problem, profits_eur: Floats) -> tuple[float, float, float, float]:
    """Compute a batch's value, threshold, CVaR shortfall and draws; all NaN if infeasible."""
    if np.isinf(profits_eur).any():
        return np.nan, np.nan, np.nan, np.nan
    risk = described(problem.risk)
    threshold_eur = risk.threshold_eur(profits_eur)
    value_eur = risk.held_out_value(profits_eur, threshold_eur, problem.settings.sample_size)
    floor = risk.cvar_floor
    under_floor_eur = floor.floor_eur - compute_cvar_eur(profits_eur, floor.alpha) if floor else 0
    tail = risk.tail_probability(profits_eur, problem.settings.sample_size)
    return value_eur, threshold_eur, under_floor_eur, count_effective_draws(len(profits_eur), tail)


def _score_batch(batch: int, entries: Sequence[tuple[Problem, Decision]]) -> Floats:
    """Score `entries` on selection batch `batch`. Duplicate decisions are evaluated once."""
    decisions = list(dict.fromkeys(decision for _, decision in entries))
    any_problem, _ = entries[0]
    rows_eur = compute_batch_profits_eur(batch, any_problem, Purpose.SELECT, decisions)
    profits_eur = dict(zip(decisions, rows_eur, strict=True))
    return np.array(
        [_score_profits(problem, profits_eur[decision]) for problem, decision in entries]
    )


def _get_rank_key(candidate: Candidate) -> tuple[float, float]:
    return candidate.under_floor_eur, -candidate.value.estimate_eur


def rank_candidates_jointly(
    problems: Sequence[Problem], replications: Sequence[Sequence[Replication]], executor: Executor
) -> list[list[Candidate]]:
    """Rank the candidates of `problems` that differ only in risk measure and sample size."""
    found_by: dict[tuple[int, Decision], list[int]] = {}
    for problem_index, problem_replications in enumerate(replications):
        for replication in problem_replications:
            found_by.setdefault((problem_index, replication.decision), []).append(
                replication.job.number
            )
    entries = [(problems[problem_index], decision) for problem_index, decision in found_by]
    batches = range(problems[0].settings.selection_batches)
    scores = np.stack(executor.map(_score_batch, batches, entries), axis=-1)

    rankings: list[list[Candidate]] = [[] for _ in problems]
    for (problem_index, decision), by_batch in zip(found_by, scores, strict=True):
        values_eur, thresholds_eur, under_floor_eur, draws = by_batch
        if np.isnan(values_eur).any():
            continue
        candidate = Candidate(
            decision=decision,
            replications=tuple(found_by[problem_index, decision]),
            value=Interval.from_values(values_eur, draws.sum()),
            threshold_eur=float(thresholds_eur.mean()),
            under_floor_eur=max(float(under_floor_eur.mean()), 0),
        )
        rankings[problem_index].append(candidate)
    if not all(rankings):
        raise problems[0].plant.undispatchable(problems[0].sampler.horizon)
    return [sorted(candidates, key=_get_rank_key) for candidates in rankings]


def rank_candidates(
    problem: Problem, replications: Sequence[Replication], executor: Executor
) -> list[Candidate]:
    """Rank the distinct decisions on a common sample, best first: Procedure 1, lines 8-18.

    Decisions that are infeasible in a scenario are dropped. Those below a CVaR floor come last, by
    increasing shortfall.
    """
    return rank_candidates_jointly([problem], [replications], executor)[0]


def select_best_candidate(candidates: Sequence[Candidate]) -> Choice:
    """Return the decision and threshold of the first of the ranked `candidates`."""
    return Choice(candidates[0].decision, candidates[0].threshold_eur)


def compute_evaluation_profits_eur(
    problem: Problem, decisions: Sequence[Decision], executor: Executor, *, may_fail: bool = False
) -> Floats:
    """Compute profits by decision, batch and scenario: Procedure 1, lines 21-23.

    The sample is independent of the selection. An infeasible decision raises an error, or has
    profits of -inf if `may_fail` is set.
    """
    batches = range(problem.settings.evaluation_batches)
    parts = executor.map(compute_batch_profits_eur, batches, problem, Purpose.EVALUATE, decisions)
    profits_eur = np.stack(parts, axis=1)
    if not may_fail and np.isinf(profits_eur).any():
        raise problem.plant.undispatchable(problem.sampler.horizon)
    return profits_eur
