"""Build the gap-free history of prices published by an issue time."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from typing import Self

import pandas as pd

from storage.clock import find_last_known_day, get_day_ahead_known_at
from storage.sources.prices.reader import Prices
from storage.sources.prices.records import format_days, to_market_days
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc
from vpp_models.notices import Code, Notice

MAX_FILLED_GAP_H = 49
MAX_FILLED_SHARE = 0.05
# In the last 12 weeks of a history, an unreadable day is an error and is not filled.
_STRICT_SPAN = timedelta(days=83)
_WEEK = pd.Timedelta(days=7)


@dataclass(frozen=True)
class HistoryWindow:
    """Inclusive range of market days. Days before `needed_from` are optional."""

    first_day: date
    last_day: date
    needed_from: date | None = None

    @classmethod
    def as_of(cls, issue_time: pd.Timestamp, weeks: int, needed_weeks: int) -> Self:
        """Return the last `weeks` published by `issue_time`; `needed_weeks` are required."""
        last_day = find_last_known_day(get_day_ahead_known_at, issue_time)
        first_day = last_day - timedelta(days=7 * weeks - 1)
        needed_from = last_day - timedelta(days=7 * needed_weeks - 1)
        return cls(first_day, last_day, needed_from if needed_from > first_day else None)

    @property
    def days(self) -> list[date]:
        """All market days in the window."""
        return list(pd.date_range(self.first_day, self.last_day).date)

    @property
    def hours(self) -> pd.DatetimeIndex:
        """UTC start of each hour in the window."""
        end = get_day_start_utc(self.last_day + timedelta(days=1))
        return pd.date_range(get_day_start_utc(self.first_day), end, freq="h", inclusive="left")


@dataclass(frozen=True)
class PriceHistory:
    """Gap-free day-ahead prices of a window.

    `hours` is indexed by time, with `price_eur_per_mwh` and whether it was `filled`.
    """

    hours: pd.DataFrame
    sources: frozenset[str]
    warnings: tuple[Notice, ...]
    synthetic: bool
    window: HistoryWindow
    quarters: pd.Series[float] | None = None  # the window's quarter-hourly prices, if any


def build_price_history(prices: Prices, window: HistoryWindow) -> PriceHistory:
    """Select the prices in `window`, filling short gaps and ignoring defects outside it.

    Optional days older than 12 weeks never raise: the history starts after the last long gap.
    """
    if window.needed_from is None:
        return _build_exact_history(prices, window, window.first_day)
    strict_from = window.last_day - _STRICT_SPAN
    has_price = prices.get_hourly().reindex(window.hours).notna()
    is_complete = has_price.groupby(to_market_days(window.hours).date).all()
    # Each run of complete days is a candidate start. The earliest is tried first.
    segment_starts = is_complete.index[is_complete & ~is_complete.shift(fill_value=False)]
    recent_complete_days = is_complete.index[is_complete & (is_complete.index >= strict_from)]
    latest_start = min([*recent_complete_days[:1], window.needed_from])
    notices = []
    for first_day in segment_starts[segment_starts < latest_start]:
        try:
            history = _build_exact_history(
                prices, HistoryWindow(first_day, window.last_day), strict_from
            )
            break
        except MissingDataError:
            text = "older prices are left out, since they lie beyond a gap too long to fill"
            notices = [Notice(Code.SHORT_HISTORY, text)]
    else:
        history = _build_exact_history(
            prices, HistoryWindow(latest_start, window.last_day), strict_from
        )
    return replace(history, warnings=(*history.warnings, *notices))


def _build_exact_history(prices: Prices, window: HistoryWindow, strict_from: date) -> PriceHistory:
    """Build the history of all of `window`. A defect before `strict_from` counts as a gap."""
    days = set(window.days)
    defects = [defect for defect in prices.defects if defect.day in days]
    for defect in defects:
        if not defect.known and defect.day and defect.day >= strict_from:
            raise BadInputError(defect.message)
    hourly = prices.get_hourly().reindex(window.hours)
    missing = hourly.isna()
    notices = list(prices.notes)
    if missing.any():
        undated = [defect for defect in prices.defects if not defect.day]
        defect_notices = [defect.notice for defect in (*defects, *undated)]
        gaps = format_days(list(to_market_days(window.hours[missing]).date))
        _require_fillable(hourly, window, gaps, defect_notices)
        hourly = _fill_gaps(hourly)
        notices += defect_notices
        notices.append(
            Notice(
                Code.PRICES_FILLED,
                f"{missing.sum()} missing price hours ({gaps}) were filled: each with the same "
                "hour of the week before, or else of the week after",
            )
        )
    used = prices.periods.loc[window.hours[0] : window.hours[-1] + pd.Timedelta(minutes=59)]
    sources = frozenset(used["source"].unique())
    quarters = used.loc[used["minutes"] == 15, "price_eur_per_mwh"]
    hours = pd.DataFrame({"price_eur_per_mwh": hourly, "filled": missing}).rename_axis("time")
    synthetic = bool(sources & prices.synthetic_sources)
    return PriceHistory(hours, sources, tuple(notices), synthetic, window, quarters=quarters)


def _require_fillable(
    hourly: pd.Series[float], window: HistoryWindow, gaps: str, defect_notices: list[Notice]
) -> None:
    """Raise if `hourly` lacks its first or last hour, or its gaps exceed the fill limits."""
    missing = hourly.isna()
    max_gap_h = int(missing.groupby((~missing).cumsum()).sum().max())
    hint = "add those days to --prices"
    if missing.iloc[0]:
        reason = "too little price history"
        hint += ", or lower history_weeks"
    elif missing.iloc[-1]:
        reason = "the newest prices are missing or not yet published"
    elif (
        max_gap_h > MAX_FILLED_GAP_H
        or missing.mean() > MAX_FILLED_SHARE
        or _fill_gaps(hourly).isna().any()
    ):
        reason = (
            f"the price history has gaps too long to fill (at most {MAX_FILLED_GAP_H} hours "
            f"each and {MAX_FILLED_SHARE:.0%} in all)"
        )
    else:
        return
    message = (
        f"{reason}: the plan needs day-ahead prices from {window.first_day} to {window.last_day}, "
        f"but lacks {gaps}; {hint}"
    )
    raise MissingDataError(". ".join([message, *defect_notices]))


def _fill_gaps(hourly: pd.Series[float]) -> pd.Series[float]:
    """Fill each gap from the same local hour one week earlier, or else one week later."""
    local_times = pd.DatetimeIndex(hourly.index).tz_convert(MARKET_TIMEZONE).tz_localize(None)
    by_local_time = hourly.groupby(local_times).mean()
    for shift in (-_WEEK, _WEEK):
        hourly = hourly.fillna(by_local_time.reindex(local_times + shift).set_axis(hourly.index))
    return hourly
