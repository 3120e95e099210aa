"""Valid inequalities: constraints that cut off fractional commitments, but no integer one.

With quarter-hours a ramp spans many periods, and the basic constraints let a fractionally
committed unit skip it. HiGHS then spends minutes on its own cuts.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.modelling import SecondStage, label_along

if TYPE_CHECKING:
    from linopy import LinearExpression, Variable


def add_ramp_envelopes(stage: SecondStage, unit: Thermal, power: LinearExpression) -> None:
    """Bound `power` below the maximum while `unit` ramps from a start or toward a stop.

        UNIT:startup_envelope     power <= max x on - sum over recent hours of shortfall x start
        UNIT:shutdown_envelope    power <= max x on - sum over coming hours of shortfall x stop

    The shortfall is what the ramp cannot cover between the period and that start or stop. Within
    `min_up_h` of an hour there is at most one of each, and the unit is then on in that hour. A
    unit that a forced outage trips stops from more than its shutdown ramp.
    """
    status = stage.commitments[unit.name]
    window_h = min(max(unit.min_up_h, 1), stage.horizon.hours)
    above_maximum = power - unit.max_power_mw * stage.per_period(status.on)

    recent_hours = range(0, -window_h, -1)
    start_mw = np.full(stage.horizon.hours + 1, float(unit.startup_ramp_mw))
    after_start = _build_shortfall_terms(
        stage, unit, status.start, recent_hours, start_mw, unit.ramp_up_mw_per_h
    )
    stage.model.add_constraints(
        sum(after_start, above_maximum) <= 0, name=f"{unit.name}:startup_envelope"
    )

    remaining_hours = range(1, window_h + 1)
    stop_mw = get_max_before_stop_mw(unit, stage.horizon)
    before_stop = _build_shortfall_terms(
        stage, unit, status.stop, remaining_hours, stop_mw, unit.ramp_down_mw_per_h
    )
    stage.model.add_constraints(
        sum(before_stop, above_maximum) <= 0, name=f"{unit.name}:shutdown_envelope"
    )


def get_max_before_stop_mw(unit: Thermal, horizon: Horizon) -> Floats:
    """Return the maximum output before a stop in each hour, and in the hour after `horizon`."""
    rules = unit.outage_rules(horizon)
    is_first_out = np.arange(horizon.hours + 1) == rules.first_out_hour
    return np.where(is_first_out, float(rules.first_stop_mw), unit.shutdown_ramp_mw)


def _build_shortfall_terms(
    stage: SecondStage,
    unit: Thermal,
    switch: Variable,
    offsets_h: Sequence[int],
    switch_ramp_mw: Floats,
    ramp_mw_per_h: float,
) -> list[LinearExpression]:
    """Build the MW that a start or stop at each of `offsets_h` makes unreachable, by period."""
    horizon = stage.horizon
    periods = np.arange(horizon.periods)
    terms = []
    for offset_h in offsets_h:
        switch_hour = np.clip(horizon.hour_of_period + offset_h, 0, horizon.hours)
        switch_period = horizon.hour_edges[switch_hour]
        ramp_periods = switch_period - 1 - periods if offset_h > 0 else periods - switch_period
        ramped_mw = ramp_periods * ramp_mw_per_h * horizon.period_h
        shortfall_mw = unit.max_power_mw - switch_ramp_mw[switch_hour] - ramped_mw
        if shortfall_mw.max() > 0:
            switched = stage.per_period(switch.to_linexpr().shift(hour=-offset_h).fillna(0))
            terms.append(switched * label_along("period", np.maximum(shortfall_mw, 0)))
    return terms
