"""Price taker's season LP by stage. The structure is cached; bounds and costs are weekly."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from vpp_models.assets.hydro import Hydro
from vpp_models.base import Floats, Ints
from vpp_models.policies.season.model import SeasonModel, build_model
from vpp_models.policies.season.periodic import PeriodicProcess
from vpp_models.policies.season.problem import PriceTakerMarket, SeasonProblem
from vpp_models.policies.season.system import HOURS_PER_MONTH, SeasonSettings, Subsystem
from vpp_models.portfolio.connection import Grid, Pool

_HOUR = np.timedelta64(1, "h")


class Stages(NamedTuple):
    """Intervals within which the month and every reservoir's availability are constant."""

    edges_h: Floats  # from the week's start; one more than there are stages
    month: Ints  # by stage, counted from the season's first
    in_service: Floats  # by stage and reservoir: 0 in an outage, and otherwise 1

    @property
    def length_months(self) -> Floats:
        """Length of each stage, in months of `HOURS_PER_MONTH` hours."""
        return np.diff(self.edges_h) / HOURS_PER_MONTH

    @property
    def ends_month(self) -> np.ndarray[tuple[int], np.dtype[np.bool_]]:
        """Whether each stage is the last of its month."""
        return np.append(np.diff(self.month) > 0, True)

    def compute_elapsed_shares(self, elapsed_h: float) -> Floats:
        """Compute the share of each stage that has passed after `elapsed_h` hours."""
        return np.clip((elapsed_h - self.edges_h[:-1]) / np.diff(self.edges_h), 0, 1)


def _to_datetime64(timestamp: datetime) -> np.datetime64:
    return np.datetime64(round(timestamp.timestamp()), "s")


def _compute_month_ends_h(start: pd.Timestamp, months: int) -> Floats:
    """Compute the hours from `start` to each of `months` month ends, in its timezone."""
    first_day = pd.Timestamp(year=start.year, month=start.month, day=1)
    first_days = pd.date_range(first_day, periods=months + 1, freq="MS")[1:]
    ends = first_days.tz_localize(start.tz, np.ones(months, bool), "shift_forward")
    return np.asarray((ends - start) / _HOUR, np.float64)


def build_season_stages(
    reservoirs: Sequence[Hydro], first_month: int, months: int, start: pd.Timestamp | None
) -> Stages:
    """Build the stages from `start`. The first ends no later than its month.

    If `start` is None, the months have equal length and the first is complete; `first_month`,
    counted from January of year 0, then dates it. Outages are rounded outward to full hours.
    """
    if start is None:
        origin = np.datetime64("0000-01") + np.timedelta64(first_month, "M")
        month_ends_h = HOURS_PER_MONTH * np.arange(1.0, months + 1)
    else:
        origin = _to_datetime64(start)
        month_ends_h = _compute_month_ends_h(start, months)
    outages_h = [
        (
            index,
            np.floor((_to_datetime64(outage.start) - origin) / _HOUR),
            np.ceil((_to_datetime64(outage.end) - origin) / _HOUR),
        )
        for index, reservoir in enumerate(reservoirs)
        for outage in reservoir.outages
    ]
    cuts_h = [edge_h for _, from_h, to_h in outages_h for edge_h in (from_h, to_h)]
    edges_h = np.unique(np.clip([0, *month_ends_h, *cuts_h], 0, month_ends_h[-1]))
    starts_h = edges_h[:-1]
    in_service = np.ones((len(starts_h), len(reservoirs)))
    for index, from_h, to_h in outages_h:
        in_service[(from_h <= starts_h) & (starts_h < to_h), index] = 0
    return Stages(edges_h, np.searchsorted(month_ends_h, starts_h, side="right"), in_service)


@lru_cache(maxsize=32)
def _build_template(
    stages: int,
    blocks: int,
    round_trips: tuple[float, ...],
    connection_indices: tuple[int, ...],
    penalty_per_mwh: float,
) -> SeasonModel:
    """Build the LP structure, with zero reservoir sizes and zero prices."""
    reservoir_count = len(round_trips)
    areas = tuple(
        Subsystem(
            name=f"reservoir {index}",
            inflow_history="",
            capacity_mw_month=0,
            initial_mw_month=0,
            turbine_mw=0,
        )
        for index in range(reservoir_count)
    )
    settings = SeasonSettings(subsystem=areas, shortfall_cost_per_mwh=penalty_per_mwh)
    zero_process = PeriodicProcess.from_independent_normal(np.zeros(1), 0, lags=1)
    problem = SeasonProblem(
        settings.model_copy(update={"months": stages}),
        PeriodicProcess.from_parts([zero_process] * 2 * reservoir_count),
        state=np.zeros((2 * reservoir_count, 1)),
        first_month=0,
        market=PriceTakerMarket(
            np.zeros((stages, blocks)),
            np.zeros(reservoir_count),
            np.array(round_trips),
            has_grid=True,
            connection_indices=connection_indices,
        ),
    )
    return build_model(problem)


def build_staged_model(
    problem: SeasonProblem,
    market: PriceTakerMarket,
    stages: Stages,
    connections: Sequence[Grid],
    pool: Pool,
) -> SeasonModel:
    """Build the LP with one stage per month index. Its flows are energies, in MW-months.

    Limits are proportional to a stage's length, and a reservoir in an outage can only spill.
    `market.connection_indices` holds each reservoir's index into `connections`.
    """
    blocks = market.price_per_mwh.shape[1]
    model = _build_template(
        len(stages.month),
        blocks,
        tuple(market.round_trip),
        market.connection_indices,
        problem.settings.penalty_per_mwh,
    )
    columns = model.variables
    service_months = stages.in_service * stages.length_months[:, None]
    max_turbined: Floats = service_months * problem.get_area_values("turbine_mw")
    block_months = stages.length_months[:, None] / blocks
    min_net_mw, max_net_mw = np.transpose([connection.range_mw for connection in connections])

    lower = model.matrices.lower.copy()
    upper = model.matrices.upper.copy()
    upper[columns["storage"]] = problem.get_area_values("capacity_mw_month")
    upper[columns["hydro"]] = max_turbined
    upper[columns["sold"]] = max_turbined[..., None] / blocks
    upper[columns["pumped"]] = (service_months * market.pump_mw)[..., None] / blocks
    upper[columns["deficit_1"]] = 0
    lower[columns["exported"]] = (min_net_mw * block_months)[..., None]
    upper[columns["exported"]] = (max_net_mw * block_months)[..., None]

    cost = model.matrices.cost.copy()
    price_per_mwh = market.price_per_mwh[stages.month, None]
    cost[columns["sold"]] = price_per_mwh - pool.cost_eur_per_mwh
    cost[columns["pumped"]] = -price_per_mwh - pool.cost_eur_per_mwh
    return replace(model, matrices=replace(model.matrices, cost=cost, lower=lower, upper=upper))
