"""Run `vpp` in this process, with a shell's arguments."""

import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest
from lxml import html

from flows.cli.main import run

EXECUTABLE = str(Path(sys.executable).with_name("vpp"))
ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "storage" / "examples"


@dataclass
class Outcome:
    """A command's exit code, standard output and standard error."""

    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)

    @property
    def table(self):
        assert self.code == 0, self.err
        return pd.read_csv(io.StringIO(self.out), parse_dates=["time"])

    def assert_error(self, code, *fragments):
        """Assert exit code `code`, empty output, and an error containing all `fragments`."""
        assert self.code == code, self.err
        assert not self.out
        assert "Traceback" not in self.err
        for word in fragments:
            assert word in self.err


def vpp(*arguments):
    """Run the command, and return its `Outcome`."""
    out = io.StringIO()
    err = io.StringIO()
    with redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
        run([str(argument) for argument in arguments])
    return Outcome(ended.value.code or 0, out.getvalue(), err.getvalue())


def extract_plan_metrics(plan):
    """Extract the metrics of a plan that must be equal in two runs of one problem."""
    keys = [
        "objective_eur",
        "expected_profit_eur",
        "cvar_eur",
        "contracts",
        "commitment",
        "upper_bound",
        "lower_bound",
        "gap_bound_eur",
    ]
    return {key: plan[key] for key in keys}


def extract_page_content(page):
    """Extract a page's plots and tables, which do not depend on its location."""
    parts = html.parse(str(page)).xpath("//figure/@data-chart | //td//text()")
    assert len(parts) > 10
    return parts
