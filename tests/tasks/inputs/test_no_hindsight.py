"""Changing anything that is published after the issue time changes no decision.

Each case writes two sets of inputs that agree only up to the issue time. Publication times are
computed here, independently of `storage.clock`.
"""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import PlantFile
from storage.store.lookup import find_known_plan
from storage.store.runs import RunStore
from storage.synthetic import generate_prices
from tasks.inputs.bid import build_day_problem
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Day, Week
from tasks.inputs.samplers import fit_sampler
from tasks.inputs.weekly_plans import add_stored_runs, get_week_plan_directory
from tests.support.plants import (
    generate_hydro,
    generate_thermal,
    make_contract,
    make_picker,
    make_wind_farm,
)
from tests.support.stored_plans import store_plan
from tests.support.tiers import seeds
from tests.support.weeks import MONDAY, generate_week_prices, write_plant, write_prices
from vpp_models import Horizon

MADRID = "Europe/Madrid"
WEEK = timedelta(days=7)
SECOND = pd.Timedelta(seconds=1)


def draw_plant_keys(seed):
    """Draw the keys of a plant file, a Monday, and a day within one day of it."""
    random = np.random.default_rng(seed)
    pick = make_picker(random)
    monday = pick(MONDAY, date(2024, 4, 1), date(2025, 10, 27))
    keys = {
        "thermal": [generate_thermal(random)],
        "hydro": [generate_hydro(random)],
        "wind": [make_wind_farm()],
        "pv": [{"name": "field", "latitude": 41.6, "longitude": -1.1, "capacity_mw": 5}]
        * (seed % 2),
        "contract": [make_contract(sell=[(30, 70)], product=pick("base", "peak"))],
        "timezone": ("Europe/Lisbon", MADRID, "Europe/Athens")[seed % 3],
        "resolution": ("1h", "15min")[seed // 2 % 2],
        "schedule": {"day": pick("friday", "sunday"), "at": pick("09:39", "12:59", "13:00")},
        "bid": {"at": pick("08:00", "09:40", "11:59"), "price_scenarios": 2},
        "prices": {"history_weeks": 4, "anchor": pick(None, 80)},
        "wind_model": {"bias_correction": seed % 2 == 0},
    }
    return keys, monday, monday + timedelta(days=pick(-1, 0, 0, 1))


def write_inputs(directory, keys, monday, issue_time, change):
    """Write inputs and a store in which all data after `issue_time` is shifted by `change`."""
    directory.mkdir()
    prices = generate_prices(monday - 7 * WEEK, monday + WEEK, 65, 1)
    days = prices.index.tz_convert(MADRID).tz_localize(None).normalize()
    auctioned = (days - pd.Timedelta(hours=11)).tz_localize(MADRID)  # 13:00 the day before
    delivered = (days + pd.Timedelta(days=1)).tz_localize(MADRID)
    data = {"prices": prices + change * (auctioned > issue_time)}
    for key, spread in (("intraday", 1), ("imbalance_up", -4), ("imbalance_down", 6)):
        data[key] = prices + spread + 2 * change * (delivered > issue_time)
    paths = {key: [write_prices(directory / f"{key}.csv", series)] for key, series in data.items()}

    def write_table(key, table):
        paths[key] = [directory / f"{key}.csv"]
        table.to_csv(*paths[key], index=False)

    runs = pd.date_range(end=issue_time.ceil("12h"), periods=4, freq="12h")
    index = pd.MultiIndex.from_product([runs, range(3), pd.to_timedelta(range(0, 330, 6), "h")])
    run, member, step = (index.get_level_values(level) for level in range(3))
    is_later = run + pd.Timedelta(minutes=460) > issue_time
    speeds = np.random.default_rng(0).uniform(4, 12, len(index)) + change * is_later
    forecast = {"run": run, "member": member, "time": run + step, "speed_m_per_s": speeds}
    write_table("wind", pd.DataFrame(forecast).assign(height_m=100))

    steps = pd.date_range(monday - 10 * WEEK, monday + WEEK, freq="6h", tz="UTC")
    speeds = 7 + 3 * np.sin(np.arange(len(steps)) / 5) + change * (steps > issue_time)
    history = pd.DataFrame({"time": steps, "height_m": 100, "speed_m_per_s": speeds})
    write_table("wind_history", history)
    write_table("observed_wind", history.assign(speed_m_per_s=0.9 * speeds))
    hours = pd.date_range(monday - 10 * WEEK, monday + WEEK, freq="h", tz="UTC")
    sunshine = 100 + hours.day + 9 * change * (hours + pd.Timedelta(hours=1) > issue_time)
    sunshine *= hours.hour.isin(range(8, 16))
    write_table("solar_history", pd.DataFrame({"time": hours, "ghi_w_per_m2": sunshine}))

    settings = PlantFile(**keys, data=paths)
    store = RunStore(directory / "store")
    for week in (monday - WEEK, monday):
        hour_count = Horizon.week(week, settings.timezone).hours
        store_plan(store, settings, week, sell_mw=5, issue_time=str(issue_time), id="known")
        if change:
            on = {"gas": [1] * hour_count}
            later = {"issue_time": str(issue_time + SECOND), "fingerprint": "later", "id": "later"}
            store_plan(store, settings, week, sell_mw=30, on=on, scheduled=True, **later)
    return settings, store


@pytest.mark.parametrize("seed", seeds(6, quick={0}))
def test_day_problem_ignores_data_after_issue_time(tmp_path, seed):
    keys, monday, day = draw_plant_keys(seed)
    issue_time = Day.from_settings(PlantFile(**keys), day).issue_time

    def build_problem(name, change):
        settings, store = write_inputs(tmp_path / name, keys, monday, issue_time, change)
        period = Day.from_settings(settings, day)
        inputs = add_stored_runs(
            gather_inputs(period, InputRequirements(bids=True, settles=True)), store
        )
        day_inputs = build_day_problem(
            period, inputs, fit_sampler(inputs), get_week_plan_directory(inputs)
        )
        problem = day_inputs.problem
        tree = problem.tree
        return (
            day_inputs.run_inputs.fingerprint,
            problem.plant.model_dump(),
            vars(problem.obligations),
            (tree.probability, tree.compute_leaf_prices(), dict(tree.weather.available_mw)),
        )

    np.testing.assert_equal(build_problem("changed", 7), build_problem("baseline", 0))


@pytest.mark.parametrize("seed", seeds(6, quick={3}))
def test_week_inputs_depend_only_on_data_before_issue_time(tmp_path, seed):
    keys, monday, _ = draw_plant_keys(seed)
    issue_time = Week.from_settings(PlantFile(**keys), monday).issue_time

    def compute_fingerprint(name, since, change):
        settings, store = write_inputs(tmp_path / name, keys, monday, since, change)
        last_week = find_known_plan(store, settings.name, monday - WEEK, issue_time).directory
        inputs = gather_inputs(
            Week.from_settings(settings, monday), InputRequirements(with_terms=True)
        )
        return inputs.fingerprint, last_week.rpartition("=")[2]

    baseline = compute_fingerprint("baseline", issue_time, 0)
    assert compute_fingerprint("changed", issue_time, 7) == baseline
    fingerprint, carried = compute_fingerprint("earlier", issue_time - pd.Timedelta(days=1), 7)
    assert (fingerprint != baseline[0], carried) == (True, "later")


@pytest.mark.slow
def test_monday_bid_ignores_plan_issued_after_its_auction(flow, tmp_path):
    extra = '[schedule]\nat = "18:00"\n[bid]\nprice_scenarios = 2\npareto_divisions = 0'
    plant = write_plant(tmp_path, extra=extra, variable_cost_eur_per_mwh=300)
    text = plant.read_text()
    plant.write_text(text[: text.index("[[wind]]")] + text[text.index("[[contract]]") :])
    prices = generate_week_prices()
    prices["2024-06-10 08:00Z":"2024-06-10 11:00Z"] = 900
    data = "--prices", write_prices(tmp_path / "prices.csv", prices)
    plan = flow("plan", plant, "--week", MONDAY, *data).json
    assert plan["commitment"]["gas"][10:14] == [1] * 4

    bid = flow("bid", plant, "--day", MONDAY, "--gap", 0.001, *data).json
    assert (bid["weekly_run"], bid["modes"]["gas"]["on"]) == (None, [0] * 24)
    assert "later-run-ignored" in [notice["code"] for notice in bid["notices"]]
