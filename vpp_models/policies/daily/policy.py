"""Daily operation as a transformation of a two-stage problem.

Each scenario gets the units' output and cost under the daily orders. The solvers then see a plant
with no commitment to decide, whose first stage is its contracts.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vpp_models.assets.scheduled import OperatingCost, ScheduledUnit
from vpp_models.assets.thermal import TerminalValue, Thermal
from vpp_models.base import Floats, Parameters
from vpp_models.horizon import Horizon
from vpp_models.policies.daily.forecast import MorningForecast
from vpp_models.policies.daily.units import UnitSchedule, simulate_units
from vpp_models.portfolio.members import split_by_member
from vpp_models.portfolio.plant import Plant
from vpp_models.protocols import Sampler
from vpp_models.scenario_set import OPERATING_COST, Scenarios

_SECTION = "scheduled"
_EVEN_ODDS = 0.5


class DailyPolicy(Parameters):
    """What a plan needs, besides its plant, to simulate the daily orders in any scenario."""

    forecast: MorningForecast
    """The forecast on which each day's hours are chosen."""
    terminal_values: tuple[tuple[str, TerminalValue], ...] = ()
    """By unit name, the value that guides the last days' orders. It is part of no profit."""
    foresight_excess_eur: float = 0.0
    """The mean profit that storage assets owe to later days' prices. Each scenario pays it."""

    @classmethod
    def fit(cls, plant: Plant, sample: Scenarios) -> Self:
        """Fit the forecast to `sample`, and take the terminal values of the units of `plant`."""
        units = (*plant.thermal, *plant.flexible)
        terminal = tuple((unit.name, unit.terminal_value) for unit in units if unit.terminal_value)
        return cls(forecast=MorningForecast.fit(sample), terminal_values=terminal)

    def simulate_units(self, plant: Plant, scenarios: Scenarios) -> list[UnitSchedule]:
        """Simulate each unit of `plant.thermal` and `plant.flexible`, in that order.

        `scenarios.member` is ignored, so split the scenarios by member first.
        """
        values = dict(self.terminal_values)

        def set_terminal_value[Unit: Thermal](unit: Unit) -> Unit:
            return unit.model_copy(update={"terminal_value": values.get(unit.name)})

        units = {
            "thermal": tuple(map(set_terminal_value, plant.thermal)),
            "flexible": tuple(map(set_terminal_value, plant.flexible)),
        }
        return simulate_units(plant.model_copy(update=units), scenarios, self.forecast)

    def add_schedules(self, plant: Plant, scenarios: Scenarios) -> Scenarios:
        """Add the inputs that `replace_units(plant)` requires to `scenarios`."""
        shape = scenarios.price_eur_per_mwh.shape
        inputs = {unit.name: np.empty(shape) for unit in (*plant.thermal, *plant.flexible)}
        cost_eur = np.full(len(scenarios), self.foresight_excess_eur)
        for indices, member_plant, part in split_by_member(plant, scenarios) if inputs else ():
            for schedule in self.simulate_units(member_plant, part):
                inputs[schedule.unit.name][indices] = schedule.power_mw
                cost_eur[indices] += schedule.cost_eur
        cost_eur_per_h = np.broadcast_to(cost_eur[:, None] / scenarios.horizon.duration_h, shape)
        return scenarios.add_available({**inputs, OPERATING_COST: cost_eur_per_h})


def find_likeliest_commitment(
    unit: Thermal, probability: Floats, horizon: Horizon
) -> tuple[int, ...]:
    """Find the feasible status that is nearest to the hours with a `probability` of 0.5 or more."""
    return unit.fitted_commitment((probability >= _EVEN_ODDS).astype(int).tolist(), horizon)


def remove_units(plant: Plant) -> Plant:
    """Return `plant` without its thermal units."""
    return plant.with_assets(asset for asset in plant.assets if not isinstance(asset, Thermal))


def replace_units(plant: Plant) -> Plant:
    """Return `plant` with its units' output and cost as inputs. Only solvers can use the result."""
    units = (
        ScheduledUnit(name=unit.name, connection=unit.connection)
        for unit in (*plant.thermal, *plant.flexible)
    )
    others = remove_units(plant)
    return others.model_copy(update={_SECTION: (*units, OperatingCost())})


@dataclass(frozen=True)
class DailySampler:
    """The `Sampler` of `replace_units(plant)`: the scenarios of `base`, with their schedules."""

    base: Sampler
    plant: Plant
    policy: DailyPolicy

    @property
    def horizon(self) -> Horizon:
        return self.base.horizon

    def draw(self, seed: np.random.SeedSequence, count: int) -> Scenarios:
        """Draw `count` scenarios of `base`, and add their schedules."""
        return self.policy.add_schedules(self.plant, self.base.draw(seed, count))
