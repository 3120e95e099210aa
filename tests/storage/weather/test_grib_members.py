"""The fast path for simply packed ensembles returns exactly what ecCodes does."""

from datetime import UTC, datetime, timedelta

import eccodes
import numpy as np
import pandas as pd
import pytest

from storage.files import InputFile
from storage.weather import grib
from storage.weather.grib_writer import encode_wind
from storage.weather.grids import Site

RUN = datetime(2024, 6, 9, tzinfo=UTC)
SITES = [Site(41.6, -1.1), Site(41.05, -0.05), Site(10, 10)]


def write_ensemble(path, scale=1.0, **keys):
    random = np.random.default_rng(3)
    messages = []
    for step_h, member, component in np.ndindex(2, 4, 2):
        field = grib.Field(RUN, 100, member, RUN + timedelta(hours=step_h), "uv"[component])
        values = random.normal(0, 8 * scale, (3, 5)) - 2
        encoded = encode_wind(field, np.linspace(42, 41, 3), np.linspace(-2, 0, 5), values)
        handle = eccodes.codes_new_from_message(encoded)
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set_values(handle, values.ravel())
        messages.append(eccodes.codes_get_message(handle))
        eccodes.codes_release(handle)
    path.write_bytes(b"".join(messages))
    return InputFile.from_path(path)


@pytest.mark.parametrize(
    "packing", [{}, {"bitsPerValue": 11}, {"bitsPerValue": 3}, {"scale": 0.0}, {"scale": 1e9}]
)
def test_fast_path_equals_eccodes_exactly(packing, tmp_path, monkeypatch):
    file = write_ensemble(tmp_path / "wind", **packing)
    actual = grib._read_by_families(file, SITES)
    monkeypatch.setattr(grib, "parse_packed_members", lambda _: None)
    expected = grib.read_grib(file, SITES)
    assert len(expected.rows) == 2 * 16
    pd.testing.assert_frame_equal(actual.rows, expected.rows, check_exact=True)
    assert vars(actual) | {"rows": None} == vars(expected) | {"rows": None}


@pytest.mark.parametrize(
    "keys", [{"packingType": "grid_ccsds"}, {"decimalPrecision": 2}, {"bitmapPresent": 1}]
)
def test_other_packings_use_eccodes(keys, tmp_path):
    file = write_ensemble(tmp_path / "wind", **keys)
    assert grib._read_by_families(file, SITES) is None
    assert len(grib.read_grib(file, SITES).rows) == 2 * 16


@pytest.mark.parametrize("truncated_bytes", [1, 30, 215])
def test_truncated_file_is_reported(truncated_bytes, tmp_path):
    path = tmp_path / "wind"
    write_ensemble(path)
    path.write_bytes(path.read_bytes()[:-truncated_bytes])
    assert "cut off" in grib.read_grib(InputFile.from_path(path), SITES).corruption
