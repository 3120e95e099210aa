"""A delivery day as it is known afterwards: its published prices, its record and its state."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.sources.downloads import esios
from storage.sources.prices.history import HistoryWindow, PriceHistory
from storage.sources.prices.records import DAY_AHEAD
from storage.store.runs import RunStore
from tasks.ingest import download_prices
from tasks.inputs.dispatch_history import (
    DayRecord,
    SubmittedOrders,
    get_published_prices,
    load_history,
)
from tasks.inputs.later_markets import Markets, get_markets_to_download, read_markets
from tasks.inputs.period import Day
from tasks.inputs.prices import compute_local_price_checksums
from tasks.inputs.state import StateEstimate, estimate_state
from vpp_models.base import Floats
from vpp_models.errors import MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.markets.imbalance import model_penalties
from vpp_models.notices import Notice

_STATE_LOOK_BACK = timedelta(days=9)  # the days whose orders a state estimate may clear


@dataclass(frozen=True)
class PublishedPrices:
    """The latest version of the day-ahead and imbalance prices of `window`. No gap is filled."""

    markets: Markets
    window: HistoryWindow
    checksums: dict[str, str]
    notices: tuple[Notice, ...]

    @classmethod
    def load(cls, settings: PlantFile, first: date, last: date, *, with_imbalance: bool) -> Self:
        """Read or download the prices from shortly before `first` until `last`."""
        window = HistoryWindow(first - _STATE_LOOK_BACK, last)
        names = {} if settings.data.prices else {"day_ahead": DAY_AHEAD}
        for key, market in get_markets_to_download(settings).items():
            if (
                with_imbalance
                and key != "intraday"
                and esios.publishes_market(market, settings.zone)
            ):
                names[key] = market
        downloads = {
            key: download_prices(settings, window.days, name) for key, name in names.items()
        }
        loaded = read_markets(settings, downloads)
        checksums = compute_local_price_checksums(settings) | loaded.checksums
        return cls(loaded.data, window, checksums, loaded.warnings)

    @cached_property
    def history(self) -> PriceHistory:
        """The day-ahead prices, in the form that a state estimate takes."""
        prices = self.markets["day_ahead"]
        hours = pd.DataFrame({"price_eur_per_mwh": prices.get_hourly(), "filled": False})
        return PriceHistory(hours, frozenset(), (), False, self.window, prices.get_quarter_hourly())

    def get_day_ahead(self, horizon: Horizon) -> Floats:
        """Return the price of each period of `horizon`. Raise `MissingDataError` for a gap."""
        prices = get_published_prices(self.history, horizon)
        if (is_missing := np.isnan(prices)).any():
            start = horizon.times[int(is_missing.argmax())]
            raise MissingDataError(
                f"there is no day-ahead price for {start:%Y-%m-%d %H:%M} UTC; wait until it is "
                "published, or pass --prices"
            )
        return prices

    def is_synthetic(self, horizon: Horizon) -> bool:
        """Return whether any price within `horizon` is generated."""
        return any(
            prices.periods["source"]
            .loc[horizon.start : horizon.times[-1]]
            .isin(prices.synthetic_sources)
            .any()
            for prices in self.markets.values()
        )


def get_day_as_of_now(settings: PlantFile, day: date) -> Day:
    """Return `day` with the present as its issue time."""
    return replace(Day.from_settings(settings, day), issue_time=clock.now())


def estimate_initial_state(
    day: Day, store: RunStore, record: DayRecord, prices: PublishedPrices
) -> StateEstimate:
    """Estimate the state at the start of `day`, from the trades and measurements known now."""
    history = load_history(day, store).add_measurements(record.manifests, day.settings)
    orders = (*history.orders, record.orders) if record.orders else history.orders
    return estimate_state(day, replace(history, orders=orders), prices.history)


def create_empty_orders(day: Day, estimate: StateEstimate, prices: Floats) -> SubmittedOrders:
    """Create the record of a day that has no orders of record, with its day-ahead `prices`."""
    return SubmittedOrders(
        day=day.day,
        period_minutes=day.horizon.period_minutes,
        opening=estimate.values,
        terms={},
        season_run=None,
        orders=(),
        available_mw={},
        penalties=model_penalties(prices),
        checkpoint=estimate.checkpoint,
        settings=day.settings.plant.model_dump(mode="json"),
    )
