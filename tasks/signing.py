"""Record which of a plan's contracts were signed, and on what terms."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from filelock import FileLock

from storage.clock import get_stored_run_known_at
from storage.store.catalogue import StoredRun
from storage.store.filesystem import CorruptionError
from storage.store.kinds import PLAN
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.record import is_backtest
from storage.store.runs import RunStore
from storage.store.trade_log import ContractBook, SignedContract, read_contracts, write_contracts
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import Contract
from vpp_models.markets.positions import Position


@dataclass(frozen=True, kw_only=True)
class SigningRequest:
    """The flags of `vpp sign`. A sold quantity is positive."""

    contract: str | None = None
    mw: float | None = None
    tonnes: float | None = None
    price_eur: float | None = None
    side: str | None = None
    signs_none: bool = False
    adds: bool = False
    reason: str | None = None

    @property
    def has_terms(self) -> bool:
        return any(value is not None for value in (self.mw, self.tonnes, self.price_eur, self.side))


class SigningResult(NamedTuple):
    """The journal's contracts after a signing, and whether the signing changed them."""

    book: ContractBook
    is_changed: bool


def sign_contracts(store: RunStore, run: StoredRun, request: SigningRequest) -> SigningResult:
    """Record the contracts of the plan `run`. Terms that are already recorded are the defaults."""
    plan = _load_plan(store, run)
    with FileLock(store.get_lock_path(run.plant, "trades")):
        book = read_contracts(store, run.plant, plan.monday)
        recorded = {
            each.position.name: each.position for each in book.contracts if each.run == run.id
        }
        positions = _apply_request(plan, recorded, request)
        issue_time = get_stored_run_known_at(run.manifest).to_pydatetime()
        changed = [
            SignedContract(run.id, plan.monday, issue_time, position)
            for name, position in positions.items()
            if recorded.get(name) != position
        ]
        if not changed:
            return SigningResult(book, is_changed=False)
        if not request.adds and not any(each.sold_per_h for each in recorded.values()):
            _require_no_rival(plan, book, changed)
        write_contracts(store, run.plant, changed, request.reason)
        return SigningResult(read_contracts(store, run.plant, plan.monday), is_changed=True)


def _load_plan(store: RunStore, run: StoredRun) -> StoredPlan:
    if corruption := run.verify_tables().corruption:
        raise CorruptionError(f"a damaged run cannot be signed: {corruption}")
    if run.kind != PLAN.name:
        raise BadInputError(f"{run.id} is no weekly plan; for an auction, use vpp results")
    if is_backtest(run.manifest):
        raise BadInputError(f"{run.id} is part of a backtest, and cannot be signed")
    plan = StoredPlan(load_run(run.directory, "plan", "commitment", "contracts"))
    if run.id not in (StoredRun(each).id for each in store.runs(run.plant, plan.monday)):
        raise BadInputError(f"{run.directory} is not in the store {store.location}; check --store")
    return plan


def _apply_request(
    plan: StoredPlan, recorded: dict[str, Position], request: SigningRequest
) -> dict[str, Position]:
    """Return the position in each contract of `plan` that `request` leaves recorded."""
    week = Horizon.week(plan.monday, plan.timezone)
    contracts = {contract.name: contract for contract in plan.plant.contract}
    proposed_mw = dict(zip(contracts, plan.decision.net_sell_mw, strict=True))
    proposed = {
        name: _build_position(contracts[name], week, mw) for name, mw in proposed_mw.items() if mw
    }
    current = proposed | recorded
    if request.contract is not None and request.contract not in contracts:
        raise BadInputError(
            f"--contract {request.contract!r} is not in the plan, whose contracts are: "
            f"{', '.join(contracts) or 'none'}"
        )
    names = [request.contract] if request.contract else list(current)
    if request.has_terms:
        names = names or list(contracts)
        if request.signs_none or len(names) != 1:
            raise BadInputError(
                "--mw, --tonnes, --price and --side need one contract, and no --none; pass "
                f"--contract with one of: {', '.join(contracts) or 'none'}"
            )
        (name,) = names
        updates = {
            name: _amend_position(
                contracts[name], week, current.get(name), proposed_mw[name], request
            )
        }
    elif request.signs_none:
        updates = {name: _build_position(contracts[name], week, 0.0) for name in names}
    elif request.contract and request.contract not in current:
        raise BadInputError(f"the plan proposes none of {request.contract!r}; pass --mw")
    else:
        updates = {name: current[name] for name in names}
    # An older plan counts in full until its first entry, which must not drop its other contracts.
    return (recorded if plan.record.manifest["needs_signing"] else current) | updates


