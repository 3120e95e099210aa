"""The chart specification from which both pages and static images are rendered.

A chart is panels over one horizontal axis, and a panel is marks in one unit. A page shows one with
`render_page(template, charts={"cash": chart})` and, in the template, `{{ figure("cash") }}`:

>>> cash = Mark("line", "Cash", ["2025-06-09", "2025-06-16"], [120.0, 310.0])
>>> chart = Chart("Cumulative cash", DAYS, [Panel("EUR", [cash], decimals=0)])
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from vpp_models.base import Floats

Values = Any  # a list, an array, a series or an index
Shape = Literal[
    "line",  # through its points
    "dots",
    "bars",  # centred on each x, beside the panel's other bars
    "steps",  # each value holds from its x to the next, and the last until `end`
    "area",  # steps, filled to zero
    "lane",  # steps of 0 and 1, as a row of its own
    "level",  # a horizontal rule at each y
    "limit",  # a vertical rule at each x
]


@dataclass(frozen=True)
class Style:
    """A mark's appearance. Dashes and markers distinguish marks without colour."""

    colour: str
    dash: tuple[int, ...] = ()
    marker: str = "circle"


# Okabe and Ito's colours, which stay apart in the common kinds of colour blindness.
BLUE = Style("#0072b2")
ORANGE = Style("#d55e00", (7, 3), "square")
GREEN = Style("#008a64", (2, 2), "triangle")
PURPLE = Style("#b8609a", (8, 3, 2, 3), "diamond")
GREY = Style("#5b6470", (4, 4), "inverted_triangle")
CHOSEN = Style("#111827", (), "star")
_CYCLE = (BLUE, ORANGE, GREEN, PURPLE, GREY)
_MARKERS = 4
_LANE_PX = 40
_AXIS_PX = 30


def get_series_style(number: int) -> Style:
    """Return the style of series `number`. The first twenty differ in greyscale too."""
    color = _CYCLE[number % len(_CYCLE)]
    return Style(color.colour, color.dash, _CYCLE[number % _MARKERS].marker)


@dataclass(frozen=True)
class Axis:
    """A chart's horizontal axis. The label of a time axis is its time zone."""

    kind: Literal["time", "day", "number", "log"]
    label: str = ""
    decimals: int = 0

    def positions(self, values: Values) -> Floats:
        """Convert `values` to numbers. Times and days become seconds since 1970 in UTC."""
        if self.kind in ("number", "log"):
            return np.asarray(values, dtype=float)
        times = pd.to_datetime(pd.Index(values), utc=True)
        return np.asarray(times.tz_localize(None).as_unit("s")).astype(float)


DAYS = Axis("day")


def build_time_axis(timezone: str) -> Axis:
    """Build a time axis that displays `timezone`, whatever the browser's time zone."""
    return Axis("time", timezone)


@dataclass(frozen=True)
class Band:
    """A range around each of a mark's values."""

    label: str
    low: Values
    high: Values


@dataclass(frozen=True)
class Mark:
    """One labelled series. A NaN leaves a gap, and `tags` add a text to each point's reading."""

    shape: Shape
    label: str
    x: Values = ()
    y: Values = ()
    style: Style = BLUE
    end: Any = None
    bands: Sequence[Band] = ()
    tags: Sequence[str] = ()


@dataclass(frozen=True)
class Panel:
    """Marks that share a vertical axis."""

    unit: str
    marks: Sequence[Mark]
    decimals: int = 2
    height_px: int = 220
    is_log: bool = False
    choice: str = ""
    """The entry of the chart's menu under which the panel is shown."""
    y_limits: tuple[float, float] | None = None
    """A value beyond these is drawn at them, and still reads as it is."""
    x_limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Chart:
    """Panels over one axis. If their choices differ, a menu shows one choice at a time."""

    title: str
    axis: Axis
    panels: Sequence[Panel]
    note: str = ""

    @property
    def choices(self) -> list[str]:
        """The entries of the menu. The first is shown at the start, and in a still image."""
        return list(dict.fromkeys(panel.choice for panel in self.panels))


def build_fan(label: str, spread: pd.DataFrame, end: pd.Timestamp, style: Style = BLUE) -> Mark:
    """Plot each period's mean until `end`, with the central 90% and 50% of scenarios."""
    bands = [Band("90%", spread["q05"], spread["q95"]), Band("50%", spread["q25"], spread["q75"])]
    return Mark("steps", label, spread["time"], spread["mean"], style, end, bands)


def build_lane_panel(unit: str, marks: Sequence[Mark]) -> Panel:
    """Build a panel with a labelled row for each of `marks`, whose shape is `lane`."""
    return Panel(unit, marks, decimals=0, height_px=_AXIS_PX + _LANE_PX * len(marks))


def get_period_end(times: Values) -> pd.Timestamp:
    """Return the end of the last of the evenly spaced periods that start at `times`."""
    starts = pd.DatetimeIndex(times).unique().sort_values()
    return pd.Timestamp(starts[-1] + (starts[1] - starts[0]))
