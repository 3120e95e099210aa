"""Hydro plants (Lima et al. 2018, (A.19)-(A.26)): single reservoirs, and cascades of them.

The water that a reservoir turbines or spills reaches its `downstream` reservoir `delay_h` later.
Its pump draws from that reservoir without delay.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from vpp_models.assets.base import (
    Excesses,
    StorageLevel,
    Store,
    Trace,
    average_by_period,
    compute_bound_excess,
    shift_periods,
)
from vpp_models.assets.reserve_provider import ReserveProvider
from vpp_models.base import Floats, Name, NonNegative, Positive
from vpp_models.deferred import DeferredModule
from vpp_models.errors import InfeasibleError
from vpp_models.horizon import Horizon
from vpp_models.kernels.reservoir import PeriodTerms, Reservoir, Terms, compute_reservoir_profits
from vpp_models.linear import Term, add_constraint, sum_lags, sum_terms
from vpp_models.modelling import Dispatch, Mode, SecondStage, label_along, make_axis, shift_variable
from vpp_models.scenario_set import Scenarios
from vpp_models.series import VaryingNonNegative, format_varying, resample_to_periods

if TYPE_CHECKING:
    import xarray as xr
    from linopy import LinearExpression, Variable
else:
    xr = DeferredModule("xarray")

MW_PER_M3S_PER_M = 9.81e-3
HM3_PER_M3S_H = 0.0036
VOLUME = StorageLevel(
    quantity="volume_hm3",
    unit="hm³",
    title="Reservoir",
    opening_key="initial_volume_hm3",
    final_key="final_volume_hm3",
    highest_key="max_volume_hm3",
    lowest_key="min_volume_hm3",
)
_STATE_SLICE_H = 0.25
_STATE_DECIMALS = 9
_TOLERANCE_HM3 = 1e-10
_MAX_DELAY_H = 168


def _wrap_scalar(flows: object) -> object:
    return flows if isinstance(flows, list | tuple) else [flows]


Releases = Annotated[
    tuple[NonNegative, ...],
    BeforeValidator(_wrap_scalar),
    Field(min_length=1, max_length=4 * _MAX_DELAY_H),
]


class Hydro(Store, ReserveProvider, section="hydro"):
    """A reservoir with a turbine, an inflow and an optional pump. It spills at no cost when full.

    Its kernel and closed forms hold for an unlinked reservoir; `Plant.cascade` lists the others.
    """

    storage_levels = (VOLUME,)
    carried_keys: ClassVar[Mapping[str, str]] = {"release_m3s": "initial_release_m3s"}
    measured_keys = ("inflow_m3s",)
    mixes_modes_at_positive_prices = False

    head_m: Positive
    """Hydraulic head: the height through which the water falls."""
    turbine_efficiency: Positive
    """Share of the water's potential energy that reaches the grid; at most 1."""
    pump_efficiency: Positive = 1.0
    """Share of the pump's consumption that lifts water; at most 1. Required with a pump."""
    max_turbine_m3s: NonNegative
    """Maximum turbine flow."""
    max_pump_m3s: NonNegative = 0.0
    """Maximum pump flow; 0 if there is no pump."""
    inflow_m3s: VaryingNonNegative
    """Natural inflow into the reservoir."""
    initial_volume_hm3: NonNegative
    """Volume at the start of the horizon."""
    min_volume_hm3: NonNegative
    """Minimum volume in any period."""
    max_volume_hm3: NonNegative
    """Maximum volume in any period."""
    final_volume_hm3: NonNegative | None = None
    """Minimum volume at the end of the horizon; by default `initial_volume_hm3`."""
    water_value_eur_per_hm3: NonNegative = 0.0
    """Credit for water that remains above the final volume. It is not cash."""
    exclusive_modes: StrictBool = False
    """Forbid simultaneous pumping and turbining. This makes each scenario a MILP."""
    min_flow_m3s: VaryingNonNegative = 0.0
    """Minimum of the turbine flow plus the spill."""
    downstream: Name | None = None
    """Name of the reservoir that receives the turbine flow and spill, and feeds the pump."""
    delay_h: Annotated[NonNegative, Field(le=_MAX_DELAY_H)] = 0.0
    """Travel time of the water to `downstream`."""
    initial_release_m3s: Releases = (0.0,)
    """Release in transit: one value, or one for each equal part of `delay_h`, oldest first."""
    min_flow_after_end_m3s: NonNegative = 0.0
    """Flow to sustain after the horizon until new upstream releases arrive. A plan sets it."""

    @model_validator(mode="after")
    def _validate_dependent_keys(self) -> Self:
        explicit_keys = self.model_fields_set
        if self.max_pump_m3s and "pump_efficiency" not in explicit_keys:
            raise ValueError("a pump needs pump_efficiency; add it")
        if "pump_efficiency" in explicit_keys and "max_pump_m3s" not in explicit_keys:
            raise ValueError("pump_efficiency needs max_pump_m3s, or it has no effect; add it")
        if self.delay_h and not self.downstream:
            raise ValueError("delay_h needs downstream, or it has no effect; add it")
        return self

    @model_validator(mode="after")
    def _validate_ranges(self) -> Self:
        for key in ("turbine_efficiency", "pump_efficiency"):
            if getattr(self, key) > 1:
                raise ValueError(
                    f"{key} is {getattr(self, key):g}, above 1, which makes energy from nothing "
                    f"(round-trip efficiency {self.turbine_efficiency * self.pump_efficiency:g}); "
                    "give a fraction of at most 1"
                )
        self._require_order("min_volume_hm3", "max_volume_hm3")
        self._require_order("min_volume_hm3", "initial_volume_hm3")
        self._require_order("initial_volume_hm3", "max_volume_hm3")
        self._require_order("final_volume_hm3", "max_volume_hm3")
        return self

    @property
    def turbine_mw_per_m3s(self) -> float:
        """Power generated per m3/s of turbine flow."""
        return MW_PER_M3S_PER_M * self.head_m * self.turbine_efficiency

    @property
    def pump_mw_per_m3s(self) -> float:
        """Power consumed per m3/s of pump flow."""
        return MW_PER_M3S_PER_M * self.head_m / self.pump_efficiency

    @property
    def end_volume_hm3(self) -> float:
        """Minimum final volume, with the default applied."""
        return VOLUME.final(self)

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Zero, since the only cost term is the water credit."""
        return 0.0

    @property
    def gross_output(self) -> Mapping[str, float]:
        """Turbine flow, with its MW per m3/s."""
        return {"turbine_m3s": self.turbine_mw_per_m3s}

    @property
    def on_its_way_hm3(self) -> float:
        """Volume released before the horizon that has not yet arrived downstream."""
        return float(np.mean(self.initial_release_m3s)) * self.delay_h * HM3_PER_M3S_H

    def _compute_max_volumes_hm3(self, horizon: Horizon) -> Floats:
        """Compute the volume by period with full pumping and only `min_flow_m3s` released."""
        filling_m3s = resample_to_periods(self.inflow_m3s, horizon) - resample_to_periods(
            self.min_flow_m3s, horizon
        )
        filling_m3s += self.max_pump_m3s * self.get_available_share(horizon)
        unbounded_hm3 = (
            self.initial_volume_hm3 + np.cumsum(filling_m3s) * HM3_PER_M3S_H * horizon.period_h
        )
        if not self.min_flow_m3s:  # the volume never decreases, so overflow is irrelevant
            return unbounded_hm3
        overflowed_hm3 = np.maximum.accumulate(np.maximum(unbounded_hm3 - self.max_volume_hm3, 0))
        return np.asarray(unbounded_hm3 - overflowed_hm3)

    def reach_hm3(self, horizon: Horizon) -> float:
        """Compute the maximum final volume. Without `min_flow_m3s`, capacity is ignored."""
        return float(self._compute_max_volumes_hm3(horizon)[-1])

    def highest_closing_level(self, level: StorageLevel, horizon: Horizon) -> float:
        """Return the final volume with full pumping whenever in service."""
        return self.reach_hm3(horizon)

    def check_feasible(self, horizon: Horizon) -> None:
        """Raise `InfeasibleError` if `min_flow_m3s` or the final volume cannot be met."""
        is_dry = self._compute_max_volumes_hm3(horizon) < self.min_volume_hm3 - _TOLERANCE_HM3
        if is_dry.any():
            first_dry = horizon.times[int(is_dry.argmax())]
            raise InfeasibleError(
                f"no feasible plan: min_flow_m3s = {format_varying(self.min_flow_m3s)} takes hydro "
                f"{self.name!r} under min_volume_hm3 = {self.min_volume_hm3:g} at "
                f"{first_dry:%Y-%m-%d %H:%M} UTC, from initial_volume_hm3 = "
                f"{self.initial_volume_hm3:g} and with its inflow_m3s. Relax one of these"
            )
        min_flow_text = ", less min_flow_m3s," if self.min_flow_m3s else ""
        if self.end_volume_hm3 > self.reach_hm3(horizon) + _TOLERANCE_HM3:
            raise InfeasibleError(
                f"no feasible plan: hydro {self.name!r} must end with final_volume_hm3 = "
                f"{self.end_volume_hm3:g}, but from initial_volume_hm3 = "
                f"{self.initial_volume_hm3:g}, inflow_m3s and max_pump_m3s{min_flow_text} reach "
                f"at most {self.reach_hm3(horizon):.6g} hm3 in {horizon.duration_h:g} h; "
                "lower final_volume_hm3"
            )

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the two flows and the volume. The slack of the balance is the spill.

        volume_balance: volume[t] <= volume[t-1] + (inflow[t] + pumped[t] - turbined[t]) dt

        With `min_flow_m3s` it is modelled as a cascade of one reservoir.
        """
        if self.min_flow_m3s:
            return add_cascade(stage, [self])[self.name]
        turbined, pumped = self.add_flows(stage)
        volume = VOLUME.add_balance(
            stage,
            self,
            sum_terms((1, turbined), (-1, pumped)),
            inflow=label_along("period", resample_to_periods(self.inflow_m3s, stage.horizon)),
            # Scaled to m3/s, so that the solver's tolerance is a negligible amount of energy.
            flow_per_level=1 / (HM3_PER_M3S_H * stage.horizon.period_h),
            spills=True,
            final=self.end_volume_hm3,
        )
        return self.dispatch_of(
            stage, turbined, pumped, {"volume_hm3": volume}, volume.to_linexpr()
        )

    def add_flows(self, stage: SecondStage) -> tuple[Variable, Variable]:
        """Add the variables of the turbine flow and the pump flow."""
        share = label_along("period", self.get_available_share(stage.horizon))
        turbined = stage.add_variable(f"{self.name}:turbined", upper=self.max_turbine_m3s * share)
        pumped = stage.add_variable(f"{self.name}:pumped", upper=self.max_pump_m3s * share)
        return turbined, pumped

    def dispatch_of(
        self,
        stage: SecondStage,
        turbined: Variable,
        pumped: Variable,
        states: Mapping[str, Variable],
        held_hm3: LinearExpression,
    ) -> Dispatch:
        """Build the `Dispatch` of these flows. `held_hm3` counts toward the final volume."""
        credit = self._add_water_credit(stage, held_hm3) if self.water_value_eur_per_hm3 else None
        return Dispatch(
            net_mw=sum_terms((self.turbine_mw_per_m3s, turbined), (-self.pump_mw_per_m3s, pumped)),
            cost_eur_per_h=credit,
            states=states,
            modes={
                "turbine_m3s": Mode(turbined, self.max_turbine_m3s),
                "pump_m3s": Mode(pumped, self.max_pump_m3s),
            },
        )

    def _add_water_credit(self, stage: SecondStage, held_hm3: LinearExpression) -> LinearExpression:
        """Add the value of the final surplus volume, as a negative hourly cost in the last period.

        water_kept: kept[t] <= held[t] - the minimum volume[t]
        """
        horizon = stage.horizon
        max_retained_hm3 = np.zeros(horizon.periods)
        max_retained_hm3[-1] = np.inf
        retained = stage.add_variable(
            f"{self.name}:kept", upper=label_along("period", max_retained_hm3)
        )
        min_hm3 = label_along("period", VOLUME.lower_bounds(self, horizon, self.end_volume_hm3))
        stage.model.add_constraints(held_hm3 - retained >= min_hm3, name=f"{self.name}:water_kept")
        return retained * (-self.water_value_eur_per_hm3 / horizon.period_h)

    def without_needless_spill(
        self, series: Mapping[str, Floats], horizon: Horizon
    ) -> dict[str, Floats]:
        """Recompute the volumes with spill only when full or to meet `min_flow_m3s`.

        A higher volume violates no constraint and never earns less, so the dispatch stays optimal.
        That does not hold for spill that a downstream reservoir would have received.
        """
        if self.downstream:
            return {}
        volume_hm3 = series["volume_hm3"]
        hm3_per_m3s = HM3_PER_M3S_H * horizon.period_h
        if "spill_m3s" in series:
            required_m3s = np.maximum(
                resample_to_periods(self.min_flow_m3s, horizon) - series["turbine_m3s"], 0
            )
            spill_hm3 = (series["spill_m3s"] - required_m3s) * hm3_per_m3s
        else:
            gained_m3s = (
                resample_to_periods(self.inflow_m3s, horizon)
                + series["pump_m3s"]
                - series["turbine_m3s"]
            )
            rise_hm3 = np.diff(volume_hm3, axis=-1, prepend=self.initial_volume_hm3)
            spill_hm3 = gained_m3s * hm3_per_m3s - rise_hm3
        spilled_hm3 = np.cumsum(np.where(spill_hm3 > _TOLERANCE_HM3, spill_hm3, 0), axis=-1)
        headroom_hm3 = np.maximum(self.max_volume_hm3 - volume_hm3, 0)
        overflowed_hm3 = np.maximum.accumulate(np.maximum(spilled_hm3 - headroom_hm3, 0), axis=-1)
        retained_hm3 = spilled_hm3 - overflowed_hm3
        # Added to the solver's volumes, so that the check still detects an error in its balance.
        changed = {"volume_hm3": volume_hm3 + retained_hm3}
        if "spill_m3s" in series:
            unspilt_m3s = np.diff(retained_hm3, axis=-1, prepend=0) / hm3_per_m3s
            changed["spill_m3s"] = series["spill_m3s"] - unspilt_m3s
        return changed

    def as_reservoir(self, horizon: Horizon) -> tuple[Reservoir, Terms, PeriodTerms]:
        """Return the limits and terms in the form that the reservoir kernel takes."""
        hm3_per_m3s = HM3_PER_M3S_H * horizon.period_h
        inflow_hm3 = resample_to_periods(self.inflow_m3s, horizon) * hm3_per_m3s
        limits = Reservoir(
            initial=float(self.initial_volume_hm3),
            lowest=float(self.min_volume_hm3),
            highest=float(self.max_volume_hm3),
            final=float(self.end_volume_hm3),
            inflow=float(inflow_hm3[0]),
            release=self.max_turbine_m3s * hm3_per_m3s,
            intake=self.max_pump_m3s * hm3_per_m3s,
            spills=True,
            closing_value=float(self.water_value_eur_per_hm3),
        )
        terms = Terms(self.turbine_mw_per_m3s / HM3_PER_M3S_H, self.pump_mw_per_m3s / HM3_PER_M3S_H)
        changes = PeriodTerms(
            inflow=inflow_hm3,
            min_release=resample_to_periods(self.min_flow_m3s, horizon) * hm3_per_m3s,
            tax_rate=resample_to_periods(self.tax_rate, horizon),
        )
        return limits, terms, changes

    def best_profit_eur(self, scenarios: Scenarios) -> Floats:
        """Compute the optimal price-taking profit by scenario, with the reservoir kernel."""
        horizon = scenarios.horizon
        share = self.get_available_share(horizon)
        return compute_reservoir_profits(
            scenarios.price_eur_per_mwh, share, *self.as_reservoir(horizon)
        )

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return the net output at full pumping and at full turbining, by period."""
        share = self.get_available_share(scenarios.horizon)
        return (
            -self.pump_mw_per_m3s * self.max_pump_m3s * share,
            self.turbine_mw_per_m3s * self.max_turbine_m3s * share,
        )

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe the final volume if it cannot be reached without pumping."""
        gained_m3s = resample_to_periods(self.inflow_m3s, horizon) - resample_to_periods(
            self.min_flow_m3s, horizon
        )
        natural_hm3 = (
            self.initial_volume_hm3 + gained_m3s.mean() * HM3_PER_M3S_H * horizon.duration_h
        )
        must_pump = direction < 0 and self.max_pump_m3s and self.end_volume_hm3 > natural_hm3
        return f"final_volume_hm3 = {self.end_volume_hm3:g}" if must_pump else None

    def state_keys(self) -> tuple[str, ...]:
        """List the key of the volume, and of the release if there is a travel time."""
        return self.opening_keys() if self.delay_h else (VOLUME.opening_key,)

    def state_from_past(self, past: Callable[[str], Floats], period_h: float) -> dict[str, Any]:
        """Return `initial_release_m3s`: the release that is still in transit."""
        if not self.delay_h:
            return {}
        released_m3s = past("turbine_m3s") + past("spill_m3s")
        return {"initial_release_m3s": _compute_final_releases_m3s(self, released_m3s, period_h)}

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check flow limits, modes, volume, spill and power."""
        return _check_reservoir(self, trace)


# Travel time. A flow is constant within a period, so an arrival that spans two is split by time.


def _compute_lag_shares(delay_h: float, period_h: float) -> dict[int, float]:
    """Map each lag in periods to the share of a period's release that arrives with that lag.

    >>> _compute_lag_shares(1.25, 1.0)
    {1: 0.75, 2: 0.25}
    """
    integer_part, part = divmod(round(delay_h / period_h, 12), 1)
    shares = {int(integer_part): 1 - part, int(integer_part) + 1: part}
    return {lag: share for lag, share in shares.items() if share}


def _average_releases_m3s(
    reservoir: Hydro, released_m3s: Floats, period_h: float, edges_h: Floats
) -> Floats:
    """Average the release between consecutive `edges_h`, which are negative before the start."""
    initial_m3s = np.atleast_1d(np.array(reservoir.initial_release_m3s, dtype=float))
    initial_h = np.linspace(-reservoir.delay_h, 0, len(initial_m3s) + 1)
    knots_h = np.append(initial_h, period_h * np.arange(1, len(released_m3s) + 1))
    totals = np.append(0, np.cumsum(np.append(initial_m3s, released_m3s) * np.diff(knots_h)))
    return np.asarray(np.diff(np.interp(edges_h, knots_h, totals)) / np.diff(edges_h))


def _compute_initial_arrivals_m3s(reservoir: Hydro, horizon: Horizon) -> Floats:
    """Compute, by period, the downstream arrivals of `initial_release_m3s`."""
    if not reservoir.delay_h:
        return np.zeros(horizon.periods)
    edges_h = horizon.period_h * np.arange(horizon.periods + 1) - reservoir.delay_h
    return _average_releases_m3s(reservoir, np.empty(0), horizon.period_h, edges_h)


def _compute_final_releases_m3s(
    reservoir: Hydro, released_m3s: Floats, period_h: float
) -> tuple[float, ...]:
    """Compute the release over the last `delay_h`, in equal slices of at most 15 minutes."""
    end_h = period_h * len(released_m3s)
    edges_h = np.linspace(
        end_h - reservoir.delay_h, end_h, math.ceil(reservoir.delay_h / _STATE_SLICE_H) + 1
    )
    flows_m3s = _average_releases_m3s(reservoir, released_m3s, period_h, edges_h)
    return tuple(np.maximum(flows_m3s, 0).round(_STATE_DECIMALS).tolist())


# Cascades


def validate_cascade(reservoirs: Sequence[Hydro]) -> None:
    """Raise `ValueError` if a `downstream` names no reservoir or forms a cycle."""
    by_name = {reservoir.name: reservoir for reservoir in reservoirs}
    for reservoir in reservoirs:
        if reservoir.downstream and reservoir.downstream not in by_name:
            raise ValueError(
                f"the downstream of {reservoir.name!r} is {reservoir.downstream!r}, which is not "
                f"one of the reservoirs {list(by_name)}; correct it"
            )
    for reservoir in reservoirs:
        path = [reservoir.name]
        while downstream := by_name[path[-1]].downstream:
            if downstream in path:
                loop = " -> ".join(map(repr, [*path[path.index(downstream) :], downstream]))
                raise ValueError(f"the cascade has a loop, {loop}; remove one downstream")
            path.append(downstream)


def select_linked_reservoirs(reservoirs: Sequence[Hydro]) -> tuple[Hydro, ...]:
    """Select the `reservoirs` that have an upstream or a downstream reservoir."""
    receiving = {reservoir.downstream for reservoir in reservoirs}
    return tuple(
        reservoir for reservoir in reservoirs if reservoir.downstream or reservoir.name in receiving
    )


def list_upstream(name: str, reservoirs: Sequence[Hydro]) -> list[Hydro]:
    """List the `reservoirs` whose `downstream` is `name`."""
    return [reservoir for reservoir in reservoirs if reservoir.downstream == name]


def list_downstream_path(reservoir: Hydro, reservoirs: Sequence[Hydro]) -> list[Hydro]:
    """List `reservoir`, and each one through which its water then passes."""
    by_name = {other.name: other for other in reservoirs}
    path = [reservoir]
    while downstream := path[-1].downstream:
        path.append(by_name[downstream])
    return path


def sum_in_transit_hm3(name: str, reservoirs: Sequence[Hydro]) -> float:
    """Sum the water in transit to the reservoir `name` at the start of the horizon."""
    return sum((reservoir.on_its_way_hm3 for reservoir in list_upstream(name, reservoirs)), 0.0)


def compute_min_flows_after_end(
    reservoirs: Sequence[Hydro], horizon: Horizon
) -> dict[str, dict[str, float]]:
    """Compute, by reservoir, the `min_flow_after_end_m3s` that the next horizon requires.

    An inflow is counted only if it is a constant.
    """
    keys = {}
    for reservoir in reservoirs:
        if periods := _count_delay_periods(reservoir, reservoirs, horizon):
            ahead = replace(horizon, start=horizon.end, periods=periods)
            firm_inflow_m3s = (
                reservoir.inflow_m3s if isinstance(reservoir.inflow_m3s, int | float) else 0.0
            )
            required_m3s = (
                float(resample_to_periods(reservoir.min_flow_m3s, ahead).max()) - firm_inflow_m3s
            )
            if required_m3s > reservoir.min_flow_after_end_m3s:
                keys[reservoir.name] = {"min_flow_after_end_m3s": required_m3s}
    return keys


def _count_delay_periods(reservoir: Hydro, reservoirs: Sequence[Hydro], horizon: Horizon) -> int:
    """Count the periods before any new upstream release can reach `reservoir`."""
    delay_h = min((upper.delay_h for upper in list_upstream(reservoir.name, reservoirs)), default=0)
    return int(round(delay_h / horizon.period_h, 9))


class _Flows(NamedTuple):
    turbined: Variable
    pumped: Variable
    spilt: Variable


def add_cascade(stage: SecondStage, reservoirs: Sequence[Hydro]) -> dict[str, Dispatch]:
    """Add the flows and volumes of `reservoirs`, with spill as an explicit variable.

    min_flow:       turbined[t] + spilt[t] >= min_flow_m3s[t]
    volume_balance: volume[t] = volume[t-1] + (inflow[t] + pumped[t] - turbined[t] - spilt[t]
                                + arrivals[t] - what the reservoirs above pump[t]) dt
    arriving_balance: arriving[t] = arriving[t-1] + (released above[t] - arrivals[t]) dt
    final_volume:   volume[the last period] + arriving[the last period] >= final_volume_hm3
    flow_after_end: volume[the last period] + what arrives in the next k periods
                    - min_flow_after_end_m3s k dt >= min_volume_hm3, until new water can arrive
    """
    flows = {
        reservoir.name: _Flows(
            *reservoir.add_flows(stage), stage.add_variable(f"{reservoir.name}:spilt")
        )
        for reservoir in reservoirs
    }
    return {
        reservoir.name: _add_reservoir(stage, reservoir, reservoirs, flows)
        for reservoir in reservoirs
    }


def _add_reservoir(
    stage: SecondStage, reservoir: Hydro, reservoirs: Sequence[Hydro], flows: dict[str, _Flows]
) -> Dispatch:
    horizon = stage.horizon
    local_flows = flows[reservoir.name]
    if reservoir.min_flow_m3s:
        min_m3s = label_along("period", resample_to_periods(reservoir.min_flow_m3s, horizon))
        add_constraint(
            f"{reservoir.name}:min_flow",
            [(1, local_flows.turbined), (1, local_flows.spilt)],
            ">=",
            min_m3s,
        )

    upstream = list_upstream(reservoir.name, reservoirs)
    arrivals: list[Term] = [
        (share, sum_lags(flow, "period", [lag]))
        for upper in upstream
        for lag, share in _compute_lag_shares(upper.delay_h, horizon.period_h).items()
        for flow in (flows[upper.name].turbined, flows[upper.name].spilt)
    ]
    initial_arrivals_m3s = sum(
        (_compute_initial_arrivals_m3s(upper, horizon) for upper in upstream),
        np.zeros(horizon.periods),
    )
    drawn: list[Term] = [
        (1, local_flows.turbined),
        (1, local_flows.spilt),
        (-1, local_flows.pumped),
    ]
    drawn += [(-share, flow) for share, flow in arrivals]
    drawn += [(1, flows[upper.name].pumped) for upper in upstream]
    m3s_per_hm3 = 1 / (HM3_PER_M3S_H * horizon.period_h)
    is_delayed = any(upper.delay_h for upper in upstream)
    volume = VOLUME.add_balance(
        stage,
        reservoir,
        sum_terms(*drawn),
        inflow=label_along(
            "period", resample_to_periods(reservoir.inflow_m3s, horizon) + initial_arrivals_m3s
        ),
        flow_per_level=m3s_per_hm3,
        final=reservoir.min_volume_hm3 if is_delayed else reservoir.end_volume_hm3,
    )
    states = {"volume_hm3": volume, "spill_m3s": local_flows.spilt}
    if not is_delayed:
        return reservoir.dispatch_of(
            stage, local_flows.turbined, local_flows.pumped, states, volume.to_linexpr()
        )

    arriving = stage.add_variable(f"{reservoir.name}:arriving", lower=-np.inf)
    previous_hm3 = shift_variable(
        arriving, "period", sum_in_transit_hm3(reservoir.name, reservoirs)
    )
    balance: list[Term] = [(m3s_per_hm3, arriving), (-m3s_per_hm3, previous_hm3), *arrivals]
    balance += [(-1, flows[upper.name].turbined) for upper in upstream]
    balance += [(-1, flows[upper.name].spilt) for upper in upstream]
    add_constraint(
        f"{reservoir.name}:arriving_balance",
        balance,
        "=",
        label_along("period", -initial_arrivals_m3s),
    )
    held = sum_terms((1, volume), (1, arriving))
    stage.model.add_constraints(
        held.isel(period=-1) >= reservoir.end_volume_hm3, name=f"{reservoir.name}:final_volume"
    )
    if reservoir.min_flow_after_end_m3s and _count_delay_periods(reservoir, reservoirs, horizon):
        _add_flow_after_end(horizon, reservoir, reservoirs, flows, volume)
    states["arriving_hm3"] = arriving
    return reservoir.dispatch_of(stage, local_flows.turbined, local_flows.pumped, states, held)


def _add_flow_after_end(
    horizon: Horizon,
    reservoir: Hydro,
    reservoirs: Sequence[Hydro],
    flows: dict[str, _Flows],
    volume: Variable,
) -> None:
    """Add the constraint `flow_after_end`, scaled to m3/s over one period."""
    count = _count_delay_periods(reservoir, reservoirs, horizon)
    coords = [make_axis("ahead", count), make_axis("period", horizon.periods)]
    ahead, period = np.indices((count, horizon.periods))
    m3s_per_hm3 = 1 / (HM3_PER_M3S_H * horizon.period_h)
    terms: list[Term] = [
        (xr.DataArray(m3s_per_hm3 * (period == horizon.periods - 1), coords), volume)
    ]
    required_m3s = np.full(count, float(reservoir.min_flow_after_end_m3s))
    for upper in list_upstream(reservoir.name, reservoirs):
        extended = replace(horizon, periods=horizon.periods + count)
        required_m3s -= _compute_initial_arrivals_m3s(upper, extended)[horizon.periods :]
        arrived = np.zeros(ahead.shape)
        for lag, share in _compute_lag_shares(upper.delay_h, horizon.period_h).items():
            after_end = period + lag - horizon.periods
            arrived += share * ((after_end >= 0) & (after_end <= ahead))
        terms += [(xr.DataArray(arrived, coords), flows[upper.name].turbined)]
        terms += [(xr.DataArray(arrived, coords), flows[upper.name].spilt)]
    lower_bound = label_along(
        "ahead", reservoir.min_volume_hm3 * m3s_per_hm3 + np.cumsum(required_m3s)
    )
    add_constraint(
        f"{reservoir.name}:flow_after_end",
        [(1, sum_terms(*terms).sum("period"))],
        ">=",
        lower_bound,
    )


# Independent check. It reads the reservoir's keys alone and must call nothing above. Its unit
# conversions are literals, so that it detects an error in the model's constants.


def _check_reservoir(reservoir: Hydro, trace: Trace) -> Excesses:
    """Yield the violations of flow limits, modes, volume, spill and power."""
    horizon = trace.horizon
    turbined_m3s = trace["turbine_m3s"]
    pumped_m3s = trace["pump_m3s"]
    share = average_by_period(reservoir.availability, horizon)
    yield "max_turbine_m3s", trace.flow_excess("turbine_m3s", reservoir.max_turbine_m3s * share)
    yield "max_pump_m3s", trace.flow_excess("pump_m3s", reservoir.max_pump_m3s * share)
    yield "exclusive_modes", np.minimum(turbined_m3s, pumped_m3s) * reservoir.exclusive_modes

    hm3_per_m3s = 60 * horizon.period_minutes / 1e6
    gained_hm3 = (
        average_by_period(reservoir.inflow_m3s, horizon) + pumped_m3s - turbined_m3s
    ) * hm3_per_m3s
    in_transit_hm3 = np.zeros(1)
    for upper in trace.upstream:
        arrived_hm3, travelling_hm3 = _route_releases_hm3(upper, horizon.periods)
        gained_hm3 = gained_hm3 + arrived_hm3 - upper["pump_m3s"] * hm3_per_m3s
        in_transit_hm3 = in_transit_hm3 + travelling_hm3
    volume_hm3 = trace["volume_hm3"]
    spilled_hm3 = shift_periods(volume_hm3, reservoir.initial_volume_hm3) + gained_hm3 - volume_hm3
    final_hm3 = (
        reservoir.initial_volume_hm3
        if reservoir.final_volume_hm3 is None
        else reservoir.final_volume_hm3
    )
    yield (
        "volume limits",
        compute_bound_excess(volume_hm3, reservoir.min_volume_hm3, reservoir.max_volume_hm3),
    )
    yield "water balance", -spilled_hm3
    yield "final_volume_hm3", final_hm3 - volume_hm3[:, -1] - in_transit_hm3
    if "spill_m3s" in trace.series:
        yield "water balance", np.abs(spilled_hm3 - trace["spill_m3s"] * hm3_per_m3s)
    if "arriving_hm3" in trace.series:
        yield "water on its way", np.abs(trace["arriving_hm3"][:, -1] - in_transit_hm3)

    required_hm3 = (
        np.maximum(average_by_period(reservoir.min_flow_m3s, horizon) - turbined_m3s, 0)
        * hm3_per_m3s
    )
    if reservoir.min_flow_m3s:
        yield "min_flow_m3s", (required_hm3 - spilled_hm3) / hm3_per_m3s
    if reservoir.min_flow_after_end_m3s and trace.upstream:
        yield from _check_flow_after_end(reservoir, trace)
    if not reservoir.downstream:  # spill may be profitable or required downstream
        headroom_hm3 = reservoir.max_volume_hm3 - volume_hm3
        yield "no spill until full", np.minimum(spilled_hm3 - required_hm3, headroom_hm3)

    mw_per_m3s = 9.81 * reservoir.head_m / 1000
    useful_m3s = (
        turbined_m3s * reservoir.turbine_efficiency - pumped_m3s / reservoir.pump_efficiency
    )
    yield "power of the flows", np.abs(trace["net_mw"] - mw_per_m3s * useful_m3s)


def _check_flow_after_end(reservoir: Hydro, trace: Trace) -> Excesses:
    """Check that `min_flow_after_end_m3s` can be sustained until new releases can arrive."""
    minutes = trace.horizon.period_minutes
    delay_h = min(cast("Hydro", upper.asset).delay_h for upper in trace.upstream)
    periods = trace.horizon.periods
    if not (ahead := int(60 * delay_h + 1e-9) // minutes):
        return
    arrived_hm3 = sum(
        _route_releases_hm3(upper, periods + ahead)[0][:, periods:] for upper in trace.upstream
    )
    gained_hm3 = np.cumsum(
        arrived_hm3 - reservoir.min_flow_after_end_m3s * 60 * minutes / 1e6, axis=1
    )
    yield (
        "min_flow_after_end_m3s",
        reservoir.min_volume_hm3 - trace["volume_hm3"][:, -1:] - gained_hm3,
    )


def _route_releases_hm3(upper: Trace, periods: int) -> tuple[Floats, Floats]:
    """Compute the arrivals of `upper`'s releases by period, and the volume left in transit.

    Each release arrives uniformly over an interval as long as the one in which it was released.
    """
    reservoir = cast("Hydro", upper.asset)
    period_h = upper.horizon.period_minutes / 60
    released_m3s = upper["turbine_m3s"] + upper["spill_m3s"]
    initial_m3s = np.tile(np.ravel(reservoir.initial_release_m3s), (len(released_m3s), 1))
    parcels_m3s = np.hstack([initial_m3s, released_m3s])

    slice_h = reservoir.delay_h / initial_m3s.shape[1]
    lengths_h = np.repeat([slice_h, period_h], [initial_m3s.shape[1], upper.horizon.periods])
    arrival_ends_h = np.cumsum(lengths_h)[:, None]
    period_starts_h = period_h * np.arange(periods)
    overlap_h = np.minimum(arrival_ends_h, period_starts_h + period_h)
    overlap_h -= np.maximum(arrival_ends_h - lengths_h[:, None], period_starts_h)
    arrived_hm3 = parcels_m3s @ np.maximum(overlap_h, 0) * 3600 / 1e6
    return arrived_hm3, parcels_m3s @ lengths_h * 3600 / 1e6 - arrived_hm3.sum(axis=1)
