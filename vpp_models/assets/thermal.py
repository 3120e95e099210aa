"""Thermal units: hourly commitment in the first stage, dispatch in the second.

The module has four parts: the parameters with the linopy model, the limits that outages,
availability and must-run hours impose on a horizon, the cost tables of the kernels, and the
independent check, which calls none of the others.

Equation numbers are those of Lima et al. (2018), Appendix A.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from functools import lru_cache
from itertools import accumulate, groupby, takewhile
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, Field, model_validator

from vpp_models.assets.base import (
    Excesses,
    Outage,
    Trace,
    clip_state_value,
    compute_bound_excess,
    compute_service_mask,
    expand_by_minute,
    shift_periods,
)
from vpp_models.assets.cost_curve import CostedOutput
from vpp_models.assets.reserve_provider import ReserveProvider
from vpp_models.base import Floats, Integer, Ints, Name, NonNegative, Number, Parameters, Positive
from vpp_models.errors import BadInputError, InfeasibleError
from vpp_models.horizon import Horizon
from vpp_models.kernels.commitment import (
    FREE,
    IntervalCosts,
    find_nearest_commitment,
    optimize_commitment,
)
from vpp_models.kernels.thermal import (
    MAX_KINKS,
    TOLERANCE_MW,
    FuelChanges,
    Limits,
    compute_run_profits,
    compute_run_table,
)
from vpp_models.linear import Term, add_constraint, sum_lags, sum_terms
from vpp_models.modelling import (
    Commitment,
    Dispatch,
    SecondStage,
    label_along,
    make_axis,
    shift_variable,
    sum_trailing_hours,
)
from vpp_models.notices import Code, Notice
from vpp_models.scenario_set import Scenarios
from vpp_models.series import (
    Steps,
    VaryingFlag,
    list_step_times,
    require_steps,
    resample_to_periods,
)

if TYPE_CHECKING:
    from linopy import LinearExpression, Model

_HOUR = pd.Timedelta(hours=1)
_MIN_TIME = datetime(1900, 1, 1, tzinfo=UTC)
_MAX_TIME = datetime(2200, 1, 1, tzinfo=UTC)
_MAX_HOURS = 1_000_000
_NOTICE_THRESHOLD_MW = 1e-4  # a smaller excess over a ramp limit is rounding error
_CHECK_TOLERANCE_MW = 1e-9
_CERTAIN_FUEL = FuelChanges(np.empty((0, 0)), np.zeros(1))

Hours = Annotated[Integer, Field(ge=0, le=_MAX_HOURS)]
_ValuesByHour = Annotated[tuple[Number, ...], Field(min_length=1)]


class TerminalValue(Parameters):
    """The value of a unit's status at the end of one horizon. It is never cash.

    The objective is credited with the entry of the final status, less the largest entry. The
    credit is never positive, so it cannot raise a profit or help to meet a floor.
    """

    start: AwareDatetime
    """Start of the horizon to which the values apply. Every other horizon ignores them."""
    end: AwareDatetime
    """End of that horizon."""
    on_eur: _ValuesByHour
    """Value of having been on for 1, 2, ... hours. The last entry applies to any longer run."""
    off_eur: _ValuesByHour
    """Value of having been off for 1, 2, ... hours. The last entry applies to any longer time."""

    @model_validator(mode="after")
    def _validate_lengths(self) -> Self:
        if self.end <= self.start:
            raise ValueError(f"end ({self.end}) is not after start ({self.start})")
        duration = self.end.astimezone(UTC) - self.start.astimezone(UTC)
        hour_count = math.ceil(duration / _HOUR)
        for key in ("on_eur", "off_eur"):
            if (entry_count := len(getattr(self, key))) > hour_count:
                raise ValueError(
                    f"{key} has {entry_count} entries, but there are only {hour_count} hours from "
                    "start to end; give at most one for each hour"
                )
        return self


class Thermal(CostedOutput, ReserveProvider, section="thermal"):
    """A thermal unit with minimum up and down times, ramp limits, and hot and cold starts.

    Its hourly status is a first-stage decision, and its output is chosen in each scenario.
    """

    committed_in: ClassVar[Literal["first stage", "second stage"]] = "first stage"
    carried_keys: ClassVar[Mapping[str, str]] = {
        "status_h": "initial_status_h",
        "power_mw": "initial_power_mw",
    }

    min_power_mw: NonNegative
    """Minimum output when on."""
    min_up_h: Hours
    """Minimum up time. It is not enforced beyond the end of the horizon."""
    min_down_h: Hours
    """Minimum down time. It is not enforced beyond the end of the horizon."""
    cold_start_h: Hours
    """A start is cold after `min_down_h + cold_start_h + 1` hours off."""
    initial_status_h: Annotated[Integer, Field(ge=-_MAX_HOURS, le=_MAX_HOURS)]
    """Hours already on (positive) or off (negative) at the start of the horizon."""
    initial_power_mw: NonNegative | None = None
    """Output just before the horizon; required only when on. Both ramp limits apply against it."""
    startup_ramp_mw: NonNegative
    """Maximum output in the first period after a start."""
    shutdown_ramp_mw: NonNegative
    """Maximum output in the last period before a stop."""
    ramp_up_mw_per_h: Positive
    """Maximum rate of increase of the output."""
    ramp_down_mw_per_h: Positive
    """Maximum rate of decrease of the output."""
    fixed_cost_eur_per_h: Number
    """No-load cost: paid for each hour on, independent of the output."""
    hot_start_eur: NonNegative
    """Cost of a start that is not cold."""
    cold_start_eur: NonNegative
    """Cost of a cold start."""
    shutdown_eur: NonNegative = 0.0
    """Cost of a stop."""
    must_run: VaryingFlag = 0.0
    """The unit must be on in every hour in which this is 1."""
    heat_network: Name | None = None
    """Name of the heat network that the unit supplies, if any."""
    heat_mw_per_mw: NonNegative = 0.0
    """Heat supplied to `heat_network` per MW of electrical output."""
    # Omitted from dumps if unset, so that stored settings and their digests stay valid.
    terminal_value: TerminalValue | None = Field(default=None, exclude_if=lambda key: key is None)
    """Value of the final status in one horizon. By default a weekly plan estimates it."""

    @model_validator(mode="after")
    def _validate_keys(self) -> Self:
        for upper_key in ("max_power_mw", "startup_ramp_mw", "shutdown_ramp_mw"):
            self._require_order("min_power_mw", upper_key)
        self._require_order("hot_start_eur", "cold_start_eur")
        if bool(self.heat_network) != bool(self.heat_mw_per_mw):
            raise ValueError("give both heat_network and heat_mw_per_mw, or neither")
        if self.initial_status_h == 0:
            raise ValueError("initial_status_h is 0; give the hours on (+) or off (-)")
        if self.initially_on:
            if self.initial_power_mw is None:
                raise ValueError("the unit starts on, so it needs initial_power_mw; add it")
            self._require_order("min_power_mw", "initial_power_mw")
            self._require_order("initial_power_mw", "max_power_mw")
        elif self.initial_power_mw:
            raise ValueError(
                "initial_status_h says off but initial_power_mw is above 0; correct one of them"
            )
        if self.terminal_value and len(self.terminal_value.on_eur) > max(self.min_up_h, 1):
            raise ValueError(
                f"terminal_value.on_eur has {len(self.terminal_value.on_eur)} entries, but all "
                f"runs of min_up_h = {self.min_up_h} or more are the same state; shorten it"
            )
        return self

    @property
    def initially_on(self) -> bool:
        """True if the unit is on just before the horizon."""
        return self.initial_status_h > 0

    @property
    def cold_after_h(self) -> int:
        """Hours off after which a start is cold."""
        return self.min_down_h + self.cold_start_h + 1

    def in_service(self, horizon: Horizon) -> Floats:
        """Return, by period, 0 in an outage or when derated below `min_power_mw`, else 1."""
        return compute_service_mask(_list_effective_outages(self), horizon)

    def check_feasible(self, horizon: Horizon) -> None:
        """Raise `InfeasibleError` if no commitment satisfies `must_run` and the other limits."""
        if _has_feasible_commitment(self, horizon):
            return
        is_out = get_must_run(self, horizon).hours > self.usable_hours(horizon)
        reason = (
            f"min_down_h = {self.min_down_h} or min_up_h = {self.min_up_h}, from initial_status_h "
            f"= {self.initial_status_h} and around any outage"
        )
        if is_out.any():
            time = horizon.times[horizon.hour_edges[is_out.argmax()]]
            reason = (
                f"its outages or its availability, which have it out at {time:%Y-%m-%d %H:%M} UTC"
            )
        raise InfeasibleError(
            f"no feasible plan: the must_run of {self.name!r} conflicts with {reason}. Relax one "
            "of these"
        )

    def locked_hours(self, horizon: Horizon) -> int:
        """Count the first hours in which the initial status is fixed. An outage ends them."""
        if not self.initially_on:
            return min(max(self.min_down_h + self.initial_status_h, 0), horizon.hours)
        excess_mw = (self.initial_power_mw or 0.0) - self.shutdown_ramp_mw
        down_mw = self.ramp_down_mw_per_h * horizon.period_h
        ramp_periods = math.ceil((excess_mw - TOLERANCE_MW) / down_mw)
        if (forced_mw := get_derating(self, horizon).forced_fall_mw).any():
            is_stoppable = np.cumsum(down_mw + forced_mw) >= excess_mw - TOLERANCE_MW
            ramp_periods = min(ramp_periods, int((~is_stoppable).sum()) + 1)
        ramp_hours = int(np.searchsorted(horizon.hour_edges, ramp_periods))
        remaining_h = max(self.min_up_h - self.initial_status_h, ramp_hours)
        return int(min(remaining_h, self.outage_rules(horizon).first_out_hour, horizon.hours))

    def outage_rules(self, horizon: Horizon) -> OutageRules:
        """Return the limits that outages relax at the horizon's start and impose at its end."""
        return _compute_outage_rules(self, horizon)

    def outage_notices(self, horizon: Horizon) -> list[Notice]:
        """List notices for a forced outage or derating, and for one soon after the horizon."""
        return _list_outage_notices(self, horizon)

    def trips(self, horizon: Horizon) -> bool:
        """Return True if an outage starts before the unit can ramp down from its initial output."""
        return self.outage_rules(horizon).first_stop_mw > self.shutdown_ramp_mw

    def fitted_commitment(self, planned: Sequence[int], horizon: Horizon) -> tuple[int, ...]:
        """Find the feasible commitment nearest to `planned`, given outages and the initial state.

        It minimises the unplanned hours on, and then maximises the planned ones.
        """
        if len(planned) != horizon.hours:
            raise BadInputError(f"{self.name!r} needs a 0 or 1 for each of {horizon.hours} hours")
        return find_nearest_commitment(planned, self.able_to_commit(horizon).stretch_costs(horizon))

    def followed_commitment(self, planned: Sequence[int], horizon: Horizon) -> tuple[int, ...]:
        """Follow the hourly status `planned` as far as outages and the initial state allow.

        The unit runs until an outage starts, and its minimum down time counts from there.
        """
        on = np.array(planned) * self.usable_hours(horizon).astype(int)
        for hour in range(1, len(on)):
            if on[hour - 1] > on[hour]:
                on[hour : hour + self.min_down_h] = 0
        return self.fitted_commitment(on.tolist(), horizon)

    def able_to_commit(self, horizon: Horizon) -> Self:
        """Return the unit, with `must_run` cleared if no commitment can satisfy it."""
        if _has_feasible_commitment(self, horizon):
            return self
        return self.model_copy(update={"must_run": 0.0})

    def usable_hours(self, horizon: Horizon) -> Floats:
        """Return, by hour, 0 if an outage overlaps it, else 1."""
        return np.minimum.reduceat(self.in_service(horizon), horizon.hour_edges[:-1])

    def idle_commitment(self, horizon: Horizon) -> tuple[int, ...]:
        """Build the commitment that keeps the initial status until an outage or a must-run hour."""
        on = (self.initially_on * self.usable_hours(horizon).cumprod()).astype(int).tolist()
        return self.fitted_commitment(on, horizon) if self.must_run else tuple(on)

    def output_range_mw(self, scenarios: Scenarios) -> tuple[Floats, Floats]:
        """Return 0 and the available capacity, by period."""
        share = self.get_available_share(scenarios.horizon)
        return 0 * share, self.max_power_mw * share

    def forcing_rule(self, direction: int, horizon: Horizon) -> str | None:
        """Describe `min_power_mw` if the initial state or `must_run` forces the unit on."""
        if direction > 0 and get_must_run(self, horizon).hours.any():
            return f"min_power_mw = {self.min_power_mw:g} in its must_run hours"
        locked_h = self.locked_hours(horizon)
        if direction < 0 or not self.initially_on or not locked_h:
            return None
        return (
            f"min_power_mw = {self.min_power_mw:g} for {locked_h} h, by min_up_h or its ramp down "
            "from initial_power_mw"
        )

    @property
    def highest_cost_eur_per_h(self) -> float:
        """Cost of an hour at full output with a cold start, a stop and any terminal value lost."""
        fuel_eur = max(self.max_marginal_eur_per_mwh, 0) * self.max_power_mw
        cost_eur = (
            fuel_eur + max(self.fixed_cost_eur_per_h, 0) + self.cold_start_eur + self.shutdown_eur
        )
        if terminal := self.terminal_value:
            values_eur = (*terminal.on_eur, *terminal.off_eur)
            duration = terminal.end.astimezone(UTC) - terminal.start.astimezone(UTC)
            cost_eur += (max(values_eur) - min(values_eur)) / (duration / _HOUR)
        return cost_eur

    def get_terminal_value_eur(self, on: Sequence[int], horizon: Horizon) -> float:
        """Return the non-cash credit that the objective includes for the hourly status `on`."""
        if not (credits := _get_terminal_credits(self, horizon)):
            return 0.0
        on_eur, off_eur = credits
        final_eur = on_eur if on[-1] else off_eur
        return float(final_eur[min(_count_final_hours(on), len(final_eur)) - 1])

    # First stage

    def add_status(self, model: Model, horizon: Horizon, scenarios: int = 0) -> Commitment:
        """Add the status variables by hour, and by scenario if the count `scenarios` is not 0.

        Only `on` is integer: the commitment constraints then make `start` and `stop` integral.
        """
        coords = [make_axis("hour", horizon.hours)]
        if scenarios:
            coords.insert(0, make_axis("scenario", scenarios))
        required = get_must_run(self, horizon)
        lower = required.hours.copy()
        upper = self.usable_hours(horizon)
        locked_h = self.locked_hours(horizon)
        lower[:locked_h] = upper[:locked_h] = self.initially_on
        on = model.add_variables(
            label_along("hour", lower),
            label_along("hour", upper),
            coords,
            name=f"{self.name}:on",
            integer=True,
        )
        may_start = np.arange(horizon.hours) <= self.outage_rules(horizon).last_start_hour
        start = model.add_variables(
            0, label_along("hour", may_start.astype(float)), coords, name=f"{self.name}:start"
        )
        may_stop = np.arange(horizon.hours) <= required.last_stop_hour
        stop = model.add_variables(
            0, label_along("hour", may_stop.astype(float)), coords, name=f"{self.name}:stop"
        )
        return Commitment(on, start, stop)

    def add_commitment_rules(self, model: Model, status: Commitment) -> None:
        """Add the constraints that link the status variables: (A.16)-(A.18), (A.4) and (A.5).

        status_change: on[h] - on[h-1] = start[h] - stop[h]
        min_up:        starts in the last min_up_h hours <= on[h]
        min_down:      stops in the last min_down_h hours <= 1 - on[h]
        """
        was_on = shift_variable(status.on, "hour", self.initially_on)
        recent_starts = sum_trailing_hours(status.start, max(self.min_up_h, 1))
        recent_stops = sum_trailing_hours(status.stop, max(self.min_down_h, 1))
        change: list[Term] = [(1, status.on), (-1, was_on), (-1, status.start), (1, status.stop)]
        add_constraint(f"{self.name}:status_change", change, "=")
        add_constraint(f"{self.name}:min_up", [(1, recent_starts), (-1, status.on)], "<=")
        add_constraint(f"{self.name}:min_down", [(1, recent_stops), (1, status.on)], "<=", 1)

    def add_commitment_cost(
        self, model: Model, horizon: Horizon, status: Commitment
    ) -> LinearExpression:
        """Build the hourly cost of `status` without fuel, (A.10)-(A.15), less the terminal value.

        cold_start: cold[h] >= start[h] - the stops that leave the unit warm in hour h

        That constraint is tighter than the paper's.
        """
        hours_off = np.arange(horizon.hours) - self.initial_status_h
        is_initially_warm = (hours_off < self.cold_after_h) & (not self.initially_on)
        stops_since_cold = sum_trailing_hours(status.stop, self.cold_after_h)
        stops_too_recent = sum_trailing_hours(status.stop, max(self.min_down_h, 1))
        cold = model.add_variables(0, 1, status.on.coords, name=f"{self.name}:cold")
        add_constraint(
            f"{self.name}:cold_start",
            [(1, status.start), (-1, stops_since_cold), (1, stops_too_recent), (-1, cold)],
            "<=",
            label_along("hour", is_initially_warm.astype(float)),
        )
        length_h = label_along("hour", np.diff(horizon.hour_edges) * horizon.period_h)
        return sum_terms(
            (self.fixed_cost_eur_per_h * length_h, status.on),
            (self.hot_start_eur, status.start),
            (self.cold_start_eur - self.hot_start_eur, cold),
            (self.shutdown_eur, status.stop),
            *self._add_terminal_cost(model, horizon, status),
        )

    def _add_terminal_cost(self, model: Model, horizon: Horizon, status: Commitment) -> list[Term]:
        """Build hourly terms that sum to minus the terminal value.

        The starts less the stops are the change from the initial to the final status. A start
        within min_up_h of the end begins the final run. A late stop may be followed by a restart,
        so `last_stop` marks the one that is not:

        last_stop_upper: last_stop[h] <= stop[h]
        last_stop_lower: last_stop[h] >= stop[h] - the starts after h, in the last hours
        last_stop_total: the sum of last_stop[h] <= 1 - on[the last hour]
        """
        if not (credits := _get_terminal_credits(self, horizon)):
            return []
        on_eur, off_eur = credits
        running_eur = float(on_eur[-1] - off_eur[-1])
        late_start_eur = _index_by_first_hour(on_eur, horizon.hours) - on_eur[-1]
        late_stop_eur = _index_by_first_hour(off_eur, horizon.hours) - off_eur[-1]
        # A linopy objective takes no constant, so a variable fixed at 1 carries it.
        one = model.add_variables(1, 1, status.on.coords, name=f"{self.name}:one")
        unchanged_eur = float((on_eur if self.initially_on else off_eur)[-1])
        terms: list[Term] = [
            (-unchanged_eur / horizon.hours, one),
            (label_along("hour", -running_eur - late_start_eur), status.start),
            (running_eur, status.stop),
        ]
        if not late_stop_eur.any():
            return terms

        is_late = label_along(
            "hour", (np.arange(horizon.hours, 0, -1) < len(off_eur)).astype(float)
        )
        last_stop = model.add_variables(0, is_late, status.on.coords, name=f"{self.name}:last_stop")
        later_starts = sum_lags(status.start, "hour", range(1 - len(off_eur), 0))
        final_on = status.on.isel(hour=-1, drop=True)
        add_constraint(f"{self.name}:last_stop_upper", [(1, last_stop), (-1, status.stop)], "<=")
        add_constraint(
            f"{self.name}:last_stop_lower",
            [(1, last_stop), (-is_late, status.stop), (1, later_starts)],
            ">=",
        )
        add_constraint(
            f"{self.name}:last_stop_total", [(1, last_stop.sum("hour")), (1, final_on)], "<=", 1
        )
        return [*terms, (label_along("hour", -late_stop_eur), last_stop)]

    # Second stage

    def add_dispatch(self, stage: SecondStage) -> Dispatch:
        """Add the output p: (A.6)-(A.9), with both ramps also applied against the initial output.

        min_power: p[t] >= min_power_mw on[t]
        max_power: p[t] <= max_power_mw on[t]
        ramp_up:   p[t] - p[t-1] <= ramp_up on[t-1] + startup_ramp start[t]
        ramp_down: p[t-1] - p[t] <= ramp_down on[t] + shutdown_ramp stop[t]

        Outages may lower max_power_mw in the last period, and raise shutdown_ramp for a trip.
        Availability lowers max_power_mw, and a forced derating raises ramp_down.
        """
        horizon = stage.horizon
        status = stage.commitments[self.name]
        is_hour_start = np.zeros(horizon.periods)
        is_hour_start[horizon.hour_edges[:-1]] = 1
        in_first_period = label_along("period", is_hour_start)
        on = stage.per_period(status.on)
        start = sum_terms((in_first_period, stage.per_period(status.start)))
        stop = sum_terms((in_first_period, stage.per_period(status.stop)))
        was_on = sum_terms((1, on), (-1, start), (1, stop))

        power = stage.add_variable(f"{self.name}:power", upper=self.max_power_mw)
        rise: list[Term] = [
            (1, power),
            (-1, shift_variable(power, "period", self.initial_power_mw or 0.0)),
        ]
        up_mw = self.ramp_up_mw_per_h * horizon.period_h
        forced_mw = get_derating(self, horizon).forced_fall_mw
        down_mw = label_along("period", self.ramp_down_mw_per_h * horizon.period_h + forced_mw)
        max_mw = label_along("period", self._compute_max_output_mw(horizon))
        stop_mw = label_along("period", self._compute_shutdown_limit_mw(horizon))
        add_constraint(f"{self.name}:min_power", [(1, power), (-self.min_power_mw, on)], ">=")
        add_constraint(f"{self.name}:max_power", [(1, power), (-max_mw, on)], "<=")
        add_constraint(
            f"{self.name}:ramp_up", [*rise, (-up_mw, was_on), (-self.startup_ramp_mw, start)], "<="
        )
        add_constraint(f"{self.name}:ramp_down", [*rise, (down_mw, on), (stop_mw, stop)], ">=")

        cost = self._add_output_cost(stage, power, on)
        heat = (self.heat_network, self.heat_mw_per_mw * power) if self.heat_network else None
        return Dispatch(sum_terms((1, power)), cost, heat=heat)

    def _compute_max_output_mw(self, horizon: Horizon) -> Floats:
        """Compute the maximum output when on, by period."""
        max_mw = get_derating(self, horizon).max_mw.copy()
        max_mw[-1] = min(max_mw[-1], self.outage_rules(horizon).closing_mw)
        return max_mw

    def _compute_shutdown_limit_mw(self, horizon: Horizon) -> Floats:
        """Compute, by period, the maximum output just before a stop in that period's hour."""
        rules = self.outage_rules(horizon)
        is_first_out = horizon.hour_of_period == rules.first_out_hour
        return np.where(is_first_out, float(rules.first_stop_mw), self.shutdown_ramp_mw)

    # Kernels. A run is an interval from a start to the next stop; the profits of runs are additive.

    def stretch_costs(self, horizon: Horizon) -> IntervalCosts:
        """Return the first-stage constraints and costs as tables for the longest-path kernel."""
        return _compute_interval_costs(self, horizon)

    def run_profits_eur(
        self,
        price_eur_per_mwh: Floats,
        runs: Ints,
        horizon: Horizon,
        pool_eur_per_mwh: Floats | None = None,
        scenarios: Scenarios | None = None,
    ) -> Floats:
        """Compute the optimal dispatch profit by run and scenario.

        `runs` has sorted rows of (first hour, last hour). The tax applies to `pool_eur_per_mwh`,
        which defaults to `price_eur_per_mwh`. `scenarios` gives any sampled fuel and CO2 prices.
        """
        net_price = self.subtract_tax(price_eur_per_mwh, horizon, pool_eur_per_mwh)
        limits, terms = build_kernel_inputs(self, horizon)
        fuel = build_fuel_changes(self, scenarios)
        return compute_run_profits(net_price, runs, horizon.hour_edges, limits, terms, fuel)

    def run_table_eur(
        self,
        price_eur_per_mwh: Floats,
        weights: Floats,
        horizon: Horizon,
        pool_eur_per_mwh: Floats | None = None,
        scenarios: Scenarios | None = None,
    ) -> Floats:
        """Sum each run's profit over scenarios with `weights`, by first and last hour."""
        net_price = self.subtract_tax(price_eur_per_mwh, horizon, pool_eur_per_mwh)
        limits, terms = build_kernel_inputs(self, horizon)
        fuel = build_fuel_changes(self, scenarios)
        return compute_run_table(net_price, weights, horizon.hour_edges, limits, terms, fuel)

    # State

    def state_after(self, last: Callable[[str], float], on: Sequence[int]) -> dict[str, Any]:
        """Return the next horizon's `initial_status_h` and `initial_power_mw`."""
        is_on = on[-1]
        duration_h = _count_final_hours(on)
        if duration_h == len(on) and is_on == self.initially_on:
            duration_h += abs(self.initial_status_h)
        power_mw = clip_state_value(last("net_mw"), self.min_power_mw, self.max_power_mw)
        return super().state_after(last, on) | {
            "initial_status_h": duration_h if is_on else -duration_h,
            "initial_power_mw": is_on * power_mw,
        }

    # Independent check

    def check_dispatch(self, trace: Trace) -> Excesses:
        """Check minimum up and down times, outages, power limits and ramps."""
        return check_unit(self, trace, trace.commitment, trace["net_mw"])

    def checked_heat_mw(self, trace: Trace) -> Floats:
        """Recompute the heat output from the power in `trace`."""
        return self.heat_mw_per_mw * trace["net_mw"]


