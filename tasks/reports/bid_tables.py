"""Convert one day's bids to the store's tables."""

from collections.abc import Sequence

import pandas as pd

from vpp_models.horizon import Horizon
from vpp_models.papers.bidding.pareto import (
    CVAR,
    NARROWNESS,
    OBJECTIVE,
    PROFIT,
    Bid,
    flag_efficient_bids,
)
from vpp_models.papers.bidding.tree import Tree


def build_bid_tables(tree: Tree, bids: Sequence[Bid], chosen: int) -> dict[str, pd.DataFrame]:
    """Tabulate every solved point, and the curves, modes and branches of `bids[chosen]`."""
    return {
        "curves": _build_curve_table(bids[chosen], tree.horizon),
        "modes": _build_mode_table(bids[chosen], tree.horizon),
        "points": _build_point_table(bids, chosen),
        "branches": _build_branch_table(bids[chosen], tree),
    }


def _build_curve_table(bid: Bid, horizon: Horizon) -> pd.DataFrame:
    rows = [
        {"time": time, "step": step, "price_eur_per_mwh": price, "net_sold_mw": net_sold_mw}
        for time, points in zip(horizon.times, bid.curves.points, strict=True)
        for step, (price, net_sold_mw) in enumerate(points, start=1)
    ]
    return pd.DataFrame(rows)


def _build_mode_table(bid: Bid, horizon: Horizon) -> pd.DataFrame:
    hours = horizon.times[horizon.hour_edges[:-1]]
    rows = [
        {"asset": asset, "mode": mode, "time": time, "on": is_on}
        for (asset, mode), on in bid.switches.items()
        for time, is_on in zip(hours, on, strict=True)
    ]
    return pd.DataFrame(rows)


def _build_point_table(bids: Sequence[Bid], chosen: int) -> pd.DataFrame:
    is_efficient = flag_efficient_bids(bids)
    rows = [
        {
            "method": bid.method,
            "status": bid.status,
            "chosen": position == chosen,
            "efficient": is_efficient[position],
            "expected_profit_eur": bid.goals_eur[PROFIT],
            "cvar_eur": bid.goals_eur[CVAR],
            "half_width_eur": abs(bid.goals_eur[NARROWNESS]),
            "objective_eur": bid.goals_eur[OBJECTIVE],
            "seconds": bid.seconds,
        }
        for position, bid in enumerate(bids)
    ]
    return pd.DataFrame(rows)


def _build_branch_table(bid: Bid, tree: Tree) -> pd.DataFrame:
    rows = [
        {
            "scenario": scenario,
            "probability": probability,
            "time": time,
            "price_eur_per_mwh": tree.day_ahead.price_eur_per_mwh[scenario, period],
            "day_ahead_mw": bid.series["day_ahead"][scenario, period],
            "intraday_mw": bid.series["intraday"][scenario, period],
            "demand_response_mw": bid.series["demand_response"][scenario, period],
        }
        for scenario, probability in enumerate(tree.day_ahead.probability)
        for period, time in enumerate(tree.horizon.times)
    ]
    return pd.DataFrame(rows)
