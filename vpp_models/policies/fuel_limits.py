"""The `hedge_only` limits of gas and CO2 contracts, which keep purchases within consumption."""

import numpy as np

from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.commodities import Fuel
from vpp_models.markets.forward import Contract
from vpp_models.portfolio.plant import Plant


def limit_fuel_contract(plant: Plant, contract: Contract, horizon: Horizon) -> Contract:
    """Return the gas or CO2 `contract` with volume limits over its delivery hours.

    Purchases plus bought positions stay within the consumption at full available output. Sales only
    unwind bought positions.
    """
    assert contract.commodity != "power"
    hours = contract.get_term_mask(horizon) * horizon.period_h
    bought = -sum(
        position.sold_per_h * float(hours @ position.get_term_mask(horizon))
        for position in plant.position
        if position.commodity == contract.commodity
    )
    max_use = float(hours @ _compute_max_use_per_h(plant, contract.commodity, horizon))
    limits = {"most_sold_mwh": bought, "most_bought_mwh": max_use - bought}
    for key, limit in limits.items():
        configured = getattr(contract, key)
        limits[key] = max(limit if configured is None else min(limit, configured), 0.0)
    return contract.model_copy(update=limits)


def _compute_max_use_per_h(plant: Plant, fuel: Fuel, horizon: Horizon) -> Floats:
    """Compute, by period, the MW of gas or the tonnes per hour of CO2 at full available output."""
    use_per_h = np.zeros(horizon.periods)
    for unit in plant.list_units_using(fuel):
        fuel_mw = unit.compute_fuel_mw(unit.max_power_mw * unit.get_available_share(horizon))
        use_per_h += fuel_mw * (unit.co2_t_per_fuel_mwh if fuel == "co2" else 1)
    return use_per_h
