"""SDDP's LP compared with SciPy, and its stopping rule with a fully enumerated tree."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize

from tests.vpp_models.policies.test_season import make_area, make_problem
from vpp_models.papers.hydrothermal import month_lp, sddp
from vpp_models.papers.hydrothermal.sddp import StageProblems
from vpp_models.policies.season.model import build_model
from vpp_models.policies.season.system import HOURS_PER_MONTH, Deficit, Generator


def make_tight_season(**settings):
    river = make_area(
        thermal=[Generator(max_mw=15, cost_per_mwh=cost) for cost in (20, 50, 90, 140)]
    )
    keys = {"months": 6, "sddp_branches": 4, "deficit": [Deficit(cost_per_mwh=300)]}
    season = make_problem([river], 8, **keys | settings)
    return season, build_model(season)


def compute_exact_mean_cost(season, model, trained):
    """The policy's mean cost over every path of its branches."""
    months, branches, _ = trained.normals.shape
    taken = np.array(list(product(range(branches), repeat=months)))
    normals = trained.normals[np.arange(months), taken]
    paths = season.process.simulate(season.state, season.first_month, normals)
    return sddp.simulate_sddp(paths, season, model, trained).cost.mean()


@pytest.mark.parametrize("solver", ["kernel", "highs"])
def test_month_lp_with_many_cuts_matches_scipy(solver, monkeypatch):
    if solver == "highs":  # as when the kernel proves nothing
        monkeypatch.setattr(month_lp, "solve_cases", lambda *_: None)
    else:
        monkeypatch.delattr(month_lp.MonthLp, "_solve_by_highs")
    season = make_problem([make_area(), make_area(name="south")], months=2)
    model = build_model(season)
    part = model.matrices.part(model.rows[0], model.columns[0])
    random = np.random.default_rng(5)
    # Tangents to a bowl in two levels and one parameter, so that several bind at once.
    points = random.uniform(0, 900, (300, 3))
    slopes = (points - 900) / 5
    cuts = np.column_stack(
        [((points - 900) * (slopes / 2)).sum(1) - (slopes * points).sum(1), slopes]
    )
    lp = month_lp.MonthLp(part, 2, 1, 330)
    lp.add_cuts(cuts[:100])
    lp.add_cuts(cuts[100:])
    np.testing.assert_allclose(lp.cuts, cuts, rtol=1e-14)

    bounds = np.array([part.row_lower, part.row_upper])[:, None].repeat(25, axis=1)
    bounds[:, :, :2] = random.uniform(-50, 1100, (25, 2))
    bounds[0, :, 2:6] = random.uniform(0, 350, (25, 4))
    bounds[1, :, 6:8] = 800
    parameters = random.uniform(0, 900, (25, 1))
    answers = lp.solve(bounds, parameters)

    stage_rows = np.pad(part.rows.toarray(), [(0, 0), (0, 1)])
    cut_rows = np.pad(-slopes[:, :2], [(0, 0), (0, len(part.cost) - 1)])
    cut_rows[:, -1] = 1

    def solve_min_cost(row_bounds, parameter):
        rows = [
            optimize.LinearConstraint(stage_rows, *row_bounds),
            optimize.LinearConstraint(cut_rows, cuts[:, 0] + parameter * slopes[:, 2]),
        ]
        limits = optimize.Bounds(np.append(part.lower, 0), np.append(part.upper, np.inf))
        return optimize.milp(np.append(-part.cost, 1), constraints=rows, bounds=limits).fun

    for case, (parameter,) in enumerate(parameters):
        expected = solve_min_cost(bounds[:, case], parameter)
        assert answers.objective[case] == pytest.approx(expected, rel=1e-9)
        nudged = bounds[:, case].copy()
        nudged[:, :4] += 1e-3
        slope = answers.row_slopes[case, :4].sum() + answers.parameter_slopes[case, 0]
        assert 1e3 * (solve_min_cost(nudged, parameter + 1e-3) - expected) == pytest.approx(
            slope, abs=0.01
        )


def test_simulated_gap_is_unbiased_and_interval_covers_exact_gap():
    season, model = make_tight_season(sddp_iterations=3)
    trained = sddp.train(1, season, model)
    training = trained.training
    exact_gap = compute_exact_mean_cost(season, model, trained) / trained.bound - 1
    assert (training.status, training.iterations) == ("iteration_limit", 3)
    assert 0.001 < training.gap_low < exact_gap < training.gap_high < 2 * exact_gap
    months = StageProblems(season, model, trained.normals, trained.cuts)
    gaps = (
        HOURS_PER_MONTH
        * months.simulate_excess_costs(5000, np.random.default_rng(0))
        / trained.bound
    )
    assert gaps.mean() == pytest.approx(exact_gap, abs=3 * gaps.std() / np.sqrt(len(gaps)))


def test_training_continues_until_gap_is_reached():
    iterations = []
    for gap in (0.05, 1e-5):
        season, model = make_tight_season(sddp_gap=gap)
        trained = sddp.train(1, season, model)
        assert trained.training.status == "converged"
        assert -1e-9 <= compute_exact_mean_cost(season, model, trained) / trained.bound - 1 <= gap
        iterations.append(trained.training.iterations)
    assert 40 < iterations[0] < iterations[1]


def test_time_limit_stops_training_and_reports_gap():
    training = sddp.train(1, *make_tight_season(sddp_time_limit_s=1e-9)).training
    assert (training.status, training.iterations) == ("time_limit", 1)
    assert training.gap_low > 0.01
