"""Test PV, quarter-hours, outages and risk flags from input files to scenarios."""

from datetime import date

import eccodes
import numpy as np
import pandas as pd
import pvlib
import pytest

from storage.config.reader import read_plant_file
from storage.weather.grib import Field
from storage.weather.grib_writer import encode_wind
from tests.support.commands import vpp
from tests.support.weeks import MONDAY, generate_week_prices, write_plant, write_prices
from vpp_models import Horizon, PvFarm

PV = '[[pv]]\nname = "sun"\nlatitude = 41.5\nlongitude = -1.5\ncapacity_mw = 10\n'
SUN = PvFarm(name="sun", latitude=41.5, longitude=-1.5, capacity_mw=10)


def _run_scenarios(tmp_path, plant, *options, monday=MONDAY, prices=None):
    path = tmp_path / "plant.toml"
    path.write_text(plant)
    history = write_prices(
        tmp_path / "prices.csv", generate_week_prices(monday) if prices is None else prices
    )
    return vpp(
        "scenarios",
        path,
        "--week",
        monday,
        "--prices",
        history,
        "--count",
        200,
        "--out",
        tmp_path / "s.parquet",
        "--json",
        *options,
    )


def _draw_scenarios(tmp_path, column):
    return pd.read_parquet(tmp_path / "s.parquet")[column].to_numpy().reshape(200, -1)


def _write_radiation(path, clearness, last_step_h=198):
    run = pd.Timestamp("2024-06-09", tz="UTC")
    minutes = pd.date_range(run, periods=12 * last_step_h, freq="5min") + pd.Timedelta(seconds=150)
    joules = 300 * SUN.clear_sky_w_per_m2(minutes).cumsum()
    with path.open("wb") as file:
        for member, share in enumerate(clearness):
            for step_h in range(6, last_step_h + 1, 6):
                field = Field(run.to_pydatetime(), 10, member, run.to_pydatetime(), "u")
                values = np.full((2, 2), share * joules[12 * step_h - 1])
                message = eccodes.codes_new_from_message(
                    encode_wind(field, np.array([42, 41]), np.array([-2, -1]), values)
                )
                for key, value in {
                    "productDefinitionTemplateNumber": 11,
                    "stepType": "accum",
                    "shortName": "ssrd",
                    "stepRange": f"0-{step_h}",
                }.items():
                    eccodes.codes_set(message, key, value)
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    return path


def test_pv_follows_ensemble_radiation(tmp_path):
    grib = _write_radiation(tmp_path / "ssrd.grib2", [0.4, 0.6, 0.8])
    assert not any(
        "CLIM" in warning
        for warning in _run_scenarios(tmp_path, PV, "--wind", grib).json["warnings"]
    )
    midpoints = Horizon.week(MONDAY).times + pd.Timedelta(minutes=30)
    drawn = _draw_scenarios(tmp_path, "pv_mw")
    clear = SUN.clear_sky_w_per_m2(midpoints)
    np.testing.assert_allclose(
        np.median(drawn, axis=0), SUN.available_mw(0.6 * clear, midpoints), atol=0.05
    )
    np.testing.assert_allclose(
        drawn.max(axis=0), SUN.available_mw(0.8 * clear, midpoints), atol=0.05
    )
    assert not drawn[:, clear == 0].any()
    short = _write_radiation(tmp_path / "short.grib2", [0.4, 0.6], 96)
    _run_scenarios(tmp_path, PV, "--wind", short).assert_error(
        3, "does not cover", "--solar-history"
    )


def test_flat_panels_use_horizontal_irradiance():
    noon = pd.DatetimeIndex(["2024-06-10 12:00Z"])
    flat = SUN.model_copy(update={"tilt_deg": 0})
    assert flat.available_mw(np.array([500.0]), noon) == pytest.approx(
        10 * 0.5 * 1.2 * 0.86, rel=1e-3
    )
    zenith = pvlib.solarposition.spa_python(noon, 41.5, -1.5)["apparent_zenith"]
    assert SUN.clear_sky_w_per_m2(noon) == pytest.approx(
        pvlib.clearsky.haurwitz(zenith)["ghi"].to_numpy(), rel=1e-3
    )