# Terminal value


def _count_final_hours(on: Sequence[int]) -> int:
    """Count the trailing entries of `on` that equal its last."""
    return len(list(takewhile(lambda status: status == on[-1], reversed(on))))


def _get_terminal_credits(unit: Thermal, horizon: Horizon) -> tuple[Floats, Floats] | None:
    """Return `on_eur` and `off_eur` relative to the best status; None if they do not apply."""
    terminal = unit.terminal_value
    if not terminal or (terminal.start, terminal.end) != (horizon.start, horizon.end):
        return None
    on_eur, off_eur = np.array(terminal.on_eur, float), np.array(terminal.off_eur, float)
    best_eur = max(on_eur.max(), off_eur.max())
    return on_eur - best_eur, off_eur - best_eur


def _index_by_first_hour(by_duration_eur: Floats, hour_count: int) -> Floats:
    """Reindex values from the final interval's duration (1, 2, ...) to its first hour."""
    return np.take(by_duration_eur, np.arange(hour_count)[::-1], mode="clip")


# Availability and must-run hours
#
# A unit derated below `min_power_mw` is out of service, as in an outage. It ramps down ahead of a
# smaller derating, unless its initial output is too high: the derating then overrides the ramp.


@lru_cache(maxsize=64)
def _list_effective_outages(unit: Thermal) -> tuple[Outage, ...]:
    """List `unit.outages`, and the intervals in which it is derated below `min_power_mw`."""

    def is_out(share: float) -> bool:
        return not share or share * unit.max_power_mw < unit.min_power_mw - TOLERANCE_MW

    if not isinstance(unit.availability, str | Steps):
        permanent = (Outage(start=_MIN_TIME, end=_MAX_TIME),) if is_out(unit.availability) else ()
        return (*unit.outages, *permanent)
    steps = require_steps(unit.availability)
    spans = zip(steps.values, steps.times, (*steps.times[1:], _MAX_TIME), strict=True)
    groups = [list(group) for out, group in groupby(spans, lambda span: is_out(span[0])) if out]
    return (*unit.outages, *(Outage(start=group[0][1], end=group[-1][2]) for group in groups))


