"""Reading wind from GRIB and NetCDF files, and interpolating it to a site."""

from datetime import UTC, datetime, timedelta

import cfgrib
import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from storage.weather.grib import Field
from storage.weather.grib_writer import encode_wind
from storage.weather.grids import Site, compute_bilinear_stencil
from tests.support.commands import vpp
from tests.support.servers import encode_wind_message, get_expected_u

RUN = datetime(2024, 6, 9, tzinfo=UTC)


def write_grib(
    path, members=(0, 1, 2), steps=(0, 6, 12, 18), names=("100u", "100v"), run=RUN, skip=()
):
    expected = [(step, member, name) for step in steps for member in members for name in names]
    path.write_bytes(
        b"".join(encode_wind_message(run, *field) for field in expected if field not in skip)
    )
    return path


def run_wind(*paths, lat=41.6, lon=-1.1):
    return vpp("wind", *paths, "--lat", lat, "--lon", lon)


def _assert_expected_speeds(table):
    steps_h = (table["time"] - RUN) / pd.Timedelta(hours=1)
    np.testing.assert_allclose(
        table["speed_m_per_s"], get_expected_u(table["member"], steps_h), atol=1e-5
    )


def test_members_and_heights_merge_across_files_in_read_only_directory(tmp_path):
    write_grib(tmp_path / "u", names=("10u", "100u"))
    write_grib(tmp_path / "v", names=("100v", "10v"))
    tmp_path.chmod(0o555)
    outcome = run_wind(tmp_path, lon=358.9)
    tmp_path.chmod(0o755)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["u", "v"]
    assert list(outcome.table.columns) == ["member", "time", "height_m", "speed_m_per_s"]
    assert len(outcome.table) == 3 * 4 * 2
    _assert_expected_speeds(outcome.table)
    assert "3 of the 51 members" in outcome.err


def test_grib_1_matches_grib_2(tmp_path):
    messages = cfgrib.FileStream(
        str(write_grib(tmp_path / "new", members=[0], names=("10u", "10v")))
    )
    with (tmp_path / "old").open("wb") as file:
        for _, message in messages.items():
            eccodes.codes_set(message.codes_id, "edition", 1)
            message.write(file)
    assert (tmp_path / "old").read_bytes()[7] == 1
    _assert_expected_speeds(run_wind(tmp_path / "old").table)


@pytest.mark.parametrize(
    "longitudes",
    [np.arange(0, 360, 10.0), np.arange(-180, 180, 10.0), np.arange(180, 540, 10.0) % 360],
)
@pytest.mark.parametrize("east", [-7.9, 355, 3, 175])
def test_interpolation_handles_longitude_wraparound(longitudes, east):
    lat, lon = (axis.ravel() for axis in np.meshgrid([50.0, 40, 30], longitudes, indexing="ij"))
    points, weights = compute_bilinear_stencil(lat, lon, Site(42.5, east))
    assert weights @ lat[points] == pytest.approx(42.5)
    assert weights @ ((lon[points] - east + 180) % 360 - 180) == pytest.approx(0, abs=1e-9)
    assert np.ptp((lon[points] - east + 180) % 360) == pytest.approx(10)


def test_reduced_grid_is_interpolated_within_each_row():
    lat = np.array([40.0] * 3 + [42.0] * 2)
    lon = np.array([0.0, 1, 2, 0, 2])
    points, weights = compute_bilinear_stencil(lat, lon, Site(40.5, 1.5))
    assert weights @ (3 * lat + lon)[points] == pytest.approx(3 * 40.5 + 1.5)


@pytest.mark.parametrize(
    ("options", "code", "expected_message"),
    [
        ({"names": ["100u"]}, 2, ["u but no v"]),
        ({"skip": [(6, 1, "100v")]}, 2, ["no v", "member 1", "06:00"]),
        ({"members": [0, 1, 3]}, 3, ["member 2 is missing"]),
        ({"skip": [(6, 1, "100u"), (6, 1, "100v")]}, 3, ["member 1 is missing the step"]),
        ({"steps": [0, 6, 18]}, 3, ["step is missing between"]),
        ({"steps": [0, 3, 9, 12]}, 3, ["step is missing between"]),
    ],
)
def test_incomplete_ensemble_is_rejected(tmp_path, options, code, expected_message):
    run_wind(write_grib(tmp_path / "w", **options)).assert_error(code, *expected_message)


