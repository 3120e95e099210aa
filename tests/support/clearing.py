"""Clear a table of hourly orders by the market's rules, independently of the product."""

from tests.support.auditor import clear_order_mw


def clear_steps_mw(orders, prices):
    """Return the power that each step sells, which is negative for a purchase."""
    sold_mw = orders["mw"] * 0.0
    for _, steps in orders.groupby(["unit", "side"]):
        sold_mw[steps.index] = clear_order_mw(steps, prices, dict.fromkeys(steps["time"], 1))
    return sold_mw


def compute_reference_cash_eur(orders, prices):
    """Return sales less purchases."""
    return (clear_steps_mw(orders, prices) * prices.reindex(orders["time"]).to_numpy()).sum()
