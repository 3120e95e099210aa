"""The plant file's `[risk]` section, and the measure that it names."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Literal, NamedTuple, Self

from pydantic import Field, StrictBool, model_validator

from vpp_models.base import NonNegative, Number, Parameters
from vpp_models.errors import BadInputError
from vpp_models.protocols import RiskMeasure
from vpp_models.risk.cvar import MeanCvar, WorstCase
from vpp_models.risk.measure import Aversion
from vpp_models.risk.targets import CvarFloor, ExcessProbability, ExpectedExcess, Semideviation


class MeasureKind(NamedTuple):
    """The constructor and the parameters of one named risk measure."""

    build: Callable[[float, float], RiskMeasure]
    """The constructor: it takes beta, and then `target_eur` if `takes_target`, otherwise alpha."""
    takes_target: bool = False
    """Whether it needs `target_eur`. Its beta is then in its own units, with no upper limit."""
    fixed_beta: float | None = None
    """Set if the measure has no weight: it is the end of CVaR's frontier with this beta."""


MEASURES: dict[str, MeasureKind] = {
    "cvar": MeasureKind(MeanCvar),
    "expectation": MeasureKind(MeanCvar, fixed_beta=0.0),
    "worst-case": MeasureKind(lambda beta, alpha: WorstCase(), fixed_beta=1.0),
    "expected-excess": MeasureKind(ExpectedExcess, takes_target=True),
    "semideviation": MeasureKind(lambda beta, alpha: Semideviation(beta)),
    "excess-probability": MeasureKind(ExcessProbability, takes_target=True),
}

if TYPE_CHECKING:
    RiskName = str
else:
    # A literal, so that pydantic and the command line check a name and list the choices.
    RiskName = Literal[tuple(MEASURES)]


class RiskSettings(Parameters):
    """The `[risk]` section: the measure of profit that a plan maximises."""

    name: RiskName = "cvar"
    """The risk measure."""
    beta: NonNegative = 0.5
    """The weight of the risk term: from 0 to 1, or with no upper limit against a target."""
    alpha: Annotated[Number, Field(ge=0, lt=1)] = 0.9
    """The level of CVaR, the mean of the worst 1 - alpha. Every measure reports its CVaR at it."""
    target_eur: Number | None = None
    """The profit that expected-excess and excess-probability measure against."""
    cvar_floor_eur: Number | None = None
    """The minimum CVaR at `alpha` that a plan may have, under any measure."""
    hedge_only: StrictBool = True
    """Whether a plan may sell only its expected available output, and buy only its obligations.

    `vpp solve` applies it only if the plant file sets it.
    """

    @model_validator(mode="after")
    def _check_weight(self) -> Self:
        if self.beta > 1 and not self.kind.takes_target:
            raise ValueError(
                f"beta is {self.beta:g}, but for {self.name} it is a weight from 0 to 1"
            )
        return self

    @property
    def kind(self) -> MeasureKind:
        """The named measure's row of `MEASURES`."""
        return MEASURES[self.name]

    @property
    def effective_beta(self) -> float:
        """The applied weight: 0 for the expectation, 1 for the worst case, otherwise `beta`."""
        fixed_beta = self.kind.fixed_beta
        return self.beta if fixed_beta is None else fixed_beta

    @property
    def measure(self) -> RiskMeasure:
        """The measure that these settings name, under its floor if there is one."""
        return self._build(self.kind, self.effective_beta, self.alpha)

    def build_scaled_measure(self, share: float, alpha: float | None = None) -> Aversion:
        """Build the frontier point with beta `share`, or `share * beta` for a target measure."""
        kind = self.kind if self.kind.fixed_beta is None else MEASURES["cvar"]
        beta = share * self.beta if kind.takes_target else share
        if alpha is None:
            alpha = self.alpha
        return Aversion(self._build(kind, beta, alpha), beta, alpha)

    def _build(self, kind: MeasureKind, beta: float, alpha: float) -> RiskMeasure:
        if not kind.takes_target:
            measure = kind.build(beta, alpha)
        elif self.target_eur is None:
            raise BadInputError(
                f"the risk measure {self.name} needs a profit target; pass --target"
            )
        else:
            measure = kind.build(beta, self.target_eur)
        if self.cvar_floor_eur is None:
            return measure
        return CvarFloor(measure, self.cvar_floor_eur, self.alpha)
