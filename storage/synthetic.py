"""Synthetic prices and weather in the real file formats, labelled as synthetic in each file."""

from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import scipy  # which imports each of its parts on first use

from storage.sources.prices.history import HistoryWindow
from storage.sources.prices.records import to_market_days
from storage.weather.grib import Field
from storage.weather.grib_writer import ENSEMBLE_SIZE, encode_wind
from storage.weather.grids import Site
from vpp_models.assets.pv import PvFarm
from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE

_HEIGHT_M = 100


def _filter_ar1(noise: Floats, correlation: float) -> Floats:
    """Filter `noise` into an AR(1) process along the last axis; variance grows from 0 to 1."""
    return np.asarray(scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise))


def generate_prices(
    first: date, last: date, level_eur_per_mwh: float, seed: int
) -> pd.Series[float]:
    """Generate hourly prices with two daily peaks, a weekend discount and AR(1) noise."""
    times = HistoryWindow(first, last).hours
    local = times.tz_convert(MARKET_TIMEZONE)
    hour = local.hour.to_numpy()
    morning_peak = 0.2 * np.exp(-(((hour - 11) / 3) ** 2))
    evening_peak = 0.25 * np.exp(-(((hour - 21) / 2) ** 2))
    night_trough = 0.3 * np.exp(-(((hour - 4) / 2.5) ** 2))
    weekend_discount = 0.12 * (local.day_of_week.to_numpy() >= 5)
    shape = (morning_peak + evening_peak) - (night_trough + weekend_discount)
    slow_noise, fast_noise = np.random.default_rng(seed).standard_normal((2, len(times)))
    noise = 0.1 * _filter_ar1(slow_noise, 0.99) + 0.06 * _filter_ar1(fast_noise, 0.8)
    return pd.Series(level_eur_per_mwh * (1 + shape - shape.mean() + noise), times).round(2)


def encode_omie_daily_file(day: date, prices: Iterable[float]) -> bytes:
    """Encode one day's `prices` as OMIE's `marginalpdbc` file, equal in both zones."""
    rows = [
        f"{day:%Y;%m;%d};{period};{price:.2f};{price:.2f};"
        for period, price in enumerate(prices, start=1)
    ]
    return "\r\n".join(["MARGINALPDBC;SYNTHETIC;", *rows, "*", ""]).encode()


def write_omie_files(directory: Path, prices: pd.Series[float]) -> None:
    """Write one `marginalpdbc` file to `directory` for each market day of `prices`."""
    directory.mkdir(parents=True, exist_ok=True)
    for start, day_prices in prices.groupby(to_market_days(pd.DatetimeIndex(prices.index))):
        day = start.date()
        (directory / f"marginalpdbc_{day:%Y%m%d}.1").write_bytes(
            encode_omie_daily_file(day, day_prices)
        )


def generate_weather(first: date, last: date, farm: PvFarm, seed: int) -> pd.DataFrame:
    """Generate one hourly table that is both a wind history and a solar history."""
    times = HistoryWindow(first, last).hours
    noise = np.random.default_rng(seed).standard_normal((3, len(times)))
    east, north, cloud = _filter_ar1(noise, 0.97)
    clear_w_per_m2 = farm.clear_sky_w_per_m2(times + pd.Timedelta(minutes=30))
    columns = {
        "time": times.strftime("%Y-%m-%dT%H:%MZ"),
        "height_m": _HEIGHT_M,
        "speed_m_per_s": (5.5 * np.hypot(east, north)).round(2),
        "ghi_w_per_m2": (clear_w_per_m2 * np.clip(0.8 + 0.3 * cloud, 0.15, 1)).round(),
        "synthetic": 1,
    }
    return pd.DataFrame(columns)


def generate_inflows(mean: float, wettest_month: int, seed: int) -> pd.DataFrame:
    """Generate monthly inflows for 1985 to 2024 that peak in `wettest_month`."""
    months = pd.period_range("1985-01", "2024-12", freq="M")
    seasonal = 1 + 0.5 * np.cos(2 * np.pi * (months.month.to_numpy() - wettest_month) / 12)
    wetness = _filter_ar1(np.random.default_rng(seed).standard_normal(len(months)), 0.6)
    inflow = (mean * seasonal * np.exp(0.18 * wetness)).round(2)
    return pd.DataFrame({"month": months.astype(str), "inflow": inflow, "synthetic": 1})


def generate_ensemble(
    run: pd.Timestamp, site: Site, seed: int, members: int = ENSEMBLE_SIZE, last_step_h: int = 204
) -> bytes:
    """Generate a GRIB2 ensemble of six-hourly 100u and 100v whose spread grows with lead time."""
    random = np.random.default_rng(seed)
    steps_h = np.arange(0, last_step_h + 1, 6)
    weather = 0.35 * _filter_ar1(random.standard_normal(len(steps_h)), 0.8)
    spread = 0.45 * _filter_ar1(random.standard_normal((members, len(steps_h))), 0.9)
    daily_cycle = 0.08 * np.cos(2 * np.pi * (steps_h - 15) / 24)
    speeds = 6.5 * np.exp(weather + spread + daily_cycle)
    angles = -0.7 + 0.5 * _filter_ar1(random.standard_normal(speeds.shape), 0.9)
    latitudes = np.floor(site.latitude) + np.array([1, 0.5, 0])
    longitudes = np.floor(site.longitude) + np.array([0, 0.5, 1])
    terrain = np.linspace(0.95, 1.05, 9).reshape(3, 3)
    start = run.to_pydatetime()
    messages = []
    for index, step_h in enumerate(steps_h):
        time = start + timedelta(hours=int(step_h))
        for member in range(members):
            angle = angles[member, index]
            for component, share in (("u", np.cos(angle)), ("v", np.sin(angle))):
                field = Field(start, _HEIGHT_M, member, time, component)
                values = speeds[member, index] * share * terrain
                messages.append(encode_wind(field, latitudes, longitudes, values, synthetic=True))
    return b"".join(messages)
