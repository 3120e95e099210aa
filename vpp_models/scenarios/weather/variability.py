"""Restoration of the hourly variability that interpolation between forecast steps removes."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vpp_models.base import Floats
from vpp_models.kernels.compiled import kernel
from vpp_models.scenarios.noise import draw_half_normals


@kernel
def _add_bridges(speeds: Floats, normals: Floats, retained: Floats, added: Floats) -> None:
    """Add a Brownian bridge to each path in place. Rows 2i and 2i + 1 get opposite shocks."""
    for row in range(len(speeds)):
        sign = 1 - 2 * (row & 1)
        for site in range(speeds.shape[1]):
            deviation = 0.0
            for period in range(len(retained)):
                shock = sign * added[period] * normals[row // 2, site, period]
                deviation = retained[period] * deviation + shock
                speeds[row, site, period] = max(speeds[row, site, period] + deviation, 0.0)


@dataclass(frozen=True)
class Variability:
    """Brownian bridges between forecast steps, which leave the values at the steps unchanged."""

    retained: Floats  # by period, the share of the last period's deviation that remains
    added_m_per_s: Floats  # by period, the standard deviation of the new shock

    @classmethod
    def from_steps(cls, steps_h: Floats, at_h: Floats, hourly_change_m_per_s: float) -> Self:
        """Build the bridges at the times `at_h`, for a forecast with steps at `steps_h`."""
        next_step = np.searchsorted(steps_h, at_h, side="right")
        is_inside = (next_step > 0) & (next_step < len(steps_h))
        starts_h = steps_h[next_step - 1]
        ends_h = steps_h[np.minimum(next_step, len(steps_h) - 1)]
        continues_bridge = np.append(False, np.diff(next_step) == 0)
        since_h = np.where(continues_bridge, np.roll(at_h, 1), starts_h)
        share_left = np.divide(
            ends_h - at_h, ends_h - since_h, out=np.zeros(len(at_h)), where=is_inside
        )
        variance = np.maximum(at_h - since_h, 0) * share_left
        return cls(share_left * continues_bridge, hourly_change_m_per_s * np.sqrt(variance))

    def add_to(self, speeds_m_per_s: Floats, seed: np.random.SeedSequence) -> None:
        """Add bridges in place to speeds by scenario, site and period, clipping them at 0."""
        normals = draw_half_normals(seed, *speeds_m_per_s.shape)
        _add_bridges(speeds_m_per_s, normals, self.retained, self.added_m_per_s)
