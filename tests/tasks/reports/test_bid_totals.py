"""The totals of a run of settled days."""

from dataclasses import asdict

import numpy as np
import pytest

import vpp_models as vpp
from tasks.reports.bid_page import build_span_summary
from tests.support.plants import make_scenarios
from tests.support.portfolios import make_battery
from tests.support.solutions import solve_best_bid
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.settlement import settle_bid
from vpp_models.papers.bidding.tree import PriceSpreads, Tree


def test_energy_that_is_sold_again_each_day_is_charged_apart_from_cash():
    """10 MWh sell at 70 on each of three days, and appear twice at the mean price of 50."""
    store = make_battery(initial_energy_mwh=10, final_energy_mwh=0, discharge_efficiency=1)
    prices = make_scenarios([70, 30])
    later = PriceSpreads(np.zeros((1, 2)), np.ones((1, 2)), np.ones((1, 2)))
    tree = Tree(prices, later, np.ones(1), prices)
    problem = BidProblem(vpp.Plant(battery=[store]), tree, BidRules(gap=0), vpp.MeanCvar(0))
    day = asdict(settle_bid(problem, solve_best_bid(problem), prices, later)) | {"proxies": []}

    span = build_span_summary([day, day, {"status": "failed"}, day])
    assert span["totals"].pop("proxies") == []
    assert span["totals"] == pytest.approx(
        {
            "settled_days": 3,
            "cash_eur": 2100,
            "closing_value_eur": 0,
            "level_adjustment_eur": -1000,
            "net_eur": 1100,
        }
    )
    (notice,) = span["notices"]
    assert notice["code"] == "level-adjusted"
    assert "opened 2 of the days" in notice["text"]
    assert build_span_summary([day])["warnings"] == []
