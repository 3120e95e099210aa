"""The issue time of a manual run, and what is known at it: outages, series and forecasts."""

from datetime import date

import pandas as pd
import pytest

from storage import clock
from storage.config.reader import PlantFile, read_plant_file
from tasks.as_of import apply_as_of, check_late_data
from tasks.inputs.period import Day
from tasks.inputs.series import SeriesQuery, load_resolved_plant
from tasks.windows import ORDERS_TIMETABLE, PLAN_TIMETABLE
from tests.support.plants import make_thermal
from vpp_models import BadInputError, MissingDataError
from vpp_models.notices import Code

MONDAY = date(2025, 6, 9)
MADRID = "Europe/Madrid"
SETTINGS = PlantFile(thermal=[make_thermal()])
TRIP = {"start": "2025-06-09T00:00+02:00", "end": "2025-06-10T00:00+02:00"}


@pytest.fixture
def set_now(monkeypatch):
    def set_time(text):
        monkeypatch.setattr(clock, "now", lambda: pd.Timestamp(text, tz=MADRID).tz_convert("UTC"))

    return set_time


@pytest.mark.parametrize(
    ("timetable", "now", "as_of", "scheduled", "expected"),
    [
        (ORDERS_TIMETABLE, "06-08 11:30", None, False, "06-08 11:30"),
        (ORDERS_TIMETABLE, "06-08 11:30", None, True, "06-08 10:30"),
        (ORDERS_TIMETABLE, "06-08 12:00", None, False, "06-08 10:30"),
        (ORDERS_TIMETABLE, "06-08 11:30", "now", True, "06-08 11:30"),
        (ORDERS_TIMETABLE, "07-01 09:00", "2025-06-08T11:45", False, "06-08 11:45"),
        (ORDERS_TIMETABLE, "07-01 09:00", "2025-06-08 09:45Z", False, "06-08 11:45"),
        (PLAN_TIMETABLE, "06-08 20:00", None, False, "06-08 20:00"),
        (PLAN_TIMETABLE, "06-09 00:00", None, False, "06-08 10:00"),
    ],
)
def test_manual_run_before_gate_closure_is_issued_now(
    set_now, timetable, now, as_of, scheduled, expected
):
    set_now(f"2025-{now}")
    window = apply_as_of(timetable.get_window(SETTINGS, MONDAY), as_of, MADRID, scheduled=scheduled)
    assert window.issue_time == pd.Timestamp(f"2025-{expected}", tz=MADRID)


@pytest.mark.parametrize(
    ("as_of", "message"),
    [
        ("now", "outside the decision window"),
        ("2025-06-08T12:01", "to 2025-06-08T12:00"),
        ("2025-06-07T12:00", "outside the decision window"),
        ("2025-06-08T16:00", "after now"),
        ("2025-06-08", "not a unique time"),
        ("2024-10-27T02:30", "not a unique time"),
        ("noon", "not a unique time"),
    ],
)
def test_as_of_must_be_in_decision_window(set_now, as_of, message):
    set_now("2025-06-08 15:30")
    with pytest.raises(BadInputError, match=message):
        apply_as_of(ORDERS_TIMETABLE.get_window(SETTINGS, MONDAY), as_of, MADRID)


def load_day_plant(settings, as_of=None, day=MONDAY):
    window = apply_as_of(ORDERS_TIMETABLE.get_window(settings, day), as_of, MADRID)
    query = SeriesQuery.from_period(Day.from_window(settings, window))
    return load_resolved_plant(settings, query).data, check_late_data(window, settings)


@pytest.mark.parametrize(
    ("issued", "as_of", "outage_count", "notice_count"),
    [
        (None, None, 1, 0),
        ("2025-06-08T10:30+02:00", None, 1, 0),
        ("2025-06-08T11:00+02:00", None, 0, 1),
        ("2025-06-08T11:00+02:00", "2025-06-08T11:00", 1, 0),
        ("2025-06-09T00:00+02:00", None, 0, 0),
    ],
)
def test_outage_is_known_from_issued(issued, as_of, outage_count, notice_count):
    settings = PlantFile(thermal=[make_thermal(outages=[TRIP | {"issued": issued}])])
    plant, notices = load_day_plant(settings, as_of)
    assert len(plant.thermal[0].outages) == outage_count
    assert [notice.code for notice in notices] == [Code.NEWER_DATA] * notice_count


@pytest.mark.parametrize(
    ("issued", "expected"), [("2025-06-08T11:00:00", "08 11:00"), ("2025-06-08", "09 00:00")]
)
def test_issued_is_in_plant_timezone_and_a_date_is_known_at_its_end(tmp_path, issued, expected):
    outage = f"{{ start = 2025-06-09, end = 2025-06-09, issued = {issued} }}"
    path = tmp_path / "plant.toml"
    path.write_text(f'[[load]]\nname = "mill"\npower_mw = 5\noutages = [{outage}]\n')
    (outage,) = read_plant_file(path).load[0].outages
    assert outage.issued == pd.Timestamp(f"2025-06-{expected}", tz=MADRID)


@pytest.mark.parametrize(("value", "notice_count"), [(0, 1), (1, 0)])
def test_series_change_after_issue_time_is_critical(tmp_path, value, notice_count):
    path = tmp_path / "series.csv"
    path.write_text(
        f"time,issued,up\n2025-06-01,2025-05-30T08:00,1\n2025-06-09,2025-06-08T11:00,{value}\n"
    )
    settings = PlantFile(thermal=[make_thermal(availability="up")], data={"series": [path]})
    _, notices = load_day_plant(settings)
    assert [notice.code for notice in notices] == [Code.NEWER_DATA] * notice_count
    plant, notices = load_day_plant(settings, "2025-06-08T11:30")
    assert (plant.thermal[0].availability.values[-1], notices) == (value, [])


def list_hours(first, count, step_h=1):
    return [first + step_h * index for index in range(count)]


@pytest.mark.parametrize(
    ("hours", "missing_from"),
    [
        (list_hours(0, 24), None),
        (list_hours(-48, 3, 24), None),
        ([0], None),
        ([0, 8, 11, 17, 21], None),
        ([*list_hours(-48, 49), 6, 12, 18], None),
        (list_hours(0, 23), "06-09 21:00"),
        (list_hours(-24, 25), "06-08 23:00"),
        ([-96, -88, -85, -79, -75], "06-08 22:00"),
        (list_hours(-48, 24) + list_hours(48, 24), "06-08 22:00"),
        ([-24 * 40], "06-08 22:00"),
    ],
)
def test_forecast_must_cover_the_day_but_other_series_hold(tmp_path, hours, missing_from):
    start = pd.Timestamp(MONDAY, tz=MADRID)
    rows = "".join(f"{(start + pd.Timedelta(hours=hour)).isoformat()},5\n" for hour in hours)
    path = tmp_path / "series.csv"
    path.write_text("time,x\n" + rows)
    data = {"series": [path]}
    unit = make_thermal(variable_cost_eur_per_mwh="x")
    plant, _ = load_day_plant(PlantFile(thermal=[unit], data=data))
    assert plant.thermal[0].variable_cost_eur_per_mwh.values == (5,)

    settings = PlantFile(load=[{"name": "mill", "power_mw": "x"}], data=data)
    if missing_from is None:
        assert load_day_plant(settings)[0].load[0].power_mw.values == (5,)
    else:
        with pytest.raises(MissingDataError, match=f"no forecast for 2025-{missing_from} UTC"):
            load_day_plant(settings)
