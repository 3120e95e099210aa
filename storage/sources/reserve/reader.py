"""Merge aFRR files of any format into one series for each quantity and side."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from storage.files import InputFile
from storage.sources.prices import esios as price_esios
from storage.sources.prices.reader import Prices, merge_records, read_files, record_parse_summary
from storage.sources.prices.records import PriceRecords, Zone
from storage.sources.prices.table import is_esios_export
from storage.sources.reserve import esios
from storage.sources.reserve.quantities import ACTIVATED, ALLOCATED
from storage.sources.reserve.table import is_reserve_header, read_columns
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, read_table
from vpp_models.errors import BadInputError
from vpp_models.scenarios.markets.history import ACTIVATION, CAPACITY, ENERGY

_LAYOUT = Layout(
    lambda names: is_esios_export(names) or is_reserve_header(names),
    "aFRR prices must be an ESIOS file, or a table with the columns time, "
    "capacity_up_eur_per_mw_h and capacity_down_eur_per_mw_h",
)


def read_reserve(
    files: Sequence[InputFile], zone: Zone = "ES", parse_options: ParseOptions | None = None
) -> dict[str, Prices]:
    """Read the capacity prices of `files`, and any activation shares and energy prices, by series.

    The column `price_eur_per_mwh` of each result holds values in the unit of its series.
    """
    read_file = partial(_read_file, zone=zone, parse_options=parse_options or ParseOptions())
    records, notes = read_files(files, read_file)
    series = {
        name: merge_records(
            name, [part for part in records if part.market == name], unit=f"in {name}"
        )
        for name in dict.fromkeys(part.market for part in records)
    }
    if missing := [name for name in CAPACITY if name not in series]:
        raise BadInputError(
            f"{records[0].source}: the files have no capacity price for {' or '.join(missing)}; "
            "add the columns capacity_up_eur_per_mw_h and capacity_down_eur_per_mw_h, or ESIOS's "
            "indicators 2130 and 634"
        )
    for share, activated, allocated in zip(ACTIVATION, ACTIVATED, ALLOCATED, strict=True):
        if share in series or activated not in series:
            continue
        if allocated not in series:
            raise BadInputError(
                f"{records[0].source}: the files have {activated}, but a share also needs "
                f"{allocated}; add it, or give {share}"
            )
        series[share] = _compute_shares(share, series[activated], series[allocated])
    results = {}
    for name in filter(series.__contains__, (*CAPACITY, *ACTIVATION, *ENERGY)):
        defects = series[name].defects
        if name not in CAPACITY:  # it has a default, so a corrupt day is a gap with a notice
            defects = tuple(replace(defect, known=True) for defect in defects)
        results[name] = replace(series[name], defects=defects, notes=(*notes, *series[name].notes))
    return results


def _read_file(file: InputFile, zone: Zone, parse_options: ParseOptions) -> list[PriceRecords]:
    table = price_esios.read_response(file)
    if table is None:
        table = read_table(file, _LAYOUT, parse_options)
    else:
        parse_options = replace(parse_options, decimal="point")
    if table.cells.empty:
        return []
    is_esios = is_esios_export(list(table.cells.columns))
    records = (esios.read_indicators if is_esios else read_columns)(table, zone, parse_options)
    columns = tuple(column for part in records for column in part.form.columns)
    first = min(records, key=lambda part: part.market not in CAPACITY)
    form = first.form._replace(columns=columns, zone_source="by ESIOS" if is_esios else "as given")
    record_parse_summary(file, records, zone, form)
    return records


def _compute_shares(name: str, activated: Prices, allocated: Prices) -> Prices:
    """Divide the activated power by the allocated capacity. Energy outside the band is cut off."""
    periods = activated.periods
    activated_mw = periods["price_eur_per_mwh"].abs() * 60 / periods["minutes"]
    quarters = allocated.get_quarter_hourly().abs()
    hours = quarters.groupby(pd.DatetimeIndex(quarters.index).floor("h")).mean()
    allocated_mw = np.where(
        periods["minutes"] == 60, hours.reindex(periods.index), quarters.reindex(periods.index)
    )
    shares = (activated_mw / np.where(allocated_mw > 0, allocated_mw, np.nan)).clip(upper=1)
    return Prices(
        name,
        periods.assign(price_eur_per_mwh=shares)[shares.notna()],
        (*activated.defects, *allocated.defects),
        (*activated.notes, *allocated.notes),
        activated.synthetic_sources | allocated.synthetic_sources,
        other_sources=frozenset(allocated.periods["source"]),
    )
