"""Seasonal problem, and the right-hand sides implied by its random inputs (4.3 and 4.4)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from vpp_models.base import Floats
from vpp_models.policies.season.periodic import PeriodicForecast, PeriodicProcess
from vpp_models.policies.season.system import SeasonSettings, Subsystem

# Equally likely values of a standard normal, for integrating over an inflow.
_NODE_COUNT = 96
_NODES = special.ndtri((np.arange(_NODE_COUNT) + 0.5) / _NODE_COUNT)
_NEWTON_STEPS = 30
_PROBABILITY_TOLERANCE = 1e-6
_MIN_SD_MW = 1e-9


class PriceTakerMarket(NamedTuple):
    """Prices and pump parameters of a price taker's reservoirs."""

    price_per_mwh: Floats  # by month, and equal block of its hours
    pump_mw: Floats
    round_trip: Floats  # the share of the pumping energy that can be generated again
    has_grid: bool = False  # whether the net output of each grid connection is modelled
    connection_indices: tuple[int, ...] = ()  # by reservoir; if empty, all share one connection


class RightHandSides(NamedTuple):
    """Right-hand sides of the water, demand, zone and flood constraints, by month and area."""

    stored: Floats  # the inflow that reaches the reservoir
    net_demand_mw: Floats  # demand less run-of-river output
    min_storage: Floats
    max_storage: Floats


def _compute_mixture_quantile(centres: Floats, sd: Floats, probability: float) -> Floats:
    """Compute each row's quantile of an equal-weight normal mixture, by safeguarded Newton."""
    component_quantiles = centres + special.ndtri(probability) * sd
    low = component_quantiles.min(axis=1)
    high = component_quantiles.max(axis=1)
    level = (low + high) / 2
    for _ in range(_NEWTON_STEPS):
        z = (level[:, None] - centres) / sd
        residual = special.ndtr(z).mean(axis=1) - probability
        if np.abs(residual).max() < _PROBABILITY_TOLERANCE:
            break
        low = np.where(residual < 0, level, low)
        high = np.where(residual < 0, high, level)
        density = (np.exp(-(z**2) / 2) / sd).mean(axis=1) / np.sqrt(2 * np.pi)
        newton = level - residual / (density + 1e-300)
        level = np.where((low <= newton) & (newton <= high), newton, (low + high) / 2)
    return np.asarray(level)


def compute_net_demand_quantile_mw(
    area: Subsystem, inflow: tuple[Floats, Floats], demand: tuple[Floats, Floats], epsilon: float
) -> Floats:
    """Compute the 1 - `epsilon` quantile of demand minus run-of-river output.

    `inflow` and `demand` are (mean, sd) pairs. Run-of-river output is non-decreasing in the inflow,
    so one random input gives a closed form. With two, (25) is integrated over the inflow and solved
    by Newton's method.
    """
    inflow_mean, inflow_sd = inflow
    demand_mean, demand_sd = demand
    score = special.ndtri(1 - epsilon)
    if not demand_sd.any():
        river_mw, _ = area.run_of_river_mw(inflow_mean - score * inflow_sd)
        return demand_mean - river_mw
    if area.loss_to_mw is None:  # the output is linear, so the difference is normal
        river_share = 1 - area.storable_share
        needed_sd = np.hypot(demand_sd, river_share * inflow_sd)
        return np.asarray(demand_mean - river_share * inflow_mean + score * needed_sd)
    river_mw, _ = area.run_of_river_mw(inflow_mean[:, None] + inflow_sd[:, None] * _NODES)
    sd = np.maximum(demand_sd, _MIN_SD_MW)[:, None]
    return _compute_mixture_quantile(demand_mean[:, None] - river_mw, sd, 1 - epsilon)


