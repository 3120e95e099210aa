"""Seeded runs print every JSON key of release 0.1.0, and print and store the same figures.

`results/` holds what that release gave for these synthetic inputs. New keys may appear. A figure
may change only where a wrong result is corrected: copy that figure from the file which the failure
names, and say so in CHANGELOG.md. Each `warnings` list is pinned by its notice codes.
"""

import json
import re
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pytest

from storage.synthetic import generate_inflows, generate_prices
from tests.support.commands import vpp
from tests.support.weeks import (
    MONDAY,
    generate_week_prices,
    write_plant,
    write_prices,
    write_week,
    write_wind,
)

RESULTS = Path(__file__).with_name("results")
# The key is pinned, but its value differs from run to run or from release to release.
VOLATILE = {"seconds", "solve_seconds", "fingerprint", "flow_run_id", "versions", "files", "sha256"}
LONGEST_LIST = 200
BID = "[bid]\nprice_scenarios = 3\nintraday_scenarios = 2\nweather_scenarios = 2\n"
BID += "intraday_share = 0.3\n"
STUDY = "[study]\nbetas = [0, 1]\nalphas = [0.9]\nprice_paths = 4\n"
SEASON = """
[season]
months = 3
forward_curve = "curve.csv"
[[season.reservoir]]
hydro = "lake"
inflow_history = "inflows.csv"
"""


def summarize_run(directory):
    """A stored result in brief: its manifest, and each table's length and column sums."""
    tables = {}
    for path in sorted(Path(directory).glob("*.parquet")):
        table = pd.read_parquet(path)
        tables[path.stem] = {"rows": len(table), **table.select_dtypes("number").sum().to_dict()}
    return {
        "manifest": json.loads((Path(directory) / "manifest.json").read_text()),
        "tables": tables,
    }


def plan_and_bid(flow, directory):
    arguments = write_week(directory, extra=BID)
    plant, _, _, *data = arguments
    store = "--store", directory / "store"
    plan = flow("plan", *arguments).json
    assert vpp("sign", plan["run_dir"], *store).code == 0
    day = "--day", MONDAY + timedelta(days=2)
    bid = flow("bid", plant, *day, *data, "--settle", "--compare", "--pareto-divisions", 2).json
    days = flow("bid", plant, *day, "--to", day[1], *data, "--pareto-divisions", 0).json
    return {
        "plan": plan,
        "stored plan": summarize_run(plan["run_dir"]),
        "bid": bid,
        "stored bid": summarize_run(bid["run_dir"]),
        "bid --to": days,
        "runs": vpp("runs", *store, "--json").json,
        "runs RUN": vpp("runs", plan["run_dir"], *store, "--json").json,
        "report": vpp("report", *store, "--out", directory / "page.html", "--json").json,
    }


def season_and_backfill(flow, directory):
    plant = write_plant(directory, extra=SEASON, max_volume_hm3=30)
    generate_inflows(3, 2, 0).to_csv(directory / "inflows.csv", index=False)
    (directory / "curve.csv").write_text("month,price\n2024-06,60\n2024-07,70\n2024-08,90\n")
    mondays = [MONDAY, MONDAY + timedelta(weeks=1)]
    for monday in mondays:
        write_wind(directory / "wind" / str(monday), monday)
    prices = write_prices(directory / "prices.csv", generate_week_prices(weeks_after=2))
    data = "--prices", prices, "--wind", directory / "wind", "--no-weekly-pages"
    season = flow("season", plant, "--week", MONDAY).json
    backfill = flow("backfill", plant, "--from", mondays[0], "--to", mondays[1], *data).json
    return {
        "season": season,
        "stored season": summarize_run(season["run_dir"]),
        "backfill": backfill,
        "stored backfill": summarize_run(Path(backfill["report"]).parent),
        "carried plan": summarize_run(backfill["weeks"][1]["run_dir"]),
    }


def system(flow, directory):
    vpp("example", "season", directory)
    plant = directory / "plant.toml"
    plant.write_text(plant.read_text().replace("paths = 100", "paths = 4\nsddp_iterations = 3"))
    season = flow("season", plant).json
    return {"season": season, "stored season": summarize_run(season["run_dir"])}