class Derating(NamedTuple):
    """The output limits that a unit's availability imposes on one horizon."""

    max_mw: Floats
    """Maximum output when on, by period."""
    forced_fall_mw: Floats
    """Required decrease into each period, in excess of the ramp limit."""
    closing_mw: float
    """Maximum output in the last period from which later deratings can be met."""


@lru_cache(maxsize=64)
def get_derating(unit: Thermal, horizon: Horizon) -> Derating:
    """Return the limits that `unit.availability` imposes on `horizon`."""
    is_usable = unit.usable_hours(horizon)[horizon.hour_of_period] > 0
    available_mw = np.maximum(
        unit.max_power_mw * resample_to_periods(unit.availability, horizon), unit.min_power_mw
    )
    max_mw = np.where(is_usable, available_mw, unit.max_power_mw)

    forced_fall_mw = np.zeros(horizon.periods)
    min_reachable_mw = unit.initial_power_mw or 0.0
    for period in range(horizon.periods):
        min_reachable_mw -= unit.ramp_down_mw_per_h * horizon.period_h
        if not is_usable[period] or min_reachable_mw <= unit.min_power_mw:
            min_reachable_mw = 0.0
            break
        forced_fall_mw[period] = max(min_reachable_mw - max_mw[period], 0.0)
        min_reachable_mw -= forced_fall_mw[period]
    max_final_mw = max(_compute_max_final_mw(unit, horizon), min_reachable_mw)
    return Derating(max_mw, forced_fall_mw, max_final_mw)


