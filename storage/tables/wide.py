"""Unpivoting of days-by-hours and hours-by-days tables to one row per period."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from storage.tables.time_names import parse_time_name

_PERIOD = re.compile(
    r"(?:h|he|hora|hour|p|periodo|period|q|qh)?_?\d{1,3}(?:_?[abh]|_?q[1-4])?|"
    r"(?:hora_|hour_)?\d\d?h?(?:_(?:a_)?\d\d?h?){1,5}"
)
_DAY = re.compile(r"(?:\d{4}_\d\d?_\d\d?|\d\d?_\d\d?_\d{4})(?:[t_]00_00(?:_00)?)?")
_MIN_PERIODS = 23
VALUE = "value"


def find_value_columns(names: Sequence[str]) -> tuple[list[str], str]:
    """List the columns that each hold one period or one day, and name the label: hour or date."""
    days = [name for name in names if _DAY.fullmatch(name)]
    if days and any(map(parse_time_name, names)):
        return days, "date"
    periods = [name for name in names if _PERIOD.fullmatch(name)]
    return (periods if len(periods) >= _MIN_PERIODS else []), "hour"


def list_long_columns(names: Sequence[str]) -> list[str]:
    """List the columns of the unpivoted table; empty if `names` are not those of a wide table."""
    value_columns, label_name = find_value_columns(names)
    id_columns = [name for name in names if name not in value_columns]
    if not value_columns or {label_name, VALUE} & set(id_columns):
        return []
    return [*id_columns, label_name, VALUE]


def unpivot_cells(cells: pd.DataFrame, labels: dict[str, str]) -> tuple[pd.DataFrame, int]:
    """Unpivot `cells`, and return the long table and its number of rows per line.

    A row's index is that number times its line number, plus its offset within the line.
    """
    value_columns, label_name = find_value_columns(list(cells.columns))
    lines = np.repeat(np.arange(len(cells)), len(value_columns))
    offsets = np.tile(np.arange(len(value_columns)), len(cells))
    rows = cells.drop(columns=value_columns).iloc[lines]
    rows = rows.set_axis(rows.index * len(value_columns) + offsets)
    rows[label_name] = pd.array([labels[name] for name in value_columns], dtype="str").take(offsets)
    rows[VALUE] = cells[value_columns].to_numpy().ravel()
    if label_name == "date":
        rows = rows.iloc[np.argsort(offsets, kind="stable")]
    return rows, len(value_columns)
