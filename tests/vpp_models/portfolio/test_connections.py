"""Portfolios with several grid connections, against the extensive form and separate sites."""

import numpy as np
import pytest
from pydantic import ValidationError

import vpp_models as vpp
from tests.support.connections import build_pv, build_random_portfolio
from tests.support.plants import (
    START,
    make_contract,
    make_hydro,
    make_scenarios,
    make_thermal,
    make_wind_farm,
)
from tests.support.portfolios import make_battery
from vpp_models.checks.dispatch import find_violations
from vpp_models.errors import InfeasibleError
from vpp_models.policies.hedge_limits import limit_contract_volumes
from vpp_models.portfolio.series import SeriesKey, find_series_keys, replace_series
from vpp_models.series import Steps
from vpp_models.solvers import template
from vpp_models.solvers.api import compute_checked_dispatch
from vpp_models.solvers.final_levels import lower_unreachable_final_levels

NO_DECISION = vpp.Decision((), ())


def list_seeds(fast_count, slow_count, exhaustive_count):
    slow = range(fast_count, slow_count)
    exhaustive = range(slow_count, exhaustive_count)
    return [
        *range(fast_count),
        *(pytest.param(seed, marks=pytest.mark.slow) for seed in slow),
        *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in exhaustive),
    ]


def solve_or_none(plant, sample, risk, **options):
    try:
        return vpp.solve(plant, sample, risk, gap=1e-9, **options)
    except InfeasibleError:
        return None


@pytest.mark.parametrize("seed", list_seeds(1, 6, 60))
def test_default_solver_matches_extensive_form(seed):
    plant, sample = build_random_portfolio(seed)
    risk = vpp.MeanCvar(beta=0.5, alpha=0.6)
    expected = solve_or_none(plant, sample, risk, method="extensive")
    method = "dual" if plant.recourse.kind == "milp" else "l-shaped"
    solution = solve_or_none(plant, sample, risk, method=method)
    assert (solution is None) == (expected is None)
    if solution:
        assert solution.objective_eur == pytest.approx(expected.objective_eur, rel=1e-6, abs=1e-3)
        compute_checked_dispatch(sample, plant, solution.decision)
    if solution and not plant.has_milp_model:
        by_one_lp = solve_or_none(plant, sample, risk, subproblem="lp")
        assert by_one_lp.objective_eur == pytest.approx(expected.objective_eur, rel=1e-6, abs=1e-3)


@pytest.mark.parametrize("seed", list_seeds(1, 4, 20))
def test_risk_neutral_optimum_is_sum_of_sites_solved_apart(seed):
    plant, sample = build_random_portfolio(seed, is_separable=True)
    risk = vpp.MeanCvar(beta=0)
    site_solutions = []
    for name, connection in plant.connections.items():
        sections = {
            section: [
                asset.model_copy(update={"connection": None})
                for asset in assets
                if asset.connection == name
            ]
            for section, assets in plant.sections.items()
        }
        grid = vpp.Grid(**connection.model_dump(exclude={"name"}))
        site_solutions.append(solve_or_none(vpp.Plant(**sections, grid=grid), sample, risk))
    solution = solve_or_none(plant, sample, risk)
    assert (solution is not None) == all(site_solutions)
    if solution:
        expected_eur = sum(each.objective_eur for each in site_solutions)
        assert solution.objective_eur == pytest.approx(expected_eur, rel=1e-6, abs=1e-3)


def build_sites(**sections):
    """Build two PV and battery sites behind 10 MW each, and a wind farm with no limit."""
    names = ("east", "west")
    return vpp.Plant(
        pv=[build_pv(f"{name} pv", name) for name in names],
        battery=[make_battery(name=f"{name} battery", connection=name) for name in names],
        wind=[make_wind_farm()],
        connection=[vpp.Connection(name=name, export_limit_mw=10) for name in names],
        **sections,
    )


def build_sample(plant):
    prices = [[10, 90, 20, 70], [60, 15, 80, 30]]
    available_mw = dict.fromkeys(plant.uncertain_names, np.full((2, 4), 15.0))
    return make_scenarios(prices, available_mw=available_mw)


