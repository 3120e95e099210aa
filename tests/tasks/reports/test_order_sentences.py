"""Each sentence about random orders is parsed, and checked by the auditor's own clearing."""

import re
from datetime import date

import numpy as np
import pytest

from tasks.reports.order_sentences import describe_unit_orders
from tests.support.auditor import clear_order_mw
from vpp_models.horizon import Horizon
from vpp_models.markets.orders import Order, Step, build_order_table

DAYS = [
    Horizon.days(date(2025, 6, 9), 1, "Europe/Madrid", 60),
    Horizon.days(date(2025, 3, 30), 1, "Europe/Madrid", 60),
    Horizon.days(date(2025, 10, 26), 1, "Europe/Madrid", 15),
]
NUMBER = r"(-?[\d,]+(?:\.\d+)?)"
TIME = r"(\d\d:\d\d(?: CES?T)?)"


def draw_order(rng, day):
    """Draw a simple sale, a simple purchase or a complex sale."""
    side, is_complex = [("sell", False), ("buy", False), ("sell", True)][rng.integers(3)]
    edges = np.sort(rng.choice(day.periods + 1, 2 * rng.integers(1, 6), replace=False))
    candidates = [-500, -30.5, 0, 41.27, 95, 250, 4000]
    limits = rng.choice(candidates, rng.integers(1, 4), replace=False).tolist()
    steps = []
    for first, end in edges.reshape(-1, 2).tolist():
        for period in range(first, end):
            sizes_mw = rng.integers(1, 2000, len(limits)) / 10
            min_mw = is_complex * rng.integers(10 * sizes_mw.sum()) / 10
            steps += [
                Step(period, limit, mw, min_mw * (limit == limits[0]))
                for limit, mw in zip(limits, sizes_mw, strict=True)
            ]
    return Order("unit", side, tuple(steps), int(rng.integers(10**5)) if is_complex else None)


def parse_number(text):
    return float(text.replace(",", ""))


def parse_time(text, day):
    local_times = day.times.tz_convert("Europe/Madrid")
    (time,) = [day.end] * (text == "24:00") + [
        time for time in local_times if text in (f"{time:%H:%M}", f"{time:%H:%M %Z}")
    ]
    return time


def assert_offer_sentence(sentence, table, day):
    verb, max_mw, periods, limits = re.fullmatch(
        rf"(Sells|Buys) up to {NUMBER} MW (.*), at (.*) EUR/MWh", sentence
    ).groups()
    assert verb.lower() == table["side"].iloc[0] + "s"
    assert parse_number(max_mw) == pytest.approx(table.groupby("time")["mw"].sum().max())
    prices = table["price_eur_per_mwh"]
    assert set(map(parse_number, re.findall(NUMBER, limits))) == {prices.min(), prices.max()}
    stated_times = [
        time
        for start, end in re.findall(f"from {TIME} to {TIME}", periods)
        for time in day.times[
            (day.times >= parse_time(start, day)) & (day.times < parse_time(end, day))
        ]
    ]
    times = list(table["time"].unique())
    if total := re.match(f"for {NUMBER} h in all", periods):
        assert parse_number(total[1]) == len(times) * day.period_h
        assert (stated_times[0], stated_times[-1]) == (times[0], times[-1])
    else:
        assert stated_times == times


@pytest.mark.parametrize(
    "seed", [*range(24), *(pytest.param(n, marks=pytest.mark.exhaustive) for n in range(24, 200))]
)
def test_every_sentence_is_true_of_the_orders(seed):
    rng = np.random.default_rng(seed)
    day = DAYS[seed % len(DAYS)]
    order = draw_order(rng, day)
    table = build_order_table([order], day)
    hours = dict.fromkeys(day.times, day.period_h)

    def sum_cleared_mwh(prices):
        by_time = dict(zip(day.times, np.resize(prices, day.periods), strict=True))
        return np.abs(clear_order_mw(table, by_time, hours)).sum() * day.period_h

    def is_close(stated, actual):
        return stated == pytest.approx(actual, abs=0.0051)

    negative_mwh = table["mw"][table["price_eur_per_mwh"] < 0].sum() * day.period_h
    checks = {
        f"{NUMBER} MWh of it clears at any price": lambda mwh: is_close(
            mwh, min(sum_cleared_mwh(-500), sum_cleared_mwh(4000))
        ),
        f"{NUMBER} MWh is offered at negative limits": lambda mwh: is_close(mwh, negative_mwh),
        f"The whole order is rejected unless .* fixed term of {NUMBER} EUR": lambda eur: (
            (table["type"] == "sco").all() and (table["fixed_term_eur"] == eur).all()
        ),
        f"A flat price does so from {NUMBER} EUR/MWh": lambda price: (
            sum_cleared_mwh(price) > 0 and (price == -500 or sum_cleared_mwh(price - 0.01) == 0)
        ),
        f"If accepted, it sells a minimum volume of {NUMBER} MWh, .*": lambda mwh: (
            is_close(mwh, table["min_accept_mw"].sum() * day.period_h)
            and not 0 < sum_cleared_mwh(rng.choice([-500, 4000], day.periods)) < mwh - 0.01
        ),
        f"The market may reject .* cost of {NUMBER} EUR": lambda eur: (
            eur == 1234 and (table["type"] == "sco").all()
        ),
    }
    first, *others = describe_unit_orders([order], day, 1234).removesuffix(".").split(". ")
    assert_offer_sentence(first, table, day)
    for sentence in others:
        (is_true,) = [
            check(parse_number(match[1]))
            for pattern, check in checks.items()
            if (match := re.fullmatch(pattern, sentence))
        ]
        assert is_true, sentence

    prices = rng.choice([-40, 0, 41.27, 90, 300], day.periods)
    sold_mw, _ = order.clear(prices[None], day.period_h)
    assert np.abs(sold_mw).sum() * day.period_h == pytest.approx(sum_cleared_mwh(prices))


def test_unit_without_orders_offers_nothing():
    assert describe_unit_orders([], DAYS[0]) == "Offers nothing."
