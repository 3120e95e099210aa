"""An auditor of a replay in all markets. It reads files alone, and imports nothing of the product.

It knows batteries and thermal units, each as its own market unit on `[grid]`. It recomputes every
trade, level, headroom and euro, except a thermal unit's own costs.
"""

import tomllib

import numpy as np
import pandas as pd
import pytest

from tests.support.auditor import audit_imbalance, compute_cleared_mw, compute_period_hours

INTRADAY = ("ida1", "ida2", "ida3")
SIGNS = {"up": 1, "down": -1}
TOLERANCE_MW = 1e-4


def _assert_close(actual, expected):
    assert np.asarray(actual) == pytest.approx(np.asarray(expected), abs=2e-3)


def _clear_orders_mw(orders, prices, unit, times):
    """Clear a unit's orders. An hourly plant repeats its steps in each quarter-hour."""
    sold = compute_cleared_mw(orders[(orders["unit"] == unit) & orders["time"].isin(times)], prices)
    return pd.Series([sold.get((time, unit), 0.0) for time in times], times)


def _compute_battery_headroom_mw(battery, output_mw, schedule_mw, hours, duration_h):
    """Return the level after each period, and the headroom by side."""
    efficiencies = battery["discharge_efficiency"], battery["charge_efficiency"]
    drawn_mw = np.where(output_mw > 0, output_mw / efficiencies[0], output_mw * efficiencies[1])
    final_mwh = battery["initial_energy_mwh"] - (drawn_mw * hours).cumsum()
    ends_mwh = np.array([final_mwh, final_mwh + drawn_mw * hours])
    stored_mwh = ends_mwh.min(axis=0) - battery.get("min_energy_mwh", 0)
    empty_mwh = battery["energy_mwh"] - ends_mwh.max(axis=0)
    assert min(stored_mwh.min(), empty_mwh.min()) > -TOLERANCE_MW
    assert output_mw.abs().max() <= battery["power_mw"] + TOLERANCE_MW
    power_mw = battery["power_mw"] * _compute_service_mask(battery, output_mw.index, hours)
    return final_mwh, {
        "up": np.minimum(power_mw - schedule_mw, stored_mwh * efficiencies[0] / duration_h),
        "down": np.minimum(power_mw + schedule_mw, empty_mwh / efficiencies[1] / duration_h),
    }


def _compute_service_mask(asset, times, hours):
    ends = times + pd.to_timedelta(hours.to_numpy(), "h")
    outages = [
        (times < pd.Timestamp(outage["end"])) & (ends > pd.Timestamp(outage["start"]))
        for outage in asset.get("outages", [])
    ]
    return ~np.any(outages, axis=0) * np.ones(len(times))


def _compute_thermal_headroom_mw(unit, output_mw, schedule_mw, hours):
    previous_mw = output_mw.shift(fill_value=unit.get("initial_power_mw", 0))
    max_rise_mw = np.where(
        previous_mw > 0, unit["ramp_up_mw_per_h"] * hours, unit["startup_ramp_mw"]
    )
    max_mw = np.minimum(unit["max_power_mw"], previous_mw + max_rise_mw)
    min_mw = np.maximum(unit["min_power_mw"], previous_mw - unit["ramp_down_mw_per_h"] * hours)
    is_on = output_mw > 0
    return {"up": is_on * (max_mw - schedule_mw), "down": is_on * (schedule_mw - min_mw)}


