"""Settle one past day from its recorded trades, its meters and the published prices."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from storage.clock import get_stored_run_known_at
from storage.config.reader import PlantFile
from storage.series.series_as_of import KnownColumn
from storage.store.kinds import ORDERS
from storage.store.lookup import find_known_plan
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.store.runs import RunStore
from storage.store.trade_log import MeterReading, read_meters, read_results
from storage.weather.observed_wind import ObservedWind
from tasks.day_results import (
    PublishedPrices,
    create_empty_orders,
    estimate_initial_state,
    get_day_as_of_now,
)
from tasks.inputs.actuals import PlantActuals, apply_actuals
from tasks.inputs.contracts import load_signed_contracts
from tasks.inputs.dispatch_history import DayRecord, SubmittedOrders, load_day_record
from tasks.inputs.later_markets import compute_price_spreads
from tasks.inputs.meters import load_metered_status
from tasks.inputs.period import Day
from tasks.inputs.recorded_trades import resample_periods
from tasks.inputs.series import SeriesQuery, load_series_tables, load_signed_positions
from tasks.inputs.trades import DayTrades
from tasks.results import list_unrecorded_markets, load_day_trades
from tasks.stages.daily.day_settlement import settle_day
from tasks.stages.daily.imbalance import list_imbalance_proxies
from vpp_models.base import Floats
from vpp_models.horizon import Horizon, get_week_monday
from vpp_models.markets.ledger import Ledger
from vpp_models.markets.positions import Position
from vpp_models.markets.products import DatedAgreement
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import find_series_keys, get_series_column
from vpp_models.portfolio.state import merge_values
from vpp_models.scenario_set import Scenarios
from vpp_models.settlement.meters import Meters, list_metered_assets

TRADES_PROXY = "trades"
OUTPUT_PROXY = "output"
_WEATHER_PROXIES = frozenset({"wind", "PV", "demand", "inflow"})


@dataclass(frozen=True)
class RecordedDay:
    """The facts of one past day. `orders` is empty if `record` has none."""

    day: Day
    record: DayRecord
    orders: SubmittedOrders
    traded: DayTrades
    contracts: tuple[Position, ...]
    plant: Plant  # only its positions and PPAs are used
    readings: list[MeterReading]
    notices: tuple[Notice, ...]


@dataclass(frozen=True)
class Prediction:
    """The day-ahead orders' ledger at their mean price forecast, and their expected market cash."""

    ledger: Ledger
    price_eur_per_mwh: float
    day_ahead_eur: float | None


@dataclass(frozen=True)
class SettledDay:
    """One day's ledger. `proxies` names what it rests on in place of facts."""

    recorded: RecordedDay
    ledger: Ledger
    prediction: Prediction | None
    proxies: frozenset[str]
    is_synthetic: bool
    notices: tuple[Notice, ...]


def load_recorded_day(
    settings: PlantFile,
    store: RunStore,
    market_day: date,
    prices: PublishedPrices,
    *,
    allows_empty: bool,
) -> RecordedDay | None:
    """Load the facts of `market_day`.

    Return None if it has no orders, results or signed contracts, unless `allows_empty`.
    """
    day = get_day_as_of_now(settings, market_day)
    query = SeriesQuery(day.horizon, None)
    record = load_day_record(day, store, market_day)
    times = day.horizon.times[[0, -1]].tz_convert(settings.timezone)
    found = [
        find_known_plan(store, settings.name, monday, None)
        for monday in sorted(set(map(get_week_monday, times.date)))
    ]
    plans = [
        StoredPlan(load_run(each.directory, "plan", "commitment", "contracts"))
        for each in found
        if each.directory
    ]
    contracts = load_signed_contracts(store, settings, query, plans)
    if not (record.orders or contracts.data or allows_empty):
        return None
    orders = record.orders or create_empty_orders(
        day, estimate_initial_state(day, store, record, prices), prices.get_day_ahead(day.horizon)
    )
    readings, meter_notices = read_meters(store, settings.name, market_day)
    traded = load_day_trades(
        day, orders, prices, min((each.period_minutes for each in readings), default=60)
    )
    ordered = orders.plant or settings.plant
    positions, position_notices = _select_agreements(ordered.position, settings.position, day)
    ppas, ppa_notices = _select_agreements(ordered.ppa, settings.ppa, day)
    listed = load_signed_positions(settings, query)
    by_name = {position.name: position for position in (*positions, *listed.data)}
    farm_names = {farm.name for farm in ordered.renewables}
    agreements = {
        "position": tuple(by_name.values()),
        "ppa": tuple(ppa for ppa in ppas if ppa.asset in farm_names),
    }
    notices = (
        *record.notices,
        *(notice for each in found for notice in each.notices if notice.code is Code.DAMAGED_RUN),
        *contracts.warnings,
        *listed.warnings,
        *meter_notices,
        *position_notices,
        *ppa_notices,
        *traded.notices,
    )
    plant = ordered.model_copy(update=agreements)
    return RecordedDay(day, record, orders, traded, contracts.data, plant, readings, notices)


