"""The webhook alert of a backfill."""

import json

import pytest

from tests.support.commands import vpp
from tests.support.served import DAY, MONDAY, madrid, open_desk


@pytest.mark.slow
def test_backfill_with_failed_weeks_sends_one_summary(tmp_path, joined, scheduler, monkeypatch):
    with open_desk(tmp_path, madrid(MONDAY, "09:00")) as desk:
        for name in ("VPP_CLOCK_FILE", "VPP_WEBHOOK_URL"):
            monkeypatch.setenv(name, desk.environment[name])
        span = "--from", MONDAY - 42 * DAY, "--to", MONDAY - 21 * DAY, "--no-weekly-pages"
        options = "--store", desk.store.location, "--scheduler", scheduler, "--json"
        outcome = vpp("backfill", desk.plant, *span, *options)
        (alert,) = desk.get_alerts()
    result = json.loads(outcome.out)
    # The prices begin ten weeks back, and a plan needs six.
    assert [week["status"] for week in result["weeks"]] == ["failed"] * 2 + ["planned"] * 2
    assert (alert["event"], alert["kind"]) == ("failed", "backfill")
    assert alert["page"] == result["report"]
    assert "2 of 4 weeks are planned" in alert["cause"]
    assert "too little price history" in alert["cause"]
