"""Terminal values against enumeration, and against one optimisation over two weeks."""

from datetime import date
from itertools import groupby, product

import numpy as np
import pandas as pd
import pytest

from tests.support.plants import make_scenarios, make_thermal
from vpp_models import BadInputError, Flexible, Horizon, MeanCvar, Plant, Scenarios, solve
from vpp_models.kernels.commitment import find_runs
from vpp_models.policies.terminal_value import add_terminal_values, compute_terminal_value_eur

WEEK = Horizon.week(date(2025, 8, 4))
RISK_NEUTRAL = MeanCvar(beta=0)
# With no binding ramp, the status is the unit's whole state, so the terminal value is exact.
NO_RAMPS = dict.fromkeys(
    ["startup_ramp_mw", "shutdown_ramp_mw", "ramp_up_mw_per_h", "ramp_down_mw_per_h"], 200
)


def step_status(unit, status_h, is_on):
    """Return the next status and the switching cost; the cost is infinite if it is forbidden."""
    if is_on == (status_h > 0):
        return status_h + (1 if is_on else -1), 0
    if not is_on:
        return -1, unit.shutdown_eur if status_h >= unit.min_up_h else np.inf
    is_cold = -status_h > unit.min_down_h + unit.cold_start_h
    start_eur = unit.cold_start_eur if is_cold else unit.hot_start_eur
    return 1, start_eur if -status_h >= unit.min_down_h else np.inf


def search_cash_eur(unit, prices, fixed=()):
    """Search every status sequence that begins with `fixed`, keeping the best for each state."""
    margins = prices - unit.variable_cost_eur_per_mwh
    hourly_eur = np.maximum(margins * unit.min_power_mw, margins * unit.max_power_mw).mean(axis=0)
    best = {unit.initial_status_h: 0.0}
    for hour, running_eur in enumerate(hourly_eur - unit.fixed_cost_eur_per_h):
        successors = {}
        for (status_h, cash_eur), is_on in product(best.items(), fixed[hour : hour + 1] or (0, 1)):
            next_h, cost_eur = step_status(unit, status_h, bool(is_on))
            next_h = min(max(next_h, -40), 40)
            total_eur = cash_eur - cost_eur + is_on * running_eur
            successors[next_h] = max(successors.get(next_h, -np.inf), total_eur)
        best = successors
    return max(best.values())


def plan_week(unit, prices):
    """Return the plant with its terminal value, and its optimal solution."""
    week = Scenarios(WEEK, prices)
    plant = add_terminal_values(Plant(thermal=[unit]), WEEK, week)
    return plant, solve(plant, week, RISK_NEUTRAL, gap=0)


@pytest.mark.parametrize("seed", range(12))
def test_weekly_plan_is_optimal_over_two_weeks(seed):
    random = np.random.default_rng(seed)
    unit = make_thermal(
        **NO_RAMPS,
        min_up_h=int(random.integers(0, 12)),
        min_down_h=int(random.integers(0, 12)),
        cold_start_h=int(random.integers(0, 20)),
        hot_start_eur=int(random.choice([300, 3000])),
        cold_start_eur=int(random.choice([3000, 9000])),
        shutdown_eur=int(random.choice([0, 200])),
    )
    prices = np.repeat(random.normal(38, 20, 28), 6) + random.normal(0, 5, (3, 168))
    plant, solution = plan_week(unit, prices)
    (on,) = solution.decision.commitment

    two_weeks = np.tile(prices, 2)
    assert search_cash_eur(unit, two_weeks, on) == pytest.approx(
        search_cash_eur(unit, two_weeks), abs=0.02
    )
    terminal_eur = compute_terminal_value_eur(plant, solution.decision, WEEK)
    assert terminal_eur <= 0  # or a profit, a CVaR or a floor would count money that is never paid
    assert solution.objective_eur - terminal_eur == pytest.approx(search_cash_eur(unit, prices, on))


@pytest.mark.parametrize(
    ("weekday_price", "expected_eur", "final_status"), [(60, 20_000, 1), (39, 0, 0)]
)
def test_unit_runs_through_sunday_only_if_it_would_restart(
    weekday_price, expected_eur, final_status
):
    starts = {"hot_start_eur": 20_000, "cold_start_eur": 20_000}
    unit = make_thermal(**NO_RAMPS, **starts, initial_status_h=9, initial_power_mw=10)
    prices = np.repeat([[weekday_price, 30]], [144, 24], axis=1)
    plant, solution = plan_week(unit, prices)

    terminal = plant.thermal[0].terminal_value
    assert terminal.on_eur[-1] - terminal.off_eur[-1] == expected_eur
    assert solution.decision.commitment[0][-1] == final_status
    myopic = solve(Plant(thermal=[unit]), Scenarios(WEEK, prices), RISK_NEUTRAL)
    assert myopic.decision.commitment[0][-1] == 0


