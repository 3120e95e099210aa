"""Contract value attribution, compared with closed forms for a normal weekly price."""

from dataclasses import dataclass
from datetime import date
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from vpp_models import Decision, Horizon, MeanCvar, Plant, Scenarios
from vpp_models.executors import IN_PROCESS
from vpp_models.solvers.saa.contract_attribution import attribute_contract_values, build_bet_notices
from vpp_models.solvers.saa.evaluation import compute_evaluation_profits_eur
from vpp_models.solvers.saa.problem import Problem, SaaSettings

WEEK = Horizon.week(date(2024, 6, 10))
SPREAD = 8
# How far the mean of the worst tenth of a standard normal lies under 0.
TAIL = stats.norm.pdf(stats.norm.ppf(0.1)) / 0.1
FARM = {
    "name": "farm",
    "latitude": 41,
    "longitude": -1,
    "capacity_mw": 10,
    "curtailable": False,
}


@dataclass(frozen=True)
class SteadyFarm:
    """10 MW in every hour, at one normal price for the whole week."""

    horizon: Horizon = WEEK

    def draw(self, seed, count):
        prices = np.random.default_rng(seed).normal(60, SPREAD, (count, 1)) * np.ones(168)
        return Scenarios(WEEK, prices, {"farm": np.full((count, 168), 10.0)})


def compute_attributions(net_sell_mw, bid=62, beta=0.5, future=None):
    contract = {
        "name": "base",
        "sell": [{"mw": 4, "eur_per_mwh": bid}, {"mw": 6, "eur_per_mwh": bid - 1}],
        "buy": [{"mw": 10, "eur_per_mwh": bid + 2}],
    }
    plant = Plant.model_validate({"pv": [FARM], "contract": [contract]})
    problem = Problem(plant, SteadyFarm(), MeanCvar(beta, 0.9), SaaSettings(evaluation_batches=3))
    decision = Decision((), (net_sell_mw,))
    (profits_eur,) = compute_evaluation_profits_eur(problem, [decision], IN_PROCESS)
    result = SimpleNamespace(problem=problem, decision=decision, profits_eur=profits_eur)
    return attribute_contract_values(result, np.full(168, 60.0), future)


def test_full_hedge_value_equals_removed_tail_loss():
    (attribution,) = compute_attributions(10)
    assert attribution.net_sold_mwh == 1680
    assert attribution.market_eur_per_mwh == 63
    assert attribution.price_gain_eur == pytest.approx(-168 * (4 * 1 + 6 * 2))
    assert attribution.forecast_gain_eur == pytest.approx(1680 * 3)
    assert attribution.hedge_eur == pytest.approx(0.5 * 1680 * SPREAD * TAIL, rel=0.03)
    assert build_bet_notices([attribution]) == []


def test_purchase_below_forecast_is_bet_with_negative_hedge_value():
    (attribution,) = compute_attributions(-5, bid=50)
    assert attribution.forecast_gain_eur == pytest.approx(840 * 9)
    assert attribution.hedge_eur == pytest.approx(-0.5 * 840 * SPREAD * TAIL, rel=0.03)
    (notice,) = build_bet_notices([attribution])
    assert "7,560 EUR" in notice


def test_risk_neutral_sale_is_bet_unless_priced_above_future():
    (attribution,) = compute_attributions(4, beta=0)
    assert attribution.hedge_eur == pytest.approx(0, abs=1e-6)
    assert attribution.is_mainly_a_bet
    (bargain,) = compute_attributions(4, beta=0, future=60.5)
    assert (bargain.price_gain_eur, bargain.forecast_gain_eur) == (672 * 1.5, 672 * 0.5)
    assert not bargain.is_mainly_a_bet
    assert compute_attributions(0) == []
