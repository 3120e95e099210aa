"""Intraday and imbalance prices: loading, spreads and scenarios."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.sources.downloads import esios
from storage.sources.downloads.corrections import VersionSelector
from storage.sources.downloads.http import Progress
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.prices.history import HistoryWindow
from storage.sources.prices.reader import Prices, read_prices
from storage.sources.prices.records import DAY_AHEAD, Zone
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import DownloadResult, LoadResult, compute_checksums, parse_files
from tasks.inputs.period import LATER_MARKET_HISTORY_DAYS, Day, Period
from tasks.inputs.prices import download_prices, load_all_prices
from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.imbalance import model_penalties
from vpp_models.notices import Code, Notice
from vpp_models.papers.bidding.tree import PriceSpreads, Tree, sample_price_spreads

Markets = Mapping[str, Prices]  # by `[data]` key, with "day_ahead" for the auction itself

MIN_COMPLETE_DAYS = 14
# In the order of `PriceSpreads`. A surplus is penalized by a price below day-ahead.
_SIGNS = {"intraday": 1, "imbalance_up": -1, "imbalance_down": 1}
_IMBALANCE_FLAGS = {"surplus": "--imbalance-up", "deficit": "--imbalance-down"}


def get_markets_by_key(settings: PlantFile) -> dict[str, str]:
    """Map each intraday and imbalance `[data]` key to its market."""
    return {
        "intraday": f"intraday-{settings.bid.intraday_session}",
        "imbalance_up": "imbalance-up",
        "imbalance_down": "imbalance-down",
    }


@dataclass(frozen=True)
class _MarketParser:
    """Parser of one market. Equal instances share the parse cache."""

    market: str
    user_tables: bool

    def __call__(self, files: Sequence[InputFile], settings: PlantFile) -> Prices:
        return read_prices(
            files, settings.zone, self.market, settings.parse_options, user_tables=self.user_tables
        )


def get_markets_to_download(settings: PlantFile) -> dict[str, str]:
    """Return the markets to download from ESIOS, by `[data]` key. OMIE has no imbalance prices."""
    data = settings.data
    if data.prices or data.price_source != "esios":
        return {}
    return {
        key: market for key, market in get_markets_by_key(settings).items() if not data.paths(key)
    }


def build_unpublished_notice(zone: Zone, key: str) -> Notice:
    """Build the notice that ESIOS does not publish the market `key` for `zone`."""
    text = (
        f"ESIOS has no {key} prices for {zone}, so none are used; give REN's as {key} under [data]"
    )
    return Notice(Code.PRICES_MISSING, text)


def load_market_prices(settings: PlantFile, key: str) -> Prices:
    """Load the prices in the files configured under the `[data]` key `key`."""
    parser = _MarketParser(get_markets_by_key(settings)[key], user_tables=True)
    _, prices = parse_files(parser, settings, settings.data.paths(key))
    return prices


def read_markets(
    settings: PlantFile, downloads: Mapping[str, DownloadResult]
) -> LoadResult[Markets]:
    """Read each market from its configured files, its download, or the `prices` files."""
    day_ahead = load_all_prices(settings, downloads.get("day_ahead", DownloadResult()))
    markets = {"day_ahead": day_ahead}
    checksums: dict[str, str] = {}
    for key, market in get_markets_by_key(settings).items():
        configured_paths = settings.data.paths(key)
        downloaded = downloads.get(key, DownloadResult()).files
        has_dedicated_files = bool(configured_paths or downloaded)
        if not has_dedicated_files and market not in day_ahead.other_markets:
            continue
        paths = configured_paths if has_dedicated_files else settings.data.prices
        files, markets[key] = parse_files(
            _MarketParser(market, has_dedicated_files), settings, paths, downloaded
        )
        checksums |= compute_checksums(files, set(markets[key].periods["source"]))
    notices = [notice for download in downloads.values() for notice in download.warnings]
    return LoadResult(markets, checksums, tuple(notices))


class LaterMarketInput(Input[Markets]):
    """Historical intraday and imbalance prices, with the day-ahead prices for their spreads."""

    name = "later markets"
    step = "read later markets"
    keys = tuple(_SIGNS)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return needs.bids

    def needs_download(self, period: Period) -> bool:
        return not period.settings.data.prices

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        day = attempt.period
        assert isinstance(day, Day)
        settings = day.settings
        window = day.later_days
        if attempt.needs.settles and day.horizon.end < clock.now():
            window = HistoryWindow(window.first_day, day.day)
        downloaded = {}
        for key, market in {"day_ahead": DAY_AHEAD, **get_markets_to_download(settings)}.items():
            if esios.publishes_market(market, settings.zone):
                as_of = VersionSelector(day.issue_time, day.later_days.last_day)
                downloaded[key] = download_prices(
                    settings, window.days, downloads, progress, market, as_of
                )
            else:
                downloaded[key] = DownloadResult(
                    warnings=[build_unpublished_notice(settings.zone, key)]
                )
        return downloaded

    def read(self, attempt: LoadAttempt) -> LoadResult[Markets]:
        markets = read_markets(attempt.settings, attempt.downloads)
        reported = {notice for earlier in attempt.earlier.values() for notice in earlier.warnings}
        new_notices = tuple(notice for notice in markets.warnings if notice not in reported)
        return replace(markets, warnings=new_notices)

    def get_fingerprint_parts(self, data: Markets, period: Period) -> Iterable[object]:
        assert isinstance(period, Day)
        spreads = compute_price_spreads(
            data, _get_history_times(period), period.horizon.period_minutes
        )
        return [pd.DataFrame(spread) for spread in spreads]


LATER_MARKETS = LaterMarketInput()


def build_spread_scenarios(
    day: Day, markets: Markets, level_eur_per_mwh: float
) -> LoadResult[PriceSpreads]:
    """Build intraday and imbalance scenarios from historical spreads, or else from the model."""
    horizon = day.horizon
    day_count = LATER_MARKET_HISTORY_DAYS
    rng = np.random.default_rng(day.settings.saa.seed)
    scenarios = list(sample_price_spreads(level_eur_per_mwh, horizon, day_count, rng))
    past_spreads = compute_price_spreads(markets, _get_history_times(day), horizon.period_minutes)
    is_complete_day = np.ones(day_count, dtype=bool)
    notices = []
    for index, name in enumerate(("intraday", "surplus imbalance", "deficit imbalance")):
        by_day = past_spreads[index].reshape(day_count, -1)
        is_still_complete = is_complete_day & np.isfinite(by_day).all(axis=1)
        if is_still_complete.sum() >= MIN_COMPLETE_DAYS:
            scenarios[index] = by_day
            is_complete_day = is_still_complete
        else:
            reason = f"there are under {MIN_COMPLETE_DAYS} whole days of them"
            notices.append(Notice(Code.PROXY, f"{name} prices are MODELLED, since {reason}"))
    prices = PriceSpreads(*(by_day[is_complete_day] for by_day in scenarios))
    return LoadResult(prices, {}, tuple(notices))


def get_actual_spreads(
    day: Day, markets: Markets, tree: Tree, day_ahead_eur_per_mwh: Floats
) -> tuple[PriceSpreads, list[Notice]]:
    """Return the actual spreads of `day`. A missing intraday one is the tree's mean, labelled."""
    horizon = day.horizon
    intraday, *_ = compute_price_spreads(markets, horizon.times, horizon.period_minutes)
    penalties, notices = get_actual_penalties(markets, day_ahead_eur_per_mwh, horizon)
    if np.isnan(intraday).any():
        intraday = tree.spread_probability @ tree.spreads.intraday_spread
        text = "the intraday price is settled on a PROXY, the scenarios' mean"
        notices.insert(0, Notice(Code.PROXY, text))
    return PriceSpreads(*(spread[None] for spread in (intraday, *penalties))), notices


