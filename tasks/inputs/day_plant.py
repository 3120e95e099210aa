"""The plant that `vpp bid` offers on a day: initial state, final levels and obligations."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from math import ceil
from typing import Any

import numpy as np
import pandas as pd

from storage.sources.prices.history import PriceHistory
from storage.store.lookup import require_known
from storage.store.plan import StoredPlan
from tasks.inputs.day_settings import scale_final_volumes
from tasks.inputs.dispatch_history import DispatchHistory, PlanDispatch, apply_values
from tasks.inputs.load import LoadResult
from tasks.inputs.period import Day
from tasks.inputs.planned_week import PlannedWeek, has_same_assets
from tasks.inputs.series import SeriesQuery, load_resolved_plant
from tasks.inputs.state import estimate_state, load_measurements
from tasks.inputs.targets import apply_season_limits, load_season_terms
from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc
from vpp_models.markets.positions import Position
from vpp_models.notices import Code, Notice
from vpp_models.papers.bidding.problem import Obligations
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.state import (
    AssetValues,
    PortfolioState,
    StateSource,
    merge_values,
    widen_limits,
)
from vpp_models.solvers.final_levels import lower_unreachable_final_levels

_HOUR = pd.Timedelta(hours=1)
_LEVEL_TOLERANCE_SHARE = 1e-5  # of the capacity; a smaller difference is rounding

type _Commitment = dict[str, tuple[int, ...]]


def build_bid_plant(
    day: Day,
    plans: Iterable[StoredPlan],
    contracts: Sequence[Position],
    history: DispatchHistory | None = None,
    prices: PriceHistory | None = None,
) -> LoadResult[tuple[Plant, Obligations]]:
    """Build the plant and its obligations for the market day `day`.

    The plan of the day's own week gives the commitment, the week's terms and the final levels. The
    plan of an adjacent week does so for the hours of the day that are in that week. The initial
    state is estimated from `plans` and from the orders in `history`, cleared at `prices`. The power
    of `contracts` is an obligation, and their gas and CO2 are positions.
    """
    horizon = day.horizon
    plans = list(plans)
    file_plant = load_resolved_plant(day.settings, SeriesQuery.from_period(day)).data
    week_start = get_day_start_utc(day.monday, day.settings.timezone)
    measured = load_measurements(day, week_start, week_start).data.get(week_start, {})
    weeks = _build_planned_weeks(day, file_plant, plans, measured)
    current_week = next((week for week in weeks if week.plan.monday == day.monday), None)
    history = history or DispatchHistory()
    by_monday = {
        record.plan.monday: record for record in (*history.plans, *map(PlanDispatch, plans), *weeks)
    }
    records = tuple(by_monday[monday] for monday in sorted(by_monday))
    estimate = estimate_state(day, replace(history, plans=records), prices)
    notices = [*_describe_coverage(horizon, weeks, current_week, estimate.state), *estimate.notices]
    commitment: _Commitment = {}
    if current_week:
        initial = estimate.values
        if not current_week.contains(horizon.start):
            initial |= {
                name: values
                for name, values in _get_state_before_week(horizon, current_week, weeks).items()
                if not history.orders and not estimate.state.assets[name].measurement
            }
        limits = widen_limits(current_week.plant.declared_assets, initial)
        final = _get_final_levels(horizon, current_week, weeks)
        plant = apply_values(current_week.plant, merge_values(limits, initial, final))
        commitment = {
            unit.name: unit.followed_commitment(_get_planned_status(unit, horizon, weeks), horizon)
            for unit in plant.thermal
        }
        notices += _describe_departures(day, current_week, weeks, commitment)
        if not history.orders:
            notices += _describe_level_jumps(day, plans, current_week, measured)
    else:
        plant = apply_values(file_plant, estimate.values)
        plant, limit_notices = apply_season_limits(plant, load_season_terms(day, None))
        plant, final_level_notices = scale_final_volumes(day, plant)
        notices += [*limit_notices, *final_level_notices]
    plant, level_notices = lower_unreachable_final_levels(
        plant, horizon, None if current_week else file_plant, commitment
    )
    stopping_units = _find_stopping_units(plant, horizon, weeks, commitment)
    obligations = Obligations(commitment, stopping_units, *_sum_power_contracts(horizon, contracts))
    fuel_contracts = [contract for contract in contracts if contract.commodity != "power"]
    plant = plant.model_copy(update={"position": (*plant.position, *fuel_contracts)})
    notices += [*level_notices, *plant.outage_notices(horizon)]
    return LoadResult((plant, obligations), estimate.checksums, tuple(notices))


def _build_planned_weeks(
    day: Day, file_plant: Plant, plans: Iterable[StoredPlan], measured: AssetValues
) -> list[PlannedWeek]:
    """Return the plans' weeks in order, except past ones and adjacent ones with other assets."""
    weeks = []
    for plan in sorted(plans, key=lambda plan: plan.monday):
        require_known(plan.record.manifest, day.issue_time)
        if Horizon.week(plan.monday, plan.timezone).end <= day.horizon.start:
            continue
        if file_plant.flexible:
            raise BadInputError(
                "the bidding model does not cover this plant, since "
                f"{file_plant.general_reason(modes_allowed=True)}"
            )
        if plan.monday == day.monday:
            weeks.append(PlannedWeek.from_plan(plan, file_plant, measured))
        elif has_same_assets(plan, file_plant):
            weeks.append(PlannedWeek.from_plan(plan, file_plant, {}))
    return weeks


