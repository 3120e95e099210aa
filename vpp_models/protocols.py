"""The four extension protocols: asset, sampler, risk measure and executor."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Protocol

if TYPE_CHECKING:
    import numpy as np
    from linopy import LinearExpression, Model, Variable

    from vpp_models.base import Floats
    from vpp_models.horizon import Horizon
    from vpp_models.modelling import Dispatch, SecondStage
    from vpp_models.scenario_set import Scenarios


class Asset(Protocol):
    """The model's view of anything that generates or consumes power. It must be hashable.

    A new kind of asset derives from `NamedAsset`, which adds its state and its check.
    """

    @property
    def name(self) -> str:
        """Name of the asset, unique in the plant."""

    def check_feasible(self, horizon: Horizon) -> None:
        """Raise `InfeasibleError`, naming the constraints, if no dispatch is feasible."""

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the asset's second-stage variables and constraints."""

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return lower and upper bounds on net output, by period or by scenario and period."""

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe any constraint that forces output (`direction` 1) or consumption (-1)."""

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Upper bound on the hourly cost."""


class PriceResponsive(Protocol):
    """An asset's optional fast path. Without it the plant is dispatched by LP."""

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute, by scenario, the optimum of `add_dispatch` against an unlimited pool."""


class Sampler(Protocol):
    """A source of scenarios. It is fitted once, and draws a block of them for a seed."""

    @property
    def horizon(self) -> Horizon:
        """The horizon that its scenarios cover."""

    def draw(self, seed: np.random.SeedSequence, count: int) -> Scenarios:
        """Draw `count` scenarios, deterministically for `seed`."""


class RiskMeasure(Protocol):
    """A monotone function of the scenario profits, to be maximised. Cuts need it concave."""

    @property
    def label(self) -> str:
        """Description of the objective, for reports."""

    def value(self, profits_eur: Floats, probability: Floats) -> float:
        """Evaluate the measure on `profits_eur`, in EUR. It is non-decreasing in each profit."""

    def weights(self, profits_eur: Floats, probability: Floats) -> Floats:
        """Compute a supergradient of `value`: the scenario weights of a cut."""

    def add_objective(
        self, model: Model, profit_eur: Variable, probability: Floats
    ) -> LinearExpression:
        """Build the extensive form's objective, adding its variables and constraints to `model`."""

    def threshold_eur(self, profits_eur: Floats) -> float:
        """Fit the measure's inner variable (CVaR's value at risk) to an equal-weight sample."""

    def held_out_value(self, profits_eur: Floats, threshold_eur: float, sample_size: int) -> float:
        """Estimate the value without upward bias, given `threshold_eur` from another sample.

        `sample_size` is that of the optimised samples, on which the worst case depends.
        """


class Executor(Protocol):
    """A backend that runs blocks of work: this process, or a cluster."""

    def map[Result](
        self, function: Callable[..., Result], items: Sequence[Any], *shared: Any
    ) -> list[Result]:
        """Return `function(item, *shared)` for each of `items`, in order."""

    def keep(self, function: Callable[..., Any], items: Sequence[Any], *shared: Any) -> list[Any]:
        """Run as `map` does, but leave results on the workers. Pass the handles back as items."""

    def nested(self, task_count: int) -> Executor:
        """Return a picklable executor that each of `task_count` tasks may use for its blocks."""
