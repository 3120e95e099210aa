"""Retries and error reporting when HiGHS does not reach the optimum."""

import tempfile

import highspy
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

from vpp_models.errors import SolverError
from vpp_models.solvers.highs import Matrices, Status, run_to_optimum


def make_badly_scaled_lp(min_x=-1e14):
    """Maximise 7000 (x + y) where 0.7 (x + y) = 2. Every feasible point is worth 20,000.

    Without presolve the simplex method ends with x and y near -1e14 and 1e14, where rounding spoils
    their sum, and HiGHS will not call that optimal. Presolve takes y = 0.
    """
    highs = Matrices(
        cost=np.array([7000.0, 7000.0]),
        lower=np.array([min_x, 0.0]),
        upper=np.array([np.inf, 1e14]),
        integer_columns=np.empty(0, np.int64),
        rows=sparse.csr_array([[0.7, 0.7]]),
        row_lower=np.array([2.0]),
        row_upper=np.array([2.0]),
    ).to_highs()
    highs.setOptionValue("presolve", "off")
    return highs


def test_presolve_retry_solves_lp_with_unknown_status():
    highs = make_badly_scaled_lp()
    for _attempt in range(2):
        highs.clearSolver()
        highs.run()
        assert highs.getModelStatus() == Status.kUnknown

    run_to_optimum(highs, "the test's LP")
    assert highs.getModelStatus() == Status.kOptimal
    assert highs.getObjectiveValue() == pytest.approx(20_000, rel=1e-12)
    assert highs.getOptions().presolve == "off"


def test_unsolved_lp_is_saved_and_named_in_error(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(SolverError, match="the test's LP with status 'Infeasible'") as failure:
        run_to_optimum(make_badly_scaled_lp(min_x=3), "the test's LP")
    (saved,) = tmp_path.glob("*.mps")
    assert str(saved) in str(failure.value)
    assert "ROWS" in saved.read_text()


def test_lp_that_exceeds_its_iteration_limit_is_solved_by_interior_point(monkeypatch):
    costs = np.random.default_rng(0).uniform(size=(12, 12))
    lp = highspy.Highs()
    lp.setOptionValue("output_flag", False)
    shares = np.reshape(list(lp.addVariables(costs.size, obj=list(costs.ravel()))), costs.shape)
    for line in (*shares, *shares.T):
        lp.addConstr(lp.qsum(line) == 1)
    monkeypatch.setattr("vpp_models.solvers.highs.get_iteration_limit", lambda _: 2)
    run_to_optimum(lp, "an assignment")
    assert lp.getInfo().ipm_iteration_count > 0
    assert lp.getObjectiveValue() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    assert lp.getOptionValue("solver")[1] == "choose"
