"""Each asset against a closed form, and each kernel against the LP."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from tests.support.plants import (
    generate_hydro,
    generate_thermal,
    make_hydro,
    make_scenarios,
    make_thermal,
    make_wind_farm,
)
from vpp_models import BadInputError, Decision, InfeasibleError, MeanCvar, Plant, evaluate, solve

SEEDS = st.integers(0, 10**6)
EMPTY_DECISION = Decision((), ())


@pytest.mark.parametrize("subproblem", ["kernel", "lp"])
def test_pumping_cycle_loses_both_efficiencies(subproblem):
    profit = evaluate(
        Plant(hydro=[make_hydro()]),
        make_scenarios([10, 100]),
        [EMPTY_DECISION],
        subproblem=subproblem,
    )
    water_mw = 9.81e-3 * 100 * 10
    assert profit.item() == pytest.approx(100 * water_mw * 0.9 - 10 * water_mw / 0.8)


def test_full_reservoir_pumps_and_spills_at_negative_price():
    reservoir = make_hydro(initial_volume_hm3=2)
    assert reservoir.best_profit_eur(make_scenarios([-20.0])).item() == pytest.approx(
        20 * 9.81 / 0.8
    )


def test_unreachable_final_volume_error_names_keys():
    with pytest.raises(InfeasibleError, match=r"final_volume_hm3.*at most 1\.072"):
        solve(Plant(hydro=[make_hydro(final_volume_hm3=1.1)]), make_scenarios([1, 2]))


@pytest.mark.slow
@given(SEEDS)
@settings(max_examples=20)
def test_reservoir_kernels_match_lp(seed):
    random = np.random.default_rng(seed)
    plant = Plant(hydro=[generate_hydro(random)])
    prices = random.normal(20, 30, (12, random.integers(1, 40))).round(random.choice([-1, 2]))
    sample = make_scenarios(prices, int(random.choice([15, 60])))
    by_lp = evaluate(plant, sample, [EMPTY_DECISION], subproblem="lp")
    np.testing.assert_allclose(
        evaluate(plant, sample, [EMPTY_DECISION]), by_lp, rtol=1e-9, atol=1e-5
    )


def compute_appendix_profit(unit, on, prices):
    """Evaluate Appendix A for one commitment independently: count its hours, and solve by SciPy."""
    before = [int(unit.initially_on)] * abs(unit.initial_status_h)
    status = [1 - before[0]] * 40 + before + list(on)
    cost = unit.fixed_cost_eur_per_h * sum(on)
    rows = []
    limits = []
    for hour in range(len(on)):
        index = len(status) - len(on) + hour
        was_on = status[index - 1]
        is_on_now = status[index]
        if is_on_now > was_on:
            if any(status[index - unit.min_down_h : index]):
                return -np.inf
            cold = not any(status[index - unit.min_down_h - unit.cold_start_h - 1 : index])
            cost += unit.cold_start_eur if cold else unit.hot_start_eur
        if is_on_now < was_on:
            if not all(status[index - unit.min_up_h : index]):
                return -np.inf
            cost += unit.shutdown_eur
        rise = np.eye(len(on))[hour] - np.eye(len(on), k=-1)[hour]
        initial = (unit.initial_power_mw or 0) * (hour == 0)
        rows += [rise, -rise]
        limits += [
            unit.ramp_up_mw_per_h * was_on + unit.startup_ramp_mw * (is_on_now > was_on) + initial,
            unit.ramp_down_mw_per_h * is_on_now
            + unit.shutdown_ramp_mw * (is_on_now < was_on)
            - initial,
        ]
    bounds = [(unit.min_power_mw * is_on, unit.max_power_mw * is_on) for is_on in on]
    best = linprog(unit.variable_cost_eur_per_mwh - prices, rows, limits, bounds=bounds)
    return -best.fun - cost if best.success else -np.inf


@given(SEEDS)
@settings(max_examples=40)
def test_every_commitment_matches_appendix_profit_or_raises(seed):
    random = np.random.default_rng(seed)
    unit = generate_thermal(random)
    prices = random.normal(40, 40, 6)
    plant = Plant(thermal=[unit])
    sample = make_scenarios(prices)
    profits = []
    for on in product((0, 1), repeat=6):
        profits.append(compute_appendix_profit(unit, on, prices))
        if np.isinf(profits[-1]):
            with pytest.raises(BadInputError):
                evaluate(plant, sample, [Decision((on,), ())])
        else:
            assert evaluate(plant, sample, [Decision((on,), ())]).item() == pytest.approx(
                profits[-1], abs=1e-6
            )
    assert solve(plant, sample, MeanCvar(0), gap=0).objective_eur == pytest.approx(
        max(profits), abs=1e-6
    )


@given(SEEDS)
@settings(max_examples=40)
def test_run_table_matches_individual_run_profits(seed):
    random = np.random.default_rng(seed)
    unit = generate_thermal(random)
    sample = make_scenarios(random.normal(35, 15, (5, 60)), int(random.choice([15, 60])))
    horizon = sample.horizon
    weights = random.normal(size=5)
    runs = np.argwhere(np.isfinite(unit.stretch_costs(horizon).run_eur))
    table = unit.run_table_eur(sample.price_eur_per_mwh, weights, horizon)
    direct = unit.run_profits_eur(sample.price_eur_per_mwh, runs, horizon) @ weights
    np.testing.assert_allclose(table[tuple(runs.T)], direct, atol=1e-7)


def test_final_run_has_no_shutdown_ramp():
    solution = solve(Plant(thermal=[make_thermal()]), make_scenarios([100] * 4))
    assert solution.objective_eur == pytest.approx(60 * (20 + 35 + 50 + 50) - 4 * 100 - 50)


def test_power_curve_matches_linear_interpolation():
    turbines = make_wind_farm(power_curve=None, turbine="e-92/2350", turbines=97)
    assert turbines.capacity_mw == pytest.approx(227.95)
    knots, power = np.array([(point.m_per_s, 97 * point.mw) for point in turbines.curve]).T
    speeds = np.concatenate(
        [
            np.random.default_rng(0).uniform(0, 30, 5000),
            knots,
            np.nextafter(knots, 0),
            np.nextafter(knots, 99),
        ]
    )
    np.testing.assert_allclose(
        turbines.available_mw(speeds), np.interp(speeds, knots, power, 0, 0), atol=1e-10
    )


@pytest.mark.parametrize(("curtailable", "profit"), [(True, 50), (False, 30)])
def test_only_curtailable_wind_avoids_negative_prices(curtailable, profit):
    sample = make_scenarios([10, -4], available_mw={"farm": [[5, 5]]})
    assert (
        solve(Plant(wind=[make_wind_farm(curtailable=curtailable)]), sample).objective_eur == profit
    )
