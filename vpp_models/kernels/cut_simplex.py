"""A dense dual simplex for a small LP under thousands of cuts, of which only a few ever bind.

    minimise cost @ x,  where  matrix @ x - slack = 0,  and x and the slacks have bounds
    for each cut:  x[-1] >= constant + slopes @ (x[:linked], parameters)

The matrix's last rows are slots, one more than the cuts that can bind at once. A violated cut takes
a slot whose slack is basic, so the LP stays small however many cuts there are.

Each solution is verified against the optimality conditions, on the matrix and on every cut. One
that fails them is solved again from the slack basis, and otherwise reported as unproven.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import kernel, summing_kernel

_FEASIBILITY_TOLERANCE = 1e-7  # HiGHS's own tolerance, primal and dual
_RELATIVE_TOLERANCE = 1e-11  # of the terms of a sum
_MIN_PIVOT = 1e-11
_TIE_TOLERANCE = 1e-10  # among reduced costs this close, the largest pivot enters
_MAX_ITERATIONS = 1000


class Simplex(NamedTuple):
    """An LP and its basis. Its variables are the columns, and then a slack for each row."""

    matrix: Floats  # by row and variable
    cost: Floats
    lower: Floats
    upper: Floats
    basic: Ints  # by row
    at_upper: NDArray[np.bool_]
    inverse: Floats  # of the basis
    slots: Ints  # the cut in each slot, or -1


class CaseSolutions(NamedTuple):
    """The LP's solution in each case. Slopes are those of its minimum cost."""

    objective: Floats
    columns: Floats
    row_slopes: Floats
    parameter_slopes: Floats
    is_proven: NDArray[np.bool_]


@kernel
def reset_basis(lp: Simplex) -> None:
    """Reset `lp` to the slack basis, with each column at its dual-feasible bound."""
    row_count, size = lp.matrix.shape
    for variable in range(size):
        lp.at_upper[variable] = lp.cost[variable] < 0 or lp.lower[variable] == -np.inf
    for row in range(row_count):
        lp.basic[row] = size - row_count + row
        for other in range(row_count):
            lp.inverse[row, other] = -1.0 if row == other else 0.0


