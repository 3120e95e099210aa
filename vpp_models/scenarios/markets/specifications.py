"""The targets, features and priors of the intraday and capacity price regressions.

The priors and weights were chosen on IDA1 of 2025, and on Spain's reserve prices of 2014 to 2018.
"""

from dataclasses import dataclass, field

import numpy as np
import scipy  # which imports each of its parts on first use

from vpp_models.base import Floats
from vpp_models.scenarios.markets.regression import Curves, Lags

_HOURS = 24
_LOW_PRICE_EUR_PER_MWH = 20  # under it, renewables set the price and spreads narrow
_SMOOTHING_H = 1.5
_CARRY_OVER_H = 4  # the time constant with which a day's last hours affect the next day
_SATURDAY = 5

_INTRADAY_PRIOR = {
    "slow spread": 0.2,
    "slow spread at low prices": -0.2,
    "fast spread": 0.12,
    "last spread": 0.1,
    "daily shape": -0.05,
    "hourly shape": -0.04,
    "quarter-hourly shape": -0.1,
    "ramp": 0.08,
    "fast price change": -0.025,
}
# Another market may respond otherwise to the day-ahead price, so those are half of Spain's.
_CAPACITY_PRIOR = {
    "fast": 0.14,
    "smooth fast": 0.26,
    "daily fast": 0.06,
    "slow": 0.6,
    "daily slow": -0.44,
    "last": 0.6,
    "Saturday": 0.15,
    "Sunday": 0.1,
    "Monday": -0.06,
    "fast price change": -0.14,
    "medium price change": -0.05,
    "slow price change": -0.08,
    "medium daily price change": -0.16,
    "slow daily price change": 0.12,
    "ramp change": 0.17,
    "peak change": -0.11,
}


def _smooth_curve(curve: Floats, width_h: float) -> Floats:
    """Apply a Gaussian filter with a standard deviation of `width_h` along the slots."""
    sigma = width_h * curve.shape[-1] / _HOURS
    return np.asarray(scipy.ndimage.gaussian_filter1d(curve, sigma, mode="nearest", truncate=2.5))


def _get_daily_mean(curve: Floats) -> Floats:
    return np.asarray(curve.mean(axis=-1, keepdims=True))


def _compute_slope(curve: Floats) -> Floats:
    """Compute the change per hour between the hourly means of `curve`, by slot."""
    by_hour = curve.reshape(*curve.shape[:-1], _HOURS, -1)
    return np.repeat(np.gradient(by_hour.mean(axis=-1), axis=-1), by_hour.shape[-1], axis=-1)


def _carry_over(curve: Floats) -> Floats:
    """Decay the mean of the last two hours of `curve` over the slots of the next day."""
    slot_count = curve.shape[-1]
    hours = np.arange(slot_count) * _HOURS / slot_count
    last_mean = _get_daily_mean(curve[..., hours >= _HOURS - 2])
    return np.asarray(last_mean * np.exp(-hours / _CARRY_OVER_H))


def _compute_high_share(price: Floats) -> Floats:
    """Return a weight that rises from 0 at a price of 0 to 1 at `_LOW_PRICE_EUR_PER_MWH`."""
    return np.clip(price / _LOW_PRICE_EUR_PER_MWH, 0, 1)


def _compute_signed_root(values: Floats) -> Floats:
    return np.asarray(np.sign(values) * np.sqrt(np.abs(values)))


