"""Conversion of spreadsheets to rows of text."""

import io
import zipfile
from collections.abc import Iterable
from datetime import date, datetime, time, timedelta

import python_calamine

from storage.files import MAX_TABLE_BYTES, require_size
from vpp_models.errors import BadInputError

WORKBOOK_MAGICS = (b"PK", b"\xd0\xcf\x11\xe0")  # xlsx or ods, and the binary XLS
MAX_WORKBOOK_CELLS = 20_000_000
_MIN_DATE_YEAR = 1901  # a time of 24:00 or more is stored as a day of 1900
_EXCEL_DAY_ZERO = datetime(1899, 12, 31)  # noqa: DTZ001

Rows = Iterable[list[str]]


def read_sheets(name: str, content: bytes) -> dict[str, Rows]:
    """Read each sheet by title. Its rows are formatted lazily, so they can be iterated once."""
    sheets = {}
    try:
        if content.startswith(b"PK"):
            with zipfile.ZipFile(io.BytesIO(content)) as archive:
                unpacked_bytes = sum(member.file_size for member in archive.infolist())
            require_size(f"{name}, unpacked,", unpacked_bytes, MAX_TABLE_BYTES)
        workbook = python_calamine.load_workbook(io.BytesIO(content))
        for title in workbook.sheet_names:
            sheets[title] = workbook.get_sheet_by_name(title, load_merged_cells=False)
            if sum(each.height * each.width for each in sheets.values()) > MAX_WORKBOOK_CELLS:
                raise BadInputError(
                    f"{name} is above the limit of {MAX_WORKBOOK_CELLS:,} cells; split it"
                )
    except (python_calamine.CalamineError, zipfile.BadZipFile, OSError) as error:
        kind = "xlsx" if content.startswith(b"PK") else "XLS"
        raise BadInputError(
            f"{name} is not a readable {kind} file ({error}); save it again"
        ) from None
    return {
        title: (list(map(_format_cell, row)) for row in sheet.iter_rows(preserve_errors=True))
        for title, sheet in sheets.items()
        if sheet.height
    }


def _format_cell(value: object) -> str:
    """Format a cell's `value` as text that parses back to the same value."""
    if isinstance(value, float):
        # In scientific notation the point cannot be mistaken for a thousands separator.
        return str(int(value)) if value.is_integer() else f"{value:.17e}"
    if isinstance(value, python_calamine.CellError):
        return value.value
    if type(value) is date:
        value = datetime.combine(value, time())
    if isinstance(value, datetime) and value.year < _MIN_DATE_YEAR:
        value -= _EXCEL_DAY_ZERO
    if isinstance(value, timedelta):
        hours, minutes = divmod(round(value.total_seconds() / 60), 60)
        return f"{hours:02}:{minutes:02}"
    return value.isoformat() if isinstance(value, date | time) else str(value)
