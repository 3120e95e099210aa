"""The quantities that aFRR files hold, and the unit of the capacity price."""

import pandas as pd

from storage.tables import units
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.table import Table
from vpp_models.errors import BadInputError

# The system's totals, up and down. Their ratio is the activation share.
ACTIVATED = ("activated_up_mwh", "activated_down_mwh")
ALLOCATED = ("allocated_up_mw", "allocated_down_mw")

PER_HOUR = "EUR/MW/h"
PER_QUARTER_HOUR = "EUR/MW/15min"
_EUR_PER_MW = r"(?<!\bc )(?<!\bct )(?<!cent )(?<!cents )(?<!\bk )eur(?:os?)? ?mw"
CAPACITY_PRICE = units.Quantity(
    {
        PER_HOUR: (rf"{_EUR_PER_MW}(?: and| y)? ?(?:h|hr|hour|hora|1 ?h)(?! (?:15|quarter))", 1),
        PER_QUARTER_HOUR: (
            rf"{_EUR_PER_MW}(?: and| y)? ?(?:15 ?min(?:utes?)?|qh|quarter(?: hour)?)",
            4,
        ),
    }
)


def build_unit(table: Table, unit: str, source: str, quantity: units.Quantity) -> units.Unit:
    """Build the unit of a column whose rows are all in `unit`."""
    return units.Unit(pd.Series(unit, table.cells.index, dtype=str), source, quantity)


def build_unconverted_unit(table: Table, label: str) -> units.Unit:
    """Build a unit named `label` that leaves the values as they are."""
    return build_unit(table, label, "its name", units.Quantity({label: ("", 1)}))


def find_capacity_unit(
    table: Table, column: str, parse_options: ParseOptions, *, may_use_title: bool
) -> units.Unit:
    """Return the unit that the file or its options state for `column`. Raise if there is none."""
    units.require_euros(table)
    unit = units.find_unit(table, column, CAPACITY_PRICE, parse_options)
    if unit.source is None or (unit.source == "its title" and not may_use_title):
        raise build_unit_error(table.name, f"the header {table.label(column)!r} does not say")
    return unit


def build_unit_error(name: str, reason: str) -> BadInputError:
    """Build the error for a capacity price with no unit. `reason` ends with a verb of saying."""
    hint = format_table_flag(name, "unit", PER_HOUR, PER_QUARTER_HOUR)
    return BadInputError(
        f"{name}: {reason} whether the capacity price is for an hour or for a quarter-hour, which "
        f"differ by a factor of 4; state it, as capacity_up_eur_per_mw_h does, or pass {hint}"
    )
