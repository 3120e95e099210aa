"""National indices: capacity factors of mainland Spain's wind and PV, from weather data."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy  # which imports each of its parts on first use

from vpp_models.assets.pv import PvFarm
from vpp_models.base import Floats


class Region(NamedTuple):
    """Representative location of nearby farms, with their approximate capacity."""

    name: str
    latitude: float
    longitude: float
    wind_mw: float
    pv_mw: float

    @property
    def panels(self) -> PvFarm:
        """One MW of fixed-tilt panels at the location."""
        return PvFarm(
            name=self.name, latitude=self.latitude, longitude=self.longitude, capacity_mw=1
        )


# Approximate, for the end of 2024. The totals follow Red Eléctrica, and the largest communities the
# Asociación Empresarial Eólica and DBK Informa; the rest, and each split, is an estimate.
# Cached indices depend on everything in this module: after a change, raise their format version.
REGIONS = (
    Region("Lugo", 43.3, -7.6, 2000, 0),
    Region("A Coruña and Pontevedra", 42.8, -8.5, 1900, 0),
    Region("Asturias", 43.3, -6.6, 700, 0),
    Region("Burgos and Palencia", 42.4, -3.9, 3500, 900),
    Region("Soria", 41.5, -2.5, 1400, 0),
    Region("Valladolid and Zamora", 41.6, -5.4, 2400, 2000),
    Region("Navarre and La Rioja", 42.4, -1.8, 2100, 400),
    Region("Zaragoza", 41.6, -1.2, 4400, 1700),
    Region("Teruel", 41.0, -0.6, 1100, 1100),
    Region("Catalonia", 41.2, 0.7, 1400, 400),
    Region("Valencia", 39.7, -0.8, 1250, 500),
    Region("Cuenca and Guadalajara", 40.0, -2.3, 2000, 2800),
    Region("Albacete", 38.9, -1.7, 2300, 1000),
    Region("Toledo and Ciudad Real", 39.2, -3.7, 600, 3500),
    Region("Murcia", 38.0, -1.4, 250, 1800),
    Region("Cáceres", 39.6, -6.1, 100, 3700),
    Region("Badajoz", 38.6, -6.4, 0, 4100),
    Region("Seville", 37.4, -5.6, 1200, 4700),
    Region("Cádiz", 36.5, -5.8, 1400, 1500),
    Region("Granada and Almería", 37.2, -3.0, 1100, 1600),
)
WIND_CAPACITY_MW = float(sum(region.wind_mw for region in REGIONS))
PV_CAPACITY_MW = float(sum(region.pv_mw for region in REGIONS))
REFERENCE_HEIGHT_M = 100.0

_SHEAR_EXPONENT = 1 / 7
_CUT_IN_M_PER_S = 3.0
_RATED_M_PER_S = 11.5
_CUT_OUT_M_PER_S = 25.0
_SPEED_UP = 1.25  # farms stand on ridges, which a weather model's grid smooths away
_SPREAD = 0.25  # the deviation of the speeds among a region's turbines, over their mean
_WIND_LOSSES = 0.1
_CURVE_SPEEDS_M_PER_S = np.linspace(0, 60, 601)
_TURBINES = 1000
_TRACKING_SHARE = 0.6
_RATED_IRRADIANCE_W_PER_M2 = 1000
_PV_CENTRE = Region("Spain", 39.0, -4.2, 0, 0)


@cache
def _build_fleet_curve() -> Floats:
    """Average a generic turbine's power curve over a normal spread of speeds."""
    deviations = scipy.special.ndtri((np.arange(_TURBINES) + 0.5) / _TURBINES)
    speeds = _SPEED_UP * np.outer(_CURVE_SPEEDS_M_PER_S, 1 + _SPREAD * deviations)
    rising = (speeds**3 - _CUT_IN_M_PER_S**3) / (_RATED_M_PER_S**3 - _CUT_IN_M_PER_S**3)
    shares = np.where(speeds < _CUT_OUT_M_PER_S, np.clip(rising, 0, 1), 0)
    return np.asarray((1 - _WIND_LOSSES) * shares.mean(axis=1))


def compute_wind_index(speeds_m_per_s: Floats, height_m: float) -> Floats:
    """Compute the national wind capacity factor, from speeds whose first axis is `REGIONS`."""
    at_reference = speeds_m_per_s * (REFERENCE_HEIGHT_M / height_m) ** _SHEAR_EXPONENT
    shares = np.interp(at_reference, _CURVE_SPEEDS_M_PER_S, _build_fleet_curve())
    return np.asarray(np.average(shares, axis=0, weights=[region.wind_mw for region in REGIONS]))


def _compute_pv_share(region: Region, clearness: Floats, times: pd.DatetimeIndex) -> Floats:
    """Compute a region's PV capacity factor, for a mix of trackers and fixed panels."""
    import pvlib  # noqa: PLC0415 (slow to import, and workers never need it)

    fixed = region.panels
    sun = pvlib.solarposition.ephemeris(times, region.latitude, region.longitude)
    zenith = sun["apparent_zenith"].to_numpy()
    azimuth = sun["azimuth"].to_numpy()
    ghi_w_per_m2 = clearness * np.asarray(pvlib.clearsky.haurwitz(sun["apparent_zenith"])["ghi"])
    parts = pvlib.irradiance.erbs(ghi_w_per_m2, zenith, times.day_of_year.to_numpy())
    tracker = pvlib.tracking.singleaxis(zenith, azimuth, max_angle=55, gcr=0.35)

    def compute_share(tilt_deg: Floats | float, facing_deg: Floats | float) -> Floats:
        tilted_w_per_m2 = pvlib.irradiance.get_total_irradiance(
            tilt_deg, facing_deg, zenith, azimuth, parts["dni"], ghi_w_per_m2, parts["dhi"]
        )["poa_global"]
        rated_share = np.asarray(tilted_w_per_m2) / _RATED_IRRADIANCE_W_PER_M2
        return np.asarray(np.clip(rated_share * fixed.dc_ac_ratio * (1 - fixed.losses), 0, 1))

    # At night a tracker has no angle.
    tracking = compute_share(
        *(np.nan_to_num(tracker[key]) for key in ("surface_tilt", "surface_azimuth"))
    )
    fixed_tilt = compute_share(fixed.tilt_deg, fixed.azimuth_deg)
    return np.asarray(_TRACKING_SHARE * tracking + (1 - _TRACKING_SHARE) * fixed_tilt)


def compute_solar_index(clearness: Floats, times: pd.DatetimeIndex) -> Floats:
    """Compute the national PV capacity factor at `times`.

    `clearness` is irradiance relative to clear sky. Its first axis is `REGIONS`, its last `times`.
    """
    total_mw = sum(
        region.pv_mw * _compute_pv_share(region, region_clearness, times)
        for region, region_clearness in zip(REGIONS, clearness, strict=True)
        if region.pv_mw
    )
    return np.asarray(total_mw / PV_CAPACITY_MW)


def compute_clear_sky_index(times: pd.DatetimeIndex) -> Floats:
    """Approximate the clear-sky solar index, from one location at the fleet's centre."""
    return _compute_pv_share(_PV_CENTRE, np.ones(len(times)), times)
