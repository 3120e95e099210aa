"""A toy capacity market with three auctions a day, and a stage that offers battery headroom in it.

No product code names either, so they test the extension point for further markets.
"""

from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from tasks.stages.daily.session import SessionOffers
from tasks.stages.market_orders import register_market_stage, unregister_market_stage
from tasks.windows import MarketTimetable
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.ledger import DAY_AHEAD, Ledger, Posting
from vpp_models.markets.market import Auction, clear_as_price_taker
from vpp_models.markets.orders import Order, Step
from vpp_models.markets.trades import sum_trades

CAPACITY = "toy-capacity"
LIMIT_EUR_PER_MW_H = 5.0
_BLOCK_START_HOURS = (0, 8, 16)
_HOUR = pd.Timedelta(hours=1)


def compute_capacity_prices(times):
    """Return the price in EUR/MW/h, which is the local hour."""
    return np.asarray(pd.DatetimeIndex(times).tz_convert(MARKET_TIMEZONE).hour, float)


class CapacityMarket:
    """Pay for available power. Each block's gate closes two hours before its delivery."""

    name = CAPACITY

    def list_auctions(self, delivery_date):
        boundaries = [
            *(datetime.combine(delivery_date, time(hour)) for hour in _BLOCK_START_HOURS),
            datetime.combine(delivery_date + timedelta(days=1), time()),
        ]
        utc_times = pd.DatetimeIndex(boundaries, tz=MARKET_TIMEZONE).tz_convert("UTC")
        return [
            Auction(start - 2 * _HOUR, start - _HOUR, Horizon(start, (end - start) // _HOUR))
            for start, end in pairwise(utc_times)
        ]

    def get_auction(self, delivery_date):
        return self.list_auctions(delivery_date)[0]

    def validate_orders(self, orders, horizon, capacity_mw):
        for order in orders:
            max_mw = capacity_mw[order.owner, order.side]
            if order.sum_offered_mw(horizon.periods).max() > max_mw:
                raise BadInputError(f"unit={order.owner!r} offers more than {max_mw} MW")

    def clear_orders(self, orders, prices):
        return clear_as_price_taker(self.name, orders, prices)

    def settle_trades(self, trades, prices):
        horizon = prices.horizon
        return Ledger(
            tuple(
                Posting.from_cash(horizon, total.unit, self.name, "capacity", total.cash_eur)
                for total in sum_trades(trades, horizon)
            )
        )


class CapacityStage(MarketTimetable):
    """Offer each battery's power that its day-ahead trade leaves unused."""

    def __init__(self):
        super().__init__(CAPACITY)
        self.market = CapacityMarket()
        self.calls = []  # the argument of each call of build_offers

    def get_market(self, settings):
        return self.market

    def list_auctions(self, settings, delivery_date):
        return self.market.list_auctions(delivery_date)

    def build_offers(self, inputs):
        self.calls.append(inputs)
        horizon = inputs.session.window.horizon
        totals = sum_trades(inputs.trades.trades, horizon)
        traded_mw = {total.unit: total.mw for total in totals if total.market == DAY_AHEAD}
        orders = []
        capacity_mw = {}
        for battery in inputs.forecast.plant.battery:
            unit = battery.market_unit
            capacity_mw[unit, "sell"] = battery.power_mw
            headroom_mw = battery.power_mw - np.abs(traded_mw.get(unit, np.zeros(horizon.periods)))
            steps = tuple(
                Step(period, LIMIT_EUR_PER_MW_H, float(mw))
                for period, mw in enumerate(headroom_mw.round(1))
                if mw > 0
            )
            if steps:
                orders.append(Order(battery.name, "sell", steps))
        return SessionOffers(tuple(orders), capacity_mw)


@contextmanager
def register_capacity_stage():
    """Register a `CapacityStage` for the block, and yield it."""
    stage = CapacityStage()
    register_market_stage(
        stage,
        lambda inputs: stage.build_offers(inputs),  # noqa: PLW0108 (a test may replace the method)
        lambda _, horizon: {CAPACITY: compute_capacity_prices(horizon.times)},
    )
    try:
        yield stage
    finally:
        unregister_market_stage(stage.name)
