"""The initial state of `plan`, `orders` and `replay`, against water balances and each other."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.runs import RunStore
from storage.synthetic import generate_prices
from tests.support.auditor import compute_cleared_mw
from tests.support.tiers import seeds
from tests.support.weeks import write_prices

MONDAY = date(2025, 6, 9)
DAY = timedelta(days=1)
MWH_PER_HM3 = 1e6 * 9.81 * 100 * 0.9 / 3600 / 1000
INFLOW_HM3_PER_H = 5 * 3600 / 1e6
SETTINGS = """
name = "desk"
[orders]
scenarios = 20
look_ahead_days = 2
[prices]
history_weeks = 4
[saa]
replications = 2
sample_size = 4
selection_batches = 2
evaluation_batches = 2
gap_replications = 2
batch_size = 4
[data]
prices = "prices.csv"
"""
RESERVOIR = """
[[hydro]]
name = "lake"
head_m = 100
turbine_efficiency = 0.9
max_turbine_m3s = 113.3
inflow_m3s = 5
initial_volume_hm3 = 100
min_volume_hm3 = 10
max_volume_hm3 = 150
final_volume_hm3 = 10
"""
BATTERY = """
[[battery]]
name = "cell"
power_mw = 4
energy_mwh = 40
min_energy_mwh = 4
initial_energy_mwh = 20
charge_efficiency = 0.93
discharge_efficiency = 0.93
"""
UNIT = """
[[thermal]]
name = "gas"
min_power_mw = 40
max_power_mw = 150
min_up_h = 5
min_down_h = 3
cold_start_h = 2
initial_status_h = -9
startup_ramp_mw = 150
shutdown_ramp_mw = 150
ramp_up_mw_per_h = 150
ramp_down_mw_per_h = 150
fixed_cost_eur_per_h = 100
variable_cost_eur_per_mwh = 62
hot_start_eur = 500
cold_start_eur = 900
"""
CONTRACT = '[[contract]]\nname = "week"\nsell = [{ mw = 100, eur_per_mwh = 80 }]\n'


def write_desk(directory, assets, monday=MONDAY, seed=1):
    """Write a plant file and its prices. Return the file's path and the prices."""
    prices = generate_prices(monday - timedelta(weeks=7), monday + 7 * DAY, 65, seed)
    prices = prices.tz_convert("UTC")
    write_prices(directory / "prices.csv", prices)
    (directory / "plant.toml").write_text(SETTINGS + assets)
    return directory / "plant.toml", prices


def write_state(directory, text):
    (directory / "state.csv").write_text(text)
    return "--state", directory / "state.csv"


