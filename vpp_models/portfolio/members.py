"""Members of inflow and availability series: each scenario is dispatched on its member's plant."""

from collections.abc import Container, Iterator, Mapping, Sequence
from functools import lru_cache

import numpy as np

from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import SeriesKey, find_series_keys, replace_series
from vpp_models.scenario_set import Scenarios
from vpp_models.series import Steps

_LEVEL_MARGIN = 1e-9  # keeps a lowered level reachable despite rounding
MEMBER_KEYS = ("inflow_m3s", "availability")


def find_member_series(plant: Plant) -> dict[SeriesKey, Steps]:
    """Find the ensembles of inflow and availability, whose members `Scenarios.member` indexes."""
    return {
        series_key: steps
        for series_key, steps in find_series_keys(plant).items()
        if series_key.key in MEMBER_KEYS and isinstance(steps, Steps) and steps.members
    }


def count_members(plant: Plant) -> int:
    """Count the members of the ensembles of `plant`; 0 if it has none."""
    return max((len(steps.members) for steps in find_member_series(plant).values()), default=0)


def drop_members(plant: Plant, asset_names: Container[str | None]) -> Plant:
    """Return `plant` with the ensembles of the assets in `asset_names` reduced to their means."""
    means = {
        series_key: steps.model_copy(update={"members": ()})
        for series_key, steps in find_member_series(plant).items()
        if series_key.asset in asset_names
    }
    return replace_series(plant, means)


@lru_cache(maxsize=256)
def select_member_plant(plant: Plant, member: int, horizon: Horizon) -> Plant:
    """Return `plant` with each ensemble replaced by its member of index `member`.

    A final level that the mean can reach, but this member cannot, is lowered to the reachable one.
    """
    values = {}
    for series_key, steps in find_member_series(plant).items():
        if member >= len(steps.members):
            raise BadInputError(
                f"the scenarios have member={member}, but {series_key} has only "
                f"{len(steps.members)} members"
            )
        values[series_key] = Steps(
            column=steps.column, times=steps.times, values=steps.members[member]
        )
    selected = replace_series(plant, values)
    final_levels = {}
    for asset in selected.declared_assets:
        for level in asset.storage_levels:
            max_level = selected.highest_closing_level(asset, level, horizon)
            if max_level is not None and 0 <= max_level < level.final(asset):
                final_levels[SeriesKey(asset.name, level.final_key)] = max(
                    max_level - _LEVEL_MARGIN, 0.0
                )
    return replace_series(selected, final_levels)


def split_by_member(plant: Plant, scenarios: Scenarios) -> Iterator[tuple[Ints, Plant, Scenarios]]:
    """Yield each member's scenario indices, plant and scenarios; one item if there are none."""
    if scenarios.member is None or not find_member_series(plant):
        yield np.arange(len(scenarios)), plant, scenarios
        return
    for member in np.unique(scenarios.member).tolist():
        indices = np.flatnonzero(scenarios.member == member)
        member_plant = select_member_plant(plant, member, scenarios.horizon)
        yield indices, member_plant, scenarios.where(indices).drop_member()


def split_recourse_by_member(
    plant: Plant, scenarios: Scenarios
) -> list[tuple[Ints, Plant, Scenarios]]:
    """Split like `split_by_member`, for a solver.

    First-stage units keep their mean availability, since one commitment serves all scenarios. A
    farm's availability is already in `Scenarios.available_mw`.
    """
    if scenarios.member is not None:
        plant = drop_members(plant, _list_unsplit_assets(plant))
    return list(split_by_member(plant, scenarios))


def has_member_recourse(plant: Plant, scenarios: Scenarios) -> bool:
    """Return whether `split_recourse_by_member` gives each member a plant of its own."""
    if scenarios.member is None:
        return False
    return any(key.asset not in _list_unsplit_assets(plant) for key in find_member_series(plant))


def _list_unsplit_assets(plant: Plant) -> list[str]:
    return [asset.name for asset in (*plant.thermal, *plant.renewables)]


def merge_member_series[Key](
    groups: Sequence[tuple[Ints, Plant, Scenarios]], series: Sequence[Mapping[Key, Floats]]
) -> dict[Key, Floats]:
    """Apply `merge_member_rows` to each key that all of `series` have."""
    keys = (key for key in series[0] if all(key in part for part in series))
    return {key: merge_member_rows(groups, [part[key] for part in series]) for key in keys}


def merge_member_rows(
    groups: Sequence[tuple[Ints, Plant, Scenarios]], rows: Sequence[Floats]
) -> Floats:
    """Concatenate the `rows` of each of `groups`, in the scenarios' original order."""
    return np.concatenate(rows)[np.argsort(np.concatenate([indices for indices, _, _ in groups]))]