def get_actual_penalties(
    markets: Markets, day_ahead_eur_per_mwh: Floats, day: Horizon
) -> tuple[list[Floats], list[Notice]]:
    """Return the surplus and deficit penalties by period of `day`, modelled where missing."""
    _, *spreads = compute_price_spreads(markets, day.times, day.period_minutes)
    notices = [
        Notice(
            Code.PROXY,
            f"a {side} is settled at a MODELLED price, fitted to Spain's prices of 2025, "
            f"where {flag} has none",
        )
        for (side, flag), spread in zip(_IMBALANCE_FLAGS.items(), spreads, strict=True)
        if np.isnan(spread).any()
    ]
    pairs = zip(spreads, model_penalties(day_ahead_eur_per_mwh), strict=True)
    return [np.nan_to_num(spread, nan=modelled) for spread, modelled in pairs], notices


def compute_price_spreads(
    markets: Markets, times: pd.DatetimeIndex, period_minutes: int
) -> list[Floats]:
    """Compute the three `PriceSpreads` spreads at `times` in EUR/MWh; NaN for a missing price."""

    def get_prices(key: str) -> Floats:
        if key not in markets:
            return np.full(len(times), np.nan)
        prices = (
            markets[key].get_hourly() if period_minutes == 60 else markets[key].get_quarter_hourly()
        )
        return np.asarray(prices.reindex(times), np.float64)

    day_ahead = get_prices("day_ahead")
    return [sign * (get_prices(key) - day_ahead) for key, sign in _SIGNS.items()]


def _get_history_times(day: Day) -> pd.DatetimeIndex:
    """Map the local times of `day` to each history day; NaT where DST skips or repeats them."""
    local_times = day.horizon.times.tz_convert(MARKET_TIMEZONE).tz_localize(None)
    shifted = [local_times - (day.day - past_day) for past_day in day.later_days.days]
    past = pd.DatetimeIndex(np.concatenate(shifted))
    return past.tz_localize(MARKET_TIMEZONE, ambiguous="NaT", nonexistent="NaT").tz_convert("UTC")
