"""A kind of store that one test module defines, taken through the flows on real workers."""

from datetime import timedelta

import pytest
from lxml import html

from storage.config.reader import read_plant_file
from storage.series.weekly import read_week_state
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from tests.support.hydrogen_tank import HydrogenTank
from tests.support.weeks import MONDAY, generate_week_prices, write_prices
from vpp_models import BadInputError
from vpp_models.assets.base import KINDS

NEXT_MONDAY = MONDAY + timedelta(weeks=1)
PLANT = """
[hydrogen_tank]
name = "tank"
power_mw = 2
made_kg_per_mwh = 20
burnt_kg_per_mwh = 25
capacity_kg = 500
initial_mass_kg = 100
final_mass_kg = 300

[saa]
replications = 2
sample_size = 4
selection_batches = 2
evaluation_batches = 2
gap_replications = 2
batch_size = 10

[prices]
history_weeks = 6
"""


@pytest.fixture
def plant_file(tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "hydrogen_tank", HydrogenTank)
    path = tmp_path / "plant.toml"
    path.write_text(PLANT)
    return path


def get_initial_mass_kg(run_dir):
    return StoredPlan(load_run(run_dir)).plant.hydrogen_tank[0].initial_mass_kg


def test_new_kind_is_planned_carried_measured_and_plotted(flow, plant_file, tmp_path, monkeypatch):
    prices = write_prices(
        tmp_path / "prices.csv", generate_week_prices(weeks_after=2).clip(lower=1)
    )
    arguments = (plant_file, "--prices", prices)
    backfill = flow(
        "backfill", *arguments, "--from", MONDAY, "--to", NEXT_MONDAY, "--no-weekly-pages"
    )
    first, second = backfill.json["weeks"]
    assert get_initial_mass_kg(first["run_dir"]) == 100
    assert get_initial_mass_kg(second["run_dir"]) == pytest.approx(300)

    state = tmp_path / "state.csv"
    state.write_text(f"week,asset,mass_kg\n{NEXT_MONDAY},tank,42.5\n")
    measured = flow("plan", *arguments, "--week", NEXT_MONDAY, "--state", state).json
    assert get_initial_mass_kg(measured["run_dir"]) == 42.5
    assert html.parse(measured["report"]).xpath("//figcaption[b='Stored hydrogen']")

    monkeypatch.delitem(KINDS, "hydrogen_tank")
    with pytest.raises(BadInputError, match=r"\[\[hydrogen_tank\]\], a kind .* not loaded"):
        get_initial_mass_kg(measured["run_dir"])


@pytest.mark.parametrize(
    ("old", "new", "fragments"),
    [
        ("capacity_kg", "capacty_kg", "line 7: hydrogen_tank 'tank': capacty_kg: .* capacity_kg"),
        ("hydrogen_tank", "hydrogen_tnk", "did you mean hydrogen_tank"),
        ("= 500", "= -1", "hydrogen_tank 'tank': capacity_kg: -1 is not allowed"),
    ],
)
def test_new_kind_section_is_validated(plant_file, old, new, fragments):
    plant_file.write_text(PLANT.replace(old, new))
    with pytest.raises(BadInputError, match=fragments):
        read_plant_file(plant_file)


def test_parse_cache_depends_on_text_and_kinds(plant_file, monkeypatch):
    first = read_plant_file(plant_file)
    assert read_plant_file(plant_file).hydrogen_tank is first.hydrogen_tank

    plant_file.write_text(PLANT.replace("= 500", "= 600"))
    assert read_plant_file(plant_file).plant.hydrogen_tank[0].capacity_kg == 600

    monkeypatch.delitem(KINDS, "hydrogen_tank")
    with pytest.raises(BadInputError, match="hydrogen_tank: unknown key"):
        read_plant_file(plant_file)


def test_measurement_of_other_kind_is_rejected(plant_file, tmp_path):
    settings = read_plant_file(plant_file)
    state = tmp_path / "state.csv"
    state.write_text(f"week,asset,mass_kg,volume_hm3\n{MONDAY},tank,1,2\n")
    with pytest.raises(BadInputError, match="'tank' has no volume_hm3"):
        read_week_state(state, MONDAY, settings.plant, settings.parse_options)
