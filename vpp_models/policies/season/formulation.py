"""Hydro-thermal LP in linopy: (3)-(6) of Guigues and Sagastizábal (2012).

All variables and constraints are indexed by month. Right-hand sides that depend on inflow, demand
and zones are 0 here, and are set by `Window.solve`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from vpp_models.formulation import create_strict_model
from vpp_models.modelling import label_along, make_axis, shift_variable
from vpp_models.policies.season.periodic import MONTHS_PER_YEAR
from vpp_models.policies.season.problem import PriceTakerMarket, SeasonProblem

if TYPE_CHECKING:
    from linopy import LinearExpression, Model, Variable

# Constraints whose right-hand sides change between solves, in the field order of `Sides`.
RHS_CONSTRAINTS = ("water", "demand", "zone", "flood")
# Tie-breaking costs: prefer run-of-river to stored water, and avoid spill.
_HYDRO_COST_PER_MWH = 0.01
_SPILL_COST_PER_MWH = 0.001


class _Contribution(NamedTuple):
    """Supply by area and total cost of the thermal units, or of the links."""

    supply_mw: LinearExpression
    cost: LinearExpression


def _to_labelled_array(values: ArrayLike, **sizes: int) -> xr.DataArray:
    """Reshape `values` to a labelled array with the dimensions `sizes`."""
    coords = [make_axis(dim, size) for dim, size in sizes.items()]
    return xr.DataArray(np.reshape(values, list(sizes.values())).astype(float), coords)


class _Builder:
    """Builder that adds the components of one problem to a linopy model."""

    def __init__(self, model: Model, problem: SeasonProblem) -> None:
        self._model = model
        self._problem = problem
        self._settings = problem.settings
        self._names = [area.name for area in problem.settings.subsystem]
        self._month = make_axis("month", problem.settings.months)
        self._area = make_axis("area", len(self._names))

    def add_variable(
        self,
        name: str,
        lower: float | xr.DataArray = 0,
        upper: float | xr.DataArray = np.inf,
        axes: list[pd.Index[int]] | None = None,
    ) -> Variable:
        """Add a variable indexed by month and `axes`, which defaults to the area."""
        coords = [self._month, *(axes or [self._area])]
        return self._model.add_variables(lower, upper, coords=coords, name=name)

    def add_deficits(self) -> list[Variable]:
        """Add unserved demand by block, capped at its share of mean demand except the last."""
        settings = self._settings
        areas = len(self._names)
        months = (self._problem.first_month + np.arange(settings.months)) % MONTHS_PER_YEAR
        mean_demand_mw = self._problem.process.mean[months, areas:]
        deficits = []
        for number, block in enumerate(settings.deficit[:-1], start=1):
            max_mw = _to_labelled_array(
                block.share * mean_demand_mw, month=settings.months, area=areas
            )
            deficits.append(self.add_variable(f"deficit_{number}", upper=max_mw))
        deficits.append(self.add_variable(f"deficit_{len(settings.deficit)}"))
        return deficits

    def add_thermal(self) -> _Contribution:
        """Add the thermal units of all areas along one `unit` axis."""
        areas = self._settings.subsystem
        units = [unit for area in areas for unit in area.thermal]
        unit_areas = [area.name for area in areas for _ in area.thermal]
        count = len(units)
        output_mw = self.add_variable(
            "thermal",
            lower=_to_labelled_array([unit.min_mw for unit in units], unit=count),
            upper=_to_labelled_array([unit.max_mw for unit in units], unit=count),
            axes=[make_axis("unit", count)],
        )
        is_in_area = [[unit_area == name for name in self._names] for unit_area in unit_areas]
        supply_mw = (output_mw * _to_labelled_array(is_in_area, unit=count, area=len(areas))).sum(
            "unit"
        )
        cost_per_mwh = _to_labelled_array([unit.cost_per_mwh for unit in units], unit=count)
        return _Contribution(supply_mw, (output_mw * cost_per_mwh).sum())

    def add_links(self) -> _Contribution:
        """Add the flows between areas.

        junction:NAME    flows in - flows out = 0
        """
        links = self._settings.link
        count = len(links)
        max_mw = _to_labelled_array([link.max_mw for link in links], link=count)
        flow_mw = self.add_variable("flow", upper=max_mw, axes=[make_axis("link", count)])

        def get_incidence(node: str) -> list[int]:
            return [(link.target == node) - (link.source == node) for link in links]

        for junction in sorted({link.source for link in links} - set(self._names)):
            net_inflow_mw = (flow_mw * _to_labelled_array(get_incidence(junction), link=count)).sum(
                "link"
            )
            self._model.add_constraints(net_inflow_mw == 0, name=f"junction:{junction}")
        enters_area = np.transpose([get_incidence(name) for name in self._names])
        imports_mw = flow_mw * _to_labelled_array(enters_area, link=count, area=len(self._names))
        cost_per_mwh = _to_labelled_array([link.cost_per_mwh for link in links], link=count)
        return _Contribution(imports_mw.sum("link"), (flow_mw * cost_per_mwh).sum())

    def add_trades(self, market: PriceTakerMarket) -> tuple[Variable, Variable]:
        """Add the power sold and pumped in each block of hours, averaged over the month.

        grid    sold - pumped, of a connection's areas = exported, which its limits bound
        """
        blocks = market.price_per_mwh.shape[1]
        axes = [self._area, make_axis("block", blocks)]
        max_sold_mw = label_along("area", self._problem.get_area_values("turbine_mw") / blocks)
        max_pumped_mw = label_along("area", market.pump_mw / blocks)
        sold_mw = self.add_variable("sold", upper=max_sold_mw, axes=axes)
        pumped_mw = self.add_variable("pumped", upper=max_pumped_mw, axes=axes)
        if market.has_grid:
            area_count = len(self._names)
            indices = np.array(market.connection_indices or [0] * area_count)
            count = int(indices.max()) + 1
            is_connected = _to_labelled_array(
                indices[:, None] == np.arange(count), area=area_count, connection=count
            )
            export_axes = [make_axis("connection", count), make_axis("block", blocks)]
            exported_mw = self.add_variable("exported", lower=-np.inf, axes=export_axes)
            net_mw = ((sold_mw - pumped_mw) * is_connected).sum("area")
            self._model.add_constraints(net_mw - exported_mw == 0, name="grid")
        return sold_mw, pumped_mw


def formulate(problem: SeasonProblem) -> Model:
    """Build the season's LP, which maximises the negative cost per hour. By month and area:

    overdraft    storage + overdraft >= 0
    water        storage - last month's + hydro + spill - round trip x pumped = stored inflow
    demand       hydro + deficits + thermal + net imports - sold >= demand less run-of-river
    zone         storage + under >= the minimum zone
    flood        storage - over <= the flood limit
    """
    settings = problem.settings
    market = problem.market
    with create_strict_model() as model:
        builder = _Builder(model, problem)
        capacity = label_along("area", problem.get_area_values("capacity_mw_month"))
        storage = builder.add_variable("storage", lower=-np.inf, upper=capacity)
        hydro = builder.add_variable(
            "hydro", upper=label_along("area", problem.get_area_values("turbine_mw"))
        )
        spill = builder.add_variable("spill")
        under = builder.add_variable("under")
        over = builder.add_variable("over")
        # A normal inflow can be negative, and overdraw an empty reservoir until it is repaid.
        overdraft = builder.add_variable("overdraft", upper=0 if market else np.inf)
        model.add_constraints(storage + overdraft >= 0, name="overdraft")

        water = storage - shift_variable(storage, "month", 0) + hydro + spill
        supply_mw = hydro.to_linexpr()
        area_cost = (
            _HYDRO_COST_PER_MWH * hydro
            + _SPILL_COST_PER_MWH * spill
            + settings.penalty_per_mwh * (under + over)
            + settings.overdraft_per_mwh * overdraft
        )
        for block, unserved_mw in zip(settings.deficit, builder.add_deficits(), strict=True):
            supply_mw = supply_mw + unserved_mw
            area_cost = area_cost + block.cost_per_mwh * unserved_mw
        cost = area_cost.sum()
        if any(area.thermal for area in settings.subsystem):
            thermal = builder.add_thermal()
            supply_mw = supply_mw + thermal.supply_mw
            cost = cost + thermal.cost
        if settings.link:
            links = builder.add_links()
            supply_mw = supply_mw + links.supply_mw
            cost = cost + links.cost
        if market:
            sold_mw, pumped_mw = builder.add_trades(market)
            blocks = market.price_per_mwh.shape[1]
            price_per_mwh = _to_labelled_array(
                market.price_per_mwh, month=settings.months, block=blocks
            )
            supply_mw = supply_mw - sold_mw.sum("block")
            water = water - pumped_mw.sum("block") * label_along("area", market.round_trip)
            cost = cost + ((pumped_mw - sold_mw) * price_per_mwh).sum()

        model.add_constraints(water == 0, name="water")
        model.add_constraints(supply_mw >= 0, name="demand")
        model.add_constraints(storage + under >= 0, name="zone")
        model.add_constraints(storage - over <= 0, name="flood")
        model.add_objective(-1 * cost, sense="max")
    return model
