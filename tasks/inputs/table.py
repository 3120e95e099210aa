"""The input registry, which drives loading, path checks, checksums, fingerprints and storage."""

from typing import Any

import pandas as pd

from storage.config.reader import PlantFile
from tasks.inputs.curves import CURVES
from tasks.inputs.drivers import REGRESSORS
from tasks.inputs.entry import Input
from tasks.inputs.fuel import FUEL_HISTORY
from tasks.inputs.futures import FUTURES
from tasks.inputs.later_markets import LATER_MARKETS
from tasks.inputs.market_prices import MARKET_PRICES
from tasks.inputs.national import NATIONAL
from tasks.inputs.plant import PLANT
from tasks.inputs.price_forecasts import PRICE_FORECASTS
from tasks.inputs.prices import PRICES
from tasks.inputs.series import SERIES
from tasks.inputs.weather import OBSERVED_WIND, SOLAR, WIND

# Inputs are loaded in this order, and each may depend on earlier ones.
INPUTS: tuple[Input[Any], ...] = (
    PRICES,
    WIND,
    SOLAR,
    NATIONAL,
    REGRESSORS,
    PRICE_FORECASTS,
    FUTURES,
    SERIES,
    PLANT,
    FUEL_HISTORY,
    CURVES,
    LATER_MARKETS,
    MARKET_PRICES,
    OBSERVED_WIND,
)


def check_paths(settings: PlantFile) -> None:
    """Validate all `[data]` paths, so that a typo fails before services start."""
    for source in INPUTS:
        source.check_paths(settings)


def build_empty_tables() -> dict[str, pd.DataFrame]:
    """Return an empty frame for each stored table, the default when an input is unused."""
    return {name: pd.DataFrame() for source in INPUTS for name in source.stored_tables}
