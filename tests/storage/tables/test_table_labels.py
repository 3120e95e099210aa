"""Alternative notations of units, zones and time zones are applied or rejected, never ignored."""

from types import SimpleNamespace

import pandas as pd
import pytest

from flows.cli.services import load_command_settings
from flows.overrides import Overrides, load_settings
from storage.files import InputFile, get_parse_summary
from storage.series.futures import read_futures
from storage.series.positions import read_positions
from storage.series.series_tables import read_series
from storage.series.weekly import read_quotes, read_week_state
from storage.tables.parse_options import ParseOptions
from storage.weather.observed_wind import read_observed_power
from tasks.inputs.prices import compute_local_price_checksums
from tests.support.layouts import read_bytes
from tests.support.plants import make_hydro
from tests.support.portfolios import make_battery
from tests.support.weeks import write_plant
from vpp_models import BadInputError, Plant

HOURS = pd.date_range("2025-06-13 05:00Z", periods=14, freq="h")
MONDAY = HOURS[0].date().replace(day=9)


def build_table(header, cells="50", clock="Europe/Madrid", times=HOURS):
    rows = [f"{time:%Y-%m-%d %H:%M};{cells}" for time in times.tz_convert(clock)]
    return "\n".join([header, *rows]).encode()


def assert_prices_are_fifty(content):
    prices = read_bytes(content).periods["price_eur_per_mwh"]
    assert prices.to_dict() == dict.fromkeys(HOURS, 50)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Preços em cêntimos de euro por kWh\nData;Preço", "5"),
        ("Prices in euro cents per kilowatt-hour\nTime;Price", "5"),
        ("Fecha;Precio (cts. de euro por kWh)", "5"),
        ("Time;Price (Eurocent/kWh)", "5"),
        ("Fecha;Precio;Ud.", "5;c€/kWh"),
        ("Time;Price;holiday;weekday", "50;NO;Fr"),
    ],
)
def test_stated_unit_is_applied(header, cells):
    assert_prices_are_fifty(build_table(header, cells))


@pytest.mark.parametrize(
    ("header", "clock"),
    [
        ("Zona horaria: Lisboa\nTime", "Europe/Lisbon"),
        ("Fuso horário: Portugal Continental\nTime", "Europe/Lisbon"),
        ("Times in GMT/BST\nTime", "Europe/London"),
        ("Timezone: (UTC+01:00) Brussels, Copenhagen, Madrid, Paris\nTime", "Europe/Madrid"),
        ("Times in CET (no DST)\nTime", "Etc/GMT-1"),
        ("Times in Coordinated Universal Time\nTime", "UTC"),
        ("Time (EET)", "Europe/Athens"),
        ("HourUTC", "UTC"),
    ],
)
def test_stated_timezone_is_applied(header, clock):
    assert_prices_are_fifty(build_table(f"{header};Price", clock=clock))


@pytest.mark.parametrize("header", ["Hour ending", "Prices for 2025, hour ending\nTime"])
def test_stated_period_ends_are_applied(header):
    assert_prices_are_fifty(build_table(f"{header};Price", times=HOURS + pd.Timedelta(hours=1)))


@pytest.mark.parametrize(
    ("header", "cells", "expected_message"),
    [
        ("Bidding zone: FR\nTime;Price", "50", "only prices of FR"),
        ("Time;Price;PriceArea", "50;DK1", "only prices of DK1"),
        ("Fecha;Precio;Zona de oferta", "50;PT", "only prices of PT"),
        ("Prices in US dollars per MWh\nTime;Price", "50", "not a unit like EUR/MWh"),
        ("Precios en miles de €/MWh\nTime;Price", "5", "not plain euros"),
        ("Precio final medio\nTime;Price", "50", "a final price"),
        ("Fecha;Precio;Tarifa", "50;PVPC", "retail tariff"),
        ("GME PUN\nTime;Price", "50", "no prices for ES"),
        ("Time zone: Pacific\nTime;Price", "50", "unknown time zone"),
    ],
)
def test_unsupported_labels_are_rejected(header, cells, expected_message):
    with pytest.raises(BadInputError, match=expected_message):
        read_bytes(build_table(header, cells))


def build_series(name, key, times=HOURS):
    file = InputFile.from_bytes("s", build_table(f"time;{name}", times=times))
    return set(read_series([file], [name], ParseOptions(), {name: key}).get(name).rows["value"])


def test_series_is_converted_to_key_unit():
    assert build_series("Demand (kW)", "power_mw") == {0.05}
    assert build_series("demand_gwh", "power_mw") == {50_000}
    assert build_series("Gas (cent/kWh)", "fuel_eur_per_mwh") == {500}
    assert (
        build_series("farm_w", "forecast_mw") == build_series("V90 2000 kW", "forecast_mw") == {50}
    )
    assert build_series("Parque 2 kW", "forecast_mw") == {0.05}
    quarters = pd.date_range(HOURS[0], periods=8, freq="15min")
    assert build_series("demand_mwh", "power_mw", quarters) == {200}


