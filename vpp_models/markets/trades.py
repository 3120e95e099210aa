"""The trades frame: a row for each time, unit and market, with `mw` sold and its `price`.

`time` is the start of a period in UTC, and a purchase has negative `mw`. A row lasts
`duration_h`, so it can be settled on periods of another length.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.ledger import ENERGY, POOL_COST, Ledger, Posting

_ANY_HORIZON = Horizon(pd.Timestamp("2000-01-01", tz="UTC"), 1)


class Trade(NamedTuple):
    """The power that `unit` sells in `market`, and its price, by period."""

    unit: str
    market: str
    mw: Floats
    price: Floats  # EUR/MWh for energy, EUR/MW/h for capacity


class TradeTotal(NamedTuple):
    """The sum of the rows of one unit in one market, by period."""

    unit: str
    market: str
    mw: Floats
    cash_eur: Floats  # mw x price x period_h


def build_trades_frame(trades: Iterable[Trade], horizon: Horizon) -> pd.DataFrame:
    """Build the trades frame, with a row for each of `trades` in each period of `horizon`."""
    series = list(trades)
    periods = horizon.periods
    return pd.DataFrame(
        {
            "time": horizon.times[np.tile(np.arange(periods), len(series))],
            "unit": np.repeat(np.array([trade.unit for trade in series], str), periods),
            "market": np.repeat(np.array([trade.market for trade in series], str), periods),
            "mw": np.concatenate([[], *(trade.mw for trade in series)]) + 0.0,
            "price": np.concatenate([[], *(trade.price for trade in series)]),
            "duration_h": np.full(periods * len(series), horizon.period_h),
        }
    )


def concat_trades(trades: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate trades frames. With no rows, return the empty frame."""
    frames = [frame for frame in trades if len(frame)]
    return pd.concat(frames, ignore_index=True) if frames else build_trades_frame([], _ANY_HORIZON)


def build_trades_table(trades: pd.DataFrame) -> pd.DataFrame:
    """Convert `trades` to the stored table, which has `cash_eur` in place of `price`."""
    cash_eur = trades["mw"] * trades["price"] * trades["duration_h"] + 0.0
    return trades.drop(columns="price").assign(cash_eur=cash_eur)


def sum_trades(trades: pd.DataFrame, horizon: Horizon) -> Iterator[TradeTotal]:
    """Sum `trades` by unit, market and period of `horizon`, skipping what is outside it.

    A row counts in each period by the time that they overlap. Raise `BadInputError` for a row that
    is not aligned with the periods, or whose value is not finite.
    """
    if trades.empty:
        return
    offsets = trades["time"].to_numpy("datetime64[ns]") - horizon.start.to_datetime64()
    start_h = offsets / np.timedelta64(1, "h")
    duration_h = trades["duration_h"].to_numpy(float)
    edges_h = horizon.period_h * np.arange(horizon.periods + 1)
    is_inside = (start_h < edges_h[-1]) & (start_h + duration_h > 0)
    mw = trades["mw"].to_numpy(float)
    eur_per_h = mw * trades["price"].to_numpy(float)
    is_aligned = start_h % np.minimum(duration_h, horizon.period_h) == 0
    is_invalid = is_inside & ~(is_aligned & np.isfinite(eur_per_h))
    if is_invalid.any():
        row = trades.iloc[int(is_invalid.argmax())]
        raise BadInputError(
            f"cannot settle the trade of unit={row['unit']!r} in market={row['market']!r} with "
            f"time={row['time']}, mw={row['mw']} and price={row['price']}: expected finite values "
            f"at the start of a period of {horizon.period_minutes} minutes"
        )
    units, markets = trades["unit"].to_numpy(), trades["market"].to_numpy()
    for unit, market in dict.fromkeys(zip(units[is_inside], markets[is_inside], strict=True)):
        rows = is_inside & (units == unit) & (markets == market)
        elapsed_h = np.clip(edges_h - start_h[rows, None], 0, duration_h[rows, None])
        overlap_h = np.diff(elapsed_h, axis=1)
        net_mw = mw[rows] @ overlap_h / horizon.period_h
        yield TradeTotal(unit, market, net_mw, eur_per_h[rows] @ overlap_h)


def post_energy(
    totals: Iterable[TradeTotal], horizon: Horizon, cost_eur_per_mwh: float = 0.0
) -> Ledger:
    """Post `totals` as physical energy, with `cost_eur_per_mwh` on each MWh sold or bought."""
    postings = []
    for unit, market, mw, cash_eur in totals:
        quantity_mwh = mw * horizon.period_h
        postings.append(Posting(horizon, unit, market, ENERGY, quantity_mwh, cash_eur))
        if cost_eur_per_mwh:
            cost_eur = cost_eur_per_mwh * np.abs(quantity_mwh)
            postings.append(Posting.from_cash(horizon, unit, market, POOL_COST, -cost_eur))
    return Ledger(tuple(postings))
