"""Test `vpp` commands against mock services that fail, publish corrections or change format."""

import json
from datetime import UTC, date, datetime

import pandas as pd
import pytest

from storage.synthetic import generate_prices
from tests.support import commands, servers
from tests.support.servers import Reply, serve_http
from tests.support.today import (
    BATTERY,
    FARM,
    PV,
    generate_recent_prices,
    get_day_before_today,
    list_recent_weather_runs,
    select_day_prices,
    write_desk,
)

pytestmark = pytest.mark.slow

TOKEN = "s3cret-token"
DAY = date(2023, 6, 12)
HALF_A_YEAR = generate_prices(date(2022, 12, 1), DAY, 60, 0)


@pytest.fixture
def vpp(tmp_path, monkeypatch):
    """Return a function that runs a command against the mock servers given as keywords."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("ESIOS_TOKEN", TOKEN)

    def run_command(*arguments, **mock_servers):
        for name, server in mock_servers.items():
            monkeypatch.setenv(f"VPP_{name.upper()}", server.url)
        return commands.vpp(*arguments)

    return run_command


@pytest.fixture
def omie():
    with serve_http(servers.omie(generate_recent_prices())) as server:
        yield server


def get_order_notices(vpp, plant, **urls):
    """Return the notice texts of a day's orders, by code."""
    printed = vpp("orders", plant, "--day", DAY, "--no-server", "--json", **urls).json
    texts = {}
    for notice in printed["notices"]:
        texts.setdefault((notice["code"], notice["level"]), []).append(notice["text"])
    return texts


def test_doctor_fails_on_missing_or_single_member_grib(vpp, omie, tmp_path):
    complete = servers.ecmwf(list_recent_weather_runs(), "oper")
    with (
        serve_http(
            lambda request: complete(request) if "index" in request.url else None
        ) as no_grib,
        serve_http(servers.ecmwf(list_recent_weather_runs(), "oper", perturbed=1)) as one_member,
    ):
        no_grib.url += f",{one_member.url}"
        result = vpp("doctor", write_desk(tmp_path, FARM), omie_url=omie, ecmwf_urls=no_grib)
    assert result.code == 3
    assert "is not there, though its index is" in result.out
    assert "lacks the wind of some members" in result.out


def test_doctor_fails_on_missing_pv_radiation(vpp, omie, tmp_path):
    plant = write_desk(tmp_path, f'{PV}[data]\nwind_source = "climatology"')
    result = vpp("doctor", plant, omie_url=omie)
    assert result.code == 3
    assert "gives no solar radiation" in result.out


def test_renamed_100_m_wind_is_found_and_read(vpp, omie, tmp_path):
    names = ("10u", "10v", "100u", "100v")
    with serve_http(
        servers.ecmwf(list_recent_weather_runs(), "oper", names, renamed=True)
    ) as ecmwf:
        arguments = "doctor", write_desk(tmp_path, FARM), "--json"
        checks = vpp(*arguments, omie_url=omie, ecmwf_urls=ecmwf).json["checks"]
    (check,) = (check for check in checks if check["name"].startswith("ECMWF"))
    assert check["status"] == "ok"  # with 10 m wind it is a warning
    assert "4 of its GRIB messages were read" in check["detail"]


def test_portuguese_orders_use_esios_with_modelled_imbalance(vpp, tmp_path):
    plant = write_desk(tmp_path, f'zone = "PT"\n{BATTERY}[data]\nprice_source = "esios"')
    with serve_http(servers.esios(HALF_A_YEAR, TOKEN)) as esios:
        texts = get_order_notices(vpp, plant, esios_url=esios)
    assert ["REN's" in text for text in texts["prices-missing", "warning"]] == [True, True]
    assert not [request for request in esios.requests if "/indicators/68" in request.url]


def test_empty_or_404_response_for_old_day_is_refetched(vpp):
    command = "download", "--source", "esios", "--market", "imbalance-up"
    command += "--from", "2023-01-01", "--to", "2023-02-12"
    empty = Reply(json.dumps({"indicator": {"id": 686, "values": []}}).encode())
    with serve_http(servers.esios(HALF_A_YEAR, TOKEN)) as esios:
        esios.script += [empty, Reply(status=404)]
        first = vpp(*command, esios_url=esios)
        second = vpp(*command, esios_url=esios)
    assert len(first.table) == 24
    assert "2023-01-01 to 2023-02-11 are missing" in first.err
    assert len(second.table) == 24 * 43
    assert "missing" not in second.err


def test_recent_omie_correction_is_fetched(vpp, omie):
    day = get_day_before_today(2)
    command = "download", "--from", day, "--to", day
    published = select_day_prices(generate_recent_prices(), day)
    assert vpp(*command, omie_url=omie).table["price_eur_per_mwh"].tolist() == published.tolist()
    omie.handler.correct(pd.Series(7.5, published.index))
    assert set(vpp(*command, omie_url=omie).table["price_eur_per_mwh"]) == {7.5}


def test_run_of_2023_uses_legacy_path_and_warns_of_10_m_wind(vpp, tmp_path):
    run = datetime(2023, 6, 10, 12, tzinfo=UTC)
    archive = servers.ecmwf([run], names=("10u", "10v"), grid=(44, -4, 40, 2, 0.4))
    with serve_http(servers.omie(HALF_A_YEAR)) as omie, serve_http(archive) as ecmwf:
        texts = get_order_notices(vpp, write_desk(tmp_path, FARM), omie_url=omie, ecmwf_urls=ecmwf)
    (text,) = texts["surface-wind", "warning"]
    assert "run of 2023-06-10 12z gives the farm 'ridge' only wind at 10 m" in text
    assert "/20230610/12z/0p4-beta/enfo/" in ecmwf.requests[-1].url
