"""The independent recomputation of a plan's profit."""

from dataclasses import replace

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.plants import make_contract, make_hydro, make_scenarios, make_thermal
from tests.support.portfolios import make_battery
from vpp_models.assets.cost_curve import CostedOutput
from vpp_models.checks.profit import recompute_profit
from vpp_models.errors import SolverError
from vpp_models.solvers.api import compute_checked_dispatch
from vpp_models.solvers.template import build_template

SAMPLE = make_scenarios([10, 90, 90])
RUNNING = vpp.Decision(((0, 1, 1),), ())
PLANTS = {
    "kernel": vpp.Plant(thermal=[make_thermal()]),
    "lp": vpp.Plant(thermal=[make_thermal()], pool={"fee_eur_per_mwh": 1}),
    "milp": vpp.Plant(thermal=[make_thermal()], battery=[make_battery(exclusive_modes=True)]),
}


@pytest.fixture
def empty_template_cache():
    """Clear the template cache before and after a test that injects an error into the model."""
    build_template.cache_clear()
    yield
    build_template.cache_clear()


def test_recomputed_profit_matches_manual_sum():
    plant = vpp.Plant(
        thermal=[make_thermal(shutdown_eur=30)],
        hydro=[make_hydro(water_value_eur_per_hm3=1000)],
        contract=[make_contract(sell=[(5, 40), (5, 60)], product="peak")],
        pool={"fee_eur_per_mwh": 1, "spread_eur_per_mwh": 2},
    )
    series = {
        ("gas", "net_mw"): np.array([[0.0, 0, 20, 20, 0]]),
        ("lake", "net_mw"): np.zeros((1, 5)),
        ("lake", "volume_hm3"): np.full((1, 5), 1.5),
    }
    decision = vpp.Decision(((0, 0, 1, 1, 0),), (8,))
    recount = recompute_profit(plant, decision, make_scenarios([10, 20, 30, 40, 50]), series)
    pool_eur = 20 * 30 + 12 * 40 - 8 * 50 - 2 * (20 + 12 + 8)
    contract_eur = 2 * (5 * 60 + 3 * 40)
    gas_eur = 40 * 40 + 2 * 100 + 200 + 30  # four hours off make the start cold
    assert recount.profit_eur == pytest.approx([pool_eur + contract_eur - gas_eur + 500])


@pytest.mark.parametrize("error_eur", [0.1, -0.1])
@pytest.mark.parametrize("kind", PLANTS)
def test_cost_error_shared_by_model_and_kernel_is_detected(
    kind, error_eur, monkeypatch, empty_template_cache
):
    plant = PLANTS[kind].model_copy(update={"name": f"wrong by {error_eur}"})
    assert plant.recourse.kind == kind
    marginals = CostedOutput._compute_marginals
    monkeypatch.setattr(
        CostedOutput, "_compute_marginals", lambda *prices: marginals(*prices) + error_eur
    )
    with pytest.raises(SolverError, match=r"plant file's costs differ by 5\.50 EUR"):
        compute_checked_dispatch(SAMPLE, plant, RUNNING)


def test_unknown_asset_kind_is_charged_reported_cost():
    class Taxed(vpp.Battery):
        def add_dispatch(self, stage):
            dispatch = super().add_dispatch(stage)
            return replace(dispatch, cost_eur_per_h=3 * dispatch.cost_eur_per_h)

    taxed = Taxed(**dict(make_battery(exclusive_modes=True, wear_eur_per_mwh=2)))
    series = compute_checked_dispatch(SAMPLE, vpp.Plant(battery=[taxed]), vpp.Decision((), ()))
    assert series[taxed.name, "discharge_mw"].sum() > 1
