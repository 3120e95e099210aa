"""The actual values of a plant's series, for settlement and for state estimation."""

from collections.abc import Iterator, Set
from typing import NamedTuple

import numpy as np
import pandas as pd

from storage.config.reader import PlantFile
from storage.series.series_as_of import KnownColumn
from storage.weather.observed_wind import ObservedWind
from storage.weather.solar import compute_observed_pv_mw
from tasks.inputs.series import (
    SAMPLED_KEYS,
    SeriesQuery,
    apply_series_steps,
    build_key_steps,
    load_series_tables,
    load_signed_positions,
)
from tasks.inputs.weather import load_solar_history
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import SeriesKey, find_series_keys, get_series_column
from vpp_models.portfolio.state import AssetValues
from vpp_models.portfolio.user_forecasts import compute_forecast_members_mw
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps, is_series, require_steps, resample_to_periods, sample_at_times


class PlantActuals(NamedTuple):
    """The plant with its actual series, and its actual available power.

    Attributes:
        wind: "none", "observed" or "proxy".
        proxies: What is settled on a forecast for lack of actuals, such as "PV".
        output_factors: For `QuarterHourActuals`, if the horizon is hourly and actuals are finer.
    """

    plant: Plant
    available_mw: dict[str, Floats]
    wind: str
    notices: list[Notice]
    proxies: frozenset[str]
    output_factors: dict[str, Floats]


def apply_actuals(
    settings: PlantFile,
    planned: Plant,
    forecast: Scenarios,
    as_of: SeriesQuery,
    observed: ObservedWind | None = None,
) -> PlantActuals:
    """Replace the series of `planned`, and its mean `forecast`, by the actuals known at `as_of`.

    A key whose column is no longer in the tables keeps its planned values. `observed` overrides
    the wind farms' available power. A settlement, which has no cutoff, also takes the measured
    irradiance, and the outages and positions that became known after the decision.
    """
    horizon = as_of.horizon
    plant = planned
    notices: list[Notice] = []
    measured: set[str] = set()
    proxies = set()
    planned_series = find_series_keys(planned)
    tables = load_series_tables(settings) if planned_series else None
    for series_key, steps in planned_series.items():
        column = tables and tables.get(get_series_column(steps))
        known = KnownColumn.from_column(column, as_of.timestamp) if column else None
        if not known or not known.covers(horizon):
            continue
        actual = build_key_steps(known, series_key, as_of, draws=False)
        plant = apply_series_steps(
            known, plant, series_key, _append_planned_steps(actual, require_steps(steps), horizon)
        )
        series_notices = list(_describe_proxies(known, series_key, horizon))
        notices += series_notices
        if series_key.key not in SAMPLED_KEYS:
            if any(notice.code is Code.PROXY for notice in series_notices):
                proxies.add(known.column.name)
        elif known.select_interval(horizon.start, horizon.end)["is_outcome"].all():
            measured.add(str(series_key.asset))

    available_mw = _compute_available_mw(planned, plant, forecast)
    pv_mw = {}
    if as_of.timestamp is None:
        plant, late_notices = _add_new_positions(
            settings, _add_new_outages(settings, plant, horizon), as_of
        )
        notices += late_notices
        pv_mw = _load_observed_pv_mw(settings, plant, horizon)
        available_mw |= {
            name: np.where(np.isnan(mw), available_mw[name], mw) for name, mw in pv_mw.items()
        }
        measured |= {name for name, mw in pv_mw.items() if np.isfinite(mw).all()}
    observed_mw = observed.of(plant.wind).available_mw(horizon) if observed else None
    available_mw |= {name: mw for name, mw in (observed_mw or {}).items() if name not in measured}
    if observed:
        notices += observed.notes
    for original, current in zip(planned.renewables, plant.renewables, strict=True):
        unplanned_availability = current.unapplied_availability(horizon)[
            original.unapplied_availability(horizon) == 0
        ]
        if (
            unplanned_availability.any()
            and current.forecast_mw is None
            and current.name not in {*(observed_mw or {}), *measured}
        ):
            message = (
                f"{current.name!r} was available where the plan had it out, so there is no "
                "forecast to stand in for its output, and it is settled at 0 MW then"
            )
            notices.append(Notice(Code.PROXY, message))
    wind = "none"
    if plant.wind:
        is_measured = observed_mw or measured >= {farm.name for farm in plant.wind}
        wind = "observed" if is_measured else "proxy"
    if as_of.timestamp is not None:
        return PlantActuals(plant, available_mw, wind, notices, frozenset(), {})
    forecast_notices = _describe_settled_forecasts(settings, plant, measured)
    proxies |= {*forecast_notices, *["wind"] * (wind == "proxy")}
    notices += forecast_notices.values()
    factors = _compute_output_factors(plant, measured, observed, horizon)
    return PlantActuals(plant, available_mw, wind, notices, frozenset(proxies), factors)


