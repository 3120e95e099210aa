"""The optional hours of a complex order: hours in which a unit runs only if their own steps clear.

They have no minimum volume, so the price lengthens a run or adds one. The starts that follow are
integer recourse, so each hour's limit is found by a coordinate search on the whole sample.
"""

from dataclasses import dataclass

import numpy as np

from vpp_models.assets.thermal import Thermal, get_derating
from vpp_models.base import Floats
from vpp_models.markets.forward import get_price_limits_eur_per_mwh
from vpp_models.markets.orders import Step, round_down_to_tick_mw, round_up_to_tick_mw
from vpp_models.policies.orders.price_bins import CENT, compute_break_even
from vpp_models.policies.orders.problem import OrderProblem
from vpp_models.series import resample_to_periods
from vpp_models.settlement.ramps import get_segment_edges_mw

_LIMIT_FACTORS = (0.7, 0.85, 1.0, 1.08, 1.2, 1.4)  # of the mean cost at the most output
_MIN_PATHS = 20
_ROUNDS = 2
_MIN_GAIN_EUR = 1.0
_FORECAST_VIOLATION_EUR = 1e9


@dataclass(frozen=True)
class OptionalHours:
    """The steps of the optional hours, and by scenario what they add if the order is accepted."""

    steps: tuple[Step, ...]
    gain_eur: Floats


def has_optional_hours(unit: Thermal, problem: OrderProblem) -> bool:
    """Return whether `unit` can ramp between any outputs at which it may start or stop."""
    day = problem.day
    edge_mw = min(max(unit.startup_ramp_mw, unit.shutdown_ramp_mw), unit.max_power_mw)
    ramp_mw = min(unit.ramp_up_mw_per_h, unit.ramp_down_mw_per_h) * day.period_h
    return bool(
        len(problem.prices) >= _MIN_PATHS
        and edge_mw - unit.min_power_mw <= ramp_mw
        and unit.outage_rules(day).last_start_hour >= day.hours
        and resample_to_periods(unit.tax_rate, day).max() < 1
        and unit.compute_marginals_eur_per_mwh(day).min() > 0
    )


