"""Test the readers and downloads of intraday and aFRR results."""

import numpy as np
import pandas as pd
import pytest

from storage.files import InputFile, find_files
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import UnavailableError
from storage.sources.downloads.prices import download_prices
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.market_results import get_source_market, read_market_results
from storage.tables.parse_options import ParseOptions, TableOptions
from tests.support import servers
from tests.support.commands import vpp
from tests.support.market_servers import encode_intraday_file, omie_intraday
from tests.support.servers import Reply, serve_http
from vpp_models import BadInputError
from vpp_models.notices import Code

TOKEN = "s3cret-token"
DAYS = list(pd.date_range("2025-10-24", "2025-10-27").date)  # the third has 100 quarter-hours
TIMES = pd.date_range("2025-10-23 22:00Z", "2025-10-27 23:00Z", freq="15min", inclusive="left")
PRICES = pd.Series(np.arange(len(TIMES)) / 4 - 0.75, TIMES)
CAPACITY_HEADER = "capacity_up_eur_per_mw_h,capacity_down_eur_per_mw_h"


def read_text(text, market="afrr", zone="ES", **options):
    content = text.encode()
    parse_options = ParseOptions(tables=(TableOptions(**options),))
    return read_market_results(
        [InputFile.from_bytes("f.csv", content)], market, zone, parse_options
    )


def build_table(header, cells, start="2026-01-05 00:00Z", step="h"):
    times = pd.date_range(start, periods=24, freq=step)
    return f"time,{header}\n" + "".join(f"{time.isoformat()},{cells}\n" for time in times)


def build_export(indicator, start, step):
    times = pd.date_range(start, periods=24, freq=step, tz="Europe/Madrid")
    rows = (f"{indicator};Precio;8741;Península;5;{time.isoformat()}\n" for time in times)
    return "id;name;geoid;geoname;value;datetime\n" + "".join(rows)


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        (CAPACITY_HEADER, {}, [6, 4]),
        ("Banda a bajar (€/MW/h),Banda a subir (€/MW/h)", {}, [4, 6]),
        ("capacity_up_eur_per_mw_15min,capacity_down_eur_per_mw_15min", {}, [24, 16]),
        ("capacity_up,capacity_down", {"unit": "EUR/MW/15min"}, [24, 16]),
        ("afrr_band_eur_mw,day_ahead_eur_mwh", {"unit": "EUR/MW/h"}, [6, 6]),
    ],
)
@pytest.mark.parametrize("step", ["h", "15min"])
def test_capacity_price_is_converted_from_its_stated_unit(header, options, expected, step):
    quarters = read_text(build_table(header, "6,4", step=step), **options).quarters
    assert quarters[["afrr-up", "afrr-down"]].drop_duplicates().to_numpy().tolist() == [expected]
    assert len(quarters) == (96 if step == "h" else 24)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (build_table("capacity_up,capacity_down", "6,4"), "factor of 4"),
        (build_table("capacity_up_eur_per_mw,capacity_down_eur_per_mw", "6,4"), "factor of 4"),
        ("EUR/MWh\n" + build_table("band,energy_up_price", "6,4"), "factor of 4"),
        (build_export(634, "2025-06-02", "h"), "factor of 4"),
        (build_export(634, "2023-06-02", "15min"), "factor of 4"),
        (build_export(600, "2025-06-02", "h"), "not of aFRR"),
        (build_export(680, "2025-06-02", "h"), "sums of four"),
        (build_table("capacity_up_eur_per_mw_h", "6"), "no capacity price for afrr-down"),
        (build_table(f"{CAPACITY_HEADER},activation_up_share", "6,4,8"), "write 8% as 0.08"),
        (build_table(f"{CAPACITY_HEADER},activated_up_mwh", "6,4,8"), "allocated_up_mw"),
        (build_table(f"{CAPACITY_HEADER},currency", "6,4,GBP"), "not in euros"),
        (build_table(f"{CAPACITY_HEADER},zone", "6,4,PT"), "not the plant's zone"),
    ],
    ids=range(12),
)
def test_ambiguous_reserve_table_raises(text, message):
    with pytest.raises(BadInputError, match=message):
        read_text(text)


def test_share_is_activated_energy_over_allocated_capacity():
    header = f"{CAPACITY_HEADER},activated_up_mwh,allocated_up_mw,Energy price up (cent/kWh),x_down"
    results = read_text(build_table(header, "6,4,25,1000,9,1", step="15min"))
    assert results.quarters.iloc[0].tolist() == [6, 4, 0.1, 90]
    assert [notice.code for notice in results.notices] == [Code.COLUMN_SKIPPED]


def test_single_hourly_esios_price_applies_to_both_sides():
    assert read_text(build_export(634, "2018-06-02", "h")).quarters.iloc[0].tolist() == [5, 5]


@pytest.mark.parametrize(
    "text",
    ["MARGINALPIBC;\r\n*\r\n", "time,price_eur_per_mwh\n", build_table("price", "")],
    ids=range(3),
)
def test_empty_auction_has_no_results_and_no_defects(text):
    results = read_text(text, "ida1")
    assert (len(results.quarters), results.defects) == (0, [])