def edit_file(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def get_initial_state(orders):
    return load_run(orders["run_dir"]).manifest["offered"]["opening"]


def get_initial_volume_hm3(orders):
    return get_initial_state(orders)["lake"]["initial_volume_hm3"]


def get_planned_state(run_directory):
    return StoredPlan(load_run(run_directory)).plant.opening_state()


def get_messages(result, code):
    return " ".join(notice["text"] for notice in result["notices"] if notice["code"] == code)


def balance_water_hm3(initial_hm3, orders, prices):
    """Integrate the reservoir's volume over the day of `orders`, cleared by the auditor."""
    sold_mw = compute_cleared_mw(load_run(orders["run_dir"]).tables["orders"], prices)
    volume_hm3 = initial_hm3
    for time in pd.date_range(orders["day"], periods=24, freq="h", tz="Europe/Madrid"):
        released_hm3 = sold_mw.get((time, "lake"), 0) / MWH_PER_HM3
        volume_hm3 = max(volume_hm3 + INFLOW_HM3_PER_H - released_hm3, 10)
    return volume_hm3


@pytest.mark.slow
def test_plan_opens_from_measurement_and_cleared_orders(flow, tmp_path):
    plant, prices = write_desk(tmp_path, RESERVOIR + CONTRACT)
    state = write_state(tmp_path, "time,asset,volume_hm3\n2025-06-07T08:00+02:00,lake,12\n")
    assert flow("plan", plant, "--week", MONDAY - 7 * DAY, *state).code == 0
    sunday = flow("orders", plant, "--day", MONDAY - DAY, *state).json
    sunday_hm3 = get_initial_state(sunday)["lake"]["initial_volume_hm3"]
    assert sunday_hm3 == 12  # nothing was traded on Saturday, whatever the plan expected

    plan = flow("plan", plant, "--week", MONDAY, "--carry-from", "latest", *state).json
    monday_hm3 = get_planned_state(plan["run_dir"])["lake"]["initial_volume_hm3"]
    assert monday_hm3 == pytest.approx(balance_water_hm3(sunday_hm3, sunday, prices), abs=1e-3)
    assert "UNCERTAIN" in get_messages(plan, "state-not-carried")  # Saturday had no orders

    bid = flow("bid", plant, "--day", MONDAY + DAY, "--pareto-divisions", 0, *state).json
    (reservoir,) = load_run(bid["run_dir"]).manifest["settings"]["hydro"]
    assert 10 <= reservoir["initial_volume_hm3"] <= monday_hm3 + 24 * INFLOW_HM3_PER_H + 1e-6


def test_missed_day_keeps_state_and_flags_it_until_measured(flow, tmp_path):
    plant, prices = write_desk(tmp_path, RESERVOIR)
    rows = "time,asset,volume_hm3\n2025-06-09T00:00+02:00,lake,12\n"
    state = write_state(tmp_path, rows)
    monday = flow("orders", plant, "--day", MONDAY, *state).json
    assert not get_messages(monday, "state-not-carried")

    wednesday = flow("orders", plant, "--day", MONDAY + 2 * DAY).json
    wednesday_hm3 = get_initial_state(wednesday)["lake"]["initial_volume_hm3"]
    assert wednesday_hm3 == pytest.approx(balance_water_hm3(12, monday, prices), abs=1e-3)
    thursday = flow("orders", plant, "--day", MONDAY + 3 * DAY, *state).json
    assert get_initial_state(thursday)["lake"]["initial_volume_hm3"] == pytest.approx(
        balance_water_hm3(wednesday_hm3, wednesday, prices), abs=1e-3
    )
    for orders in (wednesday, thursday):
        assert "2025-06-09 22:00 UTC to 2025-06-10 22:00" in get_messages(
            orders, "state-not-carried"
        )

    # The measurement is older than the state from which Thursday's orders resumed.
    write_state(tmp_path, rows + "2025-06-11T00:00+02:00,lake,90\n")
    friday = flow("orders", plant, "--day", MONDAY + 4 * DAY, *state).json
    expected_hm3 = balance_water_hm3(balance_water_hm3(90, wednesday, prices), thursday, prices)
    assert get_initial_state(friday)["lake"]["initial_volume_hm3"] == pytest.approx(
        expected_hm3, abs=1e-3
    )
    assert not get_messages(friday, "state-not-carried")


@pytest.mark.slow
def test_renamed_unit_opens_in_plant_file_state_with_warning(flow, tmp_path):
    plant, _ = write_desk(tmp_path, UNIT)
    for offset in range(2):
        assert flow("orders", plant, "--day", MONDAY + offset * DAY).code == 0
    edit_file(plant, '"gas"', '"ccgt"')
    edit_file(plant, "initial_status_h = -9", "initial_status_h = 10\ninitial_power_mw = 120")
    orders = flow("orders", plant, "--day", MONDAY + 2 * DAY).json
    assert get_initial_state(orders) == {"ccgt": {"initial_status_h": 10, "initial_power_mw": 120}}
    following = flow("orders", plant, "--day", MONDAY + 3 * DAY).json
    for result in (orders, following):
        assert "2025-06-10 22:00 UTC as the PLANT FILE" in get_messages(result, "state-not-carried")


@pytest.mark.slow
@pytest.mark.parametrize(("max_hm3", "is_exceeded"), [(60, True), (108, False)])
def test_lowered_limit_applies_from_next_orders(flow, tmp_path, max_hm3, is_exceeded):
    """The earlier days stored a final volume of 100, and ran under the old limit."""
    plant, prices = write_desk(tmp_path, RESERVOIR.replace("final_volume_hm3 = 10\n", ""))
    state = write_state(tmp_path, f"time,asset,volume_hm3\n{MONDAY},lake,110\n")
    volume_hm3 = 110
    for offset, arguments in enumerate((state, ())):
        earlier = flow("orders", plant, "--day", MONDAY + offset * DAY, *arguments).json
        volume_hm3 = balance_water_hm3(volume_hm3, earlier, prices)
    assert (volume_hm3 > max_hm3) == is_exceeded
    edit_file(plant, "max_volume_hm3 = 150", f"max_volume_hm3 = {max_hm3}")
    edit_file(plant, "initial_volume_hm3 = 100", "initial_volume_hm3 = 50")
    orders = flow("orders", plant, "--day", MONDAY + 2 * DAY).json
    initial_hm3 = get_initial_state(orders)["lake"]["initial_volume_hm3"]
    assert initial_hm3 == pytest.approx(min(volume_hm3, max_hm3), abs=1e-3)
    assert ("above its maximum" in get_messages(orders, "check-input")) == is_exceeded
    assert orders["orders"]


@pytest.mark.parametrize(
    "edit",
    [
        ("inflow_m3s = 5", "inflow_m3s = 50"),
        *(
            pytest.param(edit, marks=pytest.mark.slow)
            for edit in [
                ("max_turbine_m3s = 113.3", "max_turbine_m3s = 10"),
                ("turbine_efficiency = 0.9", "turbine_efficiency = 0.6"),
                ("[[hydro]]", "[grid]\nexport_limit_mw = 5\n[[hydro]]"),
            ]
        ),
    ],
)
def test_plant_file_edit_does_not_change_delivered_days(flow, tmp_path, edit):
    plant, prices = write_desk(tmp_path, RESERVOIR)
    monday = flow("orders", plant, "--day", MONDAY).json
    edit_file(plant, *edit)
    tuesday = flow("orders", plant, "--day", MONDAY + DAY).json
    expected_hm3 = balance_water_hm3(100, monday, prices)
    assert expected_hm3 < 99
    assert get_initial_volume_hm3(tuesday) == pytest.approx(expected_hm3, abs=1e-3)


@pytest.mark.slow
def test_outage_added_later_applies_to_delivered_day(flow, tmp_path):
    plant, _ = write_desk(tmp_path, RESERVOIR)
    assert flow("orders", plant, "--day", MONDAY).code == 0
    outage = "outages = [{ start = 2025-06-09T00:00:00+02:00, end = 2025-06-10T00:00:00+02:00 }]"
    edit_file(plant, "inflow_m3s = 5", f"inflow_m3s = 50\n{outage}")
    tuesday = flow("orders", plant, "--day", MONDAY + DAY).json
    assert get_initial_volume_hm3(tuesday) == pytest.approx(100 + 24 * INFLOW_HM3_PER_H, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "inflow", "is_proxy"), [("a", "50", False), ("b", '"b"', True), ("b", "50", True)]
)
def test_delivered_day_keeps_series_after_its_key_is_edited(
    flow, tmp_path, column, inflow, is_proxy
):
    reservoir = RESERVOIR.replace("inflow_m3s = 5", 'inflow_m3s = "a"')
    plant, prices = write_desk(tmp_path, 'series = "series.csv"\n' + reservoir)
    pd.Series(5, prices.index, name="a").rename_axis("time").to_csv(tmp_path / "series.csv")
    monday = flow("orders", plant, "--day", MONDAY).json
    edit_file(tmp_path / "series.csv", "time,a", f"time,{column}")
    edit_file(plant, '"a"', inflow)
    tuesday = flow("orders", plant, "--day", MONDAY + DAY).json
    expected_hm3 = balance_water_hm3(100, monday, prices)
    assert get_initial_volume_hm3(tuesday) == pytest.approx(expected_hm3, abs=1e-3)
    assert ("no longer have the column 'a'" in get_messages(tuesday, "proxy")) == is_proxy


