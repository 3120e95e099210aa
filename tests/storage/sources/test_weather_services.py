"""Test ECMWF open data and TIGGE downloads under format changes and failures."""

import json
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from storage.files import InputFile
from storage.sources.downloads import open_data, tigge
from storage.sources.downloads.http import open_session
from storage.sources.downloads.open_data import Cropper
from storage.sources.downloads.runs import Area, WeatherRequest
from storage.sources.downloads.settings import DownloadSettings
from storage.weather.ensemble import select_forecast_ensemble
from storage.weather.grib import Field, read_grib
from storage.weather.grids import Site
from storage.weather.radiation import read_accumulated_radiation
from storage.weather.wind import read_wind
from tests.support import servers
from tests.support.ecmwf_files import GLOBAL_0P4, GLOBAL_0P25, get_expected_u
from tests.support.servers import Reply, serve_http
from tests.support.weeks import SITE
from vpp_models import BadInputError, Horizon, MissingDataError
from vpp_models.assets.wind import WindFarm
from vpp_models.notices import Code

RUN = datetime(2024, 6, 9, tzinfo=UTC)
KEY = "s3cret-key"
BOTH_HEIGHTS = ("10u", "10v", "100u", "100v")
FARM = WindFarm(name="ridge", **SITE._asdict(), turbine="E-92/2350", turbines=4, hub_height_m=100)


@pytest.fixture(autouse=True)
def _small_downloads(tmp_path, monkeypatch):
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("VPP_ATTEMPTS", "1")
    monkeypatch.setenv("VPP_TIGGE_KEY", KEY)
    monkeypatch.setattr(open_data, "ENSEMBLE_SIZE", 3)


def ecmwf(run=RUN, **options):
    return servers.ecmwf([run], perturbed=2, **options)


def build_request(run):
    horizon = Horizon(pd.Timestamp(run) + pd.Timedelta(hours=24), 3)
    return [SITE], horizon, pd.Timestamp(run) + pd.Timedelta(hours=9), lambda *_: None


def inspect_download(source, run=RUN, **settings):
    """Check a download's speeds, and return its heights, members and plan warnings."""
    _, horizon, issue_time, _ = request = build_request(run)
    with open_session(DownloadSettings(**settings)) as session:
        file, warnings = source.download_ensemble(session, *request)
    wind = read_wind([file], {FARM.name: SITE})
    speeds = wind.speeds
    steps_h = (speeds["time"] - speeds["run"]) / pd.Timedelta(hours=1)
    expected = get_expected_u(speeds["member"], steps_h)
    np.testing.assert_allclose(speeds["speed_m_per_s"], expected, atol=1e-5)
    warnings += select_forecast_ensemble(wind, [FARM], horizon, issue_time).warnings
    (height_m,) = speeds["height_m"].unique()
    return height_m, speeds["member"].nunique(), {warning.code for warning in warnings}


def download_open_data(*mirrors, run=RUN):
    height_m, members, codes = inspect_download(open_data, run, ecmwf_urls=[m.url for m in mirrors])
    return height_m, members, codes - {Code.MEMBERS_MISSING}  # the headers declare 51


def test_renamed_100_m_wind_is_distinguished_from_100_hpa():
    with serve_http(ecmwf(names=BOTH_HEIGHTS, renamed=True, grid=GLOBAL_0P25)) as server:
        assert download_open_data(server) == (100, 3, set())


def test_run_of_2023_uses_coarse_10_m_grid_with_warning_and_is_cached():
    run = RUN.replace(year=2023)
    with serve_http(ecmwf(run, names=("10u", "10v"), grid=GLOBAL_0P4)) as server:
        assert download_open_data(server, run=run) == (10, 3, {Code.SURFACE_WIND})
        assert server.requests[-1].url.startswith("/20230609/00z/0p4-beta/enfo/20230609000000-")
        server.requests.clear()
        download_open_data(server, run=run)
    assert server.requests == []


@pytest.mark.parametrize("start", ["2024-02-10T00", "2024-02-28T00", "2024-02-28T12"])
def test_runs_around_path_change_are_found(start):
    run = datetime.fromisoformat(f"{start}:00Z")
    with serve_http(ecmwf(run, names=("10u", "10v"))) as server:
        assert download_open_data(server, run=run) == (10, 3, {Code.SURFACE_WIND})


def test_fallback_to_10_m_warns_and_ends_when_100_m_returns():
    with serve_http(ecmwf(names=("10u", "10v"))) as server:
        assert download_open_data(server) == (10, 3, {Code.SURFACE_WIND})
        server.handler = lambda _: Reply(status=503)
        assert download_open_data(server) == (10, 3, {Code.SURFACE_WIND})
        server.handler = ecmwf(names=BOTH_HEIGHTS)
        assert download_open_data(server) == (100, 3, set())


@pytest.mark.parametrize("lack", [{"names": ("10u", "10v")}, {"control": None}])
def test_mirror_with_complete_run_is_preferred(lack):
    with serve_http(ecmwf(**lack)) as truncated, serve_http(ecmwf()) as complete:
        assert download_open_data(truncated, complete) == (100, 3, set())


