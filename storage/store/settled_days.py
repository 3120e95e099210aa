"""The latest settlement of each day, which the newest settlement run holds as one table."""

from typing import NamedTuple

import pandas as pd

from storage.store.catalogue import list_indexed_runs
from storage.store.filesystem import CorruptionError
from storage.store.kinds import SETTLEMENT
from storage.store.reader import load_run
from storage.store.runs import RunStore
from vpp_models.notices import Code, Notice


class SettledDays(NamedTuple):
    """The table `to_date`, the directory of its run, and a notice for each newer, invalid run."""

    table: pd.DataFrame
    directory: str | None
    notices: list[Notice]


def read_settled_days(store: RunStore, plant: str) -> SettledDays:
    """Read `to_date` from the newest intact settlement of `plant`. It is empty if there is none."""
    notices: list[Notice] = []
    for run in reversed(list_indexed_runs(store, SETTLEMENT.name, plant)):
        if not (corruption := run.load_manifest().corruption):
            try:
                table = load_run(run.directory, "to_date").tables["to_date"]
                return SettledDays(table, run.directory, notices)
            except CorruptionError as error:
                corruption = str(error)
        text = f"a DAMAGED settlement is skipped, so its days must be settled again: {corruption}"
        notices.append(Notice(Code.DAMAGED_RUN, text))
    return SettledDays(SETTLEMENT.tables["to_date"].empty_table().to_pandas(), None, notices)
