"""The inputs and the result of one day's orders."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from vpp_models.assets.renewable import Renewable
from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats, Integer, NonNegative, Number, Parameters
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.imbalance import Penalties
from vpp_models.markets.orders import MAX_STEPS, Order
from vpp_models.modelling import Dispatch, SecondStage
from vpp_models.notices import Notice
from vpp_models.portfolio.market_units import validate_market_units
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.taxes_and_hedges import compute_farm_revenue_eur_per_mwh
from vpp_models.protocols import RiskMeasure
from vpp_models.scenario_set import Scenarios

if TYPE_CHECKING:
    import highspy
    from linopy import LinearExpression

    from vpp_models.solvers.template import Template

type Extension = Callable[
    [SecondStage, Plant, Mapping[str, Dispatch]],
    tuple[Mapping[str, LinearExpression], LinearExpression],
]

_DAY_PARTS = 4


def _create_field(default: float | None, **limits: Any) -> Any:
    """Create a field that dumps omit at its `default`, so that stored digests stay valid."""
    return Field(default, exclude_if=lambda value: value == default, **limits)


class OrderRules(Parameters):
    """The settings of a day's orders."""

    scenarios: Annotated[Integer, Field(ge=20, le=5000, multiple_of=2)] = 400
    """The number of price paths, and of weather paths."""
    look_ahead_days: Annotated[Integer, Field(ge=2, le=14)] = 7
    """The days that value stored energy and a unit's status, the day itself included."""
    limit_deviations: Annotated[Number, Field(ge=0, le=20)] = 5.0
    """How many of the forecast's standard deviations a curve's outer limits are from the mean."""
    dispatch_scenarios: Integer = _create_field(24, ge=1, le=200)
    """The most scenarios that the optimisation redispatches. A large plant gets fewer."""
    undelivered_eur_per_mwh: Number = _create_field(40.0, gt=0, le=10_000)
    """The least penalty that the optimisation puts on the imbalance of a store or thermal unit."""
    must_sell_eur_per_mwh: Number = _create_field(-30.0, ge=-499, le=0)
    """The limit of output that cannot be avoided. It is lower if the forecast is."""
    must_buy_eur_per_mwh: Number = _create_field(250.0, gt=0, le=3999)
    """The limit of a load's purchases. It is higher if the forecast is."""
    max_collateral_eur: NonNegative | None = _create_field(None)
    """The most collateral that one day's orders may need. Unlimited if omitted."""


