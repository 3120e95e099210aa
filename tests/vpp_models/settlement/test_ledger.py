"""Settlement of a bid and of a week, against results computed by hand."""

from dataclasses import replace

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.plants import (
    make_contract,
    make_hydro,
    make_scenarios,
    make_thermal,
    make_wind_farm,
)
from tests.support.portfolios import make_battery, make_outage
from tests.support.solutions import build_decision_ledger, solve_best_bid
from vpp_models.assets.battery import Battery
from vpp_models.errors import InfeasibleError, SolverError
from vpp_models.markets.imbalance import ImbalancePrices, build_market_prices
from vpp_models.markets.trades import build_trades_frame
from vpp_models.notices import Code
from vpp_models.papers.bidding.pareto import PROFIT
from vpp_models.papers.bidding.problem import BidProblem, Obligations
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.settlement import build_bid_ledger, settle_bid
from vpp_models.papers.bidding.tree import PriceSpreads, Tree
from vpp_models.settlement import baselines as settlement
from vpp_models.settlement.redispatch import ActualDispatch
from vpp_models.settlement.settle import settle_dispatch

LOSSLESS = {"energy_mwh": 10, "charge_efficiency": 1, "discharge_efficiency": 1}


def build_price_spreads(spread=0, surplus=0, deficit=0, periods=1):
    """Build later prices that are constant in time. A list gives one for each scenario."""
    columns = np.broadcast_arrays(*map(np.atleast_1d, (spread, surplus, deficit)))
    return PriceSpreads(*(np.outer(column, np.ones(periods)) for column in columns))


def build_problem(plant, prices, winds, spreads, intraday_share=0):
    """Build a risk-neutral problem on one price path, with equally likely winds and `spreads`."""
    weather = make_scenarios(np.zeros((len(winds), len(prices))), available_mw={"farm": winds})
    count = len(spreads.intraday_spread)
    tree = Tree(make_scenarios(prices), spreads, np.full(count, 1 / count), weather)
    return BidProblem(plant, tree, BidRules(gap=0, intraday_share=intraday_share), vpp.MeanCvar(0))


def build_outcome(prices, wind):
    return make_scenarios(prices, available_mw={"farm": [wind]})


def test_battery_cannot_deliver_unavailable_wind():
    storage = make_battery(initial_energy_mwh=0, **LOSSLESS)
    plant = vpp.Plant(wind=[make_wind_farm()], battery=[storage], grid={"import_limit_mw": 0})
    problem = build_problem(plant, [50, 200], [[10, 0]], build_price_spreads(0, 10, 10, periods=2))
    bid = solve_best_bid(problem)
    assert bid.goals_eur[PROFIT] == pytest.approx(2000)

    calm = settle_bid(
        problem, bid, build_outcome([50, 200], [0, 0]), build_price_spreads(periods=2)
    )
    assert (calm.cash_eur, calm.imbalance_mwh) == pytest.approx((0, 10), abs=1e-4)
    assert [notice.code for notice in calm.notices] == [Code.OUTPUT_NOT_POSSIBLE]
    light = settle_bid(
        problem, bid, build_outcome([50, 200], [4, 0]), build_price_spreads(0, 10, 30, periods=2)
    )
    assert light.cash_eur == pytest.approx(2000 - 6 * 230)


@pytest.mark.slow
def test_non_curtailable_wind_displaces_storage_before_curtailment():
    storage = make_battery(
        initial_energy_mwh=10, final_energy_mwh=0, wear_eur_per_mwh=5, **LOSSLESS
    )
    plant = vpp.Plant(
        wind=[make_wind_farm(curtailable=False)], battery=[storage], grid={"export_limit_mw": 10}
    )
    problem = build_problem(plant, [50], [[0]], build_price_spreads(0, 10, 10))
    bid = solve_best_bid(problem)
    windy = settle_bid(problem, bid, build_outcome([50], [6]), build_price_spreads())
    assert windy.cash_eur == pytest.approx(10 * 50 - 4 * 5)
    stormy = settle_bid(problem, bid, build_outcome([50], [13]), build_price_spreads())
    assert stormy.cash_eur == pytest.approx(10 * 50)
    assert "'farm' cannot be curtailed, but lost 3 MWh" in stormy.notices[0]


