"""A bid's day under its weekly plans: timezones, outages, measurements and weekly settings."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from storage.config.reader import PlantFile
from storage.store.runs import RunStore
from storage.synthetic import generate_prices
from tasks.inputs.bid import build_day_problem
from tasks.inputs.bundle import RunInputs
from tasks.inputs.day_plant import build_bid_plant
from tasks.inputs.day_settings import scale_risk_settings
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.later_markets import get_actual_spreads, read_markets
from tasks.inputs.period import Day
from tasks.inputs.samplers import fit_sampler
from tasks.inputs.scenario_problem import load_scenario_problem
from tasks.inputs.weekly_plans import WEEKLY_PLANS, add_stored_runs, get_counted_contracts
from tests.support.commands import vpp
from tests.support.plants import make_contract, make_hydro, make_thermal
from tests.support.portfolios import make_battery
from tests.support.solutions import solve_best_bid
from tests.support.stored_plans import store_plan
from tests.support.tiers import case
from tests.support.weeks import MONDAY, write_prices
from vpp_models import BadInputError, Horizon, MeanCvar, Outage, Scenarios
from vpp_models.notices import Code
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.tree import build_reduced_tree, sample_price_spreads

WEEK = timedelta(days=7)
FRIDAY = MONDAY + timedelta(days=4)
PUMPED_HM3_PER_DAY = 10 * 86_400 / 1e6


def build_settings(**keys):
    defaults = {
        "thermal": [make_thermal()],
        "hydro": [make_hydro(initial_volume_hm3=5, max_volume_hm3=10)],
        "contract": [make_contract(sell=[(30, 50)])],
        "schedule": {"day": "friday"},
    }
    return PlantFile(**defaults | keys)


def build_day_plant(settings, day, store, *, backtest=False):
    """Return the day's plant, its obligations, and its notices by code."""
    period = Day.from_settings(settings, day)
    inputs = add_stored_runs(RunInputs(period, {}), store, backtest=backtest)
    sourced = build_bid_plant(period, inputs[WEEKLY_PLANS].values(), get_counted_contracts(inputs))
    notices = {}
    for notice in (*inputs.notices, *sourced.warnings):
        notices[notice.code] = notices.get(notice.code, "") + notice
    return *sourced.data, notices


def solve_bid(settings, day, plant, obligations):
    horizon = Day.from_settings(settings, day).horizon
    sample = Scenarios(horizon, np.full((1, horizon.periods), 90.0))
    later = sample_price_spreads(90, horizon, 1, np.random.default_rng(0))
    tree = build_reduced_tree(sample, later, (1, 1, 1))
    return solve_best_bid(BidProblem(plant, tree, BidRules(), MeanCvar(0), obligations=obligations))


def add_state_table(settings, directory, rows):
    path = directory / "state.csv"
    path.write_text(f"week,asset,volume_hm3,energy_mwh,inflow_m3s,status_h,power_mw\n{rows}\n")
    return settings.apply_overrides(data={"state": path})


def build_outage(start, end):
    return Outage(
        start=pd.Timestamp(start, tz="Europe/Madrid"), end=pd.Timestamp(end, tz="Europe/Madrid")
    )


@pytest.fixture
def store(tmp_path):
    return RunStore(tmp_path / "store")


