"""Published decisions that do not depend on the papers' wind data, on 2014 prices."""

from datetime import date

import numpy as np
import pytest

from storage.config.reader import read_plant_file
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Week
from tasks.inputs.samplers import fit_sampler
from tests.support.commands import EXAMPLES
from vpp_models import MeanCvar, Problem, SaaSettings, run_saa

pytestmark = pytest.mark.slow

WEEKS = {1: date(2014, 8, 25), 2: date(2014, 11, 24)}
SETTINGS = SaaSettings(
    replications=4,
    sample_size=500,
    selection_batches=2,
    evaluation_batches=2,
    gap_replications=2,
    batch_size=2000,
)


@pytest.fixture(scope="module", params=[1, 2], ids=["august", "november"])
def fitted(request, real):
    number = request.param
    data = {
        "prices": list((real / "data/esios/web_export").glob("*.csv")),
        "wind": [real / f"reference/ensemble-week{number}.grib2"],
    }
    week = Week.from_settings(
        read_plant_file(EXAMPLES / f"case1-week{number}.toml").apply_overrides(data=data),
        WEEKS[number],
    )
    return number, fit_sampler(gather_inputs(week))


def _solve_decision(case, fitted, beta):
    plant = read_plant_file(EXAMPLES / f"case{case}-week{fitted[0]}.toml").plant
    return plant, run_saa(Problem(plant, fitted[1], MeanCvar(beta), SETTINGS)).decision


@pytest.mark.parametrize("case", [1, 2])
def test_risk_neutral_plan_takes_blocks_implied_by_forecast(case, fitted):
    plant, decision = _solve_decision(case, fitted, 0)
    mean = fitted[1].prices.forecast_eur_per_mwh.mean()
    implied = [
        sum(block.mw for block in contract.sell if block.eur_per_mwh > mean)
        - sum(block.mw for block in contract.buy if block.eur_per_mwh < mean)
        for contract in plant.contract
    ]
    assert list(decision.net_sell_mw) == implied


@pytest.mark.parametrize("fitted", [1], indirect=True, ids=["august"])
def test_pure_cvar_sells_everything_and_runs_all_week(fitted):
    _, decision = _solve_decision(1, fitted, 1)
    assert decision.sell_mw == 315
    assert decision.buy_mw == 0
    assert decision.commitment == ((1,) * 168,)


def test_fitted_polynomials_have_roots_outside_unit_circle(fitted):
    arima = fitted[1].prices.model.arima
    for factors in arima.order.factors(arima.coefficients):
        assert all(np.abs(np.roots(factor[::-1])).min() > 1 for factor in factors)
