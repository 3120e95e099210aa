"""Whole commands, as a user runs them: start-up, Prefect, Dask and the report included."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.inputs import NOVEMBER, SEED, Inputs
from benchmarks.measure import Memory, Row, measure_wall_time, monitor_memory
from storage.examples import EXAMPLES

LIGHT_SECTIONS = """
[[spread_contract]]
name = "week base"
sell = [{ mw = 40, spread_eur_per_mwh = -1 }, { mw = 40, spread_eur_per_mwh = -3 }]
buy = [{ mw = 40, spread_eur_per_mwh = 1 }, { mw = 40, spread_eur_per_mwh = 3 }]

[saa]
replications = 4
sample_size = 200
selection_batches = 2
evaluation_batches = 4
batch_size = 1000
gap_replications = 4
"""


def run_vpp(inputs: Inputs, *arguments: object, cold: bool = False) -> tuple[float, Memory, Any]:
    """Run one `vpp` command, and return its wall time, memory and JSON output.

    `cold` is the first run after an install: nothing is compiled, and nothing is cached.
    """
    command = [Path(sys.executable).with_name("vpp"), *map(str, arguments), "--json"]
    with tempfile.TemporaryDirectory(dir=inputs.directory) as directory, monitor_memory() as memory:
        empty_caches = {"NUMBA_CACHE_DIR": directory, "XDG_CACHE_HOME": directory} if cold else {}
        environment = os.environ | empty_caches
        run = partial(subprocess.run, command, cwd=directory, env=environment, capture_output=True)
        seconds, process = measure_wall_time(run)
    if process.returncode:
        raise RuntimeError(process.stderr.decode())
    return seconds, memory, json.loads(process.stdout)


def benchmark_commands(inputs: Inputs) -> Iterator[Row]:
    """Measure the demo with cold and warm caches, and a plan with the default settings."""
    for work, cold in (("`vpp demo`, first run", True), ("`vpp demo`", False)):
        seconds, memory, _ = run_vpp(inputs, "demo", cold=cold)
        yield Row(work, f"{seconds:.0f} s, {memory.peak_gb:.2f} GB", "90 s", seconds <= 90)
    data = [f"--prices={inputs.prices}", *(f"--wind={path}" for path in inputs.wind)]
    week = EXAMPLES[NOVEMBER].week
    seconds, memory, _ = run_vpp(
        inputs, "plan", inputs.get_plant_path(NOVEMBER), "--week", week, *data
    )
    yield Row(
        "`vpp plan`, Case 2, November, default settings",
        f"{seconds:.0f} s, {memory.peak_gb:.2f} GB",
        "180 s, 3 GB",
        seconds <= 180 and memory.peak_gb <= 3,
    )


def write_wind_history(path: Path) -> None:
    times = pd.date_range("2022-01-01", "2025-01-01", freq="6h", tz="UTC")
    speeds = 8 * np.random.default_rng(SEED).weibull(2, len(times))
    table = pd.DataFrame({"time": times, "height_m": 98, "speed_m_per_s": speeds, "synthetic": 1})
    table.to_csv(path, index=False)


def benchmark_backfill(inputs: Inputs) -> Iterator[Row]:
    """Measure a year's backfill of the demo, with carried state and synthetic wind history."""
    assets = inputs.get_plant_path("demo").read_text().partition("[[contract]]")[0]
    plant = inputs.directory / "backfill.toml"
    plant.write_text(assets + LIGHT_SECTIONS)
    wind_history = inputs.directory / "wind-history.csv"
    write_wind_history(wind_history)
    seconds, memory, result = run_vpp(
        inputs,
        "backfill",
        plant,
        "--from=2024-01-01",
        "--to=2024-12-29",
        f"--prices={inputs.prices}",
        f"--wind-history={wind_history}",
        "--wind-source=climatology",
    )
    settled_count = sum("realised_profit_eur" in week for week in result["weeks"])
    yield Row(
        "the 52 weeks of 2024",
        f"{seconds / 60:.1f} min, {settled_count} weeks settled",
        "20 min",
        seconds <= 20 * 60 and settled_count == 52,
    )
    peaks_gb = [quarter.max() for quarter in np.array_split(memory.samples_gb, 4)]
    yield Row(
        "its peak memory in each quarter of the time",
        ", ".join(f"{peak:.2f}" for peak in peaks_gb) + " GB",
        "flat: the last within 10% of the first",
        peaks_gb[-1] <= 1.1 * peaks_gb[0],
    )
