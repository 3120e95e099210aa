"""One solve of Case 2, Week 2: by scenario, against rivals, and at scale."""

import os
from collections.abc import Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np

from benchmarks.inputs import NOVEMBER, Inputs
from benchmarks.kernels import load_example, measure_min_cpu_s
from benchmarks.measure import Row, measure_wall_time, monitor_memory, run_in_new_process
from vpp_models import LocalExecutor, MeanCvar, RiskMeasure, Solution, WorstCase, evaluate, solve
from vpp_models.solvers.saa.problem import draw_sample

_RIVAL_GAP = 1e-4
_RISKS: dict[str, RiskMeasure] = {
    "beta 0": MeanCvar(0),
    "beta 0.5": MeanCvar(0.5),
    "beta 1": MeanCvar(1),
    "worst case": WorstCase(),
}


def benchmark_recourse(inputs: Inputs) -> Iterator[Row]:
    """Time sampling one scenario, and dispatching it with the kernels and with an LP."""
    plant, sampler = inputs.fit_sampler(NOVEMBER)
    sample = draw_sample(sampler, 1000)
    decisions = [solve(plant, sample).decision]
    evaluate(plant, sample.part(0, 1), decisions, subproblem="lp")  # builds the model
    fast_s, fast_eur = measure_wall_time(lambda: evaluate(plant, sample, decisions), repeats=9)
    lp_s, lp_eur = measure_wall_time(
        lambda: evaluate(plant, sample, decisions, subproblem="lp"), repeats=3
    )
    np.testing.assert_allclose(fast_eur, lp_eur, rtol=1e-7, atol=0.01)
    draw_s, _ = measure_wall_time(lambda: draw_sample(sampler, len(sample)), repeats=9)
    yield Row("drawing one scenario", f"{1e6 * draw_s / len(sample):.1f} µs")
    yield Row(
        "one scenario's recourse: kernels against a warm LP",
        f"{1e6 * fast_s / len(sample):.1f} µs against {1e6 * lp_s / len(sample):,.0f} µs: "
        f"{lp_s / fast_s:,.0f} x",
        "50 x",
        lp_s / fast_s >= 50,
    )


def format_solution(seconds: float, solution: Solution) -> str:
    """Format a solve's time, status, objective and gap as one table cell."""
    return (
        f"{seconds:.3g} s, {solution.status}: {solution.objective_eur:,.2f} EUR, "
        f"gap {solution.gap:.0e}"
    )


def benchmark_rivals(inputs: Inputs) -> Iterator[Row]:
    """Compare cuts with other methods and tools: risk-neutral, 51 scenarios, one core each.

    A side that hits the limit counts its time.
    """
    plant, sampler = inputs.fit_sampler(NOVEMBER)
    sample = draw_sample(sampler, 51)
    run = partial(
        solve, plant, sample, MeanCvar(0), gap=_RIVAL_GAP, time_limit_s=inputs.time_limit_s
    )
    ours_s, ours = measure_wall_time(run, repeats=9)
    yield Row("run cuts", format_solution(ours_s, ours))
    rival_s, extensive = measure_wall_time(partial(run, method="extensive"))
    yield Row("extensive form, HiGHS", format_solution(rival_s, extensive))
    for algorithm in ("single-cut", "multi-cut"):
        seconds, textbook = measure_wall_time(partial(run, algorithm=algorithm))
        yield Row(f"textbook {algorithm}", format_solution(seconds, textbook))
    is_solved = extensive.status == "optimal"
    if find_spec("mpisppy") and find_spec("pypsa"):
        from benchmarks.other_tools import probe_pypsa, solve_mpi_sppy  # noqa: PLC0415 (an extra)

        # It tracks no feasible plan, so it is credited with ours.
        enough_eur = ours.objective_eur * (1 + _RIVAL_GAP)
        seconds, bound_eur = run_in_new_process(
            solve_mpi_sppy, plant, sample, enough_eur, inputs.time_limit_s
        )
        if bound_eur < ours.objective_eur * (1 - 1e-6):
            raise RuntimeError(f"mpi-sppy's bound of {bound_eur} EUR is below a feasible plan")
        status = "optimal" if bound_eur <= enough_eur else "time_limit"
        excess = bound_eur / ours.objective_eur - 1
        yield Row(
            "mpi-sppy L-shaped",
            f"{seconds:.3g} s, {status}: bound {bound_eur:,.2f} EUR, gap {excess:.0e}",
        )
        if status == "optimal" and (seconds < rival_s or not is_solved):
            rival_s = seconds
            is_solved = True
        yield Row("PyPSA", run_in_new_process(probe_pypsa))
    else:
        yield Row("mpi-sppy and PyPSA", "not run: install the extra `compare`")
    yield Row(
        "run cuts against the faster of the extensive form and mpi-sppy",
        f"{'' if is_solved else 'over '}{rival_s / ours_s:,.0f} x",
        "300 x",
        rival_s / ours_s >= 300,
    )
    yield from compare_site_with_pypsa(inputs)