def _compute_max_final_mw(unit: Thermal, horizon: Horizon) -> float:
    """Compute the maximum final output from which `unit` can ramp down to every later derating."""
    if not isinstance(unit.availability, Steps):
        return math.inf
    max_mw = math.inf
    for time, share in zip(
        list_step_times(unit.availability), unit.availability.values, strict=True
    ):
        available_mw = share * unit.max_power_mw
        if time >= horizon.end and share and available_mw >= unit.min_power_mw:
            ramping_h = (time - horizon.end) / _HOUR + horizon.period_h
            max_mw = min(max_mw, available_mw + unit.ramp_down_mw_per_h * ramping_h)
    return max_mw


class MustRun(NamedTuple):
    """The constraints that `must_run` imposes on a commitment in one horizon."""

    hours: Floats
    """By hour, 1 if the unit must be on."""
    last_stop_hour: float
    """Last hour in which a stop leaves `min_down_h` before the next horizon's must-run hours."""


@lru_cache(maxsize=64)
def get_must_run(unit: Thermal, horizon: Horizon) -> MustRun:
    """Return the must-run constraints. An hour is required if `must_run` is 1 in any part of it."""
    is_required = (
        np.maximum.reduceat(resample_to_periods(unit.must_run, horizon), horizon.hour_edges[:-1])
        > 0
    )
    return MustRun(is_required.astype(float), _find_last_stop_hour(unit, horizon))