def _find_week(time: pd.Timestamp, weeks: Sequence[PlannedWeek]) -> PlannedWeek | None:
    return next((week for week in weeks if week.contains(time)), None)


def _get_hour_starts(horizon: Horizon) -> pd.DatetimeIndex:
    return horizon.times[horizon.hour_edges[:-1]]


# Initial state and final levels


def _get_state_before_week(
    horizon: Horizon, current_week: PlannedWeek, weeks: Sequence[PlannedWeek]
) -> AssetValues:
    """Return a state at `horizon.start` that leads to `current_week`'s, whose start is later.

    A Monday begins before its week does if the plant's timezone is behind Madrid's.
    """
    state = current_week.plant.opening_state()
    lead_h = ceil((current_week.horizon.start - horizon.start) / _HOUR)
    for unit in current_week.plant.thermal:
        duration_h = max(abs(unit.initial_status_h) - lead_h, 1)
        state[unit.name]["initial_status_h"] = duration_h if unit.initially_on else -duration_h
    previous_week = _find_week(horizon.start, weeks)
    if not previous_week:
        return state
    at_day_start = previous_week.get_mean_state(horizon.start)
    at_week_end = previous_week.get_mean_state(previous_week.horizon.end)
    for asset in current_week.plant.declared_assets:
        for level in asset.storage_levels:
            key = level.opening_key
            change = at_week_end[asset.name][key] - at_day_start[asset.name][key]
            initial = level.opening(asset) - change
            state[asset.name][key] = min(max(initial, level.lowest(asset)), level.highest(asset))
    for unit in current_week.plant.thermal:
        if _can_follow_plans(unit, at_day_start[unit.name], horizon, current_week, previous_week):
            state[unit.name] = at_day_start[unit.name]
    return state


def _can_follow_plans(
    unit: Thermal,
    values: dict[str, Any],
    horizon: Horizon,
    current_week: PlannedWeek,
    previous_week: PlannedWeek,
) -> bool:
    """Check whether `unit`, from the state `values`, can follow both weeks' commitments."""
    if previous_week.commitment[unit.name][-1] != unit.initially_on:
        return False
    planned = _get_planned_status(unit, horizon, [previous_week, current_week])
    return unit.model_copy(update=values).fitted_commitment(planned, horizon) == tuple(planned)


