"""The limits and costs that couple assets: grid connections, and the cost of pool trades."""

from math import inf
from typing import Self

from vpp_models.base import Floats, Name, NonNegative, Parameters
from vpp_models.horizon import Horizon
from vpp_models.series import (
    Varying,
    VaryingNonNegative,
    format_varying,
    require_constant,
    resample_to_periods,
)


class Grid(Parameters):
    """The default grid connection: limits on the net output of the assets that name no other.

    Contracts do not use its capacity.
    """

    export_limit_mw: VaryingNonNegative | None = None
    """The maximum net export of the assets on this connection. Unlimited if omitted."""

    import_limit_mw: VaryingNonNegative | None = None
    """The maximum net import of the assets on this connection. Unlimited if omitted."""

    @property
    def is_limited(self) -> bool:
        """Whether it has an export limit or an import limit."""
        return self.export_limit_mw is not None or self.import_limit_mw is not None

    @property
    def label(self) -> str:
        """Its name in messages."""
        return "the grid"

    @property
    def _limits_mw(self) -> tuple[Varying, Varying]:
        max_import_mw = inf if self.import_limit_mw is None else self.import_limit_mw
        max_export_mw = inf if self.export_limit_mw is None else self.export_limit_mw
        return max_import_mw, max_export_mw

    @property
    def range_mw(self) -> tuple[float, float]:
        """The minimum and maximum net output, if neither is a series. An import is negative."""
        max_import_mw, max_export_mw = map(require_constant, self._limits_mw)
        return -max_import_mw, max_export_mw

    def range_over(self, horizon: Horizon) -> tuple[Floats, Floats]:
        """Return the minimum and maximum net output in each period of `horizon`."""
        max_import_mw, max_export_mw = self._limits_mw
        return -resample_to_periods(max_import_mw, horizon), resample_to_periods(
            max_export_mw, horizon
        )

    def remove_limits(self) -> Self:
        """Return a copy with no limit."""
        return self.model_copy(update={"export_limit_mw": None, "import_limit_mw": None})

    def rule(self, key: str) -> str:
        """Format the limit `key` for a message, as in `export_limit_mw = 50`."""
        return f"{key} = {format_varying(getattr(self, key))}"

    def describe_limit(self, key: str) -> str:
        """Format the limit `key` with its owner, as in `the grid's export_limit_mw = 50`."""
        return f"the grid's {self.rule(key)}"


class Connection(Grid):
    """A named grid connection: limits on the net output of the assets whose `connection` it is."""

    name: Name
    """The connection's name, unique among the plant's connections."""

    @property
    def label(self) -> str:
        """Its name in messages."""
        return f"the connection {self.name!r}"

    def describe_limit(self, key: str) -> str:
        """Format the limit `key` with its owner, as in `export_limit_mw = 50 of the ...`."""
        return f"{self.rule(key)} of {self.label}"


class Pool(Parameters):
    """The cost of trading in the day-ahead market, where net output less contracts is settled."""

    spread_eur_per_mwh: NonNegative = 0.0
    """The bid-ask spread: a sale earns half of it under the price, a purchase pays half above."""

    fee_eur_per_mwh: NonNegative = 0.0
    """A fee on each MWh that is sold or bought in the pool."""

    @property
    def cost_eur_per_mwh(self) -> float:
        """The cost of trading one MWh, in either direction."""
        return self.spread_eur_per_mwh / 2 + self.fee_eur_per_mwh
