"""Second-stage regressions that predict the level-shape model's next one-day-ahead error.

The recursions see one error a day through nine gains. The error regression also sees the prices of
the last days, the hour's position in the merit order, and recent hours with similar drivers. It has
one set of coefficients for all hours, a smooth absolute loss, and censoring at the price floor. The
profile regression is an independent forecast of each hour, from whole days of prices and drivers.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_models.base import Floats
from vpp_models.scenarios.prices.level_shape_kernel import HOURS_PER_DAY, INITIAL_DAYS

MIN_CORRECTION_DAYS = 112
# These constants were chosen on Spain, 2023.
_LEVEL_WEIGHT = 0.85  # on the daily mean of the error regression
_SHAPE_WEIGHT = 0.5  # on the rest of it, which overfits more
_PROFILE_WEIGHT = 0.3
_PROFILE_RIDGE = 26.0  # in days of history
_CALENDAR_SCALE = 4.0  # weakens the ridge on the day types and the intercept
_HALF_LIFE_DAYS = 180
_RIDGE = 70.0  # on standardised features, in hours of history
_LOSS_SMOOTHING = 0.5  # smoothing width of the absolute error, as a share of the error size
_ITERATIONS = 3
_MIN_SIZE_SHARE = 0.3  # of the whole history's mean error size
_PEAK_QUANTILE = 0.8
_HINGES = (0.3, 0.6, 0.9)  # shares of the peak price
_CARRY_DECAY = 0.9  # per hour, of the previous day's last price
_ANALOGUE_DAYS = 14
_ANALOGUE_DECAY = 0.85  # per day of age
_ANALOGUE_WIDTH = 0.4  # in standard deviations of the drivers' effect
_ANALOGUE_HOUR_WEIGHTS = {-1: 0.4, 0: 1.0, 1: 0.4}  # by offset from the same hour
_ANALOGUE_PRIOR = 0.1  # the weight of a zero error
_DAY_OFF_SHIFTS = np.array([0.3, 0.5, 0.0])  # by day type, in the unit of `_ANALOGUE_WIDTH`
_NEGLIGIBLE = 1e-9


class Correction(NamedTuple):
    """Predicted errors of the latent price, in EUR/MWh."""

    past: Floats  # by past day and hour; in sample for the error regression
    next_day: Floats  # by hour


class CorrectionData(NamedTuple):
    """Inputs by day and hour. `prices` and `at_floor` end a day before the others."""

    prices: Floats
    at_floor: NDArray[np.bool_]
    latent: Floats  # the one-day-ahead forecasts of the latent price
    expected: Floats  # the same, after the floor
    day_types: Floats  # by day and type
    drivers: Floats  # by day, hour and intraday driver
    slopes: Floats  # by intraday driver


def fit_correction(data: CorrectionData) -> Correction:
    """Fit the past one-day-ahead errors, and predict those of the day after `data.prices`."""
    errors = regress_errors(data)
    levels = errors.mean(axis=1, keepdims=True)
    differences = np.zeros_like(errors)
    profiles = regress_profiles(data)
    if data.at_floor.any():
        profiles = np.maximum(profiles, np.minimum(data.expected[INITIAL_DAYS:], 0))
    differences[INITIAL_DAYS:] = profiles - data.expected[INITIAL_DAYS:]
    combined = (
        _LEVEL_WEIGHT * levels + _SHAPE_WEIGHT * (errors - levels) + _PROFILE_WEIGHT * differences
    )
    return Correction(combined[:-1], combined[-1])


def regress_profiles(data: CorrectionData) -> Floats:
    """Forecast the prices of each day after the initial ones; past days are left out in turn."""
    prices = data.prices
    level = _smooth_previous(prices.mean(axis=1, keepdims=True), 0.2)
    changes = np.abs(prices - _lag_past(prices, 1)[:-1]).mean(axis=1, keepdims=True)
    sizes = _smooth_sizes(changes)
    drivers = data.drivers.reshape(len(sizes), -1)
    by_driver = (drivers - _smooth_previous(drivers[:-1], 0.15)).reshape(data.drivers.shape)
    anomalies = (by_driver / (by_driver.std(axis=(0, 1)) + _NEGLIGIBLE)).reshape(drivers.shape)
    day_types = _CALENDAR_SCALE * data.day_types
    features = np.hstack(
        [
            *(
                weight * (_lag_past(prices, lag_days) - level) / sizes
                for lag_days, weight in ((1, 1.0), (2, 0.5), (7, 0.5))
            ),
            (_smooth_previous(prices, 0.15) - level) / sizes,
            anomalies,
            _lag_past(anomalies[:-1], 1),
            day_types,
            _lag_past(day_types[:-1], 1),
            np.full_like(sizes, _CALENDAR_SCALE),
        ]
    )[INITIAL_DAYS:]
    targets = ((prices - level[:-1]) / sizes[:-1])[INITIAL_DAYS:]
    weighted = features[:-1].T * 0.5 ** (np.arange(len(targets))[::-1] / _HALF_LIFE_DAYS)
    gram = weighted @ features[:-1] + _PROFILE_RIDGE * np.eye(len(weighted))
    hat_matrix = features @ np.linalg.solve(gram, weighted)
    forecasts = hat_matrix @ targets
    leverages = hat_matrix.diagonal()[:, None]
    forecasts[:-1] = (forecasts[:-1] - leverages * targets) / (1 - leverages)
    return np.asarray(level[INITIAL_DAYS:] + sizes[INITIAL_DAYS:] * forecasts)


def regress_errors(data: CorrectionData) -> Floats:
    """Predict the latent price's error by day and hour; 0 on the initial days."""
    sizes = _smooth_sizes(np.abs(data.prices - data.expected[:-1]).mean(axis=1, keepdims=True))
    columns = [*_build_price_features(data, sizes), *_build_driver_features(data, sizes)]
    features = np.stack(np.broadcast_arrays(*columns))[:, INITIAL_DAYS:].reshape(len(columns), -1)
    features -= features.mean(axis=1, keepdims=True)
    features /= 2 * features.std(axis=1, keepdims=True) + _NEGLIGIBLE
    # arcsinh limits the leverage of a price spike.
    features = np.vstack([2 * np.arcsinh(features), np.ones(features.shape[1])])
    targets = ((data.prices - data.latent[:-1]) / sizes[:-1])[INITIAL_DAYS:].ravel()
    coefficients = _fit_censored_ridge(
        features[:, :-HOURS_PER_DAY], targets, data.at_floor[INITIAL_DAYS:].ravel()
    )
    errors = np.zeros_like(data.latent)
    errors[INITIAL_DAYS:] = (coefficients @ features).reshape(-1, HOURS_PER_DAY)
    return errors * sizes


