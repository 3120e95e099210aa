"""The index, missing, copied and unreadable runs, and the tables of every kind."""

import json
import shutil
from datetime import date, timedelta
from pathlib import Path

import pytest

from storage.config.reader import PlantFile
from storage.store.catalogue import list_period_runs, open_run, update_index
from storage.store.kinds import list_kinds
from storage.store.lookup import find_known_plan
from storage.store.reader import load_run
from storage.store.record import adopt
from storage.store.runs import RunStore
from tests.support.commands import ROOT, vpp
from tests.support.stored_orders import store_orders
from tests.support.stored_plans import store_plan
from vpp_models.errors import BadInputError

MONDAY = date(2024, 6, 10)
DAY = timedelta(days=1)
SETTINGS = PlantFile(name="empty")


@pytest.fixture
def store(tmp_path):
    return RunStore(tmp_path / "store")


def list_errors(store, *flags):
    outcome = vpp("verify", "--store", store.location, "--json", *flags)
    errors = json.loads(outcome.out)["faults"]
    assert outcome.code == bool(errors)
    return errors


@pytest.mark.parametrize("content", [None, b"", b"[]", b'{"runs": {}}', b"\xff"])
def test_lost_index_changes_no_result_and_is_rebuilt(store, content):
    directories = [store_orders(store, "empty", MONDAY + offset * DAY) for offset in range(3)]
    path = Path(store.location, ".index/empty/orders.json")
    expected = json.loads(path.read_text())["runs"]
    path.unlink()
    if content is not None:
        path.write_bytes(content)
    assert [
        run.directory for run in list_period_runs(store, "orders", "empty", MONDAY)
    ] == directories[:1]
    update_index(store, "orders", "empty")
    assert json.loads(path.read_text())["runs"] == expected


def test_deleted_run_is_named_until_index_is_rebuilt(store):
    directory = store_orders(store, "empty", MONDAY)
    shutil.rmtree(directory)
    (run,) = list_period_runs(store, "orders", "empty", MONDAY)
    assert f"{directory} is missing" in run.notice
    assert not list_period_runs(store, "orders", "empty", MONDAY + DAY)
    assert list_errors(store) == [run.corruption]
    assert list_errors(store, "--rebuild-index") == []


def test_deleted_adopted_run_is_named_without_index_until_undone(store):
    rejected = store_plan(store, SETTINGS, MONDAY)
    adopted = open_run(store_plan(store, SETTINGS, MONDAY, role="trial"))
    adopt(store, adopted)
    shutil.rmtree(adopted.directory)
    directory, (notice,) = find_known_plan(store, "empty", MONDAY, None)
    assert directory == rejected
    assert "WRONG RUN" in notice
    (error,) = list_errors(store, "--rebuild-index")
    assert adopted.directory in error
    assert vpp("adopt", "--undo", adopted.id[-6:], "--store", store.location).code == 0
    assert list_errors(store) == []


@pytest.mark.parametrize("template", ["{week}/{run}.bak", "{week}/{run} copy", "{week}.old/{run}"])
def test_copied_run_is_named_and_never_counts(store, template):
    original = Path(store_plan(store, SETTINGS, MONDAY))
    copy = shutil.copytree(original, template.format(week=original.parent, run=original.name))
    directory, (notice,) = find_known_plan(store, "empty", MONDAY, None)
    assert directory == str(original)
    assert f"{copy} is a copy" in notice
    assert len(list_errors(store)) == 1
    assert store.find(original.name[-6:]) == store.find(None) == str(original)
    with pytest.warns(UserWarning, match="is a copy"):
        assert len(store.table("plan")) == 1


def test_unreadable_manifest_is_named_and_other_runs_are_listed(store):
    manifest = Path(store_orders(store, "empty", MONDAY), "manifest.json")
    valid = store_orders(store, "empty", MONDAY + DAY)
    manifest.unlink()
    manifest.mkdir()  # unlike a mode of 0, this is unreadable to root too
    listing = vpp("runs", "--store", store.location, "--json").json
    assert [row["run_dir"] for row in listing["days"]] == [valid]
    assert [f"{manifest} cannot be read" in row["cause"] for row in listing["damaged"]] == [True]
    assert len(list_errors(store)) == 1
    assert [run.directory for run in list_period_runs(store, "orders", "empty", MONDAY + DAY)] == [
        valid
    ]


def test_table_reads_every_kind():
    store = RunStore(ROOT / "tests/storage/store/format-1")
    for kind in list_kinds():
        records = list(map(load_run, store.list_directories(kind.name)))
        for name, schema in kind.tables.items():
            table = store.table(name, kind=kind.name)
            assert len(table) == sum(len(record.tables[name]) for record in records)
            assert table.columns.is_unique
            assert table.columns[-len(schema.names) :].tolist() == schema.names
    assert store.table("weeks").columns[:2].tolist() == ["plant", "backfill"]
    assert store.table("curves").columns[:3].tolist() == ["plant", "day", "run"]
    with pytest.raises(BadInputError, match="no table 'plan'; use one of orders"):
        store.table("plan", kind="orders")
    with pytest.raises(BadInputError, match="no kind 'order'"):
        store.table("orders", kind="order")
