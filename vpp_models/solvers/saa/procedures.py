"""Procedures 1 and 2 end to end, and their result."""

from collections.abc import Sequence
from dataclasses import dataclass

from vpp_models.base import Floats
from vpp_models.executors import IN_PROCESS
from vpp_models.portfolio.plant import Decision
from vpp_models.protocols import Executor
from vpp_models.risk.cvar import MeanCvar, compute_cvar_eur
from vpp_models.risk.measure import described
from vpp_models.solvers.saa.evaluation import (
    Candidate,
    compute_evaluation_profits_eur,
    rank_candidates,
    select_best_candidate,
)
from vpp_models.solvers.saa.intervals import (
    MIN_UPPER_BOUND_DRAWS,
    Interval,
    compute_upper_limit_eur,
    count_effective_draws,
)
from vpp_models.solvers.saa.problem import Problem
from vpp_models.solvers.saa.replications import Replication, run_gap_replications, run_replications
from vpp_models.solvers.solution import SolveStatus

# Minimum tail scenarios for a reliable CVaR estimate from a single batch.
_MIN_BATCH_TAIL_COUNT = 50


@dataclass(frozen=True)
class SaaResult:
    """Selected decision, with statistical bounds on its value and on the optimum.

    `profits_eur` is its profit by evaluation batch and scenario. An interval or gap bound whose
    sample is too small is withheld, and is then infinite.
    """

    problem: Problem
    replications: Sequence[Replication]
    candidates: Sequence[Candidate]
    profits_eur: Floats
    gap_replications: Sequence[Replication]

    @property
    def decision(self) -> Decision:
        """Decision of the best candidate."""
        return self.candidates[0].decision

    @property
    def status(self) -> SolveStatus:
        """`optimal` if every solve reached its gap, otherwise `time_limit`."""
        solves = (*self.replications, *self.gap_replications)
        return "optimal" if all(solve.status == "optimal" for solve in solves) else "time_limit"

    @property
    def upper_bound(self) -> Interval:
        """Upper bound on the true optimum. It uses proven bounds, so holds at a time limit too."""
        bounds_eur = [replication.bound_eur for replication in self.replications]
        draws = self._count_draws(self.replications)
        return Interval.from_values(bounds_eur, draws if draws >= MIN_UPPER_BOUND_DRAWS else 0)

    @property
    def lower_bound(self) -> Interval:
        """Lower bound on the decision's true value.

        The threshold comes from another sample, so there is no upward bias.
        """
        threshold_eur = self.candidates[0].threshold_eur
        values_eur = [self._compute_value_eur(batch, threshold_eur) for batch in self.profits_eur]
        size = self.problem.settings.sample_size
        tail = described(self.problem.risk).tail_probability(self.profits_eur.ravel(), size)
        return Interval.from_values(values_eur, count_effective_draws(self.profits_eur.size, tail))

    @property
    def gap_bound_eur(self) -> float:
        """Upper 95% confidence limit on the decision's optimality gap."""
        gaps_eur = [replication.gap_eur or 0.0 for replication in self.gap_replications]
        return compute_upper_limit_eur(gaps_eur, self._count_draws(self.gap_replications))

    @property
    def objective_eur(self) -> float:
        """Risk measure on the pooled evaluation sample."""
        profits_eur = self.profits_eur.ravel()
        return self._compute_value_eur(profits_eur, self.problem.risk.threshold_eur(profits_eur))

    @property
    def expected_profit(self) -> Interval:
        """Mean profit of the decision on the evaluation sample."""
        return Interval.from_values(
            self.profits_eur.mean(axis=1), count_effective_draws(self.profits_eur.size)
        )

    def cvar(self, alpha: float) -> Interval:
        """Estimate the pooled CVaR at `alpha`, with the interval width of the batch CVaRs.

        Batches with few tail scenarios would understate the width, so their CVaRs then use the
        pooled value at risk.
        """
        if count_effective_draws(self.profits_eur.shape[1], 1 - alpha) >= _MIN_BATCH_TAIL_COUNT:
            values_eur = [compute_cvar_eur(batch, alpha) for batch in self.profits_eur]
        else:
            tail = MeanCvar(1, alpha)
            at_risk_eur = tail.threshold_eur(self.profits_eur.ravel())
            values_eur = [
                tail.held_out_value(batch, at_risk_eur, len(batch)) for batch in self.profits_eur
            ]
        batches = Interval.from_values(
            values_eur, count_effective_draws(self.profits_eur.size, 1 - alpha)
        )
        pooled_eur = compute_cvar_eur(self.profits_eur.ravel(), alpha)
        margin_eur = batches.high_eur - batches.estimate_eur
        return Interval(pooled_eur, pooled_eur - margin_eur, pooled_eur + margin_eur)

    def _count_draws(self, replications: Sequence[Replication]) -> float:
        return count_effective_draws(len(replications) * self.problem.settings.sample_size)

    def _compute_value_eur(self, profits_eur: Floats, threshold_eur: float) -> float:
        size = self.problem.settings.sample_size
        return self.problem.risk.held_out_value(profits_eur, threshold_eur, size)


def run_saa(problem: Problem, executor: Executor = IN_PROCESS) -> SaaResult:
    """Select a decision and bound its quality. The result is independent of `executor`."""
    replications = run_replications(problem, executor)
    candidates = rank_candidates(problem, replications, executor)
    choice = select_best_candidate(candidates)
    (profits_eur,) = compute_evaluation_profits_eur(problem, [choice.decision], executor)
    gaps = run_gap_replications(problem, choice, executor)
    return SaaResult(problem, replications, candidates, profits_eur, gaps)
