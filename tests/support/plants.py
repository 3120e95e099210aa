"""Small plants and scenarios: fixed ones, and random ones from a seed."""

import numpy as np
import pandas as pd

from vpp_models import (
    Block,
    Contract,
    CurvePoint,
    Horizon,
    Hydro,
    MeanCvar,
    Plant,
    Scenarios,
    Thermal,
    WindFarm,
    WorstCase,
)

START = pd.Timestamp("2024-01-08 04:00", tz="UTC")  # a Monday; peak hours begin three hours later


def make_thermal(**changes):
    """Build a 10 to 50 MW unit that has been off for two hours."""
    keys = {
        "name": "gas",
        "min_power_mw": 10,
        "max_power_mw": 50,
        "min_up_h": 2,
        "min_down_h": 2,
        "cold_start_h": 1,
        "initial_status_h": -2,
        "startup_ramp_mw": 20,
        "shutdown_ramp_mw": 20,
        "ramp_up_mw_per_h": 15,
        "ramp_down_mw_per_h": 15,
        "fixed_cost_eur_per_h": 100,
        "variable_cost_eur_per_mwh": 40,
        "hot_start_eur": 50,
        "cold_start_eur": 200,
    }
    return Thermal(**keys | changes)


def make_hydro(**changes):
    """Build a half-full pumped-storage plant with no inflow."""
    keys = {
        "name": "lake",
        "head_m": 100,
        "turbine_efficiency": 0.9,
        "pump_efficiency": 0.8,
        "max_turbine_m3s": 10,
        "max_pump_m3s": 10,
        "inflow_m3s": 0,
        "initial_volume_hm3": 1,
        "min_volume_hm3": 0,
        "max_volume_hm3": 2,
    }
    return Hydro(**keys | changes)


def make_wind_farm(**changes):
    """Build a 20 MW wind farm."""
    curve = [
        CurvePoint(m_per_s=3, mw=0),
        CurvePoint(m_per_s=13, mw=2),
        CurvePoint(m_per_s=25, mw=2),
    ]
    keys = {
        "name": "farm",
        "latitude": 41.6,
        "longitude": -1.1,
        "power_curve": curve,
        "turbines": 10,
        "hub_height_m": 100,
    }
    return WindFarm(**keys | changes)


def make_contract(sell=(), buy=(), **changes):
    """Build a contract from blocks of (MW, EUR/MWh)."""
    blocks = {
        side: [Block(mw=mw, eur_per_mwh=price) for mw, price in steps]
        for side, steps in {"sell": sell, "buy": buy}.items()
    }
    return Contract(**{"name": "A"} | blocks | changes)


def make_scenarios(prices, minutes=60, **more):
    """Build scenarios that begin at `START`, with a row of prices for each."""
    prices = np.atleast_2d(prices)
    return Scenarios(Horizon(START, prices.shape[1], minutes), prices, **more)


def make_picker(random):
    """Return a function that samples one of its arguments, preserving its type."""
    return lambda *values: values[random.integers(len(values))]


def generate_thermal(random, name="gas"):
    """Generate a unit whose parameters are often at their bounds."""
    pick = make_picker(random)
    low = pick(0.0, 10.0, 30.0)
    high = low + pick(0.0 if low else 5.0, 25.0, 60.0, 60.0)
    status = pick(-9, -3, -2, -1, 1, 2, 9)
    return make_thermal(
        name=name,
        min_power_mw=low,
        max_power_mw=high,
        min_up_h=pick(0, 1, 2, 3, 30),
        min_down_h=pick(0, 1, 2, 3),
        cold_start_h=pick(0, 1, 3),
        initial_status_h=status,
        initial_power_mw=pick(low, high, random.uniform(low, high)) if status > 0 else None,
        startup_ramp_mw=low + pick(0, 7, 100),
        shutdown_ramp_mw=low + pick(0, 12, 100),
        ramp_up_mw_per_h=pick(6.0, 17.3, 100.0),
        ramp_down_mw_per_h=pick(10.0, 21.7, 100.0),
        fixed_cost_eur_per_h=pick(0, 60, 200),
        variable_cost_eur_per_mwh=random.uniform(20, 50),
        hot_start_eur=pick(0, 40),
        cold_start_eur=pick(40, 400),
        shutdown_eur=pick(0, 30),
    )


def generate_hydro(random, name="lake"):
    """Generate a hydro plant whose reservoir capacity ranges from zero to non-binding."""
    headroom = float(random.choice([0, 0.03, 0.1, 50]))
    initial = 1 + headroom * float(random.choice([0, 0.5, 0.5, 1]))
    return make_hydro(
        name=name,
        turbine_efficiency=float(random.choice([0.85, 1])),
        pump_efficiency=float(random.choice([0.8, 1])),
        max_pump_m3s=float(random.choice([0, 7, 14])),
        inflow_m3s=float(random.choice([0, 3, 20])),
        min_volume_hm3=1,
        max_volume_hm3=1 + headroom,
        initial_volume_hm3=initial,
        water_value_eur_per_hm3=9000.0 if headroom == 0.1 else 0.0,
        final_volume_hm3=[None, 0.0, initial - min(headroom, 0.02)][random.integers(3)],
    )


def generate_contract(random, name):
    """Generate a contract whose buy prices may be under its sell prices, inviting arbitrage."""

    def draw_blocks():
        return [(random.uniform(0, 30), random.uniform(25, 55)) for _ in range(random.integers(3))]

    sell = draw_blocks()
    buy = draw_blocks()
    return make_contract(sell, buy, name=name, product=str(random.choice(["base", "peak"])))


def generate_problem(seed, hours=None):
    """Generate a plant that the kernels can dispatch, with scenarios and a risk measure."""
    random = np.random.default_rng(seed)
    plant = Plant(
        thermal=[
            generate_thermal(random, f"unit {n}") for n in range(random.choice([0, 1, 1, 2, 3]))
        ],
        hydro=[generate_hydro(random, f"lake {n}") for n in range(random.integers(3))],
        wind=[
            make_wind_farm(name=f"farm {n}", curtailable=bool(random.integers(2)))
            for n in range(random.integers(3))
        ],
        contract=[generate_contract(random, f"contract {n}") for n in range(random.integers(3))],
    )
    minutes = int(random.choice([60, 60, 30, 15]))
    shape = (random.integers(1, 7), hours or random.integers(1, 14))
    prices = 40 + random.normal(0, 12, (shape[0], 1)) + random.normal(0, 25, shape)
    sample = make_scenarios(
        prices,
        minutes,
        available_mw={asset.name: random.uniform(0, 20, shape) for asset in plant.wind},
        probability=random.dirichlet(np.ones(shape[0])) if random.integers(2) else None,
    )
    risks = [MeanCvar(0), MeanCvar(0.5, 0.7), MeanCvar(1, 0.6), MeanCvar(1, 0.9), WorstCase()]
    return plant, sample, risks[random.integers(len(risks))]
