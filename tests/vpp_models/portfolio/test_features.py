"""Taxes, PPAs, hedges, lots, availability, cascades and cycle limits, against manual results."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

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
from tests.support.portfolios import make_battery, make_outage
from tests.support.solutions import build_decision_ledger
from vpp_models.assets.hydro import compute_min_flows_after_end
from vpp_models.checks.dispatch import find_violations
from vpp_models.policies.hedge_limits import limit_contract_volumes
from vpp_models.risk.cvar import compute_cvar_eur
from vpp_models.settlement.baselines import settle_strategies
from vpp_models.settlement.final_state import simulate_final_state, simulate_plan_state
from vpp_models.solvers import price_response
from vpp_models.solvers.api import compute_checked_dispatch

NEUTRAL = vpp.MeanCvar(0)
HOURS = vpp.Horizon(START, 12)
LOSSLESS = {"charge_efficiency": 1, "discharge_efficiency": 1, "initial_energy_mwh": 0}
FAST_RAMPS = {
    "startup_ramp_mw": 50,
    "shutdown_ramp_mw": 50,
    "ramp_up_mw_per_h": 50,
    "ramp_down_mw_per_h": 50,
}
MW_PER_M3S = 9.81 * 100 * 0.9 / 1000


def solve_and_check(plant, sample):
    """Return the risk-neutral solution and its checked dispatch."""
    solution = vpp.solve(plant, sample, NEUTRAL)
    return solution, compute_checked_dispatch(sample, plant, solution.decision)


@pytest.mark.parametrize(
    ("prices", "profit_eur"),
    [
        ([50, 100], 10 * (0.9 * 100 - 50)),  # charging is not deducted
        ([50, 54], 0),  # the spread does not cover the tax
    ],
)
def test_storage_is_taxed_on_gross_output(prices, profit_eur):
    plant = vpp.Plant(battery=[make_battery(tax_rate=0.1, **LOSSLESS)])
    solution, _ = solve_and_check(plant, make_scenarios(prices))
    assert solution.objective_eur == pytest.approx(profit_eur)


def test_tax_is_negative_at_negative_price():
    plant = vpp.Plant(wind=[make_wind_farm(tax_rate=0.25, curtailable=False)])
    sample = make_scenarios([-40, 100], available_mw={"farm": [[10, 10]]})
    ledger = build_decision_ledger(plant, vpp.Decision((), ()), sample)
    assert ledger.cash_parts_eur["tax"] == pytest.approx(100 - 250)
    assert ledger.cash_eur == pytest.approx(-300 + 750)


@pytest.mark.parametrize(
    ("threshold", "output_mw", "profit_eur"),
    [
        (None, [10, 10, 10, 10], 10 * (20 + 25 + 27.5 + 55)),
        (0, [0, 10, 10, 10], 10 * (25 + 27.5 + 55)),  # paid at the threshold itself
        (6, [0, None, 10, 10], 10 * (5 + 55)),
    ],
)
def test_ppa_pays_as_produced_above_threshold(threshold, output_mw, profit_eur):
    ppa = vpp.Ppa(
        name="P", asset="farm", eur_per_mwh=50, share=0.5, unpaid_below_eur_per_mwh=threshold
    )
    sample = make_scenarios([-10, 0, 5, 60], available_mw={"farm": [[10] * 4]})
    solution, dispatch = solve_and_check(vpp.Plant(wind=[make_wind_farm()], ppa=[ppa]), sample)
    assert solution.objective_eur == pytest.approx(profit_eur)
    for actual_mw, expected_mw in zip(dispatch["farm", "net_mw"][0], output_mw, strict=True):
        assert expected_mw is None or actual_mw == pytest.approx(expected_mw)


def test_hedge_changes_cvar_but_not_dispatch():
    plant = vpp.Plant(thermal=[make_thermal(**FAST_RAMPS)], battery=[make_battery()])
    hedged = replace_fields(plant, position=[vpp.Position(name="H", mw=30, eur_per_mwh=70)])
    sample = make_scenarios([[50, 60, 45, 45], [80, 100, 90, 90]])
    (unhedged, flows), (hedged_solution, hedged_flows) = (
        solve_and_check(plant, sample),
        solve_and_check(hedged, sample),
    )
    assert hedged_solution.decision == unhedged.decision
    assert hedged_solution.profits_eur - unhedged.profits_eur == pytest.approx([30 * 80, -30 * 80])
    assert compute_cvar_eur(hedged_solution.profits_eur, 0.5) == pytest.approx(
        compute_cvar_eur(unhedged.profits_eur, 0.5) + 2400
    )
    for key, values in flows.items():
        assert hedged_flows[key] == pytest.approx(values)


def test_weekend_and_dated_contracts_deliver_in_their_own_hours():
    week = vpp.Horizon.week(pd.Timestamp("2025-10-20").date(), period_minutes=15)
    tuesday = week.start + pd.Timedelta(days=1)
    day = {"start": tuesday, "end": tuesday + pd.Timedelta(days=1)}
    assert make_contract(product="weekend").count_delivery_hours(week) == 49
    assert make_contract(product="peak", **day).count_delivery_hours(week) == 12
    assert make_contract(product="weekend", **day).count_delivery_hours(week) == 0


@pytest.mark.parametrize("method", ["l-shaped", "extensive", "dual"])
def test_contracts_are_signed_in_whole_lots_of_each_block(method):
    # Selling exactly the 17 MW of output removes all risk; 15 is the nearest that can be signed.
    offer = make_contract(sell=[(12, 51), (30, 50)], lot_mw=5)
    plant = vpp.Plant(wind=[make_wind_farm(forecast_mw=17)], contract=[offer])
    solution = vpp.solve(plant, make_scenarios([[20], [80]]), vpp.WorstCase(), method=method)
    assert [row["signed_mw"] for row in offer.block_rows(*solution.decision.net_sell_mw)] == [10, 5]
    assert solution.objective_eur == pytest.approx(10 * 51 + 5 * 50 + 2 * 20)


@pytest.mark.parametrize(
    ("signed_mw", "sell_mw", "buy_mw"), [(0, 12, 0), (5, 7, 5), (20, 0, 20), (-3, 15, 0)]
)
def test_hedge_only_limits_sales_to_output_and_purchases_to_positions(signed_mw, sell_mw, buy_mw):
    offers = [
        make_contract(sell=[(100, 90)]),
        make_contract(sell=[(100, 80)], name="B"),
        make_contract(buy=[(100, 10)], name="C"),
    ]
    position = vpp.Position(name="H", mw=signed_mw, eur_per_mwh=50)
    plant = vpp.Plant(wind=[make_wind_farm()], contract=offers, position=[position])
    sample = make_scenarios([[40, 50], [60, 50]], available_mw={"farm": [[4, 8], [20, 16]]})
    solution, _ = solve_and_check(limit_contract_volumes(plant, sample), sample)
    assert solution.decision.net_sell_mw == pytest.approx((sell_mw, 0, -buy_mw))


def test_hedge_only_limits_reservoir_by_inflow():
    reservoir = make_hydro(inflow_m3s=3, max_pump_m3s=0)
    plant = vpp.Plant(
        hydro=[reservoir], battery=[make_battery()], contract=[make_contract(sell=[(100, 90)])]
    )
    sample = make_scenarios([50] * 4)
    solution, _ = solve_and_check(limit_contract_volumes(plant, sample), sample)
    assert solution.decision.sell_mw == pytest.approx(3 * MW_PER_M3S)


def test_unit_follows_fuel_price_availability_and_must_run():
    unit = make_thermal(
        **FAST_RAMPS,
        min_up_h=1,
        min_down_h=1,
        variable_cost_eur_per_mwh=0,
        fuel_mwh_per_mwh=2,
        fuel_eur_per_mwh=build_step_series(HOURS, 20, 20, 20, 60, 60),
        availability=build_step_series(HOURS, 1, 0.5, 0.1, 1),  # a tenth is under its minimum
        must_run=build_step_series(HOURS, 0, 0, 0, 0, 1, 0),
    )
    solution, dispatch = solve_and_check(vpp.Plant(thermal=[unit]), make_scenarios([100] * 6))
    assert dispatch["gas", "net_mw"][0] == pytest.approx([50, 25, 0, 0, 10, 0])
    assert solution.objective_eur == pytest.approx(75 * 60 - 10 * 20 - 3 * 100 - 2 * 50)


def test_early_derating_overrides_ramp_with_notice():
    unit = make_thermal(
        initial_status_h=5, initial_power_mw=50, availability=build_step_series(HOURS, 1, 0.3)
    )
    plant = vpp.Plant(thermal=[unit])
    _, dispatch = solve_and_check(plant, make_scenarios([100] * 3))
    assert dispatch["gas", "net_mw"][0] == pytest.approx([35, 15, 15])
    (notice,) = plant.outage_notices(replace(HOURS, periods=3))
    assert "FORCED derating takes 5 MW" in notice


def test_final_state_allows_later_must_run_and_derating():
    on = {"initial_status_h": 5, "initial_power_mw": 20}
    needed = make_thermal(**on, must_run=build_step_series(HOURS, 0, 0, 0, 0, 1))
    solution, _ = solve_and_check(
        vpp.Plant(thermal=[needed]), make_scenarios([100, 100, 100, -100])
    )
    assert solution.decision.commitment == ((1, 1, 1, 1),)
    derated = make_thermal(**on, availability=build_step_series(HOURS, 1, 1, 1, 1, 0.4))
    _, dispatch = solve_and_check(vpp.Plant(thermal=[derated]), make_scenarios([100] * 4))
    assert dispatch["gas", "net_mw"][0] == pytest.approx([35, 50, 50, 35])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [({"outages": [make_outage(1, 2)]}, "outages"), ({"min_down_h": 4}, "min_down_h")],
)
def test_infeasible_must_run_names_conflict(keys, cause):
    plant = vpp.Plant(thermal=[make_thermal(must_run=1, **keys)])
    with pytest.raises(vpp.InfeasibleError, match=f"must_run of 'gas' conflicts with .*{cause}"):
        vpp.solve(plant, make_scenarios([50] * 4))


def build_cascade(upper=None, lower=None):
    """Build a reservoir with one hour of water, two hours upstream of an empty one."""
    flowing = {
        "downstream": "lower",
        "delay_h": 2,
        "initial_volume_hm3": 0.036,
        "final_volume_hm3": 0,
    }
    pumpless = {"max_pump_m3s": 0}
    return vpp.Plant(
        hydro=[
            make_hydro(name="upper", **pumpless | flowing | (upper or {})),
            make_hydro(name="lower", **pumpless | {"initial_volume_hm3": 0} | (lower or {})),
        ]
    )


def test_released_water_is_turbined_downstream_after_delay():
    solution, dispatch = solve_and_check(build_cascade(), make_scenarios([60, 10, 100, 20]))
    assert dispatch["upper", "turbine_m3s"][0] == pytest.approx([10, 0, 0, 0])
    assert dispatch["lower", "turbine_m3s"][0] == pytest.approx([0, 0, 10, 0])
    assert solution.objective_eur == pytest.approx(10 * MW_PER_M3S * 160)


def test_water_in_transit_counts_downstream_and_is_carried():
    plant = build_cascade(lower={"final_volume_hm3": 0.01, "water_value_eur_per_hm3": 1000})
    sample = make_scenarios([1, 1, 1, 100])
    solution, dispatch = solve_and_check(plant, sample)
    assert dispatch["lower", "volume_hm3"][0, -1] == pytest.approx(0)
    assert solution.objective_eur == pytest.approx(10 * MW_PER_M3S * 100 + 1000 * 0.026)

    state = simulate_final_state(plant, solution.decision, sample)
    assert state["upper"]["initial_release_m3s"] == pytest.approx([0] * 4 + [10] * 4)
    state["lower"] |= {"final_volume_hm3": 0}
    _, following = solve_and_check(plant.with_state(state), make_scenarios([90, 80, 70]))
    assert following["lower", "turbine_m3s"][0] == pytest.approx([0, 10, 0])


def test_pump_draws_from_downstream_without_delay():
    plant = build_cascade(
        {"max_pump_m3s": 10, "initial_volume_hm3": 0},
        {"initial_volume_hm3": 0.018, "final_volume_hm3": 0, "max_turbine_m3s": 0},
    )
    _, dispatch = solve_and_check(plant, make_scenarios([1, 100]))
    assert dispatch["upper", "pump_m3s"][0] == pytest.approx([5, 0])
    assert dispatch["lower", "volume_hm3"][0] == pytest.approx([0, 0])


def test_cascade_spills_only_min_flow():
    out = {"inflow_m3s": 5, "max_turbine_m3s": 0, "min_flow_m3s": 2}
    _, dispatch = solve_and_check(
        build_cascade(out, {"max_turbine_m3s": 0}), make_scenarios([50] * 4)
    )
    assert dispatch["upper", "spill_m3s"][0] == pytest.approx([2] * 4)
    assert dispatch["lower", "volume_hm3"][0, -1] == pytest.approx(2 * 2 * 0.0036)


def test_min_flow_is_turbined_only_if_profitable():
    reservoir = make_hydro(max_pump_m3s=0, inflow_m3s=4, min_flow_m3s=4)
    plant = vpp.Plant(hydro=[reservoir])
    solution, dispatch = solve_and_check(plant, make_scenarios([-5, 10, 100]))
    assert plant.recourse.kind == "kernel"
    assert dispatch["lake", "spill_m3s"][0] == pytest.approx([4, 0, 0])
    assert solution.objective_eur == pytest.approx(4 * MW_PER_M3S * 110)


@pytest.mark.parametrize(
    "plant",
    [
        vpp.Plant(hydro=[make_hydro(max_pump_m3s=0, min_flow_m3s=200)]),
        build_cascade(lower={"min_flow_m3s": 1}),
    ],
)
def test_infeasible_min_flow_is_named(plant):
    with pytest.raises(vpp.InfeasibleError, match="min_flow_m3s = "):
        vpp.solve(plant, make_scenarios([50] * 4))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: build_cascade(lower={"downstream": "upper"}),
            "loop, 'upper' -> 'lower' -> 'upper'",
        ),
        (lambda: build_cascade({"downstream": "upper"}), "loop, 'upper' -> 'upper'"),
        (lambda: build_cascade({"downstream": "sea"}), "downstream of 'upper' is 'sea'"),
        (lambda: make_hydro(delay_h=2), "delay_h needs downstream"),
        (lambda: vpp.Plant(ppa=[{"name": "P", "asset": "mill", "eur_per_mwh": 1}]), "'mill'"),
        (
            lambda: vpp.Plant(
                wind=[make_wind_farm()],
                ppa=[
                    {"name": name, "asset": "farm", "eur_per_mwh": 1, "share": 0.6} for name in "PQ"
                ],
            ),
            "together sell more than all of 'farm'",
        ),
        (lambda: make_battery(min_energy_mwh=6), "min_energy_mwh"),
        (lambda: make_thermal(must_run=0.5), "0 or 1"),
        (
            lambda: make_thermal(availability=build_step_series(HOURS, 1, 95)),
            "95 at 2024-01-08 05:00 UTC",
        ),
        (lambda: make_thermal(variable_cost_eur_per_mwh="40,5"), "valid number"),
    ],
)
def test_invalid_plant_error_names_key(build, message):
    with pytest.raises(ValidationError, match=message):
        build()


def test_cycles_are_limited_by_market_day_and_carried_within_one():
    store = make_battery(**LOSSLESS, energy_mwh=10, cycles_per_day=1.5, initial_cycles_used=1)
    plant = vpp.Plant(battery=[store])
    horizon = vpp.Horizon(pd.Timestamp("2024-01-08 20:00", tz="Europe/Madrid"), 10)
    sample = vpp.Scenarios(horizon, [[1, 101] * 5])
    solution, dispatch = solve_and_check(plant, sample)
    delivered_mwh = dispatch["battery", "discharge_mw"][0]
    assert [delivered_mwh[:4].sum(), delivered_mwh[4:].sum()] == pytest.approx([5, 15])

    def carry_state(periods):
        state = simulate_final_state(plant, solution.decision, sample.until(periods))
        return state["battery"]["initial_cycles_used"]

    assert [carry_state(2), carry_state(4), carry_state(6)] == pytest.approx([1.5, 0, 1])


def test_battery_keeps_min_energy():
    store = make_battery(
        **LOSSLESS | {"initial_energy_mwh": 9}, min_energy_mwh=4, final_energy_mwh=0
    )
    solution, _ = solve_and_check(vpp.Plant(battery=[store]), make_scenarios([100]))
    assert solution.objective_eur == pytest.approx(500)


def test_lp_covers_only_assets_without_kernel(monkeypatch):
    solved = []
    by_lp = price_response.compute_presolved_profits_eur

    def record_call(sample, part):
        solved.append([asset.name for asset in part.assets])
        return by_lp(sample, part)

    monkeypatch.setattr(price_response, "compute_presolved_profits_eur", record_call)
    stores = [make_battery(tax_rate=0.07), make_battery(name="limited", cycles_per_day=1)]
    plant = replace_fields(build_cascade(), thermal=[make_thermal()], battery=stores)
    vpp.solve(plant, make_scenarios([[30, 90, 50], [60, 20, 70]]))
    assert solved == [["upper", "lower"]]


@pytest.mark.parametrize(
    ("keys", "rule"),
    [
        ({"battery": [make_battery(cycles_per_day=0.1)]}, "cycles_per_day"),
        ({"battery": [make_battery(availability=0.5)]}, "discharging power"),
        ({"thermal": [make_thermal(availability=0.5)]}, "power limits"),
        ({"thermal": [make_thermal(must_run=1)]}, "must_run"),
        ({"hydro": build_cascade({"delay_h": 3}).hydro}, "water balance"),
        ({"hydro": build_cascade({"min_flow_m3s": 1}).hydro}, "min_flow_m3s"),
        ({"grid": {"export_limit_mw": build_step_series(HOURS, 99, 99, 5)}}, "export_limit_mw"),
        ({"contract": [make_contract(sell=[(7, 99)], lot_mw=5)]}, "lot_mw"),
        ({"contract": [make_contract(sell=[(7, 99)], most_sold_mwh=1)]}, "most_sold_mwh"),
    ],
)
def test_checker_detects_each_violation(keys, rule):
    plant = replace_fields(
        build_cascade(),
        thermal=[make_thermal()],
        battery=[make_battery()],
        contract=[make_contract(sell=[(7, 99)])],
    )
    sample = make_scenarios([90, 10, 200, 200, -500, -500])
    solution, dispatch = solve_and_check(plant, sample)
    broken = find_violations(replace_fields(plant, **keys), solution.decision, sample, dispatch)
    assert any(rule in text for text in broken), broken


def test_settlement_uses_actual_fuel_price_and_availability():
    planned = make_thermal(**FAST_RAMPS, variable_cost_eur_per_mwh=build_step_series(HOURS, 40))
    actual = replace_fields(
        planned,
        variable_cost_eur_per_mwh=build_step_series(HOURS, 70),
        availability=build_step_series(HOURS, 1, 1, 0),
    )
    week = make_scenarios([60] * 4)
    plant = vpp.Plant(thermal=[planned])
    decision = vpp.solve(plant, week).decision
    ledgers = settle_strategies(plant, decision, week, week, vpp.Plant(thermal=[actual]))
    assert decision.commitment == ((1, 1, 1, 1),)
    deficit_eur = 2 * 10 * (21 - 60 / 4)  # the trip's two hours, at the modelled penalty
    assert ledgers["plan"].cash_eur == pytest.approx(2 * (10 * -10 - 100) - 50 - deficit_eur)
    assert ledgers["deterministic"].cash_eur == ledgers["plan"].cash_eur
    assert ledgers["perfect_foresight"].cash_eur == 0
    assert np.array_equal(ledgers["plan"].delivered_mw.round(6), [10, 10, 0, 0])


def test_final_state_respects_actual_export_limit():
    plant = vpp.Plant(
        thermal=[make_thermal(**FAST_RAMPS)], grid={"export_limit_mw": build_step_series(HOURS, 60)}
    )
    actual = replace_fields(
        plant, grid={"export_limit_mw": build_step_series(HOURS, 60, 60, 60, 0)}
    )
    week = make_scenarios([90] * 4)
    state, (notice,) = simulate_plan_state(
        plant, actual, plant, vpp.solve(plant, week).decision, week
    )
    assert state["gas"] == {"initial_status_h": -1, "initial_power_mw": 0}
    assert "could not be kept" in notice


@pytest.mark.parametrize(("signed_mw", "left_share"), [(0, 1), (6 * MW_PER_M3S, 0.5), (99, 0)])
def test_hedge_only_counts_stored_energy_once(signed_mw, left_share):
    reservoir = make_hydro(inflow_m3s=3, max_pump_m3s=0, max_turbine_m3s=99)
    edges = HOURS.times[:5]
    hours = [{"start": start, "end": end} for start, end in pairwise(edges)]
    offers = [make_contract(sell=[(99, 90)], name=str(n), **hours[n]) for n in (1, 2, 3)]
    position = vpp.Position(name="H", mw=signed_mw, eur_per_mwh=50, **hours[0])
    plant = vpp.Plant(hydro=[reservoir], contract=offers, position=[position])
    sample = make_scenarios([50] * 4)
    solution, _ = solve_and_check(limit_contract_volumes(plant, sample), sample)
    assert solution.decision.sell_mw == pytest.approx(left_share * 4 * 3 * MW_PER_M3S)


def test_final_volume_covers_min_flow_after_horizon():
    lower = {"min_flow_m3s": 2, "initial_volume_hm3": 0.0288, "final_volume_hm3": 0}
    plant = build_cascade({"initial_volume_hm3": 1, "final_volume_hm3": 0.964}, lower)
    sample = make_scenarios([1, 1, 1, 100])

    def solve_next_horizon(planned):
        state = simulate_final_state(planned, solve_and_check(planned, sample)[0].decision, sample)
        state["upper"]["final_volume_hm3"] = 0
        return solve_and_check(plant.with_state(state), sample)

    with pytest.raises(vpp.InfeasibleError, match="min_flow_m3s"):
        solve_next_horizon(plant)
    ready = plant.with_state(compute_min_flows_after_end(plant.hydro, sample.horizon))
    _, dispatch = solve_next_horizon(ready)
    assert dispatch["lower", "volume_hm3"][0, 0] == pytest.approx(0)
    solution, unprepared = solve_and_check(plant, sample)
    (broken,) = find_violations(ready, solution.decision, sample, unprepared)
    assert "min_flow_after_end_m3s" in broken
