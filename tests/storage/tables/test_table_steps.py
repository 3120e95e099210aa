"""Each step of the table reader applies the file's metadata and rejects ambiguous input."""

import io
import json
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flows.overrides import Overrides, load_settings
from storage.files import InputFile
from storage.series.series_tables import read_series
from storage.tables.parse_options import ParseOptions, TableOptions
from storage.tables.time_names import parse_time_name
from storage.tables.timezones import extract_timezones
from storage.tables.units import PRICE
from storage.weather.grids import Site
from storage.weather.observed_wind import read_observed_power, read_observed_wind
from storage.weather.solar_history import read_solar_history
from storage.weather.wind import read_wind
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Week
from tasks.reports.manifest import create_manifest
from tests.support import publishers
from tests.support.commands import vpp
from tests.support.layouts import (
    CLOCK_LAYOUTS,
    LocalPeriods,
    build_distinct_prices,
    convert_to_price_rows,
    read_bytes,
)
from tests.support.publishers import HOURS, PORTUGAL, PRICES, SAMPLES, SPAIN
from tests.support.weeks import MONDAY, write_week
from vpp_models import BadInputError

SITE = Site(41.6, -1.1)
DAY = list(zip(HOURS, [60] * 24, SPAIN, strict=True))


def build_day_table(header, row="{at},{price}"):
    rows = [row.format(at=at, price=price, cents=price / 10) for at, _, price in DAY]
    return "\n".join([header, *rows]).encode()


@pytest.mark.parametrize("name", PRICES)
def test_publisher_files_return_zone_prices_or_raise(name):
    assert convert_to_price_rows(read_bytes(PRICES[name])) == DAY
    if name.startswith(("omie", "ren", "ember")):
        assert read_bytes(PRICES[name], "PT").get_hourly().tolist() == PORTUGAL
    elif name != "energy-charts api":  # which names no zone
        with pytest.raises(BadInputError, match="check --zone"):
            read_bytes(PRICES[name], "PT")


def _convert_to_workbook(text):
    """Convert `text` to a workbook with typed number and date cells, as a spreadsheet does."""
    separator = ";" if ";" in text else ","
    cells = pd.read_csv(io.StringIO(text), sep=separator, names=range(30), dtype=str)
    workbook = openpyxl.Workbook()
    for row in cells.fillna("").to_numpy().tolist():
        for at, cell in enumerate(row):
            if cell.replace(",", "").replace(".", "").isdigit():
                row[at] = float(cell.replace(".", "").replace(",", ".") if "," in cell else cell)
            elif cell in ("13/06/2025", "2025-06-13"):
                row[at] = datetime(2025, 6, 13)  # noqa: DTZ001
        workbook.active.append(row)
    return workbook


@pytest.mark.parametrize(
    "name", [name for name in PRICES if name[-3:] not in ("xls", "xml", "api")]
)
def test_resaved_publisher_files_return_same_prices(name):
    text = PRICES[name].decode("cp1252" if name == "omie report" else "utf-8")
    workbook = _convert_to_workbook(text)
    workbook.save(xlsx := io.BytesIO())
    windows = text.replace("\n", "\r\n")
    encoded_files = [windows.encode(encoding) for encoding in ("cp1252", "utf-16", "utf-8-sig")]
    encoded_files += [xlsx.getvalue(), publishers.encode_xls(workbook.active.values)]
    for content in encoded_files:
        assert convert_to_price_rows(read_bytes(content)) == DAY


@pytest.mark.parametrize(
    ("name", "role", "edge"),
    [
        ("data_e_hora", "instant", None),
        ("mtu_cet_cest", "instant", None),
        ("delivery_start_utc", "instant", "start"),
        ("hour_ending", "hour", "end"),
        ("fecha_dd_mm_aaaa", "date", None),
        ("trade_date", None, None),
        ("lead_time", None, None),
    ],
)
def test_column_name_determines_time_role(name, role, edge):
    assert (parse_time_name(name) or (None, None))[:2] == (role, edge)


