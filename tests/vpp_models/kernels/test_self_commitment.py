"""The self-commitment kernel against the MILP."""

import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.desks import replace_fields
from tests.support.plants import (
    generate_thermal,
    make_contract,
    make_hydro,
    make_scenarios,
    make_thermal,
)
from tests.support.portfolios import make_battery
from tests.support.sites import Draws
from tests.support.tiers import seeds
from vpp_models.assets import flexible
from vpp_models.errors import SolverError
from vpp_models.solvers.api import compute_checked_dispatch, select_method
from vpp_models.solvers.information import compute_wait_and_see_eur
from vpp_models.solvers.scenario_lp import dispatch

EMPTY_DECISION = vpp.Decision((), ())
MOTOR = vpp.Flexible(**dict(make_thermal(name="motor")))
SAMPLE = make_scenarios([[10, 90, 90, 20], [70, 20, 10, 95], [30, 35, 30, 20]])


def draw_unit(seed, count):
    """Draw a unit with series, kinks and outages, and prices that drift across its cost."""
    draws = Draws(seed)
    pick = draws.pick
    horizon = draws.horizon
    base_unit = generate_thermal(draws.random)
    half_mw = base_unit.max_power_mw / 2
    late = horizon.end + pd.Timedelta(hours=pick(-9, 0, 1))
    keys = draws.draw_producer_keys() | {
        "availability": pick(1, draws.series(1, 1, 1, 0.8, 0.55, 0))
    }
    keys["outages"] += draws.draw_subset(vpp.Outage(start=late, end=late + pd.Timedelta(hours=2)))
    unit = replace_fields(
        base_unit,
        variable_cost_eur_per_mwh=draws.series(30, 20, 45),
        segments=pick((), [{"mw": half_mw}, {"mw": half_mw, "eur_per_mwh": 9}]),
        must_run=pick(0, 0, draws.series(0, 0, 0, 0, 0, 1)),
        **keys,
    )
    drift = draws.random.normal(0, 5, (count, horizon.periods)).cumsum(axis=1)
    prices = 40 + drift + draws.random.normal(0, pick(2, 25), drift.shape)
    prices[::2] = prices[::2].round(-1)
    return vpp.Flexible(**dict(unit.able_to_commit(horizon))), vpp.Scenarios(horizon, prices)


@pytest.mark.parametrize("seed", seeds(12, quick=[0]))
def test_kernel_matches_milp(seed):
    unit, sample = draw_unit(seed, 2)
    by_milp = dispatch(vpp.Plant(flexible=[unit]), sample, EMPTY_DECISION).profit_eur
    assert unit.best_profit_eur(sample) == pytest.approx(by_milp, rel=1e-9, abs=1e-5)


@pytest.mark.parametrize("seed", seeds(60, quick=range(4)))
def test_pruning_matches_full_run_table(seed):
    """With foresight, a first-stage unit takes the longest path over the table of every run."""
    unit, sample = draw_unit(seed, 20)
    by_table = compute_wait_and_see_eur(sample, vpp.Plant(thermal=[dict(unit)]))
    assert unit.best_profit_eur(sample) == pytest.approx(by_table, rel=1e-11, abs=1e-7)


@pytest.mark.slow
def test_run_cuts_with_flexible_unit_match_extensive_form():
    plant = vpp.Plant(
        thermal=[make_thermal()],
        flexible=[MOTOR],
        hydro=[make_hydro(downstream="pond"), make_hydro(name="pond")],
        contract=[make_contract([(60, 47)])],
    )
    assert select_method(plant, SAMPLE.horizon, 10**6)[0] == "l-shaped"
    run_cuts, extensive = (
        vpp.solve(plant, SAMPLE, vpp.MeanCvar(0.8, 0.6), method=method, gap=0)
        for method in ("l-shaped", "extensive")
    )
    assert run_cuts.objective_eur == pytest.approx(extensive.bound_eur)
    assert run_cuts.profits_eur == pytest.approx(extensive.profits_eur)


def test_kernel_mismatch_with_milp_raises(monkeypatch):
    plant = vpp.Plant(flexible=[MOTOR])
    compute_checked_dispatch(SAMPLE, plant, EMPTY_DECISION)
    exact = flexible.compute_self_commitment_profits
    monkeypatch.setattr(
        flexible, "compute_self_commitment_profits", lambda *arguments: exact(*arguments) + 0.1
    )
    with pytest.raises(SolverError, match=r"the kernels and the MILP differ by 0\.10 EUR"):
        compute_checked_dispatch(SAMPLE, plant, EMPTY_DECISION)


@pytest.mark.parametrize("options", [{"subproblem": "lp"}, {"algorithm": "multi-cut"}])
def test_lp_relaxation_of_status_raises(options):
    with pytest.raises(vpp.BadInputError, match=r"'motor' is committed .* never relaxed"):
        vpp.solve(vpp.Plant(flexible=[MOTOR]), SAMPLE, **options)


class CustomMotor(vpp.Flexible):
    """A subclass, which may have constraints that the kernel does not model."""


@pytest.mark.parametrize(
    ("keys", "kind"),
    [
        ({"battery": [make_battery()]}, "kernel"),
        ({"grid": {"export_limit_mw": 30}}, "milp"),
        ({"pool": {"fee_eur_per_mwh": 1}}, "milp"),
        ({"certain_periods": 1}, "milp"),
        ({"battery": [make_battery(exclusive_modes=True)]}, "milp"),
        ({"flexible": [CustomMotor(**dict(MOTOR))]}, "milp"),
    ],
)
def test_coupling_selects_milp_recourse(keys, kind):
    assert vpp.Plant(**{"flexible": [MOTOR]} | keys).recourse.kind == kind
