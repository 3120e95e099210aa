"""Demand that the plant must serve: its own power, or a local network's heat."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from vpp_models.assets.base import Excesses, NamedAsset, Trace, average_by_period
from vpp_models.base import Floats, Fraction
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.linear import sum_terms
from vpp_models.modelling import Dispatch, SecondStage, label_along
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps, VaryingProfile, resample_members, resample_to_periods

if TYPE_CHECKING:
    from linopy import LinearExpression


class Demand(NamedAsset):
    """A demand for power or heat, which follows a daily or weekly profile."""

    power_mw: VaryingProfile
    """Demand: a series; or 1 value, 24 by hour or 168 from Monday, in Madrid local time."""
    uncertainty: Fraction = 0.0
    """Relative standard deviation of the demand. Above 0, it differs between scenarios."""

    @property
    def is_uncertain(self) -> bool:
        """True if the demand differs between scenarios."""
        is_ensemble = isinstance(self.power_mw, Steps) and bool(self.power_mw.members)
        return bool(self.uncertainty) or is_ensemble

    def get_nominal_mw(self, horizon: Horizon) -> Floats:
        """Return the nominal demand by period, without forecast error or outages."""
        if isinstance(self.power_mw, tuple):
            return horizon.repeat_by_clock(self.power_mw)
        return resample_to_periods(self.power_mw, horizon)

    def get_members_mw(self, horizon: Horizon) -> Floats:
        """Return the nominal demand by member and period; one member if there is no ensemble."""
        if isinstance(self.power_mw, tuple):
            return self.get_nominal_mw(horizon)[None]
        return resample_members(self.power_mw, horizon)

    def demand_mw(self, scenarios: Scenarios) -> Floats:
        """Return the demand by period, and by scenario if it is uncertain; 0 in an outage."""
        horizon = scenarios.horizon
        if self.is_uncertain:
            return scenarios.available_mw[self.name] * self.in_service(horizon)
        return self.get_nominal_mw(horizon) * self.in_service(horizon)

    def _add_demand(self, stage: SecondStage) -> LinearExpression:
        if self.is_uncertain:
            demand = stage.available_mw[self.name]
        else:
            known_mw = label_along("period", self.get_nominal_mw(stage.horizon))
            demand = stage.add_variable(f"{self.name}:demand", known_mw, known_mw)
        return sum_terms((label_along("period", self.in_service(stage.horizon)), demand))

    def _get_checked_demand_mw(self, trace: Trace) -> Floats:
        """Recompute `demand_mw` for the independent check."""
        if self.name in trace.scenarios.available_mw:
            return trace.working * trace.scenarios.available_mw[self.name]
        if not isinstance(self.power_mw, tuple):
            return trace.working * average_by_period(self.power_mw, trace.horizon)
        local_times = trace.horizon.times.tz_convert(MARKET_TIMEZONE)
        hours_of_week = [24 * time.day_of_week + time.hour for time in local_times]
        profile_mw = [self.power_mw[hour % len(self.power_mw)] for hour in hours_of_week]
        return np.asarray(trace.working * profile_mw)


class Load(Demand, section="load"):
    """A demand for power behind the plant's connection."""

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the demand, as negative output."""
        return Dispatch(-1 * self._add_demand(stage))

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute the cost of the demand at the pool price, as a negative profit by scenario."""
        cost_eur_per_h = scenarios.price_eur_per_mwh * self.demand_mw(scenarios)
        return np.asarray(-cost_eur_per_h.sum(axis=1) * scenarios.horizon.period_h)

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return minus the demand as both bounds."""
        net_mw = -self.demand_mw(scenarios)
        return net_mw, net_mw

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe the demand, which always forces consumption."""
        return (
            f"power_mw of up to {self.get_members_mw(horizon).max():g}" if direction < 0 else None
        )

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that the consumption equals the demand."""
        yield "power_mw", np.abs(trace["net_mw"] + self._get_checked_demand_mw(trace))
