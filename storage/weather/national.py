"""National wind and solar indices from a weather ensemble that covers mainland Spain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage.clock import get_weather_run_known_at, is_known, rank_weather_run
from storage.files import InputFile
from storage.weather.ensemble import compute_midpoints_s
from storage.weather.grids import Site, describe_area
from storage.weather.radiation import AccumulatedRadiation, read_accumulated_radiation
from storage.weather.solar import compute_forecast_clearness
from storage.weather.wind import (
    MAX_WEATHER_STEP,
    Wind,
    check_member_count,
    check_wind_height,
    read_wind,
    require_complete_run,
)
from vpp_models.base import Floats
from vpp_models.errors import BadInputError, MissingDataError, VppError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.weather.national import (
    REFERENCE_HEIGHT_M,
    REGIONS,
    compute_solar_index,
    compute_wind_index,
)

REGION_SITES = {region.name: Site(region.latitude, region.longitude) for region in REGIONS}
_SPAIN = describe_area(*np.array(list(REGION_SITES.values())).T)
_HOUR = pd.Timedelta(hours=1)
_MAX_LISTED_FILES = 3


@dataclass(frozen=True)
class Indices:
    """Uncalibrated indices of one run, as fractions of capacity by member and hour.

    `height_m` is the height of the source wind speeds.
    """

    run: pd.Timestamp
    members: tuple[int, ...]
    hours: pd.DatetimeIndex
    wind: Floats
    solar: Floats
    height_m: float
    synthetic: bool


@dataclass(frozen=True)
class RegionalWeather:
    """Wind and radiation of every run at the regional sites."""

    wind: Wind
    radiation: AccumulatedRadiation


@dataclass(frozen=True)
class NationalForecast:
    """Indices of the selected run, with their provenance."""

    indices: Indices
    sources: frozenset[str]
    credits: frozenset[str]
    warnings: tuple[Notice, ...]


def _format_file_names(files: Sequence[InputFile]) -> str:
    more = len(files) - _MAX_LISTED_FILES
    names = ", ".join(file.name for file in files[:_MAX_LISTED_FILES])
    return f"{names} and {more} more" if more > 0 else names


def _is_gridded(file: InputFile) -> bool:
    """Return whether `file` is GRIB or NetCDF. A table without coordinates would match any site."""
    head = file.read_head(1024)
    return b"GRIB" in head or head.startswith((b"CDF", b"\x89HDF"))


def read_regional_weather(files: Sequence[InputFile]) -> RegionalWeather:
    """Read wind and radiation at the regional sites, skipping `files` that cover only a farm."""
    gridded = [replace(file, named=False) for file in files if _is_gridded(file)]
    requirement = f"national_weather needs wind and ssrd on a grid that covers {_SPAIN}"
    hint = "give such files as --wind, or none, so that they are downloaded"
    if not gridded:
        raise BadInputError(
            f"{requirement}, but there is no grid in {_format_file_names(files)}; {hint}"
        )
    try:
        wind = read_wind(gridded, REGION_SITES)
    except BadInputError as error:
        reason = str(error).partition(", and the site at")[0]  # the rest repeats per region
        raise BadInputError(f"{requirement}, but {reason}; {hint}") from None
    radiation = read_accumulated_radiation(gridded, list(REGION_SITES.values()))
    if radiation.rows["site"].nunique() < len(REGIONS):
        raise BadInputError(
            f"{requirement}, but there is no such ssrd in {_format_file_names(files)}; {hint}"
        )
    return RegionalWeather(wind, radiation)


def _select_common_height(speeds: pd.DataFrame, label: str) -> pd.DataFrame:
    """Select the rows at the height nearest the reference, among heights that all regions have."""
    regions = speeds.groupby("height_m")["site"].nunique()
    heights_m = regions.index[regions == len(REGIONS)].to_numpy()
    if not heights_m.size:
        raise MissingDataError(f"{label} has no wind for all of {_SPAIN}")
    nearest_m = float(heights_m[np.abs(np.log(heights_m / REFERENCE_HEIGHT_M)).argmin()])
    return speeds[speeds["height_m"] == nearest_m]


def _select_steps(speeds: pd.DataFrame, span: Horizon) -> pd.DataFrame:
    times = speeds["time"]
    return speeds[times.between(times[times <= span.start].max(), times[times >= span.end].min())]


def _interpolate_hourly_speeds(
    steps: pd.DataFrame, span: Horizon, label: str
) -> tuple[Floats, list[int]]:
    """Interpolate mid-hour speeds by region, member and hour. Also return the member numbers."""
    for _, at_region in steps.groupby("site"):
        require_complete_run(at_region)
    table = steps.pivot(index="time", columns=["site", "member"], values="speed_m_per_s")
    table = table.sort_index(axis=1)
    members = sorted(int(member) for member in steps["member"].unique())
    times = pd.DatetimeIndex(table.index)
    if table.shape[1] != len(REGIONS) * len(members) or table.isna().any(axis=None):
        raise MissingDataError(f"{label} has other members or steps in some regions than in others")
    if times.diff().max() > MAX_WEATHER_STEP:
        raise MissingDataError(f"{label} has steps over 6 hours apart")
    at_s = compute_midpoints_s(span)
    steps_s = times.as_unit("s").asi8
    paths = [np.interp(at_s, steps_s, path) for path in table.to_numpy().T]
    return np.reshape(paths, (len(REGIONS), len(members), -1)), members


def _compute_span_indices(
    weather: RegionalWeather, speeds: pd.DataFrame, totals: pd.DataFrame, span: Horizon, label: str
) -> NationalForecast:
    """Compute one run's indices over `span`, in which the run must be complete."""
    steps = _select_steps(speeds, span)
    speeds_m_per_s, members = _interpolate_hourly_speeds(steps, span, label)
    clearness = [
        compute_forecast_clearness(totals, site, region.panels, span)
        for site, region in enumerate(REGIONS)
    ]
    if any(list(region_clearness.index) != members for region_clearness in clearness):
        raise BadInputError(f"{label} has other members of ssrd than of wind; give the same")
    height_m = float(steps["height_m"].iloc[0])
    files = [weather.wind.files[name] for name in steps["source"].unique()]
    indices = Indices(
        run=steps["run"].iloc[0],
        members=tuple(members),
        hours=span.times,
        wind=compute_wind_index(speeds_m_per_s, height_m),
        solar=compute_solar_index(np.array(clearness), span.times + _HOUR / 2),
        height_m=height_m,
        synthetic=weather.radiation.synthetic or any(file.synthetic for file in files),
    )
    notes = [note for file in files for note in file.notes]
    notes += check_wind_height(steps, REFERENCE_HEIGHT_M, "the national index")
    return NationalForecast(
        indices,
        frozenset([*steps["source"].unique(), *totals["source"].unique()]),
        weather.radiation.credits.union(*(file.credits for file in files)),
        (*notes, *check_member_count(weather.wind, steps)),
    )


