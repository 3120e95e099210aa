"""Limits on the volume that all contracts of a commodity sell, or buy, in one contract's hours."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import SIGN, Contract, Side


class VolumeLimit(NamedTuple):
    """One limit, as a mean over the delivery hours of the contract that carries it.

    the sum over contracts of overlap x the MW signed on this side <= most_mw
    """

    contract: str
    side: Side
    overlap: Floats  # by contract, the share of those hours in which it delivers
    max_mw: float

    def compute_usage_mw(self, net_sell_mw: Floats | Sequence[float]) -> float:
        """Compute the left-hand side for `net_sell_mw`. A sale does not offset a purchase."""
        return float(self.overlap @ np.maximum(SIGN[self.side] * np.asarray(net_sell_mw), 0))


def list_volume_limits(contracts: Sequence[Contract], horizon: Horizon) -> list[VolumeLimit]:
    """List the limits that `contracts` carry over `horizon`."""
    limits = []
    for contract in contracts:
        max_mwh: dict[Side, float | None] = {
            "sell": contract.most_sold_mwh,
            "buy": contract.most_bought_mwh,
        }
        delivery = contract.get_term_mask(horizon)
        is_same_commodity = np.array([other.commodity == contract.commodity for other in contracts])
        for side, limit_mwh in max_mwh.items():
            if limit_mwh is not None and delivery.any():
                overlap_periods = is_same_commodity * np.array(
                    [other.get_term_mask(horizon) @ delivery for other in contracts]
                )
                max_mw = limit_mwh / contract.count_delivery_hours(horizon)
                limits.append(
                    VolumeLimit(contract.name, side, overlap_periods / delivery.sum(), max_mw)
                )
    return limits
