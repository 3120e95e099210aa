"""Properties: any layout round-trips or is rejected, and corrupt input raises a clear error."""

import io
import random
import re
import shlex
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd
import pvlib
import pytest

from storage.config.reader import read_plant_file
from storage.files import InputFile
from storage.series.drivers import read_drivers
from storage.series.price_forecast import read_price_forecast
from storage.series.scenarios import read_scenarios
from storage.series.series_tables import read_series
from storage.series.trade_tables import read_meter_table, read_result_table, read_statement_table
from storage.sources.reserve.reader import read_reserve
from storage.tables.parse_options import ParseOptions, TableOptions
from storage.weather.grids import Site
from storage.weather.observed_wind import read_observed_power
from storage.weather.solar_history import read_solar_history
from storage.weather.wind import read_wind, select_wind_run
from tests.support.commands import EXAMPLES
from tests.support.layouts import (
    CLOCK_LAYOUTS,
    MADRID,
    NUMBERED_LAYOUTS,
    SPANS,
    LocalPeriods,
    build_distinct_prices,
    convert_to_price_rows,
    read_bytes,
)
from tests.support.publishers import ENTSOE_POINTS, SAMPLES, build_entsoe_xml
from vpp_models.errors import BadInputError, VppError
from vpp_models.scenarios.markets.history import CAPACITY

SITE = Site(41.6, -1.1)
LAYOUTS = CLOCK_LAYOUTS | NUMBERED_LAYOUTS
TIMEZONE_LABELS = {MADRID: "CET/CEST", "Europe/Lisbon": "hora de Lisboa", "UTC": "UTC"}
UNITS = {"EUR/MWh": 1, "€/MWh": 1, "c€/kWh": 10, "€/kWh": 1000}


def _get_expected_rows(rows):
    return list(rows.itertuples(index=False, name=None))


