"""Reading a global ensemble and twelve years of prices, and fitting the price model."""

import io
from collections.abc import Iterator
from datetime import UTC, date, datetime, timedelta
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any

import eccodes
import numpy as np
import pandas as pd

from benchmarks.inputs import AUGUST, NOVEMBER, SEED, SITE, Inputs
from benchmarks.measure import Row, measure_wall_time, monitor_memory, run_in_new_process
from storage.files import InputFile, find_files
from storage.series.series_tables import read_series
from storage.sources.prices.reader import read_prices
from storage.synthetic import generate_prices, write_omie_files
from storage.tables.parse_options import ParseOptions, TableOptions
from storage.weather.grib import Field
from storage.weather.grib_writer import encode_wind
from storage.weather.wind import read_wind
from tasks.inputs.entry import LoadAttempt
from tasks.inputs.period import Week
from tasks.inputs.prices import PRICES
from vpp_models import fit_prices

_WEEK_MESSAGES = 5400
_MEMBERS = 51
_STEPS = 6
_HOUR = pd.Timedelta(hours=1)


def _write_global_ensemble(path: Path) -> int:
    """Write part of a global ensemble, and return its number of messages.

    It has the 0.25 degrees and the CCSDS packing of ECMWF's open data.
    """
    run = datetime(2025, 6, 8, tzinfo=UTC)
    random = np.random.default_rng(SEED)
    latitudes = np.linspace(90, -90, 721)
    longitudes = np.arange(0, 360, 0.25)
    values = 6 * np.outer(np.sin(latitudes / 9), np.cos(longitudes / 14))
    values += random.normal(0, 0.3, values.shape)
    field = Field(run, 100, 1, run + timedelta(hours=6), "u")
    message = eccodes.codes_new_from_message(
        encode_wind(field, latitudes, longitudes, values, synthetic=True)
    )
    eccodes.codes_set(message, "packingType", "grid_ccsds")
    eccodes.codes_set(message, "bitsPerValue", 12)
    eccodes.codes_set_values(message, values.ravel())
    with path.open("wb") as file:
        for step, member, component in np.ndindex(_STEPS, _MEMBERS, 2):
            eccodes.codes_set(message, "forecastTime", 6 * step)
            eccodes.codes_set(message, "perturbationNumber", member)
            eccodes.codes_set(message, "parameterNumber", 2 + component)
            eccodes.codes_write(message, file)
    eccodes.codes_release(message)
    return _STEPS * _MEMBERS * 2


def _decode(path: Path) -> None:
    with path.open("rb") as file:
        while message := eccodes.codes_grib_new_from_file(file):
            eccodes.codes_get_values(message)
            eccodes.codes_release(message)


def _read_and_decode(path: Path) -> tuple[float, float]:
    """Time our reader and bare ecCodes alternately, so that machine load affects both."""
    ours_s = []
    bare_s = []
    for _ in range(3):
        bare_s.append(measure_wall_time(partial(_decode, path))[0])
        ours_s.append(measure_wall_time(partial(read_wind, find_files([path]), {"": SITE}))[0])
    return float(np.median(ours_s)), float(np.median(bare_s))


def _benchmark_global_ensemble(inputs: Inputs) -> Row:
    path = inputs.directory / "global.grib2"
    share = _write_global_ensemble(path) / _WEEK_MESSAGES
    with monitor_memory() as memory:
        ours_s, bare_s = run_in_new_process(_read_and_decode, path)
    path.unlink()
    return Row(
        f"a global 0.25° week, scaled from {share:.0%} of it, against bare ecCodes",
        f"{ours_s / share:.0f} s against {bare_s / share:.0f} s: {ours_s / bare_s:.2f} x, "
        f"{memory.peak_gb:.2f} GB",
        "1.3 x, 1 GB",
        ours_s <= 1.3 * bare_s and memory.peak_gb <= 1,
    )


def _benchmark_price_files(inputs: Inputs) -> Iterator[Row]:
    daily = inputs.directory / "daily"
    write_omie_files(daily, generate_prices(date(2014, 1, 1), date(2025, 12, 31), 50, SEED))
    for form, source in (("one table", inputs.prices), ("4,383 OMIE files", daily)):
        seconds, _ = measure_wall_time(
            lambda source=source: read_prices(find_files([source])), repeats=3
        )
        yield Row(f"twelve years of prices, {form}", f"{seconds:.1f} s", "5 s", seconds <= 5)
    yield from _benchmark_price_layouts()


