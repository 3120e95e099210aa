"""Selection of the run of record by role and adoption, and with corrupt runs."""

import json
import re
import shutil
from datetime import date
from itertools import count, permutations
from pathlib import Path

import pytest

from storage.config.reader import PlantFile
from storage.store.catalogue import list_stored_runs, open_run
from storage.store.filesystem import CorruptionError
from storage.store.lookup import find_known_plan
from storage.store.record import Adoptions, adopt, compute_run_statuses, undo_adoption
from storage.store.runs import RunStore
from tests.support.commands import ROOT, vpp
from tests.support.stored_plans import store_plan
from vpp_models.errors import BadInputError
from vpp_models.notices import Code

MONDAY = date(2024, 6, 10)
SETTINGS = PlantFile(name="empty")
_NUMBERS = count()


@pytest.fixture
def store(tmp_path):
    return RunStore(tmp_path / "store")


def save_plan(store, **manifest):
    return store_plan(store, SETTINGS, MONDAY, id=f"id{next(_NUMBERS):05}", **manifest)


def find_plan_of_record(store):
    return find_known_plan(store, "empty", MONDAY, None)


@pytest.mark.parametrize("roles", list(permutations(["scheduled", "redone", "by-hand", "trial"])))
def test_newest_scheduled_or_redone_run_is_run_of_record(store, roles):
    directories = {role: save_plan(store, role=role) for role in roles}
    newest = [role for role in roles if role in ("scheduled", "redone")][-1]
    assert find_plan_of_record(store) == (directories[newest], ())
    expected = dict.fromkeys(roles, "superseded") | {newest: "record", "trial": "trial"}
    statuses = compute_run_statuses(store, list_stored_runs(store, "run"))
    assert {role: statuses[directory] for role, directory in directories.items()} == expected


def test_runs_without_role_keep_0_1_precedence(store):
    save_plan(store)
    newest = save_plan(store)
    assert find_plan_of_record(store).directory == newest
    scheduled = save_plan(store, scheduled=True)
    save_plan(store)
    assert find_plan_of_record(store).directory == scheduled


def test_adoptions_stack_and_are_undone_individually(store):
    first, second = (open_run(save_plan(store, role="trial")) for _ in range(2))
    directory, (notice,) = find_plan_of_record(store)
    assert (directory, notice.code) == (None, Code.NO_RECORD)
    adopt(store, second)
    adopt(store, first, "it is the better one")
    scheduled = save_plan(store, role="scheduled")
    assert find_plan_of_record(store).directory == first.directory
    undo_adoption(store, first)
    assert find_plan_of_record(store).directory == second.directory
    undo_adoption(store, second)
    assert find_plan_of_record(store).directory == scheduled
    with pytest.raises(BadInputError, match="nothing to undo"):
        undo_adoption(store, second)
    history = Adoptions.read(store, "empty").history
    assert [entry["event"] for entry in history] == ["adopted", "adopted", "undone", "undone"]
    assert history[1]["reason"] == "it is the better one"


@pytest.mark.parametrize("name", ["manifest.json", "plan.parquet", "dispatch.parquet"])
@pytest.mark.parametrize("content", [None, b"", b"[]", b'{"format_version": 1}', b"\xff\xfe\x00"])
def test_corrupt_run_is_reported_and_next_ranked_is_used(store, name, content):
    older = save_plan(store)
    path = Path(save_plan(store), name)
    path.unlink()
    if content is not None:
        path.write_bytes(content)
    directory, (notice,) = find_plan_of_record(store)
    assert (directory, notice.code) == (older, Code.DAMAGED_RUN)
    assert str(path) in notice
    with pytest.raises(CorruptionError):
        adopt(store, open_run(str(path.parent)))
    verified = vpp("verify", "--store", store.location, "--json")
    assert verified.code == 1
    (error,) = json.loads(verified.out)["faults"]
    assert str(path) in error


@pytest.mark.parametrize(
    ("before", "after"),
    [('"scheduled": false', '"scheduled": true'), ('"trial"', '"triaf"'), ('"week"', '"weak"')],
)
def test_parsable_manifest_edit_fails_checksum(store, before, after):
    older = save_plan(store)
    path = Path(save_plan(store, role="trial"), "manifest.json")
    path.write_text(path.read_text().replace(before, after, 1))
    directory, (notice,) = find_plan_of_record(store)
    assert (directory, notice.code) == (older, Code.DAMAGED_RUN)
    assert str(path) in vpp("verify", "--store", store.location).out


@pytest.mark.parametrize("key", ["settings", "files", "week", "issue_time"])
def test_manifest_without_checksum_is_validated_by_keys(tmp_path, key):
    old = shutil.copytree(ROOT / "tests/storage/store/format-1", tmp_path / "old")
    (path,) = old.rglob("run=*/manifest.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: None}))
    (damaged,) = vpp("runs", "--store", old, "--json").json["damaged"]
    assert str(path) in damaged["cause"]
    assert str(path) in vpp("verify", "--store", old).out


def test_missing_or_modified_journal_entry_is_reported(store):
    trials = [open_run(save_plan(store, role="trial")) for _ in range(4)]
    for trial in trials[:3]:
        adopt(store, trial)
    first, second, third = sorted(Path(store.location).glob("plant=empty/journal/adoptions/*"))
    first.unlink()
    second.unlink()
    third.write_text(third.read_text().replace('"adopted"', '"adapted"'))
    adopt(store, trials[3])
    adoptions = Adoptions.read(store, "empty")
    assert list(adoptions.by_run) == [trials[3].id]
    for error, fragment in zip(adoptions.errors, ("entry 1", "entry 2", str(third)), strict=True):
        assert fragment in error


def test_corrupt_adoption_gives_notice(store):
    scheduled = save_plan(store, role="scheduled")
    adopt(store, open_run(save_plan(store, role="trial")))
    (entry,) = Path(store.location).glob("plant=empty/journal/adoptions/*")
    entry.write_text("{")
    directory, (notice,) = find_plan_of_record(store)
    assert directory == scheduled
    assert "WRONG RUN" in notice
    assert str(entry) in vpp("verify", "--store", store.location).out


def test_format_1_store_supports_verify_runs_and_adopt(tmp_path):
    store = "--store", shutil.copytree(ROOT / "tests/storage/store/format-1", tmp_path / "old")
    verified = json.loads(vpp("verify", *store, "--json").out)
    assert verified["checked"] == 6
    # The test store was committed without its pages and exports.
    assert all(re.search(r"\.(html|csv) is missing", error) for error in verified["faults"])
    listed = vpp("runs", *store, "--json").json
    (run,) = listed["runs"]
    (bid,) = listed["days"]
    assert (run["standing"], bid["standing"], bid["kind"]) == ("record", "record", "bid")
    assert vpp("adopt", bid["run"][-6:], *store, "--json").json["record"] == bid["run"]
    vpp("adopt", "332ffb", *store).assert_error(2, "no plan, orders or bid")
    vpp("adopt", "nothing", *store).assert_error(3, "no run nothing")
    vpp("adopt", run["run_dir"], "--store", tmp_path / "other").assert_error(2, "not in the store")
    vpp("runs", "--store", " ").assert_error(2, "--store", "is empty")
    assert json.loads(vpp("verify", *store, "--json").out) == verified
