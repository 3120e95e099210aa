"""The price forecast that each morning's orders would have within a scenario.

It is a linear regression on the prices of the scenario's earlier days, fitted to a sample.
"""

from functools import lru_cache
from typing import Self

import numpy as np

from vpp_models.base import Floats, Ints, Parameters
from vpp_models.horizon import Horizon
from vpp_models.scenario_set import Scenarios

_HOURS_PER_DAY = 24
_CARRY_PER_HOUR = 0.8  # the decay of the regressor for the last known price
_REGRESSOR_COUNT = 5
_RIDGE = 1e-6  # relative to the regressors' mean square; on the second day some are equal


@lru_cache(maxsize=16)
def find_day_edges(horizon: Horizon) -> Ints:
    """Find the first hour of each market day of `horizon`, and append the hour count."""
    first_hours = horizon.hour_of_period[horizon.opens_market_day[:-1]]
    return np.unique([0, *first_hours, horizon.hours]).astype(np.int64)


def average_by_hour(values: Floats, horizon: Horizon) -> Floats:
    """Average `values`, whose last axis is the period, over each hour."""
    if horizon.period_minutes == 60:
        return values
    edges = horizon.hour_edges
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=-1) / np.diff(edges))


@lru_cache(maxsize=16)
def _build_regressors(known_hours: int, hours: int) -> Floats:
    """Build each regressor's weights, by regressor, known hour and later hour.

    The regressors are the mean and the same hour of the last day, both again over all known days,
    and the last known hour.
    """
    known = np.arange(known_hours)[:, None]
    later = np.arange(known_hours, hours)
    is_same_hour = (later - known) % _HOURS_PER_DAY == 0
    is_last_day = np.broadcast_to(known >= known_hours - _HOURS_PER_DAY, is_same_hour.shape)
    masks = np.array([is_last_day, is_last_day & is_same_hour, is_same_hour | True, is_same_hour])
    means = masks / np.maximum(masks.sum(axis=1, keepdims=True), 1)
    carry = (known == known_hours - 1) * _CARRY_PER_HOUR ** (later - known_hours)
    return np.concatenate([means, carry[None]])


class MorningForecast(Parameters):
    """The regression of a horizon's prices on those of its earlier days."""

    mean_eur_per_mwh: tuple[float, ...]
    """The unconditional mean, by period."""
    coefficients: tuple[tuple[tuple[float, ...], ...], ...]
    """By day of the orders, lead in days, and regressor."""
    sd_eur_per_mwh: tuple[tuple[float, ...], ...]
    """By day of the orders and lead, the standard deviation of the daily mean's error."""

    @classmethod
    def fit(cls, sample: Scenarios) -> Self:
        """Fit each day's regressions to `sample` by weighted least squares."""
        horizon = sample.horizon
        edges = find_day_edges(horizon).tolist()
        mean = sample.probability @ sample.price_eur_per_mwh
        deviations = average_by_hour(sample.price_eur_per_mwh - mean, horizon)
        deviations = deviations * np.sqrt(sample.probability)[:, None]
        covariance = deviations.T @ deviations
        coefficients, sds = [], []
        for day, known in enumerate(edges[:-1]):
            regressors = _build_regressors(known, horizon.hours)
            by_lead = [
                _fit_day(covariance, regressors[:, :, begin - known : end - known], begin, end)
                for begin, end in zip(edges[day:-1], edges[day + 1 :], strict=True)
            ]
            coefficients.append([slopes for slopes, _ in by_lead])
            sds.append([sd for _, sd in by_lead])
        fields = {"coefficients": coefficients, "sd_eur_per_mwh": sds}
        return cls.model_validate(fields | {"mean_eur_per_mwh": mean.tolist()})

    def build_weights(self, horizon: Horizon, day: int) -> Floats:
        """Build the weights of the orders of `day`, by known hour and by hour from that day on."""
        edges = find_day_edges(horizon)
        by_hour = np.repeat(self.coefficients[day], np.diff(edges[day:]), axis=0)
        regressors = _build_regressors(int(edges[day]), horizon.hours)
        return np.asarray(np.einsum("rkl,lr->kl", regressors, by_hour))

    def predict_periods(self, scenarios: Scenarios, day: int) -> Floats:
        """Return the prices before `day`, followed by the forecast that its orders have."""
        horizon = scenarios.horizon
        weights = self.build_weights(horizon, day)
        known = len(weights)
        prices = scenarios.price_eur_per_mwh
        deviations = average_by_hour(prices - self.mean_eur_per_mwh, horizon)[:, :known]
        first = horizon.hour_edges[known]
        later = (deviations @ weights)[:, horizon.hour_of_period[first:] - known]
        return np.hstack([prices[:, :first], later + self.mean_eur_per_mwh[first:]])

    def predict_hours(self, scenarios: Scenarios, lead_days: int) -> tuple[Floats, Floats]:
        """Forecast each hour for the orders of `lead_days` earlier. Also return the sd by day."""
        weights, sds = _stack_weights(self, scenarios.horizon, lead_days)
        mean = average_by_hour(np.array(self.mean_eur_per_mwh), scenarios.horizon)
        prices = average_by_hour(scenarios.price_eur_per_mwh, scenarios.horizon)
        return prices @ weights + (mean - mean @ weights), sds


@lru_cache(maxsize=8)
def _stack_weights(
    forecast: MorningForecast, horizon: Horizon, lead_days: int
) -> tuple[Floats, Floats]:
    """Build the weights by known and forecast hour, and the sd by day, at a constant lead."""
    edges = find_day_edges(horizon)
    weights = np.zeros((horizon.hours, horizon.hours))
    sds = np.zeros(len(edges) - 1)
    for day in range(len(sds) - lead_days):
        known = edges[day]
        begin, end = edges[day + lead_days : day + lead_days + 2]
        day_weights = forecast.build_weights(horizon, day)
        weights[:known, begin:end] = day_weights[:, begin - known : end - known]
        sds[day + lead_days] = forecast.sd_eur_per_mwh[day][lead_days]
    return weights, sds


def _fit_day(
    covariance: Floats, regressors: Floats, begin: int, end: int
) -> tuple[list[float], float]:
    """Regress the hours [`begin`, `end`). Return the slopes, and the sd of their mean's error."""
    known = regressors.shape[1]
    flat = regressors.reshape(_REGRESSOR_COUNT, -1)
    gram = flat @ (covariance[:known, :known] @ regressors).reshape(_REGRESSOR_COUNT, -1).T
    ridge = _RIDGE * (np.trace(gram) + 1) * np.eye(_REGRESSOR_COUNT)
    slopes = np.linalg.solve(gram + ridge, flat @ covariance[:known, begin:end].ravel())
    error = np.zeros(len(covariance))  # as weights of the hours' prices
    error[:known] = -slopes @ regressors.mean(axis=2)
    error[begin:end] = 1 / (end - begin)
    return slopes.tolist(), float(np.sqrt(max(float(error @ covariance @ error), 0.0)))
