"""Table format variants return the reference result, or raise an error naming the ambiguity."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage.series.scenarios import read_scenarios, write_scenarios
from storage.sources.prices.history import HistoryWindow
from tests.support.commands import vpp
from tests.support.plants import make_scenarios, make_wind_farm
from vpp_models import BadInputError, Plant

HOURS = HistoryWindow(date(2024, 10, 26), date(2024, 10, 28)).hours  # across the clock change
NUMBERS = np.random.default_rng(0).uniform(1, 20, (2, len(HOURS))).round(2)
TABLES = {
    "prices": pd.DataFrame({"time": HOURS, "price_eur_per_mwh": (NUMBERS[0] * 100 - 300).round(2)}),
    "wind": pd.DataFrame(
        {
            "member": np.repeat([0, 1], len(HOURS)),
            "time": HOURS.append(HOURS),
            "height_m": 100,
            "speed_m_per_s": NUMBERS.ravel(),
        }
    ),
    "scenarios": pd.DataFrame(
        {
            "scenario": np.repeat([2, 10], len(HOURS)),
            "time": HOURS.append(HOURS),
            "price_eur_per_mwh": NUMBERS.ravel(),
            "wind_mw": 1.5,
        }
    ),
}


def _convert_to_local(table, parse_options=None):
    times = table["time"].dt.tz_convert("Europe/Madrid").dt.tz_localize(None)
    return table.assign(time=times.dt.strftime(parse_options) if parse_options else times)


def _make_text_writer(
    change=lambda text: text, encoding="utf-8", table=lambda rows: rows, **options
):
    return lambda rows, path: path.write_bytes(
        change(table(rows).to_csv(index=False, **options)).encode(encoding)
    )


def _write_workbook(rows, path):
    with path.open("wb") as file:
        _convert_to_local(rows).to_excel(file, index=False, startrow=2, engine="openpyxl")


WRITERS = {
    "bom": _make_text_writer(encoding="utf-8-sig"),
    "utf-16 with tabs": _make_text_writer(encoding="utf-16", sep="\t"),
    "utf-16 unmarked": _make_text_writer(encoding="utf-16-be"),
    "windows-1252 title": _make_text_writer(
        lambda text: f"Año 2024, €\nExportado;ayer\n\n{text}", "cp1252"
    ),
    "decimal comma": _make_text_writer(sep=";", decimal=",", lineterminator="\r\n"),
    "quoted decimal comma": _make_text_writer(decimal=","),
    "thousands": _make_text_writer(
        lambda text: text.replace(",", "_").replace(".", ",").replace("_", "."),
        sep=";",
        float_format="{:,.2f}".format,
    ),
    "blank rows": _make_text_writer(lambda text: text.replace("\n", "\n\n", 9) + ",,,\n \n"),
    "glued": _make_text_writer(lambda text: text + text.split("\n")[0]),
    "upper case": _make_text_writer(str.upper),
    "unsorted": _make_text_writer(
        table=lambda rows: rows.sample(frac=1, random_state=1)[rows.columns[::-1]]
    ),
    "local": _make_text_writer(table=_convert_to_local),
    "local, newest first": _make_text_writer(table=lambda rows: _convert_to_local(rows)[::-1]),
    "day first": _make_text_writer(table=lambda rows: _convert_to_local(rows, "%d/%m/%Y %H:%M")),
    "month first": _make_text_writer(
        table=lambda rows: _convert_to_local(rows, "%m/%d/%y %I:%M %p")
    ),
    "month name": _make_text_writer(
        table=lambda rows: _convert_to_local(rows, "%d-%b-%Y %H:%M:%S")
    ),
    "compact": _make_text_writer(date_format="%Y%m%dT%H%M%SZ"),
    "epoch": _make_text_writer(
        table=lambda rows: rows.assign(time=rows["time"].map(lambda at: int(at.timestamp())))
    ),
    "date and time": _make_text_writer(
        table=lambda rows: _convert_to_local(rows, "%H:%M").assign(
            date=_convert_to_local(rows, "%d.%m.%Y")["time"]
        )
    ),
    "named utc": _make_text_writer(
        table=lambda rows: rows.rename(columns={"time": "Time (UTC)"}), date_format="%Y-%m-%d %H:%M"
    ),
    "xlsx": _write_workbook,
    "parquet": lambda rows, path: rows.to_parquet(path),
    "parquet index": lambda rows, path: rows.set_index("time").to_parquet(path),
}


def _read_values(kind, path):
    if kind == "scenarios":
        sample, _ = read_scenarios(path, Plant(wind=[make_wind_farm()]))
        return (
            sample.horizon.times.tolist(),
            sample.price_eur_per_mwh.tolist(),
            sample.available_mw["farm"].max(),
        )
    return (
        vpp(kind, path, *(["--lat", 0, "--lon", 0] if kind == "wind" else []))
        .table.to_numpy()
        .tolist()
    )


@pytest.mark.parametrize("saving", WRITERS)
@pytest.mark.parametrize("kind", TABLES)
def test_format_variants_return_same_values(tmp_path, kind, saving):
    WRITERS[saving](TABLES[kind], tmp_path / "table")
    expected = (
        (HOURS.tolist(), NUMBERS.tolist(), 1.5)
        if kind == "scenarios"
        else TABLES[kind].to_numpy().tolist()
    )
    assert _read_values(kind, tmp_path / "table") == expected


@pytest.mark.parametrize(
    ("row", "option", "expected"),
    [
        ("01/02/2024 00:00;5", ["--date-order", "dmy"], "2024-01-31T23:00:00Z,5"),
        ("01/02/2024 00:00;5", ["--date-order", "mdy"], "2024-01-01T23:00:00Z,5"),
        ("2024-01-01T00:00Z;1.234", ["--decimal", "comma"], "2024-01-01T00:00:00Z,1234"),
        ("2024-01-01T00:00Z;1,234", ["--decimal", "comma"], "2024-01-01T00:00:00Z,1.234"),
        ("2024-10-27 02:00;5", ["--timezone", "UTC"], "2024-10-27T02:00:00Z,5"),
        ("2024-03-31 02:00;5", ["--timezone", "UTC"], "2024-03-31T02:00:00Z,5"),
    ],
)
def test_ambiguity_error_names_resolving_option(tmp_path, row, option, expected):
    path = tmp_path / "prices.csv"
    path.write_text(f"time;price\n{row}\n")
    vpp("prices", path).assert_error(2, "prices.csv", option[0])
    assert vpp("prices", path, *option).out.split()[1] == expected


def test_consecutive_days_resolve_date_order_and_hours_are_one_based(tmp_path):
    rows = [f"0{day}/02/2024;{hour};{hour},5" for day in (1, 2) for hour in range(1, 25)]
    path = tmp_path / "precios.csv"
    path.write_text("\n".join(["Fecha;Hora;Precio (€/MWh)", *rows]), "cp1252")
    assert vpp("prices", path).out.split()[1::47] == [
        "2024-01-31T23:00:00Z,1.5",
        "2024-02-02T22:00:00Z,24.5",
    ]


def test_shuffled_local_times_make_repeated_hour_ambiguous(tmp_path):
    _convert_to_local(TABLES["prices"]).sample(frac=1, random_state=0).to_csv(
        tmp_path / "p.csv", index=False
    )
    vpp("prices", tmp_path / "p.csv").assert_error(2, "occurs twice", "time order")


@pytest.mark.parametrize(
    ("text", "expected_message"),
    [
        ("", ["is empty"]),
        ("time,price\n", ["no rows"]),
        ("time,cost\n2024-01-01,1", ["price_eur_per_mwh"]),
        ("time,price\n2024-01-01,1", ["daily"]),
        ("time,price\n2024-01-01T00:00Z,12,5", ["line 2", "more cells"]),
        ("time,price\n\n2024-01-01T00:00Z,inf", ["line 3", "'inf'"]),
        ("time,price\n2024-01-01T00:00Z,99999", ["beyond the market's limits"]),
        ("time,price\n2024-01-01 24:00,1", ["unknown length"]),
        ("time,price\n2024-01-01 24:15,1", ["line 2", "not a date"]),
        ("time,price\n2024-02-30 00:00,1", ["line 2", "not a date"]),
        ("time,price\n2024-01-01 00:59,1", ["quarter-hour"]),
        ('time,price\n2024-01-01,"1\n2024-01-02,2\n', ["quotes"]),
        ("time,price,Price\n2024-01-01,1,2", ["two columns"]),
        ("<html><body>Maintenance</body></html>", ["web page"]),
    ],
)
def test_invalid_price_table_error_names_reason(tmp_path, text, expected_message):
    path = tmp_path / "bad.csv"
    path.write_text(text)
    vpp("prices", path).assert_error(2, "bad.csv", *expected_message)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(index=80), "scenario 10 has no row"),
        (lambda rows: pd.concat([rows, rows[5:6]]), "line 148: .* twice"),
        (lambda rows: rows[rows["time"] != HOURS[5]], "evenly spaced"),
        (lambda rows: rows.assign(wind_mw=-1), "line 2: wind_mw is outside"),
        (lambda rows: rows.assign(wind_mw=None), "line 2: wind_mw is empty"),
        (lambda rows: rows.drop(columns="wind_mw"), "no column wind_mw"),
        (lambda rows: rows.assign(probability=0.4), "sums to 0.8"),
        (lambda rows: rows.assign(probability=rows.index / 1000), "changes between its rows"),
        (lambda rows: rows.assign(prob=0.5), "name it probability"),
    ],
)
def test_invalid_scenario_file_error_names_reason(tmp_path, change, message):
    change(TABLES["scenarios"]).to_csv(tmp_path / "s.csv", index=False)
    with pytest.raises(BadInputError, match=message):
        read_scenarios(tmp_path / "s.csv", Plant(wind=[make_wind_farm()]))


@pytest.mark.parametrize("name", ["s.csv", "s.parquet"])
def test_two_farm_scenarios_round_trip_and_total_is_split_by_capacity(tmp_path, name):
    farms = [
        make_wind_farm(name="Ávila norte"),
        make_wind_farm(name="sur", turbines=30, curtailable=False),
    ]
    sample = make_scenarios(
        NUMBERS, 15, available_mw={"Ávila norte": NUMBERS, "sur": NUMBERS[::-1]}
    )
    write_scenarios(tmp_path / name, sample, Plant(wind=farms))
    read, warnings = read_scenarios(tmp_path / name, Plant(wind=farms))
    assert read.horizon == sample.horizon
    assert warnings == []
    np.testing.assert_array_equal(read.available_mw["sur"], NUMBERS[::-1])
    shared, warnings = read_scenarios(
        tmp_path / name, Plant(wind=[farms[1], make_wind_farm(name="other")])
    )
    np.testing.assert_allclose(shared.available_mw["sur"], 0.75 * (NUMBERS + NUMBERS[::-1]))
    assert "by capacity" in warnings[0]


def test_blank_price_table_is_rejected(tmp_path):
    path = tmp_path / "p.csv"
    TABLES["prices"].assign(price_eur_per_mwh=None).to_csv(path, index=False)
    vpp("prices", path).assert_error(2, "blank")
