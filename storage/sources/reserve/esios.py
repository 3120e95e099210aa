"""Parse Spain's aFRR indicators from an ESIOS export or API response."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from storage.sources.prices import esios
from storage.sources.prices.records import PriceRecords, Zone, get_day_start_minute
from storage.sources.prices.table import read_rows
from storage.sources.reserve.quantities import (
    ACTIVATED,
    ALLOCATED,
    PER_HOUR,
    PER_QUARTER_HOUR,
    build_unconverted_unit,
    build_unit_error,
    find_capacity_unit,
)
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Table
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import CAPACITY, ENERGY

INDICATORS = dict(
    zip(
        (*CAPACITY, *ALLOCATED, *ACTIVATED, *ENERGY),
        (2130, 634, 632, 633, 680, 681, 682, 683),
        strict=True,
    )
)
# Until this day, indicator 634 was the price of both sides. Second-hand.
SEPARATE_PRICES_FROM = date(2024, 11, 20)
# Until this day, Red Eléctrica scheduled and settled by the hour. Second-hand.
_QUARTER_HOURS_FROM = date(2022, 5, 24)


def read_indicators(table: Table, zone: Zone, parse_options: ParseOptions) -> list[PriceRecords]:
    """Read each aFRR indicator of `table`, as a record whose `market` is the series name."""
    ids = pd.to_numeric(table.cells["id"], errors="coerce")
    if not ids.isin(INDICATORS.values()).any():
        listed = ", ".join(f"{indicator:g}" for indicator in ids.dropna().unique()[:5])
        raise BadInputError(
            f"{table.name} holds ESIOS indicator {listed or 'none'}, which is not of aFRR; export "
            f"{', '.join(map(str, INDICATORS.values()))}"
        )
    if zone != "ES":
        raise BadInputError(f"{table.name} holds Spain's aFRR, not that of {zone}; give REN's")
    parse_options, notes = esios.resolve_time_options(table, parse_options)
    records = []
    for series, indicator in INDICATORS.items():
        rows = table.filter_rows(ids == indicator)
        if rows.cells.empty:
            continue
        has_unit = series in CAPACITY and bool(parse_options.get_file_options(table.name).unit)
        unit = build_unconverted_unit(rows, "as published")
        if has_unit:
            unit = find_capacity_unit(rows, "value", parse_options, may_use_title=False)
        part = esios.drop_merged_dst_days(read_rows(rows, "value", series, parse_options, unit))
        if series in CAPACITY and not has_unit:
            part = _apply_regulated_unit(part)
        elif series in ENERGY and (part.length_minutes == 15).any():
            # A day with little activation may have a price only on the hour.
            part = replace(part, length_minutes=np.where(_is_recent(part), 15, part.length_minutes))
        elif series not in CAPACITY and (_is_recent(part) & (part.length_minutes == 60)).any():
            raise BadInputError(
                f"{table.name}: indicator {indicator} is hourly after {SEPARATE_PRICES_FROM}, so "
                "it may hold sums of four quarter-hours; export it by the quarter-hour"
            )
        records.append(replace(part, notes=(*notes, *part.notes)))
        if series == CAPACITY[1]:
            is_single = ~_is_recent(part)
            records.append(replace(part.filter_periods(is_single), market=CAPACITY[0], defects=()))
    return records


def _is_recent(part: PriceRecords) -> NDArray[np.bool_]:
    """Return a mask of the periods from `SEPARATE_PRICES_FROM` on."""
    return part.start_minute >= get_day_start_minute(SEPARATE_PRICES_FROM)


def _apply_regulated_unit(part: PriceRecords) -> PriceRecords:
    """Convert prices that are for one settlement period, as P.O. 14.4 §17.1 pays them.

    The period is known only for quarter-hours of the present market, and for hours from when there
    were no quarter-hours. Other rows are dropped with a notice, or raise if there are no others.
    """
    starts = part.start_minute
    is_quarter = _is_recent(part) & (part.length_minutes == 15)
    is_hour = (starts < get_day_start_minute(_QUARTER_HOURS_FROM)) & (part.length_minutes == 60)
    has_unit = is_quarter | is_hour
    notes = list(part.notes)
    if not has_unit.all():
        error = build_unit_error(
            part.source,
            f"for hours from {_QUARTER_HOURS_FROM}, and for quarter-hours before "
            f"{SEPARATE_PRICES_FROM}, ESIOS does not say",
        )
        if not has_unit.any():
            raise error
        notes.append(Notice(Code.PRICES_MISSING, f"{(~has_unit).sum()} rows are left out. {error}"))
    if is_quarter.any():
        text = (
            "ESIOS's aFRR capacity prices are read as EUR per MW and QUARTER-HOUR, as P.O. 14.4 "
            "§17.1 pays them, and multiplied by 4; compare one with a settlement"
        )
        notes.append(Notice(Code.UNIT_CONVERTED, text))
    unit = f"{PER_QUARTER_HOUR if is_quarter.any() else PER_HOUR} (by P.O. 14.4)"
    converted = replace(
        part,
        price_eur_per_mwh=part.price_eur_per_mwh * np.where(is_quarter, 4, 1),
        notes=tuple(notes),
        form=part.form._replace(unit=unit),
    )
    return converted.filter_periods(has_unit)
