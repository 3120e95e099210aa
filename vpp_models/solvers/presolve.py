"""LP presolve that is valid for all costs and all values of the input columns.

HiGHS's presolve applies to one solve, and a warm start skips it. This one is shared by all
scenarios:

1. A row that the columns' bounds imply is dropped.
2. A level whose bounds cannot bind is removed, by adding up the two balances that it links.
3. A column that appears in only one equation becomes that row's slack, as the pool's trades do.
4. A minimum-flow row is removed, by splitting the turbine's flow at it.
5. Inputs move to the rows' bounds. A row on one column then bounds it, and equal rows merge.

The optimum is unchanged, and the original duals are recovered from the reduced LP's.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from vpp_models.base import Floats, Ints
from vpp_models.solvers.highs import Matrices

_CANCELLATION_TOLERANCE = 1e-14  # relative to the summed terms


@dataclass(frozen=True)
class ReducedLp:
    """Reduced LP. Its variables are the retained `columns`, followed by its `rows`.

    Each variable has one or more limits, sorted by variable:

        lower <= the variable + on_inputs . inputs <= upper
    """

    columns: Ints  # indices beyond the original LP's are new columns
    inputs: Ints  # the given columns, and those that are fixed
    rows: sparse.csr_array
    variable_of: Ints
    on_inputs: sparse.csr_array
    lower: Floats
    upper: Floats
    origins: sparse.csr_array  # each limit, as a sum of the original rows
    slack_duals: sparse.csr_array  # original costs -> duals of the absorbed slacks
    costs: sparse.csr_array  # original costs -> costs of `columns` and `inputs`
    constant: Floats  # original costs -> objective constant

    def bounds(self, inputs: Floats) -> tuple[Floats, Floats]:
        """Compute the bounds by variable and case, from `inputs` by input and case."""
        lower, upper = self._shift_limits(inputs[:, :1])
        starts = np.flatnonzero(np.diff(self.variable_of, prepend=-1))
        lower = np.maximum.reduceat(lower, starts).repeat(inputs.shape[1], axis=1)
        upper = np.minimum.reduceat(upper, starts).repeat(inputs.shape[1], axis=1)
        # Only a few inputs differ between the cases.
        is_varying = abs(self.on_inputs) @ np.ptp(inputs, axis=1) > 0
        limits, starts, _ = self._find_sibling_limits(is_varying)
        moved_lower, moved_upper = self._shift_limits(inputs, limits)
        lower[self.variable_of[limits[starts]]] = np.maximum.reduceat(moved_lower, starts)
        upper[self.variable_of[limits[starts]]] = np.minimum.reduceat(moved_upper, starts)
        return lower, upper

    def recover_row_duals(self, rows: Ints, costs: Floats, inputs: Floats, duals: Floats) -> Floats:
        """Recover the original duals of `rows` from `duals`. Arrays have one column per case.

        A variable's dual is split evenly among its binding limits.
        """
        origins = self.origins[:, rows]
        limits, starts, group_index = self._find_sibling_limits(np.diff(origins.indptr) > 0)
        lower, upper = self._shift_limits(inputs, limits)
        variable_duals = duals[self.variable_of[limits]]
        signed_bound = np.where(variable_duals > 0, upper, -lower)
        is_binding = signed_bound == np.minimum.reduceat(signed_bound, starts)[group_index]
        shares = is_binding / np.add.reduceat(is_binding, starts, dtype=float)[group_index]
        return np.asarray(
            self.slack_duals[rows] @ costs + origins[limits].T @ (shares * variable_duals)
        )

    def _shift_limits(
        self, inputs: Floats, selected: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        shift = self.on_inputs[selected] @ inputs
        return self.lower[selected, None] - shift, self.upper[selected, None] - shift

    def _find_sibling_limits(self, is_selected: np.ndarray) -> tuple[Ints, Ints, Ints]:
        """Find limits that share a variable with a selected one, group starts and group indices."""
        limits = np.flatnonzero(np.isin(self.variable_of, self.variable_of[is_selected]))
        _, starts, group_index = np.unique(
            self.variable_of[limits], return_index=True, return_inverse=True
        )
        return limits, starts, group_index


def compute_activity_ranges(
    rows: sparse.csr_array, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """Compute each row's minimum and maximum activity within the column bounds."""
    positive = rows.maximum(0)
    negative = rows.minimum(0)
    return positive @ lower + negative @ upper, positive @ upper + negative @ lower


