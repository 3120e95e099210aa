"""The `[season]` section. Energy is in MW-months, and costs are in one currency of the user's.

Numbers in brackets are equations of Guigues and Sagastizábal (2012).
"""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from vpp_models.base import (
    Floats,
    Fraction,
    Integer,
    Name,
    NonNegative,
    Number,
    Parameters,
    make_pattern_validator,
)

HOURS_PER_MONTH = 730.5
Monthly = Annotated[tuple[NonNegative, ...], BeforeValidator(make_pattern_validator(1, 12))]
_PriceShape = Annotated[tuple[NonNegative, ...], Field(min_length=1, max_length=24)]

_MAX_ROLLING_SDDP_MONTHS = 24
_PRICE_SHAPE_TOLERANCE = 1e-3
_OVERDRAFT_MARKUP = 1.1  # on the most expensive deficit


class Generator(Parameters):
    """A thermal unit of a subsystem, with a linear cost and no commitment."""

    min_mw: NonNegative = 0.0
    """The output that it must give in every month."""

    max_mw: NonNegative
    """Its highest output."""

    cost_per_mwh: NonNegative
    """The cost of its output."""

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        self._require_order("min_mw", "max_mw")
        return self


class Deficit(Parameters):
    """A block of demand that may go unserved, at a cost."""

    share: Fraction = 1.0
    """The block's size, as a share of the month's mean demand. The last block has no limit."""

    cost_per_mwh: NonNegative
    """The cost of the energy that is not served."""


class Link(Parameters):
    """A one-way line. An end that is no subsystem is a junction, which only passes power on."""

    source: Name
    """The subsystem or junction that the power leaves."""

    target: Name
    """The subsystem or junction that the power enters."""

    max_mw: NonNegative
    """The most that the line carries."""

    cost_per_mwh: NonNegative = 0.001
    """The cost of the energy carried."""


class Subsystem(Parameters):
    """An area of a hydro-thermal system: one reservoir, its demand and its thermal units.

    The inflow that the reservoir cannot store goes to run-of-river plants, with the losses of (1).
    """

    name: Name
    """What links, tables and reports call the subsystem."""

    inflow_history: str
    """The file of its past monthly inflows, in MW."""

    capacity_mw_month: NonNegative
    """The energy in the full reservoir."""

    initial_mw_month: NonNegative
    """The energy stored when the season opens."""

    minimum_mw_month: NonNegative = 0.0
    """The minimum zone: each month that ends under it pays a penalty."""

    final_mw_month: NonNegative | None = None
    """The least energy to leave at the season's end. The initial energy if left out."""

    flood_mw_month: NonNegative | None = None
    """The flood limit: each month that ends above it pays a penalty. None if left out."""

    turbine_mw: NonNegative
    """The highest output from stored water."""

    storable_share: Fraction = 1.0
    """The share of the inflow that the reservoir can store. The rest is run-of-river."""

    loss_from_mw: NonNegative = 0.0
    """The run-of-river inflow at which losses begin: a of (1)."""

    loss_to_mw: NonNegative | None = None
    """The run-of-river inflow above which all is lost: b of (1). No losses if left out."""

    demand_mw: Monthly = (0.0,)
    """The mean demand: one value, or twelve from January."""

    demand_sd_mw: NonNegative = 0.0
    """The standard deviation of a month's demand about `demand_mw`."""

    demand_history: str | None = None
    """A file of past monthly demand in MW, fitted like an inflow, in place of `demand_mw`."""

    thermal: tuple[Generator, ...] = ()
    """Its thermal units."""

    @model_validator(mode="after")
    def _check_possible(self) -> Self:
        for key in ("initial_mw_month", "minimum_mw_month", "final_mw_month", "flood_mw_month"):
            self._require_order(key, "capacity_mw_month")
        self._require_order("minimum_mw_month", "flood_mw_month")
        if self.loss_to_mw is not None and self.loss_to_mw <= self.loss_from_mw:
            raise ValueError(
                f"loss_to_mw = {self.loss_to_mw:g} must be above loss_from_mw = "
                f"{self.loss_from_mw:g}"
            )
        if self.loss_from_mw and self.loss_to_mw is None:
            raise ValueError("loss_from_mw needs loss_to_mw; add it")
        if self.demand_history and (any(self.demand_mw) or self.demand_sd_mw):
            raise ValueError("give either demand_history or demand_mw, not both")
        return self

    def run_of_river_mw(self, inflow_mw: Floats) -> tuple[Floats, Floats]:
        """Compute the run-of-river output, and its derivative with respect to `inflow_mw`."""
        share = 1 - self.storable_share
        if self.loss_to_mw is None:
            return share * inflow_mw, np.full(inflow_mw.shape, share)
        flow_mw = np.minimum(share * inflow_mw, self.loss_to_mw)
        curvature = 1 / (2 * self.loss_to_mw - self.loss_from_mw)
        lost_mw = curvature * flow_mw * np.maximum(flow_mw - self.loss_from_mw, 0)
        is_losing = flow_mw > self.loss_from_mw
        loss_slope = curvature * (2 * flow_mw - self.loss_from_mw) * is_losing
        return flow_mw - lost_mw, share * (1 - loss_slope)


