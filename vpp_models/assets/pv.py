"""A PV farm: from solar radiation to available power, through pvlib."""

from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from vpp_models.assets.renewable import Renewable
from vpp_models.base import Floats, Fraction, Number, Positive

_RATED_IRRADIANCE_W_PER_M2 = 1000


class PvFarm(Renewable, section="pv"):
    """A PV farm with fixed panels."""

    capacity_mw: Positive
    """AC capacity of the inverters."""
    dc_ac_ratio: Annotated[Number, Field(ge=0.5, le=3)] = 1.2
    """Rated DC power of the panels divided by `capacity_mw`."""
    tilt_deg: Annotated[Number, Field(ge=0, le=90)] = 30.0
    """Angle of the panels from the horizontal."""
    azimuth_deg: Annotated[Number, Field(ge=0, le=360)] = 180.0
    """Direction that the panels face; 180 is south."""
    losses: Fraction = 0.14
    """Share of the panels' output that is lost, including temperature losses."""

    def _compute_solar_position(self, times: pd.DatetimeIndex) -> pd.DataFrame:
        import pvlib  # noqa: PLC0415 (slow to import, and workers never need it)

        sun: pd.DataFrame = pvlib.solarposition.ephemeris(times, self.latitude, self.longitude)
        return sun

    def clear_sky_w_per_m2(self, times: pd.DatetimeIndex) -> Floats:
        """Compute the clear-sky global horizontal irradiance at `times`, with Haurwitz's model."""
        import pvlib  # noqa: PLC0415 (as above)

        return np.asarray(
            pvlib.clearsky.haurwitz(self._compute_solar_position(times)["apparent_zenith"])["ghi"]
        )

    def available_mw(self, ghi_w_per_m2: Floats, times: pd.DatetimeIndex) -> Floats:
        """Convert global horizontal irradiance at `times` (the last axis) to available power.

        It uses Erbs' decomposition and isotropic transposition; `losses` covers all other effects.
        """
        import pvlib  # noqa: PLC0415 (as above)

        sun = self._compute_solar_position(times)
        zenith = sun["apparent_zenith"].to_numpy()
        azimuth = sun["azimuth"].to_numpy()
        parts = pvlib.irradiance.erbs(ghi_w_per_m2, zenith, times.day_of_year.to_numpy())
        tilted = pvlib.irradiance.get_total_irradiance(
            self.tilt_deg,
            self.azimuth_deg,
            zenith,
            azimuth,
            parts["dni"],
            ghi_w_per_m2,
            parts["dhi"],
        )["poa_global"]
        rated_share = np.asarray(tilted) / _RATED_IRRADIANCE_W_PER_M2
        share = rated_share * self.dc_ac_ratio * (1 - self.losses)
        return np.asarray(self.capacity_mw * np.clip(share, 0, 1))
