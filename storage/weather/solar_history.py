"""Global horizontal irradiance history from tables, PVGIS, Open-Meteo or ERA5's `ssrd`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from storage.files import InputFile
from storage.series.timed_values import read_timed_values
from storage.tables.parse_options import ParseOptions, TableOptions, format_table_flag
from storage.tables.parse_summary import convert_to_unix_minutes, describe_parsing
from storage.tables.period_ends import find_modal_step_h
from storage.tables.table import Layout, Table, has_column, normalize_name, read_table
from storage.tables.time_names import has_time
from storage.tables.units import IRRADIANCE
from storage.weather.grids import Site
from storage.weather.hourly import compute_hourly_means
from storage.weather.netcdf import NETCDF_MAGICS, interpolate_to_site, open_netcdf
from storage.weather.table_coordinates import select_nearest_rows
from storage.weather.wind_records import WindElsewhere
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.notices import Notice

_UNIT = r"(?:_(?:[km]?j|k?wh?)_?(?:per_)?c?m_?2)?"
_GHI_COLUMN = (
    r"(?:ghi|(?:(?:global|solar)_)?(?:horizontal_)?(?:irradiance|radiation)|g_h|"
    rf"(?:radiacion|radiacao|irradiancia)(?:_global|_solar)?(?:_horizontal)?){_UNIT}"
)
# ERA5 and Open-Meteo label a period's radiation with its end.
_END_LABELLED_COLUMN = rf"(?:ssrd|shortwave_radiation){_UNIT}"
_IN_PLANE_COLUMN = "g_i"  # PVGIS's, which is horizontal only at a slope of 0
_IRRADIANCE_COLUMN = f"{_GHI_COLUMN}|{_END_LABELLED_COLUMN}|{_IN_PLANE_COLUMN}"
_MIN_W_PER_M2 = -20  # sensors read a little under 0 at night
_MAX_W_PER_M2 = 1600
_LAYOUT_DESCRIPTION = "a solar history needs the columns time and ghi_w_per_m2"
_HOUR = pd.Timedelta(hours=1)
_EXTRATERRESTRIAL_W_PER_M2 = 1410.0  # in January, when the sun is nearest
_TWILIGHT_W_PER_M2 = 10.0
_MAX_NIGHT_W_PER_M2 = 50.0
_NIGHT_SINE = -0.1  # of the sun's elevation: 6 degrees under the horizon
_MAX_EXCESS_SHARE = 0.005
_SHIFTS_H = (-1, 1, -2, 2)
_POINTS_PER_PERIOD = 6


class _FileIrradiance(NamedTuple):
    """Irradiance of one file by time, its notices, and whether it is synthetic."""

    w_per_m2: pd.Series[float]
    notes: Sequence[Notice]
    is_synthetic: bool = False


def read_solar_history(
    files: Sequence[InputFile], parse_options: ParseOptions, site: Site
) -> tuple[pd.Series[float], list[Notice], bool]:
    """Read hourly mean global horizontal irradiance, its notices, and whether it is synthetic.

    A grid is read at `site`, and a table is validated against the sun's elevation there.
    """
    parts = [
        _read_netcdf_irradiance(file, site)
        if file.read_head(4).startswith(NETCDF_MAGICS)
        else _read_table_irradiance(file, parse_options, site)
        for file in files
    ]
    hourly = compute_hourly_means(
        [part.w_per_m2.clip(lower=0) for part in parts], "the solar history"
    )
    notes = [note for part in parts for note in part.notes]
    return hourly.astype(np.float64), notes, any(part.is_synthetic for part in parts)


def _find_irradiance_column(table: Table) -> str:
    names = [name for name in table.cells.columns if re.fullmatch(_IRRADIANCE_COLUMN, name)]
    name = min(names, key=lambda name: (name == _IN_PLANE_COLUMN, not name.startswith("ghi")))
    slope = table.get_title_value("slope")
    if name == _IN_PLANE_COLUMN and not re.match(r"0\b(?![.,]\d*[1-9])", slope or ""):
        raise BadInputError(
            f"{table.name}: G(i) is the irradiance on a panel, whose slope is "
            f"{slope or 'unknown'}; export it again with a slope of 0"
        )
    return name


def _read_table_irradiance(
    file: InputFile, parse_options: ParseOptions, site: Site
) -> _FileIrradiance:
    selected_column = normalize_name(parse_options.get_file_options(file.name).column or "")
    layout = Layout(
        lambda names: has_time(names) and has_column(names, selected_column or _IRRADIANCE_COLUMN),
        _LAYOUT_DESCRIPTION,
    )
    table = read_table(file, layout, parse_options)
    name = selected_column or _find_irradiance_column(table)
    is_near, distance_notice = select_nearest_rows(table, site)
    if isinstance(distance_notice, WindElsewhere):
        raise BadInputError(f"{file.name} holds {distance_notice.replace('wind', 'radiation', 1)}")
    table = table.filter_rows(is_near)
    notes = [distance_notice] if distance_notice else []
    if re.fullmatch(_END_LABELLED_COLUMN, name):
        parse_options = replace(
            parse_options, tables=(TableOptions(stamps="end"), *parse_options.tables)
        )
    if name == "ssrd" and not IRRADIANCE.extract_units(" ".join([table.label(name), *table.title])):
        table = replace(table, labels={**table.labels, name: "ssrd (J/m2)"})
    values, times, _, time_notices = read_timed_values(table, {name: IRRADIANCE}, parse_options)
    length_h = find_modal_step_h(times.utc)
    if length_h > 1:
        raise BadInputError(f"{table.name} has a value every {length_h:g} h; give one every hour")
    w_per_m2 = values[name]
    table.raise_for_rows(
        (w_per_m2 < _MIN_W_PER_M2) | (w_per_m2 > _MAX_W_PER_M2),
        f"{name} is not from 0 to {_MAX_W_PER_M2} W/m2; check it, or give its unit, as in "
        + format_table_flag(table.name, "unit", "J/m2"),
    )
    starts = times.utc.dropna()
    # PVGIS labels an hour with the minute of the satellite's scan.
    _validate_solar_elevation(table, starts.dt.floor(length_h * _HOUR), w_per_m2, length_h, site)
    series = w_per_m2.set_axis(pd.DatetimeIndex(starts))
    return _FileIrradiance(series, [*time_notices, *notes], table.is_synthetic)


def _read_netcdf_irradiance(file: InputFile, site: Site) -> _FileIrradiance:
    """Read ERA5's `ssrd`, the energy of the hour that ends at each timestamp."""
    with open_netcdf(file, "ssrd") as dataset:
        if "ssrd" not in dataset or "step" in dataset.dims:
            raise BadInputError(
                f"{file.name} holds {', '.join(map(str, dataset.data_vars))[:100]}, but a solar "
                "history needs ERA5's hourly ssrd over time"
            )
        notes: list[Notice] = []
        site_ssrd = interpolate_to_site(file.name, dataset["ssrd"], site, notes)
        if not isinstance(site_ssrd, xr.DataArray):
            raise BadInputError(f"{file.name} holds {site_ssrd.replace('wind', 'radiation', 1)}")
        rows = (
            site_ssrd.expand_dims("row").to_dataframe("value").reset_index().dropna(subset="value")
        )
        written = rows["valid_time" if "valid_time" in rows else "time"]
        ends = written.dt.tz_localize("UTC").dt.as_unit("us")
    unit = str(site_ssrd.attrs.get("units", "J/m2"))
    w_per_m2 = rows["value"] / _HOUR.total_seconds()
    is_hourly = IRRADIANCE.extract_units(unit) == ["J/m2"] and find_modal_step_h(ends) == 1
    if not is_hourly or not w_per_m2.between(_MIN_W_PER_M2, _MAX_W_PER_M2).all():
        raise BadInputError(
            f"{file.name}: its ssrd is not hourly J/m2; take ERA5's hourly single levels, "
            "since ERA5-Land and forecasts add the hours up"
        )
    starts = ends - _HOUR
    file.reading.text = describe_parsing(
        ["ssrd"], "UTC, period ends", convert_to_unix_minutes(starts), unit="J/m2"
    )
    return _FileIrradiance(w_per_m2.set_axis(pd.DatetimeIndex(starts)), notes)


