"""Test the national weather input: shared download, point-in-time rows and calibration history."""

import json
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.sources.downloads import open_data
from storage.sources.downloads.cache import Cache
from storage.sources.downloads.http import open_session
from storage.sources.downloads.runs import WeatherRequest
from storage.sources.downloads.settings import DownloadSettings
from storage.store.national import load_saved_indices, save_indices
from storage.store.runs import RunStore
from storage.weather.national import Indices
from storage.weather.radiation import read_accumulated_radiation
from tasks.inputs import table
from tasks.inputs.entry import InputRequirements, LoadAttempt
from tasks.inputs.gather import StepRunner, gather_inputs
from tasks.inputs.national import NATIONAL
from tasks.inputs.period import Day, Week
from tasks.inputs.weather import SOLAR, WIND
from tests.support import national, servers
from tests.support.commands import vpp
from tests.support.national import (
    RUN,
    build_published_output,
    encode_spain_message,
    write_national,
    write_spain,
)
from tests.support.servers import serve_http
from tests.support.weeks import (
    MONDAY,
    SITE,
    generate_week_prices,
    write_prices,
    write_wind,
    write_wind_history,
)
from vpp_models import BadInputError, Horizon, MissingDataError
from vpp_models.notices import Code
from vpp_models.scenarios.weather.national import (
    REGIONS,
    WIND_CAPACITY_MW,
    compute_solar_index,
    compute_wind_index,
)

BATTERY = (
    '[[battery]]\nname = "cell"\npower_mw = 1\nenergy_mwh = 2\ninitial_energy_mwh = 1\n'
    "charge_efficiency = 0.9\ndischarge_efficiency = 0.9\n"
)
PV = '[[pv]]\nname = "sun"\nlatitude = 40\nlongitude = -4\ncapacity_mw = 10\n'
FARM = (
    '[[wind]]\nname = "ridge"\nlatitude = 41.6\nlongitude = -1.1\nturbine = "E-92/2350"\n'
    "turbines = 4\nhub_height_m = 100\n"
)
HALF_HOUR = pd.Timedelta(minutes=30)
DAYS_STEPS_H = range(0, 49, 6)


@pytest.fixture(autouse=True)
def _small_downloads(tmp_path, monkeypatch):
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("VPP_ATTEMPTS", "1")
    monkeypatch.setattr(open_data, "ENSEMBLE_SIZE", 3)


def write_plant_file(directory, assets=BATTERY, **data):
    path = directory / "plant.toml"
    # The day's 00z run is open data by 10:40.
    path.write_text(f'name = "desk"\n{assets}[prices]\nhistory_weeks = 4\n[bid]\nat = "10:45"\n')
    prices = write_prices(directory / "prices.csv", generate_week_prices())
    return read_plant_file(path).apply_overrides(data={"prices": [prices], **data})


def ecmwf(runs, names=national.NAMES):
    return servers.ecmwf(runs, names=names, perturbed=2, encode=encode_spain_message)


def get_notice_codes(result):
    return [notice.code for notice in result.warnings]


def get_rows(result):
    return pd.concat({name: column.rows for name, column in result.data.columns.items()})


def test_week_has_published_rows_then_hand_computed_members(tmp_path):
    week = Week.from_settings(write_plant_file(tmp_path, **write_national(tmp_path)), MONDAY)
    inputs = gather_inputs(week)
    data = inputs[NATIONAL]
    assert data.run == RUN
    # The table is of measurements, so the last known hour ends at the issue time.
    history = week.history_window.hours[week.history_window.hours < week.issue_time]
    ahead = pd.date_range(week.issue_time, RUN + timedelta(hours=197), freq="h")
    for name, column in data.columns.items():
        rows = column.rows
        assert list(rows) == ["time", "issued", "is_outcome", "member", "value"]
        assert not rows["is_outcome"].any()
        published = rows[rows["member"] == ""].set_index("time")["value"]
        expected_mw = build_published_output()[name.removeprefix("national_")][history]
        assert published.to_dict() == expected_mw.to_dict()
        members = rows[rows["member"] != ""]
        assert (members["issued"] == pd.Timestamp("2024-06-09 07:40Z")).all()
        assert members["time"].tolist() == ahead.repeat(3).tolist()
    wind, solar = (
        column.rows.pivot(index="time", columns="member", values="value").loc[ahead]
        for column in data.columns.values()
    )
    for member in range(3):
        speeds = [
            national.get_expected_speed(ahead + HALF_HOUR, member, at.longitude) for at in REGIONS
        ]
        wind_mw = WIND_CAPACITY_MW * compute_wind_index(np.array(speeds), 100)
        np.testing.assert_allclose(wind[str(member)], wind_mw, rtol=0.015)
        clearness = np.full((len(REGIONS), len(ahead)), national.get_expected_clearness(member))
        scale_mw = data.calibrations["national_solar_mw"].scale_mw
        solar_mw = scale_mw * compute_solar_index(clearness, ahead + HALF_HOUR)
        np.testing.assert_allclose(solar[str(member)], solar_mw, atol=0.04 * solar_mw.max())
    (notice,) = [each for each in inputs.notices if each.code is Code.SHORT_CALIBRATION]
    assert "on 8 hours of published wind" in notice
    assert inputs.credits == ["ECMWF"]