def _find_last_stop_hour(unit: Thermal, horizon: Horizon) -> float:
    if not isinstance(unit.must_run, Steps):
        return math.inf
    times = list_step_times(unit.must_run)
    final_index = max(int(times.searchsorted(horizon.end, side="right")) - 1, 0)
    required = np.flatnonzero(unit.must_run.values[final_index:])
    if not len(required):
        return math.inf
    required_from = max(times[final_index + required[0]].floor("h"), horizon.end)
    last_stop = required_from - unit.min_down_h * _HOUR
    outages = _list_effective_outages(unit)
    if any(outage.start <= required_from and outage.end > last_stop for outage in outages):
        return math.inf  # the next horizon reports that conflict
    return math.ceil((last_stop - horizon.start.floor("h")) / _HOUR)


# Outages at the boundaries of a horizon
#
# An outage that starts too soon for the initial state is forced: it overrides the minimum up time,
# and a unit that cannot ramp down in time ramps down at its limit and then trips. At the end, the
# unit must remain able to stop for the next outage without violating its limits.


class OutageRules(NamedTuple):
    """The constraints that a unit's outages impose on one horizon.

    Hours count from the horizon's start, may lie beyond its end, and are infinite with no outage.
    """

    first_out_hour: float
    """First hour that an outage overlaps."""
    first_stop_mw: float
    """Maximum output just before that hour: `shutdown_ramp_mw`, unless the unit must trip."""
    last_start_hour: float
    """Last hour in which a start leaves `min_up_h` before the first outage after the horizon."""
    closing_mw: float
    """Maximum output in the last period from which the unit can still stop for that outage."""