def test_value_of_running_is_capped_by_next_weeks_profit():
    unit = make_thermal(**NO_RAMPS, hot_start_eur=20_000, cold_start_eur=20_000)
    prices = np.repeat([[50, 0]], [5, 163], axis=1)
    terminal = plan_week(unit, prices)[0].thermal[0].terminal_value
    assert terminal.on_eur[-1] - terminal.off_eur[-1] == 5 * (10 * 50 - 100)


def make_random_case(seed):
    """Return a unit with arbitrary terminal values, and seven hours of prices."""
    random = np.random.default_rng(seed)
    sample = make_scenarios(random.normal(45, 25, (1, 7)))
    terminal = {
        "start": sample.horizon.start,
        "end": sample.horizon.end,
        "on_eur": random.uniform(0, 900, 2).tolist(),
        "off_eur": random.uniform(0, 900, 7).tolist(),
    }
    initial = {"initial_status_h": 1, "initial_power_mw": 10} if seed % 2 else {}
    return make_thermal(**NO_RAMPS, **initial, min_down_h=1, terminal_value=terminal), sample


def enumerate_objectives_eur(unit, sample):
    """Map every commitment to its cash plus its terminal value."""
    terminal = unit.terminal_value
    best_eur = max(*terminal.on_eur, *terminal.off_eur)
    objectives = {}
    for on in product((0, 1), repeat=7):
        duration_h = [len(list(hours)) for _, hours in groupby(on)][-1]
        final_eur = (terminal.on_eur if on[-1] else terminal.off_eur)[:duration_h][-1]
        cash_eur = search_cash_eur(unit, sample.price_eur_per_mwh, on)
        objectives[on] = cash_eur + final_eur - best_eur
    return objectives


@pytest.mark.parametrize("seed", range(2))
def test_kernel_tables_value_every_commitment(seed):
    unit, sample = make_random_case(seed)
    table_eur = unit.run_table_eur(sample.price_eur_per_mwh, np.ones(1), sample.horizon)
    costs = unit.stretch_costs(sample.horizon)
    for on, expected_eur in enumerate_objectives_eur(unit, sample).items():
        runs = find_runs(on)
        assert table_eur[tuple(runs.T)].sum() - costs.sum_costs_eur(runs) == pytest.approx(
            expected_eur
        )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["l-shaped", "extensive"])
@pytest.mark.parametrize("section", ["thermal", "flexible"])
def test_solvers_match_enumeration(seed, method, section):
    unit, sample = make_random_case(seed)
    asset = unit if section == "thermal" else Flexible(**dict(unit))
    solution = solve(Plant(**{section: [asset]}), sample, RISK_NEUTRAL, method=method, gap=0)
    expected_eur = max(enumerate_objectives_eur(unit, sample).values())
    assert solution.objective_eur == pytest.approx(expected_eur, abs=1e-4)


def test_other_horizons_ignore_terminal_value():
    unit, sample = make_random_case(0)
    shorter = sample.until(5).horizon
    without_value = unit.model_copy(update={"terminal_value": None})
    np.testing.assert_array_equal(
        unit.stretch_costs(shorter).rest_eur, without_value.stretch_costs(shorter).rest_eur
    )
    assert unit.get_terminal_value_eur([1] * 5, shorter) == 0


@pytest.mark.parametrize("day", [date(2025, 3, 17), date(2025, 3, 24), date(2025, 10, 20)])
@pytest.mark.parametrize("period_minutes", [15, 60])
def test_next_week_repeats_local_times_across_clock_changes(day, period_minutes):
    week = Horizon.week(day, period_minutes=period_minutes)
    is_early_monday = week.times < week.start + pd.Timedelta(hours=3)
    prices = Scenarios(week, [np.where(is_early_monday, 50, 0)])
    unit = make_thermal(**NO_RAMPS, hot_start_eur=20_000, cold_start_eur=20_000)
    terminal = add_terminal_values(Plant(thermal=[unit]), week, prices).thermal[0].terminal_value
    assert terminal.on_eur[-1] - terminal.off_eur[-1] == 3 * (10 * 50 - 100)


def test_outage_through_next_week_leaves_no_value():
    outage = {"start": WEEK.end, "end": WEEK.end + pd.Timedelta(days=9)}
    plant, _ = plan_week(make_thermal(**NO_RAMPS, outages=[outage]), np.full((1, 168), 90))
    assert plant.thermal[0].terminal_value is None


def test_prices_shorter_than_a_week_raise():
    sample = make_scenarios([1, 2])
    with pytest.raises(BadInputError, match="prices span 2 hours"):
        add_terminal_values(Plant(thermal=[make_thermal()]), sample.horizon, sample)


@pytest.mark.parametrize(
    ("values", "message"),
    [({"on_eur": [0] * 3}, "min_up_h = 2"), ({"off_eur": [0] * 169}, "only 168 hours")],
)
def test_too_many_entries_raise(values, message):
    terminal = {"start": WEEK.start, "end": WEEK.end, "on_eur": [0], "off_eur": [0]}
    with pytest.raises(ValueError, match=message):
        make_thermal(terminal_value=terminal | values)
