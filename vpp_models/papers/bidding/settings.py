"""The settings of a day's bid: the plant file's `[bid]` section."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from vpp_models.base import Fraction, Integer, NonNegative, Parameters, Profile

Branches = Annotated[Integer, Field(ge=1, le=50)]
_HOURS_PER_WEEK = 168


class DemandBlock(Parameters):
    """A block of demand response on offer, at a price that is only known to lie in an interval."""

    mw: NonNegative
    """The maximum power that can be bought from the block in any period."""
    low_eur_per_mwh: Profile
    """The lower bound on its price: 1, 24 or 168 values, in Madrid's local time."""
    high_eur_per_mwh: Profile
    """The upper bound on its price: 1, 24 or 168 values, in Madrid's local time."""

    @model_validator(mode="after")
    def _check_interval(self) -> Self:
        low_eur_per_mwh = np.resize(self.low_eur_per_mwh, _HOURS_PER_WEEK)
        high_eur_per_mwh = np.resize(self.high_eur_per_mwh, _HOURS_PER_WEEK)
        if (low_eur_per_mwh > high_eur_per_mwh).any():
            raise ValueError("low_eur_per_mwh is above high_eur_per_mwh; swap them")
        return self


class BidRules(Parameters):
    """The limits of a bid, the size of its scenario tree, and its solver and selection settings."""

    steps: Annotated[Integer, Field(ge=1, le=25)] = 25
    """The maximum number of steps in one period's offer curve."""
    intraday_share: Fraction = 0.0
    """The share of capacity that may trade intraday: lambda in Khaloie et al. (2021)."""
    demand_response: tuple[DemandBlock, ...] = ()
    """The blocks of demand response that the plant can buy."""
    demand_response_limit_mw: NonNegative | None = None
    """The maximum demand response in any period, over all blocks. Unlimited by default."""
    half_width_weight: NonNegative = 0.0
    """The objective's penalty on each EUR of half-width in the cost of demand response."""
    price_scenarios: Branches = 6
    """The number of day-ahead price paths in the tree."""
    intraday_scenarios: Branches = 6
    """The number of paths of intraday and imbalance prices in the tree."""
    weather_scenarios: Branches = 6
    """The number of paths of wind and PV power in the tree."""
    generator: Literal["samplers", "roulette-wheel"] = "samplers"
    """The path generator: the weekly plan's samplers, or the paper's roulette wheel."""
    pareto_divisions: Annotated[Integer, Field(ge=0, le=20)] = 3
    """The number of intervals between two Pareto anchors. 0 solves only the objective."""
    choose: Literal["objective", "compromise"] = "objective"
    """The bid to offer: the risk measure's optimum, or the efficient one of minimax regret."""
    gap: NonNegative = 1e-4
    """The relative optimality gap at which each solve stops."""
    time_limit_s: NonNegative = 60.0
    """The time limit of each solve."""
