"""The flow that scores the price models' forecasts."""

from datetime import timedelta

import numpy as np
import pytest
from lxml import html

from storage.store.reader import load_run
from storage.synthetic import generate_prices
from storage.synthetic_markets import generate_market_results
from tests.support.weeks import MONDAY, write_prices

PRICES = generate_prices(MONDAY - timedelta(weeks=28), MONDAY + timedelta(days=13), 65, 1)


@pytest.mark.slow
def test_scores_use_issue_time_data_and_naive_model_definition(flow, tmp_path):
    def scored(prices):
        path = write_prices(tmp_path / "prices.csv", prices)
        days = "--from", MONDAY, "--to", MONDAY + timedelta(weeks=2)
        return flow("score", "--prices", path, *days, "--count", 100).json

    result = scored(PRICES)
    assert "1 weeks are not scored" in result["warnings"][0]
    assert len(html.parse(result["report"]).xpath("//figure")) == 2
    tables = load_run(result["run_dir"]).tables
    assert tables["ranks"].groupby(["model", "target"])["share"].sum().tolist() == pytest.approx(
        [1] * 8
    )

    by_clock = PRICES.groupby(PRICES.index.tz_convert("Europe/Madrid").tz_localize(None)).mean()
    weeks = by_clock.asfreq("h").interpolate().to_numpy().reshape(30, 168)
    changes = np.diff(weeks[1:28], axis=0)
    members = weeks[27] + np.vstack([changes, -changes])
    spread = np.abs(members[:, None] - members).sum(axis=(0, 1)) / (2 * 52 * 51)
    first = tables["week_scores"].query("week == @MONDAY")
    assert first["naive_crps_eur_per_mwh"].iloc[0] == pytest.approx(
        (np.abs(members - weeks[28]).mean(axis=0) - spread).mean()
    )
    later = load_run(scored(PRICES.mask(PRICES.index >= "2024-06-16 22:00Z", 900))["run_dir"])
    assert later.tables["week_scores"].query("week == @MONDAY").equals(first)


def test_market_scores_match_the_naive_definitions_and_ignore_later_results(flow, tmp_path):
    prices = PRICES["2024-05-01":]
    tables = generate_market_results(prices, 1)
    write_prices(tmp_path / "prices.csv", prices)

    def score_markets():
        flags = ["--prices", tmp_path / "prices.csv", "--from", MONDAY, "--to", MONDAY]
        for market in ("ida1", "ida2", "afrr"):
            tables[market].to_csv(tmp_path / f"{market}.csv", index_label="time")
            flags += [f"--{market}", tmp_path / f"{market}.csv"]
        return flow("score", *flags, "--market", "ida2", "--market", "afrr", "--count", 20).json

    result = score_markets()
    assert len(html.parse(result["report"]).xpath("//figure")) == 2
    errors = {
        (row["model"], row["target"]): row["mae_eur_per_mwh"] for row in result["market_errors"]
    }
    week = slice("2024-06-09 22:00Z", "2024-06-16 21:00Z")
    spread = (tables["ida2"] - tables["ida1"])["price_eur_per_mwh"]
    capacity = tables["afrr"]["capacity_up_eur_per_mw_h"]
    for key, expected in {
        ("persistence", "ida2"): spread,
        ("naive", "ida2"): spread - sum(spread.shift(24 * lag) for lag in range(1, 29)) / 28,
        ("persistence", "afrr-up"): capacity.diff(24),
        ("naive", "afrr-up"): capacity - sum(capacity.shift(24 * lag) for lag in range(1, 8)) / 7,
    }.items():
        assert errors[key] == pytest.approx(expected.loc[week].abs().mean())
    for table in tables.values():
        table.loc["2024-06-16 22:00Z":] = 0.5
    assert score_markets()["summary"] == result["summary"]
