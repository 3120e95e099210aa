"""Settle a weekly decision and its three baselines at the actuals."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np

from vpp_models.assets.thermal import get_must_run
from vpp_models.errors import InfeasibleError, SolverError
from vpp_models.markets.forward_market import ForwardMarket
from vpp_models.markets.imbalance import ImbalancePrices, build_market_prices, model_penalties
from vpp_models.markets.ledger import DAY_AHEAD, Ledger
from vpp_models.markets.trades import Trade, build_trades_frame
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.portfolio.user_forecasts import add_user_forecasts
from vpp_models.risk.cvar import MeanCvar
from vpp_models.scenario_set import Scenarios
from vpp_models.settlement.actuals import drop_infeasible_must_run, fit_decision_to_availability
from vpp_models.settlement.redispatch import ActualDispatch, redispatch_decision
from vpp_models.settlement.settle import (
    describe_violations,
    settle_dispatch,
    sum_commitment_credits_eur,
    sum_output_by_unit,
)
from vpp_models.settlement.trips import (
    TrippedUnits,
    apply_trips,
    select_sold_shortfall_mw,
    separate_trips,
)
from vpp_models.solvers.api import solve
from vpp_models.solvers.scenario_lp import dispatch

# By strategy, the fields of `Settlement` that hold its profit and its cash.
STRATEGY_FIELDS = {
    "plan": ("realised_profit_eur", "cash_eur"),
    "deterministic": ("deterministic_eur", "deterministic_cash_eur"),
    "no_contracts": ("no_contracts_eur", "no_contracts_cash_eur"),
    "perfect_foresight": ("perfect_foresight_eur", "perfect_foresight_cash_eur"),
}

_STRATEGY_LABELS = {
    "plan": "the plan",
    "deterministic": "the deterministic baseline",
    "no_contracts": "the baseline with no contracts",
    "perfect_foresight": "perfect foresight",
}

_MILP_GAP = 1e-4
# The ledger and the solver may differ by this share of the turnover, plus a cent.
_CROSS_CHECK_SHARE = 1e-6
_CROSS_CHECK_EUR = 0.01


@dataclass(frozen=True)
class Settlement:
    """Each strategy's profit at the outcome, dispatched with hindsight of the whole week.

    A profit is cash plus closing value, like the plan's predicted profit.
    """

    realised_profit_eur: float
    deterministic_eur: float  # the optimal decision for the mean forecast
    no_contracts_eur: float  # the plan's commitment, with no contract signed
    perfect_foresight_eur: float  # the optimal decision for the outcome
    water_credit_eur: float  # the part of the realised profit that is stored water
    cash_eur: float
    closing_value_eur: float  # the realised profit less its cash
    deterministic_cash_eur: float
    no_contracts_cash_eur: float
    perfect_foresight_cash_eur: float
    notices: tuple[Notice, ...]

    @classmethod
    def from_ledgers(cls, ledgers: Mapping[str, Ledger]) -> Self:
        """Summarise `ledgers`, which has the keys of `STRATEGY_FIELDS`."""
        metrics = {}
        for strategy, (profit_field, cash_field) in STRATEGY_FIELDS.items():
            metrics[profit_field] = ledgers[strategy].profit_eur
            metrics[cash_field] = ledgers[strategy].cash_eur
        closing_value_eur = ledgers["plan"].closing_value_eur
        return cls(
            **metrics,
            water_credit_eur=closing_value_eur,
            closing_value_eur=closing_value_eur,
            notices=_build_departure_notices(ledgers),
        )


def _build_departure_notices(ledgers: Mapping[str, Ledger]) -> tuple[Notice, ...]:
    """Build a notice for each distinct set of departures, naming the strategies that share it."""
    strategies_by_departures: dict[tuple[str, ...], list[str]] = {}
    for strategy, ledger in ledgers.items():
        if ledger.departures:
            label = _STRATEGY_LABELS[strategy]
            strategies_by_departures.setdefault(ledger.departures, []).append(label)
    return tuple(
        Notice(
            Code.OUTPUT_NOT_POSSIBLE,
            "the outcome breaks the grid's limits or an asset's, so the nearest possible dispatch "
            f"settles {', '.join(strategies)}: {'; '.join(departures)}",
        )
        for departures, strategies in strategies_by_departures.items()
    )


def settle_week(
    plant: Plant, decision: Decision, forecast: Scenarios, outcome: Scenarios
) -> Settlement:
    """Settle `decision` and three baselines at `outcome`.

    `forecast` (the mean) and `outcome` hold one scenario each.
    """
    return Settlement.from_ledgers(settle_strategies(plant, decision, forecast, outcome))


def settle_strategies(
    plant: Plant,
    decision: Decision,
    forecast: Scenarios,
    outcome: Scenarios,
    actual: Plant | None = None,
    *,
    with_terminal_values: Plant | None = None,
) -> dict[str, Ledger]:
    """Settle `decision` and three baselines, and return a ledger for each of `STRATEGY_FIELDS`.

    `actual` is the plant with its actual series, which only perfect foresight decides on.
    `with_terminal_values` is the plant on which the deterministic baseline decides, if the plan
    valued its units' final status. That value is never settled.
    """
    horizon = outcome.horizon
    actual = drop_infeasible_must_run(actual, horizon) if actual and actual != plant else plant
    decisions = {
        "plan": decision,
        "deterministic": solve_deterministic(with_terminal_values or plant, forecast),
        "no_contracts": replace(decision, net_sell_mw=(0.0,) * len(plant.contract)),
        "perfect_foresight": solve_deterministic(actual, outcome),
    }
    foreseen, tripped = separate_trips(actual, plant, horizon)

    @cache
    def settle(planned: Decision, foresees_trips: bool) -> Ledger:
        known = actual if foresees_trips else foreseen
        feasible = (
            planned if known is plant else fit_decision_to_availability(known, planned, horizon)
        )
        return settle_decision(known, planned, feasible, outcome, () if foresees_trips else tripped)

    ledgers = {
        strategy: settle(planned, not tripped or strategy == "perfect_foresight")
        for strategy, planned in decisions.items()
    }
    # Another decision may be better within a MILP's gap, or by violating a soft constraint.
    # Perfect foresight could have taken that decision too.
    if plant.recourse.kind == "milp" or any(ledger.departures for ledger in ledgers.values()):
        ledgers["perfect_foresight"] = max(
            reversed(ledgers.values()), key=lambda ledger: ledger.profit_eur
        )
    return ledgers


def settle_decision(
    plant: Plant,
    planned: Decision,
    feasible: Decision,
    outcome: Scenarios,
    tripped: TrippedUnits = (),
) -> Ledger:
    """Dispatch and settle `feasible`, which is `planned` fitted to the units' availability.

    `plant` lacks the trips of `tripped`, which cut that dispatch.
    """
    outcome = add_user_forecasts(plant, outcome)
    actual = dispatch_decision(plant, outcome, feasible, _get_gap(plant))
    ledger = _settle_portfolio(actual.plant, actual, actual)
    _check_against_solver(plant, ledger, actual)

    is_relaxed = actual.plant is not plant
    scheduled, actual = actual, apply_trips(actual, tripped)
    departures = [str(notice) for notice in actual.notices if notice not in scheduled.notices]
    for unit, on, expected in zip(
        plant.thermal, actual.commitment, planned.commitment, strict=True
    ):
        if changed_h := np.not_equal(on, expected).sum():
            departures.append(f"{unit.name!r} left its commitment in {changed_h} h")
        if missed_h := (get_must_run(unit, outcome.horizon).hours > on).sum():
            departures.append(f"{unit.name!r} was off in {missed_h} of its must_run hours")
    if is_relaxed or actual is not scheduled:
        ledger = _settle_portfolio(plant, actual, scheduled)
        departures += describe_violations(plant, actual)
    return replace(ledger, departures=tuple(departures))


def dispatch_decision(
    plant: Plant, outcome: Scenarios, decision: Decision, gap: float
) -> ActualDispatch:
    """Dispatch `decision` optimally at `outcome`, or redispatch it if that is infeasible."""
    try:
        optimal = dispatch(plant, outcome, decision)
    except InfeasibleError:
        return redispatch_decision(plant, outcome, decision, gap)
    return ActualDispatch(
        plant,
        outcome,
        decision.commitment,
        optimal.series,
        net_sell_mw=decision.net_sell_mw,
        solver_profit_eur=float(optimal.profit_eur[0]),
    )


def _settle_portfolio(plant: Plant, actual: ActualDispatch, scheduled: ActualDispatch) -> Ledger:
    """Settle the contracts, and sell the rest of the net output day-ahead as one unit.

    The output of `scheduled` that was sold before a trip is a deficit, at the modelled price. The
    inventory is valued against the terminal levels of `plant`.
    """
    horizon = actual.outcome.horizon
    (price,) = actual.outcome.price_eur_per_mwh
    forward = ForwardMarket(plant.contract)
    signed = forward.sign_contracts(actual.net_sell_mw, horizon)
    output_mw, scheduled_mw = (
        sum(sum_output_by_unit(each).values(), np.zeros(horizon.periods))
        for each in (actual, scheduled)
    )
    deficit_mw = select_sold_shortfall_mw(scheduled_mw - output_mw, horizon)
    pool_mw = output_mw + deficit_mw - sum(trade.mw for trade in signed)
    trades = build_trades_frame([*signed, Trade(plant.name, DAY_AHEAD, pool_mw, price)], horizon)
    deficit_penalty = model_penalties(price).deficit_eur_per_mwh * (deficit_mw > 0)
    prices = build_market_prices(horizon, price, ImbalancePrices(price, price + deficit_penalty))
    fuel_positions = forward.sign_fuel_contracts(actual.net_sell_mw, horizon)
    plant = plant.model_copy(update={"position": (*plant.position, *fuel_positions)})
    return settle_dispatch(actual, trades, prices, [forward], netting="portfolio", plant=plant)


def _check_against_solver(plant: Plant, ledger: Ledger, actual: ActualDispatch) -> None:
    """Raise `SolverError` if the profits of `ledger` and the solver differ beyond its gap."""
    assert actual.solver_profit_eur is not None
    share = _MILP_GAP if plant.recourse.kind == "milp" else _CROSS_CHECK_SHARE
    turnover_eur = sum(map(abs, ledger.cash_parts_eur.values())) + ledger.closing_value_eur
    difference_eur = abs(
        ledger.profit_eur + sum_commitment_credits_eur(actual) - actual.solver_profit_eur
    )
    if not difference_eur <= share * abs(turnover_eur) + _CROSS_CHECK_EUR:
        raise SolverError(
            f"the ledger and the solver differ by {difference_eur:.2f} EUR, so the settlement "
            "cannot be trusted; report the inputs"
        )


def _get_gap(plant: Plant) -> float:
    return _MILP_GAP if plant.recourse.kind == "milp" else 0.0


def solve_deterministic(plant: Plant, scenario: Scenarios) -> Decision:
    """Find the optimal decision for one `scenario`, relaxing constraints only if it must."""
    gap = _get_gap(plant)
    try:
        return replace(solve(plant, scenario, MeanCvar(beta=0), gap=gap).decision, opening=())
    except InfeasibleError:
        return redispatch_decision(plant, add_user_forecasts(plant, scenario), None, gap).decision