def _compute_elevation_sines(starts: pd.DatetimeIndex, length_h: float, site: Site) -> Floats:
    """Compute the sine of the solar elevation by period, at several points within each."""
    from pvlib import solarposition  # noqa: PLC0415 (slow to import)

    days = starts.day_of_year.to_numpy()[:, None]
    hours = (starts.hour + starts.minute / 60).to_numpy()[:, None]
    hours = hours + length_h * (np.arange(_POINTS_PER_PERIOD) + 0.5) / _POINTS_PER_PERIOD
    solar_h = hours + site.longitude / 15 + solarposition.equation_of_time_spencer71(days) / 60
    zenith = solarposition.solar_zenith_analytical(
        np.radians(site.latitude),
        np.radians(15 * (solar_h - 12)),
        solarposition.declination_spencer71(days),
    )
    return np.asarray(np.cos(zenith))


def _validate_solar_elevation(
    table: Table,
    starts: pd.Series[pd.Timestamp],
    w_per_m2: pd.Series[float],
    length_h: float,
    site: Site,
) -> None:
    """Raise if irradiance fits the solar elevation only after a time shift, or occurs at night.

    This detects a wrong time zone or period edge. The metric is the fraction of irradiance above
    the extraterrestrial irradiance.
    """
    is_lit = w_per_m2 > _TWILIGHT_W_PER_M2
    lit_w_per_m2 = w_per_m2[is_lit].to_numpy()
    times = pd.DatetimeIndex(starts[is_lit])

    def compute_excess_share(shift_h: float) -> float:
        sines = _compute_elevation_sines(times + pd.Timedelta(hours=shift_h), length_h, site)
        max_w_per_m2 = _EXTRATERRESTRIAL_W_PER_M2 * sines.clip(0).mean(axis=1) + _TWILIGHT_W_PER_M2
        return float((lit_w_per_m2 - max_w_per_m2).clip(0).sum() / lit_w_per_m2.sum())

    if times.empty:
        return
    excess = compute_excess_share(0)
    shift_h = min(_SHIFTS_H, key=compute_excess_share) if excess > _MAX_EXCESS_SHARE else 0
    if shift_h and compute_excess_share(shift_h) < min(excess / 5, _MAX_EXCESS_SHARE / 2):
        hint = f"set their time zone, as in {format_table_flag(table.name, 'timezone', 'UTC')}"
        if shift_h == -1:
            ends = format_table_flag(table.name, "stamps", "end")
            hint = f"if its times end their hours, pass {ends}; or else {hint}"
        raise BadInputError(
            f"{table.name}: its radiation runs {abs(shift_h)} h "
            f"{'behind' if shift_h < 0 else 'ahead of'} the sun at {site}; {hint}"
        )
    is_night = _compute_elevation_sines(times, length_h, site).max(axis=1) < _NIGHT_SINE
    table.raise_for_rows(
        (w_per_m2[is_lit] > _MAX_NIGHT_W_PER_M2) & is_night,
        f"it has radiation at night, by the sun at {site}; check the value, time zone and site",
    )
