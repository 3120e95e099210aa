"""Invariants of consecutive runs: stored quantities are conserved, and conflicts are named."""

import re

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.plants import (
    generate_thermal,
    make_hydro,
    make_picker,
    make_scenarios,
    make_thermal,
)
from tests.support.portfolios import make_battery, make_caes, make_outage
from tests.support.tiers import seeds
from vpp_models.checks.dispatch import find_violations
from vpp_models.notices import Code
from vpp_models.settlement.final_state import simulate_final_state
from vpp_models.solvers.api import compute_checked_dispatch
from vpp_models.solvers.conditions import build_infeasibility_error
from vpp_models.solvers.final_levels import lower_unreachable_final_levels

EMPTY = vpp.Decision((), ())
HOURS = 3
# Madrid's midnight before each clock change.
STARTS = [pd.Timestamp(day, tz="Europe/Madrid") for day in ("2025-03-30", "2025-10-26")]


@pytest.mark.parametrize("exclusive_modes", [False, True])
def test_reservoir_keeps_inflow_during_turbine_outage(exclusive_modes):
    sizes = {"initial_volume_hm3": 100, "max_volume_hm3": 500, "inflow_m3s": 20}
    reservoir = make_hydro(**sizes, exclusive_modes=exclusive_modes, outages=[make_outage(0, 168)])
    plant = vpp.Plant(hydro=[reservoir])
    week = make_scenarios([50] * 168)
    closing = simulate_final_state(plant, EMPTY, week)
    assert closing["lake"]["initial_volume_hm3"] == pytest.approx(112.096)

    series = compute_checked_dispatch(week, plant, EMPTY)
    spilling = series | {("lake", "volume_hm3"): np.full((1, 168), 100.0)}
    assert find_violations(plant, EMPTY, week, spilling) == [
        "'lake' breaks no spill until full by 0.072"
    ]


def _sample_outages(random, start):
    begins = start + pd.Timedelta(
        hours=make_picker(random)(0, 1.25, HOURS, HOURS + 1, 2 * HOURS, 99)
    )
    return (vpp.Outage(start=begins, end=begins + pd.Timedelta(hours=2)),)


def _sample_storage(random, start):
    pick = make_picker(random)
    reservoir = make_hydro(
        inflow_m3s=pick(0, 4, 40),
        max_volume_hm3=pick(1.05, 2),
        water_value_eur_per_hm3=pick(0, 0, 9000),
        outages=_sample_outages(random, start),
    )
    storage = make_battery(
        energy_mwh=40,
        initial_energy_mwh=20,
        power_mw=5,
        charge_efficiency=0.9,
        discharge_efficiency=0.8,
        exclusive_modes=pick(False, False, True),
        outages=_sample_outages(random, start),
    )
    return {"hydro": [reservoir], "battery": [storage]}


