"""Laws that the day-ahead orders obey on seeded random portfolios."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.plants import generate_thermal, make_hydro, make_picker, make_wind_farm
from tests.support.portfolios import make_battery, make_caes
from vpp_models.markets.day_ahead import DayAheadMarket
from vpp_models.markets.imbalance import ImbalancePrices, Penalties, build_market_prices
from vpp_models.markets.orders import compute_collateral_eur
from vpp_models.policies.orders.offering import (
    build_day_offers,
    build_validated_order_table,
    merge_by_market_unit,
)
from vpp_models.policies.orders.problem import OrderProblem, OrderRules
from vpp_models.settlement.delivery import ClearingResult, deliver_orders
from vpp_models.settlement.settle import settle_dispatch

DAYS = (date(2025, 6, 10), date(2025, 3, 30), date(2024, 10, 27))  # 24, 23 and 25 hours
PENALTIES = Penalties(20, 8)
EXPECTATION = vpp.MeanCvar(beta=0)
TICK_MW = 0.1


def list_seeds(quick_count, slow_count=3, count=40):
    def get_marks(seed):
        tier = "slow" if seed < slow_count else "exhaustive"
        return [] if seed < quick_count else [getattr(pytest.mark, tier)]

    return [pytest.param(seed, marks=get_marks(seed)) for seed in range(count)]


def generate_unit(random, name):
    """Generate a unit that may ramp slowly, and whose start may cost several days' margin."""
    start_eur = make_picker(random)(40, 2000, 30_000)
    keys = dict(generate_thermal(random, name))
    return vpp.Thermal(**keys | {"hot_start_eur": start_eur, "cold_start_eur": 1.5 * start_eur})


def generate_plant(random):
    pick = make_picker(random)
    exclusive = {"exclusive_modes": True}
    river = [
        make_hydro(name="upper", downstream="lower", inflow_m3s=4, max_pump_m3s=0),
        make_hydro(name="lower", max_pump_m3s=0, max_volume_hm3=1.1, inflow_m3s=1),
    ]
    sections = {
        "thermal": [generate_unit(random, "gas")],
        "hydro": pick(river, [make_hydro(inflow_m3s=2, **exclusive)]),
        "battery": [make_battery(wear_eur_per_mwh=pick(0, 4), **exclusive)],
        "caes": [make_caes()],
        "wind": [make_wind_farm()],
        "load": [{"name": "works", "power_mw": random.uniform(0, 5, 24).round(1).tolist()}],
    }
    selected = random.choice(list(sections), pick(1, 2, 3), replace=False)
    plant = vpp.Plant(**{section: sections[section] for section in selected})
    # The limit admits each unit's own output, so that no derating is forced.
    min_export_mw = max((unit.max_power_mw for unit in plant.thermal), default=12)
    grid = vpp.Grid(export_limit_mw=min_export_mw, import_limit_mw=pick(6, 20))
    return plant.model_copy(update={"grid": pick(vpp.Grid(), grid)})


def generate_problem(seed, count):
    """Generate a plant with `count` scenarios of two days. The first may have negative prices."""
    random = np.random.default_rng(seed)
    plant = generate_plant(random)
    day, ahead = (vpp.Horizon.days(DAYS[seed % 3], n, "Europe/Madrid", 60) for n in (1, 2))
    shape = random.choice([25, 60]) * np.sin(np.arange(ahead.periods) * np.pi / 12)
    noise = random.normal(0, 10, (count, 1)) + random.normal(0, 8, (count, ahead.periods))
    prices = (45 + shape + noise).round(2)
    prices[:, day.periods :] = np.maximum(prices[:, day.periods :], 1)
    wind_mw = random.uniform(0, 20, (count, 1)).round(1) * np.ones(day.periods)
    weather = vpp.Scenarios(
        day, prices[:, : day.periods], dict.fromkeys(plant.uncertain_names, wind_mw)
    )
    return OrderProblem(plant, weather, vpp.Scenarios(ahead, prices), PENALTIES, EXPECTATION)


def deliver_at_forecast(problem, orders):
    outcome = problem.weather.mean()
    cleared = ClearingResult.from_orders(orders, outcome.price_eur_per_mwh[0], problem.day)
    return cleared, deliver_orders(problem.plant, outcome, cleared, PENALTIES)


@pytest.mark.parametrize("seed", list_seeds(0))
def test_optional_asset_never_lowers_objective(seed):
    problem = generate_problem(seed, 12)
    random = np.random.default_rng([seed, 1])
    keys = dict(generate_unit(random, "standby")) | {"initial_status_h": -9, "initial_power_mw": 0}
    section, asset = [("thermal", vpp.Thermal(**keys)), ("battery", make_battery(name="extra"))][
        seed % 2
    ]
    larger = problem.plant.model_copy(update={section: (*getattr(problem.plant, section), asset)})
    before_eur = build_day_offers(problem).objective_eur
    after_eur = build_day_offers(replace(problem, plant=larger)).objective_eur
    assert after_eur >= before_eur - 1e-3 * abs(before_eur)


