"""Test national output from OMIE reports and tables, as files and from mock servers."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage.files import InputFile
from storage.sources.downloads.national_output import download_national_output
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.national_output.reader import read_national_output
from storage.sources.prices.history import HistoryWindow
from storage.tables.parse_options import ParseOptions
from tests.support import servers
from tests.support.servers import WEB_PAGE, Reply, build_technology_report, serve_http
from vpp_models import BadInputError, MissingDataError
from vpp_models.notices import Code

DAY = date(2024, 6, 9)
WINDOW = HistoryWindow(date(2024, 6, 7), DAY)
OUTPUT = pd.DataFrame(
    {"wind_mw": 5000.5 + np.arange(72), "solar_mw": 1000.5 * (np.arange(72) % 24)},
    WINDOW.hours.rename("time"),
)
REPORT = build_technology_report(DAY, OUTPUT["wind_mw"][48:], OUTPUT["solar_mw"][48:])
LATE = pd.Timestamp("2030-01-01", tz="UTC")


def read_known_hours(*contents, name="wind_mw", window=WINDOW, issue_time=LATE):
    files = [InputFile.from_bytes(f"file{n}", content) for n, content in enumerate(contents)]
    return read_national_output(files, ParseOptions()).select_known_hours(
        name, window.hours, issue_time
    )


@pytest.mark.parametrize(
    ("day", "periods"),
    [
        (date(2024, 3, 31), 23),
        (date(2024, 10, 27), 25),
        (date(2025, 10, 15), 96),
        (date(2025, 10, 26), 100),
        (date(2026, 3, 29), 92),
    ],
)
def test_report_gives_hourly_power_for_every_day_length(day, periods):
    wind_mw = 12_000.5 + 2 * np.arange(periods)
    report = build_technology_report(day, wind_mw, np.arange(periods) // (periods - 4) * 0.4)
    window = HistoryWindow(day, day)
    wind = read_known_hours(report, window=window)
    assert wind.index.equals(window.hours)
    assert wind["value"].tolist() == wind_mw.reshape(len(window.hours), -1).mean(axis=1).tolist()
    solar_mw = read_known_hours(report, name="solar_mw", window=window)["value"]
    assert (solar_mw.iloc[0], solar_mw.iloc[-1]) == (0, pytest.approx(0.4))


def test_known_at_is_price_publication_or_end_of_measured_hour():
    published_at = pd.Timestamp("2024-06-08 13:00", tz="Europe/Madrid")
    assert (
        read_known_hours(REPORT, issue_time=published_at)["known_at"].tolist()
        == [published_at] * 24
    )
    assert read_known_hours(REPORT, issue_time=published_at - pd.Timedelta(seconds=1)).empty
    quarters = OUTPUT.resample("15min").ffill().add(np.resize([0, 2, 4, 6], 285), axis=0)
    measured = read_known_hours(
        quarters.to_csv().encode(), issue_time=pd.Timestamp("2024-06-07 08:45Z")
    )
    assert measured["value"].tolist() == (OUTPUT["wind_mw"][:10] + 3).tolist()
    assert (measured["known_at"] == measured.index + pd.Timedelta(hours=1)).all()


@pytest.mark.parametrize(
    "content",
    [
        REPORT.decode("latin-1").replace("Periodo", "Hora").encode(),
        REPORT.decode("latin-1").replace(";", "\t").encode("utf-16"),
        REPORT.replace(b".", b"").replace(b"09/06", b"9/6"),
        OUTPUT[48:].to_csv().encode(),
        OUTPUT[:47:-1].rename(columns=str.upper).to_csv(sep=";", decimal=",").encode("utf-16"),
    ],
    ids=["older", "utf-16 tabs", "saved again", "table", "spanish table"],
)
def test_format_variants_give_equal_output(content):
    for name in OUTPUT:
        assert read_known_hours(content, name=name)["value"].tolist() == OUTPUT[name][48:].tolist()


@pytest.mark.parametrize(
    ("contents", "reason"),
    [
        ([REPORT[: REPORT.index(b"09/06/2024;24")]], "23 rows for 2024-06-09"),
        ([REPORT[: REPORT.index(b"23.011,5") + 2]], "line 27: the row is cut short"),
        ([REPORT.replace(b"2024;7;", b"2024;8;")], "not one for each of its 24 hours"),
        ([REPORT.replace(b"5.050,5", b"5050.5")], "'5050.5' is not a number"),
        ([build_technology_report(DAY, [0] * 24, [1] * 24)], "no wind in any period"),
        ([build_technology_report(DAY, [1] * 24, [1] * 24, "Portugal")], "Portugal's report"),
        (
            [REPORT, build_technology_report(DAY, [1] * 24, [1] * 24, "Mercado Ibérico")],
            "all of Iberia",
        ),
        ([REPORT, REPORT.replace(b"5.050,5", b"6.050,5")], "file0 and file1 disagree on wind_mw"),
        ([(OUTPUT / 1000).to_csv().encode()], "never passes 5.07"),
        ([(OUTPUT * 1000).to_csv().encode()], "check it and its unit"),
        ([OUTPUT[::24].to_csv().encode()], "over an hour apart"),
        ([OUTPUT.add_prefix("x").to_csv().encode()], "needs time, wind_mw and solar_mw"),
    ],
)
def test_invalid_output_raises_with_reason(contents, reason):
    with pytest.raises(BadInputError, match=reason):
        read_known_hours(*contents)


def test_invalid_file_in_directory_is_skipped_with_notice():
    stray = replace(InputFile.from_bytes("notes.txt", b"some words"), named=False)
    (notice,) = read_national_output(
        [stray, InputFile.from_bytes("day", REPORT)], ParseOptions()
    ).notices
    assert notice.code is Code.FILE_SKIPPED
    assert "notes.txt" in notice


def download_known_hours(source, **settings):
    files, notices = download_national_output(
        DownloadSettings(**settings), source, WINDOW.days, lambda *_: None
    )
    output = read_national_output(files, ParseOptions())
    return {name: output.select_known_hours(name, WINDOW.hours, LATE) for name in OUTPUT}, notices


def test_omie_refetches_only_missing_days(tmp_path):
    with serve_http(servers.omie_technologies(OUTPUT)) as server:
        server.script += [Reply(WEB_PAGE), Reply(REPORT)]
        output, (notice,) = download_known_hours("omie", omie_url=server.url, cache_dir=tmp_path)
        assert output["wind_mw"]["value"].tolist() == OUTPUT["wind_mw"][48:].tolist()
        assert "is not the report of 2024-06-08" in notice
        output, _ = download_known_hours("omie", omie_url=server.url, cache_dir=tmp_path)
    assert output["solar_mw"]["value"].tolist() == OUTPUT["solar_mw"].tolist()
    assert len(server.requests) == 3 + 2
    with (
        serve_http(lambda _: None) as empty,
        pytest.raises(MissingDataError, match="OMIE has no wind and solar output"),
    ):
        download_known_hours("omie", omie_url=empty.url, cache_dir=tmp_path)


def test_esios_forecasts_are_known_on_previous_day(tmp_path, monkeypatch):
    monkeypatch.setenv("ESIOS_TOKEN", "token")
    wind, solar = (servers.esios(OUTPUT[name], "token") for name in OUTPUT)
    responses = {"1777": wind, "1779": solar}
    with serve_http(lambda request: responses[request.url.split("/")[2][:4]](request)) as server:
        download_known_hours("esios", esios_url=server.url, cache_dir=tmp_path)
        output, _ = download_known_hours("esios", esios_url=server.url, cache_dir=tmp_path)
    assert len(server.requests) == 2
    for name in OUTPUT:
        assert output[name]["value"].tolist() == OUTPUT[name].tolist()
        assert output[name]["known_at"].iloc[-1] == pd.Timestamp("2024-06-08 11:00Z")
