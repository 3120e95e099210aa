"""Select the ECMWF runs, forecast steps and area for a horizon and its sites."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from storage.clock import get_open_data_known_at, is_known
from storage.weather.grids import Site, compute_longitude_offsets
from vpp_models.errors import MissingDataError
from vpp_models.horizon import Horizon

_HOUR = pd.Timedelta(hours=1)
_LAST_STEP_H = 360
_MARGIN_DEG = 0.5


class Area(NamedTuple):
    """Bounding box in integer degrees, so that a small site change reuses the cache."""

    north: int
    west: int
    south: int
    east: int

    @classmethod
    def from_sites(cls, sites: Collection[Site]) -> Self:
        """Return the smallest area that contains `sites` with a margin."""
        latitudes = [site.latitude for site in sites]
        longitudes = compute_longitude_offsets(np.array([site.longitude for site in sites]), 0)
        return cls(
            north=min(math.ceil(max(latitudes) + _MARGIN_DEG), 90),
            west=math.floor(longitudes.min() - _MARGIN_DEG),
            south=max(math.floor(min(latitudes) - _MARGIN_DEG), -90),
            east=math.ceil(longitudes.max() + _MARGIN_DEG),
        )


@dataclass(frozen=True)
class WeatherRequest:
    """Required content of a weather download.

    Attributes:
        wind: Include both wind components.
        radiation: Include solar radiation, `ssrd`.
        may_lack_radiation: Accept a run without any radiation for its wind.
        from_start: Include all steps from the run's start, not only those around the horizon.
        run: Required run, if another input has already selected one.
    """

    wind: bool = True
    radiation: bool = False
    may_lack_radiation: bool = False
    from_start: bool = False
    run: pd.Timestamp | None = None


WIND_ONLY = WeatherRequest()


def list_candidate_runs(horizon: Horizon, issue_time: pd.Timestamp) -> list[pd.Timestamp]:
    """Return the latest 00z or 12z run published by `issue_time`, then the previous one."""
    newest = min(issue_time, horizon.start).tz_convert("UTC").floor("12h")
    while not is_known(get_open_data_known_at(newest), issue_time):
        newest -= 12 * _HOUR
    runs = [
        run for run in (newest, newest - 12 * _HOUR) if horizon.end - run <= _LAST_STEP_H * _HOUR
    ]
    if not runs:
        raise MissingDataError(
            f"no ECMWF run published by {issue_time:%Y-%m-%d %H:%M} UTC reaches the week's end, "
            f"{horizon.end:%Y-%m-%d}; plan it later"
        )
    return runs


def list_forecast_steps(
    run: pd.Timestamp, horizon: Horizon, three_hourly_to_h: int, *, from_start: bool = False
) -> list[int]:
    """Return the lead times in hours that bracket `horizon`; from 0 with `from_start`.

    Steps are three-hourly up to `three_hourly_to_h`, and six-hourly from there.
    """
    steps = [*range(0, three_hourly_to_h, 3), *range(three_hourly_to_h, _LAST_STEP_H + 1, 6)]
    first = max(step for step in steps if run + step * _HOUR <= horizon.start)
    last = min(step for step in steps if run + step * _HOUR >= horizon.end)
    return [step for step in steps if (from_start or first <= step) and step <= last]
