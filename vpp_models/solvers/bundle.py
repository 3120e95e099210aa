"""Proximal bundle master problem of dual decomposition, in primal form.

Each scenario forms a convex combination of its (first stage, profit) pairs, and all combinations
must equal one first stage x. The duals of that constraint are the multipliers; the duals of the
profit constraints are the risk measure's weights. Deviation from x has a convex cost around the
stability centre: the proximal term, piecewise linear so that the master stays an LP.
"""

from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.formulation import create_strict_model
from vpp_models.modelling import label_along, make_axis
from vpp_models.protocols import RiskMeasure
from vpp_models.solvers.highs import (
    Matrices,
    check_highs_status,
    get_column_indices,
    run_to_optimum,
    set_bounds,
)

# Piecewise-linear proximal term: segment sizes as shares of a variable's span, and segment prices
# as shares of the step.
_SEGMENT_SIZES = np.array([0.02, 0.18, np.inf])
_SEGMENT_PRICES = np.array([0.02, 0.2, 1.0])
_MAX_WEIGHT = 1e5
_PROBABILITY_OFFSET = 1e-6  # so that a zero-probability scenario has a proximal cost
_TOLERANCE = 1e-9


class Trial(NamedTuple):
    """Trial multipliers, and the cutting-plane model's prediction at them.

    The Lagrangian bound there is `model_eur` + the sum of (subproblem's bound - `expected_eur`).
    """

    weights: Floats
    multipliers: Floats
    model_eur: float
    expected_eur: Floats
    agrees: bool
    first_stage: Floats
    profits_eur: Floats
    spread: Floats  # by scenario and variable: the mixture's mean distance from x


