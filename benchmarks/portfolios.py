"""Benchmark coupled assets, quarter-hour periods, and large portfolios."""

import os
from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.inputs import NOVEMBER, SEED, Inputs
from benchmarks.measure import Row, measure_wall_time
from benchmarks.solvers import format_solution
from vpp_models import (
    Battery,
    Connection,
    Grid,
    Horizon,
    LocalExecutor,
    MeanCvar,
    Plant,
    Scenarios,
    solve,
)
from vpp_models.solvers.saa.problem import draw_sample


def _build_large_plant(plant: Plant) -> Plant:
    """Build ten units near the marginal price, and ten storage assets of 1 to 10 hours."""
    units = [
        plant.thermal[0].model_copy(
            update={
                "name": f"unit {number}",
                "variable_cost_eur_per_mwh": 22.0 + 2.5 * number,
                "min_up_h": 1 + number % 5,
            }
        )
        for number in range(10)
    ]
    stores = [
        Battery(
            name=f"store {duration_h}",
            power_mw=10,
            energy_mwh=10 * duration_h,
            initial_energy_mwh=5 * duration_h,
            charge_efficiency=0.92,
            discharge_efficiency=0.92,
        )
        for duration_h in range(1, 11)
    ]
    return Plant(
        thermal=tuple(units), battery=tuple(stores), wind=plant.wind, contract=plant.contract
    )


def _resample_to_quarter_hours(hourly: Scenarios) -> Scenarios:
    """Resample the scenarios to quarter-hours, with price noise within each hour."""
    horizon = Horizon(hourly.horizon.start, 4 * hourly.horizon.periods, 15)
    prices = hourly.price_eur_per_mwh.repeat(4, axis=1)
    prices += np.random.default_rng(SEED).normal(0, 3, prices.shape)
    available_mw = {name: mw.repeat(4, axis=1) for name, mw in hourly.available_mw.items()}
    return Scenarios(horizon, prices, available_mw)


def _build_sites(plant: Plant, site_count: int) -> Plant:
    """Build `site_count` batteries, each behind its own connection whose limits bind."""
    names = [f"site {number}" for number in range(site_count)]
    batteries = [
        Battery(
            name=f"battery at {name}",
            connection=name,
            power_mw=20 + number,
            energy_mwh=60,
            initial_energy_mwh=30,
            charge_efficiency=0.92,
            discharge_efficiency=0.92,
        )
        for number, name in enumerate(names)
    ]
    connections = [Connection(name=name, export_limit_mw=15, import_limit_mw=10) for name in names]
    return Plant(battery=tuple(batteries), connection=tuple(connections), contract=plant.contract)


def benchmark_portfolios(inputs: Inputs) -> Iterator[Row]:
    """Time one solve each with a grid limit, with twenty assets, by quarter-hour and by site."""
    plant, sampler = inputs.fit_sampler(NOVEMBER)
    run = partial(
        solve,
        risk=MeanCvar(0.5),
        gap=1e-4,
        time_limit_s=inputs.time_limit_s,
        executor=LocalExecutor(os.cpu_count() or 1),
    )
    limited = plant.model_copy(update={"grid": Grid(export_limit_mw=150)})
    for work, portfolio, count, target_s in (
        ("Case 2, Week 2 behind 150 MW, 200 scenarios", limited, 200, 30),
        ("10 thermal units and 10 stores, 500 scenarios", _build_large_plant(plant), 500, 60),
    ):
        seconds, solution = measure_wall_time(partial(run, portfolio, draw_sample(sampler, count)))
        is_met = solution.status == "optimal" and seconds <= target_s
        yield Row(work, format_solution(seconds, solution), f"{target_s} s", is_met)
    hourly = draw_sample(sampler, 2000)
    quarterly = _resample_to_quarter_hours(hourly)
    hourly_s, _ = measure_wall_time(partial(run, plant, hourly), repeats=3)
    quarterly_s, _ = measure_wall_time(partial(run, plant, quarterly), repeats=3)
    yield Row(
        "Case 2, Week 2, 2,000 scenarios: quarter-hours against hours",
        f"{quarterly_s:.2f} s against {hourly_s:.2f} s: {quarterly_s / hourly_s:.1f} x",
        "6 x",
        quarterly_s <= 6 * hourly_s,
    )
    sample = draw_sample(sampler, 5000)
    one_site_s, ten_sites_s = (
        measure_wall_time(partial(run, _build_sites(plant, count), sample), repeats=3)[0]
        for count in (1, 10)
    )
    yield Row(
        "Ten battery sites against one, 5,000 scenarios",
        f"{ten_sites_s:.2f} s against {one_site_s:.2f} s: {ten_sites_s / one_site_s:.1f} x",
        "12 x",
        ten_sites_s <= 12 * one_site_s,
    )
