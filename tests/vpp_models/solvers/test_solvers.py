"""Solvers compared with proven optima, with each other, and with hand calculations."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from storage.config.reader import read_plant_file
from storage.series.scenarios import read_scenarios
from tests.support.commands import EXAMPLES
from tests.support.plants import (
    generate_problem,
    generate_thermal,
    make_contract,
    make_hydro,
    make_scenarios,
    make_thermal,
    make_wind_farm,
)
from tests.support.tiers import case, seeds
from vpp_models import (
    BadInputError,
    Hydro,
    LocalExecutor,
    MeanCvar,
    Plant,
    SolverError,
    WorstCase,
    evaluate,
    solve,
)
from vpp_models.risk.cvar import compute_cvar_eur
from vpp_models.solvers.api import compute_checked_dispatch
from vpp_models.solvers.information import compute_information_value, compute_wait_and_see_eur
from vpp_models.solvers.master import RunMaster

SEEDS = st.integers(0, 10**6)
OPTIMA = list(pd.read_csv(Path(__file__).with_name("optima.csv")).itertuples(index=False))
EXTENSIVE_GATE_COUNT = 5  # later rows take up to a minute each
PAPER_ALGORITHMS = [
    "single-cut",
    "multi-cut",
    *(f"alg{n}-{ev}-{cvar}" for n in "12" for ev in ("sc", "mc") for cvar in ("sc", "mc")),
]


def _list_reference_cases():
    for number, row in enumerate(OPTIMA):
        name = f"{row.plant[:-5]}-{row.beta}-{row.alpha}"
        yield case(row, {}, id=f"{name}-kernel", quick=True)
        yield case(row, {"subproblem": "lp"}, id=f"{name}-lp", quick=number == 1)
        tier = pytest.mark.slow if number < EXTENSIVE_GATE_COUNT else pytest.mark.exhaustive
        yield pytest.param(row, {"method": "extensive"}, id=f"{name}-extensive", marks=tier)


@cache
def _load_reference_problem(plant_name, scenario_file):
    plant = read_plant_file(EXAMPLES / plant_name).plant
    sample, _ = read_scenarios(scenario_file, plant)
    return plant, sample


@pytest.mark.parametrize(("row", "options"), list(_list_reference_cases()))
def test_solver_reaches_reference_optimum(real, row, options):
    plant, sample = _load_reference_problem(row.plant, real / "reference" / row.scenarios)
    solution = solve(plant, sample, MeanCvar(row.beta, row.alpha), **options)
    assert solution.status == "optimal"
    assert solution.objective_eur == pytest.approx(row.objective_eur, rel=1e-6)
    assert solution.bound_eur == pytest.approx(row.objective_eur, rel=1.01e-6)


def _assert_same_optimum(solution, extensive):
    assert solution.status == extensive.status == "optimal"
    for value in (solution.objective_eur, solution.bound_eur, extensive.objective_eur):
        assert value == pytest.approx(extensive.bound_eur, rel=1e-7, abs=1e-3)


@pytest.mark.parametrize("seed", seeds(4, quick=[0]))
def test_branching_closes_a_fractional_relaxation(seed, monkeypatch):
    """Scenarios that mirror each other make a mixture of commitments better than any one."""
    random = np.random.default_rng(seed)
    swing = random.normal(0, 30, (3, 16))
    plant = Plant(
        thermal=[make_thermal(), make_thermal(name="coal", min_up_h=4, fixed_cost_eur_per_h=20)]
    )
    problem = plant, make_scenarios(48 + np.vstack([swing, -swing])), WorstCase()
    depths = []
    original = RunMaster.solve

    def record_call(master, fixed, cutoff):
        depths.append(len(fixed))
        return original(master, fixed, cutoff)

    monkeypatch.setattr(RunMaster, "solve", record_call)
    solution = solve(*problem, gap=0)
    assert max(depths) > 0
    _assert_same_optimum(solution, solve(*problem, method="extensive", gap=0))


@pytest.mark.slow
@pytest.mark.parametrize(
    "risk", [MeanCvar(0), MeanCvar(0.5, 0.6), MeanCvar(1, 0.6), WorstCase()], ids=str
)
def test_paper_algorithms_match_extensive_form(risk):
    random = np.random.default_rng(3)
    plant = Plant(
        thermal=[make_thermal()],
        hydro=[make_hydro()],
        wind=[make_wind_farm()],
        contract=[make_contract([(20, 45), (20, 41)], [(20, 44)])],
    )
    paths = make_scenarios(
        47 + random.normal(0, 9, (3, 1)) + random.normal(0, 20, (3, 6)), probability=[0.5, 0.3, 0.2]
    )
    sample = paths.with_members({"farm": random.uniform(0, 20, (2, 6))})
    extensive = solve(plant, sample, risk, method="extensive", gap=0)
    assert sum(extensive.decision.commitment[0]) > 0
    for algorithm in ["run-cuts", *PAPER_ALGORITHMS]:
        _assert_same_optimum(solve(plant, sample, risk, algorithm=algorithm, gap=1e-9), extensive)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", PAPER_ALGORITHMS)
def test_paper_algorithms_match_extensive_form_on_random_plants(algorithm):
    problem = generate_problem(PAPER_ALGORITHMS.index(algorithm), hours=5)
    _assert_same_optimum(solve(*problem, algorithm=algorithm, gap=1e-9), solve(*problem, gap=0))


def test_each_distinct_price_path_is_dispatched_once(monkeypatch):
    dispatched = []
    original = Hydro.best_profit_eur

    def record_call(reservoir, block):
        dispatched.append(len(block))
        return original(reservoir, block)

    monkeypatch.setattr(Hydro, "best_profit_eur", record_call)
    random = np.random.default_rng(0)
    plant = Plant(thermal=[make_thermal()], hydro=[make_hydro()], wind=[make_wind_farm()])
    sample = make_scenarios(random.normal(50, 20, (4, 8))).with_members(
        {"farm": random.uniform(0, 20, (51, 8))}
    )
    solution = solve(plant, sample)
    assert dispatched == [4]
    np.testing.assert_allclose(
        solution.profits_eur, evaluate(plant, sample, [solution.decision])[0]
    )


@pytest.mark.parametrize("method", ["l-shaped", "extensive"])
def test_contract_is_never_both_bought_and_sold(method):
    plant = Plant(contract=[make_contract(sell=[(10, 60)], buy=[(10, 45)])])
    solution = solve(plant, make_scenarios([50, 50]), method=method)
    assert solution.decision.sell_mw == 10
    assert solution.decision.buy_mw == 0
    assert solution.objective_eur == pytest.approx(2 * 10 * 10)


def test_peak_delivers_on_weekdays_from_eight_to_twenty():
    plant = Plant(contract=[make_contract(sell=[(1, 60)], product="peak")])
    week = make_scenarios(np.full(168, 50))
    assert solve(plant, week).objective_eur == pytest.approx(5 * 12 * 10)
    # The hours that begin at 05:00 to 08:00 in Madrid.
    assert plant.deliveries(week.horizon)[0, :4].tolist() == [0, 0, 0, 1]


def test_pure_cvar_hedges_certain_wind_in_full():
    plant = Plant(wind=[make_wind_farm()], contract=[make_contract(sell=[(30, 49)])])
    sample = make_scenarios([[30], [70]], available_mw={"farm": [[12], [12]]})
    assert solve(plant, sample, MeanCvar(1, 0.5)).decision.sell_mw == pytest.approx(12)
    assert solve(plant, sample, MeanCvar(0)).decision.sell_mw == 0


def test_cvar_weights_boundary_scenario_fractionally():
    profits = np.array([30.0, 10, 20, 40])
    assert compute_cvar_eur(profits, 0.6) == pytest.approx((10 * 0.25 + 20 * 0.15) / 0.4)
    assert compute_cvar_eur(profits, 0.5, np.array([0.1, 0.2, 0.0, 0.7])) == pytest.approx(
        (2 + 3 + 8) / 0.5
    )
    assert compute_cvar_eur(profits, 0) == 25


@given(SEEDS)
@settings(max_examples=20)
def test_objective_decreases_with_risk_aversion_to_worst_case(seed):
    plant, sample, _ = generate_problem(seed)
    risks = [
        *(MeanCvar(beta, 0.7) for beta in (0, 0.5, 1)),
        MeanCvar(1, 1 - sample.probability.min()),
        WorstCase(),
    ]
    values = [solve(plant, sample, risk, gap=0).objective_eur for risk in risks]
    assert (np.diff(values[:3]) <= 1e-4).all()
    assert values[3] == pytest.approx(values[4], abs=1e-4)


@pytest.mark.parametrize(
    "options", [{}, case({"method": "extensive"}, quick=False), {"algorithm": "multi-cut"}], ids=str
)
def test_time_limit_returns_feasible_plan_and_valid_bound(options):
    random = np.random.default_rng(1)
    plant = Plant(
        thermal=[make_thermal(), generate_thermal(random, "other")],
        contract=[make_contract([(60, 44)])],
    )
    sample = make_scenarios(45 + random.normal(0, 10, (30, 1)) + random.normal(0, 25, (30, 48)))
    stopped = solve(plant, sample, MeanCvar(1), time_limit_s=0, **options)
    best = solve(plant, sample, MeanCvar(1))
    assert stopped.status == "time_limit"
    assert stopped.objective_eur <= best.bound_eur
    assert stopped.bound_eur >= best.objective_eur
    assert compute_cvar_eur(evaluate(plant, sample, [stopped.decision])[0], 0.9) == pytest.approx(
        stopped.objective_eur
    )


def test_threads_do_not_change_the_result():
    sample = make_scenarios(np.random.default_rng(0).normal(45, 25, (2500, 12)))
    plant = Plant(thermal=[make_thermal()], contract=[make_contract([(60, 44)])])
    one, two = (solve(plant, sample, executor=LocalExecutor(threads)) for threads in (1, 2))
    assert one.decision == two.decision
    assert one.objective_eur == two.objective_eur


def test_asset_without_kernel_is_dispatched_by_lp(monkeypatch):
    plant = Plant(thermal=[make_thermal()], hydro=[make_hydro()])
    sample = make_scenarios([[10, 90, 50], [70, 20, 60]])
    expected = solve(plant, sample).objective_eur
    monkeypatch.delattr(Hydro, "best_profit_eur")
    assert solve(plant, sample).objective_eur == pytest.approx(expected)
    with pytest.raises(BadInputError, match="'lake' has no kernel"):
        solve(plant, sample, subproblem="kernel")


def test_cross_check_detects_incorrect_kernel(monkeypatch):
    plant = Plant(hydro=[make_hydro()])
    sample = make_scenarios([10, 90])
    decision = plant.idle_decision(sample.horizon)
    assert compute_checked_dispatch(sample, plant, decision)["lake", "volume_hm3"].tolist() == [
        pytest.approx([1.036, 1])
    ]
    monkeypatch.setattr(Hydro, "best_profit_eur", lambda *_: np.zeros(1))
    with pytest.raises(SolverError, match="kernels and the LP differ"):
        compute_checked_dispatch(sample, plant, decision)


@given(SEEDS)
@example(2954)  # a position that rounding would move off the edge of its block
@settings(max_examples=25)
def test_value_of_information_is_non_negative(seed):
    plant, sample, risk = generate_problem(seed)
    standalone = [
        solve(plant, sample.part(n, n + 1), gap=0).objective_eur for n in range(len(sample))
    ]
    np.testing.assert_allclose(compute_wait_and_see_eur(sample, plant), standalone, atol=1e-4)
    value = compute_information_value(plant, sample, risk)
    assert (
        value.mean_forecast_eur - 1e-6
        <= value.stochastic.objective_eur
        <= value.wait_and_see_eur + 1e-6
    )


def test_vss_and_evpi_match_hand_calculation():
    plant = Plant(wind=[make_wind_farm()], contract=[make_contract(sell=[(12, 49)])])
    sample = make_scenarios([[30], [70]], available_mw={"farm": [[12], [12]]})
    averse, neutral = (
        compute_information_value(plant, sample, MeanCvar(beta, 0.5)) for beta in (1, 0)
    )
    assert (averse.vss_eur, averse.evpi_eur) == pytest.approx((12 * 19, 0))
    assert (neutral.vss_eur, neutral.evpi_eur) == pytest.approx((0, 12 * 19 / 2))
