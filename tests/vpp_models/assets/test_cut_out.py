"""Cut-out speeds of catalogue turbines and explicit power curves."""

import numpy as np
import pytest
from pydantic import ValidationError

from tests.support.plants import make_wind_farm
from vpp_models import CurvePoint
from vpp_models.assets.wind import _read_catalogue
from vpp_models.notices import Code


def make_farm(turbine, **keys):
    return make_wind_farm(turbine=turbine, power_curve=None, turbines=1, **keys)


def compute_output_mw(wind_farm, *speeds):
    return wind_farm.available_mw(np.array(speeds, dtype=float))


def test_truncated_curve_extends_to_default_cut_out():
    v90 = make_farm("V90/2000")
    assert compute_output_mw(v90, 16.5, 17, 25, 25.1) == pytest.approx([2, 2, 2, 0], rel=0.005)
    (notice,) = v90.curve_notices
    assert notice.code is Code.ASSUMED_CUT_OUT
    assert "cut-out of 25 m/s" in notice


@pytest.mark.parametrize("turbine", ["V90/2000", "N117/2400", "E-101/3050"])
@pytest.mark.parametrize("cut_out", [15.2, 20, 28])
def test_explicit_cut_out_extends_or_truncates_curve(turbine, cut_out):
    with_cut_out = make_farm(turbine, cut_out_m_per_s=cut_out)
    assert compute_output_mw(with_cut_out, 7, 11) == pytest.approx(
        compute_output_mw(make_farm(turbine), 7, 11)
    )
    expected_mw = [with_cut_out.capacity_mw, 0]
    assert compute_output_mw(with_cut_out, cut_out, cut_out + 0.01) == pytest.approx(
        expected_mw, rel=0.005
    )
    assert not with_cut_out.curve_notices


def test_explicit_power_curve_is_not_extended():
    curve = [CurvePoint(m_per_s=3, mw=0), CurvePoint(m_per_s=16, mw=2)]
    custom = make_wind_farm(power_curve=curve)
    assert compute_output_mw(custom, 16, 17) == pytest.approx([20, 0])
    assert not custom.curve_notices
    with pytest.raises(ValidationError, match="end power_curve at the cut-out"):
        make_wind_farm(power_curve=curve, cut_out_m_per_s=25)


def test_every_early_catalogue_cut_out_has_notice():
    catalogue = _read_catalogue()
    assert len(catalogue) == 67
    for turbine in catalogue:
        single_turbine = make_farm(turbine)
        at_20_mw, at_25_mw = compute_output_mw(single_turbine, 20, 25)
        assert at_20_mw > 0.98 * single_turbine.capacity_mw, turbine
        assert bool(single_turbine.curve_notices) == (at_25_mw == 0 or turbine == "V90/2000"), (
            turbine
        )
