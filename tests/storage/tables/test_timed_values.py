"""Series and meters as they are exported: period ends, energies, long tables and compression."""

import bz2
import gzip
import io
import lzma
import re
import shlex
import zipfile
from compression import zstd

import pandas as pd
import pytest

from flows.overrides import Overrides, load_settings
from storage import files
from storage.config.reader import read_plant_file
from storage.files import InputFile
from storage.series.positions import read_positions
from storage.series.series_tables import read_series
from storage.tables.parse_options import ParseOptions, TableOptions
from storage.weather.observed_wind import read_observed_power
from tasks.inputs.series import load_series_tables
from tests.support.commands import vpp
from vpp_models.errors import BadInputError


def make_options(*flags):
    return ParseOptions(tables=tuple(map(TableOptions.model_validate, flags)))


def get_first_flag(error):
    return shlex.split(re.search(r"--table ('[^']+'|[^\s,]+)", str(error))[1])[0]


def follow_advice(read, max_flags=3):
    """Call `read(options)`, adding the first flag that each error names. Return the flags too."""
    flags = []
    while True:
        try:
            return read(make_options(*flags)), flags
        except BadInputError as error:
            assert len(flags) < max_flags, error  # noqa: PT017
            flags.append(get_first_flag(error))


def read_column(content, name, key, options=None):
    file = InputFile.from_bytes("s", content.encode() if isinstance(content, str) else content)
    return read_series([file], [name], options or ParseOptions(), {name: key}).require(name, key)


def encode_workbook(**sheets):
    with pd.ExcelWriter(content := io.BytesIO(), engine="openpyxl") as writer:
        for title, table in sheets.items():
            table.to_excel(writer, sheet_name=title, index=False)
    return content.getvalue()


@pytest.fixture(scope="module")
def inputs(real):
    return real / "cases/inputs"


@pytest.mark.parametrize(
    ("case", "expected_flag", "expected_eur"),
    [
        ("series-hour-ending", "stamps=end", -1000),
        ("series-quarter-hour-energy", None, -2400),
        ("gas-exchange-exports", "where.product=GDAES_D+1", 134_400),
    ],
)
def test_exported_series_gives_expected_profit(inputs, case, expected_flag, expected_eur):
    plant_path = inputs / case / "plant.toml"
    arguments = ["solve", plant_path, "--scenarios", inputs / case / "scenarios.csv", "--json"]
    if expected_flag:
        with pytest.raises(BadInputError) as raised:
            load_series_tables(read_plant_file(plant_path))
        assert get_first_flag(raised.value).endswith(expected_flag)
        arguments += ["--table", get_first_flag(raised.value)]
    assert vpp(*arguments).json["expected_profit_eur"] == pytest.approx(expected_eur)


def test_skipping_bad_days_never_keeps_shifted_period_ends(inputs):
    path = inputs / "lisbon-period-ends/pt_quarter_ends.csv"
    arguments = ("prices", path, "--zone", "PT", "--skip-bad-days")
    vpp(*arguments).assert_error(2, "follow Europe/Lisbon")
    expected = pd.read_csv(path.with_suffix(".expected.csv"), parse_dates=["time"])
    actual = vpp(*arguments, "--timezone", "Europe/Lisbon").table
    assert actual.to_numpy().tolist() == expected.to_numpy().tolist()


def test_undated_omie_workbook_takes_day_from_its_name(inputs):
    (path,) = (inputs / "omie-xls-undated").glob("*.XLS")
    expected = pd.read_csv(path.with_suffix(".expected.csv"), parse_dates=["time"])
    assert vpp("prices", path).table.to_numpy().tolist() == expected.to_numpy().tolist()


