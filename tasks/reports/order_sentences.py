"""Describe a market unit's orders in sentences that are computed from their steps alone."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from tasks.reports.pages import format_euros, format_megawatts
from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.forward import get_price_limits_eur_per_mwh
from vpp_models.markets.orders import Order

_MAX_INTERVALS = 3


def format_interval(start: pd.Timestamp, end: pd.Timestamp) -> str:
    """Format an interval of one market day in Madrid time. A repeated hour names its offset.

    >>> format_interval(pd.Timestamp("2025-10-26 01:00Z"), pd.Timestamp("2025-10-26 23:00Z"))
    '02:00 CET to 24:00'
    """

    def format_time(timestamp: pd.Timestamp) -> str:
        local = timestamp.tz_convert(MARKET_TIMEZONE).to_pydatetime()
        is_repeated = local.replace(fold=0).utcoffset() != local.replace(fold=1).utcoffset()
        return f"{local:%H:%M %Z}" if is_repeated else f"{local:%H:%M}"

    return f"{format_time(start)} to {format_time(end).replace('00:00', '24:00')}"


def describe_unit_orders(
    orders: Sequence[Order], day: Horizon, rejection_cost_eur: float | None = None
) -> str:
    """Describe the `orders` of one market unit.

    Args:
        rejection_cost_eur: The expected loss if its complex order is paradoxically rejected.
    """
    sentences = [
        sentence for order in orders for sentence in _describe_order(order, day, rejection_cost_eur)
    ]
    return " ".join(sentences) or "Offers nothing."


def _describe_order(order: Order, day: Horizon, rejection_cost_eur: float | None) -> Iterator[str]:
    offered_mw = order.sum_offered_mw(day.periods)
    limits = [step.eur_per_mwh for step in order.steps]
    limit_text = (
        f"a limit of {limits[0]:,.2f}"
        if len(set(limits)) == 1
        else f"limits from {min(limits):,.2f} to {max(limits):,.2f}"
    )
    yield (
        f"{'Sells' if order.sign > 0 else 'Buys'} up to {format_megawatts(offered_mw.max())} MW "
        f"{_describe_periods(offered_mw, day)}, at {limit_text} EUR/MWh."
    )

    floor, cap = (float(limit[0]) for limit in get_price_limits_eur_per_mwh(day.times[:1]))
    if order.fixed_term_eur is None:
        worst_price = floor if order.sign > 0 else cap
        if mwh := _sum_cleared_mwh(order, worst_price, day):
            yield f"{format_megawatts(mwh)} MWh of it clears at any price."
        negative_mwh = _sum_cleared_mwh(order, -0.01, day)
        if order.sign > 0 and negative_mwh > mwh:
            yield f"{format_megawatts(negative_mwh)} MWh is offered at negative limits."
        return

    yield (
        "The whole order is rejected unless the day's income covers the matched energy at its "
        f"limits, plus a fixed term of {format_euros(order.fixed_term_eur)} EUR."
    )
    cents = range(round(100 * floor), round(100 * cap) + 1)
    index = bisect_left(cents, True, key=lambda cent: _sum_cleared_mwh(order, cent / 100, day) > 0)
    if index < len(cents):
        yield f"A flat price does so from {cents[index] / 100:,.2f} EUR/MWh."
    if min_mwh := order.sum_min_accept_mw(day.periods).sum() * day.period_h:
        yield (
            f"If accepted, it sells a minimum volume of {format_megawatts(min_mwh)} MWh, even in "
            "periods whose price is under its limits."
        )
    if rejection_cost_eur is not None:
        yield (
            "The market may reject it even when the condition is met (paradoxical rejection), at "
            f"an expected cost of {format_euros(rejection_cost_eur)} EUR."
        )


def _sum_cleared_mwh(order: Order, flat_price: float, day: Horizon) -> float:
    sold_mw, _ = order.clear(np.full((1, day.periods), flat_price), day.period_h)
    return float(np.abs(sold_mw).sum()) * day.period_h


def _describe_periods(mw: Floats, day: Horizon) -> str:
    """List the intervals in which `mw` is positive, or give their total and span if many."""
    edges = np.flatnonzero(np.diff(mw > 0, prepend=False, append=False))
    times = [day.start + pd.Timedelta(minutes=day.period_minutes * edge) for edge in edges]
    if len(times) > 2 * _MAX_INTERVALS:
        hours = np.count_nonzero(mw) * day.period_h
        return f"for {hours:g} h in all from {format_interval(times[0], times[-1])}"
    return " and ".join(
        f"from {format_interval(start, end)}"
        for start, end in zip(times[::2], times[1::2], strict=True)
    )
