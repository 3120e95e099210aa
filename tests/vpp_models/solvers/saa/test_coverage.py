"""Each confidence interval has about its nominal coverage, or is withheld."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import vpp_models as vpp
from tests.support.coverage import SIZES, measure_coverage
from vpp_models.solvers.saa.intervals import Interval
from vpp_models.solvers.saa.procedures import SaaResult

SEEDS = range(5000, 5400)
REFERENCE_SCENARIOS = 400_000


def compute_min_coverage(rate):
    """A true `rate` falls under this share of the seeds once in a thousand experiments."""
    return stats.binom.ppf(0.001, len(SEEDS), rate) / len(SEEDS)


def check_coverage(kind, risk, sizes):
    rates = measure_coverage(kind, risk, SIZES[sizes], SEEDS, REFERENCE_SCENARIOS)
    for figure, rate in rates.items():
        assert rate >= compute_min_coverage(0.975 if figure.endswith(" end") else 0.95), figure
    return rates


@pytest.mark.parametrize(
    ("risk", "more"),
    [(vpp.MeanCvar(0.5), set()), (vpp.MeanCvar(0), {"lower bound", "lower bound, low end"})],
)
def test_only_mean_has_interval_at_milp_sample_sizes(risk, more):
    assert set(check_coverage("short", risk, "MILP")) == {"expected profit"} | more


@pytest.mark.parametrize(
    "kind",
    ["heavy", pytest.param("spikes", marks=pytest.mark.slow)],
)
def test_all_intervals_cover_at_lp_sample_sizes(kind):
    rates = check_coverage(kind, vpp.MeanCvar(0.5), "LP")
    assert len(rates) == 9
    # An interval that was far too wide would cover too.
    assert rates["expected profit"] < 0.99


def test_sixty_scenarios_give_gap_bound_but_no_upper_bound_interval():
    rates = check_coverage("spikes", vpp.MeanCvar(0.5), "light")
    assert "gap bound" in rates
    assert "upper bound" not in rates


def test_twenty_draws_are_widened_enough_for_a_skewed_mean():
    losses = -np.random.default_rng(3).lognormal(0, 0.75, (2000, 20))
    too_high = [
        Interval.from_values(sample, 20).low_eur > -np.exp(0.75**2 / 2) for sample in losses
    ]
    assert np.mean(too_high) < 0.04


@pytest.mark.parametrize(
    ("risk", "is_withheld"),
    [
        (vpp.MeanCvar(0.5, 0.9), False),
        (vpp.MeanCvar(0.5, 0.95), True),
        (vpp.CvarFloor(vpp.MeanCvar(0.5, 0.95), 0), True),
        (vpp.WorstCase(), True),
        (vpp.ExpectedExcess(2, target_eur=20), False),
        (vpp.ExpectedExcess(2, target_eur=19), True),
        (vpp.ExcessProbability(2, target_eur=-1), True),
    ],
)
def test_lower_bound_needs_twenty_tail_scenarios(risk, is_withheld):
    problem = SimpleNamespace(risk=risk, settings=SIZES["light"])
    profits_eur = np.arange(200.0).reshape(2, 100)
    result = SaaResult(problem, [], [SimpleNamespace(threshold_eur=20)], profits_eur, [])
    assert result.lower_bound.is_withheld == is_withheld
    assert np.isfinite(result.lower_bound.estimate_eur)
