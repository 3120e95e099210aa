"""Dispatch of each distinct price path once, for products of price paths and members."""

from dataclasses import dataclass

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.point import Cut, Point, Slopes, Switch
from vpp_models.solvers.recourse import Recourse


def find_distinct_paths(scenarios: Scenarios) -> tuple[Scenarios, Ints] | None:
    """Return the distinct price paths and each scenario's path index, or None if all differ."""
    indices: dict[bytes, int] = {}
    prices = scenarios.price_eur_per_mwh
    path_of = np.array([indices.setdefault(path.tobytes(), len(indices)) for path in prices])
    if len(indices) == len(prices):
        return None
    _, first_scenarios = np.unique(path_of, return_index=True)
    return Scenarios(scenarios.horizon, prices[first_scenarios]), path_of


@dataclass(frozen=True)
class SharedPathRecourse:
    """The `Recourse` of scenarios that share price paths.

    `paths` is the recourse of the plant without wind and PV, on the distinct paths. The farms only
    add their own profit, `wind_eur`, and `path_of` gives each scenario's path.
    """

    paths: Recourse
    path_of: Ints
    wind_eur: Floats

    def profits_eur(self, point: Point) -> Floats:
        return np.asarray(self.paths.profits_eur(point)[self.path_of] + self.wind_eur)

    def slopes(self, weights: Floats) -> Slopes:
        return self.paths.slopes(np.bincount(self.path_of, weights).astype(float))

    def get_gradients(self) -> Floats:
        return self.paths.get_gradients()[self.path_of]

    def is_overloaded(self) -> bool:
        return self.paths.is_overloaded()

    def build_feasibility_cut(self) -> Cut:
        return self.paths.build_feasibility_cut()

    def list_required_hours(self) -> list[Switch]:
        return self.paths.list_required_hours()