def test_index_truncated_between_lines_is_refetched():
    complete = ecmwf()

    def truncate(request):
        response = complete(request)
        return Reply(b"".join(response.body.splitlines(keepends=True)[:6]), response.status)

    with serve_http(truncate) as server:
        with pytest.raises(MissingDataError, match="lacks the wind of some members"):
            download_open_data(server)
        server.handler = complete
        assert download_open_data(server) == (100, 3, set())


def test_index_of_rewritten_file_is_invalidated():
    first = ecmwf()
    rewritten = ecmwf(names=("100v", "100u"))
    with serve_http(
        lambda requested: (first if "index" in requested.url else rewritten)(requested)
    ) as server:
        with pytest.raises(MissingDataError, match="not one GRIB message"):
            download_open_data(server)
        server.handler = rewritten
        assert download_open_data(server) == (100, 3, set())


def test_radiation_is_read_in_ecmwf_format_with_separate_control():
    run = RUN.replace(year=2026)
    with (
        serve_http(ecmwf(run, control="oper", names=("ssrd",))) as server,
        open_session(DownloadSettings(ecmwf_urls=[server.url])) as session,
    ):
        expected = WeatherRequest(wind=False, radiation=True)
        file, _ = open_data.download_ensemble(session, *build_request(run), expected)
        server.requests.clear()
        open_data.download_ensemble(session, *build_request(run), expected)
    rows = read_accumulated_radiation([file], [SITE]).rows
    assert sorted(set(rows["member"])) == [0, 1, 2]
    steps_s = (rows["time"] - rows["run"]).dt.total_seconds()
    np.testing.assert_allclose(rows["j_per_m2"], 200 * steps_s)
    assert server.requests == []


def test_cropping_preserves_real_open_data_message(real):
    content = (real / "data/wind/opendata_oper_10uv_ccsds.grib2").read_bytes()
    messages = []
    while content:
        length = int.from_bytes(content[8:16])
        messages.append(content[:length])
        content = content[length:]
    site = Site(41.75, -1)
    for message in messages:
        rows = read_grib(InputFile.from_bytes("real", message), [site]).rows
        if rows["component"].tolist() == ["u"]:
            run = rows["run"].iloc[0]
            field = Field(run, 10, 0, run + pd.Timedelta(hours=24), "u")
            crop = Cropper(Area.from_sites([site])).crop(message, field)
    (speed,) = read_grib(InputFile.from_bytes("crop", crop), [site]).rows["value"]
    assert speed == pytest.approx(2.64188, abs=1e-5)


@pytest.fixture
def archive(monkeypatch):
    archive = servers.tigge(KEY)
    with serve_http(archive) as archive.server:
        monkeypatch.setenv("VPP_TIGGE_URL", archive.server.url)
        yield archive


def test_unaccepted_licence_or_legacy_key_is_bad_input(archive, monkeypatch):
    archive.has_licence = False
    with pytest.raises(BadInputError, match=r"licences not accepted.*accept TIGGE's licence"):
        inspect_download(tigge)
    monkeypatch.setenv("VPP_TIGGE_KEY", f"1234:{KEY}")
    with pytest.raises(BadInputError, match="token alone"):
        inspect_download(tigge)


def test_failed_job_falls_back_to_previous_run_and_is_retried_later(archive):
    archive.lost_runs = [RUN, datetime(2024, 6, 8, 12, tzinfo=UTC)]
    with pytest.raises(MissingDataError, match=r"06-09 00z.*MARS returned no data.*06-08 12z"):
        inspect_download(tigge)
    archive.lost_runs = [RUN]
    assert inspect_download(tigge) == (10, 51, {Code.OLDER_FORECAST, Code.SURFACE_WIND})
    archive.lost_runs = []
    assert inspect_download(tigge) == (10, 51, {Code.SURFACE_WIND})


def test_incomplete_result_is_not_reused(archive):
    archive.lost_steps_h = [30, 42]
    with pytest.raises(MissingDataError, match="lacks some steps"):
        inspect_download(tigge)
    archive.lost_steps_h = []
    archive.perturbed = 20
    assert inspect_download(tigge) == (10, 21, {Code.MEMBERS_MISSING, Code.SURFACE_WIND})
    archive.perturbed = 50
    assert inspect_download(tigge)[1] == 51


@pytest.mark.parametrize("has_expired", [False, True])
def test_queued_job_is_resumed_unless_expired(archive, has_expired):
    archive.is_stuck = True
    with pytest.raises(MissingDataError, match="run again to resume"):
        inspect_download(tigge, download_limit_s=1e-9)
    archive.is_stuck = False
    if has_expired:
        archive.jobs.clear()
    assert inspect_download(tigge)[1] == 51
    submitted = [json.loads(each.body) for each in archive.server.requests if each.body]
    assert len(submitted) == 2 + has_expired
