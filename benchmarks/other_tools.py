"""The same problem in mpi-sppy, and whether PyPSA can state it. Needs the extra `compare`."""

import logging
import os
import sys
import time
import warnings
from contextlib import redirect_stdout
from itertools import pairwise
from typing import Any

import numpy as np

from vpp_models import MeanCvar, Plant, Scenarios
from vpp_models.formulation import add_first_stage, build_extensive_form, create_strict_model
from vpp_models.solvers.highs import Matrices, get_column_indices
from vpp_models.solvers.information import compute_wait_and_see_eur

# ruff: noqa: PLC0415 (importing mpi-sppy starts MPI, which only its own process should do)


def _build_scenario_model(plant: Plant, scenario: Scenarios, probability: float) -> Any:
    """Convert our matrices to a Pyomo model, so that both tools solve one formulation."""
    import pyomo.environ as pyo
    from mpisppy.utils.sputils import attach_root_node

    with create_strict_model() as first_stage_model:
        add_first_stage(first_stage_model, plant, scenario.horizon)
    extensive_model, first_stage = build_extensive_form(plant, scenario, MeanCvar(0))
    matrices = Matrices.from_model(extensive_model)

    def get_finite(value: float) -> float | None:
        return float(value) if np.isfinite(value) else None

    model = pyo.ConcreteModel()
    model.x = pyo.Var(
        range(len(matrices.cost)),
        bounds=lambda _, column: (
            get_finite(matrices.lower[column]),
            get_finite(matrices.upper[column]),
        ),
    )
    for column in matrices.integer_columns.tolist():
        model.x[column].domain = pyo.Integers
    model.rows = pyo.ConstraintList()
    rows = matrices.rows
    for row, (start, end) in enumerate(pairwise(rows.indptr)):
        terms = zip(rows.indices[start:end].tolist(), rows.data[start:end].tolist(), strict=True)
        body = pyo.quicksum(value * model.x[column] for column, value in terms)
        model.rows.add(
            (get_finite(matrices.row_lower[row]), body, get_finite(matrices.row_upper[row]))
        )
    model.loss = pyo.Objective(
        expr=-model.x[get_column_indices(extensive_model.variables["profit"]).item()]
    )
    # Its stand-in for a scenario is then the whole loss, with no separate first-stage cost.
    first_stage_columns = range(
        get_column_indices(first_stage.profit_eur)[0], first_stage_model.nvars
    )
    attach_root_node(model, 0, [model.x[column] for column in first_stage_columns])
    model._mpisppy_probability = probability
    return model


def solve_mpi_sppy(
    plant: Plant, sample: Scenarios, enough_eur: float, time_limit_s: float
) -> tuple[float, float]:
    """Return the elapsed seconds and upper bound. The time limit is checked between iterations."""
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # its log must stay out of the table
    with redirect_stdout(sys.stderr):
        from mpisppy.opt.lshaped import LShapedMethod

        count = len(sample)
        foresight_eur = compute_wait_and_see_eur(sample, plant)
        models = {
            f"scenario{number}": _build_scenario_model(
                plant, sample.part(number, number + 1), 1 / count
            )
            for number in range(count)
        }
        root = _build_scenario_model(
            plant, sample.part(0, 1), 1 / count
        )  # asked for again, and cut down
        options = {
            "root_solver": "highs",
            "sp_solver": "highs",
            "max_iter": 10_000,
            "verbose": False,
            "valid_eta_lb": dict(zip(models, -foresight_eur / count, strict=True)),
        }
        began = time.perf_counter()
        method = LShapedMethod(options, list(models), lambda name: models.pop(name, root))

        class Stop:
            """A converger for mpi-sppy, which stops at the time limit or at `enough_eur`."""

            def __init__(self, *_: object) -> None: ...

            def convergence_value(self) -> None: ...

            def is_converged(self) -> bool:
                is_late = time.perf_counter() - began > time_limit_s
                return bool(is_late or -method._LShaped_bound <= enough_eur)

        method.lshaped_algorithm(Stop)
    return time.perf_counter() - began, -float(method._LShaped_bound)


def probe_pypsa() -> str:
    """Test whether PyPSA can express one commitment that is shared by all scenarios."""
    import pypsa

    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", FutureWarning)
    network = pypsa.Network(snapshots=range(4))
    network.add("Bus", "pool")
    network.add("Load", "load", bus="pool", p_set=20)
    network.add("Generator", "unit", bus="pool", p_nom=50, marginal_cost=30, committable=True)
    network.set_scenarios({"low": 0.5, "high": 0.5})
    network.set_risk_preference(alpha=0.5, omega=0.5)
    status = network.optimize.create_model().variables["Generator-status"]
    if "scenario" in status.dims:
        return f"{pypsa.__version__} cannot state it: each scenario has its own commitment"
    return (
        f"{pypsa.__version__} shares the commitment among scenarios; a comparison is now possible"
    )
