"""The contracts that count in a live run: those that `vpp sign` recorded."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from storage.clock import is_known
from storage.config.reader import PlantFile
from storage.store.plan import StoredPlan
from storage.store.runs import RunStore
from storage.store.trade_log import read_contracts
from tasks.inputs.load import LoadResult
from tasks.inputs.series import SeriesQuery, load_signed_positions
from vpp_models.horizon import Horizon
from vpp_models.markets.positions import Position
from vpp_models.notices import Code, Notice

_PRICE_TOLERANCE_EUR = 0.005


def list_proposed_positions(plans: Iterable[StoredPlan], horizon: Horizon) -> tuple[Position, ...]:
    """Convert the contracts of the `plans` that overlap `horizon` to positions at mean prices."""
    positions = []
    for plan in plans:
        week = Horizon.week(plan.monday, plan.timezone)
        if week.end <= horizon.start or horizon.end <= week.start:
            continue
        for contract, mw in zip(plan.plant.contract, plan.decision.net_sell_mw, strict=True):
            if mw * contract.count_delivery_hours(week):
                positions.append(contract.build_position(mw, week))
    return tuple(positions)


def load_signed_contracts(
    store: RunStore, settings: PlantFile, query: SeriesQuery, plans: Iterable[StoredPlan] = ()
) -> LoadResult[tuple[Position, ...]]:
    """Load the recorded contracts that deliver in the horizon of `query`, as known at its time.

    An unanswered proposal of one of the `plans` of record gets a notice. It counts only if the plan
    was stored before signing was required, and nothing is recorded for its week.
    """
    horizon = query.horizon
    book = read_contracts(store, settings.name, (horizon.start - pd.Timedelta(days=8)).date())
    positions = [
        contract.build_named_position()
        for contract in book.contracts
        if contract.position.sold_per_h and _overlaps(contract.position, horizon)
        if query.timestamp is None or is_known(pd.Timestamp(contract.issue_time), query.timestamp)
    ]
    notices = [*book.notices, *_check_duplicates(positions, settings, query)]
    recorded_weeks = {contract.week for contract in book.contracts}
    recorded_keys = {contract.key for contract in book.contracts}
    for plan in plans:
        proposed = list_proposed_positions([plan], horizon)
        manifest = plan.record.manifest
        if not manifest["needs_signing"]:
            positions += () if plan.monday in recorded_weeks else proposed
        elif any((manifest["id"], each.name) not in recorded_keys for each in proposed):
            text = (
                f"the plan for the week of {plan.monday} proposes contracts that are NOT SIGNED, "
                f"so they do not count; record them with vpp sign {manifest['id'][-6:]}, or add "
                "--none if you signed none or list them as positions"
            )
            notices.append(Notice(Code.NOT_SIGNED, text))
    return LoadResult(tuple(positions), {}, tuple(notices))


def list_already_signed_notices(signed: Sequence[Position]) -> list[Notice]:
    """Return a notice that a new plan's proposal is in addition to the contracts `signed`."""
    terms = [
        f"{'sell' if each.sold_per_h > 0 else 'buy'} {abs(each.tonnes or each.mw):,.6g} "
        f"{'t' if each.tonnes else 'MW'} of {each.name}"
        for each in signed
    ]
    text = (
        f"this plan's contracts are IN ADDITION to those already signed: {', '.join(terms)}. Its "
        "blocks are not reduced by them, so check that they are still on offer"
    )
    return [Notice(Code.ALREADY_SIGNED, text)] if signed else []


def _overlaps(position: Position, horizon: Horizon) -> bool:
    assert position.start
    assert position.end
    return position.start < horizon.end and position.end > horizon.start


def _check_duplicates(
    signed: Sequence[Position], settings: PlantFile, query: SeriesQuery
) -> list[Notice]:
    """Return a notice for each listed position with the same terms as one of `signed`."""
    if not signed:
        return []
    horizon = query.horizon
    return [
        Notice(
            Code.SIGNED_IN_DOUBT,
            f"the position {listed.name!r} has the terms of the signed contract {each.name!r}, and "
            "BOTH COUNT; if they are one deal, remove the position",
        )
        for listed in (*settings.position, *load_signed_positions(settings, query).data)
        for each in signed
        if listed.commodity == each.commodity
        and abs(listed.signed_price_eur - each.signed_price_eur) <= _PRICE_TOLERANCE_EUR
        and each.count_delivery_hours(horizon)
        and np.allclose(
            listed.sold_per_h * listed.get_term_mask(horizon),
            each.sold_per_h * each.get_term_mask(horizon),
        )
    ]


def add_signed_contracts(
    store: RunStore, settings: PlantFile, query: SeriesQuery
) -> tuple[PlantFile, tuple[Notice, ...]]:
    """Return `settings` with the recorded contracts of `query` among its positions."""
    signed = load_signed_contracts(store, settings, query)
    updated = settings.model_copy(update={"position": (*settings.position, *signed.data)})
    return updated, signed.warnings
