"""Risk-neutral stochastic dual dynamic programming, with the process's lags in the state.

Training runs in rounds. When the bound stalls, the policy is simulated on the training branches.
Training stops if that cost is within `sddp_gap` of the bound, with 95% confidence.
"""

import math
import time
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.papers.hydrothermal.month_lp import MonthLp
from vpp_models.papers.hydrothermal.policies import SimulationResult, simulate_by_month
from vpp_models.policies.season.model import SeasonModel, compute_rhs_bounds
from vpp_models.policies.season.periodic import MONTHS_PER_YEAR
from vpp_models.policies.season.problem import SeasonProblem
from vpp_models.policies.season.system import HOURS_PER_MONTH
from vpp_models.scenarios.noise import draw_half_normals, make_antithetic
from vpp_models.solvers.saa.intervals import Interval

Stop = Literal["converged", "iteration_limit", "time_limit"]

_ROLLING_ITERATIONS = 2
_FIRST_ROUND = 40  # iterations
_ROUND_GROWTH = 1.25
_STALL_SHARE = 0.25  # of `sddp_gap`: minimum bound improvement per round
_SIMULATED_PATHS = 200
_MIN_COST = 1.0  # keeps the relative gap defined at zero cost


class StageDecision(NamedTuple):
    """Optimal decision of one month, by case. Costs are per hour."""

    cost: Floats  # of the month itself
    future_cost: Floats  # of the later months, as estimated by the cuts
    storage: Floats  # by case and subsystem, at the month's end
    water_slopes: Floats  # gradient of both costs with respect to the initial storage
    state_slopes: Floats  # likewise, with respect to this month's state