def _lag_past(past: Floats, days: int) -> Floats:
    """Return, for each day of `past` and the next one, the row from `days` days earlier."""
    return past[np.maximum(np.arange(len(past) + 1) - days, 0)]


def _smooth_previous(past: Floats, gain: float) -> Floats:
    """Compute, for each day of `past` and the next one, the exponential mean of earlier days."""
    return _lag_past(pd.DataFrame(past).ewm(alpha=gain).mean().to_numpy(), 1)


def _smooth_sizes(sizes: Floats) -> Floats:
    """Smooth the past days' error `sizes` into a positive scale for each day and the next one."""
    smoothed = _smooth_previous(sizes, 0.05)
    return np.asarray(np.maximum(smoothed, _MIN_SIZE_SHARE * smoothed.mean()))


def _build_price_features(data: CorrectionData, sizes: Floats) -> list[Floats]:
    """Build the features of past prices and errors, the forecast's shape and the calendar."""
    prices = data.prices
    expected = data.expected
    errors = prices - expected[:-1]
    mean_errors = errors.mean(axis=1, keepdims=True)
    previous = _lag_past(prices, 1)
    peak = _smooth_previous(np.quantile(np.abs(prices), _PEAK_QUANTILE, axis=1, keepdims=True), 0.1)
    peak = np.maximum(peak, sizes)
    daily_mean = expected.mean(axis=1, keepdims=True)
    alternative_forecasts = [
        previous,
        _lag_past(prices, 2),
        _lag_past(prices, 7),
        _smooth_previous(prices, 0.2),
        daily_mean,
        *(
            reduce(day, axis=1, keepdims=True)
            for day in (previous, expected)
            for reduce in (np.min, np.max)
        ),
    ]
    features_eur_per_mwh = [
        *(forecast - expected for forecast in alternative_forecasts),
        (previous[:, -1:] - expected) * _CARRY_DECAY ** np.arange(HOURS_PER_DAY),
        *(_lag_past(values, 1) for values in (errors, mean_errors)),
        _lag_past(mean_errors, 2),
        _lag_past(errors, 7),
        _smooth_previous(errors, 0.15),
        data.latent - expected,
        *(np.maximum(expected - share * peak, 0) for share in _HINGES),
    ]
    angles = 2 * np.pi * np.arange(HOURS_PER_DAY) / HOURS_PER_DAY
    return [
        *(feature / sizes for feature in features_eur_per_mwh),
        data.latent / peak,
        daily_mean / peak,
        *(wave(order * angles) for order in (1, 2) for wave in (np.cos, np.sin)),
        *data.day_types.T[:, :, None],
        _lag_past(data.day_types[:-1, 1:2], 1),
    ]