class Reservoir(Parameters):
    """One of the plant's own `[[hydro]]`, for which the season sets weekly targets."""

    hydro: Name
    """The name of the `[[hydro]]`."""

    inflow_history: str
    """The file of its past monthly inflows, in m3/s."""

    minimum_hm3: NonNegative | None = None
    """The minimum zone: a volume that the season and every weekly plan keep above."""

    flood_hm3: NonNegative | None = None
    """The flood limit: a volume that the season and every weekly plan keep under."""


class SeasonSettings(Parameters):
    """The `[season]` section: a hydro-thermal system or the plant's reservoirs, planned by month.

    Each future constraint may fail with the probability `epsilon`; see (12) and (23).
    """

    months: Annotated[Integer, Field(ge=2, le=360)] = 12
    """The length of the season."""

    lags: Annotated[Integer, Field(ge=1, le=24)] = 1
    """The order of the periodic autoregression. Each month needs this many whole years, plus 4."""

    epsilon: Annotated[Number, Field(gt=0, le=0.5)] = 0.19
    """The probability with which a later month's demand, minimum zone or flood limit may fail."""

    constraint: Literal["chance", "cvar"] = "chance"
    """What must keep the zones: the `epsilon` quantile of storage, or the mean of that tail."""

    cvar_allowance: Fraction = 0.0
    """With `cvar`, the share of the minimum zone by which the tail's mean may fall short."""

    shortfall_cost_per_mwh: NonNegative | None = None
    """The penalty for each month outside the zones. By default 1.1 x the highest deficit cost."""

    subsystem: tuple[Subsystem, ...] = ()
    """The areas of a hydro-thermal system. Give these or `reservoir`."""

    link: tuple[Link, ...] = ()
    """The lines between subsystems."""

    deficit: Annotated[tuple[Deficit, ...], Field(min_length=1)] = (Deficit(cost_per_mwh=4000),)
    """The blocks of unserved demand, which are the same in every subsystem."""

    paths: Annotated[Integer, Field(ge=2, le=10_000)] = 100
    """The number of paths of inflow and demand on which the policies are compared."""

    sddp_gap: Annotated[Number, Field(gt=0, le=1)] = 0.01
    """SDDP trains until its simulated cost is within this share of its bound."""

    sddp_iterations: Annotated[Integer, Field(ge=1, le=10_000)] | None = None
    """The most forward and backward passes that train SDDP. By default there is no limit."""

    sddp_time_limit_s: Annotated[Number, Field(gt=0)] = 300.0
    """The time after which SDDP begins no more passes."""

    sddp_branches: Annotated[Integer, Field(ge=2, le=200, multiple_of=2)] = 10
    """The number of outcomes of each month in SDDP. It is even, since they mirror each other."""

    rolling_sddp: StrictBool = False
    """Whether to simulate SDDP that trains a little more each month too; for up to 24 months."""

    reservoir: tuple[Reservoir, ...] = ()
    """The plant's own reservoirs that get weekly targets. Give these or `subsystem`."""

    forward_curve: str | None = None
    """The file of monthly forward prices in EUR/MWh, which may say when each was `issued`.

    If left out, past prices give a proxy.
    """

    price_shape: _PriceShape = (0.75, 1.0, 1.25)
    """Factors on a month's price, each for an equal share of its hours. They must average 1."""

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        names = [area.name for area in self.subsystem]
        if len(set(names)) < len(names):
            raise ValueError(f"subsystem names must be unique; got {names}")
        if self.subsystem and self.reservoir:
            raise ValueError("give subsystems, or the plant's own reservoirs, not both")
        sources = {link.source for link in self.link}
        targets = {link.target for link in self.link}
        if dead_ends := (sources ^ targets) - set(names):
            raise ValueError(
                f"the link's end {min(dead_ends)!r} is no subsystem, and leads nowhere"
            )
        if self.rolling_sddp and self.months > _MAX_ROLLING_SDDP_MONTHS:
            raise ValueError(
                f"rolling_sddp needs months <= {_MAX_ROLLING_SDDP_MONTHS}; got months = "
                f"{self.months}"
            )
        if abs(np.mean(self.price_shape) - 1) > _PRICE_SHAPE_TOLERANCE:
            raise ValueError(
                f"price_shape must average 1; its mean is {np.mean(self.price_shape):g}"
            )
        return self

    @property
    def overdraft_per_mwh(self) -> float:
        """Cost per month of negative storage. It exceeds every deficit cost, to be used last."""
        return _OVERDRAFT_MARKUP * max(1, *(block.cost_per_mwh for block in self.deficit))

    @property
    def penalty_per_mwh(self) -> float:
        """Cost per month outside the zones. By default it exceeds the cost of shedding load."""
        if self.shortfall_cost_per_mwh is None:
            return self.overdraft_per_mwh
        return self.shortfall_cost_per_mwh
