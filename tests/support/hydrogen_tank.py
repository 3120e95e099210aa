"""A kind of storage asset that the package does not have, defined entirely in this module."""

import numpy as np

from vpp_models import Dispatch, Mode, StorageLevel, Store
from vpp_models.assets.base import KINDS
from vpp_models.base import NonNegative, Positive
from vpp_models.modelling import label_along

MASS = StorageLevel(
    quantity="mass_kg",
    unit="kg",
    title="Stored hydrogen",
    opening_key="initial_mass_kg",
    final_key="final_mass_kg",
    highest_key="capacity_kg",
)


class HydrogenTank(Store, section="hydrogen_tank"):
    """An electrolyser, a tank and a fuel cell."""

    storage_levels = (MASS,)

    power_mw: NonNegative
    made_kg_per_mwh: Positive
    burnt_kg_per_mwh: Positive
    capacity_kg: NonNegative
    initial_mass_kg: NonNegative
    final_mass_kg: NonNegative | None = None
    exclusive_modes: bool = False

    def add_dispatch(self, stage):
        max_mw = label_along("period", self.power_mw * self.in_service(stage.horizon))
        consumed = stage.add_variable(f"{self.name}:electrolyser", upper=max_mw)
        generated = stage.add_variable(f"{self.name}:fuel_cell", upper=max_mw)
        drawn_kg_per_h = self.burnt_kg_per_mwh * generated - self.made_kg_per_mwh * consumed
        mass = MASS.add_balance(stage, self, drawn_kg_per_h * stage.horizon.period_h)
        return Dispatch(
            net_mw=generated - consumed,
            states={"mass_kg": mass},
            modes={
                "electrolyser_mw": Mode(consumed, self.power_mw),
                "fuel_cell_mw": Mode(generated, self.power_mw),
            },
        )

    def output_range_mw(self, scenarios):
        max_mw = self.power_mw * self.in_service(scenarios.horizon)
        return -max_mw, max_mw

    def check_dispatch(self, trace):
        consumed_mw = trace["electrolyser_mw"]
        generated_mw = trace["fuel_cell_mw"]
        yield "electrolyser power", trace.flow_excess("electrolyser_mw", self.power_mw)
        yield "fuel cell power", trace.flow_excess("fuel_cell_mw", self.power_mw)
        yield "exclusive_modes", np.minimum(consumed_mw, generated_mw) * self.exclusive_modes
        gained_kg_per_h = consumed_mw * self.made_kg_per_mwh - generated_mw * self.burnt_kg_per_mwh
        yield from trace.level_excesses(MASS, gained_kg_per_h * trace.horizon.period_h)
        yield "power of the flows", np.abs(trace["net_mw"] - generated_mw + consumed_mw)


# The registry is process-wide, so only the tests that use this kind register it.
del KINDS["hydrogen_tank"]
