"""Select the column and rows of a table that hold one zone's market prices."""

import re
from typing import NamedTuple

import pandas as pd

from storage.sources.prices.labels import RETAIL_TARIFF, VOLUME, Label, read_label
from storage.sources.prices.records import (
    DAY_AHEAD,
    GEO_IDS,
    INDICATORS,
    RETAIL_TARIFF_INDICATOR,
    Zone,
)
from storage.tables.parse_options import format_table_flag
from storage.tables.table import Table, normalize_name
from storage.tables.time_names import parse_time_name
from vpp_models.errors import BadInputError

PRICE = r"(?:price|precio|preco)(?:_eur(?:_per)?_mwh)?|eur(?:_per)?_mwh"
PRICE_IN_ANY_UNIT = rf"{PRICE}|(?:price|precio|preco)(?:_(?:c?eur|c|ct|cents?|per|[mk]wh))+"
UNNAMED_VALUES = r"values?|valor(?:es)?|0"
_ZONE_COLUMN = (
    r"(?:(?:bidding|price|market)_?)?(?:zone|zona)(?:_?(?:code|name))?|bzn|(?:country|pais)"
    r"(?:_?(?:code|name))?|iso3?(?:_code)?|geo_?(?:name|id)|map_?code|area_?(?:name|code)"
)
_INDICATOR_COLUMN = r"(?:id_)?indica[td]or(?:_?id)?"
_OTHER_LABEL_COLUMN = (
    r"(?:\w+_)?(?:name|nombre|nome|type|tipo)|area|region|sistema|system|market|mercado|concepto?|"
    r"series?|variable|product|producto|description|descripcion|indica[td]or|auction|tarifa|tariff"
)
_UNIT_COLUMN = r"price_unit"
_MAX_LABELS = 200
_MAX_ZONE_LENGTH = 16


class Selection(NamedTuple):
    """A price column, its rows by market, and a description of how the zone was determined.

    `is_named` is true if the file identifies the values as prices.
    """

    column: str
    by_market: dict[str, Table]
    zone_source: str
    is_named: bool


def may_hold_prices(name: str) -> bool:
    """Return whether the column `name` may hold prices, or a quantity confused with them."""
    if parse_time_name(name) or re.fullmatch(f"{_ZONE_COLUMN}|{_UNIT_COLUMN}", name):
        return False
    label = read_label(name)
    is_zone_only = label.is_unqualified and bool(label.zones)
    is_tariff = label.other_kind == RETAIL_TARIFF
    is_run_together = re.search("price|precio|marginal", name)
    is_unnamed = re.fullmatch(UNNAMED_VALUES, name)
    return bool(label.says_price or is_zone_only or is_tariff or is_run_together or is_unnamed)


def _build_column_error(table: Table, reason: str, column: str) -> BadInputError:
    hint = format_table_flag(table.name, "column", column)
    return BadInputError(f"{table.name} {reason}. To read it all the same, pass {hint}")


def _get_rejection_reason(label: Label, zone: Zone) -> str | None:
    """Return why `label` is not a market price of `zone`; None if it may be one."""
    if label.other_kind:
        return f"holds {label.other_kind}, not a market price; export the market's prices"
    if label.excludes(zone):
        zones = " and ".join(sorted(label.zones))
        hint = "check --zone" if label.zones & {"ES", "PT"} else f"export those of {zone}"
        return f"has no prices for {zone}, only prices of {zones}; {hint}"
    return None


def _matches_market(market: str | None, requested: str) -> bool:
    return market is not None and requested.startswith(market)


def choose_column(table: Table, zone: Zone, market: str = DAY_AHEAD) -> str:
    """Return the column whose header best matches the prices of `zone` and `market`."""
    if "scenario" in table.cells.columns:
        raise BadInputError(f"{table.name} holds scenarios, not a history; pass it to vpp solve")
    names = [name for name in table.cells.columns if may_hold_prices(name)]
    names = [name for name in names if not table.label(name).casefold().startswith("bzn|")] or names
    labels = {name: read_label(table.label(name)) for name in names}
    if any(label.says_price or label.zones for label in labels.values()):
        labels = {
            name: labels[name] for name in names if not re.fullmatch(UNNAMED_VALUES, name)
        } or labels
    usable = [
        name
        for name, label in labels.items()
        if label.is_unqualified and not _get_rejection_reason(label, zone)
    ]
    if not usable:
        name = min(labels, key=lambda name: not labels[name].says_price)
        unclear = "has no column that is clearly a market price"
        reason = _get_rejection_reason(labels[name], zone) or unclear
        raise _build_column_error(table, f"{reason}. Its column is {table.label(name)!r}", name)

    def compute_rank(name: str) -> tuple[bool, ...]:
        label = labels[name]
        return (
            label.market is not None and not _matches_market(label.market, market),
            not label.says_price,
            zone not in label.zones,
            market != DAY_AHEAD and label.market != market,
            not re.fullmatch(PRICE, re.sub("_(?:es|spain|espana|pt|portugal)", "", name)),
        )

    best = [name for name in usable if compute_rank(name) == min(map(compute_rank, usable))]
    if len(best) > 1:
        raise BadInputError(
            f"{table.name}: the columns {' and '.join(best[:5])} could mean the same; keep one, or "
            f"pass {format_table_flag(table.name, 'column', best[0])}"
        )
    return best[0]


