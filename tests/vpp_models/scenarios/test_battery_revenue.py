"""Battery profit as a scored target, which the sampler must not overstate."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from storage.sources.prices.history import HistoryWindow
from vpp_models import Horizon, PriceModel, fit_prices
from vpp_models.scenarios.prices.quarters import fit_quarter_shape
from vpp_models.scenarios.prices.scoring import (
    compute_battery_profit_eur_per_mwh,
    compute_score_targets,
)

MONDAY = date(2024, 9, 9)


@pytest.mark.parametrize("minutes", [60, 15])
def test_battery_profit_matches_lp_optimum(minutes):
    day = Horizon.days(MONDAY, 1, "Europe/Madrid", minutes)
    prices = np.random.default_rng(minutes).uniform(5, 150, day.periods)
    so_far = np.tri(day.periods) * day.period_h
    level = np.hstack([0.92 * so_far, -so_far / 0.92])
    limits = np.append(np.ones(day.periods), np.zeros(day.periods))
    cost = day.period_h * np.append(prices, -prices)
    optimum = optimize.linprog(cost, np.vstack([level, -level]), limits, bounds=(0, 0.5))
    assert compute_battery_profit_eur_per_mwh(prices[None], day) == pytest.approx([-optimum.fun])


def test_stretched_daily_shapes_do_not_inflate_spread():
    """Errors added with no regard to the day's shape only ever widen its spread."""
    hours = HistoryWindow(MONDAY - timedelta(weeks=22), MONDAY - timedelta(days=1)).hours
    days = len(hours) // 24
    random = np.random.default_rng(0)
    # The peak drifts through the day over the season, as solar moves it.
    peaks = np.linspace(0, 12, days)[:, None]
    shapes = 30 * np.cos((np.arange(24) - peaks) / 24 * 2 * np.pi)
    actual = 100 + shapes * random.uniform(0.2, 1.8, (days, 1)) + random.normal(0, 1, (days, 24))
    week = Horizon.week(MONDAY)
    sampler = fit_prices(pd.Series(actual.ravel(), hours), week, PriceModel(holidays=""))
    drawn = compute_score_targets(sampler.draw(np.random.SeedSequence(0), 1000), week)[
        "daily spread"
    ]
    assert drawn.mean() == pytest.approx(np.ptp(actual[-28:], axis=1).mean(), rel=0.05)


@pytest.mark.parametrize("calm_at_extremes", [True, False])
def test_quarter_hour_shape_preserves_actual_spread(calm_at_extremes):
    times = Horizon.days(MONDAY - timedelta(days=56), 56, "Europe/Madrid", 15).times
    random = np.random.default_rng(0)
    waves = np.cos((np.arange(24) - random.uniform(0, 24, (56, 1))) / 24 * 2 * np.pi)
    noise = random.normal(0, 6, (56, 24, 4))
    if calm_at_extremes:
        noise *= (np.abs(waves) < 0.8)[..., None]
    actual = (100 + 40 * waves[..., None] + noise - noise.mean(axis=2, keepdims=True)).ravel()
    paths = np.tile((100 + 40 * waves).repeat(4), (20, 1))
    fit_quarter_shape(pd.Series(actual, times), times).add_to(paths, np.random.SeedSequence(0))
    drawn, true = (np.ptp(each.reshape(-1, 96), axis=1).mean() for each in (paths, actual))
    assert drawn == pytest.approx(true, rel=0.02)
