"""Compressed-air storage (Khaloie et al. 2021, (11), (12) and (16)-(18))."""

from collections.abc import Mapping

import numpy as np

from vpp_models.assets.base import Excesses, Trace
from vpp_models.assets.energy_store import EnergyStore
from vpp_models.base import Floats, NonNegative, Positive
from vpp_models.horizon import Horizon
from vpp_models.kernels.reservoir import PeriodTerms, Terms
from vpp_models.linear import add_constraint, sum_terms
from vpp_models.modelling import Dispatch, Mode, SecondStage, label_along
from vpp_models.scenario_set import Scenarios
from vpp_models.series import (
    VaryingNonNegative,
    get_value_range,
    require_constant,
    resample_to_periods,
)


class Caes(EnergyStore, section="caes"):
    """Compressed-air energy storage. It compresses, expands air with gas, or runs on gas alone.

    The last mode is the simple cycle. The paper's (16) misprints the sign of `energy_ratio`.
    """

    compressor_mw: NonNegative
    """Maximum consumption from the grid."""
    expander_mw: NonNegative
    """Maximum output, from stored air and the simple cycle together."""
    energy_ratio: Positive
    """Change of the level, in MWh, per MWh compressed or expanded."""
    heat_rate_mbtu_per_mwh: NonNegative
    """Gas consumed per MWh generated from stored air."""
    simple_cycle_mbtu_per_mwh: NonNegative
    """Gas consumed per MWh generated in the simple cycle."""
    gas_eur_per_mbtu: VaryingNonNegative
    """Price of gas."""
    compressor_eur_per_mwh: NonNegative = 0.0
    """Maintenance cost of the compressor. It also applies to the simple cycle."""
    expander_eur_per_mwh: NonNegative = 0.0
    """Maintenance cost of the expander. It also applies to the simple cycle."""

    @property
    def powers_mw(self) -> tuple[float, float]:
        """`compressor_mw` and `expander_mw`."""
        return self.compressor_mw, self.expander_mw

    @property
    def gross_output(self) -> Mapping[str, float]:
        """Expander output, from stored air and in the simple cycle."""
        return {"discharge_mw": 1.0, "simple_cycle_mw": 1.0}

    @property
    def terms(self) -> Terms:
        """Energy ratio and costs. `gas_eur_per_mbtu` must not be a series."""
        return self._build_terms(require_constant(self.gas_eur_per_mbtu))

    def terms_over(self, horizon: Horizon) -> tuple[Terms, PeriodTerms]:
        """Return the first period's terms, and the tax and output costs by period."""
        gas_eur_per_mbtu = resample_to_periods(self.gas_eur_per_mbtu, horizon)
        release_eur_per_mwh, simple_cycle_eur_per_mwh = self._compute_output_costs(gas_eur_per_mbtu)
        changes = PeriodTerms(
            tax_rate=resample_to_periods(self.tax_rate, horizon),
            release_eur_per_mwh=release_eur_per_mwh,
            rival_eur_per_mwh=simple_cycle_eur_per_mwh,
        )
        return self._build_terms(gas_eur_per_mbtu[0]), changes

    def _compute_output_costs(self, gas_eur_per_mbtu: Floats) -> tuple[Floats, Floats]:
        """Compute the cost in EUR/MWh of output from stored air, and in the simple cycle."""
        release_eur_per_mwh = (
            self.heat_rate_mbtu_per_mwh * gas_eur_per_mbtu + self.expander_eur_per_mwh
        )
        simple_cycle_eur_per_mwh = (
            self.simple_cycle_mbtu_per_mwh * gas_eur_per_mbtu
            + self.expander_eur_per_mwh
            + self.compressor_eur_per_mwh
        )
        return release_eur_per_mwh, simple_cycle_eur_per_mwh

    def _build_terms(self, gas_eur_per_mbtu: float) -> Terms:
        """Build the kernel's terms at one gas price. The simple cycle caps stored air's revenue."""
        release_eur_per_mwh, simple_cycle_eur_per_mwh = self._compute_output_costs(
            np.array(gas_eur_per_mbtu)
        )
        return Terms(
            release_mwh=1 / self.energy_ratio,
            intake_mwh=1 / self.energy_ratio,
            release_eur_per_mwh=float(release_eur_per_mwh),
            intake_eur_per_mwh=float(self.compressor_eur_per_mwh),
            rival_eur_per_mwh=float(simple_cycle_eur_per_mwh),
        )

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Cost of both machines at full power, with the expander in its more expensive mode."""
        terms = self._build_terms(get_value_range(self.gas_eur_per_mbtu)[1])
        output_eur_per_mwh = max(terms.release_eur_per_mwh, terms.rival_eur_per_mwh)
        return output_eur_per_mwh * self.expander_mw + terms.intake_eur_per_mwh * self.compressor_mw

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the flows and the level of an `EnergyStore`, and the simple cycle.

        expander_limit: discharge[t] + simple_cycle[t] <= expander_mw
        """
        gas_eur_per_mbtu = resample_to_periods(self.gas_eur_per_mbtu, stage.horizon)
        release_eur_per_mwh, simple_cycle_eur_per_mwh = self._compute_output_costs(gas_eur_per_mbtu)
        charge, discharge, energy = self._add_flows(stage)
        simple_cycle = stage.add_variable(f"{self.name}:simple_cycle", upper=self.expander_mw)
        share = label_along("period", self.get_available_share(stage.horizon))
        add_constraint(
            f"{self.name}:expander_limit",
            [(1, discharge), (1, simple_cycle)],
            "<=",
            self.expander_mw * share,
        )
        cost_eur_per_h = sum_terms(
            (label_along("period", release_eur_per_mwh), discharge),
            (label_along("period", simple_cycle_eur_per_mwh), simple_cycle),
            (self.compressor_eur_per_mwh, charge),
        )
        return Dispatch(
            net_mw=sum_terms((1, discharge), (1, simple_cycle), (-1, charge)),
            cost_eur_per_h=cost_eur_per_h,
            states={"energy_mwh": energy},
            modes={
                "charge_mw": Mode(charge, self.compressor_mw),
                "discharge_mw": Mode(discharge, self.expander_mw),
                "simple_cycle_mw": Mode(simple_cycle, self.expander_mw),
            },
        )

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute, by scenario, the simple cycle's profit plus the gain from stored air."""
        horizon = scenarios.horizon
        _, cost_eur_per_mwh = self._compute_output_costs(
            resample_to_periods(self.gas_eur_per_mbtu, horizon)
        )
        margin = np.maximum(
            self.subtract_tax(scenarios.price_eur_per_mwh, horizon) - cost_eur_per_mwh, 0
        )
        simple_cycle_eur = (
            margin @ self.get_available_share(horizon) * self.expander_mw * horizon.period_h
        )
        return np.asarray(simple_cycle_eur + super().best_profit_eur(scenarios))

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check power limits, modes and level."""
        output_mw = trace["discharge_mw"] + trace["simple_cycle_mw"]
        stored_mw = self.energy_ratio * (trace["charge_mw"] - trace["discharge_mw"])
        limits_mw = (self.compressor_mw, self.expander_mw)
        return self._check_flows(trace, output_mw, stored_mw, limits_mw)
