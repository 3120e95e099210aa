"""PV ensembles on a horizon, as known at an issue time.

Radiation is given as means over hours, and distributed over periods by the clear-sky profile.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from storage.clock import (
    get_measurement_known_at,
    get_weather_run_known_at,
    is_known,
    rank_weather_run,
)
from storage.weather.ensemble import (
    MIN_CLIMATOLOGY_MEMBERS,
    build_member_array,
    list_climatology_lags,
)
from storage.weather.radiation import AccumulatedRadiation
from storage.weather.wind import MAX_WEATHER_STEP
from vpp_models.assets.pv import PvFarm
from vpp_models.base import Floats
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import Horizon

_CLEAR_SKY_STEP = pd.Timedelta(minutes=15)
_DUSK_W_PER_M2 = 5.0
_MAX_CLEARNESS = 1.25
# GRIB rounds each total on its own, so late in a run a night's difference can be a little under 0.
_ROUNDING_W_PER_M2 = 20.0


@dataclass(frozen=True)
class SolarEnsemble:
    """Available PV power, indexed by member, farm and time, with its provenance.

    `run` is the forecast's start, and None for a climatology.
    """

    available_mw: xr.DataArray
    description: str
    sources: frozenset[str]
    synthetic: bool
    credits: frozenset[str] = frozenset()
    run: pd.Timestamp | None = None


def _compute_mean_clear_sky(farm: PvFarm, edges: pd.DatetimeIndex) -> Floats:
    """Compute the mean clear-sky irradiance between consecutive `edges`, in W/m2."""
    starts = pd.date_range(edges[0], edges[-1], freq=_CLEAR_SKY_STEP, inclusive="left")
    clear_w_per_m2 = pd.Series(farm.clear_sky_w_per_m2(starts + _CLEAR_SKY_STEP / 2))
    return np.asarray(clear_w_per_m2.groupby(edges.searchsorted(starts, side="right")).mean())


def _compute_clearness(mean_w_per_m2: Floats, clear_w_per_m2: Floats) -> Floats:
    """Compute the ratio of irradiance to clear-sky irradiance, bounded at dusk."""
    return np.clip(mean_w_per_m2 / np.maximum(clear_w_per_m2, _DUSK_W_PER_M2), 0, _MAX_CLEARNESS)


def _compute_power_mw(farm: PvFarm, clearness: Floats, horizon: Horizon) -> Floats:
    """Compute the farm's available power from `clearness` by member and period."""
    midpoints = horizon.times + pd.Timedelta(minutes=horizon.period_minutes / 2)
    return farm.available_mw(clearness * farm.clear_sky_w_per_m2(midpoints), midpoints)


def _select_accumulated_steps(
    rows: pd.DataFrame, site: int, farm: PvFarm, horizon: Horizon
) -> pd.DataFrame:
    """Select one run's J/m2 at `site`, by time and member, at the steps that bracket `horizon`."""
    run = rows["run"].iloc[0]
    at_site = rows[(rows["site"] == site) & rows["j_per_m2"].notna()]
    steps = at_site.groupby(["time", "member"])["j_per_m2"].mean().unstack()
    if steps.shape[1] < 2:
        raise MissingDataError(
            f"the run of {run:%Y-%m-%d %H}z has no ensemble of ssrd at {farm.name!r}"
        )
    steps.loc[run] = 0.0
    steps = steps.sort_index()
    times = pd.DatetimeIndex(steps.index)
    first = times.searchsorted(horizon.start, "right") - 1
    last = times.searchsorted(horizon.end)
    steps = steps.iloc[max(first, 0) : last + 1]
    if (
        times[0] > horizon.start
        or times[-1] < horizon.end
        or steps.isna().any(axis=None)
        or pd.DatetimeIndex(steps.index).diff().max() > MAX_WEATHER_STEP
    ):
        raise MissingDataError(
            f"the ssrd of {rows['source'].iloc[0]} does not cover {horizon.start:%Y-%m-%d %H:%M} "
            f"to {horizon.end:%Y-%m-%d %H:%M} UTC for every member, in steps of at most 6 hours"
        )
    return steps


def compute_forecast_clearness(
    rows: pd.DataFrame, site: int, farm: PvFarm, horizon: Horizon
) -> pd.DataFrame:
    """Compute one run's ratio of irradiance to clear-sky irradiance, by member and period."""
    steps = _select_accumulated_steps(rows, site, farm, horizon)
    edges = pd.DatetimeIndex(steps.index)
    lengths_s = edges.diff()[1:].total_seconds().to_numpy()
    mean_w_per_m2 = steps.diff().to_numpy()[1:].T / lengths_s
    if mean_w_per_m2.min() < -_ROUNDING_W_PER_M2:
        raise BadInputError(f"the ssrd of {rows['source'].iloc[0]} decreases, so it is not a total")
    clearness = _compute_clearness(mean_w_per_m2, _compute_mean_clear_sky(farm, edges))
    step_of_period = edges.searchsorted(horizon.times, side="right") - 1
    return pd.DataFrame(clearness[:, step_of_period], index=steps.columns)


