"""Run the Compose stack's commands as processes on loopback, with no shared directory."""

import os
import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import httpx
import pytest
import yaml

from storage.store.reader import load_run
from storage.store.runs import RunStore
from tests.support.commands import EXECUTABLE, ROOT
from tests.support.processes import find_free_port, run_process, wait_until
from tests.support.weeks import MONDAY, write_week

SERVICES = yaml.safe_load((ROOT / "infra/compose.yaml").read_text())["services"]
AUTH = ("desk", "password")


@contextmanager
def _run_postgres(logs):
    binaries = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    if not binaries:
        pytest.skip("PostgreSQL is not installed")
    owner = {"user": "postgres"} if os.geteuid() == 0 else {}
    port = find_free_port()
    with tempfile.TemporaryDirectory() as data:
        if owner:
            shutil.chown(data, "postgres")
        subprocess.run(
            [binaries[-1] / "initdb", "-D", data, "-U", "prefect", "-A", "trust", "-N"],
            cwd=data,
            check=True,
            capture_output=True,
            **owner,
        )
        with run_process(
            [binaries[-1] / "postgres", "-D", data, "-h", "127.0.0.1", "-p", port, "-k", data],
            logs,
            **owner,
        ) as server:
            wait_until(lambda: "ready to accept" in server.err.read_text())
            yield f"postgresql+asyncpg://prefect@127.0.0.1:{port}/postgres"
            server.send_signal(3)  # its immediate shutdown, which frees its shared memory
            server.wait(30)


def _handle_request(method, url, **options):
    with suppress(httpx.TransportError):
        response = httpx.request(method, url, auth=AUTH, **options)
        return response.is_success and response.json()
    return None


@pytest.mark.exhaustive
def test_run_started_by_api_completes_on_separate_workers(tmp_path):
    ports = {"4200": find_free_port(), "8786": find_free_port()}
    store = tmp_path / "store"
    plant, _, _, _, prices, _, wind = write_week(tmp_path)
    api = f"http://127.0.0.1:{ports['4200']}/api"
    local = {
        "0.0.0.0": "127.0.0.1",
        "//scheduler": "//127.0.0.1",
        **ports,
        "/plant/plant.toml": plant,
        "${WORKER_MEMORY:-2g}": "2g",
    }

    with ExitStack() as stack:

        def start(service, *more, directory=None, **environment):
            command = SERVICES[service]["command"]
            for inside, here in local.items():
                command = command.replace(inside, str(here))
            program, *arguments = shlex.split(command)
            assert environment.keys() <= SERVICES[service].get("environment", {}).keys()
            home = tmp_path / (directory or service)
            private = {
                "PREFECT_HOME": str(home),
                "PREFECT_SERVER_UI_ENABLED": "false",
                "TMPDIR": str(home),
            }
            return stack.enter_context(
                run_process(
                    [Path(EXECUTABLE).with_name(program), *arguments, *more],
                    home,
                    environment | private,
                )
            )

        database = stack.enter_context(_run_postgres(tmp_path / "postgres"))
        start(
            "prefect",
            PREFECT_SERVER_DATABASE_CONNECTION_URL=database,
            PREFECT_SERVER_API_AUTH_STRING=":".join(AUTH),
        )
        dashboard = "--dashboard-address", "127.0.0.1:0"
        start("scheduler", *dashboard)
        for name in ("worker-1", "worker-2"):
            start("worker", "--host", "127.0.0.1", *dashboard, directory=name)
        wait_until(lambda: _handle_request("GET", f"{api}/health"))
        start(
            "runner",
            "--prices",
            prices,
            "--wind",
            wind,
            VPP_STORE=str(store),
            PREFECT_API_URL=api,
            PREFECT_API_AUTH_STRING=":".join(AUTH),
        )
        deployment = wait_until(
            lambda: _handle_request("GET", f"{api}/deployments/name/plan-week/demo")
        )
        run = _handle_request(
            "POST",
            f"{api}/deployments/{deployment['id']}/create_flow_run",
            json={"parameters": {"week": str(MONDAY), "beta": 1}},
        )
        wait_until(
            lambda: (
                _handle_request("GET", f"{api}/flow_runs/{run['id']}")["state_type"]
                in ("COMPLETED", "FAILED", "CRASHED")
            )
        )
        state = _handle_request("GET", f"{api}/flow_runs/{run['id']}")["state"]

    assert state["type"] == "COMPLETED", state["message"]
    schedule = deployment["schedules"][0]["schedule"]
    assert schedule["cron"] == "0 10 * * 0"
    assert schedule["timezone"] == "Europe/Madrid"
    (run_dir,) = RunStore(store).runs("demo", MONDAY)
    assert load_run(run_dir).tables["plan"]["risk"][0] == "CVaR at 0.9"


def test_specs_share_one_image_and_do_not_expose_dask():
    (image,) = re.findall(r" -t (\S+)", (ROOT / "infra/Dockerfile").read_text())
    cluster = yaml.safe_load((ROOT / "infra/dask-cluster.yaml").read_text())["spec"]
    containers = [cluster[role]["spec"]["containers"][0] for role in ("worker", "scheduler")]
    assert {spec["image"] for spec in [*containers, *SERVICES.values()]} == {image, "postgres:15"}
    assert [port for service in SERVICES.values() for port in service.get("ports", [])] == [
        "127.0.0.1:4200:4200"
    ]
    assert cluster["scheduler"]["service"]["type"] == "ClusterIP"
