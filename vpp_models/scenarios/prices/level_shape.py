"""Default price model: level, daily shape and calendar, with bootstrapped errors.

`level_shape_kernel` has the equations. Errors are resampled as complete days and rescaled from
their historical to the current volatility, which preserves their skew, tails and hourly pattern.

The component of a day's error that is proportional to its expected shape (its stretch) is applied
to the current shape. Adding it unchanged would superimpose another season's peaks, and overstate
storage revenue.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.noise import derive_seed, draw_stratified_indices, draw_stratified_normals
from vpp_models.scenarios.prices.centre import (
    FLOOR_WIDTH,
    CentreAdjustment,
    InSampleFit,
    fit_centre_adjustment,
)
from vpp_models.scenarios.prices.external import AlignedForecast
from vpp_models.scenarios.prices.level_shape_kernel import (
    HOURS_PER_DAY,
    INITIAL_DAYS,
    ForecastOrigin,
    Gains,
    MemberEffects,
    Stretches,
    filter_days,
    simulate_days,
)
from vpp_models.scenarios.prices.response import DriverEffects, fit_response

MIN_HISTORY_WEEKS = 4
_MIN_DAYS = 7 * MIN_HISTORY_WEEKS
# Fitted to Spain, 2014-2023. Each refit is shrunk toward these values.
_STANDARD_GAINS = np.array(
    Gains(
        level=0.53,
        level_late=0.19,
        shape=0.12,
        persistence=0.81,
        swing=0.25,
        swing_late=0.14,
        carry=0.74,
        carry_late=0.57,
        decay=0.91,
    )
)
# With weather regressors, less of an evening's error carries into the night.
_STANDARD_GAINS_WITH_DRIVERS = np.array(
    Gains(
        level=0.55,
        level_late=0.16,
        shape=0.14,
        persistence=0.8,
        swing=0.2,
        swing_late=0.11,
        carry=0.55,
        carry_late=0.15,
        decay=0.93,
    )
)
_GAIN_BOUNDS = {
    "level": (0, 1),
    "level_late": (0, 1),
    "shape": (0, 0.5),
    "persistence": (0, 0.95),
    "swing": (0, 1),
    "swing_late": (0, 1),
    "carry": (0, 1.2),
    "carry_late": (0, 1.2),
    "decay": (0.3, 0.95),
}
# Evidence, in days x log of the error ratio, that a refit can reach by chance.
_CHANCE_EVIDENCE = 10.0
# The weights of the newest day in the two exponential means of volatility.
_SLOW_GAIN = 0.05
_FAST_GAIN = 0.3
_MIN_VOLATILITY_SHARE = 0.02  # of the whole history's mean
# In-sample residuals understate new errors, since effects and sizes are fitted to recent days.
_OUT_OF_SAMPLE_FACTOR = 1.07
# The expected shape already contains the base's noise, which would otherwise count twice.
_SHAPE_FACTOR = 0.96
_PATH_SCALE_SD = 0.1  # standard deviation of the log of a path's persistent stretch
_FLAT_SHAPE_SHARE = 0.1  # of the mean squared error: regularises the stretch of a flat shape
_SCALE_STREAM = 2
_MEMBER_STREAM = 3
_RECENT_DAYS = 56
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class LevelShape:
    """Fitted level-shape model, which simulates the days after its history.

    The price is x where x is positive, and otherwise `negative_share` times x.
    """

    gains: Gains
    origin: ForecastOrigin
    shocks: Floats  # by past day, in ascending order of the mean, and hour
    effects: Floats  # by future day and hour
    sizes: Floats  # by future day
    negative_share: float
    metrics: dict[str, float]
    warnings: tuple[Notice, ...]
    stretches: Floats | None  # by past day, as `shocks`
    drivers: DriverEffects | None
    adjustment: CentreAdjustment | None = None

    def draw(self, seed: np.random.SeedSequence, count: int) -> Floats:
        """Draw prices by path and hour. Each future day takes the shocks of one past day."""
        shock_indices = draw_stratified_indices(seed, count, len(self.sizes), len(self.shocks))
        stretches = None
        if self.stretches is not None:
            log_stretches = _PATH_SCALE_SD * draw_stratified_normals(
                derive_seed(seed, _SCALE_STREAM), count
            )
            stretches = Stretches(self.stretches, np.expm1(log_stretches - _PATH_SCALE_SD**2 / 2))
        drivers = None
        if self.drivers:
            drivers = MemberEffects(self.drivers.by_member, self.members(seed, count))
        paths = simulate_days(
            self.origin,
            self.gains,
            self.shocks,
            shock_indices,
            self.effects,
            self.sizes,
            stretches,
            drivers,
        )
        if self.adjustment:
            self.adjustment.adjust_latent(paths)
        np.maximum(paths, self.negative_share * paths, out=paths)
        if self.adjustment:
            paths += self.adjustment.floor_offsets
        return paths

    def members(self, seed: np.random.SeedSequence, count: int) -> Ints:
        """Return the driver ensemble member that `draw` uses for each path."""
        options = len(self.drivers.by_member) if self.drivers else 1
        return draw_stratified_indices(derive_seed(seed, _MEMBER_STREAM), count, 1, options).ravel()

    def with_driver_effects(self, effects: Floats) -> Self:
        """Return a copy whose members all have `effects`, by future day and hour."""
        return replace(self, drivers=DriverEffects(effects[None], effects))

    def shift_mean(self, eur_per_mwh: float) -> Self:
        """Return a copy with x raised by `eur_per_mwh`."""
        adjustment = self.adjustment and self.adjustment.shift_mean(eur_per_mwh)
        return replace(self, effects=self.effects + eur_per_mwh, adjustment=adjustment)

    def diagnostics(self) -> dict[str, float]:
        """Return the metrics of the fit."""
        blends = self.adjustment.blends if self.adjustment else ()
        weights = {
            f"forecast_{number}_weight_day_{day}": float(weight)
            for number, blend in enumerate(blends, start=1)
            for day, weight in enumerate(blend.weights, start=1)
        }
        return self.metrics | {"negative_share": self.negative_share} | weights

    def terms(self) -> Iterator[tuple[str, int, int, float]]:
        """Yield each gain's name and value, as one factor at a lag of one day."""
        return ((name, 1, HOURS_PER_DAY, value) for name, value in self.gains._asdict().items())