@pytest.mark.parametrize(
    ("timezone", "day", "plan_minutes", "resolution"),
    [
        ("Europe/Lisbon", MONDAY, 60, "1h"),
        ("Europe/Lisbon", MONDAY, 15, "1h"),
        ("Atlantic/Azores", MONDAY, 60, "15min"),
        ("Europe/Lisbon", date(2024, 3, 31), 60, "15min"),
        ("Europe/Athens", date(2024, 3, 31), 15, "1h"),
        ("Europe/Athens", date(2024, 10, 27), 60, "15min"),
        ("UTC", date(2024, 10, 27), 15, "15min"),
        ("Europe/Madrid", date(2024, 10, 27), 15, "1h"),
    ],
)
def test_each_hour_follows_plan_of_its_week(store, timezone, day, plan_minutes, resolution):
    """Both plans follow one pattern in UTC, which the day must have in any timezone."""

    def is_on(times):
        return (times.hour // 3 % 2 == 1).astype(int)

    def get_volume_hm3(times):
        return 5 + (times - pd.Timestamp(day, tz="UTC")) / pd.Timedelta(hours=100)

    settings = build_settings(timezone=timezone, resolution=resolution)
    second = day + timedelta(days=-day.weekday() % 7)
    for monday, sell_mw in ((second - WEEK, 10), (second, 20)):
        week = Horizon.week(monday, timezone, plan_minutes)
        past = is_on(pd.date_range(end=week.start, periods=5, freq="h")[-2::-1])
        duration_h = int(np.argmax(past != past[0]))
        opening = {
            "gas": {"initial_status_h": duration_h if past[0] else -duration_h},
            "lake": {"initial_volume_hm3": get_volume_hm3(week.start)},
        }
        opening["gas"]["initial_power_mw"] = 10.0 * past[0]
        ends = week.times + pd.Timedelta(minutes=plan_minutes)
        store_plan(
            store,
            settings,
            monday,
            plant=settings.plant.with_state(opening),
            on={"gas": is_on(Horizon.week(monday, timezone).times)},
            means={("lake", "volume_hm3"): get_volume_hm3(ends)},
            sell_mw=sell_mw,
            minutes=plan_minutes,
        )
    plant, obligations, notices = build_day_plant(settings, day, store)

    start, end = (pd.Timestamp(each, tz="Europe/Madrid") for each in (day, day + timedelta(days=1)))
    hours = pd.date_range(start, end, freq="h", inclusive="left").tz_convert("UTC")
    sold_mw = np.where(hours < pd.Timestamp(second, tz=timezone), 10, 20)
    assert obligations.commitment == {"gas": tuple(is_on(hours))}
    assert list(obligations.contracted_mw) == list(sold_mw.repeat(1 if resolution == "1h" else 4))
    assert obligations.contract_revenue_eur == 50 * sold_mw.sum()
    assert plant.hydro[0].initial_volume_hm3 == pytest.approx(get_volume_hm3(start))
    assert plant.hydro[0].end_volume_hm3 == pytest.approx(get_volume_hm3(end))
    assert set(notices) == {Code.STATE_CARRIED}


@pytest.mark.parametrize(
    ("timezone", "day", "sold_mw", "gap"),
    [
        case("Europe/Lisbon", MONDAY, [0] + [20] * 23, "00:00 to 01:00", quick=True),
        case("Europe/Athens", date(2024, 6, 16), [20] * 23 + [0], "23:00 to 24:00", quick=False),
    ],
)
def test_hour_outside_plan_is_bid_with_notice(store, timezone, day, sold_mw, gap):
    running = make_thermal(initial_status_h=9, initial_power_mw=50)
    settings = build_settings(timezone=timezone, thermal=[running])
    store_plan(store, settings, MONDAY, on={"gas": [1] * 168}, sell_mw=20)
    plant, obligations, notices = build_day_plant(settings, day, store)
    assert list(obligations.contracted_mw) == sold_mw
    assert gap in notices[Code.STATE_NOT_CARRIED]
    assert solve_bid(settings, day, plant, obligations).switches["gas", "on"] == (1,) * 24


def test_live_bid_counts_signed_terms_and_backtest_counts_proposal(store, tmp_path):
    settings = build_settings()
    plan = store_plan(store, settings, MONDAY, sell_mw=20, needs_signing=True)

    def get_contract_terms(*, backtest):
        _, obligations, notices = build_day_plant(settings, MONDAY, store, backtest=backtest)
        (sold_mw,) = set(obligations.contracted_mw)
        return sold_mw, obligations.contract_revenue_eur, Code.NOT_SIGNED in notices

    assert get_contract_terms(backtest=False) == (0, 0, True)
    assert get_contract_terms(backtest=True) == (20, 24 * 20 * 50, False)
    terms = "--mw", 15, "--price", 48
    assert vpp("sign", plan, *terms, "--store", tmp_path / "store", "--json").json["changed"]
    assert get_contract_terms(backtest=False) == (15, 24 * 15 * 48, False)
    assert get_contract_terms(backtest=True) == (20, 24 * 20 * 50, False)


def test_gas_contract_is_a_position_and_no_power_obligation(store):
    gas = make_contract(buy=[(30, 35)], commodity="gas")
    settings = build_settings(contract=[gas], commodities={"gas_eur_per_mwh": 40})
    store_plan(store, settings, MONDAY, sell_mw=-20)
    plant, obligations, _ = build_day_plant(settings, MONDAY, store)
    assert (set(obligations.contracted_mw), obligations.contract_revenue_eur) == ({0}, 0)
    (position,) = plant.position
    assert (position.commodity, position.mw, position.eur_per_mwh) == ("gas", -20, 35)


def test_monday_bid_ignores_plan_issued_later(store):
    settings = build_settings(timezone="Europe/Lisbon", schedule={})
    store_plan(store, settings, MONDAY - WEEK, sell_mw=10)
    store_plan(store, settings, MONDAY, on={"gas": [1] * 168}, sell_mw=20)
    _, obligations, notices = build_day_plant(settings, MONDAY, store)
    assert (obligations.commitment, list(obligations.contracted_mw)) == ({}, [10] + [0] * 23)
    assert "09:00 UTC" in notices[Code.LATER_RUN_IGNORED]
    assert "01:00 to 24:00" in notices[Code.STATE_NOT_CARRIED]
    assert build_day_plant(settings, MONDAY + timedelta(days=1), store)[1].commitment == {
        "gas": (1,) * 24
    }


@pytest.mark.parametrize(
    ("out", "day", "on", "opening"),
    [
        case(
            ("06-14 12:00", "06-14 14:00"), 14, [1] * 12 + [0] * 5 + [1] * 7, (96, 50), quick=True
        ),
        case(("06-14 00:00", "06-14 01:00"), 14, [0] * 5 + [1] * 19, (96, 50), quick=False),
        case(("06-14 22:00", "06-14 23:00"), 15, [0] * 3 + [1] * 21, (-2, 0), quick=False),
        case(("06-14 12:00", "06-14 22:00"), 15, [1] * 24, (2, 35), quick=False),
    ],
)
def test_unplanned_outage_overrides_plan(store, out, day, on, opening):
    planned = build_settings(thermal=[make_thermal(min_down_h=5, initial_status_h=-9)])
    store_plan(store, planned, MONDAY, on={"gas": [1] * 168}, means={("gas", "net_mw"): 50.0})
    tripped = make_thermal(min_down_h=5, outages=[build_outage(*(f"2024-{time}" for time in out))])
    settings = build_settings(thermal=[tripped])
    plant, obligations, notices = build_day_plant(settings, date(2024, 6, day), store)
    assert (plant.thermal[0].initial_status_h, plant.thermal[0].initial_power_mw) == opening
    assert "did not know" in notices[Code.FORCED_OUTAGE]
    bid = solve_bid(settings, date(2024, 6, day), plant, obligations)
    assert list(bid.switches["gas", "on"]) == on


def test_outage_lowers_final_level_and_next_initial_level(store):
    rising_hm3 = 5 + 0.024 * np.arange(1, 169)
    store_plan(store, build_settings(), MONDAY, means={("lake", "volume_hm3"): rising_hm3})
    out = [build_outage("2024-06-14 06:00", "2024-06-15 00:00")]
    settings = build_settings(
        hydro=[make_hydro(initial_volume_hm3=5, max_volume_hm3=10, outages=out)]
    )
    friday, _, notices = build_day_plant(settings, FRIDAY, store)
    saturday, *_ = build_day_plant(settings, FRIDAY + timedelta(days=1), store)
    reached_hm3 = 5 + 0.024 * 96 + PUMPED_HM3_PER_DAY / 4
    assert friday.hydro[0].end_volume_hm3 == pytest.approx(reached_hm3)
    assert saturday.hydro[0].initial_volume_hm3 == pytest.approx(reached_hm3)
    assert "LOWERED" in notices[Code.TARGET_LOWERED]


def test_weekly_water_value_limits_and_inflow_apply_to_day(store):
    settings = build_settings()
    terms = {
        "water_value_eur_per_hm3": 9000,
        "inflow_m3s": 3,
        "min_volume_hm3": 4,
        "max_volume_hm3": 6,
    }
    store_plan(store, settings, MONDAY, plant=settings.plant.with_state({"lake": terms}))
    plant, *_ = build_day_plant(settings, FRIDAY, store)
    assert plant.hydro[0].model_dump(include=set(terms)) == terms


def test_measured_state_opens_monday_and_bounds_later_days(store, tmp_path):
    store_plan(store, build_settings(), MONDAY)
    settings = add_state_table(
        build_settings(), tmp_path, f"{MONDAY},lake,3,,1,,\n{MONDAY},gas,,,,1,50"
    )
    daily_hm3 = 1.1 * PUMPED_HM3_PER_DAY
    for days in range(4):
        plant, obligations, notices = build_day_plant(
            settings, MONDAY + timedelta(days=days), store
        )
        reservoir = plant.hydro[0]
        assert reservoir.initial_volume_hm3 == pytest.approx(min(3 + days * daily_hm3, 5))
        assert reservoir.end_volume_hm3 == pytest.approx(min(3 + (days + 1) * daily_hm3, 5))
        assert reservoir.inflow_m3s == 1
        # From 50 MW it takes two hours to come down to the shutdown ramp of 20.
        assert sum(obligations.commitment["gas"]) == (0 if days else 2)
        assert ("another state" in notices.get(Code.STATE_NOT_CARRIED, "")) == (days > 0)


def test_day_without_plan_opens_at_measurement_and_ends_at_file_level(store, tmp_path):
    cell = make_battery(name="cell", energy_mwh=200, initial_energy_mwh=20)
    settings = add_state_table(build_settings(battery=[cell]), tmp_path, f"{MONDAY},cell,,146,,,")
    for day in (MONDAY, FRIDAY):
        plant, _, notices = build_day_plant(settings, day, store)
        assert (plant.battery[0].initial_energy_mwh, plant.battery[0].final_energy_mwh) == (146, 20)
        assert ("UNCHANGED" in notices[Code.STATE_NOT_CARRIED]) == (day == FRIDAY)
    with pytest.raises(BadInputError, match="state of 'cell' cannot be"):
        build_day_plant(
            add_state_table(settings, tmp_path, f"{MONDAY},cell,,146000,,,"), MONDAY, store
        )


@pytest.mark.parametrize("timezone", ["Europe/Madrid", "Europe/Lisbon", "Europe/Athens"])
def test_monday_reports_level_jump_from_sunday(store, tmp_path, timezone):
    settings = build_settings(timezone=timezone)
    store_plan(store, settings, MONDAY - WEEK, means={("lake", "volume_hm3"): 3.0})
    store_plan(store, settings, MONDAY)
    notice = build_day_plant(settings, MONDAY, store)[2][Code.CHECK_INPUT]
    assert all(fragments in notice for fragments in ("at 5 hm", "mean of 3", "--state"))
    assert Code.CHECK_INPUT not in build_day_plant(settings, MONDAY + timedelta(days=1), store)[2]
    *_, notices = build_day_plant(
        add_state_table(settings, tmp_path, f"{MONDAY},lake,4,,,,"), MONDAY, store
    )
    assert Code.CHECK_INPUT not in notices
    assert "at 4 hm" in notices[Code.LEVEL_ADJUSTED]


@pytest.mark.parametrize(("at", "is_late"), [("10:00", True), ("09:00", False)])
def test_plan_scheduled_after_monday_bid_is_reported(store, at, is_late):
    settings = build_settings(timezone="Europe/Lisbon", schedule={"at": at})
    notice = build_day_plant(settings, MONDAY, store)[2].get(Code.LATER_RUN_IGNORED, "")
    assert ("under [schedule] to before 09:30" in notice) == is_late
    assert Code.LATER_RUN_IGNORED not in build_day_plant(settings, FRIDAY, store)[2]


def build_season(**limits):
    return {"reservoir": [{"hydro": "lake", "inflow_history": "inflows.csv", **limits}]}


@pytest.mark.parametrize(
    ("final_hm3", "limits", "expected_hm3"),
    [
        (107, {}, (0, 101, 500)),
        (86, {}, (0, 98, 500)),
        (None, {"flood_hm3": 101}, (0, 100, 101)),
        (50, {"minimum_hm3": 93}, (93, 99, 500)),
    ],
)
def test_day_without_plan_keeps_season_limits_and_scales_final_volume(
    store, final_hm3, limits, expected_hm3
):
    keys = {"min_volume_hm3": 0, "initial_volume_hm3": 100, "max_volume_hm3": 500}
    reservoir = make_hydro(**keys, inflow_m3s=20, final_volume_hm3=final_hm3)
    plant, _, notices = build_day_plant(
        build_settings(hydro=[reservoir], season=build_season(**limits)), FRIDAY, store
    )
    (reservoir,) = plant.hydro
    levels_hm3 = (reservoir.min_volume_hm3, reservoir.end_volume_hm3, reservoir.max_volume_hm3)
    assert levels_hm3 == pytest.approx(expected_hm3)
    assert (Code.WEEKLY_SETTING in notices) == (final_hm3 is not None)
    assert (Code.SEASON_LIMIT in notices) == bool(limits)


def test_user_scenarios_keep_season_limits_and_report_trip(tmp_path):
    times = Horizon.days(MONDAY, 1, "Europe/Madrid", 60).times
    path = tmp_path / "scenarios.csv"
    pd.DataFrame({"scenario": 1, "time": times, "price_eur_per_mwh": 50}).to_csv(path, index=False)
    out = [build_outage("2024-06-10 01:00", "2024-06-11")]
    unit = make_thermal(initial_status_h=9, initial_power_mw=50, outages=out)
    settings = build_settings(thermal=[unit], season=build_season(minimum_hm3=4, flood_hm3=6))
    settings, _, notices = load_scenario_problem(settings, path)
    assert (settings.hydro[0].min_volume_hm3, settings.hydro[0].max_volume_hm3) == (4, 6)
    assert {notice.code for notice in notices} == {Code.SEASON_LIMIT, Code.FORCED_OUTAGE}


@pytest.mark.parametrize(("day", "share"), [(FRIDAY, 24 / 168), (date(2024, 10, 27), 25 / 169)])
def test_weekly_target_is_scaled_and_floor_removed(day, share):
    for name, beta in (("expected-excess", 700), ("excess-probability", 700 * share)):
        risk = {"name": name, "beta": 700, "target_eur": 7e5, "cvar_floor_eur": 1e5}
        scaled = scale_risk_settings(Day.from_settings(build_settings(risk=risk), day))
        measure = scaled.data.measure
        assert (measure.target_eur, measure.beta) == pytest.approx((7e5 * share, beta))
        assert [notice.code for notice in scaled.warnings] == [Code.WEEKLY_SETTING] * 2


def test_actual_imbalance_prices_may_beat_day_ahead_price(tmp_path):
    hours = Horizon.days(FRIDAY, 1, "Europe/Madrid", 60).times
    prices = {"prices": 50.0, "intraday": 50.0, "imbalance_up": 120.0, "imbalance_down": 20.0}
    data = {
        key: [write_prices(tmp_path / f"{key}.csv", pd.Series(price, hours))]
        for key, price in prices.items()
    }
    settings = build_settings(data=data)
    markets = read_markets(settings, {}).data
    later, notices = get_actual_spreads(
        Day.from_settings(settings, FRIDAY), markets, None, np.full(24, 50.0)
    )
    assert (set(50 - later.surplus_penalty[0]), set(50 + later.deficit_penalty[0])) == ({120}, {20})
    assert notices == []


def test_anchor_shifts_day_by_weekly_shift(store, tmp_path):
    prices = generate_prices(MONDAY - 5 * WEEK, MONDAY + WEEK, 65, 1)
    data = {"prices": [write_prices(tmp_path / "prices.csv", prices)]}

    def fit_day(day, **model):
        settings = build_settings(data=data, prices=model, risk={"cvar_floor_eur": 1e9})
        inputs = add_stored_runs(
            gather_inputs(Day.from_settings(settings, day), InputRequirements(bids=True)), store
        )
        sampler = fit_sampler(inputs)
        return sampler.prices.forecast_eur_per_mwh.mean(), inputs, sampler

    quoted = build_settings(contract=[make_contract(sell=[(30, 90)])])
    store_plan(store, quoted, MONDAY)
    sunday = MONDAY + timedelta(days=6)
    unanchored, *_ = fit_day(sunday)
    anchored, inputs, sampler = fit_day(sunday, anchor="quotes", anchor_weight=0.5)
    week_mean = (prices["2024-06-09 22:00Z":"2024-06-15 21:00Z"].sum() + 24 * unanchored) / 168
    assert anchored - unanchored == pytest.approx(0.5 * (90 - week_mean), abs=0.01)
    assert sampler.prices.warnings[-1].code is Code.WEEKLY_SETTING
    assert build_day_problem(inputs.period, inputs, sampler, None).problem.risk == MeanCvar(
        0.5, 0.9
    )