@pytest.mark.slow
def test_terminal_shortfall_is_charged_apart_from_cash():
    storage = make_battery(initial_energy_mwh=0, final_energy_mwh=8, **LOSSLESS)
    plant = vpp.Plant(wind=[make_wind_farm()], battery=[storage], grid={"import_limit_mw": 0})
    problem = build_problem(plant, [50], [[8]], build_price_spreads(0, 10, 10))
    settled = settle_bid(
        problem, solve_best_bid(problem), build_outcome([50], [5]), build_price_spreads()
    )
    assert (settled.cash_eur, settled.closing_value_eur) == pytest.approx((0, -3 * 50), abs=1e-4)
    assert "closed 3 MWh under final_energy_mwh" in settled.notices[0]


@pytest.mark.slow
def test_unservable_load_raises_infeasible_error():
    site = {"name": "site", "power_mw": 5}
    plant = vpp.Plant(wind=[make_wind_farm()], load=[site], grid={"import_limit_mw": 0})
    problem = build_problem(plant, [50], [[8]], build_price_spreads(0, 10, 10))
    with pytest.raises(InfeasibleError, match=r"import_limit_mw = 0 conflicts with 'site'"):
        settle_bid(
            problem, solve_best_bid(problem), build_outcome([50], [1]), build_price_spreads()
        )


def test_curtailment_ignores_actual_imbalance_price():
    """A surplus earns 30 or -20, so 5 on average, and the farm always runs."""
    problem = build_problem(
        vpp.Plant(wind=[make_wind_farm()]), [30], [[0], [20]], build_price_spreads(0, [0, 50], 100)
    )
    bid = solve_best_bid(problem)

    def settle_cash_eur(wind_mw, penalty):
        return settle_bid(
            problem, bid, build_outcome([30], [wind_mw]), build_price_spreads(0, penalty, 100)
        ).cash_eur

    leaves_eur = [settle_cash_eur(wind_mw, penalty) for wind_mw in (0, 20) for penalty in (0, 50)]
    assert (np.mean(leaves_eur), bid.goals_eur[PROFIT]) == pytest.approx((50, 50))
    assert [settle_cash_eur(7, 50), settle_cash_eur(7, -90)] == pytest.approx([7 * -20, 7 * 120])


def test_imbalances_pay_pool_fee_and_actual_prices():
    plant = vpp.Plant(wind=[make_wind_farm()], pool={"fee_eur_per_mwh": 3})
    problem = build_problem(plant, [50], [[10]], build_price_spreads(0, 2, 2))
    bid = solve_best_bid(problem)
    assert (bid.series["day_ahead"].item(), bid.goals_eur[PROFIT]) == pytest.approx((10, 470))
    surplus = settle_bid(problem, bid, build_outcome([50], [11]), build_price_spreads(-9, -70, 2))
    deficit = settle_bid(problem, bid, build_outcome([50], [9]), build_price_spreads(9, 2, -30))
    assert (surplus.cash_eur, deficit.cash_eur) == pytest.approx((470 + 117, 470 - 23))


@pytest.mark.parametrize("penalty", [10, pytest.param(0, marks=pytest.mark.slow)])
def test_bid_takes_no_unprofitable_position(penalty):
    spreads = build_price_spreads([-4, 4], penalty, penalty, periods=3)
    bid = solve_best_bid(
        build_problem(vpp.Plant(wind=[make_wind_farm()]), [50, 20, 70], [[12, 3, 9]], spreads, 0.3)
    )
    assert bid.series["intraday"][0] == pytest.approx([0, 0, 0], abs=1e-9)
    assert bid.series["day_ahead"][0] == pytest.approx([12, 3, 9])


def test_stored_water_is_not_cash():
    reservoir = make_hydro(max_pump_m3s=0, final_volume_hm3=0.2, water_value_eur_per_hm3=1e6)
    problem = build_problem(
        vpp.Plant(hydro=[reservoir]), [50], [[0]], build_price_spreads(0, 10, 10)
    )
    settled = settle_bid(
        problem, solve_best_bid(problem), make_scenarios([50]), build_price_spreads()
    )
    assert (settled.realised_profit_eur, settled.cash_eur) == (0, 0)
    assert settled.closing_value_eur == pytest.approx(800_000)


def test_reservoir_does_not_spill_in_bid_or_redispatch():
    reservoir = make_hydro(max_pump_m3s=0, inflow_m3s=20, outages=[make_outage(0, 2)])
    storage = make_battery(initial_energy_mwh=0, **LOSSLESS)
    plant = vpp.Plant(
        wind=[make_wind_farm()], hydro=[reservoir], battery=[storage], grid={"import_limit_mw": 0}
    )
    problem = build_problem(plant, [50, 200], [[10, 0]], build_price_spreads(0, 10, 10, periods=2))
    bid = solve_best_bid(problem)
    full_hm3 = reservoir.initial_volume_hm3 + 2 * 20 * 3600 / 1e6
    assert bid.dispatch["lake", "volume_hm3"][0, -1] == pytest.approx(full_hm3)

    ledger, notices = build_bid_ledger(
        problem, bid, build_outcome([50, 200], [0, 0]), build_price_spreads(periods=2)
    )
    assert [notice.code for notice in notices] == [Code.OUTPUT_NOT_POSSIBLE]
    closing = {level.asset: level.closing for level in ledger.levels}
    assert closing["lake"] == pytest.approx(full_hm3)