def compare_site_with_pypsa(inputs: Inputs) -> Iterator[Row]:
    """Compare CPU time with PyPSA on the example `renewables`: beta 0.5, 50 scenarios."""
    if not find_spec("pypsa"):
        yield Row("a hybrid site in PyPSA", "not run: install the extra `compare`")
        return
    from benchmarks.pypsa_site import solve_in_pypsa  # noqa: PLC0415 (an extra)

    plant, sampler = load_example(inputs, "renewables", "1h")
    sample = draw_sample(sampler, 50)
    risk = MeanCvar(0.5)
    ours_s, ours = measure_min_cpu_s(partial(solve, plant, sample, risk, gap=0), repeats=9)
    with monitor_memory() as memory:
        rival = run_in_new_process(solve_in_pypsa, plant, sample, risk)
    np.testing.assert_allclose(ours.objective_eur, rival.objective_eur, rtol=1e-7)
    yield Row("a hybrid site, run cuts", format_solution(ours_s, ours))
    yield Row(
        "a hybrid site, PyPSA",
        f"{rival.total_s:.3g} s, of which {rival.solving_s:.3g} s after building: "
        f"{rival.objective_eur:,.2f} EUR; {memory.peak_gb:.2f} GB",
    )
    yield Row("run cuts against PyPSA, after building", f"{rival.solving_s / ours_s:,.0f} x")


def _solve_many(inputs: Inputs, count: int) -> dict[str, tuple[float, Solution]]:
    plant, sampler = inputs.fit_sampler(NOVEMBER)
    sample = draw_sample(sampler, count)
    executor = LocalExecutor(os.cpu_count() or 1)
    solve(plant, sample.part(0, 10))  # loads the kernels
    return {
        name: measure_wall_time(partial(solve, plant, sample, risk, executor=executor), repeats=3)
        for name, risk in _RISKS.items()
    }


def benchmark_scale(inputs: Inputs) -> Iterator[Row]:
    """Measure time and memory at the papers' largest samples, and their growth with size."""
    for count, target_s in ((5100, 3), (25_500, 12)):
        with monitor_memory() as memory:
            results = run_in_new_process(_solve_many, inputs, count)
        for name, (seconds, solution) in results.items():
            work = f"{count:,} scenarios, {name}"
            yield Row(
                work, format_solution(seconds, solution), f"{target_s} s", seconds <= target_s
            )
    yield Row(
        "25,500 scenarios, memory", f"{memory.peak_gb:.2f} GB", "1.5 GB", memory.peak_gb <= 1.5
    )
    tenth = run_in_new_process(_solve_many, inputs, 2550)
    ratios = [results[name][0] / tenth[name][0] for name in _RISKS]
    yield Row(
        "25,500 against 2,550 scenarios, each measure",
        ", ".join(f"{ratio:.1f}" for ratio in ratios) + " x",
        "11 x",
        max(ratios) <= 11,
    )
