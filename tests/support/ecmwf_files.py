"""GRIB messages and index lines as ECMWF publishes them, made by ecCodes and not by our writer.

The keys follow real files of the open data and of TIGGE: MARS labels, ecCodes' own parameter
numbers, CCSDS packing, and global grids that begin at longitude 180.
"""

from functools import cache

import eccodes
import numpy as np

from storage.weather.grib import ECCODES_LOCK

_PARAMETER_IDS = {"10u": 165, "10v": 166, "100u": 228246, "100v": 228247, "ssrd": 169}
_PRODUCT_TYPES = {"fc": 1, "cf": 3, "pf": 4}  # GRIB2's table 1.4
# North, west, south, east and the step, in degrees.
AROUND_THE_FARM = (45, -6, 38, 3, 1)
GLOBAL_0P4 = (90, -180, -90, 179.6, 0.4)
GLOBAL_0P25 = (90, -180, -90, 179.75, 0.25)


def get_expected_u(member, step_h):
    """Return the wind speed in m/s of the stand-ins' messages at longitude -1.1."""
    return 4 + member / 10 + np.sin(step_h / 20)


def _build_axes(grid):
    north, west, south, east, step = grid
    rows = round((north - south) / step) + 1
    return rows, np.linspace(west, east, round((east - west) / step) + 1)


@cache
def _build_template(name, kind, grid):
    north, west, south, east, step = grid
    rows, longitudes = _build_axes(grid)
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    keys = {
        "tablesVersion": 33,
        "setLocalDefinition": 1,
        "marsClass": "od",
        "marsStream": "oper" if kind == "fc" else "enfo",
        "marsType": kind,
        "typeOfProcessedData": _PRODUCT_TYPES[kind],
        # The single forecast has no member's number. Radiation is over a span of time.
        "productDefinitionTemplateNumber": {False: (1, 0), True: (11, 8)}[name == "ssrd"][
            kind == "fc"
        ],
        "paramId": _PARAMETER_IDS[name],
        "Ni": len(longitudes),
        "Nj": rows,
        "latitudeOfFirstGridPointInDegrees": float(north),
        "latitudeOfLastGridPointInDegrees": float(south),
        "longitudeOfFirstGridPointInDegrees": float(west % 360),
        "longitudeOfLastGridPointInDegrees": float(east % 360),
        "iDirectionIncrementInDegrees": float(step),
        "jDirectionIncrementInDegrees": float(step),
    }
    if kind != "fc":
        keys["numberOfForecastsInEnsemble"] = 51
    for key, value in keys.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_values(handle, np.arange(float(rows * len(longitudes))))
    eccodes.codes_set(handle, "packingType", "grid_ccsds")
    return handle


def encode_published_message(run, step_h, member, name, kind=None, grid=AROUND_THE_FARM):
    """Encode one message. v is 0, u rises eastward, and ssrd is 200 W/m2 throughout."""
    kind = kind or ("pf" if member else "cf")
    rows, longitudes = _build_axes(grid)
    row = get_expected_u(member, step_h) + 0.1 * (longitudes.clip(-10, 10) + 1.1)
    if name == "ssrd":
        row = np.full(len(longitudes), 200.0 * 3600 * step_h)
    keys = {
        "dataDate": int(f"{run:%Y%m%d}"),
        "dataTime": int(f"{run:%H%M}"),
        "endStep" if name == "ssrd" else "forecastTime": step_h,
        "bitsPerValue": 24,
    }
    if kind != "fc":
        keys["perturbationNumber"] = member
    with ECCODES_LOCK:
        handle = _build_template(name, kind, grid)
        for key, value in keys.items():
            eccodes.codes_set(handle, key, value)
        eccodes.codes_set_values(handle, np.tile(row * (name[-1] != "v"), rows))
        return eccodes.codes_get_message(handle)


def build_index_entry(run, step_h, member, name, kind, *, renamed=False):
    """Build an index line without its byte range. Every value is a string.

    `renamed` lists 100 m wind as cycle 50r2 will. A name such as `u100hPa` is on a pressure level.
    """
    level = {"levtype": "sfc", "param": name}
    if name.endswith("hPa"):
        level = {"levelist": name[1:-3], "levtype": "pl", "param": name[0]}
    elif renamed and name.startswith("100"):
        level = {"levelist": "100", "levtype": "hl", "param": name[-1]}
    return {
        "domain": "g",
        "date": f"{run:%Y%m%d}",
        "time": f"{run:%H%M}",
        "expver": "0001",
        "class": "od",
        "type": kind,
        "stream": "oper" if kind == "fc" else "enfo",
        "step": str(step_h),
        **({"number": str(member)} if kind == "pf" else {}),
        **level,
    }
