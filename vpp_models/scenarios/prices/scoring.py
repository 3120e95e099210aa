"""Price forecast scores: CRPS, coverage and rank histograms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.errors import VppError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.kernels.reservoir import Reservoir, Terms, compute_reservoir_profits
from vpp_models.scenarios.prices.drivers import Regressors
from vpp_models.scenarios.prices.external import ExternalForecast
from vpp_models.scenarios.prices.naive import Naive
from vpp_models.scenarios.prices.sampler import fit_prices
from vpp_models.scenarios.prices.settings import PriceModel

_BATTERY_HOURS = 2
_BATTERY_EFFICIENCY = 0.92  # each way


def compute_crps(draws: Floats, outcome: Floats) -> Floats:
    """Compute the continuous ranked probability score of each column; lower is better.

    It is E|X - y| - E|X - X'| / 2, by the fair estimator, which divides by n - 1.

    >>> compute_crps(np.array([[0.0], [2.0]]), np.array([3.0]))
    array([1.])
    """
    count = len(draws)
    spread = (2 * np.arange(count) - count + 1) @ np.sort(draws, axis=0) / (count * (count - 1))
    return np.asarray(np.abs(draws - outcome).mean(axis=0) - spread)


def compute_battery_profit_eur_per_mwh(paths: Floats, horizon: Horizon) -> Floats:
    """Compute each path's profit per MWh of capacity, for an initially empty 2-hour battery."""
    moved_mwh = horizon.period_h / _BATTERY_HOURS
    battery = Reservoir(
        initial=0.0,
        lowest=0.0,
        highest=1.0,
        final=0.0,
        inflow=0.0,
        release=moved_mwh / _BATTERY_EFFICIENCY,
        intake=moved_mwh * _BATTERY_EFFICIENCY,
        spills=False,
    )
    terms = Terms(release_mwh=_BATTERY_EFFICIENCY, intake_mwh=1 / _BATTERY_EFFICIENCY)
    prices = np.ascontiguousarray(paths, np.float64)
    return compute_reservoir_profits(prices, np.ones(horizon.periods), battery, terms)


def compute_score_targets(paths: Floats, horizon: Horizon) -> dict[str, Floats]:
    """Compute the scored quantities by name, each with one row per path.

    The mean matters for contracts; the daily spread and battery profit matter for storage.
    """
    days = horizon.times.tz_convert(MARKET_TIMEZONE).normalize()
    starts = np.flatnonzero(~days.duplicated())
    daily_max = np.maximum.reduceat(paths, starts, axis=1)
    daily_min = np.minimum.reduceat(paths, starts, axis=1)
    return {
        "hour": paths,
        "daily mean" if len(starts) == 1 else "weekly mean": paths.mean(axis=1, keepdims=True),
        "daily spread": daily_max - daily_min,
        "store profit": compute_battery_profit_eur_per_mwh(paths, horizon)[:, None],
    }


@dataclass(frozen=True)
class Scores:
    """Scores of a forecast, for each value of one target quantity.

    `rank` is uniform on 0 to 1 if the forecast is calibrated.
    """

    crps: Floats
    inside_50: Floats
    inside_90: Floats
    rank: Floats
    forecast_mean: Floats
    outcome: Floats

    @classmethod
    def from_draws(cls, draws: Floats, outcome: Floats, rng: np.random.Generator) -> Self:
        """Score the rows of `draws` against `outcome`. `rng` breaks ties in rank."""
        bands = np.quantile(draws, [[0.25, 0.75], [0.05, 0.95]], axis=0)
        inside = ((bands[:, 0] <= outcome) & (outcome <= bands[:, 1])).astype(float)
        below = (draws < outcome).sum(axis=0)
        tied = (draws == outcome).sum(axis=0)
        rank = (below + rng.random(len(outcome)) * (tied + 1)) / (len(draws) + 1)
        return cls(
            compute_crps(draws, outcome), inside[0], inside[1], rank, draws.mean(axis=0), outcome
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Concatenate the scores of several forecasts."""
        return cls(*map(np.concatenate, zip(*map(astuple, parts), strict=True)))


class Case(NamedTuple):
    """One forecast to score. `history` holds only what was known at its issue time."""

    history: pd.Series[float]
    horizon: Horizon
    outcome: Floats
    model: PriceModel
    regressors: Regressors = None
    quarters: pd.Series[float] | None = None
    forecasts: Sequence[ExternalForecast] | None = None


class ScoringResult(NamedTuple):
    """Scores by target and the fit's warnings; on failure, no scores and the error message."""

    scores: dict[str, Scores]
    message: str


def score_case(case: Case, count: int, seed: int) -> ScoringResult:
    """Fit the model of `case`, and score `count` draws against its outcome."""
    try:
        sampler = fit_prices(
            case.history, case.horizon, case.model, case.regressors, case.quarters, case.forecasts
        )
    except VppError as error:
        return ScoringResult({}, str(error))
    stream = np.random.SeedSequence(seed, spawn_key=(case.horizon.start.toordinal(),))
    if isinstance(sampler.model, Naive):  # the ensemble itself, not a resampling of it
        known = sampler.known_eur_per_mwh
        draws = np.where(np.isnan(known), sampler.model.members[:, sampler.steps], known)
    else:
        draws = sampler.draw(stream, count)
    outcomes = compute_score_targets(case.outcome[None], case.horizon)
    rng = np.random.default_rng(stream)
    scores = {
        name: Scores.from_draws(values, outcomes[name][0], rng)
        for name, values in compute_score_targets(draws, case.horizon).items()
    }
    return ScoringResult(scores, "; ".join(sampler.model.warnings))


def score_cases(cases: Sequence[Case], count: int, seed: int) -> ScoringResult:
    """Score consecutive `cases` and concatenate the results. Return the first failure, if any."""
    parts = [score_case(case, count, seed) for case in cases]
    if failed := [part for part in parts if not part.scores]:
        return failed[0]
    scores = {
        name: Scores.concatenate([part.scores[name] for part in parts]) for name in parts[0].scores
    }
    return ScoringResult(scores, next((part.message for part in parts if part.message), ""))
