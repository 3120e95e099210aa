"""Measure a morning's orders and the home page as a store of 60 assets grows.

One real run is copied to each earlier day, with its files as hard links, so that three years take
seconds to generate. Each figure is the CPU time of a new process. The plant is
one battery and 59 loads, on few scenarios, which gives the store a large share of the cost.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from datetime import date, timedelta
from pathlib import Path

from benchmarks.inputs import Inputs
from benchmarks.measure import Row
from storage.store.catalogue import delete_runs
from storage.store.checksum import compute_checksum, verify_checksum
from storage.store.index import read_index, summarize_manifest, write_index
from storage.store.reader import MANIFEST
from storage.store.runs import RunStore, get_relative_path
from storage.synthetic import generate_prices

_DAY = date(2025, 6, 11)
_DAY_COUNTS = (30, 110, 1100)
_ASSET_COUNT = 60
_MAX_RATIO = 1.2
_PLANT = """name = "growth"
[data]
prices = "prices.csv"
[orders]
scenarios = 20
look_ahead_days = 2
[[battery]]
name = "battery"
power_mw = 10
energy_mwh = 20
initial_energy_mwh = 10
charge_efficiency = 0.95
discharge_efficiency = 0.95
"""


def _write_plant(directory: Path) -> Path:
    prices = generate_prices(_DAY - timedelta(weeks=12), _DAY, 65, 1)
    prices.rename("price_eur_per_mwh").rename_axis("time").to_csv(directory / "prices.csv")
    loads = (f'[[load]]\nname = "load {mw}"\npower_mw = {mw}\n' for mw in range(1, _ASSET_COUNT))
    path = directory / "plant.toml"
    path.write_text(_PLANT + "".join(loads))
    return path


def _copy_run(store: RunStore, source: Path, days: list[date]) -> None:
    """Copy the orders in `source` to each of `days`, and index them as a run would."""
    manifest = verify_checksum(json.loads((source / MANIFEST).read_bytes()))
    text = json.dumps(manifest)
    summaries = dict(read_index(store, "orders", "growth"))
    for day in days:
        run_id = f"{day:%Y%m%d}T083000000Z-000000"
        target = source.with_name(f"orders={run_id}")
        target.mkdir()
        for path in source.iterdir():
            if path.name != MANIFEST:
                (target / path.name).hardlink_to(path)
        copy = text.replace(manifest["id"], run_id).replace(f'"{manifest["day"]}"', f'"{day}"')
        checksum = compute_checksum(copy.encode())
        (target / MANIFEST).write_text(f'{copy[:-1]}, "checksum": "{checksum}"}}')
        keys = {"id": run_id, "day": str(day)}
        summaries[get_relative_path(str(target))] = summarize_manifest(manifest | keys)
    write_index(store, "orders", "growth", summaries)


def _run_command(*arguments: object) -> tuple[float, float, dict[str, str]]:
    """Run `vpp`. Return its CPU seconds, its peak memory in GB, and its JSON output."""
    command = [str(Path(sys.executable).with_name("vpp")), *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        output = process.stdout.read() if process.stdout else b""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return usage.ru_utime + usage.ru_stime, peak_gb, json.loads(output)


def _measure_growth(directory: Path) -> Iterator[Row]:
    store = RunStore(directory / "store")
    plant = _write_plant(directory)

    def make_orders(day: date) -> tuple[float, float, dict[str, str]]:
        return _run_command("orders", plant, "--day", day, "--no-server", "--store", store.location)

    def measure_orders() -> tuple[float, float]:
        cpu_s, peak_gb, summary = make_orders(_DAY)
        delete_runs(store, "orders", "growth", [summary["run_dir"]])
        return cpu_s, peak_gb

    def measure_home() -> tuple[float, float]:
        return _run_command("home", "--store", store.location)[:2]

    source = Path(make_orders(_DAY - timedelta(days=1))[2]["run_dir"])
    stored_count = 1
    baseline_s: dict[str, float] = {}
    for day_count in _DAY_COUNTS:
        ages = range(stored_count + 1, day_count + 1)
        _copy_run(store, source, [_DAY - timedelta(days=age) for age in ages])
        stored_count = day_count
        for name, measure in (("vpp orders", measure_orders), ("vpp home", measure_home)):
            cpu_s, peak_gb = measure()
            ratio = cpu_s / baseline_s.setdefault(name, cpu_s)
            yield Row(
                f"{name}, after {day_count:,} days",
                f"{cpu_s:.1f} s, {peak_gb:.2f} GB; {ratio:.2f} times",
                f"{_MAX_RATIO} times that after {_DAY_COUNTS[0]} days",
                ratio <= _MAX_RATIO,
            )


def benchmark_growth(_inputs: Inputs) -> Iterator[Row]:
    """Measure the cost of the daily commands after a month, 110 days and three years."""
    with tempfile.TemporaryDirectory(prefix="vpp-growth-") as directory:
        yield from _measure_growth(Path(directory))
