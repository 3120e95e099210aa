"""Exact dispatch of farms, loads and one storage asset behind a connection.

In each period the storage draws on a merit order: the curtailable farms, and the connection's
headroom. From the flows that store the maximum, three moves release stored energy: charging less,
discharging more, and burning, which increases both at once. In order of value, they trace the
period's optimal cash as a concave function of the level. Each linear segment of a move is an offer,
and offers are accepted or cancelled as in the reservoir kernel.

Flows are in MWh per period at the connection. A level is the deliverable MWh, relative to the
initial level. A profit of NaN means that the kernel found no solution.
"""

from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import kernel, subkernel

TOLERANCE_MWH = 1e-9
_EPSILON_MWH = 1e-13  # a smaller remainder of a segment is rounding error
_MIN_LOSS = 1e-12
CHARGE_LESS, DISCHARGE_MORE, BURN = range(3)
# Numba checks each signed index for wraparound, which costs over a third of the run time.
_ZERO = np.uint64(0)
_ONE = np.uint64(1)


class Site(NamedTuple):
    """All assets but the storage, by scenario and period; the source arrays are by source first.

    A source supplies up to its size. Its cost is relative to the price: tax, less any PPA premium.
    """

    price_eur_per_mwh: Floats
    firm_mwh: Floats  # the net output that is not controllable
    source_mwh: Floats
    source_eur_per_mwh: Floats
    min_mwh: Floats  # by period, through the connection
    max_mwh: Floats


class Storage(NamedTuple):
    """The storage asset. Its arrays are by period."""

    min_level_mwh: float
    max_level_mwh: float
    final_mwh: float
    round_trip: float
    spills: bool
    closing_eur_per_mwh: float
    inflow_mwh: Floats
    max_charge_mwh: Floats
    max_discharge_mwh: Floats
    wear_eur_per_mwh: Floats
    tax_rate: Floats


class Schedule(NamedTuple):
    """One scenario's working arrays, by period.

    Step k of the merit order takes the store's net intake from `edges_mwh[k]` to the next edge, at
    `steps_eur_per_mwh[k]`. `cash_eur` is the period's cash at the first edge.
    """

    edges_mwh: Floats
    steps_eur_per_mwh: Floats
    cash_eur: Floats
    discharge_eur_per_mwh: Floats
    charge_mwh: Floats
    discharge_mwh: Floats


class Offers(NamedTuple):
    """Buffers for the offers: the open ones' numbers sorted by value, and the rest by number."""

    pays_eur_per_mwh: Floats
    numbers: Ints
    sizes_mwh: Floats
    periods: Ints
    moves: Ints


def allocate_buffers(site: Site) -> tuple[Schedule, Offers]:
    """Allocate the buffers that the kernels reuse for each scenario."""
    sources, _, periods = site.source_mwh.shape
    edges_mwh = np.empty((periods, sources + 2))
    steps_eur_per_mwh = np.empty((periods, sources + 1))
    schedule = Schedule(edges_mwh, steps_eur_per_mwh, *np.empty((4, periods)))
    # Each offer ends a step, or takes a flow to one of its bounds; and they grow both ways.
    capacity = 2 * periods * (sources + 5)
    pays_eur_per_mwh, sizes_mwh = np.empty((2, capacity))
    numbers, offer_periods, moves = np.empty((3, capacity), np.int64)
    return schedule, Offers(pays_eur_per_mwh, numbers, sizes_mwh, offer_periods, moves)


@subkernel
def get_loss_share(store: Storage) -> float:
    """Return the round-trip loss as a share; 0 if it is only rounding error."""
    loss = 1 - store.round_trip
    return loss if loss > _MIN_LOSS else 0.0


