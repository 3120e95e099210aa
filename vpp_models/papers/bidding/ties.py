"""Break ties among equally profitable bids by minimising intraday trades and imbalances."""

import highspy
import numpy as np
from scipy import sparse

from vpp_models.base import Floats
from vpp_models.papers.bidding.model import BidModel
from vpp_models.papers.bidding.tree import Tree
from vpp_models.solvers.distances import add_distances
from vpp_models.solvers.highs import run_to_optimum, set_bounds

# Tie-breaking penalties, which enter no result. The intraday one is larger, so that no trade is
# made only to reduce an imbalance that costs nothing.
_INTRADAY_EUR_PER_MWH = 1e-3
_IMBALANCE_EUR_PER_MWH = 5e-4
_ZERO_TOLERANCE_MW = 1e-9


def minimise_idle_positions(
    highs: highspy.Highs, model: BidModel, tree: Tree, solution: Floats, goal_weights: Floats
) -> Floats:
    """Return an equally good solution with minimum intraday trades and imbalances.

    `highs` has just found `solution` for `goal_weights`, and holds that optimum as a constraint.
    It is solved once more as an LP, with the switches fixed.
    """
    intraday = model.series["intraday"].ravel()
    if np.abs(solution[np.concatenate([intraday, *model.imbalances])]).max() <= _ZERO_TOLERANCE_MW:
        return solution
    _fix_integers(highs, model, solution)

    periods = tree.horizon.periods
    hours_weighted = goal_weights.sum() * tree.horizon.period_h
    trade_rows = sparse.eye_array(len(solution), format="csr")[intraday]
    trade_sizes = add_distances(highs, trade_rows, np.zeros(len(intraday)))
    trade_probability = np.tile(np.repeat(tree.day_ahead.probability, periods), 2)
    trade_penalties = _INTRADAY_EUR_PER_MWH * hours_weighted * trade_probability
    highs.changeColsCost(len(trade_sizes), trade_sizes, -trade_penalties)
    pair_probability = np.outer(tree.day_ahead.probability, tree.weather.probability)
    imbalance_penalties = _IMBALANCE_EUR_PER_MWH * hours_weighted * pair_probability.repeat(periods)
    for imbalance in model.imbalances:
        highs.changeColsCost(len(imbalance), imbalance, -imbalance_penalties)

    highs.setOptionValue("time_limit", np.inf)
    run_to_optimum(highs, "the bid's tie-break")
    return np.asarray(highs.getSolution().col_value)[: len(solution)]


def _fix_integers(highs: highspy.Highs, model: BidModel, solution: Floats) -> None:
    integers = model.matrices.integer_columns
    continuous = np.full(len(integers), highspy.HighsVarType.kContinuous, np.uint8)
    highs.changeColsIntegrality(len(integers), integers, continuous)
    set_bounds(highs, integers, solution[integers], solution[integers])
