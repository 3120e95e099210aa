"""The base class of wind and PV: output up to each scenario's available power."""

import numpy as np
from pydantic import StrictBool

from vpp_models.assets.base import Excesses, Trace, compute_bound_excess
from vpp_models.assets.producer import Producer
from vpp_models.base import Floats, Latitude, Longitude
from vpp_models.horizon import Horizon
from vpp_models.linear import add_constraint, sum_terms
from vpp_models.modelling import Dispatch, SecondStage, label_along
from vpp_models.scenario_set import Scenarios
from vpp_models.series import VaryingNonNegative, resample_to_periods


class Renewable(Producer):
    """A farm at one site, whose available power depends on the weather."""

    latitude: Latitude
    """Latitude of the site, in degrees north."""
    longitude: Longitude
    """Longitude of the site, in degrees east."""
    curtailable: StrictBool = True
    """Allow output below the available power."""
    forecast_mw: VaryingNonNegative | None = None
    """User's forecast of the available power. It replaces the weather model."""

    @property
    def is_uncertain(self) -> bool:
        """True: the available power differs between scenarios."""
        return True

    def unapplied_availability(self, horizon: Horizon) -> Floats:
        """Return, by period, the availability not yet applied to the forecast or weather power.

        A scenario's available power includes all of it, so the model never applies it again.
        """
        return resample_to_periods(self.availability, horizon)

    def _compute_usable_mw(self, scenarios: Scenarios) -> Floats:
        available_mw = scenarios.available_mw[self.name]
        return available_mw * self.in_service(scenarios.horizon) if self.outages else available_mw

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the output. If not `curtailable`, it is the available power, with no constraint.

        available_power: output[t] <= available[t]
        """
        available = stage.available_mw[self.name]
        service = label_along("period", self.in_service(stage.horizon))
        if not self.curtailable:
            return Dispatch(sum_terms((service, available)))
        output = stage.add_variable(f"{self.name}:output")
        add_constraint(f"{self.name}:available_power", [(1, output), (-service, available)], "<=")
        return Dispatch(sum_terms((1, output)))

    def best_profit_eur(
        self, scenarios: Scenarios, ppa_eur_per_mwh: Floats | None = None
    ) -> Floats:
        """Compute the profit by scenario with the PPA premium, curtailing any loss if allowed."""
        price = self.subtract_tax(scenarios.price_eur_per_mwh, scenarios.horizon)
        if ppa_eur_per_mwh is not None:
            price = price + ppa_eur_per_mwh
        net_price = np.maximum(price, 0) if self.curtailable else price
        total: Floats = np.einsum("st,st->s", net_price, self._compute_usable_mw(scenarios))
        return total * scenarios.horizon.period_h

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return bounds by scenario and period; the lower one is 0 if `curtailable`."""
        usable_mw = self._compute_usable_mw(scenarios)
        lower_mw = np.zeros_like(usable_mw) if self.curtailable else usable_mw.copy()
        return lower_mw, usable_mw

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe `curtailable = false`, if it forces output."""
        return "curtailable = false" if direction > 0 and not self.curtailable else None

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that the output is the available power, or at most that if `curtailable`."""
        max_mw = trace.scenarios.available_mw[self.name] * trace.working
        min_mw = 0 if self.curtailable else max_mw
        yield "available power", compute_bound_excess(trace["net_mw"], min_mw, max_mw)
