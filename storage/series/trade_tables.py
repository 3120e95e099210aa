"""Parse the tables of what really happened: auction results, meters and settlement statements.

Each reader returns rows by line, with `time` (a period's start in UTC) and its `minutes`.
"""

import io
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import pandas as pd

from storage.files import InputFile, decode, get_only_member
from storage.series.timed_values import read_timed_values
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.table import (
    Layout,
    Table,
    has_column,
    normalize_labels,
    normalize_name,
    read_table,
)
from storage.tables.time_names import has_time
from storage.tables.times import Times
from storage.tables.units import POWER, PRICE, Quantity, find_unit, require_euros
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.ledger import DAY_AHEAD
from vpp_models.notices import Code, Notice

_UNIT = "market_unit"  # a column named `unit` would be read as the unit of measure
_ALIASES = {
    r"unit|asset|meter|unit_code|uof|unidad(?:e|_de_oferta|_de_programacion)?": _UNIT,
    r"mercado|segmento|concepto?": "market",
    r"direction|sentido": "side",
}
_POWER = r"(?!.*(?:eur|price|precio))(?:.*_)?[kmg]wh?|power|energy|potencia|energia|quantity"
_PRICE = r"(?:price|precio|preco)(?:_.*)?|eur_(?:per_)?mw_?h"
_CASH = r"(?:cash|amount|importe|valor)(?:_eur)?|eur"
_SIDES = {
    **dict.fromkeys(("sell", "venta", "venda", "v"), "sell"),
    **dict.fromkeys(("buy", "compra", "c"), "buy"),
    **dict.fromkeys(("up", "subir"), "up"),
    **dict.fromkeys(("down", "bajar"), "down"),
}
_MARKETS = {
    **dict.fromkeys(("day_ahead", "diario", "mercado_diario", "md"), DAY_AHEAD),
    **dict.fromkeys(("imbalances", "desvio", "desvios"), "imbalance"),
}
# The fields after the date and period, by the first line of OMIE's file.
_OMIE_FIELDS = {"PDBC;": (_UNIT, "mw"), "PIBCI;": ("session", _UNIT, "mw")}
_DAY_MINUTES = 24 * 60


class TableRows(NamedTuple):
    """The parsed `rows` of `table`, which reports errors by their index."""

    rows: pd.DataFrame
    table: Table
    notices: tuple[Notice, ...]


def _read_rows(
    table: Table,
    quantities: Mapping[str, Quantity | None],
    labels: pd.DataFrame,
    parse_options: ParseOptions,
) -> TableRows:
    """Read `quantities` by time, for each combination of `labels`."""
    groups = pd.Series("", table.cells.index)
    for _, cells in labels.items():
        groups = groups + "|" + cells
    values, times, _, notices = read_timed_values(table, quantities, parse_options, groups)
    rows = values.join(labels).assign(time=times.utc, minutes=_infer_minutes(times))
    rows = rows.loc[values.dropna(how="all").index]
    table.raise_for_rows(
        rows.duplicated(["time", *labels]), "an earlier line has the same period and unit; keep one"
    )
    table.raise_for_rows(
        rows["time"] != rows["time"].dt.floor("15min"), "its period is not an hour or quarter-hour"
    )
    if table.is_synthetic:
        notices += (Notice(Code.SYNTHETIC, f"{table.name} is SYNTHETIC"),)
    return TableRows(rows, table, notices)


def _infer_minutes(times: Times) -> pd.Series[int]:
    """Infer each period's length. Rows may be sparse, so the steps between them do not give it."""
    if times.minutes is not None and times.minutes.dropna().isin((15, 60)).all():
        return times.minutes.fillna(60).astype(int)
    local = times.utc.dt.tz_convert(MARKET_TIMEZONE)
    is_quarterly = (local.dt.minute > 0).groupby(local.dt.date, dropna=False).transform("any")
    return is_quarterly.map({True: 15, False: 60}).astype(int)


def _read_labels(table: Table, *names: str) -> pd.DataFrame:
    """Read the text columns `names`. An absent one is blank."""
    return pd.DataFrame(
        {
            name: normalize_labels(table.cells[name]) if name in table.cells else ""
            for name in names
        },
        table.cells.index,
    )


