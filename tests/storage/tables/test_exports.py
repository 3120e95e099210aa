"""Exports of distributors, exchanges and SCADA systems, against independently computed values."""

import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.files import InputFile
from storage.series.price_forecast import read_price_forecast
from storage.series.scenarios import read_scenarios
from storage.series.series_tables import read_overridden_series, read_series
from storage.tables.parse_options import ParseOptions
from storage.weather.observed_wind import read_observed_power
from tests.storage.tables.test_timed_values import (
    build_scada,
    encode_workbook,
    follow_advice,
    make_options,
    read_column,
    read_power,
)
from tests.support.commands import EXAMPLES
from tests.support.layouts import MADRID
from vpp_models.errors import BadInputError

HOUR = pd.Timedelta(hours=1)
WIND_PLANT = read_plant_file(EXAMPLES / "demo.toml").plant


def build_meter(edges):
    """Build a meter's periods between `edges`, each with a distinct mean power `mw`."""
    rows = pd.DataFrame({"start": edges[:-1], "end": edges[1:]})
    rows["mw"] = 1 + rows.index * 37 % 101 / 100
    return rows.assign(kwh=1000 * rows["mw"] * ((rows["end"] - rows["start"]) / HOUR))


def assert_meter_is_read(meter, table, name, *flags, zone=MADRID, factor=1):
    content = table.to_csv(index=False, sep=";", decimal=",", float_format="%.4f")

    def read(options):
        tables = (*make_options(*flags).tables, *options.tables)
        options = ParseOptions(tables=tables, default_timezone=zone)
        return read_column(content, name, "power_mw", options).rows

    rows, _ = follow_advice(read)
    assert rows["time"].tolist() == meter["start"].tolist()
    assert rows["value"].tolist() == pytest.approx((factor * meter["mw"]).tolist())


@pytest.mark.parametrize("first_day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("distributor", ["i-DE", "Datadis", "e-distribución", "E-REDES"])
def test_distributor_export_is_read_across_clock_change(distributor, first_day):
    zone = "Europe/Lisbon" if distributor == "E-REDES" else MADRID
    last_day = pd.Timestamp(first_day) + pd.Timedelta(days=3)
    frequency = "15min" if distributor == "E-REDES" else "h"
    meter = build_meter(pd.date_range(first_day, last_day, freq=frequency, tz=zone))
    start, end = meter["start"].dt, meter["end"].dt
    columns = {
        "i-DE": {
            "FECHA-HORA": end.strftime("%Y/%m/%d %H:%M"),
            "INV / VER": meter["end"].map(lambda time: int(bool(time.dst()))),
            "PERIODO TARIFARIO": "Valle",
            "CONSUMO Wh": (1000 * meter["kwh"]).round().astype(int),
        },
        "Datadis": {
            "fecha": start.strftime("%Y/%m/%d"),
            "hora": (start.hour + 1).map("{:02}:00".format),
            "consumo_kWh": meter["kwh"],
        },
        "e-distribución": {
            "Fecha": start.strftime("%d/%m/%Y"),
            "Hora": meter.groupby(start.date).cumcount() + 1,
            "AE_kWh": meter["kwh"],
        },
        "E-REDES": {
            "Data": end.strftime("%Y/%m/%d"),
            "Hora": end.strftime("%H:%M"),
            "Consumo registado, Ativa (kW)": 1000 * meter["mw"],
        },
    }[distributor]
    table = pd.concat(pd.DataFrame({"CUPS": cups, **columns, "Estado": "Real"}) for cups in "AB")
    assert_meter_is_read(meter, table, [*columns][-1], zone=zone, factor=2)


@pytest.mark.parametrize(
    ("name", "value_of_one_mw"),
    [
        ("consumptionKWh", 250),
        ("EnergíaMWh", 0.25),
        ("Consumo (kW·h)", 250),
        ("Calor (kWt)", 1000),
        ("heat_kwh_th", 250),
        ("Calor (MWht)", 0.25),
        ("Consumo (kWh/h)", 1000),
        ("Gas (MWh/día)", 24),
        ("Consumo (kilovatios hora)", 250),
        ("Load (kilowatts)", 1000),
    ],
)
def test_unit_spelling_is_converted(name, value_of_one_mw):
    meter = build_meter(pd.date_range("2025-06-13", periods=9, freq="15min", tz="UTC"))
    table = pd.DataFrame({"time": meter["start"], name: value_of_one_mw * meter["mw"]})
    assert_meter_is_read(meter, table, name)


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("Reactiva (kVArh)", "power_mw"),
        ("Calor (GJ)", "power_mw"),
        ("gas (EUR/MMBtu)", "fuel_eur_per_mwh"),
        ("gas (€/Nm3)", "fuel_eur_per_mwh"),
    ],
)
def test_unconvertible_unit_is_rejected(name, key):
    with pytest.raises(BadInputError, match="not a unit like"):
        read_column(f"date,{name}\n2025-06-13,1\n2025-06-14,2\n", name, key)


