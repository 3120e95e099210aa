"""URL layout and index files of ECMWF open data runs on each mirror."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, NamedTuple

import pandas as pd

from storage.sources.downloads.http import Session, TransientError, is_web_page, strip_credentials
from storage.weather.grib import RADIATION, Field

# Sources disagree on which run between these dates first has `ifs/` in its path.
_IFS_IN_PATH_FROM = pd.Timestamp("2024-02-28", tz="UTC")
_IFS_ALWAYS_IN_PATH_FROM = pd.Timestamp("2024-03-01", tz="UTC")
# Height in metres and component of each downloadable parameter.
_PARAMETERS = {
    "10u": (10.0, "u"),
    "10v": (10.0, "v"),
    "100u": (100.0, "u"),
    "100v": (100.0, "v"),
    RADIATION: (0.0, RADIATION),
}
_FORECAST_TYPES = ("cf", "pf", "fc")  # control, perturbed, and the single forecast
_HEIGHT_LEVEL_TYPES = ("hl", "sfc")  # on "pl", level 100 is 100 hPa


class MessageLocation(NamedTuple):
    """Location of one GRIB message. `byte_range` is (offset, length)."""

    field: Field
    url: str
    byte_range: tuple[int, int]


@dataclass(frozen=True)
class Mirror:
    """One run on one server."""

    session: Session
    root: str
    run: pd.Timestamp
    layout: str

    def index(
        self,
        step: int,
        stream: str,
        *,
        cached: bool = True,
        is_enough: Callable[[list[MessageLocation]], bool] = bool,
    ) -> list[MessageLocation] | None:
        """Return the location of each wind and radiation message; None if the index is missing.

        A cached index may be truncated, so it is used only if `is_enough` accepts it.
        """
        url = self._build_url(step, stream)
        if cached and (entry := self.session.cache.get(_build_index_key(url))):
            _, cached_rows = entry
            locations = self._build_locations(json.loads(cached_rows), url, step)
            if is_enough(locations):
                return locations
        content = self.session.get(f"{url}.index", check=_parse_index)
        if not content:
            return None
        rows = _parse_index(content)
        self.session.cache.put(
            _build_index_key(url), strip_credentials(url), json.dumps(rows).encode()
        )
        return self._build_locations(rows, url, step)

    def _build_url(self, step: int, stream: str) -> str:
        """Build the URL of a step's files, without the extension."""
        kind = "ef" if stream == "enfo" else "fc"
        stem = f"{self.run:%Y%m%d}/{self.run:%H}z/{self.layout}/{stream}/{self.run:%Y%m%d%H}0000"
        return f"{self.root.rstrip('/')}/{stem}-{step}h-{stream}-{kind}"

    def _build_locations(
        self, rows: list[tuple[str, int, int, int]], url: str, step: int
    ) -> list[MessageLocation]:
        run = self.run.to_pydatetime()
        time = run + timedelta(hours=step)
        locations = []
        for parameter, member, offset, length in rows:
            height_m, component = _PARAMETERS[parameter]
            field = Field(run, height_m, member, time, component)
            locations.append(MessageLocation(field, f"{url}.grib2", (offset, length)))
        return locations


def invalidate_indexes(session: Session, locations: list[MessageLocation]) -> None:
    """Delete the cached indexes of `locations`, whose files may have been rewritten."""
    for url in {location.url for location in locations}:
        session.cache.delete_entry(_build_index_key(url.removesuffix(".grib2")))


def _build_index_key(url: str) -> str:
    # An entry holds only the rows of `_PARAMETERS`, so they are part of its key.
    return f"index {strip_credentials(url)} {' '.join(_PARAMETERS)}"


def _normalize_parameter(entry: dict[str, Any]) -> str:
    """Return the legacy parameter name. Cycle 50r2 lists `100u` as `u` at level 100."""
    name: str = entry["param"]
    if name in ("u", "v") and entry.get("levtype") in _HEIGHT_LEVEL_TYPES:
        return f"{entry.get('levelist')}{name}"
    return name


def _parse_index(content: bytes) -> list[tuple[str, int, int, int]]:
    """Parse an index into (parameter, member, offset, length) rows. The control is member 0."""
    if is_web_page(content) or not content.strip():
        raise TransientError("the index is empty or a web page")
    try:
        entries = [json.loads(line) for line in content.splitlines() if line.strip()]
        return [
            (
                _normalize_parameter(entry),
                int(entry.get("number", 0)),
                int(entry["_offset"]),
                int(entry["_length"]),
            )
            for entry in entries
            if _normalize_parameter(entry) in _PARAMETERS and entry["type"] in _FORECAST_TYPES
        ]
    except ValueError, KeyError, TypeError:
        raise TransientError("the index is truncated or malformed") from None


def list_mirrors(session: Session, run: pd.Timestamp) -> list[Mirror]:
    """List each server and directory layout that may hold `run`, in order of preference."""
    layouts = []
    if run >= _IFS_IN_PATH_FROM:
        layouts += ["ifs/0p25"]
    if run < _IFS_ALWAYS_IN_PATH_FROM:
        layouts += ["0p25", "0p4-beta"]
    return [
        Mirror(session, root, run, layout)
        for layout in layouts
        for root in session.settings.ecmwf_urls
    ]
