"""Read a bid's dispatch from a solution, and validate it with the independent checker."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from vpp_models.base import Floats
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.portfolio.plant import Plant
from vpp_models.settlement.redispatch import Statuses
from vpp_models.settlement.settle import check_physical_limits
from vpp_models.solvers.highs import to_sparse_rows
from vpp_models.solvers.template import Series

if TYPE_CHECKING:
    from linopy import LinearExpression

type Switches = Mapping[tuple[str, str], tuple[int, ...]]  # by asset and "on" or a mode


@dataclass(frozen=True)
class Reader:
    """A model expression as an affine map from a solution to its values."""

    rows: sparse.csr_array  # by scenario and period, flattened
    constant: Floats  # by scenario and period

    @classmethod
    def from_expression(cls, expression: LinearExpression, column_count: int) -> Self:
        """Convert `expression`, whose scenario and period dimensions may be in either order."""
        rows = to_sparse_rows(expression, column_count)
        row_indices = np.arange(rows.shape[0]).reshape(expression.vars.shape[:-1])
        if expression.vars.dims[0] == "period":
            rows = rows[row_indices.T.ravel()]
        return cls(rows, expression.const.transpose("scenario", "period").to_numpy())

    def __call__(self, solution: Floats) -> Floats:
        """Evaluate at `solution`, which may have extra columns at its end."""
        values = self.rows @ solution[: self.rows.shape[1]]
        return np.asarray(values.reshape(self.constant.shape) + self.constant)


def get_commitment(plant: Plant, switches: Switches) -> Statuses:
    """Return each thermal unit's hourly status, in the plant's order."""
    return tuple(switches[unit.name, "on"] for unit in plant.thermal)


def expand_to_pairs(problem: BidProblem, dispatch: Series) -> Series:
    """Index `dispatch` by pair of day-ahead and weather scenario, the weather varying fastest.

    The farms' series already are. The other assets' are repeated for each weather scenario.
    """
    farm_names = {farm.name for farm in problem.plant.renewables}
    weather_count = len(problem.tree.weather)
    return {
        (name, quantity): values if name in farm_names else np.repeat(values, weather_count, axis=0)
        for (name, quantity), values in dispatch.items()
    }


def check_dispatch(problem: BidProblem, switches: Switches, dispatch: Series) -> None:
    """Raise `SolverError` if `dispatch` violates a physical constraint anywhere in the tree."""
    price_count, _, weather_count = problem.tree.shape
    weather = problem.tree.weather.where(np.tile(np.arange(weather_count), price_count))
    commitment = get_commitment(problem.plant, switches)
    check_physical_limits(problem.plant, commitment, weather, expand_to_pairs(problem, dispatch))
