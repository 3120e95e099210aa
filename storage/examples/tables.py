"""Synthetic series and position tables for the examples."""

from collections.abc import Callable
from datetime import date, timedelta

import numpy as np
import pandas as pd

from vpp_models.horizon import MARKET_TIMEZONE

_DAYS_BEFORE = 28
_FUEL_DAYS_BEFORE = 90  # enough to fit the fuel risk
_SEED = 7


def _list_days(monday: date, days_before: int = _DAYS_BEFORE) -> pd.DatetimeIndex:
    """List the days from `days_before` days before `monday` to the end of its week."""
    first = monday - timedelta(days=days_before)
    return pd.date_range(first, monday + timedelta(days=6), tz=MARKET_TIMEZONE)


def _format_timestamps(times: pd.DatetimeIndex) -> list[str]:
    return [time.isoformat(timespec="minutes") for time in times]


def _sample_random_walk(
    level: float, daily_volatility: float, count: int, stream: int
) -> list[float]:
    """Sample a walk that is at `level` four weeks before the example's week."""
    changes = np.random.default_rng([_SEED, stream]).normal(0, daily_volatility, count)
    later, earlier = np.split(changes, [_DAYS_BEFORE + 7])
    logs = np.concatenate([earlier.cumsum()[::-1], later.cumsum()])
    return list((level * np.exp(logs)).round(2))


def _generate_fuel_prices(monday: date) -> pd.DataFrame:
    """Generate daily gas and CO2 prices, as quotes of the previous evening and as equal actuals."""
    days = _list_days(monday, _FUEL_DAYS_BEFORE)
    quotes = pd.DataFrame(
        {
            "time": _format_timestamps(days),
            "issued": _format_timestamps(days - pd.Timedelta(hours=6)),
            "gas": _sample_random_walk(35, 0.02, len(days), 0),
            "co2": _sample_random_walk(72, 0.01, len(days), 1),
        }
    )
    return pd.concat([quotes, quotes.assign(issued="")])


def _generate_hedges(monday: date) -> pd.DataFrame:
    month = pd.Period(monday, "M")
    quarter = month.asfreq("Q")
    rows = [
        ("quarter base", 60, 107.5, "base", quarter.start_time.date(), quarter.end_time.date()),
        ("month peak", 50, 121, "peak", month.start_time.date(), month.end_time.date()),
        ("month buy-back", -20, 103, "base", month.start_time.date(), month.end_time.date()),
    ]
    return pd.DataFrame(rows, columns=["name", "mw", "eur_per_mwh", "product", "start", "end"])


def _generate_inflows(monday: date) -> pd.DataFrame:
    """Generate actual daily inflows, and a forecast of the week issued on the Saturday before."""
    days = _list_days(monday)
    upper_m3s = np.array(_sample_random_walk(30, 0.08, len(days), 2))
    actuals = pd.DataFrame(
        {"time": _format_timestamps(days), "issued": "", "upper_inflow": upper_m3s}
    )
    issued = days[-7] - pd.Timedelta(hours=30)
    receding_m3s = upper_m3s[-9] * 0.98 ** np.arange(1, 9)
    forecast = pd.DataFrame(
        {
            "time": _format_timestamps(days[-8:]),
            "issued": issued.isoformat(),
            "upper_inflow": receding_m3s,
        }
    )
    table = pd.concat([actuals, forecast])
    return table.assign(middle_inflow=table["upper_inflow"] / 5).round(2)


def _generate_maintenance(monday: date) -> pd.DataFrame:
    """Generate availability with a quarter of the turbines out from Tuesday to Thursday."""
    days = _list_days(monday)
    return pd.DataFrame(
        {"time": _format_timestamps(days[[0, -6, -3]]), "turbines_working": [0.97, 0.75, 0.97]}
    )


# Table generators by example name and `[data]` key. Each takes the week's Monday.
TABLES: dict[str, dict[str, Callable[[date], pd.DataFrame]]] = {
    "ccgt": {"series": _generate_fuel_prices, "positions": _generate_hedges},
    "river": {"series": _generate_inflows},
    "hybrid-ppa": {"series": _generate_maintenance},
}
