"""Test caching, retries, fallbacks and secret handling against mock servers on loopback."""

import json
import logging
import sqlite3
import threading
from collections import Counter
from contextlib import closing
from datetime import UTC, date, datetime

import numpy as np
import pandas as pd
import pytest

from storage.sources.downloads import open_data, tigge
from storage.sources.downloads.http import UnavailableError, open_session
from storage.sources.downloads.runs import list_candidate_runs, list_forecast_steps
from storage.sources.downloads.settings import DownloadSettings
from storage.synthetic import generate_prices
from storage.weather.wind import read_wind, select_wind_run
from tests.support import servers
from tests.support.commands import vpp
from tests.support.ecmwf_files import encode_published_message
from tests.support.servers import WEB_PAGE, Reply, get_expected_u, serve_http
from tests.support.tiers import case
from tests.support.weeks import SITE
from vpp_models import BadInputError, Horizon, MissingDataError

PRICES = generate_prices(date(2024, 1, 1), date(2024, 2, 29), 60, 0)
TOKEN = "s3cret-token"
RUN = datetime(2024, 6, 9, tzinfo=UTC)


@pytest.fixture(autouse=True)
def _isolated_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("VPP_ATTEMPTS", "3")


@pytest.fixture
def omie(monkeypatch):
    with serve_http(servers.omie(PRICES, {date(2024, 1, 2): 3})) as server:
        monkeypatch.setenv("VPP_OMIE_URL", server.url)
        yield server


@pytest.fixture
def esios(monkeypatch):
    with serve_http(servers.esios(PRICES, TOKEN)) as server:
        monkeypatch.setenv("VPP_ESIOS_URL", server.url)
        monkeypatch.setenv("ESIOS_TOKEN", TOKEN)
        yield server


def download(first="2024-01-01", last="2024-01-03", *options):
    return vpp("download", "--from", first, "--to", last, *options)


def _assert_first_days(result, days=3):
    assert result.table["price_eur_per_mwh"].tolist() == PRICES[: 24 * days].tolist()


def test_omie_revisions_are_found_and_cached(omie):
    _assert_first_days(download())
    assert [request.url[-10:] for request in omie.requests] == [
        "20240103.1",
        "20240102.1",
        "20240102.2",
        "20240102.3",
        "20240101.1",
    ]
    _assert_first_days(download(last="2024-01-04"), 4)
    assert len(omie.requests) == 6
    assert omie.requests[0].headers["user-agent"].startswith("vpp-planner/")


def test_corrupt_cache_entry_is_refetched(omie, tmp_path):
    download()
    with closing(sqlite3.connect(tmp_path / "cache/downloads.sqlite")) as database, database:
        database.execute("UPDATE versions SET content = x'00' WHERE key LIKE '%01-01'")
    _assert_first_days(download())
    assert len(omie.requests) == 6


@pytest.mark.parametrize(
    "failure",
    [
        Reply(status=429, headers={"Retry-After": "0"}),
        Reply(status=503),
        Reply(b"MARGINALPDBC;\n2024;01;03;1;5;5;\n" * 9, failure="cut"),
        Reply(b"MARGINALPDBC;\n2024;01;03;1;5;5;\n" * 9, failure="stall"),
        Reply(b"MARGINALPDBC;\n2024;01;03;1;5;5;\n"),
        Reply(servers.build_omie_report(date(2020, 1, 1), [1] * 24)),
    ],
    ids=["429", "503", "cut off", "stalled", "short", "another day"],
)
def test_transient_error_is_retried_up_to_attempt_limit(omie, failure, monkeypatch):
    monkeypatch.setenv("VPP_TIMEOUT_S", "2")
    omie.script += [failure] * 3
    download().assert_error(3, "failed 3 times")
    assert len(omie.requests) == 3
    omie.script.append(failure)
    _assert_first_days(download())


@pytest.mark.parametrize("body", [WEB_PAGE, b""])
def test_html_or_empty_response_means_missing_file(omie, body):
    omie.script += [None, Reply(body)]
    _assert_first_days(download())
    omie.script += [Reply(body)] * 10
    download(last="2024-01-05").assert_error(3, "not published", "2024-01-05")
    _assert_first_days(download(last="2024-01-05"), 5)


def test_old_years_use_omie_report(monkeypatch):
    prices = generate_prices(date(2014, 10, 26), date(2014, 10, 26), 50, 0)
    with serve_http(servers.omie(prices)) as server:
        monkeypatch.setenv("VPP_OMIE_URL", server.url)
        assert (
            download("2014-10-26", "2014-10-26").table["price_eur_per_mwh"].tolist()
            == prices.tolist()
        )
    assert [request.url.rpartition("/")[2] for request in server.requests] == [
        "INT_PBC_EV_H_1_26_10_2014_26_10_2014.TXT"
    ]


