"""Random plants with series, positions, taxes, a cascade and cycle limits."""

import numpy as np
import pandas as pd

import vpp_models as vpp
from tests.support.plants import (
    generate_contract,
    generate_thermal,
    make_hydro,
    make_picker,
    make_wind_farm,
)
from tests.support.portfolios import make_battery, make_caes
from vpp_models.policies.hedge_limits import limit_contract_volumes

# Three hours before midnight in Madrid: a Friday, and the eve of each clock change.
STARTS = ["2024-01-12 20:00", "2025-03-29 20:00", "2025-10-25 19:00", "2024-01-08 05:00"]


def build_step_series(horizon, *values, minutes=None):
    """Build a series with a value for each period from the horizon's start, or each `minutes`."""
    length = f"{minutes or horizon.period_minutes}min"
    times = pd.date_range(horizon.start, periods=len(values), freq=length)
    return vpp.Steps(times=list(times), values=[float(value) for value in values])


def replace_fields(model, **changes):
    """Return a validated copy of an asset or a plant with other field values."""
    return type(model)(**dict(model) | changes)


def generate_desk(seed):
    """Generate a plant and its scenarios. Some have no feasible plan."""
    random = np.random.default_rng(seed)
    pick = make_picker(random)
    minutes = pick(60, 60, 15)
    periods = int(random.integers(4, 9) if minutes == 60 else random.integers(10, 18))
    horizon = vpp.Horizon(pd.Timestamp(pick(*STARTS), tz="UTC"), periods, minutes)

    def draw_series(*values):
        """One of the values, or a series of them that goes on past the end."""
        if random.random() < 0.3:
            return values[0]
        return build_step_series(
            horizon, *(pick(*values) for _ in range(9)), minutes=pick(60, 45, 120)
        )

    def draw_subset(*members):
        return [member for member in members if random.random() < 0.65]

    def draw_producer_keys():
        return {
            "tax_rate": draw_series(0.07, 0, 0.3),
            "availability": draw_series(1, 1, 1, 0.8, 0.55, 0),
        }

    def draw_dates():
        edges = horizon.start + pd.to_timedelta(np.sort(random.choice(7, 2, replace=False)), "h")
        return pick({}, {"start": edges[0]}, {"start": edges[0], "end": edges[1]})

    def draw_unit(name):
        baseline = generate_thermal(random, name)
        half_mw = baseline.max_power_mw / 2
        return replace_fields(
            baseline,
            variable_cost_eur_per_mwh=draw_series(3, -2, 10),
            fuel_mwh_per_mwh=1.2,
            fuel_eur_per_mwh=draw_series(20, 0, 35),
            co2_t_per_fuel_mwh=0.2,
            co2_eur_per_t=draw_series(0, 50),
            segments=pick((), [{"mw": half_mw}, {"mw": half_mw, "fuel_mwh_per_mwh": 0.4}]),
            must_run=pick(0, 0, draw_series(0, 0, 0, 0, 1)),
            **draw_producer_keys(),
        )

    def draw_reservoir(name, **more):
        return make_hydro(
            name=name,
            max_pump_m3s=pick(0, 8),
            inflow_m3s=draw_series(3, 2, 25),
            min_flow_m3s=pick(0, draw_series(1, 0, 4)),
            min_flow_after_end_m3s=2.0 * (name == "low"),
            initial_volume_hm3=1.05,
            min_volume_hm3=1,
            max_volume_hm3=pick(1.1, 1.1, 50),
            final_volume_hm3=pick(None, 1, 1),
            water_value_eur_per_hm3=pick(0, 5000, 12000),
            **draw_producer_keys() | more,
        )

    def draw_flow_keys(into):
        release_m3s = pick(0, 6, [2, 9, 4])
        return {
            "downstream": into,
            "delay_h": pick(0, 1, 1.5, 2, 12),
            "initial_release_m3s": release_m3s,
        }

    river = [
        draw_reservoir("top", **draw_flow_keys("middle")),
        draw_reservoir("side", **draw_flow_keys(pick("middle", "low"))),
    ]
    river = [
        *draw_subset(*river),
        draw_reservoir("middle", **draw_flow_keys("low")),
        draw_reservoir("low"),
    ]
    farms = draw_subset(
        make_wind_farm(curtailable=pick(True, True, False), tax_rate=draw_series(0.07, 0)),
        make_wind_farm(name="own", forecast_mw=draw_series(5, 0, 18), **draw_producer_keys()),
    )
    store = make_battery(
        min_energy_mwh=pick(0, 4),
        cycles_per_day=pick(None, 0.3, 0.6),
        initial_cycles_used=pick(0, 0.2),
        final_energy_mwh=pick(None, 0),
        **draw_producer_keys(),
    )
    ppas = [
        vpp.Ppa(
            name=f"PPA {number} of {each.name}",
            asset=each.name,
            eur_per_mwh=pick(20, 45),
            share=pick(0.3, 0.5),
            unpaid_below_eur_per_mwh=pick(None, 0, 25),
            **draw_dates(),
        )
        for each in farms
        for number in range(random.integers(3))
    ]
    products = ("base", "base", "peak", "weekend")
    plant = vpp.Plant(
        thermal=draw_subset(draw_unit("gas"), draw_unit("coal")),
        hydro=pick([], [draw_reservoir("alone")], river, [*river, draw_reservoir("alone")]),
        wind=farms,
        battery=draw_subset(store),
        caes=draw_subset(make_caes(gas_eur_per_mbtu=draw_series(6, 2, 9), **draw_producer_keys())),
        load=draw_subset(vpp.Load(name="site", power_mw=draw_series(4, 0, 9))),
        contract=[
            replace_fields(
                generate_contract(random, f"offer {n}"),
                product=pick(*products),
                lot_mw=pick(None, 1, 7),
                **draw_dates(),
            )
            for n in range(random.integers(1, 4))
        ],
        position=[
            vpp.Position(
                name=f"hedge {n}",
                mw=pick(-10, 8, 25),
                eur_per_mwh=42,
                product=pick(*products),
                **draw_dates(),
            )
            for n in range(random.integers(3))
        ],
        ppa=ppas,
        grid=pick(
            {},
            {},
            {"export_limit_mw": draw_series(70, 40, 200), "import_limit_mw": draw_series(15, 30)},
        ),
        pool={"fee_eur_per_mwh": pick(0, 0, 0, 2)},
    )
    shape = (random.integers(2, 6), periods)
    sample = vpp.Scenarios(
        horizon,
        35 + random.normal(0, 15, (shape[0], 1)) + random.normal(0, 30, shape),
        {"farm": random.uniform(0, 20, shape)}
        if any(each.name == "farm" for each in farms)
        else {},
        random.dirichlet(np.ones(shape[0])),
    )
    return (limit_contract_volumes(plant, sample) if random.random() < 0.4 else plant), sample
