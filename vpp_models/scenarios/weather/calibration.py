"""Calibration of a national index to MW: a linear fit to published output, with a prior."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.scenarios.weather.national import (
    PV_CAPACITY_MW,
    WIND_CAPACITY_MW,
    compute_clear_sky_index,
)

# The prior counts as this many hours of output, at a typical operating index.
_PRIOR_HOURS = 12
_TYPICAL_WIND_INDEX = 0.25
_TYPICAL_SOLAR_INDEX = 0.5
# For wind, also as this many hours of zero output at index 0, which shrinks the offset to 0.
_CALM_PRIOR_HOURS = 24
# PV capacity grows by a quarter per year and its errors are seasonal: a shorter half-life.
_WIND_HALF_LIFE = pd.Timedelta(days=90)
_SOLAR_HALF_LIFE = pd.Timedelta(days=30)
_PEAK_SPAN = pd.Timedelta(days=28)
_MIN_PEAK_HOURS = 72
_HALF_HOUR = pd.Timedelta(minutes=30)


@dataclass(frozen=True)
class Calibration:
    """Linear model `offset_mw + scale_mw * index`, fitted to `hours` of published output.

    `published_to_prior` is the ratio of published output to the prior's over those hours.
    """

    offset_mw: float
    scale_mw: float
    hours: int
    published_to_prior: float

    def output_mw(self, index: Floats) -> Floats:
        """Compute the output at `index`."""
        return np.maximum(self.offset_mw + self.scale_mw * index, 0)


def _align_hours(
    index: pd.Series[float], output_mw: pd.Series[float], half_life: pd.Timedelta
) -> tuple[Floats, Floats, Floats]:
    """Return the index, the output and an age-decayed weight, for the hours that have both."""
    hours = pd.DatetimeIndex(index.index.intersection(output_mw.index))
    half_lives = np.asarray((output_mw.index.max() - hours) / half_life)
    return (
        np.asarray(index.reindex(hours), np.float64),
        np.asarray(output_mw.reindex(hours), np.float64),
        np.power(0.5, half_lives),
    )


def _compute_ratio(output_mw: Floats, prior_mw: Floats) -> float:
    return float(output_mw.sum() / prior_mw.sum()) if prior_mw.any() else 1.0


def calibrate_wind(index: pd.Series[float], output_mw: pd.Series[float]) -> Calibration:
    """Fit a line from the hourly wind `index` to the hourly published `output_mw`.

    Its prior is the installed capacity times the index.
    """
    shares, published_mw, weights = _align_hours(index, output_mw, _WIND_HALF_LIFE)
    all_shares = np.append(shares, [0, _TYPICAL_WIND_INDEX])
    all_mw = np.append(published_mw, [0, _TYPICAL_WIND_INDEX * WIND_CAPACITY_MW])
    all_weights = np.append(weights, [_CALM_PRIOR_HOURS, _PRIOR_HOURS])
    scale_mw, offset_mw = np.polyfit(all_shares, all_mw, 1, w=np.sqrt(all_weights))
    ratio = _compute_ratio(published_mw, WIND_CAPACITY_MW * shares)
    return Calibration(float(offset_mw), float(scale_mw), len(shares), ratio)


def _estimate_solar_prior_mw(output_mw: pd.Series[float]) -> float:
    """Estimate the capacity at which a clear day reaches the last four weeks' peak output.

    The capacity in `REGIONS` is valid for one year only.
    """
    recent_mw = output_mw[output_mw.index > output_mw.index.max() - _PEAK_SPAN]
    if len(recent_mw) < _MIN_PEAK_HOURS or not recent_mw.any():
        return PV_CAPACITY_MW
    peak_index = compute_clear_sky_index(pd.DatetimeIndex(recent_mw.index) + _HALF_HOUR).max()
    return float(recent_mw.max() / peak_index) if peak_index else PV_CAPACITY_MW


def calibrate_solar(index: pd.Series[float], output_mw: pd.Series[float]) -> Calibration:
    """Fit a factor from the solar `index` to the published `output_mw`, on daylight hours."""
    shares, published_mw, weights = _align_hours(index[index > 0], output_mw, _SOLAR_HALF_LIFE)
    prior_mw = _estimate_solar_prior_mw(output_mw)
    prior_weight = _PRIOR_HOURS * _TYPICAL_SOLAR_INDEX**2
    product_mw = weights @ (shares * published_mw) + prior_weight * prior_mw
    scale_mw = product_mw / (weights @ shares**2 + prior_weight)
    return Calibration(
        0.0, float(scale_mw), len(shares), _compute_ratio(published_mw, prior_mw * shares)
    )
