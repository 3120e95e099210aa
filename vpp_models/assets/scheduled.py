"""Assets whose output or cost each scenario gives. They stand for units that orders commit daily.

They have no section, so no plant file can contain them.
"""

import numpy as np

from vpp_models.assets.base import Excesses, NamedAsset, Trace
from vpp_models.base import Floats, Name
from vpp_models.horizon import Horizon
from vpp_models.linear import sum_terms
from vpp_models.modelling import Dispatch, SecondStage
from vpp_models.scenario_set import OPERATING_COST, Scenarios


class ScheduledUnit(NamedAsset):
    """A unit whose output is its series in `Scenarios.available_mw`. It has no cost of its own."""

    @property
    def is_uncertain(self) -> bool:
        """True: the output differs between scenarios."""
        return True

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the given output."""
        return Dispatch(sum_terms((1, stage.available_mw[self.name])))

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute the value of the output at the pool price, by scenario."""
        output_mw = scenarios.available_mw[self.name]
        revenue_eur_per_h: Floats = np.einsum("st,st->s", scenarios.price_eur_per_mwh, output_mw)
        return revenue_eur_per_h * scenarios.horizon.period_h

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return the output as both bounds."""
        return scenarios.available_mw[self.name], scenarios.available_mw[self.name]

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe the daily commitment, which forces output."""
        return 'its output under commitment = "daily"' if direction > 0 else None

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that the output is the scenario's."""
        yield "its schedule", np.abs(trace["net_mw"] - trace.scenarios.available_mw[self.name])


class OperatingCost(NamedAsset):
    """The cost in EUR/h that each scenario has under `OPERATING_COST`. It has no output."""

    name: Name = OPERATING_COST

    @property
    def is_uncertain(self) -> bool:
        """True: the cost differs between scenarios."""
        return True

    @property
    def highest_cost_eur_per_h(self) -> float:
        """0, since the bound on profit subtracts each scenario's own cost."""
        return 0.0

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the given cost."""
        cost_eur_per_h = stage.available_mw[self.name]
        return Dispatch(sum_terms((0, cost_eur_per_h)), sum_terms((1, cost_eur_per_h)))

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute minus the cost, by scenario."""
        cost_eur_per_h: Floats = scenarios.available_mw[self.name].sum(axis=1)
        return -cost_eur_per_h * scenarios.horizon.period_h

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return 0 as both bounds."""
        return np.zeros(scenarios.horizon.periods), np.zeros(scenarios.horizon.periods)

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check that there is no output."""
        yield "its output of 0", np.abs(trace["net_mw"])
