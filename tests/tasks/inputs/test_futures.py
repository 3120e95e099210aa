"""Test the price anchor from a table of futures by trade date."""

from datetime import timedelta

import pytest

from flows.overrides import Overrides, load_settings
from storage.store.runs import RunStore
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Day, Week
from tasks.inputs.samplers import fit_period_prices, fit_sampler
from tasks.inputs.weekly_plans import add_stored_runs
from tasks.reports.manifest import create_week_manifest
from tasks.stages.daily.forecast import build_day_forecast
from tests.support.weeks import MONDAY, generate_week_prices, write_prices
from vpp_models import BadInputError
from vpp_models.notices import Code

FUTURES = """trade_date,product,delivery_first,delivery_last,price_eur_mwh,tradable
2024-06-06,week,2024-06-10,2024-06-16,70,True
2024-06-07,week,2024-06-10,2024-06-16,90,True
2024-06-07,week peak,2024-06-10,2024-06-16,140,True
2024-06-07,weekend,2024-06-15,2024-06-16,30,True
2024-06-07,week,2024-06-17,2024-06-23,20,True
2024-06-08,week,2024-06-10,2024-06-16,10,False
2024-06-09,week,2024-06-10,2024-06-16,500,True
"""
PLANT = """
name = "desk"
[[battery]]
name = "cell"
power_mw = 1
energy_mwh = 2
initial_energy_mwh = 1
charge_efficiency = 0.9
discharge_efficiency = 0.9
[[contract]]
name = "base"
sell = [{ mw = 1, eur_per_mwh = 150 }]
[data]
prices = "prices.csv"
"""
FOLLOWING = 'futures = "futures.csv"\n[prices]\nanchor = "futures"\n'
UNANCHORED = '[prices]\nanchor = "none"\n'


def settings_of(directory, extra="", futures=FUTURES, **overrides):
    write_prices(directory / "prices.csv", generate_week_prices())
    (directory / "futures.csv").write_text(futures)
    (directory / "plant.toml").write_text(PLANT + extra)
    return load_settings(str(directory / "plant.toml"), overrides=Overrides(**overrides))


def compute_mean_price(settings):
    inputs = gather_inputs(Week.from_settings(settings, MONDAY))
    return fit_period_prices(inputs).forecast_eur_per_mwh.mean()


def test_anchor_is_latest_known_tradable_base_future(tmp_path):
    standalone = compute_mean_price(settings_of(tmp_path, UNANCHORED))
    blended = pytest.approx(0.2 * standalone + 0.8 * 90, abs=1e-3)
    assert compute_mean_price(settings_of(tmp_path, FOLLOWING)) == blended
    baseline = settings_of(tmp_path)
    flagged = Overrides(futures=str(tmp_path / "futures.csv"))
    assert (
        compute_mean_price(load_settings(str(tmp_path / "plant.toml"), overrides=flagged))
        == blended
    )
    assert baseline.prices.anchor_weight == 1
    full_weight = settings_of(tmp_path, FOLLOWING + "anchor_weight = 1\n")
    assert compute_mean_price(full_weight) == pytest.approx(90, abs=1e-3)


def test_default_anchor_is_future_then_quote(tmp_path):
    table = 'futures = "futures.csv"\n'
    following = compute_mean_price(settings_of(tmp_path, FOLLOWING))
    assert compute_mean_price(settings_of(tmp_path, table)) == following
    assert compute_mean_price(settings_of(tmp_path, table, price_model="level-shape")) == following
    assert compute_mean_price(settings_of(tmp_path)) == pytest.approx(150, abs=1e-3)
    without_week = FUTURES.replace("2024-06-10,2024-06-16", "2024-06-24,2024-06-30")
    quoted = compute_mean_price(settings_of(tmp_path, table, without_week))
    assert quoted == pytest.approx(150, abs=1e-3)
    assert compute_mean_price(settings_of(tmp_path, table + UNANCHORED)) < 80


