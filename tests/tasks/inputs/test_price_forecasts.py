"""Test `[data] price_forecast` and `[prices] pretrained_model`, from the file to stored runs."""

import sys
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.store.reader import load_run
from storage.synthetic import generate_prices
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Day, Week
from tasks.inputs.pretrained import load_pipeline
from tasks.inputs.price_forecasts import PRICE_FORECASTS
from tasks.inputs.samplers import fit_period_prices
from tests.support import drivers
from tests.support.weeks import MONDAY, write_prices
from vpp_models import BadInputError, MissingDataError
from vpp_models.notices import Code, Notice

PRICES = generate_prices(MONDAY - timedelta(weeks=28), MONDAY + timedelta(days=6), 65, 1)
ROWS = pd.DataFrame(
    {
        "time": PRICES.index,
        "issued": PRICES.index.tz_convert("Europe/Madrid").normalize() - pd.Timedelta(hours=18),
        "price_eur_per_mwh": PRICES.to_numpy(),
    }
).tail(40 * 24)
PLANT = """
name = "desk"
resolution = "1h"
[[battery]]
name = "battery"
power_mw = 10
energy_mwh = 20
initial_energy_mwh = 10
charge_efficiency = 0.9
discharge_efficiency = 0.9
[data]
prices = "prices.csv"
"""
CHRONOS = '[prices]\npretrained_model = "amazon/chronos-2"\n'


def write_desk(directory, rows=ROWS, extra='price_forecast = "vendor.csv"\n'):
    write_prices(directory / "prices.csv", PRICES)
    rows.to_csv(directory / "vendor.csv", index=False)
    (directory / "plant.toml").write_text(PLANT + extra)
    return directory / "plant.toml"


def load_inputs(plant_file, period_type=Day):
    return gather_inputs(period_type.from_settings(read_plant_file(plant_file), MONDAY))


def get_notice_codes(inputs):
    return {Notice.of(notice).code for notice in inputs.notices}


def test_later_issues_do_not_change_the_inputs(tmp_path):
    inputs = load_inputs(write_desk(tmp_path))
    later = ROWS.tail(168).assign(issued="2024-06-09 13:00+02:00", price_eur_per_mwh=900)
    assert load_inputs(write_desk(tmp_path, pd.concat([ROWS, later]))).fingerprint == (
        inputs.fingerprint
    )
    assert inputs.tables["external_forecasts"]["time"].max() == inputs.period.horizon.times[-1]
    assert not get_notice_codes(inputs) & {Code.NO_PRICE_FORECAST, Code.CHECK_INPUT}


def test_members_and_quarter_hours_are_averaged(tmp_path):
    day = ROWS[-168:-144]
    rows = pd.concat(
        day.assign(
            time=day["time"] + pd.Timedelta(minutes=15 * quarter),
            member=member,
            price_eur_per_mwh=day["price_eur_per_mwh"] + quarter + 10 * member,
        )
        for member in range(2)
        for quarter in range(4)
    )
    [forecast] = load_inputs(write_desk(tmp_path, rows.sort_values("time")))[PRICE_FORECASTS]
    expected = day["price_eur_per_mwh"].to_numpy() + 6.5
    assert forecast.rows["price_eur_per_mwh"].to_numpy() == pytest.approx(expected)


@pytest.mark.parametrize(
    "rows", [ROWS[:-168], ROWS[-144:], ROWS[-168:-145]], ids=["stale", "later", "incomplete"]
)
def test_day_without_a_forecast_uses_the_model_with_a_warning(tmp_path, rows):
    inputs = load_inputs(write_desk(tmp_path, rows))
    assert Code.NO_PRICE_FORECAST in get_notice_codes(inputs)
    baseline = fit_period_prices(load_inputs(write_desk(tmp_path, extra="")))
    seed = np.random.SeedSequence(0)
    assert fit_period_prices(inputs).draw(seed, 9) == pytest.approx(baseline.draw(seed, 9))


def test_week_warns_of_missing_days_and_of_another_unit(tmp_path):
    rows = ROWS.assign(price_eur_per_mwh=ROWS["price_eur_per_mwh"] / 1000)
    notices = "\n".join(load_inputs(write_desk(tmp_path, rows), Week).notices)
    assert "for 6 of its days" in notices
    assert "check its unit" in notices


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.drop(columns="issued"), "add the column issued"),
        (ROWS.rename(columns={"price_eur_per_mwh": "base"}), "no column price_eur_per_mwh"),
        (ROWS[::24], "hourly or quarter-hourly"),
    ],
)
def test_invalid_table_is_rejected(tmp_path, rows, message):
    with pytest.raises(BadInputError, match=message):
        load_inputs(write_desk(tmp_path, rows))


@pytest.mark.slow
def test_flag_reaches_orders_plan_replay_and_score(flow, tmp_path):
    plant_file = write_desk(tmp_path, extra="")
    flag = "--price-forecast", tmp_path / "vendor.csv"
    for command in (("orders", "--day"), ("plan", "--week")):
        result = flow(command[0], plant_file, command[1], MONDAY, *flag).json
        assert "forecast-blended" in {notice["code"] for notice in result["notices"]}
        assert set(load_run(result["run_dir"]).tables["external_forecasts"]["source"]) == {
            str(flag[1])
        }
    days = "--from", MONDAY, "--to", MONDAY + timedelta(days=1)
    replay = flow("replay", plant_file, *days, *flag).json
    assert "forecast-blended" in {notice["code"] for notice in replay["notices"]}
    score = flow("score", plant_file, *days, "--day-ahead", "--count", 50, *flag).json
    ratios = {
        row["target"]: row["ratio_to_no_drivers"]
        for row in score["comparisons"]
        if row["model"] == "level-shape"
    }
    assert ratios["hour"] < 0.3


def test_pretrained_model_without_the_extra_names_the_fix(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "chronos", None)
    load_pipeline.cache_clear()
    with pytest.raises(BadInputError, match=r"install vpp-planner\[chronos\]"):
        load_inputs(write_desk(tmp_path, extra=CHRONOS))


@pytest.mark.exhaustive
def test_pretrained_model_follows_the_drivers_and_is_blended_equally(tmp_path):
    pytest.importorskip("chronos")
    means = []
    for wind_gw in (5, 15):
        # Sunday's prices are known, so its forecast must be the wind that generated them.
        forecast_gw = drivers.WIND_GW.mask(drivers.HOURS >= "2024-06-09 22:00Z", wind_gw)
        rows = drivers.build_driver_rows(forecast_gw[drivers.FORECAST_HOURS].to_frame(0))
        inputs = load_inputs(drivers.write_windy_desk(tmp_path, rows, extra=CHRONOS))
        stored = inputs.tables["external_forecasts"]
        assert stored["time"].tolist() == inputs.period.horizon.times.tolist()
        means.append(stored["price_eur_per_mwh"].mean())
    assert means[1] - means[0] == pytest.approx(10 * drivers.EUR_PER_MWH_PER_GW, rel=0.25)
    assert Code.HINDSIGHT in get_notice_codes(inputs)
    sampler = fit_period_prices(inputs)
    assert sampler.model.diagnostics()["forecast_1_weight_day_1"] == pytest.approx(0.5)
    assert Code.SHORT_HISTORY not in {notice.code for notice in sampler.warnings}


@pytest.mark.exhaustive
def test_directory_without_a_pretrained_model_is_reported(tmp_path):
    pytest.importorskip("chronos")
    with pytest.raises(MissingDataError, match="cannot be loaded"):
        load_pipeline(str(tmp_path))
