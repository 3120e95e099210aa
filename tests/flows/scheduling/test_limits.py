"""Out-of-range requests start no service, and workers have enough memory."""

import re
import resource
import sys
from contextlib import contextmanager
from pathlib import Path

import dask.config
import pytest
import yaml
from distributed import LocalCluster

from tasks.runtime.cluster import connect_executor
from tests.support.commands import EXECUTABLE, ROOT, vpp
from tests.support.processes import find_free_port, run_process, wait_for_log
from tests.support.weeks import MONDAY, write_plant, write_week
from vpp_models import VppError

MEMORY_CAP_BYTES = 5 * 10**9
# Dask's command, as in a container of 2 GiB on a node of 8 cores.
DASK_ON_A_NODE = """
import dask.system
dask.system.CPU_COUNT = 8
import distributed.system
distributed.system.MEMORY_LIMIT = 2 * 2**30
from dask.__main__ import main
main()
"""
LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]


def cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP_BYTES, MEMORY_CAP_BYTES))


def add_units(plant, count):
    text = plant.read_text()
    unit = re.search(r"\[\[thermal]]\n(.+\n)+", text).group()
    units = (unit.replace('"gas"', f'"gas {number}"') for number in range(count))
    plant.write_text(text.replace(unit, "".join(units)))
    return plant


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "units", "arguments", "cause"),
    [
        ("backfill", 1, ["--from", "1900-01-01", "--to", "1910-01-01"], "--from 1900-01-01 is"),
        ("plan", 2500, ["--week", MONDAY], "2,500 of them under [[thermal]]"),
        ("plan", 1, ["--forward", "1e8"], "--forward: "),
    ],
)
def test_out_of_range_request_starts_no_service(command, units, arguments, cause, tmp_path):
    plant = add_units(write_plant(tmp_path), units)
    line = [sys.executable, "-X", "importtime", EXECUTABLE, command, plant, *arguments]
    with run_process(line, tmp_path / "desk", preexec_fn=cap_memory) as process:
        assert process.wait(120) == 2
    lines = process.err.read_text().splitlines()
    imported = {line.split("|")[-1].strip() for line in lines if line.startswith("import time:")}
    (error,) = (line for line in lines if not line.startswith("import time:"))
    assert cause in error
    assert "typer" in imported
    assert not imported & {"prefect", "distributed", "tasks.runtime.server"}
    assert set((tmp_path / "desk").iterdir()) == {process.out, process.err}


@pytest.mark.parametrize(
    ("flag", "value"), [("--gap", "1e9"), ("--time-limit", "-1"), ("--store", "")]
)
def test_invalid_flag_starts_no_service(flag, value, tmp_path, monkeypatch):
    plant = write_plant(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        "flows.cli.services._start_services", lambda *_, **__: pytest.fail("A service was started.")
    )
    outcome = vpp("plan", plant, flag, value)
    outcome.assert_error(2, f"{flag}: ")
    assert len(outcome.err.splitlines()) == 1
    assert list(tmp_path.iterdir()) == [plant]


@contextmanager
def start_kubernetes_cluster(directory, left_out=()):
    """Start a scheduler and a worker as in infra/dask-cluster.yaml, and yield the address."""
    spec = yaml.safe_load((ROOT / "infra/dask-cluster.yaml").read_text())["spec"]
    (container,) = spec["worker"]["spec"]["containers"]
    arguments = [argument for argument in container["args"][1:] if argument not in left_out]
    port = find_free_port()
    address = f"tcp://127.0.0.1:{port}"
    environment = {variable["name"]: variable["value"] for variable in container["env"]}
    environment |= {"DASK_SCHEDULER_ADDRESS": address, "TMPDIR": str(directory)}
    scheduler = [Path(EXECUTABLE).with_name("dask"), "scheduler", "--port", port, "--no-dashboard"]
    worker = [sys.executable, "-c", DASK_ON_A_NODE, *arguments]
    with (
        run_process([*scheduler, *LOOPBACK], directory / "scheduler"),
        run_process([*worker, *LOOPBACK], directory / "worker", environment) as process,
    ):
        wait_for_log(process, "Registered to")
        yield address


def run_plan(address, directory):
    options = "--scheduler", address, "--store", directory / "store", "--no-server", "--json"
    return vpp("plan", *write_week(directory), *options)


@pytest.mark.slow
def test_kubernetes_worker_plans_week_on_eight_core_node(tmp_path):
    with start_kubernetes_cluster(tmp_path) as address:
        assert run_plan(address, tmp_path).json["status"] == "optimal"


@pytest.mark.slow
def test_worker_with_default_memory_share_is_rejected(tmp_path):
    with start_kubernetes_cluster(tmp_path, left_out=("--memory-limit", "2Gi")) as address:
        run_plan(address, tmp_path).assert_error(2, "a worker with 256 MiB of memory")


@pytest.mark.slow
def test_worker_killed_for_memory_raises_clear_error():
    def allocate_memory(mebibytes):
        import time  # noqa: PLC0415 (the function is sent to the worker by value)

        held = b"x" * (mebibytes * 2**20)
        time.sleep(60)
        return len(held)

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(
            n_workers=1,
            memory_limit="512MiB",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
        connect_executor(cluster.scheduler_address) as executor,
        pytest.raises(VppError, match=r"worker died.*memory.*sample_size"),
    ):
        executor.map(allocate_memory, [600])
