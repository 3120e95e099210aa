"""A price taker's season by stage, compared with hand calculations and a daily LP."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from tests.support.plants import make_hydro
from vpp_models.assets.base import Outage
from vpp_models.errors import BadInputError
from vpp_models.policies.season.system import Reservoir, SeasonSettings
from vpp_models.policies.season.targets import WeekTerms, compute_weekly_targets
from vpp_models.portfolio.connection import Connection, Grid, Pool

HM3_PER_M3S_DAY = 0.0864
TURBINE_MW_PER_M3S = 0.981 * 0.9
PUMP_MW_PER_M3S = 0.981 / 0.8


def make_madrid_timestamp(day):
    return pd.Timestamp(day, tz="Europe/Madrid")


def make_large_reservoir(**changes):
    return make_hydro(**{"initial_volume_hm3": 100, "max_volume_hm3": 500} | changes)


def compute_target(reservoir, monday, curve, inflows_m3s=(2,) * 12, limits=None, **terms):
    """One reservoir's target. Each year of its history has the same twelve inflows."""
    start = make_madrid_timestamp(monday)
    week_h = (start + pd.DateOffset(days=7) - start) / pd.Timedelta(hours=1)
    month = 12 * start.year + start.month - 1
    history = np.resize(np.roll(inflows_m3s, -month), (96, 1)).astype(float)
    zone = Reservoir(hydro="lake", inflow_history="", **limits or {})
    settings = SeasonSettings(months=len(curve), price_shape=[1], reservoir=[zone])
    curve = np.array(curve, float)
    terms = WeekTerms(start, **terms)
    return compute_weekly_targets(settings, [reservoir], history, month, curve, week_h, terms)[0]


def test_week_across_year_end_takes_share_of_each_month():
    inflows_m3s = [5, *[0] * 10, 1]
    target = compute_target(make_large_reservoir(), "2025-12-29", [120, 20, 60, 60], inflows_m3s)
    # It turbines for three days of December, and pumps for four of January.
    net_m3s_days = 3 * (1 - 10) + 4 * (5 + 10)
    assert target.target_hm3 == pytest.approx(100 + net_m3s_days * HM3_PER_M3S_DAY)
    assert target.inflow_m3s == pytest.approx((3 * 1 + 4 * 5) / 7)
    assert len(target.monthly_hm3) == 4


def test_week_ending_with_month_values_water_in_next_month():
    reservoir = make_large_reservoir(initial_volume_hm3=1, max_pump_m3s=0)
    target = compute_target(reservoir, "2025-08-25", [120, 20, 10])
    assert target.target_hm3 == pytest.approx(0, abs=1e-9)
    assert target.water_value_eur_per_hm3 == pytest.approx(19.99 * TURBINE_MW_PER_M3S / 0.0036)


def test_measured_inflow_applies_only_to_its_week():
    target = compute_target(
        make_large_reservoir(), "2025-06-09", [20, 120, 120], inflow_m3s={"lake": 0.5}
    )
    assert target.inflow_m3s == pytest.approx(0.5)
    assert target.target_hm3 == pytest.approx(100 + 7 * 10.5 * HM3_PER_M3S_DAY)
    assert target.monthly_hm3[0] == pytest.approx(100 + (7 * 10.5 + 15 * 12) * HM3_PER_M3S_DAY)


def test_water_is_not_saved_for_outage_months():
    outage = Outage(
        start=make_madrid_timestamp("2025-07-01"), end=make_madrid_timestamp("2026-01-01")
    )
    curve = [50, 100, 100]
    in_service = compute_target(make_large_reservoir(), "2025-06-09", curve)
    out = compute_target(make_large_reservoir(outages=[outage]), "2025-06-09", curve)
    assert in_service.target_hm3 == pytest.approx(100 + 7 * 12 * HM3_PER_M3S_DAY)
    # The rest of June sells what flows in until the end of August: 22 + 62 days of it.
    assert out.target_hm3 == pytest.approx(100 + 7 * (2 - 2 * 84 / 22) * HM3_PER_M3S_DAY)


def test_target_respects_flood_limit_when_initial_volume_exceeds_it():
    target = compute_target(
        make_large_reservoir(), "2025-06-09", [20, 50, 120], limits={"flood_hm3": 60}
    )
    assert target.target_hm3 == 60
    assert target.monthly_hm3 == pytest.approx([60, 60, 60])


def test_contradictory_limits_are_named_in_error():
    limits = {"flood_hm3": 60, "minimum_hm3": 70}
    with pytest.raises(BadInputError, match="minimum_hm3 = 70, above flood_hm3 = 60"):
        compute_target(make_large_reservoir(), "2025-06-09", [20, 50, 120], limits=limits)


