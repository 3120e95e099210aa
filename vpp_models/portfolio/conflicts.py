"""Messages for an infeasible plant, which name the constraints that may be the cause."""

from datetime import UTC, datetime

from vpp_models.assets.base import NamedAsset, Store
from vpp_models.assets.hydro import Hydro
from vpp_models.assets.producer import Producer
from vpp_models.assets.thermal import Thermal
from vpp_models.errors import InfeasibleError
from vpp_models.horizon import Horizon
from vpp_models.portfolio.composition import Portfolio
from vpp_models.portfolio.connection import Grid
from vpp_models.protocols import Asset
from vpp_models.series import format_varying, resample_to_periods

_EXPORT = 1
_IMPORT = -1


def list_conflicts(plant: Portfolio, horizon: Horizon) -> list[str]:
    """List each shared limit with the constraints that oppose it, and each unverified final level.

    A final level is unverified if `check_feasible` has no closed form for its reachability.
    """
    conflicts = []
    for name, connection in plant.connections.items():
        assets = plant.get_connected_assets(name)
        conflicts += _list_connection_conflicts(connection, assets, horizon)
    for network in plant.heat_network:
        suppliers = [
            repr(asset.name)
            + " and its outages" * bool(asset.outages)
            + " and its availability" * _is_derated(asset, horizon)
            for asset in plant.declared_assets
            if getattr(asset, "heat_network", None) == network.name
        ]
        conflicts.append(
            f"the heat network {network.name!r} cannot match its demand within its assets' limits "
            f"({', '.join(suppliers) or 'it has none'})"
        )
    conflicts += [
        f"the cascade cannot keep min_flow_m3s = {format_varying(hydro.min_flow_m3s)} at "
        f"{hydro.name!r}, within its inflows and each min_volume_hm3"
        for hydro in plant.cascade
        if hydro.min_flow_m3s
    ]
    return conflicts + _list_unverified_final_levels(plant, horizon)


def list_fallback_conflicts(plant: Portfolio) -> list[str]:
    """List the remaining possible causes, for when `list_conflicts` finds none. Never empty."""
    causes = [_describe_unit_constraints(unit) for unit in (*plant.thermal, *plant.flexible)]
    causes += [
        f"the assets cannot keep {connection.describe_limit(key)}"
        for connection in plant.connections.values()
        for key in Grid.model_fields
        if getattr(connection, key) is not None
    ]
    causes += [
        f"the keys of the {section} {asset.name!r} conflict{_format_outage_clause(asset)}"
        for section, assets in plant.added_sections.items()
        for asset in assets
    ]
    names = ", ".join(repr(asset.name) for asset in plant.assets) or "the plant"
    return causes or [f"the limits of {names} conflict with what is contracted or must be offered"]


def build_asset_infeasibility_error(plant: Portfolio, horizon: Horizon) -> InfeasibleError:
    """Build the error for a plant that is infeasible even without connection limits."""
    unlimited = plant.remove_connection_limits()
    causes = list_conflicts(unlimited, horizon) or list_fallback_conflicts(unlimited)
    return InfeasibleError(f"no feasible plan: {'; or '.join(causes)}. Relax one of these")


def build_dispatch_error(plant: Portfolio, horizon: Horizon) -> InfeasibleError:
    """Build the error for a decision that is infeasible in some scenario, with likely causes."""
    causes = list_conflicts(plant, horizon)
    for name, connection in plant.connections.items():
        has_units = any(unit.connection == name for unit in plant.thermal)
        if has_units and connection.export_limit_mw is not None:
            causes.append(
                f"it runs units at more than {connection.label} can take, with "
                + connection.rule("export_limit_mw")
            )
    if plant.certain_periods:
        causes.append(f"what it fixed for certain_periods = {plant.certain_periods} does not suit")
    return InfeasibleError(
        "the plan cannot be dispatched in every scenario: "
        f"{'; or '.join(causes or list_fallback_conflicts(plant))}. Relax one of these, or "
        "optimise on more scenarios"
    )


