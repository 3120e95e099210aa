"""Random portfolios: every method agrees, and each dispatch passes the independent checks."""

from dataclasses import replace

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.desks import build_step_series, generate_desk, replace_fields
from tests.support.solutions import build_decision_ledger, solve_best_bid
from tests.support.tiers import seeds
from vpp_models.papers.bidding.pareto import PROFIT
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.settlement import build_bid_ledger
from vpp_models.papers.bidding.tree import PriceSpreads, Tree
from vpp_models.portfolio.series import find_series_keys, replace_series
from vpp_models.portfolio.user_forecasts import add_user_forecasts
from vpp_models.settlement.final_state import simulate_final_state
from vpp_models.solvers.final_levels import lower_unreachable_final_levels
from vpp_models.solvers.information import compute_wait_and_see_eur

NEUTRAL = vpp.MeanCvar(0)


def find_feasible_portfolio(seed):
    """Return the first feasible portfolio for `seed`, its scenarios and risk-neutral solution."""
    for attempt in range(100 * seed, 100 * seed + 100):
        plant, sample = generate_desk(attempt)
        try:
            return plant, add_user_forecasts(plant, sample), vpp.solve(plant, sample, NEUTRAL)
        except vpp.InfeasibleError:
            continue
    raise AssertionError("no portfolio is feasible")


@pytest.mark.parametrize("seed", seeds(3, quick=range(1)))
def test_dual_decomposition_and_wait_and_see_match_reference(seed):
    plant, sample, _ = find_feasible_portfolio(seed)
    risk = vpp.MeanCvar(0.7, 0.6)
    dual = vpp.solve(plant, sample, risk, method="dual", gap=1e-7)
    best = vpp.solve(plant, sample, risk, gap=1e-9)
    assert dual.objective_eur == pytest.approx(best.objective_eur, rel=1e-6, abs=1e-3)
    first = sample.part(0, 1)
    foreseen = vpp.solve(plant, first, NEUTRAL, method="extensive", gap=1e-9)
    assert compute_wait_and_see_eur(first, plant) == pytest.approx(
        [foreseen.objective_eur], abs=1e-3
    )


@pytest.mark.parametrize("seed", seeds(4, quick=range(1)))
def test_constant_series_matches_scalar(seed):
    plant, sample, _ = find_feasible_portfolio(seed)
    numbers = {key: value.values[0] for key, value in find_series_keys(plant).items()}
    numbers |= {key: 0.0 for key in numbers if key.key in ("must_run", "min_flow_m3s")}
    numbers |= {key: 0.9 for key in numbers if key.key == "availability"}
    numbers |= {key: 300.0 for key in numbers if key.asset is None}
    constant = {
        key: build_step_series(sample.horizon, *[value] * 3) for key, value in numbers.items()
    }
    by_number = vpp.solve(replace_series(plant, numbers), sample)
    by_series = vpp.solve(replace_series(plant, constant), sample)
    assert by_series.decision == by_number.decision
    assert by_series.profits_eur == pytest.approx(by_number.profits_eur, rel=1e-12)


@pytest.mark.parametrize("seed", seeds(8, quick=range(2)))
def test_storage_levels_are_conserved_between_runs(seed):
    plant, sample, _ = find_feasible_portfolio(seed)
    plant = replace_fields(plant, contract=(), grid={}, thermal=())
    outcome = sample.part(0, 1)
    idle = plant.idle_decision(outcome.horizon)
    first = build_decision_ledger(plant, idle, outcome)

    later = replace(outcome.horizon, start=outcome.horizon.end)
    carried = plant.with_state(simulate_final_state(plant, idle, outcome))
    reservoirs = [replace_fields(reservoir, min_flow_m3s=0) for reservoir in carried.hydro]
    carried, _ = lower_unreachable_final_levels(replace_fields(carried, hydro=reservoirs), later)
    second = build_decision_ledger(
        carried, idle, vpp.Scenarios(later, outcome.price_eur_per_mwh, outcome.available_mw)
    )
    initial_levels = [level.opening for level in second.levels]
    assert initial_levels == pytest.approx([level.closing for level in first.levels], abs=1e-7)


@pytest.mark.parametrize("seed", seeds(4, quick=range(1)))
def test_bid_ledger_over_tree_equals_expected_profit(seed):
    plant, sample, _ = find_feasible_portfolio(seed)
    plant = replace_fields(plant, contract=(), grid={})
    horizon = sample.horizon
    penalties = np.full((1, horizon.periods), 12.0)
    later = PriceSpreads(0 * penalties, penalties, penalties)
    day_ahead = vpp.Scenarios(horizon, sample.price_eur_per_mwh[:2].round(2))
    tree = Tree(day_ahead, later, np.ones(1), sample.part(0, 2))
    problem = BidProblem(plant, tree, BidRules(gap=0.0, intraday_share=0.3), NEUTRAL)
    bid = solve_best_bid(problem)
    profits_eur = [
        build_bid_ledger(
            problem, bid, vpp.Scenarios(horizon, [prices], weather.available_mw), later
        )[0].profit_eur
        for prices in day_ahead.price_eur_per_mwh
        for weather in tree.weather.blocks(1)
    ]
    assert np.mean(profits_eur) == pytest.approx(bid.goals_eur[PROFIT], abs=0.01)
