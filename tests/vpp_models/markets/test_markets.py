"""The markets' calendars, validation, clearing and settlement, against results computed by hand."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.plants import START, make_contract
from vpp_models.markets.day_ahead import DayAheadMarket
from vpp_models.markets.forward_market import ForwardMarket
from vpp_models.markets.imbalance import ImbalanceMarket
from vpp_models.markets.market import MarketPrices
from vpp_models.markets.orders import Order, Step
from vpp_models.markets.trades import Trade, build_trades_frame

HALF_HOURS = vpp.Horizon(START, 2, 30)
PRICES = MarketPrices(HALF_HOURS, {"day-ahead": np.array([40.0, 10.0])})


@pytest.mark.parametrize(
    ("day", "gate_closure", "periods", "min_price"),
    [
        ("2025-03-30", "2025-03-29 11:00", 23, -500),
        ("2025-03-31", "2025-03-30 10:00", 24, -500),
        ("2025-10-26", "2025-10-25 10:00", 100, -500),
        ("2026-05-29", "2026-05-28 10:00", 96, -600),
    ],
)
def test_day_ahead_closes_at_noon_in_madrid(day, gate_closure, periods, min_price):
    auction = DayAheadMarket().get_auction(date.fromisoformat(day))
    assert auction.gate_closure == pd.Timestamp(gate_closure, tz="UTC")
    assert auction.publication_time - auction.gate_closure == pd.Timedelta(hours=1)
    assert (auction.horizon.periods, auction.min_price) == (periods, min_price)


def test_day_ahead_validation_names_the_rule():
    day = DayAheadMarket().get_auction(date(2025, 6, 10)).horizon
    orders = [Order("gas", "sell", (Step(0, 10, 5),))]
    DayAheadMarket().validate_orders(orders, day, {("gas", "sell"): 5})
    with pytest.raises(vpp.BadInputError, match=r"'gas' .*capacity\) in period 1"):
        DayAheadMarket().validate_orders(orders, day, {("gas", "sell"): 4})


def test_day_ahead_clears_by_limit_price_and_charges_cost_on_both_sides():
    orders = [
        Order("site", "sell", (Step(0, 30, 6), Step(1, 30, 6))),
        Order("site", "buy", (Step(0, 20, 4), Step(1, 20, 4))),
    ]
    market = DayAheadMarket(cost_eur_per_mwh=2)
    trades = market.clear_orders(orders, PRICES)
    assert trades[["mw", "price"]].to_numpy().tolist() == [[6, 40], [-4, 10]]
    ledger = market.settle_trades(trades, PRICES)
    assert ledger.entries["cash_eur"].tolist() == [120, -6, -20, -4]
    assert (ledger.net_mwh, ledger.gross_mwh, ledger.cash_eur) == (1, 5, 90)


@pytest.mark.parametrize(
    ("limit", "mw", "cash_eur"), [(50, 7.5, 4 * 60 + 3 * 50), (55, 9, 4 * 60), (61, 9, 0)]
)
def test_forward_order_fills_whole_lots_within_its_limit(limit, mw, cash_eur):
    quoted = make_contract(sell=[(5, 50), (4, 60)], lot_mw=1)
    market = ForwardMarket((quoted,))
    trades = market.clear_orders([Order(quoted.name, "sell", (Step(0, limit, mw),))], PRICES)
    assert market.settle_trades(trades, PRICES).cash_eur == pytest.approx(cash_eur)


@pytest.mark.parametrize("market", [ForwardMarket(), ImbalanceMarket()])
def test_market_rejects_order_that_it_cannot_clear(market):
    with pytest.raises(vpp.BadInputError, match="order"):
        market.clear_orders([Order("gas", "sell", (Step(0, 10, 5),))], PRICES)


def test_settlement_sums_repeated_trades_and_skips_other_horizons():
    longer = vpp.Horizon(START - pd.Timedelta(minutes=30), 4, 30)
    trades = [Trade("site", "day-ahead", np.full(4, 2.0), np.full(4, eur)) for eur in (10.0, 30.0)]
    ledger = DayAheadMarket().settle_trades(build_trades_frame(trades, longer), PRICES)
    assert (ledger.net_mwh, ledger.cash_eur) == (4, 80)


@pytest.mark.parametrize(("offset_minutes", "price"), [(15, 10.0), (0, np.nan)])
def test_settlement_rejects_misaligned_periods_and_missing_prices(offset_minutes, price):
    start = START + pd.Timedelta(minutes=offset_minutes)
    trade = Trade("site", "day-ahead", np.ones(2), np.full(2, price))
    trades = build_trades_frame([trade], vpp.Horizon(start, 2, 30))
    with pytest.raises(vpp.BadInputError, match="unit='site' in market='day-ahead'"):
        DayAheadMarket().settle_trades(trades, PRICES)


@pytest.mark.parametrize("by_name", [{}, {"day-ahead": [1.0]}, {"day-ahead": [1.0, np.nan]}])
def test_clearing_rejects_incomplete_prices(by_name):
    with pytest.raises(vpp.BadInputError, match="prices for 'day-ahead'"):
        DayAheadMarket().clear_orders([], MarketPrices(HALF_HOURS, by_name))