@pytest.mark.slow
@pytest.mark.parametrize(("column", "time"), [("week", MONDAY), ("time", MONDAY - DAY)])
def test_orders_use_measurement_given_only_to_plan(flow, tmp_path, column, time):
    plant, prices = write_desk(tmp_path, RESERVOIR)
    sunday = flow("orders", plant, "--day", MONDAY - DAY).json
    state = write_state(tmp_path, f"{column},asset,volume_hm3\n{time},lake,60\n")
    assert flow("plan", plant, "--week", MONDAY, "--carry-from", "latest", *state).code == 0
    expected_hm3 = 60 if time == MONDAY else balance_water_hm3(60, sunday, prices)
    for offset in range(2):
        orders = flow("orders", plant, "--day", MONDAY + offset * DAY).json
        assert get_initial_volume_hm3(orders) == pytest.approx(expected_hm3, abs=1e-3)
        assert not get_messages(orders, "state-not-carried")
        expected_hm3 = balance_water_hm3(expected_hm3, orders, prices)

    (tmp_path / "corrected.csv").write_text(f"time,asset,volume_hm3\n{MONDAY},lake,70\n")
    monday = flow("orders", plant, "--day", MONDAY, "--state", tmp_path / "corrected.csv").json
    tuesday = flow("orders", plant, "--day", MONDAY + DAY).json
    expected_hm3 = balance_water_hm3(70, monday, prices)
    assert get_initial_volume_hm3(tuesday) == pytest.approx(expected_hm3, abs=1e-3)


@pytest.mark.slow
def test_hourly_orders_clear_by_quarter_hour(flow, tmp_path):
    monday = date(2025, 12, 1)
    plant, hourly = write_desk(tmp_path, RESERVOIR, monday)
    times = pd.date_range(hourly.index[0], periods=4 * len(hourly), freq="15min")
    offsets = np.tile([-450, 150, 150, 150], len(hourly))  # the hourly means do not change
    prices = pd.Series(hourly.to_numpy().repeat(4) + offsets, times)
    write_prices(tmp_path / "prices.csv", prices)
    orders = flow("orders", plant, "--day", monday, "--resolution", "1h").json
    table = load_run(orders["run_dir"]).tables["orders"]
    sold_mwh = sum(compute_cleared_mw(table, prices).values()) / 4
    assert sum(compute_cleared_mw(table, prices - offsets).values()) / 4 > sold_mwh + 100
    tuesday = flow("orders", plant, "--day", monday + DAY, "--resolution", "1h").json
    expected_hm3 = 100 + 24 * INFLOW_HM3_PER_H - sold_mwh / MWH_PER_HM3
    assert get_initial_volume_hm3(tuesday) == pytest.approx(expected_hm3, abs=1e-3)


