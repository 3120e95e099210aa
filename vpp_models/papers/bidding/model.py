"""The three-stage model of a day's bid, on the same assets as the weekly plan.

    first    each unit's status and each storage asset's mode, by hour; and the offer curves
    second   given the day-ahead prices: dispatch, intraday trades and demand response, (50)-(51)
    third    given the weather: curtailment and imbalances

The constraints in MW are in `operation`, and those in EUR are here. Equation numbers are those of
Khaloie et al. (2021).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError
from vpp_models.formulation import add_first_stage, add_traded_volume, create_strict_model
from vpp_models.modelling import SecondStage, label_along, label_by_period, make_axis
from vpp_models.papers.bidding.dispatch import Reader
from vpp_models.papers.bidding.operation import (
    Capacity,
    Trades,
    add_trades,
    compute_capacity,
    repeat_for_children,
)
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.profit_bound import compute_min_tax_and_hedge_cash_eur
from vpp_models.portfolio.taxes_and_hedges import (
    build_gross_output,
    compute_position_cash_eur_per_h,
    compute_premiums_eur_per_mwh,
    list_producers_with_premium,
)
from vpp_models.risk.cvar import add_cvar
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.highs import Matrices, get_column_indices

if TYPE_CHECKING:
    from linopy import LinearExpression, Model, Variable


# An upper bound on the volume traded in all markets, as a multiple of the plant's output range.
_MAX_TURNOVER = 6


@dataclass(frozen=True)
class BidModel:
    """The bidding model as matrices, with the column indices of its results."""

    matrices: Matrices
    goals: Ints  # expected profit, CVaR, minus the half-width, and the objective
    profit: Ints  # by leaf of the tree
    switches: dict[tuple[str, str], Ints]  # by asset and "on" or a mode; hourly
    series: dict[str, Ints]  # by day-ahead scenario and period
    dispatch: dict[tuple[str, str], Reader]  # by asset and quantity
    costs: dict[str, Reader]  # further series, in EUR per hour
    imbalances: tuple[Ints, ...]  # surplus and deficit, by price, weather and period

    def read_switches(self, solution: Floats) -> dict[tuple[str, str], tuple[int, ...]]:
        """Read each switch's hourly value from `solution`."""
        return {
            key: tuple(np.rint(solution[hourly]).astype(int).tolist())
            for key, hourly in self.switches.items()
        }

    def read_series(self, solution: Floats) -> dict[str, Floats]:
        """Read each series and cost from `solution`, by day-ahead scenario."""
        series = {name: solution[indices] for name, indices in self.series.items()}
        return series | {name: read(solution) for name, read in self.costs.items()}

    def read_dispatch(self, solution: Floats) -> dict[tuple[str, str], Floats]:
        """Read each asset's quantities from `solution`."""
        return {key: read(solution) for key, read in self.dispatch.items()}


def build_model(problem: BidProblem) -> BidModel:
    """Build the MILP of `problem`. Raise `BadInputError` for an unsupported plant."""
    # Contracts were signed with the weekly plan, and enter only as obligations.
    plant = problem.plant.model_copy(update={"contract": ()})
    horizon = problem.tree.horizon
    price_count = problem.tree.shape[0]
    _check_supported(plant)
    plant.check_feasible(horizon)
    capacity = compute_capacity(plant, plant.assets, horizon)

    with create_strict_model() as model:
        first_stage = add_first_stage(model, plant, horizon)
        stage = SecondStage(model, horizon, price_count, first_stage.commitments, {})
        trades = add_trades(stage, problem, capacity)
        settled = _add_day_ahead_profit(stage, problem, trades, first_stage.profit_eur)
        profit = _add_leaf_profit(model, problem, trades, settled, capacity)
        goals = _add_goals(model, problem, profit, trades.demand_response.half_width_eur_per_h)
        model.add_objective(goals[-1].to_linexpr(), sense="max")
        matrices = Matrices.from_model(model)
        column_count = model.nvars
        dispatch = {
            (name, quantity): Reader.from_expression(expression, column_count)
            for name, asset_dispatch in (trades.schedule.dispatches | trades.farms).items()
            for quantity, expression in asset_dispatch.quantities().items()
        }
        response_cost = Reader.from_expression(trades.demand_response.cost_eur_per_h, column_count)

    powers = {
        "day_ahead": trades.day_ahead_mw,
        "intraday": trades.intraday_mw,
        "demand_response": trades.demand_response.bought_mw,
        "scheduled": trades.schedule.net_mw,
    }
    series = {
        name: get_column_indices(power).reshape(price_count, -1) for name, power in powers.items()
    }
    series["settled"] = get_column_indices(settled)
    return BidModel(
        matrices=matrices,
        goals=np.concatenate([get_column_indices(goal) for goal in goals]),
        profit=get_column_indices(profit),
        switches={
            key: get_column_indices(switch) for key, switch in trades.schedule.switches.items()
        },
        series=series,
        dispatch=dispatch,
        costs={"demand_response_cost": response_cost},
        imbalances=(get_column_indices(trades.surplus_mw), get_column_indices(trades.deficit_mw)),
    )


