"""The bid flow, for one day and for a range of days."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from lxml import html

from storage.store.reader import load_run
from tests.support.weeks import (
    MONDAY,
    generate_week_prices,
    write_plant,
    write_prices,
    write_week,
    write_wind,
)

SMALL_TREE = "\n[bid]\nprice_scenarios = 3\nintraday_scenarios = 2\nweather_scenarios = 2\n"
SMALL_TREE += "pareto_divisions = 0\n"


@pytest.mark.slow
def test_bid_follows_weekly_plan_and_ignores_delivery_day_prices(flow, tmp_path):
    plant, _, _, *data = arguments = write_week(
        tmp_path, extra=SMALL_TREE + "intraday_share = 0.3\n"
    )
    plan = flow("plan", *arguments).json
    day = MONDAY + timedelta(days=2)
    prices = generate_week_prices()
    intraday = "--intraday", write_prices(tmp_path / "intraday.csv", prices + 1)
    bid = flow(
        "bid", plant, "--day", day, *data, *intraday, "--settle", "--pareto-divisions", 2
    ).json
    assert bid["weekly_run"] == plan["run_dir"]
    assert bid["modes"]["gas"]["on"] == plan["commitment"]["gas"][48:72]
    assert ["intraday" in text for text in bid["warnings"] if "MODELLED" in text] == [False] * 4
    cleared = [
        max(mw for limit, mw in curve["points"] if limit <= prices[curve["time"]])
        for curve in bid["curves"]
    ]
    assert bid["day_ahead_mwh"] == pytest.approx(sum(cleared))
    assert bid["cash_eur"] == bid["realised_profit_eur"]
    assert max(trade["most_mw"] for trade in bid["intraday"]) > 0
    assert {"plot-curves", "plot-frontier"} <= set(html.parse(bid["report"]).xpath("//figure/@id"))
    assert len(pd.read_csv(f"{bid['run_dir']}/curves.csv")) == sum(
        len(curve["points"]) for curve in bid["curves"]
    )

    write_prices(tmp_path / "prices.csv", prices.mask(prices.index >= "2024-06-11 22:00Z", 900))
    repeated = flow("bid", plant, "--day", day, *data, *intraday).json
    assert repeated["objective_eur"] == pytest.approx(bid["objective_eur"], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("day", "periods", "generator"),
    [(date(2024, 3, 31), 23, "roulette-wheel"), (date(2025, 10, 26), 100, "samplers")],
)
def test_bid_backtest_handles_clock_change_and_failed_day(flow, tmp_path, day, periods, generator):
    monday = day - timedelta(days=6)
    plant = write_plant(tmp_path, extra=f'{SMALL_TREE}generator = "{generator}"')
    data = (
        "--prices",
        write_prices(tmp_path / "p.csv", generate_week_prices(monday)),
        "--wind",
        write_wind(tmp_path / "w", monday),
    )
    outcome = flow("bid", plant, "--day", day, "--to", day + timedelta(days=1), *data)
    assert outcome.code == 3
    outcome.code = 0
    bid, failed = outcome.json["days"]
    assert len(bid["curves"]) == periods
    assert failed["status"] == "failed"
    assert outcome.json["totals"]["cash_eur"] == bid["cash_eur"]
    assert bid["levels"] == load_run(bid["run_dir"]).tables["levels"].to_dict("records") != []
    assert np.isfinite(load_run(bid["run_dir"]).tables["settlement"]["realised_profit_eur"].item())
