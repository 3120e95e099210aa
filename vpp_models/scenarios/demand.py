"""Demand scenarios: a profile multiplied by an autocorrelated normal error."""

from collections.abc import Sequence

import numpy as np

from vpp_models.assets.load import Demand
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.portfolio.user_forecasts import select_members
from vpp_models.scenarios.noise import draw_half_normals, make_antithetic

_AUTOCORRELATION_PER_H = 0.95


def draw_demands(
    demands: Sequence[Demand],
    horizon: Horizon,
    seed: np.random.SeedSequence,
    count: int,
    member_draws: Floats | None,
) -> dict[str, Floats]:
    """Draw each demand in MW, by scenario and period, with one error common to all.

    `member_draws`, in [0, 1], select each scenario's member of a demand that is an ensemble.
    """
    autocorrelation = _AUTOCORRELATION_PER_H**horizon.period_h
    innovation_sd = np.sqrt(1 - autocorrelation**2)
    errors = draw_half_normals(seed, count, horizon.periods)
    for period in range(1, horizon.periods):
        carried = autocorrelation * errors[:, period - 1]
        errors[:, period] = carried + innovation_sd * errors[:, period]
    errors = make_antithetic(errors, count)
    drawn_mw = {}
    for demand in demands:
        profile_mw = demand.get_nominal_mw(horizon)
        if member_draws is not None:
            profile_mw = select_members(demand.get_members_mw(horizon), member_draws)
        drawn_mw[demand.name] = profile_mw * np.maximum(1 + demand.uncertainty * errors, 0)
    return drawn_mw
