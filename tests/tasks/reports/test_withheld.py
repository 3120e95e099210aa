"""A withheld interval is null, has a notice, and leaves the pages whole."""

import json
import re
from types import SimpleNamespace

import numpy as np
import pytest
from lxml import html

import vpp_models as vpp
from storage.store.plan import StoredPlan
from storage.store.reader import Record, load_run
from tasks.reports import plan_tables as tables
from tasks.reports.files import draw_page, render_report_files
from tasks.reports.plan_page import build_plan_ui_tables
from tasks.reports.withheld import list_withheld_plan_notices, list_withheld_study_notices
from tests.support.commands import ROOT
from tests.support.coverage import SIZES
from vpp_models.notices import Code
from vpp_models.solvers.saa.procedures import SaaResult


def load_without_limits(kind):
    directory = min((ROOT / "tests/storage/store/format-1").rglob(f"{kind}=*"))
    record = load_run(directory)
    emptied = {
        name: table.assign(**dict.fromkeys(table.filter(regex="low_eur|high_eur|gap_b"), np.nan))
        for name, table in record.tables.items()
    }
    return Record(record.manifest, emptied)


def solve_at_sizes(sizes, risk):
    saa = SIZES[sizes]
    solves = [SimpleNamespace(bound_eur=n, gap_eur=n) for n in range(saa.replications)]
    profits_eur = np.random.default_rng(0).normal(size=(saa.evaluation_batches, saa.batch_size))
    problem = SimpleNamespace(risk=risk, settings=saa)
    return SaaResult(problem, solves, [SimpleNamespace(threshold_eur=0)], profits_eur, solves)


def test_notice_names_withheld_metrics_and_keys():
    small = solve_at_sizes("MILP", vpp.MeanCvar())
    (notice,) = list_withheld_plan_notices(small, tables._build_risk_level_table(small, 0.9))
    assert notice.code is Code.INTERVAL_WITHHELD
    for fragments in (
        "lower bound",
        "CVaR at 0.99",
        "upper bound",
        "gap_replications",
        "batch_size",
    ):
        assert fragments in notice
    assert "expected profit" not in notice
    known = {key for key, eur in tables.build_bound_columns(small).items() if not np.isnan(eur)}
    assert known == {"upper_estimate_eur", "lower_estimate_eur"}

    enough = solve_at_sizes("LP", vpp.MeanCvar())
    assert not list_withheld_plan_notices(enough, tables._build_risk_level_table(enough, 0.9))


def test_floor_is_in_doubt_without_interval():
    floor = vpp.CvarFloor(vpp.MeanCvar(0), -100)
    assert tables._list_floor_notices(solve_at_sizes("LP", floor))[0].code is Code.FLOOR_MET
    (notice,) = tables._list_floor_notices(solve_at_sizes("MILP", floor))
    assert notice.code is Code.FLOOR_IN_DOUBT
    assert "with no interval" in notice


def test_withheld_limits_are_null_and_labelled():
    record = load_without_limits("run")
    summary = json.loads(json.dumps(StoredPlan(record).summary("here"), allow_nan=False))
    assert summary["gap_bound_eur"] is None
    assert summary["lower_bound"]["low_eur"] is None
    assert summary["cvar_levels"][0]["cvar_high_eur"] is None
    assert [row[2] for row in build_plan_ui_tables(record)["bounds"]].count("withheld") == 4
    page = " ".join(html.fromstring(draw_page(record)).xpath("//section//text()"))
    assert "Withheld" in page
    assert not re.search(r"\b(nan|None)\b", page)


@pytest.mark.slow
def test_plots_and_study_render_with_withheld_limits():
    assert "bounds" in render_report_files(load_without_limits("run"))[1]
    study = load_without_limits("study")
    assert "(no interval)" in draw_page(study)
    (notice,) = list_withheld_study_notices(study.tables["sample_sizes"])
    assert notice.code is Code.INTERVAL_WITHHELD