def test_timezones_and_units_are_extracted_from_text():
    assert (
        extract_timezones("Precios en hora peninsular")
        == extract_timezones("CET (UTC+1)")
        == {"Europe/Madrid"}
    )
    assert extract_timezones("Red Eléctrica de España, west region") == set()
    for text in ("c€/kWh", "cent/kWh", "ct/kWh", "céntimos de euro por kWh", "precio_cent_kwh"):
        assert PRICE.extract_units(text) == ["cent/kWh"]
    assert (
        PRICE.extract_units("price_eur_per_mwh") == PRICE.extract_units("euros/MWh") == ["EUR/MWh"]
    )


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("Precios en cent/kWh\ntime,price", "{at},{cents}"),
        ("time,price\n,c€/kWh", "{at},{cents}"),
        ("time,price", "{at},{price} €"),
        ("time,DayAheadPrice\n-,-", "{at},{price}"),
        ("time,price_fr,price_es,gas price", "{at},1,{price},2"),
        ("time,Intraday price,Day-ahead price", "{at},1,{price}"),
        ("time,market,price", "{at},day-ahead,{price}\n{at},intraday,1"),
        ("time,geo_id,price", "{at},3,{price}\n{at},2,1"),
        ("Exported 2025-06-15 10:00 UTC\ntime,price", "{at:%Y-%m-%d %H:%M},{price}"),
        ("time,timezone,price", "{at:%Y-%m-%d %H:%M},{at:%Z},{price}"),
        ("time (UTC+2),price", "{at:%Y-%m-%d %H:%M},{price}"),
        ("date,hour,price", "{at:%Y%m%d},{at:%H%M},{price}"),
        ("fecha,hora,precio", "{at:%d} de junio de 2025,{at:%H}h,{price}"),
    ],
)
def test_file_metadata_is_applied(header, row):
    assert (
        convert_to_price_rows(
            read_bytes(build_day_table(header, row) + b"\nFuente: OMIE\nMedia,52")
        )
        == DAY
    )


@pytest.mark.parametrize(
    ("header", "row", "expected_message"),
    [
        ("time,Price France", "{at},{price}", "only prices of France"),
        ("time,price_de", "{at},{price}", "only prices of DE"),
        ("Day-ahead prices, Germany\ntime,price", "{at},{price}", "only prices of Germany"),
        ("time,country,price", "{at},Slovenia,{price}", "only prices of Slovenia"),
        ("time,price,BZN|FR", "{at},{price},", "only prices of FR"),
        ("Término de energía del PVPC\ntime,price", "{at},{price}", "retail tariff"),
        ("time,price forecast", "{at},{price}", "a forecast"),
        ("Units: MW\ntime,Spain", "{at},{price}", "an energy or a power"),
        ("time,Energía OMIE", "{at},{price}", "an energy or a power"),
        ("time,price_min,price_max", "{at},1,{price}", "column=price_min"),
        ("time,Precio (cts)", "{at},{cents}", "cts"),
        ("time,price_ffr", "{at},{price}", "column=price_ffr"),
        ("time,Price ($/MWh)", "{at},{price}", "not a unit like EUR/MWh"),
        ("time,price,currency", "{at},{price},GBP", "in .GBP., not in euros"),
        ("time,price (EUR/MWh),unit", "{at},{price},EUR/kWh", "the column unit says"),
        ("time,price", "{at},0.0{at:%H}5", "unit=EUR/kWh"),
        ("time,price", "2025-01-{at.hour}1 00:00,{price}", "daily"),
        ("time,price", "{at}, {price}\n{at:%Y-%m-%d %H}:30+02:00,1", "every 0.5 h"),
        ("date,period,price", "2025-11-14,H{at.hour}Q9,{price}", "not a date"),
    ],
)
def test_non_market_prices_are_rejected_with_reason(header, row, expected_message):
    with pytest.raises(BadInputError, match=expected_message):
        read_bytes(build_day_table(header, row))


@pytest.mark.parametrize("span", ["spring", "autumn"])
@pytest.mark.parametrize("zone", ["UTC", "Europe/Lisbon"])
def test_dst_change_detects_unstated_timezone(tmp_path, span, zone):
    rows = build_distinct_prices(span)
    path = tmp_path / "p.csv"
    table = pd.DataFrame(CLOCK_LAYOUTS["stamp"](LocalPeriods(rows, zone))).assign(
        price=rows["price"]
    )
    table.to_csv(path, index=False)
    vpp("prices", path, "--skip-bad-days").assert_error(2, "clocks change", f"--timezone {zone}")
    assert vpp("prices", path, "--timezone", zone).table["time"].tolist() == rows["start"].tolist()


def test_entsoe_blank_row_for_skipped_hour_is_accepted():
    rows = build_distinct_prices("spring")
    table = pd.DataFrame(CLOCK_LAYOUTS["stamp range"](LocalPeriods(rows))).assign(
        price=rows["price"]
    )
    table.loc[25.5] = ["30/03/2025 02:00 - 30/03/2025 03:00", np.nan]
    prices = read_bytes(table.sort_index().to_csv(index=False, na_rep="n/e").encode())
    assert (prices.get_hourly().tolist(), prices.defects) == (rows["price"].tolist(), ())


