"""The offers for an intraday auction and for aFRR, from the day-ahead's order programme."""

from dataclasses import replace

import numpy as np

from tasks.stages.daily.market_forecast import (
    AUCTION_AFTER_AFRR,
    MarketForecast,
    add_reserve,
    require_delivery,
)
from tasks.stages.daily.session import SessionInputs, SessionOffers
from tasks.windows import build_market
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.afrr import ACTIVATION_SHARES, PRODUCTS
from vpp_models.markets.ledger import AFRR, DAY_AHEAD
from vpp_models.markets.orders import MAX_STEPS
from vpp_models.notices import Code, Notice
from vpp_models.policies.orders.offering import build_day_offers
from vpp_models.policies.orders.problem import OrderProblem
from vpp_models.policies.orders.reserve import ReserveTerms
from vpp_models.policies.orders.reserve_offers import build_reserve_offers
from vpp_models.portfolio.reserve import get_qualified_mw
from vpp_models.portfolio.state import merge_values
from vpp_models.risk.cvar import MeanCvar
from vpp_models.scenario_set import Scenarios

# Scenarios x periods. With a position the LP is larger, and its solve time grows steeply.
_MAX_SCENARIO_PERIODS = 576


def build_intraday_offers(inputs: SessionInputs) -> SessionOffers:
    """Re-optimise the plant around its position, holding its awards or leaving room for some."""
    window, auction = inputs.session
    settings = inputs.forecast.day.settings
    markets = MarketForecast.from_day(inputs.forecast)
    awards = inputs.trades.reserve
    afrr_auction = build_market(settings, AFRR).get_auction(window.delivery_date)
    problem = add_reserve(
        _build_problem(inputs, markets.paths[window.stage]),
        inputs.forecast,
        markets,
        awards and awards.select_periods(inputs.periods),
        is_open=auction.gate_closure < afrr_auction.gate_closure,
    )
    if any(asset.storage_levels for asset in problem.plant.declared_assets):
        problem = require_delivery(problem)
    offers = build_day_offers(problem)
    return SessionOffers(
        offers.orders,
        _compute_tradable_mw(problem),
        {window.stage: problem.day_prices},
        offers.commitment,
        notices=(*markets.notices, *problem.plant.outage_notices(problem.day), *offers.notices),
    )


def build_afrr_offers(inputs: SessionInputs) -> SessionOffers:
    """Offer reserve at its opportunity cost at the mean forecast, with each unit's status fixed.

    The plant can make room for an award in IDA2, if it trades there.
    """
    forecast = inputs.forecast
    settings = forecast.day.settings
    markets = MarketForecast.from_day(forecast)
    can_trade = AUCTION_AFTER_AFRR in settings.markets
    day_ahead = forecast.prices.price_eur_per_mwh[:, inputs.periods]
    problem = _build_problem(inputs, markets.paths[AUCTION_AFTER_AFRR] if can_trade else day_ahead)
    off = (0,) * problem.day.hours
    problem = replace(
        add_reserve(problem, forecast, markets, is_open=False),
        weather=problem.weather.mean(),
        prices=problem.prices.mean(),
        risk=MeanCvar(beta=0),
        frozen={unit.name: off for unit in problem.plant.thermal} | dict(inputs.trades.commitment),
        max_trade_mw=problem.max_trade_mw if can_trade else 0.0,
    )
    terms = ReserveTerms.from_forecast(
        problem, markets.means, settings.afrr.duration_h, is_recourse=False
    )
    notices = list(markets.notices)
    orders = []
    if terms.max_mw:
        orders = build_reserve_offers(problem, terms, settings.afrr.tick_mw)
    else:
        text = "no asset has afrr_up_mw or afrr_down_mw, so NO RESERVE is offered"
        notices.append(Notice(Code.LEFT_OUT, text))
    qualified_mw = get_qualified_mw(problem.plant)
    capacity_mw: dict[tuple[str, str], float] = {}
    for asset in problem.plant.declared_assets:
        for side, product in PRODUCTS.items():
            key = asset.market_unit, side
            capacity_mw[key] = capacity_mw.get(key, 0) + qualified_mw.get((asset.name, product), 0)
    return SessionOffers(
        tuple(orders),
        capacity_mw,
        {product: markets.paths[product] for product in PRODUCTS.values()},
        activation_shares={key: markets.means[name] for key, name in ACTIVATION_SHARES.items()},
        notices=tuple(notices),
    )


def _build_problem(inputs: SessionInputs, day_paths: Floats) -> OrderProblem:
    """Build the problem of the session's periods, at the prices `day_paths` over the whole date.

    The days after it keep their day-ahead scenarios.
    """
    forecast = inputs.forecast
    window, auction = inputs.session
    horizon = window.horizon
    periods = inputs.periods
    values = inputs.estimate.values
    state = merge_values(inputs.record.get_terms(forecast.plant, values), values)
    problem = forecast.build_problem(state)
    paths = np.hstack([day_paths[:, periods], problem.prices.price_eur_per_mwh[:, periods.stop :]])
    available_mw = {name: mw[:, periods] for name, mw in problem.weather.available_mw.items()}
    weather_prices = problem.weather.price_eur_per_mwh[:, periods]
    scenario_count = min(problem.rules.dispatch_scenarios, _MAX_SCENARIO_PERIODS // horizon.periods)
    return replace(
        problem,
        rules=problem.rules.model_copy(update={"dispatch_scenarios": scenario_count}),
        weather=Scenarios(horizon, weather_prices, available_mw),
        prices=Scenarios(Horizon(horizon.start, paths.shape[1], horizon.period_minutes), paths),
        frozen={name: on[-horizon.hours :] for name, on in inputs.frozen.items()},
        position_mw={name: mw[periods] for name, mw in inputs.trades.position_mw.items()},
        published_eur_per_mwh=inputs.trades.prices[DAY_AHEAD][periods],
        max_steps=auction.max_steps or MAX_STEPS,
        has_complex_orders=auction.has_complex_orders,
        max_trade_mw=forecast.day.settings.intraday.max_trade_mw,
    )


def _compute_tradable_mw(problem: OrderProblem) -> dict[tuple[str, str], float]:
    """Compute the maximum that each market unit can sell and buy, given its position."""
    tradable_mw: dict[tuple[str, str], float] = {}
    for asset in problem.plant.declared_assets:
        min_mw, max_mw = asset.output_range_mw(problem.weather)
        position_mw = problem.get_position_mw(asset.name)
        for side, mw in (
            ("sell", np.maximum(max_mw, 0) - position_mw),
            ("buy", position_mw - np.minimum(min_mw, 0)),
        ):
            key = asset.market_unit, side
            tradable_mw[key] = tradable_mw.get(key, 0.0) + max(float(mw.max()), 0.0)
    max_trade_mw = np.inf if problem.max_trade_mw is None else problem.max_trade_mw
    return {key: min(mw, max_trade_mw) for key, mw in tradable_mw.items()}
