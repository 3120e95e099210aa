"""Estimate the portfolio's state from measurements, recorded orders and published prices.

Every command calls `estimate_state`. It resumes from the latest stored state and advances it one
interval at a time: by the cleared orders of record, else by the weekly plan's dispatch, else not
at all. A measurement overrides the state at its own time.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from storage import clock
from storage.clock import get_stored_run_known_at, is_known
from storage.series.state import read_measurements
from storage.sources.prices.history import PriceHistory
from tasks.inputs.dispatch_history import (
    MAX_MEASUREMENT_AGE,
    MAX_PLAN_AGE,
    DispatchHistory,
    Measurements,
    PlanDispatch,
    SubmittedOrders,
    get_published_prices,
    merge_measurements,
    parse_measurements,
)
from tasks.inputs.load import LoadResult, compute_checksums
from tasks.inputs.period import Day, Period
from vpp_models.assets.base import NamedAsset
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc, get_week_monday
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.state import (
    AssetState,
    AssetValues,
    Measurement,
    PortfolioState,
    StateSource,
    clip_to_limits,
    get_state_bounds,
    merge_values,
    overlay_measurement,
)

type _Record = SubmittedOrders | PlanDispatch
type _Assets = dict[str, AssetState]

# A reading outside these multiples of the capacity is in the wrong unit, or of another asset.
_MIN_READING_SHARE = -0.1
_MAX_READING_SHARE = 2.0
_CLIP_TOLERANCE = 1e-6


@dataclass(frozen=True)
class StateEstimate:
    """The result of `estimate_state`.

    Attributes:
        state: The state of every asset that has one.
        checkpoint: The state from which a later estimate resumes; see `Offered.checkpoint`.
        parameters: The keys measured in the week that are not state, such as an inflow.
        measurements: The rows that were read, by time.
        checksums: The SHA-256 of the state table, by file name.
        notices: The state's sources, and a warning for each uncertain asset.
    """

    state: PortfolioState
    checkpoint: PortfolioState
    parameters: AssetValues
    measurements: Measurements
    checksums: dict[str, str]
    notices: tuple[Notice, ...]

    @property
    def values(self) -> AssetValues:
        """The state and the measured parameters, as `Plant.with_state` takes them."""
        return merge_values(self.state.values, self.parameters)


def estimate_state(
    period: Period,
    history: DispatchHistory,
    prices: PriceHistory | None,
    at: pd.Timestamp | None = None,
) -> StateEstimate:
    """Estimate the state at `at`, as of `period.issue_time`.

    Args:
        period: Gives the plant file, the state table and the issue time.
        history: The recorded orders and plans. Orders with no price in `prices` are ignored.
        prices: The day-ahead prices that were published by the issue time.
        at: A whole hour; by default the start of `period`.
    """
    time = at or period.horizon.start
    orders = [
        offered
        for offered in history.orders
        if offered.horizon.start < time
        and not np.isnan(get_published_prices(prices, offered.horizon)).any()
    ]
    origin = _select_origin(history, orders, time, period.issue_time)
    since = time - MAX_MEASUREMENT_AGE
    if origin:
        since = min(since, pd.Timestamp(origin.initial_state.time))
    table = collect_measurements(period, history, since, time)
    measurements = table.data
    estimator = _Estimator(period, prices, history, orders, measurements, time)
    state, checkpoint = estimator.advance(estimator.build_initial_state(origin), time)
    state = estimator.apply_plant_file(state)
    notices = [
        *history.notices,
        *table.warnings,
        *estimator.notices,
        *_describe_sources(state, orders, measurements, since),
        *_describe_uncertainty(state),
    ]
    return StateEstimate(
        state,
        checkpoint or state,
        estimator.get_parameters(get_day_start_utc(period.monday, period.settings.timezone), time),
        measurements,
        table.checksums,
        tuple(dict.fromkeys(notices)),
    )


def collect_measurements(
    period: Period, history: DispatchHistory, since: pd.Timestamp, until: pd.Timestamp
) -> LoadResult[Measurements]:
    """Return the rows of `history` from `since` to `until`, overridden by the state table's."""
    last = _get_last_row_time(period, until)
    recorded = {time: rows for time, rows in history.measurements.items() if since <= time <= last}
    table = load_measurements(period, since, until)
    measurements = merge_measurements(recorded, table.data)
    return LoadResult(measurements, table.checksums, check_hindsight(period, measurements))


