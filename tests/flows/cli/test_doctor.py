"""`vpp doctor` passes only if the next run can get all of the plant's inputs."""

import json
from contextlib import ExitStack
from types import SimpleNamespace

import pandas as pd
import pytest

from storage.sources.downloads import open_data
from storage.synthetic_markets import write_market_files
from tests.support import servers
from tests.support.commands import vpp
from tests.support.market_servers import omie_intraday
from tests.support.servers import Reply, serve_http
from tests.support.today import (
    BATTERY,
    FARM,
    PV,
    generate_recent_prices,
    get_day_before_today,
    list_recent_weather_runs,
    write_desk,
)
from tests.support.weeks import generate_week_prices, write_plant, write_prices, write_wind

TOKEN = "s3cret-token"
ESIOS = '[data]\nprice_source = "esios"\n'
LOAD = '[[load]]\nname = "mill"\npower_mw = "demand"\n[data]\nseries = "series.csv"\n'


def ecmwf(runs=None, **options):
    defaults = {"control": "oper", "names": ("10u", "10v", "100u", "100v", "ssrd"), "perturbed": 2}
    return servers.ecmwf(list_recent_weather_runs() if runs is None else runs, **defaults | options)


@pytest.fixture
def services(tmp_path, monkeypatch):
    """Start a healthy stand-in for each service."""
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("ESIOS_TOKEN", TOKEN)
    monkeypatch.setattr(open_data, "ENSEMBLE_SIZE", 3)
    answers = {
        "omie": servers.omie(generate_recent_prices()),
        "esios": servers.esios(generate_recent_prices(), TOKEN),
        "ecmwf": ecmwf(),
        "tigge": servers.tigge(TOKEN),
    }
    with ExitStack() as stack:
        running = {
            name: stack.enter_context(serve_http(handler)) for name, handler in answers.items()
        }
        for name, server in running.items():
            monkeypatch.setenv(f"VPP_{name.upper()}_URL{'S' * (name == 'ecmwf')}", server.url)
        yield SimpleNamespace(**running)


@pytest.fixture
def run_doctor(services, tmp_path):
    """Run `vpp doctor` on a plant file's text. Return the exit code, and each check not ok."""

    def run(text):
        outcome = vpp("doctor", write_desk(tmp_path, text), "--json")
        checks = json.loads(outcome.out)["checks"]
        output = [check for check in checks if check["status"] in ("warning", "failed")]
        return outcome.code, "\n".join(" ".join(check.values()) for check in output)

    return run


def assert_check_reports(result, code, *fragments):
    assert result[0] == code, result
    for word in fragments:
        assert word in result[1]


def test_every_source_is_reported_and_only_required_ones_fail(services, tmp_path, monkeypatch):
    monkeypatch.setenv("VPP_ECMWF_URLS", f"{services.omie.url},{services.ecmwf.url}")
    monkeypatch.setenv("ESIOS_TOKEN", "wrong")
    monkeypatch.setenv("VPP_TIGGE_KEY", TOKEN)
    checks = vpp("doctor", write_plant(tmp_path), "--json").json["checks"]
    assert (checks[1]["name"], checks[1]["status"]) == ("fuel", "warning")  # a constant fuel cost
    del checks[1]
    assert [check["status"] for check in checks] == ["ok", "ok", "failed", "ok", "failed", "ok"]
    assert vpp("doctor", write_plant(tmp_path, extra=ESIOS)).code == 2
    assert vpp("doctor", write_plant(tmp_path, head_m=-1)).code == 2
    assert vpp("doctor").code == 0
    services.ecmwf.handler = lambda _: None
    assert vpp("doctor", write_desk(tmp_path, BATTERY)).code == 0
    assert vpp("doctor").code == 3


def test_valid_plant_passes_on_uncached_grib_messages(run_doctor, services):
    for _ in range(2):
        services.ecmwf.requests.clear()
        assert run_doctor(FARM + PV + ESIOS) == (0, "")
        # u, v and ssrd, of the control and of one other member.
        assert sum("range" in request.headers for request in services.ecmwf.requests) == 6


def test_invalid_or_out_of_area_grib_fails(run_doctor, services):
    services.ecmwf.handler = ecmwf(encode=lambda *_: b"GRIB and then nothing of use 7777")
    assert_check_reports(run_doctor(FARM), 3, "failed", "corrupt")
    services.ecmwf.handler = ecmwf(grid=(60, 10, 55, 15, 1))
    assert_check_reports(run_doctor(FARM), 3, "does not cover")


def test_missing_optional_fields_give_warning(run_doctor, services):
    services.ecmwf.handler = ecmwf(names=("10u", "10v"), control=None)
    assert_check_reports(run_doctor(FARM), 0, "warning", "10 m would stand in", "lacks the control")
    assert_check_reports(run_doctor(FARM + PV), 3, "lacks the radiation")


def test_weather_run_with_unpublished_last_step_fails(run_doctor, services):
    complete = ecmwf()
    services.ecmwf.handler = lambda request: complete(request) if "-24h-" in request.url else None
    assert_check_reports(run_doctor(FARM), 3, "has no step")


@pytest.mark.parametrize("source", ["tigge", "climatology"])
def test_pv_with_no_source_of_radiation_fails(run_doctor, source):
    assert_check_reports(
        run_doctor(f'{PV}[data]\nwind_source = "{source}"'), 3, "gives no solar radiation"
    )


