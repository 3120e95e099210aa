"""Site wind from NetCDF files as written by cfgrib, ECMWF's data stores and dynamical.org."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from storage.files import InputFile
from storage.tables.table import normalize_name
from storage.tables.units import SPEED
from storage.weather.grids import Site, locate_site
from storage.weather.wind_records import COLUMNS, WindRecords, build_wind_frame, parse_wind_column
from vpp_models.errors import BadInputError
from vpp_models.notices import Notice

NETCDF_MAGICS = (b"CDF", b"\x89HDF")
_ALIASES = {
    "latitude": ("lat",),
    "longitude": ("lon",),
    "number": ("member", "realization", "ensemble_member"),
    "step": ("forecast_period", "lead_time"),
    "run": ("forecast_reference_time", "init_time", "reftime"),
    "height": ("heightAboveGround", "height_m"),
}


@contextmanager
def open_netcdf(file: InputFile, variables: str) -> Iterator[xr.Dataset]:
    """Open `file` as a dataset with standard coordinate names.

    Read errors are raised as `BadInputError`, with a message that names the expected `variables`.
    """
    # The NetCDF library pads a truncated classic file with zeros; SciPy raises an error.
    magic = file.read_head(4)
    if magic == b"CDF\x05":
        raise BadInputError(
            f"{file.name} is CDF-5, in which truncation is undetectable; convert it to NetCDF-4"
        )
    # With mmap, SciPy cannot close a file that it fails to parse.
    classic: dict[str, Any] = {"engine": "scipy", "mmap": False}
    options = classic if magic.startswith(b"CDF") else {"engine": "netcdf4"}
    with file.open_local_path() as path:
        try:
            with xr.open_dataset(path, decode_timedelta=True, **options) as dataset:
                yield _standardize_names(dataset)
        except BadInputError:
            raise
        except (OSError, ValueError, LookupError, RuntimeError, TypeError, AttributeError) as error:
            raise BadInputError(
                f"{file.name} is cut off, or not a NetCDF forecast ({error}); it needs variables "
                f"such as {variables} over time, latitude and longitude"
            ) from None


def read_netcdf(file: InputFile, sites: Sequence[Site]) -> WindRecords:
    """Read the wind at `sites` from a NetCDF `file`."""
    with open_netcdf(file, "u100 and v100") as dataset:
        return _read_dataset(file.name, dataset, sites)


def _read_dataset(name: str, dataset: xr.Dataset, sites: Sequence[Site]) -> WindRecords:
    parts = []
    other_contents = []
    notes: list[Notice] = []
    for label, variable in dataset.data_vars.items():
        quantity = _identify_quantity(str(label), variable)
        if isinstance(quantity, str):
            other_contents.append(quantity)
            continue
        height_m, component, factor = quantity
        for site_index, site in enumerate(sites):
            series = interpolate_to_site(name, variable, site, notes)
            if isinstance(series, str):
                other_contents.append(series)
            else:
                rows = _convert_to_rows(series * factor, height_m)
                parts.append(rows.assign(site=site_index, component=component, rank=0)[COLUMNS])
    records = build_wind_frame(pd.concat(parts) if parts else [])
    return WindRecords(name, records, tuple(other_contents), tuple(dict.fromkeys(notes)))


def _standardize_names(dataset: xr.Dataset) -> xr.Dataset:
    renames = {
        alias: name
        for name, aliases in _ALIASES.items()
        for alias in aliases
        if alias in dataset.variables and name not in dataset.variables
    }
    return dataset.rename(renames)


def _identify_quantity(label: str, variable: xr.DataArray) -> tuple[float | None, str, float] | str:
    """Return a wind variable's height, component and factor to m/s, or describe any other.

    The height is None if it is a coordinate and not part of `label`.
    """
    column = parse_wind_column(normalize_name(label))
    if (
        not column
        or column.member is not None
        or not (column.height_m or "height" in variable.coords)
    ):
        is_gust = re.search("fg|gust", label)
        return f"{label} (gusts)" if is_gust else f"{label} (no wind at a height above ground)"
    if variable.attrs.get("GRIB_dataType") in ("em", "es"):
        return f"the ensemble mean or spread of {label}, which is not a member"
    unit = str(variable.attrs.get("units", "m/s"))
    units = SPEED.extract_units(unit)
    if len(units) != 1:
        return f"{label} in {unit}, not in m/s"
    return column.height_m, column.component, SPEED.factor(units[0]) or 1


def interpolate_to_site(
    name: str, variable: xr.DataArray, site: Site, notes: list[Notice]
) -> xr.DataArray | str:
    """Interpolate `variable` to `site`, or describe the area covered if the site is outside it."""
    latitude, longitude = xr.broadcast(variable["latitude"], variable["longitude"])
    latitudes = latitude.values.astype(float).ravel()
    longitudes = longitude.values.astype(float).ravel()
    in_rows = variable["latitude"].ndim <= 1
    stencil = locate_site(name, latitudes, longitudes, site, notes, in_rows=in_rows)
    if isinstance(stencil, str):
        return stencil
    # One point at a time, so that the rest of the grid is never read.
    points = [np.unravel_index(point, latitude.shape or (1,)) for point in stencil.points]
    at_points = [variable.isel(dict(zip(latitude.dims, point, strict=False))) for point in points]
    interpolated = sum(
        weight * series.values.astype(float)
        for weight, series in zip(stencil.weights, at_points, strict=True)
    )
    return at_points[0].copy(data=interpolated)


def _convert_to_rows(series: xr.DataArray, height_m: float | None) -> pd.DataFrame:
    """Convert `series` to one row per value, with its run, time, member and height."""
    rows = series.expand_dims("row").to_dataframe("value").reset_index()
    run = rows.get("run")
    if "step" in rows:
        # Beside lead times, cfgrib's `time` is the start of the run.
        if run is None:
            run = rows.get("time")
        time = rows["valid_time"] if "valid_time" in rows or run is None else run + rows["step"]
    else:
        time = rows["valid_time"] if "valid_time" in rows else rows["time"]
    if time.dtype.kind != "M":
        raise ValueError("its times have no units")
    return rows.assign(
        run=run, time=time, member=rows.get("number", 0), height_m=height_m or rows["height"]
    )