def _get_final_levels(
    horizon: Horizon, current_week: PlannedWeek, weeks: Sequence[PlannedWeek]
) -> AssetValues:
    """Return the `final_*` keys: the mean levels at the day's end, or at the last plan's end."""
    last_week = _find_week(horizon.times[-1], weeks) or current_week
    final_state = last_week.get_mean_state(horizon.end)
    for asset in current_week.plant.declared_assets:
        for level in asset.storage_levels:
            values = final_state[asset.name]
            values[level.opening_key] = min(values[level.opening_key], level.highest(asset))
    return current_week.plant.end_targets(final_state)


# Obligations


def _get_planned_status(unit: Thermal, horizon: Horizon, weeks: Sequence[PlannedWeek]) -> list[int]:
    """Return the unit's planned status by hour. An hour with no plan repeats the previous one."""
    statuses = []
    is_on = int(unit.initially_on)
    for start in _get_hour_starts(horizon):
        if week := _find_week(start, weeks):
            is_on = week.commitment[unit.name][week.get_hour_index(start)]
        statuses.append(is_on)
    return statuses


def _find_stopping_units(
    plant: Plant, horizon: Horizon, weeks: Sequence[PlannedWeek], commitment: _Commitment
) -> frozenset[str]:
    """Return the units that are planned off in the hour after `horizon`, and can stop by then."""
    week = _find_week(horizon.end, weeks)
    if not week:
        return frozenset()
    hour = week.get_hour_index(horizon.end)

    def can_stop(unit: Thermal) -> bool:
        min_mw = (unit.initial_power_mw or 0) - unit.ramp_down_mw_per_h * horizon.duration_h
        return min_mw <= unit.shutdown_ramp_mw or 0 in commitment.get(unit.name, ())

    stopping = [unit for unit in plant.thermal if not week.commitment[unit.name][hour]]
    return frozenset(unit.name for unit in stopping if can_stop(unit))


def _sum_power_contracts(horizon: Horizon, contracts: Iterable[Position]) -> tuple[Floats, float]:
    """Return the net MW that `contracts` sell by period of `horizon`, and its revenue."""
    contracted_mw = np.zeros(horizon.periods)
    revenue_eur = 0.0
    for contract in contracts:
        sold_mw = contract.sold_per_h * contract.get_delivery_mask(horizon)
        contracted_mw += sold_mw
        revenue_eur += contract.signed_price_eur * float(sold_mw.sum()) * horizon.period_h
    return contracted_mw, revenue_eur


# Notices


def _describe_coverage(
    horizon: Horizon,
    weeks: Sequence[PlannedWeek],
    current_week: PlannedWeek | None,
    state: PortfolioState,
) -> list[Notice]:
    """Report which plan each hour of the day follows, and which hours have none."""
    starts = _get_hour_starts(horizon)
    week_by_hour = [_find_week(start, weeks) for start in starts]
    sources = {asset.source for asset in state.assets.values()}
    is_carried = bool(sources & {StateSource.ORDERS, StateSource.PLAN})
    origin = "earlier runs leave it" if is_carried else "the plant file says"
    if StateSource.MEASUREMENT in sources:
        origin += ", but for what is measured,"
    if not any(week_by_hour):
        message = f"no weekly plan covers the day, so it opens as {origin} and has no contracts"
        return [Notice(Code.STATE_NOT_CARRIED, message)]
    notices = []
    for week in weeks:
        hours = starts[[covering is week for covering in week_by_hour]]
        if hours.empty:
            continue
        message = f"commitment and storage levels follow the plan {week.id}"
        if not current_week:
            message = f"any contracts are those of the week of the plan {week.id}"
        if len(hours) < len(starts):
            message += f" {_format_hours(hours)}"
        notices.append(Notice(Code.STATE_CARRIED, message))
    uncovered = starts[[week is None for week in week_by_hour]]
    if uncovered.empty:
        return notices
    effect = "each unit keeps its status then"
    if not current_week:
        effect = f"it opens as {origin} and the whole day's commitment is the bid's own"
    message = (
        f"no weekly plan covers the day {_format_hours(uncovered)}, so it has no contracts then; "
        f"{effect}"
    )
    return [*notices, Notice(Code.STATE_NOT_CARRIED, message)]


