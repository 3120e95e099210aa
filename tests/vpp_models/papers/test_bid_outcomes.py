"""A bid's settlement when the actual series differ from the planned ones, computed by hand.

A surplus earns 10 under the day-ahead price, and a deficit costs 10 over it.
"""

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.desks import build_step_series, replace_fields
from tests.support.plants import START, make_hydro, make_scenarios, make_thermal, make_wind_farm
from tests.support.solutions import solve_best_bid
from vpp_models.notices import Code
from vpp_models.papers.bidding.problem import BidProblem, Obligations
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.settlement import settle_bid
from vpp_models.papers.bidding.tree import PriceSpreads, Tree

HOURS = vpp.Horizon(START, 4)
LATER = PriceSpreads(np.zeros((1, 4)), np.full((1, 4), 10.0), np.full((1, 4), 10.0))
GAS = make_thermal(
    min_up_h=1,
    min_down_h=1,
    startup_ramp_mw=50,
    shutdown_ramp_mw=50,
    ramp_up_mw_per_h=50,
    ramp_down_mw_per_h=50,
    fixed_cost_eur_per_h=0,
    variable_cost_eur_per_mwh=0,
    fuel_mwh_per_mwh=2,
    fuel_eur_per_mwh=20,
    hot_start_eur=0,
    cold_start_eur=0,
)
MW_PER_M3S = 9.81 * 100 * 0.9 / 1000
MWH_PER_HM3 = 245.25


def settle_day(
    planned, actual, prices=(60,) * 4, forecast_mw=(0,) * 4, actual_mw=None, **obligations
):
    """Bid for `planned`, and settle for `actual` at the same prices."""

    def build_weather(wind_mw):
        return make_scenarios(
            prices, available_mw={asset.name: [wind_mw] for asset in planned.wind}
        )

    tree = Tree(make_scenarios(prices), LATER, np.ones(1), build_weather(forecast_mw))
    rules = BidRules(gap=0, intraday_share=0)
    fixed = Obligations(**obligations)
    problem = BidProblem(planned, tree, rules, vpp.MeanCvar(0), obligations=fixed)
    return settle_bid(
        problem, solve_best_bid(problem), build_weather(actual_mw or forecast_mw), LATER, actual
    )


def test_higher_fuel_price_is_paid_on_sold_output():
    actual = vpp.Plant(
        thermal=[replace_fields(GAS, fuel_eur_per_mwh=build_step_series(HOURS, 20, 20, 45))]
    )
    day = settle_day(vpp.Plant(thermal=[GAS]), actual)
    assert day.cash_eur == pytest.approx(50 * (4 * 60 - 2 * 40 - 2 * 90))
    assert (day.imbalance_mwh, day.notices) == (pytest.approx(0, abs=1e-5), ())


@pytest.mark.parametrize(
    ("keys", "hours_up"),
    [({}, 2), ({"min_power_mw": 0}, 2), ({}, 0), ({"must_run": 1}, 2)],
)
def test_failed_unit_settles_its_sales_as_deficit(keys, hours_up):
    unit = replace_fields(GAS, **keys)
    failed = replace_fields(unit, availability=build_step_series(HOURS, *[1] * hours_up, 0))
    plants = vpp.Plant(thermal=[unit]), vpp.Plant(thermal=[failed])
    day = settle_day(*plants, prices=(600,) * 4, commitment={"gas": (1, 1, 1, 1)})
    assert day.cash_eur == pytest.approx(50 * (hours_up * 560 - (4 - hours_up) * 10))
    assert day.imbalance_mwh == pytest.approx(50 * (4 - hours_up))
    assert [notice.code for notice in day.notices] == [Code.FORCED_OUTAGE]


def test_deficit_is_settled_at_any_cost():
    reservoir = make_hydro(max_pump_m3s=0, final_volume_hm3=0)
    day = settle_day(
        vpp.Plant(hydro=[reservoir]), vpp.Plant(hydro=[replace_fields(reservoir, availability=0)])
    )
    assert day.cash_eur == pytest.approx(-4 * 10 * MW_PER_M3S * 10)


def test_lower_inflow_reduces_stored_water():
    reservoir = make_hydro(
        max_pump_m3s=0, inflow_m3s=10, final_volume_hm3=0.5, water_value_eur_per_hm3=1000
    )
    day = settle_day(
        vpp.Plant(hydro=[reservoir]), vpp.Plant(hydro=[replace_fields(reservoir, inflow_m3s=5)])
    )
    assert day.cash_eur == pytest.approx(4 * 10 * MW_PER_M3S * 60)
    assert day.closing_value_eur == pytest.approx(1000 * (0.5 - 4 * 5 * 0.0036))
    assert day.notices == ()


def test_inflow_below_sales_is_deficit():
    reservoir = make_hydro(max_pump_m3s=0, inflow_m3s=10)
    day = settle_day(
        vpp.Plant(hydro=[reservoir]), vpp.Plant(hydro=[replace_fields(reservoir, inflow_m3s=6)])
    )
    assert day.cash_eur == pytest.approx(4 * MW_PER_M3S * (10 * 60 - 4 * 70))
    assert day.closing_value_eur == 0


def test_unreachable_terminal_level_is_charged():
    reservoir = make_hydro(max_pump_m3s=0, inflow_m3s=10, final_volume_hm3=1 + 4 * 8 * 0.0036)
    day = settle_day(
        vpp.Plant(hydro=[reservoir]), vpp.Plant(hydro=[replace_fields(reservoir, inflow_m3s=5)])
    )
    assert day.cash_eur == pytest.approx(4 * 2 * MW_PER_M3S * -10)
    assert day.closing_value_eur == pytest.approx(-4 * 3 * 0.0036 * MWH_PER_HM3 * 60)
    assert "under final_volume_hm3" in day.notices[0]