def test_each_strategy_has_its_own_water_credit():
    """Water is worth 49 a MWh and the pool pays 50 less a fee of 3. Only a contract draws on it."""
    reservoir = make_hydro(max_pump_m3s=0, final_volume_hm3=0, water_value_eur_per_hm3=49 * 245.25)
    plant = vpp.Plant(
        hydro=[reservoir], contract=[make_contract(sell=[(5, 60)])], pool={"fee_eur_per_mwh": 3}
    )
    known = make_scenarios([50])
    settled = settlement.settle_week(plant, vpp.Decision((), (5.0,)), known, known)
    assert (settled.cash_eur, settled.no_contracts_cash_eur) == pytest.approx((300, 0))
    assert settled.no_contracts_eur == pytest.approx(49 * 245.25)
    assert settled.closing_value_eur == pytest.approx(49 * (245.25 - 5))


def test_settlement_rejects_output_above_availability():
    outcome = build_outcome([50], [4])
    prices = build_market_prices(outcome.horizon, np.ones(1), ImbalancePrices(*np.ones((2, 1))))
    series = {("farm", "net_mw"): np.array([[5.0]])}
    dispatch = ActualDispatch(vpp.Plant(wind=[make_wind_farm()]), outcome, (), series)
    with pytest.raises(SolverError, match="'farm' breaks available power by 1"):
        settle_dispatch(dispatch, build_trades_frame([], outcome.horizon), prices)


def test_settlement_raises_if_solver_and_ledger_differ(monkeypatch):
    dispatch = settlement.dispatch

    def overstate_profit(*arguments):
        dispatched = dispatch(*arguments)
        return replace(dispatched, profit_eur=dispatched.profit_eur + 1)

    monkeypatch.setattr(settlement, "dispatch", overstate_profit)
    with pytest.raises(SolverError, match=r"differ by 1\.00 EUR"):
        build_decision_ledger(
            vpp.Plant(wind=[make_wind_farm()]), vpp.Decision((), ()), build_outcome([50], [4])
        )


def test_checker_rejects_bid_from_faulty_model(monkeypatch):
    terms = make_battery().terms._replace(release_mwh=1.0)
    monkeypatch.setattr(Battery, "terms", property(lambda _: terms))
    plant = vpp.Plant(battery=[make_battery(final_energy_mwh=0)])
    with pytest.raises(SolverError, match="'battery' breaks energy balance"):
        solve_best_bid(build_problem(plant, [50], [[0]], build_price_spreads(0, 10, 10)))


def test_infeasible_bid_names_weekly_obligations():
    unit = make_thermal(initial_status_h=5, initial_power_mw=50, outages=[make_outage(30, 31)])
    problem = build_problem(vpp.Plant(thermal=[unit]), [50], [[0]], build_price_spreads(0, 10, 10))
    with pytest.raises(InfeasibleError) as error:
        solve_best_bid(replace(problem, obligations=Obligations({"gas": (1,)}, frozenset(["gas"]))))
    for fragment in (
        "weekly plan's commitment of 'gas'",
        "shutdown_ramp_mw = 20",
        "--no-weekly-plan",
    ):
        assert fragment in str(error.value)


@pytest.mark.parametrize("hours", [2, pytest.param(1, marks=pytest.mark.slow)])
def test_unit_trips_for_forced_outage_in_or_after_day(hours):
    """From 50 MW it can fall only to 35 in the hour that is left, and its shutdown ramp is 20."""
    unit = make_thermal(initial_status_h=1, initial_power_mw=50, outages=[make_outage(1, 9)])
    problem = build_problem(
        vpp.Plant(thermal=[unit]), [50] * hours, [[0] * hours], build_price_spreads(0, 9, 9, hours)
    )
    weekly = Obligations({"gas": (1, 0)[:hours]}, frozenset(["gas"]))
    bid = solve_best_bid(replace(problem, obligations=weekly))
    assert bid.series["day_ahead"][0] == pytest.approx([35, 0][:hours])