@dataclass(frozen=True)
class OrderProblem:
    """The inputs of one auction's orders. The defaults are those of the day-ahead market.

    Attributes:
        plant: Its initial state is the day's, and its final levels are the week's.
        weather: The day's scenarios, of which only the available power is used. Each is paired
            with the scenario of `prices` that has its index.
        prices: Equally likely prices, from the day's start to at least two hours after its end.
        week_end: When the assets in `due_at_week_end` must reach their final levels. Every storage
            asset must also reach its final level at the end of `prices`.
        frozen: By thermal unit, an hourly status that it follows at any price, where feasible.
        position_mw: By asset, the net power that earlier auctions sold.
        published_eur_per_mwh: The day-ahead prices of the day, once they are published.
        max_steps: The most steps of one asset on one side in one period.
        has_complex_orders: Whether a thermal unit's order may have a fixed term.
        max_trade_mw: The most that a market unit may offer on one side in one period.
        extension: Adds variables and constraints to each model. It returns, by asset, the power by
            period that must be delivered in addition to the trades; and the profit to add.
        look_ahead_extension: Adds columns and rows to each look-ahead LP of the storage assets.
        allows_milp: Whether a small programme with no `extension` is solved exactly.
    """

    plant: Plant
    weather: Scenarios
    prices: Scenarios
    penalties: Penalties
    risk: RiskMeasure
    rules: OrderRules = field(default_factory=OrderRules)
    week_end: pd.Timestamp | None = None
    due_at_week_end: frozenset[str] = frozenset()
    frozen: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    position_mw: Mapping[str, Floats] = field(default_factory=dict)
    published_eur_per_mwh: Floats | None = None
    max_steps: int = MAX_STEPS
    has_complex_orders: bool = True
    max_trade_mw: float | None = None
    extension: Extension | None = None
    look_ahead_extension: Callable[[highspy.Highs, Template, Horizon], None] | None = None
    allows_milp: bool = True

    @property
    def day(self) -> Horizon:
        """The periods that are offered."""
        return self.weather.horizon

    @property
    def day_prices(self) -> Floats:
        """The prices of `day`, by scenario and period."""
        return self.prices.price_eur_per_mwh[:, : self.day.periods]

    @cached_property
    def look_ahead(self) -> Scenarios:
        """The prices after `day`, averaged by hour."""
        prices = self.prices.price_eur_per_mwh[:, self.day.periods :]
        hourly = prices.reshape(len(prices), -1, 60 // self.day.period_minutes).mean(axis=2)
        return Scenarios(Horizon(self.day.end, hourly.shape[1]), hourly)

    def get_position_mw(self, name: str) -> Floats:
        """Return the net power that the asset `name` has already sold, by period."""
        return self.position_mw.get(name, np.zeros(self.day.periods))

    def get_reference_prices(self, prices: Floats) -> Floats:
        """Return the day-ahead prices that settle PPAs and positions, at the auction's `prices`."""
        published = self.published_eur_per_mwh
        return prices if published is None else np.broadcast_to(published, prices.shape)

    def compute_farm_revenue_eur_per_mwh(self, farm: Renewable, prices: Floats) -> Floats:
        """Compute the revenue per MWh of `farm` at the auction's `prices`."""
        reference_prices = self.get_reference_prices(prices)
        return compute_farm_revenue_eur_per_mwh(
            self.plant, farm, prices, self.day, reference_prices
        )

    def predict_from_day(self, values: Floats, day_prices: Floats | None = None) -> Floats:
        """Estimate the expectation of `values`, by scenario, given each path of `day_prices`.

        It is a regression on the mean prices of the day's last hours and of its earlier parts.
        `day_prices` defaults to those of the scenarios.
        """

        def compute_features(prices: Floats) -> Floats:
            last_hour = prices[:, -60 // self.day.period_minutes :]
            parts = np.array_split(prices, min(_DAY_PARTS, self.day.periods), axis=1)
            means = (part.mean(axis=1) for part in (*parts, last_hour))
            return np.column_stack([np.ones(len(prices)), *means])

        features = compute_features(self.day_prices)
        weights = np.linalg.lstsq(features, values, rcond=1e-9)[0]
        return (features if day_prices is None else compute_features(day_prices)) @ weights


@dataclass(frozen=True)
class Offers:
    """An auction's orders by asset, and what the optimisation found.

    Attributes:
        commitment: Each thermal unit's hourly status, if its order is accepted.
        energy_eur_per_mwh: The value of each storage asset's energy at the day's end, per MWh of
            output.
        rejection_cost_eur: For each complex order, the mean value that is lost if the market
            rejects it although its condition is met.
        objective_eur: The risk measure of the day's profit, plus the value of the look-ahead.
    """

    orders: tuple[Order, ...] = ()
    commitment: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    energy_eur_per_mwh: Mapping[str, float] = field(default_factory=dict)
    rejection_cost_eur: Mapping[str, float] = field(default_factory=dict)
    objective_eur: float = 0.0
    notices: tuple[Notice, ...] = ()


def prepare_plant_for_orders(plant: Plant) -> Plant:
    """Return `plant` with every unit committed daily, and with no contract on offer.

    Raises `BadInputError` if no market order can represent the plant.
    """
    if plant.heat_network:
        raise BadInputError(
            "orders do not cover this plant, since the heat network "
            f"{plant.heat_network[0].name!r} ties its units together"
        )
    units = (*plant.thermal, *(Thermal.model_validate(dict(unit)) for unit in plant.flexible))
    for unit in units:
        for other in plant.declared_assets:
            if other.name != unit.name and other.market_unit == unit.market_unit:
                raise BadInputError(
                    f"{unit.name!r} and {other.name!r} share the market unit {unit.market_unit!r}, "
                    "but a thermal unit's order is accepted or rejected whole; give it its own"
                )
    validate_market_units(plant)
    market_units = {asset.market_unit for asset in plant.declared_assets}
    for agreement in (*plant.contract, *plant.position, *plant.ppa):
        if agreement.name in market_units:
            raise BadInputError(
                f"{agreement.name!r} names both a market unit and a contract, position or PPA, "
                "whose rows in the ledger could not be told apart; rename one"
            )
    changes = {"thermal": units, "flexible": (), "contract": (), "certain_periods": 0}
    return plant.model_copy(update=changes)
