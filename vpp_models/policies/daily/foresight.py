"""The profit that storage assets owe to knowing later days' prices, measured on a sample.

The solvers dispatch storage with each scenario's whole horizon in view. The orders cannot, so the
same scenarios are also dispatched day by day, and the difference is deducted from every profit.
"""

from itertools import pairwise

import numpy as np

from vpp_models.base import Floats
from vpp_models.policies.daily.forecast import MorningForecast, find_day_edges
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.recourse import split_separable
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.highs import set_bounds
from vpp_models.solvers.scenario_lp import load_scenario, solve_lp
from vpp_models.solvers.template import build_template


def measure_foresight_excess_eur(
    plant: Plant, sample: Scenarios, forecast: MorningForecast
) -> Floats:
    """Compute, by scenario, the optimal profit less that of storage scheduled day by day.

    `plant` has no commitment to decide. An infeasible scenario counts as 0.
    """
    plant = plant.model_copy(update={"contract": (), "position": ()})
    excess_eur = np.zeros(len(sample))
    if not plant.stores:
        return excess_eur
    daily_views = _build_daily_views(sample, forecast)
    for subsystem in split_separable(plant):
        if subsystem.stores:
            relevant = subsystem if subsystem.is_coupled else subsystem.with_assets(plant.stores)
            excess_eur += _measure_subsystem(relevant, sample, daily_views)
    return excess_eur


def _build_daily_views(sample: Scenarios, forecast: MorningForecast) -> list[Scenarios]:
    """Build the prices on which each day is scheduled.

    The day has its forecast shape, at its actual mean: a bid curve responds to the price level, but
    each period clears without the others. Later days have the next morning's forecast.
    """
    horizon = sample.horizon
    edges = horizon.hour_edges[find_day_edges(horizon)]
    actual = sample.price_eur_per_mwh
    mornings = [forecast.predict_periods(sample, day) for day in range(len(edges) - 1)]
    views = []
    for day, (today, tomorrow) in enumerate(zip(mornings, [*mornings[1:], actual], strict=True)):
        periods = slice(edges[day], edges[day + 1])
        error = (actual - today)[:, periods].mean(axis=1, keepdims=True)
        prices = tomorrow.copy()
        prices[:, periods] = today[:, periods] + error
        views.append(Scenarios(horizon, prices, sample.available_mw))
    return views


def _measure_subsystem(plant: Plant, sample: Scenarios, daily_views: list[Scenarios]) -> Floats:
    horizon = sample.horizon
    template = build_template(plant, horizon, is_general=False)
    matrices = template.matrices
    edges = horizon.hour_edges[find_day_edges(horizon)]
    flows = [template.series[asset.name, "net_mw"] for asset in plant.stores]
    columns_by_day = [
        np.unique(np.concatenate([rows[begin:end].indices for rows in flows]))
        for begin, end in pairwise(edges)
    ]
    all_columns = np.concatenate(columns_by_day)
    highs = matrices.to_highs()

    def solve(scenarios: Scenarios, index: int) -> bool:
        load_scenario(highs, template, scenarios, index)
        return solve_lp(highs)

    excess_eur = np.zeros(len(sample))
    for index in range(len(sample)):
        set_bounds(highs, all_columns, matrices.lower[all_columns], matrices.upper[all_columns])
        if not solve(sample, index):
            continue
        optimal_eur = highs.getObjectiveValue()
        for view, columns in zip(daily_views, columns_by_day, strict=True):
            if solve(view, index):
                values = np.asarray(highs.getSolution().col_value)[columns]
                set_bounds(highs, columns, values, values)
        if solve(sample, index):
            excess_eur[index] = max(optimal_eur - highs.getObjectiveValue(), 0.0)
    return excess_eur