def study(flow, directory):
    result = flow("study", *write_week(directory, extra=STUDY), "--size", 4).json
    return {"study": result, "stored study": summarize_run(result["run_dir"])}


def score(flow, directory):
    history = generate_prices(MONDAY - timedelta(weeks=28), MONDAY + timedelta(days=6), 65, 1)
    prices = write_prices(directory / "prices.csv", history)
    # Too short to move the gains, whose last digits, and so the draws, depend on the processor.
    plant = directory / "market.toml"
    plant.write_text("[prices]\nhistory_weeks = 6\n")
    weeks = "--from", MONDAY, "--to", MONDAY
    result = flow("score", plant, "--prices", prices, *weeks, "--count", 20).json
    return {"score": result, "stored score": summarize_run(result["run_dir"])}


def without_prefect(_flow, directory):
    arguments = write_week(directory)
    plant, _, _, _, _, _, wind = arguments
    scenarios = directory / "scenarios.csv"
    one_day = write_prices(directory / "day.csv", generate_week_prices()[:24])
    return {
        "example": vpp("example", "demo", directory / "example", "--json").json,
        "scenarios": vpp("scenarios", *arguments, "--count", 8, "--out", scenarios, "--json").json,
        "solve": vpp("solve", plant, "--scenarios", scenarios, "--json").json,
        "prices": vpp("prices", one_day, "--json").json,
        "wind": vpp("wind", wind, "--lat", 41.6, "--lon", -1.1, "--json").json,
        "doctor": {"checks": json.loads(vpp("doctor", plant, "--json").out)["checks"][:1]},
    }


def strip_run_details(value, directory):
    """Without what belongs to this run alone: its folder, its ids and its timings."""
    if isinstance(value, dict):
        if "warnings" in value:
            assert [notice["text"] for notice in value["notices"]] == value["warnings"]
            value = value | {"warnings": [notice["code"] for notice in value["notices"]]}
        return {
            key: None if key in VOLATILE else strip_run_details(member, directory)
            for key, member in value.items()
        }
    if isinstance(value, list):
        return [strip_run_details(member, directory) for member in value[:LONGEST_LIST]]
    if isinstance(value, str):
        return re.sub(r"\d{8}T\d{9}Z-\w{6}", "ID", value.replace(str(directory), "FOLDER"))
    return value


def find_differences(released, now, path=""):
    if isinstance(released, dict) and isinstance(now, dict):
        for key, value in released.items():
            yield from find_differences(value, now.get(key, "<gone>"), f"{path}/{key}")
    elif isinstance(released, list) and isinstance(now, list) and len(released) == len(now):
        for position, value in enumerate(released):
            yield from find_differences(value, now[position], f"{path}/{position}")
    elif now != (pytest.approx(released, 1e-9, 1e-9) if type(released) is float else released):
        yield f"{path}: {released!r} became {now!r}"


def test_comparison_detects_missing_key_and_changed_value():
    released = {"kept": 1.0, "lost": None, "rows": [{"eur": 100.0}]}
    assert list(find_differences(released, {"kept": 1.0, "new": 2, "rows": [{"eur": 100.01}]})) == [
        "/lost: None became '<gone>'",
        "/rows/0/eur: 100.0 became 100.01",
    ]


@pytest.mark.parametrize(
    "runs",
    [
        plan_and_bid,
        without_prefect,
        *(
            pytest.param(runs, marks=pytest.mark.slow)
            for runs in (season_and_backfill, system, study, score)
        ),
    ],
)
def test_seeded_runs_are_as_released(runs, recorded_flow, tmp_path):
    now = strip_run_details(runs(recorded_flow, tmp_path), tmp_path)
    copy = tmp_path / f"{runs.__name__}.json"
    lines = [f"{json.dumps(name)}: {json.dumps(result)}" for name, result in now.items()]
    copy.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    released = json.loads((RESULTS / copy.name).read_text())
    assert list(find_differences(released, now)) == [], f"this run's results are in {copy}"
