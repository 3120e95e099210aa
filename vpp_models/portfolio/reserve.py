"""The headroom that aFRR reserve needs: power, ramp, stored energy and connection capacity.

Each limit is stated once, as data. The order programme and the delivery add it as a constraint,
and the settlement evaluates it. A limit applies to the schedule, which is the net output less the
activation.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vpp_models.assets.battery import Battery
from vpp_models.assets.hydro import HM3_PER_M3S_H, Hydro
from vpp_models.assets.reserve_provider import ReserveProvider
from vpp_models.assets.thermal import Thermal, get_derating
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.afrr import OUTPUT_SIGNS
from vpp_models.markets.ledger import AFRR_DOWN, AFRR_UP
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios

NET = "net_mw"
ON = "on"  # a thermal unit's status by period
ACTIVATION = "activation_mw"

type SeriesRows = Mapping[tuple[str, str], sparse.csr_array]  # as `Template.series`
type ReserveMw = Mapping[tuple[str, str], Floats]  # by asset and product, then by period


@dataclass(frozen=True)
class Reserve:
    """The awards of one horizon.

    Attributes:
        activation_shares: By product, the mean activated share of an award in each period.
        duration_h: How long a storage asset must be able to deliver its award.
    """

    award_mw: ReserveMw
    activation_shares: Mapping[str, Floats]
    duration_h: float

    def select_periods(self, periods: slice) -> Reserve:
        """Select `periods` of the horizon."""
        return replace(
            self,
            award_mw={key: mw[periods] for key, mw in self.award_mw.items()},
            activation_shares={key: each[periods] for key, each in self.activation_shares.items()},
        )

    def sum_activation_mw(self) -> dict[str, Floats]:
        """Sum, by asset, the change in net output that the activation requires."""
        totals: dict[str, Floats] = {}
        for (name, product), mw in self.award_mw.items():
            activation_mw = OUTPUT_SIGNS[product] * self.activation_shares[product] * mw
            totals[name] = totals.get(name, 0.0) + activation_mw
        return totals


class HeadroomTerm(NamedTuple):
    """`coefficient` x `quantity` of `asset`, `lag` periods earlier; 0 before the first period."""

    coefficient: Floats | float
    asset: str
    quantity: str
    lag: int = 0


class ReserveLimit(NamedTuple):
    """In each period: the total reserve of `assets` in `product` <= `constant_mw` + `terms`."""

    owner: str  # the asset or the connection
    product: str
    assets: tuple[str, ...]
    constant_mw: Floats
    terms: tuple[HeadroomTerm, ...]

    def compute_headroom_mw(self, values: Mapping[tuple[str, str], Floats]) -> Floats:
        """Evaluate the right side at `values`, by asset and quantity. An absent one counts as 0."""
        headroom_mw = self.constant_mw
        for coefficient, asset, quantity, lag in self.terms:
            if (series := values.get((asset, quantity))) is not None:
                lagged = np.pad(series, (lag, 0))[: len(series)]
                headroom_mw = headroom_mw + coefficient * lagged
        return headroom_mw

    def build_rows(self, rows: SeriesRows) -> sparse.csr_array | None:
        """Map a solution to the sum of those `terms` that are in `rows`; None if there are none."""
        count = len(self.constant_mw)
        parts = [
            sparse.diags_array(np.full(count, coefficient, float))
            @ sparse.eye_array(count, k=-lag, format="csr")
            @ rows[asset, quantity]
            for coefficient, asset, quantity, lag in self.terms
            if (asset, quantity) in rows
        ]
        return sparse.csr_array(sum(parts[1:], parts[0])) if parts else None


def get_qualified_mw(plant: Plant) -> dict[tuple[str, str], float]:
    """Return the qualified reserve by asset and product, where it is not 0."""
    return {
        (asset.name, product): mw
        for asset in plant.declared_assets
        if isinstance(asset, ReserveProvider)
        for product, mw in ((AFRR_UP, asset.afrr_up_mw), (AFRR_DOWN, asset.afrr_down_mw))
        if mw
    }


def list_reserve_limits(
    plant: Plant, horizon: Horizon, providers: Mapping[tuple[str, str], object], duration_h: float
) -> Iterator[ReserveLimit]:
    """Yield the limits on the reserve of `providers`, whose keys are an asset and a product.

    Each asset's limits precede those of the connections.
    """
    for asset in plant.declared_assets:
        for product in OUTPUT_SIGNS:
            if (asset.name, product) not in providers:
                continue
            if isinstance(asset, Thermal):
                yield from _list_thermal_limits(asset, product, horizon)
            elif isinstance(asset, Battery | Hydro):
                yield from _list_storage_limits(asset, product, horizon, duration_h)
    for connection, grid in plant.connections.items():
        names = [asset.name for asset in plant.get_connected_assets(connection)]
        min_mw, max_mw = grid.range_over(horizon)
        for product, limit_mw in ((AFRR_UP, max_mw), (AFRR_DOWN, -min_mw)):
            assets = tuple(name for name in names if (name, product) in providers)
            if assets and np.isfinite(limit_mw).all():
                terms = tuple(term for name in names for term in _subtract_schedule(name, product))
                owner = f"connection:{connection or ''}"
                yield ReserveLimit(owner, product, assets, limit_mw, terms)


def _subtract_schedule(name: str, product: str) -> tuple[HeadroomTerm, HeadroomTerm]:
    """Return the terms of minus the schedule of the asset `name`, in the direction of `product`."""
    sign = OUTPUT_SIGNS[product]
    return HeadroomTerm(-sign, name, NET), HeadroomTerm(sign, name, ACTIVATION)


def _in_first_period(value: float, horizon: Horizon) -> Floats:
    return np.pad([float(value)], (0, horizon.periods - 1))


def _list_thermal_limits(unit: Thermal, product: str, horizon: Horizon) -> Iterator[ReserveLimit]:
    """Yield the limits of a unit's output range and ramps. A unit that is off has no headroom."""
    name = unit.name
    derating = get_derating(unit, horizon)
    initial_mw = _in_first_period(unit.initial_power_mw or 0.0, horizon)
    if product == AFRR_UP:
        capacity = HeadroomTerm(derating.max_mw, name, ON)
        running_mw = unit.ramp_up_mw_per_h * horizon.period_h - unit.startup_ramp_mw
        status = HeadroomTerm(running_mw, name, ON, lag=1)
        ramp_mw = unit.startup_ramp_mw + initial_mw
        ramp_mw += _in_first_period(running_mw * unit.initially_on, horizon)
    else:
        capacity = HeadroomTerm(-unit.min_power_mw, name, ON)
        running_mw = unit.ramp_down_mw_per_h * horizon.period_h - unit.max_power_mw
        status = HeadroomTerm(running_mw + derating.forced_fall_mw, name, ON)
        ramp_mw = unit.max_power_mw - initial_mw
    schedule = _subtract_schedule(name, product)
    previous = HeadroomTerm(OUTPUT_SIGNS[product], name, NET, lag=1)
    zeros = np.zeros(horizon.periods)

    for constant_mw, terms in (
        (zeros, (HeadroomTerm(unit.max_power_mw, name, ON),)),
        (zeros, (capacity, *schedule)),
        (ramp_mw, (status, previous, *schedule)),
    ):
        yield ReserveLimit(name, product, (name,), constant_mw, terms)