class _Model:
    """LP under reduction. Removed rows and columns keep their index and have no entries."""

    def __init__(self, original: Matrices, parameter_columns: Ints) -> None:
        self.is_input = original.lower == original.upper
        self.is_input[parameter_columns] = True
        self.is_retained = ~self.is_input
        self.lower = original.lower.copy()
        self.upper = original.upper.copy()
        self.lower[parameter_columns] = -np.inf
        self.upper[parameter_columns] = np.inf
        self.rows = sparse.csr_array(original.rows, copy=True)
        self.rows.eliminate_zeros()
        self.row_lower = original.row_lower.astype(float)
        self.row_upper = original.row_upper.astype(float)
        self.origins = sparse.eye_array(len(self.row_lower), format="csr")
        self.slack_duals = sparse.csr_array(self.rows.shape)
        self.costs = sparse.eye_array(len(self.lower), format="csr")
        self.constant = np.zeros(len(self.lower))

    def drop_implied_rows(self) -> None:
        min_activity, max_activity = compute_activity_ranges(self.rows, self.lower, self.upper)
        is_needed = (min_activity < self.row_lower) | (max_activity > self.row_upper)
        self.rows = sparse.csr_array(sparse.diags_array(is_needed.astype(float)) @ self.rows)
        self.row_lower[~is_needed] = -np.inf
        self.row_upper[~is_needed] = np.inf

    def absorb_slacks(self) -> bool:
        """Turn one singleton column per equation into its slack. Return False if there is none."""
        by_column = sparse.csc_array(self.rows)
        singletons = np.flatnonzero(self.is_retained & (np.diff(by_column.indptr) == 1))
        rows = by_column.indices[by_column.indptr[singletons]]
        in_equation = self.row_lower[rows] == self.row_upper[rows]
        rows, first = np.unique(rows[in_equation], return_index=True)
        slacks = singletons[in_equation][first]
        entries = by_column.data[by_column.indptr[slacks]]

        duals = sparse.csr_array((1 / entries, (rows, slacks)), self.rows.shape) @ self.costs
        self.slack_duals += self.origins.T @ duals
        self.costs -= self.rows.T @ duals
        self.constant += self.row_lower[rows] @ duals[rows]
        ends = entries * np.array([self.lower[slacks], self.upper[slacks]])
        self.row_lower[rows] -= ends.max(axis=0)
        self.row_upper[rows] -= ends.min(axis=0)
        self._remove_columns(slacks)
        return len(slacks) > 0

    def remove_free_levels(self, may_cost: Ints) -> None:
        """Sum consecutive rows linked by a level that has no cost and cannot bind."""
        by_column = sparse.csc_array(self.rows)
        by_column.sort_indices()
        levels = np.flatnonzero(self.is_retained & (np.diff(by_column.indptr) == 2))
        levels = np.setdiff1d(levels, may_cost)
        first = by_column.indptr[levels]
        is_link = by_column.indices[first + 1] == by_column.indices[first] + 1
        is_link &= by_column.data[first + 1] == -by_column.data[first]
        # A pair of rows can be summed once, which removes only one of the levels linking it.
        rows, selected = np.unique(by_column.indices[first][is_link], return_index=True)
        levels = levels[is_link][selected]
        is_free = self._has_implied_bounds(levels, rows)

        begins_sum = np.ones(len(self.row_lower), bool)
        begins_sum[rows[is_free] + 1] = False
        sum_of = np.cumsum(begins_sum) - 1
        sums = sparse.csr_array((np.ones(len(sum_of)), (sum_of, np.arange(len(sum_of)))))
        added = sums @ self.rows
        is_left = abs(added) > _CANCELLATION_TOLERANCE * (sums @ abs(self.rows))
        self.rows = sparse.csr_array(added.multiply(is_left))
        self.row_lower = sums @ self.row_lower
        self.row_upper = sums @ self.row_upper
        self.origins = sums @ self.origins
        self._remove_columns(levels[is_free])

    def _has_implied_bounds(self, levels: Ints, rows: Ints) -> np.ndarray:
        """Return whether each level's bounds are implied by the rows and other columns' bounds.

        A level appears in its row and in the next. Its range is propagated forward and backward.
        """
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[levels] = upper[levels] = 0
        min_activity, max_activity = compute_activity_ranges(self.rows, lower, upper)
        # By row, the range of its level's term minus the previous level's term.
        changes = np.column_stack([self.row_lower - max_activity, self.row_upper - min_activity])
        ranges = np.empty((len(levels), 2))
        for start, end in pairwise([*np.flatnonzero(np.diff(rows, prepend=-2) > 1), len(rows)]):
            chain = changes[rows[start] : rows[end - 1] + 2]
            forward = np.cumsum(chain[:-1], axis=0)
            backward = -np.cumsum(chain[:0:-1], axis=0)[::-1, ::-1]
            ranges[start:end, 0] = np.maximum(forward[:, 0], backward[:, 0])
            ranges[start:end, 1] = np.minimum(forward[:, 1], backward[:, 1])
        entries = self.rows[rows, levels] if len(levels) else np.empty(0)
        term_bounds = entries * np.array([self.lower[levels], self.upper[levels]])
        return np.asarray(
            (term_bounds.min(axis=0) <= ranges[:, 0]) & (ranges[:, 1] <= term_bounds.max(axis=0))
        )

    def split_at_floors(self) -> None:
        """Remove each row `flow + spill >= floor`, where only the flow has an upper bound.

        New columns replace both: flow = under + over, and spill = floor - under + extra.
        """
        self.rows.sort_indices()
        is_floor = (self.row_lower >= 0) & np.isinf(self.row_upper)
        rows = np.flatnonzero(is_floor & (np.diff(self.rows.indptr) == 2))
        entry_indices = self.rows.indptr[rows] + np.array([[0], [1]])
        pairs = self.rows.indices[entry_indices]
        is_unit_entry = (
            (self.rows.data[entry_indices] == 1)
            & (self.lower[pairs] == 0)
            & self.is_retained[pairs]
        )
        is_unit_entry &= np.bincount(pairs.ravel())[pairs] == 1
        fits = is_unit_entry.all(axis=0) & np.isfinite(self.upper[pairs[0]])
        fits &= np.isinf(self.upper[pairs[1]])
        rows = rows[fits]
        flows, spills = pairs[:, fits]
        floors = self.row_lower[rows]
        max_under = np.minimum(floors, self.upper[flows])

        identity = sparse.eye_array(len(self.lower), format="csr")
        new = sparse.vstack([identity[flows] - identity[spills], identity[flows], identity[spills]])
        shift = self.rows[:, spills] @ floors
        self.row_lower -= shift
        self.row_upper -= shift
        self.row_lower[rows] = -np.inf
        self.constant += floors @ self.costs[spills]
        self.rows = sparse.csr_array(sparse.hstack([self.rows, self.rows @ new.T]))
        self.costs = sparse.csr_array(sparse.vstack([self.costs, new @ self.costs]))
        self.lower = np.append(self.lower, np.zeros(3 * len(rows)))
        max_over = self.upper[flows] - max_under
        self.upper = np.concatenate([self.upper, max_under, max_over, self.upper[spills]])
        self.is_retained = np.append(self.is_retained, np.ones(3 * len(rows), bool))
        self.is_input = np.append(self.is_input, np.zeros(3 * len(rows), bool))
        self._remove_columns(np.append(flows, spills))

    def _remove_columns(self, columns: Ints) -> None:
        self.is_retained[columns] = False
        keep_mask = sparse.diags_array((self.is_retained | self.is_input).astype(float))
        self.rows = sparse.csr_array(self.rows @ keep_mask)
        self.rows.eliminate_zeros()


