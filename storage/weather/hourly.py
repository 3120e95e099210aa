"""Aggregation of measurements from several files into one hourly series."""

from collections.abc import Sequence

import pandas as pd

from vpp_models.errors import BadInputError


def compute_hourly_means(parts: Sequence[pd.Series[float]], label: str) -> pd.Series[float]:
    """Concatenate the time-indexed `parts`, and average them by hour.

    A duplicate timestamp raises `BadInputError`, with a message that starts with `label`.
    """
    series = pd.concat(parts)
    repeated = series.index[series.index.duplicated()]
    if repeated.size:
        raise BadInputError(f"{label} has two rows for {repeated[0]}; remove one")
    return series.groupby(pd.DatetimeIndex(series.index).floor("h")).mean()