def test_farms_pv_and_indices_share_one_download(tmp_path, monkeypatch):
    older = RUN - timedelta(hours=12)
    runs = [older]

    class NewestRunAppears(StepRunner):
        def report(self, text):
            if text.startswith("read wind"):
                runs.append(RUN)

    day = Day.from_settings(write_plant_file(tmp_path, FARM + PV, national_weather=True), MONDAY)
    with (
        serve_http(ecmwf(runs)) as weather,
        serve_http(servers.omie_technologies(build_published_output())) as omie,
    ):
        monkeypatch.setenv("VPP_ECMWF_URLS", weather.url)
        monkeypatch.setenv("VPP_OMIE_URL", omie.url)
        inputs = gather_inputs(day, steps=NewestRunAppears())
    assert runs == [older, RUN]
    assert [inputs[source].run for source in (WIND, SOLAR, NATIONAL)] == [older] * 3
    assert [notice.code for notice in inputs.notices].count(Code.OLDER_FORECAST) == 1
    # One miss, and 21 steps with an index and 3 messages for each member, but no ssrd at step 0.
    assert len(weather.requests) == 1 + 21 * (1 + 3 * 3) - 3
    assert len(omie.requests) == 28
    rows = inputs[NATIONAL].columns["national_wind_mw"].rows
    assert rows.loc[rows["member"] == "", "time"].tolist() == day.history_window.hours.tolist()
    assert rows.loc[rows["member"] == "2", "time"].tolist()[:24] == day.horizon.times.tolist()
    assert rows["issued"].max() <= day.issue_time


def test_pv_downloads_radiation_without_files(tmp_path, monkeypatch):
    day = Day.from_settings(write_plant_file(tmp_path, PV), MONDAY)
    with serve_http(ecmwf([RUN])) as server:
        monkeypatch.setenv("VPP_ECMWF_URLS", server.url)
        solar = gather_inputs(day)[SOLAR]
    (farm,) = day.settings.pv
    midpoints = day.horizon.times + HALF_HOUR
    clearness = national.get_expected_clearness(np.arange(3))[:, None]
    expected_mw = farm.available_mw(clearness * farm.clear_sky_w_per_m2(midpoints), midpoints)
    np.testing.assert_allclose(solar.available_mw.sel(farm="sun"), expected_mw, atol=0.01)
    assert len(server.requests) == 10 * (1 + 3)


def test_run_without_radiation_falls_back_to_history_or_raises(tmp_path, monkeypatch):
    times = pd.date_range("2024-04-20", "2024-06-09", freq="h", tz="UTC")
    sun = 200 * times.hour.isin(range(8, 16))
    pd.DataFrame({"time": times, "ghi_w_per_m2": sun}).to_csv(tmp_path / "sun.csv", index=False)
    history = {"solar_history": [tmp_path / "sun.csv"]}
    with serve_http(ecmwf([RUN], names=("100u", "100v"))) as server:
        monkeypatch.setenv("VPP_ECMWF_URLS", server.url)
        assert (
            gather_inputs(Day.from_settings(write_plant_file(tmp_path, PV, **history), MONDAY))[
                SOLAR
            ].run
            is None
        )
        assert not server.requests
        with pytest.raises(MissingDataError, match=r"lacks the radiation.*--solar-history"):
            gather_inputs(Day.from_settings(write_plant_file(tmp_path, FARM + PV), MONDAY))
        inputs = gather_inputs(
            Day.from_settings(write_plant_file(tmp_path, FARM + PV, **history), MONDAY)
        )
    assert (inputs[WIND].run, inputs[SOLAR].run) == (RUN, None)
    assert get_notice_codes(inputs.loaded[SOLAR]) == [Code.CLIMATOLOGY]