def _get_last_row_time(period: Period, until: pd.Timestamp) -> pd.Timestamp:
    """Return `until`, or the plant's own midnight if that follows the start of the day `period`.

    The plant's timezone may be behind Madrid's.
    """
    if isinstance(period, Day) and until == period.horizon.start:
        return max(until, get_day_start_utc(period.day, period.settings.timezone))
    return until


def load_measurements(
    period: Period, since: pd.Timestamp, until: pd.Timestamp
) -> LoadResult[Measurements]:
    """Read the non-blank rows of the state table from `since` to `_get_last_row_time`."""
    settings = period.settings
    if not settings.data.state:
        return LoadResult({}, {})
    last = _get_last_row_time(period, until)
    rows, file = read_measurements(
        settings.data.state,
        since,
        last,
        settings.plant,
        settings.plant_parse_options,
        settings.timezone,
    )
    measurements = {
        time: measured
        for time, by_asset in rows.items()
        if (measured := {name: values for name, values in by_asset.items() if values})
    }
    return LoadResult(
        measurements, compute_checksums([file]), check_hindsight(period, measurements)
    )


def check_hindsight(period: Period, times: Iterable[pd.Timestamp]) -> tuple[Notice, ...]:
    """Return a notice if `period` has begun and one of `times` is after its issue time."""
    has_begun = period.horizon.start < clock.now()
    if not has_begun or all(is_known(time, period.issue_time) for time in times):
        return ()
    message = (
        "a state or inflow measured after the issue time is taken as KNOWN IN ADVANCE, which may "
        "flatter a backtest"
    )
    return (Notice(Code.HINDSIGHT, message),)


def apply_measurement(
    asset: NamedAsset, state: AssetState, measurement: Measurement
) -> tuple[AssetState, list[Notice]]:
    """Override `state` with `measurement`, clipping a reading that is outside the asset's limits.

    The state is certain again only if its level, or a unit's status, is measured within limits.
    """
    keys = asset.state_keys()
    measured = {key: value for key, value in measurement.values.items() if key in keys}
    values = overlay_measurement(asset, state.values, measured)
    for key, (_, upper_bound) in get_state_bounds(asset, values).items():
        capacity = upper_bound or getattr(asset, "max_power_mw", 0.0)
        min_reading, max_reading = _MIN_READING_SHARE * capacity, _MAX_READING_SHARE * capacity
        if key in measured and not min_reading <= measured[key] <= max_reading:
            raise BadInputError(
                f"the measured state of {asset.name!r} cannot be: {_get_column(asset, key)} = "
                f"{measured[key]:g} at {_format_time(measurement.time)} is far outside 0 to "
                f"{capacity:g}. Check its unit in --state"
            )
    uncertainty = None if keys[0] in measured else state.uncertainty
    state = AssetState(values, StateSource.MEASUREMENT, uncertainty, measurement)
    return _clip_state(asset, state, f"was measured at {_format_time(measurement.time)} with")


def _clip_state(
    asset: NamedAsset, state: AssetState, description: str = "was carried with"
) -> tuple[AssetState, list[Notice]]:
    """Clip `state` to the asset's limits. A change makes it uncertain, and gets a notice."""
    clipped = clip_to_limits(asset, state.values)
    violations = []
    for key, (lower_bound, upper_bound) in get_state_bounds(asset, state.values).items():
        value = state.values[key] or 0.0
        if abs(value - (clipped[key] or 0.0)) > _CLIP_TOLERANCE:
            side = "below its minimum" if value < lower_bound else "above its maximum"
            bound = lower_bound if value < lower_bound else upper_bound
            violations.append(f"{_get_column(asset, key)} = {value:g}, {side} of {bound:g}")
    if not violations:
        return replace(state, values=clipped), []
    reason = f"{description} {' and '.join(violations)}, and was CLIPPED to that limit"
    notice = Notice(Code.CHECK_INPUT, f"{asset.name!r} {reason}")
    return replace(state, values=clipped, uncertainty=f"it {reason}"), [notice]


def _select_origin(
    history: DispatchHistory,
    orders: list[SubmittedOrders],
    time: pd.Timestamp,
    issue_time: pd.Timestamp,
) -> _Record | None:
    """Select the record from whose `initial_state` the estimate starts.

    Orders have priority, unless they are older than `MAX_PLAN_AGE` and a later plan has carried
    the state on. A plan that opened from the plant file never replaces them.
    """
    plan = next((plan for plan in reversed(history.plans) if plan.horizon.start <= time), None)
    if not history.orders:
        return plan
    earlier = [offered for offered in history.orders if offered.horizon.start < time]
    candidates = orders or earlier[-1:] or list(history.orders[:1])
    known = [each for each in candidates if each.initial_state.time <= issue_time]
    latest = known[-1] if known else candidates[0]
    is_stale = latest.horizon.end < time - MAX_PLAN_AGE
    if is_stale and plan and plan.plan.record.manifest.get("carried_from"):
        return plan
    return latest


