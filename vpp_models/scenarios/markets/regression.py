"""A regression of one market's daily curve on its own past and on the earlier markets' curves."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np
import scipy  # which imports each of its parts on first use
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints

HALF_LIVES_DAYS = np.array([0.5, 3.0, 14.0])
_DECAY = 0.5 ** (1 / HALF_LIVES_DAYS)
_REWEIGHTINGS = 3
_MIN_SCALE_SHARE = 0.1  # of the mean absolute residual
_RESIDUAL_HALF_LIFE_DAYS = 30
_INFLATION_DAYS = 4
_MIN_NOISE_SHARE = 0.05
_EPSILON = 1e-9


class Curves(NamedTuple):
    """What a market's curve is conditioned on. Each is [row, slot], a row per day or scenario."""

    reference: Floats  # the price in the last energy market before it
    day_ahead: Floats
    weekday: Ints  # [row, 1]


class Lags(NamedTuple):
    """Exponentially weighted means over the earlier days, as [half-life, row, slot]."""

    target: Floats
    reference: Floats
    deviation: Floats  # of the target's absolute change from its slowest mean


class Specification(Protocol):
    """The target, features and prior of one kind of market."""

    @property
    def half_life_days(self) -> float:
        """The half-life of a day's weight in the fit."""

    @property
    def prior(self) -> dict[str, float]:
        """The prior coefficient by feature; 0 for any other."""

    @property
    def prior_days(self) -> float:
        """The prior's weight, in days of data."""

    @property
    def min_feature_size(self) -> float:
        """A smaller feature is shrunk as if it had this root mean square, to bound its effect."""

    @property
    def huber_threshold(self) -> float:
        """The residual, in units of its scale, beyond which a value's weight falls."""

    def to_target(self, price: Floats, reference: Floats) -> Floats:
        """Transform `price` into the regression's target."""

    def to_price(self, target: Floats, reference: Floats) -> Floats:
        """Invert `to_target`."""

    def get_baseline(self, lags: Lags) -> Floats:
        """Return the forecast with all coefficients at 0."""

    def build_features(self, curves: Curves, lags: Lags) -> dict[str, Floats]:
        """Build the features of the mean."""

    def build_scale_features(self, curves: Curves, lags: Lags) -> list[Floats]:
        """Build the non-negative features of the mean absolute residual."""


class Smoother(NamedTuple):
    """The state of `Lags`: weighted sums and weights, as [field, half-life, row, slot]."""

    sums: Floats
    weights: Floats

    @classmethod
    def create_empty(cls, slot_count: int) -> Self:
        """Create the state before any day."""
        zeros = np.zeros((len(Lags._fields), len(_DECAY), 1, slot_count))
        return cls(zeros, zeros)

    def compute_lags(self) -> Lags:
        """Compute the means; 0 in a slot that has no value yet."""
        return Lags(*(self.sums / np.maximum(self.weights, np.finfo(float).tiny)))

    def add_day(self, target: Floats, reference: Floats) -> Smoother:
        """Return the state after a day with these [row, slot] curves. NaN adds nothing."""
        with np.errstate(invalid="ignore"):
            deviation = np.abs(target - self.sums[0, -1] / self.weights[0, -1])
        values = np.stack([target, reference + 0 * target, deviation])[:, None]
        is_known = np.isfinite(values)
        decay = _DECAY[:, None, None]
        return Smoother(
            decay * self.sums + np.where(is_known, values, 0), decay * self.weights + is_known
        )


@dataclass(frozen=True)
class CurveRegression:
    """A fitted regression.

    Attributes:
        scale_bounds: The range of the fitted scales, which keeps simulated days from diverging.
        residuals: Residuals over their scale as [day, slot], centred in each slot; 0 if unknown.
        residual_weights: Each day's probability of being resampled.
        smoother: The state after the last day of the fit.
    """

    specification: Specification
    coefficients: Floats
    scale_coefficients: Floats
    scale_bounds: tuple[float, float]
    residuals: Floats
    residual_weights: Floats
    smoother: Smoother

    def compute_mean_price(self, target: Floats, scale: Floats, reference: Floats) -> Floats:
        """Compute the exact mean price over the resampled residuals, given `predict_target`."""
        mean = np.zeros_like(target)
        for weight, residual in zip(self.residual_weights, self.residuals, strict=True):
            mean += weight * self.specification.to_price(target + scale * residual, reference)
        return mean

    def predict_target(self, curves: Curves, smoother: Smoother) -> tuple[Floats, Floats]:
        """Return the target's mean and the residual's scale, each as [row, slot]."""
        specification = self.specification
        lags = smoother.compute_lags()
        mean = specification.get_baseline(lags) + np.zeros_like(curves.reference)
        features = specification.build_features(curves, lags).values()
        for coefficient, feature in zip(self.coefficients, features, strict=True):
            mean += coefficient * feature
        scale = np.zeros_like(mean)
        scale_features = specification.build_scale_features(curves, lags)
        for coefficient, feature in zip(self.scale_coefficients, scale_features, strict=True):
            scale += coefficient * feature
        return mean, np.clip(scale, *self.scale_bounds)


