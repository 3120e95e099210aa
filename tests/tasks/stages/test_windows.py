"""Decision windows of the built-in stages."""

from datetime import date

import pandas as pd
import pytest

from storage.config.reader import PlantFile
from tasks.windows import ORDERS_TIMETABLE, PLAN_TIMETABLE, validate_markets
from vpp_models.errors import BadInputError

SETTINGS = PlantFile(name="plant")


def test_orders_windows_follow_local_time_across_clock_change():
    start = pd.Timestamp("2025-10-24 08:30Z")
    windows = ORDERS_TIMETABLE.list_issued_windows(SETTINGS, start, start + pd.Timedelta(hours=49))
    assert [
        (f"{each.issue_time:%d %H:%M}", f"{each.deadline:%H:%M}", each.horizon.periods)
        for each in windows
    ] == [("24 08:30", "10:00", 96), ("25 08:30", "10:00", 100), ("26 09:30", "11:00", 96)]
    assert windows[0].is_closed(windows[0].deadline)
    assert not windows[0].is_closed(windows[0].deadline - pd.Timedelta(seconds=1))


@pytest.mark.parametrize("timezone", ["Europe/Madrid", "Europe/Lisbon", "Asia/Tokyo"])
def test_run_key_identifies_weekly_window(timezone):
    settings = PlantFile(name="plant", timezone=timezone)
    window = PLAN_TIMETABLE.get_window(settings, date(2025, 6, 11))
    key = window.get_run_key("plant")
    assert key == ("plant", "run", pd.Timestamp("2025-06-09", tz=timezone))
    assert PLAN_TIMETABLE.get_window(settings, key.delivery_start) == window


def test_unknown_delivery_start_raises_with_valid_starts():
    with pytest.raises(BadInputError, match=r"'orders'.*2025-06-08T22:00:00\+00:00"):
        ORDERS_TIMETABLE.get_window(SETTINGS, pd.Timestamp("2025-06-09 05:00Z"))


@pytest.mark.parametrize(
    ("markets", "message"),
    [(["day-ahead", "gas"], "'gas'"), (["day-ahead", "bid"], "'bid'"), ([], "must include")],
)
def test_invalid_markets_raise(markets, message):
    with pytest.raises(BadInputError, match=message):
        validate_markets(markets)