def test_state_or_quote_in_other_unit_is_rejected(tmp_path):
    path = tmp_path / "table.csv"
    plant = Plant(hydro=[make_hydro()], battery=[make_battery()])
    path.write_text("week,asset,Inflow (m³/s)\n2025-06-09,lake,3", encoding="utf-8")
    assert read_week_state(path, MONDAY, plant, ParseOptions())[0] == {"lake": {"inflow_m3s": 3}}
    for header in ("volume_hm3,Energy (kWh)", "volume_hm3,energy_mwh\n,,,kWh"):
        path.write_text(f"week,asset,{header}\n2025-06-09,battery,,12")
        with pytest.raises(BadInputError, match="kWh"):
            read_week_state(path, MONDAY, plant, ParseOptions())
    path.write_text("week,asset,volume_hm3,enery_mwh\n2025-06-09,battery,,12")
    with pytest.raises(BadInputError, match="is it energy_mwh"):
        read_week_state(path, MONDAY, plant, ParseOptions())
    path.write_text("week,contract,side,mw,price\n,,,kW,EUR/MWh\n2025-06-09,base,sell,300,66")
    with pytest.raises(BadInputError, match="says kW"):
        read_quotes(path, MONDAY, ParseOptions())


def test_commands_reject_options_for_unknown_file(tmp_path):
    (tmp_path / "prices.csv").write_bytes(build_table("time;price"))
    given = {"plant": None, "prices": [str(tmp_path)], "scenarios": tmp_path / "fan.csv"}
    flags = ["prices.csv:stamps=end", "fan.csv:decimal=comma", "timezone=UTC"]
    assert len(load_command_settings(SimpleNamespace(**given, table=flags)).data.table) == 3
    with pytest.raises(BadInputError, match=r"none of the files is price\.csv"):
        load_command_settings(SimpleNamespace(**given, table=["price.csv:stamps=end"]))


def test_plant_file_options_for_unknown_file_warn(tmp_path, capsys):
    (tmp_path / "prices.csv").write_bytes(build_table("time;price"))
    entries = [
        f'[[data.table]]\nfile = "{name}.csv"\nstamps = "end"' for name in ("price", "prices")
    ]
    plant = write_plant(tmp_path, "\n" + "\n".join(entries))
    load_command_settings(SimpleNamespace(plant=str(plant), prices=[str(tmp_path / "prices.csv")]))
    (warning,) = capsys.readouterr().err.splitlines()
    assert "price.csv is unused" in warning


def read_quote_price(path, zone):
    (contract,), _ = read_quotes(path, MONDAY, ParseOptions(), zone=zone)
    return contract.sell[0].eur_per_mwh


def read_position_price(path, zone):
    (position,) = read_positions(path, ParseOptions(), "Europe/Madrid", zone).select_positions(None)
    return position.eur_per_mwh


def read_futures_price(path, zone):
    return read_futures(InputFile.from_path(path), ParseOptions(), zone).quotes["value"].item()


@pytest.mark.parametrize(
    ("read", "header", "cells"),
    [
        (read_quote_price, "week,contract,side,mw", "2025-06-09,France deal,sell,30"),
        (read_position_price, "name,mw", "France deal,30"),
        (read_futures_price, "trade_date,start,end", "2025-06-06,2025-06-09,2025-06-15"),
    ],
)
def test_contract_price_respects_unit_and_zone(tmp_path, read, header, cells):
    def read_price(more_header, more_cells, zone="ES"):
        path = tmp_path / "contracts.csv"
        path.write_text(f"{header},{more_header}\n{cells},{more_cells}\n")
        return read(path, zone)

    assert read_price("price,zone", "66,ES") == read_price("price,zone", "66,MIBEL") == 66
    assert read_price("price,country", "66,Portugal", zone="PT") == 66
    assert read_price("price,unit", "0.066,EUR/kWh") == 66
    assert read_price("eur_per_mwh", "0.5") == 0.5
    for zone in ("FR", "PT"):
        with pytest.raises(BadInputError, match="line 2: zone is not the plant's zone, ES"):
            read_price("price,zone", f"66,{zone}")
    with pytest.raises(BadInputError, match="all under 1"):
        read_price("price", "0.066")
    with pytest.raises(BadInputError, match="not in euros"):
        read_price("price,currency", "66,GBP")


@pytest.mark.parametrize(("title", "count"), [("Previsión eólica", 1), ("Producción eólica", 0)])
def test_metered_output_with_forecast_title_warns(tmp_path, title, count):
    path = tmp_path / "output.csv"
    path.write_bytes(build_table(f"{title}\ntime;wind_mw"))
    _, notices = read_observed_power(InputFile.from_path(path), 100, ParseOptions())
    assert sum("forecast" in notice for notice in notices) == count


def test_score_records_price_parse_summary(tmp_path):
    (tmp_path / "prices.csv").write_bytes(build_table("time;Price (cent/kWh)"))
    settings = load_settings(None, overrides=Overrides(prices=[str(tmp_path)]))
    (checksum,) = compute_local_price_checksums(settings).values()
    assert "unit cent/kWh (by its header)" in get_parse_summary(checksum)