class StageProblems:
    """Persistent LP of each month, with a future cost in its storage and the process state.

    `normals` holds each month's branches, and `cuts` its initial cuts, if any.
    """

    def __init__(
        self,
        problem: SeasonProblem,
        model: SeasonModel,
        normals: Floats,
        cuts: Sequence[Floats] = (),
    ) -> None:
        self._problem = problem
        self._areas = model.areas
        self._normals = normals
        self._storable_share = problem.get_area_values("storable_share")
        self._lps = []
        self._row_bounds = []  # with no water and no demand
        no_z = np.zeros((1, len(problem.state)))
        no_flow = np.zeros((1, model.areas))
        cost_unit = problem.settings.overdraft_per_mwh
        for stage in range(problem.settings.months):
            part = model.matrices.part(model.rows[stage], model.columns[stage])
            self._lps.append(MonthLp(part, model.areas, problem.state.size, cost_unit))
            sides = problem.build_known_rhs(stage, no_z)._replace(
                stored=no_flow, net_demand_mw=no_flow
            )
            zones = np.reshape(compute_rhs_bounds(sides), (2, -1))
            bounds = np.array([part.row_lower, part.row_upper])
            bounds[:, : zones.shape[1]] = zones
            self._row_bounds.append(bounds[:, None])
        for lp, month_cuts in zip(self._lps, cuts, strict=False):
            if len(month_cuts):
                lp.add_cuts(month_cuts)

    @property
    def cuts(self) -> list[Floats]:
        """Future-cost cuts by month: rows of (constant, storage slopes, state slopes)."""
        return [lp.cuts for lp in self._lps]

    def decide(self, stage: int, levels: Floats, states: Floats) -> StageDecision:
        """Solve month `stage` for each of `states`, from the initial storage `levels`."""
        process = self._problem.process
        areas = self._areas
        month = (self._problem.first_month + stage) % MONTHS_PER_YEAR
        values_mw = process.mean[month] + process.sd[month] * states[:, :, 0]
        river_mw, river_slopes = self._problem.run_of_river_mw(values_mw[:, :areas])
        bounds = self._row_bounds[stage].repeat(len(states), axis=1)
        bounds[:, :, :areas] = levels + self._storable_share * values_mw[:, :areas]
        bounds[0, :, areas : 2 * areas] = values_mw[:, areas:] - river_mw
        lp = self._lps[stage]
        results = lp.solve(bounds, states.reshape(len(states), -1))

        # The state acts through the cuts, and its newest z through this month's rows too.
        water_slopes = results.row_slopes[:, :areas]
        value_slopes = results.row_slopes[:, : 2 * areas].copy()
        value_slopes[:, :areas] *= self._storable_share
        value_slopes[:, :areas] -= value_slopes[:, areas:] * river_slopes
        state_slopes = results.parameter_slopes.reshape(states.shape)
        state_slopes[:, :, 0] += process.sd[month] * value_slopes
        future_cost = lp.get_future_cost(results)
        storage = results.columns[:, :areas]
        cost = results.objective - future_cost
        return StageDecision(cost, future_cost, storage, water_slopes, state_slopes)

    def build_cut(self, stage: int, level: Floats, last_state: Floats) -> Floats:
        """Build the cut on the expected cost from `stage` on, at `level` and `last_state`."""
        process = self._problem.process
        month = self._problem.first_month + stage
        decision = self.decide(stage, level, process.step(last_state, month, self._normals[stage]))
        state_slopes = np.einsum(
            "sij,bsi->sj", process.get_transition_matrix(month), decision.state_slopes
        )
        total = (decision.cost + decision.future_cost).sum()
        sums = np.concatenate([[total], decision.water_slopes.sum(axis=0), state_slopes.ravel()])
        cut: Floats = sums / len(decision.cost)
        cut[0] -= cut[1:] @ np.append(level, last_state)
        return cut

    def run_iteration(
        self, first: int, level: Floats, state: Floats, rng: np.random.Generator
    ) -> None:
        """Run one forward and one backward pass, from month `first` at `level` and `state`."""
        problem = self._problem
        visited = []
        for stage in range(first, len(self._lps) - 1):
            (level,) = self.decide(stage, level, state[None]).storage
            visited.append((stage, level, state))
            normals = rng.choice(self._normals[stage + 1])
            state = problem.process.step(state, problem.first_month + stage + 1, normals)
        for stage, level, state in reversed(visited):
            self._lps[stage].add_cuts(self.build_cut(stage + 1, level, state)[None])

    def bound(self) -> float:
        """Compute the lower bound on the expected cost per hour over the branches."""
        initial_storage = self._problem.get_area_values("initial_mw_month")
        state = self._problem.state
        return float(
            self.build_cut(0, initial_storage, state) @ np.r_[1, initial_storage, state.ravel()]
        )

    def simulate_excess_costs(self, path_count: int, rng: np.random.Generator) -> Floats:
        """Draw unbiased estimates of the policy's mean cost minus the bound, on random paths.

        A path's cost is the bound, plus sampling noise, plus the cuts' approximation error: in each
        month, the mean over all branches minus the previous month's estimate. The noise has mean 0
        and nearly all the variance, so only the approximation error is summed.
        """
        problem = self._problem
        paths = np.arange(path_count)
        levels = np.tile(problem.get_area_values("initial_mw_month"), (path_count, 1))
        states = np.tile(problem.state, (path_count, 1, 1))
        expected = np.full(path_count, self.bound())
        excess = np.zeros(path_count)
        for stage, normals in enumerate(self._normals):
            branch_count = len(normals)
            branches = problem.process.step(states[:, None], problem.first_month + stage, normals)
            branches = branches.reshape(-1, *problem.state.shape)
            decision = self.decide(stage, levels.repeat(branch_count, axis=0), branches)
            totals = (decision.cost + decision.future_cost).reshape(path_count, branch_count)
            excess += totals.mean(axis=1) - expected
            taken = branch_count * paths + rng.integers(branch_count, size=path_count)
            levels = decision.storage[taken]
            states = branches[taken]
            expected = decision.future_cost[taken]
        return excess


class Training(NamedTuple):
    """Termination status of training, and the gap of the simulated mean cost to the bound.

    The gap is a share of the bound, and has a 95% interval.
    """

    status: Stop
    iterations: int
    seconds: float
    bound_cost: float
    simulated_cost: float
    gap: float
    gap_low: float
    gap_high: float


class TrainedPolicy(NamedTuple):
    """SDDP policy: its cuts, and the branches on which they were generated.

    `cuts[t]` has rows (constant, slopes in storage, slopes in the state) on the cost after t.
    """

    normals: Floats  # by month, branch and series
    cuts: list[Floats]
    bound: float  # lower bound on the expected cost over those branches
    training: Training


