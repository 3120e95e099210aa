"""A market whose price falls with a known wind, and an ensemble forecast of that wind."""

from datetime import timedelta

import numpy as np
import pandas as pd
from scipy import signal

from storage.sources.prices.history import HistoryWindow
from tests.support.weeks import MONDAY, write_prices

EUR_PER_MWH_PER_GW = -3.0
ISSUED = pd.Timestamp("2024-06-09 07:40Z")
HOURS = HistoryWindow(MONDAY - timedelta(weeks=20), MONDAY + timedelta(days=13)).hours
FORECAST_HOURS = HOURS[(ISSUED.floor("D") <= HOURS) & (ISSUED + timedelta(days=9) > HOURS)]
_LEAD = np.arange(len(FORECAST_HOURS)) / len(FORECAST_HOURS)


def _generate_noise(seed, memory, spread):
    shocks = np.random.default_rng(seed).normal(0, spread * np.sqrt(1 - memory**2), len(HOURS))
    return signal.lfilter([1], [1, -memory], shocks)


WIND_GW = pd.Series(np.clip(10 + _generate_noise(1, 0.97, 3.5), 0, None), HOURS)
_SHAPE = 15 * np.sin(HOURS.tz_convert("Europe/Madrid").hour.to_numpy() / 24 * 2 * np.pi)
PRICES = 120 + _SHAPE + EUR_PER_MWH_PER_GW * WIND_GW + _generate_noise(2, 0.8, 2)
# They part with lead time, from member 0, the calmest, to member 10, the windiest.
MEMBERS_GW = pd.DataFrame(
    {member: 10 + 1.4 * (member - 5) * _LEAD for member in range(11)}, FORECAST_HOURS
)


def build_driver_rows(members_gw=MEMBERS_GW, issued=ISSUED):
    """Build all actuals, including those after the issue time, and one issue's members."""
    outcomes = WIND_GW.rename("wind_gw").rename_axis("time").reset_index()
    members = members_gw.rename_axis("time").melt(
        var_name="member", value_name="wind_gw", ignore_index=False
    )
    return pd.concat([outcomes, members.reset_index().assign(issued=issued)], ignore_index=True)


FARM = """
[[wind]]
name = "ridge"
latitude = 41.6
longitude = -1.1
turbine = "E-92/2350"
turbines = 50
hub_height_m = 98
forecast_mw = "ridge_mw"
"""


def write_windy_desk(directory, rows=None, farm_rows=None, extra=""):
    """Write a plant file whose farm yields 5 MW per GW of the wind that drives the price."""
    directory.mkdir(exist_ok=True)
    rows = build_driver_rows() if rows is None else rows
    farm_rows = build_driver_rows() if farm_rows is None else farm_rows
    rows.to_csv(directory / "drivers.csv", index=False)
    farm = farm_rows.assign(ridge_mw=5 * farm_rows["wind_gw"]).drop(columns="wind_gw")
    farm.to_csv(directory / "farm.csv", index=False)
    write_prices(directory / "prices.csv", PRICES)
    data = '[data]\nprices = "prices.csv"\nregressors = "drivers.csv"\nseries = "farm.csv"\n'
    (directory / "plant.toml").write_text(f'name = "windy"\n{FARM}{data}{extra}')
    return directory / "plant.toml"
