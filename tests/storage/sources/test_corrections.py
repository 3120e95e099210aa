"""Test refetching and version selection for corrected, empty and partial days."""

import json
import sqlite3
from contextlib import closing
from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.sources.downloads.cache import Cache
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.national_output import download_national_output
from storage.sources.downloads.prices import download_prices
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.prices.reader import read_prices
from storage.synthetic import generate_prices
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.later_markets import LATER_MARKETS
from tasks.inputs.period import Day
from tasks.inputs.prices import PRICES
from tests.support import servers
from tests.support.commands import vpp
from tests.support.servers import WEB_PAGE, Reply, serve_http
from tests.support.today import (
    BATTERY,
    generate_recent_prices,
    get_day_before_today,
    select_day_prices,
    write_desk,
)
from vpp_models.notices import Code

TOKEN = "s3cret-token"
OLD = generate_prices(date(2024, 1, 1), date(2024, 1, 3), 60, 0)
OLD_DAYS = [date(2024, 1, day) for day in (1, 2, 3)]


class Publisher:
    """Mock OMIE or ESIOS server that can correct a day's prices."""

    def __init__(self, source, days=12):
        self.source = source
        self.prices = generate_recent_prices(days)
        self.handler = servers.omie(self.prices)
        if source == "esios":
            self.handler = servers.esios(self.prices, TOKEN)

    def raise_by_10(self, day):
        corrected = select_day_prices(self.prices, day) + 10
        self.prices[corrected.index] = corrected.round(2)
        if self.source == "omie":
            self.handler.correct(corrected)

    def get_day_mean(self, day):
        return pytest.approx(select_day_prices(self.prices, day).mean())


@pytest.fixture(autouse=True)
def _isolated_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("VPP_ATTEMPTS", "1")
    monkeypatch.setenv("ESIOS_TOKEN", TOKEN)


@pytest.fixture(params=["omie", "esios"])
def publisher(request, monkeypatch):
    publisher = Publisher(request.param)
    with serve_http(publisher.handler) as publisher.server:
        monkeypatch.setenv(f"VPP_{request.param.upper()}_URL", publisher.server.url)
        yield publisher


@pytest.fixture
def esios(monkeypatch):
    with serve_http(servers.esios(OLD, TOKEN)) as server:
        monkeypatch.setenv("VPP_ESIOS_URL", server.url)
        yield server


def fetch_prices(source, days, *as_of, market="day-ahead"):
    """Download prices, and return them with the notice codes."""
    corrections = VersionSelector(*as_of)
    files = download_prices(
        DownloadSettings(), source, days, lambda *_: None, "ES", market, corrections
    )
    prices = read_prices(files, "ES", market).periods["price_eur_per_mwh"]
    return prices, [notice.code for notice in corrections.notices]


def compute_mean(publisher, day, *as_of):
    prices, codes = fetch_prices(publisher.source, [day], *as_of)
    return prices.mean(), codes


def get_now():
    return pd.Timestamp.now("UTC")


def set_last_seen(directory, timestamp):
    with closing(sqlite3.connect(directory / "downloads.sqlite")) as database, database:
        database.execute("UPDATE versions SET last_seen = ?", (timestamp.isoformat(),))


def test_recent_day_is_refetched_and_final_day_is_not(publisher):
    for day in (get_day_before_today(6), get_day_before_today(9)):
        assert compute_mean(publisher, day) == (publisher.get_day_mean(day), [])
    publisher.raise_by_10(get_day_before_today(6))
    assert compute_mean(publisher, get_day_before_today(6)) == (
        publisher.get_day_mean(get_day_before_today(6)),
        [],
    )
    publisher.server.requests.clear()
    compute_mean(publisher, get_day_before_today(9))
    assert publisher.server.requests == []


def test_day_last_seen_in_correction_window_is_refetched_once(publisher, tmp_path):
    day = get_day_before_today(11)
    compute_mean(publisher, day)
    set_last_seen(tmp_path, get_now() - pd.Timedelta(days=10))
    publisher.raise_by_10(day)
    assert compute_mean(publisher, day) == (publisher.get_day_mean(day), [])


