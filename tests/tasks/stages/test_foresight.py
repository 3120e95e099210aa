"""A replay's perfect foresight, against closed forms."""

from datetime import date, timedelta

import pytest

from storage.config.reader import PlantFile
from tasks.stages.daily.foresight import ForesightDay, compute_foresight
from tests.support.plants import make_hydro, make_thermal

MONDAY = date(2025, 6, 2)
START_EUR = 150_000


def build_days(daily_prices, terms=lambda offset: {}):
    return [
        ForesightDay(MONDAY + timedelta(days=offset), 60, [price] * 24, {}, terms(offset), ())
        for offset, price in enumerate(daily_prices)
    ]


@pytest.mark.parametrize("week_count", [3, 6])
def test_unit_runs_through_sundays_that_lose_less_than_a_start(week_count):
    """Six weeks take two windows, whose boundary is also a Sunday night."""
    ramps = ("startup_ramp_mw", "shutdown_ramp_mw", "ramp_up_mw_per_h", "ramp_down_mw_per_h")
    unit = make_thermal(
        min_power_mw=180,
        max_power_mw=400,
        initial_status_h=-24,
        fixed_cost_eur_per_h=0,
        variable_cost_eur_per_mwh=65,
        hot_start_eur=START_EUR,
        cold_start_eur=START_EUR,
        shutdown_eur=0,
        **dict.fromkeys(ramps, 400),
    )
    days = build_days(([90.0] * 6 + [60.0]) * week_count)
    cash_eur, state = compute_foresight(PlantFile(thermal=[unit]), {}, days)
    expected_eur = ([24 * 400 * 25] * 6 + [-24 * 180 * 5]) * week_count
    expected_eur[0] -= START_EUR
    expected_eur[-1] = 0
    assert cash_eur == pytest.approx(expected_eur)
    assert state["gas"]["initial_status_h"] == -24


def test_each_week_has_its_own_inflow_and_water_waits_for_best_price():
    reservoir = make_hydro(
        max_pump_m3s=0, max_turbine_m3s=50, initial_volume_hm3=5, max_volume_hm3=100, inflow_m3s=0
    )
    days = build_days(
        [10.0] * 7 + [80.0] * 7, lambda offset: {"lake": {"inflow_m3s": 4 if offset < 7 else 1}}
    )
    cash_eur, _ = compute_foresight(PlantFile(hydro=[reservoir]), {}, days)
    assert sum(cash_eur) == pytest.approx(80 * (4 + 1) * 168 * reservoir.turbine_mw_per_m3s)
