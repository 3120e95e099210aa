"""Wind ensembles at hub height, interpolated to a horizon, as known at an issue time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from storage.clock import (
    get_measurement_known_at,
    get_open_data_known_at,
    get_weather_run_known_at,
    is_known,
    rank_weather_run,
)
from storage.weather.grids import Site
from storage.weather.wind import (
    MAX_WEATHER_STEP,
    Wind,
    check_member_count,
    check_wind_height,
    filter_ensemble_heights,
    require_complete_run,
)
from vpp_models.assets.renewable import Renewable
from vpp_models.assets.wind import WindFarm
from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError, MissingDataError, VppError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice

_CLIMATOLOGY_SPREAD_DAYS = 30
MIN_CLIMATOLOGY_MEMBERS = 10
_HOUR_S = 3600
_DAY_S = 86_400.0


@dataclass(frozen=True)
class Ensemble:
    """Hub-height wind speeds by member, with their provenance.

    `hub_speed_m_per_s` is indexed by member, farm and time, and interpolated between the forecast's
    `steps_s`, in Unix seconds. `run` is the forecast's start; None for a climatology or an undated
    file.
    """

    hub_speed_m_per_s: xr.DataArray
    description: str
    sources: frozenset[str]
    warnings: tuple[Notice, ...]
    synthetic: bool
    credits: frozenset[str]
    steps_s: tuple[float, ...] = ()
    output_factor: float = 1.0
    run: pd.Timestamp | None = None


def get_farm_sites(farms: Sequence[Renewable]) -> dict[str, Site]:
    """Return the site of each of `farms`, by farm name."""
    return {farm.name: Site(farm.latitude, farm.longitude) for farm in farms}


def _convert_to_unix_seconds(times: pd.DatetimeIndex | pd.Series[pd.Timestamp]) -> Floats:
    return pd.DatetimeIndex(times).as_unit("s").asi8.astype(float)


def compute_midpoints_s(horizon: Horizon) -> Floats:
    """Return the midpoint of each period of `horizon`, in Unix seconds."""
    return _convert_to_unix_seconds(horizon.times) + 30 * horizon.period_minutes


def _select_nearest_height(speeds: pd.DataFrame, site: int, farm: WindFarm) -> pd.DataFrame:
    """Select the rows of `site` at the height whose ratio to the hub height is nearest to 1."""
    at_site = speeds[speeds["site"] == site]
    if at_site.empty:
        raise MissingDataError(f"there is no wind for the farm {farm.name!r}; add it to --wind")
    distance = np.abs(np.log(at_site["height_m"] / farm.hub_height_m))
    return at_site[np.asarray(distance == distance.min())]


def _build_ensemble(
    wind: Wind,
    used: pd.DataFrame,
    speeds: xr.DataArray,
    description: str,
    warnings: Sequence[Notice],
) -> Ensemble:
    """Build an ensemble from `speeds`, with the sources, notices and credits of the `used` rows."""
    files = [wind.files[name] for name in used["source"].unique()]
    heights = ", ".join(f"{height:g} m" for height in np.unique(used["height_m"]))
    return Ensemble(
        speeds,
        f"{description}: {speeds.sizes['member']} members, from {heights}",
        frozenset(file.source for file in files),
        (*wind.notes, *warnings),
        any(file.synthetic for file in files),
        frozenset().union(*(file.credits for file in files)),
    )


def build_member_array(
    speeds: Floats, members: Sequence[int], farms: Sequence[Renewable], horizon: Horizon
) -> xr.DataArray:
    """Wrap `speeds` in a DataArray with member, farm and time coordinates."""
    coords = {"member": list(members), "farm": [farm.name for farm in farms], "time": horizon.times}
    return xr.DataArray(speeds, coords, dims=list(coords))


def _select_steps(speeds: pd.DataFrame, horizon: Horizon) -> pd.DataFrame:
    """Select the steps that bracket `horizon`. The last value may cover its own period."""
    times = speeds["time"]
    source = speeds["source"].iloc[0]
    if times.max() < horizon.times[-1] or times.min() > horizon.start:
        reason = "ends early" if times.max() < horizon.times[-1] else "starts late"
        raise MissingDataError(
            f"the wind forecast in {source} {reason}: it covers {times.min():%Y-%m-%d %H:%M} to "
            f"{times.max():%Y-%m-%d %H:%M} UTC, but the week runs from "
            f"{horizon.start:%Y-%m-%d %H:%M} to {horizon.end:%Y-%m-%d %H:%M} UTC; "
            "give a forecast that covers it"
        )
    first = times[times <= horizon.start].max()
    last = times[times >= min(horizon.end, times.max())].min()
    return speeds[times.between(first, last)]


def _interpolate_hub_speeds(steps: pd.DataFrame, farm: WindFarm, horizon: Horizon) -> pd.DataFrame:
    """Interpolate the farm's hub speed to each period's midpoint, with one column per member."""
    speeds = steps.pivot(index="time", columns="member", values="speed_m_per_s")
    steps_s = _convert_to_unix_seconds(pd.DatetimeIndex(speeds.index))
    if np.diff(steps_s).max() > MAX_WEATHER_STEP.total_seconds():
        raise MissingDataError(
            f"{steps['source'].iloc[0]} has steps over 6 hours apart; give finer ones"
        )
    at_s = compute_midpoints_s(horizon)
    # Interpolating u and v instead would understate the speed when the direction changes.
    by_period = speeds.apply(lambda member: pd.Series(np.interp(at_s, steps_s, member)))
    shear_factor = float(farm.hub_speed_m_per_s(np.ones(1), steps["height_m"].iloc[0])[0])
    return by_period * shear_factor


def _build_run_ensemble(
    wind: Wind, speeds: pd.DataFrame, farms: Sequence[WindFarm], horizon: Horizon
) -> Ensemble:
    """Build the ensemble of one run, which must be complete and cover `horizon` at every farm."""
    steps_by_farm = []
    hub_speeds_by_farm = []
    for site, farm in enumerate(farms):
        at_site = filter_ensemble_heights(speeds[speeds["site"] == site])
        steps = _select_steps(_select_nearest_height(at_site, site, farm), horizon)
        require_complete_run(steps)
        steps_by_farm.append(steps)
        hub_speeds_by_farm.append(_interpolate_hub_speeds(steps, farm, horizon))
    used = pd.concat(steps_by_farm)
    members = hub_speeds_by_farm[0].columns
    if any(not hub_speeds.columns.equals(members) for hub_speeds in hub_speeds_by_farm):
        raise BadInputError("the farms' wind files have different members; give the same for all")
    if len(members) < 2:
        raise MissingDataError(
            f"{used['source'].iloc[0]} holds one member, not an ensemble; add the perturbed "
            "members, or pass a history as --wind-history"
        )
    warnings = check_member_count(wind, used)
    for farm, steps in zip(farms, steps_by_farm, strict=True):
        warnings += check_wind_height(steps, farm.hub_height_m, f"the farm {farm.name!r}")
    run = used["run"].iloc[0]
    if pd.isna(run):
        description = "undated forecast"
        text = (
            "the wind file does not say when its forecast was made, so it is assumed to have "
            "been published by the issue time"
        )
        warnings.append(Notice(Code.HINDSIGHT, text))
    else:
        description = f"run of {run:%Y-%m-%d %H:%M} UTC"
    stacked = np.stack([hub_speeds.to_numpy().T for hub_speeds in hub_speeds_by_farm], axis=1)
    hub_m_per_s = build_member_array(stacked, [int(member) for member in members], farms, horizon)
    ensemble = _build_ensemble(wind, used, hub_m_per_s, description, warnings)
    steps_s = tuple(np.unique(_convert_to_unix_seconds(used["time"])))
    return replace(ensemble, steps_s=steps_s, run=None if pd.isna(run) else run)


def select_forecast_ensemble(
    wind: Wind, farms: Sequence[WindFarm], horizon: Horizon, issue_time: pd.Timestamp
) -> Ensemble:
    """Select the newest complete run that was published by `issue_time` and covers `horizon`."""
    published = wind.speeds[is_known(get_weather_run_known_at(wind.speeds["run"]), issue_time)]
    if published.empty:
        run = wind.speeds["run"].min()
        raise MissingDataError(
            f"no wind forecast in {next(iter(wind.files))} was published by the issue time, "
            f"{issue_time:%Y-%m-%d %H:%M} UTC: its earliest run, of {run:%Y-%m-%d %H:%M} UTC, came "
            "out 7 h 40 min after that; give an earlier run, or check --week"
        )
    failures: list[VppError] = []
    ranks = {run: rank_weather_run(run, issue_time) for run in published["run"].dropna().unique()}
    ranked = published.sort_values(
        "run", ascending=False, kind="stable", key=lambda runs: runs.map(ranks)
    )
    for _, speeds in ranked.groupby("run", dropna=False, sort=False):
        try:
            ensemble = _build_run_ensemble(wind, speeds, farms, horizon)
        except (MissingDataError, BadInputError) as error:
            failures.append(error)
            continue
        run = ensemble.run
        if run and not is_known(get_open_data_known_at(run), issue_time):
            text = (
                "the wind's run was out only to ECMWF's licensees at the issue time, and as open "
                "data up to an hour later; without a licence, add the run before it"
            )
            notices = () if ensemble.synthetic else (Notice(Code.HINDSIGHT, text),)
            return replace(ensemble, warnings=(*ensemble.warnings, *notices))
        if not failures:
            return ensemble
        warning = Notice(Code.OLDER_FORECAST, f"an older run was used, since {failures[0]}")
        return replace(ensemble, warnings=(*ensemble.warnings, warning))
    corruption_errors = [file.corruption for file in wind.files.values() if file.corruption]
    raise BadInputError(corruption_errors[0]) if corruption_errors else failures[0]


def filter_known_history(history: Wind, issue_time: pd.Timestamp) -> Wind:
    """Drop the speeds in `history` that were measured after `issue_time`."""
    known_at = get_measurement_known_at(history.speeds["time"], minutes=0)
    return replace(history, speeds=history.speeds[is_known(known_at, issue_time)])


def interpolate_history(speeds: pd.DataFrame, site: int, farm: WindFarm, at_s: Floats) -> Floats:
    """Interpolate hub speeds to the Unix times `at_s`; NaN where the history has a gap."""
    series = _select_nearest_height(speeds, site, farm)
    if series["member"].nunique() > 1 or series["time"].duplicated().any():
        raise BadInputError(
            f"{series['source'].iloc[0]} holds several series, but a history has one value for "
            "each time"
        )
    series = series.sort_values("time")
    steps_s = _convert_to_unix_seconds(series["time"])
    before = np.searchsorted(steps_s, at_s, side="right") - 1
    gaps_s = np.append(np.diff(steps_s), np.inf)
    is_between_steps = gaps_s[before] <= MAX_WEATHER_STEP.total_seconds()
    # A value before a gap covers the following hour.
    is_in_last_hour = at_s - steps_s[before] < _HOUR_S
    covered = (before >= 0) & (is_between_steps | is_in_last_hour)
    values = np.where(covered, np.interp(at_s, steps_s, series["speed_m_per_s"]), np.nan)
    return farm.hub_speed_m_per_s(values, series["height_m"].iloc[0])


def compute_history_speeds(history: Wind, farms: Sequence[WindFarm], horizon: Horizon) -> Floats:
    """Interpolate hub speeds by period and farm; NaN where `history` has a gap."""
    valid_speeds = history.speeds.query("problem == ''")
    at_s = compute_midpoints_s(horizon)
    by_farm = [
        interpolate_history(valid_speeds, site, farm, at_s) for site, farm in enumerate(farms)
    ]
    return np.column_stack(by_farm)


def list_climatology_lags(first_year: int, horizon: Horizon) -> Ints:
    """List how many days before `horizon` each candidate climatology member starts."""
    spread = range(-_CLIMATOLOGY_SPREAD_DAYS, _CLIMATOLOGY_SPREAD_DAYS + 1, 2)
    years = range(horizon.start.year - first_year + 2)
    return np.array([round(365.25 * year) + day for year in years for day in spread])


def build_climatology_ensemble(
    history: Wind, farms: Sequence[WindFarm], horizon: Horizon, issue_time: pd.Timestamp
) -> Ensemble:
    """Build an ensemble from past weeks starting within 30 days of this date, every second day."""
    known = filter_known_history(history, issue_time).speeds
    past = known[known["problem"] == ""]
    first_year = horizon.start.year if past.empty else past["time"].min().year
    days_back = list_climatology_lags(first_year, horizon)
    at_s = compute_midpoints_s(horizon) - _DAY_S * days_back[:, None]
    paths = np.empty((0, len(farms), horizon.periods))
    if not past.empty:
        by_farm = [interpolate_history(past, site, farm, at_s) for site, farm in enumerate(farms)]
        paths = np.stack(by_farm, axis=1)
        paths = paths[np.isfinite(paths).all(axis=(1, 2))]
    if len(paths) < MIN_CLIMATOLOGY_MEMBERS:
        raise MissingDataError(
            f"too little wind history: {next(iter(history.files))} has {len(paths)} whole weeks "
            f"near this time of year before the issue time, and {MIN_CLIMATOLOGY_MEMBERS} are "
            "needed; give at least a year"
        )
    warning = Notice(
        Code.CLIMATOLOGY,
        "wind is a CLIMATOLOGY from the plant's own history, not a weather forecast",
    )
    speeds = build_member_array(paths, range(len(paths)), farms, horizon)
    return _build_ensemble(history, past, speeds, "climatology of past weeks", [warning])
