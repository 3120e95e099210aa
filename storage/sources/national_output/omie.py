"""Parse OMIE's report of matched day-ahead energy by technology.

The title says MWh, but hourly and quarter-hourly values are both mean power.
"""

import re
from dataclasses import dataclass
from datetime import date
from statistics import fmean

from storage.files import InputFile, decode
from storage.sources.prices.records import count_day_minutes
from storage.tables.table import normalize_name
from vpp_models.errors import BadInputError

_HEADER = re.compile(r'(?im)^"?fecha"? *([;\t|]) *"?(?:hora|per.{1,2}odo)"? *\1.*fotovoltaica.*$')
# A misdetected encoding corrupts the accent.
_TECHNOLOGIES = {"EÓLICA": r"e.{0,3}lica", "SOLAR FOTOVOLTAICA": "solar_fotovoltaica"}
_DAY = re.compile(r"(\d\d?)/(\d\d?)/(\d{4})")
_PERIOD = re.compile(r"(\d+)|H(\d+)Q([1-4])")
_NUMBER = re.compile(r"(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d\d?)?")
_TITLE = "omie_mercado"


@dataclass(frozen=True)
class MatchedDay:
    """Matched wind and PV power in MW for each of a market day's 23 to 25 hours.

    `is_iberian` is true if the report states that it includes Portugal.
    """

    day: date
    wind_mw: list[float]
    solar_mw: list[float]
    is_iberian: bool


def is_technology_report(file: InputFile) -> bool:
    """Return whether `file` starts with the header of a technology report."""
    return bool(_HEADER.search(decode(file.read_head())))


def _find_technology_columns(name: str, labels: list[str]) -> list[int]:
    """Return the wind and PV column indices, which shift as OMIE adds technologies."""
    names = [normalize_name(label) for label in labels]
    columns = []
    for technology, pattern in _TECHNOLOGIES.items():
        matches = [index for index, label in enumerate(names) if re.fullmatch(pattern, label)]
        if len(matches) != 1:
            raise BadInputError(
                f"{name} has {len(matches)} columns {technology}; download it again"
            )
        columns += matches
    return columns


def _parse_power_mw(cell: str) -> float:
    """Parse `cell` as MW. A blank cell means zero matched energy."""
    if cell and not _NUMBER.fullmatch(cell):
        raise ValueError(f"{cell!r} is not a number as OMIE writes it, such as 1.234,5")
    return float(cell.replace(".", "").replace(",", ".") or 0)


def _parse_row(cells: list[str], columns: list[int]) -> tuple[date, int, list[float]]:
    """Parse a row into its day, period number, and wind and PV power."""
    if len(cells) <= max(columns) + 1:
        raise ValueError("the row is cut short")
    day = _DAY.fullmatch(cells[0])
    period = _PERIOD.fullmatch(cells[1].upper())
    if not (day and period):
        raise ValueError(f"{cells[0]!r} and {cells[1]!r} are not a date and a period")
    number = int(period[1]) if period[1] else 4 * (int(period[2]) - 1) + int(period[3])
    powers_mw = [_parse_power_mw(cells[column]) for column in columns]
    return date(int(day[3]), int(day[2]), int(day[1])), number, powers_mw


def _build_matched_day(
    name: str, day: date, rows: list[tuple[int, list[float]]], is_iberian: bool
) -> MatchedDay:
    """Average a complete day's `rows` by hour. Periods count elapsed time from the day start."""
    hour_count = count_day_minutes(day) // 60
    rows = sorted(rows)
    is_in_sequence = [number for number, _ in rows] == list(range(1, len(rows) + 1))
    if len(rows) not in (hour_count, 4 * hour_count) or not is_in_sequence:
        raise BadInputError(
            f"{name} has {len(rows)} rows for {day}, not one for each of its {hour_count} hours or "
            f"{4 * hour_count} quarter-hours; download it again"
        )
    periods_per_hour = len(rows) // hour_count
    wind_mw, solar_mw = (
        [
            fmean(periods_mw[index : index + periods_per_hour])
            for index in range(0, len(rows), periods_per_hour)
        ]
        for periods_mw in zip(*(powers_mw for _, powers_mw in rows), strict=True)
    )
    if not any(wind_mw):
        raise BadInputError(f"{name} has no wind in any period of {day}; download it again")
    return MatchedDay(day, wind_mw, solar_mw, is_iberian)


def read_technology_report(file: InputFile) -> list[MatchedDay]:
    """Read the days of one or several concatenated reports. Each day must be complete."""
    by_day: dict[tuple[date, bool], list[tuple[int, list[float]]]] = {}
    separator = ""
    columns: list[int] = []
    is_iberian = False
    for number, line in enumerate(decode(file.read()).split("\n"), start=1):
        if not line[:1].isdigit():
            if header := _HEADER.match(line):
                separator = header[1]
                columns = _find_technology_columns(file.name, line.split(separator))
                continue
            if (normalized_line := normalize_name(line)).startswith(_TITLE):
                if "portug" in normalized_line:
                    raise BadInputError(f"{file.name} is Portugal's report; give Spain's")
                is_iberian = bool(re.search(r"ib.{0,3}rico", normalized_line))
                continue
        cells = [cell.strip(' "') for cell in line.split(separator)] if separator else []
        if not any(cells):
            continue
        try:
            day, period, powers_mw = _parse_row(cells, columns)
        except ValueError as error:
            raise BadInputError(f"{file.name}, line {number}: {error}; download it again") from None
        by_day.setdefault((day, is_iberian), []).append((period, powers_mw))
    if not by_day:
        raise BadInputError(f"{file.name} has no rows of energy by technology; download it again")
    return [
        _build_matched_day(file.name, day, rows, includes_portugal)
        for (day, includes_portugal), rows in by_day.items()
    ]
