"""Parse series tables: a time and named value columns, with optional `issued` and `member`."""

import difflib
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import pandas as pd

from storage.files import InputFile
from storage.series.timed_values import find_units, read_timed_values, require_one_series
from storage.tables.date_columns import (
    broadcast_to_lines,
    get_distinct_cells,
    infer_date_order,
    read_issued,
)
from storage.tables.numbers import is_comment_column, read_numbers
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, Table, TableNotFoundError, normalize_name, read_table
from storage.tables.time_columns import find_time
from storage.tables.time_names import has_time
from storage.tables.times import TIME_COLUMNS, list_time_columns
from storage.tables.units import POWER, PRICE, Quantity, Unit
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

MAX_MEMBERS = 200
_TRADE_DATE = "trade_date"
_NOT_VALUES = f"{TIME_COLUMNS}|{_TRADE_DATE}|issued|member|synthetic|(?:unnamed|index_level)_\\d+"
_LIKE_ISSUED = (
    r"(?:issued?|published?|publication|known)(?:_.*)?|as_?of|(?:run|ref.*|forecast)_(?:time|date)|"
    r"(?:(?:fecha|data|hora)_)*(?:de_)?(?:emision|emissao|publicacion|publicacao|emitido|publicado)"
)
SERIES_LAYOUT = Layout(
    lambda names: (has_time(names) or _TRADE_DATE in names) and len(set(names) - {""}) > 1,
    "a table of series needs a column time, and a column of numbers for each series",
    # An exchange's export, as MIBGAS's.
    aliases={
        r"trad(?:e|ing)_da(?:y|te)|(?:dia|fecha|data)_(?:de_)?negocia(?:cion|cao)": _TRADE_DATE,
        r"first_(?:day_(?:of_)?delivery|delivery_da(?:y|te))": "date",
        r"prime(?:r|iro)_dia_(?:de_)?entrega": "date",
    },
)


@dataclass(frozen=True)
class SeriesColumn:
    """The rows of one column, merged from all files.

    `rows` has `time`, `issued`, `is_outcome`, `member` and `value`. A row known in advance has NaT
    `issued` and false `is_outcome`. `member` is empty outside an ensemble.
    """

    name: str
    rows: pd.DataFrame
    files: tuple[InputFile, ...]
    notices: tuple[Notice, ...]

    @property
    def file_names(self) -> str:
        """File names, abbreviated for messages."""
        suffix = f" and {len(self.files) - 1} more files" if len(self.files) > 1 else ""
        return self.files[0].name + suffix


@dataclass(frozen=True)
class SeriesTables:
    """The requested columns that were found, and the value column names of each file."""

    columns: dict[str, SeriesColumn]
    names_by_file: dict[str, list[str]]

    def get(self, name: str) -> SeriesColumn | None:
        """Return the column `name`, ignoring case and punctuation, or None."""
        return self.columns.get(normalize_name(name))

    def require(self, name: str, key: object) -> SeriesColumn:
        """Return the column `name`, or raise an error that names the plant-file `key`."""
        if column := self.get(name):
            return column
        if not self.names_by_file:
            raise BadInputError(
                f"{key} names the column {name!r}, but no table of series is given; pass "
                "--series, or add series under [data]"
            )
        names = sorted({each for names in self.names_by_file.values() for each in names})
        nearest = difflib.get_close_matches(normalize_name(name), names, n=1)
        hint = f"did you mean {nearest[0]}?" if nearest else f"use one of {', '.join(names)}"
        raise BadInputError(
            f"{key} names the column {name!r}, which is not in {', '.join(self.names_by_file)}; "
            f"{hint}"
        )


def list_value_columns(table: Table) -> list[str]:
    """Return the column names of `table`, except time and label columns."""
    names = table.cells.columns.drop(list_time_columns(table))
    return [name for name in names if not re.fullmatch(_NOT_VALUES, name)]


def read_series(
    files: Sequence[InputFile],
    requested: Collection[str],
    parse_options: ParseOptions,
    keys: Mapping[str, str] | None = None,
) -> SeriesTables:
    """Read the `requested` columns from `files`. Other columns are not validated.

    `keys` maps a column to its plant-file key, to whose unit the column is converted.
    """
    quantities = {normalize_name(name): _get_quantity(key) for name, key in (keys or {}).items()}
    requested_names = sorted(set(map(normalize_name, requested)))
    names_by_file: dict[str, list[str]] = {}
    parts: dict[str, list[SeriesColumn]] = {}
    for file in files:
        header_names = names_by_file[file.name] = []
        for table, names in _find_tables(file, requested_names, parse_options, header_names):
            _reject_unknown_issue_column(table, requested_names)
            for column in parse_series_columns(table, file, names, parse_options, quantities):
                parts.setdefault(column.name, []).append(column)
    return SeriesTables({name: _merge_columns(each) for name, each in parts.items()}, names_by_file)


