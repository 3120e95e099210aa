"""Final storage levels that every member of an ensemble can reach."""

from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.members import count_members, select_member_plant
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import SeriesKey, replace_series
from vpp_models.solvers.final_levels import lower_unreachable_final_levels


def lower_levels_for_members(plant: Plant, horizon: Horizon) -> tuple[Plant, list[Notice]]:
    """Lower each final level that a cascade or an import limit puts out of some member's reach.

    `select_member_plant` lowers the others, in that member's scenarios alone.
    """
    finals: dict[SeriesKey, float] = {}
    for member in range(count_members(plant)):
        selected = select_member_plant(plant, member, horizon)
        lowered, _ = lower_unreachable_final_levels(selected, horizon)
        for before, after in zip(selected.declared_assets, lowered.declared_assets, strict=True):
            for level in before.storage_levels:
                if (final := level.final(after)) < level.final(before):
                    series_key = SeriesKey(before.name, level.final_key)
                    finals[series_key] = min(final, finals.get(series_key, final))
    notices = [
        Notice(
            Code.TARGET_LOWERED,
            f"{series_key} is LOWERED to {final:g}, which every member of the ensemble can reach",
        )
        for series_key, final in finals.items()
    ]
    return replace_series(plant, finals), notices