def _select_agreements[Agreement: DatedAgreement](
    ordered: Iterable[Agreement], current: Iterable[Agreement], day: Day
) -> tuple[list[Agreement], list[Notice]]:
    """Select the agreements that the day's orders had, amended by the dated ones of `current`.

    An undated one describes the present, so editing or removing it must not rewrite the past.
    """
    by_name = {each.name: each for each in ordered if each.count_delivery_hours(day.horizon)}
    notices = []
    for each in current:
        if not each.count_delivery_hours(day.horizon) or each == by_name.get(each.name):
            continue
        if each.start:
            by_name[each.name] = each
        else:
            text = (
                f"{each.name!r} was added or edited after the orders, and that is NOT USED; to "
                "amend past days, give it a start"
            )
            notices.append(Notice(Code.NEWER_DATA, text))
    return list(by_name.values()), notices


def compute_day_digests(
    recorded: RecordedDay, store: RunStore, prices: PublishedPrices
) -> dict[str, str]:
    """Hash each kind of fact that the day's settlement depends on. An absent kind has no key."""
    settings = recorded.day.settings
    traded = recorded.traded
    horizon = traded.prices.horizon
    _, *spreads = compute_price_spreads(prices.markets, horizon.times, horizon.period_minutes)
    plant = recorded.plant
    columns = (
        load_series_tables(settings).get(get_series_column(value))
        for value in find_series_keys(settings).values()
    )
    outages = [
        [asset.name, outage.model_dump_json()]
        for asset in settings.declared_assets
        for outage in asset.outages
        if outage.start < horizon.end and outage.end > horizon.start
    ]
    parts: dict[str, object] = {
        "prices": {name: each.tolist() for name, each in traded.prices.by_name.items()},
        "trades": [traded.trades.to_csv(), len(recorded.orders.results)],
        "contracts": [
            each.model_dump_json() for each in (*recorded.contracts, *plant.position, *plant.ppa)
        ],
        "meters": [(each.name, each.mw) for each in recorded.readings],
        "outages": outages,
        "series": [
            KnownColumn.from_column(column, None).sample_mean(horizon.times).tolist()
            for column in columns
            if column
        ],
    }
    # The day's initial state, and so a start's cost, follows from the day before.
    previous_day = recorded.day.day - timedelta(days=1)
    readings, _ = read_meters(store, settings.name, previous_day)
    results = read_results(store, settings.name, previous_day).results
    if readings or results:
        parts["the day before"] = repr([readings, results])
    if not np.isnan(spreads).all():
        parts["imbalance prices"] = np.array(spreads).tolist()
    return {
        name: hashlib.sha256(json.dumps(part).encode()).hexdigest()[:8]
        for name, part in parts.items()
    }


