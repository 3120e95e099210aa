"""The seasonal model compared with Monte Carlo, an extensive form, and hand calculations."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize

from tests.support.plants import make_hydro
from vpp_models import MissingDataError
from vpp_models.papers.hydrothermal import sddp
from vpp_models.papers.hydrothermal.comparison import compare_policies
from vpp_models.policies.season.model import Window, build_model
from vpp_models.policies.season.periodic import PeriodicProcess, fit_periodic
from vpp_models.policies.season.problem import SeasonProblem
from vpp_models.policies.season.system import (
    HOURS_PER_MONTH,
    Deficit,
    Generator,
    Link,
    Reservoir,
    SeasonSettings,
    Subsystem,
)
from vpp_models.policies.season.targets import compute_weekly_targets

SWING = np.cos(np.arange(12) * np.pi / 6)[:, None]
INFLOW = PeriodicProcess(
    100 + 30 * SWING,
    15 + 5 * SWING,
    np.stack([0.5 + 0.2 * SWING, -0.2 + 0 * SWING], axis=2),
    np.full((12, 1, 1), 0.8),
)


def make_area(**changes):
    keys = {
        "name": "north",
        "inflow_history": "",
        "capacity_mw_month": 900,
        "initial_mw_month": 300,
        "minimum_mw_month": 250,
        "turbine_mw": 200,
        "storable_share": 0.6,
        "loss_from_mw": 20,
        "loss_to_mw": 60,
        "thermal": [Generator(max_mw=90, cost_per_mwh=50)],
    }
    return Subsystem(**keys | changes)


def make_problem(areas, demand_sd=0, **settings):
    demand = PeriodicProcess(
        np.full((12, 1), 150.0),
        np.full((12, 1), float(demand_sd)),
        np.tile([0.4, 0], (12, 1, 1)),
        np.ones((12, 1, 1)),
    )
    process = PeriodicProcess.from_parts([INFLOW] * len(areas) + [demand] * len(areas))
    state = np.tile([0.5, -1.0], (2 * len(areas), 1))
    return SeasonProblem(SeasonSettings(subsystem=areas, lags=2, **settings), process, state, 10)


def simulate_futures(season, count=40_000):
    """Values of the months after the first, whose state is the problem's."""
    normals = np.random.default_rng(0).normal(
        size=(count, season.settings.months - 1, len(season.state))
    )
    return season.process.values(season.process.simulate(season.state, 11, normals)[..., 0], 11)


def test_closed_forms_match_monte_carlo():
    season = make_problem([make_area()], 10, months=15)
    values = simulate_futures(season)
    forecast = season.compute_forecast(0)
    mean = season.process.values((forecast.basis * season.state).sum(axis=2), 10)
    np.testing.assert_allclose(values.mean(axis=0), mean[1:], atol=0.3)
    np.testing.assert_allclose(values.std(axis=0), forecast.sd[1:], rtol=0.015)
    np.testing.assert_allclose(
        values.cumsum(axis=1).std(axis=0), forecast.sd_of_sum[1:], rtol=0.015
    )


def test_fit_with_gaps_recovers_process_and_correlation():
    rng = np.random.default_rng(1)
    pair = PeriodicProcess.from_parts([INFLOW, INFLOW])
    normals = rng.normal(size=(1, 12 * 1500, 2)) @ np.array([[1, 0.6], [0, 0.8]])
    history = pair.values(pair.simulate(np.zeros((2, 2)), 3, normals)[0, ..., 0], 3)
    history[rng.random(history.shape) < 0.01] = np.nan
    fitted = fit_periodic(history, 3, 2, "ab")
    state = fitted.state_after(history[:30], 3)
    for month in (0, 7):
        np.testing.assert_allclose(
            fitted.compute_forecast(month, 6).sd_of_sum,
            pair.compute_forecast(month, 6).sd_of_sum,
            rtol=0.07,
        )
    assert fitted.values(state[None, :, 0], 32)[0] == pytest.approx(history[29])
    covariance = (fitted.loadings @ fitted.loadings.transpose(0, 2, 1)).mean(axis=0)
    assert covariance[0, 1] / covariance[0, 0] == pytest.approx(0.6, abs=0.04)
    with pytest.raises(MissingDataError, match="too little history"):
        fit_periodic(history[:48], 3, 2, "ab")


@pytest.mark.parametrize(
    ("demand_sd", "losses"), [(0, {}), (8, {}), (8, {"loss_from_mw": 0, "loss_to_mw": None})]
)
def test_chance_constraints_fail_at_rate_epsilon(demand_sd, losses):
    season = make_problem([make_area(**losses)], demand_sd, months=6, epsilon=0.1)
    model = build_model(season)
    sides = season.build_chance_rhs(0, season.state, season.compute_forecast(0))
    (river,) = season.settings.subsystem
    plan = Window(model, 0, 6).solve(np.array([300.0]), sides)
    values = simulate_futures(season)
    storage = plan[1:, 0] + (0.6 * values[..., 0] - sides.stored[1:, 0]).cumsum(axis=1)
    under = (storage < np.array([250] * 4 + [300])).mean(axis=0)
    binds = np.isclose(plan[1:, 0], sides.min_storage[1:, 0])
    assert binds.any()
    assert under[binds] == pytest.approx(0.1, abs=0.005)
    assert under.max() < 0.105
    unserved = values[..., 1] - river.run_of_river_mw(values[..., 0])[0] > plan[
        1:, model.generation
    ].sum(axis=1)
    assert unserved.mean(axis=0) == pytest.approx(0.1, abs=0.005)


