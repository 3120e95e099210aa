"""Redispatch of weeks whose outcome violates a limit, against results computed by hand."""

import pytest

import vpp_models as vpp
from tests.support.desks import build_step_series, replace_fields
from tests.support.plants import (
    START,
    make_contract,
    make_hydro,
    make_scenarios,
    make_thermal,
    make_wind_farm,
)
from tests.support.portfolios import make_battery
from vpp_models.errors import InfeasibleError
from vpp_models.notices import Code
from vpp_models.settlement.baselines import Settlement, settle_strategies, settle_week
from vpp_models.settlement.inventory import combine_stored_levels

HOURS = vpp.Horizon(START, 4)
FIRM_FARM = make_wind_farm(curtailable=False)
GAS = make_thermal(
    min_power_mw=40,
    max_power_mw=60,
    min_up_h=1,
    min_down_h=1,
    startup_ramp_mw=60,
    shutdown_ramp_mw=60,
    ramp_up_mw_per_h=60,
    ramp_down_mw_per_h=60,
    fixed_cost_eur_per_h=0,
    variable_cost_eur_per_mwh=30,
    hot_start_eur=0,
    cold_start_eur=0,
)
OFF = vpp.Decision(((0, 0, 0, 0),), ())
ON = vpp.Decision(((1, 1, 1, 1),), ())
EMPTY = vpp.Decision((), ())
MWH_PER_HM3 = 245.25


def build_wind(*mw, price=50):
    return make_scenarios([price] * 4, available_mw={"farm": [mw * (4 // len(mw))]})


def settle_at_actuals(actual, planned, decision, week):
    return Settlement.from_ledgers(settle_strategies(planned, decision, week, week, actual))


def test_infeasible_baseline_does_not_affect_plan():
    plant = vpp.Plant(thermal=[GAS], wind=[FIRM_FARM], grid={"export_limit_mw": 100})
    settled = settle_week(plant, OFF, build_wind(40), build_wind(80))
    assert settled.realised_profit_eur == pytest.approx(4 * 80 * 50)
    assert settled.deterministic_eur == pytest.approx(4 * (100 * 50 - 40 * 30))
    assert settled.perfect_foresight_eur == pytest.approx(4 * 80 * 50)
    (notice,) = settled.notices
    assert notice.code is Code.OUTPUT_NOT_POSSIBLE
    assert "settles the deterministic baseline: 'farm' cannot be curtailed, but lost 80" in notice


@pytest.mark.parametrize("price", [50, -50])
def test_curtailment_is_minimal_for_export_limit(price):
    plant = vpp.Plant(wind=[FIRM_FARM], grid={"export_limit_mw": 70})
    settled = settle_week(plant, EMPTY, build_wind(20), build_wind(20, 72, 20, 20, price=price))
    assert (settled.cash_eur, settled.perfect_foresight_eur) == pytest.approx([130 * price] * 2)
    assert "lost 2 MWh" in settled.notices[0]


@pytest.mark.parametrize("exclusive", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_terminal_shortfall_is_charged_in_week_and_totals(exclusive):
    storage = make_battery(
        initial_energy_mwh=0,
        final_energy_mwh=5,
        charge_efficiency=1,
        discharge_efficiency=1,
        exclusive_modes=exclusive,
    )
    plant = vpp.Plant(
        battery=[storage],
        wind=[make_wind_farm()],
        grid={"import_limit_mw": 0},
        contract=[make_contract(sell=[(10, 55)])],
    )
    ledgers = settle_strategies(
        plant, vpp.Decision((), (10.0,)), build_wind(10), build_wind(2, 0, 0, 0)
    )
    plan = ledgers["plan"]
    assert (plan.cash_eur, plan.closing_value_eur) == pytest.approx((4 * 10 * 5, -3 * 50))
    assert ledgers["no_contracts"].profit_eur == pytest.approx(-3 * 50)
    assert ledgers["perfect_foresight"].profit_eur == pytest.approx(plan.profit_eur)
    assert combine_stored_levels(plan.levels)[0].closing_value_eur == pytest.approx(-3 * 50)


@pytest.mark.parametrize("must_run", [0, 1])
def test_unit_stops_only_where_limit_is_below_min_power(must_run):
    plant = vpp.Plant(
        thermal=[replace_fields(GAS, must_run=must_run)], grid={"export_limit_mw": 100}
    )
    actual = replace_fields(
        plant, grid={"export_limit_mw": build_step_series(HOURS, 100, 30, 45, 100)}
    )
    settled = settle_at_actuals(actual, plant, ON, make_scenarios([20] * 4))
    assert settled.cash_eur == pytest.approx(3 * 40 * -10)
    assert settled.perfect_foresight_eur == pytest.approx(0 if not must_run else 3 * 40 * -10)
    assert "'gas' left its commitment in 1 h" in settled.notices[0]


def test_relaxed_strategy_never_beats_perfect_foresight():
    """A unit that is paid to run displaces the farm, which no dispatch within the rules may do."""
    unit = replace_fields(GAS, variable_cost_eur_per_mwh=-10)
    plant = vpp.Plant(thermal=[unit], wind=[FIRM_FARM], grid={"export_limit_mw": 100})
    settled = settle_week(plant, ON, build_wind(40), build_wind(80))
    assert settled.realised_profit_eur == pytest.approx(4 * (100 * 50 + 40 * 10))
    assert settled.perfect_foresight_eur == settled.realised_profit_eur


@pytest.mark.parametrize("water_value", [0, 20_000])
def test_inflow_shortfall_is_charged(water_value):
    reservoir = make_hydro(
        max_pump_m3s=0, inflow_m3s=10, final_volume_hm3=1.1, water_value_eur_per_hm3=water_value
    )
    actual = vpp.Plant(hydro=[replace_fields(reservoir, inflow_m3s=5)])
    settled = settle_at_actuals(
        actual, vpp.Plant(hydro=[reservoir]), EMPTY, make_scenarios([50] * 4)
    )
    missing_hm3 = 0.1 - 5 * 4 * 0.0036
    assert settled.cash_eur == pytest.approx(0, abs=1e-4)
    value_eur = water_value or 50 * MWH_PER_HM3
    assert settled.closing_value_eur == pytest.approx(-missing_hm3 * value_eur)


def test_unservable_load_names_conflicting_constraints():
    site = {"name": "site", "power_mw": 5}
    plant = vpp.Plant(wind=[make_wind_farm()], load=[site], grid={"import_limit_mw": 0})
    with pytest.raises(InfeasibleError, match="import_limit_mw = 0 conflicts with 'site'"):
        settle_week(plant, EMPTY, build_wind(8), build_wind(1))


def test_deterministic_baseline_decides_on_terminal_value_but_settles_cash():
    plant = vpp.Plant(thermal=[GAS])
    terminal = {"start": HOURS.start, "end": HOURS.end, "on_eur": [1000], "off_eur": [0]}
    valued = vpp.Plant(thermal=[replace_fields(GAS, terminal_value=terminal)])
    week = make_scenarios([20] * 4)
    ledgers = settle_strategies(plant, OFF, week, week, with_terminal_values=valued)
    assert ledgers["deterministic"].profit_eur == pytest.approx(40 * (20 - 30))