def test_decision_uses_issue_time_version_and_settlement_uses_latest(publisher):
    day = get_day_before_today(2)
    issue_time = get_now()
    before = publisher.get_day_mean(day)
    assert compute_mean(publisher, day, issue_time) == (before, [])
    publisher.raise_by_10(day)
    assert compute_mean(publisher, day, issue_time) == (before, [Code.CORRECTED_LATER])
    assert compute_mean(publisher, day, issue_time, get_day_before_today(3)) == (
        publisher.get_day_mean(day),
        [],
    )
    assert compute_mean(publisher, day, get_now()) == (publisher.get_day_mean(day), [])


def test_undated_correction_is_labelled_only_in_late_run(publisher, tmp_path):
    day = get_day_before_today(2)
    compute_mean(publisher, day)
    set_last_seen(tmp_path, get_now() - pd.Timedelta(days=1))
    publisher.raise_by_10(day)
    after = publisher.get_day_mean(day)
    assert compute_mean(publisher, day, get_now() - pd.Timedelta(minutes=5)) == (after, [])
    assert compute_mean(publisher, day, get_now() - pd.Timedelta(hours=5)) == (
        after,
        [Code.HINDSIGHT],
    )


@pytest.mark.parametrize("status", [503, 404])
def test_outage_falls_back_to_cache_with_warning(publisher, status):
    days = [get_day_before_today(3), get_day_before_today(2)]
    before, _ = fetch_prices(publisher.source, days)
    publisher.server.requests.clear()
    publisher.server.handler = lambda _: Reply(status=status)
    after, codes = fetch_prices(publisher.source, days)
    assert (after.tolist(), codes) == (before.tolist(), [Code.NOT_RECHECKED])
    assert status == 404 or len(publisher.server.requests) == 1


def test_omie_rewrite_is_correction_but_equal_report_is_not(monkeypatch):
    prices = select_day_prices(generate_recent_prices(), get_day_before_today(1))
    omie = servers.omie(prices)
    with serve_http(omie) as server:
        monkeypatch.setenv("VPP_OMIE_URL", server.url)
        issue_time = get_now()
        fetch_prices("omie", [get_day_before_today(1)])
        report = servers.build_omie_report(
            get_day_before_today(1), prices.to_numpy(), portugal_above=0
        )
        server.script += [*[Reply(WEB_PAGE)] * 9, Reply(report)]
        assert fetch_prices("omie", [get_day_before_today(1)], issue_time)[1] == []
        omie.publish(prices * 0 + 5)
        assert set(fetch_prices("omie", [get_day_before_today(1)])[0]) == {5}


def build_esios_values(prices):
    return [
        {"value": price, "datetime_utc": f"{at:%Y-%m-%dT%H:%M:%SZ}", "geo_id": 3}
        for at, price in prices.astype(object).where(prices.notna(), None).items()
    ]


SECOND_DAY = OLD[24:48]
BAD_DAYS = {
    "empty": SECOND_DAY[:0],
    "cut short": SECOND_DAY[:20],
    "a null quarter": SECOND_DAY.reindex(
        pd.date_range(SECOND_DAY.index[0], periods=96, freq="15min"), method="ffill"
    ).mask(np.arange(96) == 5),
}


@pytest.mark.parametrize("bad", BAD_DAYS)
@pytest.mark.parametrize(("market", "indicator"), [("intraday-1", 612), ("imbalance-up", 686)])
def test_incomplete_day_is_requested_again_despite_an_unversioned_cache_entry(
    esios, tmp_path, market, indicator, bad
):
    values = build_esios_values(pd.concat([OLD[:24], BAD_DAYS[bad], OLD[48:]]))
    esios.script.append(
        Reply(json.dumps({"indicator": {"id": indicator, "values": values}}).encode())
    )
    assert fetch_prices("esios", OLD_DAYS, market=market)[1] == [Code.PRICES_MISSING]
    name = f"{esios.url}/indicators/{indicator}"
    cached = json.dumps(build_esios_values(BAD_DAYS[bad])).encode()
    Cache(tmp_path).put(f"esios {name} ES 2024-01-02", name, cached)
    prices, codes = fetch_prices("esios", OLD_DAYS, market=market)
    assert (prices.tolist(), codes) == (OLD.tolist(), [])
    assert esios.requests[1].query["start_date"][:10] == "2024-01-02"
    assert esios.requests[1].query["end_date"][:10] == "2024-01-02"


