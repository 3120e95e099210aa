"""Parse day-ahead prices from ENTSO-E transparency platform XML (document type A44)."""

import re
from datetime import datetime
from typing import Any

import numpy as np

from storage.sources.prices.records import DAY_AHEAD, FormatDescription, PriceRecords, Zone
from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

DOCUMENT = re.compile(r"\s*<.{0,3000}?<?(?:\w+:)?\w+_MarketDocument\b", re.DOTALL)
MAX_PERIODS = 5_000_000
_AREAS = {"10YES-REE------0": "ES", "10YPT-REN------W": "PT"}
_MINUTES = {"PT15M": 15, "PT60M": 60, "PT1H": 60}
_FORM = FormatDescription(
    ("position", "price.amount"), "UTC, period starts", zone_source="by its in_Domain"
)
_PRICE_DOCUMENT = "A44"
_DAILY_CONTRACT = "A01"
_REPEATING_CURVE = "A03"  # a position is omitted if its price is that of the one before


def read_document(name: str, text: str, zone: Zone) -> list[PriceRecords]:
    """Read the day-ahead series of `zone`. Intraday series are skipped with a notice."""
    root = _parse_xml(name, text)
    if reason := _get_text(root, "Reason/{*}text"):
        raise BadInputError(f"{name} is ENTSO-E's reply {reason[:200]!r}; download it again")
    document_type = _get_text(root, "type") or _PRICE_DOCUMENT
    if document_type != _PRICE_DOCUMENT:
        raise BadInputError(
            f"{name} is ENTSO-E's document {document_type[:20]}, not prices; ask for "
            f"{_PRICE_DOCUMENT}"
        )
    all_series = root.findall("{*}TimeSeries")
    areas = [_get_text(series, "in_Domain.mRID") for series in all_series]
    in_zone = [
        each for each, area in zip(all_series, areas, strict=True) if _AREAS.get(area) == zone
    ]
    if not in_zone:
        found_zones = ", ".join(sorted({_AREAS.get(area, area[:20]) for area in areas})[:5])
        raise BadInputError(
            f"{name} has no prices for {zone}, only for {found_zones or 'none'}; check --zone"
        )
    daily = [
        series
        for series in in_zone
        if _get_text(series, "contract_MarketAgreement.type") in (_DAILY_CONTRACT, "")
    ]
    if not daily:
        raise BadInputError(f"{name} holds intraday prices alone; ask for contract type A01")
    notes = []
    if len(daily) < len(in_zone):
        notes.append(Notice(Code.OTHER_MARKETS, f"{name}: its intraday series were left out"))
    records = []
    remaining_periods = MAX_PERIODS
    for series in daily:
        _require_euros(name, series)
        repeats = _get_text(series, "curveType") == _REPEATING_CURVE
        for period in series.iterfind("{*}Period"):
            try:
                starts, minutes, prices = _read_period(period, remaining_periods, repeats=repeats)
            except (ValueError, OverflowError) as error:
                raise BadInputError(
                    f"{name}, line {period.sourceline}: a Period is unreadable ({error}); "
                    "download it again"
                ) from None
            remaining_periods -= len(starts)
            has_price = np.isfinite(prices)
            lengths = np.full(has_price.sum(), minutes)
            records.append(
                PriceRecords(
                    name,
                    DAY_AHEAD,
                    starts[has_price],
                    lengths,
                    prices[has_price],
                    notes=(*notes,),
                    form=_FORM,
                )
            )
    return records


def _parse_xml(name: str, text: str) -> Any:
    from lxml import etree  # noqa: PLC0415 (rarely needed)

    if "<!DOCTYPE" in text:
        raise BadInputError(
            f"{name} has a DOCTYPE, which could define entities and which ENTSO-E never sends; "
            "download it again"
        )
    parser = etree.XMLParser(encoding="utf-8", resolve_entities=False, no_network=True)
    try:
        return etree.fromstring(text.strip().encode(), parser)
    except etree.XMLSyntaxError as error:
        raise BadInputError(f"{name} is not well-formed XML ({error}); download it again") from None


def _get_text(element: Any, path: str) -> str:
    return str(element.findtext("{*}" + path) or "").strip()


def _require_euros(name: str, series: Any) -> None:
    currency = _get_text(series, "currency_Unit.name") or "EUR"
    energy = _get_text(series, "price_Measure_Unit.name") or "MWH"
    if (currency.upper(), energy.upper()) != ("EUR", "MWH"):
        raise BadInputError(f"{name} is in {currency[:9]}/{energy[:9]}; give prices in EUR/MWh")


def _parse_epoch_minute(period: Any, edge: str) -> int:
    timestamp = datetime.fromisoformat(_get_text(period, f"timeInterval/{{*}}{edge}"))
    if timestamp.tzinfo is None or timestamp.timestamp() % 900 or not 1900 < timestamp.year < 2200:
        raise ValueError(f"its {edge} is not a quarter-hour in UTC")
    return int(timestamp.timestamp()) // 60


def _read_period(period: Any, remaining_periods: int, *, repeats: bool) -> tuple[Ints, int, Floats]:
    """Return the period starts, the period length, and the prices (NaN if missing)."""
    resolution = _get_text(period, "resolution")
    if resolution not in _MINUTES:
        raise ValueError(f"its resolution is {resolution[:20]!r}, not an hour or a quarter-hour")
    minutes = _MINUTES[resolution]
    first = _parse_epoch_minute(period, "start")
    count, remainder = divmod(_parse_epoch_minute(period, "end") - first, minutes)
    if remainder or first % minutes or count < 1:
        raise ValueError("its interval is not a multiple of its resolution")
    if count > remaining_periods:
        raise ValueError(f"the file is above the limit of {MAX_PERIODS:,} periods")
    prices = np.full(count, np.nan)
    for point in period.iterfind("{*}Point"):
        position = int(_get_text(point, "position"))
        price = float(_get_text(point, "price.amount"))
        if not (1 <= position <= count and np.isnan(prices[position - 1]) and np.isfinite(price)):
            raise ValueError(f"position {position} is repeated, outside it, or has no price")
        prices[position - 1] = price
    if repeats:
        prices = prices[np.maximum.accumulate(np.where(np.isnan(prices), 0, np.arange(count)))]
    return first + minutes * np.arange(count), minutes, prices