def test_only_this_weeks_quote_anchors(tmp_path):
    contract = '[[contract]]\nname = "other"\nsell = [{ mw = 1, eur_per_mwh = 20 }]\n'
    year = contract + "start = 2024-01-01\nend = 2024-12-31\n"
    last_week = contract + "quoted_for = 2024-06-03\n"
    for extra in (year, last_week, year + '[prices]\nanchor = "quotes"\n'):
        assert compute_mean_price(settings_of(tmp_path, extra)) == pytest.approx(150, abs=1e-3)
    settings = settings_of(tmp_path, last_week)
    alone = settings.model_copy(update={"contract": settings.contract[1:]})
    assert compute_mean_price(alone) == compute_mean_price(settings_of(tmp_path, UNANCHORED))
    inputs = gather_inputs(Week.from_settings(alone, MONDAY), InputRequirements(with_terms=True))
    manifest = create_week_manifest("run", inputs, fit_sampler(inputs), stopped=False)
    assert any("quoted_for = 2024-06-03" in text for text in manifest["warnings"])


def test_spreadsheet_format_gives_same_anchor(tmp_path):
    reformatted = (
        "Trade date;Delivery first;Delivery last;PRICE\n07/06/2024;10/06/2024;16/06/2024;90,0\n"
    )
    assert compute_mean_price(settings_of(tmp_path, FOLLOWING, reformatted)) == compute_mean_price(
        settings_of(tmp_path, FOLLOWING)
    )


def test_stale_future_gives_no_anchor_with_notice(tmp_path):
    old = FUTURES.splitlines()[0] + "\n2024-05-20,week,2024-06-10,2024-06-16,90,True\n"
    settings = settings_of(tmp_path, FOLLOWING, old)
    assert Code.NOT_ANCHORED in [
        each.code for each in gather_inputs(Week.from_settings(settings, MONDAY)).notices
    ]
    assert compute_mean_price(settings) == compute_mean_price(settings_of(tmp_path, UNANCHORED))


def test_missing_table_and_conflicting_future_are_rejected(tmp_path):
    with pytest.raises(BadInputError, match="pass --futures"):
        compute_mean_price(settings_of(tmp_path, '[prices]\nanchor = "futures"\n'))
    conflicting = FUTURES + "2024-06-07,week,2024-06-10,2024-06-16,91,True\n"
    with pytest.raises(BadInputError, match="already has another price"):
        compute_mean_price(settings_of(tmp_path, FOLLOWING, conflicting))


def test_daily_orders_ignore_weekly_anchor(tmp_path):
    def compute_day_mean(extra):
        day = Day.from_settings(settings_of(tmp_path, extra), MONDAY + timedelta(days=2))
        store = RunStore(tmp_path / "store")
        inputs = add_stored_runs(gather_inputs(day, InputRequirements(bids=True)), store)
        return build_day_forecast(day, inputs, store).prices.price_eur_per_mwh.mean()

    assert (
        compute_day_mean(FOLLOWING)
        == compute_day_mean('[prices]\nanchor = "quotes"\n')
        == compute_day_mean("")
    )


@pytest.mark.parametrize("section", ["", '[prices]\nanchor = "quotes"\n'])
def test_stale_quote_warns_when_used_as_anchor(section, tmp_path):
    settings = settings_of(tmp_path, section)
    inputs = gather_inputs(Week.from_settings(settings, MONDAY), InputRequirements(with_terms=True))
    manifest = create_week_manifest("run", inputs, fit_sampler(inputs), stopped=False)
    assert "stale-quote" in [notice["code"] for notice in manifest["notices"]]


@pytest.mark.parametrize(
    ("section", "weight"), [("anchor_weight = 0.3", 0.3), ('anchor = "quotes"', 0.8)]
)
def test_anchor_flag_keeps_weight_only_if_configured(section, weight, tmp_path):
    settings_of(tmp_path, f"[prices]\n{section}\n")
    flagged = Overrides(futures=str(tmp_path / "futures.csv"))
    prices = load_settings(str(tmp_path / "plant.toml"), overrides=flagged).prices
    assert (prices.anchor, prices.anchor_weight) == ("futures", weight)


def test_bid_reports_that_futures_are_unused(tmp_path):
    day = Day.from_settings(settings_of(tmp_path, FOLLOWING), MONDAY)
    assert any("LEFT OUT" in notice for notice in fit_period_prices(gather_inputs(day)).warnings)
