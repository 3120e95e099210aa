"""Test parsing and merging of OMIE and ESIOS price files."""

import json
import zipfile
from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage import files as inputs
from storage.sources.prices.history import HistoryWindow
from tests.support.commands import vpp
from tests.support.servers import build_omie_report

DAY = date(2024, 1, 10)


def build_daily_file(directory, day=DAY, periods=24, revision=1, base=50, header="MARGINALPDBC;"):
    rows = [f"{day:%Y;%m;%d};{n};{base + n + 0.5};{base + n};" for n in range(1, periods + 1)]
    path = directory / f"marginalpdbc_{day:%Y%m%d}.{revision}"
    path.write_text("\n".join([header, *rows, "*\n"]))
    return path


def read_values(result):
    return result.table["price_eur_per_mwh"].tolist()


def test_portugal_is_first_in_daily_files_and_second_in_reports(tmp_path):
    report = tmp_path / "anything"
    report.write_bytes(build_omie_report(DAY, np.arange(51, 75)))
    assert (
        read_values(vpp("prices", build_daily_file(tmp_path)))
        == read_values(vpp("prices", report))
        == list(range(51, 75))
    )
    assert read_values(vpp("prices", build_daily_file(tmp_path), "--zone", "pt"))[0] == 51.5
    assert read_values(vpp("prices", report, "--zone", "PT"))[0] == 52


def test_cents_per_kilowatt_hour_are_converted(tmp_path):
    report = tmp_path / "old.txt"
    report.write_bytes(build_omie_report(date(2009, 6, 1), [3.997] * 24, "Cent/kWh"))
    assert read_values(vpp("prices", report)) == [39.97] * 24


@pytest.mark.parametrize(
    ("day", "periods", "first", "last"),
    [
        (date(2024, 3, 31), 23, "2024-03-30T23:00", "2024-03-31T21:00"),
        (date(2024, 10, 27), 25, "2024-10-26T22:00", "2024-10-27T22:00"),
        (date(2026, 3, 29), 92, "2026-03-28T23:00", "2026-03-29T21:45"),
        (date(2025, 10, 26), 100, "2025-10-25T22:00", "2025-10-26T22:45"),
    ],
)
def test_periods_count_elapsed_time(tmp_path, day, periods, first, last):
    lines = vpp("prices", build_daily_file(tmp_path, day, periods)).out.splitlines()
    assert lines[:2] == ["time,price_eur_per_mwh", f"{first}:00Z,51"]
    assert lines[-1] == f"{last}:00Z,{50 + periods}"


def test_history_across_quarter_hour_switch_round_trips(tmp_path):
    build_daily_file(tmp_path, date(2025, 9, 30), base=-10)
    build_daily_file(tmp_path, date(2025, 10, 1), 96)
    printed = vpp("prices", tmp_path)
    assert read_values(vpp("prices", tmp_path, "--resolution", "1h"))[23:26] == [14, 52.5, 56.5]
    assert read_values(vpp("prices", tmp_path, "--resolution", "15min"))[:5] == [-9, -9, -9, -9, -8]
    table = tmp_path / "table.csv"
    table.write_text(printed.out)
    assert vpp("prices", table).out == vpp("prices", tmp_path).out == printed.out


def test_latest_revision_wins_and_concatenated_files_are_split(tmp_path):
    files = [
        build_daily_file(tmp_path, revision=2, base=60),
        build_daily_file(tmp_path),
        build_daily_file(tmp_path, date(2024, 1, 11)),
    ]
    archive = tmp_path / "archive.bin"
    with zipfile.ZipFile(archive, "w") as packed:
        for file in files:
            packed.write(file, f"deep/{file.name}")
        packed.writestr("readme.txt", "hello")
    concatenated = tmp_path / "glued"
    concatenated.write_text(files[0].read_text().strip() + files[2].read_text())
    from_zip = vpp("prices", archive)
    assert (
        read_values(from_zip)
        == read_values(vpp("prices", concatenated))
        == [*range(61, 85), *range(51, 75)]
    )
    assert "skipped" in from_zip.err


@pytest.mark.parametrize(
    "corruption",
    [
        lambda text: text[:-9],
        lambda text: text.replace(";55;", ";x;"),
        lambda text: text.replace("10;5;", "10;6;"),
    ],
    ids=["cut", "word", "repeat"],
)
def test_corrupt_day_is_rejected_and_can_be_skipped(tmp_path, corruption):
    path = build_daily_file(tmp_path)
    path.write_text(corruption(path.read_text()))
    build_daily_file(tmp_path, date(2024, 1, 11))
    vpp("prices", tmp_path).assert_error(2, path.name, "--skip-bad-days")
    assert len(vpp("prices", tmp_path, "--skip-bad-days").table) == 24


def test_quarter_hourly_file_truncated_to_24_rows_is_not_hourly(tmp_path):
    path = build_daily_file(tmp_path, date(2025, 11, 3))
    path.write_text(path.read_text().replace("*", ""))
    vpp("prices", path).assert_error(2, "24 periods", "96")


def test_missing_days_and_conflicts_are_reported_by_date(tmp_path):
    first = build_daily_file(tmp_path)
    _ = build_daily_file(tmp_path, date(2024, 1, 13))
    assert "2024-01-11 to 2024-01-12" in vpp("prices", tmp_path).err
    other = tmp_path / "other.csv"
    other.write_text(vpp("prices", first).out.replace(",55\n", ",55.02\n"))
    vpp("prices", tmp_path).assert_error(2, "2024-01-10 disagree", first.name, other.name)