@subkernel
def fill_merit_order(site: Site, store: Storage, scenario: int, schedule: Schedule) -> bool:
    """Fill `schedule` with the merit orders of `scenario`; False if a period is infeasible."""
    edges, steps, cash, discharge_cost, _, _ = schedule
    sources = len(site.source_mwh)
    for period in range(len(cash)):
        price = site.price_eur_per_mwh[scenario, period]
        firm = site.firm_mwh[scenario, period]
        max_supply = firm + store.max_discharge_mwh[period]
        for source in range(sources):
            max_supply += site.source_mwh[source, scenario, period]
        max_net = min(site.max_mwh[period], max_supply)
        min_net = max(site.min_mwh[period], firm - store.max_charge_mwh[period])
        if min_net > max_net + TOLERANCE_MWH:
            return False

        # Until the steps are sorted, each upper edge holds the step's size.
        steps[period, 0] = price
        edges[period, 1] = max(max_net - min_net, 0.0)
        for source in range(sources):
            cost = site.source_eur_per_mwh[source, scenario, period]
            slot = source + 1
            while slot > 0 and steps[period, slot - 1] > cost:
                steps[period, slot] = steps[period, slot - 1]
                edges[period, slot + 1] = edges[period, slot]
                slot -= 1
            steps[period, slot] = cost
            edges[period, slot + 1] = site.source_mwh[source, scenario, period]
        edges[period, 0] = firm - max_net
        for step in range(sources + 1):
            edges[period, step + 1] += edges[period, step]
        cash[period] = price * max_net
        discharge_cost[period] = store.wear_eur_per_mwh[period] + store.tax_rate[period] * price
    return True