def test_omitted_positions_repeat_only_in_a_curve_of_blocks():
    points = {1: 5, 3: 7}
    assert (
        read_bytes(publishers.build_entsoe_xml(points).encode()).get_hourly().tolist()
        == [5, 5] + [7] * 22
    )
    assert read_bytes(
        publishers.build_entsoe_xml(points, curve="A01").encode()
    ).get_hourly().tolist() == [
        5,
        7,
    ]


@pytest.mark.parametrize("span", ["spring", "autumn", "quarterly autumn"])
def test_wide_table_is_read_across_dst_change(span):
    rows = build_distinct_prices(span)
    at = LocalPeriods(rows)
    wide = rows.assign(Fecha=at.day, n=at.elapsed + 1).pivot(index="Fecha", columns="n")["price"]
    assert read_bytes(wide.to_csv().encode()).periods["price_eur_per_mwh"].tolist() == [
        *rows["price"]
    ]


def test_day_ahead_limits_apply_only_to_prices_that_are_surely_day_ahead(tmp_path):
    path = tmp_path / "p.csv"
    path.write_text("time,price\n2025-06-13T00:00Z,-777\n")
    vpp("prices", path, "--market", "day-ahead").assert_error(2, "beyond the market's limits")
    assert vpp("prices", path).table["price_eur_per_mwh"].tolist() == [-777]


def test_apparent_period_ends_in_utc_are_flagged():
    ends = (build_distinct_prices("quarterly autumn")["start"] + pd.Timedelta(minutes=15)).to_frame(
        "time"
    )
    with pytest.raises(BadInputError, match="stamps=end"):
        read_bytes(ends.assign(price=5).to_csv().encode())
    hourly = read_bytes(ends[3::4].assign(price=5).to_csv().encode())
    assert "as period ends would" in hourly.notes[0]


def test_lisbon_market_day_under_one_date_is_rejected():
    rows = [f"2025-06-13,{(hour - 1) % 24:02}:00,{hour}" for hour in range(24)]
    with pytest.raises(BadInputError, match="stays the same past midnight"):
        read_bytes("\n".join(["date,hour,price", *rows]).encode())


def test_swapped_date_cells_are_swapped_back_where_the_order_shows_it():
    days = [datetime(2025, 11, 1), datetime(2025, 12, 1), "13/01/2025"]  # noqa: DTZ001
    rows = [[day, hour, 50] for day in days for hour in range(1, 25)]
    prices = read_bytes(publishers.encode_xls([["Fecha", "Hora", "Precio"], *rows]))
    assert prices.periods.index[0] == pd.Timestamp("2025-01-10 23:00Z")
    assert "swapped back" in prices.notes[-1]
    with pytest.raises(BadInputError, match="date_cells=swapped"):
        read_bytes(publishers.encode_xls([["Fecha", "Hora", "Precio"], *rows[:48]]))


def test_options_and_parse_summaries_are_per_file(tmp_path):
    (tmp_path / "a.csv").write_bytes(build_day_table("time,price", "{at:%Y-%m-%d %H:%M},{price}"))
    (tmp_path / "b.csv").write_text("time,price\n2025-06-14 00:00,5\n2025-06-14 01:00,6\n")
    option = "b.csv:timezone=Europe/Lisbon,unit=cent/kWh,stamps=end"
    outcome = vpp("prices", tmp_path, "--table", option)
    assert outcome.out.split()[-3:] == [
        "2025-06-13T21:00:00Z,63.25",
        "2025-06-13T22:00:00Z,50",
        "2025-06-13T23:00:00Z,60",
    ]
    assert outcome.err.splitlines()[1] == (
        f"read {tmp_path}/b.csv: columns time, price; clock Europe/Lisbon (by option), period "
        "ends; step 1 h; unit cent/kWh (by option); zone ES (not stated), day-ahead; span "
        "2025-06-13T22:00Z to 2025-06-13T23:00Z; no gaps"
    )
    vpp("prices", tmp_path, "--table", "c.csv:stamps=end").assert_error(
        2, "none of the files is c.csv"
    )
    vpp("prices", tmp_path, "--table", "b.csv:stamp=end").assert_error(
        2, "stamp is not a table option"
    )


def test_error_lists_reason_for_each_unreadable_file(tmp_path):
    (tmp_path / "a.json").write_text('{"a": 1}')
    (tmp_path / "b.csv").write_bytes(build_day_table("time,PVPC"))
    (tmp_path / "c.csv").write_bytes(build_day_table("time,value"))
    vpp("prices", tmp_path).assert_error(2, "a.json", "retail tariff", "c.csv:column=value")


