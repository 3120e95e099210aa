"""The base class of every asset, and the types in which a kind of asset declares itself.

A kind declares a model, a state (`StorageLevel`) and an independent check (`Trace`). Defining it
adds it to the registry of kinds, which validates that declaration.
"""

from __future__ import annotations

import pkgutil
import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from importlib import import_module
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import (
    AwareDatetime,
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationError,
    model_validator,
)

import vpp_models.assets
from vpp_models.base import Floats, Name, Parameters
from vpp_models.horizon import Horizon
from vpp_models.linear import Coefficient, Term, add_constraint
from vpp_models.modelling import Dispatch, SecondStage, label_along, shift_variable
from vpp_models.notices import Notice
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps, Varying

if TYPE_CHECKING:
    from linopy import LinearExpression, Variable

# The registry of kinds, by plant-file section. Defining a kind adds it.
KINDS: dict[str, type[NamedAsset]] = {}
_REQUIRED_METHODS = ("add_dispatch", "output_range_mw", "check_dispatch")
_STATE_DECIMALS = 9


class Outage(Parameters):
    """An interval out of service. It applies to every period that it overlaps."""

    start: AwareDatetime
    """Start of the outage."""
    end: AwareDatetime
    """Time at which the asset is back in service."""
    issued: AwareDatetime | None = Field(default=None, exclude_if=lambda issued: issued is None)
    """Time at which it became known. Without it, the outage is planned, and known in advance."""

    def is_known(self, as_of: pd.Timestamp | None) -> bool:
        """Return whether the outage is known at `as_of`. None applies no cutoff."""
        return as_of is None or self.issued is None or self.issued <= as_of

    @model_validator(mode="after")
    def _validate_order(self) -> Self:
        if self.end <= self.start:
            raise ValueError(f"the outage ends at {self.end}, which is not after its start")
        return self


@lru_cache(maxsize=64)
def compute_service_mask(outages: tuple[Outage, ...], horizon: Horizon) -> Floats:
    """Return, by period, 0 if one of `outages` overlaps it, else 1."""
    starts = horizon.times
    ends = starts + pd.Timedelta(minutes=horizon.period_minutes)
    service = np.ones(horizon.periods)
    for outage in outages:
        service[(starts < pd.Timestamp(outage.end)) & (ends > pd.Timestamp(outage.start))] = 0
    return service


def clip_state_value(value: float, lowest: float, highest: float) -> float:
    """Round a solver's `value` and clip it to its bounds, for use as an initial value."""
    return min(max(round(value, _STATE_DECIMALS), lowest), highest)


@dataclass(frozen=True, kw_only=True)
class StorageLevel:
    """A stored quantity that passes from one horizon to the next, and the keys that define it.

    State transfer, measurements, a bid's terminal target and plots are all derived from it.
    """

    quantity: str
    """Name, with unit, in a dispatch and in a table of measured state: `volume_hm3`."""
    unit: str
    """Unit for a plot's axis label."""
    title: str
    """Title of its plot."""
    opening_key: str
    """Key of the initial level, before the first period."""
    final_key: str
    """Key of the minimum final level. A value of None stands for the initial level."""
    highest_key: str
    """Key of the capacity."""
    lowest_key: str | None = None
    """Key of the minimum level in any period. Without one, the minimum is 0."""

    @property
    def keys(self) -> tuple[str, ...]:
        """All the keys that the asset must have."""
        required = (self.opening_key, self.final_key, self.highest_key)
        return (*required, self.lowest_key) if self.lowest_key else required

    def opening(self, asset: NamedAsset) -> float:
        """Return the level of `asset` before the first period."""
        return float(getattr(asset, self.opening_key))

    def lowest(self, asset: NamedAsset) -> float:
        """Return the minimum level of `asset` in any period."""
        return float(getattr(asset, self.lowest_key)) if self.lowest_key else 0.0

    def highest(self, asset: NamedAsset) -> float:
        """Return the maximum level of `asset` in any period."""
        return float(getattr(asset, self.highest_key))

    def final(self, asset: NamedAsset) -> float:
        """Return the minimum level of `asset` after the last period."""
        target: float | None = getattr(asset, self.final_key)
        return self.opening(asset) if target is None else max(target, self.lowest(asset))

    def lower_bounds(self, asset: NamedAsset, horizon: Horizon, final: float) -> Floats:
        """Return the minimum level of `asset` by period, with `final` in the last."""
        bounds = np.full(horizon.periods, self.lowest(asset))
        bounds[-1] = final
        return bounds

    def add_balance(
        self,
        stage: SecondStage,
        asset: NamedAsset,
        drawn: LinearExpression,
        *,
        inflow: Coefficient = 0.0,
        retention: float = 1.0,
        flow_per_level: float = 1.0,
        spills: bool = False,
        final: float | None = None,
    ) -> Variable:
        """Add the bounded variable of the level, and its balance constraint.

            <level>_balance: (level[t] - retention level[t-1]) flow_per_level + drawn[t] = inflow

        `drawn` is the net withdrawal by the asset's flows in a period. It and `inflow` are in the
        level's unit, unless `flow_per_level` converts that to another. If `spills` is true, the
        constraint is <=, and its slack is the spill. `final` overrides `self.final`.
        """
        stem = self.quantity.rpartition("_")[0] or self.quantity
        final_level = self.final(asset) if final is None else final
        lower = label_along("period", self.lower_bounds(asset, stage.horizon, final_level))
        level = stage.add_variable(f"{asset.name}:{stem}", lower, self.highest(asset))

        previous_level = shift_variable(level, "period", self.opening(asset))
        balance: list[Term] = [
            (flow_per_level, level),
            (-retention * flow_per_level, previous_level),
            (1, drawn),
        ]
        add_constraint(f"{asset.name}:{stem}_balance", balance, "<=" if spills else "=", inflow)
        return level


