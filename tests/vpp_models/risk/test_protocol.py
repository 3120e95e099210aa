"""A risk measure that has only the members of the `RiskMeasure` protocol works everywhere.

The farm gives 10 MW for one hour, at a price of 20, 50, 80 or 110. Selling x MW forward at 60
makes the profits 200 + 40x, 500 + 10x, 800 - 20x and 1100 - 50x. A risk-neutral plan sells nothing.
With a kink at 400, selling pays until the worst profit reaches the kink: x = 5.
"""

import pickle

import numpy as np
import pytest
import xarray as xr

import vpp_models as vpp
from tests.support.plants import START, make_contract, make_scenarios, make_wind_farm
from tests.support.solutions import solve_best_bid
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.tree import PriceSpreads, Tree
from vpp_models.risk.measure import described
from vpp_models.risk.targets import compute_floor_shortfall_eur, remove_cvar_floor


class KinkedUtility:
    """Expected utility, in which a euro above the kink counts for a quarter."""

    label = "kinked utility"

    def __init__(self, kink_eur):
        self.kink_eur = kink_eur

    def compute_utility_eur(self, profits_eur):
        return np.minimum(profits_eur, 0.75 * self.kink_eur + 0.25 * profits_eur)

    def value(self, profits_eur, probability):
        return float(probability @ self.compute_utility_eur(profits_eur))

    def weights(self, profits_eur, probability):
        return probability * np.where(profits_eur < self.kink_eur, 1, 0.25)

    def add_objective(self, model, profit_eur, probability):
        scenario = profit_eur.indexes["scenario"]
        utility = model.add_variables(coords=[scenario], name="utility")
        model.add_constraints(utility - profit_eur <= 0)
        model.add_constraints(utility - 0.25 * profit_eur <= 0.75 * self.kink_eur)
        return (utility * xr.DataArray(probability, coords=[scenario])).sum()

    def threshold_eur(self, profits_eur):
        return 0.0

    def held_out_value(self, profits_eur, threshold_eur, sample_size):
        return float(self.compute_utility_eur(profits_eur).mean())


class FourPrices:
    """Draws each of the four prices equally often, so that every sample has the true optimum."""

    horizon = vpp.Horizon(START, 1)

    def draw(self, seed, count):
        prices = np.random.default_rng(seed).permutation(np.resize([20.0, 50, 80, 110], count))
        return make_scenarios(prices[:, None], available_mw={"farm": np.full((count, 1), 10.0)})


PLANT = vpp.Plant(wind=[make_wind_farm()], contract=[make_contract(sell=[(20, 60)])])
SAMPLE = FourPrices().draw(0, 4)
KINKED = KinkedUtility(400)
# CVaR at 0.75 is the worst profit, which reaches 520 at x = 8. The mean profit is then 610.
OPTIMA = pytest.mark.parametrize(
    ("risk", "sold_mw", "value_eur"),
    [(KINKED, 5, 300 + 625 / 4), (vpp.CvarFloor(KINKED, 520, 0.75), 8, 300 + 610 / 4)],
    ids=["alone", "under a floor"],
)


@OPTIMA
@pytest.mark.parametrize("method", ["l-shaped", "extensive", "dual"])
def test_every_method_optimizes_custom_measure(method, risk, sold_mw, value_eur):
    solution = vpp.solve(PLANT, SAMPLE, risk, method=method, gap=1e-8)
    assert solution.status == "optimal"
    assert solution.decision.sell_mw == pytest.approx(sold_mw, abs=1e-3)
    assert solution.objective_eur == pytest.approx(value_eur)
    assert solution.bound_eur == pytest.approx(value_eur)


def test_unreachable_floor_error_names_key():
    with pytest.raises(vpp.InfeasibleError, match="cvar_floor_eur = 601"):
        vpp.solve(PLANT, SAMPLE, vpp.CvarFloor(KINKED, 601, 0.75))


def test_only_cvar_algorithms_reject_custom_measure():
    assert vpp.solve(PLANT, SAMPLE, KINKED, algorithm="multi-cut").decision.sell_mw == 5
    with pytest.raises(vpp.BadInputError, match="are for CVaR"):
        vpp.solve(PLANT, SAMPLE, KINKED, algorithm="alg1-sc-sc")


@OPTIMA
def test_saa_bounds_meet_at_optimum(risk, sold_mw, value_eur):
    settings = vpp.SaaSettings(
        replications=2,
        sample_size=52,
        selection_batches=2,
        evaluation_batches=2,
        batch_size=52,
        gap_replications=2,
    )
    result = vpp.run_saa(vpp.Problem(PLANT, FourPrices(), risk, settings))
    assert result.decision.sell_mw == pytest.approx(sold_mw)
    assert result.lower_bound.low_eur == pytest.approx(value_eur)
    assert result.upper_bound.high_eur == pytest.approx(value_eur)
    assert result.gap_bound_eur == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("risk", "offer_mw"),
    [
        (vpp.MeanCvar(0), 16),
        (KinkedUtility(200), 12),
        (vpp.CvarFloor(KinkedUtility(200), 220, 0.5), 10),
    ],
    ids=["risk-neutral", "alone", "under a floor"],
)
def test_bid_maximizes_custom_measure(risk, offer_mw):
    """The price is 30 and the wind 8 or 16 MW. A deficit costs 40, and a surplus earns 15.

    An offer of q MW earns 320 - 10q or 240 + 15q, so the first is 200 at q = 12 and 220 at q = 10.
    """
    later = PriceSpreads(np.zeros((1, 1)), np.full((1, 1), 15.0), np.full((1, 1), 10.0))
    weather = make_scenarios(np.zeros((2, 1)), available_mw={"farm": [[8], [16]]})
    tree = Tree(make_scenarios([[30]]), later, np.ones(1), weather)
    rules = BidRules(gap=0, intraday_share=0)
    bid = solve_best_bid(BidProblem(vpp.Plant(wind=[make_wind_farm()]), tree, rules, risk))
    assert bid.series["day_ahead"].item() == pytest.approx(offer_mw, abs=1e-3)


def test_described_ignores_attributes_of_plain_measure():
    risk = KinkedUtility(400)
    risk.cvar_floor = 1e6
    risk.chance_target = 1e6
    assert described(risk).is_concave
    assert remove_cvar_floor(risk) is risk
    assert compute_floor_shortfall_eur(risk, np.zeros(1), np.ones(1)) == 0


@pytest.mark.parametrize(
    ("make", "has_target", "weighs_every_scenario"),
    [
        (lambda: vpp.MeanCvar(0.5), False, True),
        (lambda: vpp.MeanCvar(1), False, False),
        (vpp.WorstCase, False, False),
        (lambda: vpp.ExcessProbability(8, 20), True, False),
        (lambda: vpp.CvarFloor(vpp.ExcessProbability(8, 20), 5), True, False),
    ],
)
def test_builtin_measures_are_hashable_and_self_describing(make, has_target, weighs_every_scenario):
    risk = pickle.loads(pickle.dumps(make()))
    assert len({risk, make()}) == 1
    assert described(risk) is risk
    assert risk.is_concave != has_target
    assert risk.needs_profit_bound == has_target
    assert risk.weighs_every_scenario == weighs_every_scenario


def test_nested_floor_raises():
    inner = vpp.CvarFloor(KINKED, 520, 0.75)
    with pytest.raises(vpp.BadInputError, match="already has a CVaR floor"):
        vpp.CvarFloor(inner, 0, 0.5)