def test_unavailable_wind_fails(run_doctor, tmp_path, monkeypatch):
    assert_check_reports(
        run_doctor(f'{FARM}[data]\nwind_source = "climatology"'), 2, "--wind-history"
    )
    assert_check_reports(run_doctor(f'{FARM}[data]\nwind_source = "tigge"'), 2, "VPP_TIGGE_KEY")
    monkeypatch.setenv("VPP_TIGGE_KEY", TOKEN)
    assert_check_reports(run_doctor(f'{FARM}[data]\nwind_source = "tigge"'), 3, "two days late")
    write_wind(tmp_path / "old.grib2", last_step_h=6)
    assert_check_reports(run_doctor(f'{FARM}[data]\nwind = "old.grib2"'), 3, "ends early")
    assert_check_reports(
        run_doctor(f"{FARM}[wind_model]\nbias_correction = true"), 2, "observed_wind"
    )


def test_price_files_must_reach_the_present(run_doctor, tmp_path):
    plant = f'{BATTERY}[data]\nprices = "prices.csv"'
    write_prices(tmp_path / "prices.csv", generate_week_prices())
    assert_check_reports(run_doctor(plant), 3, "prices failed", "too little price history")
    write_prices(tmp_path / "prices.csv", generate_recent_prices(40))
    assert run_doctor(plant) == (0, "")


def test_series_column_must_cover_each_scheduled_period(run_doctor, tmp_path):
    def write_series(column, first_day):
        times = pd.date_range(first_day, periods=24 * 30, freq="h", tz="Europe/Madrid")
        pd.DataFrame({"time": times, column: 2.0}).to_csv(tmp_path / "series.csv", index=False)

    write_series("other", get_day_before_today(1))
    assert_check_reports(run_doctor(LOAD), 2, "series failed", "demand")
    write_series("demand", get_day_before_today(1))
    assert run_doctor(f"{LOAD}[orders]\nscheduled = true") == (0, "")
    write_series("demand", get_day_before_today(-2))
    assert_check_reports(
        run_doctor(f"{LOAD}[orders]\nscheduled = true"), 3, "series, tomorrow failed"
    )


def test_quotes_and_regressors_are_read_though_prices_are_downloaded(
    run_doctor, services, tmp_path
):
    def write_files(day):
        header = "week,contract,side,mw,price_eur_per_mwh"
        (tmp_path / "quotes.csv").write_text(f"{header}\n{day},base,sell,1,60\n")
        times = pd.date_range(end=day + pd.Timedelta(days=9), periods=60, tz="Europe/Madrid")
        pd.DataFrame({"time": times, "gas": 30.0}).to_csv(tmp_path / "gas.csv", index=False)

    plant = f'{BATTERY}[data]\nquotes = "quotes.csv"\nregressors = "gas.csv"'
    write_files(get_day_before_today(21))
    assert_check_reports(run_doctor(plant), 3, "has no quotes for the week", "regressors failed")
    write_files(get_day_before_today(-7))
    code, output = run_doctor(plant)
    assert (code, "failed" in output) == (0, False)
    assert len(services.omie.requests) == 2


def test_imbalance_prices_must_be_recent_or_published(run_doctor, services, tmp_path):
    plant = f'{BATTERY}[data]\nimbalance_up = "up.csv"'
    write_prices(tmp_path / "up.csv", generate_week_prices())
    assert_check_reports(run_doctor(plant), 3, "imbalance_up failed", "has 0 days")
    write_prices(tmp_path / "up.csv", generate_recent_prices(20))
    assert run_doctor(plant) == (0, "")
    assert_check_reports(
        run_doctor(f'zone = "PT"\n{BATTERY}{ESIOS}'), 0, "warning", "no imbalance_up prices"
    )
    assert {request.query["geo_ids[]"] for request in services.esios.requests[-2:]} == {"1"}
    services.esios.handler = servers.esios(
        generate_recent_prices(), TOKEN, {687: generate_recent_prices()[:0]}
    )
    assert_check_reports(run_doctor(BATTERY + ESIOS), 3, "ESIOS imbalance-down failed")


def test_esios_requires_token_and_complete_day(run_doctor, services, monkeypatch):
    services.esios.handler = servers.esios(generate_recent_prices()[::4], TOKEN)
    assert_check_reports(run_doctor(BATTERY + ESIOS), 3, "not one for each quarter-hour")
    monkeypatch.delenv("ESIOS_TOKEN")
    assert_check_reports(run_doctor(BATTERY + ESIOS), 2, "set ESIOS_TOKEN")


def test_single_mirror_rejection_is_retried(run_doctor, services):
    services.ecmwf.script.append(Reply(status=503))
    assert run_doctor(FARM) == (0, "")


@pytest.mark.slow
def test_market_results_are_checked_in_files_and_at_services(run_doctor, services, tmp_path):
    prices = generate_recent_prices(40)
    write_prices(tmp_path / "prices.csv", prices)
    write_market_files(tmp_path, prices, 1)
    markets = 'markets = ["day-ahead", "ida1", "ida2", "afrr"]\n'
    text = f'{markets}{BATTERY}afrr_up_mw = 1\n[data]\nprices = "prices.csv"\nida1 = "ida1.csv"\n'
    assert_check_reports(run_doctor(text), 3, "OMIE ida2", "has no result")
    services.omie.handler = omie_intraday({2: prices})
    assert_check_reports(run_doctor(text), 0)
    (tmp_path / "ida1.csv").write_text("time,price\n2020-01-01T00:00Z,5\n")
    assert_check_reports(run_doctor(text), 3, "ida1", "results on 0 days")