def settle_recorded_day(
    recorded: RecordedDay, store: RunStore, prices: PublishedPrices, observed: ObservedWind
) -> SettledDay:
    """Settle `recorded`. An asset with no meter delivers its trades as far as it can."""
    day, record, orders, traded = recorded.day, recorded.record, recorded.orders, recorded.traded
    horizon = traded.prices.horizon
    estimate = estimate_initial_state(day, store, record, prices)
    opening = merge_values(orders.opening, estimate.values)
    status = load_metered_status(store, day.settings.name, recorded.plant, day.day, opening)
    issue_time = get_stored_run_known_at(record.manifests[0]) if record.manifests else None
    settings, planned, notices = orders.prepare_plant(
        day.settings, SeriesQuery(horizon, issue_time), merge_values(opening, status)
    )
    planned = _replace_agreements(planned, recorded)
    forecast_mw = {
        name: resample_periods(mw, horizon.periods)[None]
        if name in orders.available_mw
        else np.abs(traded.position_mw.get(name, np.zeros(horizon.periods)))[None]
        for name, mw in orders.get_forecast_mw(planned, None).items()
    }
    forecast = Scenarios(horizon, [prices.get_day_ahead(horizon)], forecast_mw)
    actual = apply_actuals(settings, planned, forecast, SeriesQuery(horizon, None), observed)
    meters = {each.name: resample_periods(each.mw, horizon.periods) for each in recorded.readings}
    dispatch, ledger, imbalance_notices = settle_day(
        planned, actual, recorded.contracts, traded, orders.penalties, prices.markets, meters
    )

    proxies, output_notices = _list_output_proxies(planned, actual, meters)
    notices += [*recorded.notices, *output_notices]
    if OUTPUT_PROXY in proxies:
        notices += dispatch.notices
        notices += [each for each in estimate.notices if each.code is Code.STATE_NOT_CARRIED]
    if any(each.period_minutes > horizon.period_minutes for each in recorded.readings):
        text = "HOURLY meters are taken as constant over their quarter-hours"
        notices.append(Notice(Code.PROXY, text))
    if modelled := list_imbalance_proxies(prices.markets, horizon, ledger.imbalance_mwh):
        proxies.update(modelled)
        notices += imbalance_notices
    if traded.reserve and any(notice.code is Code.PROXY for notice in traded.notices):
        proxies.add("aFRR activation")
    if unrecorded := list_unrecorded_markets(orders, day):
        proxies.add(TRADES_PROXY)
        text = (
            f"the {', '.join(unrecorded)} trades are a PROXY, the orders at the published prices; "
            "record what cleared with vpp results"
        )
        notices.append(Notice(Code.PROXY, text))
    if not record.orders:
        proxies.add(TRADES_PROXY)
        text = "there are no orders or results, so the contracts settle with NO TRADES beside them"
        notices.append(Notice(Code.NO_RECORD, text))
    is_synthetic = (
        prices.is_synthetic(horizon)
        or any(manifest["synthetic"] for manifest in record.manifests)
        or any(notice.code is Code.SYNTHETIC for notice in notices)
    )
    return SettledDay(
        recorded,
        ledger,
        _predict_day(recorded),
        frozenset(proxies),
        is_synthetic,
        tuple(dict.fromkeys(notices)),
    )


def _replace_agreements(plant: Plant, recorded: RecordedDay) -> Plant:
    return plant.model_copy(update={"position": recorded.plant.position, "ppa": recorded.plant.ppa})


def _list_output_proxies(
    plant: Plant, actual: PlantActuals, meters: Meters
) -> tuple[set[str], list[Notice]]:
    """Return what stands in for the assets' output and series, where `meters` do not give it."""
    metered = {
        asset.name
        for name, mw in meters.items()
        if not np.isnan(mw).any()
        for asset in list_metered_assets(plant, name)
    }
    if names := [asset.name for asset in plant.declared_assets if asset.name not in metered]:
        text = (
            f"the output of {', '.join(map(repr, names))} is a PROXY where it has no meter: the "
            "feasible dispatch nearest to its trades; pass --meters"
        )
        return {OUTPUT_PROXY, *actual.proxies}, [Notice(Code.PROXY, text), *actual.notices]
    proxies = set(actual.proxies - _WEATHER_PROXIES)
    notices = [notice for notice in actual.notices if notice.code is not Code.PROXY]
    for name in sorted(proxies):
        notices.append(Notice(Code.PROXY, f"{name} is settled on a PROXY, since it has no outcome"))
    return proxies, notices


def _predict_day(recorded: RecordedDay) -> Prediction | None:
    """Settle the day-ahead orders at what they knew and forecast; None if there are none."""
    record = recorded.record
    if not record.manifests or record.manifests[0]["kind"] != ORDERS.name:
        return None
    manifest = record.manifests[0]
    table = load_run(record.directories[0], "price_forecast").tables["price_forecast"]
    if table.empty:
        return None
    orders = replace(recorded.orders, auctions=(), results=())
    horizon = orders.horizon
    mean = table["mean"].to_numpy()

    def get_mean_prices(periods: Horizon) -> Floats:
        return resample_periods(mean, periods.periods)

    query = SeriesQuery(horizon, get_stored_run_known_at(manifest))
    settings, planned, _ = orders.prepare_plant(recorded.day.settings, query, {})
    planned = _replace_agreements(planned, recorded)
    forecast_mw = {name: mw[None] for name, mw in orders.get_forecast_mw(planned, None).items()}
    expected = apply_actuals(settings, planned, Scenarios(horizon, [mean], forecast_mw), query)
    traded = orders.load_trades(settings, horizon, get_mean_prices, None, is_simulated=True)
    ledger = settle_day(planned, expected, recorded.contracts, traded, orders.penalties, {}).ledger
    return Prediction(ledger, float(mean.mean()), manifest["expected_market_cash_eur"])
