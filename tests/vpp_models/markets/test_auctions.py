"""The intraday auctions and aFRR: calendars, validation, clearing and settlement."""

from datetime import date, time

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from storage.config.markets import AfrrSettings
from vpp_models.markets.afrr import AfrrMarket
from vpp_models.markets.intraday import IntradayMarket
from vpp_models.markets.market import MarketPrices
from vpp_models.markets.orders import Order, Step
from vpp_models.markets.trades import Trade, build_trades_frame, sum_trades

START = pd.Timestamp("2026-02-03", tz="Europe/Madrid")
HALF_HOURS = vpp.Horizon(START, 2, 30)


def format_local(timestamp):
    return f"{timestamp.tz_convert('Europe/Madrid'):%d %H:%M}"


@pytest.mark.parametrize(
    ("market", "gate_closure", "publication_time"),
    [
        (IntradayMarket("ida1"), "25 15:00", "25 15:20"),
        (AfrrMarket(), "25 16:00", "25 16:30"),
        (AfrrMarket(time(17)), "25 17:00", "25 17:30"),
        (IntradayMarket("ida2"), "25 22:00", "25 22:20"),
        (IntradayMarket("ida3"), "26 10:00", "26 10:20"),
    ],
)
def test_gates_follow_madrid_time_across_clock_change(market, gate_closure, publication_time):
    auction = market.get_auction(date(2025, 10, 26))
    assert format_local(auction.gate_closure) == gate_closure
    assert format_local(auction.publication_time) == publication_time
    assert auction.horizon.periods == (48 if market.name == "ida3" else 100)


@pytest.mark.parametrize(
    ("day", "first_period"),
    [(date(2026, 2, 3), 49), (date(2026, 3, 29), 45), (date(2025, 10, 26), 53)],
)
def test_ida3_delivers_from_noon(day, first_period):
    horizon = IntradayMarket("ida3").get_auction(day).horizon
    elapsed = horizon.start - pd.Timestamp(day, tz="Europe/Madrid")
    assert (elapsed / pd.Timedelta(minutes=15) + 1, horizon.periods) == (first_period, 48)


def test_intraday_order_has_at_most_five_steps():
    market = IntradayMarket("ida2")
    horizon = market.get_auction(START.date()).horizon
    steps = tuple(Step(0, 5000.0 + index, 1.0) for index in range(6))
    capacity_mw = {("site", "sell"): 10}
    market.validate_orders([Order("site", "sell", steps[:5])], horizon, capacity_mw)
    with pytest.raises(vpp.BadInputError, match="5 steps"):
        market.validate_orders([Order("site", "sell", steps)], horizon, capacity_mw)


def test_period_without_result_trades_nothing():
    order = Order("site", "buy", (Step(0, 90.0, 4.0), Step(1, 90.0, 4.0)))
    market = IntradayMarket("ida1", cost_eur_per_mwh=1)
    prices = MarketPrices(HALF_HOURS, {"ida1": np.array([np.nan, 50])})
    ledger = market.settle_trades(market.clear_orders([order], prices), prices)
    assert (ledger.net_mwh, ledger.cash_eur) == (-2, -102)


@pytest.mark.parametrize(
    ("side", "step", "message"),
    [
        ("sell", Step(0, 1.0, 2.0), "side up or down"),
        ("up", Step(0, -1.0, 2.0), "from 0"),
        ("up", Step(0, 1.005, 2.0), "whole cents"),
        ("up", Step(0, 1.0, 2.25), "multiples of 0.5 MW"),
        ("up", Step(0, 1.0, 0.5), "at least 1 MW"),
        ("up", Step(0, 1.0, 11.0), "qualified 10 MW"),
        ("down", Step(0, 1.0, 1.0), "qualified 0 MW"),
    ],
)
def test_invalid_reserve_offer_is_rejected(side, step, message):
    with pytest.raises(vpp.BadInputError, match=message):
        AfrrMarket(mw_tick=0.5).validate_orders(
            [Order("site", side, (step,))], HALF_HOURS, {("site", "up"): 10}
        )


def test_reserve_directions_clear_and_settle_separately():
    blocks = (Step(0, 3.0, 4.0), Step(0, 8.0, 6.0))
    series = {
        "afrr-up": 10,
        "afrr-down": 5,
        "activation_up_share": 0.1,
        "activation_down_share": 0.5,
        "energy_up_eur_per_mwh": 100,
        "energy_down_eur_per_mwh": 20,
    }
    prices = MarketPrices(HALF_HOURS, {name: np.full(2, value) for name, value in series.items()})
    market = AfrrMarket()
    trades = market.clear_orders([Order("site", side, blocks) for side in ("up", "down")], prices)
    entries = market.settle_trades(trades, prices).entries
    totals = entries.groupby(["market", "component"])[["quantity_mwh", "cash_eur"]].sum()
    assert {key: row.tolist() for key, row in totals.iterrows()} == {
        ("afrr-up", "capacity"): [0, 50],
        ("afrr-up", "energy"): [0.5, 50],
        ("afrr-down", "capacity"): [0, 10],
        ("afrr-down", "energy"): [-1, -20],
    }


@pytest.mark.parametrize(
    ("horizon", "expected_mw", "expected_eur"),
    [
        (vpp.Horizon(START, 1, 60), [3], [70]),
        (vpp.Horizon(START, 4, 15), [2, 2, 4, 4], [5, 5, 30, 30]),
    ],
)
def test_trades_are_summed_on_any_period_length(horizon, expected_mw, expected_eur):
    trade = Trade("site", "ida1", np.array([2.0, 4]), np.array([10.0, 30]))
    (total,) = sum_trades(build_trades_frame([trade], HALF_HOURS), horizon)
    assert (total.mw.tolist(), total.cash_eur.tolist()) == (expected_mw, expected_eur)


@pytest.mark.parametrize(
    "keys", [{"gate_closure": "15:40"}, {"gate_closure": "20:00"}, {"lead_min": 41}]
)
def test_afrr_window_must_be_between_ida1_and_ida2(keys):
    with pytest.raises(ValueError, match="results of IDA1"):
        AfrrSettings(**keys)
