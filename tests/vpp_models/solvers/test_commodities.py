"""Sampled fuel prices, gas and CO2 hedges, and ensembles, through every solver and the checks."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from vpp_models import Contract, Horizon, MeanCvar, Plant, Scenarios, WorstCase, solve
from vpp_models.errors import BadInputError
from vpp_models.markets.positions import Position
from vpp_models.policies.hedge_limits import limit_contract_volumes
from vpp_models.portfolio.plant import Decision
from vpp_models.series import Steps
from vpp_models.settlement.baselines import settle_decision
from vpp_models.solvers.api import compute_checked_dispatch, evaluate
from vpp_models.solvers.information import compute_wait_and_see_eur

HORIZON = Horizon(pd.Timestamp("2025-01-06", tz="UTC"), 6)
TERM = {"start": HORIZON.start, "end": HORIZON.start + pd.Timedelta(hours=12)}


def make_steps(column, *members):
    ensemble = [[value] for value in members] if len(members) > 1 else []
    return Steps(column=column, times=[HORIZON.start], values=[np.mean(members)], members=ensemble)


def make_unit(**keys):
    return {
        "name": "ccgt",
        "min_power_mw": 40,
        "max_power_mw": 100,
        "min_up_h": 1,
        "min_down_h": 1,
        "cold_start_h": 0,
        "initial_status_h": -5,
        **dict.fromkeys(["startup_ramp_mw", "shutdown_ramp_mw"], 100),
        **dict.fromkeys(["ramp_up_mw_per_h", "ramp_down_mw_per_h"], 100),
        **dict.fromkeys(["fixed_cost_eur_per_h", "hot_start_eur", "cold_start_eur"], 0),
        "variable_cost_eur_per_mwh": 0,
        "fuel_mwh_per_mwh": 2,
        "fuel_eur_per_mwh": make_steps("gas", 30),
        "co2_t_per_fuel_mwh": 0.2,
        "co2_eur_per_t": make_steps("eua", 50),
    } | keys


def make_scenarios(power, gas, co2):
    power, gas, co2 = (np.outer(values, np.ones(6)) for values in (power, gas, co2))
    return Scenarios(HORIZON, power, fuel_prices={"gas": gas, "eua": co2})


CONTRACTS = [
    {"name": "power", "sell": [{"mw": 100, "eur_per_mwh": 149}]},
    {"name": "gas", "commodity": "gas", "buy": [{"mw": 500, "eur_per_mwh": 30.5}]},
    {"name": "co2", "commodity": "co2", "buy": [{"tonnes": 2000, "eur_per_t": 51}], **TERM},
]
POSITIONS = [
    {"name": "gas held", "commodity": "gas", "mw": -50, "eur_per_mwh": 28},
    {"name": "co2 held", "commodity": "co2", "tonnes": -120, "eur_per_t": 45, **TERM},
]


def test_worst_case_locks_in_the_clean_spark_spread():
    corners = np.array(np.meshgrid([130, 170], [20, 40], [30, 70])).reshape(3, -1)
    plant = Plant(thermal=[make_unit()], contract=CONTRACTS, position=POSITIONS)
    solution = solve(plant, make_scenarios(*corners), WorstCase())

    # 100 MW burn 200 MW of gas and emit 40 t/h, of which the positions hold 50 MW and 10 t/h.
    assert solution.decision.net_sell_mw == pytest.approx((100, -150, -30))
    locked_eur_per_h = 100 * 149 - 150 * 30.5 - 50 * 28 - 30 * 51 - 10 * 45
    assert solution.objective_eur == pytest.approx(6 * locked_eur_per_h)
    assert plant.sum_power_mw(solution.decision) == pytest.approx((100, 0))
    assert plant.contract[2].block_rows(-30)[0]["signed_tonnes"] == 360


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"grid": {"export_limit_mw": 80}},
        {"pool": {"fee_eur_per_mwh": 1}},
        {"connection": [{"name": "site", "export_limit_mw": 80}]},
    ],
    ids=["kernels", "limited", "pool cost", "split"],
)
def test_l_shaped_matches_extensive_form_and_checks(keys):
    rng = np.random.default_rng(1)
    shape = (8, 6)
    fuel_prices = {"gas": rng.uniform(15, 45, shape), "eua": rng.uniform(30, 70, shape)}
    scenarios = Scenarios(HORIZON, rng.uniform(50, 140, shape), fuel_prices=fuel_prices)
    unit = make_unit(
        segments=[{"mw": 60}, {"mw": 40, "fuel_mwh_per_mwh": 0.4}],
        hot_start_eur=300,
        cold_start_eur=300,
        connection="site" if "connection" in keys else None,
    )
    contracts = [CONTRACTS[0] | {"sell": [{"mw": 100, "eur_per_mwh": 95}]}, *CONTRACTS[1:]]
    plant = Plant(thermal=[unit], contract=contracts, position=POSITIONS, **keys)
    risk = MeanCvar(beta=0.8, alpha=0.75)

    solution = solve(plant, scenarios, risk)
    expected = solve(plant, scenarios, risk, method="extensive")
    assert solution.objective_eur == pytest.approx(expected.objective_eur, rel=1e-5)
    decision = Decision(((1,) * 6,), (20, -70, -10))
    compute_checked_dispatch(scenarios, plant, decision)
    profits_eur = evaluate(plant, scenarios, [decision])[0]
    assert (plant.lowest_profit_eur(scenarios) <= profits_eur).all()


def test_perfect_foresight_buys_gas_only_below_spot():
    plant = Plant(contract=CONTRACTS[1:2], commodities={"gas_eur_per_mwh": make_steps("gas", 30)})
    profits_eur = compute_wait_and_see_eur(make_scenarios([0, 0], [20, 40], [0, 0]), plant)
    assert profits_eur == pytest.approx([0, 500 * 6 * 9.5])


def test_settlement_pays_fuel_hedges_at_the_actual_prices():
    unit = make_unit(fuel_eur_per_mwh=make_steps("gas", 40), co2_eur_per_t=make_steps("eua", 60))
    plant = Plant(thermal=[unit], contract=CONTRACTS, position=POSITIONS)
    outcome = Scenarios(HORIZON, np.full((1, 6), 120.0))
    decision = Decision(((1,) * 6,), (100, -150, -30))
    ledger = settle_decision(plant, decision, decision, outcome)
    assert ledger.cash_eur == pytest.approx(6 * (14900 - 150 * 30.5 - 1400 - 1530 - 450))


def test_hedge_only_limits_purchases_to_unhedged_consumption():
    plant = Plant(thermal=[make_unit()], contract=CONTRACTS, position=POSITIONS)
    expensive = make_scenarios([150], [40], [70])
    limited = limit_contract_volumes(plant, expensive)
    assert [each.most_bought_mwh for each in limited.contract] == pytest.approx([0, 900, 180])
    assert [each.most_sold_mwh for each in limited.contract] == pytest.approx([600, 300, 60])
    decision = solve(limited, expensive, MeanCvar(beta=0)).decision
    assert decision.net_sell_mw[1:] == pytest.approx((-150, -30))
    compute_checked_dispatch(expensive, limited, decision)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"commodity": "co2", "tonnes": 1, "eur_per_t": 1}, "needs start and end"),
        ({"commodity": "co2", "mw": 1, "eur_per_mwh": 1, **TERM}, "takes tonnes and eur_per_t"),
        ({"tonnes": 1, "eur_per_t": 1, **TERM}, 'need commodity = "co2"'),
        ({"commodity": "gas", "eur_per_mwh": 1}, "mw\n  Field required"),
    ],
)
def test_position_rejects_keys_of_another_commodity(keys, message):
    with pytest.raises(ValidationError, match=message):
        Position(name="hedge", **keys)


def test_contract_rejects_megawatts_of_co2():
    with pytest.raises(ValidationError, match="takes tonnes and eur_per_t"):
        Contract(name="co2", commodity="co2", buy=[{"mw": 1, "eur_per_mwh": 1}], **TERM)


def test_gas_position_needs_a_unique_spot_price():
    units = [make_unit(), make_unit(name="coal", fuel_eur_per_mwh=12)]
    plant = Plant(thermal=units, position=POSITIONS[:1])
    with pytest.raises(BadInputError, match=r"set gas_eur_per_mwh under \[commodities\]"):
        solve(plant, make_scenarios([50], [30], [50]))


def make_hydro(inflow_m3s, availability, **keys):
    return {
        "name": "dam",
        "head_m": 100,
        "turbine_efficiency": 0.9,
        "max_turbine_m3s": 50,
        "initial_volume_hm3": 1,
        "min_volume_hm3": 0,
        "max_volume_hm3": 2,
        "inflow_m3s": inflow_m3s,
        "availability": availability,
    } | keys


@pytest.mark.parametrize(
    "keys", [{}, {"grid": {"export_limit_mw": 20}}, {"pool": {"fee_eur_per_mwh": 1}}]
)
def test_each_scenario_is_dispatched_on_its_member(keys):
    members = [(5, 1.0), (30, 0.5)]
    inflows, shares = zip(*members, strict=True)
    hydro = make_hydro(make_steps("inflow", *inflows), make_steps("share", *shares))
    plant = Plant(hydro=[hydro], **keys)
    prices = np.random.default_rng(2).uniform(20, 90, (4, 6))
    scenarios = Scenarios(HORIZON, prices, member=[1, 0, 0, 1])
    idle = Decision((), ())

    expected_eur = [
        evaluate(
            Plant(hydro=[make_hydro(*members[member])], **keys), Scenarios(HORIZON, [path]), [idle]
        )[0, 0]
        for member, path in zip(scenarios.member, prices, strict=True)
    ]
    assert evaluate(plant, scenarios, [idle])[0] == pytest.approx(expected_eur)
    turbined_m3s = compute_checked_dispatch(scenarios, plant, idle)["dam", "turbine_m3s"]
    assert turbined_m3s[1:3].mean(axis=1) == pytest.approx([5, 5])
    with pytest.raises(BadInputError, match="cannot sample members"):
        solve(plant, scenarios, method="extensive")


def test_dry_member_keeps_all_its_water_if_the_target_is_unreachable():
    hydro = make_hydro(make_steps("inflow", 5, 45), 1, final_volume_hm3=1 + 20 * 6 * 0.0036)
    scenarios = Scenarios(HORIZON, np.full((2, 6), 50.0), member=[0, 1])
    (profits_eur,) = evaluate(Plant(hydro=[hydro]), scenarios, [Decision((), ())])
    assert profits_eur == pytest.approx([0, 25 * 6 * 0.8829 * 50], abs=1e-3)


def test_scenarios_reject_timestamps_that_are_not_the_horizon():
    quarters = pd.date_range(HORIZON.start, periods=6, freq="15min")
    for prices in (pd.DataFrame(np.ones((2, 6)), columns=quarters), [pd.Series(1.0, quarters)]):
        with pytest.raises(BadInputError, match="6 periods of 60 minutes"):
            Scenarios(HORIZON, prices)
    with pytest.raises(BadInputError, match="transpose it"):
        Scenarios(HORIZON, pd.DataFrame(np.ones((6, 6)), index=quarters))
    local_times = HORIZON.times.tz_convert("Europe/Madrid")
    assert len(Scenarios(HORIZON, pd.DataFrame(np.ones((2, 6)), columns=local_times))) == 2