def test_legacy_cache_entry_is_not_used_for_radiation(tmp_path):
    horizon = Horizon(pd.Timestamp(RUN) + pd.Timedelta(hours=12), 3)
    request = ([SITE], horizon, pd.Timestamp(RUN) + pd.Timedelta(hours=9), lambda *_: None)
    with serve_http(ecmwf([RUN])) as server:
        stem = f"{server.url}/20240609/00z/ifs/0p25/enfo/20240609000000-12h-enfo-ef"
        Cache(tmp_path / "cache").put(f"index {stem}", stem, b'[["100u", 1, 0, 9]]')
        with open_session(DownloadSettings(ecmwf_urls=[server.url])) as session:
            wind, _ = open_data.download_ensemble(session, *request)
            both, _ = open_data.download_ensemble(session, *request, WeatherRequest(radiation=True))
    assert [len(read_accumulated_radiation([file], [SITE]).rows) for file in (wind, both)] == [0, 6]


def load_national_weather(directory, store, day, output=None, **weather):
    """Load only a day's national weather, from its run and any earlier files."""
    run = RUN + (day - MONDAY)
    path = write_spain(directory / "runs" / f"{day}.grib2", run, DAYS_STEPS_H, **weather)
    if output is None:
        output = build_published_output(wind_factor=0.7)
    output.to_csv(directory / "output.csv")
    settings = write_plant_file(
        directory, national_weather=True, wind=[path], national_output=[directory / "output.csv"]
    )
    return NATIONAL.read(
        LoadAttempt(Day.from_settings(settings, day), InputRequirements(store=store))
    )


def test_calibration_history_accumulates_without_hindsight(tmp_path):
    store = RunStore(tmp_path / "store")
    first, second = (
        load_national_weather(tmp_path, store, MONDAY + timedelta(days=days)) for days in (0, 1)
    )
    lines = [each.data.calibrations["national_wind_mw"] for each in (first, second)]
    assert [line.hours for line in lines] == [8, 32]
    assert store.runs() == []
    output = build_published_output(wind_factor=0.7)
    output.loc["2024-06-09 08:00Z":] *= 2
    # A 06z run, published after the issue time, with different values in the known hours.
    later = pd.Timestamp("2024-06-09 06:00Z")
    save_indices(store, "desk", build_constant_indices(later))
    pd.testing.assert_frame_equal(
        get_rows(load_national_weather(tmp_path, store, MONDAY, output)), get_rows(first)
    )


def build_constant_indices(run, hours=48, height_m=100.0, synthetic=False):
    shares = np.full((2, hours), 0.3)
    times = pd.date_range(run, periods=hours, freq="h")
    return Indices(run, (0, 1), times, shares, shares.copy(), height_m, synthetic)


