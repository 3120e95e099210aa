"""Forward contracts: constant power in their delivery hours, in priced blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import accumulate
from typing import TYPE_CHECKING, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from vpp_models.base import Floats, NonNegative, Number, Positive
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.linear import Term, add_constraint, sum_terms
from vpp_models.markets.positions import Position
from vpp_models.markets.products import CommodityAgreement, Product, Quantity
from vpp_models.modelling import label_along
from vpp_models.notices import Code, Notice

if TYPE_CHECKING:
    from linopy import LinearExpression, Model, Variable

Side = Literal["sell", "buy"]
SIGN: dict[Side, int] = {"sell": 1, "buy": -1}

# The day-ahead market's minimum and maximum price, from each date on. That of 2021 is unconfirmed.
_PRICE_LIMITS = {
    "1998-01-01": (0, 180.3),
    "2021-07-06": (-500, 3000),
    "2022-05-11": (-500, 4000),
    "2026-05-29": (-600, 4000),
}
_TOLERANCE_MW = 1e-9


def get_price_limits_eur_per_mwh(times: pd.DatetimeIndex) -> tuple[Floats, Floats]:
    """Return the day-ahead market's minimum and maximum price at each of `times`."""
    start_times = pd.DatetimeIndex(list(_PRICE_LIMITS), tz=MARKET_TIMEZONE)
    in_force = np.maximum(start_times.searchsorted(times, side="right") - 1, 0)
    min_price, max_price = np.array(list(_PRICE_LIMITS.values()), dtype=float)[in_force].T
    return min_price, max_price


class Block(Quantity):
    """A quantity on offer at one price. Any part of it can be signed."""

    mw: NonNegative
    """The maximum that can be signed at this price."""

    eur_per_mwh: Number
    """The price of each MWh delivered."""

    tonnes: NonNegative | None = Field(None, exclude_if=lambda tonnes: tonnes is None)
    """For CO2, in place of `mw`: the maximum over the contract's dates."""

    eur_per_t: Number | None = Field(None, exclude_if=lambda price: price is None)
    """For CO2, in place of `eur_per_mwh`: the price of each tonne."""


@dataclass(frozen=True)
class Signing:
    """The power signed from one block. `number` counts from 1 in the contract's own order."""

    side: Side
    number: int
    block: Block
    signed_mw: float


