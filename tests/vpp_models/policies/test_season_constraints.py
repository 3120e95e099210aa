"""Season and contract constraints have names that their docstrings document."""

from datetime import date

import numpy as np

from vpp_models.formulation import create_strict_model
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import Block, Contract
from vpp_models.policies.season.formulation import formulate
from vpp_models.policies.season.periodic import PeriodicProcess
from vpp_models.policies.season.problem import PriceTakerMarket, SeasonProblem
from vpp_models.policies.season.system import Deficit, Generator, Link, SeasonSettings, Subsystem


def make_subsystem(name):
    return Subsystem(
        name=name,
        inflow_history="",
        capacity_mw_month=900,
        initial_mw_month=300,
        turbine_mw=200,
        thermal=[Generator(max_mw=90, cost_per_mwh=50)],
    )


def test_season_constraints_are_named_despite_junction_name_collision():
    settings = SeasonSettings(
        months=3,
        subsystem=[make_subsystem("north"), make_subsystem("south")],
        link=[
            Link(source="north", target="water", max_mw=10),
            Link(source="water", target="hub", max_mw=10),
            Link(source="hub", target="south", max_mw=10),
        ],
        deficit=[Deficit(share=0.1, cost_per_mwh=1000), Deficit(cost_per_mwh=4000)],
    )
    series = PeriodicProcess.from_independent_normal(np.array([100.0]), 10, settings.lags)
    market = PriceTakerMarket(
        np.full((3, 2), 50.0), pump_mw=np.full(2, 20.0), round_trip=np.full(2, 0.7)
    )
    problem = SeasonProblem(
        settings, PeriodicProcess.from_parts([series] * 4), np.zeros((4, 1)), 0, market
    )

    assert list(formulate(problem).constraints) == [
        "overdraft",
        "junction:hub",
        "junction:water",
        "water",
        "demand",
        "zone",
        "flood",
    ]


def test_contract_constraints_are_named_after_contract():
    block = Block(mw=10, eur_per_mwh=50)
    contract = Contract(name="week", sell=[block], buy=[block])
    with create_strict_model() as model:
        contract.add_position(model, Horizon.week(date(2025, 6, 9)))

    assert list(model.constraints) == [
        "week:contract_sell_limit",
        "week:contract_buy_limit",
        "week:contract_position",
    ]