def join_ranges(zone, *spans):
    ranges = [pd.date_range(first, last, freq=step, tz=zone) for first, last, step in spans]
    return ranges[0].union(ranges[-1])


EDGES = {
    "switch in UTC": join_ranges(
        "UTC", ("2025-09-30", "2025-09-30 22:00", "h"), ("2025-09-30 22:00", "2025-10-02", "15min")
    ),
    "switch at noon": join_ranges(
        MADRID, ("2025-06-01", "2025-06-02 12:00", "h"), ("2025-06-02 12:00", "2025-06-04", "10min")
    ),
    "days, then hours": join_ranges(
        MADRID, ("2025-03-25", "2025-04-05", "D"), ("2025-04-05", "2025-04-07", "h")
    ),
    "3 hours": pd.date_range("2025-10-24", periods=40, freq="3h", tz=MADRID),
    "days": pd.date_range("2025-10-20", periods=15, freq="D", tz=MADRID),
    "months": pd.date_range("2025-01-01", periods=13, freq="MS", tz=MADRID),
}


@pytest.mark.parametrize("edge", ["start", "end"])
@pytest.mark.parametrize("steps", EDGES)
def test_energy_is_divided_by_its_own_period(steps, edge):
    meter = build_meter(EDGES[steps])
    assert_meter_is_read(meter, meter[[edge, "kwh"]], "kwh")


def test_monthly_energy_dated_by_last_day_is_not_a_month_late():
    meter = build_meter(EDGES["months"])
    dates = (meter["end"] - 12 * HOUR).dt.date
    assert_meter_is_read(meter, pd.DataFrame({"date": dates, "kwh": meter["kwh"]}), "kwh")


def test_period_ends_with_logger_delay_keep_their_step():
    meter = build_meter(pd.date_range("2025-06-13", periods=13, freq="10min", tz="UTC"))
    ends = meter["end"] + pd.to_timedelta(meter.index % 3, unit="s")
    assert_meter_is_read(meter, pd.DataFrame({"end": ends, "kwh": meter["kwh"]}), "kwh")


def test_period_ends_that_stop_before_midnight_get_a_warning():
    ends = pd.date_range("2025-06-13 00:15", "2025-06-14 13:45", freq="15min")
    column = read_column(pd.DataFrame({"time": ends, "kw": 5}).to_csv(), "kw", "power_mw")
    assert any("stamps=end" in notice for notice in column.notices)


def test_cumulative_register_is_rejected():
    meter = build_meter(pd.date_range("2025-06-13", periods=73, freq="h", tz="UTC"))
    table = pd.DataFrame({"time": meter["start"], "Lectura kWh": meter["kwh"].cumsum()})
    with pytest.raises(BadInputError, match="cumulative"):
        read_column(table.to_csv(), "Lectura kWh", "power_mw")


def read_load_and_tariff(table, options):
    keys = {"load": "power_mw", "tariff": "price_eur_per_mwh"}
    file = InputFile.from_bytes("s", table.to_csv(index=False).encode())
    tables = read_series([file], keys, options, keys)
    return [tables.get(name).rows["value"].tolist() for name in keys]


def test_sum_over_adds_powers_but_not_prices():
    times = pd.date_range("2025-06-13", periods=2, freq="h", tz="UTC")
    table = pd.concat(
        pd.DataFrame({"time": times, "cups": cups, "load": [1, 2], "tariff": 50}) for cups in "AB"
    )
    values, _ = follow_advice(lambda options: read_load_and_tariff(table, options))
    assert values == [[2, 4], [50, 50]]
    with pytest.raises(BadInputError, match="tariff differs"):
        read_load_and_tariff(table.assign(tariff=[50, 50, 60, 60]), make_options("sum_over=cups"))


def test_price_unit_in_title_is_not_the_unit_of_a_power():
    column = read_column("Precios en €/kWh\ndate,load\n2025-06-13,2\n", "load", "power_mw")
    assert column.rows["value"].tolist() == [2]


def test_unused_series_override_gets_a_warning():
    old, new = (
        InputFile.from_bytes(name, f"date,{name}\n2025-06-13,1".encode()) for name in ("gas", "gaz")
    )
    tables = read_overridden_series([old], [new], {"gas": ""}, ParseOptions())
    assert "gaz holds none of gas" in tables.get("gas").notices[-1]


def test_unit_option_applies_to_columns_of_its_quantity():
    table = pd.DataFrame({"date": ["2025-06-13"], "load": 2000, "tariff": 50})
    assert read_load_and_tariff(table, make_options("unit=kW")) == [[2], [50]]


