"""Record types returned by the price parsers, and market calendar functions."""

from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from functools import cache
from typing import Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from vpp_models.base import Floats, Ints
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice

Zone = Literal["ES", "PT"]
DAY_AHEAD = "day-ahead"
# ESIOS indicator ids, which other tables also use.
INDICATORS = {
    DAY_AHEAD: 600,
    **{f"intraday-{session}": 611 + session for session in range(1, 8)},
    "imbalance-up": 686,
    "imbalance-down": 687,
}
RETAIL_TARIFF_INDICATOR = 1001
GEO_IDS: dict[Zone, tuple[int, ...]] = {"ES": (3, 8741), "PT": (1,)}  # 8741 is mainland Spain
DAY_AHEAD_QUARTER_HOURS_FROM = date(2025, 10, 1)
INTRADAY_QUARTER_HOURS_FROM = date(2025, 3, 19)
# Exceeds every Iberian market limit, so it indicates a wrong unit or a placeholder.
PRICE_SANITY_LIMIT_EUR_PER_MWH = 9999.0


def get_quarter_hours_from(market: str) -> date:
    """Return the first day on which the auction `market` traded quarter-hours."""
    if market.startswith("intraday"):
        return INTRADAY_QUARTER_HOURS_FROM
    return DAY_AHEAD_QUARTER_HOURS_FROM if market == DAY_AHEAD else date(2200, 1, 1)


@cache
def get_day_start_minute(day: date) -> int:
    """Return the start of `day` in Unix epoch minutes. Portugal also trades in Madrid time."""
    return int(datetime.combine(day, time(), ZoneInfo(MARKET_TIMEZONE)).timestamp()) // 60


def count_day_minutes(day: date) -> int:
    """Return the length of `day` in minutes, accounting for DST changes."""
    return get_day_start_minute(day + timedelta(days=1)) - get_day_start_minute(day)


def convert_epoch_minutes(minutes: Ints) -> pd.DatetimeIndex:
    """Convert Unix epoch `minutes` to UTC timestamps."""
    return pd.DatetimeIndex((60_000_000 * minutes).astype("datetime64[us]"), tz="UTC")


def to_market_days(times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Return the market day of each of `times`, as a timezone-naive date."""
    return times.tz_convert(MARKET_TIMEZONE).tz_localize(None).normalize()


def format_days(days: list[date], max_entries: int = 12) -> str:
    """Format `days` as at most `max_entries` dates or ranges of consecutive dates."""
    spans: list[list[date]] = []
    for day in sorted(set(days)):
        if spans and day - spans[-1][1] == timedelta(days=1):
            spans[-1][1] = day
        else:
            spans.append([day, day])
    entries = [str(first) if first == last else f"{first} to {last}" for first, last in spans]
    listed = ", ".join(entries[:max_entries])
    return (
        f"{listed} and {len(entries) - max_entries} more" if len(entries) > max_entries else listed
    )


@dataclass(frozen=True)
class Defect:
    """An unreliable day in a file. `day` is None if the date itself is unreadable.

    A `known` defect is a publisher error and counts as a gap; any other is bad input.
    """

    day: date | None
    message: str
    known: bool = False

    @property
    def notice(self) -> Notice:
        """Notice for a run that continues without the day."""
        return Notice(Code.FILE_DAMAGED, self.message)


class FormatDescription(NamedTuple):
    """Description of a price file's format, for the parse summary."""

    columns: tuple[str, ...] = ()
    clock: str = f"periods from midnight in {MARKET_TIMEZONE}"
    unit: str = "EUR/MWh"
    zone_source: str = "by its layout"


@dataclass(frozen=True)
class PriceRecords:
    """Prices of one file and market. `start_minute` is in Unix epoch minutes.

    If several files have a `revision` of one day, the highest overrides the others.
    """

    source: str
    market: str
    start_minute: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    length_minutes: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    price_eur_per_mwh: Floats = field(default_factory=lambda: np.empty(0))
    defects: tuple[Defect, ...] = ()
    notes: tuple[Notice, ...] = ()
    revision: int | None = None
    synthetic: bool = False
    form: FormatDescription = field(default_factory=FormatDescription)

    def filter_periods(self, mask: NDArray[np.bool_]) -> Self:
        """Return the records of the periods that are set in `mask`."""
        return replace(
            self,
            start_minute=self.start_minute[mask],
            length_minutes=self.length_minutes[mask],
            price_eur_per_mwh=self.price_eur_per_mwh[mask],
        )
