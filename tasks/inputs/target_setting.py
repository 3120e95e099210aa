"""Compute one week's reservoir targets from the data known at its issue time."""

from collections.abc import Iterator, Sequence
from datetime import date, timedelta
from typing import Any, NamedTuple

import pandas as pd
from pydantic import ValidationError

from storage.clock import find_last_known_day, get_day_ahead_known_at
from storage.config.reader import PlantFile
from storage.series.weekly import read_week_state
from tasks.inputs.load import DownloadResult
from tasks.inputs.period import Week
from tasks.inputs.prices import load_all_prices
from tasks.inputs.season import (
    SeasonHistories,
    build_forward_curve,
    find_first_unknown_month,
    get_month_index,
    get_month_start,
)
from tasks.inputs.series import SeriesQuery, resolve_series
from vpp_models.assets.hydro import Hydro, list_upstream
from vpp_models.errors import BadInputError
from vpp_models.horizon import get_day_start_utc
from vpp_models.notices import Code
from vpp_models.policies.season.targets import (
    WeekTerms,
    compute_weekly_targets,
    get_volume_limits_hm3,
)
from vpp_models.portfolio.composition import get_connection_name
from vpp_models.portfolio.connection import Grid
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.state import AssetValues
from vpp_models.series import is_series, resample_to_periods

Row = dict[str, Any]


class WeekRows(NamedTuple):
    """One week's rows of the tables `targets` and `storage`."""

    targets: list[Row]
    storage: list[Row]


def select_season_reservoirs(settings: PlantFile) -> list[Hydro]:
    """Return the season's reservoirs, with final volumes pinned before initial ones change.

    Each is planned independently, so a reservoir with another one upstream is skipped.
    """
    by_name = {hydro.name: hydro for hydro in settings.hydro}
    hydros: dict[str, Hydro] = {}
    for reservoir in settings.season.reservoir:
        name = reservoir.hydro
        if name not in by_name:
            raise BadInputError(f"season: the reservoir {name!r} is not one of {list(by_name)}")
        if name in hydros:
            raise BadInputError(f"season: the reservoir {name!r} is given twice; keep one")
        hydro = by_name[name]
        get_volume_limits_hm3(hydro, reservoir)  # raises for contradictory limits
        hydros[name] = hydro.model_copy(update={"final_volume_hm3": hydro.end_volume_hm3})
    heads = [hydro for hydro in hydros.values() if not list_upstream(hydro.name, settings.hydro)]
    if hydros and not heads:
        raise BadInputError(
            f"season: {', '.join(map(repr, hydros))} receive another reservoir's water, which the "
            "season leaves out; list the head of the cascade under [[season.reservoir]]"
        )
    return heads


def _resolve_reservoir_series(
    histories: SeasonHistories, week: Week, hydros: list[Hydro]
) -> list[Hydro]:
    """Resolve the series of `hydros` as of the issue time of `week`."""
    hydro_plant = Plant().model_copy(update={"hydro": tuple(hydros)})
    filled = resolve_series(week.settings, hydro_plant, SeriesQuery.from_period(week))
    histories.checksums |= filled.checksums
    histories.warnings |= dict.fromkeys(filled.warnings)
    return list(filled.data.hydro)


def _get_series_inflow(hydro: Hydro, week: Week) -> dict[str, Any]:
    if not is_series(hydro.inflow_m3s):
        return {}
    return {"inflow_m3s": float(resample_to_periods(hydro.inflow_m3s, week.horizon).mean())}


def load_measured_state(histories: SeasonHistories, monday: date) -> AssetValues:
    """Load the week's measured state, and record the state file's checksum in `histories`."""
    settings = histories.settings
    if not settings.data.state:
        return {}
    state, file = read_week_state(
        settings.data.state, monday, settings.plant, settings.plant_parse_options
    )
    histories.checksums[file.name] = file.sha256()
    return state


