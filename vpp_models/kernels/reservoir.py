"""Exact dispatch of a reservoir, battery or air store, by forward dynamic programming.

The baseline schedule stores the maximum: full intake and no release. Each period then has two
offers that trade stored units for revenue: skipping the intake, and releasing. Offers are kept
sorted by value per unit. An overflow accepts the best offers, the minimum level cancels the worst,
and the end accepts the profitable ones until the final level is reached. Spill is an unlimited
offer of value 0, so with it offers of lower value are discarded. A required release is subtracted
from the inflow, and goes through the turbine wherever that is profitable.

The open offers are the entries [`worst`, `end`) of the arrays `unit_values` and `sizes`.
"""

from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.kernels.compiled import inlined, kernel, summing_kernel


class Reservoir(NamedTuple):
    """A storage asset's limits: levels in its own unit, and flows in that unit per period."""

    initial: float
    lowest: float
    highest: float
    final: float
    inflow: float
    release: float
    intake: float
    spills: bool
    closing_value: float = 0.0  # of each unit that is left above the final level


class Terms(NamedTuple):
    """The MWh at the grid for one stored unit, and the costs on them.

    `rival_eur_per_mwh` caps the revenue: at that cost the output is available without storage.
    """

    release_mwh: float
    intake_mwh: float
    release_eur_per_mwh: float = 0.0
    intake_eur_per_mwh: float = 0.0
    rival_eur_per_mwh: float = np.inf


class PeriodTerms(NamedTuple):
    """Terms that vary by period. Each that is not None overrides the constant one."""

    inflow: Floats | None = None
    min_release: Floats | None = None  # the required release, profitable or not
    tax_rate: Floats | None = None
    release_eur_per_mwh: Floats | None = None
    rival_eur_per_mwh: Floats | None = None


# The columns of a store's terms by period.
_INFLOW, _INTAKE, _REQUIRED, _RELEASE, _AFTER_TAX, _RELEASE_COST, _RIVAL = range(7)


def compute_reservoir_profits(
    prices: Floats,
    service: Floats,
    reservoir: Reservoir,
    terms: Terms,
    changes: PeriodTerms | None = None,
) -> Floats:
    """Compute the optimal profit by scenario, from `prices` by scenario and period.

    `service` is the available share of the flow limits in each period: 0 in an outage.
    """
    by_period = _build_period_terms(service, reservoir, terms, changes or PeriodTerms())
    filling = by_period[:, _INFLOW] + by_period[:, _INTAKE]
    max_levels = reservoir.initial + np.cumsum(filling)
    min_levels = reservoir.initial + np.cumsum(by_period[:, _INFLOW] - by_period[:, _RELEASE])
    stays_within_limits = (
        reservoir.lowest <= min_levels.min() and max_levels.max() <= reservoir.highest
    )
    has_no_costs = terms == Terms(terms.release_mwh, terms.intake_mwh)
    if reservoir.spills and not reservoir.closing_value and has_no_costs and stays_within_limits:
        surplus = max(float(max_levels[-1]) - reservoir.final, 0.0)
        columns = np.ascontiguousarray(by_period.T)
        return _solve_by_water_value(prices, columns, terms, surplus)
    return _solve_by_offers(prices, by_period, reservoir, terms)


def compute_flow_limits(
    service: Floats, reservoir: Reservoir, changes: PeriodTerms
) -> list[Floats]:
    """Return net inflow, maximum intake, required release and maximum further release."""
    inflow = reservoir.inflow if changes.inflow is None else changes.inflow
    min_release = changes.min_release
    if min_release is None:
        min_release = np.zeros(len(service))
    required = np.minimum(min_release, reservoir.release * service)
    return [
        inflow - min_release,
        reservoir.intake * service,
        required,
        reservoir.release * service - required,
    ]


def _build_period_terms(
    service: Floats, reservoir: Reservoir, terms: Terms, changes: PeriodTerms
) -> Floats:
    """Build the kernels' table of terms, with a row for each period."""

    def fill_default(values: Floats | None, default: float) -> Floats:
        return np.full(len(service), float(default)) if values is None else values

    columns = [
        *compute_flow_limits(service, reservoir, changes),
        1 - fill_default(changes.tax_rate, 0),
        fill_default(changes.release_eur_per_mwh, terms.release_eur_per_mwh),
        fill_default(changes.rival_eur_per_mwh, terms.rival_eur_per_mwh),
    ]
    return np.column_stack(columns)


@inlined
def _insert_offer(
    unit_values: Floats, sizes: Floats, worst: int, end: int, unit_value: float, size: float
) -> int:
    """Insert an offer in sorted order; return the new `end`."""
    slot = end
    while slot > worst and unit_values[slot - 1] > unit_value:
        unit_values[slot] = unit_values[slot - 1]
        sizes[slot] = sizes[slot - 1]
        slot -= 1
    unit_values[slot] = unit_value
    sizes[slot] = size
    return end + 1


@inlined
def _accept_best_offers(
    unit_values: Floats,
    sizes: Floats,
    worst: int,
    end: int,
    requested: float,
    min_unit_value: float,
) -> tuple[int, float, float]:
    """Accept up to `requested` from the best offers; return the new `end`, revenue and volume."""
    earned = 0.0
    remaining = requested
    while end > worst and remaining > 0 and unit_values[end - 1] > min_unit_value:
        part = min(sizes[end - 1], remaining)
        earned += part * unit_values[end - 1]
        remaining -= part
        sizes[end - 1] -= part
        if sizes[end - 1] <= 0:
            end -= 1
    return end, earned, requested - remaining


