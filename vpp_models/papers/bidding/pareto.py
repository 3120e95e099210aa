"""Bids that trade off expected profit, CVaR and the half-width of the profit's interval."""

import itertools
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import highspy
import numpy as np

from vpp_models.assets.battery import Battery
from vpp_models.assets.caes import Caes
from vpp_models.assets.hydro import Hydro
from vpp_models.assets.load import Load
from vpp_models.assets.renewable import Renewable
from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError, SolverError
from vpp_models.executors import IN_PROCESS
from vpp_models.papers.bidding.conflicts import build_infeasible_error
from vpp_models.papers.bidding.curves import Curves
from vpp_models.papers.bidding.dispatch import check_dispatch
from vpp_models.papers.bidding.model import BidModel, build_model
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.ties import minimise_idle_positions
from vpp_models.portfolio.plant import Plant
from vpp_models.protocols import Asset, Executor, RiskMeasure
from vpp_models.risk.cvar import MeanCvar, compute_cvar_eur
from vpp_models.risk.measure import described
from vpp_models.solvers.highs import (
    INFEASIBLE,
    Status,
    disable_mip_heuristics,
    raise_solver_error,
    set_bounds,
)
from vpp_models.solvers.scenario_lp import remove_unnecessary_spill
from vpp_models.solvers.solution import SolveStatus

# The goals, by index. Narrowness is minus the half-width, so that each goal is maximised.
_GOAL_COUNT = 4
PROFIT, CVAR, NARROWNESS, OBJECTIVE = range(_GOAL_COUNT)

_TIE_BREAK_WEIGHT = 1e-3
_CENT_EUR = 0.01
_MIP_FEASIBILITY_TOLERANCE = 1e-8
# The tolerance on each earlier optimum in a lexicographic solve.
_RELATIVE_SLACK = 1e-7
_ABSOLUTE_SLACK_EUR = 1e-5
# A goal whose range over the anchors is within these is not traded off.
_RELATIVE_NOISE = 1e-6
_ABSOLUTE_NOISE_EUR = 1e-3
# The order in which the profits of separate bids are summed. Other kinds follow these.
_LEADING_KINDS = (Renewable, Thermal, Battery, Caes, Hydro, Load)


@dataclass(frozen=True)
class Request:
    """The specification of one bid to solve.

    Each row of `weightings` weights the goals, and is maximised in turn. With `base` and `normal`,
    the solve also maximises the distance from `base` along `normal`.
    """

    method: str
    weightings: Floats
    base: Floats | None = None
    normal: Floats | None = None
    fixed: Mapping[int, float] = field(default_factory=dict)  # by column


@dataclass(frozen=True)
class Bid:
    """A solved bid: its offer curves, its decisions, and its profits on the tree."""

    method: str
    status: SolveStatus
    seconds: float
    goals_eur: Floats  # by PROFIT, CVAR, NARROWNESS and OBJECTIVE
    profits_eur: Floats  # by leaf, at the middle of the demand-response prices
    switches: dict[tuple[str, str], tuple[int, ...]]
    series: dict[str, Floats]
    curves: Curves
    # By asset and quantity, then by day-ahead scenario; a farm's, by that and weather scenario.
    dispatch: dict[tuple[str, str], Floats]


def _build_lexicographic_weights(goals: Sequence[int]) -> Floats:
    """Build the weightings that maximise `goals` lexicographically."""
    return np.eye(_GOAL_COUNT)[list(goals)]


def _create_solver(model: BidModel, rules: BidRules) -> highspy.Highs:
    highs = model.matrices.to_highs(integer=True)
    disable_mip_heuristics(highs)
    highs.setOptionValue("mip_heuristic_run_rens", False)  # its sub-problem is nearly the whole LP
    highs.setOptionValue("mip_rel_gap", rules.gap)
    highs.setOptionValue("mip_feasibility_tolerance", _MIP_FEASIBILITY_TOLERANCE)
    highs.setOptionValue("time_limit", float(rules.time_limit_s))
    return highs


def _add_normal_ray(highs: highspy.Highs, goals: Ints, base_eur: Floats, normal: Floats) -> None:
    """Add a distance to maximise, with goal >= base + distance x normal where normal != 0."""
    highs.addCol(1, -np.inf, np.inf, 0, np.empty(0, int), np.empty(0))
    distance = highs.getNumCol() - 1
    # Offset by the largest goal, so that the relative gap means what it does elsewhere.
    highs.changeObjectiveOffset(np.abs(base_eur).max())
    for goal, start_eur, slope in zip(goals, base_eur, normal, strict=False):
        if slope:
            highs.addRow(start_eur, np.inf, 2, np.array([goal, distance]), np.array([1, -slope]))


def _run_solver(highs: highspy.Highs, problem: BidProblem) -> bool:
    """Solve, and return whether the gap was reached within the time limit."""
    highs.run()
    status = highs.getModelStatus()
    if status in INFEASIBLE:
        raise build_infeasible_error(problem)
    if status not in (Status.kOptimal, Status.kTimeLimit):
        raise_solver_error(highs, "the bidding model")
    if not highs.getSolution().value_valid or not np.isfinite(highs.getObjectiveValue()):
        raise SolverError("no bid was found within the time limit; raise time_limit_s under [bid]")
    return status == Status.kOptimal


