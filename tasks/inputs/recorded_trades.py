"""Replace what an auction's orders would clear by its recorded result."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from storage.store.trade_log import AuctionResult
from vpp_models.base import Floats
from vpp_models.errors import MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.markets.afrr import PRODUCTS
from vpp_models.markets.market import MarketPrices
from vpp_models.markets.trades import Trade, build_trades_frame, concat_trades, sum_trades
from vpp_models.notices import Code, Notice

_TOLERANCE_MW = 1e-6
_TOLERANCE_EUR = 0.006


class RecordedTrades(NamedTuple):
    """One auction's trades by unit and by asset. `changed_assets` differ from their orders."""

    trades: pd.DataFrame
    asset_trades: pd.DataFrame
    changed_assets: set[str]
    notices: list[Notice]


def resample_periods(values: Sequence[float | None] | Floats, period_count: int) -> Floats:
    """Repeat or average `values` to `period_count` periods of the same interval. None is NaN."""
    array = np.array(values, float)
    if len(array) > period_count:
        return np.asarray(array.reshape(period_count, -1).mean(axis=1))
    return np.repeat(array, period_count // len(array))


def build_recorded_trades(
    result: AuctionResult,
    ordered: Iterable[pd.DataFrame],
    units: Mapping[str, str],
    prices: MarketPrices,
) -> RecordedTrades:
    """Price `result`, and split it by asset.

    Args:
        result: The recorded quantities.
        ordered: What the orders would clear, by asset. Each asset loses the share of it that its
            unit lost, and a unit's first asset takes any remainder.
        units: Each asset's market unit.
        prices: The published prices, which every trade of a uniform-price auction gets.
    """
    horizon = prices.horizon
    zero_mw = np.zeros(horizon.periods)
    ordered_mw = {
        (total.unit, total.market): total.mw
        for total in sum_trades(concat_trades(ordered), horizon)
    }
    trades, asset_trades = [], []
    changed_assets = set()
    notices = []
    for product, by_unit in result.mw.items():
        price, price_notices = _select_prices(result, product, prices)
        notices += price_notices
        for unit in dict.fromkeys([*units.values(), *by_unit]):
            mw = resample_periods(by_unit.get(unit, zero_mw), horizon.periods)
            names = [name for name in units if units[name] == unit] or [unit]
            own_mw = np.array([ordered_mw.get((name, product), zero_mw) for name in names])
            total_mw = own_mw.sum(axis=0)
            is_traded = np.abs(total_mw) > _TOLERANCE_MW
            share = np.divide(mw, total_mw, out=np.ones(horizon.periods), where=is_traded)
            asset_mw = own_mw * share.clip(0, 1)
            asset_mw[0] += mw - asset_mw.sum(axis=0)
            if np.abs(mw - total_mw).max() > _TOLERANCE_MW:
                changed_assets.update(names)
            if asset_mw.any():
                trades.append(Trade(unit, product, mw, price))
                asset_trades += [
                    Trade(name, product, each, price)
                    for name, each in zip(names, asset_mw, strict=True)
                ]
    frames = build_trades_frame(trades, horizon), build_trades_frame(asset_trades, horizon)
    return RecordedTrades(*frames, changed_assets, notices)


def _select_prices(
    result: AuctionResult, product: str, prices: MarketPrices
) -> tuple[Floats, list[Notice]]:
    """Return the published prices of `product`, or else the recorded ones."""
    horizon = prices.horizon
    published = prices.by_name[product]
    recorded = resample_periods(result.prices.get(product, [None]), horizon.periods)
    price = np.where(np.isnan(published), recorded, published)
    for mw in result.mw[product].values():
        if (is_unpriced := np.isnan(price) & (resample_periods(mw, horizon.periods) != 0)).any():
            raise MissingDataError(
                f"the {product} trade at {horizon.times[is_unpriced.argmax()]:%Y-%m-%d %H:%M} UTC "
                "has no published price; give that market's prices, or record its results with a "
                "column price"
            )
    notices = []
    if count := (np.abs(recorded - published) > _TOLERANCE_EUR).sum():
        text = (
            f"{result.source} differs from the published {product} price in {count} periods; the "
            "PUBLISHED price is used"
        )
        notices.append(Notice(Code.CHECK_INPUT, text))
    return np.nan_to_num(price), notices


def infer_commitment(
    names: Iterable[str], asset_trades: pd.DataFrame, day: Horizon
) -> dict[str, tuple[int, ...]]:
    """Commit each of the thermal units `names` in the hours in which it has sold energy."""
    sold_mw = {name: np.zeros(day.periods) for name in names}
    for total in sum_trades(asset_trades, day) if sold_mw else ():
        if total.unit in sold_mw and total.market not in PRODUCTS.values():
            sold_mw[total.unit] += total.mw
    return {
        name: tuple((mw.reshape(day.hours, -1) > _TOLERANCE_MW).any(axis=1).astype(int).tolist())
        for name, mw in sold_mw.items()
    }