def fit_regression(
    specification: Specification, price: Floats, curves: Curves
) -> CurveRegression | None:
    """Fit `price`, as [day, slot] with NaN for no result. Return None with no day to fit.

    It is a ridge regression towards the prior, reweighted for unequal variances and outliers. A
    slot's first result has no lags, and only initializes them.
    """
    target = specification.to_target(price, curves.reference)
    states = [Smoother.create_empty(price.shape[1])]
    for day_target, day_reference in zip(target, curves.reference, strict=True):
        states.append(states[-1].add_day(day_target[None], day_reference[None]))
    past = Smoother(*(np.concatenate(part, axis=2) for part in zip(*states[:-1], strict=True)))
    lags = past.compute_lags()
    named_features = specification.build_features(curves, lags)
    features = np.stack([np.broadcast_to(each, price.shape) for each in named_features.values()])
    change = target - specification.get_baseline(lags)
    is_used = np.isfinite(change + features.sum(axis=0)) & (past.weights[0, -1] > 0)
    if not is_used.any():
        return None
    scale_features = specification.build_scale_features(curves, lags)
    scale_design = np.stack(
        [np.broadcast_to(each, price.shape)[is_used] for each in scale_features]
    )
    design = features[:, is_used]
    age_days = np.arange(len(price))[::-1]
    age_days -= age_days[is_used.any(axis=1)].min()
    recency = (0.5 ** (age_days[:, None] / specification.half_life_days) * is_used)[is_used]
    prior = np.array([specification.prior.get(name, 0) for name in named_features])
    prior_share = specification.prior_days / (recency.sum() / is_used.sum(axis=1).max())
    prior_residual = change[is_used] - prior @ design
    residual = prior_residual
    for _ in range(_REWEIGHTINGS):
        scale_coefficients, min_scale = _fit_scale(scale_design, residual, recency)
        scale = np.maximum(scale_coefficients @ scale_design, min_scale)
        huber_scale = np.maximum(scale, np.abs(residual) / specification.huber_threshold)
        weights = recency / huber_scale
        weighted = design * weights
        gram = weighted @ design.T
        min_diagonal = specification.min_feature_size**2 * weights.sum()
        # The less noise there is, the less the prior weighs.
        noise_share = (weights @ residual**2 + _EPSILON) / (weights @ prior_residual**2 + _EPSILON)
        gram += np.diag(
            prior_share
            * max(noise_share, _MIN_NOISE_SHARE)
            * np.maximum(gram.diagonal(), min_diagonal)
        )
        correction = np.linalg.solve(gram, weighted @ prior_residual)
        residual = prior_residual - correction @ design
    residuals = np.zeros_like(price)
    # Errors out of sample exceed the fit's residuals, and by more after a short history.
    inflation = 1 + _INFLATION_DAYS / (is_used.any(axis=1).sum() + _INFLATION_DAYS)
    residuals[is_used] = inflation * residual / scale
    weights = 0.5 ** (age_days.clip(0) / _RESIDUAL_HALF_LIFE_DAYS) * is_used.any(axis=1)
    weights /= weights.sum()
    return CurveRegression(
        specification,
        prior + correction,
        scale_coefficients,
        (min_scale, float(scale.max())),
        _centre_residuals(residuals, is_used, weights),
        weights,
        states[-1],
    )


def _fit_scale(design: Floats, residual: Floats, weights: Floats) -> tuple[Floats, float]:
    """Fit the absolute `residual` with non-negative coefficients. Return them and a lower bound."""
    root_weights = np.sqrt(weights)
    coefficients, _ = scipy.optimize.nnls(
        (design * root_weights).T, np.abs(residual) * root_weights
    )
    return coefficients, _MIN_SCALE_SHARE * float(np.abs(residual).mean()) + _EPSILON


def _centre_residuals(residuals: Floats, is_used: NDArray[np.bool_], weights: Floats) -> Floats:
    """Subtract each slot's weighted mean, so that resampling adds no bias."""
    means = weights @ residuals / np.maximum(weights @ is_used, _EPSILON)
    return np.asarray((residuals - means) * is_used)