def _check_supported(plant: Plant) -> None:
    reason = plant.general_reason(modes_allowed=True)
    uncertain = [asset for asset in plant.uncertain_assets if asset not in plant.renewables]
    if not reason and uncertain:
        reason = f"the demand of {uncertain[0].name!r} is uncertain"
    if reason:
        raise BadInputError(f"the bidding model does not cover this plant, since {reason}")


def _add_operating_cost(
    stage: SecondStage, trades: Trades, pool_cost_eur_per_mwh: float
) -> LinearExpression:
    """Return the assets' cost per hour, plus the pool cost on day-ahead and intraday volume."""
    cost = trades.schedule.cost_eur_per_h
    if not pool_cost_eur_per_mwh:
        return cost
    for sold in (trades.day_ahead_mw, trades.intraday_mw):
        cost = cost + pool_cost_eur_per_mwh * add_traded_volume(stage, sold)
    return cost


def _add_day_ahead_profit(
    stage: SecondStage, problem: BidProblem, trades: Trades, first_stage_profit: Variable
) -> Variable:
    """Add the part of the profit (2) that is fixed in each day-ahead scenario.

    day_ahead_profit    settled = day-ahead sales - operating cost - cost of demand response
                                  + first-stage profit + contract revenue + positions
    """
    cost = _add_operating_cost(stage, trades, problem.plant.pool.cost_eur_per_mwh)
    scenarios = [make_axis("scenario", stage.scenario_count)]
    settled = stage.model.add_variables(coords=scenarios, name="settled")
    revenue = trades.day_ahead_mw * label_by_period(problem.tree.day_ahead.price_eur_per_mwh)
    margin_eur_per_h = revenue - cost - trades.demand_response.cost_eur_per_h
    margin_eur = margin_eur_per_h.sum("period") * stage.horizon.period_h
    prices = problem.tree.day_ahead.price_eur_per_mwh
    positions_eur = compute_position_cash_eur_per_h(problem.plant, prices, stage.horizon).sum(
        axis=1
    )
    margin_eur = margin_eur + label_along("scenario", positions_eur * stage.horizon.period_h)
    fixed_eur = first_stage_profit + problem.obligations.contract_revenue_eur
    stage.model.add_constraints(settled - margin_eur - fixed_eur == 0, name="day_ahead_profit")
    return settled