def _list_storage_limits(
    asset: Battery | Hydro, product: str, horizon: Horizon, duration_h: float
) -> Iterator[ReserveLimit]:
    """Yield the limits of a storage asset's power, and of its level at both ends of each period."""
    name = asset.name
    sign = OUTPUT_SIGNS[product]
    min_mw, max_mw = asset.output_range_mw(Scenarios(horizon, np.zeros((1, horizon.periods))))
    limits: list[tuple[Floats, tuple[HeadroomTerm, ...]]] = [
        (max_mw - min_mw, ()),
        (max_mw if sign > 0 else -min_mw, _subtract_schedule(name, product)),
    ]
    # A full reservoir spills, so its downward reserve needs no free volume.
    if duration_h and (sign > 0 or isinstance(asset, Battery)):
        (level,) = asset.storage_levels
        if isinstance(asset, Hydro):
            mwh_per_level = asset.turbine_mw_per_m3s / HM3_PER_M3S_H
        else:
            mwh_per_level = asset.discharge_efficiency if sign > 0 else 1 / asset.charge_efficiency
        slope = sign * mwh_per_level / duration_h
        bound = level.lowest(asset) if sign > 0 else level.highest(asset)
        constant_mw = np.full(horizon.periods, -slope * bound)
        initial_mw = _in_first_period(slope * level.opening(asset), horizon)
        final = HeadroomTerm(slope, name, level.quantity)
        limits += [(constant_mw, (final,)), (constant_mw + initial_mw, (final._replace(lag=1),))]
    for constant_mw, terms in limits:
        yield ReserveLimit(name, product, (name,), constant_mw, terms)
