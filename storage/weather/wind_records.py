"""Record format and column names shared by the wind readers."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import pandas as pd

from vpp_models.notices import Notice

# `site` is an index into the requested sites; `run` is NaT if the file does not give it.
KEYS = ["site", "run", "height_m", "member", "time"]
# `component` is u, v or speed. Of two values for one key, the lower `rank` is used.
COLUMNS = [*KEYS, "component", "rank", "value"]
_SPEED = (
    r"(?:(?:mean|avg|average)_)?(?:(?:wind_?)?(?:speed|spd)|ws|si|wspd|"
    r"vel(?:ocidade?)?(?:_media)?(?:_(?:del?_|do_)?vi?ento)?|vi?ento)(?:_(?:mean|avg|media))?"
)
_WIND_COLUMN_NAME = re.compile(
    rf"(?:(?P<before>\d{{1,3}})m?_?)?(?:(?P<speed>{_SPEED})|(?:wind_)?(?P<part>u|v)"
    r"(?:_component_of_wind)?)(?:_?(?:at_|a_)?(?P<after>\d{1,3})(?:_?m(?!_(?:per_)?s))?)?"
    r"(?:_member_?(?P<member>\d{1,4}))?"
    r"(?:_(?:m_?(?:per_)?s(?:_?1)?|km_?(?:per_)?h|kph|kn|kts?|knots|nudos|mp_?h|ft_s))?"
)


class WindElsewhere(str):
    """Entry of `WindRecords.instead` that describes wind for another area or farm."""


class NotWind(str):
    """Entry of `WindRecords.instead` that describes a quantity unrelated to wind."""


def build_wind_frame(rows: pd.DataFrame | list[tuple[object, ...]]) -> pd.DataFrame:
    """Convert `rows` of `COLUMNS` to a frame with the dtypes of `WindRecords`, and UTC times."""
    frame = pd.DataFrame(rows, columns=COLUMNS)
    for name in ("run", "time"):
        frame[name] = pd.to_datetime(frame[name], utc=True).dt.as_unit("us")
    dtypes = {"site": int, "height_m": float, "member": int, "rank": int, "value": float}
    return frame.astype(dtypes)


@dataclass(frozen=True)
class WindRecords:
    """Wind of one file in m/s, as `rows` with the `COLUMNS`.

    `instead` describes the file's other contents, for errors. `corruption` describes any
    truncation or corruption. `declared_members` is the ensemble size in its headers, or 0.
    """

    source: str
    rows: pd.DataFrame
    instead: tuple[str, ...] = ()
    notes: tuple[Notice, ...] = ()
    corruption: str | None = None
    declared_members: int = 0
    synthetic: bool = False
    credits: frozenset[str] = field(default_factory=frozenset)


class WindColumn(NamedTuple):
    """Wind `component` (u, v or speed) of a column, with any height and member in its name."""

    component: str
    height_m: float | None
    member: int | None


def parse_wind_column(name: str) -> WindColumn | None:
    """Parse the normalized column `name`, or return None if it is not a wind column.

    >>> parse_wind_column("wind_speed_100m_member07_km_h")
    WindColumn(component='speed', height_m=100.0, member=7)
    >>> parse_wind_column("wind_u_10m"), parse_wind_column("wind_gusts_10m")
    (WindColumn(component='u', height_m=10.0, member=None), None)
    """
    match = _WIND_COLUMN_NAME.fullmatch(name)
    if not match:
        return None
    height = match["before"] or match["after"]
    return WindColumn(
        match["part"] or "speed",
        float(height) if height else None,
        int(match["member"]) if match["member"] else None,
    )
