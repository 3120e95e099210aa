"""Portfolios with several grid connections."""

import numpy as np

import vpp_models as vpp
from tests.support.plants import (
    generate_contract,
    generate_thermal,
    make_hydro,
    make_picker,
    make_scenarios,
    make_wind_farm,
)
from tests.support.portfolios import make_battery, make_caes


def connect(asset, connection):
    """Return a copy of `asset` on `connection`."""
    return asset.model_copy(update={"connection": connection})


def build_pv(name, connection=None):
    """Build a 20 MW PV farm on `connection`."""
    return vpp.PvFarm(name=name, latitude=40, longitude=-3, capacity_mw=20, connection=connection)


def build_random_portfolio(seed, *, is_separable=False):
    """Build a plant with assets spread at random over three connections, and its scenarios.

    Unless `is_separable`, a cascade, a heat network or a pool cost may couple the connections.
    Some plants are infeasible.
    """
    random = np.random.default_rng(seed)
    pick = make_picker(random)

    def sample_assets(*assets):
        included = [asset for asset in assets if random.random() < 0.65]
        return [connect(asset, pick(None, "north", "south")) for asset in included]

    def sample_limits():
        return {"export_limit_mw": pick(None, 8, 25, 70), "import_limit_mw": pick(None, 3, 15)}

    coupling = None if is_separable else pick(None, None, "cascade", "cascade", "heat", "pool")
    sections = {"hydro": sample_assets(make_hydro(inflow_m3s=3))}
    if coupling == "cascade":
        upper = make_hydro(name="upper", inflow_m3s=6, downstream="lower", connection="north")
        sections["hydro"] += [upper, make_hydro(name="lower", connection=pick(None, "south"))]
    if coupling == "heat":
        heat = {"heat_network": "town", "heat_mw_per_mw": 0.2}
        sections["heat_network"] = [vpp.HeatNetwork(name="town", power_mw=12)]
        sections["flexible"] = [
            vpp.Flexible(**dict(generate_thermal(random, name)) | heat | {"connection": connection})
            for name, connection in (("motor 1", "north"), ("motor 2", "south"))
        ]
        limits = {"heat_network": "town", "max_heat_mw": 40}
        sections["boiler"] = [vpp.Boiler(name="boiler", cost_eur_per_mwh=40, **limits)]
        sections["cooler"] = [vpp.Cooler(name="fan", cost_eur_per_mwh=5, **limits)]
    plant = vpp.Plant(
        **sections,
        thermal=sample_assets(generate_thermal(random), generate_thermal(random, "coal")),
        wind=sample_assets(make_wind_farm(curtailable=pick(True, True, False))),
        pv=sample_assets(build_pv("sun")),
        battery=sample_assets(
            make_battery(final_energy_mwh=pick(None, 12)), make_battery(name="cells")
        ),
        caes=sample_assets(make_caes())[: pick(0, 1)],
        load=sample_assets(vpp.Load(name="site", power_mw=random.uniform(0, 20, 24).tolist())),
        contract=[] if is_separable else [generate_contract(random, "contract")],
        grid=vpp.Grid(**pick({}, sample_limits())),
        connection=[vpp.Connection(name=name, **sample_limits()) for name in ("north", "south")],
        pool=vpp.Pool(spread_eur_per_mwh=6 * (coupling == "pool")),
    )
    shape = random.integers(2, 6), random.integers(3, 7)
    return plant, make_scenarios(
        40 + random.normal(0, 15, (shape[0], 1)) + random.normal(0, 30, shape),
        available_mw={asset.name: random.uniform(0, 20, shape) for asset in plant.renewables},
        probability=random.dirichlet(np.ones(shape[0])),
    )