class Contract(CommodityAgreement):
    """A forward contract, with blocks to sell and blocks to buy. A plan never does both.

    For CO2, the methods' MW are tonnes per hour, and their MWh are tonnes.
    """

    product: Product = "base"
    """The delivery profile: `base` always, `peak` on weekdays from 08:00 to 20:00, or `weekend`."""

    sell: tuple[Block, ...] = ()
    """The blocks that the plant may sell."""

    buy: tuple[Block, ...] = ()
    """The blocks that the plant may buy."""

    lot_mw: Positive | None = None
    """If given, each block is signed in whole multiples of this."""

    quoted_for: date | None = Field(None, exclude_if=lambda day: day is None)
    """A date in the week that its prices are for. A backtest trades it in that week alone."""

    most_sold_mwh: NonNegative | None = None
    """The maximum total sale of all contracts in its hours. `hedge_only` sets it."""

    most_bought_mwh: NonNegative | None = None
    """The maximum total purchase of all contracts in its hours. `hedge_only` sets it."""

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        for block in (*self.sell, *self.buy):
            block.check_units(self.commodity)
        if self.commodity == "co2" and self.lot_mw:
            raise ValueError('commodity = "co2" takes no lot_mw; remove it')
        return self

    def usable_mw(self, block: Block) -> float:
        """Return the maximum that can be signed of `block`, in whole lots."""
        return self.floor_to_lots_mw(block.mw)

    def floor_to_lots_mw(self, mw: float) -> float:
        """Round `mw` down to a whole number of lots."""
        if self.lot_mw is None:
            return float(mw)
        return self.lot_mw * math.floor(mw / self.lot_mw + _TOLERANCE_MW)

    def in_whole_lots_mw(self, net_sell_mw: float) -> float:
        """Round `net_sell_mw` to the nearest whole number of lots."""
        if self.lot_mw is None:
            return net_sell_mw
        return round(self.lot_mw * round(net_sell_mw / self.lot_mw), 12) + 0.0

    def blocks(self, side: Side) -> tuple[Block, ...]:
        """Return the blocks on `side`, in their input order. Tonnes are converted to a rate."""
        blocks = self.sell if side == "sell" else self.buy
        if self.commodity != "co2":
            return blocks
        return tuple(
            Block(mw=(block.tonnes or 0.0) / self.term_h, eur_per_mwh=block.eur_per_t or 0.0)
            for block in blocks
        )

    def limit_mw(self, side: Side) -> float:
        """Return the maximum that can be signed on `side`."""
        return float(sum(map(self.usable_mw, self.blocks(side))))

    @property
    def quote_eur_per_mwh(self) -> float | None:
        """The midpoint of the best sell and buy prices; None if nothing is offered."""
        best_prices = []
        for side, sign in SIGN.items():
            signed_prices = [sign * block.eur_per_mwh for block in self.blocks(side) if block.mw]
            if signed_prices:
                best_prices.append(sign * max(signed_prices))
        return float(np.mean(best_prices)) if best_prices else None

    def signings(self, net_sell_mw: float) -> list[Signing]:
        """Allocate `net_sell_mw` to the blocks, best price first, and list every block."""
        min_mw = -self.limit_mw("buy") - _TOLERANCE_MW
        max_mw = self.limit_mw("sell") + _TOLERANCE_MW
        if not min_mw <= net_sell_mw <= max_mw:
            raise BadInputError(f"contract {self.name!r} does not offer {net_sell_mw:g} MW")
        signings = []
        for side, sign in SIGN.items():
            blocks = self.blocks(side)
            best_first = np.argsort([-sign * block.eur_per_mwh for block in blocks], stable=True)
            remaining_mw = max(0.0, sign * net_sell_mw)
            for index in best_first:
                signed_mw = float(min(self.usable_mw(blocks[index]), remaining_mw))
                remaining_mw -= signed_mw
                signings.append(Signing(side, int(index) + 1, blocks[index], signed_mw))
        return signings

    def block_rows(self, net_sell_mw: float) -> list[dict[str, str | float]]:
        """Format the signings of `net_sell_mw` as rows for tables and JSON."""
        tonnes_per_mw = self.term_h if self.commodity == "co2" else 0.0
        return [
            {
                "contract": self.name,
                "product": self.product,
                "side": signing.side,
                "block": signing.number,
                "offered_mw": float(signing.block.mw),
                "signed_mw": round(signing.signed_mw, 9),
                "price_eur_per_mwh": float(signing.block.eur_per_mwh),
                "commodity": self.commodity,
                "signed_tonnes": round(signing.signed_mw * tonnes_per_mw, 6),
            }
            for signing in self.signings(net_sell_mw)
        ]

    def revenue_eur(self, net_sell_mw: float, horizon: Horizon) -> float:
        """Compute the revenue of `net_sell_mw` over `horizon`; negative for a payment."""
        return self.count_delivery_hours(horizon) * sum(
            SIGN[signing.side] * signing.signed_mw * signing.block.eur_per_mwh
            for signing in self.signings(net_sell_mw)
        )

    def build_position(self, net_sell_mw: float, horizon: Horizon) -> Position:
        """Convert a nonzero `net_sell_mw` to a position within `horizon`, at its mean price."""
        sold_quantity = net_sell_mw * self.count_delivery_hours(horizon)
        price_eur = self.revenue_eur(net_sell_mw, horizon) / sold_quantity
        terms = (
            {"tonnes": sold_quantity, "eur_per_t": price_eur}
            if self.commodity == "co2"
            else {"mw": net_sell_mw, "eur_per_mwh": price_eur}
        )
        start, end = horizon.start.to_pydatetime(), horizon.end.to_pydatetime()
        dates = {"start": max(self.start or start, start), "end": min(self.end or end, end)}
        return Position.model_validate(
            self.model_dump(include={"name", "product", "commodity"}) | terms | dates
        )

    def corners_mw(self) -> list[float]:
        """List the net positions at which the slope of the revenue changes."""
        corners = {0.0}
        for side, sign in SIGN.items():
            blocks = [signing.block for signing in self.signings(0) if signing.side == side]
            sizes_mw = map(self.usable_mw, blocks)
            corners.update(sign * float(total) for total in accumulate(sizes_mw))
        return sorted(corners)

    def add_position(self, model: Model, horizon: Horizon) -> tuple[Variable, LinearExpression]:
        """Add the contract, and return its net sale and revenue (Lima et al. 2018, (A.3)).

        NAME:contract_sell_limit    sell[j] <= size[j] selling
        NAME:contract_buy_limit     buy[j] <= size[j] (1 - selling)
        NAME:contract_position      net_sell = sum of sell[j] - sum of buy[j]
        NAME:contract_lots          net_sell = lot_mw x a whole number

        A contract with no delivery in the horizon is not signed.
        """
        is_open = bool(self.count_delivery_hours(horizon))
        min_mw = -self.limit_mw("buy") * is_open
        max_mw = self.limit_mw("sell") * is_open
        net_sell = model.add_variables(min_mw, max_mw, name=f"{self.name}:net_sell")
        if self.lot_mw:
            min_lots, max_lots = (round(mw / self.lot_mw) for mw in (min_mw, max_mw))
            lots = model.add_variables(min_lots, max_lots, name=f"{self.name}:lots", integer=True)
            add_constraint(f"{self.name}:contract_lots", [(1, net_sell), (-self.lot_mw, lots)], "=")
        selling = model.add_variables(binary=True, name=f"{self.name}:selling")
        balance: list[Term] = [(1, net_sell)]
        revenue: list[Term] = [(0, net_sell)]
        for side, sign in SIGN.items():
            blocks = self.blocks(side)
            if not blocks:
                continue
            dim = f"{self.name}:{side}_block"
            size_mw = label_along(dim, np.array([self.usable_mw(block) for block in blocks]))
            price = label_along(dim, np.array([float(block.eur_per_mwh) for block in blocks]))
            signed = model.add_variables(0, size_mw, name=f"{self.name}:{side}")
            unless_selling_mw = size_mw if side == "buy" else 0 * size_mw
            add_constraint(
                f"{self.name}:contract_{side}_limit",
                [(1, signed), (-sign * size_mw, selling)],
                "<=",
                unless_selling_mw,
            )
            balance.append((-sign, signed.sum()))
            revenue.append(
                (1, sum_terms((sign * price * self.count_delivery_hours(horizon), signed)).sum())
            )
        add_constraint(f"{self.name}:contract_position", balance, "=")
        return net_sell, sum_terms(*revenue)


def select_offered_contracts(
    contracts: Sequence[Contract], horizon: Horizon
) -> tuple[list[Contract], list[Notice]]:
    """Select the `contracts` that deliver in `horizon`, with a notice for any that exceed it.

    A CO2 contract that has begun starts with `horizon`, since its tonnes cannot cover the past.
    """
    offered = [contract for contract in contracts if contract.count_delivery_hours(horizon)]
    notices = []
    for index, contract in enumerate(offered):
        has_begun = contract.start and contract.start < horizon.start
        if has_begun and contract.commodity == "co2":
            offered[index] = contract.model_copy(update={"start": horizon.start.to_pydatetime()})
        if has_begun or (contract.end and contract.end > horizon.end):
            text = (
                f"contract {contract.name!r} also delivers OUTSIDE the period that is planned, and "
                "is valued on the hours inside alone; once signed, it counts until its end"
            )
            notices.append(Notice(Code.PART_DELIVERY, text))
    return offered, notices
