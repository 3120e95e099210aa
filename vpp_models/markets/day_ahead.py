"""OMIE's day-ahead market."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE, QUARTER_HOURS_FROM, Horizon
from vpp_models.markets.forward import get_price_limits_eur_per_mwh
from vpp_models.markets.ledger import DAY_AHEAD, Ledger
from vpp_models.markets.market import Auction, Capacities, MarketPrices, clear_as_price_taker
from vpp_models.markets.order_rules import validate_auction_orders
from vpp_models.markets.orders import MAX_STEPS, Order
from vpp_models.markets.trades import post_energy, sum_trades

_GATE_CLOSURE = time(12)
_PUBLICATION_TIME = time(13)


@dataclass(frozen=True)
class DayAheadMarket:
    """The day-ahead auction for a price taker, with `cost_eur_per_mwh` on each MWh traded."""

    cost_eur_per_mwh: float = 0.0
    name: str = DAY_AHEAD

    def get_auction(self, delivery_date: date) -> Auction:
        """Return the auction that closes at noon in Madrid on the day before `delivery_date`."""
        period_minutes = 15 if delivery_date >= QUARTER_HOURS_FROM else 60
        horizon = Horizon.days(delivery_date, 1, MARKET_TIMEZONE, period_minutes)
        trading_date = delivery_date - timedelta(days=1)
        gate_closure, publication_time = (
            pd.Timestamp(datetime.combine(trading_date, local), tz=MARKET_TIMEZONE).tz_convert(
                "UTC"
            )
            for local in (_GATE_CLOSURE, _PUBLICATION_TIME)
        )
        (min_price,), (max_price,) = get_price_limits_eur_per_mwh(horizon.times[:1])
        return Auction(
            gate_closure,
            publication_time,
            horizon,
            float(min_price),
            float(max_price),
            price_tick=0.01,
            mw_tick=0.1,
            max_steps=MAX_STEPS,
        )

    def validate_orders(
        self, orders: Sequence[Order], horizon: Horizon, capacity_mw: Capacities
    ) -> None:
        """Raise `BadInputError` for the first rule that `orders`, by market unit, break."""
        self.build_validated_table(orders, horizon, capacity_mw)

    def build_validated_table(
        self, orders: Sequence[Order], horizon: Horizon, capacity_mw: Capacities
    ) -> pd.DataFrame:
        """Tabulate `orders` by market period, and validate them as `validate_orders` does."""
        auction = self.get_auction(horizon.start.tz_convert(MARKET_TIMEZONE).date())
        return validate_auction_orders(orders, horizon, auction, capacity_mw)

    def clear_orders(self, orders: Sequence[Order], prices: MarketPrices) -> pd.DataFrame:
        """Clear `orders` at the published prices, and return each owner's net trades."""
        return clear_as_price_taker(self.name, orders, prices)

    def settle_trades(self, trades: pd.DataFrame, prices: MarketPrices) -> Ledger:
        """Post the energy of `trades` at their own prices, and the pool cost on it."""
        horizon = prices.horizon
        return post_energy(sum_trades(trades, horizon), horizon, self.cost_eur_per_mwh)


def compute_market_cash_eur(orders: Iterable[Order], prices: Floats, horizon: Horizon) -> Floats:
    """Compute sales less purchases, before costs, for `prices` by scenario and period."""
    cash_eur = np.zeros(len(prices))
    for order in orders:
        sold_mw, _ = order.clear(prices, horizon.period_h)
        cash_eur += (sold_mw * prices).sum(axis=1) * horizon.period_h
    return cash_eur
