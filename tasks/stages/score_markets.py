"""The Prefect tasks of a rolling-origin backtest of the intraday and aFRR price forecasts."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import date, timedelta

import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.sources.market_results import PublishedResults, get_source_market
from storage.sources.prices.reader import Prices
from storage.store.reader import Record
from storage.store.runs import RunStore
from tasks.ingest import download_prices
from tasks.inputs.load import DownloadResult, LoadResult, compute_checksums
from tasks.inputs.market_prices import get_known_window, parse_results, select_known_results
from tasks.inputs.prices import compute_local_price_checksums
from tasks.inputs.scored_cases import ScoringOptions
from tasks.publish import publish_record
from tasks.reports.manifest import create_manifest
from tasks.reports.score_tables import MarketScores, build_market_score_tables
from tasks.runtime.ui import LiveProgressBar, create_named_task
from tasks.windows import build_market
from vpp_models.errors import MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc
from vpp_models.markets.ledger import AFRR, DAY_AHEAD, INTRADAY_AUCTIONS
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import CAPACITY, MarketHistory
from vpp_models.scenarios.markets.sampler import HISTORY_DAYS
from vpp_models.scenarios.markets.scoring import score_market_day


def list_input_markets(settings: PlantFile, scored: Sequence[str]) -> list[str]:
    """List the `scored` markets, and the earlier auctions that are enabled or have files."""
    last_index = max((INTRADAY_AUCTIONS.index(each) for each in scored if each != AFRR), default=0)
    earlier = INTRADAY_AUCTIONS[:last_index]
    known = [each for each in earlier if each in settings.markets or settings.data.paths(each)]
    return list(dict.fromkeys([*known, *scored]))


def load_all_results(
    settings: PlantFile, markets: Sequence[str], days: Sequence[date]
) -> LoadResult[dict[str, PublishedResults]]:
    """Load the files of each of `markets`, or download `days`, with no issue-time cutoff."""
    by_market = {}
    checksums: dict[str, str] = {}
    notices: list[Notice] = []
    for market in markets:
        downloaded = DownloadResult()
        if not settings.data.paths(market):
            downloaded = download_prices(settings, days, get_source_market(market))
        files, results = parse_results(settings, market, downloaded)
        by_market[market] = results
        checksums |= compute_checksums(files)
        defects = [defect.notice for defect in results.defects if defect.day in (None, *days)]
        notices += [*results.notices, *defects, *downloaded.warnings]
        if results.is_synthetic({file.name for file in files}):
            notices.insert(0, Notice(Code.SYNTHETIC, f"the {market} prices are SYNTHETIC"))
    return LoadResult(by_market, checksums, tuple(notices))


def _build_known_history(
    settings: PlantFile,
    prices: Prices,
    results: Mapping[str, PublishedResults],
    issue_time: pd.Timestamp,
    day: date,
) -> MarketHistory:
    """Select what is published by `issue_time`, which follows the day-ahead auction of `day`."""
    day_ahead = prices.get_quarter_hourly().rename(DAY_AHEAD)
    edges = [get_day_start_utc(day + timedelta(days=offset)) for offset in (-HISTORY_DAYS, 1)]
    first, stop = day_ahead.index.searchsorted(edges)
    columns = [day_ahead.iloc[first:stop].to_frame()]
    for market, published in results.items():
        window = get_known_window(settings, market, issue_time)
        columns.append(select_known_results(published, window, issue_time))
    return MarketHistory(pd.concat(columns, axis=1, sort=True))


@create_named_task("score a market")
def score_market(
    settings: PlantFile,
    market: str,
    days: Sequence[date],
    prices: Prices,
    results: Mapping[str, PublishedResults],
    count: int,
    period_minutes: int,
) -> MarketScores:
    """Score each of `days` that has a result, as of the gate closure of `market`."""
    names = CAPACITY if market == AFRR else (market,)
    actuals = MarketHistory(results[market].quarters)
    auctions = build_market(settings, market)
    progress_bar = LiveProgressBar(f"days of {market}", len(days))
    scores: MarketScores = {}
    for day in days:
        gate_closure = auctions.get_auction(day).gate_closure
        horizon = Horizon.days(day, 1, MARKET_TIMEZONE, period_minutes)
        if clock.is_known(gate_closure, clock.now()):
            history = _build_known_history(settings, prices, results, gate_closure, day)
            outcomes = {name: actuals.get_values(name, horizon) for name in names}
            by_series = score_market_day(
                history, outcomes, market, day, period_minutes, count, settings.saa.seed
            )
            scores |= {(name, day): by_model for name, by_model in by_series.items()}
        progress_bar.advance()
    return scores


@create_named_task("store and report scores")
def store_market_scores(
    settings: PlantFile,
    scores: Mapping[str, MarketScores],
    days: Sequence[date],
    prices: Prices,
    results: LoadResult[dict[str, PublishedResults]],
    count: int,
    store: RunStore,
    notices: Sequence[Notice],
    trial: ScoringOptions,
) -> str:
    """Publish the `scores` of each market on `days`. Return the run directory."""
    all_notices = [*results.warnings, *prices.notes, *notices]
    if prices.synthetic_sources:
        all_notices.insert(0, Notice(Code.SYNTHETIC, "the prices are SYNTHETIC"))
    reason = "no result, no day-ahead prices or too little history"
    for market, by_day in scores.items():
        if skipped_count := len(days) - len({day for _, day in by_day}):
            text = (
                f"{market}: {skipped_count} of {len(days)} days have {reason}, and are not scored"
            )
            all_notices.append(Notice(Code.NOT_SCORED, text))
    if not any(scores.values()):
        raise MissingDataError(f"every day from {days[0]} to {days[-1]} has {reason}")
    manifest = create_manifest(
        "score",
        settings,
        all_notices,
        synthetic=any(notice.code is Code.SYNTHETIC for notice in all_notices),
        checksums=(compute_local_price_checksums(settings) | results.checksums).items(),
    )
    manifest |= {"count": count, **asdict(trial), "markets": list(scores)}
    merged = {key: by_model for by_day in scores.values() for key, by_model in by_day.items()}
    return publish_record(Record(manifest, build_market_score_tables(merged)), store)
