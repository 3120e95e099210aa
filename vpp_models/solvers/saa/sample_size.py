"""Sensitivity of the SAA results to the sample size (Lima et al. 2021, Tables 5-10)."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from vpp_models.protocols import Executor, RiskMeasure
from vpp_models.solvers.saa.evaluation import (
    compute_evaluation_profits_eur,
    rank_candidates_jointly,
    select_best_candidate,
)
from vpp_models.solvers.saa.problem import Problem
from vpp_models.solvers.saa.procedures import SaaResult
from vpp_models.solvers.saa.replications import run_gap_replications, run_replications


def vary_sample_size(
    problem: Problem,
    risks: Sequence[RiskMeasure],
    sizes: Sequence[int],
    executor: Executor,
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> list[SaaResult]:
    """Run both procedures for each of `risks` and `sizes`, with the results of `run_saa`.

    All variants share one pass over the selection sample and one over the evaluation sample.
    `progress` is called with the completed and the total step count.
    """
    variants = [_make_variant(problem, risk, size) for risk in risks for size in sizes]
    step_count = 2 * len(variants) + 1

    replications = []
    for variant in variants:
        replications.append(run_replications(variant, executor))
        progress(len(replications), step_count)

    rankings = rank_candidates_jointly(variants, replications, executor)
    choices = [select_best_candidate(candidates) for candidates in rankings]
    profits_eur = compute_evaluation_profits_eur(
        problem, [choice.decision for choice in choices], executor
    )
    progress(len(variants) + 1, step_count)

    results = []
    for index, variant in enumerate(variants):
        gaps = run_gap_replications(variant, choices[index], executor)
        results.append(
            SaaResult(variant, replications[index], rankings[index], profits_eur[index], gaps)
        )
        progress(len(variants) + 1 + len(results), step_count)
    return results


def _make_variant(problem: Problem, risk: RiskMeasure, sample_size: int) -> Problem:
    """Copy `problem` with `risk` and `sample_size`, and revalidate its settings."""
    fields = dict(problem.settings) | {"sample_size": sample_size}
    return replace(problem, risk=risk, settings=problem.settings.model_validate(fields))