@summing_kernel
def _multiply(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(matrix.shape[0]):
        total = 0.0
        for column in range(matrix.shape[1]):
            total += matrix[row, column] * vector[column]
        product[row] = total


@kernel
def _combine_rows(weights: Floats, matrix: Floats, total: Floats) -> None:
    """Set `total` to the weighted sum of the first rows of `matrix`, over its own length."""
    for column in range(len(total)):
        total[column] = 0.0
    for row in range(len(weights)):
        weight = weights[row]
        if weight != 0.0:
            entries = matrix[row]
            for column in range(len(total)):
                total[column] += weight * entries[column]


@kernel
def _set_values(lp: Simplex, values: Floats, work: Floats) -> None:
    """Set each nonbasic variable to its bound, and solve for the basic ones."""
    for variable in range(len(values)):
        values[variable] = lp.upper[variable] if lp.at_upper[variable] else lp.lower[variable]
    for variable in lp.basic:
        values[variable] = 0.0
    for _ in range(2):  # the second pass is iterative refinement
        _multiply(lp.matrix, values, work[0])
        _multiply(lp.inverse, work[0], work[1])
        for row in range(len(lp.basic)):
            values[lp.basic[row]] -= work[1, row]


@kernel
def _set_duals(lp: Simplex, reduced: Floats, work: Floats) -> None:
    """Compute each variable's reduced cost into `reduced`. A slack's is its row's dual."""
    for row in range(len(lp.basic)):
        work[0, row] = lp.cost[lp.basic[row]]
    _combine_rows(work[0], lp.inverse, work[1])
    _combine_rows(work[1], lp.matrix, reduced)
    for variable in range(len(reduced)):
        reduced[variable] = lp.cost[variable] - reduced[variable]


@kernel
def _select_leaving_row(lp: Simplex, values: Floats) -> tuple[int, float]:
    """Return the row with the largest bound violation, or -1, and that signed violation."""
    worst_row = -1
    worst_excess = 0.0
    for row in range(len(lp.basic)):
        variable = lp.basic[row]
        value = values[variable]
        excess = value - min(max(value, lp.lower[variable]), lp.upper[variable])
        if abs(excess) > max(
            abs(worst_excess), _FEASIBILITY_TOLERANCE + _RELATIVE_TOLERANCE * abs(value)
        ):
            worst_row = row
            worst_excess = excess
    return worst_row, worst_excess


@kernel
def _select_entering_variable(lp: Simplex, pivots: Floats, reduced: Floats, excess: float) -> int:
    """Run the bound-flipping ratio test; return the entering variable, or -1."""
    for variable in range(len(pivots)):
        is_eligible = (pivots[variable] * excess > 0) != lp.at_upper[variable]
        can_move = lp.lower[variable] < lp.upper[variable]
        pivots[variable] = abs(pivots[variable]) if is_eligible and can_move else 0.0
    for variable in lp.basic:
        pivots[variable] = 0.0
    remaining = abs(excess)
    while True:
        best = -1
        min_ratio = np.inf
        for variable in range(len(pivots)):
            if pivots[variable] > _MIN_PIVOT:
                loss = -reduced[variable] if lp.at_upper[variable] else reduced[variable]
                ratio = (max(loss, 0.0) + _TIE_TOLERANCE) / pivots[variable]
                if ratio < min_ratio:
                    best = variable
                    min_ratio = ratio
        if best < 0:
            return best
        remaining -= pivots[best] * (lp.upper[best] - lp.lower[best])
        if remaining <= _FEASIBILITY_TOLERANCE:
            return best
        lp.at_upper[best] = not lp.at_upper[best]
        pivots[best] = 0.0


@kernel
def _pivot(lp: Simplex, row: int, entering: int, work: Floats) -> None:
    """Make `entering` basic in `row`, and update the inverse."""
    row_count = len(lp.basic)
    for other in range(row_count):
        work[0, other] = lp.matrix[other, entering]
    _multiply(lp.inverse, work[0], work[1])
    pivot_row = work[0]
    for column in range(row_count):
        pivot_row[column] = lp.inverse[row, column] / work[1, row]
    for other in range(row_count):
        factor = work[1, other]
        if factor != 0.0:
            entries = lp.inverse[other]
            for column in range(row_count):
                entries[column] -= factor * pivot_row[column]
    for column in range(row_count):
        lp.inverse[row, column] = pivot_row[column]
    lp.basic[row] = entering


@kernel
def _find_violated_cut(
    cuts: Floats, levels: Floats, values: Floats, future: float, cut_values: Floats
) -> int:
    """Return the cut with the highest value if that exceeds `future`, else -1."""
    _combine_rows(values, cuts, cut_values)
    worst = -1
    max_value = future + 2 * (_FEASIBILITY_TOLERANCE + _RELATIVE_TOLERANCE * abs(future))
    for cut in range(len(levels)):
        if cut_values[cut] + levels[cut] > max_value:
            worst = cut
            max_value = cut_values[cut] + levels[cut]
    return worst


@kernel
def _activate_cut(
    lp: Simplex, cuts: Floats, cut: int, level: float, values: Floats, work: Floats
) -> bool:
    """Put `cut` in the slot with the largest slack. Return False if no slot's slack is basic."""
    row_count, size = lp.matrix.shape
    first_slack = size - len(lp.slots)
    position = -1
    max_slack = -np.inf
    for row in range(row_count):
        variable = lp.basic[row]
        if variable >= first_slack and values[variable] - lp.lower[variable] > max_slack:
            position = row
            max_slack = values[variable] - lp.lower[variable]
    if position < 0:
        return False
    slack = lp.basic[position]
    slot_row = slack - (size - row_count)
    lp.slots[slack - first_slack] = cut
    lp.lower[slack] = level
    for column in range(len(lp.slots) - 2):
        lp.matrix[slot_row, column] = -cuts[column, cut]
    for row in range(row_count):
        work[0, row] = 0.0 if row == position else lp.matrix[slot_row, lp.basic[row]]
    _combine_rows(work[0], lp.inverse, work[1])
    for column in range(row_count):
        lp.inverse[position, column] = work[1, column]
    lp.inverse[position, slot_row] = -1.0
    return True


@kernel
def _is_optimal(lp: Simplex, values: Floats, reduced: Floats, work: Floats) -> bool:
    """Return True if `values`, within their bounds, satisfy every row and dual feasibility."""
    _multiply(lp.matrix, values, work[0])
    largest = 0.0
    for variable in range(len(values)):
        value = values[variable]
        largest = max(largest, abs(value))
        if not reduced[variable] <= _FEASIBILITY_TOLERANCE and not value <= lp.lower[variable]:
            return False
        if not reduced[variable] >= -_FEASIBILITY_TOLERANCE and not value >= lp.upper[variable]:
            return False
    for residual in work[0]:
        if not abs(residual) <= _FEASIBILITY_TOLERANCE + _RELATIVE_TOLERANCE * largest < np.inf:
            return False
    return True


@kernel
def _solve(lp: Simplex, cuts: Floats, levels: Floats, values: Floats, reduced: Floats) -> bool:
    """Pivot from the current basis to the optimum. Return False if it is not verified."""
    row_count, size = lp.matrix.shape
    work = np.empty((2, row_count))
    pivots = np.empty(size)
    cut_values = np.empty(len(levels))
    for _ in range(_MAX_ITERATIONS):
        _set_values(lp, values, work)
        row, excess = _select_leaving_row(lp, values)
        if row >= 0:
            _set_duals(lp, reduced, work)
            _combine_rows(lp.inverse[row], lp.matrix, pivots)
            entering = _select_entering_variable(lp, pivots, reduced, excess)
            if entering < 0:
                return False
            lp.at_upper[lp.basic[row]] = excess > 0
            _pivot(lp, row, entering, work)
            continue
        future = values[size - row_count - 1]
        cut = _find_violated_cut(cuts, levels, values[: len(lp.slots) - 2], future, cut_values)
        if cut < 0:
            _set_duals(lp, reduced, work)
            return _is_optimal(lp, values, reduced, work)
        if not _activate_cut(lp, cuts, cut, levels[cut], values, work):
            return False
    return False


@kernel
def solve_cases(
    lp: Simplex,
    cuts: Floats,
    cut_count: int,
    row_bounds: Floats,
    parameters: Floats,
    answers: CaseSolutions,
) -> None:
    """Solve each case, warm-started from the previous one, and fill in `answers`.

    `cuts` has a column for each cut: its slopes in the linked columns, then its constant and its
    slopes in the parameters. `parameters` is by case, and begins with a 1 for that constant.
    `row_bounds` is by side, case and row.
    """
    row_count, size = lp.matrix.shape
    column_count = size - row_count
    first_slack = size - len(lp.slots)
    by_parameter = cuts[len(lp.slots) - 2 :]
    levels = np.empty(cut_count)
    values = np.empty(size)
    reduced = np.empty(size)
    for case in range(len(parameters)):
        _combine_rows(parameters[case], by_parameter, levels)
        for row in range(row_bounds.shape[2]):
            lp.lower[column_count + row] = row_bounds[0, case, row]
            lp.upper[column_count + row] = row_bounds[1, case, row]
        for slot in range(len(lp.slots)):
            if lp.slots[slot] >= 0:
                lp.lower[first_slack + slot] = levels[lp.slots[slot]]
        for _ in range(2):
            answers.is_proven[case] = _solve(lp, cuts, levels, values, reduced)
            if answers.is_proven[case]:
                break
            reset_basis(lp)

        for column in range(column_count):
            answers.columns[case, column] = values[column]
            answers.objective[case] += lp.cost[column] * values[column]
        for row in range(row_bounds.shape[2]):
            answers.row_slopes[case, row] = reduced[column_count + row]
        for slot in range(len(lp.slots)):
            if lp.slots[slot] >= 0:
                for index in range(1, len(by_parameter)):
                    slope = reduced[first_slack + slot] * by_parameter[index, lp.slots[slot]]
                    answers.parameter_slopes[case, index - 1] += slope