def _classify_cell(name: str, text: str) -> Label:
    """Classify the cell `text` of column `name`, reading a number as an ESIOS code."""
    code = int(number[1]) if (number := re.fullmatch(r"(\d{1,9})(?:[.,]0+)?", text)) else None
    label = read_label(text)
    if code is not None and re.fullmatch(_INDICATOR_COLUMN, name):
        market = next((market for market, known in INDICATORS.items() if known == code), None)
        kind = RETAIL_TARIFF if code == RETAIL_TARIFF_INDICATOR else f"ESIOS indicator {code}"
        return Label(
            bool(market), frozenset(), market, None if market else kind, is_unqualified=True
        )
    if text and not label.zones and re.fullmatch(_ZONE_COLUMN, name):
        zone = next((zone for zone, codes in GEO_IDS.items() if code in codes), text[:30])
        return label._replace(zones=frozenset([zone]))
    return label


def _is_zone_column(cells: pd.Series) -> bool:
    """Return whether every cell is a zone code or name, regardless of the header."""

    def is_zone(text: str) -> bool:
        # "NO" is an answer, and "Fr" a day of the week.
        is_word = text == "NO" or (len(text) <= 3 and not text.isupper())
        return not is_word and len(text) <= _MAX_ZONE_LENGTH and bool(read_label(text).zones)

    if cells.empty or not is_zone(str(cells.iloc[0])):
        return False
    texts = cells.astype(str).fillna("").unique()
    return len(texts) <= _MAX_LABELS and all(map(is_zone, filter(None, texts)))


def _classify_row_labels(table: Table, column: str) -> dict[str, dict[str, Label]]:
    """Classify each distinct text of each label column."""
    pattern = f"{_ZONE_COLUMN}|{_INDICATOR_COLUMN}|{_OTHER_LABEL_COLUMN}"
    labels = {}
    for name in table.cells.columns:
        if name != column and (re.fullmatch(pattern, name) or _is_zone_column(table.cells[name])):
            texts = table.cells[name].astype(str).fillna("").unique()
            if len(texts) <= _MAX_LABELS:
                labels[name] = {text: _classify_cell(name, text) for text in texts}
    return labels


def require_zone(table: Table, zone: Zone) -> None:
    """Raise if a zone column assigns any row to a zone other than `zone`."""
    for name in table.cells.columns:
        if re.fullmatch(_ZONE_COLUMN, name):
            texts = table.cells[name].astype(str).fillna("")
            foreign = [text for text in texts.unique() if _classify_cell(name, text).excludes(zone)]
            table.raise_for_rows(
                texts.isin(foreign),
                f"{name} is not the plant's zone, {zone}; remove the row, or check --zone",
            )


def select_prices(table: Table, zone: Zone, market: str, user_column: str | None) -> Selection:
    """Select the prices of `zone`. Rows that name no market are assigned to `market`.

    A `user_column` is read regardless of its header and the table's title.
    """
    column = normalize_name(user_column) if user_column else choose_column(table, zone, market)
    header = read_label("" if user_column else table.label(column))
    areas = [label for label in table.labels.values() if label.casefold().startswith("bzn|")]
    title = read_label("" if user_column else "\n".join([*table.title, *areas]), is_prose=True)
    zone_source = "by its header" if header.zones else None
    is_named = bool(user_column) or header.says_price or title.says_price
    markets = pd.Series(header.market, table.cells.index, dtype=str)
    is_selected = pd.Series(True, table.cells.index)
    for name, labels in _classify_row_labels(table, column).items():
        texts = table.cells[name].astype(str).fillna("")
        selected = [
            text
            for text, label in labels.items()
            if not (label.excludes(zone) or (label.other_kind and not user_column))
        ]
        if not is_named and (priced := [text for text in selected if labels[text].says_price]):
            selected = priced
            is_named = True
        if not (is_selected & texts.isin(selected)).any():
            text = texts[is_selected].iloc[0]
            reason = _get_rejection_reason(labels[text], zone) or "holds no prices"
            raise BadInputError(f"{table.name} {reason}. Its {name} is {text[:60]!r}")
        is_selected &= texts.isin(selected)
        markets = markets.fillna(texts.map({text: label.market for text, label in labels.items()}))
        if any(labels[text].zones for text in selected):
            zone_source = zone_source or f"by its column {name}"
    _validate_title(table, title, header, zone, column, has_zone=zone_source is not None)
    markets = markets.fillna(title.market or market)
    markets = markets.map(
        {
            row_market: market if _matches_market(row_market, market) else row_market
            for row_market in markets.unique()
        }
    )
    by_market = {
        row_market: table.filter_rows(is_selected & (markets == row_market))
        for row_market in markets[is_selected].unique()
    }
    zone_source = zone_source or ("by its title" if title.zones else "not stated")
    return Selection(column, by_market, zone_source, is_named)


def _validate_title(
    table: Table, title: Label, header: Label, zone: Zone, column: str, *, has_zone: bool
) -> None:
    """Raise if the title names another zone or quantity, unless the columns override it."""
    if has_zone:
        title = title._replace(zones=frozenset())
    # A title may also describe other columns: "prices and volumes of the day-ahead market".
    names_market = header.market or (title.market and title.other_kind != RETAIL_TARIFF)
    if names_market if title.other_kind != VOLUME else header.says_price:
        title = title._replace(other_kind=None)
    if reason := _get_rejection_reason(title, zone):
        raise _build_column_error(table, f"{reason}. Its title says so", column)