@lru_cache(maxsize=64)
def _compute_outage_rules(unit: Thermal, horizon: Horizon) -> OutageRules:
    next_out_hour, gap_h = _find_next_outage(unit, horizon)
    hours_out = np.flatnonzero(unit.usable_hours(horizon) == 0)
    if len(hours_out):
        first_out_hour = float(hours_out[0])
        first_out_after_h = float(horizon.hour_edges[hours_out[0]] * horizon.period_h)
    else:
        first_out_hour = next_out_hour
        first_out_after_h = horizon.duration_h + gap_h

    min_reachable_mw = (unit.initial_power_mw or 0.0) - unit.ramp_down_mw_per_h * first_out_after_h
    derating = get_derating(unit, horizon)
    first_stop_mw = max(unit.shutdown_ramp_mw, min_reachable_mw - derating.forced_fall_mw.sum())
    next_stop_mw = unit.shutdown_ramp_mw if len(hours_out) else first_stop_mw
    max_final_mw = min(
        next_stop_mw + unit.ramp_down_mw_per_h * gap_h, unit.max_power_mw, derating.closing_mw
    )
    return OutageRules(first_out_hour, first_stop_mw, next_out_hour - unit.min_up_h, max_final_mw)


def _find_next_outage(unit: Thermal, horizon: Horizon) -> tuple[float, float]:
    """Find the first outage hour after `horizon`, and the hours from `horizon.end` to it."""
    outages = _list_effective_outages(unit)
    starts = [pd.Timestamp(outage.start) for outage in outages if outage.end > horizon.end]
    if not starts:
        return math.inf, math.inf
    start = max(min(starts).tz_convert("UTC").floor("h"), horizon.end)
    hour = math.ceil((start - horizon.start.floor("h")) / _HOUR)
    return hour, (start - horizon.end) / _HOUR


