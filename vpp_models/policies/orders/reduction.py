"""Scenario reduction: a few scenarios that keep each period's distribution of a large sample."""

from dataclasses import dataclass

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.policies.orders.problem import OrderProblem
from vpp_models.scenario_set import Scenarios


@dataclass(frozen=True)
class ReducedSample:
    """The day's reduced `scenarios`, and the index of each in the problem's sample."""

    scenarios: Scenarios
    path_indices: Ints


def reduce_scenarios(problem: OrderProblem, count: int) -> ReducedSample:
    """Select at most `count` paths, evenly by mean price, and match their marginal distributions.

    In each period, the path of rank r takes the mean of stratum r of the whole sample. The means
    are then exact, so sampling error cannot move a sale to the wrong hour.
    """
    prices = problem.day_prices
    count = min(count, len(prices))
    ranks = (2 * np.arange(count) + 1) * len(prices) // (2 * count)
    indices = np.sort(np.argsort(prices.mean(axis=1), stable=True)[ranks])
    available_mw = {
        name: _match_marginals(mw, indices) for name, mw in problem.weather.available_mw.items()
    }
    scenarios = Scenarios(problem.day, _match_marginals(prices, indices), available_mw)
    return ReducedSample(scenarios, indices)


def _match_marginals(values: Floats, indices: Ints) -> Floats:
    """Replace `values[indices]`, by rank in each period, with the means of equal strata."""
    count = len(indices)
    edges = np.arange(count + 1) * len(values) / count
    rows = np.arange(len(values))
    overlap = np.minimum(edges[1:, None], rows + 1) - np.maximum(edges[:-1, None], rows)
    stratum_means = np.maximum(overlap, 0) @ np.sort(values, axis=0) * (count / len(values))
    ranks = np.argsort(np.argsort(values[indices], axis=0, stable=True), axis=0)
    return np.take_along_axis(stratum_means, ranks, axis=0)
