"""Types shared by the master problem and the recourse: first-stage points and cuts."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from vpp_models.base import Floats
from vpp_models.kernels.commitment import find_runs
from vpp_models.portfolio.plant import Decision, Plant

SCENARIO = -1  # the owner of a switch that belongs to a scenario


class Run(NamedTuple):
    """Maximal interval in which thermal unit `unit` is on: hours `first` to `last`."""

    unit: int
    first: int
    last: int


@dataclass(frozen=True)
class Point:
    """Convex combination of decisions: each run has a share between 0 and 1."""

    shares: dict[Run, float]
    net_sell_mw: Floats

    @classmethod
    def from_decision(cls, decision: Decision) -> Self:
        """Convert `decision` to a point in which each of its runs has share 1."""
        shares = {
            Run(unit, first, last): 1.0
            for unit, on in enumerate(decision.commitment)
            for first, last in find_runs(on).tolist()
        }
        return cls(shares, np.array(decision.net_sell_mw, dtype=float))


@dataclass(frozen=True)
class Slopes:
    """Gradient of a weighted sum of scenario profits with respect to the first stage."""

    eur_per_run: Floats  # by unit, first hour and last hour
    eur_per_mw_sold: Floats  # by contract

    def at(self, point: Point) -> float:
        """Compute the inner product with `point`, in EUR."""
        thermal_eur = sum(self.eur_per_run[run] * share for run, share in point.shares.items())
        return float(thermal_eur + self.eur_per_mw_sold @ point.net_sell_mw)

    def compute_max_effect_eur(self, plant: Plant) -> float:
        """Compute the largest absolute contribution of one run or one contract."""
        limits_mw = [
            max(contract.limit_mw("sell"), contract.limit_mw("buy")) for contract in plant.contract
        ]
        parts = (self.eur_per_run, self.eur_per_mw_sold * limits_mw)
        return float(max(np.abs(part).max(initial=0) for part in parts))


@dataclass(frozen=True)
class Cut:
    """Linear upper bound on the objective.

    objective <= constant + certain_weight x first-stage profit + slopes . point
    """

    constant_eur: float
    certain_weight: float
    slopes: Slopes

    @classmethod
    def from_evaluation(cls, evaluation: Evaluation, weights: Floats, slopes: Slopes) -> Self:
        """Build the run cut that is tight at `evaluation`, for `weights` and `slopes`."""
        total_weight = float(weights.sum())
        constant_eur = (
            evaluation.value_eur
            - total_weight * evaluation.certain_eur
            - slopes.at(evaluation.point)
        )
        return cls(constant_eur, total_weight, slopes)


class Switch(NamedTuple):
    """Binary branching variable: a unit's status in an hour, or whether a contract sells.

    If `owner` is `SCENARIO`, it says whether scenario `hour` may miss its chance target. Lower
    `owner` values encode contract lots; see `make_lot_switch`.
    """

    owner: int
    hour: int


def make_lot_switch(contract: int, lots: int) -> Switch:
    """Build the switch for a net sale of at least `lots` lots of contract index `contract`."""
    return Switch(SCENARIO - 1 - contract, lots)


@dataclass(frozen=True)
class Relaxation:
    """Optimum of the master problem. `decision` is set if commitments and lots are integral."""

    bound_eur: float
    point: Point
    certain_eur: float  # the first-stage profit: contract revenue less commitment costs
    decision: Decision | None
    branch: tuple[Switch, int] | None  # a fractional switch, and its nearer value


@dataclass(frozen=True)
class Evaluation:
    """First-stage profit, total profit by scenario, and risk measure of a point."""

    point: Point
    certain_eur: float  # the first-stage profit
    profits_eur: Floats
    value_eur: float
