"""Redispatch of a bid whose schedule is infeasible at the actual weather and series.

Like the model's third stage, it knows the day's weather and series, but only the tree's intraday
and imbalance prices.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import highspy
import numpy as np

from vpp_models.base import Floats
from vpp_models.papers.bidding.dispatch import get_commitment
from vpp_models.papers.bidding.model import BidModel, build_model
from vpp_models.papers.bidding.pareto import PROFIT
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.portfolio.plant import Plant
from vpp_models.risk.cvar import MeanCvar
from vpp_models.settlement.redispatch import (
    DECISION_RELAXATIONS,
    ActualDispatch,
    Objective,
    RedispatchModel,
    add_violation_objective,
    build_must_run_objective,
    has_feasible_assets,
    redispatch_portfolio,
)
from vpp_models.solvers.distances import add_distances
from vpp_models.solvers.highs import set_bounds


def redispatch_bid(
    problem: BidProblem, scheduled: ActualDispatch, traded_mw: Mapping[str, Floats]
) -> ActualDispatch:
    """Find the feasible dispatch nearest to `scheduled`, with `traded_mw` fixed by market.

    Constraints are relaxed in this order: 1. storage modes; 2. unit commitment; 3. terminal levels
    and non-curtailable output, by the least energy; 4. must-run, in the fewest hours.
    """
    plant = scheduled.plant
    outcome = scheduled.outcome
    horizon = outcome.horizon
    deterministic = replace(
        problem,
        tree=replace(problem.tree, day_ahead=outcome, weather=outcome),
        risk=MeanCvar(beta=0),
        obligations=replace(problem.obligations, commitment={}),
    )

    def read_dispatch(relaxed: Plant, model: BidModel, solution: Floats) -> ActualDispatch:
        commitment = get_commitment(plant, model.read_switches(solution))
        return ActualDispatch(relaxed, outcome, commitment, model.read_dispatch(solution))

    def build_models(relaxed: Plant) -> Iterator[RedispatchModel]:
        if not has_feasible_assets(relaxed, horizon):
            return
        model = build_model(replace(deterministic, plant=relaxed))
        status_columns = [model.switches[unit.name, "on"] for unit in plant.thermal]
        for keeps_commitment in (True, False) if plant.thermal else (True,):
            highs = _fix_trades(model, traded_mw)
            if keeps_commitment:
                units = zip(relaxed.thermal, scheduled.commitment, status_columns, strict=True)
                for unit, planned, columns in units:
                    on = np.array(unit.followed_commitment(planned, horizon), dtype=float)
                    set_bounds(highs, columns, on, on)
            objectives = [_add_deviation_objective(highs, model, scheduled)]
            if relaxed is not plant:
                rows = {key: reader.rows for key, reader in model.dispatch.items()}
                objectives[:0] = [
                    build_must_run_objective(plant, horizon, status_columns),
                    add_violation_objective(highs, rows, plant, outcome),
                ]
            objectives.append({int(model.goals[PROFIT]): 1.0})
            yield RedispatchModel(highs, objectives, partial(read_dispatch, relaxed, model))

    return redispatch_portfolio(plant, horizon, [(), *DECISION_RELAXATIONS], build_models)


def _fix_trades(model: BidModel, traded_mw: Mapping[str, Floats]) -> highspy.Highs:
    highs = model.matrices.to_highs(integer=True)
    # The bound on profit holds for trades within the actual plant's range, which these may exceed.
    unbounded = np.full(len(model.profit), np.inf)
    set_bounds(highs, model.profit, -unbounded, unbounded)
    for market, power_mw in traded_mw.items():
        set_bounds(highs, model.series[market][0], power_mw, power_mw)
    return highs


def _add_deviation_objective(
    highs: highspy.Highs, model: BidModel, scheduled: ActualDispatch
) -> Objective:
    """Add the deviation in MW from `scheduled` of each asset but the farms, to be minimised."""
    objective: Objective = {}
    for asset in scheduled.plant.assets:
        if asset not in scheduled.plant.renewables:
            output = model.dispatch[asset.name, "net_mw"]
            target_mw = (scheduled.series[asset.name, "net_mw"] - output.constant)[0]
            objective |= dict.fromkeys(add_distances(highs, output.rows, target_mw).tolist(), -1.0)
    return objective
