"""Test the monthly series parser."""

import numpy as np
import pandas as pd
import pytest

from storage.series.monthly import read_monthly
from storage.tables.parse_options import ParseOptions


def test_wide_and_long_formats_give_equal_series(tmp_path):
    months = ["Ene", "Feb", "Mar", "Abr", "May", "Jun", "Jul", "Ago", "Sep", "Oct", "Nov", "Dic"]
    wide = tmp_path / "wide.csv"
    wide.write_text(
        f"AÑO;{';'.join(months)}\n2001;NA;{';'.join(f'{n},5' for n in range(11))}\n", "cp1252"
    )
    values = [np.nan, *np.arange(11) + 0.5]
    long = tmp_path / "long.csv"
    pd.DataFrame(
        {"time": pd.date_range("2001-01", periods=12, freq="MS"), "m3s": values, "note": "ok"}
    ).to_csv(long, index=False)
    for path in (wide, long):
        series = read_monthly(path, ParseOptions())[0]
        assert series.index[0] == 2001 * 12
        assert series.tolist() == pytest.approx(values, nan_ok=True)
