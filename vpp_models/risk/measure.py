"""Properties by which a risk measure describes itself, so that no caller tests its type.

Callers accept any `RiskMeasure`, and read these from `described(risk)`:

    cvar_floor             the constraint on CVaR, if there is one
    without_floor          the measure less that constraint
    chance_target          a target that each scenario meets or pays for missing, if there is one
    is_concave             whether cuts alone can describe it
    needs_profit_bound     whether `add_objective` reads the profit variable's lower bound
    weighs_every_scenario  whether an optimum is known to dispatch every scenario optimally
    mean_cvar_form         its weight and tail, if it is a mix of the mean and CVaR
    tail_probability       the share of a sample that determines its value

A new measure subclasses `Measure`, and overrides the defaults that do not hold for it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

if TYPE_CHECKING:
    import numpy as np
    from linopy import LinearExpression, Model, Variable

    from vpp_models.base import Floats
    from vpp_models.protocols import RiskMeasure


class Floor(Protocol):
    """The constraint that CVaR at `alpha` is at least `floor_eur`."""

    @property
    def floor_eur(self) -> float: ...

    @property
    def alpha(self) -> float: ...

    def shortfall_eur(self, profits_eur: Floats, probability: Floats) -> float:
        """Compute how far CVaR is below the floor; 0 if the floor is met."""


class ChanceTarget(Protocol):
    """The term -beta P(profit < `target_eur`), with `beta` in EUR. Solvers branch on it."""

    @property
    def beta(self) -> float: ...

    @property
    def target_eur(self) -> float: ...

    @property
    def concave_part(self) -> RiskMeasure:
        """The remainder of the measure, which applies when no scenario misses the target."""

    def misses(self, profits_eur: Floats) -> np.ndarray:
        """Return, by scenario, whether profit is below the target by more than the tolerance."""


class MeanCvarForm(NamedTuple):
    """A measure as (1 - beta) E[profit] + beta x the mean of the worst `tail_probability`."""

    beta: float
    tail_probability: float


class Measure(ABC):
    """A `RiskMeasure` that also describes itself.

    The abstract members are those of the protocol. The defaults of the others hold for any
    concave measure with no constraint.
    """

    @property
    @abstractmethod
    def label(self) -> str:
        """Description of the objective, for reports."""

    @abstractmethod
    def value(self, profits_eur: Floats, probability: Floats) -> float:
        """Evaluate the measure on `profits_eur`, in EUR. It is non-decreasing in each profit."""

    @abstractmethod
    def weights(self, profits_eur: Floats, probability: Floats) -> Floats:
        """Compute a supergradient of `value`: the scenario weights of a cut."""

    @abstractmethod
    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        """Build the extensive form's objective, adding its variables and constraints to `model`."""

    @abstractmethod
    def threshold_eur(self, profits_eur: Floats) -> float:
        """Fit the measure's inner variable (CVaR's value at risk) to an equal-weight sample."""

    @abstractmethod
    def held_out_value(self, profits_eur: Floats, threshold_eur: float, sample_size: int) -> float:
        """Estimate the value without upward bias, given `threshold_eur` from another sample.

        `sample_size` is that of the optimised samples, on which the worst case depends.
        """

    @property
    def cvar_floor(self) -> Floor | None:
        """The floor that a decision's CVaR must reach. `value` does not enforce it."""
        return None

    @property
    def without_floor(self) -> RiskMeasure:
        """The same objective, with no floor on CVaR."""
        return self

    @property
    def chance_target(self) -> ChanceTarget | None:
        """The part of the measure that is not concave, and that solvers must branch on."""
        return None

    @property
    def is_concave(self) -> bool:
        """True if `weights` gives valid cuts."""
        return self.chance_target is None

    @property
    def needs_profit_bound(self) -> bool:
        """True if `add_objective` needs a finite lower bound on profit, as a big M does."""
        return self.chance_target is not None

    @property
    def weighs_every_scenario(self) -> bool:
        """True if the value is strictly increasing in each possible scenario's profit.

        False is always safe: callers then dispatch the scenarios again, or break ties by the mean.
        """
        return False

    def mean_cvar_form(self, probability: Floats) -> MeanCvarForm | None:
        """Express the measure as a mix of mean and CVaR, for the papers' Algorithms 1 and 2."""
        return None

    def tail_probability(self, profits_eur: Floats, sample_size: int) -> float:
        """Return the share of scenarios that determines the value, and so its interval."""
        return 1.0

    def floor_shortfall_eur(self, profits_eur: Floats, probability: Floats) -> float:
        """Compute how far CVaR is below the floor; 0 if it is met, or if there is none."""
        floor = self.cvar_floor
        return 0.0 if floor is None else floor.shortfall_eur(profits_eur, probability)


class Delegating(Measure):
    """A measure that delegates its objective to `measure`."""

    measure: RiskMeasure

    @property
    def label(self) -> str:
        return self.measure.label

    def value(self, profits_eur: Floats, probability: Floats) -> float:
        return self.measure.value(profits_eur, probability)

    def weights(self, profits_eur: Floats, probability: Floats) -> Floats:
        return self.measure.weights(profits_eur, probability)

    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        return self.measure.add_objective(model, profit_eur, probability)

    def threshold_eur(self, profits_eur: Floats) -> float:
        return self.measure.threshold_eur(profits_eur)

    def held_out_value(self, profits_eur: Floats, threshold_eur: float, sample_size: int) -> float:
        return self.measure.held_out_value(profits_eur, threshold_eur, sample_size)

    @property
    def without_floor(self) -> RiskMeasure:
        return self.measure


@dataclass(frozen=True)
class _DefaultsAdapter(Delegating):
    """An adapter that adds the defaults of `Measure` to a plain `RiskMeasure`."""

    measure: RiskMeasure


def described(risk: RiskMeasure) -> Measure:
    """Return `risk` as a `Measure`, with the defaults if it implements only the protocol.

    >>> from vpp_models.risk.targets import CvarFloor, ExcessProbability
    >>> risk = described(CvarFloor(ExcessProbability(beta=8, target_eur=20), floor_eur=5))
    >>> risk.cvar_floor.floor_eur, risk.chance_target.target_eur, risk.needs_profit_bound
    (5, 20, True)
    >>> risk.without_floor
    ExcessProbability(beta=8, target_eur=20)
    """
    return risk if isinstance(risk, Measure) else _DefaultsAdapter(risk)


class Aversion(NamedTuple):
    """A measure with its weight, and the level at which its plan's CVaR is reported."""

    measure: RiskMeasure
    beta: float
    alpha: float