def _list_connection_conflicts(
    connection: Grid, assets: tuple[Asset, ...], horizon: Horizon
) -> list[str]:
    """List each limit of `connection` that a constraint of one of its `assets` opposes."""
    conflicts = []
    for key, direction in (("export_limit_mw", _EXPORT), ("import_limit_mw", _IMPORT)):
        if getattr(connection, key) is None:
            continue
        rules = {asset.name: asset.forcing_rule(direction, horizon) for asset in assets}
        if forcing := ", ".join(f"{name!r} ({rule})" for name, rule in rules.items() if rule):
            clause = _format_relief_clause(assets, direction, horizon)
            conflicts.append(f"{connection.describe_limit(key)} conflicts with {forcing}{clause}")
    return conflicts


def _format_relief_clause(assets: tuple[Asset, ...], direction: int, horizon: Horizon) -> str:
    """Describe the outages and deratings of the `assets` that could offset flow in `direction`."""
    causes = [
        f"{asset.name!r} has {' and '.join(restrictions)}"
        for asset in assets
        if isinstance(asset, NamedAsset)
        and _can_offset_flow(asset, direction)
        and (restrictions := _list_restrictions(asset, horizon))
    ]
    return f", while {', and '.join(causes)}" if causes else ""


def _can_offset_flow(asset: NamedAsset, direction: int) -> bool:
    if isinstance(asset, Hydro):
        return direction == _IMPORT or asset.max_pump_m3s > 0
    if isinstance(asset, Store):
        return True
    return isinstance(asset, Producer) == (direction == _IMPORT)


def _list_restrictions(asset: NamedAsset, horizon: Horizon) -> list[str]:
    """List the first outage in `horizon`, a later one that limits the final state, and derating."""
    restrictions = []
    outages = sorted(asset.outages, key=lambda outage: outage.start)
    current = [each for each in outages if each.start < horizon.end and each.end > horizon.start]
    future = [each for each in outages if each.start >= horizon.end]
    if current:
        others = f" (and {len(current) - 1} more)" if len(current) > 1 else ""
        restrictions.append(f"an outage from {_format_utc(current[0].start)}{others}")
    if future and _has_limited_final_state(asset, horizon):
        start = _format_utc(future[0].start)
        restrictions.append(f"an outage from {start} that it must be ready for")
    if isinstance(asset, Producer) and _is_derated(asset, horizon):
        restrictions.append(f"availability = {format_varying(asset.availability)}")
    return restrictions


def _format_utc(timestamp: datetime) -> str:
    return f"{timestamp.astimezone(UTC):%Y-%m-%d %H:%M} UTC"


def _has_limited_final_state(asset: NamedAsset, horizon: Horizon) -> bool:
    """Return whether an outage or derating after `horizon` limits a unit's final state."""
    if not isinstance(asset, Thermal):
        return False
    rules = asset.outage_rules(horizon)
    return rules.closing_mw < asset.max_power_mw or rules.last_start_hour < horizon.hours - 1


def _is_derated(asset: NamedAsset, horizon: Horizon) -> bool:
    """Return whether `availability`, in `horizon` or just after it, limits `asset` in it."""
    if not isinstance(asset, Producer) or asset.availability == 1:
        return False
    is_derated_now = bool((resample_to_periods(asset.availability, horizon) < 1).any())
    return is_derated_now or _has_limited_final_state(asset, horizon)


def _list_unverified_final_levels(plant: Portfolio, horizon: Horizon) -> list[str]:
    return [
        f"{asset.name!r} cannot reach {level.final_key} = {level.final(asset):g} from "
        f"{level.opening_key} = {level.opening(asset):g}{_format_outage_clause(asset)}"
        for asset in plant.declared_assets
        for level in asset.storage_levels
        if plant.highest_closing_level(asset, level, horizon) is None
        and level.final(asset) > level.lowest(asset)
    ]


def _format_outage_clause(asset: NamedAsset) -> str:
    return ", with its outages" if asset.outages else ""


def _describe_unit_constraints(unit: Thermal) -> str:
    return (
        f"{unit.name!r} cannot keep a commitment that is fixed for it, by min_up_h = "
        f"{unit.min_up_h}, min_down_h = {unit.min_down_h} and its ramps, from initial_status_h = "
        f"{unit.initial_status_h} and initial_power_mw = {unit.initial_power_mw or 0:g}"
        f"{_format_outage_clause(unit)}"
    )