def _normalize_markets(markets: pd.Series[str]) -> pd.Series[str]:
    names = markets.map(normalize_name)
    return names.map(lambda name: _MARKETS.get(name, name.replace("_", "-")))


def _normalize_sides(table: Table, sides: pd.Series[str]) -> pd.Series[str]:
    normalized = sides.str.casefold().map({"": ""} | _SIDES)
    table.raise_for_rows(normalized.isna(), "its side is not sell, buy, up or down")
    return normalized


def _convert_to_mw(parsed: TableRows, column: str, parse_options: ParseOptions) -> pd.Series[float]:
    """Convert `column`, a power or an energy, to mean MW over each row's own period."""
    unit = find_unit(parsed.table, column, POWER, parse_options)
    if not unit.source:
        raise _build_unit_error(parsed.table, column)
    return unit.convert(parsed.rows[column], parsed.rows["minutes"] / 60).loc[parsed.rows.index]


def _build_unit_error(table: Table, column: str) -> BadInputError:
    flag = format_table_flag(table.name, "unit", "MW", "MWh", "kWh")
    return BadInputError(f"{table.name} does not say the unit of {column}; pass {flag}")


def _convert_omie_file(file: InputFile, auction: Horizon, units: Collection[str]) -> InputFile:
    """Convert OMIE's PDBC or PIBCI file to a table of `units` alone. Return any other as it is."""
    member = get_only_member(file)
    fields = _OMIE_FIELDS.get(member.read_head(16).decode("latin-1").partition("\n")[0].strip())
    if not fields:
        return file
    _, *lines = decode(member.read()).split()
    if lines[-1:] != ["*"]:
        raise BadInputError(f"{file.name} is truncated: its last line is not *; download it again")
    names = ["year", "month", "day", "period", *fields]
    try:
        text = io.StringIO("\n".join(lines[:-1]))
        rows = pd.read_csv(text, sep=";", header=None, dtype=str).iloc[:, : len(names)]
        rows = rows.set_axis(names, axis=1)
        rows = rows[rows[_UNIT].isin(units)]
        days = pd.to_datetime(rows[["year", "month", "day"]]).dt.tz_localize(MARKET_TIMEZONE)
        offsets = pd.to_timedelta((rows["period"].astype(int) - 1) * auction.period_minutes, "min")
        mw = rows["mw"].str.replace(",", ".").astype(float)
    except ValueError as error:
        raise BadInputError(f"{file.name} is not a valid file of OMIE: {error}") from None
    if rows.empty:
        raise BadInputError(
            f"{file.name} has none of the codes {', '.join(units)}; set each asset's unit to its "
            "code, or pass --none if nothing cleared"
        )
    start = (days + offsets).dt.tz_convert("UTC")
    market = "ida" + rows["session"].str.lstrip("0") if "session" in rows else DAY_AHEAD
    end = start + pd.Timedelta(minutes=auction.period_minutes)
    table = pd.DataFrame(
        {"start": start, "end": end, "unit": rows[_UNIT], "market": market, "mw": mw}
    )
    totals = table.groupby(["start", "end", "unit", "market"])["mw"].sum()  # of a unit's offers
    return InputFile.from_bytes(file.name, totals.to_csv(float_format="%.4f").encode())


