"""Exact dispatch of a site whose battery may deliver only so much in each day.

Start from the optimal schedule with no such limit. Each day in turn then sheds its excess by the
cheapest route, as in a minimum-cost flow: it discharges less in one period, and the energy is
carried to another that charges less or discharges more, or to the end. If that other day is at its
limit, it must shed as much in turn. Burning less, or more, is a route on which the amount changes.

Every solution is verified. The marginal cost of shedding is each daily limit's dual, and the site
kernel at those prices bounds the profit from above. A schedule that violates a limit, or does not
reach that bound, gives NaN.
"""

from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.kernels.compiled import kernel, subkernel
from vpp_models.kernels.site import (
    BURN,
    CHARGE_LESS,
    DISCHARGE_MORE,
    TOLERANCE_MWH,
    Offers,
    Schedule,
    Site,
    Storage,
    allocate_buffers,
    fill_merit_order,
    get_loss_share,
    optimize_schedule,
)

_KEEP, _DISCHARGE_LESS, _BURN_LESS = range(3, 6)  # more moves; the first keeps energy to the end
_MOVES = 6
_MIN_SAVING_EUR_PER_MWH = 1e-10
_MIN_RATE = 1e-11
_MAX_ITERATIONS = 200
_MAX_ROUTES_PER_PERIOD = 20
_GAP_TOLERANCE = 1e-11  # of the turnover
_MAX_VIOLATION_MWH = 10 * TOLERANCE_MWH


class Days(NamedTuple):
    """The market days: each one's first period and then the end, and its maximum delivery."""

    edges: Ints
    max_mwh: Floats
    of_period: Ints


class _Routes(NamedTuple):
    """The working arrays. A move in a period has the code `period * _MOVES + move`."""

    # By period.
    level_mwh: Floats
    move_values_eur_per_mwh: Floats  # and by move; -inf where it is infeasible
    headroom_mwh: Floats  # and down or up: how far the net intake is from its step's edge
    storage_value_eur_per_mwh: Floats  # of one more MWh in the store
    outlet: Ints  # the move that earns that value
    rates: Floats  # and charge or discharge: their change for each MWh shed
    # By day.
    slack_mwh: Floats  # infinite until its limit is enforced
    price_eur_per_mwh: Floats  # the cost of shedding
    hops: Ints  # the move that sheds, and the move that uses the energy
    multipliers: Floats  # MWh shed per MWh shed on the route's first day


@subkernel
def _price_moves(store: Storage, schedule: Schedule, routes: _Routes, period: int) -> None:
    """Record each move's value in `period`: per MWh stored, or else per MWh discharged."""
    edges, steps, _, discharge_cost, charged, discharged = schedule
    move_values = routes.move_values_eur_per_mwh
    headroom = routes.headroom_mwh
    intake = charged[period] - discharged[period]
    saved = -np.inf
    spent = np.inf
    for step in range(steps.shape[1]):
        if edges[period, step] < intake - TOLERANCE_MWH:
            saved = steps[period, step]
            headroom[period, 0] = intake - edges[period, step]
        if edges[period, step + 1] > intake + TOLERANCE_MWH and spent == np.inf:
            spent = steps[period, step]
            headroom[period, 1] = edges[period, step + 1] - intake
    cost = discharge_cost[period]
    charges = charged[period] > TOLERANCE_MWH
    discharges = discharged[period] > TOLERANCE_MWH
    can_charge = charged[period] < store.max_charge_mwh[period] - TOLERANCE_MWH
    can_discharge = discharged[period] < store.max_discharge_mwh[period] - TOLERANCE_MWH
    move_values[period, CHARGE_LESS] = saved / store.round_trip if charges else -np.inf
    move_values[period, DISCHARGE_MORE] = saved - cost if can_discharge else -np.inf
    move_values[period, BURN] = -cost if can_charge and can_discharge else -np.inf
    move_values[period, _DISCHARGE_LESS] = cost - spent if discharges else -np.inf
    move_values[period, _BURN_LESS] = cost if charges and discharges else -np.inf


