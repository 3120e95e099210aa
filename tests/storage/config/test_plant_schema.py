"""The plant file's JSON Schema accepts what the reader accepts, and rejects invalid files."""

import json
import subprocess
import tomllib

import pytest
from jsonschema import Draft7Validator

from storage.config.reader import read_plant_file
from storage.config.schema import build_plant_schema
from storage.examples import EXAMPLES, write_example
from tests.support import commands
from tests.support.hydrogen_tank import HydrogenTank
from tests.support.weeks import write_plant
from vpp_models.assets.base import KINDS

PUBLISHED = commands.ROOT / "docs/plant.schema.json"


def list_schema_errors(text, schema=None):
    """List the errors that an editor would mark. It sees TOML's dates and times as strings."""
    document = json.loads(json.dumps(tomllib.loads(text), default=lambda time: time.isoformat()))
    validator = Draft7Validator(schema or json.loads(PUBLISHED.read_text()))
    return [f"{error.json_path}: {error.message}" for error in validator.iter_errors(document)]


def test_published_schema_is_current():
    # In a process of its own, since tests define kinds of asset.
    printed = subprocess.check_output([commands.EXECUTABLE, "schema"], text=True)
    assert printed == PUBLISHED.read_text(), "run: vpp schema > docs/plant.schema.json"
    Draft7Validator.check_schema(json.loads(printed))


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_is_valid(name):
    assert list_schema_errors((commands.EXAMPLES / f"{name}.toml").read_text()) == []


@pytest.mark.parametrize("name", ["ccgt", "season"])
def test_written_example_references_schema(name, tmp_path):
    text = write_example(name, tmp_path).read_text()
    directive, schema_name = text.splitlines()[0].split()
    assert directive == "#:schema"
    assert list_schema_errors(text, json.loads((tmp_path / schema_name).read_text())) == []


def test_alternative_formats_are_valid(tmp_path):
    unit = """2500
second_stage = true
must_run = false
availability = "share"
outages = [{ start = 2025-06-10T08:00:00, end = 2025-06-11 }]"""
    extra = """
[[load]]
name = "works"
power_mw = 5
[schedule]
at = "9:30"
[bid]
at = 10:15:00
[data]
prices = "prices.csv"
"""
    path = write_plant(tmp_path, extra=extra, cold_start_eur=unit)
    assert read_plant_file(path).flexible
    assert list_schema_errors(path.read_text()) == []


@pytest.mark.parametrize(
    ("replaced", "fragment"),
    [
        ({"extra": "[risks]"}, "'risks' was unexpected"),
        ({"extra": "[risk]\nbetta = 1"}, "'betta' was unexpected"),
        ({"extra": '[risk]\nname = "var"'}, "$.risk.name"),
        ({"extra": '[schedule]\nat = "25:00"'}, "$.schedule.at"),
        ({"extra": '[[battery]]\nname = "b"\npower_mw = 1'}, "is a required property"),
        ({"min_up_h": 2.5}, "$.thermal[0].min_up_h"),
        ({"head_m": '"high"'}, "$.hydro[0].head_m"),
        ({"max_power_mw": 120_000}, "$.thermal[0].max_power_mw"),
        ({"latitude": 91}, "$.wind[0].latitude"),
        ({"sample_size": 21}, "$.saa.sample_size"),
        ({"sell": "[{ mw = -1, eur_per_mwh = 3 }]"}, "$.contract[0].sell[0].mw"),
    ],
)
def test_invalid_file_fails_validation(replaced, fragment, tmp_path):
    assert fragment in list_schema_errors(write_plant(tmp_path, **replaced).read_text())[0]


def test_loaded_asset_kind_has_section(monkeypatch):
    monkeypatch.setitem(KINDS, "hydrogen_tank", HydrogenTank)
    assert (
        "'name' is a required property"
        in list_schema_errors("[[hydrogen_tank]]", build_plant_schema())[0]
    )
