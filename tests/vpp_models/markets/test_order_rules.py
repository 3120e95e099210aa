"""The checker of orders and market units, against each rule and against a real order book."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.portfolios import make_battery
from vpp_models.markets.day_ahead import DayAheadMarket
from vpp_models.markets.order_rules import find_market_violations, validate_auction_orders
from vpp_models.markets.orders import Order, Step, build_order_table, merge_unit_orders
from vpp_models.portfolio.market_units import validate_market_units

AUCTION = DayAheadMarket().get_auction(date(2025, 6, 21))
DAY = AUCTION.horizon
COMPLEX = Order("gas", "sell", (Step(0, 10, 5, 5), Step(0, 20, 5)), 100)
CAPACITY_MW = {("gas", "sell"): 10}


@pytest.mark.parametrize(
    ("changes", "rule"),
    [
        ({"price_eur_per_mwh": [10.001, 20]}, "28.1.f.3"),
        ({"price_eur_per_mwh": [np.nan, 20]}, "28.1.f.3"),
        ({"price_eur_per_mwh": [-500.01, 20]}, "Annex 3"),
        ({"price_eur_per_mwh": [10, 4000.01]}, "Annex 3"),
        ({"price_eur_per_mwh": [20, 20]}, "28.4.4.2.a"),
        ({"price_eur_per_mwh": [20, 10]}, "28.4.4.2.a"),
        ({"mw": [5, 0.15]}, "28.1.f.2"),
        ({"mw": [5, 0]}, "28.1.f.2"),
        ({"mw": [5, 5.1]}, "28.4.4.1"),
        ({"unit": "unknown"}, "28.4.4.1"),
        ({"period": [2, 2]}, "28.1.f.1"),
        ({"time": DAY.end}, "28.1.f.1"),
        ({"fixed_term_eur": [100, 101]}, "one order"),
        ({"fixed_term_eur": 100.58}, "28.1.g.1"),
        ({"type": "simple"}, "Annex 1, 2.1"),
        ({"min_accept_mw": [5.05, 0]}, "28.1.g.2"),
        ({"min_accept_mw": [10.1, 0]}, "28.4.4.2.d"),
    ],
)
def test_checker_names_only_the_violated_rule(changes, rule):
    table = build_order_table([COMPLEX], DAY).assign(**changes)
    (violation,) = find_market_violations(table, AUCTION, CAPACITY_MW)
    assert rule in violation


@pytest.mark.parametrize(
    ("limits", "rule"),
    [
        ({"max_steps": 1}, "at most 1 steps"),
        ({"has_complex_orders": False}, "type is simple"),
        ({"max_price": 15}, "to 15 EUR"),
        ({"mw_tick": 2}, "multiple of 2"),
    ],
)
def test_checker_takes_limits_from_auction(limits, rule):
    assert len(validate_auction_orders([COMPLEX], DAY, AUCTION, CAPACITY_MW)) == 2
    with pytest.raises(vpp.BadInputError, match=rule):
        validate_auction_orders([COMPLEX], DAY, replace(AUCTION, **limits), CAPACITY_MW)


@pytest.mark.parametrize(("day", "first"), [("2025-10-25", 49), ("2025-10-26", 53)])
def test_afternoon_auction_is_numbered_from_day_start(day, first):
    noon = pd.Timestamp(f"{day} 12:00", tz="Europe/Madrid")
    auction = replace(AUCTION, horizon=vpp.Horizon(noon, 48, 15))
    table = validate_auction_orders([COMPLEX], vpp.Horizon(noon, 12), auction, CAPACITY_MW)
    assert table["period"].unique().tolist() == list(range(first, first + 4))


def test_merged_order_keeps_its_power_within_25_steps():
    orders = [Order(f"cell {index}", "sell", (Step(0, 10.0 + index, 0.1),)) for index in range(30)]
    capacity_mw = {("site", "sell"): 3}
    table = validate_auction_orders(
        merge_unit_orders("site", orders, DAY), DAY, AUCTION, capacity_mw
    )
    assert (len(table), table["mw"].sum()) == (25, pytest.approx(3))
    unmerged = build_order_table(orders, DAY).assign(unit="site")
    assert "at most 25 steps" in find_market_violations(unmerged, AUCTION, capacity_mw)[0]


def test_real_order_book_passes_every_rule(real):
    book = pd.read_csv(real / "data/market/omie_offers_20250621.csv.gz", parse_dates=["time_utc"])
    book = book[book["block"] == 0].rename(  # a block order is another product
        columns={"time_utc": "time", "price_eur_mwh": "price_eur_per_mwh", "power_mw": "mw"}
    )
    conditions = book.groupby("offer")[["fixed_term_eur", "min_accept_mw"]].transform("max")
    book["type"] = np.where(conditions.any(axis=1), "sco", "simple")
    assert book.groupby("type")["offer"].nunique().to_dict() == {"sco": 30, "simple": 2501}
    capacity_mw = book.groupby(["unit", "side"])["max_power_mw"].first().to_dict()
    assert find_market_violations(book, AUCTION, capacity_mw) == []


@pytest.mark.parametrize(
    ("first", "second", "load", "message"),
    [
        ({"unit": "V", "purchase_unit": "C"}, {"unit": "V"}, {"purchase_unit": "mill"}, None),
        ({"unit": "V"}, {}, {"unit": "V"}, "a load and a generator"),
        ({"unit": "V", "purchase_unit": "C"}, {"unit": "V", "purchase_unit": "D"}, {}, "same one"),
        ({"purchase_unit": "C"}, {"purchase_unit": "C"}, {}, "one order for each code"),
        ({"purchase_unit": "first"}, {}, {}, "also the market unit of 'first'"),
        ({"purchase_unit": "mill"}, {}, {}, "also the market unit of 'mill'"),
    ],
)
def test_each_code_has_one_activity_and_one_order(first, second, load, message):
    plant = vpp.Plant(
        battery=[make_battery(name="first", **first), make_battery(name="second", **second)],
        load=[{"name": "mill", "power_mw": 5, **load}],
    )
    if message is None:
        assert validate_market_units(plant) is None
    else:
        with pytest.raises(vpp.BadInputError, match=message):
            validate_market_units(plant)
