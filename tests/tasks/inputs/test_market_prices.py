"""Test that intraday and aFRR results are read as of each market's publication time."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from prefect.blocks.system import Secret

from storage.config.reader import read_plant_file
from storage.store.schemas import ORDER_TABLES
from storage.synthetic import generate_prices
from storage.synthetic_markets import write_market_files
from tasks import ingest
from tasks.inputs.bundle import RunInputs
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import extend_inputs
from tasks.inputs.market_prices import MARKET_PRICES, load_market_results
from tasks.inputs.period import Day
from tasks.inputs.prices import PRICES
from tests.support import servers
from tests.support.today import BATTERY, write_desk
from tests.support.weeks import write_prices
from vpp_models import BadInputError, MissingDataError
from vpp_models.notices import Code

DAY = date(2025, 2, 10)
MARKETS = ["ida1", "afrr", "ida2", "ida3"]


@pytest.fixture
def settings(tmp_path):
    prices = generate_prices(date(2025, 1, 1), date(2025, 2, 12), 60, 0)
    write_market_files(tmp_path, prices, 1)
    write_prices(tmp_path / "prices.csv", prices)
    keys = "".join(f'{key} = "{key}.csv"\n' for key in ["prices", *MARKETS])
    text = f"markets = {['day-ahead', *MARKETS]}\n{BATTERY}afrr_up_mw = 1\n[data]\n{keys}"
    return read_plant_file(write_desk(tmp_path, text))


def load_inputs(settings, local_time):
    issue_time = pd.Timestamp(local_time, tz="Europe/Madrid").tz_convert("UTC")
    day = replace(Day.from_settings(settings, DAY), issue_time=issue_time)
    return extend_inputs(RunInputs(day, {}), [PRICES, MARKET_PRICES], InputRequirements())


def test_each_result_is_known_from_its_publication_time(settings):
    for name, local_time, expected_count in [
        ("ida1", "2025-02-09 15:20", 24),
        ("afrr-down", "2025-02-09 16:30", 24),
        ("ida2", "2025-02-09 22:20", 24),
        ("ida3", "2025-02-10 10:20", 12),
        ("activation_up_share", "2025-02-10 01:00", 1),
        ("energy_down_eur_per_mwh", "2025-02-10 01:00", 1),
    ]:
        counts = []
        for time in (pd.Timestamp(local_time) - pd.Timedelta(seconds=1), local_time):
            inputs = load_inputs(settings, time)
            known = inputs[MARKET_PRICES].quarters[name].dropna()
            counts.append((known.index >= inputs.period.horizon.start).sum() / 4)
        assert counts == [0, expected_count], name


def test_known_results_are_stored_checksummed_and_fingerprinted(settings, tmp_path):
    def change_price(time):
        table = pd.read_csv(tmp_path / "ida2.csv", index_col="time")
        table.loc[time, "price_eur_per_mwh"] = 1234.5
        table.to_csv(tmp_path / "ida2.csv")
        return load_inputs(settings, "2025-02-09 21:30")

    inputs = load_inputs(settings, "2025-02-09 21:30")
    assert inputs.synthetic
    assert {str(tmp_path / f"{key}.csv") for key in MARKETS} <= dict(inputs.checksums).keys()
    assert change_price("2025-02-09T23:00Z").fingerprint == inputs.fingerprint
    changed = change_price("2025-02-09T22:00Z")
    assert changed.fingerprint != inputs.fingerprint
    stored = pa.Table.from_pandas(changed.tables["market_prices"], ORDER_TABLES["market_prices"])
    assert stored["ida2_eur_per_mwh"].to_pylist().count(1234.5) == 4


def test_absent_day_has_no_result_but_a_corrupt_day_raises(settings, tmp_path):
    horizon = Day.from_settings(settings, DAY).horizon
    assert np.isnan(load_market_results(settings, "ida3", horizon).data["ida3"]).sum() == 12
    (tmp_path / "ida1.csv").write_text("time,price\n2025-02-01T10:00Z,5\n2025-02-01T11:00Z,5\n")
    assert np.isnan(load_market_results(settings, "ida1", horizon).data["ida1"]).all()
    assert Code.SHORT_HISTORY in {each.code for each in load_inputs(settings, DAY).notices}
    with (tmp_path / "ida1.csv").open("a") as file:
        file.write("2025-02-10T11:00Z,oops\n")
    with pytest.raises(BadInputError, match="line 4"):
        load_market_results(settings, "ida1", horizon)


def test_failed_download_is_a_labelled_gap_in_a_history_but_never_a_result(settings, monkeypatch):
    monkeypatch.setenv("VPP_ATTEMPTS", "1")
    settings = settings.model_copy(update={"data": settings.data.model_copy(update={"ida2": ()})})
    inputs = load_inputs(settings, DAY)
    assert "ida2" not in inputs[MARKET_PRICES].quarters
    assert any("NOT BE DOWNLOADED" in notice for notice in inputs.notices)
    with pytest.raises(MissingDataError):
        load_market_results(settings, "ida2", inputs.period.horizon)


def test_clearing_download_uses_esios_token_from_prefect_secret(settings, monkeypatch):
    monkeypatch.delenv("ESIOS_TOKEN", raising=False)
    monkeypatch.setattr(ingest, "is_recorded", lambda: True)
    monkeypatch.setattr(Secret, "load", lambda _: Secret(value="s3cret-token"))
    data = settings.data.model_copy(update={"ida2": (), "price_source": "esios"})
    horizon = Day.from_settings(settings, DAY).horizon
    prices = pd.Series(42.0, pd.date_range(horizon.start, horizon.end, freq="15min"))
    with servers.serve_http(servers.esios(prices, "s3cret-token")) as esios:
        monkeypatch.setenv("VPP_ESIOS_URL", esios.url)
        results = load_market_results(settings.model_copy(update={"data": data}), "ida2", horizon)
    assert results.data["ida2"] == pytest.approx(42)