def test_intraday_never_mixes_with_day_ahead(tmp_path):
    session = tmp_path / "marginalpibc_2024011003.1"
    session.write_text("MARGINALPIBC;\n2024;01;10;13;-.81;-.81;\n*\n")
    assert vpp("prices", session).out.splitlines()[1:] == ["2024-01-10T11:00:00Z,-0.81"]
    vpp("prices", session, "--market", "day-ahead").assert_error(2, "intraday-3")
    build_daily_file(tmp_path)
    assert read_values(vpp("prices", tmp_path)) == list(range(51, 75))
    assert read_values(vpp("prices", tmp_path, "--market", "intraday-3")) == [-0.81]


def test_leading_intraday_columns_belong_to_previous_day(tmp_path):
    report = tmp_path / "session"
    report.write_text(
        "OMIE - Mercado de electricidad;x;;02/01/2009;Precio del mercado intradiario (cent/kWh) - "
        "Sesión - Nº 1;\n"
        ";23;24;1;\nPrecio marginal en el sistema español (Cent/kWh);;4,5;5,1;\n;;;;\n",
        "latin-1",
    )
    assert vpp("prices", report).out.split()[1:] == [
        "2009-01-01T22:00:00Z,45",
        "2009-01-01T23:00:00Z,51",
    ]


def _build_export(path, times, indicator=600):
    rows = [
        f"{indicator};Precio;{geo};x;{40 + geo};{time.isoformat()}"
        for time in times.tz_convert("Europe/Madrid")
        for geo in (1, 2, 3)
    ]
    path.write_text("\n".join(["id;name;geoid;geoname;value;datetime", *rows]))
    return path


def test_esios_export_selects_zone_and_rejects_summed_hour(tmp_path):
    hours = HistoryWindow(date(2015, 10, 24), date(2015, 10, 25)).hours
    assert (
        read_values(vpp("prices", _build_export(tmp_path / "a", hours), "--zone", "PT"))
        == [41] * 49
    )
    summed = vpp("prices", _build_export(tmp_path / "b", hours.delete(27)))
    assert read_values(summed) == [43] * 24
    assert "2015-10-25" in summed.err
    assert "their sum" in summed.err
    assert (
        len(vpp("prices", tmp_path / "b", build_daily_file(tmp_path, date(2015, 10, 25), 25)).table)
        == 49
    )
    vpp("prices", _build_export(tmp_path / "c", hours, 1001)).assert_error(2, "retail tariff")


def test_hourly_api_response_after_switch_is_rejected(tmp_path):
    hours = HistoryWindow(date(2025, 10, 2), date(2025, 10, 2)).hours
    rows = [{"value": 400.0, "datetime_utc": hour.isoformat(), "geo_id": 3} for hour in hours]
    response = tmp_path / "reply"
    response.write_text(json.dumps({"indicator": {"id": 600, "values": rows}}))
    vpp("prices", response).assert_error(2, "sums of four")
    response.write_text(response.read_text()[:-30])
    vpp("prices", response).assert_error(2, "not a whole ESIOS")


def test_size_limits_apply_before_parsing(tmp_path, monkeypatch):
    huge = tmp_path / "huge.csv"
    with huge.open("wb") as file:
        file.truncate(inputs.MAX_TABLE_BYTES + 1)
    vpp("prices", huge).assert_error(2, "size limit of 200 MB")
    bomb = tmp_path / "bomb.zip"
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr("a", "0" * 3_000_000)
        packed.writestr("b", "0")
    monkeypatch.setattr(inputs, "MAX_ZIP_MEMBERS", 1)
    vpp("prices", bomb).assert_error(2, "zip limit")
    monkeypatch.setattr(inputs, "MAX_ZIP_BYTES", 2_000_000)
    vpp("prices", bomb).assert_error(2, "unpacked", "size limit")
    bomb.write_bytes(bomb.read_bytes()[:200])
    vpp("prices", bomb).assert_error(2, "damaged zip")


@pytest.fixture(scope="module")
def truth(real):
    quarters, hours = (
        pd.read_csv(path, index_col=0, parse_dates=True)
        for path in sorted((real / "data/prices").glob("*.csv"))
    )
    return pd.concat([hours[hours.index < quarters.index[0]], quarters])


@pytest.mark.parametrize(
    ("pattern", "zones", "count"),
    [
        ("omie/marginalpdbc", "ES PT", 32255),
        ("omie/*.zip", "ES PT", 8760 + 8784),
        ("omie/report_dayahead/[IP][Nr]*", "ES PT", 96 + 24 + 23 + 25),
        ("esios/web_export/*.csv", "ES", 2 * 8760 - 25),
        ("esios/web_export/*.xls", "ES", 8784),
        ("esios/api_json/[ip]*", "ES", 93 + 24 + 24),
    ],
)
def test_real_files_match_reference_prices(real, truth, pattern, zones, count):
    for zone in zones.split():
        read = vpp("prices", *(real / "data").glob(pattern), "--zone", zone).table.set_index("time")
        assert len(read) == count
        assert (read["price_eur_per_mwh"] == truth.loc[read.index, f"price_{zone.lower()}"]).all()


def test_real_files_of_other_quantities_are_not_read_as_day_ahead(real):
    data = real / "data"
    vpp("prices", data / "omie/report_dayahead/PMD_20221030.txt").assert_error(2, "gas-cap")
    vpp("prices", *data.glob("esios/api_json/PRICES*")).assert_error(2, "retail tariff")
    vpp("prices", data / "esios/intraday_2018").assert_error(2, "intraday-1 and", "--market")
    assert len(vpp("prices", data / "esios/intraday_2018/ID1_2018.csv").table) == 8760
    assert vpp("prices", data / "omie/marginalpibc_retyped/marginalpibc_2026081802.1").table.empty
    assert read_values(vpp("prices", data / "omie/report_dayahead/PMD_20030802.txt"))[0] == 45.53
