"""The presolved LP, compared with the original LP."""

from dataclasses import replace

import numpy as np
import pytest

import vpp_models as vpp
from tests.support.desks import generate_desk, replace_fields
from tests.support.plants import make_hydro, make_scenarios, make_thermal, make_wind_farm
from tests.support.portfolios import make_battery
from tests.support.sites import generate_site
from tests.support.tiers import seeds
from vpp_models.errors import SolverError
from vpp_models.portfolio.user_forecasts import add_user_forecasts
from vpp_models.solvers import price_response, recourse
from vpp_models.solvers.api import compute_checked_dispatch
from vpp_models.solvers.point import Point
from vpp_models.solvers.presolve import presolve
from vpp_models.solvers.presolved_lp import compute_presolved_profits_eur, dispatch_presolved
from vpp_models.solvers.scenario_lp import build_first_stage_vector
from vpp_models.solvers.template import build_template

EMPTY = vpp.Decision((), ())
RIVER = [make_hydro(downstream="pond", inflow_m3s=2), make_hydro(name="pond", min_flow_m3s=1)]


def draw_point(random, plant, horizon):
    """A mixture of two commitments, with contracts."""
    shares = {}
    for share in (0.3, 0.7):
        planned = (random.random(horizon.hours) < 0.7).astype(int).tolist()
        commitment = tuple(unit.fitted_commitment(planned, horizon) for unit in plant.thermal)
        for run in Point.from_decision(vpp.Decision(commitment, ())).shares:
            shares[run] = shares.get(run, 0) + share
    return Point(shares, random.uniform(-20, 20, len(plant.contract)))


def solve_optimum_eur(model):
    highs = model.to_highs()
    highs.run()
    is_optimal = highs.modelStatusToString(highs.getModelStatus()) == "Optimal"
    return highs.getObjectiveValue() if is_optimal else np.nan


@pytest.mark.parametrize("seed", seeds(16, quick=[1]))
def test_presolved_optimum_and_duals_match_original_lp(seed):
    """At optimal duals, and only there, the original LP earns no more without its balances."""
    plant, sample = generate_desk(seed) if seed % 4 else generate_site(seed // 4 * 3, count=3)
    sample = add_user_forecasts(plant, sample)
    horizon = sample.horizon
    point = draw_point(np.random.default_rng(seed), plant, horizon)
    result = dispatch_presolved(sample, plant, point)
    template = build_template(plant, horizon, is_general=False)
    for index, profit_eur in enumerate(result.profit_eur):
        cost, lower, upper = template.build_scenario_arrays(sample, index)
        fixed = template.first_stage_columns
        lower[fixed] = upper[fixed] = build_first_stage_vector(plant, horizon, point)
        original = replace(template.matrices, cost=cost, lower=lower, upper=upper)
        same = pytest.approx(profit_eur, rel=1e-9, abs=1e-6, nan_ok=True)
        assert solve_optimum_eur(original) == same
        if np.isnan(profit_eur):
            continue
        duals = np.zeros(len(original.row_lower))
        at_assets, at_contracts = template.balance_rows
        duals[at_assets] = result.internal_price_eur_per_mwh[index] * horizon.period_h
        duals[at_contracts] = result.contract_price_eur_per_mwh[index] * horizon.period_h
        others = np.setdiff1d(np.arange(len(duals)), template.balance_rows)
        priced = replace(original, cost=cost - duals @ original.rows)
        assert solve_optimum_eur(priced.part(others, np.arange(len(cost)))) == same


@pytest.mark.parametrize(("volume_hm3", "rows"), [(100, 1), (0.01, 6)])
def test_presolve_removes_only_levels_with_implied_bounds(volume_hm3, rows):
    """A reservoir's LP keeps one balance for the horizon, or else one for each period."""
    reservoir = make_hydro(
        min_flow_m3s=1, initial_volume_hm3=volume_hm3, max_volume_hm3=2 * volume_hm3
    )
    template = build_template(
        vpp.Plant(hydro=[reservoir]), make_scenarios([0] * 6).horizon, is_general=False
    )
    small = presolve(template.matrices, template.first_stage_columns, template.priced_columns)
    assert small.rows.shape[0] == rows


@pytest.mark.parametrize(
    ("module", "keys"),
    [
        (price_response, {"hydro": RIVER}),
        (recourse, {"hydro": RIVER, "grid": {"export_limit_mw": 9}}),
    ],
)
def test_cross_check_raises_if_presolved_lp_differs(module, keys, monkeypatch):
    plant = vpp.Plant(**keys)
    sample = make_scenarios([[10, 90, 50], [60, 5, 20]])
    compute_checked_dispatch(sample, plant, EMPTY)
    monkeypatch.setattr(
        module,
        "compute_presolved_profits_eur",
        lambda *args: np.add(compute_presolved_profits_eur(*args), [0.1, np.nan]),
    )
    with pytest.raises(SolverError, match=r"differ by 0\.10 EUR"):
        compute_checked_dispatch(sample, plant, EMPTY)


def test_overload_in_last_scenario_makes_commitment_infeasible():
    """The unit's minimum fits beside the wind and the battery in all but the last scenario."""
    plant = vpp.Plant(
        thermal=[make_thermal(min_up_h=1)],
        wind=[make_wind_farm(curtailable=False)],
        battery=[make_battery(power_mw=1)],
        grid={"export_limit_mw": 20},
    )
    sample = make_scenarios([[90]] * 30, available_mw={"farm": [[5]] * 29 + [[12]]})
    assert vpp.solve(plant, sample.part(0, 29)).decision.commitment == ((1,),)
    assert vpp.solve(plant, sample).decision.commitment == ((0,),)


def _make_site_with_load():
    """A unit that always loses money, and a load that may import 5 MW."""
    return vpp.Plant(
        thermal=[make_thermal(min_up_h=1, min_down_h=1, initial_status_h=-1)],
        load=[vpp.Load(name="site", power_mw=5, uncertainty=0.1)],
        grid={"import_limit_mw": 5},
    )


def test_required_unit_hours_need_no_feasibility_cuts():
    needed = (0, 1, 0, 0, 1, 1, 0, 1, 0, 0, 1, 0)
    demands_mw = [np.full(12, 5), 5 + np.array(needed)]
    sample = make_scenarios([[10] * 12] * 2, available_mw={"site": demands_mw})
    solution = vpp.solve(_make_site_with_load(), sample, time_limit_s=0)
    assert solution.decision.commitment == (needed,)


def test_timeout_without_incumbent_commits_all_units():
    """The battery could serve any one hour, so none is known beforehand to need the unit."""
    store = make_battery(energy_mwh=2, initial_energy_mwh=2, final_energy_mwh=0)
    plant = replace_fields(_make_site_with_load(), battery=[store])
    sample = make_scenarios([10] * 12, available_mw={"site": [[5, 9] * 6]})
    solution = vpp.solve(plant, sample, time_limit_s=0)
    assert (solution.status, solution.decision.commitment) == ("time_limit", ((1,) * 12,))
    assert solution.objective_eur < vpp.solve(plant, sample).objective_eur <= solution.bound_eur
