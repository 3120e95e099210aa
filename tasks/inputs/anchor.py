"""The market price at which a week's forecast is anchored by default."""

from collections.abc import Sequence

import numpy as np

from tasks.inputs.bundle import RunInputs
from tasks.inputs.futures import FUTURES
from tasks.inputs.period import Week
from tasks.inputs.plant import PLANT, is_quoted_for_other_week
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import Contract
from vpp_models.scenarios.prices.settings import PriceModel


def resolve_default_anchor(inputs: RunInputs) -> PriceModel:
    """Return the price settings with the default `anchor` resolved; None if there is no quote.

    By default a week follows its future, or else its base-load quotes. A spread contract is priced
    from past spot prices, so it is no quote.
    """
    period = inputs.period
    model = period.settings.prices
    if model.anchor is not None or not isinstance(period, Week):
        return model
    if inputs.get(FUTURES):
        return model.following_futures()
    proxies = {contract.name for contract in period.settings.spread_contract}
    contracts = select_week_quotes(inputs[PLANT].contract, period.horizon)
    quoted = [contract for contract in contracts if contract.name not in proxies]
    return model.model_copy(update={"anchor": compute_base_quote(quoted, period.horizon)})


def select_week_quotes(contracts: Sequence[Contract], week: Horizon) -> list[Contract]:
    """Select the contracts that price `week` alone: not a longer term, nor another week."""
    return [
        contract
        for contract in contracts
        if not (contract.start and contract.start < week.start)
        and not (contract.end and contract.end > week.end)
        and not is_quoted_for_other_week(contract, week)
    ]


def compute_base_quote(contracts: Sequence[Contract], week: Horizon) -> float | None:
    """Return the mean quote of the contracts that deliver in every hour of `week`, or None.

    A contract that does not price `week` alone counts only if there is no other.
    """
    quoted = [
        contract
        for contract in contracts
        if contract.get_delivery_mask(week).all() and contract.quote_eur_per_mwh is not None
    ]
    preferred = select_week_quotes(quoted, week) or quoted
    quotes_eur_per_mwh = [contract.quote_eur_per_mwh or 0.0 for contract in preferred]
    return float(np.mean(quotes_eur_per_mwh)) if quotes_eur_per_mwh else None