def test_cvar_and_flood_margins_equal_monte_carlo():
    season = make_problem(
        [make_area(flood_mw_month=700, final_mw_month=0)],
        months=5,
        epsilon=0.1,
        constraint="cvar",
        cvar_allowance=0.02,
    )
    sides = season.build_chance_rhs(0, season.state, season.compute_forecast(0))
    surprises = np.sort(
        (0.6 * simulate_futures(season)[..., 0] - sides.stored[1:, 0]).cumsum(axis=1), axis=0
    )
    assert sides.min_storage[1:, 0] + surprises[:4000].mean(axis=0) == pytest.approx(
        250 - 0.02 * 251, abs=1
    )
    assert sides.max_storage[1:, 0] + surprises[-4000:].mean(axis=0) == pytest.approx(700, abs=1)


def test_loss_function_matches_paper():
    river = make_area(storable_share=0, loss_from_mw=5, loss_to_mw=7.5)
    assert river.run_of_river_mw(np.array([4.0, 6, 7.5, 20]))[0] == pytest.approx(
        [4, 5.4, 5.625, 5.625]
    )


def test_wait_and_see_is_never_beaten_on_any_path():
    links = [
        Link(source=a, target=b, max_mw=40)
        for a, b in (("north", "hub"), ("hub", "south"), ("south", "north"))
    ]
    areas = [
        make_area(flood_mw_month=330),
        make_area(name="south", thermal=[Generator(min_mw=5, max_mw=60, cost_per_mwh=90)]),
    ]
    results = compare_policies(
        make_problem(
            areas,
            8,
            months=5,
            paths=8,
            link=links,
            sddp_iterations=8,
            sddp_branches=4,
            rolling_sddp=True,
        ),
        1,
    ).policies
    best = results.pop("wait_and_see").cost
    assert len(results) == 4
    for result in results.values():
        assert (result.cost >= best * (1 - 1e-9)).all()
        assert result.cost.mean() > best.mean() * 1.001


def test_negative_inflow_is_charged_as_overdraft():
    dry = make_area(initial_mw_month=0, minimum_mw_month=0, thermal=[])
    season = make_problem(
        [dry], months=2, shortfall_cost_per_mwh=0, deficit=[Deficit(cost_per_mwh=100)]
    )
    sides = season.build_known_rhs(0, np.zeros((2, 2)))
    sides = sides._replace(stored=np.array([[-10.0], [30]]), net_demand_mw=np.full((2, 1), 50.0))
    model = build_model(season)
    window = Window(model, 0, 2)
    plan = window.solve(np.zeros(1), sides)
    assert plan[:, model.storage].ravel() == pytest.approx([-10, 0])
    assert -window.part.cost @ plan.ravel() == pytest.approx(80 * 100 + 10 * 110 + 20 * 0.01)


def test_sddp_bound_matches_extensive_form_on_small_tree():
    river = make_area(thermal=[Generator(max_mw=45, cost_per_mwh=50)])
    season = make_problem(
        [river],
        8,
        months=3,
        sddp_iterations=40,
        sddp_branches=2,
        deficit=[Deficit(cost_per_mwh=300)],
    )
    trained = sddp.train(1, season, build_model(season))
    nodes = [branches for depth in (1, 2, 3) for branches in product(range(2), repeat=depth)]
    # For each node: storage, hydro, spill, thermal, deficit, and the shortfall under the zone.
    cost = np.zeros((len(nodes), 6))
    equal = []
    at_least = []
    for number, branches in enumerate(nodes):
        normals = trained.normals[range(len(branches)), list(branches)][None]
        inflow, demand = season.process.values(
            season.process.simulate(season.state, 10, normals)[0, ..., 0], 10
        )[-1]
        water, power, zone = rows = np.zeros((3, len(nodes), 6))
        rows[:, number] = [[1, 1, 1, 0, 0, 0], [0, 1, 0, 1, 1, 0], [1, 0, 0, 0, 0, 1]]
        if branches[:-1]:
            water[nodes.index(branches[:-1]), 0] = -1
        equal.append([*water.ravel(), 0.6 * inflow + 300 * (len(branches) == 1)])
        at_least += [
            [*power.ravel(), demand - river.run_of_river_mw(np.array(inflow))[0]],
            [*zone.ravel(), 300 if len(branches) == 3 else 250],
        ]
        cost[number] = np.array([0, 0.01, 0.001, 50, 300, 330]) / 2 ** len(branches)
    equal = np.array(equal)
    at_least = np.array(at_least)
    bounds = [(0, upper) for upper in (900, 200, None, 45, None, None)] * len(nodes)
    tree = optimize.linprog(
        cost.ravel(), -at_least[:, :-1], -at_least[:, -1], equal[:, :-1], equal[:, -1], bounds
    )
    assert trained.bound == pytest.approx(HOURS_PER_MONTH * tree.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("curve", "net_m3s", "value_eur_per_mwh"), [([20, 80], 2, 80), ([80, 20], -2, 80)]
)
def test_price_taker_saves_water_for_higher_price_month(curve, net_m3s, value_eur_per_mwh):
    reservoir_asset = make_hydro(max_pump_m3s=0, initial_volume_hm3=50, max_volume_hm3=100)
    settings = SeasonSettings(
        months=2, price_shape=[1], reservoir=[Reservoir(hydro="lake", inflow_history="")]
    )
    (target,) = compute_weekly_targets(
        settings, [reservoir_asset], np.full((96, 1), 2.0), 0, np.array(curve, float), 168
    )
    assert (target.target_hm3, target.inflow_m3s) == pytest.approx((50 + net_m3s * 0.0036 * 168, 2))
    assert target.water_value_eur_per_hm3 == pytest.approx(
        (value_eur_per_mwh - 0.01) * 0.981 * 0.9 / 0.0036
    )
