"""Asset declarations: what is derived from a kind's declaration, and what is rejected."""

import inspect
import pickle
import re
from dataclasses import replace

import numpy as np
import pytest
from pydantic import ValidationError

import vpp_models as vpp
from tests.support.hydrogen_tank import MASS, HydrogenTank
from tests.support.plants import (
    make_contract,
    make_hydro,
    make_scenarios,
    make_thermal,
    make_wind_farm,
)
from tests.support.portfolios import make_battery, make_caes
from tests.support.solutions import solve_best_bid
from vpp_models.assets import base
from vpp_models.checks.dispatch import find_violations
from vpp_models.formulation import build_extensive_form
from vpp_models.papers.bidding.pareto import PROFIT
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.tree import PriceSpreads, Tree
from vpp_models.settlement.final_state import simulate_final_state
from vpp_models.solvers.scenario_lp import dispatch, list_mixed_mode_notices

EMPTY_DECISION = vpp.Decision((), ())
CHECK_HELPERS = (
    "average_by_period",
    "cast",
    "compute_bound_excess",
    "expand_by_minute",
    "shift_periods",
    "_route_releases_hm3",
)
TANK = {
    "name": "tank",
    "power_mw": 2,
    "made_kg_per_mwh": 20,
    "burnt_kg_per_mwh": 50,
    "capacity_kg": 500,
    "initial_mass_kg": 100,
}


@pytest.fixture(autouse=True)
def _isolate_registry(monkeypatch):
    monkeypatch.setattr(base, "KINDS", dict(base.get_asset_kinds()))
    base.KINDS["hydrogen_tank"] = HydrogenTank


def make_tank_plant(**changes):
    return vpp.Plant(hydrogen_tank=[TANK | changes])


def test_custom_storage_solves_by_lp_and_carries_state():
    plant = make_tank_plant(final_mass_kg=90)
    sample = make_scenarios([10, 100])
    assert plant.recourse == ("lp", "'tank' has no kernel")
    # 2 MWh make 40 kg, and the 50 kg above the final level give 1 MWh.
    assert vpp.solve(plant, sample).objective_eur == pytest.approx(100 - 20)

    final_state = simulate_final_state(plant, EMPTY_DECISION, sample)
    assert final_state == {"tank": {"initial_mass_kg": 90}}
    assert plant.with_state(final_state).opening_state() == final_state
    assert plant.end_targets(final_state) == {"tank": {"final_mass_kg": 90 - 1e-7}}


def test_custom_storage_bids():
    sample = make_scenarios([10, 100])
    penalties = np.full((1, 2), 200.0)
    tree = Tree(sample, PriceSpreads(0 * penalties, penalties, penalties), np.ones(1), sample)
    rules = BidRules(gap=0, intraday_share=0)
    bid = solve_best_bid(
        BidProblem(make_tank_plant(final_mass_kg=90), tree, rules, vpp.MeanCvar(0))
    )
    assert bid.goals_eur[PROFIT] == pytest.approx(100 - 20)


def test_custom_storage_survives_serialization():
    plant = vpp.Plant(
        hydrogen_tank=[TANK], load=[{"name": "site", "power_mw": 1}], hydro=[make_hydro()]
    )
    assert [asset.name for asset in plant.assets] == ["lake", "site", "tank"]
    assert vpp.Plant.model_validate_json(plant.model_dump_json()) == plant
    assert pickle.loads(pickle.dumps(plant)) == plant
    assert plant != plant.with_state({"tank": {"initial_mass_kg": 1}})
    assert plant.with_assets(plant.hydro).assets == plant.hydro
    assert "hydrogen_tank" not in vpp.Plant().model_dump()
    with pytest.raises(ValidationError, match="2 assets are named 'lake'"):
        vpp.Plant(hydrogen_tank=[TANK | {"name": "lake"}], hydro=[make_hydro()])
    with pytest.raises(ValidationError, match="Extra inputs"):
        vpp.Plant(hydrogen_tanks=[TANK])


