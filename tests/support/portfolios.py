"""Random portfolios with every kind of asset, coupling and risk measure."""

import numpy as np
import pandas as pd

import vpp_models as vpp
from tests.support.plants import (
    START,
    generate_contract,
    generate_hydro,
    generate_thermal,
    make_contract,
    make_picker,
    make_scenarios,
    make_wind_farm,
)


def make_battery(**changes):
    """Build a 10 MW, 20 MWh battery that is a quarter full."""
    keys = {
        "name": "battery",
        "power_mw": 10,
        "energy_mwh": 20,
        "initial_energy_mwh": 5,
        "charge_efficiency": 0.9,
        "discharge_efficiency": 0.8,
    }
    return vpp.Battery(**keys | changes)


def make_caes(**changes):
    """Build a 25 MWh compressed-air storage asset."""
    keys = {
        "name": "air",
        "compressor_mw": 6,
        "expander_mw": 10,
        "energy_mwh": 25,
        "initial_energy_mwh": 10,
        "energy_ratio": 0.95,
        "heat_rate_mbtu_per_mwh": 4,
        "simple_cycle_mbtu_per_mwh": 9,
        "gas_eur_per_mbtu": 6,
        "compressor_eur_per_mwh": 1,
        "expander_eur_per_mwh": 2,
    }
    return vpp.Caes(**keys | changes)


def make_outage(start_h, end_h):
    """Build an outage between two times, in hours after `START`."""
    return vpp.Outage(
        start=START + pd.Timedelta(hours=start_h), end=START + pd.Timedelta(hours=end_h)
    )


def _replace_fields(asset, **changes):
    return type(asset)(**dict(asset) | changes)


def _add_segments(random, unit):
    count = random.integers(2, 5)
    sizes = unit.max_power_mw * random.dirichlet(np.ones(count))
    costs = np.sort(random.uniform(-10, 20, count))
    return _replace_fields(
        unit,
        segments=[
            vpp.Segment(mw=float(mw), eur_per_mwh=float(cost))
            for mw, cost in zip(sizes, costs, strict=True)
        ],
    )


def generate_portfolio(seed, coupled, minutes):
    """Generate a plant and scenarios, with grid limits if `coupled`. Some are infeasible."""
    random = np.random.default_rng(seed)
    pick = make_picker(random)

    def draw_subset(*assets):
        selected = [asset for asset in assets if random.random() < 0.6]
        start_h = random.uniform(0.5, 5)
        outages = [make_outage(start_h, start_h + 1)]
        return [
            _replace_fields(asset, outages=outages) if random.random() < 0.25 else asset
            for asset in selected
        ]

    plant = vpp.Plant(
        thermal=draw_subset(
            generate_thermal(random), _add_segments(random, generate_thermal(random, "coal"))
        ),
        hydro=draw_subset(generate_hydro(random)),
        wind=draw_subset(make_wind_farm(curtailable=pick(True, True, False))),
        pv=draw_subset(vpp.PvFarm(name="sun", latitude=40, longitude=-3, capacity_mw=20)),
        battery=draw_subset(
            make_battery(wear_eur_per_mwh=pick(0, 6), final_energy_mwh=pick(None, 0, 12))
        ),
        caes=draw_subset(make_caes(heat_rate_mbtu_per_mwh=pick(2, 4))),
        load=draw_subset(vpp.Load(name="site", power_mw=random.uniform(0, 20, 24).tolist())),
        contract=[generate_contract(random, f"contract {n}") for n in range(random.integers(1, 3))],
        grid=vpp.Grid(export_limit_mw=pick(8, 25, 70), import_limit_mw=pick(None, 3, 15))
        if coupled
        else vpp.Grid(),
        pool=vpp.Pool(spread_eur_per_mwh=coupled * pick(0, 0, 6)),
    )
    shape = random.integers(2, 7), random.integers(3, 8) * (1 if minutes == 60 else 2)
    sample = make_scenarios(
        40 + random.normal(0, 15, (shape[0], 1)) + random.normal(0, 30, shape),
        minutes,
        available_mw={asset.name: random.uniform(0, 20, shape) for asset in plant.renewables},
        probability=random.dirichlet(np.ones(shape[0])),
    )
    return plant, sample


def generate_cogeneration(seed):
    random = np.random.default_rng(seed)
    heat = {"heat_network": "town", "max_heat_mw": 20}
    unit = dict(generate_thermal(random, "motor")) | {"heat_network": "town", "heat_mw_per_mw": 0.2}
    plant = vpp.Plant(
        thermal=[generate_thermal(random)][: seed % 2],
        flexible=[vpp.Flexible(**unit)],
        heat_network=[vpp.HeatNetwork(name="town", power_mw=8, uncertainty=0.2)],
        boiler=[vpp.Boiler(name="boiler", min_heat_mw=6, cost_eur_per_mwh=40, **heat)],
        heat_store=[
            vpp.HeatStore(name="tank", energy_mwh=8, initial_energy_mwh=3, loss_per_h=0.02, **heat)
        ],
        cooler=[vpp.Cooler(name="fan", cost_eur_per_mwh=5, **heat)],
        battery=[make_battery(exclusive_modes=True)][: seed // 2 % 2],
        load=[vpp.Load(name="site", power_mw=5, uncertainty=0.1)],
        contract=[make_contract([(15, 42)], [(15, 44)])],
        certain_periods=int(random.integers(3)),
    )
    prices = 35 + random.normal(0, 12, (3, 1)) + random.normal(0, 30, (3, 4))
    demands = random.uniform(2, 14, (2, 3, 4))
    for values in (prices, *demands):
        values[:, : plant.certain_periods] = values[0, : plant.certain_periods]
    return plant, make_scenarios(
        prices, available_mw={"town": demands[0], "site": demands[1]}, probability=[0.5, 0.3, 0.2]
    )