class Bundle:
    """Persistent HiGHS LP of the master, with a `share` column per pair. Per scenario:

    earned:    profit - subsidy - sum of share x the pair's profit <= 0
    mixing:    sum of share = 1
    agreeing:  sum of share x the pair's first stage - x + slack = 0

    `profit_lower_eur` bounds each scenario's profit, and `size` is the length of the first stage.
    `owners` and `points` hold each pair's scenario and first stage.
    """

    def __init__(
        self, risk: RiskMeasure, probability: Floats, profit_lower_eur: Floats, size: int
    ) -> None:
        self._probability = probability
        count = len(probability)
        with create_strict_model() as model:
            profit = model.add_variables(label_along("scenario", profit_lower_eur), name="profit")
            # Keeps the master feasible under a CVaR floor or chance target, and caps the weights.
            subsidy = model.add_variables(0, coords=[make_axis("scenario", count)], name="subsidy")
            model.add_constraints(profit - subsidy <= 0, name="earned")
            objective = risk.add_objective(model, profit, probability)
            model.add_objective(objective - _MAX_WEIGHT * subsidy.sum(), sense="max")
            matrices = Matrices.from_model(model)
        self._highs = matrices.to_highs()
        self._profit = get_column_indices(profit)
        self._miss_columns = matrices.integer_columns
        self._earned_rows = model.constraints["earned"].labels.values
        self._mixing_rows = self._add_rows(np.ones(count))
        self._agreeing_rows = self._add_rows(np.zeros(count * size)).reshape(count, size)
        self._first_stage = self._add_columns(self._agreeing_rows.T, -np.ones((size, count)))
        # A slack for each agreement, direction and segment.
        signs = np.tile(np.repeat([1.0, -1.0], len(_SEGMENT_SIZES)), count * size)
        rows = np.repeat(self._agreeing_rows.ravel(), 2 * len(_SEGMENT_SIZES))
        self._slack = self._add_columns(rows[:, None], signs[:, None])
        self._first_pair = self._highs.getNumCol()
        self.owners = np.empty(0, np.int64)
        self.points = np.empty((0, size))

    def add_pair(self, scenario: int, first_stage: Floats, profit_eur: float) -> None:
        """Add a column for `first_stage`, which earns `profit_eur` in `scenario`."""
        rows = np.array(
            [
                self._earned_rows[scenario],
                self._mixing_rows[scenario],
                *self._agreeing_rows[scenario],
            ]
        )
        self._add_columns(rows[None], np.array([[-profit_eur, 1, *first_stage]]))
        self.owners = np.append(self.owners, scenario)
        self.points = np.vstack([self.points, first_stage])

    def restrict_to_node(self, lower: Floats, upper: Floats, misses: dict[int, int]) -> bool:
        """Apply a node's bounds. Return False if a scenario has no pair within them."""
        in_box = (self.points >= lower - _TOLERANCE) & (self.points <= upper + _TOLERANCE)
        inside = np.asarray(in_box.all(axis=1))
        pairs = self._first_pair + np.arange(len(inside))
        set_bounds(self._highs, pairs, np.zeros(len(inside)), np.where(inside, np.inf, 0))
        set_bounds(self._highs, self._first_stage, lower, upper)
        missed_bounds = np.repeat([[0.0], [1.0]], len(self._miss_columns), axis=1)
        missed_bounds[:, list(misses)] = list(misses.values())
        set_bounds(self._highs, self._miss_columns, *missed_bounds)
        return len(set(self.owners[inside])) == len(self._probability)

    def solve(self, centre: Floats, step_eur: float, spans: Floats) -> Trial:
        """Find the best multipliers within `step_eur` of `centre`; `spans` scales variables."""
        self._set_proximal_term(centre, step_eur, spans)
        run_to_optimum(self._highs, "the bundle master")
        solution = self._highs.getSolution()
        values = np.asarray(solution.col_value)
        duals = np.asarray(solution.row_dual)

        proximal_eur = np.asarray(solution.col_dual)[self._slack] @ values[self._slack]
        slack = values[self._slack].reshape(*centre.shape, 2, len(_SEGMENT_SIZES))
        shares = values[self._first_pair :]
        first_stage = values[self._first_stage]
        spread = np.zeros(centre.shape)
        np.add.at(spread, self.owners, shares[:, None] * np.abs(self.points - first_stage))
        return Trial(
            weights=np.maximum(duals[self._earned_rows], 0),
            multipliers=-duals[self._agreeing_rows],
            model_eur=float(self._highs.getObjectiveValue() - proximal_eur),
            expected_eur=duals[self._mixing_rows],
            agrees=bool((slack <= _TOLERANCE * spans[:, None, None]).all()),
            first_stage=first_stage,
            profits_eur=values[self._profit],
            spread=spread,
        )

    def _set_proximal_term(self, centre: Floats, step_eur: float, spans: Floats) -> None:
        """Set the slacks' costs and bounds, by scenario, variable, direction and segment."""
        signs = np.array([1.0, -1.0])[:, None]
        step_cost = step_eur * np.outer(self._probability + _PROBABILITY_OFFSET, 1 / spans)
        cost = -signs * centre[..., None, None] - step_cost[..., None, None] * _SEGMENT_PRICES
        sizes = np.broadcast_to(spans[:, None, None] * _SEGMENT_SIZES, cost.shape).ravel()
        self._highs.changeColsCost(cost.size, self._slack, cost.ravel())
        set_bounds(self._highs, self._slack, np.zeros(cost.size), sizes)

    def _add_rows(self, right_hand_sides: Floats) -> np.ndarray:
        """Add an empty equality per entry of `right_hand_sides`, and return the row indices."""
        first = self._highs.getNumRow()
        count = len(right_hand_sides)
        starts = np.zeros(count, int)
        check_highs_status(
            self._highs.addRows(
                count, right_hand_sides, right_hand_sides, 0, starts, np.empty(0, int), np.empty(0)
            )
        )
        return first + np.arange(count)

    def _add_columns(self, rows: np.ndarray, values: Floats) -> np.ndarray:
        """Add a non-negative column per row of `rows` and `values`, and return the indices."""
        first = self._highs.getNumCol()
        count, entry_count = rows.shape
        zeros = np.zeros(count)
        starts = entry_count * np.arange(count)
        status = self._highs.addCols(
            count, zeros, zeros, zeros + np.inf, rows.size, starts, rows.ravel(), values.ravel()
        )
        check_highs_status(status)
        return first + np.arange(count)