@pytest.mark.parametrize("span", ["switch", "spring", "quarterly autumn"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_round_trips(layout, span):
    rows = build_distinct_prices(span)
    table = pd.DataFrame(LAYOUTS[layout](LocalPeriods(rows))).assign(price=rows["price"])
    options = ["stamps=end"] if layout == "unnamed end" else []
    assert convert_to_price_rows(
        read_bytes(table.to_csv(index=False).encode(), "ES", *options)
    ) == _get_expected_rows(rows)


def _generate_table(rng, rows):
    """Generate a table, its title and options, and whether every time is unambiguous."""
    layout = rng.choice(list(LAYOUTS))
    zone = rng.choice(list(TIMEZONE_LABELS)) if layout in CLOCK_LAYOUTS else MADRID
    if layout == "unnamed end":  # only its first and last times show that they are ends
        zone = MADRID
    dates = rng.choice(
        ["%d/%m/%Y", "%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y"][: 3 + ("range" not in layout)]
    )
    table = pd.DataFrame(LAYOUTS[layout](LocalPeriods(rows, zone, dates)))
    title = []
    parse_options = {}
    timezone_location = rng.choice(["header", "title", "option", "nowhere"])
    if layout in CLOCK_LAYOUTS and timezone_location == "header":
        table = table.rename(columns={table.columns[0]: f"{table.columns[0]} ({zone})"})
    elif timezone_location == "title":
        title.append(f"Times: {TIMEZONE_LABELS[zone]}")
    elif timezone_location == "option" or zone != MADRID:
        parse_options["timezone"] = zone if layout in CLOCK_LAYOUTS else "Europe/Lisbon"
    unit = rng.choice(list(UNITS))
    unit_location = rng.choice(["header", "title", "column"])
    name = rng.choice(["Precio", "price", "Preço marginal", "Day-ahead price"])
    name += f" ({unit})" if unit_location == "header" else ""
    title += [f"Unidades: {unit}"] if unit_location == "title" else []
    table = table.assign(unit=unit) if unit_location == "column" else table
    prices = (rows["price"] / UNITS[unit]).round(5)
    zone_location = rng.choice(["nowhere", "columns", "rows"])
    if zone_location == "columns":
        table = table.assign(**{f"Portugal {name}": prices * 2, f"España {name}": prices})
    else:
        table[name] = prices
    if layout != "unnamed end" and rng.random() < 0.3:
        table = table.drop(index=rng.sample(range(1, len(table) - 1), 3))
    if rng.random() < 0.2:
        table = table[::-1]
    if zone_location == "rows":
        other = table.assign(**{name: table[name] + 0.001, "Country": "France"})
        table = pd.concat([other, table.assign(Country="Spain")])
    return table, title, parse_options


def _serialize_table(rng, table, title):
    if rng.random() < 0.1:
        with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
            pd.Series(title).to_excel(writer, index=False, header=False)
            table.to_excel(writer, index=False, startrow=len(title))
        return content.getvalue()
    separator, decimal = rng.choice([",.", ";,", "\t,", ",,"])
    text = table.to_csv(index=False, sep=separator, decimal=decimal, float_format="%.5f")
    return "\n".join([*title, text]).encode(rng.choice(["utf-8-sig", "cp1252", "utf-16"]))


def check_random_layouts(seeds):
    """Assert that no table is misread. Return the fraction of tables that lost no day."""
    complete_count = 0
    for seed in seeds:
        rng = random.Random(seed)
        rows = build_distinct_prices(rng.choice(list(SPANS)), seed)
        table, title, parse_options = _generate_table(rng, rows)
        content = _serialize_table(rng, table, title)
        try:
            prices = read_bytes(content, **parse_options)
        except BadInputError as error:
            # One of the options that it names must give the series.
            flags = re.findall(r"--table ('[^']+'|[^\s,]+)", str(error))
            assert flags, seed
            prices = read_bytes(content, "ES", shlex.split(flags[0])[0], **parse_options)
        written = _get_expected_rows(rows.loc[table.index.unique().sort_values()])
        read = convert_to_price_rows(prices)
        assert set(read) <= set(written), seed
        assert read == written or prices.defects, seed
        complete_count += read == written
    return complete_count / len(seeds)


def test_random_layouts_round_trip_or_raise():
    assert check_random_layouts(range(40)) > 0.9


@pytest.mark.slow
def test_many_random_layouts_round_trip_or_raise():
    assert check_random_layouts(range(120, 200)) > 0.9


def _read_series_values(name, key, file, options):
    rows = read_series([file], [name], options, {name: key}).get(name).rows
    return rows.set_index("time")["value"]


def _read_capacity_prices(file, options):
    return read_reserve([file], "ES", options)[CAPACITY[0]].periods["price_eur_per_mwh"]


def _read_forecast_prices(file, options):
    return read_price_forecast(file, options).rows.set_index("time")["price_eur_per_mwh"]


def _read_scenario_prices(file, options):
    with tempfile.TemporaryDirectory() as directory:
        (path := Path(directory, file.name)).write_bytes(file.read())
        flags = tuple(each.model_copy(update={"file": file.name}) for each in options.tables)
        plant = read_plant_file(EXAMPLES / "demo.toml").plant
        scenarios, _ = read_scenarios(path, plant, replace(options, tables=flags))
    first, second = scenarios.price_eur_per_mwh
    assert first.tolist() == second.tolist()
    return pd.Series(first, scenarios.horizon.times)


def _compute_irradiance(rows):
    """Compute distinct values under the clear-sky irradiance, to pass the check against the sun."""
    middles = pd.DatetimeIndex(rows["start"] + pd.to_timedelta(rows["minutes"] / 2, unit="min"))
    position = pvlib.solarposition.ephemeris(middles, SITE.latitude, SITE.longitude)
    clear_sky = pvlib.clearsky.haurwitz(position["apparent_zenith"])["ghi"]
    return 0.8 * clear_sky.to_numpy() + rows["price"].abs() / 40


# By kind: the value columns, their factor from the base unit for one hour, and the reader.
def _read_metered_mw(file, options):
    return read_meter_table(file, [], options).rows.set_index("time")["mw"]


def _read_cleared_mw(file, options):
    return read_result_table(file, None, [], options).rows.set_index("time")["mw"]


def _read_stated_cash_eur(file, options):
    return read_statement_table(file, options).rows.set_index("time")["cash_eur"]


OTHER_KINDS = {
    "meters": (["Energía (kWh)"], 1000, _read_metered_mw),
    "results": (["mw"], 1, _read_cleared_mw),
    "statement": (["Importe (€)"], 1, _read_stated_cash_eur),
    "load": (["Consumo (kWh)"], 1000, partial(_read_series_values, "Consumo (kWh)", "power_mw")),
    "forecast": (["farm_kw"], 1000, partial(_read_series_values, "farm_kw", "forecast_mw")),
    "fuel": (["gas c€/kWh"], 0.1, partial(_read_series_values, "gas c€/kWh", "fuel_eur_per_mwh")),
    "output": (["Energía (MWh)"], 1, lambda *given: read_observed_power(given[0], 0, given[1])[0]),
    "reserve": (
        [f"capacity_{side}_eur_per_mw_h" for side in ("up", "down")],
        1,
        _read_capacity_prices,
    ),
    "price forecast": (["Precio (c€/kWh)"], 0.1, _read_forecast_prices),
    "regressors": (["demand"], 1, lambda *given: read_drivers(*given).in_advance["demand"]),
    "solar": (
        ["Radiación (Wh/m2)"],
        1,
        lambda file, options: read_solar_history([file], options, SITE)[0],
    ),
    "scenarios": (["price (c€/kWh)"], 0.1, _read_scenario_prices),
}
HOURLY_KINDS = ("price forecast", "regressors", "solar")
# By kind: the other cells of each copy of the rows.
COPIES = {
    "price forecast": [{"issued": "2024-10-20T08:00Z", "member": member} for member in (1, 2)],
    "scenarios": [{"scenario": scenario, "wind_mw": 5} for scenario in (1, 2)],
}


def check_other_kinds(kind, seeds):
    """Assert that each table is read exactly, at once or with the flags that its errors name."""
    names, factor, read = OTHER_KINDS[kind]
    for seed in seeds:
        rng = random.Random(seed)
        spans = [span for span in SPANS if (kind, span) != ("scenarios", "switch")]  # has one step
        rows = build_distinct_prices(rng.choice(spans), seed)
        layout = rng.choice(list(LAYOUTS))
        zone = rng.choice([MADRID, "Europe/Lisbon"]) if layout != "unnamed end" else MADRID
        rows = rows if zone == MADRID or layout in CLOCK_LAYOUTS else _shift_to_lisbon_days(rows)
        is_energy = bool(re.search(r"\([kM]?Wh", names[0]))
        expected = _compute_irradiance(rows) if kind == "solar" else rows["price"].abs()
        values = expected * factor * (rows["minutes"] / 60 if is_energy else 1)
        table = pd.DataFrame(LAYOUTS[layout](LocalPeriods(rows, zone)))
        table = table.assign(**dict.fromkeys(names, values))
        if is_energy and kind != "solar" and rng.random() < 0.5:  # a row for each of two meters
            halves = (table.assign(cups=label, **{names[0]: values / 2}) for label in "AB")
            table = pd.concat(halves).sort_index(kind="stable")
        table = pd.concat(table.assign(**cells) for cells in COPIES.get(kind, [{}]))
        file = InputFile.from_bytes("table", _serialize_table(rng, table, []))
        options = ParseOptions(default_timezone=zone)
        for _ in range(3):
            try:
                actual = read(file, options)
                break
            except BadInputError as error:
                flag = shlex.split(re.findall(r"--table ('[^']+'|[^\s,]+)", str(error))[0])[0]
                flags = (*options.tables, TableOptions.model_validate(flag))
                options = replace(options, tables=flags)
        else:
            pytest.fail(f"seed {seed} is rejected with {options}")
        expected = expected.set_axis(pd.DatetimeIndex(rows["start"]))
        if kind in HOURLY_KINDS:
            expected = expected.resample("h").mean()
        assert list(actual.index) == list(expected.index), (seed, layout, zone)
        assert actual.tolist() == pytest.approx(expected.tolist(), abs=1e-4), (seed, layout, zone)


def _shift_to_lisbon_days(rows):
    return rows.assign(start=rows["start"] + pd.Timedelta(hours=1))


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_other_tables_round_trip(kind):
    check_other_kinds(kind, [0, 1, 2, 3, 24])


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_many_other_tables_round_trip(kind):
    check_other_kinds(kind, range(100))


READERS = {
    "prices": lambda file: read_bytes(file.read()),
    "wind": lambda file: select_wind_run(read_wind([file], {"": SITE})),
    "solar": lambda file: read_solar_history([file], ParseOptions(), SITE),
    "power": lambda file: read_observed_power(file, 100, ParseOptions()),
}
INVALID_TOKENS = [
    *(b"", b"-", b'"', b"\n", b";", b",", b":", b"\0", b"\xff", b" ", b"0", b"24:00", b"H99Q4"),
    *(b"9" * 30, b"1e999", b"-1", b"NaN", b"<", b"[", b"{}", b"null", "²٣".encode(), b"x" * 9000),
]


def _corrupt_content(rng, content):
    pieces = re.split(rb"([,;\n<>: ])", content)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randrange(min(len(pieces), rng.choice([40, len(pieces)])))
        change = rng.random()
        if change < 0.1:
            pieces = pieces[: at + 1]
        elif change < 0.2:
            pieces = [
                piece.replace(pieces[at] or b"0", rng.choice(INVALID_TOKENS[:-1]))
                for piece in pieces
            ]
        else:
            pieces[at] = rng.choice([rng.choice(INVALID_TOKENS), rng.choice(pieces)])
    return b"".join(pieces)


def check_corrupt_files(seeds):
    """Assert that corrupt samples raise only the package's errors. Return the rejected count."""
    rejected_count = 0
    for seed in seeds:
        rng = random.Random(seed)
        if seed % 2:
            kind, content = rng.choice(list(SAMPLES.values()))
        else:
            table, title, _ = _generate_table(
                rng, build_distinct_prices(rng.choice(["spring", "autumn"]))
            )
            kind, content = "prices", _serialize_table(rng, table, title)
        try:
            READERS[kind](InputFile.from_bytes("table", _corrupt_content(rng, content)))
        except VppError as error:
            assert re.search("table|every day-ahead|the price files|two rows", str(error)), seed  # noqa: PT017
            rejected_count += 1
    return rejected_count


def test_corrupt_files_raise_input_errors():
    assert check_corrupt_files(range(120)) > 20


def test_xml_entities_are_never_expanded(tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("77")
    nested = "".join(f'<!ENTITY e{n} "{f"&e{n - 1};" * 10}">' for n in range(1, 12))
    for entities in (f'<!ENTITY e0 "7">{nested}', f'<!ENTITY e11 SYSTEM "{secret.as_uri()}">'):
        document = build_entsoe_xml(ENTSOE_POINTS | {1: "&e11;"})
        with pytest.raises(BadInputError, match="DOCTYPE"):
            read_bytes(f"<!DOCTYPE Publication_MarketDocument [{entities}]>{document}".encode())


def test_single_point_is_not_repeated_over_centuries():
    document = build_entsoe_xml({1: 5}, end="2199-01-01T00:00Z", resolution="PT15M")
    with pytest.raises(BadInputError, match="limit of 5,000,000 periods"):
        read_bytes(document.encode())