def read_overridden_series(
    files: Sequence[InputFile],
    overrides: Sequence[InputFile],
    keys: Mapping[str, str],
    parse_options: ParseOptions,
) -> SeriesTables:
    """Read each column in `keys` from `overrides` if one of those holds it, else from `files`."""
    preferred = read_series(overrides, keys, parse_options, keys)
    remaining = [name for name in keys if not preferred.get(name)]
    others = read_series(files, remaining, parse_options, keys)
    unused = [
        Notice(Code.CHECK_INPUT, f"{file.name} holds none of {', '.join(keys)}, and is not used")
        for file in overrides
        if file.named and not any(file in each.files for each in preferred.columns.values())
    ]
    columns = {
        name: replace(column, notices=(*column.notices, *unused))
        for name, column in others.columns.items()
    }
    for name, column in preferred.columns.items():
        notices = [
            Notice(Code.SERIES_USED, f"{column.file_names} replaces the column {name} of {file}")
            for file, names in others.names_by_file.items()
            if name in names
        ]
        columns[name] = replace(column, notices=(*column.notices, *notices))
    return SeriesTables(columns, others.names_by_file | preferred.names_by_file)


def _get_quantity(key: str) -> Quantity | None:
    """Return the quantity that the suffix of the plant-file `key` names."""
    return POWER if key.endswith("_mw") else PRICE if key.endswith("_eur_per_mwh") else None


def _find_tables(
    file: InputFile, requested: Sequence[str], parse_options: ParseOptions, header_names: list[str]
) -> Iterator[tuple[Table, list[str]]]:
    """Yield each sheet of `file` that has `requested` columns, with their names.

    The value columns of every header that is seen are appended to `header_names`.
    """

    def has_name(name: str, names: Sequence[str]) -> bool:
        if not SERIES_LAYOUT.matches(names):
            return False
        new_names = (each for each in dict.fromkeys(names) if each and each not in header_names)
        header_names.extend([each for each in new_names if not re.fullmatch(_NOT_VALUES, each)])
        return bool(name) and name in names

    found: set[str] = set()
    for name in requested or [""]:
        if name in found or (header_names and name not in header_names):
            continue
        try:
            layout = replace(SERIES_LAYOUT, matches=partial(has_name, name))
            table = read_table(file, layout, parse_options)
        except TableNotFoundError:
            if not header_names:
                raise
            continue
        time_columns = list_time_columns(table)
        header_names[:] = [each for each in header_names if each not in time_columns]
        if names := sorted(set(requested).intersection(list_value_columns(table)) - found):
            found.update(names)
            yield table, names


def _reject_unknown_issue_column(table: Table, requested: Collection[str]) -> None:
    for name in set(list_value_columns(table)) - set(requested):
        if "issued" not in table.cells and re.fullmatch(_LIKE_ISSUED, name):
            raise BadInputError(
                f"{table.name}: the column {name} is unknown, and without it every row would be "
                "known in advance; name it issued"
            )


def parse_series_columns(
    table: Table,
    file: InputFile,
    names: list[str],
    parse_options: ParseOptions,
    quantities: Mapping[str, Quantity | None] | None = None,
) -> list[SeriesColumn]:
    """Parse the columns `names` of `table`, and convert those that have `quantities`."""
    quantities = {name: (quantities or {}).get(name) for name in names}
    # In a name that the user chose, a final W is more often west than watts.
    labels = {name: re.sub(r"(?i)_w(?![a-z])", "", table.label(name)) for name in names}
    table = replace(table, labels={**table.labels, **labels})
    parse = _parse_timed_rows if has_time(list(table.cells.columns)) else _parse_trade_date_rows
    rows, values, units, notices = parse(table, quantities, parse_options)
    if table.is_synthetic:
        notices += (Notice(Code.SYNTHETIC, f"{table.name} is SYNTHETIC"),)
    columns = []
    for name in names:
        column_rows = rows.assign(value=values[name]).dropna(subset="value").drop_duplicates()
        table.raise_for_rows(
            column_rows.duplicated(["time", "issued", "member"]),
            f"{name} already has another value for this time; keep one, or tell them apart by "
            "issued or member",
        )
        table.raise_for_rows(
            column_rows["is_outcome"] & (column_rows["member"] != ""),
            "it has a member but no issued, so it would be an outcome; fill in issued",
        )
        conversions = _describe_conversion(table, name, units.get(name))
        columns.append(SeriesColumn(name, column_rows, (file,), (*notices, *conversions)))
    return columns


def _describe_conversion(table: Table, name: str, unit: Unit | None) -> list[Notice]:
    if not unit or (unit.by_row == unit.quantity.default_unit).all():
        return []
    source = " and ".join(unit.by_row.unique())
    text = f"{table.name}: {name} is converted from {source} to {unit.quantity.default_unit}"
    return [Notice(Code.SERIES_USED, text)]


