"""National indices compared with hand calculations, and their calibration."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

from vpp_models.scenarios.weather.calibration import calibrate_solar, calibrate_wind
from vpp_models.scenarios.weather.national import (
    PV_CAPACITY_MW,
    REGIONS,
    WIND_CAPACITY_MW,
    compute_clear_sky_index,
    compute_solar_index,
    compute_wind_index,
)

HOURS = pd.date_range("2024-03-01", periods=24 * 60, freq="h", tz="UTC")
MIDDLES = HOURS + pd.Timedelta(minutes=30)


def make_single_region_values(name, value):
    return np.array([[value * (region.name == name)] for region in REGIONS])


@pytest.mark.parametrize("speed", [3.0, 6.0, 10.0, 22.0])
def test_single_region_wind_index_follows_fleet_curve(speed):
    turbines = stats.norm(1.25 * speed, 0.25 * 1.25 * speed)
    rising, _ = integrate.quad(lambda v: turbines.pdf(v) * (v**3 - 27) / (11.5**3 - 27), 3, 11.5)
    share = 0.9 * (rising + turbines.cdf(25) - turbines.cdf(11.5))
    expected = pytest.approx(4400 / 31_100 * share, rel=3e-3)
    assert compute_wind_index(make_single_region_values("Zaragoza", speed), 100) == expected
    assert (
        compute_wind_index(make_single_region_values("Zaragoza", speed * 0.1 ** (1 / 7)), 10)
        == expected
    )


def test_single_region_solar_index_matches_capacity_share():
    noon = pd.DatetimeIndex(["2024-06-21 12:27Z"])
    # So dull a sky is all but wholly diffuse. At noon trackers lie flat, and the rest tilt by 30.
    cosine = np.cos(np.radians(38.6 - 23.44))
    ghi_w_per_m2 = 0.1 * 1098 * cosine * np.exp(-0.059 / cosine)
    sky = (1 + np.cos(np.radians(30))) / 2
    tilted = 0.6 + 0.4 * (sky + 0.25 * (1 - sky))
    expected = 4100 / 31_700 * ghi_w_per_m2 / 1000 * tilted * 1.2 * 0.86
    assert compute_solar_index(make_single_region_values("Badajoz", 0.1), noon) == pytest.approx(
        expected, rel=3e-3
    )
    assert compute_solar_index(np.ones((len(REGIONS), 1)), noon + pd.Timedelta(hours=12)) == 0


def test_calibration_recovers_line_and_shrinks_short_overlap():
    random = np.random.default_rng(0)
    index = pd.Series(random.uniform(0.05, 0.6, len(HOURS)), HOURS)
    output_mw = 900 + 22_000 * index + random.normal(0, 800, len(HOURS))
    line = calibrate_wind(index, output_mw)
    assert line.output_mw(np.array([0.1, 0.5])) == pytest.approx([3100, 11_900], abs=150)
    steady = pd.Series(0.25, HOURS)
    # Twelve hours weigh as much as the prior.
    short = calibrate_wind(steady[-12:], 0.5 * WIND_CAPACITY_MW * steady)
    assert (short.hours, short.scale_mw) == (12, pytest.approx(0.75 * WIND_CAPACITY_MW, rel=1e-3))
    assert calibrate_wind(index[:0], output_mw).scale_mw == pytest.approx(WIND_CAPACITY_MW)


def test_solar_calibration_uses_recent_peak_and_tracks_growth():
    clear = pd.Series(compute_clear_sky_index(MIDDLES), HOURS)
    assert calibrate_solar(clear[:0], 9000 * clear).scale_mw == pytest.approx(9000)
    assert calibrate_solar(clear[:0], 9000 * clear[:24]).scale_mw == PV_CAPACITY_MW
    line = calibrate_solar(0.5 * clear, 9000 * clear)
    assert (line.hours, line.scale_mw) == ((clear > 0).sum(), pytest.approx(18_000, rel=0.04))
    grown_mw = clear * np.where(np.arange(len(HOURS)) < 24 * 30, 9000, 12_000)
    unweighted_mw = clear @ grown_mw / (clear @ clear)
    assert unweighted_mw + 400 < calibrate_solar(clear, grown_mw).scale_mw < 12_000
