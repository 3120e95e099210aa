"""Simulate 56 days of `vpp serve` in one process, and compare them with a fault-free reference.

The reference makes each run by a plain call, at the same simulated time and on the same published
prices. test_soak_processes.py runs the same scenario with real processes and signals.
Here the plant also trades in every later market for one day, and its first days are settled.
"""

import pandas as pd
import pytest

from flows.market_orders import market_orders
from flows.settlement import settle
from storage.store.settled_days import read_settled_days
from storage.synthetic_markets import write_market_files
from tests.support.in_process_service import open_service
from tests.support.served import DAY, MONDAY, NAME, SMALL_ORDERS, madrid
from tests.support.soak import (
    DAYS,
    DOWNTIME_DAYS,
    NO_DATA_RETRIES,
    UNPUBLISHED_DAY,
    WEEKS,
    assert_matches_reference,
    correct_prices,
    get_reference_store,
    open_reference,
    run_reference,
)

LATE_PRICE_DAYS = {DAYS[3], WEEKS[3], UNPUBLISHED_DAY}
CORRECTION_DAYS = {DAYS[2], DAYS[20], WEEKS[4], DAYS[50]}
# On DAYS[17] two weeks are caught up, and the first of them crashes.
CRASH_POINTS = {
    DAYS[1]: ["before-save"],
    DAYS[17]: ["before-save"],
    DAYS[23]: ["after-save"],
    WEEKS[4]: ["after-save", "before-save"],
}
SERVICE_KILL_DAYS = {DAYS[19], WEEKS[7]}
MARKET_DAY = DAYS[1]
ISSUE_TIMES = {
    "ida1": madrid(MARKET_DAY - DAY, "14:30"),
    "afrr": madrid(MARKET_DAY - DAY, "15:30"),
    "ida2": madrid(MARKET_DAY - DAY, "21:30"),
    "ida3": madrid(MARKET_DAY, "09:30"),
}
SETTLED_DAYS = DAYS[:2]


def simulate_later_markets(service):
    """Enable every market by an edit of the plant file, and kill the IDA2 run after it saves."""
    desk = service.desk
    write_market_files(desk.directory, desk.prices, seed=1)
    paths = "".join(f'{market} = "{market}.csv"\n' for market in ISSUE_TIMES)
    text = desk.plant.read_text().replace("[data]\n", f"[data]\n{paths}")
    reserve = text.replace("[[battery]]\n", "[[battery]]\nafrr_up_mw = 5\nafrr_down_mw = 5\n")
    desk.plant.write_text(f"markets = {['day-ahead', *ISSUE_TIMES]}\n{reserve}")
    service.run_until_idle()
    for market, issue_time in ISSUE_TIMES.items():
        service.launcher.crash_points += ["after-save"] * (market == "ida2")
        service.advance_to(issue_time)
        (alert,) = desk.get_alerts("ready", market)
        with open_reference(desk) as common:
            market_orders.fn(market=market, delivery_start=alert["period"], **common)
    desk.plant.write_text(reserve)


def assert_markets_match_reference(desk):
    stores = desk.store, get_reference_store(desk)
    for market in ISSUE_TIMES:
        actual, expected = (
            each.table("orders", kind=market).drop(columns="run") for each in stores
        )
        pd.testing.assert_frame_equal(actual, expected, check_exact=True)
        assert len(desk.store.list_directories(market)) == 1
        assert not desk.get_alerts("missed", market)
    actual, expected = (read_settled_days(each, NAME).table for each in stores)
    assert actual["day"].tolist() == SETTLED_DAYS
    assert actual["cash_eur"].tolist() == expected["cash_eur"].tolist()
    assert {"day-ahead", "ida1", "afrr-up"} <= set(
        desk.store.table("trades", kind="settlement")["market"]
    )


def simulate_day_orders(service, day):
    """Simulate the morning before `day`, with the faults that are listed for it."""
    desk = service.desk
    eve = day - DAY
    if day in CORRECTION_DAYS:
        correct_prices(desk, day)
    if day in LATE_PRICE_DAYS:
        service.advance_to(madrid(eve, "10:00" if day in WEEKS else "10:30"), late_days=1)
        assert desk.get_alerts("failed", "run" if day in WEEKS else "orders", day)
    if day == UNPUBLISHED_DAY:
        service.advance_to(madrid(eve, "12:00"))
        return
    desk.advance(madrid(eve, "10:40"))
    if day in SERVICE_KILL_DAYS:
        service.reconciler.reconcile()
        service.kill()
    if not service.reconciler:
        service.start()
    service.launcher.crash_points += CRASH_POINTS.get(day, [])
    service.run_until_idle()
    run_reference(desk, day, service.scheduler)
    if day == MARKET_DAY:
        simulate_later_markets(service)
    if eve - DAY in SETTLED_DAYS:
        service.poll_settlements()
    if eve - DAY == SETTLED_DAYS[-1]:
        with open_reference(desk) as common:
            settle.fn(first=SETTLED_DAYS[0], **common)
        assert_markets_match_reference(desk)


@pytest.mark.slow
@pytest.mark.long
def test_eight_weeks_with_faults_match_reference(tmp_path, scheduler):
    start_time = madrid(MONDAY - DAY, "09:00")
    with open_service(tmp_path, start_time, SMALL_ORDERS + NO_DATA_RETRIES, scheduler) as service:
        service.start()
        for day in DAYS:
            if day in DOWNTIME_DAYS:
                service.kill()
            else:
                simulate_day_orders(service, day)
        assert service.run_command("verify").code == 0

    assert_matches_reference(service.desk)
    runs = service.launcher.runs.values()
    assert all(run.state.is_final() for run in runs)
    crashed_ids = sorted(str(run.id) for run in runs if run.state.is_crashed())
    assert len(crashed_ids) == 9  # six crash points, and three runs of the killed services
    alerts = service.desk.get_alerts("crashed")
    assert sorted(alert["flow_run_id"] for alert in alerts) == crashed_ids
