"""Parse Red Eléctrica prices: ESIOS web exports, and ESIOS and REData API responses."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from storage.files import InputFile, decode
from storage.sources.prices.records import (
    GEO_IDS,
    INDICATORS,
    RETAIL_TARIFF_INDICATOR,
    Defect,
    PriceRecords,
    Zone,
    convert_epoch_minutes,
    count_day_minutes,
    get_day_start_minute,
    get_quarter_hours_from,
    to_market_days,
)
from storage.sources.prices.table import read_rows
from storage.tables.parse_options import ParseOptions, TableOptions
from storage.tables.table import Table
from storage.tables.time_columns import find_time
from storage.tables.timezones import find_timezone
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice

_ESIOS_TITLE = "ESIOS"
_RESPONSE_PATTERN = re.compile(r'"(?:indicator|included)"\s*:')
_AUTUMN_DAY_MINUTES = 25 * 60
_REPEATED_HOUR_STARTS = np.array([120, 180])  # minutes into that day


def read_export(table: Table, zone: Zone, parse_options: ParseOptions) -> list[PriceRecords]:
    """Read the prices of `zone` from an ESIOS export, one record per market.

    The columns are `id;name;geoid;geoname;value;datetime`, for any indicators and countries.
    """
    cells = table.cells
    parse_options, timezone_notices = resolve_time_options(table, parse_options)
    ids = pd.to_numeric(cells["id"], errors="coerce")
    _require_price_indicator(table.name, ids)
    in_zone = _is_in_zone(cells, zone)
    records = []
    for market, indicator in INDICATORS.items():
        is_selected = (ids == indicator) & in_zone
        if is_selected.any():
            market_records = read_rows(
                table.filter_rows(is_selected), "value", market, parse_options
            )
            market_records = replace(
                market_records, notes=(*timezone_notices, *market_records.notes)
            )
            records.append(_add_aggregation_notice(drop_merged_dst_days(market_records)))
    if not records:
        raise BadInputError(f"{table.name} has no prices for {zone}; check --zone")
    lines_without_id = cells.index[ids.isna()]
    if len(lines_without_id):
        message = f"{table.name}, line {lines_without_id[0]}: it has no indicator id; remove it"
        defect = Defect(None, message)
        records.append(PriceRecords(table.name, records[0].market, defects=(defect,)))
    return records


def resolve_time_options(
    table: Table, parse_options: ParseOptions
) -> tuple[ParseOptions, list[Notice]]:
    """Return parse options for ESIOS period starts, with a notice if UTC offsets are missing.

    Times without offsets are Madrid local time, although a merged autumn hour suggests otherwise.
    """
    parse_options = replace(
        parse_options, tables=(TableOptions(stamps="start"), *parse_options.tables)
    )
    cells = find_time(table)
    has_offset = re.search(r":\d\d(\.\d+)?(Z|[-+][\d:]+)$", cells.text.iloc[0])
    if has_offset or find_timezone(table, cells.columns, parse_options).source != "default":
        return parse_options, []
    text = f"{table.name}: times have no UTC offset and were read as {MARKET_TIMEZONE}"
    return replace(parse_options, timezone=MARKET_TIMEZONE), [Notice(Code.ASSUMED_CLOCK, text)]


def _require_price_indicator(name: str, ids: pd.Series[float]) -> None:
    if ids.isin(INDICATORS.values()).any():
        return
    listed = ", ".join(f"{indicator:g}" for indicator in ids.dropna().unique()[:5]) or "none"
    is_retail = (ids == RETAIL_TARIFF_INDICATOR).any()
    quantity = "the retail tariff (PVPC)" if is_retail else "another quantity"
    raise BadInputError(
        f"{name} holds {quantity}, ESIOS indicator {listed}, not a market price; "
        "export indicator 600"
    )


def _is_in_zone(cells: pd.DataFrame, zone: Zone) -> pd.Series[bool]:
    """Return a mask of the rows of `zone`. A row without an area is Spanish."""
    if "geoid" not in cells.columns:
        return pd.Series(zone == "ES", cells.index)
    geo_ids = pd.to_numeric(cells["geoid"], errors="coerce")
    return geo_ids.isin(GEO_IDS[zone]) | (geo_ids.isna() & (zone == "ES"))


def read_response(file: InputFile) -> Table | None:
    """Convert an ESIOS or REData response to the columns of an export; None for another format."""
    if not re.match(r"\s*\{", decode(file.read_head())):
        return None
    text = decode(file.read())
    if not _RESPONSE_PATTERN.search(text):
        return None
    try:
        response = json.loads(text)
        is_esios = "indicator" in response
        rows = (
            _extract_indicator_rows(response["indicator"])
            if is_esios
            else _extract_redata_rows(response)
        )
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise BadInputError(
            f"{file.name} is not a whole ESIOS or REData reply ({error!r}); download it again"
        ) from None
    cells = pd.DataFrame(rows, columns=["id", "geoid", "value", "datetime"], dtype=object)
    cells = cells.fillna("").astype(str).set_axis(cells.index + 1)
    return Table(file.name, cells, title=(_ESIOS_TITLE,) if is_esios else ())


def read_response_prices(table: Table, zone: Zone) -> list[PriceRecords]:
    """Read the prices of `zone` from the result of `read_response`, one record per market."""
    if table.cells.empty:
        return []
    records = read_export(table, zone, ParseOptions(decimal="point"))
    return list(map(_drop_hourly_sums, records)) if _ESIOS_TITLE in table.title else records


def _extract_indicator_rows(indicator: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Convert an ESIOS response to (indicator, area, price, time) rows."""
    return [
        (
            indicator["id"],
            point.get("geo_id"),
            point["value"],
            point.get("datetime_utc") or point["datetime"],
        )
        for point in indicator["values"]
    ]


