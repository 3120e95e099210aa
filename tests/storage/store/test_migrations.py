"""Stores that earlier releases wrote still open, and new runs continue from them.

Both fixtures hold synthetic data, and are never regenerated. Release 0.1 wrote `format-1`.
Release 0.2 wrote `served-store-0.2.tar.xz` under `ORIGINAL_DIRECTORY`, with a simulated clock.
"""

import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from lxml import html

from storage.store.notices import parse_stored_notices
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.runs import RunStore, get_directory_name
from tests.support.commands import vpp
from vpp_models.notices import Code

FORMAT_1 = Path(__file__).with_name("format-1")
SERVED_ARCHIVE = Path(__file__).with_name("served-store-0.2.tar.xz")
ORIGINAL_DIRECTORY = "/srv/desk"
# It runs in a subprocess, since `open_prefect_server` must be entered before Prefect is imported.
READ_PREFECT_DATABASE = """
import json
from pathlib import Path
from tasks.runtime.server import open_prefect_server

with open_prefect_server(Path("vpp-store").absolute()) as wait_until_ready:
    wait_until_ready()
    from prefect import get_client

    with get_client(sync_client=True) as client:
        entrypoints = [deployment.entrypoint for deployment in client.read_deployments()]
        states = {str(run.id): run.state_name for run in client.read_flow_runs()}
Path("database.json").write_text(json.dumps({"entrypoints": entrypoints, "states": states}))
"""


def load_records(store_directory):
    """Load every record, and assert that it has each current table with the current columns."""
    records = [load_run(path.parent) for path in sorted(store_directory.rglob("manifest.json"))]
    for record in records:
        assert {name: list(table.columns) for name, table in record.tables.items()} == {
            name: schema.names for name, schema in record.kind.tables.items()
        }
    return records


def read_stored_files(store_directory):
    """Return the content of each manifest, checksummed file and journal entry, by path."""
    paths = store_directory.glob("plant=*/**/*.*")
    return {path: path.read_bytes() for path in paths if path.name != "page.html"}


def assert_pages_redraw(store_directory):
    expected_files = read_stored_files(store_directory)
    outcome = vpp("home", "--store", store_directory, "--redraw")
    assert outcome.code == 0, outcome.err
    for manifest_path in store_directory.rglob("manifest.json"):
        assert html.parse(str(manifest_path.with_name("page.html"))).xpath("//figure/@data-chart")
    assert read_stored_files(store_directory) == expected_files


def test_0_1_store_loads_every_table_and_reports_its_figures():
    records = {record.manifest["kind"]: record for record in load_records(FORMAT_1)}
    assert records.keys() == {"run", "backfill", "bid", "score", "study", "season"}
    plan = StoredPlan(records["run"])
    (run_directory,) = RunStore(FORMAT_1).runs()
    expected = json.loads((FORMAT_1 / "printed.json").read_text())
    assert {key: plan.summary(run_directory)[key] for key in expected} == expected
    assert plan.decision.sell_mw == pytest.approx(expected["sell_mw"])
    assert records["backfill"].tables["books"].empty


def test_0_1_manifest_gets_current_keys():
    manifest = load_run(RunStore(FORMAT_1).runs()[0], "plan").manifest
    assert parse_stored_notices(manifest) == manifest["warnings"]
    assert {notice.code for notice in parse_stored_notices(manifest)} == {Code.UNCLASSIFIED}
    assert (manifest["role"], manifest["source_digest"]) == ("by-hand", None)


def test_0_1_store_redraws_without_changing_stored_files(tmp_path):
    assert_pages_redraw(shutil.copytree(FORMAT_1, tmp_path / "store"))


def test_0_1_state_directory_moves_out_of_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("VPP_STATE_DIR", str(tmp_path / "state"))
    store = RunStore("memory://plans")
    old_directory = tmp_path / "cache/vpp-planner/stores" / get_directory_name(store.location)
    old_directory.mkdir(parents=True)
    (old_directory / "prefect.db").write_text("flow runs")
    assert store.local_directory.is_relative_to(tmp_path / "state")
    assert (store.local_directory / "prefect.db").read_text() == "flow runs"
    assert not old_directory.exists()


