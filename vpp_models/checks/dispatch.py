"""The independent check of a dispatch against the plant's physical constraints.

Each asset restates its constraints from its keys alone, in `check_dispatch`. The checks share no
code with the model, the kernels or the solvers, so they detect errors in those.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from vpp_models.assets.base import NamedAsset, Trace, average_by_period
from vpp_models.base import Floats
from vpp_models.horizon import Horizon
from vpp_models.markets.products import DatedAgreement
from vpp_models.portfolio.plant import Decision, Plant
from vpp_models.scenario_set import Scenarios

_TOLERANCE = 1e-5
# The owner of a constraint, its name, and its violation (positive) or slack (negative).
type _Residuals = Iterator[tuple[str, str, Floats | float]]
type _Series = Mapping[tuple[str, str], Floats]


def find_violations(
    plant: Plant, decision: Decision, scenarios: Scenarios, series: Mapping[tuple[str, str], Floats]
) -> list[str]:
    """List a message for each constraint that `decision` and the dispatch `series` violate.

    `series` is keyed by asset and quantity, each by scenario and period. An asset that has no
    `check_dispatch` raises `TypeError`.
    """
    traces = _build_traces(plant, decision, scenarios, series)
    residuals = (
        _check_assets(traces),
        _check_connections(plant, traces, scenarios.horizon),
        _check_contracts(plant, decision, scenarios.horizon),
    )
    return [
        f"{name!r} breaks {rule} by {np.max(excess):.3g}"
        for group in residuals
        for name, rule, excess in group
        if not np.max(excess) <= _TOLERANCE  # NaN is a violation too
    ]


def _build_traces(
    plant: Plant, decision: Decision, scenarios: Scenarios, series: _Series
) -> list[Trace]:
    by_asset: dict[str, dict[str, Floats]] = {}
    for (name, quantity), values in series.items():
        by_asset.setdefault(name, {})[quantity] = values
    commitments = {
        unit.name: on for unit, on in zip(plant.thermal, decision.commitment, strict=True)
    }
    traces = []
    for asset in plant.assets:
        if not isinstance(asset, NamedAsset):
            raise TypeError(
                f"{asset.name!r} cannot be checked; derive it from NamedAsset, with a "
                "check_dispatch"
            )
        quantities = by_asset.get(asset.name, {})
        traces.append(Trace(asset, quantities, scenarios, commitments.get(asset.name, ())))
    return traces


def _check_assets(traces: list[Trace]) -> _Residuals:
    supplies_mw: dict[str, list[Floats]] = {}
    for trace in traces:
        if network := getattr(trace.asset, "heat_network", None):
            supplies_mw.setdefault(network, []).append(trace.asset.checked_heat_mw(trace))
    for trace in traces:
        asset = trace.asset
        upstream = [
            other for other in traces if getattr(other.asset, "downstream", "") == asset.name
        ]
        linked_trace = replace(
            trace, heat_supplies_mw=supplies_mw.get(asset.name, ()), upstream=upstream
        )
        for rule, excess in asset.check_dispatch(linked_trace):
            yield asset.checked_under, rule, excess


def _check_connections(plant: Plant, traces: list[Trace], horizon: Horizon) -> _Residuals:
    for name, limits in [(None, plant.grid), *((each.name, each) for each in plant.connection)]:
        net_mw = np.asarray(sum(each["net_mw"] for each in traces if each.asset.connection == name))
        if limits.export_limit_mw is not None:
            excess_mw = net_mw - average_by_period(limits.export_limit_mw, horizon)
            yield name or "grid", "export_limit_mw", excess_mw
        if limits.import_limit_mw is not None:
            excess_mw = -net_mw - average_by_period(limits.import_limit_mw, horizon)
            yield name or "grid", "import_limit_mw", excess_mw


def _check_contracts(plant: Plant, decision: Decision, horizon: Horizon) -> _Residuals:
    signed_mw = np.array(decision.net_sell_mw)
    deliveries = [recompute_delivery(contract, horizon) for contract in plant.contract]
    for contract, sold_mw, delivery in zip(plant.contract, signed_mw, deliveries, strict=True):
        blocks = contract.sell if sold_mw > 0 else contract.buy
        offered = sum(recompute_rate(contract, block.mw, block.tonnes) for block in blocks)
        yield contract.name, "its blocks", abs(sold_mw) - offered
        if contract.lot_mw:
            yield contract.name, "lot_mw", abs(math.remainder(sold_mw, contract.lot_mw))
        shared_h = np.array(deliveries) @ delivery * horizon.period_minutes / 60
        shared_h *= [other.commodity == contract.commodity for other in plant.contract]
        for key, sign in (("most_sold_mwh", 1), ("most_bought_mwh", -1)):
            if (max_mwh := getattr(contract, key)) is not None:
                excess_mwh = shared_h @ np.maximum(sign * signed_mw, 0) - max_mwh
                yield contract.name, key, excess_mwh / horizon.duration_h


def recompute_rate(agreement: DatedAgreement, mw: float, tonnes: float | None) -> float:
    """Return `mw`, or else `tonnes` per hour of the dates of `agreement`."""
    if tonnes is None or not (agreement.start and agreement.end):
        return mw
    return 3600 * tonnes / (agreement.end.timestamp() - agreement.start.timestamp())


def recompute_delivery(agreement: DatedAgreement, horizon: Horizon) -> Floats:
    """Return 1 for each period in which `agreement` delivers, recomputed from its keys."""

    def is_delivering(time: pd.Timestamp) -> bool:
        is_weekend = time.day_name() in ("Saturday", "Sunday")
        in_product = {
            "base": True,
            "weekend": is_weekend,
            "peak": not is_weekend and 8 <= time.hour < 20,
        }
        has_started = agreement.start is None or agreement.start <= time
        has_ended = agreement.end is not None and agreement.end <= time
        return in_product[getattr(agreement, "product", "base")] and has_started and not has_ended

    return np.array(
        [is_delivering(time) for time in horizon.times.tz_convert("Europe/Madrid")], float
    )
