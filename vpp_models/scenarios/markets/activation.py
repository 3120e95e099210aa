"""The expected aFRR activation, and the expected premium of its energy over the day-ahead price."""

import numpy as np

from vpp_models.base import Floats

_HALF_LIFE_DAYS = 28
_PRIOR_DAYS = 10  # the weight of the all-day mean in each slot's mean


def compute_slot_means(values: Floats, weights: Floats | float, default: float) -> Floats:
    """Compute each slot's recent weighted mean of `values`, shrunk to the mean of all slots.

    `values` is [day, slot], with NaN where unknown. With no value, every slot has `default`.
    """
    recency = 0.5 ** (np.arange(len(values))[::-1, None] / _HALF_LIFE_DAYS)
    all_weights = np.nan_to_num(recency * weights) * np.isfinite(values)
    if not all_weights.any():
        return np.full(values.shape[1], default)
    sums = (all_weights * np.nan_to_num(values)).sum(axis=0)
    prior_weight = _PRIOR_DAYS * all_weights.mean(axis=1).max()
    overall_mean = sums.sum() / all_weights.sum()
    return np.asarray(
        (sums + prior_weight * overall_mean) / (all_weights.sum(axis=0) + prior_weight)
    )
