"""Terminal levels keep the plant file's value unless the initial state cannot reach it."""

import numpy as np
import pandas as pd
import pytest

from tests.support.hydrogen_tank import HydrogenTank
from tests.support.plants import make_thermal
from vpp_models import Battery, Horizon, Hydro, Plant, Scenarios, solve
from vpp_models.assets.base import KINDS
from vpp_models.errors import InfeasibleError
from vpp_models.notices import Code
from vpp_models.solvers.final_levels import lower_unreachable_final_levels

START = pd.Timestamp("2025-06-09", tz="UTC")
HOURS = Horizon(START, 4)
FLAT = Scenarios(HOURS, np.full((1, 4), 50.0))


def make_battery(**keys):
    defaults = {"name": "cell", "energy_mwh": 200, "initial_energy_mwh": 20, "power_mw": 4}
    return Battery(**defaults | {"charge_efficiency": 0.5, "discharge_efficiency": 1} | keys)


def apply_initial_state(configured, **keys):
    (asset,) = configured.stores
    return lower_unreachable_final_levels(
        configured.with_state({asset.name: keys}), HOURS, configured
    )


def test_terminal_level_ignores_carried_level():
    plant, notices = apply_initial_state(Plant(battery=[make_battery()]), initial_energy_mwh=146)
    assert (plant.battery[0].end_energy_mwh, notices) == (20, [])
    again = plant.with_state({"cell": {"initial_energy_mwh": 170}})
    assert again.battery[0].end_energy_mwh == 20


def test_reservoir_target_is_lowered_to_reachable_level():
    reservoir = Hydro(
        name="lake",
        head_m=100,
        turbine_efficiency=0.9,
        pump_efficiency=0.9,
        max_turbine_m3s=50,
        max_pump_m3s=40,
        inflow_m3s=10,
        initial_volume_hm3=100,
        min_volume_hm3=0,
        max_volume_hm3=500,
        outages=[{"start": START, "end": START + pd.Timedelta(hours=1)}],
    )
    plant, (notice,) = apply_initial_state(Plant(hydro=[reservoir]), initial_volume_hm3=60)
    assert plant.hydro[0].end_volume_hm3 == pytest.approx(60 + (4 * 10 + 3 * 40) * 3600 / 1e6)
    assert notice.code is Code.TARGET_LOWERED
    solve(plant, FLAT)


def test_import_limit_restricts_reachable_level():
    load = {"name": "works", "power_mw": 1}
    configured = Plant(battery=[make_battery()], load=[load], grid={"import_limit_mw": 3})
    plant, (notice,) = apply_initial_state(configured, initial_energy_mwh=5)
    assert plant.battery[0].end_energy_mwh == pytest.approx(5 + 4 * (3 - 1) * 0.5, abs=1e-4)
    assert "import_limit_mw = 3" in notice
    assert solve(plant, FLAT).objective_eur == pytest.approx(-4 * 3 * 50, abs=0.01)


def test_unreachable_configured_terminal_level_is_infeasible():
    plant, notices = apply_initial_state(
        Plant(battery=[make_battery(final_energy_mwh=100)]), initial_energy_mwh=10
    )
    assert not notices
    with pytest.raises(InfeasibleError, match="final_energy_mwh = 100"):
        solve(plant, FLAT)


@pytest.fixture
def tank(monkeypatch):
    monkeypatch.setitem(KINDS, "hydrogen_tank", HydrogenTank)
    sizes = {"power_mw": 1, "capacity_kg": 900, "initial_mass_kg": 500}
    return {"name": "tank", "made_kg_per_mwh": 20, "burnt_kg_per_mwh": 60} | sizes


def test_custom_storage_target_is_lowered_by_its_model(tank):
    plant, (notice,) = apply_initial_state(Plant(hydrogen_tank=[tank]), initial_mass_kg=100)
    assert plant.stores[0].final_mass_kg == pytest.approx(100 + 4 * 20, abs=1e-4)
    assert "end level of 500" in notice


@pytest.mark.parametrize("method", ["l-shaped", "extensive", "dual"])
def test_infeasible_custom_storage_is_named_in_error(tank, method):
    plant = Plant(hydrogen_tank=[tank | {"final_mass_kg": 900}])
    with pytest.raises(InfeasibleError, match="'tank' cannot reach final_mass_kg = 900"):
        solve(plant, FLAT, method=method)


def test_reachable_level_counts_unit_unless_committed_off():
    unit = make_thermal(min_power_mw=1, max_power_mw=2, initial_status_h=-1)
    configured = Plant(battery=[make_battery()], thermal=[unit], grid={"import_limit_mw": 1})
    plant, _ = apply_initial_state(configured, initial_energy_mwh=5)
    assert plant.battery[0].end_energy_mwh == pytest.approx(5 + (4 * 1 + 3 * 2) * 0.5, abs=1e-4)
    assert solve(plant, FLAT).decision.commitment == ((0, 1, 1, 1),)
    plant, _ = lower_unreachable_final_levels(plant, HOURS, commitment={"gas": [0] * 4})
    assert plant.battery[0].end_energy_mwh == pytest.approx(5 + 4 * 1 * 0.5, abs=1e-4)


def test_heat_storage_target_is_limited_by_boiler_headroom():
    linked = {"heat_network": "town", "max_heat_mw": 5}
    configured = Plant(
        heat_network=[{"name": "town", "power_mw": 3}],
        boiler=[linked | {"name": "boiler", "cost_eur_per_mwh": 30}],
        heat_store=[linked | {"name": "tank", "energy_mwh": 60, "initial_energy_mwh": 50}],
    )
    low = configured.with_state({"tank": {"initial_energy_mwh": 10}})
    plant, _ = lower_unreachable_final_levels(low, HOURS, configured)
    assert plant.heat_store[0].final_energy_mwh == pytest.approx(10 + 4 * (5 - 3), abs=1e-4)
