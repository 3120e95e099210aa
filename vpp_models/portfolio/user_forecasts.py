"""Conversion of the user's forecasts of available power into scenarios."""

import numpy as np

from vpp_models.assets.renewable import Renewable
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.series import resample_members


def compute_forecast_members_mw(farm: Renewable, horizon: Horizon) -> Floats:
    """Return `farm.forecast_mw`, scaled by its availability, by member and period."""
    assert farm.forecast_mw is not None
    return resample_members(farm.forecast_mw, horizon) * farm.unapplied_availability(horizon)


def select_members(members: Floats, draws: Floats) -> Floats:
    """Select one equally likely row of `members` for each of `draws`, which are in [0, 1)."""
    return np.asarray(members[(draws * len(members)).astype(int)])


def find_missing_members_mw(plant: Plant, scenarios: Scenarios) -> dict[str, Floats]:
    """Return the user forecasts that `scenarios` lack, by asset name, member and period."""
    horizon = scenarios.horizon
    farms = [farm for farm in plant.renewables if farm.forecast_mw is not None]
    demands = [demand for demand in plant.uncertain_demands if not demand.uncertainty]
    members_mw = {farm.name: compute_forecast_members_mw(farm, horizon) for farm in farms}
    members_mw |= {demand.name: demand.get_members_mw(horizon) for demand in demands}
    return {name: mw for name, mw in members_mw.items() if name not in scenarios.available_mw}


def pair_with_members(scenarios: Scenarios, members_mw: dict[str, Floats]) -> Scenarios:
    """Pair each scenario with each member. A forecast with one member is shared by all."""
    if not members_mw:
        return scenarios
    shape = (max(map(len, members_mw.values())), scenarios.horizon.periods)
    return scenarios.with_members(
        {name: np.broadcast_to(mw, shape) for name, mw in members_mw.items()}
    )


def add_user_forecasts(plant: Plant, scenarios: Scenarios) -> Scenarios:
    """Add the user forecasts that `scenarios` lack. Raise `BadInputError` for an ensemble."""
    members_mw = find_missing_members_mw(plant, scenarios)
    for name, mw in members_mw.items():
        if len(mw) > 1:
            raise BadInputError(
                f"the scenarios have no available_mw for {name!r}, whose forecast is an ensemble; "
                "pair them with its members, by Scenarios.with_members"
            )
    return pair_with_members(scenarios, members_mw)