def _benchmark_price_layouts() -> Iterator[Row]:
    """Measure CPU seconds for 12 and 120 years of prices, in the slowest layouts."""
    for years in (12, 120):
        hours = pd.date_range("2014", f"{2014 + years}", freq="h", tz="Europe/Madrid")[:-1]
        clock = pd.Series(hours.tz_localize(None))
        days = clock.astype(str).str[:10]
        layouts = {
            "numbered hours": {"Fecha": days, "Hora": days.groupby(days).cumcount() + 1},
            "ranges": {"MTU": clock.astype(str) + " - " + (clock + _HOUR).astype(str)},
        }
        for name, columns in layouts.items():
            table = pd.DataFrame(columns).assign(Precio=np.arange(len(hours)) % 9000 / 100)
            file = InputFile.from_bytes(
                name, table.to_csv(index=False, sep=";", decimal=",").encode()
            )
            started_s = process_time()
            prices = read_prices([file])
            seconds = process_time() - started_s
            target_s = 5 * years / 12
            is_met = seconds <= target_s and len(prices.periods) == len(hours)
            yield Row(f"{years} years of {name}", f"{seconds:.1f} s", f"{target_s:g} s", is_met)


def _generate_gas_workbook() -> InputFile:
    """Generate a year of a gas exchange's trades: three hubs of 40 products, and 0.8 M cells."""
    days = pd.date_range("2025-01-01", "2025-12-31")
    products = ["GDAES_D+1", *(f"product {index}" for index in range(39))]
    keys = pd.MultiIndex.from_product([days, products], names=["Trading day", "Product"])
    trades = keys.to_frame(index=False)
    trades["First Day Delivery"] = trades["Trading day"] + pd.Timedelta(days=1)
    names = ["Daily Price [EUR/MWh]", *(f"Volume {index}" for index in range(14))]
    trades[names] = np.random.default_rng(SEED).uniform(20, 50, (len(trades), len(names))).round(2)
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
        for hub in ("PVB", "TVB", "AVB"):
            trades.to_excel(writer, sheet_name=hub, index=False)
    return InputFile.from_bytes("gas.xlsx", content.getvalue())


def _benchmark_gas_workbook(file: InputFile) -> Row:
    """Measure CPU seconds to read one product's prices from a workbook."""
    keys = {"Daily Price [EUR/MWh]": "fuel_eur_per_mwh"}
    options = ParseOptions(tables=(TableOptions(sheet="PVB", where={"product": "GDAES_D+1"}),))
    started_s = process_time()
    (column,) = read_series([file], keys, options, keys).columns.values()
    seconds = process_time() - started_s
    is_met = seconds <= 3 and len(column.rows) == 365
    return Row("a gas exchange's workbook", f"{seconds:.1f} s", "3 s", is_met)


def _time_fit(week: Week) -> tuple[float, Any]:
    """Fit the week's price model, and return the elapsed seconds and the sampler."""
    history = PRICES.read(LoadAttempt(week)).data.hours["price_eur_per_mwh"]
    return measure_wall_time(
        partial(fit_prices, history, week.horizon, week.settings.prices), repeats=3
    )


def _benchmark_price_models(inputs: Inputs) -> Iterator[Row]:
    for month, name in (("August", AUGUST), ("November", NOVEMBER)):
        seconds, _ = _time_fit(inputs.week(name))
        yield Row(f"fitting the paper's {month} ARIMA", f"{seconds:.2f} s", "2 s", seconds <= 2)
    settings = inputs.load_settings(AUGUST).with_price_model("level-shape", None)
    seconds, sampler = _time_fit(Week.from_settings(settings, date(2023, 6, 5)))
    yield Row("fitting level-shape to a year", f"{seconds:.2f} s", "3 s", seconds <= 3)
    path_count = 1000
    seconds, _ = measure_wall_time(
        partial(sampler.draw, np.random.SeedSequence(SEED), path_count), repeats=9
    )
    path_us = 1e6 * seconds / path_count
    yield Row("one price path from it", f"{path_us:.1f} µs", "20 µs", path_us <= 20)


def benchmark_readers(inputs: Inputs) -> Iterator[Row]:
    """Time reading wind and prices, and fitting and sampling the price models."""
    yield _benchmark_global_ensemble(inputs)
    yield from _benchmark_price_files(inputs)
    yield _benchmark_gas_workbook(_generate_gas_workbook())
    yield from _benchmark_price_models(inputs)
