"""Example plants, written out with synthetic inputs so that they run offline."""

from datetime import date, timedelta
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from storage.config.reader import read_plant_file
from storage.config.schema import SCHEMA_FILE, format_plant_schema
from storage.examples.tables import TABLES
from storage.synthetic import (
    generate_ensemble,
    generate_inflows,
    generate_prices,
    generate_weather,
    write_omie_files,
)
from storage.synthetic_markets import write_market_files
from storage.weather.ensemble import get_farm_sites
from vpp_models.errors import BadInputError
from vpp_models.scenarios.markets.history import SERIES_BY_MARKET

_SEED = 7
_DATA_SECTION = """
# SYNTHETIC inputs for the week of {week}. Replace them with your own files,
# or delete the prices and the weather to download real ones.
[data]
prices = ["synthetic-prices"]
"""
_ENSEMBLE = 'wind = ["synthetic-ensemble.grib2"]\n'
_HISTORIES = """wind_source = "climatology"
wind_history = ["synthetic-weather.csv"]
solar_history = ["synthetic-weather.csv"]
"""
# Early dates, so that the history precedes the issue time of any later week.
_FIRST_WEATHER_DAY = date(2016, 1, 1)
_LAST_WEATHER_DAY = date(2017, 12, 31)
_PRICE_HISTORY = timedelta(weeks=13)

_PLANT_FILE = "plant.toml"
_PRICE_DIRECTORY = "synthetic-prices"
_ENSEMBLE_FILE = "synthetic-ensemble.grib2"
_WEATHER_FILE = "synthetic-weather.csv"
_MARKET_DIRECTORY = "synthetic-markets"
_WEEK_INPUTS = (_PRICE_DIRECTORY, _MARKET_DIRECTORY, _ENSEMBLE_FILE, _WEATHER_FILE, "scenarios.csv")
# Each file's mean inflow in MW, and its wettest month.
_SEASON_INPUTS = {"synthetic-inflow-1.csv": (1050, 2), "synthetic-inflow-2.csv": (450, 4)}


class Example(NamedTuple):
    """Delivery week of an example, and the price level and size of its synthetic inputs."""

    week: date
    price_level_eur_per_mwh: float
    scenarios: int = 50
    periods: int | None = None  # of scenarios.csv, if not the whole week


EXAMPLES = {
    "demo": Example(date(2025, 6, 9), 65),
    "renewables": Example(date(2025, 6, 9), 65),
    "ccgt": Example(date(2025, 6, 9), 110),
    "river": Example(date(2025, 6, 9), 65),
    "hybrid-ppa": Example(date(2025, 6, 9), 65),
    "battery-markets": Example(date(2025, 6, 9), 65),
    "hybrid": Example(date(2018, 9, 10), 60),
    "chp": Example(date(2025, 6, 9), 65, scenarios=10, periods=96),
    "chp-small": Example(date(2025, 6, 9), 65, scenarios=6, periods=24),
    "season": Example(date(2025, 1, 6), 0),
    "case1-week1": Example(date(2014, 8, 25), 53),
    "case1-week2": Example(date(2014, 11, 24), 47),
    "case2-week1": Example(date(2014, 8, 25), 53),
    "case2-week2": Example(date(2014, 11, 24), 47),
}


def write_example(name: str, directory: Path) -> Path:
    """Write example `name` to `directory`, and return the path of its `plant.toml`.

    The schema and the inputs are written too. Raises `BadInputError` if any of the files exists.
    """
    if name not in EXAMPLES:
        raise BadInputError(f"there is no example {name!r}; choose from {', '.join(EXAMPLES)}")
    inputs = _SEASON_INPUTS if name == "season" else _WEEK_INPUTS
    for file_name in (
        _PLANT_FILE,
        SCHEMA_FILE,
        *inputs,
        *map(_get_table_file_name, TABLES.get(name, ())),
    ):
        path = directory / file_name
        if path.exists():
            raise BadInputError(
                f"{path} exists, and is never overwritten; choose another directory"
            )
    example_text = (resources.files(__name__) / f"{name}.toml").read_text("utf-8")
    plant_text = f"#:schema ./{SCHEMA_FILE}\n\n{example_text}"
    try:
        directory.mkdir(parents=True, exist_ok=True)
        (directory / SCHEMA_FILE).write_text(format_plant_schema(), "utf-8")
        if name == "season":
            _write_season(directory, plant_text)
        else:
            _write_week(directory, plant_text, name)
    except OSError as error:
        raise BadInputError(
            f"{directory} cannot be written ({error.strerror}); choose another directory"
        ) from None
    return directory / _PLANT_FILE


def _get_table_file_name(key: str) -> str:
    return f"synthetic-{key}.csv"


def _write_season(directory: Path, plant_text: str) -> None:
    """Write the plant file and an inflow history for each reservoir."""
    for seed, (file_name, (mean_mw, wettest_month)) in enumerate(_SEASON_INPUTS.items()):
        generate_inflows(mean_mw, wettest_month, seed).to_csv(directory / file_name, index=False)
    (directory / _PLANT_FILE).write_text(plant_text, "utf-8")


def _write_week(directory: Path, plant_text: str, name: str) -> None:
    """Write the plant file, prices, tables, and a wind ensemble or (with PV) a weather history."""
    example = EXAMPLES[name]
    week = example.week
    plant_path = directory / _PLANT_FILE
    data_keys = _HISTORIES if "[[pv]]" in plant_text else _ENSEMBLE * ("[[wind]]" in plant_text)
    for key, generate_table in TABLES.get(name, {}).items():
        generate_table(week).assign(synthetic=1).to_csv(
            directory / _get_table_file_name(key), index=False
        )
        data_keys += f'{key} = "{_get_table_file_name(key)}"\n'
    has_markets = "\nmarkets = " in plant_text
    for market in SERIES_BY_MARKET if has_markets else ():
        data_keys += f'{market} = ["{_MARKET_DIRECTORY}/{market}.csv"]\n'
    plant_path.write_text(plant_text + _DATA_SECTION.format(week=week) + data_keys, "utf-8")
    # The week itself is included, so that a backfill can settle it.
    sunday = week + timedelta(days=6)
    prices = generate_prices(week - _PRICE_HISTORY, sunday, example.price_level_eur_per_mwh, _SEED)
    write_omie_files(directory / _PRICE_DIRECTORY, prices)
    if has_markets:
        write_market_files(directory / _MARKET_DIRECTORY, prices, _SEED)
    plant = read_plant_file(plant_path)
    if plant.pv:
        weather = generate_weather(_FIRST_WEATHER_DAY, _LAST_WEATHER_DAY, plant.pv[0], _SEED)
        weather.to_csv(directory / _WEATHER_FILE, index=False)
    elif plant.wind:
        (site,) = get_farm_sites(plant.wind).values()
        run = pd.Timestamp(week - timedelta(days=1), tz="UTC")
        (directory / _ENSEMBLE_FILE).write_bytes(generate_ensemble(run, site, _SEED))
