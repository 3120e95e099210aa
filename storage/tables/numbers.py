"""Number parsing, with the decimal mark inferred from the entire table."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from storage.tables.parse_options import ParseOptions
from storage.tables.table import Table
from vpp_models.errors import BadInputError

_DECIMAL_MARKS = {"point": ".", "comma": ","}
_THOUSANDS_MARKS = {".": ",", ",": "."}  # by decimal mark
_EXPONENT = r"(?:[eE][-+]?[0-9]+)?"
_LIKE_THOUSANDS = r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}"
_MISSING_MARKER = r"(?i)^(?:[-–—]{1,3}|#?n[/.]? ?[ade]\.?|nan|null|none|<na>|s/d|missing)$"  # noqa: RUF001
_EURO_SIGN = "^€[ \u00a0]?|[ \u00a0]?(?:€|EUR)$"


def _build_number_pattern(decimal: str) -> str:
    """Build the RE2 pattern of a number with the `decimal` mark."""
    thousands = _THOUSANDS_MARKS[decimal]
    integer_part = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} \x{{00a0}}\x{{202f}}][0-9]{{3}})+)"
    return rf"^[-+]?(?:{integer_part}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}$"


def _match_cells(cells: pd.Series[str], pattern: str) -> pd.Series[bool]:
    is_match = pyarrow.compute.match_substring_regex(pa.array(cells), pattern)
    return pd.Series(np.asarray(is_match), cells.index, dtype=bool)


def _infer_decimal_mark(
    table: Table, columns: Sequence[pd.Series[str]], parse_options: ParseOptions
) -> str:
    """Return the decimal mark set by option, or else the one used by most unambiguous cells."""
    if decimal := parse_options.get_file_options(table.name).decimal or parse_options.decimal:
        return _DECIMAL_MARKS[decimal]
    votes = {".": 0, ",": 0}
    ambiguous_cells = []
    for cells in columns:
        like_thousands = _match_cells(cells, f"^{_LIKE_THOUSANDS}$")
        ambiguous_cells += list(cells[like_thousands].head(1).items())
        for mark in votes:
            marked = cells[cells.str.contains(mark, regex=False) & ~like_thousands]
            votes[mark] += int(_match_cells(marked, _build_number_pattern(mark)).sum())
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    for line, cell in ambiguous_cells:
        if "," in cell or table.separator == ";":
            raise BadInputError(
                f"{table.name}, line {line}: {cell!r} is ambiguous, since its mark could be "
                "decimal or thousands; pass --decimal point or --decimal comma"
            )
    return "."


def _parse_floats(cells: pd.Series[str], decimal: str) -> pd.Series[float]:
    """Parse `cells` as floats; NaN where a cell is not a number with the `decimal` mark."""
    numerals = cells.where(_match_cells(cells, _build_number_pattern(decimal)), "nan")
    digits = numerals.str.replace(f"[{_THOUSANDS_MARKS[decimal]} \u00a0\u202f]", "", regex=True)
    # Arrow rounds correctly, so that a written float reads back as itself.
    floats = pa.array(digits.str.replace(",", ".")).cast(pa.float64())
    return pd.Series(np.asarray(floats), cells.index)


def _normalize_numerals(cells: pd.Series[str]) -> pd.Series[str]:
    """Normalize minus signs, remove euro signs, and blank out missing-value markers."""
    numerals = cells.str.replace("\u2212", "-").str.replace(_EURO_SIGN, "", regex=True)
    return numerals.mask(_match_cells(numerals, _MISSING_MARKER), "")


def read_numbers(
    table: Table, names: Sequence[str], parse_options: ParseOptions
) -> tuple[pd.DataFrame, pd.Series[str]]:
    """Parse the columns `names` as floats, NaN if missing or invalid, with errors by line."""
    text_columns = {
        name: _normalize_numerals(table.cells[name])
        for name in names
        if pd.api.types.is_string_dtype(table.cells[name])
    }
    decimal = _infer_decimal_mark(table, list(text_columns.values()), parse_options)
    values = {}
    errors = []
    for name in names:
        cells = table.cells[name]
        expected = "a finite number"
        if name in text_columns:
            is_filled = text_columns[name] != ""
            floats = _parse_floats(text_columns[name], decimal)
            expected += " with a decimal point" if decimal == "." else " with a decimal comma"
        else:
            is_filled = cells.notna()
            floats = cells.astype(float)
        values[name] = floats.where(np.isfinite(floats))
        unreadable = cells[is_filled & values[name].isna()].astype(str)
        errors.append(f"{name} is '" + unreadable + f"', not {expected}; correct it")
    return pd.DataFrame(values), pd.concat(errors)


def is_comment_column(table: Table, name: str) -> bool:
    """Return whether column `name` contains text and no cell that starts like a number."""
    cells = table.cells[name].astype(str)
    return bool(cells.str.contains(r"[^\W\d]").any() and not cells.str.match(r"\W*\d").any())


def require_numbers(
    table: Table, names: Sequence[str], parse_options: ParseOptions
) -> pd.DataFrame:
    """Parse the columns `names` as floats, and raise for a blank or invalid cell."""
    values, errors = read_numbers(table, names, parse_options)
    table.raise_first_error(errors)
    for name in names:
        table.raise_for_rows(values[name].isna(), f"{name} is empty; fill it in")
    return values