@dataclass(frozen=True)
class SeasonProblem:
    """Hydro-thermal system, with the process of its inflows and demands and its state.

    A `stage` counts months from the season's first.
    """

    settings: SeasonSettings
    process: PeriodicProcess  # each subsystem's inflow, then each one's demand
    state: Floats  # of the month before the first
    first_month: int  # January is 0
    market: PriceTakerMarket | None = None

    def get_area_values(self, key: str, otherwise: str | None = None) -> Floats:
        """Collect the field `key` of every subsystem, using the field `otherwise` where None."""
        values = []
        for area in self.settings.subsystem:
            value = getattr(area, key)
            if value is None and otherwise:
                value = getattr(area, otherwise)
            values.append(value)
        return np.array(values, dtype=float)

    def _build_zones(self, stage: int, months: int) -> tuple[Floats, Floats]:
        """Build the minimum zones and flood limits from `stage` on, with the terminal level."""
        min_storage = np.tile(self.get_area_values("minimum_mw_month"), (months, 1))
        if stage + months == self.settings.months:
            min_storage[-1] = np.maximum(
                min_storage[-1], self.get_area_values("final_mw_month", "initial_mw_month")
            )
        floods = [
            np.inf if area.flood_mw_month is None else area.flood_mw_month
            for area in self.settings.subsystem
        ]
        return min_storage, np.tile(floods, (months, 1))

    def run_of_river_mw(self, inflow_mw: Floats) -> tuple[Floats, Floats]:
        """Compute run-of-river output and its slope from `inflow_mw`, one column per subsystem."""
        output_mw = np.zeros(inflow_mw.shape)
        slopes = np.zeros(inflow_mw.shape)
        for index, area in enumerate(self.settings.subsystem):
            if area.storable_share < 1:
                output_mw[:, index], slopes[:, index] = area.run_of_river_mw(inflow_mw[:, index])
        return output_mw, slopes

    def build_known_rhs(self, stage: int, newest_z: Floats) -> RightHandSides:
        """Build the right-hand sides from `stage` on, for known `newest_z` by month and series."""
        values = self.process.values(newest_z, self.first_month + stage)
        inflow_mw, demand_mw = np.split(values, 2, axis=1)
        river_mw, _ = self.run_of_river_mw(inflow_mw)
        stored = self.get_area_values("storable_share") * inflow_mw
        min_storage, max_storage = self._build_zones(stage, len(values))
        return RightHandSides(stored, demand_mw - river_mw, min_storage, max_storage)

    def compute_forecast(self, stage: int) -> PeriodicForecast:
        """Compute the process's distribution from `stage` to the end of the season."""
        return self.process.compute_forecast(self.first_month + stage, self.settings.months - stage)

    def build_chance_rhs(
        self, stage: int, state: Floats, forecast: PeriodicForecast
    ) -> RightHandSides:
        """Build the chance-constrained right-hand sides of (22), from `stage` to the end.

        The current month takes its observed values; later months take their means, with safety
        margins.
        """
        settings = self.settings
        areas = len(settings.subsystem)
        mean = self.process.values((forecast.basis * state).sum(axis=2), self.first_month + stage)
        needed_mw = [
            compute_net_demand_quantile_mw(
                area,
                inflow=(mean[:, index], forecast.sd[:, index]),
                demand=(mean[:, areas + index], forecast.sd[:, areas + index]),
                epsilon=settings.epsilon,
            )
            for index, area in enumerate(settings.subsystem)
        ]
        storable_share = self.get_area_values("storable_share")
        min_storage, max_storage = self._build_zones(stage, len(mean))
        score = special.ndtri(1 - settings.epsilon)
        if settings.constraint == "cvar":  # the mean of the normal's tail beyond that score
            score = np.exp(-(score**2) / 2) / (np.sqrt(2 * np.pi) * settings.epsilon)
            min_storage[1:] -= settings.cvar_allowance * (min_storage[1:] + 1)
        margin = score * storable_share * forecast.sd_of_sum[:, :areas]
        # Clip the margins to the reservoir's physical range.
        min_storage = np.minimum(min_storage + margin, self.get_area_values("capacity_mw_month"))
        max_storage = np.maximum(max_storage - margin, 0)
        return RightHandSides(
            storable_share * mean[:, :areas], np.column_stack(needed_mw), min_storage, max_storage
        )
