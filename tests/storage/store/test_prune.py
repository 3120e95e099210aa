"""What `vpp prune` deletes, and what it must keep."""

from datetime import date, timedelta
from itertools import count
from pathlib import Path

import pytest

from storage.store.catalogue import open_run
from storage.store.journal import CONTRACTS, RESULTS, write_entry
from storage.store.record import adopt, undo_adoption
from storage.store.runs import RunStore
from tests.support.commands import vpp
from tests.support.stored_orders import store_orders

DAYS = [date(2024, 6, 10) + timedelta(days=offset) for offset in range(6)]
_NUMBERS = count()


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("tasks.reports.site.refresh_home", lambda _: None)  # these have no content
    return RunStore(tmp_path / "store")


def save_orders(store, day, **manifest):
    return store_orders(
        store, "desk", day, id=f"20240601T000000000Z-{next(_NUMBERS):06}", **manifest
    )


def prune(store, *flags):
    return vpp("prune", "--before", DAYS[5], "--store", store.location, "--json", *flags)


def test_prune_deletes_only_with_yes_and_keeps_dependencies(store):
    expected = {
        save_orders(store, DAYS[0]): "superseded",
        save_orders(store, DAYS[0], role="backtest"): "backtest",
    }
    expected[save_orders(store, DAYS[1], role="trial", carried_from=next(iter(expected)))] = "trial"
    indirect_dependency = save_orders(store, DAYS[0])
    dependency = save_orders(store, DAYS[1], carried_from=indirect_dependency)
    for day in DAYS[:2]:
        save_orders(store, day)
    save_orders(store, DAYS[2], carried_from=dependency)
    once_adopted = open_run(save_orders(store, DAYS[2], role="trial"))
    adopt(store, once_adopted)
    undo_adoption(store, once_adopted)
    signed = open_run(save_orders(store, DAYS[3], role="trial"))
    write_entry(store, "desk", CONTRACTS, {"contracts": [{"run": signed.id}]})
    for _ in range(2):
        save_orders(store, DAYS[4])
    write_entry(store, "desk", f"{RESULTS}/{DAYS[4]}", {})
    save_orders(store, DAYS[5], role="trial")
    directories = set(store.list_directories("orders"))

    assert {row["run_dir"]: row["reason"] for row in prune(store).json["runs"]} == expected
    assert set(store.list_directories("orders")) == directories
    assert prune(store, "--yes").json["deleted"]
    assert set(store.list_directories("orders")) == directories - expected.keys()
    assert vpp("verify", "--store", store.location).code == 0
    assert prune(store).json["runs"] == []


@pytest.mark.parametrize("name", ["manifest.json", "orders.parquet"])
def test_prune_keeps_run_that_counts_in_place_of_damaged_one(store, name):
    fallback = save_orders(store, DAYS[0])
    Path(save_orders(store, DAYS[0]), name).write_text("truncated")
    prune(store, "--yes").assert_error(1, "nothing is pruned", name)
    assert Path(fallback).exists()
