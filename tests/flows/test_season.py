"""The season flow, and the targets that it sets for a week."""

import re
from datetime import timedelta
from pathlib import Path

import pytest
from lxml import html

from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.runs import RunStore
from storage.synthetic import generate_inflows
from tests.support.commands import vpp
from tests.support.weeks import MONDAY, generate_week_prices, write_plant, write_prices


@pytest.mark.slow
def test_season_example_compares_policies(flow, tmp_path):
    vpp("example", "season", tmp_path)
    plant = tmp_path / "plant.toml"
    plant.write_text(plant.read_text().replace("paths = 100", "paths = 10\nsddp_iterations = 5"))
    result = flow("season", plant).json
    means = {name: policy["mean_cost"] for name, policy in result["policies"].items()}
    assert list(means) == ["rolling", "robust", "sddp", "wait_and_see"]
    assert min(means, key=means.get) == "wait_and_see"
    assert result["synthetic"]
    training = result["sddp"]
    assert (training["status"], training["iterations"]) == ("iteration_limit", 5)
    assert training["bound_cost"] == result["policies"]["sddp"]["bound_cost"]
    assert f"{training['gap']:.2%} above that bound" in Path(result["report"]).read_text()
    assert len(html.parse(result["report"]).xpath("//figure")) == 2


@pytest.mark.slow
def test_backfill_meets_season_target(flow, tmp_path):
    extra = '[season]\nmonths = 3\nforward_curve = "curve.csv"\n'
    extra += '[[season.reservoir]]\nhydro = "lake"\ninflow_history = "in.csv"'
    plant = write_plant(tmp_path, extra=extra, max_volume_hm3=300)
    plant.write_text(re.sub(r"(?s)\[\[(wind|thermal|contract)\]\].*?\n\n", "", plant.read_text()))
    inflows = generate_inflows(3, 2, 0)
    inflows.to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "curve.csv").write_text("month,price\n2024-06,60\n2024-07,70\n2024-08,90\n")
    (target,) = flow("season", plant, "--week", MONDAY).json["targets"]
    inflows.assign(inflow=inflows["inflow"].mask(inflows["month"] >= "2024-06", 99)).to_csv(
        tmp_path / "in.csv", index=False
    )
    assert flow("season", plant, "--week", MONDAY).json["targets"] == [target]

    free = generate_week_prices().mask(lambda prices: prices.index >= "2024-06-09 22:00Z", 0)
    data = "--prices", write_prices(tmp_path / "p.csv", free), "--no-weekly-pages"
    (week,) = flow("backfill", plant, "--from", MONDAY, "--to", MONDAY, *data).json["weeks"]
    record = load_run(week["run_dir"])
    (reservoir,) = StoredPlan(record).plant.hydro
    assert reservoir.final_volume_hm3 == target["target_hm3"]
    assert reservoir.water_value_eur_per_hm3 == target["water_value_eur_per_hm3"]
    assert (
        record.tables["dispatch"].query("quantity == 'volume_hm3'")["q05"].iloc[-1]
        >= target["target_hm3"] - 1e-6
        > 1.5
    )
    # With free power it pumps all week, and the water above the target is its only profit.
    assert week["water_credit_eur"] == pytest.approx(week["realised_profit_eur"])
    assert week["water_credit_eur"] > 1000


@pytest.mark.slow
def test_backfill_sets_targets_from_simulated_level(flow, tmp_path):
    extra = '[season]\nmonths = 3\nforward_curve = "curve.csv"\n'
    extra += '[[season.reservoir]]\nhydro = "lake"\ninflow_history = "in.csv"'
    plant = write_plant(tmp_path, extra=extra, max_volume_hm3=300, initial_volume_hm3=100)
    plant.write_text(re.sub(r"(?s)\[\[(wind|thermal|contract)\]\].*?\n\n", "", plant.read_text()))
    generate_inflows(3, 2, 0).to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "curve.csv").write_text("month,price\n2024-06,200\n2024-07,150\n2024-08,150\n")
    prices = write_prices(tmp_path / "p.csv", generate_week_prices(weeks_after=2))
    arguments = plant, "--from", MONDAY, "--prices", prices, "--no-weekly-pages"
    both_weeks = "--to", MONDAY + timedelta(days=7), "--season-targets"
    result = flow("backfill", *arguments, *both_weeks).json

    first, second = (
        StoredPlan(load_run(week["run_dir"])).plant.hydro[0] for week in result["weeks"]
    )
    store = RunStore(Path(result["weeks"][0]["run_dir"]).parents[2])
    seasons = store.list_committed_runs("season", "demo")
    (target,) = load_run(seasons[-1]).tables["targets"].to_dict("records")
    # Power is far cheaper than the curve says, so the first week keeps more than it must.
    assert target["opening_hm3"] == second.initial_volume_hm3 > first.final_volume_hm3 + 1
    assert target["target_hm3"] == second.final_volume_hm3
    assert "2 weeks: in.csv is SYNTHETIC" in result["warnings"]
    assert any("known in advance" in warning for warning in result["warnings"])

    again = flow("backfill", *arguments, *both_weeks).json
    assert [week["status"] for week in again["weeks"]] == ["skipped", "skipped"]
    assert store.list_committed_runs("season", "demo") == seasons
    (baseline,) = flow("backfill", *arguments, "--to", MONDAY).json["weeks"]
    assert StoredPlan(load_run(baseline["run_dir"])).plant.hydro[0].water_value_eur_per_hm3 == 0
