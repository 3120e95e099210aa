"""Price models on synthetic markets with known parameters, and forecast scores."""

from datetime import date, timedelta
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

from storage.sources.prices.history import HistoryWindow
from vpp_models import BadInputError, Horizon, MissingDataError, PriceModel, fit_prices
from vpp_models.scenarios.noise import draw_stratified_indices
from vpp_models.scenarios.prices.level_shape_kernel import (
    ForecastOrigin,
    Gains,
    filter_days,
    simulate_days,
)
from vpp_models.scenarios.prices.scoring import (
    Case,
    Scores,
    compute_crps,
    compute_score_targets,
    score_case,
)

SEED = np.random.SeedSequence(1)
MONDAY = date(2024, 6, 10)
WEEK = Horizon.week(MONDAY)


def simulate_market(monday=MONDAY, weeks=52, weeks_after=0, memory=0.9, seed=0):
    """Stationary prices around a known mean, which is also returned."""
    last = monday + timedelta(weeks=weeks_after, days=-1)
    times = HistoryWindow(monday - timedelta(weeks=weeks), last).hours
    local = times.tz_convert("Europe/Madrid")
    mean = 70 + 15 * np.sin(local.hour / 24 * 2 * np.pi) - 20 * (local.day_of_week == 6)
    noise = signal.lfilter([1], [1, -memory], np.random.default_rng(seed).normal(0, 3, len(times)))
    return pd.Series(mean + noise, times), pd.Series(mean, times)


def test_filter_recovers_simulated_shocks():
    gains = Gains(0.5, 0.2, 0.1, 0.8, 0.25, 0.15, 0.7, 0.5, 0.9)
    random = np.random.default_rng(0)
    shocks = random.normal(0, 4, (30, 24))
    base = random.normal(50, 5, 24)
    origin = ForecastOrigin(base, 0.0, 0.0, 3.0, 1.0, 1.0, 0.0)
    path = simulate_days(
        origin, gains, shocks, np.arange(30)[None], np.zeros((30, 24)), np.ones(30)
    )
    series = np.vstack([np.tile(base, (7, 1)), path.reshape(30, 24)])
    errors = filter_days(series, np.zeros(series.shape, bool), np.full(37, 3.0), gains)[1]
    np.testing.assert_allclose(errors[7:], shocks, atol=1e-9)


def test_refit_approaches_optimal_forecast_on_synthetic_market():
    prices, mean = simulate_market(weeks_after=12)
    ours = []
    best = []
    inside = []
    for week in range(12):
        horizon = Horizon.week(MONDAY + timedelta(weeks=week))
        outcome = prices[horizon.times].to_numpy()
        past = prices[prices.index < horizon.start]
        scores = score_case(Case(past, horizon, outcome, PriceModel(holidays="")), 200, 1).scores
        fading = 0.9 ** np.arange(1, 169)
        centre = mean[horizon.times].to_numpy() + (past - mean).dropna().iloc[-1] * fading
        width = 3 * np.sqrt((1 - fading**2) / (1 - 0.81))
        z = (outcome - centre) / width
        best += [width * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)]
        ours += [scores["hour"].crps]
        inside += [scores["hour"].inside_90]
    assert 1 < np.mean(ours) / np.mean(best) < 1.1
    assert 0.85 < np.mean(inside) < 0.95


def test_currency_change_only_rescales_scenarios():
    prices = simulate_market(weeks=10)[0]
    unscaled, scaled = (fit_prices(k * prices, WEEK, PriceModel()).draw(SEED, 20) for k in (1, 4))
    np.testing.assert_allclose(scaled, 4 * unscaled, rtol=1e-4)


def test_holiday_is_weighted_as_sunday():
    monday = date(2024, 8, 12)
    horizon = Horizon.week(monday)
    by_day = {
        country: fit_prices(simulate_market(monday)[0], horizon, PriceModel(holidays=country))
        .forecast_eur_per_mwh.reshape(7, 24)
        .mean(axis=1)
        for country in ("es", "")
    }
    assert by_day["es"][3] - by_day["es"][2] == pytest.approx(-16, abs=3)
    assert by_day[""][3] - by_day[""][2] == pytest.approx(0, abs=1)


def test_floor_mass_and_negative_prices_are_preserved():
    prices = simulate_market()[0] - 60
    floored = fit_prices(prices.clip(lower=0), WEEK, PriceModel()).draw(SEED, 500)
    assert floored.min() == 0
    assert (floored == 0).mean() == pytest.approx((prices <= 0).mean(), abs=0.08)
    free = fit_prices(prices, WEEK, PriceModel()).draw(SEED, 500)
    assert (free < -5).mean() == pytest.approx((prices < -5).mean(), abs=0.05)


def test_price_limits_apply_unless_history_exceeds_them():
    def draw_prices(year, max_price):
        monday = date.fromisocalendar(year, 20, 1)
        prices = (simulate_market(monday, 13)[0] + 95).clip(upper=max_price)
        sampler = fit_prices(prices, Horizon.week(monday), PriceModel())
        return sampler.draw(SEED, 200).max(), sampler.warnings

    assert draw_prices(2019, 180.3) == (180.3, ())
    assert draw_prices(2023, 180.3)[0] > 185
    assert "beyond the Iberian market's limits" in draw_prices(2019, 300)[1][0]


