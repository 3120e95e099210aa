"""Benchmark hybrid sites, second-stage units and presolved LPs against the full model."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.commands import run_vpp
from benchmarks.inputs import NOVEMBER, Inputs
from benchmarks.measure import Row, monitor_memory, run_in_new_process
from storage.config.reader import read_plant_file
from storage.examples import EXAMPLES, write_example
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Week
from tasks.inputs.plant import PLANT
from tasks.inputs.samplers import fit_sampler
from vpp_models import Decision, Flexible, Grid, Plant, Scenarios, WeeklySampler, evaluate, solve
from vpp_models.base import Floats
from vpp_models.solvers.saa.problem import draw_sample
from vpp_models.solvers.scenario_lp import compute_lp_profits_eur

_TURNS = (0, 2, 0, 1, 0, 2, 0)  # the sides of `_measured`, in the order in which they run
_MAX_DIFFERENCE = 1e-7
_MAX_GROWTH = 11
_PLAN_S = 40


class _Case(NamedTuple):
    """A plant, the scenarios that each method dispatches, and the target speed-up."""

    name: str
    plant: Plant
    sampler: WeeklySampler
    count: int
    milp_count: int
    target: int | None


def measure_min_cpu_s[Result](work: Callable[[], Result], repeats: int = 1) -> tuple[float, Result]:
    """Return the minimum CPU time, which is the least sensitive to load, and the result."""
    seconds = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return min(seconds), result


def _write_example_file(inputs: Inputs, name: str) -> Path:
    directory = inputs.directory / "kernels" / name
    return directory / "plant.toml" if directory.exists() else write_example(name, directory)


def load_example(inputs: Inputs, name: str, resolution: str) -> tuple[Plant, WeeklySampler]:
    """Load an example's plant and sampler, on its synthetic inputs."""
    settings = read_plant_file(_write_example_file(inputs, name)).with_resolution(resolution)
    run_inputs = gather_inputs(Week.from_settings(settings, EXAMPLES[name].week))
    return run_inputs[PLANT], fit_sampler(run_inputs)


def _list_cases(inputs: Inputs) -> Iterator[_Case]:
    for name, target in (("renewables", 80), ("hybrid-ppa", None)):
        for resolution in ("1h", "15min"):
            plant, sampler = load_example(inputs, name, resolution)
            yield _Case(f"`{name}`, {resolution}", plant, sampler, 1000, 50, target)

    papers, sampler = inputs.fit_sampler(NOVEMBER)
    unit = Plant(flexible=(Flexible(**dict(papers.thermal[0])),))
    yield _Case("Case 2's unit in the second stage", unit, sampler, 1000, 4, 100)
    limited = papers.model_copy(update={"grid": Grid(export_limit_mw=150)})
    yield _Case("Case 2 behind 150 MW", limited, sampler, 200, 200, 3)

    site, sampler = load_example(inputs, "renewables", "1h")
    keys = {"name": "second", "power_mw": 15, "energy_mwh": 30, "initial_energy_mwh": 15}
    stores = (*site.battery, site.battery[0].model_copy(update=keys))
    two_stores = site.model_copy(update={"battery": stores})
    yield _Case("`renewables` with a second battery", two_stores, sampler, 200, 200, 3)
    river, sampler = load_example(inputs, "river", "1h")
    yield _Case("`river`", river.model_copy(update={"contract": ()}), sampler, 200, 200, 3)


def _solve_full_model(plant: Plant, sample: Scenarios, decision: Decision) -> Floats:
    """Compute profits with the full MILP, or the full LP from the previous scenario's basis."""
    if plant.cascade:  # nothing but the profit need be read from its LP
        return compute_lp_profits_eur(sample, plant)
    return evaluate(plant, sample, [decision], subproblem="lp").ravel()


def _measure_case(case: _Case) -> tuple[Floats, float]:
    """Measure mean CPU seconds per scenario: ours, ours at ten times the count, full model.

    Also the largest relative difference in profit. The sides take turns, so that both meet the
    same load on the machine.
    """
    plant = case.plant
    many = draw_sample(case.sampler, 10 * case.count)
    sample = many.part(0, case.count)
    few = many.part(0, case.milp_count)
    decision = solve(plant.model_copy(update={"grid": Grid()}), few).decision
    sides = [
        (partial(evaluate, plant, sample, [decision]), len(sample)),
        (partial(evaluate, plant, many, [decision]), len(many)),
        (partial(_solve_full_model, plant, few, decision), len(few)),
    ]
    ours_eur = evaluate(plant, few, [decision])  # these two also compile, and build the models
    milp_eur = _solve_full_model(plant, few, decision)
    seconds: list[list[float]] = [[], [], []]
    for side in _TURNS:
        work, count = sides[side]
        seconds[side].append(measure_min_cpu_s(work)[0] / count)
    difference = np.abs(ours_eur / milp_eur - 1).max()
    return np.array([np.mean(each_s) for each_s in seconds]), float(difference)


def benchmark_kernels(inputs: Inputs) -> Iterator[Row]:
    """Measure one scenario's recourse CPU time, and time and memory at ten times the count."""
    for case in _list_cases(inputs):
        with monitor_memory() as memory:
            (ours_s, many_s, total_s), difference = run_in_new_process(_measure_case, case)
        if not difference <= _MAX_DIFFERENCE:
            raise RuntimeError(f"{case.name} differs from the whole model by {difference:.0e}")
        yield Row(
            f"{case.name}: one scenario, against the whole model",
            f"{1e6 * ours_s:,.0f} µs against {1e6 * total_s:,.0f} µs: {total_s / ours_s:,.1f} x; "
            f"equal to {difference:.0e}",
            f"{case.target} x" if case.target else "",
            bool(total_s >= case.target * ours_s) if case.target else None,
        )
        growth = float(10 * many_s / ours_s)
        yield Row(
            f"{10 * case.count:,} against {case.count:,} scenarios",
            f"{growth:.1f} x; {memory.peak_gb:.2f} GB",
            f"{_MAX_GROWTH} x",
            growth <= _MAX_GROWTH,
        )


def benchmark_sites(inputs: Inputs) -> Iterator[Row]:
    """Measure a quarter-hourly plan of each hybrid example, at the default sizes."""
    for name in ("renewables", "hybrid-ppa"):
        plant_file = _write_example_file(inputs, name)
        week = EXAMPLES[name].week
        seconds, memory, _ = run_vpp(
            inputs, "plan", plant_file, "--week", week, "--resolution=15min"
        )
        yield Row(
            f"`vpp plan` of `{name}`, by quarter-hour",
            f"{seconds:.0f} s, {memory.peak_gb:.2f} GB",
            f"{_PLAN_S} s",
            seconds <= _PLAN_S,
        )
