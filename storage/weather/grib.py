"""Message-by-message extraction of site wind from GRIB 1 and 2.

cfgrib's whole-file datasets cannot hold control and perturbed members together, drop heights, and
decode every field to give one point. Its message stream does none of that, and writes no index.
"""

import mmap
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import cfgrib
import eccodes
import numpy as np

from storage.files import InputFile
from storage.weather.grib_members import Member, iterate_members, parse_packed_members
from storage.weather.grids import Site, Stencil, locate_site
from storage.weather.wind_records import NotWind, WindRecords, build_wind_frame
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

# ecCodes keeps multi-field state for the whole process.
ECCODES_LOCK = threading.RLock()
# In GRIB2's table 1.3, these production statuses are test and research products.
SYNTHETIC_STATUS = 2
GRIB2_COMPONENTS = ("speed", "u", "v")  # parameters 1 to 3 of table 4.2, momentum
HEIGHT_ABOVE_GROUND = 103  # table 4.5
MISSING_OCTET = 255  # a one-byte key with no value; as the centre, no real one
RADIATION = "ssrd"  # surface solar radiation downwards, in J/m2 since the run's start
_MAX_INSTANT_TEMPLATE = 1  # table 4.0: a value at one time, of a forecast or of one member
_WIND_AT_HEIGHT = {
    "discipline": 0,  # meteorology
    "parameterCategory": 2,  # momentum
    "typeOfFirstFixedSurface:int": HEIGHT_ABOVE_GROUND,
}
_END_SEARCH_BYTES = 4096
_GRIDS_IN_ROWS = ("regular_ll", "regular_gg", "reduced_ll", "reduced_gg")
_AT_HEIGHT = re.compile(r"(\d+)(u|v|si)")


class Field(NamedTuple):
    """Identity of one message: a wind component, or `RADIATION` at height 0."""

    run: datetime
    height_m: float
    member: int
    time: datetime
    component: str


def parse_grib_time(day: int, time_of_day: int) -> datetime:
    """Convert GRIB's integers `day` (YYYYMMDD) and `time_of_day` (HHMM) to a UTC datetime."""
    return datetime(
        day // 10000, day // 100 % 100, day % 100, time_of_day // 100, time_of_day % 100, tzinfo=UTC
    )


def _identify_grib2_wind(message: Mapping[str, Any]) -> tuple[float, str] | None:
    """Return the height and component if the GRIB2 codes of `message` denote wind, else None."""
    parameter = message["parameterNumber"]
    if message["productDefinitionTemplateNumber"] > _MAX_INSTANT_TEMPLATE:
        return None
    if not 1 <= parameter <= len(GRIB2_COMPONENTS):
        return None
    if {key: message[key] for key in _WIND_AT_HEIGHT} != _WIND_AT_HEIGHT:
        return None
    height_m = message["level"]
    return (float(height_m), GRIB2_COMPONENTS[parameter - 1]) if height_m > 0 else None


def _identify_quantity(message: Mapping[str, Any]) -> tuple[float, str] | str:
    """Return the height and component of a wind message, or a description of any other."""
    # Reading GRIB2's numeric codes is twenty times faster than reading ecCodes' shortName.
    if message["edition"] == 2 and (wind := _identify_grib2_wind(message)):
        return wind
    name = message["shortName"]
    if at_height := _AT_HEIGHT.fullmatch(name):
        return float(at_height[1]), at_height[2].replace("si", "speed")
    if name not in ("u", "v", "ws"):
        if "gust" in message["name"].casefold():
            return f"gusts ({name}), which are not the mean wind"
        return NotWind(f"{name} (no wind)")
    level_type = message["typeOfLevel"]
    if level_type == "heightAboveGround" and message["level"] > 0:
        return float(message["level"]), name.replace("ws", "speed")
    if level_type.startswith("isobaric"):
        level_type = "pressure"
    return f"{name} on {level_type} levels, not at a height above ground"


def is_derived(message: Mapping[str, Any]) -> bool:
    """Return whether `message` holds an ensemble statistic, such as the mean or spread."""
    return message.get("dataType") in ("em", "es") or message.get("derivedForecast") is not None


