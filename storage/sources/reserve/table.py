"""Parse a user's aFRR table: a row for each period, and a column for each quantity and side."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from storage.sources.prices.labels import mentions_forecast, read_label
from storage.sources.prices.records import PriceRecords, Zone
from storage.sources.prices.selection import require_zone
from storage.sources.prices.table import read_rows, reject_ambiguous_timezone
from storage.sources.reserve.quantities import (
    ACTIVATED,
    ALLOCATED,
    build_unconverted_unit,
    find_capacity_unit,
)
from storage.tables import units
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Table
from storage.tables.time_names import has_time
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import ACTIVATION, CAPACITY, ENERGY

_SIDES = ({"up", "upward", "subir"}, {"down", "downward", "bajar", "descer", "baixar"})
_CAPACITY_TOKENS = {"capacity", "capacidad", "capacidade", "band", "banda"}
_ENERGY_TOKENS = {"energy", "energia", "activated", "activation"}


def _classify_quantity(name: str) -> tuple[str, str] | None:
    """Return the (up, down) series of the quantity that column `name` holds, if any."""
    tokens = set(name.split("_"))
    if mentions_forecast(name) or tokens & {"mfrr", "fcr", "imbalance", "terciaria"}:
        return None
    if "eur" not in name and name.endswith("_mwh"):
        return ACTIVATED if tokens & _ENERGY_TOKENS else None
    if "eur" not in name and name.endswith("_mw"):
        return ALLOCATED if tokens & {"allocated", "required"} else None
    if "share" in tokens:
        return ACTIVATION if tokens & _ENERGY_TOKENS else None
    if tokens & _CAPACITY_TOKENS:
        return CAPACITY
    if tokens & _ENERGY_TOKENS:
        return ENERGY if "eur" in name or tokens & {"price", "precio", "preco"} else None
    if re.search(r"eur(?:_per)?_mw(?:_|$)", name):
        return CAPACITY
    return ENERGY if "afrr" in tokens and "mwh" in tokens else None


def _list_series(name: str) -> list[str]:
    """List the series in column `name`. A capacity price with no side is that of both."""
    series = _classify_quantity(name)
    sides = [index for index, tokens in enumerate(_SIDES) if tokens & set(name.split("_"))]
    if series is None or (len(sides) != 1 and series is not CAPACITY):
        return []
    return [series[index] for index in sides] or list(series)


def is_reserve_header(names: Sequence[str]) -> bool:
    """Return whether `names` include a time and an aFRR quantity."""
    return has_time(names) and any(map(_list_series, names))


def read_columns(table: Table, zone: Zone, parse_options: ParseOptions) -> list[PriceRecords]:
    """Read each aFRR column of `table`, as a record whose `market` is the series name."""
    require_zone(table, zone)
    columns: dict[str, str] = {}
    notes = []
    for column in table.cells.columns:
        if read_label(column).excludes(zone):
            continue
        if not _list_series(column) and set(column.split("_")) & set.union(*_SIDES):
            text = f"{table.name}: {table.label(column)!r} is no aFRR column, and is left out"
            notes.append(Notice(Code.COLUMN_SKIPPED, text))
        for series in _list_series(column):
            if columns.setdefault(series, column) != column:
                raise BadInputError(
                    f"{table.name}: the columns {columns[series]} and {column} could mean the "
                    "same; keep one"
                )
    if not columns:
        raise BadInputError(f"{table.name} has no aFRR column for {zone}; check --zone")
    records = []
    for series, column in columns.items():
        if series in CAPACITY:
            has_energy = not columns.keys().isdisjoint(ENERGY)
            unit = find_capacity_unit(table, column, parse_options, may_use_title=not has_energy)
        elif series in ENERGY:  # the option `unit` is the capacity price's
            unit = units.find_unit(table, column, units.PRICE, ParseOptions())
        else:
            unit = build_unconverted_unit(table, series.rpartition("_")[2])
        part = read_rows(table, column, series, parse_options, unit)
        if zone == "PT":
            reject_ambiguous_timezone(table, part.form)
        if series in ACTIVATION:
            _require_shares(table, column, part)
        records.append(replace(part, notes=(*part.notes, *notes)))
    return records


def _require_shares(table: Table, column: str, part: PriceRecords) -> None:
    shares = part.price_eur_per_mwh
    invalid = shares[(shares < 0) | (shares > 1)]
    if len(invalid) or re.search(r"%|percent|pct", table.label(column)):
        found = f"has {invalid[np.abs(invalid).argmax()]:g}" if len(invalid) else "is a percentage"
        raise BadInputError(
            f"{table.name}: {column} {found}, but a share is from 0 to 1; write 8% as 0.08"
        )
