"""Benchmark a trading desk's examples, and the kernel cost of series and positions."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.commands import run_vpp
from benchmarks.inputs import NOVEMBER, SEED, Inputs
from benchmarks.measure import Row, measure_wall_time
from storage.examples import EXAMPLES, write_example
from vpp_models import Horizon, MeanCvar, Plant, Position, Ppa, Steps, evaluate, solve
from vpp_models.solvers.saa.problem import draw_sample

_SCENARIOS = 5000
_MAX_RATIO = 1.5


def _add_positions(plant: Plant, horizon: Horizon) -> Plant:
    """Add hourly series, a tax on each asset, a PPA and a position."""
    random = np.random.default_rng(SEED)

    def perturb_series(value: float) -> Steps:
        values = value * random.uniform(0.97, 1, horizon.periods)
        return Steps(times=tuple(horizon.times), values=tuple(values.tolist()))

    shared = {"tax_rate": perturb_series(0.07), "availability": perturb_series(1)}
    must_run = Steps(times=tuple(horizon.times[[0, 30, 33]]), values=(0, 1, 0))
    state = {farm.name: shared for farm in plant.wind}
    for unit in plant.thermal:
        cost = perturb_series(unit.marginal_eur_per_mwh[0])
        state[unit.name] = shared | {"variable_cost_eur_per_mwh": cost, "must_run": must_run}
    for reservoir in plant.hydro:
        state[reservoir.name] = shared | {"inflow_m3s": perturb_series(50)}
    book = {
        "position": (Position(name="signed", mw=20, eur_per_mwh=50),),
        "ppa": (
            Ppa(name="PPA", asset=plant.wind[0].name, eur_per_mwh=45, unpaid_below_eur_per_mwh=0),
        ),
    }
    return plant.with_state(state).model_copy(update=book)


def benchmark_desks(inputs: Inputs) -> Iterator[Row]:
    """Measure the kernels with and without a desk's keys, and a default plan of each example."""
    baseline, sampler = inputs.fit_sampler(NOVEMBER)
    sample = draw_sample(sampler, _SCENARIOS)
    decision = solve(_add_positions(baseline, sample.horizon), sample).decision
    works = {
        "one solve": partial(solve, scenarios=sample, risk=MeanCvar(0.5)),
        "one evaluation": partial(evaluate, scenarios=sample, decisions=[decision]),
    }
    for name, work in works.items():
        baseline_s, _ = measure_wall_time(partial(work, baseline), repeats=9)
        desk_s, _ = measure_wall_time(
            partial(work, _add_positions(baseline, sample.horizon)), repeats=9
        )
        yield Row(
            f"Case 2, Week 2, {_SCENARIOS:,} scenarios, {name}: with a book and without",
            f"{desk_s:.3f} s against {baseline_s:.3f} s: {desk_s / baseline_s:.2f} x",
            f"{_MAX_RATIO} x",
            desk_s <= _MAX_RATIO * baseline_s,
        )
    for name in ("ccgt", "river", "hybrid-ppa"):
        plant_file = write_example(name, inputs.directory / name)
        seconds, memory, _ = run_vpp(inputs, "plan", plant_file, "--week", EXAMPLES[name].week)
        yield Row(
            f"`vpp plan` of the example `{name}`",
            f"{seconds:.0f} s, {memory.peak_gb:.2f} GB",
            "60 s, 3 GB",
            seconds <= 60 and memory.peak_gb <= 3,
        )