def compute_first_week_flows_m3s(connection_names, curve, **terms):
    """Return the mean net release of one inflow-free reservoir per entry of `connection_names`."""
    hydros = [
        make_large_reservoir(name=f"reservoir-{index}", connection=name, final_volume_hm3=0)
        for index, name in enumerate(connection_names)
    ]
    zones = [Reservoir(hydro=each.name, inflow_history="") for each in hydros]
    settings = SeasonSettings(months=len(curve), price_shape=[0.9, 1.1], reservoir=zones)
    terms = WeekTerms(make_madrid_timestamp("2025-06-09"), **terms)
    history = np.zeros((96, len(hydros)))
    targets = compute_weekly_targets(
        settings, hydros, history, 12 * 2025 + 5, np.array(curve), 168, terms
    )
    return np.array([100 - target.target_hm3 for target in targets]) / (7 * HM3_PER_M3S_DAY)


@pytest.mark.parametrize(
    ("key", "price", "mw_per_m3s"),
    [("export_limit_mw", 100.0, TURBINE_MW_PER_M3S), ("import_limit_mw", -100.0, -PUMP_MW_PER_M3S)],
)
def test_each_reservoir_is_limited_by_its_own_connection(key, price, mw_per_m3s):
    # The price is far enough from 0 that every connection runs at its limit.
    limits_mw = {"unused": 1, "north": 3, "south": 5}
    connections = {name: Connection(name=name, **{key: mw}) for name, mw in limits_mw.items()}
    connections["free"] = Connection(name="free")
    flows_m3s = compute_first_week_flows_m3s(
        ["south", None, "north", "south", "free"],
        [price, price],
        grid=Grid(**{key: 2}),
        connections=connections,
    )
    south, default, north, other_south, free = flows_m3s * mw_per_m3s
    assert [south + other_south, default, north] == pytest.approx([5, 2, 3])
    assert free == pytest.approx(10 * abs(mw_per_m3s))


def test_unlisted_connection_is_named_in_error():
    with pytest.raises(BadInputError, match="'reservoir-0' has connection = 'north'"):
        compute_first_week_flows_m3s(["north"], [50.0, 50.0])


def solve_daily_revenue_eur(days, price, inflow_m3s, service, grid, fee, limits, fixed=None):
    """Maximise the large reservoir's revenue by day. `fixed` holds some end-of-day volumes."""
    count = len(days) - 1
    hours = np.asarray((days[1:] - days[:-1]) / pd.Timedelta(hours=1))
    so_far = np.tril(np.ones((count, count))) * hours * 0.0036
    volume = np.hstack([-so_far, so_far, -so_far])  # of the turbined, pumped and spilled flows
    unaided_hm3 = 100 + so_far @ inflow_m3s
    min_hm3 = np.append(np.full(count - 1, limits["minimum_hm3"]), 100.0)
    max_hm3 = np.full(count, limits["flood_hm3"])
    for day, volume_hm3 in (fixed or {}).items():
        min_hm3[day] = volume_hm3 - 1e-7
        max_hm3[day] = volume_hm3 + 1e-7
    net_mw = np.kron([TURBINE_MW_PER_M3S, -PUMP_MW_PER_M3S, 0], np.eye(count))
    earned = [TURBINE_MW_PER_M3S * (price - fee), -PUMP_MW_PER_M3S * (price + fee), 0 * price]
    result = optimize.milp(
        -(np.array(earned) * hours).ravel(),
        constraints=[
            (volume, min_hm3 - unaided_hm3, max_hm3 - unaided_hm3),
            (net_mw, -grid.import_limit_mw, grid.export_limit_mw),
        ],
        bounds=(0, np.concatenate([10 * service, 10 * service, np.full(count, np.inf)])),
    )
    return -result.fun if result.success else -np.inf


@pytest.mark.parametrize("seed", range(20))
def test_weekly_target_lies_on_optimal_daily_plan(seed):
    rng = np.random.default_rng(seed)
    monday = pd.Timestamp("2024-01-01") + timedelta(weeks=int(rng.integers(104)))
    days = pd.date_range(monday, monday + pd.offsets.MonthBegin(3), tz="Europe/Madrid")
    first_out = rng.integers(20)
    back = first_out + rng.integers(1, 35)
    reservoir = make_large_reservoir(outages=[Outage(start=days[first_out], end=days[back])])
    curve = rng.uniform(10, 120, 3)
    inflows_m3s = rng.uniform(0, 8, 12)
    grid = Grid(export_limit_mw=rng.uniform(3, 10), import_limit_mw=rng.uniform(0, 14))
    fee = rng.uniform(0, 15)
    limits = {"minimum_hm3": rng.uniform(80, 100), "flood_hm3": rng.uniform(100, 125)}
    pool = Pool(fee_eur_per_mwh=fee)
    target = compute_target(reservoir, monday, curve, inflows_m3s, limits, grid=grid, pool=pool)

    month = days[:-1].month.to_numpy()
    service = np.ones(len(month))
    service[first_out:back] = 0
    price = curve[(month - monday.month) % 12]
    problem = days, price, inflows_m3s[month - 1], service, grid, fee, limits
    month_ends = np.flatnonzero(days[1:].day == 1)
    planned = {6: target.target_hm3, **dict(zip(month_ends, target.monthly_hm3, strict=True))}
    assert solve_daily_revenue_eur(*problem, planned) == pytest.approx(
        solve_daily_revenue_eur(*problem), abs=1
    )
