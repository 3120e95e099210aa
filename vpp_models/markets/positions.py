"""Signed agreements: financial hedges and power purchase agreements."""

from typing import Self

import numpy as np
from pydantic import Field, model_validator

from vpp_models.base import Floats, Fraction, Name, Number
from vpp_models.horizon import Horizon
from vpp_models.markets.products import CommodityAgreement, DatedAgreement, Product, Quantity


class Position(CommodityAgreement, Quantity):
    """A signed hedge. It is financial, so it changes no dispatch and no order."""

    mw: Number
    """The power or gas sold; negative if it was bought. CO2 has `tonnes` instead."""
    eur_per_mwh: Number
    """The price at which it was signed. CO2 has `eur_per_t` instead."""
    product: Product = "base"
    """The delivery profile: `base`, `peak` or `weekend`."""
    tonnes: Number | None = Field(None, exclude_if=lambda tonnes: tonnes is None)
    """The CO2 sold over its dates; negative if it was bought."""
    eur_per_t: Number | None = Field(None, exclude_if=lambda price: price is None)
    """The price at which the CO2 was signed."""

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        self.check_units(self.commodity)
        return self

    @property
    def sold_per_h(self) -> float:
        """The rate sold in each delivery hour: MW, or tonnes per hour."""
        return self.mw if self.tonnes is None else self.tonnes / self.term_h

    @property
    def signed_price_eur(self) -> float:
        """The price per MWh, or per tonne."""
        return self.eur_per_mwh if self.eur_per_t is None else self.eur_per_t

    def cash_eur_per_h(self, price_eur_per_mwh: Floats, horizon: Horizon) -> Floats:
        """Compute its cash flow at its spot prices (per tonne for CO2). The last axis is time."""
        margin_eur = self.signed_price_eur - price_eur_per_mwh
        return self.sold_per_h * margin_eur * self.get_term_mask(horizon)


class Ppa(DatedAgreement):
    """A pay-as-produced agreement on a share of one farm's output, settled against the pool."""

    asset: Name
    """The name of the wind or PV farm."""
    eur_per_mwh: Number
    """The agreed price."""
    share: Fraction = 1.0
    """The share of the farm's output that it covers."""
    unpaid_below_eur_per_mwh: Number | None = None
    """Where the pool price is below this, the output earns the pool price alone."""

    def premium_eur_per_mwh(self, price_eur_per_mwh: Floats, horizon: Horizon) -> Floats:
        """Compute the premium over the pool prices on each MWh of the farm's output."""
        premium = (
            self.share * (self.eur_per_mwh - price_eur_per_mwh) * self.get_delivery_mask(horizon)
        )
        if self.unpaid_below_eur_per_mwh is None:
            return premium
        return np.where(price_eur_per_mwh < self.unpaid_below_eur_per_mwh, 0.0, premium)
