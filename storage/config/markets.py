"""The plant file's sections `[intraday]` and `[afrr]`."""

from datetime import date, datetime, time, timedelta
from typing import Annotated, Self

from pydantic import Field, model_validator

from storage.config.sections import LocalTime
from vpp_models.base import Fraction, Integer, NonNegative, Number, Parameters

_IDA1_PUBLICATION = time(15, 20)
# The awards must be published before the earliest issue time of IDA2, at 20:00.
_MAX_AFRR_GATE_CLOSURE = time(19, 30)

# IDA1 closes two hours after the day-ahead results, from which its orders start.
_LeadMinutes = Annotated[Integer, Field(ge=1, le=120)]


class IntradaySettings(Parameters):
    """The `[intraday]` section: how the orders for IDA1, IDA2 and IDA3 are made."""

    max_trade_mw: NonNegative | None = None
    """The maximum by which one auction may change a market unit's position in a period."""
    lead_min: _LeadMinutes = 30
    """The minutes from the issue time of each auction's orders to its gate closure."""


class AfrrSettings(Parameters):
    """The `[afrr]` section: how aFRR capacity is offered, held and activated."""

    duration_h: Annotated[Number, Field(ge=0, le=24)] = 1.0
    """A storage asset holds the energy for its award for this long, at both ends of each period."""
    activation_up_share: Fraction = 0.08
    """The mean share of an upward award that is activated, where the table `afrr` has none."""
    activation_down_share: Fraction = 0.10
    """The mean share of a downward award that is activated, where the table `afrr` has none."""
    gate_closure: LocalTime = time(16)
    """The auction's gate closure on the day before delivery, in Madrid local time."""
    lead_min: _LeadMinutes = 30
    """The minutes from the issue time of the offers to `gate_closure`."""
    tick_mw: Annotated[Number, Field(ge=0.1, le=10, multiple_of=0.1)] = 1.0
    """Each block of an offer is a multiple of this."""

    @model_validator(mode="after")
    def _validate_times(self) -> Self:
        lead = timedelta(minutes=self.lead_min)
        min_time = (datetime.combine(date.min, _IDA1_PUBLICATION) + lead).time()
        if not min_time <= self.gate_closure <= _MAX_AFRR_GATE_CLOSURE:
            raise ValueError(
                f"gate_closure is {self.gate_closure:%H:%M}; with lead_min = {self.lead_min} it "
                f"must be from {min_time:%H:%M} to {_MAX_AFRR_GATE_CLOSURE:%H:%M}, so that the "
                "offers follow the results of IDA1 and precede IDA2"
            )
        return self
