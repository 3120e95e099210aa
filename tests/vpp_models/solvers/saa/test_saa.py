"""SAA statistics, on a problem with a closed-form optimum."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy import stats

from tests.support.plants import START, make_contract, make_wind_farm
from vpp_models import (
    Horizon,
    LocalExecutor,
    MeanCvar,
    Plant,
    Problem,
    SaaSettings,
    Scenarios,
    WorstCase,
    run_saa,
)
from vpp_models.executors import IN_PROCESS
from vpp_models.risk.measure import Aversion
from vpp_models.scenarios.noise import draw_half_normals, make_antithetic
from vpp_models.solvers.saa.evaluation import compute_evaluation_profits_eur
from vpp_models.solvers.saa.frontier import evaluate_with_frontier, trace_frontier
from vpp_models.solvers.saa.intervals import Interval, compute_upper_limit_eur
from vpp_models.solvers.saa.problem import Purpose
from vpp_models.solvers.saa.replications import run_replications
from vpp_models.solvers.saa.sample_size import vary_sample_size

SMALL = SaaSettings(
    replications=8,
    sample_size=20,
    selection_batches=2,
    evaluation_batches=8,
    gap_replications=6,
    batch_size=100,
)
RISK = MeanCvar(0.5, 0.8)
PLANT = Plant(wind=[make_wind_farm()], contract=[make_contract(sell=[(40, 47)])])


@dataclass
class NormalProfit:
    """Hour 1: 20 MW at a price N(50, 10). Hour 2: N(30, 4) MW at a price of 50.

    Selling x MW at 47 makes the profit normal: mean 2500 - 6x, variance (10 (20 - x))^2 + 200^2.
    """

    horizon: Horizon = field(default_factory=lambda: Horizon(START, 2))
    seeds: list = field(default_factory=list)

    def draw(self, seed, count):
        self.seeds.append(seed.spawn_key)
        price, wind = (
            [50, 30] + make_antithetic(draw_half_normals(seed, count, 2), count) * [10, 4]
        ).T
        return Scenarios(
            self.horizon,
            np.c_[price, np.full(count, 50)],
            {"farm": np.c_[np.full(count, 20), wind]},
        )


def _compute_true_value(sold_mw, deviations):
    return 2500 - 6 * sold_mw - deviations * np.hypot(10 * (20 - sold_mw), 200)


def _compute_expected_min_of_ten_pairs():
    at = np.linspace(0, 8, 8001)
    return np.trapezoid(1 - (2 * stats.norm.cdf(at) - 1) ** 10, at)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("risk", "deviations"),
    [
        (MeanCvar(1, 0.8), stats.norm.pdf(stats.norm.ppf(0.2)) / 0.2),
        (WorstCase(), _compute_expected_min_of_ten_pairs()),
    ],
    ids=["cvar", "worst case"],
)
def test_bounds_have_nominal_coverage(risk, deviations):
    optimum = _compute_true_value(np.linspace(0, 40, 40_001), deviations).max()
    trials = 150
    # With fewer, the widening of small samples alone makes the worst case's bounds too wide.
    sizes = SMALL.model_copy(update={"replications": 10, "gap_replications": 10})
    results = [
        run_saa(Problem(PLANT, NormalProfit(), risk, sizes.model_copy(update={"seed": seed})))
        for seed in range(trials)
    ]
    values = np.array(
        [_compute_true_value(result.decision.sell_mw, deviations) for result in results]
    )
    spans = np.array(
        [(result.lower_bound.low_eur, result.upper_bound.high_eur) for result in results]
    )
    gap_bounds = np.array([result.gap_bound_eur for result in results])
    # A true rate of 95% falls under this count once in a thousand experiments.
    min_count = stats.binom.ppf(0.001, trials, 0.95)
    assert ((spans[:, 0] <= optimum) & (optimum <= spans[:, 1])).sum() >= min_count
    assert (optimum - values <= gap_bounds).sum() >= min_count
    # Wide bounds would cover too, so they must also be tight, and the lower one not too high.
    assert np.ptp(spans, axis=1).mean() < 0.1 * optimum
    assert gap_bounds.mean() < 0.05 * optimum
    bias = np.array([result.lower_bound.estimate_eur for result in results]) - values
    assert bias.mean() < 3 * stats.sem(bias)


def test_intervals_match_student_t():
    values = [3.0, 9, 4, 7, 5]
    interval = Interval.from_values(values)
    assert (interval.low_eur, interval.high_eur) == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )
    assert compute_upper_limit_eur(values) == pytest.approx(
        stats.ttest_1samp(values, 0, alternative="less").confidence_interval().high
    )


def test_samples_are_distinct_and_equal_decisions_are_merged():
    sampler = NormalProfit()
    result = run_saa(Problem(PLANT, sampler, MeanCvar(0), SMALL))
    assert len(set(sampler.seeds)) == len(sampler.seeds) == 8 + 2 + 8 + 6
    assert {seed[0] for seed in sampler.seeds} == set(Purpose) - {Purpose.EXPLORE}
    assert [candidate.replications for candidate in result.candidates] == [tuple(range(8))]
    assert result.expected_profit.estimate_eur == pytest.approx(2500)


def test_timed_out_replication_contributes_its_bound():
    problem = Problem(PLANT, NormalProfit(), MeanCvar(1, 0.8), SMALL)
    full = run_saa(problem)
    stopped = run_saa(replace(problem, settings=SMALL.model_copy(update={"time_limit_s": 0})))
    assert full.status == "optimal"
    assert stopped.status == "time_limit"
    assert (
        np.mean([replication.objective_eur for replication in stopped.replications])
        < full.upper_bound.estimate_eur
        < stopped.upper_bound.estimate_eur
    )


def test_replications_warm_start_from_incumbent():
    starts = {}

    class Recording(LocalExecutor):
        def map(self, function, jobs, *shared):
            starts.update({job.number: shared[1] for job in jobs})
            return super().map(function, jobs, *shared)

    problem = Problem(
        PLANT, NormalProfit(), MeanCvar(1, 0.8), SMALL.model_copy(update={"replications": 12})
    )
    done = run_replications(problem, Recording())
    best = [
        max(done[:count], key=lambda replication: replication.objective_eur).decision
        for count in (2, 10)
    ]
    assert list(starts.values()) == [None] * 2 + [best[0]] * 8 + [best[1]] * 2


def test_sample_size_study_matches_separate_runs():
    problem = Problem(PLANT, NormalProfit(), RISK, SMALL)
    for together in vary_sample_size(problem, [RISK, WorstCase()], [10, 30], LocalExecutor(2)):
        standalone = run_saa(together.problem)
        for figure in ("decision", "lower_bound", "upper_bound", "gap_bound_eur"):
            assert getattr(together, figure) == getattr(standalone, figure)


def test_plan_and_frontier_share_one_sample_with_unchanged_metrics():
    problem = Problem(PLANT, NormalProfit(), RISK, SMALL.model_copy(update={"sample_size": 400}))
    chosen = run_saa(problem).decision
    risks = [Aversion(MeanCvar(beta, 0.8), beta, 0.8) for beta in (0, 1)]
    problem.sampler.seeds.clear()
    profits_eur, points = evaluate_with_frontier(problem, chosen, risks, IN_PROCESS)
    assert len(problem.sampler.seeds) == len(risks) + SMALL.evaluation_batches
    assert np.array_equal(
        profits_eur, compute_evaluation_profits_eur(problem, [chosen], IN_PROCESS)[0]
    )
    assert points == trace_frontier(problem, risks, IN_PROCESS, chosen)
    assert points[0].decision != points[1].decision
