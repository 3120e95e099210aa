"""The forward market: contracts signed against their quoted blocks before the week."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import Contract
from vpp_models.markets.ledger import FORWARD, Ledger
from vpp_models.markets.market import Auction, Capacities, MarketPrices
from vpp_models.markets.orders import Order
from vpp_models.markets.positions import Position
from vpp_models.markets.trades import Trade, build_trades_frame, post_energy, sum_trades


@dataclass(frozen=True)
class ForwardMarket:
    """The quoted `contracts`. An order's owner and a trade's unit are a contract's name."""

    contracts: tuple[Contract, ...] = ()
    name: str = FORWARD

    def get_auction(self, delivery_date: date) -> Auction:
        """Return the week of `delivery_date`, whose contracts can be signed until it starts."""
        horizon = Horizon.week(delivery_date)
        return Auction(horizon.start, horizon.start, horizon, max_steps=1)

    def validate_orders(
        self,
        orders: Sequence[Order],
        horizon: Horizon,
        capacity_mw: Capacities,
    ) -> None:
        """Raise `BadInputError` unless each of `orders` is one step, on a contract of its own."""
        unused = [contract.name for contract in self.contracts]
        for order in orders:
            if order.owner not in unused or len(order.steps) != 1:
                raise BadInputError(
                    f"forward order with owner={order.owner!r} and {len(order.steps)} steps: "
                    f"expected 1 step, and one of the contracts {unused}"
                )
            unused.remove(order.owner)

    def clear_orders(self, orders: Sequence[Order], prices: MarketPrices) -> pd.DataFrame:
        """Fill each of `orders`, in whole lots, from the blocks at its limit price or better."""
        self.validate_orders(orders, prices.horizon, {})
        net_sell_mw = {contract.name: 0.0 for contract in self.contracts}
        for order in orders:
            (contract,) = (quoted for quoted in self.contracts if quoted.name == order.owner)
            (step,) = order.steps
            sign = order.sign
            quoted_mw = sum(
                contract.usable_mw(block)
                for block in contract.blocks("sell" if sign > 0 else "buy")
                if sign * (block.eur_per_mwh - step.eur_per_mwh) >= 0
            )
            net_sell_mw[order.owner] = sign * min(quoted_mw, contract.floor_to_lots_mw(step.mw))
        trades = self.sign_contracts(list(net_sell_mw.values()), prices.horizon)
        return build_trades_frame(trades, prices.horizon)

    def sign_contracts(self, net_sell_mw: Sequence[float], horizon: Horizon) -> list[Trade]:
        """Create a trade for each power contract's `net_sell_mw`, at its blocks' mean price."""
        trades = []
        for contract, mw in zip(self.contracts, net_sell_mw, strict=True):
            sold_mwh = mw * contract.count_delivery_hours(horizon)
            if sold_mwh and contract.commodity == "power":
                price = np.full(horizon.periods, contract.revenue_eur(mw, horizon) / sold_mwh)
                trades.append(
                    Trade(contract.name, self.name, mw * contract.get_delivery_mask(horizon), price)
                )
        return trades

    def sign_fuel_contracts(self, net_sell_mw: Sequence[float], horizon: Horizon) -> list[Position]:
        """Convert each signed gas or CO2 contract to a position, which settles in cash."""
        return [
            contract.build_position(mw, horizon)
            for contract, mw in zip(self.contracts, net_sell_mw, strict=True)
            if contract.commodity != "power" and mw * contract.count_delivery_hours(horizon)
        ]

    def settle_trades(self, trades: pd.DataFrame, prices: MarketPrices) -> Ledger:
        """Post the energy of `trades` at their contract prices."""
        return post_energy(sum_trades(trades, prices.horizon), prices.horizon)