def _list_outage_notices(unit: Thermal, horizon: Horizon) -> list[Notice]:
    rules = unit.outage_rules(horizon)
    overridden = []
    if unit.initially_on and unit.initial_status_h + rules.first_out_hour < unit.min_up_h:
        overridden.append(f"it stops short of min_up_h = {unit.min_up_h}")
    if rules.first_stop_mw > unit.shutdown_ramp_mw + _NOTICE_THRESHOLD_MW:
        overridden.append(
            f"it trips from {rules.first_stop_mw:g} MW, above shutdown_ramp_mw = "
            f"{unit.shutdown_ramp_mw:g}"
        )
    notices = []
    if overridden:
        text = (
            f"{unit.name!r} is on, and has a FORCED outage {rules.first_out_hour:g} h after the "
            f"start: {', and '.join(overridden)}"
        )
        notices.append(Notice(Code.FORCED_OUTAGE, text))

    if (forced_mw := get_derating(unit, horizon).forced_fall_mw.sum()) > _NOTICE_THRESHOLD_MW:
        text = (
            f"{unit.name!r} opens too high to ramp down to its availability, so a FORCED derating "
            f"takes {forced_mw:g} MW more than ramp_down_mw_per_h allows"
        )
        notices.append(Notice(Code.FORCED_OUTAGE, text))

    limits = []
    if rules.closing_mw < unit.max_power_mw:
        limits.append(f"ends at no more than {rules.closing_mw:g} MW")
    if rules.last_start_hour < horizon.hours - 1:
        limits.append("starts no run that the outage would cut short of min_up_h")
    reason = "an outage" if unit.availability == 1 else "an outage or a derating"
    if limits and unit.usable_hours(horizon)[-1]:
        text = f"{unit.name!r} has {reason} soon after the end, so it {' and '.join(limits)}"
        notices.append(Notice(Code.OUTAGE_AHEAD, text))
    return notices


# Kernel inputs. A commitment alternates runs (intervals on) and rests (intervals off).


@lru_cache(maxsize=64)
def _compute_interval_costs(unit: Thermal, horizon: Horizon) -> IntervalCosts:
    """Compute the cost of every run and rest; infinite where it violates a constraint."""
    return IntervalCosts(
        _compute_run_costs_eur(unit, horizon), _compute_rest_costs_eur(unit, horizon)
    )


def _has_feasible_commitment(unit: Thermal, horizon: Horizon) -> bool:
    """Return True if some commitment is feasible. Only `must_run` can make all infeasible."""
    if not unit.must_run:
        return True
    hours = horizon.hours
    costs = unit.stretch_costs(horizon)
    value_eur, _ = optimize_commitment(np.zeros((hours, hours)), costs, 1.0, np.full(hours, FREE))
    return bool(np.isfinite(value_eur))


def _compute_run_costs_eur(unit: Thermal, horizon: Horizon) -> Floats:
    """Compute the fixed cost of each run, by first and last hour."""
    hours = horizon.hours
    first, last = np.indices((hours, hours))
    is_long_enough = (last - first + 1 >= unit.min_up_h) | (last == hours - 1)
    is_feasible = (last >= first) & is_long_enough
    is_feasible &= first <= unit.outage_rules(horizon).last_start_hour
    if unit.initially_on:
        is_feasible[0] = last[0] >= unit.locked_hours(horizon) - 1
    hours_out = np.append(0, np.cumsum(1 - unit.usable_hours(horizon)))
    is_feasible &= hours_out[last + 1] == hours_out[first]
    length_h = (horizon.hour_edges[last + 1] - horizon.hour_edges[first]) * horizon.period_h
    return np.where(is_feasible, unit.fixed_cost_eur_per_h * length_h, np.inf)


def _compute_rest_costs_eur(unit: Thermal, horizon: Horizon) -> Floats:
    """Compute each rest's stop and start costs less any terminal value, by stop and restart."""
    hours = horizon.hours
    stop, restart = np.indices((hours + 1, hours + 1))
    off_h = restart - stop
    stop_eur = np.full(stop.shape, float(unit.shutdown_eur))
    if not unit.initially_on:
        off_h[0] -= unit.initial_status_h
        stop_eur[0] = 0
    start_eur = np.where(off_h >= unit.cold_after_h, unit.cold_start_eur, unit.hot_start_eur)
    rest_eur: Floats = stop_eur + np.where(off_h >= max(unit.min_down_h, 1), start_eur, np.inf)

    # A rest to the horizon's end has no restart, and a run to the end has no stop.
    rest_eur[:, hours] = stop_eur[:, hours]
    rest_eur[hours, hours] = 0
    if unit.initially_on:
        rest_eur[0, 0] = 0
        if unit.locked_hours(horizon):
            rest_eur[0, 1:] = np.inf

    if credits := _get_terminal_credits(unit, horizon):
        # The self-commitment kernel reads costs from the rests alone. A start within min_up_h of
        # the end always begins the final run, so the rest before it can carry that run's value.
        on_eur, off_eur = credits
        rest_eur[:, :hours] -= _index_by_first_hour(on_eur, hours) - on_eur[-1]
        rest_eur[:hours, hours] -= _index_by_first_hour(off_eur, hours)
        rest_eur[hours, hours] -= on_eur[-1]

    required = get_must_run(unit, horizon)
    required_before = np.append(0, np.cumsum(required.hours))
    is_too_late = (stop > required.last_stop_hour) & (stop < restart)
    is_too_late[0] &= unit.initially_on
    rest_eur[(required_before[restart] > required_before[stop]) | is_too_late] = np.inf
    return rest_eur


@lru_cache(maxsize=64)
def build_kernel_inputs(unit: Thermal, horizon: Horizon) -> tuple[Limits, Floats]:
    """Build the dispatch kernel's constant limits, and its table of terms by period."""
    kinks = unit.list_kinks(horizon)
    padding = (0.0,) * (MAX_KINKS - len(kinks))
    cost_eur_per_mwh = unit.compute_marginals_eur_per_mwh(horizon)[0]
    down_mw = unit.ramp_down_mw_per_h * horizon.period_h
    limits = Limits(
        min_mw=float(unit.min_power_mw),
        up_mw=unit.ramp_up_mw_per_h * horizon.period_h,
        startup_mw=float(min(unit.startup_ramp_mw, unit.max_power_mw)),
        shutdown_mw=float(unit.shutdown_ramp_mw),
        initially_on=unit.initially_on,
        initial_mw=float(unit.initial_power_mw or 0.0),
        period_h=horizon.period_h,
        kink_count=len(kinks),
        kinks_mw=(*(mw for mw, _ in kinks), *padding),
        closing_mw=float(unit.outage_rules(horizon).closing_mw),
    )
    derating = get_derating(unit, horizon)
    columns = [cost_eur_per_mwh, derating.max_mw, down_mw + derating.forced_fall_mw]
    return limits, np.column_stack([*columns, *(rises for _, rises in kinks)])