def test_solar_history_gives_labelled_climatology_of_known_data(tmp_path):
    times = pd.date_range("2023-04-01", "2024-07-01", freq="h", tz="UTC")
    ghi = SUN.clear_sky_w_per_m2(times + pd.Timedelta(minutes=30)) * np.where(
        times < "2024-06-09 08:00Z", 0.5, 1
    )
    history = tmp_path / "sun.csv"
    pd.DataFrame({"Time": times, "GHI": ghi}).to_csv(history, index=False)
    assert (
        "PV is a CLIMATOLOGY"
        in _run_scenarios(tmp_path, PV, "--solar-history", history).json["warnings"][0]
    )
    midpoints = Horizon.week(MONDAY).times + pd.Timedelta(minutes=30)
    expected = SUN.available_mw(0.5 * SUN.clear_sky_w_per_m2(midpoints), midpoints)
    np.testing.assert_allclose(_draw_scenarios(tmp_path, "pv_mw").max(axis=0), expected, atol=0.1)


def test_quarter_hours_are_default_after_switch_and_keep_historical_shape(tmp_path):
    monday = date(2025, 10, 20)
    plant = 'name = "empty"'
    hourly = generate_week_prices(monday, 0)
    within = np.array([3, 1, -1, -3])
    recent = hourly["2025-09-30 22:00Z":].resample("15min").ffill()
    recent = recent.reindex(
        pd.date_range(recent.index[0], periods=len(recent) + 3, freq="15min")
    ).ffill()
    crossing = pd.concat([hourly[:"2025-09-30 21:00Z"], recent + np.resize(within, len(recent))])
    assert _run_scenarios(tmp_path, plant, monday=monday, prices=crossing).json["hours"] == 169
    quarters = _draw_scenarios(tmp_path, "price_eur_per_mwh").reshape(200, 169, 4)
    np.testing.assert_allclose(
        (quarters - quarters.mean(axis=2, keepdims=True)).mean(axis=(0, 1)), within, rtol=0.25
    )
    _run_scenarios(tmp_path, plant, "--resolution", "1h", monday=monday, prices=crossing)
    np.testing.assert_allclose(
        quarters.mean(axis=2), _draw_scenarios(tmp_path, "price_eur_per_mwh")
    )
    assert any(
        "FLAT" in warning
        for warning in _run_scenarios(tmp_path, plant, monday=monday).json["warnings"]
    )


def test_outages_use_plant_timezone_and_inclusive_end_date(tmp_path):
    outages = "0\noutages = [{ start = 2024-06-10T08:00:00, end = 2024-06-11 }, "
    outages += '{ start = "2024-06-14 00:30Z", end = "2024-06-14 01:00Z" }]'
    (unit,) = read_plant_file(write_plant(tmp_path, hot_start_eur=outages)).thermal
    assert np.flatnonzero(unit.usable_hours(Horizon.week(MONDAY)) == 0).tolist() == [
        *range(8, 48),
        98,
    ]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (["--risk", "expected-excess", "--target", 455, "--beta", 2], 595),
        (["--risk", "excess-probability", "--target", 455, "--beta", 8], 596),
        (["--risk", "semideviation"], 588),
        (["--beta", 0, "--alpha", 0.5, "--cvar-floor", 550], 590),
        (["--cvar-floor", 600], (4, "cvar_floor_eur")),
        (["--risk", "semideviation", "--beta", 2], (2, "from 0 to 1")),
        (["--risk", "expected-excess"], (2, "--target")),
        (["--target", 5], (2, "has no target")),
    ],
)
def test_risk_flags(tmp_path, options, expected):
    plant = tmp_path / "p.toml"
    plant.write_text(
        PV.replace("= 10", "= 12")
        + '[[contract]]\nname = "A"\nsell = [{ mw = 30, eur_per_mwh = 49 }]'
    )
    path = tmp_path / "s.csv"
    path.write_text(
        "scenario,time,price_eur_per_mwh,pv_mw\n1,2024-06-10T12:00Z,30,12\n2,2024-06-10T12:00Z,70,12\n"
    )
    result = vpp("solve", plant, "--scenarios", path, "--json", *options)
    if isinstance(expected, tuple):
        result.assert_error(*expected)
    else:
        assert result.json["objective_eur"] == pytest.approx(expected)