@pytest.mark.parametrize("has_cascade", [False, True])
def test_only_assets_that_need_an_lp_get_one(has_cascade, monkeypatch):
    modelled_names = set()
    add_second_stage = template.add_second_stage

    def record_assets(model, plant, *arguments, **options):
        modelled_names.update(asset.name for asset in plant.assets)
        return add_second_stage(model, plant, *arguments, **options)

    monkeypatch.setattr(template, "add_second_stage", record_assets)
    cascade = [make_hydro(name="head", downstream="tail"), make_hydro(name="tail")] * has_cascade
    plant = build_sites(
        thermal=[make_thermal()], hydro=cascade, contract=[make_contract([(15, 50)])]
    )
    assert plant.recourse.kind == ("lp" if has_cascade else "kernel")
    vpp.solve(plant, build_sample(plant))
    assert modelled_names == {reservoir.name for reservoir in cascade}


@pytest.mark.parametrize(("limit_mw", "kind"), [(50, "kernel"), (40, "lp")])
def test_unit_keeps_kernel_if_its_connection_cannot_bind(limit_mw, kind):
    plant = vpp.Plant(
        thermal=[make_thermal(connection="east", startup_ramp_mw=50)],
        connection=[vpp.Connection(name="east", export_limit_mw=limit_mw, import_limit_mw=0)],
    )
    assert plant.recourse.kind == kind
    solution = vpp.solve(plant, make_scenarios([100]))
    assert solution.objective_eur == pytest.approx(limit_mw * (100 - 40) - 100 - 50)


def test_checker_reports_overload_of_named_connection():
    plant = build_sites()
    sample = build_sample(plant)
    series = compute_checked_dispatch(sample, plant.remove_connection_limits(), NO_DECISION)
    violations = find_violations(plant, NO_DECISION, sample, series)
    assert violations == [f"{name!r} breaks export_limit_mw by 15" for name in ("east", "west")]


def test_conflict_names_connection_and_only_its_assets():
    plant = vpp.Plant(
        load=[
            vpp.Load(name="mill", power_mw=9, connection="east"),
            vpp.Load(name="shop", power_mw=9),
        ],
        connection=[vpp.Connection(name="east", import_limit_mw=5)],
    )
    with pytest.raises(InfeasibleError) as error:
        vpp.solve(plant, build_sample(plant))
    assert "import_limit_mw = 5 of the connection 'east' conflicts with 'mill'" in str(error.value)
    assert "shop" not in str(error.value)


def test_series_limit_applies_to_connection_with_asset_name():
    plant = vpp.Plant(
        pv=[build_pv("east", "east")],
        connection=[vpp.Connection(name="east", export_limit_mw="limit")],
    )
    key = SeriesKey("east", "export_limit_mw")
    assert find_series_keys(plant) == {key: "limit"}
    sample = build_sample(plant)
    steps = Steps(times=[START, sample.horizon.times[2]], values=[4, 100])
    (profits_eur,) = vpp.evaluate(replace_series(plant, {key: steps}), sample, [NO_DECISION])
    assert profits_eur == pytest.approx(sample.price_eur_per_mwh @ [4, 4, 15, 15])


def test_final_level_is_lowered_only_behind_its_own_import_limit():
    plant = vpp.Plant(
        battery=[
            make_battery(name=str(name), connection=name, final_energy_mwh=20)
            for name in ("east", None)
        ],
        connection=[vpp.Connection(name="east", import_limit_mw=1)],
    )
    lowered, (notice,) = lower_unreachable_final_levels(plant, build_sample(plant).horizon)
    final_levels_mwh = [each.final_energy_mwh for each in lowered.battery]
    assert final_levels_mwh == pytest.approx([5 + 4 * 0.9, 20], abs=1e-4)
    assert lowered.connection == plant.connection
    assert "import_limit_mw = 1 of the connection 'east'" in str(notice)


def test_hedge_limit_caps_each_connection_separately():
    plant = build_sites(contract=[make_contract([(100, 50)])])
    (limited,) = limit_contract_volumes(plant, build_sample(plant)).contract
    assert limited.most_sold_mwh == pytest.approx(4 * (10 + 10 + 15))


@pytest.mark.parametrize(
    ("names", "message"),
    [(["west"], "'sun' has connection = 'east'"), (["east"] * 2, "2 connections are named 'east'")],
)
def test_invalid_connection_names_are_rejected(names, message):
    with pytest.raises(ValidationError, match=message):
        vpp.Plant(pv=[build_pv("sun", "east")], connection=[{"name": name} for name in names])
