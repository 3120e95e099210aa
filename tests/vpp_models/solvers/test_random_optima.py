"""Every solver against the stored optima of seeded random problems.

The gate runs every seed on the L-shaped method, 20 on dual decomposition, and 40 on the extensive
form, which is the source of the stored values. The exhaustive tier runs the rest.
"""

import math

import pytest

import vpp_models as vpp
from tests.support.random_optima import SEED_COUNTS, load_problem
from tests.support.tiers import seeds
from vpp_models.solvers.api import compute_checked_dispatch

EXTENSIVE_GATE_COUNTS = {"plant": 10, "portfolio": 20, "cogeneration": 5, "desk": 5}
QUICK_SEEDS = {"plant": [1], "portfolio": [3], "cogeneration": [0], "desk": [1, 4]}


def parametrize_seeds(family, gate_count=None):
    cases = seeds(SEED_COUNTS[family], quick=QUICK_SEEDS[family], gate_count=gate_count)
    return pytest.mark.parametrize("seed", cases)


def assert_stored_optimum(family, seed, rel=1e-7, abs_eur=1e-3, gap=0, **options):
    """Solve with `options`. Return the problem and its solution, which is None if infeasible."""
    problem, optimum_eur = load_problem(family, seed)
    if math.isnan(optimum_eur):
        with pytest.raises(vpp.InfeasibleError, match=r"no feasible plan: \S"):
            vpp.solve(*problem, gap=gap, **options)
        return problem, None
    solution = vpp.solve(*problem, gap=gap, **options)
    assert solution.status == "optimal"
    for value_eur in (solution.objective_eur, solution.bound_eur):
        assert value_eur == pytest.approx(optimum_eur, rel=rel, abs=abs_eur)
    return problem, solution


def check_dispatch(problem, solution):
    plant, sample, _ = problem
    if solution:
        compute_checked_dispatch(sample, plant, solution.decision)


@parametrize_seeds("plant")
def test_kernel_and_lp_subproblems_reach_optimum(seed):
    for subproblem in ("kernel", "lp"):
        assert_stored_optimum("plant", seed, subproblem=subproblem)


@parametrize_seeds("portfolio")
def test_l_shaped_reaches_portfolio_optimum(seed):
    check_dispatch(*assert_stored_optimum("portfolio", seed, method="l-shaped"))


@parametrize_seeds("cogeneration", gate_count=20)
def test_dual_decomposition_reaches_optimum(seed):
    check_dispatch(*assert_stored_optimum("cogeneration", seed, 3e-7, gap=1e-7, method="dual"))


@parametrize_seeds("desk")
def test_default_method_reaches_desk_optimum(seed):
    problem, solution = assert_stored_optimum("desk", seed, abs_eur=1e-4, gap=1e-9)
    assert solution is None or solution.method == "l-shaped"
    check_dispatch(problem, solution)


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        pytest.param(family, *seed.values, marks=seed.marks)
        for family, gate_count in EXTENSIVE_GATE_COUNTS.items()
        for seed in seeds(SEED_COUNTS[family], quick=QUICK_SEEDS[family], gate_count=gate_count)
    ],
)
def test_extensive_form_reproduces_stored_optimum(family, seed):
    assert_stored_optimum(family, seed, method="extensive")
