"""A battery (Khaloie et al. 2021, (9), (10), (15) and (17))."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from vpp_models.assets.base import Excesses, Trace, clip_state_value
from vpp_models.assets.energy_store import ENERGY, EnergyStore
from vpp_models.assets.reserve_provider import ReserveProvider
from vpp_models.base import NonNegative, Number
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.kernels.reservoir import Terms
from vpp_models.linear import add_constraint, sum_terms
from vpp_models.modelling import Dispatch, Mode, SecondStage, label_along, shift_variable

if TYPE_CHECKING:
    from linopy import LinearExpression, Variable

Efficiency = Annotated[Number, Field(gt=0, le=1)]


class Battery(EnergyStore, ReserveProvider, section="battery"):
    """A battery with charging and discharging losses and a wear cost."""

    storage_levels = (replace(ENERGY, lowest_key="min_energy_mwh"),)
    carried_keys: ClassVar[Mapping[str, str]] = {"cycles_used": "initial_cycles_used"}
    mixes_modes_at_positive_prices = False

    power_mw: NonNegative
    """Maximum charging and discharging power, at the grid side."""
    charge_efficiency: Efficiency
    """Share of the energy taken from the grid that is stored."""
    discharge_efficiency: Efficiency
    """Share of the energy withdrawn from storage that reaches the grid."""
    wear_eur_per_mwh: NonNegative = 0.0
    """Wear cost per MWh delivered."""
    min_energy_mwh: NonNegative = 0.0
    """Minimum stored energy in any period."""
    cycles_per_day: NonNegative | None = None
    """Maximum energy delivered in each market day, as a multiple of `energy_mwh`."""
    initial_cycles_used: NonNegative = 0.0
    """Cycles already used in the market day, if the horizon starts during one."""

    @model_validator(mode="after")
    def _validate_min_energy(self) -> Self:
        self._require_order("min_energy_mwh", "initial_energy_mwh")
        return self

    @property
    def lp_reason(self) -> str | None:
        """The daily cycle limit, if `cycles_per_day` is set."""
        if self.cycles_per_day is None:
            return None
        return f"{self.name!r} has a limit on its daily cycles"

    @property
    def powers_mw(self) -> tuple[float, float]:
        """`power_mw`, for both charging and discharging."""
        return self.power_mw, self.power_mw

    @property
    def terms(self) -> Terms:
        """Efficiencies and wear cost, for the reservoir kernel."""
        return Terms(
            release_mwh=float(self.discharge_efficiency),
            intake_mwh=1 / self.charge_efficiency,
            release_eur_per_mwh=float(self.wear_eur_per_mwh),
        )

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Wear cost at full power."""
        return self.wear_eur_per_mwh * self.power_mw

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the flows and the level of an `EnergyStore`, with the wear cost on the discharge."""
        charge, discharge, energy = self._add_flows(stage)
        states: dict[str, Variable | LinearExpression] = {"energy_mwh": energy}
        if self.cycles_per_day is not None:
            states["cycles_used"] = self._add_cycles(stage, discharge, self.cycles_per_day)
        return Dispatch(
            net_mw=sum_terms((1, discharge), (-1, charge)),
            cost_eur_per_h=sum_terms((self.wear_eur_per_mwh, discharge)),
            states=states,
            modes={
                "charge_mw": Mode(charge, self.power_mw),
                "discharge_mw": Mode(discharge, self.power_mw),
            },
        )

    def _add_cycles(
        self, stage: SecondStage, discharge: Variable, max_cycles: float
    ) -> LinearExpression:
        """Add the cumulative energy delivered in each market day, limited to `max_cycles`.

        daily_cycles: delivered[t] = delivered[t-1], unless a day begins, + discharge[t] dt

        Return the cycles used in the market day that is in progress at the end of each period.
        """
        horizon = stage.horizon
        continues_day = ~horizon.opens_market_day
        delivered = stage.add_variable(f"{self.name}:delivered", upper=max_cycles * self.energy_mwh)
        used_mwh = min(self.initial_cycles_used, max_cycles) * self.energy_mwh
        previous_mwh = shift_variable(delivered, "period", used_mwh)
        carry_factor = label_along("period", np.where(continues_day[:-1], -1.0, 0.0))
        add_constraint(
            f"{self.name}:daily_cycles",
            [(1, delivered), (carry_factor, previous_mwh), (-horizon.period_h, discharge)],
            "=",
        )
        return sum_terms(
            (label_along("period", continues_day[1:] / (self.energy_mwh or 1)), delivered)
        )

    def state_keys(self) -> tuple[str, ...]:
        """List the key of the level, and of the cycles used if `cycles_per_day` is set."""
        return (ENERGY.opening_key,) if self.cycles_per_day is None else self.opening_keys()

    def state_after(self, last: Callable[[str], float], on: Sequence[int]) -> dict[str, Any]:
        """Return the final level, and the cycles used in a market day that continues."""
        keys = super().state_after(last, on)
        if self.cycles_per_day is not None:
            keys["initial_cycles_used"] = clip_state_value(
                last("cycles_used"), 0, self.cycles_per_day
            )
        return keys

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check power limits, modes, level and cycles."""
        discharge_mw = trace["discharge_mw"]
        stored_mw = (
            trace["charge_mw"] * self.charge_efficiency - discharge_mw / self.discharge_efficiency
        )
        yield from self._check_flows(trace, discharge_mw, stored_mw, (self.power_mw, self.power_mw))
        if self.cycles_per_day is not None:
            yield from self._check_cycles(trace, self.cycles_per_day)

    def _check_cycles(self, trace: Trace, max_cycles: float) -> Excesses:
        days = trace.horizon.times.tz_convert(MARKET_TIMEZONE).normalize()
        for day in days.unique():
            used = self.initial_cycles_used if day < trace.horizon.start else 0
            delivered_mwh = (
                trace["discharge_mw"][:, days == day].sum(axis=1) * trace.horizon.period_h
            )
            yield "cycles_per_day", delivered_mwh - max(max_cycles - used, 0) * self.energy_mwh
