"""The constraints that the L-shaped search enforces besides its concave objective.

A commitment must be dispatchable, and CVaR may have a floor. Under a chance target each scenario
has a binary: it meets the target or incurs a penalty. The search branches on that binary directly,
so no big M weakens the master.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from vpp_models.base import Floats
from vpp_models.errors import InfeasibleError, SolverError
from vpp_models.horizon import Horizon
from vpp_models.portfolio.conflicts import list_fallback_conflicts
from vpp_models.portfolio.plant import Plant
from vpp_models.protocols import RiskMeasure
from vpp_models.risk.cvar import compute_tail_weights
from vpp_models.risk.measure import described
from vpp_models.solvers.point import SCENARIO, Cut, Evaluation, Switch
from vpp_models.solvers.solution import Instance

_MAX_REPEATS = 20
_MEETS = 0  # the values of a scenario's switch
_MISSES = 1


def build_infeasibility_error(
    plant: Plant, horizon: Horizon, risk: RiskMeasure, other_rules: Sequence[str] = ()
) -> InfeasibleError:
    """Build the error for an infeasible problem, naming every constraint that may be the cause.

    `other_rules` describes the constraints that the caller's model adds to the plant's.
    """
    rules = [*other_rules, *plant.conflicts(horizon)]
    floor = described(risk).cvar_floor
    if floor is not None:
        rules.insert(
            0,
            f"no commitment and contracts reach cvar_floor_eur = {floor.floor_eur:,.0f} at alpha "
            f"{floor.alpha:g} (--beta 1 without the floor finds the highest CVaR)",
        )
    rules = rules or list_fallback_conflicts(plant)
    return InfeasibleError(f"no feasible plan: {'; or '.join(rules)}. Relax one of these")


class Conditions:
    """The constraints and penalties of one instance. The master maximises `concave_part`."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self._risk = described(instance.risk)
        self._floor = self._risk.cvar_floor
        self._target = self._risk.chance_target
        self.concave_part = self._target.concave_part if self._target else self._risk.without_floor
        self._last_violation = b""
        self._repeat_count = 0

    def build_error(self) -> InfeasibleError:
        """Build the error to raise if the search ends with no feasible plan."""
        return build_infeasibility_error(
            self._instance.plant, self._instance.horizon, self._instance.risk
        )

    def value_eur(self, evaluation: Evaluation) -> float:
        """Return the objective of the decision last evaluated, or -inf if it is infeasible."""
        probability = self._instance.probability
        if self._instance.recourse.is_overloaded():
            return -math.inf
        if self._risk.floor_shortfall_eur(evaluation.profits_eur, probability):
            return -math.inf
        if self._target:
            return self._risk.value(evaluation.profits_eur, probability)
        return evaluation.value_eur

    def compute_penalty_eur(self, fixed: Mapping[Switch, int]) -> float:
        """Compute the penalty for the scenarios that `fixed` allows to miss the target."""
        if not self._target:
            return 0.0
        missing = _list_fixed_scenarios(fixed, _MISSES)
        return self._target.beta * float(self._instance.probability[missing].sum())

    def find_violated_cut(
        self, evaluation: Evaluation, fixed: Mapping[Switch, int]
    ) -> tuple[Cut, Switch | None] | None:
        """Return a cut that the point last evaluated violates, and the switch that disables it."""
        requirement = self._find_first_violation(evaluation, fixed)
        if requirement is None:
            return None
        # A point that recurs violates its cut by less than the master's tolerance.
        _, switch = requirement
        key = evaluation.profits_eur.tobytes() + repr((switch, evaluation.point.shares)).encode()
        self._repeat_count = self._repeat_count + 1 if key == self._last_violation else 0
        self._last_violation = key
        if self._repeat_count > _MAX_REPEATS:
            raise SolverError("a rule is broken by too little to cut off; try --method extensive")
        return requirement

    def find_branching_scenario(
        self, evaluation: Evaluation, fixed: Mapping[Switch, int]
    ) -> tuple[Switch, int] | None:
        """Find the worst scenario that misses the target with no penalty, to branch on.

        Forcing it to meet the target also raises most of the others.
        """
        if not self._target:
            return None
        has_penalty = self._target.beta * self._instance.probability > 0
        is_unpenalised = self._target.misses(evaluation.profits_eur) & has_penalty
        is_unpenalised[_list_fixed_scenarios(fixed, _MISSES)] = False
        if not is_unpenalised.any():
            return None
        worst = int(np.where(is_unpenalised, evaluation.profits_eur, np.inf).argmin())
        return Switch(SCENARIO, worst), _MEETS

    def _find_first_violation(
        self, evaluation: Evaluation, fixed: Mapping[Switch, int]
    ) -> tuple[Cut, Switch | None] | None:
        recourse = self._instance.recourse
        probability = self._instance.probability
        if recourse.is_overloaded():
            return recourse.build_feasibility_cut(), None
        if self._floor and self._floor.shortfall_eur(evaluation.profits_eur, probability):
            weights = compute_tail_weights(evaluation.profits_eur, probability, self._floor.alpha)
            return self._build_lower_bound_cut(evaluation, weights, self._floor.floor_eur), None
        if self._target and (meeting := _list_fixed_scenarios(fixed, _MEETS)):
            worst = meeting[int(evaluation.profits_eur[meeting].argmin())]
            if self._target.misses(evaluation.profits_eur)[worst]:
                weights = np.eye(1, len(probability), worst)[0]
                cut = self._build_lower_bound_cut(evaluation, weights, self._target.target_eur)
                return cut, Switch(SCENARIO, worst)
        return None

    def _build_lower_bound_cut(
        self, evaluation: Evaluation, weights: Floats, level_eur: float
    ) -> Cut:
        """Build the tangent at `evaluation` of the constraint weights . profits >= level_eur."""
        margin = replace(evaluation, value_eur=float(weights @ evaluation.profits_eur) - level_eur)
        return Cut.from_evaluation(margin, weights, self._instance.recourse.slopes(weights))


def _list_fixed_scenarios(fixed: Mapping[Switch, int], requested: int) -> list[int]:
    return [
        switch.hour
        for switch, value in fixed.items()
        if switch.owner == SCENARIO and value == requested
    ]