@subkernel
def _find_routes(
    store: Storage, days: Days, routes: _Routes, first: int, end: int, target_day: int
) -> bool:
    """Price shedding on binding days in [`first`, `end`) by Bellman-Ford; False on failure.

    It may stop once the price of `target_day` has converged; an index past the last requires all.
    """
    levels, move_values, _, storage_values, outlets, _, slack, prices, hops, _ = routes
    day_of = days.of_period
    loss = get_loss_share(store)
    per_loss = 1 / loss
    empty = store.min_level_mwh + TOLERANCE_MWH
    full = store.max_level_mwh - TOLERANCE_MWH
    for day in range(len(prices)):
        prices[day] = 0.0 if slack[day] > TOLERANCE_MWH else np.inf
    for _ in range(_MAX_ITERATIONS):
        value = -np.inf
        outlet = 0
        for period in range(first, end):  # energy can be used earlier, back to an empty store
            price = prices[day_of[period]]
            if move_values[period, CHARGE_LESS] >= value:
                value = move_values[period, CHARGE_LESS]
                outlet = period * _MOVES + CHARGE_LESS
            if move_values[period, DISCHARGE_MORE] - price > value:
                value = move_values[period, DISCHARGE_MORE] - price
                outlet = period * _MOVES + DISCHARGE_MORE
            if loss > 0 and (move_values[period, BURN] - price) * per_loss > value:
                value = (move_values[period, BURN] - price) * per_loss
                outlet = period * _MOVES + BURN
            storage_values[period] = value
            outlets[period] = outlet
            if levels[period] <= empty:
                value = -np.inf

        has_converged = True
        may_loop = False
        has_changed = False
        value = 0.0 if end == len(levels) else -np.inf
        outlet = (end - 1) * _MOVES + _KEEP
        for period in range(end - 1, first - 1, -1):  # or later, up to a full one
            if levels[period] >= full or storage_values[period] > value:
                value = storage_values[period]
                outlet = outlets[period]
            day = day_of[period]
            move = _DISCHARGE_LESS
            price = -move_values[period, move] - value
            if move_values[period, _BURN_LESS] > -np.inf:
                may_loop = True
                unburnt = -move_values[period, _BURN_LESS] - (loss * value if loss > 0 else 0.0)
                if unburnt < price:
                    move = _BURN_LESS
                    price = unburnt
            if price < prices[day] - _MIN_SAVING_EUR_PER_MWH and slack[day] <= TOLERANCE_MWH:
                prices[day] = price
                hops[day, 0] = period * _MOVES + move
                hops[day, 1] = outlet
                has_changed = True
                has_converged &= day == target_day
        if has_converged and not (may_loop and has_changed):
            return True
    return False