def _format_hours(hour_starts: pd.DatetimeIndex) -> str:
    local = hour_starts.tz_convert(MARKET_TIMEZONE)
    end = f"{local[-1] + _HOUR:%H:%M}".replace("00:00", "24:00")
    return f"from {local[0]:%H:%M} to {end} in Madrid"


def _describe_departures(
    day: Day, current_week: PlannedWeek, weeks: Sequence[PlannedWeek], commitment: _Commitment
) -> Iterator[Notice]:
    """Yield a notice for each reason why `day` cannot follow `current_week`."""
    horizon = day.horizon
    for name in current_week.find_unplanned_outages(horizon.end):
        message = (
            f"{name!r} has an OUTAGE that the plan {current_week.id} did not know, which overrides "
            "that plan; storage levels are still the plan's, where they can be reached"
        )
        yield Notice(Code.FORCED_OUTAGE, message)
    if day.day > day.monday and (remeasured := current_week.find_remeasured_assets()):
        message = (
            f"the plan {current_week.id} was made for another state of "
            f"{', '.join(map(repr, remeasured))} than was measured for {day.monday}. The day ends "
            "at the plan's levels, where they can be reached; plan the week again with --state"
        )
        yield Notice(Code.STATE_NOT_CARRIED, message)
    for name in current_week.find_tightened_assets():
        message = f"{name!r} now has tighter limits, and the plan's levels are CUT to them"
        yield Notice(Code.WEEKLY_SETTING, message)
    planned_hours = [
        (hour, week.plan.commitment, week.get_hour_index(start))
        for hour, start in enumerate(_get_hour_starts(horizon))
        if (week := _find_week(start, weeks))
    ]
    units_with_outages = current_week.find_unplanned_outages(current_week.horizon.end)
    for name, on in commitment.items():
        changed_h = sum(on[hour] != planned[name][index] for hour, planned, index in planned_hours)
        if not changed_h:
            continue
        code = Code.FORCED_OUTAGE if name in units_with_outages else Code.WEEKLY_SETTING
        reason = "an outage" if name in units_with_outages else "its state"
        message = (
            f"{name!r} DEPARTS from the plan's commitment in {changed_h} h, which {reason} rules "
            "out under its minimum times and ramps"
        )
        yield Notice(code, message)


def _describe_level_jumps(
    day: Day, plans: Sequence[StoredPlan], current_week: PlannedWeek, measured: AssetValues
) -> Iterator[Notice]:
    """On a Monday, yield a notice for each level that differs from last week's mean final one."""
    previous = next((plan for plan in plans if plan.monday == day.day - timedelta(days=7)), None)
    if not previous or (dispatch := previous.record.tables["dispatch"]).empty:
        return
    elapsed = dispatch[dispatch["time"] < current_week.horizon.start]
    final_means = elapsed.groupby(["asset", "quantity"])["mean"].last().to_dict()
    for asset in current_week.plant.declared_assets:
        for level in asset.storage_levels:
            initial = level.opening(asset)
            final = final_means.get((asset.name, level.quantity), initial)
            if abs(initial - final) <= _LEVEL_TOLERANCE_SHARE * level.highest(asset):
                continue
            message = (
                f"{asset.name!r} opens the week at {initial:g} {level.unit}, but last week's plan "
                f"{previous.record.manifest['id']}, which Sunday's bid follows, closes at a mean "
                f"of {final:g}"
            )
            if level.opening_key in measured.get(asset.name, {}):
                yield Notice(Code.LEVEL_ADJUSTED, f"{message}; the opening is measured")
            else:
                hint = "Neither is measured, so give the real level with --state"
                yield Notice(Code.CHECK_INPUT, f"{message}. {hint}")
