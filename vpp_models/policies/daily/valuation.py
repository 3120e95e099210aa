"""Setting up the daily valuation of a plant, and verifying its schedules."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from vpp_models.assets.flexible import Flexible
from vpp_models.checks.dispatch import find_violations
from vpp_models.checks.profit import recompute_profit
from vpp_models.errors import SolverError
from vpp_models.notices import Code, Notice
from vpp_models.policies.daily.foresight import measure_foresight_excess_eur
from vpp_models.policies.daily.policy import DailyPolicy, DailySampler, remove_units, replace_units
from vpp_models.policies.daily.units import UnitSchedule
from vpp_models.portfolio.members import split_by_member
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.recourse import compute_deficit_mw
from vpp_models.solvers.saa.problem import Problem, draw_sample
from vpp_models.solvers.template import Series

_TRAINING_SCENARIOS = 1000
_EXCESS_SCENARIOS = 40
_DEFICIT_TOLERANCE_MW = 1e-5
_CROSS_CHECK_SHARE = 1e-6
_CROSS_CHECK_EUR = 0.01


def convert_to_daily_problem(problem: Problem) -> tuple[Problem, list[Notice]]:
    """Restate `problem` for a plant that the orders operate daily, and return it with notices."""
    plant = problem.plant
    if not (plant.thermal or plant.flexible or plant.stores):
        return problem, []
    sample = draw_sample(problem.sampler, _TRAINING_SCENARIOS, problem.settings.seed)
    policy, notices = fit_daily_policy(plant, sample)
    if policy is None:
        return problem, notices
    sampler = DailySampler(problem.sampler, plant, policy)
    return replace(problem, plant=replace_units(plant), sampler=sampler), notices


def fit_daily_policy(plant: Plant, sample: Scenarios) -> tuple[DailyPolicy | None, list[Notice]]:
    """Fit the daily policy of `plant` to `sample`, and return it with notices.

    There is none if the plant cannot be valued daily.
    """
    plant.check_feasible(sample.horizon)
    if reason := _find_weekly_reason(plant, sample):
        text = (
            f'the week is valued with commitment = "weekly", since {reason}. The orders keep '
            "its hours; set that key to confirm it"
        )
        return None, [Notice(Code.WEEKLY_COMMITMENT, text)]
    policy = DailyPolicy.fit(plant, sample)
    if not plant.stores:
        return policy, []
    # Systematic sampling, which respects unequal probabilities.
    count = min(_EXCESS_SCENARIOS, len(sample))
    ranks = (np.arange(count) + 0.5) / count
    subsample = sample.where(np.searchsorted(np.cumsum(sample.probability), ranks))
    excess_eur = measure_foresight_excess_eur(
        replace_units(plant), policy.add_schedules(plant, subsample), policy.forecast
    )
    return policy.model_copy(update={"foresight_excess_eur": float(excess_eur.mean())}), []


def _find_weekly_reason(plant: Plant, sample: Scenarios) -> str | None:
    """Explain why `plant` cannot be valued daily, or return None if it can."""
    if plant.heat_network:
        return f"no market order covers the heat network {plant.heat_network[0].name!r}"
    if plant.certain_periods:
        return "certain_periods fixes decisions before the day's prices are known"
    others = remove_units(plant)
    for name in dict.fromkeys(unit.connection for unit in (*plant.thermal, *plant.flexible)):
        if compute_deficit_mw(sample, others, name).max() > _DEFICIT_TOLERANCE_MW:
            limit = plant.connections[name].describe_limit("import_limit_mw")
            return f"the load needs a thermal unit to keep {limit}"
    return None


def compute_checked_schedules(scenarios: Scenarios, plant: Plant, policy: DailyPolicy) -> Series:
    """Compute each unit's output and status by period, and verify them. Members reorder the rows.

    They are checked against the units' constraints, and their costs are recomputed from the keys.
    """
    parts = [
        _check_schedules(policy.simulate_units(member_plant, part), part)
        for _, member_plant, part in split_by_member(plant, scenarios)
    ]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _check_schedules(schedules: Sequence[UnitSchedule], scenarios: Scenarios) -> Series:
    horizon = scenarios.horizon
    series: Series = {}
    for unit, on, power_mw, cost_eur in schedules:
        series[unit.name, "net_mw"] = power_mw
        series[unit.name, "on"] = on[:, horizon.hour_of_period].astype(float)
        keys: dict[str, Any] = dict(unit) | {"terminal_value": None, "connection": None}
        alone = Plant().model_copy(update={"flexible": (Flexible.model_construct(**keys),)})
        if violations := find_violations(alone, Decision((), ()), scenarios, series):
            raise SolverError(
                f"the plan cannot be trusted, since {violations[0]}; report the inputs"
            )
        recount = recompute_profit(alone, Decision((), ()), scenarios, series)
        revenue_eur = (scenarios.price_eur_per_mwh * power_mw).sum(axis=1) * horizon.period_h
        difference_eur = np.abs(revenue_eur - cost_eur - recount.profit_eur)
        allowed_eur = _CROSS_CHECK_SHARE * recount.turnover_eur + _CROSS_CHECK_EUR
        if not (difference_eur <= allowed_eur).all():  # so that NaN fails too
            raise SolverError(
                f"the daily kernel's profit of {unit.name!r} and that of its schedule at the "
                f"plant file's costs differ by {difference_eur.max():.2f} EUR; report the inputs"
            )
    return series