def is_synthetic(message: Mapping[str, Any]) -> bool:
    """Return whether `message` has the synthetic marker that `encode_wind` sets."""
    is_test = message.get("productionStatusOfProcessedData") == SYNTHETIC_STATUS
    return bool(is_test and message["centre:int"] == MISSING_OCTET)


def identify_wind(message: Mapping[str, Any]) -> Field | str:
    """Return the wind field of `message`, or a description of its content if it has none."""
    quantity = _identify_quantity(message)
    if isinstance(quantity, str):
        return quantity
    height_m, component = quantity
    if is_derived(message):
        return f"the ensemble mean or spread of {message['shortName']}, which is not a member"
    return Field(
        parse_grib_time(message["dataDate"], message["dataTime"]),
        height_m,
        int(message.get("number") or 0),
        parse_grib_time(message["validityDate"], message["validityTime"]),
        component,
    )


def identify_radiation(message: Mapping[str, Any]) -> Field | str:
    """Return the `ssrd` field of a member's `message`, or a description if it has none."""
    is_wind = message["edition"] == 2 and _identify_grib2_wind(message)
    if is_wind or message["shortName"] != RADIATION or is_derived(message):
        return "no member's ssrd"
    return Field(
        parse_grib_time(message["dataDate"], message["dataTime"]),
        0.0,
        int(message.get("number") or 0),
        parse_grib_time(message["validityDate"], message["validityTime"]),
        RADIATION,
    )


def is_accumulated_from_start(message: Mapping[str, Any]) -> bool:
    """Return whether the accumulation in `message` starts at the start of its run."""
    return bool(message["startStep:int"] == 0)


def decode_values(message: cfgrib.Message, points: Any) -> Floats:
    """Decode the values of `message` at the grid indices `points`; NaN for missing values."""
    if isinstance(message, Member):
        values = message.unpack_values(points)
    else:
        values = np.asarray(eccodes.codes_get_values(message.codes_id))[points]
    return np.where(values == message["missingValue"], np.nan, values)


def get_grid_coordinates(message: cfgrib.Message) -> tuple[Floats, Floats]:
    """Return the latitudes and longitudes of the grid points of `message`."""
    return np.atleast_1d(message["latitudes"]), np.atleast_1d(message["longitudes"])


class SiteSampler:
    """Interpolator of messages to `sites`. `instead` describes the sites outside the grid."""

    def __init__(self, name: str, sites: Sequence[Site]) -> None:
        self.name = name
        self._sites = sites
        self._stencils: dict[str, dict[int, Stencil]] = {}
        # Dicts used as ordered sets.
        self.instead: dict[str, None] = {}
        self.notes: dict[Notice, None] = {}

    def _get_stencils(self, message: cfgrib.Message) -> dict[int, Stencil]:
        grid = message["md5GridSection"]
        if grid not in self._stencils:
            self._stencils[grid] = self._locate_sites(message)
        return self._stencils[grid]

    def _locate_sites(self, message: cfgrib.Message) -> dict[int, Stencil]:
        """Compute the stencil of each site inside the grid of `message`, by site index."""
        latitudes, longitudes = get_grid_coordinates(message)
        in_rows = message["gridType"] in _GRIDS_IN_ROWS
        notes = []
        if not in_rows:
            text = f"{self.name}: on its {message['gridType']} grid the nearest point is used"
            notes.append(Notice(Code.NEAREST_POINT, text))
        stencils = {}
        for site_index, site in enumerate(self._sites):
            located = locate_site(self.name, latitudes, longitudes, site, notes, in_rows=in_rows)
            if isinstance(located, str):
                self.instead[located] = None
            else:
                stencils[site_index] = located
        self.notes |= dict.fromkeys(notes)
        return stencils

    def values(self, message: cfgrib.Message) -> dict[int, float]:
        """Interpolate `message` to each site inside its grid, by site index."""
        stencils = self._get_stencils(message)
        if not stencils:
            return {}
        points = np.concatenate([stencil.points for stencil in stencils.values()])
        at_points = decode_values(message, points)
        by_site = {}
        first = 0
        for site, stencil in stencils.items():
            end = first + len(stencil.points)
            by_site[site] = float(at_points[first:end] @ stencil.weights)
            first = end
        return by_site