@kernel
def _solve_by_offers(
    prices: Floats, by_period: Floats, reservoir: Reservoir, terms: Terms
) -> Floats:
    """Compute the optimal profits of any storage asset, by the module docstring's method."""
    scenarios, periods = prices.shape
    profits = np.empty(scenarios)
    min_unit_value = 0.0 if reservoir.spills else -np.inf
    unit_values = np.empty(2 * periods)
    sizes = np.empty(2 * periods)
    for scenario in range(scenarios):
        worst = 0
        end = 0
        offered = 0.0
        level = reservoir.initial
        profit = 0.0
        for period in range(periods):
            intake = by_period[period, _INTAKE]
            release = by_period[period, _RELEASE]
            price = prices[scenario, period]
            intake_cost = (price + terms.intake_eur_per_mwh) * terms.intake_mwh
            net_price = min(price * by_period[period, _AFTER_TAX], by_period[period, _RIVAL])
            release_value = (net_price - by_period[period, _RELEASE_COST]) * terms.release_mwh
            level += by_period[period, _INFLOW] + intake
            profit += max(release_value, 0.0) * by_period[period, _REQUIRED] - intake_cost * intake
            if release > 0 and release_value > min_unit_value:
                end = _insert_offer(unit_values, sizes, worst, end, release_value, release)
                offered += release
            if intake > 0 and intake_cost > min_unit_value:
                end = _insert_offer(unit_values, sizes, worst, end, intake_cost, intake)
                offered += intake
            if level > reservoir.highest:
                overflow = level - reservoir.highest
                end, earned, taken = _accept_best_offers(
                    unit_values, sizes, worst, end, overflow, -np.inf
                )
                profit += earned
                offered -= taken
                level = reservoir.highest
            excess = offered - (level - reservoir.lowest)
            while excess > 0 and worst < end:  # cancel the worst offers
                part = min(sizes[worst], excess)
                excess -= part
                offered -= part
                sizes[worst] -= part
                if sizes[worst] <= 0:
                    worst += 1
        surplus = level - reservoir.final
        _, earned, taken = _accept_best_offers(
            unit_values, sizes, worst, end, surplus, reservoir.closing_value
        )
        profits[scenario] = profit + earned + reservoir.closing_value * (surplus - taken)
    return profits


@summing_kernel
def _evaluate_dual(
    prices: Floats, columns: Floats, terms: Terms, surplus_hm3: float, water_value: float
) -> tuple[float, float]:
    """Evaluate the dual function at `water_value` per hm3, and its slope there."""
    earned = 0.0
    taken = 0.0
    for period in range(len(prices)):
        turbine_gain = (
            prices[period] * columns[_AFTER_TAX, period] * terms.release_mwh - water_value
        )
        pump_saving = prices[period] * terms.intake_mwh - water_value
        turbined = columns[_RELEASE, period] * (turbine_gain > 0)
        not_pumped = columns[_INTAKE, period] * (pump_saving > 0)
        earned += turbine_gain * turbined + pump_saving * not_pumped
        taken += turbined + not_pumped
    return earned + water_value * surplus_hm3, surplus_hm3 - taken


@summing_kernel
def _compute_baseline_eur(prices: Floats, columns: Floats, terms: Terms) -> float:
    """Compute the revenue of the required release, less the cost of always pumping."""
    earned = 0.0
    for period in range(len(prices)):
        required_mwh = columns[_REQUIRED, period] * terms.release_mwh
        earned += max(prices[period], 0.0) * columns[_AFTER_TAX, period] * required_mwh
        earned -= prices[period] * terms.intake_mwh * columns[_INTAKE, period]
    return earned


@kernel
def _solve_by_water_value(
    prices: Floats, columns: Floats, terms: Terms, surplus_hm3: float
) -> Floats:
    """Compute the optimal profits of a reservoir whose volume limits cannot bind.

    Only the final volume binds, so water has one value. The dual is convex and piecewise linear in
    it; intersecting its tangents at `low` and `high` finds the minimum exactly.
    """
    profits = np.empty(len(prices))
    for scenario in range(len(prices)):
        path = prices[scenario]
        max_price = 0.0
        for price in path:
            max_price = max(max_price, price)
        low = 0.0
        low_dual, low_slope = _evaluate_dual(path, columns, terms, surplus_hm3, low)
        high = max_price * terms.intake_mwh  # no offer has a higher value
        high_dual = high * surplus_hm3
        high_slope = surplus_hm3
        while low_slope < 0:
            gap_at_low = high_dual - low_dual - high_slope * (high - low)
            crossing = low + gap_at_low / (low_slope - high_slope)
            if not low < crossing < high:
                break
            dual, slope = _evaluate_dual(path, columns, terms, surplus_hm3, crossing)
            if slope <= 0:
                low = crossing
                low_dual = dual
                low_slope = slope
            else:
                high = crossing
                high_dual = dual
                high_slope = slope
        profits[scenario] = min(low_dual, high_dual) + _compute_baseline_eur(path, columns, terms)
    return profits
