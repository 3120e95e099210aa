"""The heat side of cogeneration (Schultz and Neise 2007, Section 5).

In each network and period, the heat of its units, boilers and stores, less cooling, equals demand.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import model_validator

from vpp_models.assets.base import Excesses, NamedAsset, Trace, compute_bound_excess
from vpp_models.assets.energy_store import ENERGY
from vpp_models.assets.load import Demand
from vpp_models.base import Floats, Fraction, Name, NonNegative
from vpp_models.modelling import Dispatch, SecondStage, label_along
from vpp_models.scenario_set import Scenarios

if TYPE_CHECKING:
    from linopy import LinearExpression, Variable


def _build_zero_range(scenarios: Scenarios) -> tuple[Floats, Floats]:
    return np.zeros(scenarios.horizon.periods), np.zeros(scenarios.horizon.periods)


class HeatNetwork(Demand, section="heat_network"):
    """A local heat network whose assets must meet its heat demand, `power_mw`."""

    @property
    def milp_reason(self) -> str:
        """The heat balance couples the network's assets."""
        return f"the heat network {self.name!r} ties its assets together"

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the demand, as heat withdrawn from the network."""
        demand = self._add_demand(stage)
        return Dispatch(0 * demand, heat=(self.name, -1 * demand))

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return zero bounds: it neither generates nor consumes power."""
        return _build_zero_range(scenarios)

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that the heat of its assets equals the demand."""
        unmet_mw = self._get_checked_demand_mw(trace)
        for supply_mw in trace.heat_supplies_mw:
            unmet_mw = unmet_mw - supply_mw
        yield "its demand", np.abs(unmet_mw)


class HeatAsset(NamedAsset):
    """An asset that supplies or withdraws heat, and generates no power."""

    heat_network: Name
    """Name of its heat network."""
    max_heat_mw: NonNegative
    """Maximum heat supplied or withdrawn."""

    @property
    def checked_under(self) -> str:
        """Name of its network. Its constraints' names include the asset's own."""
        return self.heat_network

    def _add_flow(self, stage: SecondStage, min_share: int = 0) -> Variable:
        max_mw = label_along("period", self.max_heat_mw * self.in_service(stage.horizon))
        return stage.add_variable(f"{self.name}:heat", min_share * max_mw, max_mw)

    def _build_dispatch(
        self, heat: LinearExpression, cost_eur_per_mwh: float, **states: Variable
    ) -> Dispatch:
        return Dispatch(0 * heat, cost_eur_per_mwh * heat, states, heat=(self.heat_network, heat))

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return zero bounds: it neither generates nor consumes power."""
        return _build_zero_range(scenarios)


class Boiler(HeatAsset, section="boiler"):
    """A boiler. In each period it is off, or between its limits."""

    min_heat_mw: NonNegative = 0.0
    """Minimum heat output when on."""
    cost_eur_per_mwh: NonNegative
    """Cost per MWh of heat."""

    @model_validator(mode="after")
    def _validate_limits(self) -> Self:
        self._require_order("min_heat_mw", "max_heat_mw")
        return self

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Cost at `max_heat_mw`."""
        return self.cost_eur_per_mwh * self.max_heat_mw

    @property
    def milp_reason(self) -> str | None:
        """With `min_heat_mw`, the status is an integer variable."""
        return f"{self.name!r} has a minimum heat" if self.min_heat_mw else None

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the heat output and, with `min_heat_mw`, a binary status.

        max_heat: heat[t] <= max_heat_mw on[t]
        min_heat: heat[t] >= min_heat_mw on[t]
        """
        heat = self._add_flow(stage)
        if self.min_heat_mw:
            on = stage.add_variable(f"{self.name}:lit", upper=1, integer=True)
            add_row = stage.model.add_constraints
            add_row(heat - self.max_heat_mw * on <= 0, name=f"{self.name}:max_heat")
            add_row(heat - self.min_heat_mw * on >= 0, name=f"{self.name}:min_heat")
        return self._build_dispatch(1 * heat, self.cost_eur_per_mwh)

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that the heat is 0 or between its limits."""
        heat_mw = trace["heat_mw"]
        excess_if_on_mw = compute_bound_excess(
            heat_mw, self.min_heat_mw, self.max_heat_mw * trace.working
        )
        yield f"the limits of {self.name}", np.minimum(excess_if_on_mw, np.abs(heat_mw))


class Cooler(HeatAsset, section="cooler"):
    """A cooler. It rejects surplus heat, so that a unit can run for its power alone."""

    cost_eur_per_mwh: NonNegative = 0.0
    """Cost per MWh of heat rejected."""

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Cost at `max_heat_mw`."""
        return self.cost_eur_per_mwh * self.max_heat_mw

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the rejected heat, as a negative supply to the network."""
        return self._build_dispatch(-1 * self._add_flow(stage), -self.cost_eur_per_mwh)

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that it only withdraws heat, up to `max_heat_mw`."""
        max_mw = self.max_heat_mw * trace.working
        yield f"the limits of {self.name}", compute_bound_excess(trace["heat_mw"], -max_mw, 0)


class HeatStore(HeatAsset, section="heat_store"):
    """Heat storage with a proportional hourly loss."""

    storage_levels = (ENERGY,)

    energy_mwh: NonNegative
    """Heat capacity."""
    initial_energy_mwh: NonNegative
    """Stored heat at the start of the horizon."""
    final_energy_mwh: NonNegative | None = None
    """Minimum stored heat at the end of the horizon; by default `initial_energy_mwh`."""
    loss_per_h: Fraction = 0.0
    """Share of the stored heat that is lost per hour."""

    @model_validator(mode="after")
    def _validate_levels(self) -> Self:
        self._require_order("initial_energy_mwh", "energy_mwh")
        self._require_order("final_energy_mwh", "energy_mwh")
        return self

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the heat supplied (positive) or withdrawn (negative), and the level.

        energy_balance: energy[t] = (1 - loss_per_h) ^ dt energy[t-1] - heat[t] dt
        """
        period_h = stage.horizon.period_h
        heat = self._add_flow(stage, min_share=-1)
        retention = (1 - self.loss_per_h) ** period_h
        energy = ENERGY.add_balance(stage, self, period_h * heat, retention=retention)
        return self._build_dispatch(1 * heat, 0.0, energy_mwh=energy)

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check the heat limit and the level."""
        heat_mw = trace["heat_mw"]
        period_h = trace.horizon.period_h
        max_mw = self.max_heat_mw * trace.working
        yield f"the limits of {self.name}", compute_bound_excess(heat_mw, -max_mw, max_mw)
        yield from trace.level_excesses(
            ENERGY,
            -heat_mw * period_h,
            retention=(1 - self.loss_per_h) ** period_h,
            bounds_rule=f"the size of {self.name}",
            balance_rule=f"the balance of {self.name}",
            final_rule=f"the final energy of {self.name}",
        )