def _add_leaf_profit(
    model: Model, problem: BidProblem, trades: Trades, settled: Variable, capacity: Capacity
) -> Variable:
    """Add the total profit (2), by leaf of the tree.

    leaf_profit    profit = settled + intraday sales + surplus revenue - deficit cost
                            + PPAs - taxes

    Both imbalances pay the pool's cost, as the trades do.
    """
    tree = problem.tree
    pool_cost = problem.plant.pool.cost_eur_per_mwh
    price_of_leaf, spread_of_leaf, weather_of_leaf = np.indices(tree.shape).reshape(3, -1)
    pair_of_leaf = price_of_leaf * tree.shape[2] + weather_of_leaf
    intraday_price, surplus_price, deficit_price = (
        label_by_period(prices[price_of_leaf, spread_of_leaf])
        for prices in tree.compute_leaf_prices()
    )
    later_eur_per_h = (
        repeat_for_children(trades.intraday_mw, price_of_leaf) * intraday_price
        + repeat_for_children(trades.surplus_mw, pair_of_leaf) * (surplus_price - pool_cost)
        - repeat_for_children(trades.deficit_mw, pair_of_leaf) * (deficit_price + pool_cost)
    )
    premiums = compute_premiums_eur_per_mwh(
        problem.plant, tree.day_ahead.price_eur_per_mwh, tree.horizon
    )
    for asset in list_producers_with_premium(problem.plant):
        if asset.name in trades.farms:
            output = repeat_for_children(
                build_gross_output(asset, trades.farms[asset.name]), pair_of_leaf
            )
        else:
            dispatch = trades.schedule.dispatches[asset.name]
            output = repeat_for_children(build_gross_output(asset, dispatch), price_of_leaf)
        later_eur_per_h = later_eur_per_h + output * label_by_period(
            premiums[asset.name][price_of_leaf]
        )
    later_eur = later_eur_per_h.sum("period") * tree.horizon.period_h
    leaves = [make_axis("scenario", len(pair_of_leaf))]
    min_profit_eur = _compute_min_profit_eur(problem, capacity)
    profit = model.add_variables(min_profit_eur, coords=leaves, name="profit")
    model.add_constraints(
        profit - repeat_for_children(settled, price_of_leaf) - later_eur == 0, name="leaf_profit"
    )
    return profit


def _compute_min_profit_eur(problem: BidProblem, capacity: Capacity) -> float:
    """Compute a lower bound on any leaf's profit: every trade at its limit and the worst price.

    The bound is loose, and serves only as the big M of excess probability.
    """
    plant = problem.plant
    obligations = problem.obligations
    blocks = problem.rules.demand_response
    market_eur_per_mwh = max(np.abs(prices).max() for prices in problem.tree.compute_leaf_prices())
    block_prices = [max(block.high_eur_per_mwh) for block in blocks]
    worst_eur_per_mwh = max([market_eur_per_mwh + plant.pool.cost_eur_per_mwh, *block_prices])
    range_mw = capacity.high_mw - capacity.low_mw + np.abs(obligations.contracted_mw)
    max_trade_mw = range_mw.max() + sum(block.mw for block in blocks)
    trading_eur_per_h = _MAX_TURNOVER * worst_eur_per_mwh * max_trade_mw
    operating_eur_per_h = sum(asset.highest_cost_eur_per_h for asset in plant.assets)
    cost_eur = (trading_eur_per_h + operating_eur_per_h) * problem.tree.horizon.hours
    day_ahead = problem.tree.day_ahead
    max_available_mw = {
        name: np.tile(mw.max(axis=0), (len(day_ahead), 1))
        for name, mw in problem.tree.weather.available_mw.items()
    }
    max_scenarios = Scenarios(day_ahead.horizon, day_ahead.price_eur_per_mwh, max_available_mw)
    taxes_and_hedges_eur = min(compute_min_tax_and_hedge_cash_eur(plant, max_scenarios).min(), 0)
    return float(min(obligations.contract_revenue_eur, 0) - cost_eur + taxes_and_hedges_eur)


def _add_goals(
    model: Model, problem: BidProblem, profit: Variable, half_width_eur_per_h: LinearExpression
) -> list[Variable]:
    """Add a variable for each quantity that a solve may maximise, in `BidModel.goals` order.

    goal_expected_profit    goal = E[profit]
    goal_cvar               goal = CVaR of profit at alpha
    goal_narrowness         goal = -E[half-width of the cost of demand response]
    goal_objective          goal = the risk measure of profit - weight x E[half-width]
    """
    tree = problem.tree
    weighted_half_width = half_width_eur_per_h * label_along("scenario", tree.day_ahead.probability)
    half_width_eur = weighted_half_width.sum() * tree.horizon.period_h
    expected_eur = (profit * label_along("scenario", tree.probability)).sum()
    cvar_eur = add_cvar(model, profit, tree.probability, problem.alpha, "goal")
    risk_measure = problem.risk.add_objective(model, profit, tree.probability)
    definitions = {
        "goal_expected_profit": expected_eur,
        "goal_cvar": cvar_eur,
        "goal_narrowness": -half_width_eur,
        "goal_objective": risk_measure - problem.rules.half_width_weight * half_width_eur,
    }
    goals = {name: model.add_variables(name=name) for name in definitions}
    for name, definition in definitions.items():
        model.add_constraints(goals[name] - definition == 0, name=name)
    return list(goals.values())
