"""The point-in-time query on long-format frames with `time`, `known_at`, `member` and `value`.

The rows that share a `time` and a `known_at` form one version of that time, with a row per
ensemble member. A `known_at` of NaT means known in advance. Only `time` and `known_at` are read;
all columns, the index and the row order are preserved.
"""

import pandas as pd

from storage.clock import is_known


def select_known(rows: pd.DataFrame, as_of: pd.Timestamp | None) -> pd.DataFrame:
    """Return every version known at `as_of`, inclusive. `as_of=None` applies no cutoff."""
    return rows if as_of is None else rows[is_known(rows["known_at"], as_of)]


def select_latest(rows: pd.DataFrame, as_of: pd.Timestamp | None) -> pd.DataFrame:
    """Return the latest version of each `time` known at `as_of`.

    A version replaces all members of the earlier ones, so ensembles of different issues never
    mix. A version known in advance ranks before any dated one.
    """
    known = select_known(rows, as_of)
    latest = known.groupby("time")["known_at"].transform("max")
    return known[latest.isna() | (known["known_at"] == latest)]