class _Refit(NamedTuple):
    """Gains interpolated by `weight` from the standard gains to the fitted ones."""

    gains: Gains
    weight: float
    warnings: tuple[Notice, ...] = ()


def _smooth_exponentially(values: Floats, gain: float) -> Floats:
    """Compute the exponential mean before each index. The result has one extra entry."""
    padded = pd.Series(np.append(values[:_MIN_DAYS].mean(), values))
    smoothed = padded.ewm(alpha=gain, adjust=False).mean().to_numpy()
    return np.asarray(np.maximum(smoothed, _MIN_VOLATILITY_SHARE * values.mean()))


def _find_floor(prices: Floats, scale: Floats) -> tuple[bool, NDArray[np.bool_]]:
    """Return whether 0 is a price floor, and a mask of the days and hours at it.

    It is a floor if prices cluster at 0, and not if they cross it freely.
    """
    width = FLOOR_WIDTH * scale[:-1, None]
    has_floor = bool((np.abs(prices) <= width).sum() >= (prices < -width).sum())
    return has_floor, (prices <= width) & has_floor


def _fit_gains(
    series: Floats, at_floor: NDArray[np.bool_], scale: Floats, standard: Floats
) -> _Refit:
    """Fit the gains, with James-Stein shrinkage toward `standard`."""
    from scipy import optimize  # noqa: PLC0415 (workers that only draw do not need it)

    def log_loss(gains: Floats) -> float:
        return float(np.log(filter_days(series, at_floor, scale, Gains(*gains))[0]))

    bounds = [_GAIN_BOUNDS[name] for name in Gains._fields]
    fit = optimize.minimize(log_loss, standard, bounds=bounds, options={"ftol": 1e-8})
    evidence = len(series) * (log_loss(standard) - fit.fun)
    if not (np.isfinite(evidence) and fit.success):
        fallback = Notice(
            Code.MODEL_FALLBACK,
            "the price model's refit did not converge, so its standard gains are a FALLBACK",
        )
        return _Refit(Gains(*standard), 0.0, (fallback,))
    weight = max(1 - (_CHANCE_EVIDENCE / max(evidence, _NEGLIGIBLE)) ** 2, 0.0)
    return _Refit(Gains(*(standard + weight * (fit.x - standard))), weight)


def _subtract_daily_mean(values: Floats) -> Floats:
    """Subtract each day's mean from `values`, by day and hour."""
    return np.asarray(values - values.mean(axis=1, keepdims=True))


def _estimate_day_sizes(scaled_errors: Floats, day_types: Floats) -> Floats:
    """Estimate each day's error size, past and future, relative to a working day's.

    The day types start on the first day of `scaled_errors`, and cover the future days.
    """
    is_day_off = day_types[:, :2].sum(axis=1) > 0.5  # mostly a Saturday or a Sunday
    was_day_off = is_day_off[: len(scaled_errors)]
    spread = np.abs(scaled_errors).mean(axis=1) + _NEGLIGIBLE
    day_off_size = spread[was_day_off].mean() / spread[~was_day_off].mean()
    return np.where(is_day_off, day_off_size, 1.0)


