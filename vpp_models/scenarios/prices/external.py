"""Price forecasts from outside the price model, and their weights from past errors.

A forecast is judged on its track record at the same lead: for each past day, the issue that was
known as long before that day as the current issue is before its day. So a forecast that was issued
after a past gate closure gains nothing from it.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.prices.drivers import reshape_by_local_hour

TRACK_RECORD_DAYS = 182
MIN_TRACK_RECORD_DAYS = 14
PRIOR_WEIGHT = 0.5
_PRIOR_DAYS = 3  # the prior counts as this many days of track record
_HALF_LIFE_DAYS = 60
_MIN_ISSUE_HOURS = 12  # of a day; older issues may supply the others
_DAY = pd.Timedelta(days=1)


class AlignedForecast(NamedTuple):
    """An external forecast in EUR/MWh, on local-time days. An absent day is NaN."""

    future: Floats  # by future day and hour
    past: Floats  # by future day, past day and hour: the forecast at that future day's lead


class Blend(NamedTuple):
    """How an external forecast enters each future day. A day that it lacks has the weight 0."""

    weights: Floats
    error_ratios: Floats  # the blend's RMS error over the model's
    record_days: Floats  # the number of past days compared; NaN for a day that it lacks


def _to_local_times(times: pd.Series[pd.Timestamp] | pd.DatetimeIndex) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_convert(MARKET_TIMEZONE).tz_localize(None)


@dataclass(frozen=True)
class ExternalForecast:
    """Hourly price forecasts as they were known at the issue time, and whole days before it.

    Attributes:
        name: The forecast's name in notices.
        rows: `time`, `issued`, `price_eur_per_mwh`, and `age_days`: the row is the latest forecast
            that was known so many days before the issue time. Each age has complete market days.
        has_fixed_weight: It has no track record by design, and takes `PRIOR_WEIGHT`.
    """

    name: str
    rows: pd.DataFrame
    has_fixed_weight: bool = False

    @classmethod
    def from_issues(cls, name: str, issues: pd.DataFrame, as_of: pd.Timestamp) -> Self:
        """Select from hourly `issues`, all known at `as_of`, the latest of each 24 hours."""
        issues = issues.sort_values("issued", ignore_index=True)
        local_as_of = as_of.tz_convert(MARKET_TIMEZONE).tz_localize(None)
        # The repeated autumn hour could make an age negative.
        ages = np.maximum((local_as_of - _to_local_times(issues["issued"])) // _DAY, 0)
        keys = [issues["time"], pd.Series(ages, name="age_days")]
        row_indices = issues.index.to_series().groupby(keys).last().unstack()
        days = pd.DatetimeIndex(row_indices.index).tz_convert(MARKET_TIMEZONE).normalize()
        day_lengths_h = (days + pd.DateOffset(days=1) - days) / pd.Timedelta(hours=1)
        filled = row_indices.bfill(axis=1)
        is_complete = filled.groupby(days).transform("count").eq(day_lengths_h, axis=0)
        is_issued = row_indices.groupby(days).transform("count") >= _MIN_ISSUE_HOURS
        selected = filled.where(is_complete & is_issued).stack().dropna().astype(int)
        rows = issues.iloc[selected.to_numpy()].reset_index(drop=True)
        return cls(name, rows.assign(age_days=selected.index.get_level_values("age_days")))

    def align_to_days(self, days: pd.DatetimeIndex, known_days: int) -> AlignedForecast:
        """Align the rows to the local-time `days`, of which the first `known_days` have prices."""
        day_indices = (_to_local_times(self.rows["time"]) - days[0]) // _DAY
        # `lead` is constant among forecasts that were issued equally long before their days.
        rows = self.rows.assign(day_index=day_indices, lead=day_indices + self.rows["age_days"])
        latest_leads = rows.groupby("day_index")["lead"].min()
        leads = latest_leads.reindex(range(known_days, len(days)), fill_value=-1)
        table = rows[rows["lead"].isin(leads)].pivot(
            index="time", columns="lead", values="price_eur_per_mwh"
        )
        values = reshape_by_local_hour(table.reindex(columns=leads), days).transpose(2, 0, 1)
        values = np.where(np.isnan(values).any(axis=2, keepdims=True), np.nan, values)
        future_indices = np.arange(len(leads))
        future = values[future_indices, known_days + future_indices]
        return AlignedForecast(future, values[:, :known_days])

    def describe_blend(self, blend: Blend, day_indices: slice) -> list[Notice]:
        """Describe `blend` on the future days `day_indices`. Weights are rounded to group them."""
        record_days = blend.record_days[day_indices]
        weights = blend.weights[day_indices][~np.isnan(record_days)]
        if not len(weights):
            return []
        bounds = " to ".join(dict.fromkeys([f"{weights.min():.1f}", f"{weights.max():.1f}"]))
        text = f"the price forecast of {self.name} is BLENDED with the model's at a weight of "
        notices = [Notice(Code.FORECAST_BLENDED, text + bounds)]
        if not self.has_fixed_weight and np.nanmin(record_days) < MIN_TRACK_RECORD_DAYS:
            text = (
                f"{self.name} has under {MIN_TRACK_RECORD_DAYS} past forecasts at the same lead, "
                f"so its weight is partly ASSUMED, from {PRIOR_WEIGHT}; keep its earlier issues in "
                "the table"
            )
            notices.append(Notice(Code.SHORT_HISTORY, text))
        return notices


def fit_blend(
    forecast: AlignedForecast,
    model_past: Floats,
    prices: Floats,
    scale: Floats,
    driver_variances: Floats,
) -> Blend:
    """Fit each future day's least-squares weight on `forecast`, shrunk toward `PRIOR_WEIGHT`.

    `model_past` is the model's forecasts, shaped as `forecast.past`, and `scale` is each past day's
    price volatility. The model's past forecasts knew their drivers, so `driver_variances`, by
    future day, is added to their squared errors.
    """
    errors = (prices - model_past) / scale[:, None]
    differences = (forecast.past - model_past) / scale[:, None]
    is_compared = ~np.isnan(differences).any(axis=2)
    recency = 0.5 ** (np.arange(len(prices))[::-1] / _HALF_LIFE_DAYS)
    added_variances = driver_variances[:, None] / scale[-1] ** 2

    def sum_days(products: Floats) -> Floats:
        by_day = recency * (products.mean(axis=2) + added_variances)
        return np.asarray(by_day.sum(axis=1, where=is_compared))

    # The prior is a forecast with the model's error, so it cannot favour a far worse one.
    squares = (errors**2).mean(axis=2)
    prior = _PRIOR_DAYS * np.nansum(recency * squares, axis=1) / (~np.isnan(squares) @ recency)
    error_sum = sum_days(errors**2)
    cross_sum = sum_days(errors * differences)
    difference_sum = sum_days(differences**2)
    weights = np.clip((cross_sum + PRIOR_WEIGHT * prior) / (difference_sum + prior), 0, 1)
    blend_sum = error_sum - 2 * weights * cross_sum + weights**2 * difference_sum
    ratios = np.sqrt((blend_sum + prior) / (error_sum + prior))
    is_covered = ~np.isnan(forecast.future).any(axis=1)
    return Blend(
        np.where(is_covered, weights, 0),
        np.where(is_covered, ratios, 1),
        np.where(is_covered, is_compared.sum(axis=1), np.nan),
    )
