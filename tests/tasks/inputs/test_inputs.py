"""Test that scenarios use only data published by the issue time, and report missing data."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.files import find_files
from storage.sources.prices.history import HistoryWindow, build_price_history
from storage.sources.prices.reader import read_prices
from storage.synthetic import generate_prices
from storage.weather.ensemble import get_farm_sites, select_forecast_ensemble
from storage.weather.grib import Field
from storage.weather.grib_writer import encode_wind
from storage.weather.wind import read_wind
from tasks.inputs.period import Week
from tests.support.commands import vpp
from tests.support.plants import make_wind_farm
from tests.support.weeks import (
    MONDAY,
    generate_week_prices,
    write_plant,
    write_prices,
    write_week,
    write_wind,
    write_wind_history,
)
from vpp_models import Horizon

PRICES = generate_week_prices()


def draw_scenarios(directory, arguments, *more):
    result = vpp("scenarios", *arguments, "--count", 4, "--out", directory / "out.csv", *more)
    return result, (directory / "out.csv").read_text() if result.code == 0 else None


@pytest.mark.parametrize(
    ("schedule", "last_day"),
    [("", 9), ('day = "Friday"', 7), ('day = "friday"\nat = "15:00"', 8), ('at = "18:30"', 10)],
)
def test_scenarios_depend_only_on_data_known_at_issue_time(tmp_path, schedule, last_day):
    arguments = write_week(tmp_path, extra=f"[schedule]\n{schedule}")
    write_wind(tmp_path / "wind.grib2", days_before=3, last_step_h=252)
    _, clean = draw_scenarios(tmp_path, arguments)
    is_later = PRICES.index >= pd.Timestamp(f"2024-06-{last_day} 22:00Z")
    write_prices(tmp_path / "prices.csv", PRICES.astype(object).mask(is_later, "spoilt"))
    later_run = write_wind(tmp_path / "later.grib2", days_before=0, seed=5)
    assert draw_scenarios(tmp_path, arguments, "--wind", later_run)[1] == clean
    write_prices(tmp_path / "prices.csv", PRICES + np.roll(is_later, -1))
    assert draw_scenarios(tmp_path, arguments)[1] not in (clean, None)


@pytest.mark.parametrize(("monday", "hours"), [(date(2024, 3, 25), 167), (date(2024, 10, 21), 169)])
def test_dst_weeks_are_sampled_and_solved(tmp_path, monday, hours):
    arguments = write_week(tmp_path, monday)
    arguments[2] = monday + timedelta(days=3)
    assert draw_scenarios(tmp_path, arguments, "--json")[0].json["hours"] == hours
    solved = vpp("solve", arguments[0], "--scenarios", tmp_path / "out.csv", "--json")
    assert len(solved.json["commitment"]["gas"]) == hours
    assert "SYNTHETIC" in solved.err


@pytest.mark.parametrize(
    ("filtered", "fragment"),
    [
        (PRICES["2024-05-20":], ["too little price history", "2024-04-29 to 2024-05-20"]),
        (PRICES[:"2024-06-08 21:00"], ["newest prices", "2024-06-09"]),
        (PRICES.drop(PRICES["2024-05-20":"2024-05-22"].index), ["too long to fill", "2024-05-20"]),
    ],
)
def test_missing_prices_exit_with_3(tmp_path, filtered, fragment):
    arguments = write_week(tmp_path)
    write_prices(tmp_path / "prices.csv", filtered)
    draw_scenarios(tmp_path, arguments)[0].assert_error(3, *fragment)


def test_defect_fails_plan_only_within_history_window(tmp_path):
    arguments = write_week(tmp_path)
    for at, code in (("2024-04-28 12:00Z", 0), ("2024-04-29 12:00Z", 2)):
        write_prices(tmp_path / "prices.csv", PRICES.astype(object).mask(PRICES.index == at, "bad"))
        assert draw_scenarios(tmp_path, arguments)[0].code == code


def test_short_gap_is_filled_from_previous_week_and_labelled(tmp_path):
    gap = PRICES["2024-05-20 22:00":"2024-05-21 21:00"].index
    read = read_prices(find_files([write_prices(tmp_path / "p.csv", PRICES.drop(gap))]))
    history = build_price_history(read, HistoryWindow(date(2024, 5, 1), date(2024, 6, 1)))
    filled = history.hours[history.hours["filled"]]
    assert filled["price_eur_per_mwh"].tolist() == PRICES[gap - pd.Timedelta(days=7)].tolist()
    assert "24 missing price hours (2024-05-21) were filled" in history.warnings[0]


@pytest.mark.parametrize(
    ("options", "fragment"),
    [
        ({"last_step_h": 186}, ["ends early", "2024-06-16 18:00"]),
        ({"days_before": 0}, ["published by the issue time"]),
        ({"members": 1}, ["not an ensemble"]),
    ],
)
def test_unusable_forecast_exits_with_3_without_history(tmp_path, options, fragment):
    arguments = write_week(tmp_path)
    write_wind(tmp_path / "wind.grib2", **options)
    draw_scenarios(tmp_path, arguments)[0].assert_error(3, *fragment)
    result, _ = draw_scenarios(
        tmp_path,
        arguments,
        "--wind-history",
        write_wind_history(tmp_path / "h.csv", "2023-05-01", "2023-08-01"),
    )
    assert result.code == 0
    assert "CLIMATOLOGY" in result.err


def test_climatology_uses_only_past_data(tmp_path):
    arguments = [*write_week(tmp_path)[:-2], "--wind-source", "climatology"]
    draw_scenarios(tmp_path, arguments)[0].assert_error(2, "--wind-history")
    history = write_wind_history(tmp_path / "h.csv", "2024-05-25", "2025-08-01")
    draw_scenarios(tmp_path, arguments, "--wind-history", history)[0].assert_error(
        3, "too little wind history"
    )


def test_run_ending_early_falls_back_to_older_run(tmp_path):
    arguments = write_week(tmp_path)
    write_wind(tmp_path / "wind.grib2", last_step_h=48)
    result, _ = draw_scenarios(
        tmp_path, arguments, "--wind", write_wind(tmp_path / "old", days_before=3, last_step_h=246)
    )
    assert result.code == 0
    assert "an older run was used" in result.err


def test_speed_is_interpolated_to_mid_hour_and_hub_height(tmp_path):
    """The direction reverses, so interpolating u would give a false zero speed."""
    run = pd.Timestamp("2024-06-09", tz="UTC")
    grid = (np.array([42.0, 41]), np.array([-2.0, -1]))
    (tmp_path / "w").write_bytes(
        b"".join(
            encode_wind(
                Field(run, 10, member, run + pd.Timedelta(hours=step), name),
                *grid,
                np.full((2, 2), u * (name == "u")),
            )
            for member in (0, 1)
            for step, u in ((24, 6.0), (30, -12.0))
            for name in "uv"
        )
    )
    horizon = Horizon(run + pd.Timedelta(hours=24), 6)
    farms = [make_wind_farm(hub_height_m=80, shear_exponent=1 / 3)]
    ensemble = select_forecast_ensemble(
        read_wind(find_files([tmp_path]), get_farm_sites(farms)), farms, horizon, horizon.start
    )
    np.testing.assert_allclose(ensemble.hub_speed_m_per_s[0, 0], 2 * np.arange(6.5, 12))


def test_printed_wind_round_trips_and_is_labelled_undated(tmp_path):
    arguments = write_week(tmp_path)
    draw_scenarios(tmp_path, arguments)
    from_grib = pd.read_csv(tmp_path / "out.csv")["wind_mw"]
    table = tmp_path / "wind.csv"
    table.write_text(vpp("wind", arguments[-1], "--lat", 41.6, "--lon", -1.1).out)
    result, _ = draw_scenarios(tmp_path, [*arguments[:-1], table])
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["wind_mw"], from_grib, atol=1e-3)
    assert "does not say when" in result.err


def test_scenarios_command_handles_seeds_products_and_input_overwrite(tmp_path):
    arguments = write_week(tmp_path)
    assert (
        draw_scenarios(tmp_path, arguments)[1]
        == draw_scenarios(tmp_path, arguments, "--seed", 2014)[1]
        != draw_scenarios(tmp_path, arguments, "--seed", 1)[1]
    )
    draw_scenarios(tmp_path, arguments, "--product")
    first_hour = pd.read_csv(tmp_path / "out.csv")[::168]
    assert len(first_hour) == 16
    assert first_hour["price_eur_per_mwh"].nunique() == 4
    assert first_hour["wind_mw"].nunique() == 4
    vpp("scenarios", *arguments, "--count", 1, "--out", tmp_path / "prices.csv").assert_error(
        2, "one of the inputs"
    )


def test_default_week_is_next_and_issue_time_is_not_in_future(tmp_path):
    settings = read_plant_file(write_plant(tmp_path))
    now = pd.Timestamp.now("Europe/Madrid")
    week = Week.from_settings(settings)
    assert week.monday.weekday() == 0
    assert 0 < (week.monday - now.date()).days <= 7
    assert week.issue_time <= pd.Timestamp.now("UTC")
    assert Week.from_settings(settings, MONDAY).issue_time == pd.Timestamp("2024-06-09 08:00Z")
    vpp("plan", tmp_path / "plant.toml", "--week", "2999-01-01").assert_error(
        3, "not yet published"
    )


def _get_scenario_summary(tmp_path, prices, extra="", *options):
    arguments = write_week(tmp_path, settings=extra)
    write_prices(tmp_path / "prices.csv", prices)
    return vpp(
        "scenarios", *arguments, "--count", 200, "--out", tmp_path / "s.csv", "--json", *options
    )


def test_default_model_uses_longest_valid_history(tmp_path):
    prices = generate_prices(MONDAY - timedelta(weeks=30), MONDAY - timedelta(days=1), 65, 1)

    def count_days_used(gap):
        summary = _get_scenario_summary(tmp_path, prices.drop(prices[gap].index)).json
        return summary["price_diagnostics"]["residual_days"] + 7, " ".join(summary["warnings"])

    days, warnings = count_days_used(slice("2024-01-10", "2024-01-10"))
    assert days == 210
    assert "were filled" in warnings
    days, warnings = count_days_used(slice("2024-01-10", "2024-01-20 22:00"))
    assert days == 141
    assert "older prices are left out" in warnings
    _get_scenario_summary(
        tmp_path, prices.drop(prices["2024-05-20":"2024-05-24"].index)
    ).assert_error(3, "gaps too long")
    _get_scenario_summary(tmp_path, prices["2024-05-20":]).assert_error(
        3, "too little price history"
    )


def test_anchors_and_regressors_affect_forecast(tmp_path):
    def compute_mean(*arguments):
        return _get_scenario_summary(tmp_path, *arguments).json["forecast_mean_eur_per_mwh"]

    prices = generate_week_prices()
    assert compute_mean(prices, '[prices]\nanchor = "quotes"') == pytest.approx(67, abs=1e-3)
    assert compute_mean(
        prices, "", "--forward", 80, "--price-model", "Level-Shape"
    ) == pytest.approx(80, abs=1e-3)
    days = prices.index.tz_convert("Europe/Madrid").normalize()
    gas = pd.Series(np.random.default_rng(0).normal(0, 20, 56), days.unique())
    gas.iloc[-7:] = 100
    path = tmp_path / "gas.csv"
    path.write_text(
        "Fecha;Gas;Nota\n"
        + "".join(
            f"{day:%d/%m/%Y};{value:.2f};ok\n".replace(".", ",") for day, value in gas.items()
        )
    )
    assert compute_mean(
        prices + 50 + gas[days].to_numpy(), "", "--regressors", path
    ) == pytest.approx(compute_mean(prices) + 150, abs=8)


def test_bias_correction_uses_only_known_data(tmp_path):
    history = pd.read_csv(
        write_wind_history(tmp_path / "past.csv", "2024-04-01", "2024-07-01"), parse_dates=["time"]
    )
    (site,) = read_plant_file(write_plant(tmp_path)).wind
    middle = history["speed_m_per_s"].rolling(2).mean().shift(-1).to_numpy()
    output = 0.9 * site.available_mw(0.8 * middle) * (history["time"] < "2024-06-09 08:00Z")
    history[["time"]].assign(wind_mw=output).to_csv(tmp_path / "output.csv", index=False)
    extra = "[wind_model]\nbias_correction = true\n"
    extra += '[data]\nwind_history = "past.csv"\nobserved_wind = "output.csv"'
    warnings = _get_scenario_summary(tmp_path, generate_week_prices(), extra).json["warnings"]
    assert any("speed x 0.80, output x 0.90" in warning for warning in warnings)


def test_run_that_was_not_yet_open_data_yields_to_previous_day(tmp_path):
    arguments = write_week(tmp_path)
    previous_run = write_wind(tmp_path / "old", days_before=2, last_step_h=222)
    _, newest_only = draw_scenarios(tmp_path, arguments)
    _, both = draw_scenarios(tmp_path, arguments, "--wind", previous_run)
    (tmp_path / "wind.grib2").write_bytes(previous_run.read_bytes())
    _, previous_only = draw_scenarios(tmp_path, arguments)
    assert both == previous_only != newest_only
