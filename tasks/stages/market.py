"""The stages of the auctions after the day-ahead, and the extension point for further ones.

A `MarketStage` builds one auction's orders. `decide_session` applies the point-in-time rules, so
that a live run and a replay build the same orders.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import pandas as pd

from storage.config.reader import PlantFile
from storage.store.runs import RunStore
from tasks.inputs.bundle import RunInputs
from tasks.inputs.dispatch_history import DispatchHistory, SubmittedOrders, get_published_prices
from tasks.inputs.period import Day
from tasks.inputs.prices import PRICES
from tasks.inputs.state import estimate_state
from tasks.inputs.trades import AuctionOrders, map_market_units
from tasks.stages.daily.auction_offers import build_afrr_offers, build_intraday_offers
from tasks.stages.daily.day_record import create_day_record
from tasks.stages.daily.forecast import build_day_forecast
from tasks.stages.daily.session import SessionInputs, SessionOffers
from tasks.stages.daily.weekly_commitment import get_frozen_commitment
from tasks.windows import Session, get_market_timetable
from vpp_models.errors import MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc
from vpp_models.markets.ledger import AFRR, DAY_AHEAD, INTRADAY_AUCTIONS
from vpp_models.markets.orders import build_order_table, split_into_market_periods
from vpp_models.notices import Notice

type OfferBuilder = Callable[[SessionInputs], SessionOffers]

# By market. `register_market_stage` adds further ones.
OFFER_BUILDERS: dict[str, OfferBuilder] = {
    **dict.fromkeys(INTRADAY_AUCTIONS, build_intraday_offers),
    AFRR: build_afrr_offers,
}


@dataclass(frozen=True)
class SessionDecision:
    """One session's validated orders, and what they were built from."""

    inputs: SessionInputs
    offers: SessionOffers
    submitted: AuctionOrders
    notices: tuple[Notice, ...]
    built_on: tuple[str, ...] = ()  # the directories of the stored runs that a live run used

    def build_order_table(self) -> pd.DataFrame:
        """Tabulate the orders by market period, numbered from the start of the market day."""
        window, auction = self.inputs.session
        orders, horizon = split_into_market_periods(
            self.submitted.unit_orders, window.horizon, auction.horizon.period_minutes
        )
        elapsed = horizon.start - get_day_start_utc(window.delivery_date)
        first_period = 1 + elapsed // pd.Timedelta(minutes=horizon.period_minutes)
        return build_order_table(orders, horizon, first_period).assign(market=window.stage)


def list_sessions(settings: PlantFile, delivery_date: date) -> list[Session]:
    """List the sessions of every enabled market for `delivery_date`, by issue time."""
    sessions = [
        session
        for name in dict.fromkeys(settings.markets)
        if name != DAY_AHEAD
        for session in get_market_timetable(name).list_sessions(settings, delivery_date)
    ]
    return sorted(sessions, key=lambda session: session.window.issue_time)


def decide_session(
    session: Session,
    inputs: RunInputs,
    history: DispatchHistory,
    record: SubmittedOrders | None,
    store: RunStore,
    commitment: Mapping[str, tuple[int, ...]] | None = None,
) -> SessionDecision:
    """Build and validate the orders of `session`, as of the issue time of `inputs`.

    Args:
        session: The auction and its window.
        inputs: The delivery date's inputs, with `WEEKLY_PLANS`.
        history: The orders and plans before the delivery date.
        record: The orders for the delivery date so far; None if there are none.
        store: Holds the seasonal targets.
        commitment: By unit, an hourly status over the day that it keeps at any price. By
            default, that of the weekly plan if `commitment = "weekly"`.
    """
    window, auction = session
    day = inputs.period
    assert isinstance(day, Day)
    forecast = build_day_forecast(day, inputs, store)
    history = replace(history, expects_orders=True)
    if record is None:
        opening = estimate_state(day, history, inputs[PRICES])
        record, _ = create_day_record(forecast, history, opening)
    record = _select_earlier_auctions(record, session, day)
    trades = record.load_trades(
        day.settings,
        day.horizon,
        partial(get_published_prices, inputs[PRICES]),
        day.issue_time,
        is_simulated=history.is_simulated,
    )
    history = replace(history, orders=(*history.orders, record))
    estimate = estimate_state(day, history, inputs[PRICES], window.delivery_start)
    frozen, frozen_notices = get_frozen_commitment(inputs)
    session_inputs = SessionInputs(
        session, forecast, estimate, record, trades, commitment or frozen
    )
    offers = OFFER_BUILDERS[window.stage](session_inputs)

    horizon = window.horizon
    submitted = AuctionOrders(
        window.stage,
        horizon.start,
        horizon.periods,
        horizon.period_minutes,
        auction.publication_time,
        auction.max_steps,
        map_market_units(forecast.plant),
        offers.orders,
        dict(offers.commitment),
        {
            name: mw.mean(axis=0)[session_inputs.periods].tolist()
            for name, mw in forecast.weather.available_mw.items()
        },
        {product: shares.tolist() for product, shares in offers.activation_shares.items()},
    )
    market = get_market_timetable(window.stage).get_market(day.settings)
    market.validate_orders(submitted.unit_orders, horizon, offers.capacity_mw)
    notices = (
        *forecast.notices,
        *trades.notices,
        *estimate.notices,
        *frozen_notices,
        *offers.notices,
    )
    return SessionDecision(session_inputs, offers, submitted, tuple(dict.fromkeys(notices)))


def _select_earlier_auctions(
    record: SubmittedOrders, session: Session, day: Day
) -> SubmittedOrders:
    """Keep the auctions of `record` that are published before the gate closure of `session`.

    Raise `MissingDataError` if one is not yet published, since the position is then unknown.
    """
    earlier = tuple(
        each for each in record.auctions if each.is_published(session.auction.gate_closure)
    )
    for auction in (record.get_day_ahead_auction(day.settings), *earlier):
        if not auction.is_published(day.issue_time):
            local_time = pd.Timestamp(auction.publication_time).tz_convert(MARKET_TIMEZONE)
            raise MissingDataError(
                f"the {session.window.stage} orders start from the {auction.market} trades, which "
                f"are not published until {local_time:%Y-%m-%d %H:%M} in Madrid; run it after that"
            )
    return replace(record, auctions=earlier)
