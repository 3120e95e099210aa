"""Price response to the drivers, by hour of day and by position in the merit order.

A driver that varies within the day, such as wind, moves the price along the merit order. Its slope
has two daily harmonics, and the total effect has hinges where the expected price crosses fixed
shares of the recent peak price. A driver that is constant within the day, such as gas, has one
slope.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_models.base import Floats
from vpp_models.scenarios.prices.effects import DailyChanges, fit_effects
from vpp_models.scenarios.prices.level_shape_kernel import HOURS_PER_DAY

BASELINE_DAYS = 28
_MAX_DAILY_CHANGES = 2  # per day, of a daily driver in any timezone
_HALF_LIFE_DAYS = 60
_CENTRING_DAYS = 90
_ANGLES = 2 * np.pi * np.arange(HOURS_PER_DAY) / HOURS_PER_DAY
_HARMONICS = np.array([wave(n * _ANGLES) for n in (1, 2) for wave in (np.cos, np.sin)])
_RIDGE = 0.02  # on all but the linear terms, as a share of the linear terms' mean square
_HINGES = np.array([0.1, 0.5, 0.9])  # shares of the peak price
_HINGE_SHARPNESS = 8
_PEAK_QUANTILE = 0.8
_LEVEL_GAIN = 0.1  # the weight of the newest day in the recent price
_INITIAL_DAYS = 14
_NEGLIGIBLE = 1e-9


class DriverEffects(NamedTuple):
    """Additive effects of the drivers on the future days' prices, in EUR/MWh."""

    by_member: Floats  # by member, day and hour
    baseline: Floats  # by day and hour, with hourly drivers at their recent hourly mean


class Response(NamedTuple):
    """Effects by day and hour, past and future; mean regressor slopes; and member effects.

    If set, `drivers` is added to the future days' `effects`.
    """

    effects: Floats
    slopes: Floats
    drivers: DriverEffects | None


def is_intraday_regressor(regressors: Floats) -> NDArray[np.bool_]:
    """Return whether each of `regressors`, by day and hour, varies within the day."""
    by_hour = regressors.reshape(HOURS_PER_DAY * len(regressors), regressors.shape[2])
    changes = (np.diff(by_hour, axis=0) != 0).sum(axis=0)
    return np.asarray(changes > _MAX_DAILY_CHANGES * len(regressors))


def fit_response(
    prices: Floats, scale: Floats, types: Floats, regressors: Floats, members: Floats | None
) -> Response:
    """Fit the calendar and regressor effects on `prices`, by day and hour.

    `members` is an ensemble of the future regressors, by member, day, hour and regressor.
    """
    days = len(prices)
    # This also raises if a regressor's slope is not identifiable.
    effects, slopes = fit_effects(prices, scale, types, regressors)
    past, future = np.split(regressors, [days])
    is_hourly = is_intraday_regressor(past)
    if is_hourly.any():
        ensemble = future[None] if members is None else members
        return _fit_hinged_response(prices, scale, types, past, ensemble, is_hourly)
    if members is None:
        return Response(effects, slopes, None)
    by_member = (members - future) @ slopes
    return Response(effects, slopes, DriverEffects(by_member, np.zeros(by_member.shape[1:])))


def _fit_hinged_response(
    prices: Floats,
    scale: Floats,
    types: Floats,
    past: Floats,
    members: Floats,
    is_hourly: NDArray[np.bool_],
) -> Response:
    """Fit hourly slopes, then refit with hinge terms on the effect of those slopes."""
    days = len(prices)
    count = past.shape[2]
    baseline = np.where(is_hourly, past[-BASELINE_DAYS:].mean(axis=0), members.mean(axis=0))
    centre = past[-_CENTRING_DAYS:].mean(axis=0)
    spread = past.std(axis=0).mean(axis=0)
    past_terms = _build_hourly_terms((past - centre) / spread, is_hourly)
    future_terms = _build_hourly_terms(
        (np.vstack([members, baseline[None]]) - centre) / spread, is_hourly
    )
    changes = DailyChanges(scale, types, _HALF_LIFE_DAYS)
    calendar = DailyChanges(scale, types)
    weights = _fit_robust_ridge(changes, past_terms, prices, count)
    slopes = weights[:count] / spread

    is_weather = np.append(is_hourly, np.ones(len(weights) - count, dtype=bool))
    past_moves = past_terms @ (weights * is_weather)
    future_moves = future_terms @ (weights * is_weather)
    by_type = calendar.estimate_calendar_effects(prices - past_terms @ weights)
    recent = _smooth_days(prices - past_moves - by_type[:days])
    peak = _smooth_days(np.quantile(np.abs(prices), _PEAK_QUANTILE, axis=1, keepdims=True))
    peak = np.maximum(peak, scale.mean())
    unit = past_moves.std() + _NEGLIGIBLE * scale.mean()
    past_hinges = _build_hinge_terms(recent[:-1], past_moves + by_type[:days], peak[:-1]) / unit
    future_hinges = _build_hinge_terms(recent[-1], future_moves + by_type[days:], peak[-1]) / unit
    past_terms = np.concatenate([past_terms, past_hinges], axis=-1)
    future_terms = np.concatenate([future_terms, future_hinges], axis=-1)
    weights = _fit_robust_ridge(changes, past_terms, prices, count)

    past_effects = past_terms @ weights
    effects = calendar.estimate_calendar_effects(prices - past_effects)
    effects[:days] += past_effects
    future_effects = future_terms @ weights
    return Response(effects, slopes, DriverEffects(future_effects[:-1], future_effects[-1]))


def _build_hourly_terms(scores: Floats, is_hourly: NDArray[np.bool_]) -> Floats:
    """Stack the standardised regressors, and each hourly one times each harmonic."""
    waves = [scores[..., is_hourly] * harmonic[:, None] for harmonic in _HARMONICS]
    return np.concatenate([scores, *waves], axis=-1)


def _smooth_days(values: Floats) -> Floats:
    """Compute the exponential mean of the days before each row. The result has one extra row."""
    padded = pd.DataFrame(np.vstack([values[:_INITIAL_DAYS].mean(axis=0), values]))
    return padded.ewm(alpha=_LEVEL_GAIN, adjust=False).mean().to_numpy()


def _build_hinge_terms(recent: Floats, moves: Floats, peak: Floats) -> Floats:
    """Compute the change in each softplus hinge when `moves` is added to the `recent` price."""

    def compute_hinges(price: Floats) -> Floats:
        under = _HINGES - (price / peak)[..., None]
        return np.asarray(np.logaddexp(0, _HINGE_SHARPNESS * under) / _HINGE_SHARPNESS)

    return np.asarray((compute_hinges(recent + moves) - compute_hinges(recent)) * peak[..., None])


def _fit_robust_ridge(changes: DailyChanges, terms: Floats, prices: Floats, free: int) -> Floats:
    """Fit `terms` by ridge regression, then refit with large residuals down-weighted.

    The first `free` terms are not shrunk.
    """
    design = changes.remove_calendar_effects(terms)
    target = changes.remove_calendar_effects(prices)

    def solve(row_weights: Floats) -> Floats:
        weighted = design.T * row_weights
        gram = weighted @ design
        ridge = np.full(len(gram), _RIDGE * gram.diagonal()[:free].mean())
        ridge[:free] = 0
        return np.asarray(np.linalg.solve(gram + np.diag(ridge), weighted @ target))

    residuals = np.abs(target - design @ solve(np.ones(len(target))))
    return solve(1 / np.hypot(1, residuals / (residuals.mean() + _NEGLIGIBLE)))
