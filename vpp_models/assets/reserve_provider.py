"""The base class of assets that can be qualified for aFRR."""

from pydantic import Field

from vpp_models.assets.producer import Producer
from vpp_models.base import NonNegative


class ReserveProvider(Producer):
    """An asset that may offer aFRR capacity."""

    # Omitted from dumps at 0, so that stored settings and their digests stay valid.
    afrr_up_mw: NonNegative = Field(0.0, exclude_if=lambda mw: not mw)
    """Qualified upward aFRR: the maximum that it offers in a period."""
    afrr_down_mw: NonNegative = Field(0.0, exclude_if=lambda mw: not mw)
    """Qualified downward aFRR: the maximum that it offers in a period."""