class NamedAsset(Parameters):
    """The base class of every asset. A subclass that names a section is a new kind of asset:

        class Tank(Store, section="tank"): ...

    `Plant` and the plant file then accept `[[tank]]`, whose keys are the class's fields. A kind
    declares:

        its model    `add_dispatch` and `output_range_mw`; with a cost, `highest_cost_eur_per_h`
        its check    `check_dispatch`
        its state    `storage_levels`, `carried_keys` and `measured_keys`
        its inputs   `is_uncertain`
        its recourse a kernel if it has `best_profit_eur` (see `PriceResponsive`), a MILP if it
                     has a `milp_reason`, and otherwise an LP

    A kind whose declaration is incomplete or inconsistent raises `TypeError` as it is defined.
    """

    storage_levels: ClassVar[tuple[StorageLevel, ...]] = ()
    """The quantities that the asset stores."""
    carried_keys: ClassVar[Mapping[str, str]] = {}
    """Its other initial-state keys, by column in a table of measured state."""
    measured_keys: ClassVar[tuple[str, ...]] = ()
    """Keys that are not state, but that such a table may set in columns of the same names."""
    committed_in: ClassVar[Literal["first stage", "second stage"] | None] = None
    """The stage in which its hourly status is chosen, if it has one."""

    name: Name
    """Name of the asset, unique in the plant."""
    outages: tuple[Outage, ...] = ()
    """Intervals out of service."""
    unit: Name | None = None
    """Market unit; by default `name`. Assets that share one are offered together."""
    # Omitted from dumps if unset, so that stored settings and their digests stay valid.
    purchase_unit: Name | None = Field(default=None, exclude_if=lambda name: name is None)
    """The market's code for the purchases of its `unit`. It is used in `orders.csv` alone."""
    connection: Name | None = Field(default=None, exclude_if=lambda name: name is None)
    """The name of its `[[connection]]`. By default it is on `[grid]`."""

    def __init_subclass__(cls, section: str | None = None, **options: Any) -> None:
        """Accept `section`, which is registered only after pydantic has collected the fields."""
        super().__init_subclass__(**options)

    @classmethod
    def __pydantic_init_subclass__(cls, section: str | None = None, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        if section is not None:
            _register_kind(section, cls)

    # The model

    def in_service(self, horizon: Horizon) -> Floats:
        """Return, by period, 0 in an outage, else 1."""
        return compute_service_mask(self.outages, horizon)

    @property
    def market_unit(self) -> str:
        """Name under which the asset is offered and settled."""
        return self.unit or self.name

    def outage_notices(self, horizon: Horizon) -> list[Notice]:
        """List a notice for each outage that overrides or tightens the asset's other limits."""
        return []

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the second-stage variables and constraints, each named `<asset name>:<word>`."""
        raise NotImplementedError

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return lower and upper bounds on net output, by period or by scenario and period."""
        raise NotImplementedError

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Upper bound on the hourly cost, from which the lower bound on profit is derived."""
        return 0.0

    def check_feasible(self, horizon: Horizon) -> None:
        """Raise `InfeasibleError` if no dispatch is feasible. By default, idling always is."""

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe any constraint that forces output (`direction` 1) or consumption (-1)."""
        rising = [level for level in self.storage_levels if level.final(self) > level.opening(self)]
        rules = " and ".join(f"{level.final_key} = {level.final(self):g}" for level in rising)
        return rules if rules and direction < 0 else None

    def highest_closing_level(self, level: StorageLevel, horizon: Horizon) -> float | None:
        """Return the maximum reachable final `level`, ignoring capacity and grid limits.

        Return None if there is no closed form; the caller then solves the asset's model.
        """
        return None

    @property
    def is_uncertain(self) -> bool:
        """True if `Scenarios.available_mw` has a series under the asset's name."""
        return False

    @property
    def lp_reason(self) -> str | None:
        """Reason why this asset needs an LP instead of its kind's kernel, or None."""
        return None

    @property
    def milp_reason(self) -> str | None:
        """Reason why each scenario must be solved as a MILP, such as integer variables, or None."""
        return None

    def without_needless_spill(
        self, series: Mapping[str, Floats], horizon: Horizon
    ) -> dict[str, Floats]:
        """Return the quantities of `series` that change if the asset spills only when full.

        A solver is indifferent to spill that costs nothing. By default an asset cannot spill.
        """
        return {}

    # The check

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Yield each physical constraint's name and its violation in `trace` (positive if any).

        An implementation reads the asset's keys alone, and shares no code with its model or kernel.
        """
        raise TypeError(
            f"{self.name!r} cannot be checked, since {type(self).__name__} declares no "
            "check_dispatch; add one"
        )

    @property
    def checked_under(self) -> str:
        """Name under which the checker reports the asset's violations."""
        return self.name

    def checked_heat_mw(self, trace: Trace) -> Floats:
        """Return the heat that the asset supplied in `trace`, for the check of its heat network."""
        return trace["heat_mw"]

    # The state

    @classmethod
    def opening_keys(cls) -> tuple[str, ...]:
        """List the keys that hold this kind's state at the start of a horizon."""
        return (*(level.opening_key for level in cls.storage_levels), *cls.carried_keys.values())

    def state_keys(self) -> tuple[str, ...]:
        """List those of `opening_keys` that apply to this asset."""
        return self.opening_keys()

    @classmethod
    def measurable_keys(cls) -> dict[str, str]:
        """Map each column of a table of measured state to the key that it sets."""
        levels = {level.quantity: level.opening_key for level in cls.storage_levels}
        return levels | {key: key for key in cls.measured_keys} | dict(cls.carried_keys)

    def state_after(self, last: Callable[[str], float], on: Sequence[int]) -> dict[str, Any]:
        """Return the values of the initial-state keys for the next horizon.

        `last` returns a quantity's value in the last period, and `on` is the hourly status, if any.
        """
        return {
            level.opening_key: clip_state_value(
                last(level.quantity), level.lowest(self), level.highest(self)
            )
            for level in self.storage_levels
        }

    def state_from_past(self, past: Callable[[str], Floats], period_h: float) -> dict[str, Any]:
        """Return the initial-state keys that depend on more than the last period.

        `past` returns a quantity's values in all periods so far.
        """
        return {}


class Store(NamedAsset):
    """A storage asset: it consumes and generates power, in the `modes` of its dispatch.

    An LP may run two modes at once, and a plan warns if it does. A kind with the key
    `exclusive_modes` lets the user forbid that, at the cost of integer recourse.
    """

    mixes_modes_at_positive_prices: ClassVar[bool] = True
    """True if simultaneous modes can be profitable without negative prices or grid limits."""

    @property
    def has_exclusive_modes(self) -> bool:
        """True if at most one mode may run in a period."""
        return bool(getattr(self, "exclusive_modes", False))


# Independent checks
#
# A check restates an asset's constraints from its keys alone. It calls nothing that the model or
# the kernels call, not even the asset's properties, so that it detects an error in them.

# A constraint's name, and its violation by scenario and period: positive where it is violated.
type Excesses = Iterator[tuple[str, Floats | float]]


def shift_periods(values: Floats, initial: float) -> Floats:
    """Shift `values` one period later, with `initial` as the first."""
    return np.insert(values[..., :-1], 0, initial, axis=-1)


def compute_bound_excess(values: Floats, lowest: Floats | float, highest: Floats | float) -> Floats:
    """Compute the distance of `values` beyond their bounds; negative within them."""
    return np.asarray(np.maximum(lowest - values, values - highest))


def expand_by_minute(value: Varying, horizon: Horizon) -> Floats:
    """Expand a key's `value` to an array by period and minute."""
    shape = (horizon.periods, horizon.period_minutes)
    if not isinstance(value, Steps):
        return np.full(shape, float(value))
    minutes_s = horizon.start.timestamp() + 60 * np.arange(shape[0] * shape[1])
    started_count = np.digitize(minutes_s, [time.timestamp() for time in value.times])
    return np.array(value.values)[started_count - 1].reshape(shape)


def average_by_period(value: Varying, horizon: Horizon) -> Floats:
    """Average a key's `value` over each period."""
    return np.asarray(expand_by_minute(value, horizon).mean(axis=1))


@dataclass(frozen=True)
class Trace:
    """One asset's dispatch, as arrays. `trace["net_mw"]` is by scenario and period."""

    asset: NamedAsset
    series: Mapping[str, Floats]
    """The values that the asset's `Dispatch` reports, by quantity."""
    scenarios: Scenarios
    commitment: Sequence[int] = ()
    """Hourly status, for a unit that is committed in the first stage."""
    heat_supplies_mw: Sequence[Floats] = ()
    """For a heat network, the heat that each of its assets supplies."""
    upstream: Sequence[Trace] = ()
    """For a reservoir, the traces of the reservoirs directly upstream."""

    def __getitem__(self, quantity: str) -> Floats:
        return self.series[quantity]

    @property
    def horizon(self) -> Horizon:
        """The dispatched horizon."""
        return self.scenarios.horizon

    @cached_property
    def working(self) -> Floats:
        """By period, 0 if one of the asset's outages overlaps it, else 1."""
        length = pd.Timedelta(minutes=self.horizon.period_minutes)
        is_in_service = [
            all(
                time + length <= outage.start or outage.end <= time for outage in self.asset.outages
            )
            for time in self.horizon.times
        ]
        return np.array(is_in_service, dtype=float)

    def flow_excess(self, quantity: str, most: float | Floats) -> Floats:
        """Compute how far `quantity` is below 0 or above `most`. In an outage both bounds are 0."""
        return compute_bound_excess(self[quantity], 0, most * self.working)

    def level_excesses(
        self,
        level: StorageLevel,
        gained: Floats,
        *,
        retention: float = 1.0,
        spills: bool = False,
        bounds_rule: str | None = None,
        balance_rule: str | None = None,
        final_rule: str | None = None,
    ) -> Excesses:
        """Yield the violations of a storage level's bounds, balance and final level.

        level[t] = retention level[t-1] + gained[t], or at most that if `spills` is true.
        By default the constraints are named after the keys of `level`.
        """
        keys = vars(self.asset)
        stored = self[level.quantity]
        initial = keys[level.opening_key]
        lowest = keys[level.lowest_key] if level.lowest_key else 0
        final = initial if keys[level.final_key] is None else keys[level.final_key]
        residual = stored - retention * shift_periods(stored, initial) - gained

        yield (
            bounds_rule or level.highest_key,
            compute_bound_excess(stored, lowest, keys[level.highest_key]),
        )
        yield (
            balance_rule or f"the balance of {level.quantity}",
            residual if spills else np.abs(residual),
        )
        yield final_rule or level.final_key, final - stored[:, -1]


# The registry of kinds


@cache
def _import_builtin_kinds() -> None:
    for module in pkgutil.iter_modules(vpp_models.assets.__path__):
        import_module(f"vpp_models.assets.{module.name}")


def get_asset_kinds() -> Mapping[str, type[NamedAsset]]:
    """Return, by section, the built-in kinds and those of any other imported module."""
    _import_builtin_kinds()
    return KINDS


class _TaggedSection(NamedTuple):
    """An extra key with its value. pydantic does not pass the key to the value's validator."""

    section: str
    entries: object


def tag_added_sections(values: dict[str, Any], fields: Container[str]) -> dict[str, Any]:
    """Wrap each of a plant's input `values` whose key is not in `fields` for `AddedSection`."""
    return {
        key: value if key in fields else _TaggedSection(key, value) for key, value in values.items()
    }


@cache
def _get_section_adapter(kind: type[NamedAsset]) -> TypeAdapter[tuple[NamedAsset, ...]]:
    return TypeAdapter(tuple[kind, ...])  # type: ignore[valid-type]


def _validate_section(tagged: _TaggedSection) -> tuple[NamedAsset, ...]:
    kind = get_asset_kinds().get(tagged.section)
    if kind is None:
        raise ValidationError.from_exception_data(
            tagged.section, [{"type": "extra_forbidden", "input": tagged.entries}]
        )
    return _get_section_adapter(kind).validate_python(tagged.entries)


# The assets of a kind with no field in `Plant`. The type is Any so that dumps keep all their keys.
AddedSection = Annotated[Any, BeforeValidator(_validate_section)]


def _register_kind(section: str, kind: type[NamedAsset]) -> None:
    """Register `kind` under `section`, or raise `TypeError` with every error in its declaration.

    A member inherited unchanged from `NamedAsset` counts as undeclared.
    """
    errors = [
        *_find_section_errors(section, kind),
        *_find_method_errors(kind),
        *_find_state_errors(kind),
    ]
    if errors:
        raise TypeError(f"{kind.__name__} cannot be a kind of asset: {'; '.join(errors)}")
    KINDS[section] = kind


def _find_section_errors(section: str, kind: type[NamedAsset]) -> Iterator[str]:
    if not re.fullmatch(r"[a-z][a-z0-9_]*", section):
        yield f"its section {section!r} is not a lower-case word"
    # The same class may be defined again, as when a notebook's cell is run twice.
    registered = KINDS.get(section, kind)
    if (registered.__module__, registered.__qualname__) != (kind.__module__, kind.__qualname__):
        yield f"the section {section!r} belongs to {registered.__name__}, so choose another"
    if kind.committed_in == "first stage" and section != "thermal":
        yield "only the section 'thermal' is committed in the first stage"


def _find_method_errors(kind: type[NamedAsset]) -> Iterator[str]:
    for method in _REQUIRED_METHODS:
        if getattr(kind, method) is getattr(NamedAsset, method):
            yield f"it declares no {method}, so add one"

    # A check or a kernel inherited from a parent is not valid for an overridden model.
    for method in ("check_dispatch", "best_profit_eur"):
        inherited = getattr(kind, method, None)
        for parent in kind.__mro__[1:]:
            model = getattr(parent, "add_dispatch", NamedAsset.add_dispatch)
            has_other_model = model not in (NamedAsset.add_dispatch, kind.add_dispatch)
            if has_other_model and inherited and inherited is getattr(parent, method, None):
                yield f"it replaces the add_dispatch of {parent.__name__}, but not its {method}"
                break


def _find_state_errors(kind: type[NamedAsset]) -> Iterator[str]:
    level_keys = [key for level in kind.storage_levels for key in level.keys]
    for key in dict.fromkeys([*level_keys, *kind.measurable_keys().values()]):
        if key not in kind.model_fields:
            yield f"its state names the key {key}, which it does not have"

    final_keys = [level.final_key for level in kind.storage_levels]
    for key in kind.model_fields:
        if key.startswith("initial_") and key not in kind.opening_keys():
            yield (
                f"no state carries {key}, so every week would open with the plant file's value. "
                "Declare it in storage_levels or carried_keys"
            )
        if key.startswith("final_") and key not in final_keys:
            yield f"{key} is the final_key of none of its storage_levels"

    overrides_state = (kind.state_after, kind.state_from_past) != (
        NamedAsset.state_after,
        NamedAsset.state_from_past,
    )
    if kind.carried_keys and not overrides_state:
        yield "it declares carried_keys, but no state_after that gives their values"
