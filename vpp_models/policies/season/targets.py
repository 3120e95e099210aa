"""Weekly reservoir targets of a price taker, from the season policy at a forward curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from vpp_models.assets.hydro import HM3_PER_M3S_H, Hydro
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.policies.season.model import Window
from vpp_models.policies.season.periodic import PeriodicProcess, fit_periodic
from vpp_models.policies.season.price_taker import Stages, build_season_stages, build_staged_model
from vpp_models.policies.season.problem import PriceTakerMarket, RightHandSides, SeasonProblem
from vpp_models.policies.season.system import HOURS_PER_MONTH, Reservoir, SeasonSettings, Subsystem
from vpp_models.portfolio.connection import Grid, Pool


class Target(NamedTuple):
    """Terminal volume, water value and inflow of one reservoir for the coming week."""

    hydro: str
    target_hm3: float  # at the week's end
    water_value_eur_per_hm3: float
    inflow_m3s: float  # the mean over the week
    monthly_hm3: Floats  # the planned volume at the end of each month


@dataclass(frozen=True)
class WeekTerms:
    """Start of the week, and the plant data that constrain its reservoirs."""

    start: pd.Timestamp | None = None  # in the plant's timezone; defaults to the month's start
    inflow_m3s: Mapping[str, float] = field(default_factory=dict)  # measured, by reservoir
    grid: Grid = field(default_factory=Grid)  # of the reservoirs that name no connection
    pool: Pool = field(default_factory=Pool)
    connections: Mapping[str, Grid] = field(default_factory=dict)  # the named ones

    def get_connection(self, hydro: Hydro) -> Grid:
        """Return the connection of `hydro`, or raise `BadInputError` if it is not listed."""
        if hydro.connection is None:
            return self.grid
        if hydro.connection not in self.connections:
            raise BadInputError(
                f"season: the reservoir {hydro.name!r} has connection = {hydro.connection!r}, "
                f"which is not among the season's connections {sorted(self.connections)}"
            )
        return self.connections[hydro.connection]


def get_volume_limits_hm3(hydro: Hydro, reservoir: Reservoir) -> tuple[float, float]:
    """Return the minimum and maximum volume that both `hydro` and `reservoir` allow."""
    floors = {"min_volume_hm3": hydro.min_volume_hm3, "minimum_hm3": reservoir.minimum_hm3 or 0.0}
    ceilings = {"max_volume_hm3": hydro.max_volume_hm3}
    if reservoir.flood_hm3 is not None:
        ceilings["flood_hm3"] = reservoir.flood_hm3
    floor = max(floors, key=floors.__getitem__)
    ceiling = min(ceilings, key=ceilings.__getitem__)
    if floors[floor] > ceilings[ceiling]:
        raise BadInputError(
            f"season: the reservoir {hydro.name!r} has {floor} = {floors[floor]:g}, above "
            f"{ceiling} = {ceilings[ceiling]:g}; correct one"
        )
    return floors[floor], ceilings[ceiling]


def _to_energy_mw_month(hydro: Hydro, volume_hm3: float) -> float:
    """Convert the part of `volume_hm3` above the minimum volume to energy."""
    usable_hm3 = max(volume_hm3 - hydro.min_volume_hm3, 0)
    return usable_hm3 / HM3_PER_M3S_H * hydro.turbine_mw_per_m3s / HOURS_PER_MONTH


def _to_subsystem(hydro: Hydro, reservoir: Reservoir) -> Subsystem:
    """Convert `hydro` to a subsystem in energy units, with no demand."""
    min_hm3, max_hm3 = get_volume_limits_hm3(hydro, reservoir)
    has_flood_limit = reservoir.flood_hm3 is not None
    return Subsystem(
        name=hydro.name,
        inflow_history=reservoir.inflow_history,
        capacity_mw_month=_to_energy_mw_month(hydro, hydro.max_volume_hm3),
        initial_mw_month=_to_energy_mw_month(hydro, hydro.initial_volume_hm3),
        minimum_mw_month=_to_energy_mw_month(hydro, min_hm3),
        final_mw_month=_to_energy_mw_month(hydro, hydro.end_volume_hm3),
        flood_mw_month=_to_energy_mw_month(hydro, max_hm3) if has_flood_limit else None,
        turbine_mw=hydro.max_turbine_m3s * hydro.turbine_mw_per_m3s,
    )


def _fit_process(
    hydros: Sequence[Hydro], history_m3s: Floats, first_month: int, lags: int
) -> tuple[PeriodicProcess, Floats]:
    """Fit the process of inflows in MW and zero demands. Return it and its last state."""
    history_mw = history_m3s * np.array([hydro.turbine_mw_per_m3s for hydro in hydros])
    history_start = first_month - len(history_m3s)
    inflows = fit_periodic(history_mw, history_start, lags, [hydro.name for hydro in hydros])
    demands = [PeriodicProcess.from_independent_normal(np.zeros(1), 0, lags) for _ in hydros]
    process = PeriodicProcess.from_parts([inflows, *demands])
    return process, process.state_after(np.hstack([history_mw, 0 * history_m3s]), history_start)


def _build_market(
    hydros: Sequence[Hydro], forward_eur_per_mwh: Floats, price_shape: Sequence[float]
) -> PriceTakerMarket:
    """Build the prices by month and block from `price_shape`, and the pump parameters.

    Connections are indexed in order of their first use in `hydros`.
    """
    names = list(dict.fromkeys(hydro.connection for hydro in hydros))
    spreads = np.outer(np.abs(forward_eur_per_mwh), np.array(price_shape) - 1)
    return PriceTakerMarket(
        price_per_mwh=forward_eur_per_mwh[:, None] + spreads,
        pump_mw=np.array([hydro.max_pump_m3s * hydro.pump_mw_per_m3s for hydro in hydros]),
        round_trip=np.array([hydro.turbine_efficiency * hydro.pump_efficiency for hydro in hydros]),
        connection_indices=tuple(names.index(hydro.connection) for hydro in hydros),
    )


def _build_stage_sides(problem: SeasonProblem, stages: Stages) -> RightHandSides:
    """Build the chance-constrained right-hand sides by stage.

    A stage that ends within a month keeps the zones that applied at that month's start.
    """
    first_state = problem.process.step(problem.state, problem.first_month)
    monthly = problem.build_chance_rhs(0, first_state, problem.compute_forecast(0))
    zone_month = np.where(stages.ends_month, stages.month, np.maximum(stages.month - 1, 0))
    # A margin or terminal level must not push a reservoir past its opposite limit.
    min_storage = np.minimum(
        monthly.min_storage, problem.get_area_values("flood_mw_month", "capacity_mw_month")
    )
    max_storage = np.maximum(monthly.max_storage, problem.get_area_values("minimum_mw_month"))
    stored = np.maximum(monthly.stored, 0)[stages.month] * stages.length_months[:, None]
    return RightHandSides(
        stored, np.zeros(stored.shape), min_storage[zone_month], max_storage[zone_month]
    )


def _compute_inflow_deviation(
    hydros: Sequence[Hydro], measured_m3s: Mapping[str, float], expected: Floats, months: Floats
) -> Floats:
    """Compute measured minus `expected` inflow in MW-months, by stage and reservoir.

    `months` is the time that the week spends in each stage.
    """
    unexpected = np.zeros(expected.shape)
    for index, hydro in enumerate(hydros):
        if hydro.name in measured_m3s:
            measured_mw = measured_m3s[hydro.name] * hydro.turbine_mw_per_m3s
            unexpected[:, index] = measured_mw * months - expected[:, index]
    return unexpected


def compute_weekly_targets(
    settings: SeasonSettings,
    hydros: Sequence[Hydro],
    history_m3s: Floats,
    first_month: int,
    forward_eur_per_mwh: Floats,
    week_h: float,
    terms: WeekTerms | None = None,
) -> list[Target]:
    """Compute each reservoir's target for the coming week from one chance-constrained plan.

    `history_m3s` is by month and reservoir, up to the month before `first_month`; NaN is missing.
    `final_volume_hm3` applies at the season's end. The week takes its pro-rata share of each stage
    that it overlaps, and water is valued in the stage in which the next week starts.
    """
    terms = terms or WeekTerms()
    reservoirs = list(zip(hydros, settings.reservoir, strict=True))
    areas = tuple(_to_subsystem(hydro, reservoir) for hydro, reservoir in reservoirs)
    system = settings.model_copy(update={"subsystem": areas, "link": ()})
    process, state = _fit_process(hydros, history_m3s, first_month, settings.lags)
    market = _build_market(hydros, forward_eur_per_mwh, settings.price_shape)
    problem = SeasonProblem(system, process, state, first_month, market)
    stages = build_season_stages(hydros, first_month, settings.months, terms.start)

    sides = _build_stage_sides(problem, stages)
    week_share = stages.compute_elapsed_shares(week_h)
    expected = sides.stored * week_share[:, None]
    week_months = week_share * stages.length_months
    unexpected = _compute_inflow_deviation(hydros, terms.inflow_m3s, expected, week_months)
    connections = {hydro.connection: terms.get_connection(hydro) for hydro in hydros}
    model = build_staged_model(problem, market, stages, list(connections.values()), terms.pool)
    window = Window(model, 0, len(stages.month))
    initial_storage = problem.get_area_values("initial_mw_month")
    plan = window.solve(initial_storage, sides._replace(stored=sides.stored + unexpected))
    storage = plan[:, model.storage]

    steady_change = np.diff(storage, axis=0, prepend=initial_storage[None]) - unexpected
    final_storage = initial_storage + week_share @ steady_change + unexpected.sum(axis=0)
    inflow_mw = (expected + unexpected).sum(axis=0) / week_months.sum()
    water_costs, _ = window.get_marginal_costs(int((week_share[:-1] == 1).sum()))
    # Cap the value of water that only relaxes a safety margin at the highest price.
    max_value = max(market.price_per_mwh.max() / market.round_trip.min(), 0)
    value_eur_per_mwh = np.clip(-water_costs, 0, max_value)
    targets = []
    for index, (hydro, reservoir) in enumerate(reservoirs):
        mwh_per_hm3 = hydro.turbine_mw_per_m3s / HM3_PER_M3S_H
        hm3_per_mw_month = HOURS_PER_MONTH / mwh_per_hm3
        min_hm3, max_hm3 = get_volume_limits_hm3(hydro, reservoir)
        floor_hm3 = min(min_hm3, hydro.initial_volume_hm3)
        final_hm3 = hydro.min_volume_hm3 + final_storage[index] * hm3_per_mw_month
        target = Target(
            hydro=hydro.name,
            target_hm3=float(np.clip(final_hm3, floor_hm3, max_hm3)),
            water_value_eur_per_hm3=float(value_eur_per_mwh[index] * mwh_per_hm3),
            inflow_m3s=max(float(inflow_mw[index] / hydro.turbine_mw_per_m3s), 0.0),
            monthly_hm3=hydro.min_volume_hm3 + storage[stages.ends_month, index] * hm3_per_mw_month,
        )
        targets.append(target)
    return targets
