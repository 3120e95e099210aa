"""Attribution of a price forecast to its drivers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.scenarios.prices.level_shape import LevelShape
from vpp_models.scenarios.prices.sampler import PriceSampler

_PATHS = 1000


class WeatherEffect(NamedTuple):
    """Effect of the drivers on the horizon's mean price."""

    shift_eur_per_mwh: float  # relative to their recent mean by hour of day
    variance_share: float  # share of the variance that is due to the ensemble's spread


def estimate_weather_effect(sampler: PriceSampler) -> WeatherEffect | None:
    """Estimate the drivers' effect with common random numbers; None if there are no drivers."""
    model = sampler.model
    if not isinstance(model, LevelShape) or model.drivers is None:
        return None

    def draw_mean_prices(variant: LevelShape) -> Floats:
        paths = replace(sampler, model=variant).draw(np.random.SeedSequence(0), _PATHS)
        return np.asarray(paths.mean(axis=1))

    forecast = draw_mean_prices(model)
    with_recent_drivers = draw_mean_prices(model.with_driver_effects(model.drivers.baseline))
    with_mean_drivers = draw_mean_prices(
        model.with_driver_effects(model.drivers.by_member.mean(axis=0))
    )
    share = 1 - with_mean_drivers.var() / forecast.var() if np.ptp(forecast) else 0.0
    return WeatherEffect(float((forecast - with_recent_drivers).mean()), max(float(share), 0.0))
