"""The risk measures of Schultz and Neise (2007), for profits, and a floor on CVaR."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.modelling import label_along, make_axis
from vpp_models.protocols import RiskMeasure
from vpp_models.risk.cvar import (
    MeanCvar,
    add_cvar,
    add_shortfall,
    build_expectation,
    make_uniform_probability,
)
from vpp_models.risk.measure import ChanceTarget, Delegating, Floor, Measure, described

if TYPE_CHECKING:
    from linopy import LinearExpression, Model, Variable

# The lower bound on the estimated probability of a miss, so that a large sample with no miss
# still has a confidence interval.
_MIN_MISS_PROBABILITY = 1e-3


def get_target_tolerance_eur(level_eur: float) -> float:
    """Return the tolerance by which a profit may be below the target or floor `level_eur`."""
    return 1e-4 + 1e-9 * abs(level_eur)


def _validate_weight(beta: float, max_beta: float = math.inf) -> None:
    if not (0 <= beta <= max_beta and math.isfinite(beta)):
        allowed = "of 0 or more" if math.isinf(max_beta) else f"from 0 to {max_beta:g}"
        raise BadInputError(f"beta is {beta:g}; give a weight {allowed}")


@dataclass(frozen=True)
class _TargetMeasure(Measure):
    """Expected utility of profit, with the weight `beta` on falling below `target_eur`."""

    beta: float
    target_eur: float

    def __post_init__(self) -> None:
        _validate_weight(self.beta)
        if not math.isfinite(self.target_eur):
            raise BadInputError(f"the target is {self.target_eur}; give a profit in EUR")

    def value(self, profits_eur: Floats, probability: Floats) -> float:
        return float(probability @ self.compute_utility_eur(profits_eur))

    @abstractmethod
    def compute_utility_eur(self, profits_eur: Floats) -> Floats:
        """Subtract from each profit its penalty for being below the target."""

    def threshold_eur(self, profits_eur: Floats) -> float:
        return self.target_eur

    def tail_probability(self, profits_eur: Floats, sample_size: int) -> float:
        """Return the share of scenarios that miss the target."""
        missed = float(np.mean(profits_eur < self.target_eur))
        return max(missed, _MIN_MISS_PROBABILITY) if self.beta else 1.0

    def held_out_value(self, profits_eur: Floats, threshold_eur: float, sample_size: int) -> float:
        return float(self.compute_utility_eur(profits_eur).mean())


@dataclass(frozen=True)
class ExpectedExcess(_TargetMeasure):
    """Expected profit less a weight on the shortfall: E f - beta E max(target - f, 0).

    >>> ExpectedExcess(beta=2, target_eur=20).value(np.array([10.0, 30.0]), np.full(2, 0.5))
    10.0
    """

    @property
    def label(self) -> str:
        return (
            f"expected profit - {self.beta:g} x expected shortfall under {self.target_eur:,.0f} EUR"
        )

    def compute_utility_eur(self, profits_eur: Floats) -> Floats:
        return profits_eur - self.beta * np.maximum(self.target_eur - profits_eur, 0)

    def weights(self, profits_eur: Floats, probability: Floats) -> Floats:
        return probability * (1 + self.beta * (profits_eur < self.target_eur))

    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        shortfall = add_shortfall(model, profit_eur - self.target_eur, probability, "excess")
        return build_expectation(profit_eur, probability) - self.beta * shortfall


@dataclass(frozen=True)
class ExcessProbability(_TargetMeasure):
    """Expected profit less a penalty for missing a target: E f - beta P(f < target).

    `beta` is in EUR. The measure is not concave, so solvers branch on it.

    >>> ExcessProbability(beta=8, target_eur=20).value(np.array([10.0, 30.0]), np.full(2, 0.5))
    16.0
    """

    @property
    def label(self) -> str:
        return f"expected profit - {self.beta:,.10g} EUR x P(profit < {self.target_eur:,.0f} EUR)"

    @property
    def chance_target(self) -> ChanceTarget:
        return self

    @property
    def concave_part(self) -> RiskMeasure:
        """Expected profit, which applies when no scenario misses the target."""
        return MeanCvar(beta=0)

    def misses(self, profits_eur: Floats) -> np.ndarray:
        """Return, by scenario, whether profit is below the target by more than the tolerance."""
        return profits_eur < self.target_eur - get_target_tolerance_eur(self.target_eur)

    def compute_utility_eur(self, profits_eur: Floats) -> Floats:
        return np.asarray(profits_eur - self.beta * self.misses(profits_eur))

    def weights(self, profits_eur: Floats, probability: Floats) -> Floats:
        raise BadInputError("excess-probability is not concave and has no cuts; use run-cuts")

    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        """Build the objective, with a binary for each scenario that misses the target.

        target_or_missed:  profit + (target - profit's lower bound) x missed >= target
        """
        missed = model.add_variables(
            binary=True, coords=[make_axis("scenario", len(probability))], name="missed"
        )
        big_m_eur = np.maximum(self.target_eur - profit_eur.lower.to_numpy(), 0)
        relaxation_eur = missed * label_along("scenario", big_m_eur)
        model.add_constraints(
            profit_eur + relaxation_eur >= self.target_eur, name="target_or_missed"
        )
        return build_expectation(profit_eur, probability) - self.beta * build_expectation(
            missed, probability
        )


@dataclass(frozen=True)
class Semideviation(Measure):
    """Expected profit less a weight on the lower semideviation: E f - beta E max(E f - f, 0).

    `beta` must be at most 1, or the measure would not be monotone.

    >>> Semideviation(beta=1).value(np.array([10.0, 30.0]), np.full(2, 0.5))
    15.0
    """

    beta: float = 0.5

    def __post_init__(self) -> None:
        _validate_weight(self.beta, 1)

    @property
    def label(self) -> str:
        return f"expected profit - {self.beta:g} x lower semideviation"

    def value(self, profits_eur: Floats, probability: Floats) -> float:
        return float(self.weights(profits_eur, probability) @ profits_eur)

    def weights(self, profits_eur: Floats, probability: Floats) -> Floats:
        is_low = profits_eur < probability @ profits_eur
        return np.asarray(probability * (1 + self.beta * (is_low - probability @ is_low)))

    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        """Build the objective, with the mean as a variable so that the constraints stay sparse.

        mean_profit:  E[profit] - mean = 0
        """
        mean = model.add_variables(name="mean_profit")
        model.add_constraints(
            build_expectation(profit_eur, probability) - mean == 0, name="mean_profit"
        )
        return mean - self.beta * add_shortfall(model, profit_eur - mean, probability, "deviation")

    def threshold_eur(self, profits_eur: Floats) -> float:
        return float(profits_eur.mean())

    def held_out_value(self, profits_eur: Floats, threshold_eur: float, sample_size: int) -> float:
        """Bound it below: for any t, E max(E f - f, 0) <= E max(t - f, 0) + max(E f - t, 0)."""
        mean_eur = float(make_uniform_probability(len(profits_eur)) @ profits_eur)
        shortfall_eur = np.maximum(threshold_eur - profits_eur, 0).mean()
        return float(mean_eur - self.beta * (shortfall_eur + max(mean_eur - threshold_eur, 0)))


@dataclass(frozen=True)
class CvarFloor(Delegating):
    """A `measure` subject to the constraint that CVaR at `alpha` is at least `floor_eur`."""

    measure: RiskMeasure
    floor_eur: float
    alpha: float = 0.9

    def __post_init__(self) -> None:
        if not math.isfinite(self.floor_eur):
            raise BadInputError(f"the CVaR floor is {self.floor_eur}; give a profit in EUR")
        MeanCvar(1, self.alpha)  # raises if alpha is out of range
        if described(self.measure).cvar_floor is not None:
            raise BadInputError(
                "the measure already has a CVaR floor, and the solvers enforce only one; keep "
                "one of the two"
            )

    @property
    def label(self) -> str:
        floor = f"CVaR at {self.alpha:g} of at least {self.floor_eur:,.0f} EUR"
        return f"{self.measure.label}, with {floor}"

    @property
    def cvar_floor(self) -> Floor:
        return self

    @property
    def chance_target(self) -> ChanceTarget | None:
        return described(self.measure).chance_target

    @property
    def needs_profit_bound(self) -> bool:
        return described(self.measure).needs_profit_bound

    def tail_probability(self, profits_eur: Floats, sample_size: int) -> float:
        return described(self.measure).tail_probability(profits_eur, sample_size)

    def shortfall_eur(self, profits_eur: Floats, probability: Floats) -> float:
        """Compute how far CVaR is below `floor_eur`; 0 if the floor is met."""
        deficit_eur = self.floor_eur - MeanCvar(1, self.alpha).value(profits_eur, probability)
        return deficit_eur if deficit_eur > get_target_tolerance_eur(self.floor_eur) else 0.0

    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        """Add the floor, and build the objective of `measure`.

        cvar_floor:  CVaR >= floor
        """
        cvar = add_cvar(model, profit_eur, probability, self.alpha, "floor")
        model.add_constraints(cvar >= self.floor_eur, name="cvar_floor")
        return self.measure.add_objective(model, profit_eur, probability)


def compute_floor_shortfall_eur(
    risk: RiskMeasure, profits_eur: Floats, probability: Floats
) -> float:
    """Compute how far CVaR is below the floor of `risk`; 0 if it is met, or if there is none."""
    return described(risk).floor_shortfall_eur(profits_eur, probability)


def remove_cvar_floor(risk: RiskMeasure) -> RiskMeasure:
    """Return the objective of `risk` with no floor on CVaR."""
    return described(risk).without_floor
