"""LP templates that consecutive days share, since one takes longer to build than to solve."""

from dataclasses import replace

import numpy as np
import pandas as pd

from vpp_models.assets.base import NamedAsset, StorageLevel
from vpp_models.horizon import Horizon
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import find_series_keys
from vpp_models.solvers.template import Template, build_template

_REFERENCE_START = pd.Timestamp("2024-01-01", tz="UTC")


def build_daily_template(plant: Plant, horizon: Horizon) -> Template:
    """Return `build_template(plant, horizon, is_general=False)`, from a cached one if possible.

    The initial levels only shift a constraint's bounds, and the date often has no effect. `plant`
    must state its final levels.
    """
    if horizon.periods < 2 or plant.added_sections:
        return build_template(plant, horizon, is_general=False)

    def reset_levels(asset: NamedAsset) -> NamedAsset:
        levels = {level.opening_key: level.lowest(asset) for level in asset.storage_levels}
        return asset.model_copy(update=levels)

    sections = {name: tuple(map(reset_levels, assets)) for name, assets in plant.sections.items()}
    if not _depends_on_date(plant):
        horizon = replace(horizon, start=_REFERENCE_START)
    template = build_template(plant.model_copy(update=sections), horizon, is_general=False)
    matrices = template.matrices
    shifts = np.zeros(len(matrices.row_lower))
    for asset in plant.declared_assets:
        for level in asset.storage_levels:
            row, coefficient = find_initial_level_entry(template, asset, level)
            shifts[row] -= coefficient * (level.opening(asset) - level.lowest(asset))
    lower, upper = matrices.row_lower + shifts, matrices.row_upper + shifts
    matrices = replace(matrices, row_lower=lower, row_upper=upper)
    return replace(template, matrices=matrices, plant=plant)


def find_initial_level_entry(
    template: Template, asset: NamedAsset, level: StorageLevel
) -> tuple[int, float]:
    """Find the row of the first balance of `level`, and the initial level's coefficient in it."""
    columns = template.series[asset.name, level.quantity].indices[:2]
    first, second = template.matrices.rows[:, columns].toarray().T
    # The second balance is the one row that has both levels, with opposite signs.
    row = int(np.flatnonzero(first * second < 0)[0])
    return row - 1, float(first[row])


def _depends_on_date(plant: Plant) -> bool:
    """Return False only if no key of `plant` refers to a date or to a time of day."""
    assets = plant.declared_assets
    weather_and_storage = (*plant.renewables, *plant.hydro, *plant.battery, *plant.caes)
    return bool(
        len(assets) > len(weather_and_storage)
        or plant.contract
        or find_series_keys(plant)
        or any(asset.outages for asset in assets)
        or any(battery.cycles_per_day is not None for battery in plant.battery)
    )
