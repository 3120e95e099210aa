"""One ledger for every market, its views, and delivery behind several connections."""

import numpy as np
import pandas as pd
import pytest

import vpp_models as vpp
from tests.support.plants import START, make_hydro, make_scenarios, make_thermal, make_wind_farm
from tests.support.portfolios import make_battery
from vpp_models.markets.imbalance import (
    ImbalancePrices,
    Penalties,
    QuarterHourActuals,
    build_market_prices,
)
from vpp_models.markets.ledger import Ledger, Posting
from vpp_models.markets.trades import Trade, build_trades_frame, sum_trades
from vpp_models.settlement.delivery import ClearingResult, deliver_orders
from vpp_models.settlement.redispatch import ActualDispatch
from vpp_models.settlement.settle import build_ledger_table, check_physical_limits, settle_dispatch


class StandbyMarket:
    """Pays for each MW awarded, and takes no energy."""

    name = "standby"

    def settle_trades(self, trades, prices):
        totals = sum_trades(trades, prices.horizon)
        return Ledger(
            tuple(
                Posting.from_cash(prices.horizon, unit, market, "capacity", cash_eur)
                for unit, market, _, cash_eur in totals
            )
        )


def settle_two_farms(start=START, markets=None, **options):
    """Settle one hour at 50 EUR/MWh, in which two farms sell 10 MW each and deliver 13 and 8."""
    plant = vpp.Plant(
        wind=[make_wind_farm(name="east", tax_rate=0.1), make_wind_farm(name="west")],
        battery=[make_battery(name="cell", initial_energy_mwh=4)],
        position=[{"name": "hedge", "mw": 2, "eur_per_mwh": 55}],
        pool={"fee_eur_per_mwh": 1},
    )
    horizon = vpp.Horizon(start, 1)
    price = np.array([50.0])
    outcome = vpp.Scenarios(horizon, [price], {"east": [[13]], "west": [[8]]})
    cleared = ClearingResult(dict.fromkeys(("east", "west"), np.array([10.0])), {})
    dispatch = deliver_orders(plant, outcome, cleared, Penalties(0, 0))
    trades = [Trade(unit, "day-ahead", mw, price) for unit, mw in cleared.net_mw.items()]
    trades.append(Trade("cell", "standby", np.array([3.0]), np.array([7.0])))
    prices = build_market_prices(horizon, price, ImbalancePrices(price - 20, price + 30))
    markets = [StandbyMarket()] if markets is None else markets
    return settle_dispatch(
        dispatch, build_trades_frame(trades, horizon), prices, markets, **options
    )


def test_table_has_each_units_cash_and_includes_external_market():
    table = build_ledger_table(settle_two_farms()).set_index("unit")
    assert table["cash_eur"].to_dict() == pytest.approx(
        {"cell": 21, "east": 500 + 3 * 30 - 13 - 65, "west": 500 - 2 * 30 - 12, "hedge": 10}
    )
    assert table.loc["cell"].drop(["time", "cash_eur"]).tolist() == [0] * 12
    assert table["delivered_mw"].tolist() == pytest.approx([0, 13, 8, 0])


def test_portfolio_netting_offsets_deviations():
    by_unit, netted = settle_two_farms(), settle_two_farms(netting="portfolio")
    assert (by_unit.imbalance_mwh, netted.imbalance_mwh) == pytest.approx((5, 1))
    assert netted.cash_parts_eur["imbalance"] == pytest.approx(30)
    assert by_unit.cash_parts_eur["imbalance"] == pytest.approx(30)


def test_each_quarter_of_hourly_dispatch_is_netted_separately():
    prices = ImbalancePrices(np.array([[10.0, 20, 30, 40]]), np.array([[60.0, 70, 80, 90]]))
    quarter_hours = QuarterHourActuals(prices, {"west": np.array([[0, 4, 12, 16]]) / 8})
    ledger = settle_two_farms(quarter_hours=quarter_hours)
    # East deviates by 3 MW, and west by -10, -6, 2 and 6, so two quarters are deficits.
    assert build_ledger_table(ledger).set_index("unit")["imbalance_eur"].to_dict() == pytest.approx(
        {"cell": 0, "east": 3 * (60 + 70 + 30 + 40) / 4, "west": -720 / 4, "hedge": 0}
    )