def compute_week_targets(
    histories: SeasonHistories, week: Week, initial_state: AssetValues
) -> WeekRows:
    """Compute the week's targets from `initial_state`, which defaults to the plant file's.

    An inflow in `initial_state` replaces the week's expected inflow.
    """
    settings = week.settings
    hydros = _resolve_reservoir_series(histories, week, select_season_reservoirs(settings))
    initial_state = {
        hydro.name: _get_series_inflow(hydro, week) | initial_state.get(hydro.name, {})
        for hydro in hydros
    }
    hydros = [_apply_initial_state(hydro, initial_state[hydro.name]) for hydro in hydros]
    planned = [each for each in settings.season.reservoir if each.hydro in initial_state]
    season = settings.season.model_copy(update={"reservoir": tuple(planned)})
    month = get_month_index(week.monday)
    files = [reservoir.inflow_history for reservoir in season.reservoir]
    inflows = histories.select_before(files, month, find_first_unknown_month(week.issue_time))
    curve = build_forward_curve(histories, month, _load_known_spot_prices(week), week.issue_time)
    terms = WeekTerms(
        start=week.horizon.start.tz_convert(settings.timezone),
        inflow_m3s={
            name: keys["inflow_m3s"] for name, keys in initial_state.items() if "inflow_m3s" in keys
        },
        grid=_drop_series_limits(settings.grid),
        connections={each.name: _drop_series_limits(each) for each in settings.connection},
        pool=settings.pool,
    )
    targets = compute_weekly_targets(
        season, hydros, inflows, month, curve, week.horizon.duration_h, terms
    )
    histories.targets_as_of[week.monday] = week.issue_time
    _warn_about_omissions(histories, hydros)

    rows = WeekRows([], [])
    for reservoir, hydro, target in zip(season.reservoir, hydros, targets, strict=True):
        untaxed_share = 1 - resample_to_periods(hydro.tax_rate, week.horizon).mean()
        rows.targets.append(
            {
                "week": week.monday,
                "hydro": hydro.name,
                "opening_hm3": hydro.initial_volume_hm3,
                "target_hm3": target.target_hm3,
                "water_value_eur_per_hm3": target.water_value_eur_per_hm3 * untaxed_share
                + _get_downstream_value_eur_per_hm3(hydro, settings),
                "inflow_m3s": target.inflow_m3s,
            }
        )
        rows.storage.extend(
            {
                "policy": "planned",
                "subsystem": hydro.name,
                "month": get_month_start(month + lead),
                "mean": volume_hm3,
                "q05": volume_hm3,
                "q95": volume_hm3,
                "minimum": reservoir.minimum_hm3 or hydro.min_volume_hm3,
            }
            for lead, volume_hm3 in enumerate(target.monthly_hm3)
        )
    return rows


def _drop_series_limits(connection: Grid) -> Grid:
    """Return `connection` without the limits that are series, which the season cannot model."""
    return connection.model_copy(update=dict.fromkeys(_list_series_limits(connection)))


def _list_series_limits(connection: Grid) -> list[str]:
    return [key for key in Grid.model_fields if is_series(getattr(connection, key))]


def _get_connections(settings: PlantFile, hydros: Sequence[Hydro]) -> dict[str | None, Grid]:
    """Return the connections that `hydros` feed, by name. None is the `[grid]` table."""
    return {hydro.connection: settings.connections[hydro.connection] for hydro in hydros}


def _get_downstream_value_eur_per_hm3(hydro: Hydro, settings: PlantFile) -> float:
    """Return the water value of the reservoir downstream of `hydro`, or 0."""
    downstream = (other for other in settings.hydro if other.name == hydro.downstream)
    return sum((other.water_value_eur_per_hm3 for other in downstream), 0.0)


def _apply_initial_state(hydro: Hydro, keys: dict[str, Any]) -> Hydro:
    try:
        return type(hydro).model_validate(dict(hydro) | keys)
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise BadInputError(
            f"this week's carried or measured state of {hydro.name!r} cannot be: {reason}. "
            "See --state"
        ) from None


def _load_known_spot_prices(week: Week) -> pd.Series[float] | None:
    """Load the hourly prices published by the issue time; None unless a proxy curve needs them."""
    settings = week.settings
    if settings.season.forward_curve or not settings.data.prices:
        return None
    prices = load_all_prices(settings, DownloadResult()).get_hourly()
    last_day = find_last_known_day(get_day_ahead_known_at, week.issue_time)
    return prices[prices.index < get_day_start_utc(last_day + timedelta(days=1))]


def _warn_about_omissions(histories: SeasonHistories, hydros: Sequence[Hydro]) -> None:
    settings = histories.settings
    names = {hydro.name for hydro in hydros}
    for name, connection in _get_connections(settings, hydros).items():
        others = [
            repr(asset.name)
            for asset in settings.declared_assets
            if asset.name not in names and get_connection_name(asset) == name
        ]
        if others and connection.is_limited:
            histories.warn(
                Code.PROXY,
                f"the season gives its reservoirs {connection.label}'s limits to themselves: it "
                f"leaves out what {', '.join(others)} feed in or draw",
            )
    for text in _describe_omissions(settings, hydros):
        histories.warn(Code.LEFT_OUT, f"the season LEAVES OUT {text}")


def _describe_omissions(settings: PlantFile, hydros: Sequence[Hydro]) -> Iterator[str]:
    """Yield the constraints that the weekly plan models but the season omits."""
    names = {hydro.name for hydro in hydros}
    for reservoir in settings.season.reservoir:
        if reservoir.hydro not in names:
            yield (
                f"{reservoir.hydro!r}, which is lower in a cascade: it gets no target, and keeps "
                "the plant file's final volume and water value"
            )
    for hydro in hydros:
        if hydro.downstream:
            yield (
                f"the cascade below {hydro.name!r}: its target is set as if it stood alone, and "
                "its water value is that of its own turbine plus the water value downstream"
            )
        if hydro.min_flow_m3s:
            yield f"the min_flow_m3s of {hydro.name!r}"
        if hydro.availability != 1:
            yield f"the availability of {hydro.name!r}, though not its outages"
        if hydro.tax_rate:
            yield f"the tax_rate of {hydro.name!r} from its target; its water value is net of it"
    for connection in _get_connections(settings, hydros).values():
        for key in _list_series_limits(connection):
            yield f"{connection.label}'s {key}, which is a series"
