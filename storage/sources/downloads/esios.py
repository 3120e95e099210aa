"""Download prices and other ESIOS indicators in three-week pages, cached by day."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from typing import Any
from urllib.parse import urlencode

import pandas as pd

from storage.files import InputFile
from storage.sources.downloads.cache import Version
from storage.sources.downloads.corrections import VersionSelector, is_final, needs_fetch
from storage.sources.downloads.http import (
    AccessDeniedError,
    Progress,
    Session,
    TransientError,
    strip_credentials,
)
from storage.sources.prices.records import (
    DAY_AHEAD,
    GEO_IDS,
    INDICATORS,
    Zone,
    get_day_start_minute,
    get_quarter_hours_from,
    to_market_days,
)
from vpp_models.errors import BadInputError, MissingDataError, VppError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc
from vpp_models.notices import Code

type ValuesByDay = dict[date, list[dict[str, Any]]]
_PAGE_DAYS = 21
_ACCEPT = {"Accept": "application/json; application/vnd.esios-api-v1+json"}
_LAST_DAY_OF_SIX_SESSIONS = date(2024, 6, 13)
_DISCONTINUED_SESSIONS = tuple(f"intraday-{session}" for session in range(4, 8))


def _get_token(session: Session) -> str:
    secret = session.settings.esios_token
    token = secret.get_secret_value().strip() if secret else ""
    if not token or not (token.isascii() and token.isprintable()):
        raise BadInputError(
            "ESIOS needs a personal token, in printable ASCII; set ESIOS_TOKEN, "
            "or save a Prefect secret named esios-token"
        )
    return token


def _parse_start_times(values: list[dict[str, Any]]) -> pd.DatetimeIndex:
    return pd.to_datetime([value["datetime_utc"] for value in values], utc=True, format="ISO8601")


def _parse_values(content: bytes, indicator: int) -> list[dict[str, Any]]:
    """Parse the required fields of a response. Raise `TransientError` if it is invalid."""
    try:
        response = json.loads(content)["indicator"]
        if response["id"] != indicator:
            raise TransientError(f"expected indicator {indicator}, received {response['id']}")
        fields = ("value", "datetime_utc", "geo_id")
        values = [{field: point[field] for field in fields} for point in response["values"]]
        if _parse_start_times(values).hasnans:
            raise TransientError("the reply has a value with no time")
        return values
    except ValueError, KeyError, TypeError:
        raise TransientError("the reply is not an indicator's JSON") from None


def publishes_market(market: str, zone: Zone) -> bool:
    """Return whether ESIOS publishes `market` for `zone`. REN settles Portugal's imbalances."""
    return zone == "ES" or not market.startswith("imbalance")


def require_published(market: str, zone: Zone, first: date) -> None:
    """Raise `BadInputError` if ESIOS will never publish `market` from `first` onwards."""
    if market not in INDICATORS:
        raise BadInputError(f"ESIOS has no market {market!r}; use one of {', '.join(INDICATORS)}")
    if not publishes_market(market, zone):
        raise BadInputError(
            f"ESIOS has {market} prices only for Spain; for {zone}, give REN's as files, under "
            f"[data] {market.replace('-', '_')}"
        )
    if market in _DISCONTINUED_SESSIONS and first > _LAST_DAY_OF_SIX_SESSIONS:
        raise BadInputError(
            f"there is no {market} after {_LAST_DAY_OF_SIX_SESSIONS}, when the sessions became "
            "three; use session 1, 2 or 3"
        )


def fetch_page(session: Session, market: str, zone: Zone, first: date, last: date) -> ValuesByDay:
    """Fetch prices by day from `first` to `last` inclusive, bypassing the cache."""
    has_one_area = market.startswith("imbalance")
    return fetch_values(session, INDICATORS[market], zone, first, last, has_one_area=has_one_area)


def fetch_values(
    session: Session, indicator: int, zone: Zone, first: date, last: date, *, has_one_area: bool
) -> ValuesByDay:
    """Fetch `indicator` by day. `time_trunc` is omitted because it would sum the periods."""
    start = get_day_start_utc(first)
    end = get_day_start_utc(last + timedelta(days=1)) - pd.Timedelta(
        minutes=1
    )  # the end is included
    query = [
        ("start_date", start.tz_convert(MARKET_TIMEZONE).isoformat()),
        ("end_date", end.tz_convert(MARKET_TIMEZONE).isoformat()),
    ]
    if not has_one_area:
        query.append(("geo_ids[]", str(GEO_IDS[zone][0])))
    url = f"{session.settings.esios_url.rstrip('/')}/indicators/{indicator}?{urlencode(query)}"
    try:
        content = session.get(
            url,
            headers=_ACCEPT,
            secret_headers={"x-api-key": _get_token(session)},
            check=lambda body: _parse_values(body, indicator),
        )
    except AccessDeniedError as error:
        if error.is_web_page:
            raise MissingDataError(f"{error}, with a firewall's web page; try later") from None
        raise BadInputError(f"{error}; check the ESIOS token") from None
    values = _parse_values(content, indicator) if content else []
    days = to_market_days(_parse_start_times(values)).date
    by_day: ValuesByDay = {}
    for day, value in zip(days, values, strict=True):
        if first <= day <= last and value["geo_id"] in GEO_IDS[zone]:
            by_day.setdefault(day, []).append(value)
    return by_day


