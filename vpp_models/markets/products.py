"""The delivery periods of a contract, a position or a PPA: its product, within its dates."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache
from typing import Literal, Self

import numpy as np
import pandas as pd
from pydantic import AwareDatetime, Field, model_validator

from vpp_models.base import Floats, Name, Parameters
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.commodities import Commodity

Product = Literal["base", "peak", "weekend"]

_SATURDAY = 5
_PEAK_START_HOUR = 8
_PEAK_END_HOUR = 20


def compute_product_mask(product: Product, times: pd.DatetimeIndex) -> Floats:
    """Return 1 at each of `times` at which `product` delivers, and 0 elsewhere.

    In Madrid's local time, base delivers always, peak on weekdays from 08:00 to 20:00, and weekend
    on Saturday and Sunday.
    """
    if product == "base":
        return np.ones(len(times))
    local = times.tz_convert(MARKET_TIMEZONE)
    is_weekday = local.day_of_week < _SATURDAY
    if product == "weekend":
        return np.asarray(~is_weekday, dtype=float)
    is_peak_hour = (local.hour >= _PEAK_START_HOUR) & (local.hour < _PEAK_END_HOUR)
    return np.asarray(is_weekday & is_peak_hour, dtype=float)


@lru_cache(maxsize=1024)
def _compute_delivery_mask(
    product: Product, start: datetime | None, end: datetime | None, horizon: Horizon
) -> Floats:
    times = horizon.times
    delivery = compute_product_mask(product, times)
    if start:
        delivery *= times >= pd.Timestamp(start)
    if end:
        delivery *= times < pd.Timestamp(end)
    return delivery


class DatedAgreement(Parameters):
    """An agreement that delivers in each period that begins within its dates."""

    name: Name
    """Its name in tables and reports."""
    start: AwareDatetime | None = None
    """The start of delivery; unbounded by default."""
    end: AwareDatetime | None = None
    """The end of delivery; unbounded by default. In a plant file, a date includes that day."""

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.start and self.end and self.end <= self.start:
            raise ValueError(f"end = {self.end} is not after its start = {self.start}")
        return self

    def get_term_mask(self, horizon: Horizon) -> Floats:
        """Return 1 for each period of `horizon` in its dates and product, and 0 elsewhere."""
        return _compute_delivery_mask(
            getattr(self, "product", "base"), self.start, self.end, horizon
        )

    def get_delivery_mask(self, horizon: Horizon) -> Floats:
        """Return 1 for each period of `horizon` in which it delivers power, and 0 elsewhere."""
        return self.get_term_mask(horizon)

    def count_delivery_hours(self, horizon: Horizon) -> float:
        """Count the hours of `horizon` in which it delivers its commodity."""
        return float(self.get_term_mask(horizon).sum()) * horizon.period_h


class CommodityAgreement(DatedAgreement):
    """An agreement on a constant rate of power, gas or CO2. Tonnes are spread over its dates."""

    commodity: Commodity = Field("power", exclude_if=lambda commodity: commodity == "power")
    """`power`, `gas` (in MW of fuel) or `co2` (in tonnes over its dates)."""

    @model_validator(mode="after")
    def _check_co2_term(self) -> Self:
        if self.commodity == "co2" and not (self.start and self.end):
            raise ValueError('commodity = "co2" needs start and end, over which its tonnes count')
        if self.commodity == "co2" and getattr(self, "product", "base") != "base":
            raise ValueError('commodity = "co2" takes no product; remove it')
        return self

    @property
    def term_h(self) -> float:
        """The hours from `start` to `end`, both of which must be set."""
        assert self.start
        assert self.end
        return (self.end.astimezone(UTC) - self.start.astimezone(UTC)) / timedelta(hours=1)

    def get_delivery_mask(self, horizon: Horizon) -> Floats:
        """Return 1 for each period in which it delivers power: none, for gas or CO2."""
        mask = self.get_term_mask(horizon)
        return mask if self.commodity == "power" else np.zeros_like(mask)


class Quantity(Parameters):
    """Base class of a quantity at a price: `mw` and `eur_per_mwh`, or `tonnes` and `eur_per_t`."""

    @model_validator(mode="before")
    @classmethod
    def _default_energy_keys(cls, values: object) -> object:
        if isinstance(values, dict) and (
            {"tonnes", "eur_per_t"} & values.keys() or values.get("commodity") == "co2"
        ):
            return {"mw": 0.0, "eur_per_mwh": 0.0} | values
        return values

    def check_units(self, commodity: Commodity) -> None:
        """Raise `ValueError` unless its keys are those of `commodity`."""
        keys = dict(self)
        has_co2_keys = [keys[key] is not None for key in ("tonnes", "eur_per_t")]
        if commodity != "co2" and any(has_co2_keys):
            raise ValueError('tonnes and eur_per_t need commodity = "co2"; add it')
        if commodity == "co2" and (not all(has_co2_keys) or keys["mw"] or keys["eur_per_mwh"]):
            raise ValueError('commodity = "co2" takes tonnes and eur_per_t, not mw and eur_per_mwh')