def test_plant_tables_default_to_plant_timezone(real):
    settings = read_plant_file(real / "cases/trading/lisbon-clock/plant.toml")
    settings = settings.apply_overrides(
        data={"series": [real / "cases/trading/lisbon-clock/series.csv"]}
    )
    rows = load_series_tables(settings).get("working").rows
    assert str(rows.query("value == 0")["time"].item()) == "2025-06-09 18:00:00+00:00"
    assert settings.parse_options.default_timezone == "Europe/Madrid"


@pytest.mark.parametrize(("frequency", "expected_step"), [("D", "24 h"), ("MS", "720 h")])
def test_calendar_steps_are_not_gaps(frequency, expected_step):
    dates = pd.date_range("2025-03-01", periods=40, freq=frequency)
    column = read_column(pd.DataFrame({"date": dates, "gas": 30}).to_csv(index=False), "gas", "")
    assert re.search(f"step {expected_step};.*no gaps", column.files[0].reading.text)


@pytest.mark.parametrize("frequency", ["10min", "30min", "h", "3h", "D", "MS"])
def test_energy_becomes_power_at_any_step(frequency):
    edges = pd.date_range("2025-03-01", periods=31, freq=frequency, tz="Europe/Madrid")
    energy_kwh = 2000 * (edges[1:] - edges[:-1]) / pd.Timedelta(hours=1)
    table = pd.DataFrame({"time": edges[:-1].tz_localize(None), "load_kwh": energy_kwh})
    column = read_column(table.drop(index=4).to_csv(index=False), "load_kwh", "power_mw")
    assert column.rows["value"].tolist() == pytest.approx([2] * 29)


def build_scada(labels=("T1", "T2", "T3")):
    times = pd.date_range("2025-06-09", periods=12, freq="10min", tz="UTC")
    rows = [
        (time, label, 400 * rank, 5 + index / 7 + rank, "OK" if index % 3 else "derated")
        for index, time in enumerate(times)
        for rank, label in enumerate(labels, start=1)
    ]
    return pd.DataFrame(rows, columns=["time", "turbine", "power_kw", "rpm", "status"])


def read_power(table, options):
    file = InputFile.from_bytes("scada", table.to_csv(index=False).encode())
    return read_observed_power(file, 10, options)


@pytest.mark.parametrize(
    ("table", "expected_flags"),
    [
        (build_scada(), ["scada:sum_over=turbine"]),
        (build_scada([1, 2, 3]), ["scada:sum_over=turbine"]),
        (build_scada().assign(power_kw=800), ["scada:sum_over=turbine"]),
        (
            pd.concat(build_scada().assign(farm=farm, power_kw=400) for farm in "AB"),
            ["scada:sum_over=turbine", "scada:sum_over=turbine+farm"],
        ),
        (
            build_scada()
            .pivot(index="time", columns="turbine", values="power_kw")
            .add_suffix(" power (kW)")
            .reset_index(),
            ["scada:column=t*_power_kw"],
        ),
    ],
    ids=["named", "numbered", "equal", "two farms", "a column each"],
)
def test_advice_sums_the_turbines(table, expected_flags):
    (power_mw, _), flags = follow_advice(lambda options: read_power(table, options))
    assert flags == expected_flags
    assert power_mw.tolist() == pytest.approx([2.4] * 12)


def test_sum_that_lacks_a_turbine_is_a_gap():
    power_mw, notices = read_power(build_scada().drop(index=4), make_options("sum_over=turbine"))
    assert power_mw.isna().tolist() == [False, True, *[False] * 10]
    assert any("1 times lack one" in notice for notice in notices)


def test_total_row_is_not_summed():
    with pytest.raises(BadInputError, match="looks like a total"):
        read_power(build_scada(["T1", "T2", "Total"]), make_options("sum_over=turbine"))


def build_trades(product, price):
    days = pd.date_range("2025-06-13", periods=5)
    parts = (
        pd.DataFrame(
            {
                "Día de negociación": days,
                "Producto": name,
                "Área": area,
                "Primer día de entrega": days + pd.Timedelta(days=lead_days),
                "Precio [EUR/MWh]": price + lead_days + (area == "PT") / 2,
            }
        )
        for name, lead_days in ((product, 1), (f"{product} weekend", 2))
        for area in ("ES", "PT")
    )
    return pd.concat(parts)