@pytest.fixture
def store_directory(tmp_path, monkeypatch):
    """Extract the 0.2 archive into the working directory, and return the store's path."""
    with tarfile.open(SERVED_ARCHIVE) as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "vpp-store"


@pytest.fixture
def printed(store_directory):
    """Return the JSON that 0.2 printed, with its paths mapped to the extracted directory."""
    text = store_directory.with_name("printed.json").read_text()
    return json.loads(text.replace(ORIGINAL_DIRECTORY, str(store_directory.parent)))


@pytest.fixture
def run_at(tmp_path, monkeypatch):
    """Return a function that runs a command on the plant, without a server, at a simulated time."""

    def run_command(timestamp, command, *arguments):
        (tmp_path / "clock").write_text(timestamp)
        monkeypatch.setenv("VPP_CLOCK_FILE", str(tmp_path / "clock"))
        return vpp(command, "plant.toml", *arguments, "--no-server", "--json").json

    return run_command


def test_0_2_store_lists_the_same_runs_and_statuses(printed):
    listing = vpp("runs", "--json").json
    assert listing["damaged"] == []
    for key in ("runs", "days"):
        for row, expected in zip(listing[key], printed["runs"][key], strict=True):
            redrawn = Path(row["run_dir"], "page.html")  # it has the run's current status
            current = {"report": str(redrawn)} if redrawn.exists() else {}
            assert {column: row[column] for column in expected} == expected | current


def test_0_2_store_loads_every_table(store_directory, printed):
    records = load_records(store_directory)
    kinds = [record.manifest["kind"] for record in records]
    assert kinds == ["orders", "orders", "orders", "replay", "run", "run"]
    cash_eur = records[kinds.index("replay")].tables["days"]["cash_eur"].sum()
    assert cash_eur == pytest.approx(printed["replay"]["totals"]["cash_eur"])


def test_0_2_store_verifies_and_redraws_without_changing_stored_files(store_directory):
    assert vpp("verify").code == 0
    assert_pages_redraw(store_directory)


def test_orders_open_from_adopted_0_2_orders(printed, run_at):
    (adopted,) = (row for row in printed["runs"]["days"] if row["adopted"])
    orders = run_at("2024-06-11T11:00+02:00", "orders", "--day", "2024-06-12")
    assert orders["carried_from"] == adopted["run_dir"]
    assert orders["weekly_run"] == printed["runs"]["runs"][1]["run_dir"]
    assert Code.STATE_CARRIED.key in [notice["code"] for notice in orders["notices"]]
    assert orders["orders"]


def test_plan_carries_from_0_2_plan_of_record(printed, run_at, scheduler):
    (previous,) = (row for row in printed["runs"]["runs"] if row["standing"] == "record")
    arguments = "--week", "2024-06-17", "--carry-from", "latest", "--scheduler", scheduler
    plan = run_at("2024-06-16T11:00+02:00", "plan", *arguments)
    assert load_run(plan["run_dir"], "plan").manifest["carried_from"] == previous["run_dir"]
    assert Code.STATE_CARRIED.key in [notice["code"] for notice in plan["notices"]]


def test_replay_continues_from_0_2_replay_in_a_moved_store(printed, run_at, scheduler):
    arguments = "--from", "2024-06-05", "--to", "2024-06-05", "--scheduler", scheduler
    replay = run_at("2024-06-10T11:00+02:00", "replay", *arguments)
    previous_levels = load_run(printed["replay"]["run_dir"], "levels").tables["levels"]
    expected = previous_levels.sort_values("day").groupby("asset")["closing"].last()
    levels = load_run(replay["run_dir"], "levels").tables["levels"].set_index("asset")
    assert levels["opening"].to_dict() == pytest.approx(expected.to_dict())
    assert len(RunStore("vpp-store").runs()) == 2  # the stored weekly plan is reused


@pytest.mark.slow
def test_prefect_server_opens_0_2_database(store_directory):
    environment = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    command = [sys.executable, "-c", READ_PREFECT_DATABASE]
    subprocess.run(command, env=environment, check=True, timeout=300)
    database = json.loads(Path("database.json").read_text())
    assert sorted(database["entrypoints"]) == ["flows.orders.day_orders", "flows.weekly.plan_week"]
    assert database["states"] == {
        record.manifest["flow_run_id"]: "Completed" for record in load_records(store_directory)
    }