def is_complete_day(day: date, values: list[dict[str, Any]], market: str = "") -> bool:
    """Return whether every period of `day` has a value. Intraday sessions may start mid-day."""
    known = [value for value in values if value["value"] is not None]
    starts_min = sorted(_parse_start_times(known).as_unit("s").asi8 // 60)
    if not starts_min:
        return False
    first_min = starts_min[0] if market.startswith("intraday") else get_day_start_minute(day)
    end_min = get_day_start_minute(day + timedelta(days=1))
    # Hourly values of a quarter-hourly market may be sums, which the parser rejects.
    has_quarters = day >= get_quarter_hours_from(market)
    steps_min = (15,) if has_quarters else (15, 60)
    return any(starts_min == list(range(first_min, end_min, step)) for step in steps_min)


def _take_first_page(days: list[date]) -> list[date]:
    """Return the leading consecutive `days`, which are sorted, up to one page."""
    return [day for index, day in enumerate(days[:_PAGE_DAYS]) if (day - days[0]).days == index]


def get_indicator_url(session: Session, indicator: int) -> str:
    """Return the indicator's URL without credentials, for messages and cache keys."""
    return f"{strip_credentials(session.settings.esios_url)}/indicators/{indicator}"


@dataclass(frozen=True)
class DailyValues:
    """Cached values of an indicator by day, fetched again while ESIOS may correct them.

    Only complete days are cached, so each run requests an empty or partial day again.

    Attributes:
        name: URL of the indicator.
        run_key: Name of the data in notices.
        fetch: Fetches the values from a first to a last day.
        market: Market name, if the values are prices.
        is_sparse: Periods may have no value, so a past day with any value is complete.
    """

    session: Session
    name: str
    zone: Zone
    run_key: str
    fetch: Callable[[date, date], ValuesByDay]
    corrections: VersionSelector
    market: str = ""
    is_sparse: bool = False

    def load_values(self, days: Sequence[date], progress: Progress) -> ValuesByDay:
        """Return the values of `days` in date order, in the versions `corrections` selects."""
        cached = {day: self._load_versions(day) for day in sorted(days)}
        pending = [day for day, versions in cached.items() if needs_fetch(day, versions)]
        by_day: ValuesByDay = {}
        while pending:
            page = _take_first_page(pending)
            pending = pending[len(page) :]
            by_day |= self._refresh_page(page, cached_days=[day for day in page if cached[day]])
            cached |= {day: self._load_versions(day) for day in page}
            progress(len(cached) - len(pending), len(cached))
        for day, versions in cached.items():
            if versions:
                selected = self.corrections.choose(self.run_key, day, versions)
                by_day[day] = json.loads(selected.content)
        return {day: by_day.get(day, []) for day in cached}

    def _build_key(self, day: date) -> str:
        return f"esios {self.name} {self.zone} {day}"

    def _load_versions(self, day: date) -> list[Version]:
        return self.session.cache.list_versions(self._build_key(day))

    def _refresh_page(self, page: list[date], cached_days: list[date]) -> ValuesByDay:
        """Fetch `page` and cache its complete days. Tolerate a failure if all days are cached."""
        reason: object = "ESIOS now gives them only in part, or not at all"
        try:
            fetched = self.fetch(page[0], page[-1])
        except VppError as error:
            if cached_days != page:
                raise
            fetched = {}
            reason = error
        for day in page:
            values = sorted(fetched.get(day, []), key=lambda value: value["datetime_utc"])
            is_past = is_final(day, pd.Timestamp.now("UTC"))
            if is_complete_day(day, values, self.market) or (self.is_sparse and is_past and values):
                content = json.dumps(values).encode()
                self.session.cache.record_version(self._build_key(day), self.name, content)
            elif day in cached_days:
                self.corrections.record_unchecked(self.run_key, day, reason)
        return fetched


def download_days(
    session: Session,
    days: Sequence[date],
    market: str,
    zone: Zone,
    progress: Progress,
    corrections: VersionSelector,
) -> list[InputFile]:
    """Download all available values as one file. Incomplete days are requested again."""
    require_published(market, zone, min(days))
    name = get_indicator_url(session, INDICATORS[market])
    run_key = f"ESIOS's {market} prices"
    fetch = partial(fetch_page, session, market, zone)
    daily = DailyValues(session, name, zone, run_key, fetch, corrections, market)
    by_day = daily.load_values(days, progress)
    values = [value for day_values in by_day.values() for value in day_values]
    if not values and market.startswith("intraday"):  # every auction was empty
        return []
    # Other auctions can be empty, but an empty day-ahead auction is unpublished.
    is_unpublished = market == DAY_AHEAD and all(value["value"] is None for value in values)
    if not values or is_unpublished:
        raise MissingDataError(
            f"ESIOS has no {market} prices from {min(days)} to {max(days)}; try later"
        )
    if market != DAY_AHEAD:  # day-ahead gaps are reported where they are filled
        for day, day_values in by_day.items():
            if not is_complete_day(day, day_values, market):
                message = "are missing in whole or in part, and the next run asks for them again"
                corrections.record_notice(Code.PRICES_MISSING, run_key, day, message)
    return [build_response_file(name, INDICATORS[market], values)]


def build_response_file(name: str, indicator: int, values: list[dict[str, Any]]) -> InputFile:
    """Wrap `values` as an ESIOS API response for the price parser."""
    response = {"indicator": {"id": indicator, "values": values}}
    return InputFile.from_bytes(name, json.dumps(response).encode())
