"""A thermal unit that is committed in the second stage, such as a gas motor."""

from dataclasses import replace

import numpy as np

from vpp_models.assets.base import Excesses, Trace
from vpp_models.assets.thermal import Thermal, build_fuel_changes, build_kernel_inputs, check_unit
from vpp_models.base import Floats
from vpp_models.kernels.self_commitment import compute_self_commitment_profits
from vpp_models.modelling import Dispatch, SecondStage, label_along
from vpp_models.scenario_set import Scenarios


class Flexible(Thermal, section="flexible"):
    """A unit with the constraints of `Thermal` and a separate hourly status in each scenario."""

    committed_in = "second stage"

    @property
    def milp_reason(self) -> str:
        """The status is a second-stage integer variable."""
        return f"{self.name!r} is committed in the second stage"

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the commitment and the dispatch of a `Thermal`, both for each scenario."""
        horizon = stage.horizon
        status = self.add_status(stage.model, horizon, stage.scenario_count)
        self.add_commitment_rules(stage.model, status)
        hourly_eur = self.add_commitment_cost(stage.model, horizon, status)
        dispatch = super().add_dispatch(replace(stage, commitments={self.name: status}))
        assert dispatch.cost_eur_per_h is not None

        hour_length_h = np.diff(horizon.hour_edges)[horizon.hour_of_period] * horizon.period_h
        commitment_eur_per_h = stage.per_period(hourly_eur) * label_along(
            "period", 1 / hour_length_h
        )
        return replace(
            dispatch,
            cost_eur_per_h=dispatch.cost_eur_per_h + commitment_eur_per_h,
            states={"on": stage.per_period(status.on)},
        )

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute the price-taking profit of the optimal commitment and dispatch, by scenario."""
        horizon = scenarios.horizon
        limits, terms = build_kernel_inputs(self, horizon)
        return compute_self_commitment_profits(
            self.subtract_tax(scenarios.price_eur_per_mwh, horizon),
            horizon.hour_edges,
            limits,
            terms,
            build_fuel_changes(self, scenarios),
            self.fixed_cost_eur_per_h,
            self.stretch_costs(horizon),
        )

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that the status is integral, and the constraints of `Thermal` in each scenario."""
        yield "a whole status", np.abs(trace["on"] - np.rint(trace["on"]))
        statuses = np.rint(trace["on"][:, trace.horizon.hour_edges[:-1]]).astype(int)
        for hourly, power_mw in zip(statuses, trace["net_mw"], strict=True):
            yield from check_unit(self, trace, hourly.tolist(), power_mw)