@pytest.mark.parametrize(
    ("market", "indicator"), [("day-ahead", 600), ("intraday-2", 613), ("imbalance-down", 687)]
)
def test_esios_is_paged_and_cached_by_day(esios, market, indicator):
    options = "--source", "esios", "--market", market
    _assert_first_days(download("2024-01-01", "2024-02-10", *options), 41)
    _assert_first_days(download("2024-01-01", "2024-02-12", *options), 43)
    assert [request.query["start_date"][:10] for request in esios.requests] == [
        "2024-01-01",
        "2024-01-22",
        "2024-02-11",
    ]
    assert all(f"/indicators/{indicator}?" in request.url for request in esios.requests)


def test_empty_or_partial_esios_response_is_not_cached(esios):
    partial = [{"value": 1, "datetime_utc": "2023-12-31T23:00:00Z", "geo_id": 3}]
    esios.script += [
        Reply(json.dumps({"indicator": {"id": 600, "values": values}}).encode())
        for values in ([], partial)
    ]
    arguments = "2024-01-01", "2024-01-03", "--source", "esios"
    download(*arguments).assert_error(3, "has no day-ahead prices")
    assert "missing" in download(*arguments).err
    _assert_first_days(download(*arguments))


def test_token_is_not_sent_to_other_hosts_or_logged(esios, monkeypatch, tmp_path):
    arguments = "2024-01-01", "2024-01-03", "--source", "esios"
    with serve_http(lambda _: Reply(WEB_PAGE, 403, {"Content-Type": "text/html"})) as other:
        esios.script.append(Reply(status=302, headers={"Location": f"{other.url}/x"}))
        download(*arguments).assert_error(3, "firewall")
    assert "x-api-key" not in other.requests[0].headers
    assert esios.requests[0].headers["x-api-key"] == TOKEN
    download(*arguments)
    assert TOKEN.encode() not in (tmp_path / "cache/downloads.sqlite").read_bytes()
    for token in ("wrong-s3cret", "two\nlines-s3cret", ""):
        monkeypatch.setenv("ESIOS_TOKEN", token)
        result = download("2024-02-01", "2024-02-01", "--source", "esios")
        result.assert_error(2, "token")
        assert "s3cret" not in result.err


def test_latest_published_run_is_selected_and_steps_bracket_week():
    week = Horizon.week(date(2024, 6, 10))
    assert list_candidate_runs(week, pd.Timestamp("2024-06-09 08:40Z")) == [
        RUN,
        pd.Timestamp("2024-06-08 12:00Z"),
    ]
    assert list_candidate_runs(week, pd.Timestamp("2024-06-09 08:39Z"))[0] == pd.Timestamp(
        "2024-06-08 12:00Z"
    )
    assert list_forecast_steps(pd.Timestamp(RUN), week, 144) == [
        *range(21, 144, 3),
        *range(144, 193, 6),
    ]
    with pytest.raises(MissingDataError, match="reaches the week's end"):
        list_candidate_runs(week, pd.Timestamp("2024-06-01 08:00Z"))


def _download_ensemble(source, run=RUN, progress=lambda *_: None, **settings):
    horizon = Horizon(pd.Timestamp(run) + pd.Timedelta(hours=24), 3)
    issued = pd.Timestamp(run) + pd.Timedelta(hours=9)
    with open_session(DownloadSettings(**settings)) as session:
        file, warnings = source.download_ensemble(session, [SITE], horizon, issued, progress)
    speeds, notes = select_wind_run(read_wind([file], {"farm": SITE}))
    steps_h = (speeds["time"] - speeds["run"]) / pd.Timedelta(hours=1)
    np.testing.assert_allclose(
        speeds["speed_m_per_s"], get_expected_u(speeds["member"], steps_h), atol=1e-5
    )
    return speeds, [*warnings, *notes], file


