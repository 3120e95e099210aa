"""The ledger: energy and cash by time, unit, market and component, and the stored inventory.

Postings are NumPy arrays, so settling and concatenating build no frame. `entries` and `inventory`
are built on first use, and every total is a view of the same postings.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.horizon import Horizon

DAY_AHEAD = "day-ahead"
INTRADAY_AUCTIONS = ("ida1", "ida2", "ida3")
AFRR = "afrr"  # one auction, whose trades are in the markets `AFRR_UP` and `AFRR_DOWN`
LATER_AUCTIONS = ("ida1", AFRR, "ida2", "ida3")  # in order of gate closure
AFRR_UP = "afrr-up"
AFRR_DOWN = "afrr-down"
AUCTION_OF_MARKET = {AFRR_UP: AFRR, AFRR_DOWN: AFRR}  # any other market names its own auction
FORWARD = "forward"
IMBALANCE = "imbalance"
OPERATIONS = "operations"  # the `market` of running costs, commitment costs and taxes

ENERGY = "energy"
CAPACITY = "capacity"
PENALTY = "penalty"
POOL_COST = "pool_cost"
RUNNING_COST = "running_cost"
COMMITMENT_COST = "commitment_cost"
TAX = "tax"
PPA = "ppa"
POSITIONS = "positions"

LEVEL_TOLERANCE = 1e-5  # in a level's own unit; a smaller difference is solver rounding

_COSTS = (POOL_COST, RUNNING_COST, COMMITMENT_COST)
_TAXES_AND_HEDGES = (TAX, PPA, POSITIONS)


class Posting(NamedTuple):
    """One component of one unit's account in one market, by period of `horizon`.

    `quantity_mwh` is the physical energy sold (negative if bought), which the unit must deliver or
    settle as imbalance. It is 0 for capacity, fees and financial hedges. `cash_eur` is positive
    when received.
    """

    horizon: Horizon
    unit: str
    market: str
    component: str
    quantity_mwh: Floats
    cash_eur: Floats

    @classmethod
    def from_cash(
        cls, horizon: Horizon, unit: str, market: str, component: str, cash_eur: Floats
    ) -> Self:
        """Create a posting of `cash_eur` with no physical energy."""
        return cls(horizon, unit, market, component, np.zeros(horizon.periods), cash_eur)


@dataclass(frozen=True)
class StoredLevel:
    """The initial and final level of one stored quantity over a horizon, in its own unit.

    A reservoir's level includes the water in transit to it.
    """

    asset: str
    quantity: str
    opening: float
    closing: float
    end_level: float  # the lower bound on `closing`
    credit_eur_per_unit: float  # the water value, or 0
    worth_eur_per_unit: float  # the credit, or else the energy's value at the mean price

    @property
    def shortfall(self) -> float:
        """The amount by which `closing` is below `end_level`."""
        missing = self.end_level - self.closing
        return missing if missing > LEVEL_TOLERANCE else 0.0

    @property
    def closing_value_eur(self) -> float:
        """The credit for the level above `end_level`, less the value of any shortfall."""
        surplus = max(self.closing - self.end_level, 0)
        return self.credit_eur_per_unit * surplus - self.worth_eur_per_unit * self.shortfall


@dataclass(frozen=True, eq=False)
class Ledger:
    """The settlement of one or more horizons. Inventory has a value, but is never cash."""

    postings: tuple[Posting, ...] = ()
    timed_levels: tuple[tuple[pd.Timestamp, StoredLevel], ...] = ()  # at each horizon's end
    departures: tuple[str, ...] = ()  # a message for each constraint that was relaxed

    def __post_init__(self) -> None:
        for horizon, unit, market, component, *arrays in self.postings:
            if any(np.shape(values) != (horizon.periods,) for values in arrays):
                raise ValueError(
                    f"posting {component!r} of {unit!r} in {market!r} has shapes "
                    f"{list(map(np.shape, arrays))}, expected ({horizon.periods},)"
                )

    @classmethod
    def concat(cls, ledgers: Iterable[Ledger]) -> Self:
        """Combine `ledgers` of different markets, or of consecutive horizons in time order."""
        parts = list(ledgers)
        return cls(
            tuple(posting for part in parts for posting in part.postings),
            tuple(level for part in parts for level in part.timed_levels),
            tuple(message for part in parts for message in part.departures),
        )

    @cached_property
    def entries(self) -> pd.DataFrame:
        """A row for each time, unit, market and component, with `quantity_mwh` and `cash_eur`."""
        postings = self.postings
        row_counts = [posting.horizon.periods for posting in postings]
        times = {horizon: horizon.times.tz_convert(None).to_numpy() for horizon in self.horizons}
        time = [np.empty(0, "datetime64[s]"), *(times[posting.horizon] for posting in postings)]
        labels = {
            name: np.repeat(np.array([getattr(row, name) for row in postings], str), row_counts)
            for name in ("unit", "market", "component")
        }
        values = {
            name: np.concatenate([[], *(getattr(row, name) for row in postings)]) + 0.0
            for name in ("quantity_mwh", "cash_eur")
        }
        index = pd.DatetimeIndex(np.concatenate(time), tz="UTC")
        rows = pd.DataFrame({"time": index, **labels, **values})
        return rows.groupby(["time", *labels], as_index=False).sum()

    @cached_property
    def inventory(self) -> pd.DataFrame:
        """The `level` and `unit_value_eur` of each stored quantity at each horizon's end."""
        rows = [
            (time, level.asset, level.quantity, level.closing, level.worth_eur_per_unit)
            for time, level in self.timed_levels
        ]
        return pd.DataFrame(rows, columns=["time", "asset", "quantity", "level", "unit_value_eur"])

    @property
    def horizons(self) -> list[Horizon]:
        """The distinct horizons of the postings, in order of first use."""
        return list(dict.fromkeys(posting.horizon for posting in self.postings))

    @property
    def levels(self) -> tuple[StoredLevel, ...]:
        """The stored levels of every horizon."""
        return tuple(level for _, level in self.timed_levels)

    def select_market(self, market: str) -> Ledger:
        """Return the postings of `market` alone, with no inventory."""
        return Ledger(tuple(posting for posting in self.postings if posting.market == market))

    @property
    def cash_eur(self) -> float:
        """Receipts less payments."""
        return sum((float(posting.cash_eur.sum()) for posting in self.postings), 0.0)

    @property
    def cash_parts_eur(self) -> dict[str, float]:
        """`cash_eur` by key of the stored tables: each market, then each cost as a negative."""
        by_market = {"contracts": 0.0, "day_ahead": 0.0}
        by_component = dict.fromkeys(_COSTS, 0.0)
        for posting in self.postings:
            if posting.component in (*_COSTS, *_TAXES_AND_HEDGES):
                totals, key = by_component, posting.component
            else:
                totals = by_market
                key = "contracts" if posting.market == FORWARD else posting.market.replace("-", "_")
            totals[key] = totals.get(key, 0.0) + float(posting.cash_eur.sum())
        return by_market | by_component

    @property
    def closing_value_eur(self) -> float:
        """The value of the final inventory, relative to its terminal levels."""
        end = max((time for time, _ in self.timed_levels), default=None)
        values = (level.closing_value_eur for time, level in self.timed_levels if time == end)
        return sum(values, 0.0)

    @property
    def profit_eur(self) -> float:
        """Cash plus closing value: the objective of the models."""
        return self.cash_eur + self.closing_value_eur

    @property
    def net_mwh(self) -> float:
        """Energy sold less energy bought."""
        return sum((float(posting.quantity_mwh.sum()) for posting in self.postings), 0.0)

    @property
    def gross_mwh(self) -> float:
        """Energy sold plus energy bought."""
        return sum((float(np.abs(posting.quantity_mwh).sum()) for posting in self.postings), 0.0)

    @property
    def imbalance_mwh(self) -> float:
        """Surplus plus deficit."""
        return self.select_market(IMBALANCE).gross_mwh

    @property
    def delivered_mw(self) -> Floats:
        """The net power sold by period, imbalance included, over `horizons` in order."""
        totals = {horizon: np.zeros(horizon.periods) for horizon in self.horizons}
        for posting in self.postings:
            totals[posting.horizon] += posting.quantity_mwh / posting.horizon.period_h
        return np.concatenate([[], *totals.values()])
