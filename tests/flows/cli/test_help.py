"""Each command's help and example, and completion in a real shell."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from typing import get_args

import pytest
from typer.main import get_command

from flows.cli.main import app
from flows.cli.starting import EXAMPLE_NAMES
from flows.options import PRICE_MODELS, RISK_NAMES
from storage.config.risk import MEASURES
from storage.examples import EXAMPLES
from tests.support.commands import EXECUTABLE, vpp
from vpp_models.scenarios.prices.settings import ModelName

COMMANDS = get_command(app).commands
# Not the last command of the script, so that bash is still the parent by which the shell is told.
COMPLETE = """
script=$(vpp --show-completion; true)
eval "$script"
read -r -a spec <<< "$(complete -p vpp)"
COMP_WORDS=(vpp "$@")
COMP_CWORD=$#
"${spec[-2]}" vpp
echo "${COMPREPLY[@]}"
"""


def get_flags_by_heading(command):
    sections = re.findall(r"(?m)^(\S.*):\n((?:  .*\n)+)", vpp(command, "--help").out)
    return {title: re.findall(r"(?m)^  (?:-h, )?(--[\w-]+)", rows) for title, rows in sections}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_ends_with_parsable_example(name):
    page = vpp(name, "--help").out
    assert page.count("Example:") == 1
    *_, title, example = page.splitlines()
    assert title == "Example:"
    program, verb, *arguments = shlex.split(example.partition(" > ")[0])
    assert (program, verb) == ("vpp", name)
    COMMANDS[name].make_context(name, arguments)


@pytest.mark.parametrize("name", COMMANDS)
def test_each_flag_is_listed_once(name):
    listed = [flag for flags in get_flags_by_heading(name).values() for flag in flags]
    options = [each for each in COMMANDS[name].params if each.param_type_name == "option"]
    assert sorted(listed) == sorted(["--help", *(option.opts[0] for option in options)])


def test_command_options_precede_shared_options_by_topic():
    flags = get_flags_by_heading("plan")
    assert list(flags)[:4] == ["Arguments", "Options", "Inputs", "Forecast"]
    assert flags["Options"][0] == "--week"
    assert flags["Risk"] == ["--risk", "--beta", "--alpha", "--target", "--cvar-floor"]
    assert "--store" in flags["Running and output"]


def test_help_imports_no_slow_module():
    command = [sys.executable, "-X", "importtime", EXECUTABLE, "plan", "--help"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "pandas", "prefect", "dask", "rich"}


def test_completion_suggestions_match_valid_values():
    assert set(EXAMPLE_NAMES) == set(EXAMPLES)
    assert set(RISK_NAMES) == set(MEASURES)
    assert set(PRICE_MODELS) == set(get_args(ModelName))


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        (["back"], ["backfill"]),
        (["plan", "plant.toml", "--cv"], ["--cvar-floor"]),
        (["plan", "--resolution", ""], ["1h", "15min"]),
        (["plan", "--risk", "expect"], ["expectation", "expected-excess"]),
        (["example", "ch"], ["chp", "chp-small"]),
        (["solve", "--scenarios", "s"], []),  # so that bash offers files
    ],
)
def test_bash_completes(typed, offered, tmp_path):
    path = f"{Path(EXECUTABLE).parent}{os.pathsep}{os.environ['PATH']}"
    shell = subprocess.run(
        ["bash", "--norc", "-c", COMPLETE, "bash", *typed],
        env=os.environ | {"PATH": path, "HOME": str(tmp_path)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=True,
    )
    assert (shell.stdout.split(), shell.stderr) == (offered, "")
