"""Checks of a plant file's connections, for configurations that are valid but not intended."""

from collections.abc import Iterator
from math import inf

import numpy as np
import pandas as pd

from vpp_models.assets.base import NamedAsset, Store
from vpp_models.assets.load import Load
from vpp_models.assets.producer import Producer
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.series import get_value_range

_TOLERANCE_MW = 1e-6


def find_connection_errors(plant: Plant) -> Iterator[str]:
    """Yield a message for each limited connection with no asset, and each unit that cannot run."""
    for connection in plant.connection:
        if connection.is_limited and not plant.get_connected_assets(connection.name):
            yield (
                f"no asset is on {connection.label}, so its limits would have no effect; set "
                f'connection = "{connection.name}" on its assets, or remove it'
            )
    for unit in (*plant.thermal, *plant.flexible):
        limits = plant.get_connection(unit)
        if limits.export_limit_mw is None or isinstance(limits.export_limit_mw, str):
            continue
        _, max_export_mw = get_value_range(limits.export_limit_mw)
        assets = (asset for asset in plant.declared_assets if asset.connection == unit.connection)
        intake_mw = sum(map(_compute_max_intake_mw, assets))
        if unit.min_power_mw > max_export_mw + intake_mw + _TOLERANCE_MW:
            intake = f", plus the {intake_mw:g} MW that its loads and storage can take"
            yield (
                f"{unit.name!r} can never run: its min_power_mw = {unit.min_power_mw:g} is above "
                f"{limits.describe_limit('export_limit_mw')}{intake if intake_mw else ''}; raise "
                "that limit, or put the unit on another [[connection]]"
            )


def _compute_max_intake_mw(asset: NamedAsset) -> float:
    """Compute the most power that `asset` can consume. It is infinite if it is not yet known."""
    if isinstance(asset, Producer) and not isinstance(asset, Store):
        return 0.0
    if asset.is_uncertain:
        return inf
    if isinstance(asset, Load):
        if isinstance(asset.power_mw, tuple):
            return max(asset.power_mw)
        return inf if isinstance(asset.power_mw, str) else get_value_range(asset.power_mw)[1]
    # Without outages and derating, the range is the same in every period.
    changes = {"outages": ()} | ({"availability": 1.0} if isinstance(asset, Producer) else {})
    any_hour = Scenarios(Horizon(pd.Timestamp("2025-01-01", tz="UTC"), 1), np.zeros((1, 1)))
    try:
        min_output_mw, _ = asset.model_copy(update=changes).output_range_mw(any_hour)
    except BadInputError, MissingDataError:  # the range depends on a series
        return inf
    return max(-float(min_output_mw.min()), 0.0)