class _WindReader(SiteSampler):
    """Accumulator of one file's wind records."""

    def __init__(self, name: str, sites: Sequence[Site]) -> None:
        super().__init__(name, sites)
        self._forecasts: list[tuple[Any, ...]] = []
        self._analyses: list[tuple[Any, ...]] = []
        self._declared_members = 0
        self._synthetic = False
        self._from_ecmwf = False

    def add(self, message: cfgrib.Message) -> None:
        field = identify_wind(message)
        if isinstance(field, str):
            self.instead[field] = None
            return
        values = self.values(message)
        if not values:
            return
        declared = message.get("numberOfForecastsInEnsemble") or 0
        if declared < MISSING_OCTET:
            self._declared_members = max(self._declared_members, declared)
        self._synthetic |= is_synthetic(message)
        self._from_ecmwf |= message["centre"] == "ecmf"
        data_type = message.get("dataType")
        # Where a file has both, the ensemble's own control overrides the single forecast.
        rank = 0 if data_type in ("cf", "pf") else 1
        rows = self._analyses if data_type == "an" else self._forecasts
        rows.extend((site, *field, rank, value) for site, value in values.items())

    def build_records(self, corruption: str | None) -> WindRecords:
        # A series of analyses is one history, and was not known before its last time.
        last_run = max((run for _, run, *_ in self._analyses), default=None)
        history = [(site, last_run, *rest) for site, _, *rest in self._analyses]
        return WindRecords(
            self.name,
            build_wind_frame(self._forecasts + history),
            instead=tuple(self.instead),
            notes=tuple(self.notes),
            corruption=corruption,
            declared_members=self._declared_members,
            synthetic=self._synthetic,
            credits=frozenset(["ECMWF"] if self._from_ecmwf else []),
        )


def scan_grib(file: InputFile, visit: Callable[[cfgrib.Message], None]) -> str | None:
    """Call `visit` on each complete message. Return an error message if `file` is corrupt."""
    message_count = 0
    corruption = None
    with file.open_local_path() as path, ECCODES_LOCK:
        try:
            for _, message in cfgrib.FileStream(str(path), errors="raise").items():
                visit(message)
                message_count += 1
        except BadInputError:
            raise
        except (eccodes.GribInternalError, EOFError, KeyError, ValueError) as error:
            corruption = f"message {message_count + 1}: {error}"
        finally:
            eccodes.codes_grib_multi_support_off()
        # ecCodes raises no error if the file is truncated within a message's first bytes.
        if not corruption and not _has_end_mark(path, file.size):
            corruption = f"no end mark after message {message_count}"
    if corruption is None:
        return None
    return f"{file.name} is cut off or damaged ({corruption}); download it again"


def _has_end_mark(path: Path, size_bytes: int) -> bool:
    with path.open("rb") as stream:
        stream.seek(max(size_bytes - _END_SEARCH_BYTES, 0))
        return stream.read().rstrip(b"\0\r\n ").endswith(b"7777")


def _read_by_families(file: InputFile, sites: Sequence[Site]) -> WindRecords | None:
    """Read a valid, simply packed ensemble by the fast path; None for any other file."""
    reader = _WindReader(file.name, sites)
    with (
        # `scan_grib` then hits the same error, and reports it.
        suppress(eccodes.GribInternalError, KeyError, ValueError, OSError),
        file.open_local_path() as path,
        path.open("rb") as stream,
        mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ECCODES_LOCK,
    ):
        if messages := parse_packed_members(content):
            for message in iterate_members(content, messages):
                if message.get("alternativeRowScanning"):  # ecCodes reorders such values
                    return None
                reader.add(message)
            return reader.build_records(None)
    return None


def read_grib(file: InputFile, sites: Sequence[Site]) -> WindRecords:
    """Read the wind at `sites` from the complete messages of a GRIB `file`."""
    if (records := _read_by_families(file, sites)) is not None:
        return records
    reader = _WindReader(file.name, sites)
    corruption = scan_grib(file, reader.add)
    return reader.build_records(corruption)
