"""The plant of one week: its contracts, its initial state and its seasonal targets."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd
from pydantic import ValidationError

from storage.config.sections import SpreadBlock, SpreadContract
from storage.series.weekly import read_quotes
from storage.sources.prices.history import PriceHistory
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.runs import RunStore
from tasks.inputs.dispatch_history import DispatchHistory, PlanDispatch, apply_values
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import LoadResult, compute_checksums
from tasks.inputs.period import Period
from tasks.inputs.prices import PRICES
from tasks.inputs.series import SERIES, SeriesQuery, load_resolved_plant
from tasks.inputs.state import estimate_state
from tasks.inputs.targets import SeasonTerms, apply_season_limits, load_season_terms
from vpp_models.assets.hydro import compute_min_flows_after_end
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import Block, Contract, select_offered_contracts
from vpp_models.markets.products import compute_product_mask
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import find_series_keys
from vpp_models.portfolio.state import AssetValues, merge_values
from vpp_models.solvers.final_levels import lower_unreachable_final_levels
from vpp_models.solvers.member_levels import lower_levels_for_members

# A quote is stale if it differs from the forecast by more than both of these.
_STALE_SHARE = 0.15
_STALE_EUR_PER_MWH = 5.0


@dataclass(frozen=True)
class PlanNeeds(InputRequirements):
    """A weekly plan's needs. Without `history`, the state follows `previous_run` alone."""

    history: DispatchHistory | None = None


class PlantInput(Input[Plant]):
    """The plant; if `needs.with_terms`, with the week's contracts, state and targets."""

    name = "plant"
    step = "set contracts and opening state"
    keys = ("quotes", "state")

    def read(self, attempt: LoadAttempt) -> LoadResult[Plant]:
        needs = attempt.needs
        if not needs.with_terms:
            is_filled = SERIES in attempt.earlier
            plant = attempt.get_data(SERIES) if is_filled else attempt.period.known_plant
            return LoadResult(plant, {})
        history = needs.history if isinstance(needs, PlanNeeds) else None
        prices = attempt.get_data(PRICES)
        return build_week_plant(
            attempt.period, prices, needs.previous_run, needs.store, history, needs.season_run
        )

    def get_fingerprint_parts(self, data: Plant, period: Period) -> Iterable[object]:
        if not period.settings.risk.hedge_only:
            return [data.model_dump_json()]
        # The limits follow from the sampler, which is not yet fitted when a run is looked up.
        limits = {"contract": {"__all__": {"most_sold_mwh", "most_bought_mwh"}}}
        return [data.model_dump_json(exclude=limits), period.settings.contract]


PLANT = PlantInput()


def build_week_plant(
    week: Period,
    prices: PriceHistory,
    previous_run: str | None,
    store: RunStore | None,
    history: DispatchHistory | None = None,
    season_run: str | None = None,
) -> LoadResult[Plant]:
    """Build the plant with the contracts, initial state and seasonal targets of `week`.

    Quotes replace the plant file's contracts. The initial state does not change a final level,
    unless that becomes infeasible.
    """
    filled = load_resolved_plant(week.settings, SeriesQuery.from_period(week)).data
    if flows := compute_min_flows_after_end(filled.hydro, week.horizon):
        filled = filled.with_state(flows)
    contracts = _load_contracts(week, prices)
    offered, date_notices = select_offered_contracts(contracts.data, week.horizon)
    initial = estimate_week_state(week, prices, previous_run, history)
    season = load_season_terms(week, store, season_run)
    file_plant = _replace_contracts(filled, offered)
    plant = apply_values(file_plant, merge_values(get_season_targets(filled, season), initial.data))
    plant, target_notices = apply_season_limits(plant, season)
    plant, level_notices = lower_unreachable_final_levels(plant, week.horizon, file_plant)
    plant, member_notices = lower_levels_for_members(plant, week.horizon)
    level_notices += member_notices
    plant_notices = (*target_notices, *level_notices, *plant.outage_notices(week.horizon))
    return LoadResult(
        plant,
        contracts.checksums | initial.checksums,
        (*contracts.warnings, *date_notices, *initial.warnings, *plant_notices),
    )


def get_season_targets(plant: Plant, season: SeasonTerms) -> AssetValues:
    """Return the keys that `season` sets, except those for which `plant` has a series."""
    series = find_series_keys(plant)
    return {
        name: {key: value for key, value in keys.items() if (name, key) not in series}
        for name, keys in season.targets.items()
    }


