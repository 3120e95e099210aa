"""The `Market` protocol: an auction's calendar and limits, clearing, and settlement."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Protocol

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc
from vpp_models.markets.ledger import Ledger
from vpp_models.markets.orders import Order, clear_by_owner
from vpp_models.markets.trades import Trade, build_trades_frame

type Capacities = Mapping[tuple[str, str], float]  # MW by unit and side


@dataclass(frozen=True)
class Auction:
    """One session of a market. Times are in UTC, and None means no such limit."""

    gate_closure: pd.Timestamp
    publication_time: pd.Timestamp  # when the results are known
    horizon: Horizon  # the delivery periods
    min_price: float = -np.inf
    max_price: float = np.inf
    price_tick: float | None = None
    mw_tick: float | None = None
    max_steps: int | None = None  # in each period of an order
    has_complex_orders: bool = True


def get_market_time(day: date, local_time: time) -> pd.Timestamp:
    """Convert `local_time` in Madrid on `day` to UTC."""
    return pd.Timestamp(datetime.combine(day, local_time), tz=MARKET_TIMEZONE).tz_convert("UTC")


def build_delivery_horizon(day: date, start_time: time, period_minutes: int) -> Horizon:
    """Build the periods from `start_time` in Madrid until the end of `day`."""
    start = get_market_time(day, start_time)
    duration = get_day_start_utc(day + timedelta(days=1)) - start
    return Horizon(start, duration // pd.Timedelta(minutes=period_minutes), period_minutes)


@dataclass(frozen=True)
class MarketPrices:
    """Published prices by period of `horizon`. A market's clearing price is under its name."""

    horizon: Horizon
    by_name: Mapping[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        if name not in self.by_name:
            raise BadInputError(f"no prices for {name!r}; there are {sorted(self.by_name)}")
        prices = np.asarray(self.by_name[name], dtype=float)
        if prices.shape != (self.horizon.periods,) or not np.isfinite(prices).all():
            raise BadInputError(
                f"prices for {name!r} have shape {prices.shape} with {np.isfinite(prices).sum()} "
                f"finite values; expected one for each of {self.horizon.periods} periods"
            )
        return prices


class Market(Protocol):
    """A venue that clears orders into trades, and settles its trades into a ledger."""

    @property
    def name(self) -> str:
        """The value of the `market` column in its trades and ledger entries."""

    def get_auction(self, delivery_date: date) -> Auction:
        """Return the auction that delivers on `delivery_date`."""

    def validate_orders(
        self, orders: Sequence[Order], horizon: Horizon, capacity_mw: Capacities
    ) -> None:
        """Raise `BadInputError` if `orders`, by period of `horizon`, break a market rule."""

    def clear_orders(self, orders: Sequence[Order], prices: MarketPrices) -> pd.DataFrame:
        """Clear `orders` at `prices`, and return the trades frame."""

    def settle_trades(self, trades: pd.DataFrame, prices: MarketPrices) -> Ledger:
        """Settle this market's `trades` over `prices.horizon`."""


def clear_as_price_taker(
    market: str, orders: Sequence[Order], prices: MarketPrices
) -> pd.DataFrame:
    """Clear `orders` at `prices[market]`, and return each owner's net trades."""
    price = prices[market]
    cleared_mw = clear_by_owner(orders, price, prices.horizon)
    trades = (Trade(unit, market, mw, price) for unit, mw in cleared_mw.items())
    return build_trades_frame(trades, prices.horizon)


def clear_published_periods(
    market: str, orders: Sequence[Order], prices: MarketPrices
) -> pd.DataFrame:
    """Clear simple `orders` as a price taker. A period whose price is NaN has no trades row."""
    horizon = prices.horizon
    is_missing = np.isnan(prices.by_name[market])
    filled = MarketPrices(horizon, {market: np.where(is_missing, 0.0, prices.by_name[market])})
    trades = clear_as_price_taker(market, orders, filled)
    return trades[~trades["time"].isin(horizon.times[is_missing])].reset_index(drop=True)
