"""Auction orders: their steps, their clearing for a price taker, their collateral and table."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.horizon import QUARTER_HOURS_FROM, Horizon, get_day_start_utc
from vpp_models.markets.forward import SIGN, Side, get_price_limits_eur_per_mwh

type OrderSide = Side | Literal["up", "down"]  # "up" and "down" sell reserve

MAX_STEPS = 25
_COLUMNS = (
    "unit",
    "side",
    "type",
    "time",
    "period",
    "price_eur_per_mwh",
    "mw",
    "min_accept_mw",
    "fixed_term_eur",
)
_TICK_TOLERANCE = 1e-6  # of a tick
_INCOME_TOLERANCE_EUR = 1e-6


def round_down_to_tick_mw(mw: float) -> float:
    """Round `mw` down to the market's tick of 0.1 MW."""
    return math.floor(10 * mw + _TICK_TOLERANCE) / 10


def round_up_to_tick_mw(mw: float) -> float:
    """Round `mw` up to the market's tick of 0.1 MW."""
    return math.ceil(10 * mw - _TICK_TOLERANCE) / 10


def round_up_to_cent(eur: float) -> float:
    """Round `eur` up to a cent."""
    return math.ceil(100 * eur - _TICK_TOLERANCE) / 100 + 0.0


def round_up_to_euro(eur: float) -> float:
    """Round `eur` up to a whole euro, which is the tick of a fixed term."""
    return float(math.ceil(eur - _TICK_TOLERANCE))


class Step(NamedTuple):
    """An increment of power at a limit price. `period` counts from 0."""

    period: int
    eur_per_mwh: float
    mw: float
    min_accept_mw: float = 0.0


@dataclass(frozen=True)
class Order:
    """The steps that one asset, or one market unit, offers on one side.

    With a fixed term it is a scalable complex order, and else a simple one. `hours_on` is the
    status that a thermal unit takes if the order is accepted.
    """

    owner: str
    side: OrderSide
    steps: tuple[Step, ...]
    fixed_term_eur: float | None = None
    hours_on: tuple[int, ...] = ()

    @property
    def sign(self) -> int:
        """-1 for a purchase, and 1 for a sale of energy or reserve."""
        return -1 if self.side == "buy" else 1

    def sum_offered_mw(self, periods: int) -> Floats:
        """Sum its steps in each of `periods` periods."""
        period, _, mw, _ = self._sort_steps()
        return np.bincount(period.astype(int), mw, periods).astype(float)

    def sum_min_accept_mw(self, periods: int) -> Floats:
        """Sum its minimum acceptance volume in each of `periods` periods."""
        period, _, _, min_accept_mw = self._sort_steps()
        return np.bincount(period.astype(int), min_accept_mw, periods).astype(float)

    def match(self, prices: Floats, period_h: float) -> tuple[Floats, Floats]:
        """Match the steps as if the order is accepted, at `prices` by scenario and period.

        A step is matched if its limit is in or at the money. Each period also gets its minimum
        volume at any price, from its steps in merit order.

        Return the matched MW (positive on both sides) by scenario and period, and by scenario the
        surplus in EUR of the matched energy over its limits.
        """
        period, limit, mw, _ = self._sort_steps()
        index = period.astype(int)
        period_count = prices.shape[1]
        preceding_mw = np.cumsum(mw) - mw
        preceding_mw -= preceding_mw[np.searchsorted(index, index)]
        forced_mw = np.clip((self.sum_min_accept_mw(period_count)[index] - preceding_mw), 0, mw)
        margin = self.sign * (prices[:, index] - limit)
        matched_mw = np.where(margin >= 0, mw, forced_mw.round(9))
        surplus_eur = (matched_mw * margin).sum(axis=1) * period_h
        return matched_mw @ np.eye(period_count)[index], surplus_eur

    def clear(self, prices: Floats, period_h: float) -> tuple[Floats, Floats]:
        """Clear at `prices`, by scenario and period, with no paradoxical rejection.

        A complex sale needs income >= fixed term + matched energy x limit, and a complex purchase
        payment <= fixed term + matched energy x limit (OMIE's rules, Annex 1, 2.2.1).

        Return the net power sold, and by scenario 1 unless the order is rejected.
        """
        matched_mw, surplus_eur = self.match(prices, period_h)
        is_accepted = np.ones(len(prices))
        if self.fixed_term_eur is not None:
            is_accepted *= surplus_eur >= self.sign * self.fixed_term_eur - _INCOME_TOLERANCE_EUR
        return self.sign * matched_mw * is_accepted[:, None], is_accepted

    def _sort_steps(self) -> Floats:
        """Return an array by field of `Step`, with the steps sorted by period and then by merit."""
        fields = np.array(self.steps, dtype=float).reshape(-1, len(Step._fields)).T
        return fields[:, np.lexsort((self.sign * fields[1], fields[0]))]