@pytest.mark.parametrize("must_run", [0, 1])
def test_lower_export_limit_derates_and_then_stops_unit(must_run):
    planned = vpp.Plant(
        thermal=[replace_fields(GAS, must_run=must_run)], grid={"export_limit_mw": 50}
    )
    day = settle_day(
        planned,
        replace_fields(planned, grid={"export_limit_mw": build_step_series(HOURS, 50, 30, 5, 50)}),
    )
    assert day.cash_eur == pytest.approx(200 * 60 - 130 * 40 - 70 * 70)
    assert "'gas' left its commitment" in day.notices[0]


@pytest.mark.parametrize(("limit_mw", "imbalance_eur"), [(6, -4 * 70), (18, 5 * 50)])
def test_farm_is_curtailed_to_actual_export_limit(limit_mw, imbalance_eur):
    planned = vpp.Plant(wind=[make_wind_farm()], grid={"export_limit_mw": 10})
    actual = replace_fields(planned, grid={"export_limit_mw": build_step_series(HOURS, limit_mw)})
    day = settle_day(planned, actual, forecast_mw=(15,) * 4)
    assert day.cash_eur == pytest.approx(4 * (10 * 60 + imbalance_eur))
    assert day.notices == ()


@pytest.mark.parametrize("tax_rate", [0.1, 0.2])
def test_farm_with_ppa_and_tax_settles_in_weather_outside_tree(tax_rate):
    """The PPA pays 40 in place of the pool price, but nothing at a price under -10."""
    ppa = {"name": "buyer", "asset": "farm", "eur_per_mwh": 40, "unpaid_below_eur_per_mwh": -10}
    planned = vpp.Plant(wind=[make_wind_farm(tax_rate=0.1)], ppa=[ppa])
    actual = replace_fields(planned, wind=[make_wind_farm(tax_rate=tax_rate)])
    day = settle_day(planned, actual, (60, 60, -5, -30), (10,) * 4, (14, 7, 12, 12))
    hours_eur = [
        14 * (40 - 60 * tax_rate) - 4 * 10,
        7 * (40 - 60 * tax_rate) - 3 * 10,
        12 * (40 + 5 * tax_rate) - 2 * 10,
        0,
    ]
    assert day.cash_eur == pytest.approx(sum(hours_eur))
    assert day.notices == ()


def test_curtailed_farm_serves_higher_actual_load():
    site = {"name": "site", "power_mw": 2}
    planned = vpp.Plant(wind=[make_wind_farm()], load=[site], grid={"export_limit_mw": 10})
    actual = replace_fields(planned, load=[site | {"power_mw": build_step_series(HOURS, 5)}])
    day = settle_day(planned, actual, forecast_mw=(18,) * 4)
    assert (day.cash_eur, day.imbalance_mwh) == pytest.approx((4 * 10 * 60, 0), abs=1e-3)


def build_two_sites(north_mw, south_mw, **sections):
    """Build a plant with a farm on each of two connections, with these export limits."""
    return vpp.Plant(
        wind=[make_wind_farm(name=name, connection=name) for name in ("north", "south")],
        connection=[
            {"name": "north", "export_limit_mw": north_mw},
            {"name": "south", "export_limit_mw": south_mw},
        ],
        **sections,
    )


@pytest.mark.parametrize(
    ("actual_mw", "delivered_mw"), [(10, 4 + 10), (3, 3 + 3), (18, 4 + 15)], ids=str
)
@pytest.mark.slow
def test_bid_and_curtailment_keep_each_connection_limit(actual_mw, delivered_mw):
    plant = build_two_sites(4, 15)
    day = settle_day(plant, plant, forecast_mw=(10,) * 4, actual_mw=(actual_mw,) * 4)
    deviation_mw = delivered_mw - 14
    assert day.day_ahead_mwh == pytest.approx(4 * 14)
    assert day.cash_eur == pytest.approx(4 * (60 * delivered_mw - 10 * abs(deviation_mw)))
    assert day.notices == ()


@pytest.mark.slow
def test_redispatch_keeps_actual_limit_of_named_connection():
    """The spare capacity of the other connection is of no use to the unit."""
    thermal_units = [replace_fields(GAS, connection="north")]
    planned, actual = (build_two_sites(mw, 100, thermal=thermal_units) for mw in (50, 30))
    day = settle_day(planned, actual)
    assert day.cash_eur == pytest.approx(4 * (50 * 60 - 30 * 40 - 20 * 70))
    assert "'gas' left its schedule by 80 MWh" in day.notices[0]


@pytest.mark.slow
def test_must_run_is_relaxed_only_in_infeasible_hours():
    """As in a week's redispatch, the farm is curtailed before another must-run hour is dropped."""
    planned = vpp.Plant(
        thermal=[replace_fields(GAS, must_run=1)],
        wind=[make_wind_farm(curtailable=False)],
        grid={"export_limit_mw": 20},
    )
    actual = replace_fields(planned, grid={"export_limit_mw": build_step_series(HOURS, 5, 20)})
    day = settle_day(planned, actual, actual_mw=(0, 20, 20, 20))
    assert day.cash_eur == pytest.approx(-20 * 10 + 3 * (20 * 60 - 10 * 40))
    assert "lost 30 MWh" in day.notices[0]
