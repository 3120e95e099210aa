"""Offer curves: in each period, the net power sold as a non-decreasing step function of price."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.markets.forward import get_price_limits_eur_per_mwh
from vpp_models.scenario_set import Scenarios

_Points = tuple[tuple[float, float], ...]
_NOISE_DECIMALS = 6  # further digits are the solver's tolerance, or rounding error


def assign_steps(prices: Floats, max_steps: int) -> Ints:
    """Assign each of one period's `prices` to a step, splitting at the widest gaps.

    Equal prices share a step, and there are at most `max_steps`.
    """
    distinct = np.unique(prices)
    widest_gaps = np.argsort(-np.diff(distinct), stable=True)[: max_steps - 1]
    top_of_step = distinct[np.sort(widest_gaps)]
    return np.searchsorted(top_of_step, prices).astype(np.int64)


def _build_points(floor_eur_per_mwh: float, prices: Floats, sold_mw: Floats) -> _Points:
    """Build one period's points from its scenarios' `prices` and `sold_mw`."""
    distinct, first_scenario = np.unique(prices, return_index=True)
    # Adding 0 turns -0.0 into 0.0.
    levels_mw = np.maximum.accumulate(sold_mw[first_scenario].round(_NOISE_DECIMALS)) + 0.0
    midpoints_cents = np.round(50 * (distinct[1:] + distinct[:-1]), _NOISE_DECIMALS)
    # Prices less than a cent apart have no whole cent between them.
    breakpoints = np.minimum(np.ceil(midpoints_cents) / 100, distinct[1:])
    step_prices = np.append(min(floor_eur_per_mwh, distinct[0]), breakpoints)
    rises = np.diff(levels_mw, prepend=-np.inf) > 0
    return tuple(zip(step_prices[rises].tolist(), levels_mw[rises].tolist(), strict=True))


@dataclass(frozen=True)
class Curves:
    """A day's offer curves: by period, points of (EUR/MWh, net MW sold).

    A point holds from its price up to the next one's.
    """

    points: tuple[_Points, ...]

    @classmethod
    def from_scenarios(cls, day_ahead: Scenarios, sold_mw: Floats) -> Self:
        """Build the curves that sell `sold_mw`, by scenario and period, at `day_ahead`'s prices.

        The first point is at the market's floor, and the others halfway between scenarios.
        """
        floors, _ = get_price_limits_eur_per_mwh(day_ahead.horizon.times)
        periods = zip(floors, day_ahead.price_eur_per_mwh.T, sold_mw.T, strict=True)
        return cls(tuple(_build_points(floor, prices, mw) for floor, prices, mw in periods))

    def clear(self, prices_eur_per_mwh: Floats) -> Floats:
        """Return the net power sold in each period at the clearing `prices_eur_per_mwh`."""
        cleared_mw = []
        for points, clearing_price in zip(self.points, prices_eur_per_mwh, strict=True):
            accepted_mw = [mw for step_price, mw in points if step_price <= clearing_price]
            _, first_step_mw = points[0]
            cleared_mw.append(max(accepted_mw, default=first_step_mw))
        return np.array(cleared_mw)
