"""A unit's optimal commitment for given run profits: a longest path over runs and rests.

A run is a maximal interval of hours on, and a rest is one of hours off.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import kernel

FREE = -1  # the required status of an hour in which the unit may be on or off


def find_runs(on: Sequence[int] | Ints) -> Ints:
    """Find the first and last hour (columns) of each run (rows) in the hourly status `on`."""
    switches = np.flatnonzero(np.diff(np.concatenate([[0], on, [0]])))
    starts_and_stops = switches.reshape(-1, 2)
    return np.asarray(starts_and_stops - [0, 1])


class IntervalCosts(NamedTuple):
    """The cost of each interval of a commitment; infinite where it violates a constraint.

    `run_eur[first, last]` is on in exactly those hours. `rest_eur[stop, restart]` is off from
    `stop` to before `restart`, with its shut-down and start-up. A commitment begins and ends with
    a rest, which may be empty.
    """

    run_eur: Floats
    rest_eur: Floats

    def sum_costs_eur(self, runs: Ints) -> float:
        """Sum the costs of `runs` and of the rests around them."""
        first, last = runs.T
        stops = np.append(0, last + 1)
        restarts = np.append(first, len(self.run_eur))
        return float(self.run_eur[first, last].sum() + self.rest_eur[stops, restarts].sum())


@kernel
def optimize_commitment(
    run_profit_eur: Floats, costs: IntervalCosts, cost_weight: float, required: Ints
) -> tuple[float, Ints]:
    """Maximise run profits - `cost_weight` x costs; return the value and the status by hour.

    `required` holds 0, 1 or FREE for each hour. The value is -inf if no commitment is feasible.
    """
    hours = len(required)
    # The best value on entering hour h: having just stopped, and being about to start.
    stopped = np.empty(hours + 1)
    starting = np.empty(hours + 1)
    # Predecessors: the first hour of the run, and of the rest, that give those values.
    run_from = np.zeros(hours + 1, np.int64)
    rest_from = np.zeros(hours + 1, np.int64)
    for hour in range(hours + 1):
        stopped[hour] = -np.inf
        starting[hour] = -np.inf
    stopped[0] = 0
    for hour in range(hours + 1):
        if stopped[hour] > -np.inf:
            for restart in range(hour, hours + 1):
                value = stopped[hour] - cost_weight * costs.rest_eur[hour, restart]
                if value > starting[restart]:
                    starting[restart] = value
                    rest_from[restart] = hour
                if restart < hours and required[restart] == 1:
                    break
        if starting[hour] > -np.inf:
            for last in range(hour, hours):
                if required[last] == 0:
                    break
                gain = run_profit_eur[hour, last] - cost_weight * costs.run_eur[hour, last]
                value = starting[hour] + gain
                if value > stopped[last + 1]:
                    stopped[last + 1] = value
                    run_from[last + 1] = hour

    on = np.zeros(hours, np.int64)
    stop = rest_from[hours]
    while stop > 0:  # trace the path back from the end
        for hour in range(run_from[stop], stop):
            on[hour] = 1
        stop = rest_from[run_from[stop]]
    return starting[hours], on


def find_nearest_commitment(planned: Sequence[int], costs: IntervalCosts) -> tuple[int, ...]:
    """Find the feasible commitment with the fewest unplanned hours on, then the most planned."""
    hours = len(planned)
    score_before = np.append(0.0, np.cumsum(np.where(planned, 1.0, -hours - 1.0)))
    run_scores = score_before[None, 1:] - score_before[:-1, None]
    rules = IntervalCosts(*(np.where(np.isinf(cost_eur), np.inf, 0.0) for cost_eur in costs))
    _, on = optimize_commitment(run_scores, rules, 1.0, np.full(hours, FREE, np.int64))
    return tuple(on.tolist())
