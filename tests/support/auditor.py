"""An auditor of a replay. It reads files alone, and imports nothing of the product.

It recomputes the clearing, the trades and the imbalance of any plant that trades energy alone. For
operating costs and physical limits it knows thermal units with one cost segment and batteries, each
as its own market unit and with numbers for keys.
"""

import tomllib
from itertools import groupby

import numpy as np
import pandas as pd
import pytest


def clear_order_mw(steps, prices, hours):
    """Return the power that each row of one order sells, by Annex 1 of OMIE's rules."""
    sign = -1 if steps["side"].iloc[0] == "buy" else 1
    rows = list(steps.itertuples())
    missing_mw = steps.groupby("time")["min_accept_mw"].sum().to_dict()
    matched_mw = {}
    at_market_eur = at_limits_eur = 0.0
    for row in sorted(rows, key=lambda row: sign * row.price_eur_per_mwh):
        price = prices[row.time]
        is_in_the_money = sign * price >= sign * row.price_eur_per_mwh
        mw = row.mw if is_in_the_money else min(row.mw, max(missing_mw[row.time], 0))
        missing_mw[row.time] -= mw
        matched_mw[row.Index] = mw
        at_market_eur += mw * hours[row.time] * price
        at_limits_eur += mw * hours[row.time] * row.price_eur_per_mwh
    excess_eur = sign * (at_market_eur - at_limits_eur - rows[0].fixed_term_eur)
    is_rejected = rows[0].type == "sco" and excess_eur < -1e-6
    return [0.0 if is_rejected else sign * matched_mw[row.Index] for row in rows]


def compute_cleared_mw(orders, prices):
    """Compute the net power that a price taker's orders sell, by time and unit."""
    sold = {}
    days = orders["time"].dt.tz_convert("Europe/Madrid").dt.date
    hours = compute_period_hours(prices.index).to_dict()
    prices = prices.to_dict()
    for (_, unit, _), steps in orders.groupby([days, "unit", "side"]):
        for time, mw in zip(steps["time"], clear_order_mw(steps, prices, hours), strict=True):
            sold[time, unit] = sold.get((time, unit), 0) + mw
    return sold


def compute_period_hours(times):
    """Compute the duration of each period, which lasts until the next."""
    return (-times.to_series().diff(-1).dt.total_seconds() / 3600).ffill()


def _audit_thermal_cost_eur(unit, mw, hours):
    """Assert a unit's limits and minimum times, and return its operating cost."""
    assert ((mw == 0) | mw.between(unit["min_power_mw"] - 1e-6, unit["max_power_mw"] + 1e-6)).all()
    before_h = unit["initial_status_h"]
    periods = [(before_h > 0, abs(before_h)), *zip(mw > 0, hours, strict=True)]
    spells = [
        (on, sum(h for _, h in spell)) for on, spell in groupby(periods, lambda period: period[0])
    ]
    cost_eur = (
        hours * (unit["variable_cost_eur_per_mwh"] * mw + unit["fixed_cost_eur_per_h"] * (mw > 0))
    ).sum()
    for on, length_h in spells[:-1]:
        assert length_h >= unit["min_up_h" if on else "min_down_h"]
        is_cold = length_h > unit["min_down_h"] + unit["cold_start_h"]
        cost_eur += (
            unit.get("shutdown_eur", 0)
            if on
            else unit["cold_start_eur" if is_cold else "hot_start_eur"]
        )
    return cost_eur


def _audit_battery_level_mwh(battery, mw, hours):
    """Assert a battery's limits, and return its level after each period."""
    assert (mw.abs() <= battery["power_mw"] + 1e-6).all()
    change_mw = np.where(
        mw > 0, -mw / battery["discharge_efficiency"], -mw * battery["charge_efficiency"]
    )
    level_mwh = battery["initial_energy_mwh"] + (change_mw * hours).cumsum()
    assert level_mwh.between(
        battery.get("min_energy_mwh", 0) - 1e-4, battery["energy_mwh"] + 1e-4
    ).all()
    return level_mwh


