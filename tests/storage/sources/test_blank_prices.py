"""Blank day-ahead prices are bad input in a user's file, and missing data in a download."""

import json

import numpy as np
import pytest

from tests.support.commands import vpp
from tests.support.servers import Reply, serve_http
from tests.support.weeks import generate_week_prices, write_prices, write_week

BLANK = "every day-ahead price in the files is blank; check the price column"


@pytest.fixture
def blank_table(tmp_path):
    return write_prices(tmp_path / "blank.csv", generate_week_prices() * np.nan)


def test_scenarios_and_prices_commands_reject_blank_table(tmp_path, blank_table):
    arguments = write_week(tmp_path)
    (tmp_path / "prices.csv").write_bytes(blank_table.read_bytes())
    vpp("prices", blank_table).assert_error(2, BLANK)
    vpp("scenarios", *arguments, "--count", 2, "--out", tmp_path / "out.csv").assert_error(2, BLANK)


def test_defect_is_reported_instead_of_blank_column(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("time,price_eur_per_mwh\n2024-01-01T00:00Z,\n2024-01-01T01:00Z,spoilt\n")
    vpp("prices", path).assert_error(2, "line 3", "spoilt")


def test_empty_intraday_auction_only_warns(blank_table):
    printed = vpp("prices", blank_table, "--market", "intraday-1", "--json").json
    assert printed["prices"] == []
    assert "the auction is empty" in printed["warnings"][0]


def test_download_of_null_prices_is_missing_data(tmp_path, monkeypatch):
    values = [{"value": None, "datetime_utc": "2024-01-01T00:00:00Z", "geo_id": 3}]
    response = Reply(json.dumps({"indicator": {"id": 600, "values": values}}).encode())
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("ESIOS_TOKEN", "token")
    with serve_http(lambda _: response) as server:
        monkeypatch.setenv("VPP_ESIOS_URL", server.url)
        result = vpp("download", "--from", "2024-01-01", "--to", "2024-01-01", "--source", "esios")
    result.assert_error(3, "ESIOS has no day-ahead prices")
