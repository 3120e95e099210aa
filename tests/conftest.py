"""Cuts every test off from the real services and from the user's own caches."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_DATA = os.environ.get("VPP_TEST_DATA")
_HOME = tempfile.mkdtemp(prefix="vpp-tests-")
_NOWHERE = "http://127.0.0.1:9"
_USER_SETTINGS = ("VPP_", "PREFECT_", "ESIOS_", "CDSAPI_", "AWS_")

for _name in list(os.environ):
    if _name.startswith(_USER_SETTINGS) and _name != "VPP_TEST_DATA":
        del os.environ[_name]
os.environ.update(
    VPP_OMIE_URL=_NOWHERE,
    VPP_ESIOS_URL=_NOWHERE,
    VPP_ECMWF_URLS=_NOWHERE,
    VPP_TIGGE_URL=_NOWHERE,
    VPP_BACKOFF_S="0.01",
    VPP_OMIE_PAUSE_S="0",
    XDG_CACHE_HOME=_HOME,
    XDG_STATE_HOME=f"{_HOME}/state",
    PREFECT_HOME=f"{_HOME}/prefect",
    PREFECT_SERVER_EPHEMERAL_ENABLED="false",
    PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL="CRITICAL",
    AWS_EC2_METADATA_DISABLED="true",
    OMP_NUM_THREADS="1",
    OPENBLAS_NUM_THREADS="1",
)

import tasks  # noqa: E402, F401 (turns Prefect's telemetry off)

pytest_plugins = ["tests.support.services", "tests.support.tiers"]


def pytest_unconfigure():
    shutil.rmtree(_HOME, ignore_errors=True)


@pytest.fixture(scope="session")
def real():
    """The folder that holds the third-party `data/` and `reference/`."""
    if not _DATA:
        pytest.skip("real data is not redistributed; set VPP_TEST_DATA to its folder")
    for name in ("data", "reference"):
        if not (Path(_DATA) / name).is_dir():
            pytest.fail(f"VPP_TEST_DATA is {_DATA}, which has no folder {name}/", pytrace=False)
    return Path(_DATA).resolve()