def test_truncated_intraday_file_is_a_defect(tmp_path):
    lines = encode_intraday_file(DAYS[0], PRICES).splitlines(keepends=True)
    (tmp_path / "marginalpibc_2025102401.1").write_bytes(b"".join(lines[:50]))
    results = read_market_results(find_files([tmp_path]), "ida1", "ES", ParseOptions())
    assert (len(results.quarters), results.defects[0].day) == (0, DAYS[0])


@pytest.fixture
def download(tmp_path, monkeypatch):
    """Start a stand-in for both services. Return a function that downloads `DAYS` from it."""
    with serve_http(None) as server:
        monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path))
        monkeypatch.setenv("VPP_ATTEMPTS", "2")
        monkeypatch.setenv("ESIOS_TOKEN", TOKEN)
        monkeypatch.setenv("VPP_OMIE_URL", server.url)
        monkeypatch.setenv("VPP_ESIOS_URL", server.url)

        def download_results(source, market, zone="ES"):
            selector = VersionSelector()
            name = get_source_market(market)
            settings = DownloadSettings.from_environment()
            files = download_prices(settings, source, DAYS, lambda *_: None, zone, name, selector)
            results = read_market_results(files, market, zone, ParseOptions())
            return results.quarters, [each.code for each in (*results.notices, *selector.notices)]

        download_results.server = server
        yield download_results


def test_omie_download_handles_empty_absent_and_revised_files(download):
    afternoons = PRICES[TIMES.tz_convert("Europe/Madrid").hour >= 12]
    published = afternoons.drop(afternoons["2025-10-25"].index)
    download.server.handler = omie_intraday({3: published}, [DAYS[3]], {DAYS[2]: 2})
    quarters, codes = download("omie", "ida3", "PT")
    assert quarters["ida3"].to_dict() == (published[:"2025-10-26"] + 1).to_dict()
    assert codes == [Code.PRICES_MISSING]
    request_count = len(download.server.requests)
    assert download("omie", "ida3")[0]["ida3"].tolist() == published[:"2025-10-26"].tolist()
    assert len(download.server.requests) == request_count == 9 + 2 + 1 + 1


def test_truncated_download_is_neither_an_empty_auction_nor_cached(download):
    download.server.handler = lambda _: Reply(b"MARGINALPIBC;\r\n")
    with pytest.raises(UnavailableError, match="not a complete marginalpibc"):
        download("omie", "ida1")
    download.server.handler = omie_intraday({1: PRICES})
    assert download("omie", "ida1")[0]["ida1"].tolist() == PRICES.tolist()


def test_esios_auction_with_no_values_is_empty_and_hourly_sums_are_defects(download):
    download.server.handler = servers.esios(PRICES[:0], TOKEN)
    assert download("esios", "ida2")[0].empty
    download.server.handler = servers.esios(PRICES.resample("h").sum(), TOKEN)
    span = "--from", DAYS[0], "--to", DAYS[0], "--source", "esios"
    vpp("download", *span, "--market", "ida2").assert_error(2, "sums of four")


def test_esios_reserve_download_converts_quarter_hourly_price(download):
    values = {2130: 6.5, 634: 4.1, 632: 1000, 633: 800, 680: 20, 681: 20, 682: 90, 683: 30}
    series = {indicator: pd.Series(float(value), TIMES) for indicator, value in values.items()}
    series[683] = series[683][np.arange(len(TIMES)) % 3 < 2]
    download.server.handler = servers.esios(None, TOKEN, series)
    for _ in range(2):
        quarters, codes = download("omie", "afrr")
        assert quarters.iloc[0].tolist() == pytest.approx([26, 16.4, 0.08, 0.1, 90, 30])
        assert (len(quarters), codes) == (len(TIMES), [Code.UNIT_CONVERTED])
    assert len(download.server.requests) == len(values)
    table = vpp("download", "--from", DAYS[0], "--to", DAYS[0], "--market", "afrr").table
    assert table["capacity_up_eur_per_mw_h"].tolist() == [26] * 96
    with pytest.raises(BadInputError, match="only for Spain"):
        download("esios", "afrr", "PT")


@pytest.mark.slow
def test_real_files_are_read_as_published(real):
    def read_file(name, market, **options):
        parse_options = ParseOptions(tables=(TableOptions(**options),))
        return read_market_results(find_files([real / "data" / name]), market, "PT", parse_options)

    table = read_file("market/ida1_2025_2026.csv", "ida1").quarters["ida1"]
    files = read_file("omie/marginalpibc", "ida1").quarters["ida1"]
    assert len(files) == 96 + 100
    assert files.tolist() == table[files.index].tolist()
    assert read_file("market/afrr_pt_2026.csv", "afrr").quarters.iloc[-1].tolist() == [8.56, 2.24]
    spain = read_file("market/imbalance_afrr_es_hourly_2014_2018.csv.gz", "afrr", unit="EUR/MW/h")
    assert spain.quarters.iloc[0].tolist() == pytest.approx(
        [69.01, 69.01, 57.2 / 700, 209.8 / 600, 26, 0]
    )
    assert all(defect.known for defect in spain.defects)
