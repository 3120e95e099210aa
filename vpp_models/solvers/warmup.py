"""Warm-up solve that compiles or loads the most common Numba kernels."""

import numpy as np
import pandas as pd

from vpp_models.assets.hydro import Hydro
from vpp_models.assets.thermal import Thermal
from vpp_models.horizon import Horizon
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.api import solve

_PRICES_EUR_PER_MWH = [[1.0, 9.0, 9.0, 1.0], [9.0, 1.0, 9.0, 9.0]]


def warm_up_kernels() -> None:
    """Solve a four-hour problem with one thermal unit and one reservoir."""
    unit = Thermal(
        name="unit",
        min_power_mw=1,
        max_power_mw=3,
        min_up_h=1,
        min_down_h=1,
        cold_start_h=1,
        initial_status_h=-1,
        startup_ramp_mw=2,
        shutdown_ramp_mw=2,
        ramp_up_mw_per_h=1,
        ramp_down_mw_per_h=1,
        fixed_cost_eur_per_h=1,
        variable_cost_eur_per_mwh=4,
        hot_start_eur=1,
        cold_start_eur=2,
    )
    reservoir = Hydro(
        name="reservoir",
        head_m=100,
        turbine_efficiency=0.9,
        max_turbine_m3s=1,
        inflow_m3s=0.5,
        initial_volume_hm3=1,
        min_volume_hm3=0,
        max_volume_hm3=2,
    )
    horizon = Horizon(pd.Timestamp("2024-01-08", tz="UTC"), periods=len(_PRICES_EUR_PER_MWH[0]))
    solve(
        Plant(thermal=(unit,), hydro=(reservoir,)),
        Scenarios(horizon, np.array(_PRICES_EUR_PER_MWH)),
    )
