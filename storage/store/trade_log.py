"""Signed contracts, auction results and meter readings, as entries of a plant's journal.

Each command appends one entry for each fact, in one atomic write, and nothing is derived from it
on disk. An entry replaces the earlier value of its key, so repeating one doubles nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any, NamedTuple

import pandas as pd
from pydantic import TypeAdapter

from storage.store.journal import (
    CONTRACTS,
    METERS,
    RESULTS,
    Entry,
    get_user_name,
    list_partitions,
    read_log,
    write_entry,
)
from storage.store.runs import RunStore
from vpp_models.horizon import Horizon
from vpp_models.markets.positions import Position
from vpp_models.notices import Code, Notice


@dataclass(frozen=True)
class SignedContract:
    """What was signed of the contract `position.name`, which the plan `run` had on offer.

    Attributes:
        week: The Monday of that plan's week.
        issue_time: That plan's issue time, from which the contract is known.
        position: Its terms. A quantity of 0 means that it was declined or cancelled.
    """

    run: str
    week: date
    issue_time: datetime
    position: Position

    @property
    def key(self) -> tuple[str, str]:
        return self.run, self.position.name

    def build_named_position(self) -> Position:
        """Return `position` under a name that no contract on offer, or of another plan, has."""
        return self.position.model_copy(update={"name": f"{self.position.name} ({self.run[-6:]})"})


@dataclass(frozen=True)
class PeriodValues:
    """Base class of the values of consecutive periods."""

    start: datetime
    periods: int
    period_minutes: int

    @property
    def horizon(self) -> Horizon:
        return Horizon(pd.Timestamp(self.start), self.periods, self.period_minutes)


@dataclass(frozen=True)
class AuctionResult(PeriodValues):
    """What one auction cleared.

    Attributes:
        market: The auction's name.
        source: The name of the file that gave it; None if it follows from the orders.
        mw: By product and market unit, the power sold or the reserve awarded in each period.
        prices: By product, the prices that `source` gave, for where none is published.
    """

    market: str
    source: str | None
    mw: dict[str, dict[str, list[float]]]
    publication_time: datetime
    prices: dict[str, list[float | None]] = field(default_factory=dict)

    @property
    def key(self) -> tuple[str, datetime]:
        return self.market, self.start


@dataclass(frozen=True)
class MeterReading(PeriodValues):
    """One day's mean net output of the asset or market unit `name`; None in a gap."""

    name: str
    mw: list[float | None]


class ContractBook(NamedTuple):
    """The current terms of each contract, the entries that led to them, and any corruption."""

    contracts: list[SignedContract]
    entries: list[Entry]
    notices: list[Notice]


class DayResults(NamedTuple):
    """The current result of each auction of a day, its entries, and any corruption."""

    results: tuple[AuctionResult, ...]
    entries: list[Entry]
    notices: list[Notice]


_CONTRACTS = TypeAdapter(list[SignedContract])
_RESULT = TypeAdapter(AuctionResult)
_READINGS = TypeAdapter(list[MeterReading])


def _build_notices(errors: Sequence[str]) -> list[Notice]:
    text = "a journal entry is skipped, so the WRONG TRADES OR METERS may count"
    return [Notice(Code.TRADES_IN_DOUBT, f"{text}: {error}") for error in errors]


def _build_header(reason: str | None) -> Entry:
    return {"by": get_user_name(), "reason": reason}


def read_contracts(store: RunStore, plant: str, since: date | None = None) -> ContractBook:
    """Read the contracts whose delivery may end on `since` or later; all of them for None."""
    entries, errors = read_log(store, plant, CONTRACTS, since=since)
    by_key = {
        contract.key: contract
        for entry in entries
        for contract in _CONTRACTS.validate_python(entry["contracts"])
    }
    return ContractBook(list(by_key.values()), entries, _build_notices(errors))


def write_contracts(
    store: RunStore, plant: str, contracts: Sequence[SignedContract], reason: str | None
) -> None:
    """Append `contracts` in one entry. Each replaces the earlier terms of its key."""
    entry = _build_header(reason) | {"contracts": _CONTRACTS.dump_python([*contracts], mode="json")}
    ends = [each.position.end.date() for each in contracts if each.position.end]
    write_entry(store, plant, CONTRACTS, entry, until=max(ends))


def list_signed_run_ids(store: RunStore, plant: str) -> set[str]:
    """Return the ids of the plans of which a contract was signed or declined."""
    return {contract.run for contract in read_contracts(store, plant).contracts}


def read_results(store: RunStore, plant: str, day: date) -> DayResults:
    """Read the recorded results of the auctions that deliver on `day`."""
    entries, errors = read_log(store, plant, f"{RESULTS}/{day}")
    results = (_RESULT.validate_python(entry["result"]) for entry in entries)
    by_key = {result.key: result for result in results}
    return DayResults(tuple(by_key.values()), entries, _build_notices(errors))


def write_result(
    store: RunStore,
    plant: str,
    day: date,
    result: AuctionResult,
    reason: str | None,
    details: Mapping[str, Any],
) -> None:
    """Append `result`, which replaces any earlier one of its auction, with `details`."""
    entry = _build_header(reason) | {"result": _RESULT.dump_python(result, mode="json")}
    write_entry(store, plant, f"{RESULTS}/{day}", entry | dict(details))


def list_result_days(store: RunStore, plant: str) -> list[date]:
    """List the delivery days that have a recorded result."""
    return list_partitions(store, plant, RESULTS)


def read_meters(store: RunStore, plant: str, day: date) -> tuple[list[MeterReading], list[Notice]]:
    """Read the newest reading of each meter on `day`."""
    entries, errors = read_log(store, plant, f"{METERS}/{day}")
    by_name = {
        reading.name: reading
        for entry in entries
        for reading in _READINGS.validate_python(entry["readings"])
    }
    return list(by_name.values()), _build_notices(errors)


def write_meters(
    store: RunStore, plant: str, day: date, readings: Sequence[MeterReading], source: str
) -> None:
    """Append those of `readings`, from the file `source`, that differ from the recorded ones."""
    recorded, _ = read_meters(store, plant, day)
    if changed := [reading for reading in readings if reading not in recorded]:
        entry = {"source": source, "readings": _READINGS.dump_python(changed, mode="json")}
        write_entry(store, plant, f"{METERS}/{day}", _build_header(None) | entry)
