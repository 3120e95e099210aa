"""The registry of run kinds, and manifest validation on save and on read."""

from datetime import date

import pytest

from storage.config.reader import PlantFile
from storage.store.filesystem import StoreError
from storage.store.kinds import PLAN, SCORE, RunKind, register_kind, unregister_kind
from storage.store.manifests import Manifest
from storage.store.reader import Record, load_run
from storage.store.runs import RunStore
from tests.support.stored_plans import store_plan
from vpp_models import BadInputError

MONDAY = date(2024, 6, 10)
SETTINGS = PlantFile(name="empty")


@pytest.mark.parametrize(
    ("key", "value"),
    [("scheduled", "yes"), ("role", "other"), ("week", "June"), ("issue_time", "2024-06-09T10:00")],
)
def test_invalid_manifest_is_not_saved(tmp_path, key, value):
    with pytest.raises(StoreError, match=f"invalid manifest .{key}: "):
        store_plan(RunStore(tmp_path), SETTINGS, MONDAY, **{key: value})
    assert not list(tmp_path.iterdir())


def test_manifest_is_typed_only_by_its_own_kind(tmp_path):
    manifest = load_run(store_plan(RunStore(tmp_path), SETTINGS, MONDAY), "plan").manifest
    assert PLAN.validate_manifest(manifest)["week"] == "2024-06-10"
    with pytest.raises(ValueError, match="kind is 'run', expected 'score'"):
        SCORE.validate_manifest(manifest)


@pytest.mark.parametrize("name", ["run", "week", "a=b", "Upper"])
def test_duplicate_or_invalid_name_is_rejected(name):
    with pytest.raises(ValueError, match=repr(name)):
        register_kind(RunKind(name, {}, Manifest, noun="note"))


def test_run_of_unregistered_kind_is_not_reported_as_damaged(tmp_path):
    manifest = {"kind": "note", "id": "1", "plant": "empty", "synthetic": True}
    record = Record(manifest | {"warnings": [], "settings": {}}, {})
    register_kind(RunKind("note", {}, Manifest, noun="note"))
    try:
        directory = RunStore(tmp_path).save(record, {})
        assert load_run(directory).kind.name == "note"
    finally:
        unregister_kind("note")
    with pytest.raises(BadInputError, match="'note' is not registered"):
        load_run(directory)
