"""Build the problem of `vpp solve` from a plant file and a scenario file."""

from pathlib import Path

from storage.config.reader import PlantFile
from storage.series.scenarios import read_scenarios
from tasks.inputs.series import SeriesQuery, load_resolved_plant
from tasks.inputs.targets import SeasonTerms, apply_season_limits
from vpp_models.errors import BadInputError
from vpp_models.markets.forward import select_offered_contracts
from vpp_models.notices import Code, Notice
from vpp_models.policies.hedge_limits import limit_contract_volumes, list_hedge_limit_notices
from vpp_models.portfolio.user_forecasts import find_missing_members_mw, pair_with_members
from vpp_models.scenario_set import Scenarios

_MAX_SCENARIOS = 200_000


def load_scenario_problem(
    settings: PlantFile, path: Path
) -> tuple[PlantFile, Scenarios, list[Notice]]:
    """Return the settings with a fully resolved plant, the scenarios at `path`, and notices.

    There is no issue time, so series and positions are read as of the horizon's start.
    Reservoirs get the season's limits but no seasonal targets.
    """
    sample, notices = read_scenarios(path, settings.plant, settings.parse_options)
    horizon = sample.horizon
    filled = load_resolved_plant(settings, SeriesQuery(horizon, horizon.start))
    limits = SeasonTerms(reservoirs=settings.season.reservoir)
    plant, season_notices = apply_season_limits(filled.data, limits)
    offered, dated_notices = select_offered_contracts(plant.contract, horizon)
    notices += [*filled.warnings, *dated_notices, *season_notices, *plant.outage_notices(horizon)]
    for contract in plant.contract:
        if contract not in offered and (contract.start or contract.end):
            text = f"contract {contract.name!r} delivers in none of the periods, and is not signed"
            notices.append(Notice(Code.PART_DELIVERY, text))

    members_mw = find_missing_members_mw(plant, sample)
    member_count = max(map(len, members_mw.values()), default=1)
    if member_count * len(sample) > _MAX_SCENARIOS and member_count > 1:
        raise BadInputError(
            f"{len(sample):,} scenarios for each of {member_count} members are over "
            f"{_MAX_SCENARIOS:,}; give fewer"
        )
    if member_count > 1:
        text = f"each scenario is paired with each of the {member_count} members of the forecasts"
        notices.append(Notice(Code.SERIES_USED, text))
    sample = pair_with_members(sample, members_mw)
    if settings.risk.hedge_only and "hedge_only" in settings.risk.model_fields_set:
        plant = limit_contract_volumes(plant, sample)
        notices += list_hedge_limit_notices(plant, horizon)
    return settings.model_copy(update=dict(plant)), sample, notices