def _maximise_in_turn(
    highs: highspy.Highs, problem: BidProblem, goals: Ints, weightings: Floats
) -> tuple[Floats, SolveStatus]:
    """Maximise each of `weightings` in turn, and return the last solution and the status.

    HiGHS's own multi-objective solve does not fit: a solve that reaches its time limit must go
    on to the next weighting, and the tie-break needs each optimum to remain as a constraint.
    """
    status: SolveStatus = "optimal"
    values = np.empty(0)
    for weights in weightings:
        highs.changeColsCost(len(goals), goals, weights)
        if len(values):
            highs.setSolution(len(values), np.arange(len(values)), values)
        if not _run_solver(highs, problem):
            status = "time_limit"
        values = np.asarray(highs.getSolution().col_value)
        optimum_eur = weights @ values[goals]
        min_eur = optimum_eur - _RELATIVE_SLACK * abs(optimum_eur) - _ABSOLUTE_SLACK_EUR
        highs.addRow(min_eur, np.inf, len(goals), goals, weights)
    return values, status


def _compute_goals_eur(problem: BidProblem, profits_eur: Floats, narrowness_eur: float) -> Floats:
    """Recompute the goals from `profits_eur`: one with no weight may be slack in the model."""
    probability = problem.tree.probability
    expected_eur = probability @ profits_eur
    tail_eur = compute_cvar_eur(profits_eur, problem.alpha, probability)
    measure_eur = problem.risk.value(profits_eur, probability)
    objective_eur = measure_eur + problem.rules.half_width_weight * narrowness_eur
    return np.array([expected_eur, tail_eur, narrowness_eur, objective_eur])


def solve_request(request: Request, problem: BidProblem, model: BidModel) -> Bid:
    """Solve `request` on `model`, which was built for `problem`, and check the dispatch."""
    start_s = time.perf_counter()
    highs = _create_solver(model, problem.rules)
    fixed_columns = np.array(list(request.fixed), dtype=np.int64)
    fixed_values = np.array(list(request.fixed.values()), dtype=float)
    set_bounds(highs, fixed_columns, fixed_values, fixed_values)
    if request.base is not None and request.normal is not None:
        _add_normal_ray(highs, model.goals, request.base, request.normal)
    values, status = _maximise_in_turn(highs, problem, model.goals, request.weightings)
    values = minimise_idle_positions(highs, model, problem.tree, values, request.weightings[-1])

    profits_eur = values[model.profit]
    series = model.read_series(values)
    switches = model.read_switches(values)
    dispatch = model.read_dispatch(values)
    dispatch = remove_unnecessary_spill(problem.plant, problem.tree.horizon, dispatch)
    check_dispatch(problem, switches, dispatch)
    return Bid(
        method=request.method,
        status=status,
        seconds=time.perf_counter() - start_s,
        goals_eur=_compute_goals_eur(problem, profits_eur, values[model.goals[NARROWNESS]]),
        profits_eur=profits_eur,
        switches=switches,
        series=series,
        curves=Curves.from_scenarios(problem.tree.day_ahead, series["day_ahead"]),
        dispatch=dispatch,
    )


def build_objective_request(risk: RiskMeasure, fixed: Mapping[int, float] | None = None) -> Request:
    """Build the request that maximises the objective, with the columns in `fixed` fixed.

    A pure tail measure leaves the other leaves free, so expected profit then breaks ties.
    """
    goals = [OBJECTIVE] if described(risk).weighs_every_scenario else [OBJECTIVE, PROFIT]
    return Request("objective", _build_lexicographic_weights(goals), fixed=fixed or {})


def _get_pareto_goals(rules: BidRules) -> list[int]:
    """List the Pareto goals. Narrowness is one only if a demand-response price is uncertain."""
    if any(block.low_eur_per_mwh != block.high_eur_per_mwh for block in rules.demand_response):
        return [PROFIT, CVAR, NARROWNESS]
    return [PROFIT, CVAR]


def _build_anchor_requests(goals: list[int]) -> list[Request]:
    """Build, for each of `goals`, the lexicographic request that maximises it first."""
    orders = [[first, *(goal for goal in goals if goal != first)] for first in goals]
    return [Request("lexicographic", _build_lexicographic_weights(order)) for order in orders]


