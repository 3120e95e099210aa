"""Validation of the connections in a plant file."""

import json

import pytest

from storage.config.reader import read_plant_file
from tests.support.plants import make_hydro, make_thermal
from tests.support.portfolios import make_battery
from vpp_models.errors import BadInputError

SITE = '[[connection]]\nname = "site"\nexport_limit_mw = 6\n'
GRID = "[grid]\nexport_limit_mw = 6\n"


def format_asset(section, asset):
    keys = asset.model_dump(exclude_defaults=True, exclude_none=True)
    return f"[[{section}]]\n" + "".join(f"{key} = {json.dumps(keys[key])}\n" for key in keys)


def format_load(power_mw):
    return f'[[load]]\nname = "mill"\npower_mw = {power_mw}\n'


UNIT = format_asset("thermal", make_thermal())  # its minimum is 10 MW
UNIT_ON_SITE = format_asset("thermal", make_thermal(connection="site"))
RIVER = make_hydro(inflow_m3s="river").model_copy(
    update={"max_pump_m3s": 0, "pump_efficiency": None}
)
BATTERY = format_asset("battery", make_battery())


def read_text(tmp_path, text):
    path = tmp_path / "plant.toml"
    path.write_text(text)
    return read_plant_file(path)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        (GRID + UNIT, "the grid's export_limit_mw = 6"),
        (GRID + format_asset("flexible", make_thermal()), "the grid's export_limit_mw = 6"),
        (GRID + UNIT + format_load(3), "export_limit_mw = 6, plus the 3 MW"),
        (GRID + UNIT + format_asset("hydro", RIVER), "= 6;"),
        (SITE + UNIT_ON_SITE + BATTERY, "export_limit_mw = 6 of the connection 'site'"),
    ],
)
def test_unit_that_can_never_run_is_rejected(tmp_path, text, limit):
    with pytest.raises(BadInputError, match=f"'gas' can never run: .*min_power_mw = 10.*{limit}"):
        read_text(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        GRID + UNIT + format_load(4),
        GRID + UNIT + format_load('"demand"'),
        GRID + UNIT + BATTERY,
        GRID + UNIT + format_asset("hydro", make_hydro(availability="share")),
        GRID.replace("6", '"limit"') + UNIT,
        GRID + SITE.replace("6", "10") + UNIT_ON_SITE,
    ],
)
def test_unit_that_can_sometimes_run_is_accepted(tmp_path, text):
    assert read_text(tmp_path, text).thermal[0].name == "gas"


def test_limited_connection_with_no_asset_is_rejected(tmp_path):
    with pytest.raises(BadInputError, match="no asset is on the connection 'site'"):
        read_text(tmp_path, SITE + UNIT)