def test_run_applies_table_options_and_stores_parse_summary(tmp_path):
    plant = write_week(tmp_path)[0]
    plant.write_text(
        plant.read_text() + '\n[[data.table]]\nfile = "prices.csv"\nunit = "EUR/MWh"\n'
    )
    overrides = Overrides(
        prices=[str(tmp_path / "prices.csv")],
        wind=[str(next(tmp_path.glob("wind*")))],
        table=["prices.*:stamps=end"],
    )
    settings = load_settings(str(plant), overrides=overrides)
    inputs = gather_inputs(Week.from_settings(settings, MONDAY))
    manifest = create_manifest("run", settings, [], synthetic=False, checksums=inputs.checksums)
    prices, wind = json.loads(json.dumps(manifest))["read_as"].values()
    assert "period ends; step 1 h; unit EUR/MWh (by option)" in prices
    assert wind.startswith("columns u at 100 m, v at 100 m; clock UTC; step 6 h")


def test_series_accepts_price_layouts_and_keeps_month_column():
    rows = [f"13/06/2025;{hour:02}:00;6;{hour}" for hour in range(1, 25)]
    file = InputFile.from_bytes("s", "\n".join(["Fecha;Hora fin;month;gas", *rows]).encode())
    tables = read_series([file], ["gas"], ParseOptions())
    assert tables.names_by_file == {"s": ["month", "gas"]}
    assert tables.columns["gas"].rows["time"].tolist() == list(HOURS)


def test_calendar_quarter_is_not_read_as_quarter_hour():
    file = InputFile.from_bytes("s", b"date,quarter,gas\n2025-03-31,1,30\n2025-04-01,2,31\n")
    times = read_series([file], ["gas"], ParseOptions(timezone="UTC")).columns["gas"].rows["time"]
    assert times.tolist() == list(pd.date_range("2025-03-31", periods=2, tz="UTC"))


def test_incomplete_observed_hour_gets_notice():
    rows = [f"2025-06-13T10:{minute:02}Z,{minute}" for minute in (0, 15, 30, 45)]
    text = "\n".join(["time,wind_mw", *rows, "2025-06-13T11:00Z,5"])
    observed = read_observed_wind(
        [InputFile.from_bytes("meter", text.encode())], [], ParseOptions()
    )
    assert observed.quarter_mw.tolist() == [0, 15, 30, 45]
    assert "1 hours of observed wind lack some values" in observed.notes[0]


def _sample(name):
    return InputFile.from_bytes(name, SAMPLES[name][1])


def test_open_meteo_offset_units_padding_and_period_ends():
    speeds = read_wind([_sample("open-meteo wind")], {"": SITE}).speeds
    assert speeds["speed_m_per_s"].tolist() == [5, 5, 10, 10]
    assert speeds["time"].min() == pd.Timestamp("2025-06-13 10:00Z")
    hourly, _, _ = read_solar_history([_sample("open-meteo sun")], ParseOptions(), SITE)
    assert hourly[pd.Timestamp("2025-06-13 09:00Z")] == 500
    with pytest.raises(BadInputError, match="km away"):
        read_wind([_sample("open-meteo wind")], {"": Site(38.7, -9.2)})


def test_pvgis_is_in_utc_and_must_be_horizontal():
    hourly, _, _ = read_solar_history([_sample("pvgis")], ParseOptions(), SITE)
    assert hourly[pd.Timestamp("2023-06-13 11:00Z")] == 600
    reply = {
        "inputs": {"radiation_db": "PVGIS-SARAH3", "fixed": {"slope": {"value": 0}}},
        "outputs": {"hourly": [{"time": "20230613:1110", "G(i)": 600.0}]},
    }
    file = InputFile.from_bytes("p", json.dumps(reply).encode())
    assert read_solar_history([file], ParseOptions(), SITE)[0].equals(hourly[1:])
    tilted = InputFile.from_bytes("p", publishers.PVGIS.replace("Slope: 0", "Slope: 35").encode())
    with pytest.raises(BadInputError, match="slope is 35"):
        read_solar_history([tilted], ParseOptions(), SITE)


def test_radiation_at_night_is_rejected():
    file = InputFile.from_bytes("sun", build_day_table("time,ghi", "{at},300"))
    with pytest.raises(BadInputError, match="line 2: it has radiation at night"):
        read_solar_history([file], ParseOptions(), SITE)


def test_metered_energy_converts_to_power_and_requires_unit():
    rows = [f"13/11/2025;{period};2500" for period in range(1, 97)]
    file = InputFile.from_bytes("meter", "\n".join(["Fecha;Periodo;Producción", *rows]).encode())
    with pytest.raises(BadInputError, match="does not say the unit"):
        read_observed_power(file, 20, ParseOptions())
    mw, _ = read_observed_power(file, 20, ParseOptions(tables=(TableOptions(unit="kWh"),)))
    assert mw.tolist() == [10] * 96
