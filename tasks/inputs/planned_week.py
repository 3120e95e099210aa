"""A stored weekly plan as `vpp bid` follows it, under the current plant file and measurements."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from storage.sources.prices.history import PriceHistory
from storage.store.plan import StoredPlan
from tasks.inputs.dispatch_history import PlanDispatch, apply_values
from tasks.inputs.period import Period
from vpp_models.assets.base import NamedAsset
from vpp_models.assets.thermal import Thermal
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc
from vpp_models.notices import Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import find_series_keys
from vpp_models.portfolio.state import (
    AssetValues,
    clip_to_limits,
    merge_values,
    overlay_measurement,
)
from vpp_models.series import is_series
from vpp_models.settlement.final_state import compute_final_state
from vpp_models.solvers.final_levels import lower_unreachable_final_levels


def has_same_assets(plan: StoredPlan, plant: Plant) -> bool:
    """Check whether `plan` was made for assets with the names of those in `plant`."""
    return [asset.name for asset in plant.assets] == [asset.name for asset in plan.plant.assets]


@dataclass(frozen=True)
class PlannedWeek(PlanDispatch):
    """A plan whose mean dispatch the week's bids track, since each ends at its mean levels.

    Attributes:
        plant: The current plant at the week's start, with the week's limits, inflows and water
            values.
    """

    plant: Plant

    @classmethod
    def from_plan(cls, plan: StoredPlan, file_plant: Plant, measured: AssetValues) -> Self:
        """Apply `plan` to `file_plant`. `measured` overrides its initial state and inflows."""
        if not has_same_assets(plan, file_plant):
            raise BadInputError(
                "the week's stored plan is for other assets; plan the week again, or pass "
                "--no-weekly-plan"
            )
        planned = plan.plant
        initial = planned.opening_state()
        limits: AssetValues = {}
        for current, original in zip(
            file_plant.declared_assets, planned.declared_assets, strict=True
        ):
            name = current.name
            if not set(current.state_keys()) <= set(original.state_keys()):
                raise BadInputError(
                    f"the week's stored plan lacks the delay_h or cycles_per_day of {name!r}; "
                    "plan the week again, or pass --no-weekly-plan"
                )
            values = overlay_measurement(current, initial.get(name, {}), measured.get(name, {}))
            initial[name] = clip_to_limits(current, values)
            limits[name] = _combine_limits(current, original, initial[name])
        water_values = {
            reservoir.name: {"water_value_eur_per_hm3": reservoir.water_value_eur_per_hm3}
            for reservoir in planned.hydro
        }
        series = find_series_keys(file_plant)  # newer than the plan's values
        parameters = {
            name: {key: value for key, value in keys.items() if (name, key) not in series}
            for name, keys in planned.measured_parameters().items()
        }
        values = merge_values(parameters, water_values, limits, initial)
        return cls(plan, apply_values(file_plant, values))

    @property
    def opening(self) -> AssetValues:
        return self.plant.opening_state()

    def advance_state(
        self,
        values: AssetValues,
        start: pd.Timestamp,
        end: pd.Timestamp,
        period: Period,
        prices: PriceHistory | None,
    ) -> tuple[AssetValues, list[Notice]]:
        """Track the mean dispatch from the week's initial state; from any other, redispatch."""
        opening = self.opening
        if start == self.horizon.start and merge_values(opening, values) == merge_values(
            values, opening
        ):
            return self._get_feasible_state(end), []
        return super().advance_state(values, start, end, period, prices)

    def contains(self, time: pd.Timestamp) -> bool:
        """Check whether `time` is in the week."""
        return self.horizon.start <= time < self.horizon.end

    def get_hour_index(self, time: pd.Timestamp) -> int:
        """Return the index of the commitment hour that begins at `time`."""
        period = min(self._count_periods_before(time), self.horizon.periods - 1)
        return int(self.horizon.hour_of_period[period])

    @cached_property
    def commitment(self) -> dict[str, tuple[int, ...]]:
        """The plan's hourly status by unit, as far as outages and the initial state allow it."""
        planned = self.plan.commitment
        return {
            unit.name: unit.followed_commitment(planned[unit.name], self.horizon)
            for unit in self.plant.thermal
        }

    def find_unplanned_outages(self, until: pd.Timestamp) -> list[str]:
        """List the assets that are out before `until` in a period when the plan had them in."""
        period_count = self._count_periods_before(until)
        return [
            current.name
            for current, original in self._pair_assets()
            if (current.in_service(self.horizon) < original.in_service(self.horizon))[
                :period_count
            ].any()
        ]

    def find_remeasured_assets(self) -> list[str]:
        """List the assets whose measured initial state differs from the planned one."""
        return [
            current.name
            for current, original in self._pair_assets()
            if any(
                (getattr(current, key) or 0) != (getattr(original, key) or 0)
                for key in current.measurable_keys().values()
                if not is_series(getattr(current, key))
            )
        ]

    def find_tightened_assets(self) -> list[str]:
        """List the storage assets whose limits in the plant file are tighter than the plan's."""
        return [
            current.name
            for current, original in self._pair_assets()
            if any(
                level.lowest(current) > level.lowest(original)
                or level.highest(current) < level.highest(original)
                for level in current.storage_levels
            )
        ]

    def get_mean_state(self, time: pd.Timestamp) -> AssetValues:
        """Return the state that the plan's mean dispatch has at `time`."""
        period_count = self._count_periods_before(time)
        if not period_count:
            return self.plant.opening_state()
        dispatch = self.plan.record.tables["dispatch"]
        elapsed = dispatch[dispatch["time"] < time].groupby(["asset", "quantity"])
        means = {key: rows["mean"].to_numpy() for key, rows in elapsed}
        hour_count = int(self.horizon.hour_of_period[period_count - 1]) + 1
        commitment = [on[:hour_count] for on in self.commitment.values()]
        state = compute_final_state(
            self.plant,
            commitment,
            lambda name, quantity: float(means[name, quantity][-1]),
            lambda name, quantity: means[name, quantity],
            self.horizon.period_h,
        )
        planned = self.plan.commitment
        for unit, on in zip(self.plant.thermal, commitment, strict=True):
            if list(on) != planned[unit.name][:hour_count]:
                state[unit.name] = self._limit_to_ramp_up(unit, state[unit.name])
        return state

    def _get_feasible_state(self, time: pd.Timestamp) -> AssetValues:
        """Return the mean state at `time`, with each level capped at what earlier days can reach.

        The cap binds only after a measured initial state or an unplanned outage.
        """
        state = self.get_mean_state(time)
        if time <= self.horizon.start or not (
            self.find_remeasured_assets() or self.find_unplanned_outages(time)
        ):
            return state
        previous_day = time.tz_convert(MARKET_TIMEZONE).date() - timedelta(days=1)
        since = max(get_day_start_utc(previous_day), self.horizon.start)
        first = self._count_periods_before(since)
        period_count = self._count_periods_before(time) - first
        interval = Horizon(self.horizon.times[first], period_count, self.horizon.period_minutes)
        targeted = apply_values(
            self.plant, merge_values(self._get_feasible_state(since), self.plant.end_targets(state))
        )
        commitment = {
            name: on[self.get_hour_index(since) :][: interval.hours]
            for name, on in self.commitment.items()
        }
        feasible, _ = lower_unreachable_final_levels(targeted, interval, commitment=commitment)
        for target, capped in zip(targeted.declared_assets, feasible.declared_assets, strict=True):
            for level in target.storage_levels:
                if level.final(capped) < level.final(target):
                    state[target.name][level.opening_key] = level.final(capped)
        return state

    def _pair_assets(self) -> list[tuple[NamedAsset, NamedAsset]]:
        """Pair each current asset with the planned one."""
        return list(zip(self.plant.declared_assets, self.planned.declared_assets, strict=True))

    def _count_periods_before(self, time: pd.Timestamp) -> int:
        return int(np.count_nonzero(self.horizon.times < time))

    def _limit_to_ramp_up(self, unit: Thermal, values: dict[str, Any]) -> dict[str, Any]:
        """Cap the output of a unit that started later than planned at what its ramp allows."""
        ramping_h = max(values["initial_status_h"] - self.horizon.period_h, 0)
        max_mw = unit.startup_ramp_mw + unit.ramp_up_mw_per_h * ramping_h
        return values | {"initial_power_mw": min(values["initial_power_mw"], max_mw)}


def _combine_limits(
    current: NamedAsset, original: NamedAsset, initial: dict[str, Any]
) -> dict[str, Any]:
    """Return the tighter of the plant file's and the plan's limits, and the plan's final level.

    A limit that only the plan has is widened to admit the `initial` level.
    """
    limits = {}
    for level in current.storage_levels:
        initial_level = initial[level.opening_key]
        lower_bound = max(level.lowest(current), min(level.lowest(original), initial_level))
        upper_bound = min(level.highest(current), max(level.highest(original), initial_level))
        limits[level.highest_key] = upper_bound
        limits[level.final_key] = min(level.final(original), upper_bound)
        if level.lowest_key:
            limits[level.lowest_key] = lower_bound
    return limits
