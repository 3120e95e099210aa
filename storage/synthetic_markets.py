"""Synthetic intraday and aFRR results around given day-ahead prices, labelled in each file."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy  # which imports each of its parts on first use

from storage.sources.prices.records import to_market_days
from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE

# Of each auction's spread over the one before it. The first two resemble those of 2025 and 2026.
_SPREAD_SD_EUR_PER_MWH = {"ida1": 6.5, "ida2": 9.0, "ida3": 10.0}
_SHAPE_REVERSION = 0.05
_IDA3_FROM_HOUR = 12


def generate_market_results(day_ahead: pd.Series[float], seed: int) -> dict[str, pd.DataFrame]:
    """Generate a table for each of ida1, ida2, ida3 and afrr, at the times of `day_ahead`."""
    times = pd.DatetimeIndex(day_ahead.index)
    hour = times.tz_convert(MARKET_TIMEZONE).hour.to_numpy()
    period_h = (times[-1] - times[-2]) / pd.Timedelta(hours=1)
    rng = np.random.default_rng(seed)

    def draw_noise(time_constant_h: float) -> Floats:
        correlation = np.exp(-period_h / time_constant_h)
        gain = np.sqrt(1 - correlation**2)
        return np.asarray(
            scipy.signal.lfilter([gain], [1, -correlation], rng.normal(size=len(times)))
        )

    shape = (day_ahead - day_ahead.groupby(to_market_days(times)).transform("mean")).to_numpy()
    tables = {}
    price = day_ahead.to_numpy() - _SHAPE_REVERSION * shape
    for market, spread_sd in _SPREAD_SD_EUR_PER_MWH.items():
        price = price + spread_sd * (0.8 * draw_noise(5) + 0.6 * draw_noise(0.3))
        tables[market] = pd.DataFrame({"price_eur_per_mwh": price.round(2)}, times)
    tables["ida3"] = tables["ida3"][hour >= _IDA3_FROM_HOUR]
    columns: dict[str, Floats] = {}
    for side, sign, level, mean_share in (("up", 1, 12, 0.08), ("down", -1, 9, 0.10)):
        log_price = 0.3 * sign * np.tanh(shape / 20) + 0.3 * draw_noise(100) + 0.3 * draw_noise(3)
        share = mean_share * np.exp(0.9 * draw_noise(1) - 0.9**2 / 2)
        premium = sign * (15 + 8 * draw_noise(2))
        columns |= {
            f"capacity_{side}_eur_per_mw_h": (level * np.exp(log_price)).round(2),
            f"activation_{side}_share": share.clip(0, 1).round(3),
            f"energy_{side}_eur_per_mwh": (day_ahead.to_numpy() + premium).round(2),
        }
    tables["afrr"] = pd.DataFrame(columns, times)
    return tables


def write_market_files(directory: Path, day_ahead: pd.Series[float], seed: int) -> None:
    """Write ida1.csv, ida2.csv, ida3.csv and afrr.csv to `directory`."""
    directory.mkdir(parents=True, exist_ok=True)
    for market, table in generate_market_results(day_ahead, seed).items():
        table.tz_convert("UTC").assign(synthetic=1).to_csv(
            directory / f"{market}.csv", index_label="time", date_format="%Y-%m-%dT%H:%MZ"
        )
