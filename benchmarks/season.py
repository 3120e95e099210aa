"""Ten years of a four-subsystem hydro-thermal system, through `vpp season`."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.commands import run_vpp
from benchmarks.inputs import SEED, Inputs
from benchmarks.measure import Row
from storage.synthetic import generate_inflows

_NODES = ("SE", "S", "NE", "N", "hub")
_MINIMUM_SHARE = 0.2


def _generate(directory: Path) -> Path:
    """Generate tables with the layout and approximate size of msppy's Brazilian data."""
    directory.mkdir(exist_ok=True)
    random = np.random.default_rng(SEED)
    sizes_mw = np.array([45_000, 11_000, 10_000, 6500])
    unit_counts = (43, 17, 33, 2)
    hydro = {}
    for number, (size_mw, units) in enumerate(zip(sizes_mw, unit_counts, strict=True)):
        inflows = generate_inflows(0.85 * size_mw, 2 + number, number)
        inflows.to_csv(directory / f"hist_{number}.csv", index=False)
        thermal = {
            "LB": 0,
            "UB": random.uniform(0.1, 0.6, units) * size_mw / units,
            "OBJ": random.uniform(20, 900, units),
        }
        pd.DataFrame(thermal).to_csv(directory / f"thermal_{number}.csv")
        hydro |= {f"StoredEnergy_{number}": 4 * size_mw, f"hydro_{number}": 1.1 * size_mw}
    pd.Series(hydro).to_frame("UB").to_csv(directory / "hydro.csv")
    pd.DataFrame([sizes_mw] * 12).to_csv(directory / "demand.csv")
    pd.DataFrame({"OBJ": [1100, 5800], "DEPTH": [0.05, 0.95]}).to_csv(directory / "deficit.csv")
    pd.DataFrame(4000 * (np.eye(5, k=1) + np.eye(5, k=-1))).to_csv(directory / "exchange.csv")
    return directory


def write_system_file(
    data: Path, months: int, paths: int, opening_share: float, more: str = ""
) -> str:
    """Write a plant file for the system in the directory `data`, with `more` [season] keys.

    As in Guigues and Sagastizábal's Tables 1, 3 and 5, the minimum zone is a fifth of capacity.
    """

    def read_table(name: str) -> pd.DataFrame:
        return pd.read_csv(data / f"{name}.csv", index_col=0, encoding="utf-8-sig")

    hydro = read_table("hydro")["UB"]
    limits_mw = read_table("exchange").to_numpy()
    final_share = _MINIMUM_SHARE if opening_share == 1 else opening_share
    text = f'name = "four-subsystems"\n[season]\nmonths = {months}\npaths = {paths}\n{more}\n'
    for block in read_table("deficit").itertuples():
        text += f"[[season.deficit]]\nshare = {block.DEPTH}\ncost_per_mwh = {block.OBJ}\n"
    for source, target in zip(*limits_mw.nonzero(), strict=True):
        text += f'[[season.link]]\nsource = "{_NODES[source]}"\ntarget = "{_NODES[target]}"\n'
        text += f"max_mw = {limits_mw[source, target]}\n"
    for number, name in enumerate(_NODES[:4]):
        capacity = hydro[f"StoredEnergy_{number}"]
        keys = {
            "name": name,
            "inflow_history": str(data / f"hist_{number}.csv"),
            "capacity_mw_month": capacity,
            "initial_mw_month": opening_share * capacity,
            "minimum_mw_month": _MINIMUM_SHARE * capacity,
            "final_mw_month": final_share * capacity,
            "turbine_mw": hydro[f"hydro_{number}"],
            "demand_mw": read_table("demand").iloc[:, number].tolist(),
        }
        text += "[[season.subsystem]]\n"
        for key, value in keys.items():
            text += f"{key} = {json.dumps(value)}\n"
        for unit in read_table(f"thermal_{number}").itertuples():
            text += f"[[season.subsystem.thermal]]\nmin_mw = {unit.LB}\nmax_mw = {unit.UB}\n"
            text += f"cost_per_mwh = {unit.OBJ}\n"
    return text


def benchmark_season(inputs: Inputs) -> Iterator[Row]:
    """Measure each policy's cost and run time, over one year and over ten."""
    data = inputs.system or _generate(inputs.directory / "system")
    plant = inputs.directory / "system.toml"
    for months, paths, opening_share, more in (
        (12, 40, 0.5, "rolling_sddp = true\nsddp_iterations = 1000"),
        (120, 500, 1, ""),
    ):
        plant.write_text(write_system_file(data, months, paths, opening_share, more))
        seconds, memory, result = run_vpp(inputs, "season", plant)
        work = f"{months} months, {paths} paths, every policy"
        measured = f"{seconds:.0f} s, {memory.peak_gb:.2f} GB"
        yield Row(work, measured, "600 s", seconds <= 600) if months == 120 else Row(work, measured)
        training = result["sddp"]
        yield Row(
            "SDDP's training",
            f"{training['iterations']} iterations in {training['seconds']:.0f} s; bound "
            f"{training['bound_cost'] / 1e9:.1f} billion; gap {training['gap']:.1%}, from "
            f"{training['gap_low']:.1%} to {training['gap_high']:.1%}",
            "converged",
            training["status"] == "converged",
        )
        for name, policy in result["policies"].items():
            mean = policy["mean_cost"] / 1e9
            deviation = policy["std_cost"] / 1e9
            at_risk = policy["var_5_cost"] / 1e9
            yield Row(name, f"mean {mean:.2f}, s.d. {deviation:.2f}, VaR 5% {at_risk:.2f} billion")
