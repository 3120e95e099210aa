"""Value of the stochastic solution and of perfect information, for any risk measure."""

from dataclasses import dataclass

import numpy as np

from vpp_models.base import Floats
from vpp_models.errors import SolverError
from vpp_models.kernels.commitment import FREE, optimize_commitment
from vpp_models.markets.volume_limits import list_volume_limits
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.portfolio.taxes_and_hedges import get_spot_prices_eur
from vpp_models.protocols import RiskMeasure
from vpp_models.risk.cvar import MeanCvar
from vpp_models.risk.measure import described
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.api import evaluate, solve
from vpp_models.solvers.solution import Solution

_FORESIGHT_GAP = 1e-9
# Relative and absolute tolerance on a negative value of information.
_RELATIVE_TOLERANCE = 1e-9
_TOLERANCE_EUR = 1e-6


def compute_wait_and_see_eur(scenarios: Scenarios, plant: Plant) -> Floats:
    """Compute each scenario's optimal profit under perfect foresight."""
    kind = plant.recourse.kind
    is_separable = kind == "kernel" or (kind == "lp" and not plant.is_coupled)
    if is_separable and not list_volume_limits(plant.contract, scenarios.horizon):
        return _compute_separable_foresight_eur(scenarios, plant)
    bounds_eur = []
    for index in range(len(scenarios)):
        scenario = scenarios.part(index, index + 1)
        bounds_eur.append(solve(plant, scenario, MeanCvar(beta=0), gap=_FORESIGHT_GAP).bound_eur)
    return np.array(bounds_eur)


def _compute_separable_foresight_eur(scenarios: Scenarios, plant: Plant) -> Floats:
    """Compute perfect-foresight profits for a plant that is separable by unit and contract."""
    horizon = scenarios.horizon
    uncommitted = plant.with_assets(plant.uncommitted_assets).model_copy(update={"contract": ()})
    (profits_eur,) = evaluate(uncommitted, scenarios, [Decision((), ())])
    for contract in plant.contract:
        spot_eur = get_spot_prices_eur(plant, contract.commodity, scenarios)
        pool_eur_per_mw = spot_eur @ contract.get_term_mask(horizon) * horizon.period_h
        margins_eur = [
            contract.revenue_eur(mw, horizon) - mw * pool_eur_per_mw for mw in contract.corners_mw()
        ]
        profits_eur += np.max(margins_eur, axis=0)
    free_hours = np.full(horizon.hours, FREE)
    full_weight = np.ones(1)
    for unit in plant.thermal:
        costs = unit.stretch_costs(horizon)
        tables = (
            unit.run_table_eur(each.price_eur_per_mwh, full_weight, horizon, scenarios=each)
            for each in scenarios.blocks(1)
        )
        profits_eur += [optimize_commitment(table, costs, 1.0, free_hours)[0] for table in tables]
    return np.asarray(profits_eur)


@dataclass(frozen=True)
class InformationValue:
    """Risk measure of three policies on one sample, in increasing order of information.

    `mean_forecast_eur` is None if that decision is infeasible or violates a CVaR floor.
    """

    mean_forecast_eur: float | None
    stochastic: Solution
    wait_and_see_eur: float

    @property
    def vss_eur(self) -> float | None:
        """Value of the stochastic solution: its gain over planning on the mean forecast."""
        if self.mean_forecast_eur is None:
            return None
        return _compute_gain_eur(self.mean_forecast_eur, self.stochastic.objective_eur)

    @property
    def evpi_eur(self) -> float:
        """Value of perfect information: its gain over the stochastic solution."""
        return _compute_gain_eur(self.stochastic.objective_eur, self.wait_and_see_eur)


def _compute_gain_eur(less_informed_eur: float, more_informed_eur: float) -> float:
    gain_eur = more_informed_eur - less_informed_eur
    if gain_eur < -_RELATIVE_TOLERANCE * abs(less_informed_eur) - _TOLERANCE_EUR:
        raise SolverError(
            f"negative value of information: {more_informed_eur=:g} is {-gain_eur:g} EUR below "
            f"{less_informed_eur=:g}; report the inputs"
        )
    return max(gain_eur, 0.0)


def compute_information_value(
    plant: Plant,
    scenarios: Scenarios,
    risk: RiskMeasure,
    foresight_eur: Floats | None = None,
    *,
    gap: float = 1e-6,
    time_limit_s: float | None = None,
) -> InformationValue:
    """Evaluate `risk` for the mean-forecast, stochastic and perfect-foresight policies.

    The stochastic solve starts from the mean-forecast decision, so it is no worse even at
    `time_limit_s`. Pass `foresight_eur` to reuse a result of `compute_wait_and_see_eur`.
    """
    mean_gap = 0 if plant.recourse.kind == "kernel" else gap
    mean_decision = solve(plant, scenarios.mean(), MeanCvar(beta=0), gap=mean_gap).decision
    (mean_decision_eur,) = evaluate(plant, scenarios, [mean_decision])
    solution = solve(
        plant, scenarios, risk, gap=gap, time_limit_s=time_limit_s, start=mean_decision
    )
    if foresight_eur is None:
        foresight_eur = compute_wait_and_see_eur(scenarios, plant)

    probability = scenarios.probability
    is_dispatchable = np.isfinite(mean_decision_eur).all()
    mean_forecast_eur = None
    if is_dispatchable and not described(risk).floor_shortfall_eur(mean_decision_eur, probability):
        mean_forecast_eur = risk.value(mean_decision_eur, probability)
    return InformationValue(mean_forecast_eur, solution, risk.value(foresight_eur, probability))