def _decompose_errors(
    scaled_errors: Floats, scaled_expected: Floats, sizes: Floats
) -> tuple[Floats, Floats]:
    """Split past errors into centred shocks and stretches, sorted by the shock's mean."""
    shapes = _subtract_daily_mean(scaled_expected)
    mean_squares = (shapes**2).mean(axis=1) + _FLAT_SHAPE_SHARE
    stretches = (shapes * scaled_errors).mean(axis=1) / mean_squares
    shocks = (scaled_errors - stretches[:, None] * shapes) / sizes[:, None]
    shocks -= shocks.mean(axis=0)
    means = shocks.mean(axis=1)
    shocks = _OUT_OF_SAMPLE_FACTOR * means[:, None] + _SHAPE_FACTOR * _subtract_daily_mean(shocks)
    order = np.argsort(means, stable=True)
    return np.ascontiguousarray(shocks[order]), stretches[order]


def _recover_latent(series: Floats, errors: Floats, scale: Floats) -> Floats:
    """Recover the latent x at the floor, by inverting the kernel's censored-error formula."""
    negative_errors = np.minimum(errors, -1e-12)
    return np.asarray(series + scale[:-1, None] ** 2 / (4 * negative_errors))


def _estimate_negative_share(prices: Floats, latent: Floats) -> float:
    """Compute the ratio of recent negative prices to the negative part of the latent x."""
    actual = np.minimum(prices[-_RECENT_DAYS:], 0).sum()
    modelled = np.minimum(latent[-_RECENT_DAYS:], 0).sum()
    return float(min(actual / modelled, 1)) if actual < 0 and modelled < 0 else 0.0


def fit_level_shape(
    prices: Floats,
    day_types: Floats,
    regressors: Floats,
    members: Floats | None,
    forecasts: Sequence[AlignedForecast] = (),
    *,
    with_correction: bool = False,
) -> LevelShape:
    """Fit the model to `prices` by day and hour.

    Day types and `regressors` extend through the days to simulate. `members` is an ensemble of
    the regressors on those days, by member, day, hour and regressor. `forecasts` are blended in.
    """
    days = len(prices)
    if days < _MIN_DAYS:
        raise MissingDataError(
            f"too little price history: {days} whole days, and {_MIN_DAYS} are needed"
        )
    daily_changes = np.abs(np.diff(prices, axis=0, prepend=prices[1:2])).mean(axis=1)
    if not daily_changes.any():
        raise BadInputError("the price history never varies, so no model of its risk can be fitted")
    scale = _smooth_exponentially(daily_changes, _SLOW_GAIN)
    response = fit_response(prices, scale[:-1], day_types, regressors, members)
    effects, slopes, drivers = response
    series = prices - effects[:days]
    has_floor, at_floor = _find_floor(prices, scale)
    standard = _STANDARD_GAINS_WITH_DRIVERS if drivers else _STANDARD_GAINS
    refit = _fit_gains(series, at_floor, scale, standard)
    _, errors, base, swing, carry = filter_days(series, at_floor, scale, refit.gains)

    error_sizes = np.abs(errors).mean(axis=1)
    if error_sizes.max() < _NEGLIGIBLE * daily_changes.mean():
        raise BadInputError(
            "the price history repeats itself, so no model of its risk can be fitted"
        )
    slow_size = _smooth_exponentially(error_sizes, _SLOW_GAIN)
    fast_size = _smooth_exponentially(error_sizes, _FAST_GAIN)
    latent = np.where(at_floor, _recover_latent(series, errors, scale) + effects[:days], prices)
    volatility = (slow_size + fast_size)[:-1, None] / 2
    scaled_errors = (errors / volatility)[INITIAL_DAYS:]
    scaled_expected = ((latent - errors) / volatility)[INITIAL_DAYS:]
    sizes = _estimate_day_sizes(scaled_errors, day_types[INITIAL_DAYS:])
    past_sizes, future_sizes = np.split(sizes, [len(scaled_errors)])
    shocks, stretches = _decompose_errors(scaled_errors, scaled_expected, past_sizes)

    negative_share = _estimate_negative_share(prices, latent) if has_floor else 1.0
    in_sample = InSampleFit(prices, at_floor, errors, scale, refit.gains, response, negative_share)
    shifts, adjustment = fit_centre_adjustment(
        in_sample, day_types, regressors, forecasts, with_correction=with_correction
    )

    metrics = {
        "residual_days": float(len(shocks)),
        "refit_weight": refit.weight,
        "mean_absolute_error": float(slow_size[-1]),
        "share_at_floor": float(at_floor.mean()),
        **{f"regressor_{number}": float(slope) for number, slope in enumerate(slopes, start=1)},
    }
    return LevelShape(
        gains=refit.gains,
        origin=ForecastOrigin(
            base, swing, carry, scale[-1], slow_size[-1], fast_size[-1], _FAST_GAIN
        ),
        shocks=shocks,
        effects=effects[days:] + shifts,
        sizes=future_sizes,
        negative_share=negative_share,
        metrics=metrics,
        warnings=refit.warnings,
        stretches=stretches,
        drivers=drivers,
        adjustment=adjustment,
    )