def test_custom_storage_supports_exclusive_modes():
    sample = make_scenarios([-50.0])
    full = make_tank_plant(initial_mass_kg=500)
    (warning,) = list_mixed_mode_notices(
        full, sample.horizon, dispatch(full, sample, EMPTY_DECISION).series
    )
    assert "'tank' would charge and discharge at once" in warning

    exclusive = make_tank_plant(initial_mass_kg=500, exclusive_modes=True)
    assert exclusive.recourse == ("milp", "'tank' has exclusive modes")
    assert vpp.solve(exclusive, sample).objective_eur == pytest.approx(0)


@pytest.mark.parametrize(
    ("quantity", "change", "rule"),
    [
        ("mass_kg", 1, "the balance of mass_kg by 1"),
        ("mass_kg", -1, "final_mass_kg by 1"),
        ("mass_kg", 401, "capacity_kg by 41"),
        ("electrolyser_mw", 1, "electrolyser power by 1"),
        ("net_mw", 1, "power of the flows by 1"),
    ],
)
def test_checker_detects_modified_custom_storage_dispatch(quantity, change, rule):
    plant = make_tank_plant()
    sample = make_scenarios([10, 100])
    series = dict(dispatch(plant, sample, EMPTY_DECISION).series)
    assert find_violations(plant, EMPTY_DECISION, sample, series) == []
    series["tank", quantity] = series["tank", quantity] + change
    assert f"'tank' breaks {rule}" in find_violations(plant, EMPTY_DECISION, sample, series)


def test_kind_without_check_raises():
    with pytest.raises(TypeError, match=r"Unchecked cannot be .* declares no check_dispatch"):

        class Unchecked(vpp.Store, section="unchecked"):
            add_dispatch = HydrogenTank.add_dispatch
            output_range_mw = HydrogenTank.output_range_mw

    assert "unchecked" not in base.get_asset_kinds()


def test_overridden_model_requires_new_check_and_kernel():
    with pytest.raises(TypeError, match=r"not its check_dispatch; .* not its best_profit_eur"):

        class Leaky(vpp.Battery, section="leaky"):
            add_dispatch = HydrogenTank.add_dispatch


@pytest.mark.parametrize(
    ("section", "members", "message"),
    [
        ("tank", {"storage_levels": ()}, "no state carries initial_mass_kg"),
        ("tank", {"storage_levels": (replace(MASS, highest_key="size"),)}, "the key size"),
        (
            "tank",
            {"storage_levels": (replace(MASS, final_key="capacity_kg"),)},
            "final_mass_kg is the final_key of none",
        ),
        ("tank", {"carried_keys": {"power_mw": "power_mw"}}, "no state_after"),
        ("tank", {"committed_in": "first stage"}, "only the section 'thermal'"),
        ("battery", {}, "belongs to Battery"),
        ("Tank", {}, "not a lower-case word"),
    ],
)
def test_inconsistent_declaration_raises(section, members, message):
    with pytest.raises(TypeError, match=message):
        define_derived_kind(section, members)


def define_derived_kind(section, members):
    namespace = {"__module__": __name__, "__qualname__": "Derived", **members}
    return type(HydrogenTank)("Derived", (HydrogenTank,), namespace, section=section)


def test_section_named_as_plant_key_raises():
    define_derived_kind("grid", {})
    with pytest.raises(TypeError, match="cannot have the section 'grid'"):
        vpp.Plant()


def test_model_contradicting_declaration_raises():
    def add_dispatch(self, stage):
        on = stage.add_variable(f"{self.name}:on", upper=1, integer=True)
        return vpp.Dispatch(1 * on, cost_eur_per_h=5 * on)

    define_derived_kind(
        "motor", {"add_dispatch": add_dispatch, "check_dispatch": lambda *_: iter(())}
    )
    with pytest.raises(TypeError, match=r"no mass_kg .* no milp_reason.* no highest_cost"):
        vpp.solve(vpp.Plant(motor=[TANK]), make_scenarios([10]))


