"""Naive benchmark: last week, plus and minus each of the previous 26 weekly changes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vpp_models.base import Floats
from vpp_models.errors import MissingDataError
from vpp_models.notices import Notice
from vpp_models.scenarios.noise import draw_stratified_indices

NAIVE_WEEKS = 27
_WEEK_H = 168


@dataclass(frozen=True)
class Naive:
    """A fixed ensemble of equally likely price paths."""

    members: Floats  # by member and future hour
    warnings: tuple[Notice, ...] = ()

    def draw(self, seed: np.random.SeedSequence, count: int) -> Floats:
        """Draw prices by path and hour, by stratified sampling of the members."""
        indices = draw_stratified_indices(seed, count, columns=1, options=len(self.members))
        return self.members[indices[:, 0]]

    def shift_mean(self, eur_per_mwh: float) -> Self:
        """Return a copy with every price raised by `eur_per_mwh`."""
        return replace(self, members=self.members + eur_per_mwh)

    def diagnostics(self) -> dict[str, float]:
        """Return the ensemble size."""
        return {"members": len(self.members)}

    def terms(self) -> Iterator[tuple[str, int, int, float]]:
        """Yield nothing: the model has no coefficients."""
        return iter(())


def fit_naive(history: Floats, steps: int) -> Naive:
    """Build the naive ensemble of the `steps` hours after `history`, of hourly prices."""
    if len(history) < NAIVE_WEEKS * _WEEK_H:
        raise MissingDataError(
            f"too little price history: the naive model needs {NAIVE_WEEKS} weeks "
            f"({NAIVE_WEEKS * _WEEK_H} hours), and there are {len(history)} hours"
        )
    weeks = history[-NAIVE_WEEKS * _WEEK_H :].reshape(NAIVE_WEEKS, _WEEK_H)
    changes = np.diff(weeks, axis=0)
    next_weeks = weeks[-1] + np.vstack([changes, -changes])
    return Naive(next_weeks[:, np.arange(steps) % _WEEK_H])
