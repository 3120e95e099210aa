"""Solve one bid, or settle one decision, with the steps that the flows run for several."""

from vpp_models.papers.bidding.model import build_model
from vpp_models.papers.bidding.pareto import build_objective_request, solve_request
from vpp_models.settlement.baselines import settle_decision


def solve_best_bid(problem):
    """Return the bid that maximises the risk measure, less the weighted half-width."""
    return solve_request(build_objective_request(problem.risk), problem, build_model(problem))


def build_decision_ledger(plant, decision, outcome):
    """Return the ledger of `decision` at its optimal dispatch for `outcome`."""
    return settle_decision(plant, decision, decision, outcome)