def read_result_table(
    file: InputFile, auction: Horizon, units: Collection[str], parse_options: ParseOptions
) -> TableRows:
    """Read `unit`, `market`, `side`, `mw` and `price`. An absent label is blank, a price NaN.

    `auction` and the market codes `units` select the rows of OMIE's own files.
    """
    layout = Layout(
        lambda names: has_time(names) and has_column(names, _POWER),
        "results need the columns time, unit and mw, or OMIE's PDBC or PIBCI format",
        aliases=_ALIASES,
    )
    table = read_table(_convert_omie_file(file, auction, units), layout, parse_options)
    power = "mw" if "mw" in table.cells else table.column(_POWER)
    assert power
    price = table.column(_PRICE)
    labels = _read_labels(table, _UNIT, "market", "side")
    labels["market"] = _normalize_markets(labels["market"])
    labels["side"] = _normalize_sides(table, labels["side"])
    # A capacity price is per MW and hour, which is not a unit of `PRICE`.
    is_capacity = bool(price and price.endswith("mw_h"))
    quantities = {power: None} | ({price: None if is_capacity else PRICE} if price else {})
    parsed = _read_rows(table, quantities, labels, parse_options)
    rows = parsed.rows
    table.raise_for_rows(rows[power].isna(), f"its {power} is blank")
    rows = rows.assign(
        mw=_convert_to_mw(parsed, power, parse_options),
        price=rows[price] if price else float("nan"),
    )
    return parsed._replace(rows=rows.rename(columns={_UNIT: "unit"}))


def read_meter_table(
    file: InputFile, names: Collection[str], parse_options: ParseOptions
) -> TableRows:
    """Read `unit` and `mw`, from a long table or from a column for each of `names`."""

    def find_name(column: str) -> str | None:
        stems = column, re.sub(r"(?:^|_)[kmg]wh?$", "", column)
        return next(
            (name for stem in stems for name in names if normalize_name(name) == stem), None
        )

    layout = Layout(
        lambda columns: (
            has_time(columns) and (has_column(columns, _POWER) or any(map(find_name, columns)))
        ),
        "meters need the columns time, unit and mw, or time and NAME_mw for each asset",
        aliases=_ALIASES,
    )
    table = read_table(file, layout, parse_options)
    by_column = {column: name for column in table.cells if (name := find_name(str(column)))}
    notices = [
        Notice(
            Code.COLUMN_SKIPPED, f"{table.name}: {column} names no asset or unit, so is NOT USED"
        )
        for column in table.cells
        if by_column and column not in by_column and re.fullmatch(_POWER, str(column))
    ]
    columns = [str(column) for column in by_column] or [str(table.column(_POWER))]
    for column in columns:
        if not find_unit(table, column, POWER, parse_options).source:
            raise _build_unit_error(table, column)
    parsed = _read_rows(
        table, dict.fromkeys(columns, POWER), _read_labels(table, _UNIT), parse_options
    )
    rows = parsed.rows
    parts = [
        rows[["time", "minutes"]].assign(unit=by_column.get(column, rows[_UNIT]), mw=rows[column])
        for column in columns
    ]
    return TableRows(pd.concat(parts).dropna(subset="mw"), table, (*parsed.notices, *notices))


def read_statement_table(file: InputFile, parse_options: ParseOptions) -> TableRows:
    """Read `unit`, `market`, `side`, `cash_eur` and `mwh`, by period or by day."""
    layout = Layout(
        lambda names: has_time(names) and has_column(names, _CASH),
        "a statement needs the columns time (or date) and cash_eur; it may add unit, market, mwh",
        aliases=_ALIASES,
    )
    table = read_table(file, layout, parse_options)
    require_euros(table)
    cash = table.column(_CASH)
    assert cash
    energy = table.column(_POWER)
    labels = _read_labels(table, _UNIT, "market", "side")
    labels["market"] = _normalize_markets(labels["market"])
    labels["side"] = _normalize_sides(table, labels["side"])
    parsed = _read_rows(table, dict.fromkeys(filter(None, (cash, energy))), labels, parse_options)
    rows = parsed.rows
    table.raise_for_rows(rows[cash].isna(), f"its {cash} is blank")
    local = rows["time"].dt.tz_convert(MARKET_TIMEZONE)
    if (local == local.dt.normalize()).all():
        next_days = (local + pd.Timedelta(minutes=1.5 * _DAY_MINUTES)).dt.normalize()
        rows["minutes"] = (next_days - local) // pd.Timedelta(minutes=1)
    mw = _convert_to_mw(parsed, energy, parse_options) if energy else float("nan")
    rows = rows.assign(cash_eur=rows[cash], mwh=mw * rows["minutes"] / 60)
    return parsed._replace(rows=rows.rename(columns={_UNIT: "unit"}))