def estimate_week_state(
    week: Period,
    prices: PriceHistory,
    previous_run: str | None,
    history: DispatchHistory | None = None,
) -> LoadResult[AssetValues]:
    """Estimate the initial state and measured parameters of `week`, for `Plant.with_state`.

    `history` defaults to the plan in `previous_run`, which must be of the previous week.
    """
    plans: tuple[PlanDispatch, ...] = ()
    if previous_run:
        previous = StoredPlan(load_run(previous_run, "plan") if history else load_run(previous_run))
        if previous.monday != week.monday - timedelta(days=7):
            raise BadInputError(
                f"a state carries over from the week before, not from that of {previous.monday}"
            )
        plans = (PlanDispatch(previous),)
    estimate = estimate_state(week, history or DispatchHistory(plans=plans), prices)
    return LoadResult(estimate.values, estimate.checksums, estimate.notices)


def _load_contracts(week: Period, prices: PriceHistory) -> LoadResult[Sequence[Contract]]:
    """Return the week's quotes if there is a table of them, or else the plant file's contracts."""
    settings = week.settings
    if settings.data.quotes:
        quoted, file = read_quotes(
            settings.data.quotes,
            week.monday,
            settings.plant_parse_options,
            settings.timezone,
            settings.zone,
        )
        return LoadResult(quoted, compute_checksums([file]))
    if not settings.spread_contract:
        return LoadResult(settings.contract, {})
    priced = [_price_spread_contract(contract, prices) for contract in settings.spread_contract]
    notice = Notice(
        Code.PROXY, "spread contracts are priced from recent spot prices, and are not real quotes"
    )
    return LoadResult([*settings.contract, *priced], {}, (notice,))


def _price_spread_contract(contract: SpreadContract, prices: PriceHistory) -> Contract:
    """Price each block of `contract` at the product's recent mean price plus its spread."""
    recent_h = 24 * contract.recent_days
    recent = prices.hours["price_eur_per_mwh"].tail(recent_h)
    if len(recent) < recent_h - 1:  # the spring clock change takes an hour
        raise BadInputError(
            f"spread_contract {contract.name!r}: recent_days is longer than history_weeks; shorten "
            "it"
        )
    delivery = compute_product_mask(contract.product, pd.DatetimeIndex(recent.index))
    if not delivery.any():
        raise BadInputError(
            f"spread_contract {contract.name!r}: its last {contract.recent_days} days have no "
            f"{contract.product} hours; raise recent_days"
        )
    mean_eur_per_mwh = float(np.average(recent, weights=delivery))

    def price_block(block: SpreadBlock) -> Block:
        return Block(mw=block.mw, eur_per_mwh=round(mean_eur_per_mwh + block.spread_eur_per_mwh, 2))

    return Contract(
        name=contract.name,
        product=contract.product,
        sell=tuple(map(price_block, contract.sell)),
        buy=tuple(map(price_block, contract.buy)),
        lot_mw=contract.lot_mw,
    )


def _replace_contracts(plant: Plant, contracts: Sequence[Contract]) -> Plant:
    try:
        return Plant.model_validate(plant.model_dump() | {"contract": contracts})
    except ValidationError as error:
        reason = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise BadInputError(f"this week's contracts are invalid: {reason}") from None


def compute_delivery_mean(contract: Contract, horizon: Horizon, price_eur_per_mwh: Floats) -> float:
    """Average `price_eur_per_mwh` over the periods in which `contract` delivers."""
    return float(np.average(price_eur_per_mwh, weights=contract.get_term_mask(horizon)))


def is_quoted_for_other_week(contract: Contract, horizon: Horizon) -> bool:
    """Return whether `contract.quoted_for` is set, and in a week other than that of `horizon`."""
    if contract.quoted_for is None:
        return False
    week = Horizon.week(contract.quoted_for)
    return not week.start <= horizon.start + (horizon.end - horizon.start) / 2 < week.end


def check_stale_quotes(
    plant: Plant, horizon: Horizon, forecast_eur_per_mwh: Floats
) -> list[Notice]:
    """Return a notice for each contract quoted for another week, or far from the forecast."""
    notices = []
    for contract in plant.contract:
        quote = contract.quote_eur_per_mwh
        forecast = compute_delivery_mean(contract, horizon, forecast_eur_per_mwh)
        tolerance = max(_STALE_SHARE * abs(forecast), _STALE_EUR_PER_MWH)
        if is_quoted_for_other_week(contract, horizon):
            message = (
                f"contract {contract.name!r} has quoted_for = {contract.quoted_for}, which is in "
                "another week: the quote is stale, so update it before signing"
            )
            notices.append(Notice(Code.STALE_QUOTE, message))
        elif (
            contract.commodity == "power"
            and quote is not None
            and abs(quote - forecast) > tolerance
        ):
            message = (
                f"contract {contract.name!r} is quoted at {quote:.2f} EUR/MWh against a "
                f"forecast of {forecast:.2f}: the quote may be stale, so check it before signing"
            )
            notices.append(Notice(Code.STALE_QUOTE, message))
    return notices