def build_fuel_changes(unit: Thermal, scenarios: Scenarios | None) -> FuelChanges:
    """Build the kernels' differences between the fuel prices of `scenarios` and those of `unit`."""
    if scenarios is None or not scenarios.fuel_prices:
        return _CERTAIN_FUEL
    horizon = scenarios.horizon
    fuel_change, co2_change = (
        scenarios.get_fuel_price(price) - resample_to_periods(price, horizon)
        for price in (unit.fuel_eur_per_mwh, unit.co2_eur_per_t)
    )
    change_eur_per_mwh = fuel_change + unit.co2_t_per_fuel_mwh * co2_change
    if change_eur_per_mwh.ndim == 1:
        return _CERTAIN_FUEL
    extra_rates = [segment.fuel_mwh_per_mwh for segment in unit.segments] or [0.0]
    edges_mw = accumulate(segment.mw for segment in unit.segments)
    rises = dict(zip(edges_mw, np.diff(extra_rates), strict=False))
    kink_rates = [rises[mw] for mw, _ in unit.list_kinks(horizon)]
    rates = np.array([unit.fuel_mwh_per_mwh + extra_rates[0], *kink_rates], dtype=float)
    return FuelChanges(change_eur_per_mwh, rates)


# Independent check. It reads the unit's keys alone, and must call nothing above.


def check_unit(unit: Thermal, trace: Trace, hourly: Sequence[int], power_mw: Floats) -> Excesses:
    """Yield the violations of minimum times, outages, must-run hours, power limits and ramps.

    An outage may force off only the run that is in progress at the start.
    """
    horizon = trace.horizon
    available_mw = unit.max_power_mw * expand_by_minute(unit.availability, horizon)
    can_run = (available_mw > 0) & (available_mw >= unit.min_power_mw - _CHECK_TOLERANCE_MW)
    in_service = trace.working * can_run.all(axis=1)
    max_mw = available_mw.mean(axis=1)
    initial_status = int(unit.initial_status_h > 0)
    initial_run_h = [*hourly, 0].index(0)
    in_next_hour = horizon.hour_of_period == initial_run_h
    is_forced_off = bool(initial_status) and not in_service[in_next_hour].all()

    past = [initial_status] * abs(unit.initial_status_h)
    intervals = [(is_on, len(list(hours))) for is_on, hours in groupby([*past, *hourly])]
    for is_on, length_h in intervals[is_forced_off:-1]:
        if is_on:
            yield "min_up_h", unit.min_up_h - length_h
        else:
            yield "min_down_h", unit.min_down_h - length_h

    on = np.array(hourly, dtype=float)[horizon.hour_of_period]
    yield "outages", on - in_service
    yield "must_run", expand_by_minute(unit.must_run, horizon).max(axis=1) - on
    yield "power limits", compute_bound_excess(power_mw, unit.min_power_mw * on, max_mw * on)

    was_on = shift_periods(on, initial_status)
    initial_mw = unit.initial_power_mw or 0
    previous_mw = shift_periods(power_mw, initial_mw)
    max_fall_mw = unit.ramp_down_mw_per_h * horizon.period_h
    max_rise_mw = unit.ramp_up_mw_per_h * horizon.period_h
    # A derating instantly removes any excess that remains after ramping down at the limit.
    min_reachable_mw = initial_mw - max_fall_mw * np.arange(1, horizon.periods + 1)
    excess_mw = np.maximum(min_reachable_mw - max_mw, 0) * in_service.cumprod()
    allowed_fall_mw = max_fall_mw + np.diff(np.maximum.accumulate(excess_mw), prepend=0)
    yield (
        "ramps",
        compute_bound_excess(power_mw - previous_mw, -allowed_fall_mw, max_rise_mw) * on * was_on,
    )
    yield "startup_ramp_mw", (power_mw - unit.startup_ramp_mw) * (on > was_on)

    stop_mw = np.full(horizon.periods, float(unit.shutdown_ramp_mw))
    if is_forced_off:
        stop = in_next_hour.argmax()
        stop_mw[stop] = max(stop_mw[stop], initial_mw - max_fall_mw * stop)
    yield "shutdown_ramp_mw", (previous_mw - stop_mw) * (on < was_on)

    if hourly[-1]:
        _, run_h = intervals[-1]
        yield from _check_later_outages(unit, trace, run_h, power_mw[..., -1])


def _check_later_outages(unit: Thermal, trace: Trace, run_h: int, final_mw: Floats) -> Excesses:
    """Check that a unit that ends on, after `run_h` hours, can stop for each later outage."""
    horizon = trace.horizon
    is_initial_run = run_h > horizon.hours
    max_fall_mw = unit.ramp_down_mw_per_h * horizon.duration_h
    min_reachable_mw = (unit.initial_power_mw or 0) - max_fall_mw if is_initial_run else 0
    for outage in unit.outages:
        if outage.end <= horizon.end:
            continue
        outage_start = pd.Timestamp(outage.start).tz_convert("UTC").floor("h")
        remaining_h = max((outage_start - horizon.end) / _HOUR, 0)
        stoppable_mw = unit.shutdown_ramp_mw + unit.ramp_down_mw_per_h * remaining_h
        yield "its ramp down to the outage ahead", final_mw - max(stoppable_mw, min_reachable_mw)
        if not is_initial_run:
            yield "min_up_h before the outage ahead", unit.min_up_h - run_h - int(remaining_h)
