"""Conversion of linopy models to persistent HiGHS models, and checked HiGHS calls."""

from __future__ import annotations

import tempfile
from dataclasses import dataclass
from typing import TYPE_CHECKING, NoReturn, Self

import highspy
import numpy as np
from scipy import sparse

from vpp_models.base import Floats, Ints
from vpp_models.errors import SolverError

if TYPE_CHECKING:
    from linopy import LinearExpression, Model, Variable

Status = highspy.HighsModelStatus
INFEASIBLE = (Status.kInfeasible, Status.kUnboundedOrInfeasible)  # no model here is unbounded


def get_column_indices(variable: Variable) -> Ints:
    """Return the flattened HiGHS column indices of `variable`."""
    return np.asarray(variable.labels.values, dtype=np.int64).ravel()


def to_sparse_rows(expression: LinearExpression, column_count: int) -> sparse.csr_array:
    """Build the matrix that maps a solution to `expression`, without its constant."""
    labels = expression.vars.values.reshape(-1, expression.nterm)
    coefficients = expression.coeffs.transpose(*expression.vars.dims).values.reshape(labels.shape)
    row, term = np.nonzero(labels >= 0)
    entries = (coefficients[row, term], (row, labels[row, term]))
    return sparse.csr_array(entries, shape=(len(labels), column_count))


@dataclass(frozen=True)
class Matrices:
    """Maximisation problem as arrays, which load into HiGHS much faster than linopy builds."""

    cost: Floats
    lower: Floats
    upper: Floats
    integer_columns: Ints
    rows: sparse.csr_array
    row_lower: Floats
    row_upper: Floats

    @classmethod
    def from_model(cls, model: Model) -> Self:
        """Extract the arrays of `model`. Each linopy label must equal its column or row index."""
        source = model.matrices
        for labels in (source.vlabels, source.clabels):
            if not np.array_equal(labels, np.arange(len(labels))):
                raise SolverError(
                    "linopy labels are not consecutive indices: the model has a masked variable or "
                    "constraint"
                )
        return cls(
            cost=source.c,
            lower=source.lb,
            upper=source.ub,
            integer_columns=np.flatnonzero(source.vtypes != "C"),
            rows=sparse.csr_array((0, len(source.c))) if source.A is None else source.A,
            row_lower=np.where(source.sense == "<", -np.inf, source.b),
            row_upper=np.where(source.sense == ">", np.inf, source.b),
        )

    def part(self, rows: Ints, columns: Ints) -> Matrices:
        """Extract the submodel with the given row and column indices."""
        is_integer = np.isin(columns, self.integer_columns)
        return Matrices(
            cost=self.cost[columns],
            lower=self.lower[columns],
            upper=self.upper[columns],
            integer_columns=np.flatnonzero(is_integer),
            rows=sparse.csr_array(self.rows[rows][:, columns]),
            row_lower=self.row_lower[rows],
            row_upper=self.row_upper[rows],
        )

    def to_highs(self, *, integer: bool = False) -> highspy.Highs:
        """Create a HiGHS model with logging off: the LP relaxation, unless `integer` is set."""
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        count = len(self.cost)
        highs.addVars(count, self.lower, self.upper)
        highs.changeColsCost(count, np.arange(count), self.cost)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        rows = self.rows
        lower = self.row_lower
        upper = self.row_upper
        check_highs_status(
            highs.addRows(len(lower), lower, upper, rows.nnz, rows.indptr, rows.indices, rows.data)
        )
        if integer:
            kinds = np.full(len(self.integer_columns), highspy.HighsVarType.kInteger, np.uint8)
            highs.changeColsIntegrality(len(kinds), self.integer_columns, kinds)
        return highs


def disable_mip_heuristics(highs: highspy.Highs) -> None:
    """Disable restarts and three heuristics, which slow down MILPs with few binaries."""
    highs.setOptionValue("mip_allow_restart", False)
    for heuristic in ("feasibility_jump", "rins", "root_reduced_cost"):
        highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)


def set_bounds(highs: highspy.Highs, indices: Ints, lower: Floats, upper: Floats) -> None:
    """Set the bounds of the columns at `indices`."""
    check_highs_status(highs.changeColsBounds(len(indices), indices, lower, upper))


def set_row_bounds(highs: highspy.Highs, indices: Ints, lower: Floats, upper: Floats) -> None:
    """Set the bounds of the rows at `indices`."""
    # highspy's type stubs omit this method.
    check_highs_status(highs.changeRowsBounds(len(indices), indices, lower, upper))  # type: ignore[attr-defined]


def check_highs_status(status: highspy.HighsStatus) -> None:
    """Raise `SolverError` if `status` is an error; HiGHS itself does not raise."""
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS rejected a change to the model; check for extreme input values")


def get_iteration_limit(highs: highspy.Highs) -> int:
    """Return about three times the simplex iterations that an LP of this size needs."""
    return 10_000 + highs.getNumRow() + highs.getNumCol()


def run_lp(highs: highspy.Highs) -> None:
    """Solve an LP by simplex, or by the interior point method if simplex cycles.

    HiGHS's dual simplex can cycle forever on a degenerate LP, such as a battery's orders. An
    iteration limit, unlike a time limit, detects that repeatably.
    """
    highs.setOptionValue("simplex_iteration_limit", get_iteration_limit(highs))
    highs.run()
    if highs.getModelStatus() == Status.kIterationLimit:
        _, solver = highs.getOptionValue("solver")
        highs.clearSolver()
        highs.setOptionValue("solver", "ipm")
        highs.run()
        highs.setOptionValue("solver", solver)


def run_to_optimum(highs: highspy.Highs, description: str) -> None:
    """Solve an LP that has an optimum, or raise a `SolverError` that names `description`.

    A failed solve is retried without a basis, and then with presolve.
    """
    run_lp(highs)
    if highs.getModelStatus() != Status.kOptimal:
        highs.clearSolver()  # a stale basis is the usual cause
        run_lp(highs)
    if highs.getModelStatus() == Status.kUnknown:  # numerical error, which presolve avoids
        options = highs.getOptions()
        highs.clearSolver()
        highs.setOptionValue("presolve", "on")
        highs.run()
        highs.passOptions(options)
    if highs.getModelStatus() != Status.kOptimal:
        raise_solver_error(highs, description)


def raise_solver_error(highs: highspy.Highs, description: str) -> NoReturn:
    """Write the model to a temporary file, and raise a `SolverError` with its path."""
    status_text = highs.modelStatusToString(highs.getModelStatus())
    with tempfile.NamedTemporaryFile(prefix="vpp-failed-", suffix=".mps", delete=False) as file:
        highs.writeModel(file.name)
    raise SolverError(
        f"HiGHS ended {description} with status {status_text!r}; the model is in {file.name}"
    )