@pytest.mark.parametrize("seed", list_seeds(1))
def test_orders_are_valid_and_deliverable_at_forecast(seed):
    problem = replace(generate_problem(seed, 40), risk=vpp.MeanCvar(beta=seed % 2 / 2))
    plant = problem.plant
    orders = build_day_offers(problem).orders
    build_validated_order_table(
        plant, merge_by_market_unit(plant, orders, problem.day), problem.weather
    )
    cleared, delivered = deliver_at_forecast(problem, orders)
    for asset in (*plant.thermal, *plant.stores):
        error_mw = delivered.series[asset.name, "net_mw"][0] - cleared.net_mw.get(asset.name, 0)
        assert np.abs(error_mw).sum() <= 5 * TICK_MW, asset.name


@pytest.mark.parametrize("seed", list_seeds(1))
def test_unconstrained_reservoir_offers_at_water_value(seed):
    problem = replace(generate_problem(seed, 40), risk=vpp.MeanCvar(beta=seed % 2 / 2))
    value_eur_per_mwh = [45.0, 300.0, 3.0, 90.0][seed % 4]
    reservoir = make_hydro(
        name="large",
        connection="dam",
        max_pump_m3s=0,
        initial_volume_hm3=500,
        max_volume_hm3=1000,
        final_volume_hm3=0,
        water_value_eur_per_hm3=value_eur_per_mwh * 9.81 * 100 * 0.9 / 3.6,
    )
    changes = {
        "hydro": (*problem.plant.hydro, reservoir),
        "connection": (vpp.Connection(name="dam"),),
    }
    orders = build_day_offers(
        replace(problem, plant=problem.plant.model_copy(update=changes))
    ).orders
    (order,) = (order for order in orders if order.owner == "large")
    periods, limits, sizes_mw, _ = np.transpose(order.steps)
    assert periods.tolist() == list(range(problem.day.periods))
    assert limits == pytest.approx(value_eur_per_mwh, abs=0.021)
    assert set(sizes_mw) == {8.8}


@pytest.mark.parametrize("seed", list_seeds(1))
def test_orders_for_one_scenario_earn_deterministic_optimum(seed):
    problem = generate_problem(seed, 1)
    plant = problem.plant
    day = problem.day
    path = problem.prices.price_eur_per_mwh.copy()
    if plant.thermal and plant.grid.is_limited:
        path[:, day.periods :] = 1  # the look-ahead values a unit apart from its connection
    problem = replace(problem, prices=vpp.Scenarios(problem.prices.horizon, path))
    orders = build_day_offers(problem).orders

    prices = path[0, : day.periods]
    _, delivered = deliver_at_forecast(problem, orders)
    market_prices = build_market_prices(day, prices, ImbalancePrices(prices - 20, prices + 8))
    trades = DayAheadMarket().clear_orders(merge_by_market_unit(plant, orders, day), market_prices)
    day_eur = settle_dispatch(delivered, trades, market_prices).cash_eur

    def solve_deterministic(start_plant, horizon, horizon_prices):
        available_mw = {
            name: np.full(horizon_prices.shape, mw[0, 0])
            for name, mw in problem.weather.available_mw.items()
        }
        outcome = vpp.Scenarios(horizon, horizon_prices, available_mw)
        return vpp.solve(start_plant, outcome, EXPECTATION, method="extensive").objective_eur

    later_eur = solve_deterministic(
        plant.with_state(delivered.closing_state),
        problem.look_ahead.horizon,
        path[:, day.periods :],
    )
    best_eur = solve_deterministic(plant, problem.prices.horizon, path)
    ticks_eur = TICK_MW * len(plant.assets) * 20 * day.periods
    assert day_eur + later_eur == pytest.approx(best_eur, abs=ticks_eur)


@pytest.mark.parametrize("seed", list_seeds(0))
def test_collateral_is_within_limit(seed):
    problem = generate_problem(seed, 20)

    def compute_needed_eur(rules):
        orders = build_day_offers(replace(problem, rules=rules)).orders
        return compute_collateral_eur(merge_by_market_unit(problem.plant, orders, problem.day), 1)

    limit_eur = seed % 3 * 0.25 * compute_needed_eur(OrderRules())
    assert compute_needed_eur(OrderRules(max_collateral_eur=limit_eur)) <= limit_eur + 1e-6
