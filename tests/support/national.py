"""Known weather over all of Spain, and published output that follows it."""

from datetime import UTC, datetime, timedelta
from functools import cache

import numpy as np
import pandas as pd

from storage.weather.grib import Field
from storage.weather.grib_writer import encode_radiation, encode_wind
from tests.support.weeks import MONDAY
from vpp_models.assets.pv import PvFarm
from vpp_models.scenarios.weather.national import (
    REGIONS,
    WIND_CAPACITY_MW,
    compute_clear_sky_index,
    compute_wind_index,
)

RUN = datetime(2024, 6, 9, tzinfo=UTC)
NAMES = ("100u", "100v", "ssrd")
LATITUDES = np.arange(45.0, 34, -1)
LONGITUDES = np.arange(-10.0, 4)
_EPOCH = pd.Timestamp("2024-01-01", tz="UTC")
_QUARTER_S = 900


def get_expected_speed(time, member, longitude):
    """Return the wind in m/s. It is equal in every run, and member 1 is the actual."""
    days = np.asarray((time - _EPOCH) / pd.Timedelta(days=1))
    return 6 + 2 * np.sin(days) + 0.8 * (member - 1) + 0.2 * (longitude + 4)


def get_expected_clearness(member):
    """Return the irradiance as a share of the clear-sky value."""
    return 0.6 + 0.1 * member


@cache
def _compute_clear_sky_j_per_m2(run):
    """Compute clear-sky radiation since the run's start, by quarter-hour and longitude."""
    middles = pd.date_range(run + timedelta(seconds=_QUARTER_S / 2), periods=4 * 240, freq="15min")
    skies = [
        PvFarm(name="sky", latitude=40, longitude=longitude, capacity_mw=1)
        for longitude in LONGITUDES
    ]
    w_per_m2 = np.column_stack([sky.clear_sky_w_per_m2(middles) for sky in skies])
    return np.vstack([0 * LONGITUDES, _QUARTER_S * w_per_m2.cumsum(axis=0)])


def encode_spain_message(run, step_h, member, name, synthetic=False):
    """Encode one GRIB message of the known weather, as the ECMWF stand-in's `encode`."""
    time = run + timedelta(hours=step_h)
    everywhere = np.ones((len(LATITUDES), 1))
    if name == "ssrd":
        values = (
            everywhere
            * get_expected_clearness(member)
            * _compute_clear_sky_j_per_m2(run)[4 * step_h]
        )
        field = Field(run, 0, member, time, name)
        return encode_radiation(field, LATITUDES, LONGITUDES, values, synthetic=synthetic)
    share = {"u": 0.6, "v": -0.8}[name[-1]]
    values = everywhere * share * get_expected_speed(pd.Timestamp(time), member, LONGITUDES)
    field = Field(run, float(name[:-1]), member, time, name[-1])
    return encode_wind(field, LATITUDES, LONGITUDES, values, synthetic=synthetic)


def write_spain(path, run=RUN, steps_h=range(0, 199, 6), members=3, names=NAMES, synthetic=False):
    """Write a run of the known weather as GRIB, covering any farm in mainland Spain."""
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(
        b"".join(
            encode_spain_message(run, step_h, member, name, synthetic)
            for step_h in steps_h
            for member in range(members)
            for name in names
        )
    )
    return path


def build_published_output(monday=MONDAY, wind_factor=1.0):
    """Build hourly `wind_mw` and `solar_mw`, from seven weeks before `monday` to two after."""
    start = pd.Timestamp(monday - timedelta(weeks=7), tz="Europe/Madrid").tz_convert("UTC")
    hours = pd.date_range(start, periods=9 * 168, freq="h", name="time")
    middles = hours + pd.Timedelta(minutes=30)
    speeds = np.array([get_expected_speed(middles, 1, region.longitude) for region in REGIONS])
    columns = {
        "wind_mw": wind_factor * WIND_CAPACITY_MW * compute_wind_index(speeds, 100),
        "solar_mw": 18_000 * compute_clear_sky_index(middles),
    }
    return pd.DataFrame(columns, hours).round(1)


def write_national(directory, monday=MONDAY):
    """Write a week's national weather files, and return the plant's `[data]` keys."""
    run = datetime.fromisoformat(f"{monday - timedelta(days=1)}T00:00Z")
    build_published_output(monday).to_csv(directory / "output.csv")
    return {
        "national_weather": True,
        "wind": [write_spain(directory / "spain.grib2", run)],
        "national_output": [directory / "output.csv"],
    }
