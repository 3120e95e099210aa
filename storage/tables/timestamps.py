"""Parsing of date and time cells in common English, Spanish and Portuguese formats."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute

from storage.tables.parse_options import ParseOptions, TableOptions, format_table_flag
from storage.tables.table import Table, normalize_name
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

DAY_S = 86_400
# The first three letters, in English, Spanish and Portuguese.
_MONTH_NAMES = {
    1: ("jan", "ene"),
    2: ("feb", "fev"),
    3: ("mar",),
    4: ("apr", "abr"),
    5: ("may", "mai"),
    6: ("jun",),
    7: ("jul",),
    8: ("aug", "ago"),
    9: ("sep", "set"),
    10: ("oct", "out"),
    11: ("nov",),
    12: ("dec", "dic", "dez"),
}
MONTH_NUMBERS = {name: number for number, names in _MONTH_NAMES.items() for name in names}
_OFFSET_MINUTES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 60, "cet": 60, "cest": 120}
_TIMESTAMP = re.compile(
    r"(?:(?:[^\W\d]{3,9}(?:-feira)?\.?,|mon|tue|wed|thu|fri|sat|sun)\s*)?"  # a weekday
    r"(?P<left>\d{1,4}|[^\W\d]{3,10})(?:st|nd|rd|th)?[-/. ]+(?:de )?"
    r"(?P<middle>\d{1,2}|[^\W\d]{3,10})(?:st|nd|rd|th)?[-/., ]+(?:de )?"
    r"(?P<right>\d{1,4})"
    r"(?:(?:[t_ ,]+| - )(?P<hour>\d{1,2})"
    r"(?:[:.h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?)?(?: ?h)?"
    r"\s*(?:(?P<am_pm>[ap])\.? ?m\.?)?\s*\(?(?P<zone>[a-z]{1,4})?"
    r"(?:(?P<sign>[-+])(?P<zone_h>\d\d?):?(?P<zone_min>\d\d)?(?:\[[\w/]+\])?)?\)?)?"
)
_COMPACT = re.compile(r"^((?:19|20)\d\d)(\d\d)(\d\d)(?:[t :_]?(\d\d):?(\d\d):?(\d\d)?)?(?=$|[z+-])")
# RE2 syntax. Dates and times of day repeat, so each distinct one is parsed once.
_DATE_AND_TIME = (
    r"^(?P<date>[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4})[Tt ](?P<clock>[0-9]{1,2}:.*)$"
)
_MAX_TIMESTAMP_LENGTH = 80
_MAX_OFFSET_MINUTES = 14 * 60
_EPSILON_S = 1e-7
_EXCEL_SERIAL = re.compile(r"[3-6]\.?\d{4}(\.?\d+)?(e\+04)?")
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_FIRST_EXCEL_DAY = 30_000  # in 1982
_LAST_EXCEL_DAY = 70_000  # in 2091
_UNIX_TIME = re.compile(r"1\d{9}(000|\.0)?")  # seconds or milliseconds
_CENTURY_PIVOT = 70  # two-digit years below it are 20xx
# `first` is the month and `second` the day, unless `is_order_open`. `offset` is in minutes.
_TIME_FIELDS = ["seconds_of_day", "offset"]
_TIMESTAMP_FIELDS = ["year", "first", "second", "is_order_open", *_TIME_FIELDS]
_UNREADABLE = (np.nan,) * len(_TIMESTAMP_FIELDS)
_MIN_ROWS_PER_DAY = 20


def _expand_compact_form(text: str) -> str:
    """Expand a compact timestamp, an Excel serial date or a Unix time. Other text is unchanged."""
    if compact := _COMPACT.match(text):
        return "{}-{}-{} {}:{}:{}".format(*compact.groups("00")) + text[compact.end() :]
    if _EXCEL_SERIAL.fullmatch(text) and _FIRST_EXCEL_DAY < float(text) < _LAST_EXCEL_DAY:
        return str((_EXCEL_EPOCH + pd.Timedelta(days=float(text))).round("min"))
    if _UNIX_TIME.fullmatch(text):
        return f"{pd.Timestamp(int(text[:10]), unit='s')}z"
    return text


def _parse_date_component(part: str) -> int:
    """Convert a date component to an integer; 0 for a word that is not a month name."""
    return int(part) if part.isdecimal() else MONTH_NUMBERS.get(normalize_name(part)[:3], 0)


def _parse_date_fields(timestamp: re.Match[str]) -> tuple[int, int, int, bool]:
    """Return the year, two more components, and whether their order is ambiguous.

    If it is not ambiguous, the month comes first.
    """
    left, middle, right = map(_parse_date_component, timestamp.group("left", "middle", "right"))
    if timestamp["left"].isdecimal() and len(timestamp["left"]) == 4:
        return left, middle, right, False
    year = right
    if year < 100:
        year += 2000 if year < _CENTURY_PIVOT else 1900
    if timestamp["middle"].isdecimal():
        return year, left, middle, timestamp["left"].isdecimal()
    return year, middle, left, False


def _parse_offset_minutes(timestamp: re.Match[str]) -> float:
    """Return the UTC offset of `timestamp` in minutes, or NaN if it has none."""
    if not timestamp["sign"]:
        return _OFFSET_MINUTES.get(timestamp["zone"], np.nan)
    minutes = 60 * int(timestamp["zone_h"]) + int(timestamp["zone_min"] or 0)
    return -minutes if timestamp["sign"] == "-" else minutes


def _parse_timestamp(cell: str) -> tuple[float, ...]:
    """Parse `cell` into `_TIMESTAMP_FIELDS`; all NaN if it is not a date."""
    if len(cell) > _MAX_TIMESTAMP_LENGTH:
        return _UNREADABLE
    timestamp = _TIMESTAMP.fullmatch(_expand_compact_form(" ".join(cell.casefold().split())))
    if not timestamp or timestamp["zone"] not in (None, *_OFFSET_MINUTES):
        return _UNREADABLE
    year, first, second, is_order_open = _parse_date_fields(timestamp)
    hour = int(timestamp["hour"] or 0)
    minute = int(timestamp["minute"] or 0)
    offset = _parse_offset_minutes(timestamp)
    is_range = (
        timestamp["sign"] == "-" and not timestamp["minute"] and not timestamp["zone"]
    )  # as in 08-09
    is_wrong_offset = is_range or abs(offset) > _MAX_OFFSET_MINUTES
    if (
        (timestamp["am_pm"] and hour > 12)
        or minute > 59
        or is_wrong_offset
        or not 1900 < year < 2200
    ):
        return _UNREADABLE
    if timestamp["am_pm"]:
        hour %= 12
    if timestamp["am_pm"] == "p":
        hour += 12
    seconds = float((timestamp["second"] or "0").replace(",", "."))
    seconds_of_day = round(3600 * hour + 60 * minute + seconds)
    if seconds_of_day > DAY_S or not (0 < first <= 31 and 0 < second <= 31):
        return _UNREADABLE
    if seconds_of_day == DAY_S and hour < 24:  # midnight with a spreadsheet's rounding error
        return year, first, second, is_order_open, DAY_S + _EPSILON_S, offset
    return year, first, second, is_order_open, seconds_of_day, offset


def is_timestamp(cell: object) -> bool:
    """Return whether `cell` is a date, with or without a time."""
    return _parse_timestamp(str(cell)) is not _UNREADABLE


def split_cells(cells: pd.Series[str], pattern: str) -> pd.DataFrame:
    """Extract the named groups of the RE2 `pattern` by line; NaN where it does not match."""
    groups = pyarrow.compute.extract_regex(pa.array(cells, pa.large_string()), pattern)
    parts: pd.DataFrame = pa.table({"": groups}).flatten().to_pandas()
    return parts.rename(columns=lambda name: name.lstrip(".")).set_axis(cells.index)


def _parse_timestamps(texts: pd.Index[str], prefix: str = "") -> pd.DataFrame:
    rows = [_parse_timestamp(prefix + text) for text in texts]
    return pd.DataFrame(rows, columns=_TIMESTAMP_FIELDS, dtype=float)


def _build_dates(fields: pd.DataFrame, *, day_first: bool) -> pd.Series[pd.Timestamp]:
    """Build dates from `fields`, resolving ambiguous orders by `day_first`; NaT if invalid."""
    swap = (fields["is_order_open"] == 1) & day_first
    month = fields["first"].mask(swap, fields["second"])
    day = fields["second"].mask(swap, fields["first"])
    months = (12 * (fields["year"] - 1970) + month - 1).fillna(0).to_numpy(dtype=int)
    month_starts = months.astype("datetime64[M]")
    dates = month_starts.astype("datetime64[D]") + (day - 1).fillna(0).to_numpy(dtype=int)
    is_date = (month <= 12) & (dates.astype("datetime64[M]") == month_starts)
    return pd.Series(dates.astype("datetime64[us]"), fields.index).where(is_date)


def _are_consecutive(dates: pd.Series[pd.Timestamp]) -> bool:
    return bool((dates.max() - dates.min()).days + 1 == dates.nunique())


def _is_day_first(
    table: Table, cells: pd.Index[str], fields: pd.DataFrame, parse_options: ParseOptions
) -> bool:
    """Infer day-first order from the option, a component above 12, or consecutive dates."""
    date_order = parse_options.get_file_options(table.name).date_order or parse_options.date_order
    if date_order or not (fields["is_order_open"] == 1).any():
        return date_order == "dmy"
    day_first = _build_dates(fields, day_first=True)
    month_first = _build_dates(fields, day_first=False)
    if day_first.count() != month_first.count() or day_first.equals(month_first):
        return bool(day_first.count() >= month_first.count())
    is_consecutive_day_first = _are_consecutive(day_first)
    if is_consecutive_day_first != _are_consecutive(month_first):
        return is_consecutive_day_first
    example = cells[(day_first != month_first) & day_first.notna()][0]
    raise BadInputError(
        f"{table.name}: the date in {example!r} is ambiguous, since the day or the month could "
        "come first; pass --date-order dmy or --date-order mdy"
    )


def parse_timestamps(
    table: Table, cells: pd.Series[str], parse_options: ParseOptions
) -> pd.DataFrame:
    """Parse `cells` into the local time `written` and its UTC `offset` (NaT if none), by line.

    `day` is the date as written, so 24:00 is one day after it. `is_order_open` flags the dates
    whose format does not distinguish day from month.
    """
    cells = cells.astype(str).fillna("")
    parts = split_cells(cells, _DATE_AND_TIME)
    date_codes, dates = pd.factorize(parts["date"].fillna(cells))
    time_codes, times = pd.factorize(parts["clock"])
    fields = _parse_timestamps(pd.Index(dates))
    is_day_first = _is_day_first(table, pd.Index(dates), fields, parse_options)
    days = _build_dates(fields, day_first=is_day_first).to_numpy()[date_codes]
    time_fields = fields[_TIME_FIELDS].to_numpy()[date_codes]
    is_split = time_codes >= 0
    split_times = _parse_timestamps(pd.Index(times), "2000-01-01 ")[_TIME_FIELDS].to_numpy()
    time_fields[is_split] = split_times[time_codes[is_split]]
    times_of_day, offsets = (time_fields * [1, 60]).astype("timedelta64[s]").T  # NaN becomes NaT
    written = pd.Series(days + times_of_day, cells.index)
    timestamps = {
        "written": written,
        "offset": offsets,
        "day": pd.Series(days, cells.index)
        .mask(time_fields[:, 0] > DAY_S, written)
        .where(written.notna()),
        "is_order_open": fields["is_order_open"].to_numpy()[date_codes] == 1,
    }
    return pd.DataFrame(timestamps)


def _is_sorted(days: pd.Series[pd.Timestamp]) -> bool:
    distinct = days.dropna().drop_duplicates()
    return distinct.is_monotonic_increasing or distinct.is_monotonic_decreasing


def correct_swapped_dates(
    table: Table, timestamps: pd.DataFrame, options: TableOptions
) -> tuple[pd.DataFrame, list[Notice]]:
    """Undo a spreadsheet's day-month swap in `timestamps`, and return a notice if there was one.

    A spreadsheet in another locale converts days up to 12 into swapped date cells, and leaves later
    days as text.
    """
    days = timestamps["day"]
    is_text = timestamps["is_order_open"] & days.notna()
    is_cell = ~timestamps["is_order_open"] & days.notna() & timestamps["offset"].isna()
    if options.date_cells == "right" or not is_cell.any() or days[is_cell].dt.day.max() > 12:
        return timestamps, []
    is_mixed = is_text.any() and days[is_text].dt.day.min() > 12
    if not (is_mixed or table.is_workbook or options.date_cells):
        return timestamps, []
    swapped_by_day = {
        day: day.replace(month=day.day, day=day.month) for day in days[is_cell].unique()
    }
    swapped = days.mask(is_cell, days[is_cell].map(swapped_by_day)).dt.as_unit("us")
    if swapped.equals(days):
        return timestamps, []
    if not options.date_cells:
        as_written = (_are_consecutive(days), _is_sorted(days))
        as_swapped = (_are_consecutive(swapped), _is_sorted(swapped))
        is_by_period = days.count() >= _MIN_ROWS_PER_DAY * days.nunique()
        is_suspect = is_mixed or (is_by_period and as_swapped[0])
        if not is_suspect or as_written > as_swapped or as_written[0]:
            return timestamps, []
        if not is_mixed or as_written == as_swapped:
            line = (swapped != days)[is_cell].idxmax()
            raise BadInputError(
                f"{table.name}: a spreadsheet may have swapped day and month in its date cells, so "
                f"{days[line]:%Y-%m-%d} may mean {swapped[line]:%Y-%m-%d}; pass "
                f"{format_table_flag(table.name, 'date_cells', 'swapped', 'right')}"
            )
    text = (
        f"{table.name}: a spreadsheet swapped day and month in the dates of "
        f"{(swapped != days)[is_cell].sum():,} rows, and they were swapped back"
    )
    corrected = timestamps.assign(day=swapped, written=timestamps["written"] + (swapped - days))
    return corrected, [Notice(Code.INPUT_CORRECTED, text)]
