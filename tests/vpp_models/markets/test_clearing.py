"""Clearing and collateral, against results computed by hand from OMIE's rules."""

import numpy as np
import pytest

from vpp_models.markets.orders import Order, Step, compute_collateral_eur

# 100 MW at 60 is the minimum volume of both periods; 50 MW more is offered at 80.
STEPS = (Step(0, 80, 50), Step(0, 60, 100, 100), Step(1, 60, 100, 100), Step(1, 80, 50))


@pytest.mark.parametrize(
    ("prices", "expected_mw"),
    [
        ([50, 100], [100, 150]),  # the surplus is -1,000 + 4,000 + 1,000
        ([40, 100], [100, 150]),  # exactly the fixed term
        ([39.99, 100], [0, 0]),
        ([80, 70], [150, 100]),
    ],
)
def test_accepted_complex_sale_gets_minimum_volume_below_its_limit(prices, expected_mw):
    sold_mw, is_accepted = Order("gas", "sell", STEPS, 3000).clear(np.array([prices], float), 1)
    assert sold_mw.tolist() == [expected_mw]
    assert is_accepted.tolist() == [any(expected_mw)]


def test_minimum_volume_fills_steps_in_merit_order():
    order = Order("gas", "sell", (Step(0, 90, 50), Step(0, 60, 100, 120), Step(0, 80, 50)), 0)
    matched_mw, surplus_eur = order.match(np.array([[50.0], [85.0]]), 0.25)
    assert matched_mw.tolist() == [[120], [150]]
    assert surplus_eur.tolist() == [(-10 * 100 - 30 * 20) / 4, (25 * 100 + 5 * 50) / 4]


def test_complex_purchase_pays_at_most_fixed_term_above_its_limits():
    order = Order("pump", "buy", (Step(0, 20, 10, 10),), 50)
    sold_mw, _ = order.clear(np.array([[25.0], [25.01]]), 1)
    assert sold_mw.tolist() == [[-10], [0]]


@pytest.mark.parametrize("side", ["up", "down"])
def test_reserve_clears_as_a_sale(side):
    sold_mw, _ = Order("unit", side, (Step(0, 5, 10),)).clear(np.array([[5.0], [4.0]]), 1)
    assert sold_mw.tolist() == [[10], [0]]


def test_order_without_steps_clears_nothing():
    assert Order("unit", "sell", ()).clear(np.ones((1, 2)), 1)[0].tolist() == [[0, 0]]


@pytest.mark.parametrize(
    ("order", "expected_eur"),
    [
        (Order("gas", "sell", STEPS, 3000), 0),
        (Order("pump", "buy", (Step(0, -1, 10),)), 0),
        (Order("pv", "sell", (Step(0, -10, 4), Step(0, -8, 4), Step(0, 5, 99))), 8 * 8),
        (Order("pv", "sell", (Step(0, -100, 4), Step(0, -8, 4), Step(1, -1, 4))), 400 + 4),
        (Order("pump", "buy", (Step(0, 30, 10), Step(0, 250, 2))), 250 * 2),
        (Order("pump", "buy", (Step(0, 30, 10, 10),), 7), 300 + 7 * 4),
    ],
)
def test_collateral_is_the_maximum_payment_in_each_period(order, expected_eur):
    assert compute_collateral_eur([order], 0.25) == expected_eur / 4