def test_sheets_and_rows_of_exchange_workbook_are_selected():
    carbon = pd.DataFrame({"date": pd.date_range("2025-06-13", periods=5), "EUA": 70})
    content = encode_workbook(PVB=build_trades("D+1", 30), TVB=build_trades("LNG", 50), CO2=carbon)
    keys = {"Precio [EUR/MWh]": "fuel_eur_per_mwh", "EUA": "co2_eur_per_t"}
    file = InputFile.from_bytes("gas", content)
    tables, flags = follow_advice(lambda options: read_series([file], keys, options, keys))
    assert flags == ["gas:sheet=PVB", "gas:where.producto=D+1", "gas:where.area=ES"]
    gas = tables.get("Precio [EUR/MWh]").rows
    assert gas["value"].tolist() == [31] * 5
    assert (gas["issued"] == gas["time"]).all()  # known at the end of the day before delivery
    assert tables.get("EUA").rows["value"].tolist() == [70] * 5


def test_selection_that_matches_no_row_lists_the_values():
    with pytest.raises(BadInputError, match="no row has turbine = T9; its rows have T1, T2, T3"):
        read_power(build_scada(), make_options("where.turbine=T9"))


def compress_zip(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("hedges.csv", content)
    return packed.getvalue()


@pytest.mark.parametrize(
    "compress", [gzip.compress, bz2.compress, lzma.compress, zstd.compress, compress_zip]
)
def test_compressed_table_is_read(tmp_path, compress):
    content = compress(b"name,mw,eur_per_mwh\nq3,5,60\n")
    (path := tmp_path / "hedges").write_bytes(content)
    table = read_positions(path, ParseOptions(), "Europe/Madrid", "ES")
    assert [position.mw for position in table.select_positions(None)] == [5]
    path.write_bytes(content[:-9])
    with pytest.raises(BadInputError, match="get a new copy"):
        read_positions(path, ParseOptions(), "Europe/Madrid", "ES")


def test_decompressed_size_is_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_DECOMPRESSED_BYTES", files.MEGABYTE)
    (path := tmp_path / "a.gz").write_bytes(gzip.compress(bytes(3 * files.MEGABYTE)))
    with pytest.raises(BadInputError, match="above the size limit of 1 MB"):
        InputFile.from_path(path)


def test_series_flag_replaces_only_its_columns(tmp_path):
    (tmp_path / "old.csv").write_text("date,a,b\n2025-06-13,1,broken\n")
    (tmp_path / "new.csv").write_text("date,b\n2025-06-13,3\n")
    loads = "".join(f'[[load]]\nname = "{name}"\npower_mw = "{name}"\n' for name in "ab")
    (tmp_path / "plant.toml").write_text(f'{loads}[data]\nseries = "old.csv"\n')
    overrides = Overrides(series=[str(tmp_path / "new.csv")])
    tables = load_series_tables(load_settings(str(tmp_path / "plant.toml"), overrides=overrides))
    assert [tables.get(name).rows["value"].item() for name in "ab"] == [1, 3]
    assert re.search(r"new.csv replaces the column b of .*old.csv", tables.get("b").notices[-1])


def test_errors_name_invisible_characters_and_blank_names(tmp_path):
    (path := tmp_path / "plant.toml").write_text('name\u00a0= "a"\n')
    with pytest.raises(BadInputError, match=r"no-break space \(U\+00A0\)"):
        read_plant_file(path)
    path.write_text("name,mw,eur_per_mwh\n,5,60\n,6,61\n")
    with pytest.raises(BadInputError, match="line 2: its name is blank"):
        read_positions(path, ParseOptions(), "Europe/Madrid", "ES")
