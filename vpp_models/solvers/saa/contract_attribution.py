"""Attribution of a contract's value to its price, the forecast and its hedging effect."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import Contract
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.taxes_and_hedges import get_spot_prices_eur
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.saa.problem import Purpose, draw_block, list_block_keys
from vpp_models.solvers.saa.procedures import SaaResult

_MAX_SCENARIOS = 10_000
_MIN_BET_EUR_PER_MWH = 0.01  # the market's tick


class ContractAttribution(NamedTuple):
    """Contribution of a signed contract to the objective, in three components.

    Attributes:
        net_sold_mwh: Its energy; negative where the plan buys.
        market_eur_per_mwh: The week's future for whole-week base load, or else its own mid quote.
        price_gain_eur: What its price gains over the market's; negative for a spread that it pays.
        forecast_gain_eur: The expected gain if the forecast is right and the market is wrong.
        hedge_eur: What it adds to the objective apart from its expected cash.
    """

    contract: str
    net_sold_mwh: float
    market_eur_per_mwh: float
    forecast_eur_per_mwh: float
    price_gain_eur: float
    forecast_gain_eur: float
    hedge_eur: float

    @property
    def is_mainly_a_bet(self) -> bool:
        """Whether `forecast_gain_eur` is the largest component, and above one price tick."""
        min_gain_eur = _MIN_BET_EUR_PER_MWH * abs(self.net_sold_mwh)
        return self.forecast_gain_eur > max(self.hedge_eur, self.price_gain_eur, min_gain_eur)


def get_market_price_eur_per_mwh(
    contract: Contract, horizon: Horizon, future_eur_per_mwh: float | None
) -> float | None:
    """Return the market price of the contract's delivery hours, or None if there is none."""
    if future_eur_per_mwh is not None and contract.get_delivery_mask(horizon).all():
        return future_eur_per_mwh
    return contract.quote_eur_per_mwh


def _load_evaluation_sample(result: SaaResult) -> tuple[list[Scenarios], Floats]:
    """Return the scenarios and profits of the first evaluation batches of `result`."""
    problem = result.problem
    settings = problem.settings
    batches = min(max(_MAX_SCENARIOS // settings.batch_size, 1), len(result.profits_eur))
    blocks = [
        draw_block(key, problem.sampler)
        for batch in range(batches)
        for key in list_block_keys(settings.seed, Purpose.EVALUATE, batch, settings.batch_size)
    ]
    return blocks, result.profits_eur[:batches].ravel()


def attribute_contract_values(
    result: SaaResult, forecast_eur_per_mwh: Floats, future_eur_per_mwh: float | None = None
) -> list[ContractAttribution]:
    """Attribute the value of each signed contract, with the rest of the plan fixed."""
    problem = result.problem
    horizon = problem.sampler.horizon
    positions = zip(problem.plant.contract, result.decision.net_sell_mw, strict=True)
    signed = [
        (contract, mw) for contract, mw in positions if mw * contract.count_delivery_hours(horizon)
    ]
    if not signed:
        return []
    blocks, profits_eur = _load_evaluation_sample(result)
    probability = np.full(len(profits_eur), 1 / len(profits_eur))
    objective_eur = problem.risk.value(profits_eur, probability)
    values = []
    for contract, net_sell_mw in signed:
        market = get_market_price_eur_per_mwh(contract, horizon, future_eur_per_mwh)
        assert market is not None  # it was signed, so it has a block
        delivery = contract.get_term_mask(horizon)
        prices = np.vstack(
            [get_spot_prices_eur(problem.plant, contract.commodity, block) for block in blocks]
        )
        mean_prices = forecast_eur_per_mwh if contract.commodity == "power" else prices.mean(axis=0)
        sold_mwh = net_sell_mw * contract.count_delivery_hours(horizon)
        forecast = float(np.average(mean_prices, weights=delivery))
        pool_eur = sold_mwh * np.average(prices, axis=1, weights=delivery)
        unhedged_eur = profits_eur + pool_eur - pool_eur.mean()
        value = ContractAttribution(
            contract=contract.name,
            net_sold_mwh=sold_mwh,
            market_eur_per_mwh=market,
            forecast_eur_per_mwh=forecast,
            price_gain_eur=contract.revenue_eur(net_sell_mw, horizon) - sold_mwh * market,
            forecast_gain_eur=sold_mwh * (market - forecast),
            hedge_eur=objective_eur - problem.risk.value(unhedged_eur, probability),
        )
        values.append(value)
    return values


def build_bet_notices(values: Sequence[ContractAttribution]) -> list[Notice]:
    """Build a warning for each contract whose value comes mainly from the forecast."""
    return [
        Notice(
            Code.MARKET_BET,
            f"contract {value.contract!r} is mainly a BET against the market: "
            f"{value.forecast_gain_eur:,.0f} EUR of the expected profit rests on the forecast of "
            f"{value.forecast_eur_per_mwh:.2f} EUR/MWh being right and the market's "
            f"{value.market_eur_per_mwh:.2f} wrong, and it is worth {value.hedge_eur:,.0f} EUR as "
            "a hedge; the market has been the better forecaster, so check this before signing",
        )
        for value in values
        if value.is_mainly_a_bet
    ]