@pytest.mark.parametrize("last_message_bytes", [2, 10, 150])
def test_truncated_file_is_rejected(tmp_path, last_message_bytes):
    path = write_grib(tmp_path / "w")
    path.write_bytes(
        path.read_bytes() + encode_wind_message(RUN, 24, 0, "100u")[:last_message_bytes]
    )
    run_wind(path).assert_error(2, "cut off")


@pytest.mark.parametrize("site", [{"lat": 45.1}, {"lon": -7.9}, {"lon": 179}])
def test_site_outside_grid_is_rejected(tmp_path, site):
    run_wind(write_grib(tmp_path / "w"), **site).assert_error(
        2, "outside", "latitude 38 to 45, longitude -6 to 3"
    )


def test_newest_run_is_selected_by_default(tmp_path):
    write_grib(tmp_path / "a")
    write_grib(tmp_path / "b", run=RUN + timedelta(hours=12))
    assert run_wind(tmp_path).table["time"].min() == RUN + timedelta(hours=12)
    _assert_expected_speeds(run_wind(tmp_path, "--run", "2024-06-09").table)


def test_conflicting_duplicate_messages_are_rejected(tmp_path):
    other = encode_wind(
        Field(RUN, 100, 1, RUN, "u"),
        np.array([42.0, 41]),
        np.array([-2.0, -1]),
        np.full((2, 2), 9.0),
    )
    (tmp_path / "other").write_bytes(other)
    run_wind(write_grib(tmp_path / "w"), tmp_path / "other").assert_error(2, "disagree")


@pytest.mark.parametrize("layout", ["cfgrib", "valid_time", "classic"])
def test_netcdf_matches_grib(tmp_path, layout):
    source = write_grib(tmp_path / "w", members=[1, 2, 3])
    with xr.open_dataset(source, engine="cfgrib", indexpath="", decode_timedelta=True) as opened:
        dataset = opened.load()
    if layout != "cfgrib":
        dataset = (
            dataset.swap_dims(step="valid_time")
            .drop_vars(["step", "time"])
            .rename(latitude="lat", longitude="lon")
        )
    dataset.to_netcdf(tmp_path / "w.nc", format="NETCDF3_CLASSIC" if layout == "classic" else None)
    table = run_wind(tmp_path / "w.nc").table
    assert len(table) == 12
    _assert_expected_speeds(table)
    run_wind(tmp_path / "w.nc", lat=10).assert_error(2, "outside")
    (tmp_path / "w.nc").write_bytes((tmp_path / "w.nc").read_bytes()[:-900])
    run_wind(tmp_path / "w.nc").assert_error(2, "cut off")


@pytest.mark.parametrize(
    ("pattern", "site", "last", "components"),
    [
        ("data/wind/opendata*", (41.75, -1), "height_m == 10", (2.64188, -0.39470)),
        ("data/wind/s2s*", (42, 358.5), "height_m == 10", (0.99174, -0.18646)),
        ("data/wind/tigge_pf*", (40, 0), "member == 42", (4.83761, -11.75761)),
        ("data/wind/tigge_reduced*", (41.6, -1.1), "height_m == 10", (1, 1)),
        ("data/wind/hres*", (52, -1), "height_m == 100", (5.70999, 1.97726)),
        ("data/wind/analysis*", (40, -20), "height_m == 10", (2.05412, -8.71104)),
        (
            "reference/ensemble-week1*",
            (41.5, -1),
            "member == 7 and time <= '2014-08-26 00:00Z'",
            (2.01894, 1.64007),
        ),
    ],
)
def test_real_files_give_their_reference_values(real, pattern, site, last, components):
    table = run_wind(*real.glob(pattern), lat=site[0], lon=site[1]).table
    assert table.query(last)["speed_m_per_s"].iloc[-1] == pytest.approx(
        np.hypot(*components), abs=2e-5
    )


@pytest.mark.parametrize(
    ("pattern", "reason"),
    [
        ("ens_gust_50*", "gusts"),
        ("ens_gust_51*", "gusts"),
        ("ens_mean*", "ensemble mean"),
        ("ens_pf_u*", "u on pressure levels"),
        ("era5*", "v on pressure levels"),
        ("nowind*", "z (no wind)"),
        ("hres*", "outside"),
        ("tigge_reduced_gg_10u*", "no v"),
    ],
)
def test_error_lists_contents_of_real_files_without_wind(real, pattern, reason):
    run_wind(*(real / "data/wind").glob(pattern)).assert_error(2, reason)
