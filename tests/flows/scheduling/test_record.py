"""How trials, adoptions and corrupt runs affect the schedule. All commands run in this process."""

from pathlib import Path

import pytest

from storage.store.reader import load_run
from tests.support.in_process_service import open_service
from tests.support.served import DAY, MONDAY, NAME, WEEK, madrid

pytestmark = pytest.mark.slow


def list_notice_codes(result):
    return [notice["code"] for notice in result["notices"]]


def test_trial_counts_only_while_adopted_and_replanned_week_counts_at_once(tmp_path, scheduler):
    with open_service(tmp_path, madrid(MONDAY - DAY, "09:00"), scheduler=scheduler) as service:
        desk = service.desk
        run_command = service.run_command

        def plan_manually(*options):
            arguments = desk.plant, "--week", MONDAY, "--no-server", "--scheduler", scheduler
            return run_command("plan", *arguments, "--json", *options).json

        def list_statuses():
            return [run["standing"] for run in run_command("runs", "--json").json["runs"]]

        service.start()
        service.kill()
        desk.advance(madrid(MONDAY - DAY, "10:05"))
        trial = plan_manually("--beta", 0)
        assert "trial" in list_notice_codes(trial)
        assert "is a TRIAL" in Path(trial["report"]).read_text()
        assert desk.get_record("run", MONDAY) is None

        # The trial does not prevent the catch-up.
        service.start()
        service.run_until_idle()
        (ready,) = desk.get_alerts("ready", "run", MONDAY)
        scheduled = desk.get_record("run", MONDAY)
        assert ready["plant"] == NAME
        assert "the plan of record for the week" in Path(ready["page"]).read_text()

        replanned = plan_manually()
        assert "trial" not in list_notice_codes(replanned)
        assert list_statuses() == ["trial", "superseded", "record"]
        assert "is SUPERSEDED" in Path(scheduled.directory, "report.html").read_text()

        adopted = run_command("adopt", trial["run_dir"][-6:], "--reason", "no risk", "--json").json
        assert replanned["run_dir"].endswith(adopted["former"])
        assert list_statuses() == ["record", "superseded", "superseded"]
        service.advance_to(madrid(MONDAY + 6 * DAY, "10:00"))
        assert desk.get_record("run", MONDAY + WEEK).manifest["carried_from"] == trial["run_dir"]

        undone = run_command("adopt", "--undo", trial["run_dir"])
        assert f"the plan for the week of {MONDAY + WEEK} built on" in undone.err
        assert list_statuses() == ["trial", "superseded", "record", "record"]
        assert "no longer counts" in (tmp_path / "vpp-store/index.html").read_text()
        assert run_command("verify").code == 0


def test_corrupt_run_is_reported_skipped_and_kept(tmp_path, scheduler):
    now = madrid(MONDAY + 2 * WEEK - DAY, "11:00")
    with open_service(tmp_path, now, scheduler=scheduler) as service:
        desk = service.desk
        span = "--from", MONDAY - WEEK, "--to", MONDAY, "--no-weekly-pages", "--no-server"
        backfill = "backfill", desk.plant, *span, "--scheduler", scheduler, "--json"
        weeks = service.run_command(*backfill).json["weeks"]
        first, second = (Path(week["run_dir"]) for week in weeks)
        paths = first / "manifest.json", second / "dispatch.parquet"
        truncated = {path: path.read_bytes()[:200] for path in paths}
        for path, content in truncated.items():
            path.write_bytes(content)

        verified = service.run_command("verify")
        listed = service.run_command("runs", "--json")
        assert verified.code == 1
        assert len(listed.json["damaged"]) == 2
        assert all(str(path) in verified.out and str(path) in listed.err for path in truncated)

        weeks = service.run_command(*backfill).json["weeks"]
        assert [week["status"] for week in weeks] == ["planned", "planned"]
        assert "damaged-run" in list_notice_codes(load_run(weeks[1]["run_dir"]).manifest)

        # With the newest plan corrupt, the schedule replans that week before the later ones.
        for monday in (MONDAY - WEEK, MONDAY):
            options = "--week", monday, "--no-server", "--scheduler", scheduler, "--json"
            plan = service.run_command("plan", desk.plant, *options).json
        Path(plan["run_dir"], "plan.parquet").unlink()
        service.start()
        service.run_until_idle()
        assert desk.get_alerts("ready", "run", MONDAY + 2 * WEEK)
        chain = [desk.get_record("run", MONDAY + index * WEEK) for index in range(-1, 3)]
        assert [run.manifest["carried_from"] for run in chain[1:]] == [
            run.directory for run in chain[:-1]
        ]
        assert {path: path.read_bytes() for path in truncated} == truncated

        Path(chain[-1].directory, "plan.parquet").unlink()
        service.start()
        assert desk.get_alerts("damaged", "run", MONDAY + 2 * WEEK)
        assert service.launcher.list_states("run")[-1] == "SCHEDULED"