def _build_hourly_horizon(start: pd.Timestamp, end: pd.Timestamp) -> Horizon:
    return Horizon(start.ceil("h"), (end.floor("h") - start.ceil("h")) // _HOUR)


def _compute_run_indices(
    weather: RegionalWeather, run: pd.Timestamp, horizon: Horizon
) -> NationalForecast:
    """Compute the indices of `run` for all hours that both its wind and its radiation cover."""
    speeds = weather.wind.speeds[weather.wind.speeds["run"] == run]
    label = f"the run of {run:%Y-%m-%d %H}z in {speeds['source'].iloc[0]}"
    speeds = _select_common_height(speeds, label)
    totals = weather.radiation.rows[weather.radiation.rows["run"] == run]
    if totals.empty:
        raise MissingDataError(f"{label} has no solar radiation (ssrd)")
    first_total = totals["time"].min()
    # Radiation counts from the run's start, so an early first total covers the hours before it.
    start = max(speeds["time"].min(), run if first_total - run <= MAX_WEATHER_STEP else first_total)
    end = min(speeds["time"].max(), totals["time"].max())
    if start > horizon.start or end < horizon.end:
        raise MissingDataError(
            f"{label} has wind and ssrd from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M} UTC, "
            f"which does not cover {horizon.start:%Y-%m-%d %H:%M} to {horizon.end:%Y-%m-%d %H:%M}"
        )
    try:
        return _compute_span_indices(
            weather, speeds, totals, _build_hourly_horizon(start, end), label
        )
    except MissingDataError as error:  # the gap may be outside the horizon, so retry within it
        needed = _build_hourly_horizon(horizon.start.floor("h"), horizon.end.ceil("h"))
        forecast = _compute_span_indices(weather, speeds, totals, needed, label)
        text = f"the national indices cover only the period itself, since {error}"
        return replace(forecast, warnings=(*forecast.warnings, Notice(Code.FILE_DAMAGED, text)))


def select_national_forecast(
    weather: RegionalWeather,
    horizon: Horizon,
    issue_time: pd.Timestamp,
    farms_run: pd.Timestamp | None = None,
) -> NationalForecast:
    """Compute the indices of `farms_run` if usable, else of the newest usable published run."""
    dated = [pd.Timestamp(run) for run in weather.wind.speeds["run"].dropna().unique()]
    runs = [run for run in dated if is_known(get_weather_run_known_at(run), issue_time)]
    failures: list[VppError] = []
    runs.sort(key=lambda run: (run == farms_run, rank_weather_run(run, issue_time)), reverse=True)
    for run in runs:
        try:
            forecast = _compute_run_indices(weather, run, horizon)
        except (MissingDataError, BadInputError) as error:
            failures.append(error)
            continue
        if not failures and farms_run in (None, run):
            return forecast
        reason = failures[0] if failures else "the farms' run does not cover Spain"
        text = f"the national indices are from the run of {run:%Y-%m-%d %H}z, since {reason}"
        return replace(forecast, warnings=(*forecast.warnings, Notice(Code.OLDER_FORECAST, text)))
    if failures:
        raise type(failures[0])(f"national_weather has no forecast: {failures[0]}")
    raise MissingDataError(
        f"national_weather has no forecast: no dated run in {next(iter(weather.wind.files))} was "
        f"published by the issue time, {issue_time:%Y-%m-%d %H:%M} UTC; give an earlier run"
    )