class OptionalHourSearch:
    """The search for one unit. Arrays are by limit, path and hour; the last limit never clears.

    The last path is the forecast, at which the cleared hours must keep the minimum times.
    """

    def __init__(self, unit: Thermal, problem: OrderProblem) -> None:
        self._unit = unit
        self._day = day = problem.day
        max_mw = np.minimum(get_derating(unit, day).max_mw, unit.startup_ramp_mw)
        max_mw = np.array([*map(round_down_to_tick_mw, np.minimum(max_mw, unit.shutdown_ramp_mw))])
        min_mw = np.minimum(max(round_up_to_tick_mw(unit.min_power_mw), 0.1), max_mw)
        segment_ends_mw = np.array([*map(round_down_to_tick_mw, get_segment_edges_mw(unit)[1:])])
        # The first row is the minimum output, and each other the rest of a cost segment.
        tops_mw = np.vstack([min_mw, np.clip(segment_ends_mw[:, None], min_mw, max_mw)])
        self._sizes_mw = np.diff(tops_mw, axis=0, prepend=0).round(1)
        after_tax_share = 1 - resample_to_periods(unit.tax_rate, day)
        marginals = compute_break_even(unit, problem).sell_eur_per_mwh
        first_mw = np.diff(np.minimum(segment_ends_mw[:, None], min_mw), axis=0, prepend=0)
        first_cost = (first_mw * marginals).sum(axis=0) / np.maximum(min_mw, 0.1)
        costs = np.vstack([first_cost, marginals])
        fixed_eur_per_h = unit.fixed_cost_eur_per_h / after_tax_share
        mean_cost = ((costs * self._sizes_mw).sum(axis=0) + fixed_eur_per_h) / np.maximum(
            max_mw, 0.1
        )

        _, cap = get_price_limits_eur_per_mwh(day.times)
        first_limits = np.outer([*_LIMIT_FACTORS, np.inf], np.maximum(mean_cost, CENT))
        ranks = np.arange(len(costs))[:, None]
        limits = np.maximum(first_limits[:, None], np.vstack([0 * first_cost, marginals]))
        self._limits = np.ceil(100 * limits) / 100 + CENT * ranks  # by limit, row and period
        self._limits[self._limits > cap] = np.inf

        prices = np.vstack([problem.day_prices, problem.day_prices.mean(axis=0)])
        cleared_mw = (prices[:, None] >= self._limits[:, None]) * self._sizes_mw
        margin_eur_per_h = (cleared_mw * (prices[:, None] - costs)).sum(axis=2)
        is_sold = cleared_mw[:, :, 0] > 0

        def sum_by_hour(values: Floats) -> Floats:
            return np.add.reduceat(values, day.hour_edges[:-1], axis=-1) * day.period_h

        # The status is hourly, so a period that differs from its hour is an imbalance.
        self._on = sum_by_hour(is_sold * 1.0) >= 0.5
        is_on = self._on[..., day.hour_of_period]
        spill_eur_per_h = min_mw * (prices - first_cost) * ~is_sold
        running_eur = (margin_eur_per_h + spill_eur_per_h - fixed_eur_per_h) * after_tax_share
        penalty = problem.rules.undelivered_eur_per_mwh
        imbalance_eur = penalty * np.where(is_on, min_mw * ~is_sold, cleared_mw.sum(axis=2))
        imbalance_eur[:, -1] *= _FORECAST_VIOLATION_EUR
        self._penalty_eur = sum_by_hour(imbalance_eur)
        self._profit_eur = sum_by_hour(is_on * running_eur) - self._penalty_eur
        self._violation_eur = np.full(len(prices), penalty * max_mw.max() * 2)
        self._violation_eur[-1] = _FORECAST_VIOLATION_EUR
        self._is_usable = unit.usable_hours(day) > 0
        self._is_usable[: unit.locked_hours(day)] = False

    def _compute_switching_eur(self, on: np.ndarray) -> tuple[Floats, Floats]:
        """Compute the cost of the starts and stops of `on`, and of each run or rest too short."""
        unit = self._unit
        initial = np.full((*on.shape[:-1], 1), unit.initially_on)
        was_on = np.concatenate([initial, on[..., :-1]], axis=-1)
        starts, stops = on & ~was_on, was_on & ~on
        is_too_short = np.zeros_like(on)
        for lag in range(1, min(max(unit.min_up_h, unit.min_down_h), on.shape[-1])):
            if lag < unit.min_up_h:
                is_too_short[..., :-lag] |= starts[..., :-lag] & stops[..., lag:]
            if lag < unit.min_down_h:
                is_too_short[..., :-lag] |= stops[..., :-lag] & starts[..., lag:]
        cost_eur = unit.hot_start_eur * starts.sum(axis=-1) + unit.shutdown_eur * stops.sum(axis=-1)
        return cost_eur, self._violation_eur * is_too_short.sum(axis=-1)

    def find_hours(
        self, status: tuple[int, ...], gain_eur: Floats, final_on_eur: Floats
    ) -> OptionalHours:
        """Choose the limits of the hours outside `status` that maximise the mean accepted gain.

        `gain_eur` is the gain of `status` over staying off, and `final_on_eur` what ending the day
        on would add to it, by scenario.
        """
        core = np.array(status, bool)
        hours = np.arange(len(core))
        never = len(_LIMIT_FACTORS)
        core_eur, _ = self._compute_switching_eur(core)

        def evaluate(choices: np.ndarray) -> tuple[Floats, Floats]:
            """Return the added gain by row of `choices` and scenario, and each row's objective."""
            on, profit_eur, penalty_eur = (
                values[choices, :, hours].swapaxes(1, 2)
                for values in (self._on, self._profit_eur, self._penalty_eur[:, -1:])
            )
            cost_eur, violation_eur = self._compute_switching_eur(on | core)
            added_eur = profit_eur.sum(axis=2) - cost_eur + core_eur - violation_eur
            added_eur = added_eur[:, :-1] + on[:, :-1, -1] * final_on_eur
            forecast_eur = violation_eur[:, -1] + penalty_eur.sum(axis=(1, 2))
            return added_eur, np.maximum(gain_eur + added_eur, 0).mean(axis=1) - forecast_eur

        is_optional = ~core & self._is_usable
        initial = np.where(is_optional, np.arange(never + 1)[:, None], never)
        best = initial[evaluate(initial)[1].argmax()]
        for hour in np.tile(hours[is_optional], _ROUNDS):
            choices = np.tile(best, (never + 1, 1))
            choices[:, hour] = np.arange(never + 1)
            best = choices[
                (evaluate(choices)[1] + _MIN_GAIN_EUR * (choices[:, hour] == never)).argmax()
            ]

        by_period = best[self._day.hour_of_period]
        steps = tuple(
            Step(period, round(float(limit), 2), float(mw))
            for period in np.flatnonzero(by_period < never).tolist()
            for limit, mw in zip(
                self._limits[by_period[period], :, period], self._sizes_mw[:, period], strict=True
            )
            if mw > 0 and np.isfinite(limit)
        )
        return OptionalHours(steps, evaluate(best[None])[0][0])
