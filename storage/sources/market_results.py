"""The results of one intraday or aFRR market, by series and quarter-hour, from any files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from storage.files import InputFile
from storage.sources.prices.reader import Prices, read_prices
from storage.sources.prices.records import Defect, Zone
from storage.sources.reserve.reader import read_reserve
from storage.tables.parse_options import ParseOptions
from vpp_models.errors import MissingDataError
from vpp_models.markets.ledger import AFRR, DAY_AHEAD, INTRADAY_AUCTIONS
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import ACTIVATION, CAPACITY, ENERGY

# The column of each series in the stored table, and in a user's aFRR table.
COLUMNS = {
    DAY_AHEAD: "day_ahead_eur_per_mwh",
    **{market: f"{market}_eur_per_mwh" for market in INTRADAY_AUCTIONS},
    **dict(zip(CAPACITY, ("capacity_up_eur_per_mw_h", "capacity_down_eur_per_mw_h"), strict=True)),
    **{name: name for name in (*ACTIVATION, *ENERGY)},
}


def get_source_market(market: str) -> str:
    """Return the name by which files and services know `market`.

    >>> get_source_market("ida2"), get_source_market("afrr")
    ('intraday-2', 'afrr')
    """
    return f"intraday-{market[-1]}" if market in INTRADAY_AUCTIONS else market


@dataclass(frozen=True)
class PublishedResults:
    """Everything that the files of one market hold, by series, with no issue-time cutoff."""

    series: Mapping[str, Prices]

    @cached_property
    def quarters(self) -> pd.DataFrame:
        """A column for each series, by sorted UTC quarter-hour; NaN where there is no result."""
        columns = {name: prices.get_quarter_hourly() for name, prices in self.series.items()}
        if not columns:
            return pd.DataFrame(index=pd.DatetimeIndex([], dtype="datetime64[us, UTC]"))
        return pd.DataFrame(columns).sort_index()

    @cached_property
    def defects(self) -> list[Defect]:
        """The defects of all series, without repeats."""
        return list(dict.fromkeys(each for part in self.series.values() for each in part.defects))

    @cached_property
    def notices(self) -> list[Notice]:
        """The readers' notices. One directory may hold every auction, so that is no remark."""
        notices = dict.fromkeys(each for part in self.series.values() for each in part.notes)
        return [notice for notice in notices if notice.code is not Code.OTHER_MARKETS]

    def list_sources(self, start: pd.Timestamp, end: pd.Timestamp) -> set[str]:
        """Return the names of the files with a value that starts from `start` until `end`."""
        sources: set[str] = set()
        for prices in self.series.values():
            first, stop = prices.periods.index.searchsorted([start, end])
            sources.update(prices.periods["source"].iloc[first:stop].unique(), prices.other_sources)
        return sources

    def is_synthetic(self, sources: set[str]) -> bool:
        """Return whether any file in `sources` is labelled as synthetic."""
        return any(prices.synthetic_sources & sources for prices in self.series.values())


def read_market_results(
    files: Sequence[InputFile], market: str, zone: Zone, parse_options: ParseOptions
) -> PublishedResults:
    """Read `market`, one of ida1, ida2, ida3 and afrr. Files with no values give no results."""
    try:
        if market == AFRR:
            return PublishedResults(read_reserve(files, zone, parse_options))
        prices = read_prices(files, zone, get_source_market(market), parse_options)
    except MissingDataError:
        return PublishedResults({})
    return PublishedResults({market: prices})