def _compute_run_power_mw(
    rows: pd.DataFrame, farms: Sequence[PvFarm], horizon: Horizon
) -> xr.DataArray:
    """Compute one run's available MW by member, farm and time."""
    by_farm = []
    for site, farm in enumerate(farms):
        clearness = compute_forecast_clearness(rows, site, farm, horizon)
        by_farm.append(_compute_power_mw(farm, clearness.to_numpy(), horizon))
    if len({len(power_mw) for power_mw in by_farm}) > 1:
        raise BadInputError("the PV farms' radiation has different members; give the same for all")
    members = [int(member) for member in clearness.index]
    return build_member_array(np.stack(by_farm, axis=1), members, farms, horizon)


def select_solar_forecast(
    radiation: AccumulatedRadiation,
    farms: Sequence[PvFarm],
    horizon: Horizon,
    issue_time: pd.Timestamp,
) -> SolarEnsemble:
    """Select the newest run that was published by `issue_time` and covers `horizon`."""
    failures = []
    by_run = {pd.Timestamp(str(run)): rows for run, rows in radiation.rows.groupby("run")}
    for start in sorted(by_run, key=lambda run: rank_weather_run(run, issue_time), reverse=True):
        rows = by_run[start]
        if not is_known(get_weather_run_known_at(start), issue_time):
            continue
        try:
            available_mw = _compute_run_power_mw(rows, farms, horizon)
        except MissingDataError as error:
            failures.append(error)
            continue
        return SolarEnsemble(
            available_mw,
            f"run of {start:%Y-%m-%d %H:%M} UTC: {available_mw.sizes['member']} members",
            frozenset(rows["source"]),
            radiation.synthetic,
            radiation.credits,
            start,
        )
    reason = (
        "the ensemble files hold no solar radiation (ssrd) that was published by the issue time"
    )
    if failures:
        reason = str(failures[0])
    raise MissingDataError(f"{reason}; add it to --wind, or pass --solar-history")


def _compute_hourly_clearness(hourly_w_per_m2: pd.Series[float], farm: PvFarm) -> pd.Series[float]:
    """Compute the clearness of each hour that `hourly_w_per_m2` spans; NaN in its gaps."""
    hours = hourly_w_per_m2.index
    edges = pd.date_range(hours[0], hours[-1] + pd.Timedelta(hours=1), freq="h")
    mean_w_per_m2 = np.asarray(hourly_w_per_m2.reindex(edges[:-1]), dtype=np.float64)
    clear_w_per_m2 = _compute_mean_clear_sky(farm, edges)
    return pd.Series(_compute_clearness(mean_w_per_m2, clear_w_per_m2), edges[:-1])


def compute_observed_pv_mw(
    hourly_w_per_m2: pd.Series[float], farms: Sequence[PvFarm], horizon: Horizon
) -> dict[str, Floats]:
    """Compute each farm's MW by period from the measured irradiance; NaN where there is none."""
    hours = horizon.times.floor("h")
    hourly = _compute_hourly_clearness(hourly_w_per_m2.reindex(hours.unique()), farms[0])
    clearness = hourly.reindex(hours).to_numpy()
    return {
        farm.name: np.where(
            np.isnan(clearness), np.nan, _compute_power_mw(farm, np.nan_to_num(clearness), horizon)
        )
        for farm in farms
    }


def build_solar_climatology(
    hourly_w_per_m2: pd.Series[float],
    farms: Sequence[PvFarm],
    horizon: Horizon,
    issue_time: pd.Timestamp,
) -> xr.DataArray:
    """Compute available MW by member, farm and time from past weeks near this date.

    Each member applies a past week's clearness, shared by all farms, to the horizon's clear sky.
    """
    known_at = get_measurement_known_at(pd.DatetimeIndex(hourly_w_per_m2.index))
    past = hourly_w_per_m2[is_known(known_at, issue_time)].dropna()
    members = np.empty((0, horizon.periods))
    if len(past):
        clearness = _compute_hourly_clearness(past, farms[0])
        hours = horizon.times.floor("h")
        days_back = list_climatology_lags(past.index[0].year, horizon)
        members = np.array(
            [clearness.reindex(hours - pd.Timedelta(days=days)) for days in days_back]
        )
        members = members[np.isfinite(members).all(axis=1)]
    if len(members) < MIN_CLIMATOLOGY_MEMBERS:
        raise MissingDataError(
            f"too little solar history: {len(members)} whole weeks near this time of year before "
            f"the issue time, and {MIN_CLIMATOLOGY_MEMBERS} are needed; give a year, hourly"
        )
    by_farm = [_compute_power_mw(farm, members, horizon) for farm in farms]
    return build_member_array(np.stack(by_farm, axis=1), range(len(members)), farms, horizon)