def test_subclass_of_builtin_kind_needs_no_declaration():
    class Insured(vpp.Battery):
        policy: str = "none"

    plant = vpp.Plant(battery=[Insured(**dict(make_battery(final_energy_mwh=0)), policy="A1")])
    sample = make_scenarios([100])
    assert vpp.solve(plant, sample).objective_eur == pytest.approx(100 * 5 * 0.8)
    assert (
        find_violations(
            plant, EMPTY_DECISION, sample, dispatch(plant, sample, EMPTY_DECISION).series
        )
        == []
    )
    (carried,) = plant.with_state(simulate_final_state(plant, EMPTY_DECISION, sample)).battery
    assert (carried.policy, carried.initial_energy_mwh) == ("A1", 0)


@pytest.fixture
def every_kind():
    """Return a plant with every kind and optional constraint, and scenarios for it."""
    heat = {"heat_network": "town", "max_heat_mw": 9}
    segments = [vpp.Segment(mw=20), vpp.Segment(mw=30, eur_per_mwh=5)]
    plant = vpp.Plant(
        thermal=[make_thermal(segments=segments, heat_network="town", heat_mw_per_mw=0.1)],
        flexible=[dict(make_thermal(name="motor"))],
        hydro=[make_hydro(water_value_eur_per_hm3=900, exclusive_modes=True)],
        battery=[make_battery(exclusive_modes=True)],
        caes=[make_caes(exclusive_modes=True)],
        wind=[make_wind_farm()],
        pv=[{"name": "sun", "latitude": 40, "longitude": -3, "capacity_mw": 5}],
        load=[{"name": "site", "power_mw": 3}],
        heat_network=[{"name": "town", "power_mw": 5}],
        boiler=[heat | {"name": "boiler", "min_heat_mw": 1, "cost_eur_per_mwh": 20}],
        heat_store=[heat | {"name": "vessel", "energy_mwh": 9, "initial_energy_mwh": 3}],
        cooler=[heat | {"name": "cooler"}],
        hydrogen_tank=[TANK],
        contract=[
            make_contract([(5, 50), (5, 45)], [(5, 30)], name=name) for name in ("gas", "town")
        ],
        certain_periods=1,
        grid=vpp.Grid(export_limit_mw=90),
        pool=vpp.Pool(fee_eur_per_mwh=1),
    )
    assert {section for section, members in plant.sections.items() if members} == set(base.KINDS)
    available_mw = dict.fromkeys(plant.uncertain_names, np.full((2, 3), 4.0))
    return plant, make_scenarios([[10, 60, 90], [10, 20, 50]], available_mw=available_mw)


def test_extensive_form_names_every_constraint(every_kind):
    model, _ = build_extensive_form(*every_kind, vpp.MeanCvar())
    assert "tank:mass_balance" in model.constraints
    assert [name for name in model.constraints if re.fullmatch(r"con\d+", name)] == []


def test_checks_share_no_code_with_models_or_kernels(every_kind, monkeypatch):
    plant, sample = every_kind
    decision = plant.idle_decision(sample.horizon)
    series = dispatch(plant, sample, decision).series

    owners = {vpp.StorageLevel, *(inspect.getmodule(kind) for kind in (vpp.Thermal, vpp.Hydro))}
    for kind in base.KINDS.values():
        owners |= {owner for owner in kind.__mro__ if issubclass(owner, vpp.NamedAsset)}
    for owner in owners:
        for name, member in list(vars(owner).items()):
            is_code = inspect.isroutine(member) or isinstance(member, property)
            is_check = re.search(r"check(ed)?_(?!feasible)", name) or name in CHECK_HELPERS
            if is_code and not is_check and not name.startswith("__"):
                monkeypatch.setattr(owner, name, property(lambda _, name=name: pytest.fail(name)))
    assert find_violations(plant, decision, sample, series) == []
