"""A live run of an auction after the day-ahead, and the registration of a further market."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from storage.store.kinds import build_market_kind, register_kind, unregister_kind
from storage.store.reader import Record
from storage.store.record import Role
from storage.store.runs import RunStore
from tasks.ingest import PrefectSteps
from tasks.inputs.bundle import RunInputs
from tasks.inputs.dispatch_history import (
    AUCTION_ORDERS_ADAPTER,
    SUBMITTED_ORDERS_ADAPTER,
    build_measured_fields,
    load_day_record,
)
from tasks.inputs.entry import InputRequirements
from tasks.inputs.gather import gather_inputs
from tasks.inputs.period import Day
from tasks.inputs.plant import PLANT
from tasks.inputs.trades import PRICE_LOADERS, PriceLoader
from tasks.inputs.weekly_plans import DISPATCH_HISTORY, add_stored_runs, get_week_plan_directory
from tasks.reports.kinds import MARKET_PAGE
from tasks.reports.manifest import create_manifest
from tasks.runtime.ui import create_named_task, log_info
from tasks.stages.context import RunContext
from tasks.stages.daily.auction_tables import build_session_tables
from tasks.stages.market import (
    OFFER_BUILDERS,
    OfferBuilder,
    SessionDecision,
    decide_session,
)
from tasks.stages.protocol import Stage
from tasks.windows import (
    TIMETABLES,
    DecisionWindow,
    MarketTimetable,
    Session,
    get_enabled_timetable,
)
from vpp_models.markets.orders import compute_collateral_eur
from vpp_models.notices import Notice


def register_market_stage(
    timetable: MarketTimetable, build_offers: OfferBuilder, load_prices: PriceLoader
) -> None:
    """Make a market available to the plant file, the flows, the scheduler, the store and pages.

    Args:
        timetable: Gives the market and its auctions.
        build_offers: Builds one auction's orders by asset.
        load_prices: Loads the published prices of a horizon, under the market's name.
    """
    name = timetable.name
    register_kind(build_market_kind(name)).attach(MARKET_PAGE)
    TIMETABLES[name] = timetable
    OFFER_BUILDERS[name] = build_offers
    PRICE_LOADERS[name] = load_prices


def unregister_market_stage(name: str) -> None:
    """Undo `register_market_stage` for the market `name`."""
    unregister_kind(name)
    del TIMETABLES[name], OFFER_BUILDERS[name], PRICE_LOADERS[name]


class MarketOrdersStage(Stage[RunInputs, SessionDecision]):
    """Build the orders of the auction that a window names."""

    publish_task_name = "store and report orders"

    def gather_inputs(self, window: DecisionWindow, context: RunContext) -> RunInputs:
        day = Day.from_window(context.settings, window)
        requirements = InputRequirements(store=context.store, bids=True)
        inputs = gather_inputs(day, requirements, PrefectSteps())
        return add_stored_runs(inputs.amend_input(PLANT, notices=context.notices), context.store)

    def make_decision(
        self, window: DecisionWindow, inputs: RunInputs, context: RunContext
    ) -> SessionDecision:
        return _make_orders(_find_session(window, context), inputs, context.store)

    def build_record(
        self, decision: SessionDecision, role: Role, notices: Sequence[Notice], context: RunContext
    ) -> Record:
        window = decision.inputs.session.window
        forecast = decision.inputs.forecast
        estimate = decision.inputs.estimate
        inputs = forecast.inputs
        manifest = create_manifest(
            window.stage,
            context.settings,
            dict.fromkeys([*notices, *decision.notices]),
            synthetic=inputs.synthetic,
            credits=inputs.credits,
            checksums=[*inputs.checksums, *estimate.checksums.items()],
        )
        unit_orders = decision.submitted.unit_orders
        manifest |= {
            "day": str(window.delivery_date),
            "delivery_start": window.delivery_start.isoformat(),
            "deadline": window.deadline and window.deadline.isoformat(),
            "issue_time": inputs.period.issue_time.isoformat(),
            "role": role,
            "built_on": list(decision.built_on),
            "risk": forecast.risk.label,
            "sources": inputs.descriptions,
            "collateral_eur": compute_collateral_eur(unit_orders, window.horizon.period_h),
            "initial_state": estimate.state.values,
            "auction": AUCTION_ORDERS_ADAPTER.dump_python(decision.submitted, mode="json"),
            **build_measured_fields(context.settings, estimate.measurements),
        }
        if not decision.inputs.record.orders:  # it stands in for the missing day-ahead run
            manifest["offered"] = SUBMITTED_ORDERS_ADAPTER.dump_python(
                decision.inputs.record, mode="json", exclude={"settings", "auctions"}
            )
        input_tables = {
            name: inputs.tables.get(name, pd.DataFrame()) for name in ("series", "market_prices")
        }
        tables = build_session_tables(decision.inputs, decision.offers, unit_orders)
        return Record(manifest, {"orders": decision.build_order_table(), **tables, **input_tables})


def _find_session(window: DecisionWindow, context: RunContext) -> Session:
    """Pair `window`, whose issue time may differ from the schedule's, with its auction."""
    settings = context.settings
    auctions = get_enabled_timetable(settings, window.stage).list_auctions(
        settings, window.delivery_date
    )
    return Session(
        window, next(each for each in auctions if each.horizon.start == window.delivery_start)
    )


@create_named_task("make the orders")
def _make_orders(session: Session, inputs: RunInputs, store: RunStore) -> SessionDecision:
    """Load the delivery date's orders of record, and build the orders of `session` on them."""
    period = inputs.period
    found = load_day_record(period, store, session.window.delivery_date, before=session)
    history = inputs[DISPATCH_HISTORY].add_measurements(found.manifests, period.settings)
    inputs = inputs.amend_input(PLANT, notices=found.notices)
    decision = decide_session(session, inputs, history, found.orders, store)
    log_info(f"made {len(decision.submitted.unit_orders)} orders for {session.window.stage}")
    directories = (get_week_plan_directory(inputs), *found.directories)
    return replace(decision, built_on=tuple(filter(None, directories)))
