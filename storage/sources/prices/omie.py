"""Parse OMIE daily files (`marginalpdbc`, `marginalpibc`) and price reports."""

import csv
import re
from collections import defaultdict
from contextlib import suppress
from datetime import date, timedelta

import numpy as np

from storage.sources.prices.records import (
    DAY_AHEAD,
    DAY_AHEAD_QUARTER_HOURS_FROM,
    INTRADAY_QUARTER_HOURS_FROM,
    Defect,
    FormatDescription,
    PriceRecords,
    Zone,
    count_day_minutes,
    get_day_start_minute,
)
from storage.tables.table import normalize_name
from storage.tables.units import PRICE
from vpp_models.errors import BadInputError

DAILY_HEADER = re.compile(r'^[ \t]*"?marginalp([di])bc(?:pt)?\b', re.IGNORECASE | re.MULTILINE)
REPORT_HEADER = re.compile(r'^[ \t;,"]*OM(?:IE|EL) - Mercado', re.IGNORECASE | re.MULTILINE)
# The year-to-date report is a table with a row per period.
TABLE_HEADER = re.compile(r'^[ "]*fecha[ "]*[;,\t|]', re.IGNORECASE | re.MULTILINE)
_DAY = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)(?: 0?0:00(?::00)?)?")
_DATE_CELL = re.compile(r"(\d{4})-(\d\d)-(\d\d)(?:[T ]00:00:00)?")
_DAILY_FORM = FormatDescription(("year", "month", "day", "period", "the zone's price"))
_FILE_NAME = re.compile(
    r"marginalp[di]bc(?:pt)?_\d{8}(?P<session>\d\d)?\.(?P<revision>\d)\b[^/]*$", re.IGNORECASE
)
_REPORT_FILE_NAME = re.compile(r"(?i)INT_P\w+?_(\d\d_\d\d_\d{4})_\1[^/]*$")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]\d\d)?", re.ASCII)
_DAILY_ROW_CELLS = 6
_PORTUGAL_CELL = 4
_SPAIN_CELL = 5


def _split_sections(text: str, header: re.Pattern[str]) -> list[tuple[int, list[str]]]:
    """Split concatenated files into (first line number, lines) pairs."""
    text = re.sub(r"\*(?=[Mm])|(?<=;)(?=OM[IE][EL] - )", lambda end: end[0] + "\n", text)
    sections: list[tuple[int, list[str]]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        if header.match(line):
            sections.append((number, []))
        if sections:
            sections[-1][1].append(line)
    return sections


def _split_cells(line: str) -> list[str]:
    """Split `line` into cells. A spreadsheet may have replaced OMIE's semicolons."""
    if ";" in line:
        separator = ";"
    elif "\t" in line:
        separator = "\t"
    else:
        separator = ","
    cells = line.split(separator)
    if '"' in line:
        with suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip(' "\t\u00a0') for cell in cells]


def _parse_number(cell: str) -> float:
    """Parse a number with a decimal point, or a decimal comma and thousands points."""
    text = cell.replace(".", "").replace(",", ".") if "," in cell else cell
    if not _NUMBER.fullmatch(text):
        raise ValueError(cell)
    return float(text)


def _build_date(year: int, month: int, day: int) -> date:
    if not 1900 < year < 2200:
        raise ValueError(year)
    return date(year, month, day)


