"""A cached kernel is reused only while all the source that is compiled into it is unchanged."""

import subprocess
import sys

import pytest

from vpp_models.kernels.compiled import _compute_source_digest

MODULES = {
    "__init__": "",
    "constants": "FACTOR = 2\n",
    "helper": """
from toy.constants import FACTOR
from vpp_models.kernels.compiled import subkernel

@subkernel
def scale(value):
    return FACTOR * value
""",
    "caller": """
from toy.helper import scale
from vpp_models.kernels.compiled import kernel

@kernel
def compute(value):
    return scale(value) + 1
""",
    "unrelated": "",
}
SCRIPT = "from toy.caller import compute; print(compute(10), len(compute.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    (tmp_path / "toy").mkdir()
    for name, source in MODULES.items():
        (tmp_path / f"toy/{name}.py").write_text(source)
    return tmp_path / "toy"


def test_kernel_is_recompiled_after_its_helper_changes(package):
    def run_kernel():
        command = [sys.executable, "-B", "-c", SCRIPT]
        return subprocess.check_output(command, cwd=package.parent, text=True).split()

    assert run_kernel() == ["21", "0"]
    assert run_kernel() == ["21", "1"]
    (package / "helper.py").write_text(MODULES["helper"].replace("* value", "+ value"))
    assert run_kernel() == ["13", "0"]


@pytest.mark.parametrize(
    ("statement", "edited", "is_invalidated"),
    [
        ("from toy.helper import scale", "constants", True),
        ("import toy.helper", "constants", True),
        ("from toy import helper", "constants", True),
        ("from toy.helper import scale", "unrelated", False),
    ],
)
def test_digest_covers_transitive_imports_only(package, statement, edited, is_invalidated):
    caller = package / "caller.py"
    caller.write_text(statement)
    before = _compute_source_digest.__wrapped__(caller, "toy.caller")
    (package / f"{edited}.py").write_text("FACTOR = 3\n")
    assert (_compute_source_digest.__wrapped__(caller, "toy.caller") != before) == is_invalidated
