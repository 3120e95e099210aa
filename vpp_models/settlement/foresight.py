"""The perfect-foresight baseline of a replay, by period."""

import numpy as np

from vpp_models.base import Floats
from vpp_models.markets.imbalance import ImbalancePrices, build_market_prices
from vpp_models.markets.ledger import DAY_AHEAD
from vpp_models.markets.trades import Trade, build_trades_frame
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.settlement.actuals import drop_infeasible_must_run
from vpp_models.settlement.baselines import dispatch_decision, solve_deterministic
from vpp_models.settlement.delivery import DeliveredDispatch
from vpp_models.settlement.redispatch import redispatch_decision
from vpp_models.settlement.settle import settle_dispatch, sum_output_by_unit
from vpp_models.solvers.final_levels import lower_unreachable_final_levels

_GAP = 1e-4


def solve_with_foresight(plant: Plant, outcome: Scenarios) -> tuple[Floats, DeliveredDispatch]:
    """Return the cash by period of the optimal dispatch for `outcome`, and that dispatch.

    Each market unit sells exactly its output day-ahead.
    """
    horizon = outcome.horizon
    plant, _ = lower_unreachable_final_levels(
        drop_infeasible_must_run(plant, horizon), horizon, None
    )
    if plant.thermal and plant.is_coupled:  # one MILP is far faster than cuts on weeks of statuses
        dispatch = redispatch_decision(plant, outcome, None, _GAP)
    else:
        dispatch = dispatch_decision(plant, outcome, solve_deterministic(plant, outcome), _GAP)
    (price,) = outcome.price_eur_per_mwh
    trades = (
        Trade(unit, DAY_AHEAD, mw, price) for unit, mw in sum_output_by_unit(dispatch).items()
    )
    prices = build_market_prices(horizon, price, ImbalancePrices(price, price))
    ledger = settle_dispatch(dispatch, build_trades_frame(trades, horizon), prices)
    cash_eur = sum((posting.cash_eur for posting in ledger.postings), np.zeros(horizon.periods))
    return cash_eur, DeliveredDispatch(**vars(dispatch))