@pytest.mark.parametrize(
    ("run", "control", "members"),
    [
        case(RUN, "enfo", 51, quick=False),
        case(RUN.replace(year=2026), "oper", 51, quick=True),
        case(RUN.replace(year=2026), None, 50, quick=False),
    ],
)
def test_control_member_is_read_in_both_layouts_or_omitted(run, control, members):
    with serve_http(servers.ecmwf([run], control)) as server:
        speeds, warnings, file = _download_ensemble(open_data, run, ecmwf_urls=[server.url])
        count = len(server.requests)
        _download_ensemble(open_data, run, ecmwf_urls=[server.url])
    assert speeds["member"].nunique() == members
    # A missing control member is requested again.
    requested_again = {request.url[-13:] for request in server.requests[count:]}
    assert requested_again == (set() if control else {"oper-fc.index"})
    if members == 51:
        assert warnings == []
    else:
        assert warnings == ["the ensemble has 50 of the 51 members that its headers declare"]
    assert file.size < 0.7 * 4 * members * len(servers.encode_wind_message(run, 0, 1, "100u"))


def test_download_falls_back_to_mirror_previous_run_then_10_m(tmp_path):
    before = datetime(2024, 6, 8, 12, tzinfo=UTC)
    with (
        serve_http(servers.ecmwf([])) as recent,
        serve_http(servers.ecmwf([before], names=("10u", "10v"))) as mirror,
    ):
        speeds, warnings, _ = _download_ensemble(open_data, ecmwf_urls=[recent.url, mirror.url])
        assert speeds["run"].iloc[0] == before
        assert speeds["height_m"].iloc[0] == 10
        assert "an older ECMWF run was used" in warnings[0]
        with pytest.raises(
            MissingDataError, match=r"2024-06-09 00z.*2024-06-08 12z.*--wind-history"
        ):
            _download_ensemble(open_data, ecmwf_urls=[recent.url], cache_dir=tmp_path)


def test_server_ignoring_byte_ranges_is_skipped():
    with (
        serve_http(servers.ecmwf([RUN], ranges=False)) as careless,
        serve_http(servers.ecmwf([RUN])) as mirror,
    ):
        assert _download_ensemble(open_data, ecmwf_urls=[careless.url, mirror.url])[1] == []
        with (
            open_session(DownloadSettings()) as session,
            pytest.raises(UnavailableError, match="range was ignored"),
        ):
            session.get(careless.url + careless.requests[-1].url, byte_range=(0, 9))


def test_wrong_or_truncated_bytes_are_refetched():
    other_member = encode_published_message(RUN, 27, 7, "100u")
    assert len(other_member) == len(encode_published_message(RUN, 27, 50, "100u"))
    with serve_http(servers.ecmwf([RUN])) as server:
        server.script += [
            Reply(status=503),
            None,
            None,
            Reply(other_member, 206),
            Reply(other_member[:-4], 206),
        ]
        assert (
            len(_download_ensemble(open_data, ecmwf_urls=[server.url], parallel_requests=1)[0])
            == 102
        )


def test_interrupted_download_resumes():
    response = servers.ecmwf([RUN])
    interrupted = threading.Event()

    def interrupt(done, _):
        if done == 100:
            threading.Timer(1, interrupted.set).start()
            raise KeyboardInterrupt

    def delay_response(request):
        """Delay the response so that the download cannot finish before the interrupt."""
        if len(server.requests) > 130:
            interrupted.wait(5)
        return response(request)

    with serve_http(delay_response) as server:
        with pytest.raises(KeyboardInterrupt):
            _download_ensemble(open_data, progress=interrupt, ecmwf_urls=[server.url])
        before = len(server.requests)
        _download_ensemble(open_data, ecmwf_urls=[server.url])
    assert 100 < before < len(server.requests)
    assert set(
        Counter((request.url, request.headers.get("range")) for request in server.requests).values()
    ) == {1}


def test_tigge_sends_two_requests_and_redacts_key(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    with serve_http(servers.tigge(TOKEN)) as server:
        monkeypatch.setenv("VPP_TIGGE_URL", server.url)
        with pytest.raises(BadInputError, match="VPP_TIGGE_KEY"):
            _download_ensemble(tigge)
        monkeypatch.setenv("VPP_TIGGE_KEY", "wrong-s3cret")
        with pytest.raises(BadInputError, match=r"bad key \*\*\*"):
            _download_ensemble(tigge)
        monkeypatch.setenv("VPP_TIGGE_KEY", TOKEN)
        assert _download_ensemble(tigge)[0]["member"].unique().tolist() == list(range(51))
        _download_ensemble(tigge)
    requested = [
        json.loads(request.body)["inputs"]
        for request in server.requests
        if request.method == "POST"
    ]
    assert [inputs["forecast_type"] for inputs in requested] == [
        "control_forecast",
        "perturbed_forecast",
    ]
    assert requested[0]["area"] == [43, -2, 41, 0]
    assert requested[0]["leadtime_hour"] == ["24", "30"]
    assert "s3cret" not in caplog.text