@dataclass
class _Estimator:
    """One estimate's inputs, and the notices that its intervals have added."""

    period: Period
    prices: PriceHistory | None
    history: DispatchHistory
    orders: list[SubmittedOrders]
    measurements: Measurements
    end: pd.Timestamp
    notices: list[Notice] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.plant = self.period.settings.plant
        self.assets = {
            asset.name: asset for asset in self.plant.declared_assets if asset.state_keys()
        }
        self.expects_orders = self.history.expects_orders or bool(self.history.orders)

    def build_initial_state(self, origin: _Record | None) -> PortfolioState:
        """Return the state of `origin`, updated with earlier measurements that it does not have."""
        state = self._fit_state(origin.initial_state) if origin else PortfolioState(self.end)
        if isinstance(origin, PlanDispatch) and self.expects_orders:
            reason = f"it opened as the PLAN {origin.id} assumed, with no recent orders of record"
            state = replace(state, assets=_mark_uncertain(state.assets, reason))
        if origin and self.history.is_simulated:  # a replay reads the same table on every day
            return state
        late = self._find_late_measurements(state, origin)
        if not late:
            return state
        since = min(late.values())
        stored_states = [each.initial_state for each in self.orders or self.history.plans]
        earlier = [stored for stored in stored_states if stored.time <= since]
        initial = self._fit_state(earlier[-1]) if earlier else PortfolioState(since)
        recomputed, _ = self.advance(initial, pd.Timestamp(state.time))
        updates = {name: recomputed.assets[name] for name in late}
        return replace(state, assets={**state.assets, **updates})

    def advance(
        self, initial: PortfolioState, end: pd.Timestamp
    ) -> tuple[PortfolioState, PortfolioState | None]:
        """Advance `initial` until `end`. Return that state, and the checkpoint if it is earlier."""
        time = pd.Timestamp(initial.time).tz_convert("UTC")
        assets = self._apply_measurements(initial.assets, time)
        checkpoint = None
        while time < end:
            record, interval_end = self._find_interval(time, end)
            if record and time == record.horizon.start:
                assets = self._add_recorded_assets(assets, record)
            if (
                checkpoint is None
                and isinstance(record, SubmittedOrders)
                and time == record.horizon.start
                and record.horizon.end > self.period.issue_time
            ):
                checkpoint = PortfolioState(time, assets)
            assets = self._advance_interval(assets, record, time, interval_end)
            time = interval_end
            assets = self._apply_measurements(assets, time)
        return PortfolioState(end, assets), checkpoint

    def apply_plant_file(self, state: PortfolioState) -> PortfolioState:
        """Clip `state` to the current limits, and give each missing asset the plant file's."""
        assets = {
            name: self._clip(asset, state.assets.get(name) or self._get_file_state(name, self.end))
            for name, asset in self.assets.items()
        }
        return replace(state, assets=assets)

    def get_parameters(self, week_start: pd.Timestamp, until: pd.Timestamp) -> AssetValues:
        """Return the newest non-state keys measured from `week_start`, in effect at `until`."""
        parameter_keys = self.plant.measured_parameters()
        newest = merge_values(
            *(
                measured
                for time, measured in self.measurements.items()
                if time >= week_start and self._get_effective_time(time) <= until
            )
        )
        return {
            name: {key: value for key, value in values.items() if key in parameter_keys[name]}
            for name, values in newest.items()
            if name in parameter_keys
        }

    def _get_effective_time(self, time: pd.Timestamp) -> pd.Timestamp:
        """Return when a measurement applies: at the start of its hour, and by `end` at most."""
        return min(time.tz_convert("UTC").floor("h"), self.end)

    def _iterate_measurements(self) -> Iterable[tuple[str, Measurement]]:
        """Yield each asset's measurements of its state keys, in order of time."""
        for time, by_asset in self.measurements.items():
            for name, values in by_asset.items():
                if name in self.assets and values.keys() & set(self.assets[name].state_keys()):
                    yield name, Measurement(time, values)

    def _find_late_measurements(
        self, state: PortfolioState, origin: _Record | None
    ) -> dict[str, pd.Timestamp]:
        """Return, by asset, the time of the first measurement before `state` that it lacks."""
        seen_until = None
        seen_rows: Measurements = {}
        if isinstance(origin, PlanDispatch):
            manifest = origin.plan.record.manifest
            seen_rows = parse_measurements(manifest)
            if not seen_rows and manifest["settings"]["data"].get("state"):
                seen_until = get_stored_run_known_at(manifest)
        late: dict[str, pd.Timestamp] = {}
        for name, measurement in self._iterate_measurements():
            time = self._get_effective_time(pd.Timestamp(measurement.time))
            if time >= state.time or (seen_until and measurement.time <= seen_until):
                continue
            if seen_rows.get(pd.Timestamp(measurement.time), {}).get(name) == measurement.values:
                continue
            seen = state.assets[name].measurement if name in state.assets else None
            if not seen or (measurement.time >= seen.time and measurement != seen):
                late.setdefault(name, time)
        return late

    def _fit_state(self, stored: PortfolioState) -> PortfolioState:
        """Restrict `stored` to the current plant file's assets and keys."""
        assets = {
            name: self._fit_asset_state(name, state)
            for name, state in stored.assets.items()
            if self._has_state(name, state.values)
        }
        return PortfolioState(stored.time, assets)

    def _has_state(self, name: str, values: Mapping[str, Any]) -> bool:
        return name in self.assets and self.assets[name].state_keys()[0] in values

    def _fit_asset_state(self, name: str, state: AssetState) -> AssetState:
        asset = self.assets[name]
        values = {key: state.values.get(key, getattr(asset, key)) for key in asset.state_keys()}
        return replace(state, values=values)

    def _clip(self, asset: NamedAsset, state: AssetState) -> AssetState:
        state, notices = _clip_state(asset, state)
        self.notices += notices
        return state

    def _get_file_state(self, name: str, time: pd.Timestamp) -> AssetState:
        asset = self.assets[name]
        reason = None
        if self.expects_orders or self.history.plans:
            reason = (
                f"it opened at {_format_time(time)} as the PLANT FILE says, since no measurement "
                "or earlier run has it"
            )
        values = {key: getattr(asset, key) for key in asset.state_keys()}
        return AssetState(values, StateSource.PLANT_FILE, reason)

    def _add_recorded_assets(self, assets: _Assets, record: _Record) -> _Assets:
        """Add each asset that first appears in `record`, with the state that it had there."""
        added = {}
        for name, values in record.opening.items():
            if name not in assets and self._has_state(name, values):
                state = replace(self._get_file_state(name, record.horizon.start), values=values)
                added[name] = self._fit_asset_state(name, state)
        return assets | added

    def _apply_measurements(self, assets: Mapping[str, AssetState], time: pd.Timestamp) -> _Assets:
        updated = dict(assets)
        for name, measurement in self._iterate_measurements():
            if self._get_effective_time(pd.Timestamp(measurement.time)) == time:
                state = updated.get(name) or self._get_file_state(name, time)
                asset = self._get_asset_at(name, time)
                updated[name], notices = apply_measurement(asset, state, measurement)
                self.notices += notices
        return updated

    def _get_asset_at(self, name: str, time: pd.Timestamp) -> NamedAsset:
        """Return the asset as the orders in effect at `time` had it, or else as it is now."""
        current = self.assets[name]
        for offered in self.orders:
            if offered.plant and offered.horizon.start <= time < offered.horizon.end:
                for asset in offered.plant.declared_assets:
                    if asset.name == name and isinstance(current, type(asset)):
                        return asset
        return current

    def _find_interval(
        self, start: pd.Timestamp, end: pd.Timestamp
    ) -> tuple[_Record | None, pd.Timestamp]:
        """Return the record in effect at `start`, and when it ends or a measurement interrupts."""
        boundaries = [end, *map(self._get_effective_time, self.measurements)]
        selected = None
        records: list[_Record] = [*self.orders, *self.history.plans]  # in order of priority
        for record in records:
            horizon = record.horizon
            if horizon.start <= start < horizon.end:
                selected = record
                boundaries.append(horizon.end)
                break
            boundaries.append(horizon.start)
        return selected, min(boundary for boundary in boundaries if boundary > start)

    def _is_plan_obsolete(self, record: _Record, state: AssetState) -> bool:
        """Check whether `state` was measured after a plan that only stands in for missing orders.

        That plan was made for another state and nothing was traded, so the measurement holds.
        """
        return (
            isinstance(record, PlanDispatch)
            and self.expects_orders
            and state.source is StateSource.MEASUREMENT
            and state.measurement is not None
            and state.measurement.time > record.horizon.start
        )

    def _advance_interval(
        self, assets: _Assets, record: _Record | None, start: pd.Timestamp, end: pd.Timestamp
    ) -> _Assets:
        interval = f"from {_format_time(start)} to {_format_time(end)}"
        # An interval whose auction has not yet cleared is a forecast, and not a missed day.
        is_cleared = self.prices is None or start <= self.prices.hours.index[-1]
        recorded_names = [
            name
            for name in assets
            if record
            and self._has_state(name, record.opening.get(name, {}))
            and not (is_cleared and self._is_plan_obsolete(record, assets[name]))
        ]
        advanced = {
            name: _hold_state(state, end - start)
            for name, state in assets.items()
            if name not in recorded_names
        }
        if is_cleared:
            reason = f"no orders of record cover it {interval}, so it is UNCHANGED"
            advanced = _mark_uncertain(advanced, reason)
        if not (record and recorded_names):
            return advanced

        if isinstance(record, SubmittedOrders):
            assets = {
                name: self._clip(self._get_asset_at(name, start), state)
                for name, state in assets.items()
            }
        timezone = self.period.settings.timezone
        day = start.tz_convert(
            MARKET_TIMEZONE if isinstance(record, SubmittedOrders) else timezone
        ).date()
        values = merge_values(
            {name: dict(state.values) for name, state in assets.items()},
            self.get_parameters(get_day_start_utc(get_week_monday(day), timezone), start),
        )
        arguments = values, start, end, self.period, self.prices
        final_values, notices = (
            record.advance_state(*arguments, is_simulated=self.history.is_simulated)
            if isinstance(record, SubmittedOrders)
            else record.advance_state(*arguments)
        )
        self.notices += notices
        source = StateSource.ORDERS if isinstance(record, SubmittedOrders) else StateSource.PLAN
        dispatched = {
            name: self._fit_asset_state(
                name, replace(assets[name], values=final_values[name], source=source)
            )
            for name in recorded_names
        }
        if source is StateSource.PLAN and self.expects_orders and is_cleared:
            reason = f"there are no orders of record {interval}, so the PLAN's dispatch is used"
            dispatched = _mark_uncertain(dispatched, reason)
        return advanced | dispatched


