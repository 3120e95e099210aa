"""Imbalance prices: the expected penalties of a day's orders, and the actual prices."""

from collections.abc import Mapping
from datetime import timedelta

import numpy as np
import pandas as pd

from tasks.inputs.later_markets import (
    MIN_COMPLETE_DAYS,
    Markets,
    compute_price_spreads,
    get_actual_penalties,
)
from tasks.inputs.period import Day
from vpp_models.base import Floats
from vpp_models.horizon import Horizon, get_day_start_utc
from vpp_models.markets.imbalance import (
    ImbalancePrices,
    Penalties,
    QuarterHourActuals,
    model_penalties,
)
from vpp_models.notices import Code, Notice
from vpp_models.settlement.settle import MIN_REPORTED_MWH

IMBALANCE_PROXY = "imbalance prices"
_SIDES = ("surplus", "deficit")


def estimate_penalties(
    day: Day, markets: Markets, forecast: Floats
) -> tuple[Penalties, list[Notice]]:
    """Average each side's penalty over `day.later_days`; with too few, model it on `forecast`."""
    window = day.later_days
    end = get_day_start_utc(window.last_day + timedelta(days=1))
    hours = pd.date_range(get_day_start_utc(window.first_day), end, freq="h", inclusive="left")
    _, *past_spreads = compute_price_spreads(markets, hours, 60)
    penalties = []
    notices = []
    for side, spreads, modelled in zip(
        _SIDES, past_spreads, model_penalties(forecast), strict=True
    ):
        if np.isfinite(spreads).sum() >= 24 * MIN_COMPLETE_DAYS:
            penalties.append(max(float(np.nanmean(spreads)), 0.0))
            continue
        penalties.append(modelled)
        message = (
            f"the orders expect a MODELLED penalty on a {side}, since under {MIN_COMPLETE_DAYS} "
            "days of its prices are known"
        )
        notices.append(Notice(Code.PROXY, message))
    return Penalties(*penalties), notices


def get_imbalance_prices(
    markets: Markets, prices: Floats, day: Horizon
) -> tuple[ImbalancePrices, list[Notice]]:
    """Return the actual surplus and deficit prices, modelled on `prices` where they are missing."""
    (surplus, deficit), notices = get_actual_penalties(markets, prices, day)
    return ImbalancePrices(prices - surplus, prices + deficit), notices


def build_quarter_hour_actuals(
    markets: Markets, prices: Floats, day: Horizon, output_factors: Mapping[str, Floats]
) -> QuarterHourActuals | None:
    """Add the quarter-hourly imbalance prices of the hourly `day` to `output_factors`.

    Without factors, each deviation is constant in its hour, and the mean price settles it exactly.
    """
    if not output_factors:
        return None
    quarters = Horizon(day.start, 4 * day.periods, 15)
    published = markets["day_ahead"].get_quarter_hourly().reindex(quarters.times).to_numpy()
    day_ahead = np.where(np.isnan(published), np.repeat(prices, 4), published)
    (surplus, deficit), _ = get_imbalance_prices(markets, day_ahead, quarters)
    by_quarter = ImbalancePrices(surplus.reshape(-1, 4), deficit.reshape(-1, 4))
    return QuarterHourActuals(by_quarter, output_factors)


def list_imbalance_proxies(markets: Markets, day: Horizon, imbalance_mwh: float) -> list[str]:
    """List the imbalance prices as a proxy, if `day` has an imbalance and lacks any of them."""
    _, *spreads = compute_price_spreads(markets, day.times, day.period_minutes)
    is_modelled = imbalance_mwh > MIN_REPORTED_MWH and np.isnan(spreads).any()
    return [IMBALANCE_PROXY] if is_modelled else []
