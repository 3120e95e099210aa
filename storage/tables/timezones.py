"""Time zone detection, validation against daylight saving changes, and conversion to UTC."""

import re
import zoneinfo
from collections.abc import Callable, Sequence
from functools import cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from storage.tables.parse_options import ParseOptions, check_timezone, format_table_flag
from storage.tables.table import Table
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE

_Source = Literal["own option", "header", "title", "column", "option", "default"]
_LISBON = "Europe/Lisbon"
_TIMEZONE_COLUMN = r"time_?zone|tz|huso(?:_horario)?|zona_horaria|fuso(?:_horario)?|utc_offset"
_FIXED_OFFSET = re.compile(
    r"(?<![a-z])(?:utc|gmt)(?![a-z])(?: ?([-+]) ?(\d\d?)(?::?(\d\d))?)?", re.IGNORECASE
)
_REGION = re.compile(r"(?:Europe|Atlantic|America|Africa|Asia|Etc)/[A-Za-z_+\-\d]+")
_LOCATIONS = {
    MARKET_TIMEZONE: "madrid|peninsular|espa[nñ](?:a|ola|ha|hola)|spain|spanish|central european",
    _LISBON: "lisboa|lisbon|portugal|portuguesa|portuguese|canari(?:as?|o)|western european|"
    "london|uk|british",
    "Europe/Athens": "eastern european",
}
_ABBREVIATIONS = {MARKET_TIMEZONE: "CES?T", _LISBON: "WES?T|BST", "Europe/Athens": "EES?T"}
_WINTER_MINUTES = {MARKET_TIMEZONE: 60, _LISBON: 0, "Europe/Athens": 120}
_UTC_SYNONYM = re.compile(
    r"(?i)\b(?:universal (?:coordinated )?time|(?:tiempo|tempo|hora) universal|"
    r"greenwich mean time|zulu)\b"
)
_NO_SUMMER_TIME = re.compile(
    r"(?i)\b(?:(?:no|without) (?:dst|daylight.saving|summer time)|"
    r"(?:sin|sem) (?:cambio de hora|hor[aá]rio de ver[aã]n?o))"
)
_ZONE_LINE = re.compile(
    r"(?im)^\W{0,3}(?:time[ _]?zone|tz|huso horario|zona horaria|fuso hor[aá]rio)[ \t]*[:=;, ](.*)$"
)
_TIMEZONE_PHRASE = (
    r"(?:hora(?:rio)?(?: legal| local| oficial)?(?: de| en| em)? (?:{0})|(?:{0}) (?:local )?time)"
)
# The time of an export, as in "made on 2025-06-15 10:00 UTC", does not give the rows' zone.
_EXPORT_TIMESTAMP = re.compile(r"\d:\d\d(?::\d\d)?(?:\.\d+)?\s*\(?(?:UTC|GMT|[CW]ES?T)\b")
_get_iana_zones = cache(zoneinfo.available_timezones)


class TableTimezone(NamedTuple):
    """Time zone of a table, and the source that specifies it."""

    zone: str
    source: _Source

    def __str__(self) -> str:
        reason = {"default": "assumed", "own option": "by option", "option": "by option"}
        return f"{self.zone} ({reason.get(self.source, f'by its {self.source}')})"


def _format_fixed_zone(minutes: int) -> str:
    hours, rest = divmod(abs(minutes), 60)
    return f"UTC{'-' if minutes < 0 else '+'}{hours:02}:{rest:02}" if minutes else "UTC"


def extract_timezones(text: str, *, is_label: bool = False) -> set[str]:
    """Extract the time zones named in `text`. With `is_label`, a location name alone counts.

    >>> tuple(map(extract_timezones, ["MTU (CET/CEST)", "Date (GMT+1)", "Precio de Portugal"]))
    ({'Europe/Madrid'}, {'UTC+01:00'}, set())
    """
    zones = {name for name in _REGION.findall(text) if name in _get_iana_zones()}
    if zones:
        return zones
    normalized = _UTC_SYNONYM.sub("UTC", text.replace("_", " "))
    normalized = re.sub(r"(?i)(time|hour|stamp|date)utc\b", r"\1 UTC", normalized)
    normalized = re.sub(r"(?i)\bGMT ?/ ?BST\b", "BST", normalized)
    for zone, locations in _LOCATIONS.items():
        phrase = rf"\b(?:{locations})\b" if is_label else _TIMEZONE_PHRASE.format(locations)
        abbreviation = rf"\b{_ABBREVIATIONS[zone]}\b"
        is_abbreviated = re.search(abbreviation, normalized.upper() if is_label else normalized)
        if is_abbreviated or re.search(phrase, normalized, re.IGNORECASE):
            zones.add(zone)
    if is_label and re.search(r"\bPT\b", normalized.upper()):
        zones.add(_LISBON)
    if _NO_SUMMER_TIME.search(normalized) and zones:
        return {_format_fixed_zone(_WINTER_MINUTES[zone]) for zone in zones}
    # An offset next to a named zone, as in "CET (UTC+1)", is only an annotation.
    for sign, hours, minutes in _FIXED_OFFSET.findall(normalized):
        offset = 60 * int(hours or 0) + int(minutes or 0)
        if (
            int(hours or 0) <= 14
            and int(minutes or 0) < 60
            and not (sign and zones & {*_LOCATIONS})
        ):
            zones.add(_format_fixed_zone(-offset if sign == "-" else offset))
    return zones


