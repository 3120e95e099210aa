"""Report confidence intervals whose sample is too small as nulls, with a notice."""

import math
from collections.abc import Sequence
from dataclasses import asdict

import pandas as pd

from vpp_models.notices import Code, Notice
from vpp_models.solvers.saa.intervals import MIN_DRAWS, MIN_UPPER_BOUND_DRAWS, Interval
from vpp_models.solvers.saa.procedures import SaaResult

_EVALUATION_KEYS = "evaluation_batches or batch_size"
_REASON = (
    f"A 95% interval needs {2 * MIN_DRAWS} scenarios ({2 * MIN_UPPER_BOUND_DRAWS} for the upper "
    f"bound), and {MIN_DRAWS} in any tail that it measures; with fewer it misses too often, and "
    "the estimate itself may be far out"
)


def convert_withheld_to_nan(limit_eur: float) -> float:
    """Return `limit_eur`, or NaN if it is withheld. NaN is stored as null."""
    return limit_eur if math.isfinite(limit_eur) else math.nan


def build_interval_columns(interval: Interval, prefix: str = "") -> dict[str, float]:
    """Return the estimate and both limits of `interval`, by column name."""
    return {
        f"{prefix}{part}": convert_withheld_to_nan(eur) for part, eur in asdict(interval).items()
    }


def list_withheld_plan_notices(result: SaaResult, risk_levels: pd.DataFrame) -> list[Notice]:
    """Report the plan's metrics that have no interval, and the keys that would give one."""
    evaluated = []
    if result.expected_profit.is_withheld:
        evaluated.append("expected profit")
    if result.lower_bound.is_withheld:
        evaluated.append("the lower bound")
    alphas = risk_levels.loc[risk_levels["cvar_low_eur"].isna(), "alpha"]
    evaluated += [f"CVaR at {alpha:g}" for alpha in alphas]

    metrics = []
    if evaluated:
        size = f"{result.profits_eur.size:,} scenarios"
        metrics.append(f"{', '.join(evaluated)} ({size}; raise {_EVALUATION_KEYS})")
    if result.upper_bound.is_withheld:
        metrics.append("the upper bound (raise replications or sample_size)")
    if math.isinf(result.gap_bound_eur):
        metrics.append("the gap (raise gap_replications or sample_size)")
    return _build_notices(metrics)


def list_withheld_study_notices(sample_sizes: pd.DataFrame) -> list[Notice]:
    """Report the rows of `sample_sizes` that have no interval."""
    columns = {
        "lower_low_eur": ("lower bounds", _EVALUATION_KEYS),
        "upper_low_eur": ("upper bounds", "replications"),
        "gap_bound_eur": ("gaps", "gap_replications"),
    }
    metrics = []
    for column, (name, keys) in columns.items():
        if count := sample_sizes[column].isna().sum():
            metrics.append(f"{count} of the {len(sample_sizes)} {name} (raise {keys})")
    return _build_notices(metrics)


def _build_notices(metrics: Sequence[str]) -> list[Notice]:
    if not metrics:
        return []
    text = f"the samples under [saa] are too small for an interval on {'; '.join(metrics)}"
    return [Notice(Code.INTERVAL_WITHHELD, f"{text}. {_REASON}")]
