"""The bidding model's trades and dispatch: its variables and constraints in MW.

Equation numbers are those of Khaloie et al. (2021).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats, Ints
from vpp_models.formulation import add_dispatches, add_inputs
from vpp_models.horizon import Horizon
from vpp_models.linear import Term, add_constraint
from vpp_models.modelling import Dispatch, SecondStage, add_mode_constraints, label_along, make_axis
from vpp_models.papers.bidding.curves import assign_steps
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.tightening import add_ramp_envelopes, get_max_before_stop_mw
from vpp_models.portfolio.plant import Plant
from vpp_models.protocols import Asset
from vpp_models.scenario_set import Scenarios

if TYPE_CHECKING:
    from linopy import LinearExpression, Model, Variable


class Capacity(NamedTuple):
    """The minimum and maximum net output by period, and the wind and PV capacity."""

    low_mw: Floats
    high_mw: Floats
    renewable_mw: float


@dataclass(frozen=True)
class DemandResponse:
    """The demand response bought, with the midpoint and the half-width of its cost."""

    bought_mw: Variable
    cost_eur_per_h: LinearExpression
    half_width_eur_per_h: LinearExpression


@dataclass(frozen=True)
class Schedule:
    """The dispatch of all assets but wind and PV, and the first stage's hourly switches."""

    net_mw: Variable
    cost_eur_per_h: LinearExpression
    switches: dict[tuple[str, str], Variable]  # by asset, and "on" or a mode
    dispatches: dict[str, Dispatch]


@dataclass(frozen=True)
class Trades:
    """The sales and purchases in every market, and the schedule that delivers them.

    The imbalances and the farms are by day-ahead and weather scenario, and the rest by day-ahead
    scenario.
    """

    day_ahead_mw: Variable
    intraday_mw: Variable
    demand_response: DemandResponse
    schedule: Schedule
    surplus_mw: Variable
    deficit_mw: Variable
    farms: dict[str, Dispatch]


def compute_capacity(plant: Plant, assets: Sequence[Asset], horizon: Horizon) -> Capacity:
    """Compute the range of the net output of `assets`, with every farm fully available."""
    shape = (1, horizon.periods)
    available_mw = {farm.name: np.full(shape, farm.capacity_mw) for farm in plant.renewables}
    at_capacity = Scenarios(horizon, np.zeros(shape), available_mw)
    low_mw = np.zeros(shape)
    high_mw = np.zeros(shape)
    for asset in assets:
        asset_low_mw, asset_high_mw = asset.output_range_mw(at_capacity)
        low_mw = low_mw + np.minimum(asset_low_mw, 0)
        high_mw = high_mw + np.maximum(asset_high_mw, 0)
    renewable_mw = sum(farm.capacity_mw for farm in plant.renewables if farm in assets)
    return Capacity(low_mw[0], high_mw[0], renewable_mw)


def repeat_for_children(expression: LinearExpression | Variable, parents: Ints) -> LinearExpression:
    """Repeat `expression`, which is by scenario, for each scenario of a later stage.

    `parents` has the index of the scenario from which each of those branches.
    """
    selected = (1 * expression).isel(scenario=parents)
    renumbered: LinearExpression = selected.assign_coords(
        scenario=make_axis("scenario", len(parents))
    )
    return renumbered


def add_trades(stage: SecondStage, problem: BidProblem, capacity: Capacity) -> Trades:
    """Add the second and third stages: offers, intraday trades, dispatch and imbalances."""
    day_ahead = _add_offers(stage, problem)
    intraday = _add_intraday(stage, problem.rules, capacity)
    response = _add_demand_response(stage, problem.rules)
    schedule = _add_schedule(stage, problem)
    promised = day_ahead + intraday - response.bought_mw
    surplus, deficit, farms = _add_imbalances(stage.model, problem, schedule, promised)
    return Trades(day_ahead, intraday, response, schedule, surplus, deficit, farms)


