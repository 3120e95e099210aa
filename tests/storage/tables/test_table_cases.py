"""Expected results for every file under `cases/files` of the test data."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.files import InputFile
from storage.series.weekly import read_quotes
from storage.tables.parse_options import ParseOptions, TableOptions
from storage.weather.grids import Site
from storage.weather.observed_wind import read_observed_wind
from storage.weather.solar_history import read_solar_history
from tests.support.commands import EXAMPLES, vpp
from tests.support.publishers import encode_xls
from vpp_models import BadInputError, Horizon
from vpp_models.notices import Code

# By file: the expected error text, and the suggested option that gives the expected series.
REJECTED = {
    "daily_means.csv": ("daily", None),
    "placeholder_minus_999.csv": ("placeholder", None),
    "pvpc_1001.csv": ("retail tariff", None),
    "autumn_24_rows.csv": ("2024-10-27", "hours=clock"),
    "spring_last_hour_twice.csv": ("2025-03-30", "hours=elapsed"),
    "half_text_half_dates.xlsx": ("swapped day and month", "date_cells=swapped"),
}
# By file: its rows, and each member's speed.
WIND = {
    "wind_unit_km_per_h.csv": (6, [5]),
    "wind_NaN.csv": (5, [5]),
    "wind_history_one_blank.csv": (5, [5]),
    "wind_history_one_row_absent.csv": (5, [5]),
    "era5_1x1_area.nc": (6, [5]),
    "era5_timeseries.csv": (6, [5]),
    "era5_timeseries.nc": (6, [5]),
    "dynamical_names.nc": (4, [5, 5]),
    "history_height_in_name.csv": (6, [5]),
    "history_without_height.csv": (6, [5]),
    "open_meteo_ensemble.csv": (18, [5, 6, 7]),
    "open_meteo_ensemble.json": (12, [5, 6]),
    "ens_10m_control_10m_100m.grib2": (6, [5, 6, 7]),
}
SOLAR = {"pvgis.csv": "2023-06-13 10:00Z", "pvgis_header_renamed.csv": "2023-06-13 10:00Z"}
SOLAR["era5_ssrd.nc"] = "2025-06-12 23:00Z"
OBSERVED = {
    "quarter_hours.csv": [0, 20, 60, 80],
    "standstill_negative.csv": [0, 2, 6, 8],
    "power_mw_header.csv": [40] * 4,
}
QUOTES = {
    "quotes_nbsp.csv": ("week base", [66, 64]),
    "quotes_spanish_words.csv": ("base", [66.5]),
    "quotes_tab_in_name.csv": ("week base", [66]),
}
OTHERS = {
    "quotes_one_latin1_byte.csv",
    "kw_as_mw.csv",
    "naive_utc.csv",
    "ghi_hour_ending.csv",
    "prices",
}


@pytest.fixture(scope="module")
def cases(real):
    paths = (real / "cases/files").glob("*/*")
    return {path.name: path for path in paths if not path.name.endswith(".expected.csv")}


def _read_expected(path):
    return pd.read_csv(path.with_suffix(".expected.csv"), parse_dates=["time"]).to_numpy().tolist()


def _read_prices(*arguments):
    return vpp("prices", *arguments).table.to_numpy().tolist()


def test_price_files_match_expected_prices(cases):
    names = set(cases) - {*REJECTED, *WIND, *SOLAR, *OBSERVED, *QUOTES, *OTHERS}
    assert len(names) > 30
    for path in map(cases.get, sorted(names)):
        is_lisbon = path.parent.name == "lisbon-clock"
        options = ["--zone", "PT", "--timezone", "Europe/Lisbon"] if is_lisbon else []
        assert _read_prices(path, *options) == _read_expected(path), path.name


@pytest.mark.parametrize("name", REJECTED)
def test_error_names_reason_and_suggested_option_works(cases, name):
    expected_message, option = REJECTED[name]
    vpp("prices", cases[name]).assert_error(2, expected_message, option or "")
    if option:
        assert _read_prices(cases[name], "--table", f"{name}:{option}") == _read_expected(
            cases[name]
        )


@pytest.mark.parametrize("name", ["autumn_24_rows.csv", "spring_last_hour_twice.csv"])
def test_skipping_bad_days_keeps_no_shifted_day(cases, name):
    assert _read_prices(cases[name], "--skip-bad-days") == _read_expected(cases[name])[-24:]


def test_omie_report_is_read_from_binary_xls(cases, tmp_path):
    source = cases["report_saved_as.xlsx"]
    path = tmp_path / "report.XLS"
    path.write_bytes(encode_xls(openpyxl.load_workbook(source).active.values))
    assert _read_prices(path) == _read_expected(source)


def test_unrelated_file_in_directory_is_skipped(cases):
    assert _read_prices(cases["prices"]) == _read_expected(cases["marginalpdbcpt_20250613.1"])


@pytest.mark.parametrize("name", WIND)
def test_wind_files_match_expected_speeds(cases, name):
    arguments = ["wind", cases[name], "--lat", 41.6, "--lon", -1.1]
    if "without_height" in name:
        vpp(*arguments).assert_error(2, "height_m=100")
        arguments += ["--table", "height_m=100"]
    outcome = vpp(*arguments)
    table = outcome.table
    rows, speeds = WIND[name]
    assert len(table) == rows
    np.testing.assert_allclose(table["speed_m_per_s"], np.take(speeds, table["member"]), atol=1e-5)
    assert set(table["height_m"]) == {10 if name.endswith("grib2") else 100}
    assert ("14 km from the site" in outcome.err) == name.startswith(("era5", "open"))


@pytest.mark.parametrize("name", SOLAR)
def test_radiation_files_match_expected_irradiance(cases, name):
    hourly, _, _ = read_solar_history(
        [InputFile.from_path(cases[name])], ParseOptions(), Site(41.6, -1.1)
    )
    np.testing.assert_allclose(hourly, 500)
    assert hourly.index[0] == pd.Timestamp(SOLAR[name])


def test_solar_elevation_detects_hour_ending_radiation(cases):
    files = [InputFile.from_path(cases["ghi_hour_ending.csv"])]
    lisbon = Site(38.7, -9.2)
    with pytest.raises(BadInputError, match=r"1 h behind the sun.*stamps=end"):
        read_solar_history(files, ParseOptions(), lisbon)
    hourly, _, _ = read_solar_history(
        files, ParseOptions(tables=(TableOptions(stamps="end"),)), lisbon
    )
    assert hourly.idxmax() == pd.Timestamp("2025-01-13 12:00Z")


def _read_observed(path):
    farms = read_plant_file(EXAMPLES / "demo.toml").wind
    return read_observed_wind([InputFile.from_path(path)], farms, ParseOptions())


@pytest.mark.parametrize("name", OBSERVED)
def test_observed_files_match_expected_power(cases, name):
    quarters = Horizon(pd.Timestamp("2025-06-13", tz="UTC"), 4, 15)
    assert _read_observed(cases[name]).total_mw(quarters).tolist() == OBSERVED[name]


def test_observed_power_checks_capacity_and_reports_assumed_timezone(cases):
    with pytest.raises(BadInputError, match=r"above the farms' capacity.*unit=kW"):
        _read_observed(cases["kw_as_mw.csv"])
    assert [note.code for note in _read_observed(cases["naive_utc.csv"]).notes] == [
        Code.ASSUMED_CLOCK
    ]


@pytest.mark.parametrize("name", QUOTES)
def test_quote_files_match_expected_contract(cases, name):
    (contract,), _ = read_quotes(cases[name], date(2025, 6, 16), ParseOptions())
    assert (contract.name, [block.eur_per_mwh for block in contract.sell]) == QUOTES[name]


def test_quotes_with_mixed_encodings_are_rejected(cases):
    with pytest.raises(BadInputError, match="mixes text encodings"):
        read_quotes(cases["quotes_one_latin1_byte.csv"], date(2025, 6, 16), ParseOptions())
