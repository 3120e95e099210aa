"""An installed copy, from a wheel and from a git URL, runs away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from tests.support.browser import chromium, visit  # noqa: F401 (fixtures)
from tests.support.commands import ROOT
from tests.support.manual_pages import get_install_block

PACKAGES = ("flows", "storage", "tasks", "vpp_models")
CREATE_COMMAND, INSTALL_SCRIPT = get_install_block().text.split("\n", 1)
# uv installs this project alone, and makes no network request.
UV_CONFIG = """
offline = true
[pip]
no-deps = true
no-build-isolation = true
"""


def run_shell(script, directory, **variables):
    """Run `script` in `directory`, with no path to the checkout. Return its standard output."""
    (directory / "uv.toml").write_text(UV_CONFIG)
    inherited = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["bash", "-ec", script],
        cwd=directory,
        env=inherited | {"PATH": search_path} | variables,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, f"{script}\n{done.stdout}\n{done.stderr}"
    return done.stdout


def install_project(directory, install_script):
    """Install into a new environment that shares this one's dependencies and compiled kernels."""
    run_shell(CREATE_COMMAND, directory)
    (site_packages,) = directory.glob(".venv/lib/*/site-packages")
    # Python ignores the .pth files of an added directory, so the editable checkout is not shared.
    (site_packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    run_shell(install_script, directory, CHECKOUT=str(ROOT), REPOSITORY=ROOT.as_uri())
    for compiled in ROOT.glob("vpp_models/**/__pycache__/*.nb[ci]"):
        copy = site_packages / compiled.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(compiled, copy)
    for package in PACKAGES:
        script = f"from importlib.util import find_spec; print(find_spec('{package}').origin)"
        origin = run_shell(f'.venv/bin/python -c "{script}"', directory).strip()
        assert Path(origin).is_relative_to(site_packages)


@pytest.mark.slow
def test_wheel_runs_demo_with_complete_pages(joined, tmp_path, visit):  # noqa: F811
    build = 'uv build --wheel --no-build-isolation --python .venv --out-dir . "$CHECKOUT"'
    install_project(tmp_path, f"{build} && uv pip install --python .venv *.whl")

    plan = json.loads(run_shell(".venv/bin/vpp demo --workers 1 --json", tmp_path))

    assert plan["status"] == "optimal"
    pages = sorted(tmp_path.glob("vpp-store/**/*.html"))
    assert Path(plan["report"]) in pages
    for page in pages:
        visit(page).assert_valid()
    assert visit(plan["report"]).page.locator("figure canvas").count()


@pytest.mark.slow
def test_tutorial_install_from_git_url_makes_orders(tmp_path):
    """It installs the checkout's last commit."""
    install_project(tmp_path, INSTALL_SCRIPT)
    run_shell(".venv/bin/vpp example ccgt example", tmp_path)

    command = ".venv/bin/vpp orders example/plant.toml --day 2025-06-09 --no-server --json"

    assert json.loads(run_shell(command, tmp_path))["orders"]


def test_python_version_is_the_same_everywhere():
    version = (ROOT / ".python-version").read_text().strip()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["requires-python"].startswith(f">={version},")
    assert f"FROM python:{version}-slim" in (ROOT / "infra/Dockerfile").read_text()
    assert CREATE_COMMAND.endswith(f"--python {version}")
    assert sys.version.startswith(f"{version}.")