def strip_timezone_phrases(text: str) -> str:
    """Remove from `text` the phrases that name a time zone by location."""
    phrase = _TIMEZONE_PHRASE.format("|".join(_LOCATIONS.values()))
    return re.sub(phrase, "", _REGION.sub("", _ZONE_LINE.sub("", text)), flags=re.IGNORECASE)


def get_row_timezones(table: Table) -> pd.Series[str] | None:
    """Return the cells of the table's time zone column, or None if it has none."""
    name = table.column(_TIMEZONE_COLUMN)
    if name is None:
        return None
    cells = table.cells[name].astype(str).fillna("")
    cells = cells.str.replace(r"^(\d\d?)$", r"+\1", regex=True)
    return cells.str.replace(r"^([-+]\d)", r"UTC\1", regex=True)


def _parse_zone_line(text: str) -> set[str]:
    """Parse the value of a "Time zone:" title line: a location or any IANA zone name."""
    name = text.strip(" \t:=;,")
    return (
        {name}
        if "/" in name and name in _get_iana_zones()
        else extract_timezones(name, is_label=True)
    )


def _find_title_zones(table: Table) -> set[str]:
    # Open-Meteo keeps one offset through a whole reply, whatever zone it names.
    seconds = table.get_title_value("utc_offset_seconds")
    if seconds and re.fullmatch(r"[-+]?[0-4]?\d{1,4}([.,]0*)?", seconds):
        return {_format_fixed_zone(int(re.split("[.,]", seconds)[0]) // 60)}
    title = "\n".join(table.title)
    if (line := _ZONE_LINE.search(title)) and (zones := _parse_zone_line(line[1])):
        return zones
    return extract_timezones(_EXPORT_TIMESTAMP.sub("", title)) or (
        {"UTC"} if "PVGIS" in title else set()
    )


def find_timezone(
    table: Table, columns: Sequence[str], parse_options: ParseOptions
) -> TableTimezone:
    """Determine the time zone of the timestamps in `columns` that have no UTC offset.

    Precedence: the per-file option, the file's content, the global option, the default.
    """
    if zone := parse_options.get_file_options(table.name).timezone:
        return TableTimezone(zone, "own option")
    labels = " ".join(table.label(name) for name in columns)
    row_zones = get_row_timezones(table)
    source: _Source
    source, zones = "header", extract_timezones(labels, is_label=True)
    if not zones and row_zones is not None and row_zones.nunique() == 1:
        source, zones = "column", extract_timezones(row_zones.iloc[0], is_label=True)
    if not zones:
        is_local = "local" in labels.casefold()
        source, zones = "title", _find_title_zones(table) - ({"UTC"} if is_local else set())
    if not zones and "valid_time" in columns and "latitude" in table.cells:  # ERA5's export
        source, zones = "header", {"UTC"}
    if len(zones) == 1:
        return TableTimezone(zones.pop(), source)
    if parse_options.timezone:
        return TableTimezone(check_timezone(parse_options.timezone), "option")
    if zones:
        raise BadInputError(
            f"{table.name}: its {source} names the time zones {' and '.join(sorted(zones))}; pass "
            "--timezone with the one that its times are in"
        )
    line = _ZONE_LINE.search("\n".join(table.title))
    if line and not re.search(r"(?i)local|^\W*$", line[1]) and not _parse_zone_line(line[1]):
        raise BadInputError(
            f"{table.name}: its title says {line[0][:60]!r}, which is an unknown time zone; pass "
            "--timezone with the zone of its times"
        )
    return TableTimezone(parse_options.default_timezone, "default")


def _localize_to_utc(written: pd.Series[pd.Timestamp], zone: str) -> list[pd.Series[pd.Timestamp]]:
    """Convert `written` twice: with repeated local times as summer time, then as winter time."""
    dst_flags = (np.full(len(written), is_dst) for is_dst in (True, False))
    return [written.dt.tz_localize(zone, flags, "NaT").dt.tz_convert("UTC") for flags in dst_flags]


def count_occurrences(written: pd.Series[pd.Timestamp], zone: str) -> pd.Series[int]:
    """Count how often each local time in `written` occurs in `zone`: 0, 1 or 2."""
    summer, winter = _localize_to_utc(written, zone)
    return summer.notna() * (1 + (summer != winter))


def _list_matching_dst_days(starts: pd.Series[pd.Timestamp], zone: str) -> set[pd.Timestamp]:
    """List the days of a clock change on which `starts` has the hours that `zone` has."""
    starts = starts[starts.dt.month.isin([3, 10]) & (starts.dt.day_of_week == 6)]
    days = set()
    for day, times in starts[starts.dt.day > 24].groupby(starts.dt.normalize()):
        counts = times.dt.floor("h").value_counts()
        hours = pd.Series(pd.date_range(day, periods=3, freq="h")[1:])
        expected = count_occurrences(hours, zone) * int(counts.median())
        if len(counts) > 2 and counts.reindex(hours, fill_value=0).tolist() == expected.tolist():
            days.add(day)
    return days


def validate_dst_changes(
    table: Table, get_starts: Callable[[str], pd.Series[pd.Timestamp]], timezone: TableTimezone
) -> None:
    """Raise if the rows follow another zone's daylight saving changes, which would shift every day.

    `get_starts` gives the local period starts if the table is in a zone. A table with no such
    changes is rejected only if its time zone is the default.
    """
    if timezone.source == "own option":
        return
    matching_days = _list_matching_dst_days(get_starts(timezone.zone), timezone.zone)
    for zone in (MARKET_TIMEZONE, _LISBON, *(["UTC"] if timezone.source == "default" else [])):
        if len(days := _list_matching_dst_days(get_starts(zone), zone)) > len(matching_days):
            hint = format_table_flag(table.name, "timezone", zone, timezone.zone)
            if timezone.source == "default":
                hint = f"--timezone {zone}, or --timezone {timezone.zone}"
            raise BadInputError(
                f"{table.name}: on {min(days - matching_days):%Y-%m-%d}, when the clocks change, "
                f"its hours follow {zone} and not {timezone}, so every day may be shifted; pass "
                f"{hint} if only that day is wrong"
            )


def _infer_dst(
    written: pd.Series[pd.Timestamp], occurs_twice: pd.Series[bool], groups: pd.Series
) -> pd.Series[float]:
    """Flag repeated local times: 1 for the first occurrence, 0 for the second, NaN if unknown.

    Row order distinguishes them if the day is sorted and contains both.
    """
    summer = pd.Series(np.nan, written.index)
    if not occurs_twice.any():
        return summer
    days = written.dt.normalize()
    affected = days.isin(days[occurs_twice])
    for _, timestamps in written[affected].groupby([groups[affected], days[affected]]):
        hours = timestamps.dt.floor("h")
        if hours.is_monotonic_increasing != hours.is_monotonic_decreasing:
            repeats = timestamps[occurs_twice[timestamps.index]]
            by_timestamp = repeats.groupby(repeats)
            is_first = by_timestamp.cumcount(ascending=hours.is_monotonic_increasing) == 0
            summer[repeats.index] = is_first.astype(float).where(
                by_timestamp.transform("size") == 2
            )
    return summer


def convert_local_to_utc(
    written: pd.Series[pd.Timestamp], is_local: pd.Series[bool], zone: str, groups: pd.Series
) -> tuple[pd.Series[pd.Timestamp], dict[str, pd.Series[bool]]]:
    """Convert local times in `zone` to UTC. Also return masks of the invalid rows, by reason."""
    summer, winter = _localize_to_utc(written, zone)
    is_skipped = is_local & summer.isna()
    occurs_twice = is_local & ~is_skipped & (summer != winter)
    is_summer = _infer_dst(written, occurs_twice, groups)
    is_ambiguous = occurs_twice & is_summer.isna()
    hint = "add UTC offsets, or pass --timezone if the file is in another time zone"
    skipped = f"does not exist in {zone}, whose clocks skip that hour; {hint}"
    ambiguous = f"is ambiguous, as it occurs twice in {zone}; list both in time order, {hint}"
    utc = winter.mask(is_summer == 1, summer).mask(is_ambiguous)
    return utc, {skipped: is_skipped, ambiguous: is_ambiguous}