def _infer_day_ahead_minutes(day: date, periods: list[int], *, closed: bool) -> int:
    """Infer the period length. After the quarter-hour switch, hours require a `closed` file."""
    for minutes in (15, 60):
        is_complete = sorted(periods) == list(range(1, count_day_minutes(day) // minutes + 1))
        if is_complete and (closed or minutes == 15 or day < DAY_AHEAD_QUARTER_HOURS_FROM):
            return minutes
    expected_minutes = 15 if day >= DAY_AHEAD_QUARTER_HOURS_FROM else 60
    expected = count_day_minutes(day) // expected_minutes
    raise ValueError(f"{day} has {len(periods)} periods, not periods 1 to {expected} once each")


def _get_intraday_minutes(day: date, periods: list[int], *, closed: bool) -> int:
    """Return the intraday period length on `day`. A session may cover part of the day."""
    minutes = 15 if day >= INTRADAY_QUARTER_HOURS_FROM else 60
    last_period = count_day_minutes(day) // minutes
    if min(periods) < 1 or max(periods) > last_period:
        raise ValueError(f"{day} has periods outside 1 to {last_period}")
    if not closed and max(periods) < last_period:
        raise ValueError(f"{day} is cut off after period {max(periods)}")
    return minutes


def _build_day_records(
    name: str,
    market: str,
    day: date,
    prices: list[tuple[int, float]],
    *,
    closed: bool = True,
    revision: int | None = None,
    synthetic: bool = False,
    form: FormatDescription = _DAILY_FORM,
) -> PriceRecords:
    """Convert a day's (period, price) pairs to records, or to a defect if periods are invalid."""
    periods = [period for period, _ in prices]
    try:
        if market == DAY_AHEAD:
            minutes = _infer_day_ahead_minutes(day, periods, closed=closed)
        else:
            minutes = _get_intraday_minutes(day, periods, closed=closed)
    except ValueError as error:
        defect = Defect(day, f"{name}: {error}; download it again")
        return PriceRecords(name, market, defects=(defect,))
    starts = get_day_start_minute(day) + (np.array(periods) - 1) * minutes
    values = np.array([price for _, price in prices])
    lengths = np.full(len(periods), minutes)
    return PriceRecords(
        name, market, starts, lengths, values, revision=revision, synthetic=synthetic, form=form
    )


def read_daily(name: str, text: str, zone: Zone) -> list[PriceRecords]:
    """Read the prices of `zone` from one or several concatenated daily files.

    Rows are `year;month;day;period;Portugal;Spain;`, and `*` terminates a file. The revision and
    intraday session come from `name`, so they are known only for a single file.
    """
    sections = _split_sections(text, DAILY_HEADER)
    file_name = _FILE_NAME.search(name) if len(sections) == 1 else None
    revision = int(file_name["revision"]) if file_name else None
    records = []
    for header_line, (header, *lines) in sections:
        market = _detect_daily_market(header, file_name)
        closed = any(line.strip(' ";,\t') == "*" for line in lines)
        synthetic = "synthetic" in header.casefold()
        by_day, defects = _parse_daily_rows(name, lines, header_line + 1, zone, closed=closed)
        if defects or not by_day:
            records.append(PriceRecords(name, market, defects=tuple(defects.values())))
        records += [
            _build_day_records(
                name, market, day, prices, closed=closed, revision=revision, synthetic=synthetic
            )
            for day, prices in by_day.items()
            if day not in defects
        ]
    return records


def _detect_daily_market(header: str, file_name: re.Match[str] | None) -> str:
    if "pibc" not in header.casefold():
        return DAY_AHEAD
    if file_name and file_name["session"]:
        return f"intraday-{int(file_name['session'])}"
    return "intraday"


def _parse_daily_rows(
    name: str, lines: list[str], first_line: int, zone: Zone, *, closed: bool
) -> tuple[dict[date, list[tuple[int, float]]], dict[date | None, Defect]]:
    """Return (period, price) pairs by day, and a defect for each day with an unreadable row."""
    price_cell = _PORTUGAL_CELL if zone == "PT" else _SPAIN_CELL
    by_day: dict[date, list[tuple[int, float]]] = defaultdict(list)
    defects: dict[date | None, Defect] = {}
    for number, line in enumerate(lines, start=first_line):
        if not line.strip(' ";,\t*'):
            continue
        cells = _split_cells(line)
        day = None
        try:
            day = _build_date(*map(int, cells[:3]))
            # In an unterminated file, a last cell without a separator may be truncated.
            may_be_truncated = len(cells) <= _DAILY_ROW_CELLS and not closed
            if may_be_truncated or any(cells[_DAILY_ROW_CELLS:]):
                raise ValueError(line)
            by_day[day].append((int(cells[3]), _parse_number(cells[price_cell])))
        except ValueError, TypeError, IndexError, OverflowError:
            reason = f"{line[:60]!r} is not year;month;day;period;PT;ES;"
            defects[day] = Defect(day, f"{name}, line {number}: {reason} Download it again")
    return by_day, defects


def read_report(name: str, text: str, zone: Zone) -> list[PriceRecords]:
    """Read the prices of `zone` from one or several concatenated reports.

    A report has a title, a row of periods, then labelled rows with decimal commas, Spain first.
    """
    sections = _split_sections(text, REPORT_HEADER)
    return [part for _, lines in sections for part in _read_one_report(name, lines, zone)]


def _read_one_report(name: str, lines: list[str], zone: Zone) -> list[PriceRecords]:
    rows = [_split_cells(line) for line in lines if line.strip(' ";,\t')]
    # A spreadsheet's report spreads the title over several rows, above the row of periods.
    title_rows = next(
        (index for index, row in enumerate(rows) if index and _is_periods_row(row)), 1
    )
    day, run_key = _parse_title(name, [cell for row in rows[:title_rows] for cell in row])
    rows = rows[title_rows:]
    market = _detect_report_market(name, run_key)
    price_row = _find_price_row(name, rows, zone)
    labels = [cell for cell in rows[0][1:] if cell]
    may_be_truncated = price_row is rows[-1] and bool(lines[-1].strip())
    try:
        prices = _parse_report_prices(price_row, len(labels), is_last_row=may_be_truncated)
        if market == DAY_AHEAD:
            columns = [(day, period) for period in range(1, len(labels) + 1)]
        else:
            columns = _map_intraday_columns(day, labels)
    except ValueError as error:
        reason = f"the price row of {day} is unreadable at {str(error)!r}"
        defect = Defect(day, f"{name}: {reason}; download it again")
        return [PriceRecords(name, market, defects=(defect,))]
    by_day: dict[date, list[tuple[int, float]]] = defaultdict(list)
    for (delivery_day, period), price in zip(columns, prices, strict=True):
        if price is not None:
            by_day[delivery_day].append((period, price))
    form = FormatDescription(
        (price_row[0],), unit=f"{_parse_report_unit(price_row[0])} (by its label)"
    )
    records = [
        _build_day_records(name, market, delivery_day, day_prices, form=form)
        for delivery_day, day_prices in by_day.items()
    ]
    return records or [PriceRecords(name, market)]


def _is_periods_row(row: list[str]) -> bool:
    labels = [cell for cell in row[1:] if cell]
    return bool(labels) and all(re.fullmatch(r"(?i)\d+|H\d+Q\d", label) for label in labels)


def _parse_title_date(cell: str) -> date | None:
    """Parse `cell` as an OMIE or spreadsheet date; None if it is neither."""
    with suppress(ValueError):
        if match := _DAY.fullmatch(cell):
            day, month, year = map(int, match.groups())
            return _build_date(year + 2000 * (year < 100), month, day)
        if match := _DATE_CELL.fullmatch(cell):
            return _build_date(*map(int, match.groups()))
    return None


def _parse_title(name: str, title: list[str]) -> tuple[date, str]:
    """Extract the delivery day and subject from `title`, which also holds the issue date."""
    days = [day for day in map(_parse_title_date, title) if day]
    text_cells = [cell for cell in title if re.search(r"[a-z]{4}", cell, re.IGNORECASE)]
    issues = [cell for cell in text_cells if normalize_name(cell).startswith("fecha")]
    subjects = [cell for cell in text_cells[1:] if cell not in issues]
    if not days and (named := _REPORT_FILE_NAME.search(name)):  # OMIE's XLS can omit the day
        days = [day for day in [_parse_title_date(named[1].replace("_", "/"))] if day]
    if len(days) != 1 or not subjects:
        raise BadInputError(
            f"{name}: the report's title has no delivery day; download it again, and keep its name"
        )
    day = days[0]
    issued = _DAY.search(" ".join(issues))
    issue_day = _parse_title_date(issued[0]) if issued else None
    if issue_day and day.day <= 12 and day.day != day.month:
        following = issue_day + timedelta(days=1)
        if day.replace(month=day.day, day=day.month) == following:
            raise BadInputError(
                f"{name}: it was issued on {issue_day} but is dated {day}, so a spreadsheet may "
                "have swapped day and month; download it again, and do not save over it"
            )
    return day, subjects[0]


def _detect_report_market(name: str, run_key: str) -> str:
    """Return the market named in `run_key`. Raise if the report is not of market prices."""
    kind = normalize_name(run_key)
    if "ajuste" in kind:
        raise BadInputError(
            f"{name} holds the gas-cap adjustment (mecanismo de ajuste), not a market price; "
            "use the report 'Precio del mercado diario'"
        )
    if not kind.startswith(("precio_del_mercado_diario", "precio_del_mercado_intradiario")):
        raise BadInputError(f"{name} is OMIE's report {run_key!r}; use 'Precio del mercado diario'")
    if "intradiario" not in kind:
        return DAY_AHEAD
    session = re.search(r"(\d+)$", kind)
    return f"intraday-{session[1]}" if session else "intraday"


def _find_price_row(name: str, rows: list[list[str]], zone: Zone) -> list[str]:
    price_rows = [row for row in rows if normalize_name(row[0]).startswith("precio_marginal")]
    zone_rows = [
        row for row in price_rows if ("portugu" in normalize_name(row[0])) == (zone == "PT")
    ]
    if len(zone_rows) != 1:
        raise BadInputError(f"{name} has no row 'Precio marginal' for {zone}; check --zone")
    return zone_rows[0]


def _parse_report_unit(label: str) -> str:
    units = PRICE.extract_units(label)
    if len(units) != 1:
        raise ValueError(label)
    return units[0]


def _parse_report_prices(row: list[str], periods: int, *, is_last_row: bool) -> list[float | None]:
    """Parse a labelled `row` to EUR/MWh, None where blank. `ValueError` holds the bad cell."""
    label, *cells = row
    factor = PRICE.factor(_parse_report_unit(label))
    # The file's last cell may be truncated unless a separator follows it.
    min_cells = periods + 1 if is_last_row else periods
    if not factor or len(cells) < min_cells or any(cells[periods:]):
        raise ValueError(label)
    return [round(_parse_number(cell) * factor, 6) if cell else None for cell in cells[:periods]]


def _map_intraday_columns(day: date, labels: list[str]) -> list[tuple[date, int]]:
    """Map column `labels` to (day, period). Leading columns may belong to the previous day."""
    periods = [_parse_period_number(label) for label in labels]
    restarts = (index for index in range(1, len(periods)) if periods[index] < periods[index - 1])
    first_of_day = next(restarts, 0)
    return [
        (day - timedelta(days=1) if index < first_of_day else day, period)
        for index, period in enumerate(periods)
    ]


def _parse_period_number(label: str) -> int:
    """Parse a period label: `7`, or `H2Q3` for the same quarter-hour."""
    if quarter := re.fullmatch(r"H(\d+)Q([1-4])", label, re.IGNORECASE):
        return 4 * (int(quarter[1]) - 1) + int(quarter[2])
    return int(label)