def _amend_position(
    contract: Contract,
    week: Horizon,
    current: Position | None,
    proposed_per_h: float,
    request: SigningRequest,
) -> Position:
    """Apply the quantity, side and price of `request` to `current`."""
    is_co2 = contract.commodity == "co2"
    quantity, misplaced = (request.tonnes, request.mw) if is_co2 else (request.mw, request.tonnes)
    if misplaced is not None:
        raise BadInputError(f"{contract.name!r} takes {'--tonnes' if is_co2 else '--mw'}")
    if not all(math.isfinite(value or 0.0) for value in (quantity, request.price_eur)):
        raise BadInputError("--mw, --tonnes and --price must be finite numbers")
    current_per_h = current.sold_per_h if current else 0.0
    if quantity is None and not current_per_h:
        raise BadInputError(f"nothing of {contract.name!r} is proposed or signed; pass --mw")
    sold_per_h = current_per_h
    if quantity is not None:
        sold_per_h = quantity / _build_position(contract, week, 0.0).term_h if is_co2 else quantity
    offered_sign = bool(contract.sell) - bool(contract.buy)
    expected_per_h = current_per_h or proposed_per_h or offered_sign
    if request.side:
        sold_per_h = abs(sold_per_h) * (1 if request.side == "sell" else -1)
    elif sold_per_h * expected_per_h < 0:
        raise BadInputError(
            f"{contract.name!r} is a {'sale' if expected_per_h > 0 else 'purchase'}, but "
            f"{quantity:g} is the opposite, since sold is positive; pass --side sell or --side buy"
        )
    price_eur = request.price_eur
    if price_eur is None and current and sold_per_h * current_per_h > 0:
        is_offered = abs(current_per_h) <= contract.limit_mw("sell" if sold_per_h > 0 else "buy")
        if not is_offered or current != _build_position(contract, week, current_per_h):
            price_eur = current.signed_price_eur  # an amended price stays
    try:
        return _build_position(contract, week, sold_per_h, price_eur)
    except BadInputError as error:
        raise BadInputError(f"{error}, so its price is unknown; pass --price") from None


def _build_position(
    contract: Contract, week: Horizon, sold_per_h: float, price_eur: float | None = None
) -> Position:
    """Build the position from `week` to the contract's end, by default at its blocks' price."""
    if price_eur is None:
        quantity = sold_per_h * contract.count_delivery_hours(week)
        price_eur = round(contract.revenue_eur(sold_per_h, week) / quantity, 9) if quantity else 0.0
    week_start = week.start.to_pydatetime()
    start = max(contract.start or week_start, week_start)
    end = contract.end or week.end.to_pydatetime()
    terms: dict[str, Any] = {"mw": round(sold_per_h, 9), "eur_per_mwh": price_eur}
    if contract.commodity == "co2":
        term_h = (end.timestamp() - start.timestamp()) / 3600
        terms = {"tonnes": round(sold_per_h * term_h, 6), "eur_per_t": price_eur}
    return Position.model_validate(
        contract.model_dump(include={"name", "product", "commodity"})
        | terms
        | {"start": start.isoformat(), "end": end.isoformat()}
    )


def _require_no_rival(plan: StoredPlan, book: ContractBook, changed: list[SignedContract]) -> None:
    """Raise if another plan of the week was signed, and `plan` was made without its contracts."""
    if not any(each.position.sold_per_h for each in changed):
        return
    known_names = {position.name for position in plan.plant.position}
    for other in book.contracts:
        is_rival = other.week == plan.monday and other.position.sold_per_h
        if is_rival and other.build_named_position().name not in known_names:
            raise BadInputError(
                f"{other.position.name!r} is already signed for the week of {plan.monday}, on the "
                f"plan {other.run}, and this plan was made without it. If this one replaces it, "
                f"first run vpp sign {other.run[-6:]} --none; if you signed both, pass --add"
            )
