"""Test the point-in-time query against a brute-force loop."""

import numpy as np
import pandas as pd
import pytest

from storage.series.point_in_time import select_known, select_latest

START = pd.Timestamp("2025-03-29 22:00", tz="UTC")
HOURS = pd.date_range(START, periods=6, freq="h")


def generate_rows(seed):
    """Generate `seed` shuffled rows with ties, ragged ensembles and undated versions."""
    rng = np.random.default_rng(seed)
    known_at = HOURS[rng.integers(6, size=seed)].where(rng.random(seed) > 0.2)
    columns = {
        "time": HOURS[rng.integers(4, size=seed)],
        "known_at": known_at,
        "member": rng.choice(["", "1", "2"], seed),
        "value": rng.normal(size=seed),
    }
    return pd.DataFrame(columns, index=rng.permutation(seed))


def is_superseded(row, other):
    if other.time != row.time or pd.isna(other.known_at):
        return False
    return pd.isna(row.known_at) or other.known_at > row.known_at


@pytest.mark.parametrize("seed", range(0, 40, 2))
def test_query_matches_brute_force(seed):
    rows = generate_rows(seed)
    for as_of in [None, START - pd.Timedelta(seconds=1), *HOURS.tz_convert("Europe/Madrid")]:
        known = [
            row
            for row in rows.itertuples()
            if as_of is None or pd.isna(row.known_at) or row.known_at <= as_of
        ]
        latest = [row for row in known if not any(is_superseded(row, other) for other in known)]
        assert select_known(rows, as_of).equals(rows.loc[[row.Index for row in known]])
        assert select_latest(rows, as_of).equals(rows.loc[[row.Index for row in latest]])