@subkernel
def optimize_schedule(store: Storage, schedule: Schedule, offers: Offers) -> float:
    """Optimise on the merit orders and return the profit. Without spill, also set the flows."""
    edges, steps, cash, discharge_cost, charged, discharged = schedule
    unit_values, numbers, sizes, offer_periods, moves = offers
    periods = len(cash)
    step_count = np.uint64(steps.shape[1])
    round_trip = store.round_trip
    per_round_trip = 1 / round_trip
    loss = get_loss_share(store)
    per_loss = 1 / loss
    min_unit_value = 0.0 if store.spills else -np.inf
    count = _ZERO
    worst = np.uint64(len(unit_values) // 2)
    end = worst
    offered = 0.0
    level = 0.0
    profit = 0.0
    for period in range(periods):
        # The flows that store the maximum, and their step in the merit order.
        cost = discharge_cost[period]
        intake = min(store.max_charge_mwh[period], edges[period, step_count])
        charge = max(intake, 0.0)
        discharge = max(-intake, 0.0)
        charge_headroom = store.max_charge_mwh[period] - charge
        discharge_headroom = store.max_discharge_mwh[period] - discharge
        if loss == 0 and cost < 0:  # burning is profitable, and leaves the level unchanged
            burnt = max(min(charge_headroom, discharge_headroom), 0.0)
            charge += burnt
            discharge += burnt
            charge_headroom -= burnt
            discharge_headroom -= burnt
        charged[period] = charge
        discharged[period] = discharge
        level += store.inflow_mwh[period] + round_trip * charge - discharge
        profit += cash[period] - cost * discharge
        step = _ZERO
        while step < step_count - _ONE and edges[period, step + _ONE] < intake:
            profit -= steps[period, step] * (edges[period, step + _ONE] - edges[period, step])
            step += _ONE
        in_step = intake - edges[period, step]
        profit -= steps[period, step] * in_step

        # The period's offers, best first. Discharging's value lies between the other two moves'.
        unit_value = np.inf
        while charge > _EPSILON_MWH or discharge_headroom > _EPSILON_MWH:
            while in_step <= _EPSILON_MWH and step > _ZERO:
                step -= _ONE
                in_step = edges[period, step + _ONE] - edges[period, step]
            saved = steps[period, step]
            is_exhausted = in_step <= _EPSILON_MWH
            burning_first = is_exhausted or saved * loss < -cost * round_trip
            if (
                burning_first
                and loss > 0
                and min(charge_headroom, discharge_headroom) > _EPSILON_MWH
            ):
                move = BURN
                moved = min(charge_headroom, discharge_headroom)
                charge += moved
                charge_headroom -= moved
                discharge_headroom -= moved
                size = moved * loss
                unit_value = min(unit_value, -cost * per_loss)
            elif is_exhausted:
                break
            elif charge > _EPSILON_MWH and not (
                burning_first and discharge_headroom > _EPSILON_MWH
            ):
                move = CHARGE_LESS
                moved = min(charge, in_step)
                charge -= moved
                charge_headroom += moved
                in_step -= moved
                size = moved * round_trip
                unit_value = min(unit_value, saved * per_round_trip)
            else:
                move = DISCHARGE_MORE
                size = min(discharge_headroom, in_step)
                discharge_headroom -= size
                in_step -= size
                unit_value = min(unit_value, saved - cost)
            if unit_value <= min_unit_value:
                break
            # Insert from the nearer end. Of equal offers, the earlier is accepted first.
            if worst < end and unit_value <= unit_values[(worst + end) >> _ONE]:
                worst -= _ONE
                slot = worst
                while unit_values[slot + _ONE] < unit_value:
                    unit_values[slot] = unit_values[slot + _ONE]
                    numbers[slot] = numbers[slot + _ONE]
                    slot += _ONE
            else:
                slot = end
                end += _ONE
                while slot > worst and unit_values[slot - _ONE] >= unit_value:
                    unit_values[slot] = unit_values[slot - _ONE]
                    numbers[slot] = numbers[slot - _ONE]
                    slot -= _ONE
            unit_values[slot] = unit_value
            numbers[slot] = count
            sizes[count] = size
            offer_periods[count] = period
            moves[count] = move
            count += _ONE
            offered += size

        # An overflow accepts the best offers; so does the final surplus, if they are profitable.
        is_last = period == periods - 1
        min_level = store.final_mwh if is_last else store.min_level_mwh
        if level < min_level - TOLERANCE_MWH:
            return np.nan
        while end > worst:
            is_profitable = is_last and unit_values[end - _ONE] > store.closing_eur_per_mwh
            requested = level - (min_level if is_profitable else store.max_level_mwh)
            if requested <= 0:
                break
            number = np.uint64(numbers[end - _ONE])
            part = min(sizes[number], requested)
            profit += part * unit_values[end - _ONE]
            level -= part
            offered -= part
            sizes[number] -= part
            offer_period = np.uint64(offer_periods[number])
            if moves[number] == CHARGE_LESS:
                charged[offer_period] -= part * per_round_trip
            elif moves[number] == DISCHARGE_MORE:
                discharged[offer_period] += part
            else:
                charged[offer_period] += part * per_loss
                discharged[offer_period] += part * per_loss
            if sizes[number] > 0:
                break
            end -= _ONE
        if level > store.max_level_mwh + TOLERANCE_MWH and not store.spills:
            return np.nan
        level = min(level, store.max_level_mwh)

        excess = offered - (level - min_level)
        while excess > 0 and worst < end:  # cancel the worst offers
            number = np.uint64(numbers[worst])
            part = min(sizes[number], excess)
            excess -= part
            offered -= part
            sizes[number] -= part
            if sizes[number] <= 0:
                worst += _ONE
    return profit + store.closing_eur_per_mwh * (level - store.final_mwh)


@kernel
def _solve_scenarios(site: Site, store: Storage, schedule: Schedule, offers: Offers) -> Floats:
    profits_eur = np.empty(len(site.firm_mwh))
    for scenario in range(len(profits_eur)):
        profits_eur[scenario] = np.nan
        if fill_merit_order(site, store, scenario, schedule):
            profits_eur[scenario] = optimize_schedule(store, schedule, offers)
    return profits_eur


def compute_site_kernel_profits_eur(site: Site, store: Storage) -> Floats:
    """Compute the optimal profit by scenario; NaN where no dispatch is feasible."""
    return _solve_scenarios(site, store, *allocate_buffers(site))
