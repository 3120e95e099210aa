"""Weekly plans written straight into a store, with no solve behind them."""

import numpy as np
import pandas as pd

from storage.store.reader import Record
from storage.store.runs import create_run_id
from storage.store.schemas import RUN_TABLES
from vpp_models import Horizon


def _build_table(name, columns):
    """Build a stored table with these columns, and nulls in the others."""
    return pd.DataFrame(columns).reindex(columns=RUN_TABLES[name].names).astype(object)


def store_plan(
    store, settings, monday, *, on=None, means=None, sell_mw=0, plant=None, minutes=60, **manifest
):
    """Store a plan of the week, issued on schedule unless `manifest` says otherwise.

    `on` has each unit's hourly status, by default off. `means` has series of the mean dispatch by
    asset and quantity; by default a unit runs at its least output and a store keeps its level.
    `sell_mw` is signed of each contract. Returns the folder.
    """
    plant = plant or settings.plant
    week = Horizon.week(monday, settings.timezone, minutes)
    on = {unit.name: [0] * week.hours for unit in plant.thermal} | (on or {})
    series = {
        (unit.name, "net_mw"): unit.min_power_mw * np.array(on[unit.name])[week.hour_of_period]
        for unit in plant.thermal
    }
    for asset in plant.declared_assets:
        for level in asset.storage_levels:
            series[asset.name, level.quantity] = level.opening(asset)
    series |= means or {}

    def spread(name, series):
        parts = [
            _build_table(
                name, {"asset": asset, "quantity": quantity, "time": week.times, "mean": mean}
            )
            for (asset, quantity), mean in series.items()
        ]
        return pd.concat(parts) if parts else pd.DataFrame()

    forecast = {(farm.name, "available_mw"): 0.0 for farm in plant.renewables}
    hour_starts = week.times[week.hour_edges[:-1]]
    statuses = [
        {"unit": name, "time": time, "on": int(is_on)}
        for name, hourly in on.items()
        for time, is_on in zip(hour_starts, hourly, strict=True)
    ]
    blocks = [row for contract in plant.contract for row in contract.block_rows(sell_mw)]
    tables = {name: pd.DataFrame() for name in RUN_TABLES} | {
        "plan": _build_table("plan", {"period_minutes": [minutes], "expected_profit_eur": [0.0]}),
        "commitment": _build_table("commitment", statuses),
        "contracts": _build_table("contracts", blocks),
        "forecast": spread("forecast", {("market", "price_eur_per_mwh"): 60.0} | forecast),
        "dispatch": spread("dispatch", series),
    }
    defaults = {
        "kind": "run",
        "id": create_run_id(),
        "plant": settings.name,
        "week": str(monday),
        "issue_time": settings.schedule.issue_time(monday, settings.timezone).isoformat(),
        "scheduled": False,
        "synthetic": False,
        "warnings": [],
        "fingerprint": "made by hand",
        "settings": settings.model_dump(mode="json") | plant.model_dump(mode="json"),
    }
    return store.save(Record(defaults | manifest, tables), {})
