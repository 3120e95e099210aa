"""The bidding model names its constraints, and its comparison covers every kind of asset."""

import re

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.plants import make_hydro, make_scenarios, make_thermal, make_wind_farm
from tests.support.portfolios import make_battery, make_caes
from vpp_models.modelling import Dispatch
from vpp_models.papers.bidding.model import build_model
from vpp_models.papers.bidding.pareto import compare_coordination_eur
from vpp_models.papers.bidding.problem import BidProblem, Obligations
from vpp_models.papers.bidding.settings import BidRules, DemandBlock
from vpp_models.papers.bidding.tree import PriceSpreads, Tree
from vpp_models.solvers.highs import Matrices

PRICES = [[10, 90], [60, 20]]


def build_tree(**available_mw):
    weather = make_scenarios([[0, 0]], available_mw=available_mw)
    penalty = np.full((1, 2), 99.0)
    spreads = PriceSpreads(np.zeros((1, 2)), penalty, penalty)
    return Tree(make_scenarios(PRICES), spreads, np.ones(1), weather)


@pytest.mark.parametrize("unit_name", ["gas", "imbalance", "day_ahead", "goal"])
def test_every_constraint_is_named_for_any_unit_name(unit_name, monkeypatch):
    plant = vpp.Plant(
        thermal=[make_thermal(name=unit_name), make_thermal(name="second")],
        wind=[make_wind_farm()],
        hydro=[make_hydro()],
        battery=[make_battery()],
        caes=[make_caes()],
        pool={"fee_eur_per_mwh": 1},
    )
    rules = BidRules(demand_response=[DemandBlock(mw=4, low_eur_per_mwh=30, high_eur_per_mwh=50)])
    obligations = Obligations({unit_name: (1, 1)}, frozenset([unit_name]))
    problem = BidProblem(plant, build_tree(farm=[[5, 5]]), rules, vpp.MeanCvar(), 0.9, obligations)
    constraint_names = []
    monkeypatch.setattr(
        Matrices, "from_model", lambda model: constraint_names.extend(model.constraints)
    )

    build_model(problem)

    unit_constraints = [
        "weekly_commitment",
        "stop_after_day",
        "startup_envelope",
        "shutdown_envelope",
    ]
    assert {f"{unit_name}:{row}" for row in unit_constraints} <= set(constraint_names)
    assert {"offer_curve", "imbalance", "intraday_purchase", "leaf_profit"} <= set(constraint_names)
    assert [name for name in constraint_names if re.fullmatch(r"con\d+", name)] == []


class PlantWithGenerator(vpp.Plant):
    """A plant with an asset of a kind that is unknown to the bidding code."""

    has_generator: bool = True

    @property
    def assets(self):
        return (*super().assets, Generator()) if self.has_generator else super().assets

    def with_assets(self, assets):
        has_generator = any(isinstance(asset, Generator) for asset in assets)
        return super().with_assets(assets).model_copy(update={"has_generator": has_generator})


class Generator:
    """Up to 3 MW, at no cost."""

    name = "generator"
    highest_cost_eur_per_h = 0.0

    def check_feasible(self, horizon):
        pass

    def output_range_mw(self, sample):
        return 0 * sample.price_eur_per_mwh, 0 * sample.price_eur_per_mwh + 3

    def add_dispatch(self, stage):
        return Dispatch(stage.add_variable("generator:output", upper=3).to_linexpr())


def test_custom_asset_kind_is_included_in_uncoordinated_bids():
    plant = PlantWithGenerator(wind=[make_wind_farm()])
    rules = BidRules(gap=0, intraday_share=0)
    profits_eur = compare_coordination_eur(
        BidProblem(plant, build_tree(farm=[[5, 5]]), rules, vpp.MeanCvar())
    )
    assert profits_eur["uncoordinated"] == pytest.approx((5 + 3) * np.sum(PRICES) / 2)


def test_split_rejects_plant_that_would_count_asset_twice(monkeypatch):
    monkeypatch.delattr(PlantWithGenerator, "with_assets")
    plant = PlantWithGenerator(wind=[make_wind_farm()])
    with pytest.raises(vpp.BadInputError, match="cannot be split by kind"):
        compare_coordination_eur(
            BidProblem(plant, build_tree(farm=[[5, 5]]), BidRules(), vpp.MeanCvar())
        )
