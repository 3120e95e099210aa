"""The published results of the day-ahead, intraday and aFRR markets, by series name."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.afrr import ACTIVATION_SHARES, ENERGY_PRICES
from vpp_models.markets.ledger import AFRR, AFRR_DOWN, AFRR_UP, INTRADAY_AUCTIONS

# Each pair is up, then down.
CAPACITY = (AFRR_UP, AFRR_DOWN)  # EUR per MW and hour
ACTIVATION = (ACTIVATION_SHARES[AFRR_UP], ACTIVATION_SHARES[AFRR_DOWN])
ENERGY = (ENERGY_PRICES[AFRR_UP], ENERGY_PRICES[AFRR_DOWN])
SERIES_BY_MARKET: dict[str, tuple[str, ...]] = {
    **{market: (market,) for market in INTRADAY_AUCTIONS},
    AFRR: (*CAPACITY, *ACTIVATION, *ENERGY),
}
QUARTER_MINUTES = 15


@dataclass(frozen=True)
class MarketHistory:
    """Results by series. NaN means no result: unpublished, or an empty or absent auction.

    Attributes:
        quarters: A column for each series, indexed by the UTC start of each quarter-hour.
        synthetic: Whether any series is generated.
    """

    quarters: pd.DataFrame
    synthetic: bool = False

    def get_values(self, name: str, horizon: Horizon) -> Floats:
        """Return the mean of series `name` in each period; NaN unless the period is complete.

        An energy price is weighted by activation, and needs only one quarter-hour of the period.
        """
        values = self._get_quarters(name, horizon)
        if name not in ENERGY:
            return np.asarray(values.mean(axis=1))
        shares = np.nan_to_num(self._get_quarters(ACTIVATION[ENERGY.index(name)], horizon))
        has_price = np.isfinite(values)
        is_activated = (shares * has_price).any(axis=1, keepdims=True)
        weights = np.where(is_activated, shares, 1) * has_price
        with np.errstate(invalid="ignore"):
            return np.asarray(np.nansum(weights * values, axis=1) / weights.sum(axis=1))

    def _get_quarters(self, name: str, horizon: Horizon) -> Floats:
        """Return series `name` by period of `horizon`, and quarter-hour of the period."""
        shape = (horizon.periods, horizon.period_minutes // QUARTER_MINUTES)
        if name not in self.quarters:
            return np.full(shape, np.nan)
        times = Horizon(horizon.start, shape[0] * shape[1], QUARTER_MINUTES).times
        return self.quarters[name].reindex(times).to_numpy(np.float64).reshape(shape)
