"""Convert data that earlier releases stored to the current format.

Manifests and tables are migrated in memory, after checksum verification. Their files are never
rewritten. `tests/storage/store/test_migrations.py` opens a store of each release.
"""

import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from storage.sources.downloads.settings import get_default_cache_directory
from storage.store.kinds import ORDERS, PLAN, REPLAY, SCORE, SEASON, get_kind
from vpp_models.notices import Code, Notice

# Sections that a stored plan holds as the plant file gave them, without the week's state.
_COMPARABLE_SECTIONS = ("risk", "saa", "prices", "wind_model")


def migrate_manifest(manifest: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a verified manifest with each key that its release did not write."""
    kind = get_kind(manifest["kind"])
    defaults: dict[str, Any] = {
        "source_digest": None,
        "flow_run_id": None,
        "page_form": 1,
        "inputs": [],
        "read_as": {},
        "notices": [Notice(Code.UNCLASSIFIED, text).as_row() for text in manifest["warnings"]],
    }
    if kind.period_key:
        # These roles keep the order of 0.1: the newest scheduled run, or else the newest run.
        defaults["role"] = "scheduled" if manifest.get("scheduled") else "by-hand"
    if kind is PLAN:
        defaults |= {"terminal_value_eur": 0.0, "daily_policy": None}
        defaults["needs_signing"] = False  # until 0.2, a plan of record's contracts counted
    if kind is ORDERS:
        defaults |= {"expected_market_cash_eur": None, "earlier_market_cash_eur": {}}
        defaults |= {"collateral_eur": None, "rejection_cost_eur": {}}
    if kind is SEASON:
        defaults |= {"targets_as_of": {}, "curve_is_dated": False}
    if kind is SCORE:
        defaults |= {"day_ahead": False, "quarter_hours": False}
    return defaults | dict(manifest)


def build_missing_tables(
    manifest: Mapping[str, Any], names: Iterable[str]
) -> dict[str, pd.DataFrame]:
    """Return an empty table for each of `names` that was added after the record was stored."""
    schemas = get_kind(manifest["kind"]).tables
    return {
        name: schemas[name].empty_table().to_pandas()
        for name in names
        if name in schemas and f"{name}.parquet" not in manifest["files"]
    }


def migrate_table(manifest: Mapping[str, Any], name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return the table `name` with each column that its release did not write."""
    if manifest["kind"] in (ORDERS.name, REPLAY.name) and name == "orders":
        return table if "market" in table else table.assign(market="day-ahead")
    if manifest["kind"] == PLAN.name and name == "commitment" and "probability" not in table:
        return table.assign(probability=table["on"].astype(float))
    if manifest["kind"] == PLAN.name and name == "contracts" and "commodity" not in table:
        return table.assign(commodity="power", signed_tonnes=0.0)
    if manifest["kind"] == REPLAY.name and name == "ledger" and "intraday_eur" not in table:
        return table.assign(intraday_eur=0.0, afrr_capacity_eur=0.0, afrr_energy_eur=0.0)
    return table


def migrate_alert(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Add `first_period` and `last_period` to a journaled alert of 0.2, which has only the text."""
    first, _, last = (entry["period"] or "").partition(" to ")
    return {"first_period": first or None, "last_period": last or None, **entry}


def estimate_backfill_cash(weeks: pd.DataFrame, profit_column: str) -> pd.Series[float]:
    """Estimate a strategy's weekly cash in a 0.1 backfill, which has no table `books`.

    Only the plan's water credit was stored, so it is subtracted from every strategy's profit.
    """
    return weeks[profit_column] - weeks["water_credit_eur"]


def check_season_targets(manifest: Mapping[str, Any]) -> list[Notice]:
    """Return a warning if a season's targets are those of 0.1, which stored no `targets_as_of`."""
    if manifest["targets_as_of"]:
        return []
    text = (
        f"the season run {manifest['id']} is of release 0.1, whose targets are WRONG from about "
        "the middle of a month: they took the next month's price and inflow. Run vpp season again"
    )
    return [Notice(Code.CHECK_INPUT, text)]


def diff_scheduled_settings(
    manifests: Iterable[Mapping[str, Any]], settings: Mapping[str, Any]
) -> list[str]:
    """List the sections of `settings` that differ from the first scheduled plan in `manifests`.

    This replaces the journal's record of the schedule, which a store that 0.1 served lacks.
    """
    for manifest in manifests:
        if manifest.get("scheduled"):
            return [
                section
                for section in _COMPARABLE_SECTIONS
                if any(
                    settings[section].get(key, value) != value
                    for key, value in manifest["settings"][section].items()
                )
            ]
    return []


def migrate_state_directory(state_directory: Path) -> None:
    """Move a remote store's state directory out of the download cache, where 0.1 kept it."""
    old_directory = get_default_cache_directory() / "stores" / state_directory.name
    if old_directory.is_dir() and not state_directory.exists():
        # A copy between file systems can be interrupted, so the atomic rename comes last.
        partial_directory = state_directory.with_name(f"{state_directory.name}.partial")
        shutil.copytree(old_directory, partial_directory, dirs_exist_ok=True)
        partial_directory.rename(state_directory)
        shutil.rmtree(old_directory, ignore_errors=True)
