"""Validation of the expansion against its ensemble, and bias correction of modelled wind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vpp_models.assets.wind import WindFarm
from vpp_models.base import Floats
from vpp_models.errors import MissingDataError
from vpp_models.scenarios.weather.karhunen_loeve import KarhunenLoeve

_DRAWS = 2000
_MAX_COVARIANCE_COLUMNS = 400
_POWER_QUANTILES = (0.1, 0.5, 0.9)
_SPEED_FACTORS = np.arange(0.6, 1.605, 0.01)
_MIN_PAIRS = 200


def sum_farm_output_mw(farms: Sequence[WindFarm], speeds_m_per_s: Floats) -> Floats:
    """Sum the output of `farms`, from speeds whose second axis is the site."""
    outputs_mw = (farm.available_mw(speeds_m_per_s[:, site]) for site, farm in enumerate(farms))
    return np.asarray(sum(outputs_mw))


def _compute_relative_error(estimate: Floats, reference: Floats) -> float:
    return float(np.linalg.norm(estimate - reference) / (np.linalg.norm(reference) or 1))


def _compute_thinned_covariance(paths: Floats) -> Floats:
    """Compute the covariance of an evenly spaced subset of the columns."""
    stride = paths.shape[1] // _MAX_COVARIANCE_COLUMNS + 1
    return np.asarray(np.cov(paths[:, ::stride].T, ddof=0))


def _compute_power_quantiles_mw(farms: Sequence[WindFarm], speeds_m_per_s: Floats) -> Floats:
    output_mw = sum_farm_output_mw(farms, speeds_m_per_s)
    return np.asarray(np.quantile(output_mw, _POWER_QUANTILES, axis=0, method="hazen"))


def compare_with_ensemble(
    expansion: KarhunenLoeve, members_m_per_s: Floats, farms: Sequence[WindFarm]
) -> dict[str, float]:
    """Compute a sample's errors in mean, covariance and power quantiles, and its top speed."""
    drawn_m_per_s = expansion.draw(np.random.SeedSequence(0), _DRAWS)
    sample = drawn_m_per_s.reshape(_DRAWS, -1)
    ensemble = members_m_per_s.reshape(len(members_m_per_s), -1)
    covariance_error = _compute_relative_error(
        _compute_thinned_covariance(sample), _compute_thinned_covariance(ensemble)
    )
    drawn_mw = _compute_power_quantiles_mw(farms, drawn_m_per_s)
    members_mw = _compute_power_quantiles_mw(farms, members_m_per_s)
    capacity_mw = sum(farm.capacity_mw for farm in farms)
    return {
        "mean_error": _compute_relative_error(sample.mean(axis=0), ensemble.mean(axis=0)),
        "covariance_error": covariance_error,
        "power_quantile_error": float(np.abs(drawn_mw - members_mw).mean() / capacity_mw),
        "fastest_drawn_m_per_s": float(drawn_m_per_s.max()),
        "fastest_member_m_per_s": float(members_m_per_s.max()),
    }


class Bias(NamedTuple):
    """Correction from a weather model's wind to the farms' measured output.

    Output is `output_factor` x the power curve at `speed_factor` x the model's speed.
    """

    speed_factor: float
    output_factor: float


def fit_bias(farms: Sequence[WindFarm], model_m_per_s: Floats, measured_mw: Floats) -> Bias:
    """Fit the least-squares correction that preserves the mean output.

    Speeds are by time and site; NaN is skipped.
    """
    paired = np.isfinite(measured_mw) & np.isfinite(model_m_per_s).all(axis=1)
    if paired.sum() < _MIN_PAIRS:
        raise MissingDataError(
            f"bias_correction has {paired.sum()} hours before the issue time with both "
            f"wind_history and observed_wind, and needs {_MIN_PAIRS}; give more"
        )
    speeds_m_per_s = model_m_per_s[paired]
    output_mw = measured_mw[paired]
    fits = []
    for speed_factor in _SPEED_FACTORS:
        modelled_mw = sum_farm_output_mw(farms, speed_factor * speeds_m_per_s)
        output_factor = min(output_mw.sum() / (modelled_mw.sum() or 1), 1.0)
        squared_error = np.square(output_factor * modelled_mw - output_mw).sum()
        fits.append((squared_error, Bias(float(speed_factor), float(output_factor))))
    _, best = min(fits)
    return best
