"""Parsing of the plant file, and errors for invalid values and mistyped keys."""

import pytest

from storage.config.reader import read_plant_file
from tests.support.commands import vpp
from tests.support.weeks import write_plant


def run_solve(plant, *options):
    scenarios = plant.with_name("s.csv")
    scenarios.write_text("scenario,time,price_eur_per_mwh,wind_mw\n1,2024-01-01T00:00Z,50,1\n")
    return vpp("solve", plant, "--scenarios", scenarios, *options)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encoding_line_ends_and_letter_case_are_ignored(tmp_path, encoding):
    path = write_plant(tmp_path, name='"Peñón €"')
    expected = read_plant_file(path)
    path.write_bytes(
        path.read_text("utf-8")
        .replace("\n", "\r\n")
        .replace("head_m", "Head_M")
        .replace('"peak"', '"PEAK"')
        .encode(encoding)
    )
    assert read_plant_file(path) == expected
    assert expected.name == "Peñón €"


@pytest.mark.parametrize(
    ("replaced", "fragments"),
    [
        ({"pump_efficiency": 1.3}, ["hydro 'lake'", "pump_efficiency", "round-trip"]),
        (
            {"min_power_mw": 500},
            ["thermal 'gas'", "min_power_mw (500) is above max_power_mw (120)"],
        ),
        ({"initial_volume_hm3": 9}, ["above max_volume_hm3"]),
        ({"initial_status_h": 2}, ["needs initial_power_mw"]),
        ({"initial_status_h": 0}, ["initial_status_h is 0"]),
        ({"startup_ramp_mw": 5}, ["startup_ramp_mw"]),
        ({"head_m": "nan"}, ["head_m", "nan"]),
        ({"head_m": "true"}, ["head_m", "True"]),
        ({"min_up_h": 2.5}, ["min_up_h", "integer"]),
        ({"head_m": "1,5"}, ["not valid TOML", "line"]),
        ({"turbine": '"E92/2350"'}, ["the nearest are E-92/2350"]),
        ({"sample_size": 21}, ["sample_size", "multiple of 2"]),
        ({"sell": "[{ mw = -1, eur_per_mwh = 3 }]"}, ["contract 'week base': sell number 1: mw"]),
        ({"extra": "[risks]"}, ["did you mean risk?"]),
        ({"extra": '[schedule]\nat = "25:00"'}, ["schedule: at", "clock time"]),
        ({"extra": '[[contract]]\nname = "week base"'}, ["2 contracts are named"]),
    ],
)
def test_invalid_plant_is_rejected(tmp_path, replaced, fragments):
    run_solve(write_plant(tmp_path, **replaced)).assert_error(2, "plant.toml", *fragments)


def test_mistyped_key_error_has_line_and_suggestion(tmp_path):
    path = write_plant(tmp_path)
    path.write_text(path.read_text().replace("max_power_mw", "max_powr_mw"))
    outcome = run_solve(path)
    outcome.assert_error(2, "line 8", "thermal 'gas': max_powr_mw", "did you mean max_power_mw?")
    assert len(outcome.err.splitlines()) == 1


def test_infeasible_plant_exits_with_4(tmp_path):
    run_solve(write_plant(tmp_path, max_volume_hm3="3\nfinal_volume_hm3 = 3")).assert_error(
        4, "final_volume_hm3", "max_pump_m3s"
    )


def test_flag_overrides_file_and_is_validated(tmp_path):
    path = write_plant(tmp_path, extra="[risk]\nbeta = 1\nalpha = 0.8")
    assert run_solve(path, "--json").json["risk"] == "CVaR at 0.8"
    assert run_solve(path, "--json", "--beta", 0).json["risk"] == "expected profit"
    for options in (
        ["--beta", 2],
        ["--alpha", 1],
        ["--alpha", "nan"],
        ["--risk", "var"],
        ["--gap", -1],
        ["--target", 5],
        ["--method", "guess"],
    ):
        run_solve(path, *options).assert_error(2, options[0])
    run_solve(path, "--risk", "worst-case", "--beta", 0.3).assert_error(2, "no weight")
