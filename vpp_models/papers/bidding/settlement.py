"""Settle a day's offer curves, with each decision taken on the prices known at its time."""

from dataclasses import dataclass, replace

import numpy as np

from vpp_models.base import Floats
from vpp_models.markets.imbalance import ImbalancePrices, QuarterHourActuals, build_market_prices
from vpp_models.markets.ledger import DAY_AHEAD, FORWARD, Ledger, StoredLevel
from vpp_models.markets.trades import TradeTotal, post_energy
from vpp_models.notices import Code, Notice
from vpp_models.papers.bidding.dispatch import expand_to_pairs, get_commitment
from vpp_models.papers.bidding.model import build_model
from vpp_models.papers.bidding.pareto import Bid, build_objective_request, solve_request
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.redispatch import redispatch_bid
from vpp_models.papers.bidding.tree import PriceSpreads
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.taxes_and_hedges import compute_premiums_eur_per_mwh
from vpp_models.risk.measure import described
from vpp_models.scenario_set import Scenarios
from vpp_models.settlement.actuals import drop_infeasible_must_run
from vpp_models.settlement.redispatch import ActualDispatch
from vpp_models.settlement.settle import MIN_REPORTED_MWH, complete_ledger, describe_violations
from vpp_models.settlement.trips import apply_trips, separate_trips
from vpp_models.solvers.same_flows import simulate_flows

_INTRADAY = "intraday"
_DEMAND_RESPONSE = "demand-response"
_TRADED_SERIES = ("day_ahead", "intraday", "demand_response")
_TOLERANCE_MW = 2e-6  # above the rounding of a curve's steps, and within the checker's tolerance


@dataclass(frozen=True)
class DaySettlement:
    """A day's cash, the value of its final inventory, and the net energy sold in each market."""

    realised_profit_eur: float  # cash
    day_ahead_mwh: float
    intraday_mwh: float
    imbalance_mwh: float  # surplus plus deficit
    cash_eur: float
    closing_value_eur: float
    notices: tuple[Notice, ...]
    levels: tuple[StoredLevel, ...]


@dataclass(frozen=True)
class _Branch:
    """The second stage at the actual day-ahead prices: one price scenario of a solved bid."""

    problem: BidProblem
    bid: Bid
    scenario: int

    def get_series(self, name: str) -> Floats:
        """Return the bid's series `name`, by period."""
        return np.asarray(self.bid.series[name][self.scenario])

    def get_schedule(self, plant: Plant, outcome: Scenarios, weather: int = 0) -> ActualDispatch:
        """Return the dispatch in the tree's scenario `weather`, for `plant` to run at `outcome`."""
        pair = self.scenario * len(self.problem.tree.weather) + weather
        pairs = expand_to_pairs(self.problem, self.bid.dispatch)
        series = {key: values[[pair]] for key, values in pairs.items()}
        return ActualDispatch(plant, outcome, get_commitment(plant, self.bid.switches), series)


def settle_bid(
    problem: BidProblem,
    bid: Bid,
    outcome: Scenarios,
    spreads: PriceSpreads,
    actual: Plant | None = None,
    quarter_hours: QuarterHourActuals | None = None,
) -> DaySettlement:
    """Summarise the ledger of `bid` in the one scenario that `outcome` and `spreads` hold."""
    ledger, notices = build_bid_ledger(problem, bid, outcome, spreads, actual, quarter_hours)
    return DaySettlement(
        realised_profit_eur=ledger.cash_eur,
        day_ahead_mwh=ledger.select_market(DAY_AHEAD).net_mwh,
        intraday_mwh=ledger.select_market(_INTRADAY).net_mwh,
        imbalance_mwh=ledger.imbalance_mwh,
        cash_eur=ledger.cash_eur,
        closing_value_eur=ledger.closing_value_eur,
        notices=tuple(notices),
        levels=ledger.levels,
    )


