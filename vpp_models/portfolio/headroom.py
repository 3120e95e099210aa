"""The capacity of a connection that remains for its other assets."""

import numpy as np

from vpp_models.assets.base import NamedAsset
from vpp_models.assets.thermal import Thermal
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.portfolio.connection import Grid
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps, list_step_times, resample_to_periods, sample_at_times


def subtract_thermal_output(
    grid: Grid, thermal_mw: Floats, horizon: Horizon, *, is_certain: bool = False
) -> Grid:
    """Return the limits of `grid` that remain after `thermal_mw`, given for the first periods.

    The export limit is negative where a load must absorb part of the output. The output raises the
    import limit only if it `is_certain`.
    """
    if not thermal_mw.any():
        return grid
    used_mw = np.pad(thermal_mw, (0, horizon.periods - len(thermal_mw)))
    min_mw, max_mw = grid.range_over(horizon)
    limits = {}
    if grid.export_limit_mw is not None:
        limits["export_limit_mw"] = _convert_to_steps(max_mw - used_mw, horizon)
    if grid.import_limit_mw is not None:
        import_mw = used_mw - min_mw if is_certain else np.maximum(-min_mw, used_mw - max_mw)
        limits["import_limit_mw"] = _convert_to_steps(import_mw, horizon)
    return grid.model_copy(update=limits)


def compute_mean_demand_mw(plant: Plant, weather: Scenarios) -> Floats:
    """Compute, by period, the total demand of the loads of `plant`, averaged over `weather`."""
    loads_mw = (np.atleast_2d(load.demand_mw(weather)).mean(axis=0) for load in plant.load)
    return sum(loads_mw, np.zeros(weather.horizon.periods))


def derate_to_headroom(unit: Thermal, headroom_mw: Floats, horizon: Horizon) -> Thermal:
    """Return `unit` with its availability in `horizon` capped at `headroom_mw`."""
    availability = resample_to_periods(unit.availability, horizon)
    capped = np.clip(headroom_mw / unit.max_power_mw, 0, availability)
    if (capped == availability).all():
        return unit
    later_times = list_step_times(unit.availability)
    later_times = later_times[later_times > horizon.end].insert(0, horizon.end)
    times = (*horizon.times.to_pydatetime(), *later_times.to_pydatetime())
    values = (*capped.tolist(), *sample_at_times(unit.availability, later_times).tolist())
    return unit.model_copy(update={"availability": Steps(times=times, values=values)})


def get_scheduled_assets(plant: Plant) -> list[NamedAsset]:
    """List the assets that an LP schedules: all but thermal units, farms and loads."""
    others = {asset.name for asset in (*plant.thermal, *plant.renewables, *plant.load)}
    return [asset for asset in plant.declared_assets if asset.name not in others]


def _convert_to_steps(values: Floats, horizon: Horizon) -> Steps:
    return Steps(times=tuple(horizon.times.to_pydatetime()), values=tuple(values.tolist()))
