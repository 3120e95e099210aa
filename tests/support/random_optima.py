"""Seeded random problems, with the optima that the extensive form proved for them.

After a change to a generator, `python -m tests.support.random_optima` writes the table again.
"""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import vpp_models as vpp
from tests.support.desks import generate_desk
from tests.support.plants import generate_problem
from tests.support.portfolios import generate_cogeneration, generate_portfolio

OPTIMA_PATH = Path(__file__).with_suffix(".csv")
SEED_COUNTS = {"plant": 300, "portfolio": 400, "cogeneration": 60, "desk": 60}
_MEASURES = ("cvar", "expected-excess", "semideviation", "excess-probability", "floor")
_MEASURES_WITH_THRESHOLD = ("expected-excess", "excess-probability", "floor")
_ALPHA = 0.7


def _build_problem(family, seed, threshold_eur=None):
    """Return the plant, scenarios and risk measure, and the threshold that the measure has."""
    if family == "plant":
        return generate_problem(seed), np.nan
    if family == "desk":
        return (*generate_desk(seed // 3), vpp.MeanCvar(seed % 3 / 2, 0.6)), np.nan
    if family == "portfolio":
        # Each 10 seeds hold every measure with and without coupling; each 20, at both resolutions.
        plant, sample = generate_portfolio(seed, coupled=seed % 2, minutes=(60, 15)[seed // 2 % 2])
    else:
        plant, sample = generate_cogeneration(seed)
    name = _MEASURES[seed % len(_MEASURES)]
    if threshold_eur is None:
        threshold_eur = _find_binding_threshold_eur(name, plant, sample)
    return (plant, sample, _build_measure(name, threshold_eur)), threshold_eur


def _find_binding_threshold_eur(name, plant, sample):
    """Find a target or a floor that changes the decision. It is stored, since ties may move it."""
    if name not in _MEASURES_WITH_THRESHOLD:
        return np.nan
    try:
        neutral, averse = (vpp.solve(plant, sample, vpp.MeanCvar(beta, _ALPHA)) for beta in (0, 1))
    except vpp.InfeasibleError:
        return 0.0
    if name != "floor":
        return float(np.quantile(neutral.profits_eur, 0.4))
    tail_eur = vpp.MeanCvar(1, _ALPHA).value(neutral.profits_eur, sample.probability)
    return 0.4 * tail_eur + 0.6 * averse.objective_eur - 0.01


def _build_measure(name, threshold_eur):
    match name:
        case "cvar":
            return vpp.MeanCvar(0.6, _ALPHA)
        case "semideviation":
            return vpp.Semideviation(0.9)
        case "expected-excess":
            return vpp.ExpectedExcess(3, threshold_eur)
        case "excess-probability":
            return vpp.ExcessProbability(2000, threshold_eur)
        case "floor":
            return vpp.CvarFloor(vpp.MeanCvar(0), threshold_eur, _ALPHA)


@cache
def _read_optima():
    return pd.read_csv(OPTIMA_PATH, index_col=["family", "seed"])


def load_problem(family, seed):
    """Return the arguments of `solve`, and the stored optimum, which is NaN if it is infeasible."""
    threshold_eur, optimum_eur = _read_optima().loc[family, seed].tolist()
    problem, _ = _build_problem(family, seed, threshold_eur)
    return problem, optimum_eur


def _compute_row(family, seed):
    problem, threshold_eur = _build_problem(family, seed)
    try:
        solution = vpp.solve(*problem, method="extensive", gap=0)
    except vpp.InfeasibleError:
        return family, seed, threshold_eur, np.nan
    assert solution.status == "optimal"
    return family, seed, threshold_eur, solution.bound_eur


if __name__ == "__main__":
    rows = [
        _compute_row(family, seed) for family, count in SEED_COUNTS.items() for seed in range(count)
    ]
    table = pd.DataFrame(rows, columns=["family", "seed", "threshold_eur", "optimum_eur"])
    table.to_csv(OPTIMA_PATH, index=False)
