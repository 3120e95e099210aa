"""Statistics that wind draws preserve from their ensemble, and conversion to power."""

import numpy as np
import pytest
from scipy import signal, stats

from tests.support.plants import make_wind_farm
from tests.support.weeks import MONDAY, generate_week_prices
from vpp_models import Horizon, PriceModel, WeeklySampler, WindModel, fit_karhunen_loeve, fit_prices
from vpp_models.scenarios.weather.variability import Variability
from vpp_models.scenarios.weather.wind_checks import compare_with_ensemble, fit_bias

SEED = np.random.SeedSequence(1)


def make_members(periods=40):
    """Rayleigh speeds, as real wind is, at two sites that share most of their weather."""
    noise = np.random.default_rng(0).normal(size=(3, 51, 2, periods + 50))
    parts = signal.lfilter([2], [1, -0.9], noise[..., 0:1, :] + 0.3 * noise)[..., 50:]
    return np.hypot(parts[0], parts[1])


def test_ensemble_marginals_preserve_shape_and_log_normal_inflates_tail():
    farms = [make_wind_farm(), make_wind_farm(name="other")]
    ours, paper = (
        compare_with_ensemble(
            fit_karhunen_loeve(make_members(), WindModel(marginals=kind)), make_members(), farms
        )
        for kind in ("ensemble", "log-normal")
    )
    for error in ("mean_error", "covariance_error", "power_quantile_error"):
        assert ours[error] < paper[error] / 2
    assert ours["mean_error"] < 0.01
    fastest = ours["fastest_member_m_per_s"]
    assert ours["fastest_drawn_m_per_s"] < 1.4 * fastest < paper["fastest_drawn_m_per_s"]


def test_expansion_preserves_correlation_between_farms():
    def compute_correlation(speeds):
        scores = stats.norm.ppf((stats.rankdata(speeds, axis=0) - 0.5) / len(speeds))
        return np.corrcoef(scores[:, 0].ravel(), scores[:, 1].ravel())[0, 1]

    drawn = fit_karhunen_loeve(make_members(), WindModel()).draw(SEED, 2000)
    assert compute_correlation(drawn) == pytest.approx(
        compute_correlation(make_members()), abs=0.03
    )


def test_variability_is_a_brownian_bridge_between_the_steps():
    at_h = np.arange(10) + 0.5
    speeds = np.full((40_000, 1, 10), 20.0)
    Variability.from_steps(np.array([0.0, 3, 9]), at_h, 0.9).add_to(speeds, SEED)
    expected = np.zeros((10, 10))
    for opens, closes in ((0, 3), (3, 9)):
        inside_h = at_h[opens:closes]
        bridge = (np.minimum.outer(inside_h, inside_h) - opens) * (
            closes - np.maximum.outer(inside_h, inside_h)
        )
        expected[opens:closes, opens:closes] = 0.81 * bridge / (closes - opens)
    np.testing.assert_allclose(np.cov(speeds[:, 0].T), expected, atol=0.03)
    np.testing.assert_allclose(speeds.mean(axis=0), 20)


def test_price_correlation_makes_windy_weeks_cheap_and_changes_neither_marginal():
    horizon = Horizon.week(MONDAY)
    prices = fit_prices(generate_week_prices(weeks_after=0), horizon, PriceModel())
    wind = fit_karhunen_loeve(make_members(168)[:, :1], WindModel())
    free, tied = (
        WeeklySampler(horizon, prices, wind, (make_wind_farm(),), price_correlation=value).draw(
            SEED, 4000
        )
        for value in (0, -0.6)
    )
    np.testing.assert_array_equal(free.price_eur_per_mwh, tied.price_eur_per_mwh)
    energy = [sample.available_mw["farm"].mean(axis=1) for sample in (free, tied)]
    assert stats.ks_2samp(*energy).pvalue > 0.01
    correlations = [
        np.corrcoef(output, free.price_eur_per_mwh.mean(axis=1))[0, 1] for output in energy
    ]
    assert correlations == pytest.approx([0, -0.6], abs=0.06)


def test_losses_and_availability_scale_the_output():
    assert make_wind_farm(losses=0.1, availability=0.5).available_mw(
        np.array([20.0])
    ) == pytest.approx([9])


def test_known_bias_is_recovered():
    speeds = make_members().reshape(-1, 1)
    measured = 0.85 * make_wind_farm().available_mw(1.2 * speeds[:, 0])
    measured[::3] = np.nan
    assert fit_bias([make_wind_farm()], speeds, measured) == pytest.approx((1.2, 0.85))
