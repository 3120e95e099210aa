"""`--no-server` runs the same stages, and never calls Prefect's API."""

from datetime import timedelta

import pytest

from storage.store.reader import load_run
from tests.support.commands import extract_plan_metrics, vpp
from tests.support.weeks import MONDAY, generate_week_prices, write_prices, write_week, write_wind


@pytest.fixture
def without_server(scheduler, tmp_path, monkeypatch):
    """Run a command with `--no-server`. Fail if it starts a server or creates a client."""

    def fail_test(*_, **__):
        pytest.fail("The command called Prefect's API.")

    def run(command, *arguments):
        with monkeypatch.context() as patch:
            patch.setattr("tasks.runtime.server.open_prefect_server", fail_test)
            for client in ("PrefectClient", "SyncPrefectClient"):
                patch.setattr(f"prefect.client.orchestration.{client}.__init__", fail_test)
            services = "--store", tmp_path / "direct", "--scheduler", scheduler, "--no-server"
            return vpp(command, *arguments, *services, "--json").json

    return run


@pytest.mark.slow
def test_backfill_result_is_equal_without_server(recorded_flow, without_server, tmp_path):
    plant, _, _, _, prices, _, _ = write_week(tmp_path)
    write_prices(prices, generate_week_prices(weeks_after=2))
    mondays = [MONDAY, MONDAY + timedelta(weeks=1)]
    for monday in mondays:
        write_wind(tmp_path / "wind" / str(monday), monday)
    data = "--prices", prices, "--wind", tmp_path / "wind", "--no-weekly-pages"
    arguments = plant, "--from", mondays[0], "--to", mondays[1], *data
    direct = without_server("backfill", *arguments)
    recorded = recorded_flow("backfill", *arguments).json
    assert [week["status"] for week in direct["weeks"]] == ["planned", "planned"]
    assert direct["totals"] == recorded["totals"]
    assert load_run(direct["weeks"][1]["run_dir"]).manifest["flow_run_id"] is None


def test_plan_result_is_equal_without_server(recorded_flow, without_server, tmp_path):
    arguments = write_week(tmp_path)
    assert extract_plan_metrics(without_server("plan", *arguments)) == extract_plan_metrics(
        recorded_flow("plan", *arguments).json
    )
