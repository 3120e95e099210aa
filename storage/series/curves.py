"""Monthly forward prices as of a timestamp, from a table of months or of traded products."""

from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from storage.files import InputFile
from storage.series.forward_curve import read_dated_curve
from storage.series.futures import read_futures
from storage.series.monthly import read_monthly
from storage.series.point_in_time import select_known
from storage.sources.prices.records import Zone
from storage.tables.parse_options import ParseOptions
from storage.tables.table import TableNotFoundError
from vpp_models.base import Floats
from vpp_models.errors import MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc
from vpp_models.notices import Code, Notice

_MAX_AGE = pd.Timedelta(days=14)


class MonthlyCurve(NamedTuple):
    """The prices of the requested months. `known_at` is None for a table with no trade dates."""

    prices_eur: Floats
    known_at: pd.Timestamp | None
    file: InputFile
    notices: tuple[Notice, ...]


def read_monthly_curve(
    path: Path, months: Sequence[date], as_of: pd.Timestamp, parse_options: ParseOptions, zone: Zone
) -> MonthlyCurve:
    """Read the price of the month of each date in `months`, as known at `as_of`."""
    file = InputFile.from_path(path)
    notices: tuple[Notice, ...]
    try:
        futures = read_futures(file, parse_options, zone)
    except TableNotFoundError:
        quotes, notices = _read_month_table(path, as_of, parse_options)
    else:
        quotes, notices = split_products(select_known(futures.quotes, as_of)), futures.notices
    quotes = quotes.reindex([12 * day.year + day.month - 1 for day in months])
    if (is_missing := quotes["value"].isna().to_numpy()).any():
        raise MissingDataError(
            f"{file.name} has no price for {months[int(is_missing.argmax())]:%Y-%m} that was known "
            f"by {as_of.tz_convert('UTC'):%Y-%m-%d %H:%M} UTC; add one, or change --from or --to"
        )
    known_at = pd.to_datetime(quotes["known_at"], utc=True)
    if (is_old := (known_at < as_of - _MAX_AGE).to_numpy()).any():
        text = (
            f"the price of {months[int(is_old.argmax())]:%Y-%m} in {file.name} is over "
            f"{_MAX_AGE.days} days old, so its marks may be out of date"
        )
        notices += (Notice(Code.STALE_SERIES, text),)
    newest = known_at.max() if known_at.notna().any() else None
    return MonthlyCurve(quotes["value"].to_numpy(float), newest, file, notices)


def _read_month_table(
    path: Path, as_of: pd.Timestamp, parse_options: ParseOptions
) -> tuple[pd.DataFrame, tuple[Notice, ...]]:
    """Read `value` and `known_at` by month index, from a table with or without `issued`."""
    if curve := read_dated_curve(path, parse_options):
        quotes, notices, is_synthetic = curve.as_of(as_of), curve.notices, curve.is_synthetic
    else:
        prices, _, is_synthetic = read_monthly(path, parse_options)
        quotes, notices = pd.DataFrame({"value": prices, "known_at": None}), ()
    label = [Notice(Code.SYNTHETIC, f"{path.name} is SYNTHETIC")] if is_synthetic else []
    return quotes, (*notices, *label)


def split_products(quotes: pd.DataFrame) -> pd.DataFrame:
    """Split futures of whole months into `value` and `known_at` by month index.

    Shorter products come first. A longer one prices its remaining months so that its mean over
    hours is its quote. A product that has not traded for 14 days only fills months left over.
    """
    latest = quotes.sort_values("known_at").drop_duplicates(["time", "end"], keep="last")
    latest = latest.assign(
        is_old=latest["known_at"] < latest["known_at"].max() - _MAX_AGE,
        duration=latest["end"] - latest["time"],
    )
    rows: dict[int, tuple[float, pd.Timestamp]] = {}
    for quote in latest.sort_values(["is_old", "duration"]).to_dict("records"):
        first, end = (quote[key].tz_convert(MARKET_TIMEZONE) for key in ("time", "end"))
        if any(edge != edge.normalize() or edge.day != 1 for edge in (first, end)):
            continue
        indices = range(12 * first.year + first.month - 1, 12 * end.year + end.month - 1)
        hours = {index: _count_month_hours(index) for index in indices}
        remaining = [index for index in indices if index not in rows]
        if not remaining:
            continue
        price_eur = quote["value"]
        if not quote["is_old"]:
            priced_eur = sum(rows[index][0] * hours[index] for index in indices if index in rows)
            remaining_h = sum(hours[index] for index in remaining)
            price_eur = (price_eur * sum(hours.values()) - priced_eur) / remaining_h
        rows |= dict.fromkeys(remaining, (price_eur, quote["known_at"]))
    return pd.DataFrame(list(rows.values()), np.array(list(rows), int), ["value", "known_at"])


def _count_month_hours(index: int) -> float:
    start, end = (
        get_day_start_utc(date(each // 12, each % 12 + 1, 1)) for each in (index, index + 1)
    )
    return (end - start) / pd.Timedelta(hours=1)
