"""The day-ahead cash of stored orders: sales less purchases, before any cost."""

from datetime import timedelta

import numpy as np

from storage.sources.prices.history import PriceHistory
from storage.store.catalogue import list_recent_runs
from storage.store.runs import RunStore
from tasks.inputs.dispatch_history import SUBMITTED_ORDERS_ADAPTER
from tasks.inputs.period import Day
from vpp_models.markets.day_ahead import compute_market_cash_eur
from vpp_models.markets.orders import split_into_market_periods
from vpp_models.scenarios.prices.sampler import get_known_prices

_CORRECTION_WINDOW = timedelta(days=14)


def clear_stored_orders(store: RunStore, day: Day, price_history: PriceHistory) -> dict[str, float]:
    """Clear the orders of the last two weeks at `price_history`, and return their cash by id."""
    first_day = day.day - _CORRECTION_WINDOW
    hours = price_history.hours
    published = hours.loc[~hours["filled"], "price_eur_per_mwh"]
    cash_eur = {}
    for run in list_recent_runs(store, "orders", day.settings.name, first_day):
        if run.corruption or not run.period or run.period < first_day:
            continue
        offered = SUBMITTED_ORDERS_ADAPTER.validate_python(run.manifest["offered"])
        orders, horizon = split_into_market_periods(offered.orders, offered.horizon)
        prices = get_known_prices(published, price_history.quarters, horizon)
        if not np.isnan(prices).any():
            (eur,) = compute_market_cash_eur(orders, prices[None], horizon)
            cash_eur[run.id] = float(eur)
    return cash_eur
