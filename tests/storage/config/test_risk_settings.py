"""Each name in the plant file's `[risk]` section gives its measure."""

import pytest

import vpp_models as vpp
from storage.config.risk import RiskSettings


@pytest.mark.parametrize(
    ("name", "measure", "effective_beta", "midpoint"),
    [
        ("CVaR", vpp.MeanCvar(0.4, 0.8), 0.4, vpp.MeanCvar(0.5, 0.8)),
        ("expectation", vpp.MeanCvar(0, 0.8), 0, vpp.MeanCvar(0.5, 0.8)),
        ("worst-case", vpp.WorstCase(), 1, vpp.MeanCvar(0.5, 0.8)),
        ("semideviation", vpp.Semideviation(0.4), 0.4, vpp.Semideviation(0.5)),
        ("expected-excess", vpp.ExpectedExcess(0.4, 90), 0.4, vpp.ExpectedExcess(0.2, 90)),
        ("excess-probability", vpp.ExcessProbability(0.4, 90), 0.4, vpp.ExcessProbability(0.2, 90)),
    ],
)
def test_name_selects_measure_beta_and_frontier(name, measure, effective_beta, midpoint):
    keys = {"name": name, "beta": 0.4, "alpha": 0.8, "target_eur": 90}
    settings = RiskSettings(**keys)
    assert settings.measure == measure
    assert settings.effective_beta == effective_beta
    assert settings.build_scaled_measure(0.5).measure == midpoint
    assert RiskSettings(**keys, cvar_floor_eur=7).measure == vpp.CvarFloor(measure, 7, 0.8)
