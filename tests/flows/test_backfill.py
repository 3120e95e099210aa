"""Backfills: carrying state from week to week, resuming, and settling on real prices."""

import json
import re
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pytest

from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from tests.support.commands import extract_page_content, vpp
from tests.support.weeks import MONDAY, generate_week_prices, write_plant, write_prices, write_wind

MONDAYS = [MONDAY + timedelta(weeks=n) for n in range(3)]
PRICES = generate_week_prices(weeks_after=3)
RESULTS = ["realised_profit_eur", "deterministic_eur", "no_contracts_eur", "perfect_foresight_eur"]


def write_weeks(directory, count=3, **plant):
    for monday in MONDAYS[:count]:
        write_wind(directory / "wind" / str(monday), monday)
    prices = write_prices(directory / "prices.csv", PRICES)
    return [
        write_plant(directory, **plant),
        "--from",
        MONDAY + timedelta(days=2),
        "--to",
        MONDAYS[count - 1] + timedelta(days=3),
        "--prices",
        prices,
        "--wind",
        directory / "wind",
        "--no-weekly-pages",
    ]


def get_statuses(outcome):
    return [week["status"] for week in json.loads(outcome.out)["weeks"]]


@pytest.mark.slow
def test_backfill_carries_state_skips_finished_weeks_and_applies_measurements(flow, tmp_path):
    arguments = write_weeks(
        tmp_path, 2, max_volume_hm3="3\nfinal_volume_hm3 = 2", variable_cost_eur_per_mwh=5
    )
    first_run = flow("backfill", *arguments)
    first, second = (StoredPlan(load_run(week["run_dir"])) for week in first_run.json["weeks"])
    assert first.commitment["gas"] == [1] * 168
    initial_state = (
        second.plant.thermal[0].initial_status_h,
        second.plant.thermal[0].initial_power_mw,
        second.plant.hydro[0].initial_volume_hm3,
    )
    assert initial_state == pytest.approx((168, 120, 2))
    for total in first_run.json["totals"]:
        parts = ("cash_eur", "closing_value_eur", "level_adjustment_eur")
        assert total["net_eur"] == pytest.approx(sum(total[part] for part in parts))
    cash_eur = sum(week["cash_eur"] for week in first_run.json["weeks"])
    assert first_run.json["totals"][0]["total_eur"] == pytest.approx(cash_eur)
    assert all(word in first_run.err for word in ("hindsight", "PROXY"))
    for week in first_run.json["weeks"]:
        assert max(week[key] for key in RESULTS) == pytest.approx(week["perfect_foresight_eur"])

    state = tmp_path / "state.csv"
    state.write_text(
        f"week;asset;volume_hm3;status_h\n{MONDAYS[1]};Lake;0,9;\n{MONDAYS[1]};gas;;-1\n"
    )
    second_run = flow("backfill", *arguments, "--state", state)
    assert get_statuses(second_run) == ["skipped", "planned"]
    assert second_run.json["weeks"][0] == first_run.json["weeks"][0] | {"status": "skipped"}
    measured = StoredPlan(load_run(second_run.json["weeks"][1]["run_dir"]))
    assert measured.plant.hydro[0].initial_volume_hm3 == 0.9
    assert measured.commitment["gas"][:3] == [0, 0, 1]


@pytest.mark.slow
def test_friday_plan_ignores_weekend_prices(flow, tmp_path):
    arguments = write_weeks(
        tmp_path, 2, extra='[schedule]\nday = "friday"', variable_cost_eur_per_mwh=5
    )
    for monday in MONDAYS[:2]:
        write_wind(tmp_path / "wind" / str(monday), monday, days_before=3, last_step_h=246)
    before = flow("backfill", *arguments).json["weeks"]
    write_prices(tmp_path / "prices.csv", PRICES.mask(PRICES.index >= "2024-06-14 22:00Z", -50))
    after = flow("backfill", *arguments).json["weeks"]
    assert [week["run_dir"] for week in after] == [week["run_dir"] for week in before]
    assert after[1]["no_contracts_eur"] < 0 < before[1]["no_contracts_eur"]


@pytest.mark.slow
def test_independent_weeks_run_concurrently_and_survive_failure(recorded_flow, tmp_path):
    arguments = write_weeks(tmp_path)
    (tmp_path / "wind" / str(MONDAYS[1])).unlink()
    write_prices(tmp_path / "prices.csv", PRICES[:-30])
    outcome = recorded_flow("backfill", *arguments, "--independent")
    result = json.loads(outcome.out)
    assert outcome.code == 3
    assert get_statuses(outcome) == ["planned", "failed", "planned"]
    assert ["realised_profit_eur" in week for week in result["weeks"]] == [True, False, False]
    assert "ends early" in Path(result["report"]).read_text()
    assert load_run(result["weeks"][2]["run_dir"]).manifest["carried_from"] is None
    vpp("report", Path(result["report"]).parent, "--out", tmp_path / "page.html")
    assert extract_page_content(tmp_path / "page.html") == extract_page_content(result["report"])


@pytest.mark.slow
def test_settlement_matches_closed_form_with_observed_wind_and_quotes(flow, tmp_path):
    arguments = write_weeks(tmp_path, 1)
    wind_only = re.sub(r"(?s)\[\[(thermal|hydro|contract)\]\].*?\n\n", "", arguments[0].read_text())
    arguments[0].write_text(
        wind_only + '[[spread_contract]]\nname = "S"\nsell = [{ mw = 10, spread_eur_per_mwh = 40 }]'
    )
    week = PRICES["2024-06-09 22:00":"2024-06-16 21:00"]
    observed = tmp_path / "observed.csv"
    pd.DataFrame({"time": week.index, "wind_mw": 7}).to_csv(observed, index=False)
    arguments += ["--observed-wind", observed, "--beta", 0]

    (settled,) = flow("backfill", *arguments).json["weeks"]
    price = round(PRICES["2024-06-02 22:00":"2024-06-09 21:00"].mean() + 40, 2)
    assert settled["wind"] == "observed"
    assert settled["no_contracts_eur"] == pytest.approx(7 * week.sum())
    assert settled["realised_profit_eur"] == pytest.approx(
        7 * week.sum() + 10 * (price - week).sum()
    )

    quotes = tmp_path / "quotes.csv"
    quotes.write_text(
        "Week,Contract,Side,MW,Price,Product\n12/06/2024,P,Buy,5,20,Peak\n19/06/2024,P,sell,5,999,\n"
    )
    (quoted,) = flow("backfill", *arguments, "--quotes", quotes).json["weeks"]
    peak = week[:120].between_time("06:00", "17:00")
    assert quoted["status"] == "planned"
    assert quoted["realised_profit_eur"] == pytest.approx(7 * week.sum() + 5 * (peak - 20).sum())
