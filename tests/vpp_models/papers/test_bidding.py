"""Day-ahead bids: small trees by hand, the Pareto set, and scenario reduction."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import vpp_models as vpp
from tests.support.plants import generate_thermal, make_scenarios, make_thermal, make_wind_farm
from tests.support.portfolios import make_battery, make_caes
from tests.support.solutions import solve_best_bid
from tests.support.tiers import seeds
from vpp_models.papers.bidding import pareto
from vpp_models.papers.bidding.problem import BidProblem, Obligations
from vpp_models.papers.bidding.settings import BidRules, DemandBlock
from vpp_models.papers.bidding.settlement import settle_bid
from vpp_models.papers.bidding.tree import (
    PriceSpreads,
    Tree,
    build_reduced_tree,
    sample_price_spreads,
    sample_roulette_wheel,
    select_fast_forward,
)

NEUTRAL = vpp.MeanCvar(0)
EXACT = BidRules(gap=0, intraday_share=0)
RESPONSE = (DemandBlock(mw=4, low_eur_per_mwh=30, high_eur_per_mwh=50),)


def build_price_spreads(spread, surplus, deficit, periods=1):
    return PriceSpreads(
        *(np.full((1, periods), float(price)) for price in (spread, surplus, deficit))
    )


def build_tree(prices, winds, spreads):
    weather = make_scenarios(np.zeros((len(winds), len(prices[0]))), available_mw={"farm": winds})
    return Tree(make_scenarios(prices), spreads, np.ones(1), weather)


def test_newsvendor_bid_matches_hand_solution():
    """A newsvendor. A deficit costs 20 more and a surplus earns 10 less, so it offers the low wind.

    Demand response at 40 pays only at the price of 60. At -10 the farm is curtailed.
    """
    tree = build_tree([[-10], [30], [60]], [[8], [16]], build_price_spreads(0, 10, 20))
    rules = EXACT.model_copy(update={"demand_response": RESPONSE})
    problem = BidProblem(vpp.Plant(wind=[make_wind_farm()]), tree, rules, NEUTRAL)
    bid = solve_best_bid(problem)
    assert bid.curves.points == (((-500, 0), (10, 8), (45, 12)),)
    by_price = [0, 8 * 30 + 4 * 20, 12 * 60 - 4 * 40 + 4 * 50]
    assert bid.goals_eur[[pareto.PROFIT, pareto.NARROWNESS]] == pytest.approx(
        [np.mean(by_price), -4 * 10 / 3]
    )
    outcome = make_scenarios([50], available_mw={"farm": [[5]]})
    settled = settle_bid(problem, bid, outcome, build_price_spreads(0, 10, 35))
    assert (settled.realised_profit_eur, settled.imbalance_mwh) == pytest.approx(
        (12 * 50 - 4 * 40 - 3 * 85, 3)
    )


def test_default_bid_offers_no_more_than_is_available():
    """The intraday price is lower, so a bid that may trade there would oversell and buy back."""
    tree = build_tree([[50]], [[7]], build_price_spreads(-4, 10, 20))
    plant = vpp.Plant(wind=[make_wind_farm()])
    bid = solve_best_bid(BidProblem(plant, tree, BidRules(), NEUTRAL))
    assert (bid.series["day_ahead"].item(), bid.series["intraday"].item()) == pytest.approx((7, 0))


def test_intraday_trades_stop_at_participation_limit():
    rules = BidRules(gap=0, intraday_share=0.25)
    bid = solve_best_bid(
        BidProblem(
            vpp.Plant(wind=[make_wind_farm()]),
            build_tree([[50]], [[12]], build_price_spreads(4, 10, 20)),
            rules,
            NEUTRAL,
        )
    )
    assert (bid.series["day_ahead"].item(), bid.series["intraday"].item()) == pytest.approx((7, 5))


def test_tree_never_rewards_deviation():
    tree = build_tree([[-40], [40]], [[1]], build_price_spreads(-7, -5, -5))
    intraday, surplus, deficit = tree.compute_leaf_prices()
    day_ahead = tree.day_ahead.price_eur_per_mwh[:, None]
    assert (surplus <= np.minimum(day_ahead, intraday)).all()
    assert (deficit >= np.maximum(day_ahead, intraday)).all()


def test_bid_keeps_weekly_commitment_and_contract():
    unit = make_thermal(startup_ramp_mw=50, ramp_down_mw_per_h=50, ramp_up_mw_per_h=50)
    tree = replace(
        build_tree([[10, 90]], [[0, 0]], build_price_spreads(0, 99, 99, 2)),
        weather=make_scenarios([[0, 0]]),
    )
    fixed = Obligations({"gas": (1, 1)}, frozenset(["gas"]), np.full(2, 15.0), 1500)
    bid = solve_best_bid(
        BidProblem(vpp.Plant(thermal=[unit]), tree, EXACT, NEUTRAL, obligations=fixed)
    )
    assert bid.series["day_ahead"].tolist() == [pytest.approx([10 - 15, 20 - 15])]
    assert bid.goals_eur[pareto.PROFIT] == pytest.approx(1500 - 5 * 10 + 5 * 90 - 30 * 40 - 250)


@pytest.mark.parametrize("seed", seeds(60, quick=[], gate_count=10))
def test_deterministic_bid_matches_weekly_solver(seed):
    """The weekly solver has no ramp envelopes, so this shows that they cut off nothing."""
    random = np.random.default_rng(seed)
    plant = vpp.Plant(thermal=[generate_thermal(random, name) for name in "abc"])
    known = make_scenarios(np.repeat(random.choice([-20, 30, 120], 8), 4), 15)
    tree = Tree(known, build_price_spreads(0, 99, 99, 32), np.ones(1), known)
    bid = solve_best_bid(BidProblem(plant, tree, EXACT, NEUTRAL))
    best_eur = vpp.solve(plant, known, NEUTRAL, gap=0).objective_eur
    assert bid.goals_eur[pareto.PROFIT] == pytest.approx(best_eur, abs=1e-4)


@pytest.fixture(scope="module")
def hybrid():
    random = np.random.default_rng(0)
    prices = 5 * np.round((45 + random.normal(0, 12, (40, 1)) + random.normal(0, 15, (40, 5))) / 5)
    sample = make_scenarios(prices, available_mw={"farm": random.uniform(0, 20, (40, 5))})
    tree = build_reduced_tree(
        sample, sample_price_spreads(45, sample.horizon, 30, random), (5, 2, 3)
    )
    plant = vpp.Plant(
        thermal=[make_thermal()],
        wind=[make_wind_farm()],
        battery=[make_battery()],
        caes=[make_caes()],
    )
    return BidProblem(
        plant,
        tree,
        BidRules(gap=1e-7, intraday_share=0.3, steps=3, demand_response=RESPONSE),
        vpp.MeanCvar(),
        0.8,
    )


def test_pareto_set_is_efficient_and_curves_are_monotone(hybrid):
    bids = pareto.solve_pareto_bids(hybrid)
    goals = np.array([bid.goals_eur for bid in bids])
    assert goals[[1, 2, 3, 0], range(4)] == pytest.approx(goals.max(axis=0), abs=0.02)
    selected = goals[pareto.flag_efficient_bids(bids), :3]
    assert len(selected) > 6
    assert not any((a >= b).all() or (b >= a).all() for a, b in combinations(selected, 2))
    assert pareto.flag_efficient_bids(bids)[pareto.choose_bid_index(bids, "compromise")]
    for bid in bids:
        assert all(
            len(points) <= 3 and (np.diff(points, axis=0) > 0).all() for points in bid.curves.points
        )
        cleared = [bid.curves.clear(path) for path in hybrid.tree.day_ahead.price_eur_per_mwh]
        np.testing.assert_allclose(cleared, bid.series["day_ahead"], atol=1e-5)
        modes = [switch for (name, _), switch in bid.switches.items() if name == "air"]
        assert np.sum(modes, axis=0).max() == 1


@pytest.mark.slow
def test_coordination_and_demand_response_increase_profit(hybrid):
    apart, together, with_response = pareto.compare_coordination_eur(hybrid).values()
    assert apart < together < with_response


def test_fast_forward_selection_is_greedy_and_keeps_all_probability():
    paths = np.random.default_rng(0).normal(size=(12, 3))

    def sum_distances(rows):
        return np.linalg.norm(paths[:, None] - paths[rows], axis=2).min(axis=1).sum()

    selected, probability = select_fast_forward(paths, 3)
    for count in range(3):
        assert selected[count] == min(
            range(12), key=lambda row: sum_distances([*selected[:count], row])
        )
    assert probability.sum() == pytest.approx(1)
    assert select_fast_forward(np.array([[0.0], [0], [0], [5]]), 3)[1].tolist() == [0.75, 0.25]


def test_roulette_wheel_has_seven_intervals_with_their_probabilities():
    values, counts = np.unique(
        sample_roulette_wheel(stats.norm([10], [2]), 20_000, np.random.default_rng(0)),
        return_counts=True,
    )
    assert len(values) == 7
    assert values[3] == pytest.approx(10)
    assert counts[3] / 20_000 == pytest.approx(2 * stats.norm.cdf(3.2905 / 7) - 1, abs=0.01)