@pytest.mark.parametrize("name", ["level-shape", "arima", "naive"])
def test_anchor_shifts_mean_by_weight_with_notice(name):
    prices = (simulate_market(weeks=28)[0] - 55).clip(lower=0)
    unanchored = fit_prices(prices, WEEK, PriceModel(model=name)).forecast_eur_per_mwh.mean()
    sampler = fit_prices(prices, WEEK, PriceModel(model=name, anchor=4, anchor_weight=0.75))
    assert sampler.draw(SEED, 4000).mean() == pytest.approx(0.25 * unanchored + 3, abs=0.15)
    assert "ANCHORED" in sampler.warnings[0]


def test_regressor_slope_is_recovered_and_coverage_is_required():
    prices = simulate_market(weeks=20, weeks_after=1)[0]
    gas = pd.DataFrame(
        {
            "gas": np.random.default_rng(1)
            .normal(30, 8, len(prices) // 24 + 1)
            .repeat(24)[: len(prices)]
        },
        prices.index,
    )
    past = (prices + 2 * gas["gas"])[prices.index < WEEK.start]
    sampler = fit_prices(past, WEEK, PriceModel(), gas)
    assert sampler.model.diagnostics()["regressor_1"] == pytest.approx(2, abs=0.15)
    raised = gas.add(10 * (gas.index >= WEEK.start), axis=0)
    rise = (
        fit_prices(past, WEEK, PriceModel(), raised).forecast_eur_per_mwh
        - sampler.forecast_eur_per_mwh
    )
    np.testing.assert_allclose(rise, 10 * sampler.model.diagnostics()["regressor_1"])
    with pytest.raises(MissingDataError, match="regressors lack"):
        fit_prices(past, WEEK, PriceModel(), gas[:-30])
    with pytest.raises(BadInputError, match="repeats the calendar or the others"):
        fit_prices(past, WEEK, PriceModel(), gas.assign(again=3 * gas["gas"]))


def test_failed_refit_falls_back_with_notice(monkeypatch):
    monkeypatch.setattr(
        "scipy.optimize.minimize", lambda *_, **__: SimpleNamespace(success=False, fun=0)
    )
    sampler = fit_prices(simulate_market(weeks=5)[0], WEEK, PriceModel())
    assert "FALLBACK" in sampler.warnings[0]
    assert "only 35 days" in sampler.warnings[1]
    with pytest.raises(MissingDataError, match="too little price history"):
        fit_prices(simulate_market(weeks=3)[0], WEEK, PriceModel())


def test_stratified_picks_cover_every_option_equally():
    picks = draw_stratified_indices(SEED, 600, 3, 50)
    assert {tuple(np.bincount(column)) for column in picks.T} == {(12,) * 50}
    assert np.abs(np.corrcoef(picks.T) - np.eye(3)).max() < 0.15


def test_crps_is_the_fair_estimator():
    draws, outcome = np.split(np.random.default_rng(0).normal(size=(8, 5)), [7])
    pairs = np.abs(draws[:, None] - draws).sum(axis=(0, 1)) / (7 * 6)
    np.testing.assert_allclose(
        compute_crps(draws, outcome[0]), np.abs(draws - outcome).mean(axis=0) - pairs / 2
    )


def test_calibrated_forecast_has_uniform_ranks_with_mass_at_zero():
    random = np.random.default_rng(0)
    values = np.maximum(random.normal(size=(200, 4000)), 0)
    assert (
        stats.kstest(Scores.from_draws(values[1:], values[0], random).rank, "uniform").pvalue > 0.01
    )


def test_daily_spread_uses_local_days():
    horizon = Horizon.week(date(2024, 10, 21))
    assert compute_score_targets(np.arange(169.0)[None], horizon)["daily spread"].tolist() == [
        [23] * 6 + [24]
    ]


@pytest.mark.slow
def test_default_model_beats_naive_and_is_calibrated_on_real_prices(real):
    prices = pd.read_csv(
        real / "data/prices/es_pt_hourly_2014_2026.csv", index_col=0, parse_dates=True
    )["price_es"]
    ratios = []
    inside = []
    for monday in pd.date_range("2015-01-05", "2023-12-25", freq="91D").date:
        horizon = Horizon.week(monday)
        past = prices[prices.index < horizon.start][-52 * 168 :]
        ours, naive = (
            score_case(
                Case(past, horizon, prices[horizon.times].to_numpy(), PriceModel(model=name)),
                200,
                1,
            ).scores["hour"]
            for name in ("level-shape", "naive")
        )
        ratios.append(ours.crps.mean() / naive.crps.mean())
        inside.append(ours.inside_90.mean())
    assert stats.gmean(ratios) < 0.82
    assert 0.85 < np.mean(inside) < 0.95
