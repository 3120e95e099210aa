"""Test that the input registry drives loading, path checks, checksums, fingerprints and tables."""

import hashlib

import pandas as pd
import pytest

from storage.config.reader import read_plant_file
from storage.config.sections import DataSettings
from storage.files import InputFile
from storage.store.schemas import RUN_TABLES
from tasks.inputs import table
from tasks.inputs.entry import Input, InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.load import LoadResult, compute_checksums
from tasks.inputs.period import Day, Week
from tests.support.weeks import MONDAY, generate_week_prices, write_prices, write_week, write_wind
from vpp_models import BadInputError
from vpp_models.notices import Code, Notice


class GasInput(Input):
    """Test input that reuses a `[data]` key that weekly plans do not read."""

    name = "gas"
    step = "read gas prices"
    keys = ("intraday",)
    stored_tables = ("gas",)

    def read(self, attempt):
        (path,) = attempt.settings.data.paths("intraday")
        rows = pd.read_csv(path, parse_dates=["time"])
        known = rows[rows["time"] <= attempt.period.issue_time]
        return LoadResult(
            known, compute_checksums([InputFile.from_path(path)]), (Notice(Code.PROXY, "a guess"),)
        )

    def tables(self, data, period):
        return {"gas": data}

    def description(self, data, period):
        return f"{len(data)} days"


@pytest.fixture
def settings(tmp_path):
    plant, _, _, _, prices, _, wind = write_week(tmp_path)
    return read_plant_file(plant).apply_overrides(data={"prices": [prices], "wind": [wind]})


def test_registry_covers_path_keys_and_stored_tables_have_schemas():
    assert {key for source in table.INPUTS for key in source.keys} == set(
        DataSettings.list_path_keys()
    )
    assert table.build_empty_tables().keys() <= RUN_TABLES.keys()


@pytest.mark.parametrize("key", DataSettings.list_path_keys())
def test_mistyped_path_raises_before_reading(settings, key, tmp_path):
    table.check_paths(settings)
    mistyped = settings.apply_overrides(data={key: str(tmp_path / "mistyped.csv")})
    with pytest.raises(BadInputError, match=r"mistyped\.csv does not exist"):
        table.check_paths(mistyped)


def test_new_input_is_validated_read_checksummed_fingerprinted_and_stored(
    settings, tmp_path, monkeypatch
):
    monkeypatch.setattr(table, "INPUTS", (table.PRICES, table.PLANT, GasInput()))
    path = tmp_path / "gas.csv"
    week = Week.from_settings(settings.apply_overrides(data={"intraday": [path]}), MONDAY)
    with pytest.raises(BadInputError, match=r"gas\.csv does not exist"):
        table.check_paths(week.settings)

    def load_inputs(known_eur, later_eur):
        path.write_text(f"time,eur\n2024-06-08T00:00Z,{known_eur}\n2024-06-11T00:00Z,{later_eur}\n")
        return gather_inputs(week)

    inputs = load_inputs(30, 31)
    assert inputs.tables["gas"]["eur"].tolist() == [30]
    assert (str(path), hashlib.sha256(path.read_bytes()).hexdigest()) in inputs.checksums
    assert (inputs.descriptions["gas"], inputs.notices[-1].code) == ("1 days", Code.PROXY)
    assert load_inputs(30, 99).fingerprint == inputs.fingerprint
    assert load_inputs(30.01, 31).fingerprint != inputs.fingerprint


def test_fingerprint_depends_only_on_used_values(settings, tmp_path):
    def compute_fingerprint(changed=settings):
        return gather_inputs(
            Week.from_settings(changed, MONDAY), InputRequirements(with_terms=True)
        ).fingerprint

    prices = generate_week_prices()
    seen = [compute_fingerprint()]
    write_prices(tmp_path / "prices.csv", prices.mask(prices.index >= "2024-06-09 22:00Z", 900))
    assert compute_fingerprint() == seen[0]
    write_prices(tmp_path / "prices.csv", prices.mask(prices.index == "2024-05-20 12:00Z", 1))
    seen.append(compute_fingerprint())
    write_wind(tmp_path / "wind.grib2", seed=2)
    seen.append(compute_fingerprint())
    seen.append(compute_fingerprint(settings.apply_overrides(saa={"seed": 1})))
    state = tmp_path / "state.csv"
    state.write_text(f"week,asset,volume_hm3\n{MONDAY},lake,1\n")
    seen.append(compute_fingerprint(settings.apply_overrides(data={"state": state})))
    assert len(set(seen)) == len(seen)


def test_day_and_week_inputs_load_consistently(settings):
    week = gather_inputs(Week.from_settings(settings, MONDAY))
    day = gather_inputs(
        Day.from_settings(settings, MONDAY), InputRequirements(bids=True, settles=True)
    )
    assert [source.name for source in week.loaded] == ["prices", "wind", "plant"]
    assert [source.name for source in day.loaded][3:] == ["later markets", "observed wind"]
    assert (len(week.tables["wind"]), len(day.tables["wind"])) == (4 * 168, 4 * 24)
    assert day.checksums == week.checksums