def _add_new_outages(settings: PlantFile, plant: Plant, horizon: Horizon) -> Plant:
    """Add the outages that were issued after the decision, and bear on `horizon`, to `plant`."""
    known = {asset.name: asset.outages for asset in plant.declared_assets}
    changes: AssetValues = {}
    for asset in settings.declared_assets:
        outages = known.get(asset.name, asset.outages)
        new_outages = [
            outage
            for outage in asset.outages
            if outage not in outages and outage.end > horizon.start
            if outage.start < horizon.end or outage.is_known(horizon.end)
        ]
        if new_outages:
            changes[asset.name] = {"outages": (*outages, *new_outages)}
    return plant.with_state(changes) if changes else plant


def _load_observed_pv_mw(settings: PlantFile, plant: Plant, horizon: Horizon) -> dict[str, Floats]:
    """Compute each PV farm's available MW from `solar_history`; NaN where that has no value."""
    farms = [farm for farm in plant.pv if farm.forecast_mw is None]
    if not (farms and settings.data.solar_history):
        return {}
    observed_mw = compute_observed_pv_mw(load_solar_history(settings), farms, horizon)
    return {
        farm.name: observed_mw[farm.name] * farm.unapplied_availability(horizon) for farm in farms
    }


def _describe_settled_forecasts(
    settings: PlantFile, plant: Plant, measured: Set[str]
) -> dict[str, Notice]:
    """Return a notice, by proxy, if PV, an uncertain demand or an inflow has no actuals."""
    file_inflows = {hydro.name: hydro.inflow_m3s for hydro in settings.hydro}
    seasonal_names = {reservoir.hydro for reservoir in settings.season.reservoir}
    inflow_names = [
        hydro.name
        for hydro in plant.hydro
        if not is_series(hydro.inflow_m3s)
        and (hydro.name in seasonal_names or hydro.inflow_m3s != file_inflows.get(hydro.name))
    ]
    demand_names = [
        demand.name
        for demand in (*plant.load, *plant.heat_network)
        if demand.is_uncertain or is_series(demand.power_mw)
    ]
    candidates = {
        "PV": ([farm.name for farm in plant.pv], "give --solar-history for these days"),
        "demand": (demand_names, "give power_mw as a series with outcomes"),
        "inflow": (inflow_names, "give inflow_m3s as a series with outcomes"),
    }
    notices = {}
    for proxy, (names, hint) in candidates.items():
        if labels := ", ".join(repr(name) for name in names if name not in measured):
            text = f"the {proxy} of {labels} is settled on a PROXY, its forecast; {hint}"
            notices[proxy] = Notice(Code.PROXY, text)
    return notices