def _add_offers(stage: SecondStage, problem: BidProblem) -> Variable:
    """Add the net day-ahead sale, within each connection's capacity and limits: (38) and (39)."""
    plant = problem.plant
    range_mw = np.zeros((2, stage.horizon.periods))
    for name, connection in plant.connections.items():
        low_mw, high_mw, _ = compute_capacity(
            plant, plant.get_connected_assets(name), stage.horizon
        )
        range_mw += np.clip([low_mw, high_mw], *connection.range_over(stage.horizon))
    min_mw, max_mw = range_mw - problem.obligations.contracted_mw
    sold = stage.add_variable(
        "day_ahead", label_along("period", min_mw), label_along("period", max_mw)
    )
    prices = problem.tree.day_ahead.price_eur_per_mwh
    if len(prices) > 1:
        _add_curve_shape(stage.model, sold, prices, problem.rules.steps)
    return sold


def _add_curve_shape(model: Model, sold: Variable, prices: Floats, max_steps: int) -> None:
    """Add (46)-(49) between neighbours in price order, with at most `max_steps` steps.

    offer_curve    sold at the higher price - sold at the lower price = rise

    The rise is at least 0 where a new step opens, and 0 elsewhere.
    """
    scenario_count, periods = prices.shape
    coords = [make_axis("rank", scenario_count - 1), make_axis("period", periods)]

    def select_sales(scenarios: Ints) -> LinearExpression:
        selected: LinearExpression = (1 * sold).isel(
            scenario=xr.DataArray(scenarios, coords),
            period=label_along("period", np.arange(periods)),
        )
        return selected.drop_vars("scenario")

    by_price = np.argsort(prices, axis=0, stable=True)
    steps = np.column_stack([assign_steps(np.sort(column), max_steps) for column in prices.T])
    max_rise_mw = xr.DataArray(np.where(np.diff(steps, axis=0) > 0, np.inf, 0), coords)
    rise = model.add_variables(0, max_rise_mw, name="rise")
    at_higher_price = select_sales(by_price[1:])
    at_lower_price = select_sales(by_price[:-1])
    model.add_constraints(at_higher_price - at_lower_price - rise == 0, name="offer_curve")


def _add_intraday(stage: SecondStage, rules: BidRules, capacity: Capacity) -> Variable:
    """Add the net intraday sale, within the participation limit: (40)-(43)."""
    min_mw = rules.intraday_share * (capacity.low_mw - capacity.renewable_mw)
    max_mw = rules.intraday_share * capacity.high_mw
    return stage.add_variable(
        "intraday", label_along("period", min_mw), label_along("period", max_mw)
    )


def _add_demand_response(stage: SecondStage, rules: BidRules) -> DemandResponse:
    """Add demand response, bought by the block: (32)-(34).

    demand_response_total    total = the sum over blocks of what is bought
    """
    limit_mw = rules.demand_response_limit_mw
    total = stage.add_variable("demand_response", upper=np.inf if limit_mw is None else limit_mw)
    balance = total.to_linexpr()
    midpoint_cost = 0 * total
    half_width = 0 * total
    for index, block in enumerate(rules.demand_response):
        low_price = label_along("period", stage.horizon.repeat_by_clock(block.low_eur_per_mwh))
        high_price = label_along("period", stage.horizon.repeat_by_clock(block.high_eur_per_mwh))
        bought = stage.add_variable(f"demand_block_{index}", upper=block.mw)
        balance = balance - bought
        midpoint_cost = midpoint_cost + bought * ((high_price + low_price) / 2)
        half_width = half_width + bought * ((high_price - low_price) / 2)
    stage.model.add_constraints(balance == 0, name="demand_response_total")
    return DemandResponse(total, midpoint_cost, half_width)


def _add_hourly_modes(
    stage: SecondStage, asset_name: str, dispatch: Dispatch
) -> dict[str, Variable]:
    """Add an hourly first-stage binary that enables each mode of `dispatch`."""
    hours = [make_axis("hour", stage.horizon.hours)]
    switches = {
        mode: stage.model.add_variables(binary=True, coords=hours, name=f"{asset_name}:{mode}:mode")
        for mode in dispatch.modes
    }
    allowed = {mode: stage.per_period(switch) for mode, switch in switches.items()}
    add_mode_constraints(dispatch.modes, allowed)
    return switches


