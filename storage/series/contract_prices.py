"""Unit and zone validation for the prices of quotes, futures and positions."""

import pandas as pd

from storage.sources.prices.records import Zone
from storage.sources.prices.selection import require_zone
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.table import Table
from storage.tables.units import PRICE, find_unit
from vpp_models.errors import BadInputError


def convert_contract_prices(
    table: Table, column: str, raw_prices: pd.Series[float], parse_options: ParseOptions, zone: Zone
) -> pd.Series[float]:
    """Convert `raw_prices` to EUR/MWh. Raise if a row belongs to a zone other than `zone`."""
    require_zone(table, zone)
    unit = find_unit(table, column, PRICE, parse_options)
    if not unit.source and 0 < raw_prices.abs().max() < 1:
        hint = format_table_flag(table.name, "unit", "EUR/kWh", "EUR/MWh")
        raise BadInputError(
            f"{table.name} names no unit, and its prices are all under 1, as in EUR/kWh; pass "
            f"{hint}"
        )
    return unit.convert(raw_prices)
