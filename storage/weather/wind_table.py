"""Wind from tables: the output of `vpp wind`, a farm's history, or a publisher's export."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from storage.files import InputFile
from storage.tables.numbers import read_numbers, require_numbers
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.parse_summary import describe_table
from storage.tables.table import Layout, Table, normalize_labels, normalize_name, read_table
from storage.tables.time_names import has_time
from storage.tables.times import read_times
from storage.tables.timestamps import parse_timestamps
from storage.tables.units import SPEED, find_unit
from storage.weather.grids import Site
from storage.weather.table_coordinates import select_nearest_rows
from storage.weather.wind_records import (
    WindColumn,
    WindElsewhere,
    WindRecords,
    build_wind_frame,
    parse_wind_column,
)
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

_HEIGHT = r"(?:hub_)?(?:height|altura)(?:_m)?"
_MEMBER = r"member|ensemble_member|realization|miembro"
_RUN = r"run|init_time|forecast_reference_time"
_GENERIC_SPEED = WindColumn("speed", None, None)
_MAX_SPEED_M_PER_S = 120
_MAX_MEMBER = 10_000
_LAYOUT = Layout(
    lambda names: has_time(names) and any(map(parse_wind_column, names)),
    "wind must be GRIB, NetCDF, or a table with the columns member, time, height_m and "
    "speed_m_per_s (a history needs no member)",
)


def read_wind_table(
    file: InputFile, farms: Sequence[str], parse_options: ParseOptions, sites: Sequence[Site]
) -> WindRecords:
    """Read the wind of `farms`, located at `sites`, from one table.

    Two columns are optional: `run`, the forecast's start in UTC; and `farm`, without which all
    farms share the wind. A table with coordinates must be near each site.
    """
    selected_column = normalize_name(parse_options.get_file_options(file.name).column or "")
    layout = replace(_LAYOUT, matches=lambda names: has_time(names) and selected_column in names)
    table = read_table(file, layout if selected_column else _LAYOUT, parse_options)
    table.raise_first_error(table.get_overlong_errors())
    rows, notes = _read_rows(table, _select_wind_columns(table, selected_column), parse_options)
    other_contents = []
    if "farm" in table.cells and all(farms):
        labels = normalize_labels(table.cells["farm"]).str.casefold()
        by_farm = [rows[rows.index.isin(labels.index[labels == farm.casefold()])] for farm in farms]
        listed = list(table.cells["farm"].unique()[:5])
        other_contents.append(WindElsewhere(f"wind for the farms {listed}"))
    else:
        by_farm = [rows for _ in farms]
        for site_index, site in enumerate(sites):
            is_near, distance_notice = select_nearest_rows(table, site)
            # A table in the product's own layout is the user's choice for the site, however far.
            if isinstance(distance_notice, WindElsewhere) and "height_m" not in table.cells:
                other_contents.append(distance_notice)
                is_near &= False
            elif isinstance(distance_notice, WindElsewhere):
                notes.append(Notice(Code.CHECK_INPUT, f"{file.name} holds {distance_notice}"))
            elif distance_notice:
                notes.append(distance_notice)
            by_farm[site_index] = rows[rows.index.isin(is_near.index[is_near])]
        if len(farms) > 1 and all(
            site_rows.index.equals(by_farm[0].index) for site_rows in by_farm
        ):
            text = f"{file.name} has no farm column, so every farm gets the same wind"
            notes.append(Notice(Code.SHARED_WIND, text))
    by_site = [farm_rows.assign(site=site) for site, farm_rows in enumerate(by_farm)]
    return WindRecords(
        file.name,
        build_wind_frame(pd.concat(by_site)),
        instead=tuple(other_contents),
        notes=tuple(notes),
        synthetic=table.is_synthetic,
    )


def _select_wind_columns(table: Table, selected_column: str) -> dict[str, WindColumn]:
    """Select the wind columns. With a height column, a generic speed column takes precedence."""
    if selected_column:
        return {selected_column: parse_wind_column(selected_column) or _GENERIC_SPEED}
    columns = {
        name: content for name in table.cells.columns if (content := parse_wind_column(name))
    }
    generic = {name: content for name, content in columns.items() if content == _GENERIC_SPEED}
    with_height = {
        name: content for name, content in columns.items() if content.height_m is not None
    }
    columns = (generic if table.column(_HEIGHT) else with_height) or columns
    names_by_content: dict[WindColumn, str] = {}
    for name, content in columns.items():
        if (other := names_by_content.setdefault(content, name)) != name:
            raise BadInputError(
                f"{table.name}: the columns {other} and {name} could mean the same; keep one, or "
                f"pass {format_table_flag(table.name, 'column', other)}"
            )
    return columns


def _read_heights_m(
    table: Table, name: str, content: WindColumn, parse_options: ParseOptions
) -> pd.Series:
    """Return the height by row: from the option, the name, a height column or the title."""
    height_m = parse_options.get_file_options(table.name).height_m or content.height_m
    if height_m is None and (column := table.column(_HEIGHT)):
        return require_numbers(table, [column], parse_options)[column]
    if height_m is None and (
        stated := re.fullmatch(r"(\d{1,3}) ?m?", table.get_title_value(_HEIGHT) or "")
    ):
        height_m = float(stated[1])
    if height_m is None:
        raise BadInputError(
            f"{table.name} does not say at what height {name} was measured; add a column "
            f"height_m, or give it as in {format_table_flag(table.name, 'height_m', '100')}"
        )
    return pd.Series(height_m, table.cells.index)


def _read_members(table: Table, parse_options: ParseOptions) -> pd.Series[float]:
    name = table.column(_MEMBER) or ("number" if "valid_time" in table.cells else None)
    if name not in table.cells:
        return pd.Series(0.0, table.cells.index)
    members = require_numbers(table, [str(name)], parse_options)[str(name)]
    table.raise_for_rows(
        (members < 0) | (members % 1 != 0) | (members > _MAX_MEMBER),
        f"the member is not a whole number from 0 to {_MAX_MEMBER:,}; correct it",
    )
    return members


def _read_speeds_m_per_s(
    table: Table, names: list[str], parse_options: ParseOptions
) -> tuple[pd.DataFrame, str]:
    """Convert the columns `names` to m/s, and describe their unit. A missing unit is inherited."""
    numbers, problems = read_numbers(table, names, parse_options)
    table.raise_first_error(problems)
    units = {name: find_unit(table, name, SPEED, parse_options) for name in names}
    stated = [unit for unit in units.values() if unit.source not in (None, "its title")]
    shared = next(iter(stated), units[names[0]])
    for name, unit in units.items():
        numbers[name] = (shared if stated and unit.source in (None, "its title") else unit).convert(
            numbers[name]
        )
    return numbers, " and ".join(dict.fromkeys(map(str, stated or [shared])))


def _read_rows(
    table: Table, columns: dict[str, WindColumn], parse_options: ParseOptions
) -> tuple[pd.DataFrame, list[Notice]]:
    """Parse the rows into records without a site, indexed by line, and return notices on times."""
    cells = table.cells
    speeds_m_per_s, unit = _read_speeds_m_per_s(table, list(columns), parse_options)
    members = _read_members(table, parse_options)
    keys = rf"{_HEIGHT}|{_MEMBER}|{_RUN}|number|farm|lat(?:itude)?|lon(?:gitude)?"
    series_columns = [name for name in cells.columns if re.fullmatch(keys, name)]
    groups = cells.groupby(series_columns, dropna=False).ngroup() if series_columns else None
    times = read_times(table, parse_options, groups, is_instant=True)
    table.raise_first_error(times.problems)
    runs = _read_run_starts(table, parse_options)
    parts = []
    for name, content in columns.items():
        values = speeds_m_per_s[name]
        is_negative = (values < 0) & (content.component == "speed")
        table.raise_for_rows(
            is_negative | (np.abs(values) > _MAX_SPEED_M_PER_S),
            f"the speed is not from 0 to {_MAX_SPEED_M_PER_S} m/s; correct it",
        )
        heights_m = _read_heights_m(table, name, content, parse_options)
        table.raise_for_rows(heights_m <= 0, "the height is not above 0 m; correct it")
        part = {
            "run": runs,
            "height_m": heights_m,
            "member": members if content.member is None else content.member,
            "time": times.utc,
            "value": values,
        }
        parts.append(pd.DataFrame(part).assign(component=content.component, rank=0))
    table.reading.text = describe_table(times, speeds_m_per_s, unit)
    rows = pd.concat(parts)
    if rows["value"].isna().all():
        raise BadInputError(f"every speed in {table.name} is blank; check its columns")
    # Open-Meteo pads a reply with blanks, for the hours and the heights that its model lacks.
    has_values = rows["value"].notna()
    last_time = rows["time"][has_values].max()
    is_padding = (rows["time"] > last_time) | ~rows["height_m"].isin(rows["height_m"][has_values])
    return rows[~is_padding], list(times.notes)


def _read_run_starts(table: Table, parse_options: ParseOptions) -> pd.Series[pd.Timestamp] | None:
    """Parse the column `run`, if any. A timestamp without an offset is in UTC."""
    name = table.column(_RUN)
    if name is None:
        return None
    timestamps = parse_timestamps(table, table.cells[name], parse_options)
    starts = timestamps["written"] - timestamps["offset"].fillna(pd.Timedelta(0))
    table.raise_for_rows(starts.isna(), f"{name} is not a time; correct it")
    return starts
