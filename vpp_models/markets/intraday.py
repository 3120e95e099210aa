"""The three intraday auctions, IDA1 to IDA3."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta

import pandas as pd

from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.ledger import Ledger
from vpp_models.markets.market import (
    Auction,
    Capacities,
    MarketPrices,
    build_delivery_horizon,
    clear_published_periods,
    get_market_time,
)
from vpp_models.markets.order_rules import validate_auction_orders
from vpp_models.markets.orders import Order
from vpp_models.markets.trades import post_energy, sum_trades

# By auction: the days from its gate closure to delivery, the gate closure, and the delivery start.
_CALENDAR = {
    "ida1": (1, time(15), time(0)),
    "ida2": (1, time(22), time(0)),
    "ida3": (0, time(10), time(12)),
}
_PUBLICATION_DELAY = pd.Timedelta(minutes=20)
_QUARTER_HOURS_FROM = date(2025, 3, 19)
_MAX_ABS_PRICE_EUR_PER_MWH = 9999.0
_MAX_STEPS = 5


@dataclass(frozen=True)
class IntradayMarket:
    """The intraday auction `name` for a price taker, with `cost_eur_per_mwh` on each MWh traded."""

    name: str
    cost_eur_per_mwh: float = 0.0

    def get_auction(self, delivery_date: date) -> Auction:
        """Return the auction that delivers until the end of `delivery_date`.

        >>> IntradayMarket("ida3").get_auction(date(2025, 10, 26)).horizon.periods
        48
        """
        lead_days, gate_time, start_time = _CALENDAR[self.name]
        gate_closure = get_market_time(delivery_date - timedelta(days=lead_days), gate_time)
        period_minutes = 15 if delivery_date >= _QUARTER_HOURS_FROM else 60
        return Auction(
            gate_closure,
            gate_closure + _PUBLICATION_DELAY,
            build_delivery_horizon(delivery_date, start_time, period_minutes),
            -_MAX_ABS_PRICE_EUR_PER_MWH,
            _MAX_ABS_PRICE_EUR_PER_MWH,
            price_tick=0.01,
            mw_tick=0.1,
            max_steps=_MAX_STEPS,
            has_complex_orders=False,
        )

    def validate_orders(
        self, orders: Sequence[Order], horizon: Horizon, capacity_mw: Capacities
    ) -> None:
        """Raise `BadInputError` for the first rule that `orders`, by market unit, break."""
        auction = self.get_auction(horizon.start.tz_convert(MARKET_TIMEZONE).date())
        validate_auction_orders(orders, horizon, auction, capacity_mw)

    def clear_orders(self, orders: Sequence[Order], prices: MarketPrices) -> pd.DataFrame:
        """Clear `orders` at the published prices, and return each owner's net trades."""
        return clear_published_periods(self.name, orders, prices)

    def settle_trades(self, trades: pd.DataFrame, prices: MarketPrices) -> Ledger:
        """Post the energy of `trades` at their own prices, and the pool cost on it."""
        horizon = prices.horizon
        return post_energy(sum_trades(trades, horizon), horizon, self.cost_eur_per_mwh)
