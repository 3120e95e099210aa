"""A market that is defined outside the product appears in orders, ledger, replay and schedule."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lxml import html

from flows.market_orders import market_orders
from storage.store.reader import load_run
from storage.store.runs import REPORT, get_relative_path
from tasks.stages.daily.session import SessionOffers
from tests.support.capacity_market import (
    CAPACITY,
    LIMIT_EUR_PER_MW_H,
    compute_capacity_prices,
    register_capacity_stage,
)
from tests.support.in_process_service import open_service
from tests.support.served import DAY, MONDAY, NAME, SMALL_ORDERS, madrid
from vpp_models.errors import BadInputError
from vpp_models.markets.orders import Order, Step
from vpp_models.markets.trades import post_energy, sum_trades

TUESDAY = MONDAY + DAY
WEDNESDAY = TUESDAY + DAY
POWER_MW = 10


@pytest.fixture
def stage():
    with register_capacity_stage() as stage:
        yield stage


def write_battery_plant(desk, markets=("day-ahead", CAPACITY)):
    desk.plant.write_text(
        f'name = "{NAME}"\nmarkets = {list(markets)}\n'
        f'[[battery]]\nname = "cells"\npower_mw = {POWER_MW}\nenergy_mwh = 30\n'
        "initial_energy_mwh = 12\ncharge_efficiency = 0.95\ndischarge_efficiency = 0.95\n"
        f'[data]\nprices = "prices.csv"\n{SMALL_ORDERS}'
    )


def run_replay(service, first_day, last_day):
    arguments = "--from", first_day, "--to", last_day, "--no-server", "--no-carry", "--json"
    return load_run(service.run_command("replay", service.desk.plant, *arguments).json["run_dir"])


@pytest.mark.slow
def test_capacity_market_is_scheduled_stored_replayed_and_rendered(stage, tmp_path):
    with open_service(tmp_path, madrid(MONDAY, "10:25")) as service:
        desk = service.desk
        write_battery_plant(desk)
        service.start()
        # The last auction of Monday, then the day-ahead orders and the three auctions of Tuesday.
        for day, time in [(MONDAY, "10:30"), (MONDAY, "13:30"), (MONDAY, "21:30")]:
            service.advance_to(madrid(day, time))
        for time in ("05:30", "10:30", "13:30"):
            service.advance_to(madrid(TUESDAY, time))
        assert service.launcher.list_states(CAPACITY) == ["COMPLETED"] * 4
        alerts = desk.get_alerts("ready", CAPACITY)
        assert [f"1 order for {CAPACITY}" in alert["text"] for alert in alerts] == [True] * 4
        assert not desk.get_alerts("missed")

        starts = [madrid(TUESDAY, time).tz_convert("UTC") for time in ("00:00", "08:00", "16:00")]
        runs = [desk.get_record(CAPACITY, start) for start in starts]
        records = [load_run(run.directory) for run in runs]
        assert {record.manifest["role"] for record in records} == {"scheduled"}
        # Each auction sees the trades of the earlier ones, and none of its own.
        known_trades = [record.tables["trades"] for record in records]
        assert [(trades["market"] == CAPACITY).sum() for trades in known_trades] == [0, 8, 16]
        home_links = html.parse(f"{desk.store.location}/index.html").xpath("//a/@href")
        for run in runs:
            assert f"{get_relative_path(run.directory)}/{REPORT}" in home_links
            assert f"Submit 1 order to {CAPACITY}" in Path(run.directory, REPORT).read_text()

        desk.advance(madrid(WEDNESDAY, "09:00"))
        replay = run_replay(service, TUESDAY, TUESDAY)
        write_battery_plant(desk, ["day-ahead"])
        day_ahead_replay = run_replay(service, TUESDAY, TUESDAY)

    live_orders = pd.concat([record.tables["orders"] for record in records], ignore_index=True)
    replay_orders = replay.tables["orders"].query("market == @CAPACITY").reset_index(drop=True)
    pd.testing.assert_frame_equal(replay_orders, live_orders)
    local_hours = live_orders["time"].dt.tz_convert("Europe/Madrid").dt.hour
    assert (live_orders["period"] == local_hours + 1).all()

    ledger = day_ahead_replay.tables["ledger"]
    headroom_mw = POWER_MW - ledger["cleared_mw"].abs()
    assert headroom_mw.min() < POWER_MW
    prices = compute_capacity_prices(ledger["time"])
    expected_eur = (headroom_mw * prices)[prices >= LIMIT_EUR_PER_MW_H].sum()
    for name in ("entries", "trades"):
        rows = replay.tables[name].query("market == @CAPACITY")
        assert rows["cash_eur"].sum() == pytest.approx(expected_eur)
    for name in ("entries", "ledger", "days"):
        extra_eur = replay.tables[name]["cash_eur"].sum() - ledger["cash_eur"].sum()
        assert extra_eur == pytest.approx(expected_eur)
    (page,) = Path(desk.store.location).glob(f"*/replay={replay.manifest['id']}/{REPORT}")
    (row,) = html.parse(page).xpath(f"//table[@id='markets']//tr[td='{CAPACITY}']")
    assert row[-1].text == f"{expected_eur:,.0f}"
    for inputs in stage.calls:
        window = inputs.session.window
        assert inputs.forecast.day.issue_time == window.issue_time
        assert inputs.estimate.state.time == window.delivery_start


def test_replay_delivers_energy_of_later_market(stage, tmp_path):
    def buy_back(inputs):
        """Reverse every day-ahead trade of the window, at any price."""
        (total, *_) = sum_trades(inputs.trades.trades, inputs.session.window.horizon)
        orders = tuple(
            Order("cells", "buy" if mw > 0 else "sell", (Step(period, 100 * np.sign(mw), abs(mw)),))
            for period, mw in enumerate(total.mw)
            if mw
        )
        return SessionOffers(orders, {})

    stage.build_offers = buy_back
    stage.market.validate_orders = lambda *_: None
    stage.market.settle_trades = lambda trades, prices: post_energy(
        sum_trades(trades, prices.horizon), prices.horizon
    )
    with open_service(tmp_path, madrid(WEDNESDAY, "09:00")) as service:
        write_battery_plant(service.desk)
        replay = run_replay(service, TUESDAY, TUESDAY)
    ledger = replay.tables["ledger"]
    assert ledger["cleared_mw"].abs().max() > 1
    np.testing.assert_allclose(ledger["delivered_mw"], 0, atol=1e-6)
    assert replay.tables["days"]["imbalance_mwh"].item() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("markets", "market", "delivery_start", "message"),
    [
        (["day-ahead"], CAPACITY, "2024-10-08T08:00+02:00", "is not in markets"),
        (["day-ahead", CAPACITY], "gas", None, "market='gas'"),
        (["day-ahead", CAPACITY], CAPACITY, "2024-10-08T08:00", "with an offset"),
        (["day-ahead", CAPACITY], CAPACITY, "2024-10-08T09:00+02:00", "does not identify"),
    ],
)
def test_invalid_parameters_raise(stage, tmp_path, markets, market, delivery_start, message):
    plant = tmp_path / "plant.toml"
    plant.write_text(f'name = "{NAME}"\nmarkets = {markets}')
    with pytest.raises(BadInputError, match=message):
        market_orders.fn(str(plant), market, delivery_start, store=str(tmp_path / "store"))
