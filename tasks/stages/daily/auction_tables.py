"""The stored tables that explain the orders of an auction after the day-ahead."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from storage.store.schemas import QUANTILES
from tasks.stages.daily.session import SessionInputs, SessionOffers
from vpp_models.markets.afrr import PRODUCTS
from vpp_models.markets.orders import Order
from vpp_models.markets.trades import build_trades_table


def build_session_tables(
    inputs: SessionInputs, offers: SessionOffers, unit_orders: Sequence[Order]
) -> dict[str, pd.DataFrame]:
    """Build the tables `trades`, `expected` and `price_forecast`."""
    window = inputs.session.window
    horizon = window.horizon
    markets = {str(side): product for side, product in PRODUCTS.items()}
    expected = []
    for order in unit_orders:
        paths = offers.price_paths.get(markets.get(order.side, window.stage))
        columns = {
            "time": horizon.times,
            "unit": order.owner,
            "side": order.side,
            "offered_mw": order.sum_offered_mw(horizon.periods),
            "expected_mw": (
                np.nan if paths is None else order.match(paths, horizon.period_h)[0].mean(axis=0)
            ),
        }
        expected.append(pd.DataFrame(columns))
    forecasts = [
        pd.DataFrame(
            {"time": horizon.times, "market": market, "mean": paths.mean(axis=0)}
            | {name: np.quantile(paths, level, axis=0) for name, level in QUANTILES.items()}
        )
        for market, paths in offers.price_paths.items()
    ]
    return {
        "trades": build_trades_table(inputs.trades.trades),
        "expected": pd.concat(expected or [pd.DataFrame()], ignore_index=True),
        "price_forecast": pd.concat(forecasts or [pd.DataFrame()], ignore_index=True),
    }
