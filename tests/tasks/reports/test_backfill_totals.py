"""A backfill's totals, and the wind that it is settled on."""

from datetime import date

import pandas as pd
import pytest

from storage.store.reader import Record
from storage.weather.observed_wind import ObservedWind
from tasks.reports.backfill_page import compute_backfill_totals
from tasks.stages import backfill
from tests.support.plants import make_scenarios, make_wind_farm
from tests.support.portfolios import make_outage
from vpp_models.markets.ledger import StoredLevel
from vpp_models.notices import Code
from vpp_models.settlement.baselines import STRATEGY_FIELDS

WATER_EUR_PER_HM3 = 1000


def make_week(day, opening_hm3, plan_hm3, baselines_hm3):
    """A week in which the plan earns 300 in cash, and the baselines nothing."""
    metrics = {"water_credit_eur": WATER_EUR_PER_HM3 * (plan_hm3 - 90)}
    levels = {}
    for strategy, (profit_field, cash_field) in STRATEGY_FIELDS.items():
        cash_eur, closing_hm3 = (300, plan_hm3) if strategy == "plan" else (0, baselines_hm3)
        metrics[cash_field] = cash_eur
        metrics[profit_field] = cash_eur + WATER_EUR_PER_HM3 * (closing_hm3 - 90)
        values = (WATER_EUR_PER_HM3, WATER_EUR_PER_HM3)
        levels[strategy] = [
            StoredLevel("lake", "volume_hm3", opening_hm3, closing_hm3, 90, *values)
        ]
    return backfill.WeekOutcome(date(2025, 6, day), "planned", metrics=metrics, levels=levels)


WEEKS = [make_week(2, 100, 96.15, 100), make_week(9, 97.49, 95, 97.49)]


def compute_week_totals(**tables):
    weeks = pd.DataFrame([{"week": outcome.week, **outcome.metrics} for outcome in WEEKS])
    record = Record({"settings": {"risk": {"alpha": 0.9}}}, {"weeks": weeks, **tables})
    return {row["strategy"]: row for row in compute_backfill_totals(record)}


def test_totals_carry_the_water_that_appeared_between_two_weeks():
    rows = compute_week_totals(
        books=backfill._build_inventory_table(WEEKS),
        levels=backfill._build_levels_table(WEEKS),
    )
    keys = ("total_eur", "closing_value_eur", "level_adjustment_eur", "net_eur")
    drawn_hm3 = (100 - 96.15) + (97.49 - 95)
    assert [rows["The plans"][key] for key in keys] == pytest.approx(
        [600, -5000, -1340, 600 - WATER_EUR_PER_HM3 * drawn_hm3]
    )
    assert [rows["No contracts"][key] for key in keys] == pytest.approx([0, -2510, 2510, 0])
    (notice,) = backfill._build_adjustment_notices(WEEKS)
    assert notice.code is Code.LEVEL_ADJUSTED
    assert all(figure in notice for figure in ("+1.34", "-1,340 EUR"))


def test_backfill_without_ledger_keeps_its_totals():
    rows = compute_week_totals(books=pd.DataFrame(), levels=pd.DataFrame())
    assert rows["No contracts"]["total_eur"] == pytest.approx(3850 + 2490)
    assert "net_eur" not in rows["No contracts"]


def test_observed_power_goes_to_the_farms_in_service():
    horizon = make_scenarios([0, 0, 0]).horizon
    farms = [
        make_wind_farm(outages=[make_outage(1, 3)]),
        make_wind_farm(name="other", outages=[make_outage(2, 3)]),
    ]
    observed = ObservedWind(farms, pd.Series(10.0, horizon.times), None)
    available_mw = observed.available_mw(horizon)
    settled_mw = sum(available_mw[one.name][0] * one.in_service(horizon) for one in farms)
    assert settled_mw.tolist() == [10, 10, 0]
