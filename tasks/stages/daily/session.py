"""What the stage of an auction after the day-ahead is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

from tasks.inputs.dispatch_history import SubmittedOrders
from tasks.inputs.state import StateEstimate
from tasks.inputs.trades import DayTrades
from tasks.stages.daily.forecast import DayForecast
from tasks.windows import Session
from vpp_models.base import Floats
from vpp_models.markets.market import Capacities
from vpp_models.markets.orders import Order
from vpp_models.notices import Notice


@dataclass(frozen=True)
class SessionInputs:
    """What is known when the orders of `session` are made.

    Attributes:
        forecast: The whole delivery date's.
        estimate: The state at the start of the session's delivery.
        record: The delivery date's orders in earlier auctions.
        trades: Their results, by period of the whole date.
        frozen: By unit, an hourly status over the whole date that it keeps at any price.
    """

    session: Session
    forecast: DayForecast
    estimate: StateEstimate
    record: SubmittedOrders
    trades: DayTrades
    frozen: Mapping[str, tuple[int, ...]]

    @property
    def periods(self) -> slice:
        """The session's periods among those of the date."""
        horizon = self.session.window.horizon
        elapsed = horizon.start - self.forecast.day.horizon.start
        first = elapsed // pd.Timedelta(minutes=horizon.period_minutes)
        return slice(first, first + horizon.periods)


@dataclass(frozen=True)
class SessionOffers:
    """One session's orders by asset. Periods are those of its window.

    Attributes:
        capacity_mw: The maximum that each market unit may offer on each side.
        price_paths: The scenarios of each clearing price, by the market of its trades.
        commitment: Each thermal unit's hourly status, if the auction has a result.
        activation_shares: By aFRR product, the expected activation.
    """

    orders: tuple[Order, ...]
    capacity_mw: Capacities
    price_paths: Mapping[str, Floats] = field(default_factory=dict)
    commitment: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    activation_shares: Mapping[str, Floats] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