def compute_collateral_eur(orders: Iterable[Order], period_h: float) -> float:
    """Compute the collateral that `orders`, merged by market unit, need before taxes.

    It is each order's maximum payment (OMIE's rule 28.4.3): in each period, the maximum over its
    paying steps of |limit| x the energy offered at that |limit| or more. A step pays if it sells
    at a negative limit or buys at a positive one. A complex purchase adds its fixed term.

    The sum of |limit| x energy over paying steps is a linear upper bound.
    """
    collateral_eur = 0.0
    for order in orders:
        for _, steps in groupby(sorted(order.steps), key=lambda step: step.period):
            ladder = sorted((order.sign * step.eur_per_mwh, step.mw) for step in steps)
            limits, mw = np.transpose(ladder)
            collateral_eur += period_h * max(0.0, float((-limits * mw.cumsum()).max()))
        if order.side == "buy":
            collateral_eur += order.fixed_term_eur or 0
    return collateral_eur


def clear_by_owner(orders: Iterable[Order], prices: Floats, horizon: Horizon) -> dict[str, Floats]:
    """Clear `orders` at one day's `prices`, and sum the net power sold by owner."""
    cleared_mw: dict[str, Floats] = {}
    for order in orders:
        (sold_mw,), _ = order.clear(prices[None], horizon.period_h)
        cleared_mw[order.owner] = cleared_mw.get(order.owner, 0) + sold_mw
    return cleared_mw


def merge_unit_orders(
    unit: str, orders: Sequence[Order], horizon: Horizon, max_steps: int = MAX_STEPS
) -> list[Order]:
    """Merge the energy `orders` of `unit`'s assets into one on each side, of `max_steps` a period.

    A complex order must be alone on its side. Power that the unit would both sell at the day-ahead
    floor and buy at the cap is netted out.
    """
    floor, cap = get_price_limits_eur_per_mwh(horizon.times)
    ladders: dict[OrderSide, list[dict[float, float]]] = {
        side: [{} for _ in range(horizon.periods)] for side in SIGN
    }
    min_mw = np.zeros(horizon.periods)
    for order in orders:
        for period, limit, mw, min_accept_mw in order.steps:
            ladder = ladders[order.side][period]
            ladder[limit] = ladder.get(limit, 0) + mw
            min_mw[period] += min_accept_mw
    for period, (sells, buys) in enumerate(zip(ladders["sell"], ladders["buy"], strict=True)):
        if netted_mw := min(sells.get(floor[period], 0), buys.get(cap[period], 0)):
            sells[floor[period]] -= netted_mw
            buys[cap[period]] -= netted_mw

    merged = []
    for side, sign in SIGN.items():
        steps = [
            Step(period, limit, mw, float(min_mw[period]) * (rank == 0))
            for period, ladder in enumerate(ladders[side])
            for rank, (limit, mw) in enumerate(_sort_by_merit(ladder, sign, max_steps))
        ]
        terms = [order.fixed_term_eur for order in orders if order.side == side]
        if steps:
            merged.append(Order(unit, side, tuple(steps), terms[0]))
    return merged


def _sort_by_merit(
    ladder: dict[float, float], sign: int, max_steps: int
) -> list[tuple[float, float]]:
    """Sort the (limit, MW) steps of `ladder` so that the first to clear comes first.

    While there are too many, the two nearest merge at the limit that clears later.
    """
    steps = [(limit, round(mw, 1)) for limit, mw in ladder.items() if round(mw, 1) > 0]
    steps.sort(key=lambda step: sign * step[0])
    while len(steps) > max_steps:
        nearest = int(np.abs(np.diff([limit for limit, _ in steps])).argmin())
        (_, mw), (limit, next_mw) = steps[nearest : nearest + 2]
        steps[nearest : nearest + 2] = [(limit, round(mw + next_mw, 1))]
    return steps


def split_into_market_periods(
    orders: Iterable[Order], horizon: Horizon, period_minutes: int | None = None
) -> tuple[list[Order], Horizon]:
    """Repeat each step in every market period that it spans, and return that finer horizon too.

    `period_minutes` is the auction's, by default the day-ahead market's on that date. Steps are in
    MW, so the offered energy and the fixed term do not change.
    """
    if period_minutes is None:
        period_minutes = 15 if horizon.start >= get_day_start_utc(QUARTER_HOURS_FROM) else 60
    if horizon.period_minutes <= period_minutes:
        return list(orders), horizon
    count = horizon.period_minutes // period_minutes

    def split_steps(order: Order) -> tuple[Step, ...]:
        repeated = (
            step._replace(period=count * step.period + offset)
            for step in order.steps
            for offset in range(count)
        )
        return tuple(sorted(repeated, key=lambda step: step.period))

    quarters = Horizon(horizon.start, count * horizon.periods, period_minutes)
    return [replace(order, steps=split_steps(order)) for order in orders], quarters


def build_order_table(
    orders: Iterable[Order], horizon: Horizon, first_period: int = 1
) -> pd.DataFrame:
    """Build a table with a row for each step. `first_period` numbers the horizon's first period."""
    times = list(horizon.times)
    rows = [
        (
            order.owner,
            order.side,
            "simple" if order.fixed_term_eur is None else "sco",
            times[step.period],
            step.period + first_period,
            float(step.eur_per_mwh),
            float(step.mw),
            float(step.min_accept_mw),
            float(order.fixed_term_eur or 0),
        )
        for order in orders
        for step in order.steps
    ]
    return pd.DataFrame(rows, columns=list(_COLUMNS))
