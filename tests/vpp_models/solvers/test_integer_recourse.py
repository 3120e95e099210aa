"""Integer recourse, by dual decomposition and by the extensive form."""

from dataclasses import replace

import pytest

import vpp_models as vpp
from tests.support.plants import make_scenarios, make_thermal, make_wind_farm
from tests.support.portfolios import generate_cogeneration, make_battery
from vpp_models.executors import IN_PROCESS
from vpp_models.formulation import build_extensive_form
from vpp_models.solvers import dual
from vpp_models.solvers.api import select_method
from vpp_models.solvers.dual import solve_lp_relaxation
from vpp_models.solvers.highs import Matrices
from vpp_models.solvers.scenario_milp import Subproblem, get_first_stage_bounds, solve_scenario


def make_motor(**changes):
    return vpp.Flexible(
        **dict(
            make_thermal(
                name="motor", min_up_h=1, min_down_h=1, startup_ramp_mw=50, shutdown_ramp_mw=50
            )
        )
        | changes
    )


def test_duality_gap_closes_only_with_branching(monkeypatch):
    """The tank's level x after the certain hour costs 2 a MWh to buy. Then the boiler is off, or on
    at a cost of 100: one scenario needs it unless x >= 4. The other pays for cooling above x = 0.
    """
    heat = {"heat_network": "town", "max_heat_mw": 20}
    plant = vpp.Plant(
        flexible=[
            make_motor(
                min_power_mw=0,
                fixed_cost_eur_per_h=100,
                hot_start_eur=0,
                cold_start_eur=0,
                variable_cost_eur_per_mwh=0,
                heat_network="town",
                heat_mw_per_mw=1,
                ramp_up_mw_per_h=50,
                ramp_down_mw_per_h=50,
            )
        ],
        heat_network=[vpp.HeatNetwork(name="town", power_mw=0, uncertainty=0.1)],
        heat_store=[vpp.HeatStore(name="tank", energy_mwh=10, initial_energy_mwh=0, **heat)],
        certain_periods=1,
    )
    sample = make_scenarios([[-15, 0]] * 3, available_mw={"town": [[1, 2], [1, 6], [1, 10]]})
    monkeypatch.setattr(dual._Search, "_branch_node", lambda *_: [])
    root = vpp.solve(plant, sample, vpp.MeanCvar(0), method="dual")
    monkeypatch.undo()
    with_branching = vpp.solve(plant, sample, vpp.MeanCvar(0), method="dual")
    by_hand = max(
        -100 - 15 * (1 + x) - 100 * sum(x < need for need in (2, 6, 10)) / 3 for x in (0, 2, 6, 10)
    )
    assert with_branching.status == "optimal"
    assert with_branching.objective_eur == pytest.approx(by_hand)
    assert with_branching.bound_eur == pytest.approx(by_hand)
    assert root.bound_eur > by_hand + 1


def test_second_stage_unit_adapts_to_each_scenario():
    sample = make_scenarios([[10], [90]])
    assert vpp.solve(
        vpp.Plant(flexible=[make_motor()]), sample, vpp.MeanCvar(0)
    ).objective_eur == pytest.approx((50 * 50 - 150) / 2)


def test_exclusive_storage_cannot_dissipate_energy():
    sample = make_scenarios([-50])
    free, exclusive = (
        vpp.solve(
            vpp.Plant(battery=[make_battery(initial_energy_mwh=20, exclusive_modes=is_exclusive)]),
            sample,
        ).objective_eur
        for is_exclusive in (False, True)
    )
    assert (free, exclusive) == pytest.approx((50 * 2.8, 0))


def test_l_shaped_rejects_integer_recourse_and_auto_gives_reason():
    plant = vpp.Plant(flexible=[make_motor()], grid=vpp.Grid(export_limit_mw=30))
    sample = make_scenarios([50, 60])
    with pytest.raises(vpp.BadInputError, match="'motor' is committed in the second stage"):
        vpp.solve(plant, sample, method="l-shaped")
    assert [select_method(plant, sample.horizon, count)[0] for count in (2, 10**6)] == [
        "extensive",
        "dual",
    ]
    with pytest.raises(vpp.BadInputError, match="differs between the scenarios in period 2"):
        vpp.solve(
            vpp.Plant(wind=[make_wind_farm()], certain_periods=2),
            make_scenarios([[1, 2]] * 2, available_mw={"farm": [[1, 2], [1, 3]]}),
        )


@pytest.mark.parametrize("method", ["dual", "extensive"])
def test_unmet_heat_demand_is_infeasible(method):
    plant = vpp.Plant(
        heat_network=[vpp.HeatNetwork(name="town", power_mw=3)],
        boiler=[
            vpp.Boiler(
                name="boiler", heat_network="town", min_heat_mw=4, max_heat_mw=9, cost_eur_per_mwh=1
            )
        ],
    )
    with pytest.raises(vpp.InfeasibleError, match="'town'"):
        vpp.solve(plant, make_scenarios([50]), method=method)


@pytest.mark.slow
def test_time_limit_returns_plan_and_valid_bound():
    plant, sample = generate_cogeneration(1)
    stopped, best = (
        vpp.solve(plant, sample, method="dual", time_limit_s=limit) for limit in (0, None)
    )
    assert stopped.status == "time_limit"
    assert stopped.objective_eur <= best.objective_eur + 1e-6 < stopped.bound_eur


def test_initial_multipliers_bound_is_as_tight_as_lp_relaxation():
    plant, sample = generate_cogeneration(4)
    model, _ = build_extensive_form(plant, sample, vpp.MeanCvar(0))
    relaxation = Matrices.from_model(model).to_highs()
    relaxation.run()
    tasks = [
        Subproblem(scenario, *get_first_stage_bounds(plant, sample.horizon), weight=weight, gap=0)
        for scenario, weight in zip(sample.blocks(1), sample.probability, strict=True)
    ]
    multipliers = solve_lp_relaxation(plant, tasks, IN_PROCESS).multipliers

    def bound_eur(by_scenario):
        priced = [
            replace(task, multipliers=multiplier_row)
            for task, multiplier_row in zip(tasks, by_scenario, strict=True)
        ]
        return sum(solve_scenario(task, plant).bound_eur for task in priced)

    best_eur = vpp.solve(plant, sample, vpp.MeanCvar(0), method="extensive").objective_eur
    assert best_eur - 1e-4 <= bound_eur(multipliers) <= relaxation.getObjectiveValue() + 1e-4
    assert bound_eur(multipliers) < bound_eur(0 * multipliers) - 1
