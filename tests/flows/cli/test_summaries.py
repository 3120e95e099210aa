"""Terminal summaries show the decision first, and their values match the stored run."""

import re

import pytest

from flows.cli.output import print_result_notices, print_warnings
from flows.cli.plan_summary import build_signing_rows, print_plan
from storage.store.notices import build_notice_fields
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.runs import RunStore
from storage.synthetic import generate_inflows
from tests.support.commands import ROOT, vpp
from tests.support.weeks import MONDAY, write_plant, write_week
from vpp_models.notices import Code, Notice

NOTE = Notice(Code.ANCHORED, "anchored")
PROXY = Notice(Code.PROXY, "a proxy")
STALE = Notice(Code.STALE_QUOTE, "stale")
BY_GRAVITY = "warning: [critical] stale\nwarning: a proxy\nwarning: plain\nnote: anchored\n"
SMALL_BID = "[bid]\nprice_scenarios = 2\nweather_scenarios = 2\npareto_divisions = 0\n"


def parse_sections(text):
    """Map each section's title to its lines, with whitespace collapsed."""
    found = re.findall(r"(?m)^(\S.*)\n((?:  .*\n)+)", text)
    return {title: [" ".join(row.split()) for row in rows.splitlines()] for title, rows in found}


@pytest.fixture
def plan():
    (directory,) = RunStore(ROOT / "tests/storage/store/format-1").runs()
    return StoredPlan(load_run(directory))


def test_warnings_are_deduplicated_and_sorted_by_severity(capsys):
    print_warnings([NOTE, PROXY, "plain", STALE, PROXY])
    assert capsys.readouterr().err == BY_GRAVITY
    print_result_notices(
        build_notice_fields([NOTE, PROXY]), build_notice_fields(["plain", STALE, PROXY])
    )
    assert capsys.readouterr().err == BY_GRAVITY


def test_plan_summary_shows_contracts_commitment_and_profit(plan, capsys):
    summary = plan.summary("folder")
    print_plan(plan, summary)
    out = capsys.readouterr().out
    printed = parse_sections(out)
    assert "SYNTHETIC" in out.splitlines()[0]
    assert list(printed) == ["Sign", "Expect", "Run (Europe/Madrid time)", "Solved"]
    sold_mw = re.findall(r"sell ([\d.]+) MW", out)
    assert sum(map(float, sold_mw)) == pytest.approx(summary["sell_mw"], abs=1e-3)
    assert summary["sell_mw"] > 0
    starts = "".join(map(str, [0, *summary["commitment"]["gas"]])).count("01")
    assert len(printed["Run (Europe/Madrid time)"]) == starts
    assert f"Expected profit {summary['expected_profit_eur']:,.0f} EUR" in printed["Expect"][0]
    assert f"worst 10% {summary['cvar_eur']:,.0f} EUR" in printed["Expect"][1]
    assert f"more than {summary['gap_bound_eur']:,.0f} EUR" in printed["Solved"][2]
    assert "sampling only" in printed["Solved"][-1]


def test_time_limited_plan_reports_no_bounds(plan, capsys):
    plan.record.tables["plan"][["gap_bound_eur", "expected_low_eur", "expected_high_eur"]] = None
    print_plan(plan, plan.summary("folder") | {"status": "time_limit"})
    solved = " ".join(parse_sections(capsys.readouterr().out)["Solved"])
    assert "stopped by the time limit" in solved
    assert "95%" not in solved


def test_signing_rows_show_no_contract_and_partial_block():
    block = {"contract": "base", "block": 1, "side": "buy", "price_eur_per_mwh": 60}
    assert build_signing_rows([]) == [("No contract is on offer.",)]
    assert build_signing_rows([block | {"signed_mw": 0}]) == [("Sign none of the contracts.",)]
    for mw, text in ((100, "100"), (12.345, "12.345")):
        (row,) = build_signing_rows([block | {"signed_mw": mw}])
        assert row == ("base, block 1", f"buy {text} MW at 60.00 EUR/MWh")


def test_solve_summary_has_plan_section_order(tmp_path):
    scenarios = tmp_path / "s.csv"
    scenarios.write_text("scenario,time,price_eur_per_mwh,wind_mw\n1,2024-01-01T00:00Z,50,1\n")
    arguments = "solve", write_plant(tmp_path), "--scenarios", scenarios
    printed = parse_sections(vpp(*arguments).out)
    assert [title.split()[0] for title in printed] == ["Sign", "Expect,", "Run", "Solved"]
    objective_eur = vpp(*arguments, "--json").json["objective_eur"]
    assert printed["Solved"][0].startswith(f"Objective {objective_eur:,.2f} EUR")


@pytest.mark.slow
def test_season_summary_starts_with_targets(scheduler, tmp_path):
    extra = '[season]\nmonths = 3\nforward_curve = "curve.csv"\n'
    extra += '[[season.reservoir]]\nhydro = "lake"\ninflow_history = "in.csv"'
    plant = write_plant(tmp_path, extra=extra, max_volume_hm3=300)
    generate_inflows(3, 2, 0).to_csv(tmp_path / "in.csv", index=False)
    (tmp_path / "curve.csv").write_text("month,price\n2024-06,60\n2024-07,70\n2024-08,90\n")
    services = "--no-server", "--scheduler", scheduler, "--store", tmp_path / "store"
    _, row = parse_sections(vpp("season", plant, "--week", MONDAY, *services).out)[
        "End each week at"
    ]
    (directory,) = RunStore(tmp_path / "store").list_committed_runs("season", "demo")
    week, reservoir, target_hm3, *_ = row.split()
    assert (week, reservoir) == (str(MONDAY), "lake")
    assert float(target_hm3) == round(load_run(directory).tables["targets"]["target_hm3"].item(), 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "titles", "table", "column"),
    [
        (f"orders --day {MONDAY}", "Submit Orders Expect", "stress", "cash_eur"),
        (f"bid --day {MONDAY} --settle", "Offer Expect Earned Solved", "books", "cash_eur"),
        (f"bid --day {MONDAY} --to {MONDAY}", "Earned By", "books", "cash_eur"),
        (f"replay --from {MONDAY} --to {MONDAY}", "Earned Compared Delivered", "days", "cash_eur"),
        (
            f"backfill --from {MONDAY} --to {MONDAY} --no-weekly-pages",
            "Earned By",
            "weeks",
            "realised_profit_eur",
        ),
    ],
)
def test_flow_summaries_start_with_result(line, titles, table, column, scheduler, tmp_path):
    plant, _, _, *data = write_week(tmp_path, extra=SMALL_BID)
    command, *flags = line.split()
    services = "--no-server", "--scheduler", scheduler, "--store", tmp_path / "store"
    outcome = vpp(command, plant, *flags, *data, *services)
    fragments = [title.split()[0] for title in parse_sections(outcome.out)]
    assert [word for word in fragments if word != "Trade"] == titles.split()
    (directory,) = RunStore(tmp_path / "store").list_committed_runs(command, "demo")
    assert f"{load_run(directory).tables[table][column][0]:,.0f}" in outcome.out.split()
    warnings = re.findall(r"(?m)^(?:warning|note): .*", outcome.err)
    assert warnings[0].startswith("warning: [critical]")
    assert len(set(warnings)) == len(warnings)