class _Trainer:
    """SDDP training loop for one problem, with its iteration count and elapsed time."""

    def __init__(self, seed: int, problem: SeasonProblem, model: SeasonModel) -> None:
        self._start_time = time.perf_counter()
        self._problem = problem
        settings = problem.settings
        stream = np.random.SeedSequence(seed, spawn_key=(1,))  # apart from the simulated paths
        halves = draw_half_normals(
            stream, settings.sddp_branches, settings.months, len(problem.state)
        )
        self.normals = make_antithetic(halves, settings.sddp_branches).transpose(1, 0, 2)
        self.months = StageProblems(problem, model, self.normals)
        self._pass_rng, self._simulation_rng = map(np.random.default_rng, stream.spawn(2))
        self._iterations = 0

    def run(self) -> Training:
        """Train until the gap closes, or a limit is reached."""
        target_gap = self._problem.settings.sddp_gap
        last_bound = -math.inf
        while True:
            limit = self._run_round()
            bound = HOURS_PER_MONTH * self.months.bound()
            has_stalled = bound - last_bound <= _STALL_SHARE * target_gap * max(bound, _MIN_COST)
            last_bound = bound
            if limit or has_stalled:
                training = self._measure_gap(limit or "converged", bound)
                if limit or training.gap_high <= target_gap:
                    return training

    def _run_round(self) -> Stop | None:
        """Run 25% more iterations. Return the limit that stopped them, if any."""
        problem = self._problem
        initial_storage = problem.get_area_values("initial_mw_month")
        end = max(_FIRST_ROUND, math.ceil(_ROUND_GROWTH * self._iterations))
        while self._iterations < end:
            normals = self._pass_rng.choice(self.normals[0])
            state = problem.process.step(problem.state, problem.first_month, normals)
            self.months.run_iteration(0, initial_storage, state, self._pass_rng)
            self._iterations += 1
            if self._iterations == problem.settings.sddp_iterations:
                return "iteration_limit"
            if self._get_elapsed_s() >= problem.settings.sddp_time_limit_s:
                return "time_limit"
        return None

    def _measure_gap(self, status: Stop, bound: float) -> Training:
        excess = HOURS_PER_MONTH * self.months.simulate_excess_costs(
            _SIMULATED_PATHS, self._simulation_rng
        )
        interval = Interval.from_values(excess, _SIMULATED_PATHS)
        scale = max(bound, _MIN_COST)
        # No policy beats the bound, so anything under 0 is rounding, or the interval's symmetry.
        low, mean, high = np.maximum([interval.low_eur, excess.mean(), interval.high_eur], 0)
        return Training(
            status=status,
            iterations=self._iterations,
            seconds=self._get_elapsed_s(),
            bound_cost=bound,
            simulated_cost=float(bound + mean),
            gap=float(mean / scale),
            gap_low=float(low / scale),
            gap_high=float(high / scale),
        )

    def _get_elapsed_s(self) -> float:
        return time.perf_counter() - self._start_time


def train(seed: int, problem: SeasonProblem, model: SeasonModel) -> TrainedPolicy:
    """Train on `sddp_branches` outcomes per month, until `sddp_gap` or a limit is reached."""
    trainer = _Trainer(seed, problem, model)
    training = trainer.run()
    return TrainedPolicy(trainer.normals, trainer.months.cuts, training.bound_cost, training)


def simulate_sddp(
    paths: Floats, problem: SeasonProblem, model: SeasonModel, trained: TrainedPolicy
) -> SimulationResult:
    """Simulate the policy defined by the cuts of `trained`."""
    months = StageProblems(problem, model, trained.normals, trained.cuts)
    cost_per_h = np.zeros(len(paths))
    storage = [problem.get_area_values("initial_mw_month")]
    for stage in range(paths.shape[1]):
        decision = months.decide(stage, storage[-1], paths[:, stage])
        cost_per_h += decision.cost
        storage.append(decision.storage)
    return SimulationResult(HOURS_PER_MONTH * cost_per_h, np.stack(storage[1:], axis=1))


def simulate_rolling_sddp(
    paths: Floats, problem: SeasonProblem, model: SeasonModel, trained: TrainedPolicy
) -> SimulationResult:
    """Simulate SDDP with additional training each month, from the path's current state."""
    months = StageProblems(problem, model, trained.normals, trained.cuts)
    rng = np.random.default_rng(0)

    def decide(stage: int, level: Floats, state: Floats) -> tuple[float, Floats]:
        nonlocal months
        if stage == 0:  # reset the cuts, so that paths are independent
            months = StageProblems(problem, model, trained.normals, trained.cuts)
        for _ in range(_ROLLING_ITERATIONS):
            months.run_iteration(stage, level, state, rng)
        decision = months.decide(stage, level, state[None])
        return float(decision.cost[0]), decision.storage[0]

    return simulate_by_month(paths, problem, decide)
