"""Outages at a horizon's boundaries: an early one is forced, and the next one is anticipated."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.plants import (
    START,
    generate_thermal,
    make_hydro,
    make_picker,
    make_scenarios,
    make_thermal,
)
from tests.support.portfolios import make_outage
from tests.support.tiers import seeds
from vpp_models.checks.dispatch import find_violations
from vpp_models.kernels.commitment import find_runs
from vpp_models.notices import Code
from vpp_models.settlement.final_state import simulate_final_state, simulate_plan_state
from vpp_models.solvers.api import compute_checked_dispatch

AT_FULL_OUTPUT = {"initial_status_h": 9, "initial_power_mw": 50}
HIGH_PRICES = make_scenarios([100] * 4)


def solve_unit(unit, sample=HIGH_PRICES):
    """Return the plant of `unit`, its optimal decision, and the checked output."""
    plant = vpp.Plant(thermal=[unit])
    decision = vpp.solve(plant, sample).decision
    return plant, decision, compute_checked_dispatch(sample, plant, decision)["gas", "net_mw"][0]


def list_notice_codes(plant, horizon=HIGH_PRICES.horizon):
    return [notice.code for notice in plant.outage_notices(horizon)]


@pytest.mark.parametrize(
    ("start_h", "output_mw", "notices"),
    [
        (4, [50, 50, 35, 20], [Code.OUTAGE_AHEAD]),
        (5.5, [50, 50, 50, 35], [Code.OUTAGE_AHEAD]),
        (6, [50, 50, 50, 50], []),
        (2, [35, 20, 0, 0], []),
        (1, [35, 0, 0, 0], [Code.FORCED_OUTAGE]),
        (0, [0, 0, 0, 0], [Code.FORCED_OUTAGE]),
    ],
)
def test_unit_ramps_down_for_outage_or_trips(start_h, output_mw, notices):
    plant, _, power_mw = solve_unit(
        make_thermal(**AT_FULL_OUTPUT, outages=[make_outage(start_h, 30)])
    )
    assert power_mw == pytest.approx(output_mw)
    assert list_notice_codes(plant) == notices


def test_anticipated_outage_causes_no_trip_in_next_horizon():
    plant, decision, _ = solve_unit(make_thermal(**AT_FULL_OUTPUT, outages=[make_outage(4, 30)]))
    following = plant.with_state(simulate_final_state(plant, decision, HIGH_PRICES))
    assert not list_notice_codes(following, vpp.Horizon(HIGH_PRICES.horizon.end, 4))


def test_forced_outage_overrides_min_up_but_not_feasible_ramp():
    unit = make_thermal(
        initial_status_h=1, initial_power_mw=40, min_up_h=8, outages=[make_outage(2, 30)]
    )
    plant, _, power_mw = solve_unit(unit)
    assert power_mw == pytest.approx([35, 20, 0, 0])
    (notice,) = plant.outage_notices(HIGH_PRICES.horizon)
    assert "min_up_h = 8" in notice
    assert "trips" not in notice


def test_start_leaves_min_up_time_before_next_outage():
    spike = make_scenarios([0, 0, 0, 500])
    plant, decision, _ = solve_unit(make_thermal(min_up_h=4, outages=[make_outage(5, 30)]), spike)
    assert decision.commitment == ((0, 1, 1, 1),)
    late = vpp.Decision(((0, 0, 0, 1),), ())
    with pytest.raises(vpp.BadInputError, match="too near"):
        vpp.evaluate(plant, spike, [late])
    series = {("gas", "net_mw"): np.array([[0, 0, 0, 20.0]])}
    assert "outage ahead" in find_violations(plant, late, spike, series)[0]
    assert simulate_final_state(plant, late, spike)["gas"]["initial_status_h"] == 1


def test_checker_allows_only_forced_violations():
    for start_h, output_mw, rule in (
        (4, [50, 50, 50, 35], "outage ahead by 15"),
        (1, [50, 0, 0, 0], "shutdown_ramp_mw by 15"),
        (3, [35, 0, 0, 0], "shutdown_ramp_mw by 15"),
    ):
        plant = vpp.Plant(
            thermal=[make_thermal(**AT_FULL_OUTPUT, outages=[make_outage(start_h, 30)])]
        )
        decision = vpp.Decision((tuple(int(mw > 0) for mw in output_mw),), ())
        series = {("gas", "net_mw"): np.array([output_mw], float)}
        (broken,) = find_violations(plant, decision, HIGH_PRICES, series)
        assert rule in broken


def test_commitment_is_fitted_around_new_outage():
    horizon = vpp.Horizon(START, 8)
    unit = make_thermal(**AT_FULL_OUTPUT, outages=[make_outage(1, 2)])
    assert unit.fitted_commitment([1] * 8, horizon) == (1, 0, 0, 1, 1, 1, 1, 1)
    assert unit.fitted_commitment([1, 1, 1, 1, 0, 0, 0, 0], horizon) == (1, 0, 0, 0, 0, 0, 0, 0)
    assert make_thermal(**AT_FULL_OUTPUT).fitted_commitment([0] * 8, horizon)[:3] == (1, 1, 0)


def compute_carried_state(plan, present, hours):
    """Return the state and notices that `plan` leaves at high prices, given the plant `present`."""
    sample = make_scenarios([100] * hours)
    return simulate_plan_state(plan, plan, present, vpp.solve(plan, sample).decision, sample)


@pytest.mark.parametrize("section", ["thermal", "flexible"])
@pytest.mark.parametrize(
    ("out_h", "min_down_h", "status_h", "power_mw"),
    [((12, 30), 2, -12, 0), ((19, 22), 2, 2, 35), ((17, 18), 6, 1, 20), ((20, 21), 6, -4, 0)],
)
def test_trip_after_issue_time_changes_carried_state(
    section, out_h, min_down_h, status_h, power_mw
):
    keys = AT_FULL_OUTPUT | {"min_down_h": min_down_h, "variable_cost_eur_per_mwh": 0}
    plan = vpp.Plant(**{section: [dict(make_thermal(**keys))]})
    present = plan.with_state({"gas": {"outages": [make_outage(*out_h)]}})
    state, (notice,) = compute_carried_state(plan, present, 24)
    assert state == {"gas": {"initial_status_h": status_h, "initial_power_mw": power_mw}}
    assert notice.code is Code.FORCED_OUTAGE


def test_reservoir_stores_inflow_during_later_declared_outage():
    reservoir = make_hydro(
        inflow_m3s=20, max_turbine_m3s=60, initial_volume_hm3=100, max_volume_hm3=500
    )
    plan = vpp.Plant(hydro=[reservoir])
    out = plan.with_state({"lake": {"outages": [make_outage(0, 168)]}})
    later = plan.with_state({"lake": {"outages": [make_outage(168, 200)]}})
    for planned_plant, current_plant, volume_hm3, notice_count in (
        (plan, out, 112.096, 1),
        (out, plan, 112.096, 0),
        (plan, later, 100, 0),
    ):
        state, notices = compute_carried_state(planned_plant, current_plant, 168)
        assert state["lake"]["initial_volume_hm3"] == pytest.approx(volume_hm3)
        assert len(notices) == notice_count


def test_week_made_infeasible_by_outage_still_has_final_state():
    plan = vpp.Plant(
        thermal=[make_thermal(**AT_FULL_OUTPUT)],
        load=[{"name": "mill", "power_mw": [30]}],
        grid={"import_limit_mw": 0},
    )
    state, (notice,) = compute_carried_state(
        plan, plan.with_state({"gas": {"outages": [make_outage(3, 9)]}}), 8
    )
    assert state["gas"] == {"initial_status_h": -5, "initial_power_mw": 0}
    assert "--state" in notice


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"outages": [make_outage(2, 3)]}, "'gas' has an outage from .* UTC"),
        ({"outages": [make_outage(4, 30)]}, "'gas' has an outage from .* must be ready for"),
        ({"availability": 0.7}, "'gas' has availability = 0.7"),
    ],
)
def test_conflict_names_outage_or_derating(keys, reason):
    plant = vpp.Plant(
        thermal=[make_thermal(**AT_FULL_OUTPUT, **keys)],
        load=[{"name": "mill", "power_mw": [40]}],
        grid={"import_limit_mw": 0},
    )
    with pytest.raises(vpp.InfeasibleError, match=f"import_limit_mw = 0 .*'mill'.*{reason}"):
        vpp.solve(plant, HIGH_PRICES)
    (conflict,) = plant.with_state(
        {"gas": {"outages": [make_outage(40, 50)], "availability": 1}}
    ).conflicts(HIGH_PRICES.horizon)
    assert "'gas'" not in conflict


def draw_unit_with_boundary_outages(random, hours):
    pick = make_picker(random)
    early_h = pick(-1, 0, 0.5, 1, 2, hours - 1)
    late_h = hours + pick(0, 0, 0.25, 1, 2)
    early = make_outage(early_h, early_h + pick(0.25, 1.5))
    late = make_outage(late_h, late_h + 3)
    outages = pick([early], [late], [late, early])
    return generate_thermal(random).model_copy(update={"outages": tuple(outages)})


@pytest.mark.parametrize("seed", seeds(12, quick=[1]))
def test_solvers_and_checker_agree_on_boundary_outages(seed):
    random = np.random.default_rng(seed)
    minutes = (60, 15)[seed % 2]
    hours = int(random.integers(2, 6))
    unit = draw_unit_with_boundary_outages(random, hours)
    plant = vpp.Plant(thermal=[unit])
    sample = make_scenarios(random.normal(80, 50, (2, hours * 60 // minutes)), minutes)
    costs = unit.stretch_costs(sample.horizon)
    allowed = [
        vpp.Decision((on,), ())
        for on in product((0, 1), repeat=hours)
        if np.isfinite(costs.sum_costs_eur(find_runs(on)))
    ]
    profits_eur = vpp.evaluate(plant, sample, allowed)
    by_lp_eur = vpp.evaluate(plant, sample, allowed, subproblem="lp")
    np.testing.assert_allclose(profits_eur, by_lp_eur, atol=1e-6)
    for decision in allowed:
        compute_checked_dispatch(sample, plant, decision)
        assert (
            unit.fitted_commitment(*decision.commitment, sample.horizon),
        ) == decision.commitment

    best_eur = pytest.approx(profits_eur.mean(axis=1).max(), abs=1e-4)
    for options in ({}, {"method": "extensive"}, {"algorithm": "multi-cut"}):
        assert (
            vpp.solve(plant, sample, vpp.MeanCvar(0), gap=1e-9, **options).objective_eur == best_eur
        )
    flexible = vpp.Plant(flexible=[dict(unit)])
    empty = vpp.Decision((), ())
    (flexible_eur,) = vpp.evaluate(flexible, sample, [empty])
    assert flexible_eur == pytest.approx(profits_eur.max(axis=0), rel=1e-5, abs=1e-4)
    compute_checked_dispatch(sample, flexible, empty)


@pytest.mark.parametrize("seed", seeds(40, quick=range(10)))
def test_outage_lookahead_matches_extended_zero_margin_horizon(seed):
    """An outage inside a horizon is enforced by constraints that share no code with lookahead."""
    random = np.random.default_rng(seed)
    minutes = (60, 15)[seed % 2]
    per_hour = 60 // minutes
    gap_h = int(random.integers(0, 3))
    free_hours = {"fixed_cost_eur_per_h": 0, "shutdown_eur": 0}
    unit = generate_thermal(random).model_copy(
        update=free_hours | {"outages": (make_outage(4 + gap_h, 30),)}
    )
    prices = random.normal(70, 50, 4 * per_hour)
    at_cost = np.full((gap_h + 1) * per_hour, unit.variable_cost_eur_per_mwh)
    short, long = (
        vpp.solve(vpp.Plant(thermal=[unit]), make_scenarios(path, minutes), gap=0).objective_eur
        for path in (prices, np.append(prices, at_cost))
    )
    assert short == pytest.approx(long, abs=1e-6)


def test_local_time_outage_is_anticipated_across_clock_change():
    week = vpp.Horizon.week(pd.Timestamp("2025-10-20").date())
    monday = pd.Timestamp("2025-10-27 01:00", tz="Europe/Madrid")
    unit = make_thermal(outages=[{"start": monday, "end": monday + pd.Timedelta(days=1)}])
    assert unit.outage_rules(week).closing_mw == 20 + 15
