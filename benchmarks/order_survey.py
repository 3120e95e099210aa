"""Replay unlike plants for four weeks each, and compare their cash with perfect foresight.

Run `python -m benchmarks.order_survey [PLANT ...] -- FLAGS`, where FLAGS go to `vpp replay`, as in
`--prices FILE --imbalance-up FILE --imbalance-down FILE`. Four weeks are one optimisation of the
baseline, so it covers the whole span.
"""

import json
import subprocess
import sys
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

_PLANT_DIRECTORY = Path(__file__).parent / "plants" / "survey"
_SPAN_DAYS = 28
_WINTER, _SPRING, _SUMMER, _AUTUMN = (
    date(2025, 1, 20),
    date(2025, 3, 17),
    date(2025, 7, 7),
    date(2025, 10, 13),
)
FIRST_DAYS = {
    "slow-ccgt": _AUTUMN,
    "steam": _SUMMER,
    "peaker": _WINTER,
    "battery-and-engine": _AUTUMN,
    "cycle-limit": _SPRING,
    "pumped-hydro": _SUMMER,
    "reservoir": _WINTER,
    "cascade": _AUTUMN,
    "caes": _SPRING,
    "solar-hybrid": _SPRING,
    "factory": _WINTER,
    "two-sites": _SUMMER,
}
# The weekly plans only give the replay another baseline, so their samples are small.
_PLAN_FLAGS = ("--replications=2", "--sample-size=20", "--batch-size=50")


def _write_pv_profile(path: Path) -> None:
    """Write a synthetic output of 60 MW of PV, which is the same on every day."""
    times = pd.date_range("2025-01-01", "2026-01-01", freq="h", tz="UTC")
    pv_mw = 55 * np.maximum(np.sin((times.hour.to_numpy() - 5.5) * np.pi / 12), 0)
    pd.DataFrame({"time": times, "pv_mw": pv_mw.round(1)}).to_csv(path, index=False)


def replay_plant(name: str, flags: list[str]) -> str:
    """Replay the plant `name`, and return its row of the table."""
    plant_file = _PLANT_DIRECTORY / f"{name}.toml"
    first_day = FIRST_DAYS[name]
    last_day = first_day + timedelta(days=_SPAN_DAYS - 1)
    with tempfile.TemporaryDirectory() as directory:
        command = [str(Path(sys.executable).with_name("vpp")), "replay", str(plant_file)]
        command += [f"--from={first_day}", f"--to={last_day}", f"--store={directory}/store"]
        command += ["--no-server", "--workers=1", "--resolution=1h", "--json", *_PLAN_FLAGS, *flags]
        if "pv_mw" in plant_file.read_text():
            _write_pv_profile(Path(directory, "series.csv"))
            command.append(f"--series={directory}/series.csv")
        process = subprocess.run(command, capture_output=True, text=True, check=False)
    if process.returncode:
        raise RuntimeError(f"the replay of {name} failed: {process.stderr}")
    totals = json.loads(process.stdout)["totals"]
    value_eur = totals["cash_eur"] + totals["closing_value_eur"]
    best_eur = totals["perfect_foresight_eur"]
    share = value_eur / best_eur if best_eur > 0 else best_eur / value_eur
    imbalance_share = totals["imbalance_mwh"] / max(totals["traded_mwh"], 1)
    return (
        f"| `{name}` | {first_day} | {value_eur / 1e3:,.1f} | {best_eur / 1e3:,.1f} | {share:.0%} "
        f"| {imbalance_share:.2%} |"
    )


def main(arguments: list[str]) -> None:
    """Print the table for the plants before `--` in `arguments`, or else for all."""
    end = arguments.index("--") if "--" in arguments else len(arguments)
    print("| plant | from | orders | perfect foresight | share | imbalance |\n" + "|---" * 6 + "|")
    for name in arguments[:end] or FIRST_DAYS:
        print(replay_plant(name, arguments[end + 1 :]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
