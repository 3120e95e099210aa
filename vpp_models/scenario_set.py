"""A set of scenarios on one horizon."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.series import Steps, Varying, resample_to_periods

# Large relative to a Dask task's overhead, small relative to the cache. It must not depend on the
# worker count: blocks determine the random streams and the order of summation.
BLOCK_SIZE = 1000
_PROBABILITY_TOLERANCE = 1e-6
# The one key of `available_mw` that is no power: the cost of a plant that orders commit daily.
OPERATING_COST = "operating_cost:eur_per_h"


def _normalize_probability(probability: ArrayLike | None, count: int) -> Floats:
    """Validate the probabilities of `count` scenarios, and rescale them to sum to 1."""
    weights = np.full(count, 1 / count) if probability is None else np.asarray(probability, float)
    sums_to_one = abs(weights.sum() - 1) <= _PROBABILITY_TOLERANCE
    if weights.shape != (count,) or (weights < 0).any() or not sums_to_one:
        raise BadInputError("give one probability for each scenario, from 0, summing to 1")
    return np.asarray(weights / weights.sum())


def _convert_to_array(values: ArrayLike, horizon: Horizon, name: str) -> Floats:
    """Convert `values` to an array. Any timestamps on them must be the periods of `horizon`."""
    if isinstance(values, pd.DataFrame):
        if isinstance(values.index, pd.DatetimeIndex):
            raise BadInputError(f"{name} has times as its rows; transpose it to scenario x period")
        labels = [values.columns]
    elif isinstance(values, list | tuple):
        labels = [row.index for row in values if isinstance(row, pd.Series)]
    else:
        labels = []
    for times in labels:
        if isinstance(times, pd.DatetimeIndex) and (
            times.tz is None or list(times) != list(horizon.times)
        ):
            raise BadInputError(
                f"{name} has the {len(times)} timestamps {', '.join(map(str, times[:2]))}, ..., "
                f"but the horizon has {horizon.periods} periods of {horizon.period_minutes} "
                f"minutes from {horizon.start}; resample it, or change the horizon"
            )
    return np.ascontiguousarray(values, dtype=float)


class Scenarios:
    """Outcomes of prices and power on one horizon, each with its probability.

    Arrays are by scenario and period, and `available_mw` is keyed by farm or demand. With no
    `probability`, the scenarios are equally likely.

    `fuel_prices` replaces the values of fuel and CO2 price series, and is keyed by their column.
    `member` gives each scenario's index into the members of inflow and availability series. Without
    them, every scenario has the plant's own values.
    """

    def __init__(
        self,
        horizon: Horizon,
        price_eur_per_mwh: ArrayLike,
        available_mw: Mapping[str, ArrayLike] | None = None,
        probability: ArrayLike | None = None,
        *,
        fuel_prices: Mapping[str, ArrayLike] | None = None,
        member: ArrayLike | None = None,
    ) -> None:
        self.horizon = horizon
        self.price_eur_per_mwh = _convert_to_array(price_eur_per_mwh, horizon, "price_eur_per_mwh")
        self.available_mw: dict[str, Floats] = {
            name: _convert_to_array(mw, horizon, f"available_mw[{name!r}]")
            for name, mw in (available_mw or {}).items()
        }
        self.fuel_prices: dict[str, Floats] = {
            column: _convert_to_array(prices, horizon, f"fuel_prices[{column!r}]")
            for column, prices in (fuel_prices or {}).items()
        }
        self.member: Ints | None = None if member is None else np.asarray(member, dtype=np.int64)
        self._validate_arrays()
        self.probability: Floats = _normalize_probability(probability, len(self))

    def _validate_arrays(self) -> None:
        count = len(self)
        periods = self.horizon.periods
        arrays = (self.price_eur_per_mwh, *self.available_mw.values(), *self.fuel_prices.values())
        for values in arrays:
            if count == 0 or values.shape != (count, periods):
                raise BadInputError(
                    f"scenario arrays have shape {values.shape}; give each at least one scenario "
                    f"(row), the same number in all, and {periods} periods (columns)"
                )
            if not np.isfinite(values).all():
                raise BadInputError("the scenarios hold a value that is not a finite number")
        if any((mw < 0).any() for name, mw in self.available_mw.items() if name != OPERATING_COST):
            raise BadInputError("the scenarios hold negative available power")
        if self.member is not None and (self.member.shape != (count,) or self.member.min() < 0):
            raise BadInputError(f"member needs an index from 0 for each of {count} scenarios")

    def __len__(self) -> int:
        return len(self.price_eur_per_mwh)

    def get_fuel_price(self, price: Varying) -> Floats:
        """Return a fuel or CO2 `price`: by scenario and period if sampled, otherwise by period."""
        if isinstance(price, Steps) and price.column in self.fuel_prices:
            return self.fuel_prices[price.column]
        return resample_to_periods(price, self.horizon)

    def _map_arrays(
        self,
        transform: Callable[[Floats], Floats],
        member: Ints | None,
        probability: Floats | None = None,
        horizon: Horizon | None = None,
    ) -> Scenarios:
        """Apply `transform` to every array by scenario and period."""
        return Scenarios(
            horizon or self.horizon,
            transform(self.price_eur_per_mwh),
            {name: transform(mw) for name, mw in self.available_mw.items()},
            probability,
            fuel_prices={column: transform(prices) for column, prices in self.fuel_prices.items()},
            member=member,
        )

    def part(self, start: int, stop: int) -> Scenarios:
        """Slice the scenarios [`start`, `stop`), with equal probabilities."""
        return self.where(slice(start, stop))

    def where(self, chosen: slice | np.ndarray) -> Scenarios:
        """Select scenarios by the slice, mask or indices `chosen`, with equal probabilities."""
        member = None if self.member is None else self.member[chosen]
        return self._map_arrays(lambda values: values[chosen], member)

    def until(self, periods: int) -> Scenarios:
        """Truncate the scenarios to their first `periods` periods."""
        return self.select_periods(0, periods)

    def select_periods(self, start: int, stop: int) -> Scenarios:
        """Slice the periods [`start`, `stop`) of every scenario."""
        horizon = replace(self.horizon, start=self.horizon.times[start], periods=stop - start)
        return self._map_arrays(
            lambda values: values[:, start:stop], self.member, self.probability, horizon
        )

    def mean(self) -> Scenarios:
        """Reduce to one scenario that holds the expected value of every series."""
        return self._map_arrays(lambda values: (self.probability @ values)[None], None)

    def drop_member(self) -> Scenarios:
        """Return a copy in which inflow and availability have the plant's own values."""
        return self._map_arrays(lambda values: values, None, self.probability)

    def add_available(self, available_mw: Mapping[str, ArrayLike]) -> Scenarios:
        """Return a copy with the entries of `available_mw` added or replaced."""
        return Scenarios(
            self.horizon,
            self.price_eur_per_mwh,
            {**self.available_mw, **available_mw},
            self.probability,
            fuel_prices=self.fuel_prices,
            member=self.member,
        )

    def with_members(self, available_mw: Mapping[str, Floats]) -> Scenarios:
        """Combine each scenario with each equally likely member (row) of `available_mw`."""
        count = len(next(iter(available_mw.values())))
        repeated = self._map_arrays(
            lambda values: np.repeat(values, count, axis=0),
            None if self.member is None else np.repeat(self.member, count),
            np.repeat(self.probability, count) / count,
        )
        tiled = {name: np.tile(mw, (len(self), 1)) for name, mw in available_mw.items()}
        return repeated.add_available(tiled)

    def blocks(self, size: int = BLOCK_SIZE) -> list[Scenarios]:
        """Split into consecutive blocks of `size` scenarios, each with equal probabilities."""
        return [self.part(start, start + size) for start in range(0, len(self), size)]


def concatenate_scenarios(blocks: Sequence[Scenarios]) -> Scenarios:
    """Concatenate the scenarios of `blocks`, with equal probabilities."""

    def join(by_block: list[dict[str, Floats]]) -> dict[str, Floats]:
        return {name: np.concatenate([each[name] for each in by_block]) for name in by_block[0]}

    members = [block.member for block in blocks if block.member is not None]
    return Scenarios(
        blocks[0].horizon,
        np.concatenate([block.price_eur_per_mwh for block in blocks]),
        join([block.available_mw for block in blocks]),
        fuel_prices=join([block.fuel_prices for block in blocks]),
        member=np.concatenate(members) if members else None,
    )