@dataclass(frozen=True)
class IntradaySpread:
    """An auction's price less that of the last energy market before it, in EUR/MWh.

    The spread persists from day to day, and part of the earlier market's shape reverts.
    """

    half_life_days: float = 30
    prior_days: float = 15
    huber_threshold: float = 2.5
    min_feature_size: float = 2
    prior: dict[str, float] = field(default_factory=_INTRADAY_PRIOR.copy)

    def to_target(self, price: Floats, reference: Floats) -> Floats:
        return price - reference

    def to_price(self, target: Floats, reference: Floats) -> Floats:
        return reference + target

    def get_baseline(self, lags: Lags) -> Floats:
        return np.zeros(1)

    def build_features(self, curves: Curves, lags: Lags) -> dict[str, Floats]:
        price = curves.reference
        fast, _, slow = lags.target
        high_share = _compute_high_share(price)
        slots_per_hour = price.shape[-1] // _HOURS
        offset_in_hour = np.arange(price.shape[-1]) % slots_per_hour - (slots_per_hour - 1) / 2
        three_slot_mean = scipy.ndimage.correlate1d(price, [0.3, 0.4, 0.3], mode="nearest")
        earlier_spread = price - curves.day_ahead
        smooth_earlier_spread = _smooth_curve(earlier_spread, _SMOOTHING_H)
        return {
            "constant": np.full(1, self.min_feature_size),
            "constant at high prices": self.min_feature_size * high_share,
            "slow spread": slow,
            "slow spread at low prices": slow * (1 - high_share),
            "fast spread": _smooth_curve(fast, _SMOOTHING_H),
            "last spread": _carry_over(fast),
            "daily shape": price - _get_daily_mean(price),
            "hourly shape": price - _smooth_curve(price, 1),
            "quarter-hourly shape": (price - three_slot_mean) * (slots_per_hour > 1),
            "ramp": offset_in_hour * _compute_slope(price) / slots_per_hour,
            "slow hourly shape": lags.reference[2] - _smooth_curve(lags.reference[2], 1),
            "fast price change": price - lags.reference[0],
            "daily price change": _get_daily_mean(price - lags.reference[1]),
            "negative price": np.minimum(price, 0),
            "smooth earlier spread": smooth_earlier_spread,
            "rough earlier spread": earlier_spread - smooth_earlier_spread,
        }

    def build_scale_features(self, curves: Curves, lags: Lags) -> list[Floats]:
        price = curves.reference
        high_share = _compute_high_share(price)
        deviation = _smooth_curve(lags.deviation[1], _SMOOTHING_H)
        return [
            np.ones(1),
            high_share,
            lags.deviation[2] * high_share,
            deviation,
            _smooth_curve(np.abs(price - _smooth_curve(price, 1)), 0.5),
            _smooth_curve(np.abs(price - curves.day_ahead), _SMOOTHING_H),
        ]


@dataclass(frozen=True)
class CapacityPrice:
    """The square root of an aFRR capacity price, which is non-negative and skewed.

    It follows its recent days, and the change in the day-ahead price, which sets the providers'
    opportunity cost.
    """

    half_life_days: float = 25
    prior_days: float = 15
    huber_threshold: float = 2.5
    min_feature_size: float = 0.3
    prior: dict[str, float] = field(default_factory=_CAPACITY_PRIOR.copy)

    def to_target(self, price: Floats, reference: Floats) -> Floats:
        return np.sqrt(np.maximum(price, 0))

    def to_price(self, target: Floats, reference: Floats) -> Floats:
        return np.asarray(np.maximum(target, 0) ** 2)

    def get_baseline(self, lags: Lags) -> Floats:
        return np.asarray(lags.target[1])

    def build_features(self, curves: Curves, lags: Lags) -> dict[str, Floats]:
        fast, _, slow = lags.target - lags.target[1]
        price = curves.reference
        past_price = lags.reference[1]
        root_changes = _compute_signed_root(price) - _compute_signed_root(lags.reference)
        daily_changes = _get_daily_mean(price - lags.reference)
        peak, past_peak = (
            np.maximum(each - _get_daily_mean(each), 0) for each in (price, past_price)
        )
        ramp_change = np.abs(_compute_slope(price)) - np.abs(_compute_slope(past_price))
        # The divisors give each feature a size of about 1.
        return {
            "constant": np.ones(1),
            "fast": fast,
            "smooth fast": _smooth_curve(fast, _SMOOTHING_H),
            "daily fast": _get_daily_mean(fast),
            "slow": slow,
            "daily slow": _get_daily_mean(slow),
            "last": _carry_over(fast),
            "Saturday": 1.0 * (curves.weekday == _SATURDAY),
            "Sunday": 1.0 * (curves.weekday == _SATURDAY + 1),
            "Monday": 1.0 * (curves.weekday == 0),
            "fast price change": root_changes[0],
            "medium price change": root_changes[1],
            "slow price change": root_changes[2],
            "medium daily price change": np.arcsinh(daily_changes[1] / 10),
            "slow daily price change": np.arcsinh(daily_changes[2] / 10),
            "ramp change": np.arcsinh(ramp_change / 5),
            "peak change": np.arcsinh((peak - past_peak) / 10),
        }

    def build_scale_features(self, curves: Curves, lags: Lags) -> list[Floats]:
        root_change = _compute_signed_root(curves.reference) - _compute_signed_root(
            lags.reference[1]
        )
        return [
            np.ones(1),
            lags.target[1],
            lags.deviation[1],
            lags.deviation[2],
            _get_daily_mean(lags.deviation[0]),
            np.abs(root_change),
        ]
