"""PV output sampler: the wind's Karhunen-Loève expansion, applied to power members."""

from dataclasses import dataclass

import numpy as np

from vpp_models.assets.pv import PvFarm
from vpp_models.base import Floats
from vpp_models.scenarios.weather.karhunen_loeve import KarhunenLoeve, WindModel, fit_karhunen_loeve

_DARK_FLOOR_PERCENT = 5  # of capacity; the analogue of the wind's calm floor


@dataclass(frozen=True)
class SolarSampler:
    """A joint expansion of the PV farms' output."""

    farms: tuple[PvFarm, ...]
    expansion: KarhunenLoeve  # of percent of capacity
    ceiling_mw: Floats  # by farm and period

    def draw(self, seed: np.random.SeedSequence, count: int) -> dict[str, Floats]:
        """Draw each farm's available power in MW, by scenario and period."""
        percent = self.expansion.draw(seed, count)
        available_mw = {}
        for site, farm in enumerate(self.farms):
            drawn_mw = percent[:, site] * (farm.capacity_mw / 100)
            available_mw[farm.name] = np.minimum(drawn_mw, self.ceiling_mw[site])
        return available_mw


def fit_solar(farms: tuple[PvFarm, ...], members_mw: Floats, tolerance: float) -> SolarSampler:
    """Fit a sampler to `members_mw`, by member, farm and period.

    Draws are capped at the maximum over the members.
    """
    percent = 100 * members_mw / np.array([farm.capacity_mw for farm in farms])[:, None]
    model = WindModel(tolerance=tolerance, calm_floor_m_per_s=_DARK_FLOOR_PERCENT)
    return SolarSampler(farms, fit_karhunen_loeve(percent, model), members_mw.max(axis=0))