def audit_markets(plant_file, run_dir, prices, imbalance_prices=None):
    """Assert that the replay in `run_dir` follows from its orders and the published prices.

    `prices` has a row for each period of the plant, and the columns `day-ahead`, each intraday
    auction, and those of the table `afrr`. Return the award and its shortfall, in MW x h.
    """
    plant = tomllib.loads(plant_file.read_text())
    settings = plant.get("afrr", {})
    ledger, orders, trades, levels = (
        pd.read_parquet(f"{run_dir}/{name}.parquet")
        for name in ("ledger", "orders", "trades", "levels")
    )
    times = pd.DatetimeIndex(ledger["time"].unique())
    hours = compute_period_hours(times)
    days = times.tz_convert("Europe/Madrid").date
    defaults = {"activation_up_share": 0.08, "activation_down_share": 0.1}
    defaults = {key: settings.get(key, share) for key, share in defaults.items()}
    defaults |= {f"energy_{side}_eur_per_mwh": prices["day-ahead"] for side in SIGNS}
    columns = ["day-ahead", *INTRADAY, *(f"capacity_{side}_eur_per_mw_h" for side in SIGNS)]
    prices = prices.reindex(index=times, columns=[*columns, *defaults]).fillna(defaults)
    assets = [(kind, asset) for kind in ("thermal", "battery") for asset in plant.get(kind, [])]
    by_unit = {unit: rows.set_index("time") for unit, rows in ledger.groupby("unit")}

    def audit_trades(unit, market, steps, price):
        mw = _clear_orders_mw(steps, price, unit, times)
        cash_eur = (mw * price * hours).fillna(0)
        stored = trades[(trades["unit"] == unit) & (trades["market"] == market)].set_index("time")
        _assert_close(stored["mw"].reindex(times, fill_value=0), mw)
        _assert_close(stored["cash_eur"].reindex(times, fill_value=0), cash_eur)
        return mw, cash_eur

    awards_mw, held_mw, owed_mw, schedules_mw = {}, {}, {}, {}
    for kind, asset in assets:
        name = asset["name"]
        rows = by_unit[name]
        sold = {
            market: audit_trades(name, market, orders[orders["market"] == market], prices[market])
            for market in ("day-ahead", *INTRADAY)
        }
        max_trade_mw = plant.get("intraday", {}).get("max_trade_mw", np.inf)
        assert (
            max(sold[market][0].abs().max() for market in INTRADAY) <= max_trade_mw + TOLERANCE_MW
        )
        _assert_close(rows["cleared_mw"], sold["day-ahead"][0])
        _assert_close(rows["day_ahead_eur"], sold["day-ahead"][1])
        _assert_close(rows["intraday_eur"], sum(sold[market][1] for market in INTRADAY))

        activation_mw = energy_eur = 0
        for side, sign in SIGNS.items():
            price = prices[f"capacity_{side}_eur_per_mw_h"]
            award_mw, _ = audit_trades(name, f"afrr-{side}", orders[orders["side"] == side], price)
            assert award_mw.max() <= asset.get(f"afrr_{side}_mw", 0) + TOLERANCE_MW
            awards_mw[name, side] = award_mw
            activated_mw = sign * prices[f"activation_{side}_share"] * award_mw
            activation_mw += activated_mw
            energy_eur += activated_mw * hours * prices[f"energy_{side}_eur_per_mwh"]
        _assert_close(rows["afrr_energy_eur"], energy_eur)
        owed_mw[name] = sum(mw for mw, _ in sold.values()) + activation_mw

        output_mw = rows["delivered_mw"].round(9)
        schedules_mw[name] = output_mw - activation_mw
        if kind == "thermal":
            headroom_mw = _compute_thermal_headroom_mw(asset, output_mw, schedules_mw[name], hours)
        else:
            level_mwh, headroom_mw = _compute_battery_headroom_mw(
                asset, output_mw, schedules_mw[name], hours, settings.get("duration_h", 1)
            )
            _assert_close(
                levels["closing"][levels["asset"] == name], level_mwh.groupby(days).last()
            )
            wear_eur = asset.get("wear_eur_per_mwh", 0) * output_mw.clip(lower=0) * hours
            _assert_close(rows["running_cost_eur"], -wear_eur)
        for side in SIGNS:
            held_mw[name, side] = awards_mw[name, side].clip(upper=np.maximum(headroom_mw[side], 0))

    capacity_eur = dict.fromkeys(owed_mw, 0)
    shortfall_mwh = 0
    for (side, sign), key in zip(
        SIGNS.items(), ("export_limit_mw", "import_limit_mw"), strict=True
    ):
        grid_mw = plant.get("grid", {}).get(key, np.inf) - sign * sum(schedules_mw.values())
        total_mw = sum(held_mw[name, side] for name in owed_mw)
        share = (grid_mw / total_mw).clip(0, 1).fillna(1)
        for name in owed_mw:
            shortfall_mw = awards_mw[name, side] - share * held_mw[name, side]
            shortfall_mwh += (shortfall_mw * hours).sum()
            price = prices[f"capacity_{side}_eur_per_mw_h"].fillna(0)
            capacity_eur[name] += (awards_mw[name, side] - 1.5 * shortfall_mw) * price * hours
    for name, expected_eur in capacity_eur.items():
        assert by_unit[name]["afrr_capacity_eur"].to_numpy() == pytest.approx(
            expected_eur.to_numpy(), abs=0.01
        )

    if imbalance_prices:
        rows = pd.concat(by_unit[name].assign(position_mw=mw) for name, mw in owed_mw.items())
        audit_imbalance(rows.reset_index(), prices["day-ahead"], *imbalance_prices)
    components_eur = ledger.filter(like="_eur").drop(columns="cash_eur").sum(axis=1)
    _assert_close(ledger["cash_eur"], components_eur)
    return sum((mw * hours).sum() for mw in awards_mw.values()), shortfall_mwh
