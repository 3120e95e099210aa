"""Season LP in matrix form, and a persistent HiGHS model of a range of its months."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from vpp_models.base import Floats, Ints
from vpp_models.policies.season.formulation import RHS_CONSTRAINTS, formulate
from vpp_models.policies.season.problem import RightHandSides, SeasonProblem
from vpp_models.solvers.highs import (
    Matrices,
    get_column_indices,
    run_to_optimum,
    set_bounds,
    set_row_bounds,
)


@dataclass(frozen=True)
class SeasonModel:
    """Season LP as arrays, with each month's row and column indices.

    The objective is to maximise the negative cost per hour.
    """

    matrices: Matrices
    columns: Ints  # by month
    rows: Ints  # by month; those of `RHS_CONSTRAINTS` come first
    storage: Ints  # positions in a month's columns
    generation: Ints  # likewise, of hydro and thermal output
    areas: int
    variables: dict[str, Ints]  # column indices by variable name, in the variable's shape


def _stack_by_month(labels: list[xr.DataArray]) -> Ints:
    """Concatenate `labels` into an array with one row per month."""
    month_first = [block.transpose("month", ...).to_numpy() for block in labels]
    return np.hstack([block.reshape(len(block), -1) for block in month_first])


def build_model(problem: SeasonProblem) -> SeasonModel:
    """Build the LP of `formulate` once, for all paths and policies of `problem`."""
    model = formulate(problem)
    matrices = Matrices.from_model(model)
    matrices.rows.eliminate_zeros()
    row_names = [
        *RHS_CONSTRAINTS,
        *(name for name in model.constraints if name not in RHS_CONSTRAINTS),
    ]
    month_columns = _stack_by_month([variable.labels for _, variable in model.variables.items()])
    generators = [model.variables[name] for name in model.variables if name in ("hydro", "thermal")]
    generation_columns = np.concatenate([get_column_indices(variable) for variable in generators])
    areas = len(problem.settings.subsystem)
    return SeasonModel(
        matrices=matrices,
        columns=month_columns,
        rows=_stack_by_month([model.constraints[name].labels for name in row_names]),
        storage=np.arange(areas),  # the model's first variable
        generation=np.flatnonzero(np.isin(month_columns[0], generation_columns)),
        areas=areas,
        variables={name: variable.labels.to_numpy() for name, variable in model.variables.items()},
    )


def compute_rhs_bounds(sides: RightHandSides) -> tuple[Floats, Floats]:
    """Compute the lower and upper bounds of `RHS_CONSTRAINTS`, by month, constraint and area."""
    unlimited = np.full(sides.stored.shape, np.inf)
    lower = np.stack([sides.stored, sides.net_demand_mw, sides.min_storage, -unlimited], axis=1)
    upper = np.stack([sides.stored, unlimited, unlimited, sides.max_storage], axis=1)
    return lower, upper


class Window:
    """Persistent HiGHS model of the months from `first` up to, but excluding, `end`.

    Only bounds change, so every solve is warm-started.
    """

    def __init__(self, model: SeasonModel, first: int, end: int) -> None:
        self.part = model.matrices.part(
            model.rows[first:end].ravel(), model.columns[first:end].ravel()
        )
        self.highs = self.part.to_highs()
        self.highs.setOptionValue("presolve", "off")
        self._retired_months = 0
        self._columns_per_month: int = model.columns.shape[1]
        self._rows_per_month = model.rows.shape[1]
        months = end - first
        rows = np.arange(len(self.part.row_lower)).reshape(months, -1)
        side_rows = rows[:, : len(RHS_CONSTRAINTS) * model.areas]
        self._side_rows = side_rows.reshape(
            months, len(RHS_CONSTRAINTS), -1
        )  # by month, row and area

    @property
    def _first_column(self) -> int:
        """Index of the first column of the first remaining month."""
        return self._retired_months * self._columns_per_month

    def retire_month(self) -> None:
        """Remove the first remaining month: fix its columns at 0 and free its constraints."""
        month_columns = self._first_column + np.arange(self._columns_per_month)
        zeros = np.zeros(self._columns_per_month)
        set_bounds(self.highs, month_columns, zeros, zeros)
        month_rows = self._retired_months * self._rows_per_month + np.arange(self._rows_per_month)
        unlimited = np.full(self._rows_per_month, np.inf)
        set_row_bounds(self.highs, month_rows, -unlimited, unlimited)
        self._retired_months += 1

    def solve(self, initial_storage: Floats, sides: RightHandSides) -> Floats:
        """Solve the remaining months from `initial_storage`, and return the columns by month."""
        stored = sides.stored.copy()
        stored[0] += initial_storage
        lower, upper = compute_rhs_bounds(sides._replace(stored=stored))
        rows = self._side_rows[self._retired_months :]
        set_row_bounds(self.highs, rows.ravel(), lower.ravel(), upper.ravel())
        run_to_optimum(self.highs, "a month of the season")
        self.solution = self.highs.getSolution()
        values = np.asarray(self.solution.col_value)[self._first_column : len(self.part.cost)]
        return values.reshape(-1, self._columns_per_month)

    def cost(self, month_values: Floats) -> float:
        """Compute the first remaining month's cost per hour from `month_values`."""
        objective = self.part.cost[self._first_column :][: self._columns_per_month]
        return float(-objective @ month_values)

    def get_marginal_costs(self, lead: int = 0) -> tuple[Floats, Floats]:
        """Return the marginal costs of water and of demand by area, `lead` months ahead."""
        water_and_demand_rows = self._side_rows[self._retired_months + lead, :2]
        water, demand = -np.asarray(self.solution.row_dual)[water_and_demand_rows]
        return water, demand