def test_session_starting_mid_day_is_complete(esios):
    esios.handler = servers.esios(SECOND_DAY[12:], TOKEN)
    for _ in range(2):
        prices, codes = fetch_prices("esios", OLD_DAYS[1:2], market="intraday-3")
    assert (len(prices), codes, len(esios.requests)) == (12, [], 1)


def test_possible_hourly_sums_are_not_cached(esios):
    day = get_day_before_today(9)
    quarters = select_day_prices(generate_recent_prices(), day)
    span = "--from", day, "--to", day, "--source", "esios"
    esios.handler = servers.esios(quarters.resample("h").sum(), TOKEN)
    vpp("download", *span).assert_error(2, "sums of four")
    esios.handler = servers.esios(quarters, TOKEN)
    assert vpp("download", *span).table["price_eur_per_mwh"].tolist() == quarters.tolist()


def test_unpublished_esios_market_raises_without_request(esios):
    span = "download", "--from", "2024-07-01", "--to", "2024-07-02", "--source", "esios"
    vpp(*span, "--market", "imbalance-up", "--zone", "PT").assert_error(2, "only for Spain")
    vpp(*span, "--market", "intraday-4").assert_error(2, "session 1, 2 or 3")
    assert esios.requests == []


@pytest.mark.usefixtures("esios")
def test_download_reports_missing_first_and_last_days():
    span = "--from", "2023-12-31", "--to", "2024-01-04", "--source", "esios", "--zone", "PT"
    printed = vpp("download", *span, "--json").json
    assert printed["prices"][0]["price_eur_per_mwh"] == pytest.approx(OLD.iloc[0] + 1)
    assert printed["warnings"] == [
        "there are no prices before 2024-01-01",
        "there are no prices after 2024-01-03",
    ]


@pytest.mark.slow
def test_rerun_inputs_are_unchanged_by_correction(tmp_path, monkeypatch):
    publisher = Publisher("esios", days=185)
    plant = read_plant_file(write_desk(tmp_path, f'{BATTERY}[data]\nprice_source = "esios"'))
    day = Day.from_settings(plant, get_day_before_today(0))
    with serve_http(publisher.handler) as server:
        monkeypatch.setenv("VPP_ESIOS_URL", server.url)
        first = gather_inputs(day, InputRequirements(bids=True))
        publisher.raise_by_10(get_day_before_today(3))
        second = gather_inputs(day, InputRequirements(bids=True))
    assert second.fingerprint == first.fingerprint
    assert second[PRICES].hours.equals(first[PRICES].hours)
    for market, prices in first[LATER_MARKETS].items():
        assert second[LATER_MARKETS][market].periods.equals(prices.periods)
    assert [notice.code for notice in second.notices] == [Code.CORRECTED_LATER] * 4


def test_corrected_national_output_is_selected_as_of_issue_time(monkeypatch):
    day = get_day_before_today(2)
    wind_mw = select_day_prices(generate_recent_prices(), day) * 0 + 5000

    def download_wind(issue_time):
        (file,), notices = download_national_output(
            DownloadSettings(), "omie", [day], lambda *_: None, issue_time
        )
        return b"6.000,0" in file.read(), [notice.code for notice in notices]

    output = pd.DataFrame({"wind_mw": wind_mw, "solar_mw": 100})
    with serve_http(servers.omie_technologies(output)) as server:
        monkeypatch.setenv("VPP_OMIE_URL", server.url)
        issue_time = get_now()
        download_wind(issue_time)
        server.handler = servers.omie_technologies(output + 1000)
        assert download_wind(issue_time) == (False, [Code.CORRECTED_LATER])
        assert download_wind(get_now()) == (True, [])
