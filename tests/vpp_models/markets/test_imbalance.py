"""The imbalance price model against real prices, and netting against a scalar calculation."""

import numpy as np
import pandas as pd
import pytest

from tests.support.plants import START
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.imbalance import (
    ImbalanceMarket,
    ImbalancePrices,
    build_market_prices,
    model_penalties,
)


def read_series(path):
    series = pd.read_csv(path, index_col=0).iloc[:, 0]
    return series.set_axis(pd.to_datetime(series.index, utc=True).tz_convert(MARKET_TIMEZONE))


@pytest.mark.parametrize(("year", "tolerance_eur_per_mwh"), [("2025", 0.5), ("2026", 3)])
def test_modelled_penalties_match_real_means(real, year, tolerance_eur_per_mwh):
    surplus, deficit = (
        read_series(real / f"data/market/imbalance_{side}_2025_2026.csv").loc[year]
        for side in ("surplus", "deficit")
    )
    hourly = read_series(real / "data/prices/es_pt_hourly_2014_2026.csv")
    day_ahead = hourly.reindex(surplus.index, method="ffill")
    modelled = [model_penalties(day.to_numpy()) for _, day in day_ahead.groupby(surplus.index.date)]
    expected = (day_ahead - surplus).mean(), (deficit - day_ahead).mean()
    assert np.mean(modelled, axis=0) == pytest.approx(expected, abs=tolerance_eur_per_mwh)


@pytest.mark.parametrize("price", [-500.0, 0, 60, 4000])
def test_modelled_deviation_is_never_a_gain(price):
    assert min(model_penalties(np.full(24, price))) >= 0


def test_net_imbalance_selects_each_units_price():
    horizon = Horizon(START, 96, 15)
    rng = np.random.default_rng(0)
    deviation_mw = {unit: rng.integers(-3, 4, 96).astype(float) for unit in "abc"}
    day_ahead, surplus, deficit = rng.uniform(-20, 150, (3, 96))
    prices = build_market_prices(horizon, day_ahead, ImbalancePrices(surplus, deficit))
    ledger = ImbalanceMarket().settle_deviations(deviation_mw, prices)
    for period in range(96):
        net_mw = sum(mw[period] for mw in deviation_mw.values())
        price = (surplus if net_mw > 0 else deficit if net_mw < 0 else day_ahead)[period]
        assert {row.unit: row.cash_eur[period] for row in ledger.postings} == pytest.approx(
            {unit: mw[period] * price / 4 for unit, mw in deviation_mw.items()}
        )
