"""Single-month LP with SDDP cuts, solved for a batch of inflows."""

import numpy as np
from scipy import sparse

from vpp_models.base import Floats
from vpp_models.kernels.cut_simplex import CaseSolutions, Simplex, reset_basis, solve_cases
from vpp_models.solvers.highs import Matrices, run_to_optimum

_INITIAL_CAPACITY = 64


class MonthLp:
    """Monthly LP with an additional future-cost column, bounded below by the cuts.

    A cut is a row (constant, slopes in the first `linked` columns, slopes in the parameters). The
    future cost is in multiples of `cost_unit`, since terms in currency would exceed the solver
    tolerances. Cases that the kernel cannot prove optimal are solved by HiGHS.
    """

    def __init__(self, part: Matrices, linked: int, parameter_count: int, cost_unit: float) -> None:
        self._part = part
        self._linked = linked
        self._cost_unit = cost_unit
        self._cuts = np.empty((linked + 1 + parameter_count, _INITIAL_CAPACITY))
        self._cut_count = 0
        # The kernel has each cut's constant after its linked slopes.
        self._kernel_order = np.r_[1 : linked + 1, 0, linked + 1 : len(self._cuts)]

        base_row_count, base_column_count = part.rows.shape
        slot_count = linked + 2
        row_count = base_row_count + slot_count
        matrix = np.zeros((row_count, base_column_count + 1))
        matrix[:base_row_count, :base_column_count] = part.rows.toarray()
        matrix[base_row_count:, base_column_count] = 1
        unlimited = np.full(row_count, np.inf)
        self._simplex = Simplex(
            matrix=np.hstack([matrix, -np.eye(row_count)]),
            cost=np.concatenate([-part.cost, [cost_unit], np.zeros(row_count)]),
            # Costs are never negative, so the future's starts at 0.
            lower=np.concatenate([part.lower, [0], -unlimited]),
            upper=np.concatenate([part.upper, [np.inf], unlimited]),
            basic=np.empty(row_count, np.int64),
            at_upper=np.empty(base_column_count + 1 + row_count, np.bool_),
            inverse=np.empty((row_count, row_count)),
            slots=np.full(slot_count, -1),
        )
        reset_basis(self._simplex)

    @property
    def cuts(self) -> Floats:
        """Current cuts, one per row."""
        in_order = self._cuts[np.argsort(self._kernel_order), : self._cut_count]
        return self._cost_unit * in_order.T

    def add_cuts(self, cuts: Floats) -> None:
        """Append the rows of `cuts`."""
        first = self._cut_count
        self._cut_count += len(cuts)
        if self._cut_count > self._cuts.shape[1]:
            self._cuts = np.pad(self._cuts, [(0, 0), (0, self._cut_count)])
        self._cuts[:, first : self._cut_count] = cuts.T[self._kernel_order] / self._cost_unit

    def get_future_cost(self, results: CaseSolutions) -> Floats:
        """Return the cuts' estimate of the later months' cost, by case."""
        return self._cost_unit * results.columns[:, -1]

    def solve(self, row_bounds: Floats, parameters: Floats) -> CaseSolutions:
        """Minimise each case's cost. `row_bounds` is by side (lower, upper), case and row."""
        count = len(parameters)
        results = CaseSolutions(
            objective=np.zeros(count),
            columns=np.zeros((count, len(self._part.cost) + 1)),
            row_slopes=np.zeros(row_bounds.shape[1:]),
            parameter_slopes=np.zeros(parameters.shape),
            is_proven=np.zeros(count, np.bool_),
        )
        terms = np.ones((count, 1 + parameters.shape[1]))
        terms[:, 1:] = parameters
        solve_cases(self._simplex, self._cuts, self._cut_count, row_bounds, terms, results)
        for case in np.flatnonzero(~results.is_proven).tolist():
            self._solve_by_highs(row_bounds[:, case], terms[case], results, case)
        return results

    def _solve_by_highs(
        self, row_bounds: Floats, terms: Floats, results: CaseSolutions, case: int
    ) -> None:
        part = self._part
        slopes, by_term = np.split(self._cuts[:, : self._cut_count], [self._linked])
        base_row_count, base_column_count = part.rows.shape
        rows = np.zeros((base_row_count + self._cut_count, base_column_count + 1))
        rows[:base_row_count, :base_column_count] = part.rows.toarray()
        rows[base_row_count:, : self._linked] = -slopes.T
        rows[base_row_count:, base_column_count] = 1
        highs = Matrices(
            cost=np.append(part.cost, -self._cost_unit),
            lower=np.append(part.lower, 0),
            upper=np.append(part.upper, np.inf),
            integer_columns=part.integer_columns,
            rows=sparse.csr_array(rows),
            row_lower=np.append(row_bounds[0], terms @ by_term),
            row_upper=np.append(row_bounds[1], np.full(self._cut_count, np.inf)),
        ).to_highs()
        highs.setOptionValue("presolve", "off")
        run_to_optimum(highs, "a month of the season")
        solution = highs.getSolution()
        duals = -np.asarray(solution.row_dual)
        results.objective[case] = -highs.getObjectiveValue()
        results.columns[case] = solution.col_value
        results.row_slopes[case] = duals[:base_row_count]
        results.parameter_slopes[case] = by_term[1:] @ duals[base_row_count:]
