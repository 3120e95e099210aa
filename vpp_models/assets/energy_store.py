"""The base class of batteries and compressed air: stored energy that cannot be spilled."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from pydantic import StrictBool, model_validator

from vpp_models.assets.base import (
    Excesses,
    StorageLevel,
    Store,
    Trace,
    average_by_period,
    compute_bound_excess,
)
from vpp_models.assets.producer import Producer
from vpp_models.base import Floats, NonNegative
from vpp_models.errors import InfeasibleError
from vpp_models.horizon import Horizon
from vpp_models.kernels.reservoir import PeriodTerms, Reservoir, Terms, compute_reservoir_profits
from vpp_models.linear import sum_terms
from vpp_models.modelling import SecondStage, label_along
from vpp_models.scenario_set import Scenarios
from vpp_models.series import resample_to_periods

if TYPE_CHECKING:
    from linopy import Variable

ENERGY = StorageLevel(
    quantity="energy_mwh",
    unit="MWh",
    title="Stored energy",
    opening_key="initial_energy_mwh",
    final_key="final_energy_mwh",
    highest_key="energy_mwh",
)
_FEASIBILITY_TOLERANCE_MWH = 1e-9


class EnergyStore(Store, Producer):
    """A storage asset that charges from the grid and discharges to it."""

    storage_levels = (ENERGY,)

    energy_mwh: NonNegative
    """Energy capacity."""
    initial_energy_mwh: NonNegative
    """Stored energy at the start of the horizon."""
    final_energy_mwh: NonNegative | None = None
    """Minimum stored energy at the end of the horizon; by default `initial_energy_mwh`."""
    exclusive_modes: StrictBool = False
    """Forbid two modes in one period. This makes each scenario a MILP."""

    @model_validator(mode="after")
    def _validate_levels(self) -> Self:
        self._require_order("initial_energy_mwh", "energy_mwh")
        self._require_order("final_energy_mwh", "energy_mwh")
        return self

    @property
    def powers_mw(self) -> tuple[float, float]:
        """Maximum charging power and maximum output, at the grid side."""
        raise NotImplementedError

    @property
    def terms(self) -> Terms:
        """MWh at the grid per MWh stored, and the costs on them."""
        raise NotImplementedError

    def terms_over(self, horizon: Horizon) -> tuple[Terms, PeriodTerms]:
        """Return the terms in the first period of `horizon`, and those that vary by period."""
        return self.terms, PeriodTerms(tax_rate=resample_to_periods(self.tax_rate, horizon))

    @property
    def gross_output(self) -> Mapping[str, float]:
        """The discharge."""
        return {"discharge_mw": 1.0}

    @property
    def _level(self) -> StorageLevel:
        return self.storage_levels[0]

    @property
    def end_energy_mwh(self) -> float:
        """Minimum final energy, with the default applied."""
        return self._level.final(self)

    def _compute_service_h(self, horizon: Horizon) -> float:
        return float(self.get_available_share(horizon).sum()) * horizon.period_h

    def highest_closing_level(self, level: StorageLevel, horizon: Horizon) -> float:
        """Return the final energy with full charging whenever in service."""
        intake_mw, _ = self.powers_mw
        charged_mwh = intake_mw * self._compute_service_h(horizon)
        terms, _ = self.terms_over(horizon)
        return self.initial_energy_mwh + charged_mwh / terms.intake_mwh

    def check_feasible(self, horizon: Horizon) -> None:
        """Raise `InfeasibleError` if continuous charging cannot reach the final energy."""
        max_final_mwh = self.highest_closing_level(self._level, horizon)
        if self.end_energy_mwh > max_final_mwh + _FEASIBILITY_TOLERANCE_MWH:
            raise InfeasibleError(
                f"no feasible plan: {self.name!r} must end with final_energy_mwh = "
                f"{self.end_energy_mwh:g}, but from initial_energy_mwh = "
                f"{self.initial_energy_mwh:g} its power reaches at most {max_final_mwh:.6g} MWh in "
                f"{self._compute_service_h(horizon):g} h of service; lower final_energy_mwh"
            )

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return the net output at full charging and at full discharging, by period."""
        share = self.get_available_share(scenarios.horizon)
        intake_mw, release_mw = self.powers_mw
        return -intake_mw * share, release_mw * share

    def _add_flows(self, stage: SecondStage) -> tuple[Variable, Variable, Variable]:
        """Add the charge, the discharge and the level.

        energy_balance: energy[t] = energy[t-1] + (charge[t] / intake - discharge[t] / release) dt
        """
        terms, _ = self.terms_over(stage.horizon)
        intake_mw, release_mw = self.powers_mw
        share = label_along("period", self.get_available_share(stage.horizon))
        charge = stage.add_variable(f"{self.name}:charge", upper=intake_mw * share)
        discharge = stage.add_variable(f"{self.name}:discharge", upper=release_mw * share)
        period_h = stage.horizon.period_h
        drawn_mwh = sum_terms(
            (1 / terms.intake_mwh * -period_h, charge),
            (1 / terms.release_mwh * period_h, discharge),
        )
        energy = self._level.add_balance(stage, self, drawn_mwh, final=self.end_energy_mwh)
        return charge, discharge, energy

    def as_reservoir(self, horizon: Horizon) -> tuple[Reservoir, Terms, PeriodTerms]:
        """Return the limits and terms in the form that the reservoir kernel takes."""
        terms, changes = self.terms_over(horizon)
        intake_mw, release_mw = self.powers_mw
        store = Reservoir(
            initial=float(self.initial_energy_mwh),
            lowest=self._level.lowest(self),
            highest=float(self.energy_mwh),
            final=float(self.end_energy_mwh),
            inflow=0.0,
            release=release_mw * horizon.period_h / terms.release_mwh,
            intake=intake_mw * horizon.period_h / terms.intake_mwh,
            spills=False,
        )
        return store, terms, changes

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute the optimal price-taking profit by scenario, with the reservoir kernel."""
        horizon = scenarios.horizon
        share = self.get_available_share(horizon)
        return compute_reservoir_profits(
            scenarios.price_eur_per_mwh, share, *self.as_reservoir(horizon)
        )

    def _check_flows(
        self, trace: Trace, output_mw: Floats, stored_mw: Floats, limits_mw: tuple[float, float]
    ) -> Excesses:
        """Check the constraints common to all kinds. `output_mw` may exceed the discharge."""
        max_charge_mw, max_output_mw = np.outer(
            limits_mw, average_by_period(self.availability, trace.horizon)
        )
        charge_mw = trace["charge_mw"]
        discharge_mw = trace["discharge_mw"]
        yield "charging power", trace.flow_excess("charge_mw", max_charge_mw)
        output_excess_mw = compute_bound_excess(
            output_mw, discharge_mw, max_output_mw * trace.working
        )
        yield "discharging power", np.maximum(output_excess_mw, -discharge_mw)
        second_mode_mw = np.sort([charge_mw, discharge_mw, output_mw - discharge_mw], axis=0)[1]
        yield "exclusive_modes", second_mode_mw * self.exclusive_modes
        gained_mwh = stored_mw * trace.horizon.period_h
        yield from trace.level_excesses(
            self.storage_levels[0], gained_mwh, balance_rule="energy balance"
        )
        yield "power of the flows", np.abs(trace["net_mw"] - output_mw + charge_mw)