def _parse_members(table: Table) -> pd.Series[str]:
    """Return each row's member label, normalizing 01 and 1.0 to 1; empty if absent."""
    if "member" not in table.cells:
        return pd.Series("", table.cells.index)
    labels = get_distinct_cells(table.cells["member"]).str.casefold()
    labels = labels.str.replace(r"^0*(\d+)([.,]0*)?$", r"\1", regex=True)
    if labels.nunique() > MAX_MEMBERS:
        raise BadInputError(
            f"{table.name} has {labels.nunique():,} members, above the limit of {MAX_MEMBERS}"
        )
    return broadcast_to_lines(table.cells["member"], labels).fillna("")


class _ParsedRows(NamedTuple):
    """Each line's time, issue and member in `rows`, and its `values` in their base units."""

    rows: pd.DataFrame
    values: pd.DataFrame
    units: Mapping[str, Unit]
    notices: tuple[Notice, ...]


def _parse_timed_rows(
    table: Table, quantities: Mapping[str, Quantity | None], parse_options: ParseOptions
) -> _ParsedRows:
    """Parse rows by delivery time. A trade date stands for a missing `issued`."""
    members = _parse_members(table)
    issue_column = next((name for name in ("issued", _TRADE_DATE) if name in table.cells), None)
    groups = members
    if issue_column:
        issues = table.cells[issue_column]
        if issues.dtype.kind != "M":  # a typed timestamp says nothing about the date order
            parse_options = infer_date_order(table, [find_time(table).text, issues], parse_options)
        groups = members + " " + broadcast_to_lines(issues, get_distinct_cells(issues)).fillna("")
    if issue_column == _TRADE_DATE:  # products differ in delivery time, which would hide them
        labels = [name for name in list_value_columns(table) if is_comment_column(table, name)]
        numbers, _ = read_numbers(table, list(quantities), parse_options)
        require_one_series(replace(table, cells=table.cells[labels]), issues.to_frame(), numbers)
    values, times, units, time_notices = read_timed_values(table, quantities, parse_options, groups)
    issued, notices = read_issued(table, parse_options, issue_column or "issued")
    rows = {
        "time": times.utc.dt.round("min"),
        "issued": issued,
        "is_outcome": issued.isna() & bool(issue_column),
        "member": members,
    }
    all_notices = tuple(dict.fromkeys([*time_notices, *notices]))
    return _ParsedRows(pd.DataFrame(rows), values, units, all_notices)


def _parse_trade_date_rows(
    table: Table, quantities: Mapping[str, Quantity | None], parse_options: ParseOptions
) -> _ParsedRows:
    """Parse rows by trade date. Each price is known, and applies, from the end of that day."""
    values, problems = read_numbers(table, list(quantities), parse_options)
    table.raise_first_error(pd.concat([table.get_overlong_errors(), problems]))
    require_one_series(table, table.cells[[_TRADE_DATE]], values)
    units = find_units(table, quantities, parse_options)
    for name, unit in units.items():
        if unit.is_energy:
            raise BadInputError(f"{table.name}: {name} is an energy, so it needs a delivery time")
        values[name] = unit.convert(values[name])
    issued, notices = read_issued(table, parse_options, _TRADE_DATE)
    table.raise_for_rows(issued.isna(), f"{_TRADE_DATE} is empty; fill it in")
    rows = {"time": issued, "issued": issued, "is_outcome": False, "member": _parse_members(table)}
    text = f"{table.name} is by trade date: a price is known, and holds, from the end of that day"
    return _ParsedRows(
        pd.DataFrame(rows), values, units, (*notices, Notice(Code.SERIES_USED, text))
    )


def _merge_columns(parts: Sequence[SeriesColumn]) -> SeriesColumn:
    """Merge one column's `parts` from several files. Raise if overlapping values differ."""
    rows = pd.concat([part.rows.assign(file=part.file_names) for part in parts], ignore_index=True)
    keys = ["time", "issued", "is_outcome", "member"]
    rows = rows.drop_duplicates([*keys, "value"]).sort_values(keys)
    conflicts = rows[rows.duplicated(keys, keep=False)]
    if len(conflicts):
        first, second = conflicts["file"].iloc[:2]
        raise BadInputError(
            f"{first} and {second} disagree on {parts[0].name} at "
            f"{conflicts['time'].iloc[0]:%Y-%m-%d %H:%M} UTC; keep one, or rename a column"
        )
    files = tuple(file for part in parts for file in part.files)
    notices = tuple(dict.fromkeys(notice for part in parts for notice in part.notices))
    return SeriesColumn(parts[0].name, rows.drop(columns="file"), files, notices)
