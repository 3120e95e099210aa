"""The commodities of positions and contracts, and the spot prices on which they settle."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field

from vpp_models.base import Parameters
from vpp_models.series import VaryingNonNegative, VaryingNumber

Fuel = Literal["gas", "co2"]
Commodity = Literal["power", "gas", "co2"]

# Each fuel's key in `[commodities]`, and in a thermal unit.
SPOT_KEYS: dict[Fuel, str] = {"gas": "gas_eur_per_mwh", "co2": "co2_eur_per_t"}
UNIT_KEYS: dict[Fuel, str] = {"gas": "fuel_eur_per_mwh", "co2": "co2_eur_per_t"}
PRICE_KEYS = frozenset({*SPOT_KEYS.values(), *UNIT_KEYS.values()})
VOLUME_UNITS: dict[Commodity, str] = {"power": "mwh", "gas": "mwh", "co2": "t"}
LABELS: dict[Commodity, str] = {"power": "power", "gas": "gas", "co2": "CO2"}


class Commodities(Parameters):
    """The spot prices against which gas and CO2 positions and contracts settle."""

    gas_eur_per_mwh: VaryingNumber | None = Field(None, exclude_if=lambda price: price is None)
    """The gas price. By default the units' `fuel_eur_per_mwh`, if they all have the same."""
    co2_eur_per_t: VaryingNonNegative | None = Field(None, exclude_if=lambda price: price is None)
    """The CO2 price. By default the units' `co2_eur_per_t`, if they all have the same."""


def get_signed_size(block: Mapping[Any, Any]) -> tuple[float, str, str]:
    """Return the size signed in a row of `Contract.block_rows`, its unit, and its price's unit."""
    if block.get("commodity") == "co2":
        return block["signed_tonnes"], "t", "EUR/t"
    return block["signed_mw"], "MW", "EUR/MWh"
