"""`vpp bid --to` resumes after an interruption."""

from datetime import timedelta

import pytest

from storage.store.runs import RunStore
from tasks.stages.bid import BidStage
from tests.support.weeks import MONDAY, write_week

SMALL_TREE = """
[bid]
price_scenarios = 2
intraday_scenarios = 1
weather_scenarios = 1
pareto_divisions = 0
"""


class Interruption(BaseException):
    """Abort the command as a signal would: no `except Exception` handles it."""


@pytest.mark.slow
def test_interrupted_range_resumes_without_repeating_days(flow, tmp_path, monkeypatch):
    plant, _, _, *data = write_week(tmp_path, extra=SMALL_TREE)
    tuesday = MONDAY + timedelta(days=1)
    arguments = plant, "--day", MONDAY, "--to", tuesday, *data
    gather_inputs = BidStage.gather_inputs
    days = []

    def interrupt_second_day(stage, window, context):
        days.append(window.delivery_date)
        if len(days) == 2:
            raise Interruption
        return gather_inputs(stage, window, context)

    monkeypatch.setattr(BidStage, "gather_inputs", interrupt_second_day)
    with pytest.raises(Interruption):
        flow("bid", *arguments)
    result = flow("bid", *arguments).json
    assert days == [MONDAY, tuesday, tuesday]
    assert [day["run_dir"] for day in result["days"]] == RunStore(
        tmp_path / "store"
    ).list_directories("bid")
    assert result["totals"]["settled_days"] == 2