def test_stored_runs_recover_known_factor_and_report_corruption(tmp_path):
    store = RunStore(tmp_path / "store")
    output = build_published_output(wind_factor=0.7)
    for days in range(1, 22):
        run = pd.Timestamp(RUN) - pd.Timedelta(days=days)
        stored = build_constant_indices(run)
        # Only the members' mean at short leads is right.
        error = np.array([[0.9], [1.1]]) * np.where(np.arange(48) < 36, 1, 0.2)
        stored.wind[:] = error * output["wind_mw"][stored.hours].to_numpy() / 0.7 / WIND_CAPACITY_MW
        stored.solar[:] = error * output["solar_mw"][stored.hours].to_numpy() / 24_000
        save_indices(store, "desk", stored)
    corrupt = tmp_path / "store/plant=desk/national/20240601T0000Z-100m.parquet"
    content = bytearray(corrupt.read_bytes())
    content[len(content) // 3] ^= 1
    corrupt.write_bytes(content)
    result = load_national_weather(tmp_path, store, MONDAY)
    wind, solar = result.data.calibrations.values()
    assert wind.hours == 21 * 24 + 8 - 12
    assert wind.output_mw(np.array(0.3)) == pytest.approx(0.3 * 0.7 * WIND_CAPACITY_MW, rel=0.015)
    assert solar.scale_mw == pytest.approx(24_000, rel=0.015)
    assert get_notice_codes(result)[-2:] == [Code.FILE_SKIPPED, Code.CALIBRATED]
    assert f"{corrupt} is damaged" in result.warnings[-2]


@pytest.mark.parametrize("location", ["store", "memory://national"])
def test_store_keeps_longer_indices_and_separates_kinds(location, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = RunStore(location)
    run = pd.Timestamp(RUN)
    for other in ({}, {"hours": 190}, {}, {"height_m": 10.0}, {"synthetic": True}):
        save_indices(store, "desk", build_constant_indices(run, **other))
    present = build_constant_indices(run + pd.Timedelta(days=1))
    (stored,), notices = load_saved_indices(store, "desk", present, run, present.run)
    assert (len(stored.hours), notices) == (190, [])
    assert load_saved_indices(store, "desk", present, run, run + pd.Timedelta(hours=7)) == ([], [])
    monkeypatch.setattr("storage.store.national.FORMAT_VERSION", 2)
    stored, (notice,) = load_saved_indices(store, "desk", present, run, present.run)
    assert (stored, "is of format 1" in notice) == ([], True)


def test_local_runs_respect_issue_time_and_may_start_late(tmp_path):
    data = write_national(tmp_path)
    late = write_spain(tmp_path / "late.grib2", RUN, range(18, 49, 6), synthetic=True)
    unpublished = write_spain(tmp_path / "next.grib2", RUN + timedelta(hours=12), DAYS_STEPS_H)
    farm_only = write_wind(tmp_path / "farm.grib2", days_before=3, last_step_h=6)
    day = Day.from_settings(
        write_plant_file(tmp_path, **data | {"wind": [late, unpublished, farm_only]}), MONDAY
    )
    result = NATIONAL.read(LoadAttempt(day))
    rows = result.data.columns["national_solar_mw"].rows
    assert result.data.run == RUN
    assert rows.loc[rows["member"] != "", "time"].min() == RUN + timedelta(hours=18)
    assert Code.SYNTHETIC in get_notice_codes(result)
    assert "on 0 hours" in result.warnings[-1]
    assert set(result.checksums) == {str(late), str(tmp_path / "output.csv")}


def test_output_inconsistent_with_weather_warns(tmp_path):
    result = load_national_weather(tmp_path, None, MONDAY, build_published_output(wind_factor=0.25))
    assert get_notice_codes(result)[-1] is Code.CHECK_INPUT
    assert "0.25 times" in result.warnings[-1]


def test_unusable_weather_raises_with_reason(tmp_path):
    def read(path):
        data = {"national_weather": True, "wind": [path], "national_output": [path]}
        NATIONAL.read(LoadAttempt(Day.from_settings(write_plant_file(tmp_path, **data), MONDAY)))

    with pytest.raises(BadInputError, match=r"covers latitude 36.5 to 43.3.*farm\.grib2"):
        read(write_wind(tmp_path / "farm.grib2", last_step_h=6))
    with pytest.raises(BadInputError, match=r"no grid in .*speeds\.csv"):
        read(write_wind_history(tmp_path / "speeds.csv", "2024-06-09", "2024-06-12"))
    with pytest.raises(BadInputError, match=r"no such ssrd in .*dark\.grib2"):
        read(write_spain(tmp_path / "dark.grib2", steps_h=[0], names=("100u", "100v")))
    with pytest.raises(MissingDataError, match=r"short\.grib2 has wind and ssrd from.*not cover"):
        read(write_spain(tmp_path / "short.grib2", steps_h=[0, 6]))
    with pytest.raises(MissingDataError, match=r"gap\.grib2.*a step is missing"):
        read(write_spain(tmp_path / "gap.grib2", steps_h=[18, 24, 36, 42, 48]))
    with pytest.raises(BadInputError, match="wind_source tigge does not give"):
        table.check_paths(write_plant_file(tmp_path, national_weather=True, wind_source="tigge"))
    with pytest.raises(BadInputError, match="set national_weather = true"):
        table.check_paths(write_plant_file(tmp_path, national_output=[tmp_path / "prices.csv"]))
    with pytest.raises(MissingDataError, match="tigge gives no solar radiation"):
        gather_inputs(
            Day.from_settings(write_plant_file(tmp_path, PV, wind_source="tigge"), MONDAY)
        )


def test_doctor_checks_radiation_and_output(tmp_path, monkeypatch):
    path = tmp_path / "plant.toml"
    path.write_text(f'name = "desk"\n{BATTERY}[data]\nnational_weather = true\n')
    now = pd.Timestamp.now("UTC")
    runs = list(pd.date_range(end=now.floor("12h"), periods=4, freq="12h"))
    output = build_published_output(now.date())
    with (
        serve_http(ecmwf(runs, names=("100u", "100v"))) as weather,
        serve_http(servers.omie_technologies(output)) as omie,
    ):
        monkeypatch.setenv("VPP_ECMWF_URLS", weather.url)
        monkeypatch.setenv("VPP_OMIE_URL", omie.url)
        checks = {c["name"]: c for c in json.loads(vpp("doctor", path, "--json").out)["checks"]}
    assert checks["OMIE national output"]["status"] == "ok"
    assert "lacks the radiation" in checks[f"ECMWF {weather.url}"]["detail"]
