"""Simulate the clock when serving an example whose synthetic prices end in the past."""

import os
from datetime import date, timedelta

from storage import clock
from storage.atomic import replace_atomically
from storage.config.reader import PlantFile
from storage.store.runs import RunStore, get_directory_name
from tasks.inputs.load import DownloadResult
from tasks.inputs.prices import load_all_prices
from tasks.schedule_state import ScheduleState
from tasks.windows import ORDERS_TIMETABLE, PLAN_TIMETABLE
from vpp_models.errors import VppError
from vpp_models.horizon import MARKET_TIMEZONE, get_week_monday

_SUNDAY = 6


def find_example_week(settings: PlantFile) -> date | None:
    """Return the last week of the plant's prices, if they are all synthetic and end on a Sunday."""
    if not settings.data.prices:
        return None
    try:
        prices = load_all_prices(settings, DownloadResult())
    except VppError:  # each run reports it
        return None
    if prices.periods.empty or not set(prices.periods["source"]) <= prices.synthetic_sources:
        return None
    last_day = prices.periods.index[-1].tz_convert(MARKET_TIMEZONE).date()
    return get_week_monday(last_day) if last_day.weekday() == _SUNDAY else None


def simulate_example_clock(settings: PlantFile, store: RunStore) -> date | None:
    """Fix the clock at an example's issue time if its prices are outdated, and return its week."""
    week = None if clock.is_simulated() else find_example_week(settings)
    if not week:
        return None
    (current,) = ScheduleState(settings, store, clock.now()).list_current_windows(PLAN_TIMETABLE)
    if week + timedelta(days=7) >= current.delivery_date:
        return None
    timetables = PLAN_TIMETABLE, ORDERS_TIMETABLE
    issue_time = max(timetable.get_window(settings, week).issue_time for timetable in timetables)
    clock_file = store.local_directory / ".prefect" / f"{get_directory_name(settings.name)}.clock"
    with replace_atomically(clock_file) as temporary:
        temporary.write_text(issue_time.isoformat())
    os.environ[clock.CLOCK_FILE_VARIABLE] = str(clock_file)
    return week
