"""A thermal unit's output cost: a convex piecewise-linear curve, with fuel and CO2."""

from __future__ import annotations

from itertools import accumulate
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from vpp_models.assets.producer import Producer
from vpp_models.base import Floats, NonNegative, Number, Parameters, Positive
from vpp_models.horizon import Horizon
from vpp_models.kernels.thermal import MAX_KINKS
from vpp_models.linear import Term, add_constraint, sum_terms
from vpp_models.modelling import SecondStage, label_along
from vpp_models.series import (
    Varying,
    VaryingNonNegative,
    VaryingNumber,
    get_value_range,
    list_step_times,
    require_constant,
    resample_to_periods,
    sample_at_times,
)

if TYPE_CHECKING:
    from linopy import LinearExpression, Variable

_COVER_TOLERANCE_MW = 1e-6


class Segment(Parameters):
    """One segment of a unit's cost curve. Segments are consecutive from an output of 0."""

    mw: Positive
    """The output that it covers."""
    eur_per_mwh: Number = 0.0
    """Cost added to the unit's `variable_cost_eur_per_mwh` on this segment."""
    fuel_mwh_per_mwh: NonNegative = 0.0
    """Fuel added to the unit's `fuel_mwh_per_mwh` on this segment."""


class CostedOutput(Producer):
    """An asset with a convex cost of output."""

    max_power_mw: Positive
    """Maximum output."""
    variable_cost_eur_per_mwh: VaryingNumber
    """Cost per MWh of output, excluding fuel, CO2 and `segments`."""
    segments: Annotated[tuple[Segment, ...], Field(max_length=MAX_KINKS + 1)] = ()
    """Convex cost curve from 0 to `max_power_mw`."""
    fuel_mwh_per_mwh: NonNegative = 0.0
    """Fuel consumed per MWh of output."""
    fuel_eur_per_mwh: VaryingNumber = 0.0
    """Price per MWh of fuel."""
    co2_t_per_fuel_mwh: NonNegative = 0.0
    """CO2 emitted per MWh of fuel."""
    co2_eur_per_t: VaryingNonNegative = 0.0
    """Price of CO2."""

    @model_validator(mode="after")
    def _validate_curve(self) -> Self:
        total_mw = sum(segment.mw for segment in self.segments)
        if self.segments and abs(total_mw - self.max_power_mw) > _COVER_TOLERANCE_MW:
            raise ValueError(
                f"the segments cover {total_mw:g} MW, but max_power_mw is {self.max_power_mw:g}; "
                "they must cover all output from 0"
            )
        if self._is_nonconvex():
            raise ValueError(
                "the segments' costs fall; only a convex curve can be dispatched exactly"
            )
        uses_fuel = self.fuel_mwh_per_mwh or any(
            segment.fuel_mwh_per_mwh for segment in self.segments
        )
        if (self.fuel_eur_per_mwh or self.co2_eur_per_t) and not uses_fuel:
            raise ValueError(
                "a fuel or CO2 price needs fuel_mwh_per_mwh, or it has no effect; add it"
            )
        if self.co2_eur_per_t and not self.co2_t_per_fuel_mwh:
            raise ValueError("co2_eur_per_t needs co2_t_per_fuel_mwh, or it has no effect; add it")
        return self

    def _is_nonconvex(self) -> bool:
        """Return True if a segment is cheaper than its predecessor at any known prices."""
        prices = (self.fuel_eur_per_mwh, self.co2_eur_per_t)
        if any(isinstance(price, str) for price in prices):
            return False
        times = list_step_times(*prices)
        fuel, co2 = (
            sample_at_times(price, times) if len(times) else require_constant(price)
            for price in prices
        )
        return bool((np.diff(self._compute_marginals(0.0, fuel, co2), axis=0) < 0).any())

    def _compute_marginals(
        self, variable: Floats | float, fuel: Floats | float, co2: Floats | float
    ) -> Floats:
        """Compute the marginal cost by segment from the `variable`, `fuel` and `co2` prices."""
        fuel_eur = fuel + co2 * self.co2_t_per_fuel_mwh
        base_eur = variable + self.fuel_mwh_per_mwh * fuel_eur
        extras_eur = [
            segment.eur_per_mwh + segment.fuel_mwh_per_mwh * fuel_eur for segment in self.segments
        ]
        return np.array([base_eur + extra_eur for extra_eur in extras_eur or [0]], dtype=float)

    @property
    def _prices(self) -> tuple[Varying, Varying, Varying]:
        return self.variable_cost_eur_per_mwh, self.fuel_eur_per_mwh, self.co2_eur_per_t

    @property
    def marginal_eur_per_mwh(self) -> list[float]:
        """Total marginal cost by segment. No price may be a series."""
        return [
            float(cost) for cost in self._compute_marginals(*map(require_constant, self._prices))
        ]

    @property
    def max_marginal_eur_per_mwh(self) -> float:
        """Upper bound on the marginal cost at any time."""
        return float(
            self._compute_marginals(*(get_value_range(price)[1] for price in self._prices)).max()
        )

    def compute_marginals_eur_per_mwh(self, horizon: Horizon) -> Floats:
        """Compute the total marginal cost by segment and period."""
        return self._compute_marginals(
            *(resample_to_periods(price, horizon) for price in self._prices)
        )

    def list_kinks(self, horizon: Horizon) -> list[tuple[float, Floats]]:
        """List each output at which the marginal cost rises, with the increase by period."""
        edges_mw = accumulate(segment.mw for segment in self.segments)
        rises = np.maximum(np.diff(self.compute_marginals_eur_per_mwh(horizon), axis=0), 0)
        return [(float(mw), rise) for mw, rise in zip(edges_mw, rises, strict=False) if rise.any()]

    def _list_fuel_kinks(self) -> list[tuple[float, float]]:
        """List each output from which the fuel per MWh changes, with the change. The first is 0."""
        rates = [self.fuel_mwh_per_mwh + segment.fuel_mwh_per_mwh for segment in self.segments]
        changes = np.diff(rates or [self.fuel_mwh_per_mwh], prepend=0.0).tolist()
        edges_mw = accumulate((segment.mw for segment in self.segments), initial=0.0)
        return list(zip(edges_mw, changes, strict=False))

    def compute_fuel_mw(self, output_mw: Floats, on: Floats | float = 1.0) -> Floats:
        """Compute the fuel consumed at `output_mw`. `on` is fractional in a relaxation."""
        parts_mw = [
            change * np.maximum(output_mw - edge_mw * on, 0)
            for edge_mw, change in self._list_fuel_kinks()
        ]
        return np.asarray(np.sum(parts_mw, axis=0))

    def build_fuel_mw(self, stage: SecondStage) -> LinearExpression:
        """Build the fuel consumed, from the variables that the unit's dispatch has added."""
        variables = stage.model.variables
        (_, first_rate), *changes = self._list_fuel_kinks()
        terms: list[Term] = [(first_rate, variables[f"{self.name}:power"])]
        for number, (kink_mw, _) in enumerate(self.list_kinks(stage.horizon)):
            terms.append((dict(changes)[kink_mw], variables[f"{self.name}:above_{number}"]))
        return sum_terms(*terms)

    def remove_output_costs(self) -> Self:
        """Return a copy with no output cost and no tax."""
        zero_costs = {"variable_cost_eur_per_mwh": 0.0, "segments": (), "fuel_mwh_per_mwh": 0.0}
        return self.model_copy(update=zero_costs | {"tax_rate": 0.0})

    def _add_output_cost(
        self, stage: SecondStage, power: Variable, on: LinearExpression
    ) -> LinearExpression:
        """Build the hourly cost of `power`, with a variable for the output above each kink k.

        kink_<k>: above[k, t] >= power[t] - kink_mw[k] on[t]
        """
        first_eur_per_mwh = self.compute_marginals_eur_per_mwh(stage.horizon)[0]
        costs: list[Term] = [(label_along("period", first_eur_per_mwh), power)]
        for number, (kink_mw, rise_eur_per_mwh) in enumerate(self.list_kinks(stage.horizon)):
            above = stage.add_variable(f"{self.name}:above_{number}")
            add_constraint(
                f"{self.name}:kink_{number}", [(1, above), (-1, power), (kink_mw, on)], ">="
            )
            costs.append((label_along("period", rise_eur_per_mwh), above))
        return sum_terms(*costs)