def _build_driver_features(data: CorrectionData, sizes: Floats) -> list[Floats]:
    """Build each driver's level, anomaly and daily change, and the error of analogue hours."""
    features = [_compute_analogue_errors(data) / sizes]
    for driver in np.moveaxis(data.drivers, 2, 0):
        anomaly = driver - _smooth_previous(driver[:-1], 0.15)
        change = driver - _lag_past(driver[:-1], 1)
        features += [driver, anomaly, anomaly.mean(axis=1, keepdims=True), change]
    return features


def _compute_analogue_errors(data: CorrectionData) -> Floats:
    """Compute the kernel mean price of recent hours with similar supply, less the forecast."""
    effect = data.drivers @ data.slopes
    surplus = -effect / (effect.std() + _NEGLIGIBLE) + (data.day_types @ _DAY_OFF_SHIFTS)[:, None]
    weighted_sum = np.zeros_like(surplus)
    total_weight = np.full_like(surplus, _ANALOGUE_PRIOR)
    for offset_h, hour_weight in _ANALOGUE_HOUR_WEIGHTS.items():
        past_surplus = np.roll(surplus[:-1], offset_h, axis=1)
        past_prices = np.roll(data.prices, offset_h, axis=1)
        for age in range(1, _ANALOGUE_DAYS + 1):
            distance = (surplus - _lag_past(past_surplus, age)) / _ANALOGUE_WIDTH
            weight = hour_weight * _ANALOGUE_DECAY**age * np.exp(-(distance**2) / 2)
            weighted_sum += weight * (_lag_past(past_prices, age) - data.expected)
            total_weight += weight
    return np.asarray(weighted_sum / total_weight)


def _fit_censored_ridge(
    features: Floats, targets: Floats, is_censored: NDArray[np.bool_]
) -> Floats:
    """Fit `features`, by feature and hour, by iteratively reweighted least squares.

    A censored target is an upper bound, so a prediction below it has no loss.
    """
    recency = 0.5 ** (np.arange(len(targets))[::-1] / (HOURS_PER_DAY * _HALF_LIFE_DAYS))
    coefficients = np.zeros(len(features))
    for _ in range(_ITERATIONS):
        predicted = coefficients @ features
        imputed = np.where(is_censored, np.minimum(targets, predicted), targets)
        root_weights = np.sqrt(recency / np.hypot(_LOSS_SMOOTHING, imputed - predicted))
        weighted = features * root_weights
        gram = weighted @ weighted.T + _RIDGE * np.eye(len(features))
        coefficients = np.linalg.solve(gram, weighted @ (root_weights * imputed))
    return coefficients