def _compute_output_factors(
    plant: Plant, measured: Set[str], observed: ObservedWind | None, horizon: Horizon
) -> dict[str, Floats]:
    """Divide each asset's quarter-hourly actuals by their hourly mean, if they vary within it."""
    if horizon.period_minutes != 60:
        return {}
    quarters = Horizon(horizon.start, 4 * horizon.periods, 15)
    quarter_mw = {}
    if observed and observed.quarter_mw is not None:
        quarter_mw = observed.of(plant.wind).available_mw(quarters) or {}
    for farm in plant.renewables:
        if farm.name in measured and farm.forecast_mw is not None:
            quarter_mw[farm.name] = resample_to_periods(farm.forecast_mw, quarters)
    for load in plant.load:
        if load.name in measured:
            quarter_mw[load.name] = load.get_nominal_mw(quarters)
    factors = {}
    for name, mw in quarter_mw.items():
        by_hour_mw = mw.reshape(-1, 4)
        if np.ptp(by_hour_mw, axis=1).any():
            mean_mw = by_hour_mw.mean(axis=1, keepdims=True)
            factors[name] = np.divide(
                by_hour_mw, mean_mw, out=np.ones_like(by_hour_mw), where=mean_mw > 0
            )
    return factors


def _add_new_positions(
    settings: PlantFile, plant: Plant, as_of: SeriesQuery
) -> tuple[Plant, list[Notice]]:
    """Add the positions that were signed after the decision's issue time to `plant`."""
    known = {position.name for position in plant.position}
    new_positions = [
        each for each in load_signed_positions(settings, as_of).data if each.name not in known
    ]
    if not new_positions:
        return plant, []
    names = ", ".join(repr(position.name) for position in new_positions)
    message = f"the settlement counts {names}, signed after the issue time"
    notice = Notice(Code.SERIES_USED, message)
    return plant.model_copy(update={"position": (*plant.position, *new_positions)}), [notice]


def _append_planned_steps(actual: Steps, planned: Steps, horizon: Horizon) -> Steps:
    """Join `actual` within `horizon` to `planned` after it, so that no later actual is seen."""
    end = pd.DatetimeIndex([horizon.end])
    steps = [
        step for step in zip(actual.times, actual.values, strict=True) if step[0] < horizon.end
    ]
    later_steps = [
        step for step in zip(planned.times, planned.values, strict=True) if step[0] > horizon.end
    ]
    (next_value,) = sample_at_times(planned, end).tolist()
    if next_value != steps[-1][1]:
        steps.append((horizon.end.to_pydatetime(), next_value))
    times, values = zip(*steps, *later_steps, strict=True)
    return Steps(column=actual.column, times=times, values=values)


def _compute_available_mw(planned: Plant, plant: Plant, forecast: Scenarios) -> dict[str, Floats]:
    """Correct the mean `forecast` for the actual user forecasts, demands and availability."""
    horizon = forecast.horizon
    available_mw = dict(forecast.available_mw)
    for original, current in zip(planned.renewables, plant.renewables, strict=True):
        if current.forecast_mw is not None:
            available_mw[current.name] = compute_forecast_members_mw(current, horizon)
        elif current != original:
            expected = original.unapplied_availability(horizon)
            actual = current.unapplied_availability(horizon)
            ratio = np.divide(actual, expected, out=np.zeros(horizon.periods), where=expected > 0)
            available_mw[current.name] = available_mw[current.name] * ratio
    for demand in (*plant.load, *plant.heat_network):
        if demand.name in available_mw and not isinstance(demand.power_mw, tuple):
            available_mw[demand.name] = demand.get_nominal_mw(horizon)[None]
    return available_mw


def _describe_proxies(
    known: KnownColumn, series_key: SeriesKey, horizon: Horizon
) -> Iterator[Notice]:
    """Yield a notice if `series_key` is settled on values other than actuals."""
    rows = known.select_interval(horizon.start, horizon.end)
    source = f"the column {known.column.name!r} of {known.column.file_names}"
    forecasts = rows[~rows["is_outcome"]]
    if forecasts["issued"].isna().any():
        message = (
            f"{source} has no issued, so {series_key} is taken as KNOWN IN ADVANCE, which may "
            "flatter the result"
        )
        yield Notice(Code.HINDSIGHT, message)
    elif (forecasts["issued"] != forecasts["time"]).any():  # a traded price is its own outcome
        message = (
            f"{series_key} is settled on a PROXY, its newest issue, where {source} has no outcome"
        )
        yield Notice(Code.PROXY, message)
    if known.find_stale_time(horizon):
        yield Notice(
            Code.STALE_SERIES, f"{series_key} is settled on a value of {source} that looks stale"
        )
