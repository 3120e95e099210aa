"""Benchmark the models with integers after the first stage: cogeneration, and a day's bid."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from functools import partial
from pathlib import Path

from benchmarks.inputs import Inputs
from benchmarks.measure import Row, get_peak_memory_gb, run_in_new_process
from benchmarks.solvers import format_solution
from storage.config.reader import read_plant_file
from storage.examples import EXAMPLES, write_example
from tasks.inputs.bid import build_day_tree
from tasks.inputs.gather import gather_inputs
from tasks.inputs.later_markets import read_markets
from tasks.inputs.period import Day, Week
from tasks.inputs.samplers import fit_sampler
from tasks.runtime.cluster import connect_executor
from vpp_models import MeanCvar, Solution, SolverError, solve
from vpp_models.papers.bidding.pareto import solve_pareto_bids
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.solvers.saa.problem import draw_sample
from vpp_models.solvers.solution import Method

_SECONDS_PER_SCENARIO = 12
_CHP_PERIODS = 96


def _solve_chp(path: Path, count: int, method: Method) -> tuple[Solution | None, float]:
    """Solve the `chp` example, and return the solution and this process's peak memory in GB.

    There is no solution if the time limit came before any plan.
    """
    settings = read_plant_file(path)
    sampler = fit_sampler(gather_inputs(Week.from_settings(settings, EXAMPLES["chp"].week)))
    sample = draw_sample(sampler, count).until(_CHP_PERIODS)
    limit_s = _SECONDS_PER_SCENARIO * count
    solution = None
    try:
        solution = solve(
            settings.plant, sample, MeanCvar(0), method=method, gap=1e-4, time_limit_s=limit_s
        )
    except SolverError as error:
        if "time limit" not in str(error):
            raise
    return solution, get_peak_memory_gb()


def benchmark_cogeneration(inputs: Inputs) -> Iterator[Row]:
    """Time both methods concurrently, on one core each, including model construction."""
    path = write_example("chp", inputs.directory / "chp")
    methods: tuple[Method, ...] = ("dual", "extensive")
    for count in (5, 10, 20, 50):
        with ThreadPoolExecutor(2) as pool:
            results = pool.map(partial(run_in_new_process, _solve_chp, path, count), methods)
        for method, (solution, peak_gb) in zip(methods, results, strict=True):
            work = f"{count} scenarios, {method}"
            measured = "no plan within the limit"
            if solution:
                measured = f"{format_solution(solution.seconds, solution)}; {peak_gb:.2f} GB"
            if count == 50 and method == "dual":
                is_met = bool(solution and solution.status == "optimal" and solution.seconds <= 600)
                yield Row(work, measured, "1e-4 in 600 s", is_met)
            else:
                yield Row(work, measured)


def benchmark_bidding(inputs: Inputs) -> Iterator[Row]:
    """Time each point of the `hybrid` example's Pareto set."""
    settings = read_plant_file(write_example("hybrid", inputs.directory / "hybrid"))
    day = Day.from_settings(
        settings.apply_overrides(data={"prices": [inputs.prices]}), date(2018, 9, 12)
    )
    day_inputs = gather_inputs(day)
    markets = read_markets(day.settings, {}).data
    tree = build_day_tree(day, day_inputs, fit_sampler(day_inputs), markets).data
    problem = BidProblem(
        settings.plant, tree, settings.bid, settings.risk.measure, settings.risk.alpha
    )
    with connect_executor(None) as executor:
        seconds = [
            bid.seconds for bid in solve_pareto_bids(problem, executor) if bid.status == "optimal"
        ]
    yield Row(
        "a Pareto point of the hybrid plant, 24 hours, 6 x 6 x 6 scenarios",
        f"{sum(seconds) / len(seconds):.1f} s on average over {len(seconds)}; at most "
        f"{max(seconds):.1f} s",
        "15 s",
        max(seconds) <= 15,
    )
