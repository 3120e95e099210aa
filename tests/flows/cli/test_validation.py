"""Invalid dates, sizes and values are rejected, by flag or key name, before any service starts."""

import re
from datetime import date

import pytest
from prefect.exceptions import ParameterTypeError
from typer.main import get_command

from flows.backfill import backfill
from flows.cli.main import app
from flows.overrides import Overrides, load_settings
from flows.score import score
from flows.weekly import plan_week
from storage.config.reader import read_plant_file
from tests.support.commands import EXAMPLES, vpp
from tests.support.sources import list_source_strings
from tests.support.weeks import MONDAY, write_plant
from vpp_models import BadInputError, Plant

GROUP = get_command(app)
FLAGS = {
    name: {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    for name, command in {"": GROUP, **GROUP.commands}.items()
}
FLAG = re.compile(r"(?<![\w-])--[a-z][a-z-]*[a-z]")
# Another program's command, and a custom property of CSS.
NOT_OURS = re.compile(r"dask worker --[a-z-]+|var\(--[a-z-]+|--[a-z-]+: *#")
RESERVOIR = '[[season.reservoir]]\nhydro = "lake"\ninflow_history = "inflows.csv"\n'
WEEK = f"--week {MONDAY}"


@pytest.fixture(autouse=True)
def no_services(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "flows.cli.services._start_services", lambda *_, **__: pytest.fail("started")
    )


def test_every_flag_in_source_strings_exists():
    known = set().union(*FLAGS.values(), ["--help"])
    named = [
        (location, flag)
        for location, text in list_source_strings()
        for flag in FLAG.findall(NOT_OURS.sub("", text))
    ]
    assert len(named) > 100
    assert [(location, flag) for location, flag in named if flag not in known] == []


@pytest.mark.parametrize(
    ("line", "code", "flag"),
    [
        ("backfill --from 1900-01-01 --to 1910-01-01", 2, "--from"),
        ("backfill --from 2024-01-01 --to 2050-01-01", 3, "--to"),
        ("backfill --from 2024-01-01 --to 9999-12-31", 2, "--to"),
        ("replay --from 1900-01-01 --to 1910-01-01", 2, "--from"),
        ("replay --from 2050-01-01 --to 2050-01-02", 3, "--to"),
        ("score --from 1950-01-01", 2, "--from"),
        ("score --to 2500-01-01", 3, "--to"),
        ("season --week 1950-01-01", 2, "--week"),
        (f"season {WEEK} --to 2020-01-01", 2, "--week"),
        ("plan --week 0001-01-01", 2, "--week"),
        ("orders --day 1950-01-01", 2, "--day"),
        ("bid --day 1950-01-01", 2, "--day"),
        ("plan --forward 1e8", 2, "--forward"),
        ("plan --forward -1e4", 2, "--forward"),
        ("plan --forward nan", 2, "--forward"),
        ("plan --gap 1e9", 2, "--gap"),
        ("bid --gap 2", 2, "--gap"),
        ("plan --time-limit -1", 2, "--time-limit"),
        ("bid --time-limit 1e8", 2, "--time-limit"),
        ("plan --cvar-floor 1e12", 2, "--cvar-floor"),
        ("plan --risk expected-excess --target 1e12", 2, "--target"),
        ("plan --seed -1", 2, "--seed"),
        ("plan --replications 1000 --sample-size 200000", 2, "--replications"),
        ("plan --batch-size 1000000000", 2, "--batch-size"),
        ("study --size 3", 2, "--size"),
        ("bid --steps 99", 2, "--steps"),
        ("bid --pareto-divisions 99", 2, "--pareto-divisions"),
        ("plan --timezone Mars/Olympus", 2, "--timezone"),
        ("plan --store=", 2, "--store"),
        ("plan --prices=", 2, "--prices"),
        ("plan --state=", 2, "--state"),
        ("plan --scheduler=", 2, "--scheduler"),
        ("solve --scenarios=", 2, "--scenarios"),
        ("wind --lat nan --lon 0", 2, "--lat"),
    ],
)
def test_out_of_range_flag_error_names_flag(line, code, flag, tmp_path):
    command, *arguments = line.split()
    outcome = vpp(command, write_plant(tmp_path, extra=RESERVOIR), *arguments)
    outcome.assert_error(code, flag)
    assert set(FLAG.findall(outcome.err)) <= FLAGS[command] | {"--help"}


def test_empty_argument_is_rejected():
    vpp("plan", "").assert_error(2, "PLANT: it is empty")
    vpp("prices", "").assert_error(2, "it is empty")


def test_workers_beyond_memory_are_rejected(tmp_path, monkeypatch):
    monkeypatch.setattr("distributed.system.MEMORY_LIMIT", 2 * 2**30)
    vpp("plan", write_plant(tmp_path), *WEEK.split(), "--workers", 5).assert_error(
        2, "--workers 5", "holds 4"
    )


@pytest.mark.parametrize(
    ("replaced", "fragments"),
    [
        ({"max_power_mw": 120_000}, "thermal 'gas': max_power_mw: 120000 is over the limit"),
        ({"variable_cost_eur_per_mwh": -1e8}, "variable_cost_eur_per_mwh"),
        ({"hot_start_eur": 1e9}, "hot_start_eur"),
        ({"head_m": 1e6}, "hydro 'lake': head_m"),
        ({"turbines": 10**6}, "wind 'ridge': turbines"),
        ({"sell": "[{ mw = 1, eur_per_mwh = 1e8 }]"}, "sell number 1: eur_per_mwh"),
        ({"sell": f"[{'{ mw = 1, eur_per_mwh = 3 },' * 201}]"}, "sell: there are 201"),
        ({"extra": "anchor = 1e8"}, "prices: anchor"),
        ({"extra": "[bid]\ngap = 1e9"}, "bid: gap"),
        ({"extra": "[schedule]\nlate_data_wait_min = 1e8"}, "schedule: late_data_wait_min"),
        ({"extra": '[data]\nprices = [""]'}, "data: prices: it is empty"),
        ({"turbines": "4\noutages = [{ start = 2024-01-01, end = 9999-12-31 }]"}, "end: 9999"),
        ({"turbines": '4\noutages = [{ start = "0001-01-01", end = 2024-01-01 }]'}, "start: 0001"),
        ({"evaluation_batches": 1000, "batch_size": 200_000}, "evaluation_batches times"),
        (
            {"extra": "[bid]\nprice_scenarios = 50\nweather_scenarios = 50"},
            "bid: price_scenarios",
        ),
    ],
)
def test_out_of_range_key_error_names_key_and_no_flag(replaced, fragments, tmp_path):
    outcome = vpp("plan", write_plant(tmp_path, **replaced), *WEEK.split())
    outcome.assert_error(2, "plant.toml", fragments)
    assert not FLAG.findall(outcome.err)


def test_sample_of_many_farms_must_fit_in_memory(tmp_path):
    farm = '[[wind]]\nname = "f{}"\nlatitude = 41\nlongitude = 0\nturbine = "E-92/2350"\n'
    farm += "turbines = 1\nhub_height_m = 98\n"
    plant = write_plant(tmp_path, extra="".join(map(farm.format, range(98))))
    vpp("plan", plant, "--sample-size", 10_002).assert_error(2, "--sample-size", "at most 10,000")
    vpp("scenarios", plant, "--count", 10_001, "--out", "s.csv").assert_error(2, "--count")
    assert load_settings(str(plant), overrides=Overrides(sample_size=10_000))


def test_very_large_limit_means_unlimited(tmp_path):
    plant = write_plant(tmp_path, extra="[grid]\nexport_limit_mw = 1e9", ramp_up_mw_per_h=1e9)
    assert read_plant_file(plant).grid.export_limit_mw == 1e9


def test_stored_plant_beyond_limits_loads():
    stored = read_plant_file(EXAMPLES / "demo.toml").plant.model_dump()
    stored["thermal"][0]["max_power_mw"] = 1e8
    assert Plant.model_validate(stored).thermal[0].max_power_mw == 1e8


@pytest.mark.parametrize(
    ("flow", "parameters", "name"),
    [
        (plan_week, {"workers": 10**6}, "workers"),
        (plan_week, {"store": ""}, "store"),
        (plan_week, {"week": "0001-01-01"}, "week"),
        (plan_week, {"overrides": {"prices": [""]}}, "overrides.prices"),
        (backfill, {"first": MONDAY, "last": MONDAY, "side_by_side": 0}, "side_by_side"),
        (backfill, {"first": MONDAY, "last": date.max}, "last"),
        (score, {"count": 10**9}, "count"),
        (score, {"every": 0}, "every"),
    ],
)
def test_flow_parameter_has_limits_of_its_flag(flow, parameters, name):
    with pytest.raises(ParameterTypeError, match=rf"- {name}: "):
        flow.validate_parameters({"plant": "plant.toml", **parameters})


def test_flow_override_has_limits_and_cleared_field_is_unset(tmp_path):
    with pytest.raises(BadInputError, match="--forward"):
        load_settings(str(write_plant(tmp_path)), overrides=Overrides(forward=1e8))
    assert Overrides(state="").dump_overridden() == {}


def test_memory_error_prints_no_traceback(monkeypatch):
    monkeypatch.setattr("storage.config.schema.format_plant_schema", lambda: bytearray(2**62))
    vpp("schema").assert_error(1, "ran out of memory", "sample_size")