def _sample_prices(random, start, minutes):
    horizon = vpp.Horizon(start, HOURS * 60 // minutes, minutes)
    return vpp.Scenarios(horizon, random.normal(25, 50, (1, horizon.periods)))


@pytest.mark.parametrize("seed", seeds(8, quick=[1]))
def test_energy_and_water_are_conserved_across_runs(seed):
    random = np.random.default_rng(seed)
    start = STARTS[seed // 2 % 2]
    minutes = (60, 15)[seed % 2]
    unit = generate_thermal(random).model_copy(update={"outages": _sample_outages(random, start)})
    grid = {"export_limit_mw": 95, "import_limit_mw": make_picker(random)(None, 4)}
    configured = vpp.Plant(thermal=[unit], grid=grid, **_sample_storage(random, start))
    (reservoir,) = configured.hydro

    plant = configured
    water_hm3 = 1.0
    energy_mwh = 20.0
    for _ in range(3):
        sample = _sample_prices(random, start, minutes)
        assert (plant.hydro[0].end_volume_hm3, plant.battery[0].end_energy_mwh) == (1, 20)
        decision = vpp.solve(plant, sample).decision
        series = compute_checked_dispatch(sample, plant, decision)
        for period in range(sample.horizon.periods):
            now = {quantity: values[0, period] for (_, quantity), values in series.items()}
            gained_m3 = (reservoir.inflow_m3s + now["pump_m3s"] - now["turbine_m3s"]) * 60 * minutes
            water_hm3 = min(water_hm3 + gained_m3 / 1e6, reservoir.max_volume_hm3)
            energy_mwh += (0.9 * now["charge_mw"] - now["discharge_mw"] / 0.8) * minutes / 60
            assert now["volume_hm3"] == pytest.approx(water_hm3, abs=1e-6)
            assert now["energy_mwh"] == pytest.approx(energy_mwh, abs=1e-6)
        was_forced = Code.FORCED_OUTAGE in {n.code for n in plant.outage_notices(sample.horizon)}
        plant = configured.with_state(simulate_final_state(plant, decision, sample))
        start = sample.horizon.end
        ahead = plant.outage_notices(vpp.Horizon(start, HOURS))
        assert was_forced or Code.FORCED_OUTAGE not in {notice.code for notice in ahead}


@pytest.mark.parametrize("seed", seeds(12, quick=[8]))
def test_unreachable_terminal_level_is_lowered_and_conflicts_are_named(seed):
    random = np.random.default_rng(seed)
    pick = make_picker(random)
    start = STARTS[seed // 2 % 2]
    sample = _sample_prices(random, start, (60, 15)[seed % 2])
    configured = vpp.Plant(
        grid={"import_limit_mw": pick(None, 3, 8)},
        load=[vpp.Load(name="site", power_mw=pick(0, 2))],
        **_sample_storage(random, start),
    )
    storage = configured.battery[0].name
    low = {
        "lake": {"initial_volume_hm3": pick(0.2, 0.95)},
        storage: {"initial_energy_mwh": pick(0, 15)},
    }
    opened = configured.with_state(low)
    plant, notices = lower_unreachable_final_levels(opened, sample.horizon, configured)
    compute_checked_dispatch(sample, plant, vpp.solve(plant, sample).decision)
    assert [notice.code for notice in notices] == [Code.TARGET_LOWERED] * sum(
        before != after for before, after in zip(opened.stores, plant.stores, strict=True)
    )
    if notices:
        with pytest.raises(vpp.InfeasibleError, match=r"final_\w+ = \d"):
            vpp.solve(opened, sample)

    conflicted, rule = pick(
        (configured.with_state({storage: {"final_energy_mwh": 40}}), "final_energy_mwh = 40"),
        (
            vpp.Plant(**dict(configured) | {"grid": {"import_limit_mw": 1}}).with_state(
                {"site": {"power_mw": 50}}
            ),
            "import_limit_mw = 1 .*'site'",
        ),
    )
    plant, _ = lower_unreachable_final_levels(
        conflicted.with_state(low), sample.horizon, conflicted
    )
    with pytest.raises(vpp.InfeasibleError, match=rule) as error:
        vpp.solve(plant, sample)
    assert error.value.exit_code == 4


@pytest.mark.parametrize(
    ("keys", "pattern"),
    [
        ({}, "the plant"),
        ({"caes": [make_caes()], "grid": {"export_limit_mw": 3}}, "export_limit_mw = 3"),
        ({"thermal": [make_thermal(outages=[make_outage(1, 2)])]}, "'gas' .*min_up_h = 2.*outages"),
    ],
)
def test_infeasibility_error_names_a_constraint(keys, pattern):
    plant = vpp.Plant(**keys)
    horizon = make_scenarios([50]).horizon
    assert re.search(pattern, str(build_infeasibility_error(plant, horizon, vpp.MeanCvar())))
    assert re.search(pattern, str(plant.undispatchable(horizon)))
