"""The portfolio's state at a point in time, and its conversion to and from plant-file keys."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from enum import StrEnum
from typing import Any

from vpp_models.assets.base import NamedAsset, get_asset_kinds
from vpp_models.assets.hydro import Hydro, sum_in_transit_hm3
from vpp_models.assets.thermal import Thermal

type AssetValues = dict[str, dict[str, Any]]  # values by asset name and plant-file key

_TARGET_SLACK = 1e-7  # keeps a level that was reached feasible after rounding
_STATUS_KEY = "initial_status_h"
_POWER_KEY = "initial_power_mw"


class StateSource(StrEnum):
    """What last set or advanced an asset's state."""

    PLANT_FILE = "plant-file"
    MEASUREMENT = "measurement"
    ORDERS = "orders"
    PLAN = "plan"


@dataclass(frozen=True)
class Measurement:
    """One asset's row of the state table: `values` by plant-file key, measured at `time`."""

    time: datetime
    values: Mapping[str, Any]


@dataclass(frozen=True)
class AssetState:
    """One asset's state.

    Attributes:
        values: The asset's `initial_*` keys.
        source: What last set or advanced `values`.
        uncertainty: Why `values` may be wrong, or None. Only a measurement clears it.
        measurement: The newest measurement that `values` accounts for.
    """

    values: Mapping[str, Any]
    source: StateSource
    uncertainty: str | None = None
    measurement: Measurement | None = None

    @property
    def is_uncertain(self) -> bool:
        return self.uncertainty is not None


@dataclass(frozen=True)
class PortfolioState:
    """The state at `time` of each asset that has one, by asset name."""

    time: datetime
    assets: Mapping[str, AssetState] = field(default_factory=dict)

    @classmethod
    def from_values(
        cls, time: datetime, values: AssetValues, source: StateSource
    ) -> PortfolioState:
        """Build a state in which every asset of `values` has the same `source`."""
        return cls(time, {name: AssetState(keys, source) for name, keys in values.items()})

    @property
    def values(self) -> AssetValues:
        """The `initial_*` keys by asset name, as `Plant.with_state` takes them."""
        return {name: dict(asset.values) for name, asset in self.assets.items()}


def merge_values(*layers: AssetValues) -> AssetValues:
    """Merge `layers` key by key. A later layer overrides an earlier one."""
    merged: AssetValues = {}
    for layer in layers:
        for name, changes in layer.items():
            merged[name] = merged.get(name, {}) | changes
    return merged


def overlay_measurement(
    asset: NamedAsset, values: Mapping[str, Any], measured: Mapping[str, Any]
) -> dict[str, Any]:
    """Override `values` with `measured`, inferring a unit's status or output from the other.

    The result may violate the asset's limits; see `clip_to_limits`.
    """
    overlaid = {**values, **measured}
    if not isinstance(asset, Thermal) or not measured.keys() & {_STATUS_KEY, _POWER_KEY}:
        return overlaid
    power_mw = overlaid[_POWER_KEY] or 0.0
    if status_h := measured.get(_STATUS_KEY):
        overlaid[_STATUS_KEY] = int(math.copysign(math.ceil(abs(status_h)), status_h))
        if status_h < 0 and _POWER_KEY not in measured:
            overlaid[_POWER_KEY] = 0.0
    elif _STATUS_KEY in measured:  # 0 h: the status has just changed
        overlaid[_STATUS_KEY] = 1 if power_mw > 0 else -1
    elif power_mw > 0 and values[_STATUS_KEY] < 0:
        overlaid[_STATUS_KEY] = 1
    elif power_mw <= 0 < asset.min_power_mw and values[_STATUS_KEY] > 0:
        overlaid[_STATUS_KEY] = -1
    return overlaid


def get_state_bounds(
    asset: NamedAsset, values: Mapping[str, Any]
) -> dict[str, tuple[float, float]]:
    """Return the lower and upper bound of each bounded state key, at the status in `values`."""
    bounds = {
        level.opening_key: (level.lowest(asset), level.highest(asset))
        for level in asset.storage_levels
    }
    if isinstance(asset, Thermal):
        is_on = values[_STATUS_KEY] > 0
        bounds[_POWER_KEY] = (asset.min_power_mw, asset.max_power_mw) if is_on else (0.0, 0.0)
    return bounds


def clip_to_limits(asset: NamedAsset, values: Mapping[str, Any]) -> dict[str, Any]:
    """Move each of the asset's state `values` that violates a bound to that bound."""
    clipped = dict(values)
    for key, (lower, upper) in get_state_bounds(asset, values).items():
        value = values[key] or 0.0
        if not lower <= value <= upper:
            clipped[key] = min(max(value, lower), upper)
    return clipped


def widen_limits(assets: Sequence[NamedAsset], values: AssetValues) -> AssetValues:
    """Return the limit keys that must change for `assets` to admit the levels in `values`.

    A week's or a season's limits yield to the actual level.
    """
    limits: AssetValues = {}
    for asset in assets:
        for level in asset.storage_levels:
            initial = values.get(asset.name, {}).get(level.opening_key, level.opening(asset))
            if initial > level.highest(asset):
                limits.setdefault(asset.name, {})[level.highest_key] = initial
            elif initial < level.lowest(asset) and level.lowest_key:
                limits.setdefault(asset.name, {})[level.lowest_key] = initial
    return limits


def build_final_targets(assets: Sequence[NamedAsset], final_state: AssetValues) -> AssetValues:
    """Return the `final_*` keys that require the storage levels of `final_state`.

    A reservoir's target includes the water in transit to it.
    """
    by_name = {asset.name: asset for asset in assets}
    reservoirs = [
        asset.model_copy(update=final_state.get(asset.name, {}))
        for asset in assets
        if isinstance(asset, Hydro)
    ]
    targets: AssetValues = {}
    for name, values in final_state.items():
        targets[name] = {}
        for level in by_name[name].storage_levels:
            target = values[level.opening_key]
            if in_transit_hm3 := sum_in_transit_hm3(name, reservoirs):
                target = min(target + in_transit_hm3, level.highest(by_name[name]))
            targets[name][level.final_key] = (
                target - _TARGET_SLACK if target > _TARGET_SLACK else target
            )
    return targets


def replace_asset_keys(
    asset: NamedAsset, changes: Mapping[str, Any]
) -> dict[str, Any] | NamedAsset:
    """Apply `changes` to `asset`, and return it in the form that `Plant` validates.

    A default final level stays at the original initial level.
    """
    fields = asset.model_dump()
    fields |= {key: value for key, value in changes.items() if key in fields}
    for level in asset.storage_levels:
        if fields[level.final_key] is None and fields[level.opening_key] != level.opening(asset):
            fields[level.final_key] = level.opening(asset)
    if type(asset) in get_asset_kinds().values():
        return fields  # `Plant` validates them, so that an error names the asset
    return asset.model_validate(fields)  # preserves a user's subclass of a kind
