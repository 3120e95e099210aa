"""Day-ahead orders written straight into a store, with empty tables."""

import pandas as pd

from storage.store.catalogue import update_index
from storage.store.reader import Record
from storage.store.runs import create_run_id
from storage.store.schemas import ORDER_TABLES


def store_orders(store, plant, day, **manifest):
    """Store and index scheduled orders for `day`, and return their directory."""
    defaults = {
        "kind": "orders",
        "id": create_run_id(),
        "plant": plant,
        "day": str(day),
        "issue_time": f"{day}T00:00:00+00:00",
        "role": "scheduled",
        "risk": "mean",
        "synthetic": False,
        "warnings": [],
        "settings": {},
        "weekly_run": None,
        "carried_from": None,
    }
    directory = store.save(
        Record(defaults | manifest, dict.fromkeys(ORDER_TABLES, pd.DataFrame())), {}
    )
    update_index(store, "orders", plant)
    return directory