def _add_schedule(stage: SecondStage, problem: BidProblem) -> Schedule:
    """Add the dispatch of all assets but wind and PV, under the weekly plan's obligations.

    UNIT:stop_after_day       power in the last period <= shutdown ramp, if the unit then stops
    UNIT:weekly_commitment    on = the weekly plan's status
    scheduled_output          scheduled = the sum of these assets' net output
    """
    plant = problem.plant
    model = stage.model
    scheduled = stage.add_variable("scheduled", lower=-np.inf)
    balance = scheduled.to_linexpr()
    cost = 0 * scheduled
    switches = {(name, "on"): status.on for name, status in stage.commitments.items()}
    assets = [asset for asset in plant.assets if asset not in plant.renewables]
    dispatches = add_dispatches(stage, plant, assets)
    for asset in assets:
        dispatch = dispatches[asset.name]
        balance = balance - dispatch.net_mw
        if dispatch.cost_eur_per_h is not None:
            cost = cost + dispatch.cost_eur_per_h
        for mode, switch in _add_hourly_modes(stage, asset.name, dispatch).items():
            switches[asset.name, mode] = switch
        if isinstance(asset, Thermal):
            add_ramp_envelopes(stage, asset, dispatch.net_mw)
            if asset.name in problem.obligations.stops_after:
                model.add_constraints(
                    dispatch.net_mw.isel(period=-1)
                    <= get_max_before_stop_mw(asset, stage.horizon)[-1],
                    name=f"{asset.name}:stop_after_day",
                )
    for name, on in problem.obligations.commitment.items():
        planned = label_along("hour", np.array(on, dtype=float))
        model.add_constraints(switches[name, "on"] == planned, name=f"{name}:weekly_commitment")
    model.add_constraints(balance == 0, name="scheduled_output")
    return Schedule(scheduled, cost, switches, dispatches)


def _add_imbalances(
    model: Model, problem: BidProblem, schedule: Schedule, promised: LinearExpression
) -> tuple[Variable, Variable, dict[str, Dispatch]]:
    """Add the surplus, the deficit and the farms, by day-ahead and weather scenario: (35).

    plant_output    output = scheduled + wind and PV
    imbalance       surplus - deficit = output - promised - contracted
    """
    tree = problem.tree
    plant = problem.plant
    price_count, _, weather_count = tree.shape
    price_of_pair, weather_of_pair = np.indices((price_count, weather_count)).reshape(2, -1)
    available = add_inputs(model, tree.weather.where(weather_of_pair))
    stage = SecondStage(model, tree.horizon, price_count * weather_count, {}, available)

    # With one connection, the bounds of `output` are its limits.
    min_mw, max_mw = np.sum(
        [grid.range_over(tree.horizon) for grid in plant.connections.values()], axis=0
    )
    output = stage.add_variable(
        "output", label_along("period", min_mw), label_along("period", max_mw)
    )
    farms = {farm.name: farm.add_dispatch(stage) for farm in plant.renewables}
    renewable = sum(farm.net_mw for farm in farms.values())
    model.add_constraints(
        output - repeat_for_children(schedule.net_mw, price_of_pair) - renewable == 0,
        name="plant_output",
    )
    if plant.connection:
        net_mw = {name: farm.net_mw for name, farm in farms.items()} | {
            name: repeat_for_children(dispatch.net_mw, price_of_pair)
            for name, dispatch in schedule.dispatches.items()
        }
        _add_connection_limits(stage, plant, net_mw)

    surplus = stage.add_variable("surplus")
    deficit = stage.add_variable("deficit")
    contracted = label_along(
        "period", np.zeros(tree.horizon.periods) + problem.obligations.contracted_mw
    )
    model.add_constraints(
        output - repeat_for_children(promised, price_of_pair) - surplus + deficit == contracted,
        name="imbalance",
    )
    return surplus, deficit, farms


def _add_connection_limits(
    stage: SecondStage, plant: Plant, net_mw: Mapping[str, LinearExpression]
) -> None:
    """Bound the net output on each limited connection. `net_mw` is by asset.

    grid_output, CONNECTION:connection_output    output = the sum of its assets' net output
    """
    for name, connection in plant.connections.items():
        assets = plant.get_connected_assets(name)
        if connection.is_limited and assets:
            prefix = f"{name}:connection" if name else "grid"
            min_mw, max_mw = (
                label_along("period", mw) for mw in connection.range_over(stage.horizon)
            )
            output = stage.add_variable(f"{prefix}_output", min_mw, max_mw)
            terms: list[Term] = [(-1, net_mw[asset.name]) for asset in assets]
            add_constraint(f"{prefix}_output", [(1, output), *terms], "=")
