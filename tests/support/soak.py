"""Calendar, reference runs and final assertions that both soak tests share."""

from contextlib import contextmanager
from datetime import date
from unittest.mock import patch

import pandas as pd

from flows.orders import day_orders
from flows.weekly import plan_week
from storage.store.catalogue import list_stored_runs
from storage.store.reader import load_run
from storage.store.record import get_run_of_record
from storage.store.runs import RunStore
from tests.support.served import DAY, MONDAY, NAME, WEEK, madrid

WEEKS = [MONDAY + index * WEEK for index in range(8)]
DAYS = [MONDAY + index * DAY for index in range(56)]
DOWNTIME_DAYS = DAYS[5:17] + DAYS[30:46]  # they include four weekly issue times
UNPUBLISHED_DAY = DAYS[25]  # the prices that its orders need arrive after gate closure
NO_DATA_RETRIES = "[schedule]\nlate_data_retries = 0\nlate_data_wait_min = 2\n"
_DAY_OF_25_HOURS = date(2024, 10, 27)
_DECISION_TABLES = {"run": ("commitment", "contracts"), "orders": ("orders",)}


def correct_prices(desk, day):
    """Revise twelve hours of the published prices of three days before `day`."""
    desk.prices[madrid(day - 3 * DAY, "08:00") : madrid(day - 3 * DAY, "20:00")] += 25


def get_reference_store(desk):
    return RunStore(desk.directory / "reference")


@contextmanager
def open_reference(desk):
    """Yield the flow parameters of a reference run. It draws no page, since none is compared."""
    with patch.multiple(
        "tasks.publish",
        render_report_files=lambda *_, **__: ({}, {}),
        build_page_context=lambda *_: None,
        update_status_pages=lambda *_: None,
        refresh_home=lambda _: None,
    ):
        yield {"plant": str(desk.plant), "store": get_reference_store(desk).location}


def run_reference(desk, day, scheduler):
    """Make the orders for `day`, and any missing plan up to it, in the reference store."""
    store = get_reference_store(desk)
    with open_reference(desk) as common:
        for week in WEEKS:
            if week <= day and not get_run_of_record(store, "run", NAME, week):
                options = {"carry_from": "latest", "scheduler": scheduler, "page": False}
                plan_week.fn(week=week, **options, **common)
        day_orders.fn(day=day, **common)


def assert_matches_reference(desk):
    """Assert one run and one alert for each period, with exactly the reference's decisions."""
    spans = [alert["period"].split(" to ") for alert in desk.get_alerts("missed", "orders")]
    missed_days = [day.date() for span in spans for day in pd.date_range(span[0], span[-1])]
    assert missed_days == sorted([*DOWNTIME_DAYS, UNPUBLISHED_DAY])
    reference_store = get_reference_store(desk)
    periods = {"run": WEEKS, "orders": [day for day in DAYS if day not in missed_days]}
    for kind, table_names in _DECISION_TABLES.items():
        assert sorted(run.period for run in list_stored_runs(desk.store, kind)) == periods[kind]
        ready_periods = [alert["period"] for alert in desk.get_alerts("ready", kind)]
        assert ready_periods == list(map(str, periods[kind]))
        for period in periods[kind]:
            actual, expected = (
                load_run(
                    get_run_of_record(store, kind, NAME, period).directory, *table_names
                ).tables
                for store in (desk.store, reference_store)
            )
            for name in table_names:
                pd.testing.assert_frame_equal(actual[name], expected[name], check_exact=True)
    orders = load_run(desk.get_record("orders", _DAY_OF_25_HOURS).directory).tables["orders"]
    assert orders["period"].max() == 25