def _build_interior_requests(
    anchors: Sequence[Bid], goals: list[int], divisions: int
) -> list[Request]:
    """Build an NBI and a weighted-sum request for each even mixture of `anchors`."""
    payoff_eur = np.array([anchor.goals_eur for anchor in anchors])
    ranges_eur = np.where(np.isin(range(_GOAL_COUNT), goals), np.ptp(payoff_eur, axis=0), 0)
    varies = ranges_eur > _RELATIVE_NOISE * np.abs(payoff_eur).max() + _ABSOLUTE_NOISE_EUR
    if varies.sum() < 2:
        return []
    scale = np.divide(ranges_eur.max(), ranges_eur, out=np.zeros(_GOAL_COUNT), where=varies)
    normal = varies * ranges_eur / ranges_eur.max()
    requests = []
    for parts in itertools.product(range(divisions), repeat=len(goals)):
        if sum(parts) != divisions:
            continue
        shares = np.array(parts) / divisions
        weights = np.zeros(_GOAL_COUNT)
        weights[goals] = shares
        base_eur = shares @ payoff_eur
        requests.append(Request("nbi", _TIE_BREAK_WEIGHT * scale[None], base_eur, normal))
        requests.append(Request("weighted-sum", ((weights + _TIE_BREAK_WEIGHT) * scale)[None]))
    return requests


def flag_efficient_bids(bids: Sequence[Bid]) -> list[bool]:
    """Flag each of `bids` that is efficient. Of bids equal to the cent, only the first is."""
    goals_eur = np.array([bid.goals_eur[:OBJECTIVE] for bid in bids])
    # Each matrix compares the bid of its row with the bid of its column.
    is_no_worse = (goals_eur[:, None] >= goals_eur - _CENT_EUR).all(axis=2)
    is_earlier = np.triu(np.ones_like(is_no_worse), 1)
    dominates = is_no_worse & (~is_no_worse.T | is_earlier)
    return [not dominated_by.any() for dominated_by in dominates.T]


def solve_pareto_bids(problem: BidProblem, executor: Executor = IN_PROCESS) -> list[Bid]:
    """Solve the objective's bid, the lexicographic anchors, and the points between them."""
    model = build_model(problem)
    objective = build_objective_request(problem.risk)
    divisions = problem.rules.pareto_divisions
    if not divisions:
        return executor.map(solve_request, [objective], problem, model)
    goals = _get_pareto_goals(problem.rules)
    requests = [objective, *_build_anchor_requests(goals)]
    best, *anchors = executor.map(solve_request, requests, problem, model)
    requests = _build_interior_requests(anchors, goals, divisions)
    return [best, *anchors, *executor.map(solve_request, requests, problem, model)]


def choose_bid_index(bids: Sequence[Bid], rule: str) -> int:
    """Return the index of the bid to offer.

    With `rule="objective"` the plant's risk measure decides. With `"compromise"` it is the
    efficient bid with the minimum worst-case regret.
    """
    if rule == "objective":
        return int(np.argmax([bid.goals_eur[OBJECTIVE] for bid in bids]))
    efficient = np.flatnonzero(flag_efficient_bids(bids))
    goals_eur = np.array([bids[int(index)].goals_eur for index in efficient])
    regret = (goals_eur.max(axis=0) - goals_eur) / (np.ptp(goals_eur, axis=0) + _CENT_EUR)
    worst_regret = regret[:, :OBJECTIVE].max(axis=1)
    return int(efficient[worst_regret.argmin()])


def _solve_neutral_profit_eur(problem: BidProblem) -> float:
    request = Request("objective", _build_lexicographic_weights([PROFIT]))
    return float(solve_request(request, problem, build_model(problem)).goals_eur[PROFIT])


def _split_by_kind(plant: Plant) -> list[Plant]:
    """Split `plant` into a plant for each kind of asset. Wind and PV are one kind."""
    by_kind: dict[type, list[Asset]] = {kind: [] for kind in _LEADING_KINDS}
    for asset in plant.assets:
        kind = next((kind for kind in _LEADING_KINDS if isinstance(asset, kind)), type(asset))
        by_kind.setdefault(kind, []).append(asset)
    parts = [plant.with_assets(assets) for assets in by_kind.values() if assets]
    # A subclass that extends only `assets` keeps those in every part, which would count them twice.
    if sum(len(part.assets) for part in parts) != len(plant.assets):
        raise BadInputError(
            f"{type(plant).__name__} cannot be split by kind of asset; put each of its assets in "
            "a section, or override with_assets"
        )
    # The positions belong to no asset, and are counted once.
    return [*parts[:1], *(part.model_copy(update={"position": ()}) for part in parts[1:])]


def compare_coordination_eur(
    problem: BidProblem, executor: Executor = IN_PROCESS
) -> dict[str, float]:
    """Compute the expected profit of the paper's three strategies.

    All are risk-neutral, with no connection limit or contract. In the uncoordinated one, each
    kind of asset bids separately.
    """
    plant = problem.plant.remove_connection_limits()
    with_response = BidProblem(plant, problem.tree, problem.rules, MeanCvar(beta=0))
    rules_without_response = problem.rules.model_copy(update={"demand_response": ()})
    coordinated = replace(with_response, rules=rules_without_response)
    separate = [replace(coordinated, plant=part) for part in _split_by_kind(plant)]
    with_response_eur, coordinated_eur, *separate_eur = executor.map(
        _solve_neutral_profit_eur, [with_response, coordinated, *separate]
    )
    return {
        "uncoordinated": sum(separate_eur),
        "coordinated": coordinated_eur,
        "with demand response": with_response_eur,
    }