def _extract_redata_rows(response: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Convert a REData response, which is always Spanish, to export rows."""
    return [
        (series["id"], GEO_IDS["ES"][0], point["value"], point["datetime"])
        for series in response["included"]
        for point in series["attributes"]["values"]
    ]


def _drop_days(records: PriceRecords, defects: list[Defect]) -> PriceRecords:
    """Append `defects` to `records` and drop the prices of their days."""
    days = to_market_days(convert_epoch_minutes(records.start_minute))
    keep = ~days.isin([pd.Timestamp(defect.day) for defect in defects if defect.day])
    return replace(records.filter_periods(keep), defects=(*records.defects, *defects))


def drop_merged_dst_days(records: PriceRecords) -> PriceRecords:
    """Drop the days on which ESIOS summed the two 02:00 hours into one row."""
    defects = []
    starts = records.start_minute
    for day in to_market_days(convert_epoch_minutes(starts)).unique().date:
        if count_day_minutes(day) != _AUTUMN_DAY_MINUTES:
            continue
        has_first, has_second = np.isin(get_day_start_minute(day) + _REPEATED_HOUR_STARTS, starts)
        if has_first != has_second:
            message = (
                f"{records.source}: {day} has one row for its two 02:00 hours, which ESIOS "
                "fills with their sum, so the day is refused; take it from OMIE"
            )
            defects.append(Defect(day, message, known=True))
    return _drop_days(records, defects)


def _add_aggregation_notice(records: PriceRecords) -> PriceRecords:
    """Add a notice if `records` has hours that ESIOS aggregated from quarter-hours."""
    if not _is_hourly_since_switch(records).any():
        return records
    notice = Notice(
        Code.CHECK_INPUT,
        f"{records.source}: it is hourly where the market trades quarter-hours; "
        "check that ESIOS averaged them and did not sum them",
    )
    return replace(records, notes=(*records.notes, notice))


def _is_hourly_since_switch(records: PriceRecords) -> np.ndarray[Any, np.dtype[np.bool_]]:
    """Return a mask of hourly periods after the market's switch to quarter-hours."""
    since = records.start_minute >= get_day_start_minute(get_quarter_hours_from(records.market))
    return np.asarray(since & (records.length_minutes == 60))


def _drop_hourly_sums(records: PriceRecords) -> PriceRecords:
    """Drop the days of an API response whose hourly values may be sums of quarter-hours.

    For an hourly request the API sums by default, and the response does not indicate it.
    """
    hourly_starts = records.start_minute[_is_hourly_since_switch(records)]
    days = to_market_days(convert_epoch_minutes(hourly_starts)).unique().date
    reason = "is hourly, so it may hold sums of four quarter-hours; ask ESIOS without time_trunc"
    return _drop_days(records, [Defect(day, f"{records.source}: {day} {reason}") for day in days])