@subkernel
def _trace_route(store: Storage, days: Days, routes: _Routes, start: int) -> tuple[int, int]:
    """Set the rates of the cheapest route from day `start`; return its period range, or (0, 0)."""
    multipliers = routes.multipliers
    hops = routes.hops
    rates = routes.rates
    loss = get_loss_share(store)
    for day in range(len(multipliers)):
        multipliers[day] = 0
    day = start
    amount = 1.0
    while amount > 0 and multipliers[day] == 0 and routes.slack_mwh[day] <= TOLERANCE_MWH:
        if routes.price_eur_per_mwh[day] == np.inf:
            return 0, 0
        multipliers[day] = amount
        amount *= loss if hops[day, 0] % _MOVES == _BURN_LESS else 1.0
        period, move = divmod(hops[day, 1], _MOVES)
        if move == BURN and amount > 0:
            amount /= loss
        elif move != DISCHARGE_MORE:
            amount = 0.0
        day = days.of_period[period]
    if amount > 0 and multipliers[day] > 0:  # a loop, round which the losses use the amount up
        returning = amount / multipliers[day]
        if returning > 1 - _MIN_RATE:
            return 0, 0
        looping = day
        for _ in range(len(multipliers)):
            multipliers[day] /= 1 - returning
            day = days.of_period[hops[day, 1] // _MOVES]
            if day == looping:
                break

    first = len(rates)
    end = 0
    for day in range(len(multipliers)):
        freed = multipliers[day]
        if freed == 0:
            continue
        period, move = divmod(hops[day, 0], _MOVES)
        rates[period, 1] -= freed
        if move == _BURN_LESS:
            rates[period, 0] -= freed
            freed *= loss
        used_in, move = divmod(hops[day, 1], _MOVES)
        if move == CHARGE_LESS:
            rates[used_in, 0] -= freed / store.round_trip
        elif move == DISCHARGE_MORE:
            rates[used_in, 1] += freed
        elif move == BURN and freed > 0:
            rates[used_in, 0] += freed / loss
            rates[used_in, 1] += freed / loss
        first = min(first, period, used_in)
        end = max(end, period + 1, used_in + 1)
    return first, end


@subkernel
def _augment_route(
    store: Storage, days: Days, schedule: Schedule, routes: _Routes, day: int, first: int, end: int
) -> None:
    """Shed the excess of `day` at the rates in [`first`, `end`), up to the first binding limit."""
    levels, _, headroom, _, _, rates, slack, _, _, _ = routes
    charged = schedule.charge_mwh
    discharged = schedule.discharge_mwh
    shed = -slack[day]
    rise = 0.0
    for period in range(first, end):
        charge = rates[period, 0]
        discharge = rates[period, 1]
        if charge != 0 or discharge != 0:
            rise += store.round_trip * charge - discharge
            if abs(charge) > _MIN_RATE:
                bound = store.max_charge_mwh[period] if charge > 0 else 0.0
                shed = min(shed, (bound - charged[period]) / charge)
            if abs(discharge) > _MIN_RATE:
                bound = store.max_discharge_mwh[period] if discharge > 0 else 0.0
                shed = min(shed, (bound - discharged[period]) / discharge)
            if abs(charge - discharge) > _MIN_RATE:
                shed = min(
                    shed, headroom[period, int(charge > discharge)] / abs(charge - discharge)
                )
            if discharge > 0 and slack[days.of_period[period]] > TOLERANCE_MWH:
                shed = min(shed, slack[days.of_period[period]] / discharge)
        if abs(rise) > _MIN_RATE:
            headroom_mwh = (store.max_level_mwh if rise > 0 else store.min_level_mwh) - levels[
                period
            ]
            if abs(headroom_mwh) < abs(rise) * shed:
                shed = headroom_mwh / rise

    risen = 0.0
    for period in range(first, end):
        if rates[period, 0] != 0 or rates[period, 1] != 0:
            charge = shed * rates[period, 0]
            discharge = shed * rates[period, 1]
            charged[period] += charge
            discharged[period] += discharge
            slack[days.of_period[period]] -= discharge
            risen += store.round_trip * charge - discharge
            rates[period, 0] = 0
            rates[period, 1] = 0
            _price_moves(store, schedule, routes, period)
        levels[period] += risen


@subkernel
def _compute_slack_mwh(days: Days, schedule: Schedule, day: int) -> float:
    """Compute how much more `day` may deliver; negative if it exceeds its limit."""
    slack = float(days.max_mwh[day])
    for period in range(days.edges[day], days.edges[day + 1]):
        slack -= schedule.discharge_mwh[period]
    return slack


@subkernel
def _shed_excess(store: Storage, days: Days, schedule: Schedule, routes: _Routes) -> bool:
    """Bring each day within its limit, and price the limits. Return False on failure."""
    levels = routes.level_mwh
    slack = routes.slack_mwh
    periods = len(levels)
    level = 0.0
    for period in range(periods):
        level += store.round_trip * schedule.charge_mwh[period] - schedule.discharge_mwh[period]
        levels[period] = level
        _price_moves(store, schedule, routes, period)
    for day in range(len(slack)):
        slack[day] = np.inf
    routes_left = _MAX_ROUTES_PER_PERIOD * periods
    for day in range(len(slack)):
        if days.max_mwh[day] > 0:  # otherwise it has no power to discharge
            slack[day] = _compute_slack_mwh(days, schedule, day)
        while slack[day] < -TOLERANCE_MWH:
            # No route goes back past an empty store, or on past a full one.
            first = days.edges[day]
            while first > 0 and levels[first - 1] > store.min_level_mwh + TOLERANCE_MWH:
                first -= 1
                if slack[days.of_period[first]] <= TOLERANCE_MWH:
                    first = days.edges[days.of_period[first]]
            end = days.edges[day + 1]
            while end < periods and levels[end - 1] < store.max_level_mwh - TOLERANCE_MWH:
                end += 1
            routes_left -= 1
            if routes_left < 0 or not _find_routes(store, days, routes, first, end, day):
                return False
            first, end = _trace_route(store, days, routes, day)
            if end == 0:
                return False
            _augment_route(store, days, schedule, routes, day, first, end)
    # Numba would compile the function again for constants.
    return _find_routes(store, days, routes, days.edges[0], periods, len(slack))


@subkernel
def _verify_profit_eur(
    store: Storage, days: Days, schedule: Schedule, offers: Offers, prices_eur_per_mwh: Floats
) -> float:
    """Return the profit if `schedule` is feasible and attains the dual bound, else NaN."""
    edges, steps, cash, discharge_cost, charged, discharged = schedule
    profit = 0.0
    turnover = 1.0
    level = 0.0
    violation = 0.0
    for period in range(len(cash)):
        intake = charged[period] - discharged[period]
        level += store.round_trip * charged[period] - discharged[period]
        violation = max(violation, store.min_level_mwh - level, level - store.max_level_mwh)
        violation = max(violation, -charged[period], charged[period] - store.max_charge_mwh[period])
        violation = max(violation, -discharged[period])
        violation = max(violation, discharged[period] - store.max_discharge_mwh[period])
        violation = max(
            violation, edges[period, 0] - intake, intake - edges[period, steps.shape[1]]
        )
        earned = cash[period] - discharge_cost[period] * discharged[period]
        for step in range(steps.shape[1]):
            drawn = min(intake, edges[period, step + 1]) - edges[period, step]
            earned -= steps[period, step] * max(drawn, 0.0)
        profit += earned
        turnover += abs(cash[period]) + abs(earned)
    violation = max(violation, store.final_mwh - level)

    bound = 0.0
    for day in range(len(prices_eur_per_mwh)):
        violation = max(violation, -_compute_slack_mwh(days, schedule, day))
        price = max(prices_eur_per_mwh[day], 0.0)
        if price == np.inf:
            return np.nan
        bound += price * days.max_mwh[day]
        for period in range(days.edges[day], days.edges[day + 1]):
            discharge_cost[period] += price
    bound += optimize_schedule(store, schedule, offers)
    is_proven = violation <= _MAX_VIOLATION_MWH and abs(bound - profit) <= _GAP_TOLERANCE * turnover
    return profit if is_proven else np.nan


@kernel
def _solve_scenarios(
    site: Site, store: Storage, days: Days, schedule: Schedule, offers: Offers, routes: _Routes
) -> Floats:
    profits_eur = np.empty(len(site.firm_mwh))
    for scenario in range(len(profits_eur)):
        profits_eur[scenario] = np.nan
        if not fill_merit_order(site, store, scenario, schedule):
            continue
        unlimited_eur = optimize_schedule(store, schedule, offers)
        is_within = True
        for day in range(len(days.max_mwh)):
            is_within &= _compute_slack_mwh(days, schedule, day) >= -TOLERANCE_MWH
        if is_within or np.isnan(unlimited_eur):
            profits_eur[scenario] = unlimited_eur
        elif _shed_excess(store, days, schedule, routes):
            prices = routes.price_eur_per_mwh
            profits_eur[scenario] = _verify_profit_eur(store, days, schedule, offers, prices)
    return profits_eur


def compute_cycle_limited_profits_eur(site: Site, store: Storage, days: Days) -> Floats:
    """Compute the optimal profit by scenario, for storage with no inflow; NaN if unverified."""
    periods = len(days.of_period)
    day_count = len(days.max_mwh)
    routes = _Routes(
        level_mwh=np.empty(periods),
        move_values_eur_per_mwh=np.empty((periods, _MOVES)),
        headroom_mwh=np.zeros((periods, 2)),
        storage_value_eur_per_mwh=np.empty(periods),
        outlet=np.empty(periods, np.int64),
        rates=np.zeros((periods, 2)),
        slack_mwh=np.empty(day_count),
        price_eur_per_mwh=np.empty(day_count),
        hops=np.zeros((day_count, 2), np.int64),
        multipliers=np.empty(day_count),
    )
    max_discharge_mwh = store.max_discharge_mwh * (days.max_mwh[days.of_period] > 0)
    store = store._replace(max_discharge_mwh=max_discharge_mwh)
    return _solve_scenarios(site, store, days, *allocate_buffers(site), routes)