def presolve(original: Matrices, parameter_columns: Ints, priced: Ints) -> ReducedLp:
    """Reduce `original`, for any values of `parameter_columns` and any costs of `priced`."""
    model = _Model(original, parameter_columns)
    model.drop_implied_rows()
    model.remove_free_levels(np.union1d(np.flatnonzero(original.cost), priced))
    while model.absorb_slacks():
        model.drop_implied_rows()
    model.split_at_floors()
    return _merge_rows(model)


def _merge_rows(model: _Model) -> ReducedLp:
    """Turn each row into a limit on its single column, or on a variable for all equal rows."""
    columns = np.flatnonzero(model.is_retained)
    inputs = np.flatnonzero(model.is_input)
    needed = np.flatnonzero(np.isfinite(model.row_lower) | np.isfinite(model.row_upper))
    rows = sparse.csr_array(model.rows[needed][:, columns])
    rows.sort_indices()
    scales = np.ones(len(needed))
    variable_of = list(range(len(columns)))
    first_rows: dict[tuple[bytes, bytes], tuple[int, int]] = {}
    for row, (start, end) in enumerate(pairwise(rows.indptr)):
        entries = rows.data[start:end]
        if len(entries) == 1:
            scales[row] = 1 / entries[0]
            variable_of.append(rows.indices[start])
            continue
        if len(entries):
            scales[row] = np.sign(entries[0])
        pattern = (rows.indices[start:end].tobytes(), (scales[row] * entries).tobytes())
        variable, _ = first_rows.setdefault(pattern, (len(columns) + len(first_rows), row))
        variable_of.append(variable)

    scaled = sparse.diags_array(scales, format="csr")
    ends = scales * np.array([model.row_lower[needed], model.row_upper[needed]])
    order = np.argsort(variable_of, kind="stable")

    def reorder_by_limit(by_row: sparse.csr_array) -> sparse.csr_array:
        column_limits = sparse.csr_array((len(columns), by_row.shape[1]))
        return sparse.csr_array(sparse.vstack([column_limits, scaled @ by_row[needed]]))[order]

    return ReducedLp(
        columns=columns,
        inputs=inputs,
        rows=(scaled @ rows)[np.array([row for _, row in first_rows.values()], int)],
        variable_of=np.array(variable_of, int)[order],
        on_inputs=reorder_by_limit(model.rows[:, inputs]),
        lower=np.append(model.lower[columns], ends.min(axis=0))[order],
        upper=np.append(model.upper[columns], ends.max(axis=0))[order],
        origins=reorder_by_limit(model.origins),
        slack_duals=sparse.csr_array(model.slack_duals),
        costs=sparse.csr_array(model.costs)[np.append(columns, inputs)],
        constant=model.constant,
    )
