"""Adjust the level-shape model's centre: first by its correction, then by external forecasts."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from vpp_models.base import Floats
from vpp_models.scenarios.prices.correction import (
    MIN_CORRECTION_DAYS,
    CorrectionData,
    fit_correction,
)
from vpp_models.scenarios.prices.external import AlignedForecast, Blend, fit_blend
from vpp_models.scenarios.prices.level_shape_kernel import Gains, forecast_by_lead, propagate_shifts
from vpp_models.scenarios.prices.response import Response, is_intraday_regressor

FLOOR_WIDTH = 0.05  # prices within this share of the scale from 0 count as at the floor


class InSampleFit(NamedTuple):
    """The fitted model on its history, by past day and hour."""

    prices: Floats
    at_floor: NDArray[np.bool_]
    errors: Floats
    scale: Floats  # by past day, and for the first future day
    gains: Gains
    response: Response
    negative_share: float

    def apply_floor(self, latent: Floats) -> Floats:
        """Convert the latent x to prices."""
        return np.asarray(np.maximum(latent, self.negative_share * latent))


class CentreAdjustment(NamedTuple):
    """The effect of external forecasts on the paths, besides their shift, by future hour."""

    centre: Floats  # of the latent x, after the shift
    error_ratios: Floats
    floor_offsets: Floats  # the part of a forecast negative price that the floor would remove
    blends: tuple[Blend, ...]

    def adjust_latent(self, paths: Floats) -> None:
        """Scale the deviations of the latent `paths` from the centre, in place."""
        paths *= self.error_ratios
        paths += (1 - self.error_ratios) * self.centre

    def shift_mean(self, eur_per_mwh: float) -> Self:
        """Return a copy with its centre raised by `eur_per_mwh`."""
        return self._replace(centre=self.centre + eur_per_mwh)


def fit_centre_adjustment(
    fit: InSampleFit,
    day_types: Floats,
    regressors: Floats,
    forecasts: Sequence[AlignedForecast],
    *,
    with_correction: bool,
) -> tuple[Floats, CentreAdjustment | None]:
    """Fit the shift of x by future day and hour, and the other effects of `forecasts`, if any."""
    days = len(fit.prices)
    effects, slopes, drivers = fit.response
    shifts = np.zeros_like(effects[days:])
    is_hourly = is_intraday_regressor(regressors[:days])
    is_corrected = with_correction and days >= MIN_CORRECTION_DAYS and is_hourly.any()
    if not (is_corrected or forecasts):
        return shifts, None
    series = fit.prices - effects[:days]
    by_lead = forecast_by_lead(series, fit.errors, fit.scale, fit.gains, len(shifts)) + effects
    by_member = drivers.by_member if drivers else shifts[None]
    model_centre = by_lead[:, days:].diagonal().T + by_member.mean(axis=0)
    model_past = by_lead[:, :days]
    if is_corrected:
        latent = np.vstack([model_past[0], model_centre[:1]])
        correction = fit_correction(
            CorrectionData(
                fit.prices,
                fit.at_floor,
                latent,
                fit.apply_floor(latent),
                day_types[: days + 1],
                regressors[: days + 1, :, is_hourly],
                slopes[is_hourly],
            )
        )
        model_past[0] += correction.past
        first_day = np.vstack([correction.next_day, np.full_like(shifts[1:], np.nan)])
        shifts = propagate_shifts(first_day, fit.scale[-1], fit.gains)
    if not forecasts:
        return shifts, None
    variances = by_member.var(axis=0).mean(axis=1)
    blends = [
        fit_blend(forecast, fit.apply_floor(model_past), fit.prices, fit.scale[:-1], variances)
        for forecast in forecasts
    ]
    adjustment = _blend_forecasts(fit, model_centre + shifts, forecasts, blends)
    return adjustment.centre.reshape(shifts.shape) - model_centre, adjustment


def _blend_forecasts(
    fit: InSampleFit, centre: Floats, forecasts: Sequence[AlignedForecast], blends: Sequence[Blend]
) -> CentreAdjustment:
    """Move the latent `centre`, by future day and hour, toward each of `forecasts` in turn."""
    offsets = np.zeros_like(centre)
    ratios = np.ones_like(centre)
    for forecast, blend in zip(forecasts, blends, strict=True):
        weights = blend.weights[:, None]
        prices = forecast.future
        # A forecast at the floor is only an upper bound on x.
        is_censored = prices <= FLOOR_WIDTH * fit.scale[-1]
        latent = prices + is_censored * (1 - fit.negative_share) * np.minimum(centre - prices, 0)
        centre = centre + propagate_shifts(weights * (latent - centre), fit.scale[-1], fit.gains)
        offsets += weights * (np.nan_to_num(prices - fit.apply_floor(latent)) - offsets)
        ratios *= blend.error_ratios[:, None]
    return CentreAdjustment(centre.ravel(), ratios.ravel(), offsets.ravel(), tuple(blends))