def test_concatenated_ledgers_keep_entries_and_inventory():
    starts = [START, START + pd.Timedelta(hours=1)]
    parts = [settle_two_farms(start) for start in starts]
    ledger = Ledger.concat(parts)
    entries = ledger.entries
    assert not entries.duplicated(["time", "unit", "market", "component"]).any()
    assert entries.groupby("time")["quantity_mwh"].sum().to_dict() == dict.fromkeys(starts, 21)
    assert entries["cash_eur"].sum() == pytest.approx(2 * (21 + 512 + 428 + 10))
    assert ledger.inventory[["asset", "level"]].to_numpy().tolist() == [["cell", 4]] * 2
    expected = pd.concat(map(build_ledger_table, parts), ignore_index=True)
    pd.testing.assert_frame_equal(build_ledger_table(ledger), expected)


def test_trades_of_unknown_market_are_rejected():
    with pytest.raises(vpp.BadInputError, match="market='standby'"):
        settle_two_farms(markets=[])


def test_terminal_value_of_thermal_unit_is_not_cash():
    outcome = make_scenarios([50])
    horizon = outcome.horizon
    terminal = {"start": horizon.start, "end": horizon.end, "on_eur": [0], "off_eur": [900]}
    plant = vpp.Plant(thermal=[make_thermal(terminal_value=terminal)])
    dispatch = ActualDispatch(plant, outcome, ((0,),), {("gas", "net_mw"): np.zeros((1, 1))})
    prices = build_market_prices(horizon, np.ones(1), ImbalancePrices(*np.ones((2, 1))))
    assert settle_dispatch(dispatch, build_trades_frame([], horizon), prices).cash_eur == 0


def deliver_checked(plant, cleared_mw, hours_on=(), **available_mw):
    """Deliver one hour, check it independently, and return each asset's MW and the dispatch."""
    outcome = make_scenarios([50], available_mw={name: [[mw]] for name, mw in available_mw.items()})
    net_mw = {name: np.array([float(mw)]) for name, mw in cleared_mw.items()}
    dispatch = deliver_orders(
        plant, outcome, ClearingResult(net_mw, dict(hours_on)), Penalties(0, 0)
    )
    check_physical_limits(dispatch.plant, dispatch.commitment, outcome, dispatch.series)
    output_mw = {asset.name: dispatch.series[asset.name, "net_mw"].item() for asset in plant.assets}
    return output_mw, dispatch


def test_delivery_keeps_each_connection_limit():
    running = {"initial_status_h": 9, "initial_power_mw": 30, "ramp_down_mw_per_h": 50}
    plant = vpp.Plant(
        thermal=[make_thermal(connection="north", **running)],
        wind=[make_wind_farm(name="near", connection="north"), make_wind_farm(name="far")],
        connection=[{"name": "north", "export_limit_mw": 25}],
        grid={"export_limit_mw": 6},
    )
    output_mw, _ = deliver_checked(plant, {"gas": 20}, {"gas": (1,)}, near=15, far=15)
    assert output_mw == pytest.approx({"gas": 20, "near": 5, "far": 6})
    output_mw, _ = deliver_checked(plant, {"gas": 30}, {"gas": (1,)}, near=15, far=15)
    assert output_mw == pytest.approx({"gas": 25, "near": 0, "far": 6})


def test_delivery_keeps_limits_of_cascade_that_spans_connections():
    sizes = {"max_pump_m3s": 0, "final_volume_hm3": 0}
    plant = vpp.Plant(
        hydro=[
            make_hydro(name="upper", downstream="lower", connection="north", **sizes),
            make_hydro(name="lower", connection="south", **sizes),
        ],
        connection=[
            {"name": "north", "export_limit_mw": 2},
            {"name": "south", "export_limit_mw": 5},
        ],
    )
    output_mw, _ = deliver_checked(plant, {"upper": 8, "lower": 8})
    assert output_mw == pytest.approx({"upper": 2, "lower": 5})


def test_exceeded_import_limit_relaxes_only_its_own_connection():
    plant = vpp.Plant(
        load=[{"name": "works", "power_mw": 9, "connection": "north"}],
        battery=[make_battery(connection="south", initial_energy_mwh=0)],
        connection=[{"name": name, "import_limit_mw": 1} for name in ("north", "south")],
    )
    output_mw, dispatch = deliver_checked(plant, {"battery": -4})
    assert output_mw == pytest.approx({"works": -9, "battery": -1})
    assert [grid.import_limit_mw for grid in dispatch.plant.connection] == [None, 1]
    assert "EXCEEDS import_limit_mw" in dispatch.notices[0]