def test_readings_outside_limits_are_clipped_with_warning(flow, tmp_path):
    plant, _ = write_desk(tmp_path, UNIT + BATTERY)
    header = "time,asset,energy_mwh,status_h,power_mw\n"
    state = write_state(tmp_path, f"{header}{MONDAY},cell,3.6,,\n{MONDAY},gas,,0.5,15\n")
    orders = flow("orders", plant, "--day", MONDAY, *state).json
    assert get_initial_state(orders) == {
        "gas": {"initial_status_h": 1, "initial_power_mw": 40},
        "cell": {"initial_energy_mwh": 4},
    }
    assert "energy_mwh = 3.6, below its minimum of 4" in get_messages(orders, "check-input")
    assert "power_mw = 15, below its minimum of 40" in get_messages(orders, "check-input")
    write_state(tmp_path, f"{header}{MONDAY},cell,3600,,\n")
    flow("orders", plant, "--day", MONDAY, *state).assert_error(2, "energy_mwh = 3600", "0 to 40")


def assert_same_state(actual, expected):
    assert actual.keys() == expected.keys()
    for name, values in expected.items():
        assert actual[name] == pytest.approx(values, abs=1e-6), name


def format_state_table(day, state):
    columns = ("volume_hm3", "energy_mwh", "status_h", "power_mw")
    rows = [
        ",".join([str(day), name, *(str(values.get(f"initial_{key}") or "") for key in columns)])
        for name, values in state.items()
    ]
    return "\n".join([f"time,asset,{','.join(columns)}", *rows, ""])


@pytest.mark.parametrize("seed", seeds(18, quick=set(), gate_count=2))
def test_plan_orders_and_replay_agree_at_every_boundary(flow, tmp_path, seed):
    """A replay has no missed day or edit, so it starts from the state after the last of them."""
    random = np.random.default_rng(seed)
    monday = (date(2025, 3, 31), date(2024, 10, 28), MONDAY)[seed % 3]  # after 23, 25 and 24 hours
    plant, _ = write_desk(tmp_path, UNIT + RESERVOIR + BATTERY, monday, seed)
    days = [monday + offset * DAY for offset in range(-4, 1)]
    missed_day = days[random.integers(1, 3)] if seed % 4 < 3 else None
    edit_day = days[random.integers(1, 4)]
    edits = [
        [('"cell"', '"bess"')],
        [("max_volume_hm3 = 150", "max_volume_hm3 = 70"), ("hm3 = 100", "hm3 = 60")],
        [("max_power_mw = 150", "max_power_mw = 90"), ("energy_mwh = 40", "energy_mwh = 21")],
    ][random.integers(3)]

    states = {}
    for day in days:
        if day == edit_day:
            for old, new in edits:
                edit_file(plant, old, new)
        if day == monday:
            plan = flow("plan", plant, "--week", monday, "--carry-from", "latest").json
        if day != missed_day:
            orders = flow("orders", plant, "--day", day).json
            states[day] = get_initial_state(orders)
            assert "UNCERTAIN" in get_messages(orders, "state-not-carried")
    assert_same_state(get_planned_state(plan["run_dir"]), states[monday])
    assert get_messages(plan, "state-not-carried") == get_messages(orders, "state-not-carried")
    assert states[monday]["lake"]["initial_volume_hm3"] < 95  # not the plant file's

    first_day = max(edit_day, missed_day + DAY if missed_day else edit_day)
    state = write_state(tmp_path, format_state_table(first_day, states[first_day]))
    replay_store = tmp_path / "replays"
    span = "--from", first_day, "--to", monday, "--store", replay_store
    record = load_run(flow("replay", plant, *span, *state).json["run_dir"])
    levels = record.tables["levels"]
    assert len(levels) == 2 * ((monday - first_day).days + 1)
    for row in levels.itertuples():
        expected = states[row.day][row.asset][f"initial_{row.quantity}"]
        assert row.opening == pytest.approx(expected, abs=1e-6), row
    simulated = record.manifest["standing"]["offered"]["yesterday"]["opening"]
    assert_same_state(simulated, states[monday])
    assert_same_state(get_planned_state(RunStore(replay_store).runs()[-1]), states[monday])