def _hold_state(state: AssetState, duration: pd.Timedelta) -> AssetState:
    """Keep levels and output unchanged for `duration`, while a unit's hours on or off grow."""
    status_h = state.values.get("initial_status_h")
    if status_h is None:
        return state
    status_h += int(np.sign(status_h)) * (duration // pd.Timedelta(hours=1))
    return replace(state, values={**state.values, "initial_status_h": status_h})


def _mark_uncertain(assets: Mapping[str, AssetState], reason: str) -> _Assets:
    return {name: replace(state, uncertainty=reason) for name, state in assets.items()}


def _describe_sources(
    state: PortfolioState,
    orders: list[SubmittedOrders],
    measurements: Measurements,
    since: pd.Timestamp,
) -> Iterable[Notice]:
    """Yield notices of the orders and the newest measurements that `state` follows from."""
    if orders:
        message = f"the opening state follows from the cleared orders up to {orders[-1].day}"
        yield Notice(Code.STATE_CARRIED, message)
    newest = {
        name: time for time, by_asset in measurements.items() if time >= since for name in by_asset
    }
    for time in sorted(set(newest.values())):
        names = ", ".join(repr(name) for name in newest if newest[name] == time)
        message = f"{names} is carried from its measurement at {_format_time(time)}"
        if time >= state.time:
            message = f"the opening state of {names} is measured"
        yield Notice(Code.STATE_MEASURED, message)


def _describe_uncertainty(state: PortfolioState) -> Iterable[Notice]:
    """Yield one warning for each distinct reason for which assets are uncertain."""
    names_by_reason: dict[str, list[str]] = {}
    for name, asset in state.assets.items():
        if asset.uncertainty:
            names_by_reason.setdefault(asset.uncertainty, []).append(repr(name))
    for reason, names in names_by_reason.items():
        message = (
            f"the state of {', '.join(names)} is UNCERTAIN until --state measures it: {reason}"
        )
        yield Notice(Code.STATE_NOT_CARRIED, message)


def _get_column(asset: NamedAsset, key: str) -> str:
    """Return the column of the state table that sets the asset's `key`."""
    return next(column for column, own_key in asset.measurable_keys().items() if own_key == key)


def _format_time(time: datetime) -> str:
    return f"{pd.Timestamp(time).tz_convert('UTC'):%Y-%m-%d %H:%M} UTC"