def build_bid_ledger(
    problem: BidProblem,
    bid: Bid,
    outcome: Scenarios,
    spreads: PriceSpreads,
    actual: Plant | None = None,
    quarter_hours: QuarterHourActuals | None = None,
) -> tuple[Ledger, list[Notice]]:
    """Settle `bid`, and return its ledger with a notice if its schedule was infeasible.

    The curves clear at the actual day-ahead prices, the second stage follows from those, and the
    plant then runs in the actual weather. Only the ledger sees `spreads`. `actual` is the
    plant with its actual series.
    """
    horizon = outcome.horizon
    plant, tripped = separate_trips(actual or problem.plant, problem.plant, horizon)
    price = outcome.price_eur_per_mwh[0]
    cleared_mw = bid.curves.clear(price)
    branch = _find_branch(problem, bid, outcome, cleared_mw)
    dispatch = _follow_schedule(branch, plant, outcome)
    if dispatch and plant != problem.plant:
        series = simulate_flows(plant, outcome, dispatch.commitment, dispatch.series)
        dispatch = None if series is None else replace(dispatch, series=series)
    notices = []
    if dispatch is None:
        plant = drop_infeasible_must_run(plant, horizon)
        scheduled = branch.get_schedule(plant, outcome)
        traded_mw = {name: branch.get_series(name) for name in _TRADED_SERIES}
        dispatch = redispatch_bid(problem, scheduled, traded_mw)
        notices.append(_build_departure_notice(scheduled, dispatch))
    scheduled_notices = dispatch.notices
    dispatch = apply_trips(dispatch, tripped)
    notices += dispatch.notices[len(scheduled_notices) :]

    traded = _post_trades(branch, plant, cleared_mw, price, price + spreads.intraday_spread[0])
    imbalance = ImbalancePrices(
        price - spreads.surplus_penalty[0], price + spreads.deficit_penalty[0]
    )
    prices = build_market_prices(horizon, price, imbalance)
    return complete_ledger(traded, dispatch, prices, "portfolio", plant, quarter_hours), notices


def _post_trades(
    branch: _Branch, plant: Plant, cleared_mw: Floats, price: Floats, intraday_price: Floats
) -> Ledger:
    """Post the whole plant's trades. The day's contract revenue is spread evenly over it."""
    horizon = branch.problem.tree.horizon
    obligations = branch.problem.obligations
    contracted_mw = np.zeros(horizon.periods) + obligations.contracted_mw
    revenue_eur = np.full(horizon.periods, obligations.contract_revenue_eur / horizon.periods)
    response_mw = branch.get_series("demand_response")
    response_eur = branch.get_series("demand_response_cost") * horizon.period_h
    bilateral = [
        TradeTotal(plant.name, FORWARD, contracted_mw, revenue_eur),
        TradeTotal(plant.name, _DEMAND_RESPONSE, -response_mw, -response_eur),
    ]
    pool = [
        TradeTotal(plant.name, market, mw, mw * eur_per_mwh * horizon.period_h)
        for market, mw, eur_per_mwh in (
            (DAY_AHEAD, cleared_mw, price),
            (_INTRADAY, branch.get_series("intraday"), intraday_price),
        )
    ]
    return Ledger.concat(
        [post_energy(pool, horizon, plant.pool.cost_eur_per_mwh), post_energy(bilateral, horizon)]
    )


def _find_branch(problem: BidProblem, bid: Bid, outcome: Scenarios, cleared_mw: Floats) -> _Branch:
    """Return the bid's second stage if its tree has the actual prices, or else solve one.

    That solve uses the tree's later prices and weather, with the switches and `cleared_mw` fixed.
    """
    has_prices = (problem.tree.day_ahead.price_eur_per_mwh == outcome.price_eur_per_mwh).all(axis=1)
    for scenario in np.flatnonzero(has_prices).tolist():
        branch = _Branch(problem, bid, scenario)
        if np.abs(branch.get_series("day_ahead") - cleared_mw).max() <= _TOLERANCE_MW:
            return branch

    tree = replace(problem.tree, day_ahead=Scenarios(outcome.horizon, outcome.price_eur_per_mwh))
    cleared_problem = replace(problem, tree=tree, risk=described(problem.risk).without_floor)
    model = build_model(cleared_problem)
    fixed = dict(zip(model.series["day_ahead"][0].tolist(), cleared_mw.tolist(), strict=True))
    for key, switch_columns in model.switches.items():
        fixed.update(zip(switch_columns.tolist(), bid.switches[key], strict=True))
    request = build_objective_request(cleared_problem.risk, fixed)
    return _Branch(cleared_problem, solve_request(request, cleared_problem, model), 0)