@pytest.mark.parametrize("labels", [(45001, 45002, 45003), ("T1", "T2", "T3")])
@pytest.mark.parametrize("delay_s", [0, 1])
def test_turbines_are_summed_despite_serial_numbers_and_logger_delays(labels, delay_s):
    table = build_scada(labels)
    table["time"] += pd.to_timedelta(table.index % 3 * delay_s, unit="s")
    (power_mw, _), flags = follow_advice(lambda options: read_power(table, options))
    assert flags == ["scada:sum_over=turbine"]
    assert power_mw.tolist() == pytest.approx([2.4] * 12)


def test_summer_flag_is_not_offered_as_a_label():
    meter = build_meter(pd.date_range("2025-10-26", periods=7, freq="h", tz=MADRID))
    table = pd.DataFrame(
        {"time": meter["start"].dt.tz_localize(None), "verano": [1] * 3 + [0] * 3}
    ).assign(kwh=meter["kwh"])
    assert_meter_is_read(meter, table, "kwh")


@pytest.mark.parametrize("option", ["where.turbnie=T1", "sheet=Turbines"])
def test_misspelt_workbook_option_is_rejected(option):
    table = build_scada(["T1"]).astype({"time": str})
    file = InputFile.from_bytes("scada", encode_workbook(Farm=table))
    with pytest.raises(BadInputError, match=r"turbnie|Turbines"):
        read_observed_power(file, 10, make_options(option))


@pytest.mark.parametrize("is_workbook", [False, True])
@pytest.mark.parametrize(
    "header",
    [
        "Trading day;Product;First Day Delivery;Last Day Delivery;Reference Price\n[EUR/MWh]",
        "Día de negociación;Producto;Primer día entrega;Último día entrega;Precio\n[EUR/MWh]",
        "Dia de negociação;Produto;Primeiro dia de entrega;Último dia de entrega;Preço [EUR/MWh]",
    ],
)
def test_gas_exchange_export_is_read_in_each_language(header, is_workbook):
    rows = [
        ("13/06/2025", "GMAES", "01/07/2025", "31/07/2025", 44.5),
        ("13/06/2025", "GDAES_D+1", "14/06/2025", "14/06/2025", 30.5),
        ("14/06/2025", "GMAES", "01/07/2025", "31/07/2025", 45.5),
        ("14/06/2025", "GDAES_D+1", "15/06/2025", "15/06/2025", 31.5),
    ]
    table = pd.DataFrame(rows, columns=header.split(";"))
    content = "Fecha Emisión :15/06/2025 - 08:00;\n" + table.to_csv(index=False, sep=";")
    content = encode_workbook(PVB=table) if is_workbook else content
    column, _ = follow_advice(
        lambda options: read_column(content, table.columns[-1], "fuel_eur_per_mwh", options)
    )
    assert column.rows["value"].tolist() == [44.5, 45.5]
    assert set(column.rows["time"]) == {pd.Timestamp("2025-07-01", tz=MADRID)}


@pytest.mark.parametrize("name", ["Fecha de publicación", "Data de emissão", "forecast_time"])
def test_issue_time_under_another_name_is_rejected(name):
    with pytest.raises(BadInputError, match="name it issued"):
        read_column(f"date,{name},gas\n2025-06-13,2025-06-20,30\n", "gas", "")


PRICE_HEADERS = [
    ("Precios en c€/kWh\n{},precio", ()),
    ("{},Precio (c€/kWh)", ()),
    ("{},model_a", ("column=model_a,unit=cent/kWh",)),
]


@pytest.mark.parametrize(("header", "flags"), PRICE_HEADERS)
def test_price_forecast_is_converted(header, flags):
    rows = [f"2025-06-13T0{hour}:00Z,2025-06-12T08:00Z,5.5" for hour in range(2)]
    file = InputFile.from_bytes("f", "\n".join([header.format("time,issued"), *rows]).encode())
    prices = read_price_forecast(file, make_options(*flags)).rows["price_eur_per_mwh"]
    assert prices.tolist() == [55, 55]


@pytest.mark.parametrize(("header", "flags"), PRICE_HEADERS)
def test_scenario_prices_are_converted(tmp_path, header, flags):
    rows = [f"0,2025-06-13T0{hour}:00Z,10,5.5" for hour in range(2)]
    path = tmp_path / "scenarios.csv"
    path.write_text("\n".join([header.format("scenario,time,wind_mw"), *rows]))
    scenarios, _ = read_scenarios(path, WIND_PLANT, make_options(*flags))
    assert scenarios.price_eur_per_mwh.tolist() == [[55, 55]]