def audit_clearing(run_dir, prices, intraday_prices=None):
    """Assert that the trades, and their cash in the ledger, match the orders. Return the ledger.

    `intraday_prices` is by market. The ledger gains `position_mw`, the net sale in all auctions.
    """
    ledger, orders, trades = (
        pd.read_parquet(f"{run_dir}/{name}.parquet") for name in ("ledger", "orders", "trades")
    )
    rows = pd.MultiIndex.from_frame(ledger[["time", "unit"]])
    times = pd.DatetimeIndex(ledger["time"].unique())
    hours = compute_period_hours(times)[ledger["time"]].to_numpy()
    by_market = {"day-ahead": prices, **(intraday_prices or {})}
    assert {*orders["market"], *trades["market"]} <= set(by_market)

    sold_mw, cash_eur = {}, {}
    for market, all_prices in by_market.items():
        market_prices = all_prices.reindex(times)
        sold = compute_cleared_mw(orders[orders["market"] == market], market_prices)
        assert set(sold) <= set(rows)
        sold_mw[market] = np.array([sold.get(row, 0) for row in rows])
        cash_eur[market] = np.where(
            sold_mw[market], sold_mw[market] * hours * market_prices[ledger["time"]].to_numpy(), 0
        )
        stored = trades[trades["market"] == market].set_index(["time", "unit"])
        stored = stored[["mw", "cash_eur"]].reindex(rows, fill_value=0)
        assert stored["mw"].to_numpy() == pytest.approx(sold_mw[market], abs=1e-6)
        assert stored["cash_eur"].to_numpy() == pytest.approx(cash_eur[market], abs=1e-4)

    assert ledger["cleared_mw"].to_numpy() == pytest.approx(sold_mw["day-ahead"], abs=1e-6)
    assert ledger["day_ahead_eur"].to_numpy() == pytest.approx(cash_eur["day-ahead"], abs=1e-4)
    intraday_eur = sum(cash_eur.values()) - cash_eur["day-ahead"]
    assert ledger["intraday_eur"].to_numpy() == pytest.approx(intraday_eur, abs=1e-4)
    components_eur = ledger.filter(like="_eur").drop(columns="cash_eur").sum(axis=1)
    assert ledger["cash_eur"].to_numpy() == pytest.approx(components_eur.to_numpy(), abs=1e-4)
    return ledger.assign(position_mw=sum(sold_mw.values()))


def audit_imbalance(ledger, prices, surplus_prices, deficit_prices):
    """Assert that each unit's deviation settles at the price that the plant's net one selects.

    `ledger` is from `audit_clearing`. Its power must be constant within each of its periods.
    """
    times = pd.DatetimeIndex(ledger["time"].unique())
    hours = compute_period_hours(times)

    def average_by_row(series):
        means = [
            series[(series.index >= time) & (series.index < time + pd.Timedelta(hours=h))].mean()
            for time, h in hours.items()
        ]
        return pd.Series(means, times).ffill()[ledger["time"]].to_numpy()

    deviation_mw = ledger["delivered_mw"] - ledger["position_mw"]
    net_mw = deviation_mw.groupby(ledger["time"]).transform("sum")
    price = np.select(
        [net_mw > 1e-9, net_mw < -1e-9],
        [average_by_row(surplus_prices), average_by_row(deficit_prices)],
        average_by_row(prices),
    )
    expected_eur = deviation_mw.to_numpy() * price * hours[ledger["time"]].to_numpy()
    assert ledger["imbalance_eur"].to_numpy() == pytest.approx(expected_eur, abs=1e-3)


def audit_replay(plant_file, run_dir, prices, surplus_prices, deficit_prices, intraday_prices=None):
    """Recompute clearing, imbalance, levels, minimum times and cash. Return the cash."""
    plant = tomllib.loads(plant_file.read_text())
    ledger = audit_clearing(run_dir, prices, intraday_prices)
    audit_imbalance(ledger, prices, surplus_prices, deficit_prices)
    rows = {unit: unit_rows.set_index("time") for unit, unit_rows in ledger.groupby("unit")}
    times = next(iter(rows.values())).index
    hours = compute_period_hours(times)
    levels = pd.read_parquet(f"{run_dir}/levels.parquet")
    cash_eur = 0.0
    for kind in ("thermal", "battery"):
        for asset in plant.get(kind, []):
            unit_rows = rows[asset["name"]]
            mw = unit_rows["delivered_mw"]
            unit_eur = unit_rows[["day_ahead_eur", "intraday_eur", "imbalance_eur"]].sum(axis=None)
            unit_eur -= (
                asset.get("tax_rate", 0) * (hours * mw.clip(lower=0) * prices.reindex(times)).sum()
            )
            if kind == "thermal":
                unit_eur -= _audit_thermal_cost_eur(asset, mw, hours)
            else:
                unit_eur -= asset.get("wear_eur_per_mwh", 0) * (hours * mw.clip(lower=0)).sum()
                level_mwh = _audit_battery_level_mwh(asset, mw, hours)
                at_day_start = level_mwh.groupby(times.tz_convert("Europe/Madrid").date).last()
                stored = levels["closing"][levels["asset"] == asset["name"]]
                assert stored.to_numpy() == pytest.approx(at_day_start.to_numpy(), abs=1e-4)
            assert unit_rows["cash_eur"].sum() == pytest.approx(unit_eur, abs=0.01)
            cash_eur += unit_eur
    for position in plant.get("position", []):
        cash_eur += (
            hours * position["mw"] * (position["eur_per_mwh"] - prices.reindex(times))
        ).sum()
    return cash_eur
