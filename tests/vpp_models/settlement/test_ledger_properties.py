"""Invariants of settlement, over small random plants."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.plants import (
    generate_contract,
    generate_hydro,
    generate_thermal,
    make_picker,
    make_wind_farm,
)
from tests.support.portfolios import make_battery, make_caes
from tests.support.solutions import solve_best_bid
from tests.support.tiers import seeds
from vpp_models.papers.bidding.pareto import PROFIT
from vpp_models.papers.bidding.problem import BidProblem, Obligations
from vpp_models.papers.bidding.settings import BidRules, DemandBlock
from vpp_models.papers.bidding.settlement import build_bid_ledger, settle_bid
from vpp_models.papers.bidding.tree import PriceSpreads, Tree
from vpp_models.settlement.baselines import settle_strategies

# The hour before the clocks go forward, and before they go back.
STARTS = [pd.Timestamp(time, tz="UTC") for time in ("2025-03-30 00:00", "2025-10-26 00:00")]
HOURS = 3


def generate_day(seed):
    """Return a generator, a horizon over a clock change, and a plant that can always idle."""
    random = np.random.default_rng(seed)
    pick = make_picker(random)
    minutes = (60, 15)[seed % 2]
    horizon = vpp.Horizon(pick(*STARTS), HOURS * 60 // minutes, minutes)

    def sample_outages():
        start = horizon.start + pd.Timedelta(minutes=pick(60, 75, 120))
        return pick((), (vpp.Outage(start=start, end=start + pd.Timedelta(minutes=45)),))

    off = {"initial_status_h": -2, "initial_power_mw": None, "outages": sample_outages()}
    valued = {"water_value_eur_per_hm3": pick(0.0, 9000.0), "outages": sample_outages()}
    optional = {
        "thermal": generate_thermal(random).model_copy(update=off),
        "hydro": generate_hydro(random).model_copy(update=valued),
        "caes": make_caes(outages=sample_outages()),
    }
    plant = vpp.Plant(
        **{section: [asset] for section, asset in optional.items() if random.random() < 0.5},
        wind=[
            make_wind_farm(outages=sample_outages()),
            make_wind_farm(name="fixed", turbines=3, curtailable=False),
        ],
        battery=[make_battery(wear_eur_per_mwh=pick(0, 2), final_energy_mwh=pick(None, 0))],
        grid={"export_limit_mw": pick(None, 7, 25), "import_limit_mw": pick(None, 0, 0, 4)},
        pool={"fee_eur_per_mwh": pick(0, 3), "spread_eur_per_mwh": pick(0, 2)},
    )
    return random, horizon, plant


def sample_scenarios(random, horizon, count, windiness=1.0):
    shape = (count, horizon.periods)
    prices = random.normal(35, 50, shape).round(2)
    wind_mw = {"farm": random.uniform(0, 20, shape), "fixed": random.uniform(0, 6, shape)}
    wind_mw = {name: windiness * mw for name, mw in wind_mw.items()}
    return vpp.Scenarios(horizon, prices, wind_mw, random.dirichlet(np.full(count, 5)))


def generate_tree(random, horizon):
    shape = (2, horizon.periods)
    spreads = PriceSpreads(random.normal(0, 5, shape), *random.uniform(0, 60, (2, *shape)))
    return Tree(
        sample_scenarios(random, horizon, 2),
        spreads,
        np.array([0.3, 0.7]),
        sample_scenarios(random, horizon, 2),
    )


@pytest.mark.parametrize("seed", seeds(5, quick=[0]))
def test_settled_bid_never_beats_perfect_foresight(seed):
    random, horizon, plant = generate_day(seed)
    tree = generate_tree(random, horizon)
    problem = BidProblem(plant, tree, BidRules(gap=0, intraday_share=0.3), vpp.MeanCvar(0.3))
    bid = solve_best_bid(problem)
    weather = sample_scenarios(random, horizon, 1, windiness=(0, 0.2, 1)[seed % 3])
    outcome = vpp.Scenarios(horizon, tree.day_ahead.price_eur_per_mwh[:1], weather.available_mw)
    if seed % 4 == 3:
        outcome = weather
    no_penalties = PriceSpreads(*np.zeros((3, 1, horizon.periods)))
    ledger, _ = build_bid_ledger(problem, bid, outcome, no_penalties)
    foresight = vpp.solve(plant, outcome, vpp.MeanCvar(0), gap=0)
    assert ledger.profit_eur <= foresight.objective_eur + 1e-3
    sold_mwh = ledger.entries.groupby("time")["quantity_mwh"].sum().to_numpy()
    assert sold_mwh == pytest.approx(ledger.delivered_mw * horizon.period_h)

    penalised = PriceSpreads(*random.normal(0, 80, (3, 1, horizon.periods)))
    if seed == 2:  # no later price moves a decision
        again, _ = build_bid_ledger(problem, bid, outcome, penalised)
        assert again.entries["quantity_mwh"].tolist() == ledger.entries["quantity_mwh"].tolist()


@pytest.mark.parametrize("seed", seeds(3, quick=[]))
def test_no_strategy_beats_perfect_foresight(seed):
    random, horizon, plant = generate_day(seed)
    plant = plant.model_copy(update={"contract": (generate_contract(random, "A"),)})
    if plant.thermal:  # so that any commitment can be dispatched in any wind
        plant = plant.model_copy(update={"grid": vpp.Grid(import_limit_mw=0)})
    sample = sample_scenarios(random, horizon, 3)
    outcome = sample_scenarios(random, horizon, 1)
    decision = vpp.solve(plant, sample, vpp.MeanCvar()).decision
    ledgers = settle_strategies(plant, decision, sample.mean(), outcome)
    best_eur = vpp.solve(plant, outcome, vpp.MeanCvar(0), method="extensive", gap=0).objective_eur
    assert max(ledger.profit_eur for ledger in ledgers.values()) <= best_eur + 1e-3
    assert ledgers["perfect_foresight"].profit_eur == pytest.approx(best_eur, abs=1e-3)
    assert [ledger.imbalance_mwh for ledger in ledgers.values()] == pytest.approx([0] * 4, abs=1e-9)


@pytest.mark.parametrize("seed", seeds(8, quick=[5]))  # 5 and 7 have a pool cost
def test_mean_settlement_over_tree_equals_expected_profit(seed):
    random, horizon, plant = generate_day(100 + seed)
    tree = generate_tree(random, horizon)
    block = DemandBlock(mw=4, low_eur_per_mwh=30, high_eur_per_mwh=50)
    rules = BidRules(steps=2, intraday_share=0.3, demand_response=[block], half_width_weight=0.2)
    risk = (vpp.MeanCvar(0.8, 0.7), vpp.MeanCvar(0), vpp.WorstCase())[seed % 3]
    signed = Obligations(contracted_mw=np.full(horizon.periods, 2.0), contract_revenue_eur=270)
    problem = BidProblem(plant, tree, rules, risk, obligations=signed)
    bid = solve_best_bid(problem)

    intraday, surplus, deficit = tree.compute_leaf_prices()
    leaves_eur = []
    for price, spreads, weather in product(*map(range, tree.shape)):
        prices = tree.day_ahead.price_eur_per_mwh[[price]]
        outcome = vpp.Scenarios(
            horizon, prices, tree.weather.part(weather, weather + 1).available_mw
        )
        leaf = price, spreads
        after = PriceSpreads(
            intraday[leaf] - prices, prices - surplus[leaf], deficit[leaf] - prices
        )
        settled = settle_bid(problem, bid, outcome, after)
        leaves_eur.append(settled.cash_eur + settled.closing_value_eur)
    assert tree.probability @ leaves_eur == pytest.approx(bid.goals_eur[PROFIT], abs=0.01)
