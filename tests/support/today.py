"""Inputs around the present, for commands that look at the real clock."""

import pandas as pd

from storage.synthetic import generate_prices

BATTERY = (
    '[[battery]]\nname = "cell"\npower_mw = 1\nenergy_mwh = 2\ninitial_energy_mwh = 1\n'
    "charge_efficiency = 0.9\ndischarge_efficiency = 0.9\n"
)
PV = '[[pv]]\nname = "sun"\nlatitude = 40\nlongitude = -4\ncapacity_mw = 10\n'
FARM = (
    '[[wind]]\nname = "ridge"\nlatitude = 41.6\nlongitude = -1.1\nturbine = "E-92/2350"\n'
    "turbines = 4\nhub_height_m = 100\n"
)


def get_day_before_today(days):
    """Return the market day that many days before today."""
    return pd.Timestamp.now("Europe/Madrid").date() - pd.Timedelta(days=days)


def generate_recent_prices(days=10):
    """Generate quarter-hourly prices from that many days ago to the end of tomorrow."""
    hourly = generate_prices(get_day_before_today(days), get_day_before_today(-1), 60, 0)
    quarters = pd.date_range(hourly.index[0], periods=4 * len(hourly), freq="15min")
    return hourly.reindex(quarters, method="ffill")


def list_recent_weather_runs():
    """List ECMWF's 00z and 12z runs of the last three days."""
    return list(pd.date_range(end=pd.Timestamp.now("UTC").floor("12h"), periods=6, freq="12h"))


def select_day_prices(prices, day):
    """Select the prices of one market day."""
    return prices[prices.index.tz_convert("Europe/Madrid").date == day]


def write_desk(directory, text):
    """Write a plant file with this text, which needs only four weeks of prices."""
    path = directory / "plant.toml"
    path.write_text(f'name = "desk"\n{text}\n[prices]\nhistory_weeks = 4\n')
    return path
