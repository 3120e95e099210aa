"""The volume limits of `hedge_only`, which keep contract sales within expected output."""

from collections.abc import Sequence

import numpy as np

from vpp_models.assets.base import Store
from vpp_models.assets.energy_store import EnergyStore
from vpp_models.assets.hydro import HM3_PER_M3S_H, Hydro, list_downstream_path, sum_in_transit_hm3
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.volume_limits import list_volume_limits
from vpp_models.notices import Code, Notice
from vpp_models.policies.fuel_limits import limit_fuel_contract
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.user_forecasts import add_user_forecasts
from vpp_models.protocols import Asset
from vpp_models.scenario_set import Scenarios
from vpp_models.series import resample_to_periods


def limit_contract_volumes(plant: Plant, forecast: Scenarios) -> Plant:
    """Return `plant` with volume limits on its contracts, from the mean of `forecast`.

    Over each contract's delivery hours, sales plus signed positions stay within the expected
    available output. Purchases stay within those positions plus the plant's loads.
    """
    if not plant.contract:
        return plant
    mean = add_user_forecasts(plant, forecast.mean())
    horizon = mean.horizon
    signed_mw = (position.mw * position.get_delivery_mask(horizon) for position in plant.position)
    sold_mw = sum(signed_mw, np.zeros(horizon.periods))
    available_mw = _compute_available_mw(plant, mean, sold_mw)
    load_mw = sum((load.demand_mw(mean).ravel() for load in plant.load), 0.0)
    contracts = []
    for contract in plant.contract:
        if contract.commodity != "power":
            contracts.append(limit_fuel_contract(plant, contract, horizon))
            continue
        hours = contract.get_delivery_mask(horizon) * horizon.period_h
        sold_mwh = float(np.sum(hours * sold_mw))
        limits_mwh = {
            "most_sold_mwh": float(hours @ available_mw) - sold_mwh,
            "most_bought_mwh": sold_mwh + float(np.sum(hours * load_mw)),
        }
        for key, limit_mwh in limits_mwh.items():
            configured_mwh = getattr(contract, key)
            limits_mwh[key] = max(
                limit_mwh if configured_mwh is None else min(limit_mwh, configured_mwh), 0.0
            )
        contracts.append(contract.model_copy(update=limits_mwh))
    return plant.model_copy(update={"contract": tuple(contracts)})


def list_hedge_limit_notices(plant: Plant, horizon: Horizon) -> list[Notice]:
    """List a notice for each limit, as the mean power that all contracts together may sign."""
    contracts = {contract.name: contract for contract in plant.contract}
    limits_mw: dict[str, list[str]] = {}
    for limit in list_volume_limits(plant.contract, horizon):
        contract = contracts[limit.contract]
        size = f"{limit.max_mw:.1f} MW"
        if contract.commodity == "co2":
            size = f"{limit.max_mw * contract.term_h:,.0f} t"
        limits_mw.setdefault(limit.contract, []).append(f"{limit.side} {size}")
    return [
        Notice(
            Code.HEDGE_LIMIT,
            f"hedge_only: in the hours of {name!r} the plan may {' and '.join(limits)} at most",
        )
        for name, limits in limits_mw.items()
    ]


def _compute_available_mw(plant: Plant, mean: Scenarios, sold_mw: Floats) -> Floats:
    """Compute, by period, the output that connections can export and that no PPA has sold."""
    horizon = mean.horizon
    available_mw = np.zeros(horizon.periods)
    storage_by_connection = []
    for name, connection in plant.connections.items():
        firm_mw = np.zeros(horizon.periods)
        storage = []
        for asset in plant.get_connected_assets(name):
            max_mw = _compute_unsold_mw(asset, plant, mean)
            if isinstance(asset, Store):
                energy_mwh = _compute_available_energy_mwh(asset, plant, horizon)
                storage.append((max_mw, min(energy_mwh, max_mw.sum() * horizon.period_h)))
            else:
                firm_mw += max_mw
        _, export_mw = connection.range_over(horizon)
        firm_mw = np.minimum(firm_mw, export_mw)
        available_mw += firm_mw
        storage_by_connection.append((storage, export_mw - firm_mw))
    deliveries = plant.deliveries(horizon)
    for storage, headroom_mw in storage_by_connection:
        uncovered_mw = sold_mw - available_mw
        available_mw += _allocate_storage_mw(
            storage, deliveries, uncovered_mw, headroom_mw, horizon
        )
    return available_mw


def _compute_unsold_mw(asset: Asset, plant: Plant, mean: Scenarios) -> Floats:
    """Compute, by period, the maximum output of `asset` less the share that its PPAs sell."""
    ppas = (ppa for ppa in plant.ppa if ppa.asset == asset.name)
    sold_share = sum((ppa.share * ppa.get_delivery_mask(mean.horizon) for ppa in ppas), 0.0)
    return np.maximum(asset.output_range_mw(mean)[1], 0).ravel() * (1 - sold_share)


def _allocate_storage_mw(
    storage: Sequence[tuple[Floats, float]],
    deliveries: Floats,
    uncovered_mw: Floats,
    headroom_mw: Floats,
    horizon: Horizon,
) -> Floats:
    """Allocate one connection's stored energy: first to `uncovered_mw`, then evenly to contracts.

    Each item of `storage` is an asset's power by period and its energy. Periods in which the same
    contracts deliver form a group, within which energy may shift.
    """
    _, group_indices = np.unique(deliveries.T, axis=0, return_inverse=True)

    def sum_by_group_mwh(power_mw: Floats) -> Floats:
        return np.asarray(np.bincount(group_indices, power_mw) * horizon.period_h)

    needed_mwh = np.maximum(sum_by_group_mwh(uncovered_mw), 0)
    offered_h = sum_by_group_mwh(deliveries.max(axis=0))
    total_mwh = sum(energy_mwh for _, energy_mwh in storage)
    surplus_mwh = total_mwh - needed_mwh.sum()
    if surplus_mwh >= 0:
        allocated_mwh = needed_mwh + surplus_mwh * offered_h / (offered_h.sum() or 1)
    else:
        allocated_mwh = needed_mwh * total_mwh / needed_mwh.sum()
    max_mwh = sum(
        np.minimum(sum_by_group_mwh(power_mw), energy_mwh) for power_mw, energy_mwh in storage
    )
    allocated_mwh = np.minimum(allocated_mwh, np.minimum(max_mwh, sum_by_group_mwh(headroom_mw)))
    return np.asarray((allocated_mwh / sum_by_group_mwh(np.ones(horizon.periods)))[group_indices])


def _compute_available_energy_mwh(asset: Asset, plant: Plant, horizon: Horizon) -> float:
    """Compute the energy of `asset` without purchases: inflow, plus initial less final level."""
    if isinstance(asset, Hydro):
        upstream = [
            reservoir
            for reservoir in plant.hydro
            if asset in list_downstream_path(reservoir, plant.hydro)
        ]
        water_hm3 = sum(
            reservoir.initial_volume_hm3
            + sum_in_transit_hm3(reservoir.name, plant.hydro)
            + resample_to_periods(reservoir.inflow_m3s, horizon).mean()
            * HM3_PER_M3S_H
            * horizon.duration_h
            - reservoir.end_volume_hm3
            for reservoir in upstream
        )
        return max(float(water_hm3), 0.0) * asset.turbine_mw_per_m3s / HM3_PER_M3S_H
    if isinstance(asset, EnergyStore):
        terms, _ = asset.terms_over(horizon)
        return max(asset.initial_energy_mwh - asset.end_energy_mwh, 0.0) * terms.release_mwh
    return 0.0
