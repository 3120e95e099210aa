"""Test price drivers on a synthetic market with known parameters."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.store.runs import RunStore
from tasks.inputs.drivers import REGRESSORS
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.load import DownloadResult
from tasks.inputs.period import Day, Week
from tasks.inputs.prices import load_all_prices
from tasks.inputs.samplers import draw_product_sample, fit_sampler
from tasks.inputs.scored_cases import ScoringOptions, build_scored_variants, build_week_cases
from tasks.inputs.weather import WIND
from tasks.inputs.weekly_plans import add_stored_runs
from tasks.reports.score_tables import build_score_tables, compare_models
from tasks.stages.daily.forecast import build_day_forecast
from tests.support.drivers import (
    EUR_PER_MWH_PER_GW,
    FARM,
    ISSUED,
    MEMBERS_GW,
    PRICES,
    WIND_GW,
    build_driver_rows,
    write_windy_desk,
)
from tests.support.national import build_published_output, write_national
from tests.support.weeks import MONDAY, write_prices
from vpp_models import BadInputError, Horizon, MissingDataError
from vpp_models.notices import Code
from vpp_models.scenarios.prices.attribution import estimate_weather_effect
from vpp_models.scenarios.prices.drivers import Drivers, align_drivers
from vpp_models.scenarios.prices.scoring import score_cases
from vpp_models.scenarios.weekly import SameWeather
from vpp_models.solvers.saa.problem import draw_sample

WEEK = Horizon.week(MONDAY)
WEEKS_GW = MEMBERS_GW.loc[WEEK.times]


def load_inputs(plant_file):
    return gather_inputs(Week.from_settings(read_plant_file(plant_file), MONDAY))


def compute_correlation(sampler):
    sample = draw_sample(sampler, 2000)
    means = sample.price_eur_per_mwh.mean(axis=1), sample.available_mw["ridge"].mean(axis=1)
    return np.corrcoef(*means)[0, 1]


def get_notice_codes(notices):
    return {notice.code for notice in notices}


@pytest.fixture(scope="module")
def desk(tmp_path_factory):
    return write_windy_desk(tmp_path_factory.mktemp("windy"))


@pytest.fixture(scope="module")
def sampler(desk):
    return fit_sampler(load_inputs(desk))


def test_scenario_price_falls_with_farm_wind_as_generated(sampler):
    sample = draw_sample(sampler, 4000)
    wind_gw = sample.available_mw["ridge"].mean(axis=1) / 5
    slope, _ = np.polyfit(wind_gw, sample.price_eur_per_mwh.mean(axis=1), 1)
    assert slope == pytest.approx(EUR_PER_MWH_PER_GW, rel=0.1)
    assert compute_correlation(sampler) < -0.85
    assert abs(compute_correlation(replace(sampler, same_weather=SameWeather()))) < 0.08


def test_ensemble_spread_widens_band_with_lead_time(sampler, tmp_path):
    certain = build_driver_rows(MEMBERS_GW[[6]]).assign(member=None)
    inputs = load_inputs(write_windy_desk(tmp_path, certain))
    assert any("CERTAIN" in notice for notice in inputs.notices)
    spreads = [
        draw_sample(each, 4000).price_eur_per_mwh.reshape(-1, 7, 24).mean(axis=2).var(axis=0)
        for each in (sampler, fit_sampler(inputs))
    ]
    planted = (EUR_PER_MWH_PER_GW * WEEKS_GW.to_numpy().reshape(7, 24, -1).mean(axis=1)).var(axis=1)
    np.testing.assert_allclose((spreads[0] - spreads[1])[2:], planted[2:], rtol=0.25)


def test_weather_share_of_forecast_matches_generator(sampler, tmp_path):
    effect = estimate_weather_effect(sampler.prices)
    weekly = draw_sample(sampler, 4000).price_eur_per_mwh.mean(axis=1)
    planted = (EUR_PER_MWH_PER_GW * WEEKS_GW.mean()).var(ddof=0)
    assert effect.variance_share == pytest.approx(planted / weekly.var(), abs=0.12)
    windy = fit_sampler(load_inputs(write_windy_desk(tmp_path, build_driver_rows(MEMBERS_GW + 3))))
    shift = estimate_weather_effect(windy.prices).shift_eur_per_mwh - effect.shift_eur_per_mwh
    assert shift == pytest.approx(3 * EUR_PER_MWH_PER_GW, rel=0.15)


def test_drivers_ignore_data_after_issue_time(desk, tmp_path):
    before = load_inputs(desk)
    rows = build_driver_rows()
    is_later_outcome = rows["issued"].isna() & (rows["time"] >= before.period.issue_time)
    rows.loc[is_later_outcome, "wind_gw"] = 99
    later = build_driver_rows(0 * MEMBERS_GW, before.period.issue_time + timedelta(seconds=1))
    after = load_inputs(
        write_windy_desk(tmp_path, pd.concat([rows, later.dropna(subset="issued")]))
    )
    assert after.fingerprint == before.fingerprint
    assert Code.HINDSIGHT not in get_notice_codes(after.notices)
    stored = after.tables["regressor_members"].astype({"member": int})
    by_member = stored.pivot(index="time", columns="member", values="value").loc[WEEK.times]
    np.testing.assert_allclose(by_member, WEEKS_GW)


def test_forecast_only_history_is_fitted_and_early_end_is_labelled(tmp_path):
    rows = WIND_GW.rename("wind_gw").rename_axis("time").reset_index()
    rows["issued"] = rows["time"].dt.floor("D") - timedelta(hours=17)
    prices = fit_sampler(load_inputs(write_windy_desk(tmp_path, rows))).prices
    assert Code.CLIMATOLOGY in get_notice_codes(prices.warnings)
    paths = prices.draw(np.random.SeedSequence(1), 1000)
    assert np.abs(paths.mean(axis=0) - PRICES[WEEK.times])[:24].mean() < 3
    assert paths[:, -24:].std(axis=0).mean() > 2 * paths[:, :24].std(axis=0).mean()


@pytest.mark.parametrize(
    "farm_rows",
    [
        build_driver_rows(MEMBERS_GW[[0, 5, 10]]),
        build_driver_rows(issued=ISSUED - timedelta(hours=12)),
    ],
    ids=["other members", "another issue"],
)
def test_mismatched_farm_ensemble_is_sampled_independently_with_warning(farm_rows, tmp_path):
    independent = fit_sampler(load_inputs(write_windy_desk(tmp_path, farm_rows=farm_rows)))
    assert Code.WEATHER_APART in get_notice_codes(independent.prices.warnings)
    assert abs(compute_correlation(independent)) < 0.08


def test_unknown_drivers_or_short_history_are_rejected(tmp_path):
    rows = build_driver_rows()
    late = rows.assign(issued=ISSUED + timedelta(days=1)).dropna(subset="member")
    with pytest.raises(MissingDataError, match="no value of wind_gw was known"):
        load_inputs(write_windy_desk(tmp_path / "late", late))
    short = rows[rows["time"] > ISSUED - timedelta(days=10)]
    with pytest.raises(MissingDataError, match="unbroken days of history"):
        fit_sampler(load_inputs(write_windy_desk(tmp_path / "short", short)))


def test_daily_orders_couple_prices_and_farms_by_member(desk, tmp_path):
    day = Day.from_settings(read_plant_file(desk), MONDAY + timedelta(days=3))
    store = RunStore(tmp_path)
    inputs = add_stored_runs(gather_inputs(day, InputRequirements(bids=True)), store)
    weather = build_day_forecast(day, inputs, store).weather
    wind_gw = weather.available_mw["ridge"].mean(axis=1) / 5
    assert np.corrcoef(wind_gw, weather.price_eur_per_mwh.mean(axis=1))[0, 1] < -0.6


def write_national_plant(directory, extra=""):
    path = directory / "plant.toml"
    path.write_text(f'name = "desk"\n{FARM.replace("forecast_mw", "# forecast_mw")}{extra}')
    wind_mw = build_published_output()["wind_mw"]
    prices = (PRICES - EUR_PER_MWH_PER_GW * (WIND_GW - wind_mw / 1000)).dropna()
    data = {"prices": [write_prices(directory / "prices.csv", prices)], **write_national(directory)}
    return read_plant_file(path).apply_overrides(data=data)


def test_national_weather_couples_price_to_farm_members(tmp_path):
    inputs = gather_inputs(Week.from_settings(write_national_plant(tmp_path), MONDAY))
    assert list(inputs[REGRESSORS].table) == ["national_wind_mw", "national_solar_mw"]
    joint = fit_sampler(inputs)
    np.testing.assert_array_equal(joint.same_weather.speeds_m_per_s, inputs[WIND].hub_speed_m_per_s)
    assert compute_correlation(joint) < -0.6
    with pytest.raises(BadInputError, match="leave out --product"):
        draw_product_sample(joint, inputs[WIND], 4, 1)


@pytest.mark.slow
def test_price_correlation_overrides_member_coupling(tmp_path):
    settings = write_national_plant(tmp_path, "[wind_model]\nprice_correlation = 0.5\n")
    assert (
        compute_correlation(fit_sampler(gather_inputs(Week.from_settings(settings, MONDAY)))) > 0.3
    )


@pytest.mark.parametrize("day_ahead", [False, True])
def test_score_compares_model_with_and_without_drivers(day_ahead, tmp_path):
    rows = WIND_GW.rename("wind_gw").rename_axis("time").reset_index()
    settings = read_plant_file(write_windy_desk(tmp_path, rows))
    trial = ScoringOptions(day_ahead=day_ahead)
    variants, _ = build_scored_variants(settings, ["level-shape"], trial)
    prices = load_all_prices(settings, DownloadResult())
    results = {}
    for name in ("level-shape", "level-shape, no drivers"):
        week = build_week_cases(variants[name], MONDAY, prices, trial, None)
        assert len(week.cases) == (7 if day_ahead else 1)
        assert all(case.history.index[-1] < case.horizon.start for case in week.cases)
        assert (Code.HINDSIGHT in get_notice_codes(week.notices)) == (name == "level-shape")
        results[name] = {MONDAY: score_cases(week.cases, 100, 1)}
    tables = build_score_tables(results | {"naive": results["level-shape, no drivers"]})
    hour = compare_models(tables)[0]
    assert hour["real_eur_per_mwh"] == pytest.approx(PRICES[WEEK.times].mean())
    assert hour["ratio_to_no_drivers"] < 0.5
    assert tables["lead_scores"]["lead_h"].max() == 167
    with pytest.raises(MissingDataError, match="quarter-hourly prices are missing"):
        build_week_cases(settings, MONDAY, prices, ScoringOptions(quarter_hours=True), None)


def test_score_rejects_fixed_anchor_and_omits_quotes(desk):
    settings = read_plant_file(desk)
    with pytest.raises(BadInputError, match="cannot be scored"):
        build_scored_variants(
            settings.with_price_model(None, 60), ["level-shape"], ScoringOptions()
        )
    quoted = settings.apply_overrides(prices={"anchor": "quotes"})
    variants, notices = build_scored_variants(quoted, ["level-shape"], ScoringOptions())
    assert {variant.prices.anchor for variant in variants.values()} == {None}
    assert get_notice_codes(notices) == {Code.LEFT_OUT}


def test_parquet_index_and_time_columns_are_not_drivers(desk, tmp_path):
    rows = build_driver_rows().iloc[::-1].drop(index=0).assign(saved=ISSUED)
    rows.to_parquet(tmp_path / "drivers.parquet")
    settings = read_plant_file(desk).apply_overrides(
        data={"regressors": tmp_path / "drivers.parquet"}
    )
    assert list(gather_inputs(Week.from_settings(settings, MONDAY))[REGRESSORS].table) == [
        "wind_gw"
    ]


@pytest.mark.parametrize("step", ["6h", "24h"])
def test_coarse_forecast_is_forward_filled_with_notice(step, tmp_path):
    means_gw = MEMBERS_GW[[9]].resample(step).mean()
    inputs = load_inputs(
        write_windy_desk(tmp_path, build_driver_rows(means_gw).assign(member=None))
    )
    hours = WEEK.times[2:]  # the last actual is forward-filled until the first step after the issue
    filled_gw = means_gw[9].reindex(hours, method="ffill")
    np.testing.assert_allclose(inputs[REGRESSORS].table.loc[hours, "wind_gw"], filled_gw)
    assert any("is HELD as the mean" in notice for notice in inputs.notices)
    assert Code.SHORT_HISTORY not in get_notice_codes(inputs.notices)


def test_daily_price_on_hourly_rows_is_forward_filled(tmp_path):
    rows = build_driver_rows()
    rows["gas"] = (30 + rows["time"].dt.day).where(rows["issued"].isna())
    inputs = load_inputs(write_windy_desk(tmp_path, rows, build_driver_rows()))
    assert set(inputs[REGRESSORS].table.loc[WEEK.times, "gas"]) == {39}


@pytest.mark.parametrize(("factor", "expects_warning"), [(1, False), (0.001, True), (4, True)])
def test_forecast_unit_mismatch_warns(factor, expects_warning, tmp_path):
    inputs = load_inputs(write_windy_desk(tmp_path, build_driver_rows(factor * MEMBERS_GW)))
    assert (Code.CHECK_INPUT in get_notice_codes(inputs.notices)) == expects_warning


def test_forecast_ending_at_midnight_is_extended_continuously():
    days = pd.date_range(MONDAY - timedelta(weeks=19), MONDAY + timedelta(days=6))
    known_gw = WIND_GW[WIND_GW.index < WEEK.start + timedelta(days=1)].copy()
    known_gw.iloc[-12:] = np.linspace(known_gw.iloc[-12], 17, 12)
    values = align_drivers(Drivers(known_gw.to_frame()), days, len(days) - 7)
    forecast_gw = values.mean[-6:].ravel()
    baseline_gw = known_gw.tail(28 * 24).mean()
    # The synthetic wind has an hourly autocorrelation of 0.97.
    planted_gw = baseline_gw + (17 - baseline_gw) * 0.97 ** np.arange(1, 145)
    np.testing.assert_allclose(forecast_gw[:3], planted_gw[:3], atol=0.8)
    assert forecast_gw[-48:].mean() == pytest.approx(baseline_gw, abs=1.5)
