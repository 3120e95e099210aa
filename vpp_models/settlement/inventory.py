"""Inventory valuation: the stored levels of a dispatch, and their totals over a chain of runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vpp_models.assets.base import NamedAsset, StorageLevel
from vpp_models.assets.energy_store import EnergyStore
from vpp_models.assets.hydro import HM3_PER_M3S_H, Hydro, list_downstream_path, sum_in_transit_hm3
from vpp_models.horizon import Horizon
from vpp_models.markets.ledger import LEVEL_TOLERANCE, StoredLevel
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios
from vpp_models.series import resample_to_periods
from vpp_models.solvers.template import Series


def get_final_level(asset: NamedAsset, level: StorageLevel, series: Series) -> float:
    """Return the last value of `level` in one scenario's `series`, with any water in transit."""
    arriving = series.get((asset.name, "arriving_hm3"), np.zeros((1, 1)))
    return float(series[asset.name, level.quantity][0, -1] + arriving[0, -1])


def value_stored_levels(plant: Plant, outcome: Scenarios, series: Series) -> list[StoredLevel]:
    """Value each storage level in `series` at its water value, or else at the mean price."""
    mean_eur_per_mwh = max(float(outcome.price_eur_per_mwh.mean()), 0.0)
    levels = []
    for asset in plant.declared_assets:
        credit_eur = float(asset.water_value_eur_per_hm3) if isinstance(asset, Hydro) else 0.0
        value_eur = credit_eur or compute_release_value_eur(
            asset, plant, mean_eur_per_mwh, outcome.horizon
        )
        levels += [
            StoredLevel(
                asset=asset.name,
                quantity=level.quantity,
                opening=level.opening(asset) + sum_in_transit_hm3(asset.name, plant.hydro),
                closing=get_final_level(asset, level, series),
                end_level=level.final(asset),
                credit_eur_per_unit=credit_eur,
                worth_eur_per_unit=value_eur,
            )
            for level in asset.storage_levels
        ]
    return levels


def compute_release_value_eur(
    asset: NamedAsset, plant: Plant, price_eur_per_mwh: float, horizon: Horizon
) -> float:
    """Compute the net revenue of releasing one stored unit of `asset` at `price_eur_per_mwh`.

    Water earns at every turbine downstream. An asset that stores neither water nor energy gives 0.
    """

    def deduct_tax(producer: Hydro | EnergyStore) -> float:
        return price_eur_per_mwh * (
            1 - float(resample_to_periods(producer.tax_rate, horizon).mean())
        )

    if isinstance(asset, Hydro):
        course = list_downstream_path(asset, plant.hydro)
        eur_per_m3s_h = (deduct_tax(station) * station.turbine_mw_per_m3s for station in course)
        return sum(eur_per_m3s_h) / HM3_PER_M3S_H
    if isinstance(asset, EnergyStore):
        terms, _ = asset.terms_over(horizon)
        return max(deduct_tax(asset) - terms.release_eur_per_mwh, 0.0) * terms.release_mwh
    return 0.0


@dataclass(frozen=True)
class CarriedLevel:
    """One stored quantity over consecutive horizons, each with its own initial level.

    last final level - first initial level = the changes within the horizons + the sum of `jumps`
    """

    asset: str
    quantity: str
    jumps: tuple[float, ...]  # at each boundary, the next initial level less the final level
    adjustment_eur: float  # a positive jump is charged, and a negative one credited
    # The net change over the chain at the last credit, less the value of the last shortfall.
    closing_value_eur: float


def combine_stored_levels(levels: Sequence[StoredLevel]) -> list[CarriedLevel]:
    """Combine `levels`, given in time order, into one total for each stored quantity."""
    chains: dict[tuple[str, str], list[StoredLevel]] = {}
    for level in levels:
        chains.setdefault((level.asset, level.quantity), []).append(level)
    return [_combine_levels(chain) for chain in chains.values()]


def compute_chain_totals(cash_eur: float, levels: Sequence[StoredLevel]) -> dict[str, float]:
    """Return `cash_eur`, the closing value and the adjustment of `levels`, and their sum."""
    carried = combine_stored_levels(levels)
    closing_value_eur = sum((level.closing_value_eur for level in carried), 0.0)
    adjustment_eur = sum((level.adjustment_eur for level in carried), 0.0)
    return {
        "cash_eur": cash_eur,
        "closing_value_eur": closing_value_eur,
        "level_adjustment_eur": adjustment_eur,
        "net_eur": cash_eur + closing_value_eur + adjustment_eur,
    }


def build_adjustment_notices(levels: Sequence[StoredLevel], spans: str) -> list[Notice]:
    """Report each asset whose level jumps between `spans`, which is "weeks" or "days"."""
    notices = []
    for carried in combine_stored_levels(levels):
        if jump_count := sum(map(bool, carried.jumps)):
            text = (
                f"{carried.asset!r} opened {jump_count} of the {spans} at another level than the "
                f"one before was settled at, by {sum(carried.jumps):+.4g} in {carried.quantity} in "
                f"all; the totals carry that as {carried.adjustment_eur:+,.0f} EUR"
            )
            notices.append(Notice(Code.LEVEL_ADJUSTED, text))
    return notices


def _combine_levels(chain: Sequence[StoredLevel]) -> CarriedLevel:
    first = chain[0]
    last = chain[-1]
    jumps = []
    adjustment_eur = 0.0
    for earlier, later in pairwise(chain):
        difference = later.opening - earlier.closing
        jump = difference if abs(difference) > LEVEL_TOLERANCE else 0.0
        jumps.append(jump)
        adjustment_eur -= earlier.worth_eur_per_unit * jump
    closing_value_eur = last.credit_eur_per_unit * (last.closing - first.opening)
    # An earlier shortfall is recovered later or is part of a jump; the credit already counts it.
    closing_value_eur -= (last.worth_eur_per_unit - last.credit_eur_per_unit) * last.shortfall
    return CarriedLevel(last.asset, last.quantity, tuple(jumps), adjustment_eur, closing_value_eur)