def _follow_schedule(branch: _Branch, plant: Plant, outcome: Scenarios) -> ActualDispatch | None:
    """Run the schedule with the farms in the actual weather. Return None if a limit forbids it.

    The farms are curtailed by the connections, loads and taxes of `plant`, the actual ones.
    """
    weather = branch.problem.tree.weather
    has_planned_inputs = not plant.renewables or all(
        getattr(plant, key) == getattr(branch.problem.plant, key)
        for key in ("renewables", "grid", "connection", "load")
    )
    matches = np.full(len(weather), has_planned_inputs)
    for farm in plant.renewables:
        matches &= (weather.available_mw[farm.name] == outcome.available_mw[farm.name]).all(axis=1)
    if matches.any():
        return branch.get_schedule(plant, outcome, int(matches.argmax()))

    schedule = branch.get_schedule(plant, outcome)
    farms = plant.renewables
    zeros = np.zeros(outcome.horizon.periods)
    by_name = compute_premiums_eur_per_mwh(plant, outcome.price_eur_per_mwh[0], outcome.horizon)
    premiums = np.array([by_name.get(farm.name, zeros) for farm in farms])
    min_mw, max_mw = np.array([farm.output_range_mw(outcome) for farm in farms])[:, :, 0].swapaxes(
        0, 1
    )
    others_mw = zeros
    for name, connection in plant.connections.items():
        fixed_mw = zeros
        for asset in plant.get_connected_assets(name):
            if asset in plant.load:
                fixed_mw = fixed_mw + np.ravel(asset.output_range_mw(outcome)[0])
            elif asset not in farms:
                fixed_mw = fixed_mw + schedule.series[asset.name, "net_mw"][0]
        others_mw = others_mw + fixed_mw
        rows = [index for index, farm in enumerate(farms) if farm.connection == name]
        base_mw, headroom_mw = min_mw[rows], max_mw[rows] - min_mw[rows]
        # The connection's limits, as output above the farms' minimum.
        lower_mw, upper_mw = np.array(connection.range_over(outcome.horizon)) - (
            fixed_mw + base_mw.sum(axis=0)
        )
        if np.maximum(-upper_mw, lower_mw - headroom_mw.sum(axis=0)).max() > _TOLERANCE_MW:
            return None
        min_mw[rows] = base_mw + _allocate_output(lower_mw, headroom_mw, premiums[rows])
        max_mw[rows] = base_mw + _allocate_output(upper_mw, headroom_mw, premiums[rows])

    lower_mw, upper_mw = others_mw + min_mw.sum(axis=0), others_mw + max_mw.sum(axis=0)
    target_mw = _choose_output_mw(branch, premiums, lower_mw, upper_mw)
    output_mw = min_mw + _allocate_output(target_mw - lower_mw, max_mw - min_mw, premiums)
    farm_series = {
        (farm.name, "net_mw"): mw[None] for farm, mw in zip(farms, output_mw, strict=True)
    }
    return replace(schedule, series=schedule.series | farm_series)


def _allocate_output(total_mw: Floats, headroom_mw: Floats, premiums: Floats) -> Floats:
    """Share `total_mw` among farms by falling premium, and among equals by `headroom_mw`.

    `headroom_mw`, `premiums` and the result are by farm and period.
    """
    better_mw = (headroom_mw * (premiums > premiums[:, None])).sum(axis=1)
    tied_mw = (headroom_mw * (premiums == premiums[:, None])).sum(axis=1)
    share = np.divide(total_mw - better_mw, tied_mw, out=np.zeros_like(tied_mw), where=tied_mw > 0)
    return np.asarray(share.clip(0, 1) * headroom_mw)


def _choose_output_mw(
    branch: _Branch, premium_eur_per_mwh: Floats, min_mw: Floats, max_mw: Floats
) -> Floats:
    """Choose the net output in [`min_mw`, `max_mw`] that earns most at expected imbalance prices.

    The marginal MWh also earns `premium_eur_per_mwh`. The result has a row for each of its rows.
    """
    problem = branch.problem
    tree = problem.tree
    _, surplus_prices, deficit_prices = tree.compute_leaf_prices()
    pool_cost = problem.plant.pool.cost_eur_per_mwh
    surplus_price = tree.spread_probability @ surplus_prices[branch.scenario] - pool_cost
    deficit_price = tree.spread_probability @ deficit_prices[branch.scenario] + pool_cost
    sold_mw = branch.get_series("day_ahead") + branch.get_series("intraday")
    mandatory_mw = (
        sold_mw - branch.get_series("demand_response") + problem.obligations.contracted_mw
    )
    is_profitable = [
        surplus_price + premium_eur_per_mwh > 0,
        deficit_price + premium_eur_per_mwh < 0,
    ]
    return np.asarray(
        np.clip(np.select(is_profitable, [max_mw, min_mw], mandatory_mw), min_mw, max_mw)
    )


def _build_departure_notice(scheduled: ActualDispatch, actual: ActualDispatch) -> Notice:
    """Describe how `actual` departs from `scheduled`, and which soft constraints it violates."""
    plant = scheduled.plant
    departures = []
    for asset in plant.assets:
        if asset not in plant.renewables:
            key = asset.name, "net_mw"
            deviation_mw = np.abs(actual.series[key] - scheduled.series[key]).sum()
            deviation_mwh = deviation_mw * actual.outcome.horizon.period_h
            if deviation_mwh > MIN_REPORTED_MWH:
                departures.append(f"{asset.name!r} left its schedule by {deviation_mwh:.4g} MWh")
    statuses = zip(plant.thermal, actual.commitment, scheduled.commitment, strict=True)
    departures += [
        f"{unit.name!r} left its commitment" for unit, on, planned in statuses if on != planned
    ]
    departures += describe_violations(plant, actual)
    text = (
        "at the outcome the schedule breaks the grid's limits or an asset's, so the day is settled "
        "on the nearest possible dispatch, found knowing the day's weather and series"
    )
    return Notice(Code.OUTPUT_NOT_POSSIBLE, "; ".join([text, *departures]))
