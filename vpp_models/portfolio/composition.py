"""The composition of a plant: its assets, connections and agreements, and their validation."""

from collections import Counter
from collections.abc import Callable, Iterable
from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from vpp_models.assets.base import (
    AddedSection,
    NamedAsset,
    StorageLevel,
    Store,
    get_asset_kinds,
    tag_added_sections,
)
from vpp_models.assets.battery import Battery
from vpp_models.assets.caes import Caes
from vpp_models.assets.flexible import Flexible
from vpp_models.assets.heat import Boiler, Cooler, HeatNetwork, HeatStore
from vpp_models.assets.hydro import Hydro, select_linked_reservoirs, validate_cascade
from vpp_models.assets.load import Demand, Load
from vpp_models.assets.pv import PvFarm
from vpp_models.assets.thermal import Thermal
from vpp_models.assets.wind import WindFarm
from vpp_models.base import Integer, Name, Parameters
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.commodities import SPOT_KEYS, UNIT_KEYS, Commodities, Fuel
from vpp_models.markets.forward import Contract
from vpp_models.markets.positions import Position, Ppa
from vpp_models.portfolio.connection import Connection, Grid, Pool
from vpp_models.protocols import Asset
from vpp_models.series import Steps, Varying

# The order of assets in every model, on which results depend to the last bit. The sections of any
# other kinds follow, by name.
SECTION_ORDER = (
    "thermal",
    "flexible",
    "hydro",
    "battery",
    "caes",
    "wind",
    "pv",
    "load",
    "heat_network",
    "boiler",
    "heat_store",
    "cooler",
)
_SHARE_TOLERANCE = 1e-9


def get_connection_name(asset: Asset) -> str | None:
    """Return the name of the connection of `asset`, or None if it is on `[grid]`."""
    return asset.connection if isinstance(asset, NamedAsset) else None


class Portfolio(Parameters):
    """The validated data of a plant, and views of it. `Plant` adds what is computed from it."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, AddedSection]

    name: Name = "plant"
    """The name of the plant's runs, and of its directory in the store."""
    thermal: tuple[Thermal, ...] = ()
    """Thermal units that are committed before the week."""
    hydro: tuple[Hydro, ...] = ()
    """Hydro plants, each with its reservoir."""
    wind: tuple[WindFarm, ...] = ()
    """Wind farms."""
    pv: tuple[PvFarm, ...] = ()
    """PV farms."""
    battery: tuple[Battery, ...] = ()
    """Batteries."""
    caes: tuple[Caes, ...] = ()
    """Compressed-air stores."""
    load: tuple[Load, ...] = ()
    """Demands for power."""
    flexible: tuple[Flexible, ...] = ()
    """Thermal units that are committed in each scenario."""
    heat_network: tuple[HeatNetwork, ...] = ()
    """Heat networks, each with its demand."""
    boiler: tuple[Boiler, ...] = ()
    """Boilers that feed a heat network."""
    heat_store: tuple[HeatStore, ...] = ()
    """Stores of a network's heat."""
    cooler: tuple[Cooler, ...] = ()
    """Coolers that dump a network's heat."""
    contract: tuple[Contract, ...] = ()
    """The forward contracts on offer."""
    position: tuple[Position, ...] = ()
    """The hedges that are already signed."""
    ppa: tuple[Ppa, ...] = ()
    """The farms' power purchase agreements."""
    certain_periods: Annotated[Integer, Field(ge=0)] = 0
    """The number of initial periods in which every decision is first-stage."""
    grid: Grid = Grid()
    """The connection of every asset that names none."""
    # Omitted from dumps if empty, so that the digests of settings that lack it stay valid.
    connection: tuple[Connection, ...] = Field((), exclude_if=lambda connections: not connections)
    """The named grid connections, each with its own limits."""
    pool: Pool = Pool()
    """The cost of trading in the pool."""
    commodities: Commodities = Field(Commodities(), exclude_if=lambda keys: keys == Commodities())
    """The spot prices of gas and CO2, if they are not the units' own."""

    @model_validator(mode="before")
    @classmethod
    def _tag_added_sections(cls, values: object) -> object:
        for section, kind in get_asset_kinds().items():
            if section in cls.model_fields and section not in SECTION_ORDER:
                raise TypeError(
                    f"{kind.__name__} cannot have the section {section!r}, which is a key of the "
                    "plant; choose another"
                )
        return tag_added_sections(values, cls.model_fields) if isinstance(values, dict) else values

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        _check_unique_names(self)
        _check_asset_references(self)
        validate_cascade(self.hydro)
        _check_ppas(self)
        return self

    # Assets

    @property
    def added_sections(self) -> dict[str, tuple[NamedAsset, ...]]:
        """By section, the assets of the kinds that have no field here."""
        return dict(sorted(self.__pydantic_extra__.items()))

    @property
    def sections(self) -> dict[str, tuple[NamedAsset, ...]]:
        """By section, the assets of each kind, in model order."""
        return {section: getattr(self, section) for section in SECTION_ORDER} | self.added_sections

    @property
    def declared_assets(self) -> tuple[NamedAsset, ...]:
        """The assets of all sections. `assets` differs only if a subclass extends it."""
        return tuple(asset for members in self.sections.values() for asset in members)

    @property
    def assets(self) -> tuple[Asset, ...]:
        """Every asset, in the order of the model and its results."""
        return (*self.thermal, *self.uncommitted_assets)

    @property
    def uncommitted_assets(self) -> tuple[Asset, ...]:
        """The assets with no first-stage decision."""
        return self.declared_assets[len(self.thermal) :]

    @property
    def renewables(self) -> tuple[WindFarm | PvFarm, ...]:
        """The wind and PV farms."""
        return (*self.wind, *self.pv)

    @property
    def stores(self) -> tuple[Store, ...]:
        """The storage assets."""
        return tuple(asset for asset in self.declared_assets if isinstance(asset, Store))

    @property
    def exclusive_stores(self) -> list[str]:
        """The names of the storage assets that may run only one mode in a period."""
        return [storage.name for storage in self.stores if storage.has_exclusive_modes]

    @property
    def mixes_modes_at_positive_prices(self) -> bool:
        """Whether simultaneous storage modes can pay with no negative price or grid limit."""
        return any(storage.mixes_modes_at_positive_prices for storage in self.stores)

    @property
    def uncertain_assets(self) -> tuple[NamedAsset, ...]:
        """The assets for which each scenario has a series."""
        return tuple(asset for asset in self.declared_assets if asset.is_uncertain)

    @property
    def uncertain_names(self) -> list[str]:
        """The names of `uncertain_assets`."""
        return [asset.name for asset in self.uncertain_assets]

    @property
    def uncertain_demands(self) -> tuple[Demand, ...]:
        """The demands for power or heat that differ between scenarios."""
        return tuple(asset for asset in self.uncertain_assets if isinstance(asset, Demand))

    @property
    def cascade(self) -> tuple[Hydro, ...]:
        """The reservoirs that release water to another reservoir, or receive it from one."""
        return select_linked_reservoirs(self.hydro)

    def with_assets(self, assets: Iterable[Asset]) -> Self:
        """Return a copy that has only `assets` and their PPAs."""
        names = {asset.name for asset in assets}
        sections = {
            section: tuple(asset for asset in members if asset.name in names)
            for section, members in self.sections.items()
        }
        ppa = tuple(ppa for ppa in self.ppa if ppa.asset in names)
        # The units that define the default spot prices may be removed.
        spot_prices = {SPOT_KEYS[fuel]: self.get_spot_price(fuel) for fuel in self.traded_fuels}
        commodities = self.commodities.model_copy(update=spot_prices)
        return self.model_copy(update={**sections, "ppa": ppa, "commodities": commodities})

    def highest_closing_level(
        self, asset: NamedAsset, level: StorageLevel, horizon: Horizon
    ) -> float | None:
        """Compute the maximum final `level` of `asset`, or None if it has no closed form."""
        return None if asset in self.cascade else asset.highest_closing_level(level, horizon)

    # Gas and CO2

    @property
    def fuelled_units(self) -> tuple[Thermal, ...]:
        """The thermal and flexible units that have a fuel or CO2 price."""
        units = (*self.thermal, *self.flexible)
        return tuple(unit for unit in units if unit.fuel_eur_per_mwh or unit.co2_eur_per_t)

    @property
    def traded_fuels(self) -> list[Fuel]:
        """The commodities, other than power, of the positions and contracts."""
        traded = {agreement.commodity for agreement in (*self.contract, *self.position)}
        return [fuel for fuel in SPOT_KEYS if fuel in traded]

    def list_spot_prices(self, fuel: Fuel) -> list[Varying]:
        """List the price of `fuel` in `commodities`, or else the units' distinct prices."""
        if (price := getattr(self.commodities, SPOT_KEYS[fuel])) is not None:
            return [price]
        prices = (getattr(unit, UNIT_KEYS[fuel]) for unit in self.fuelled_units)
        return list(dict.fromkeys(price for price in prices if price))

    def get_spot_price(self, fuel: Fuel) -> Varying:
        """Return the price on which `fuel` settles. Raise `BadInputError` unless it is unique."""
        prices = self.list_spot_prices(fuel)
        if len(prices) != 1:
            names = [price.column if isinstance(price, Steps) else price for price in prices]
            raise BadInputError(
                f'commodity = "{fuel}" needs one spot price, but the units\' {UNIT_KEYS[fuel]} are '
                f"{names}; set {SPOT_KEYS[fuel]} under [commodities]"
            )
        return prices[0]

    def list_units_using(self, fuel: Fuel) -> list[Thermal]:
        """List the units that pay the spot price of `fuel`; if none does, all that pay for it."""
        units = [unit for unit in self.fuelled_units if getattr(unit, UNIT_KEYS[fuel])]
        spot = self.get_spot_price(fuel)
        return [unit for unit in units if getattr(unit, UNIT_KEYS[fuel]) == spot] or units

    # Connections

    @property
    def connections(self) -> dict[str | None, Grid]:
        """Every connection by name: first `grid`, under None, and then the named ones."""
        return {None: self.grid} | {connection.name: connection for connection in self.connection}

    @property
    def has_connection_limits(self) -> bool:
        """Whether any connection has an export limit or an import limit."""
        return any(connection.is_limited for connection in self.connections.values())

    def get_connection(self, asset: Asset) -> Grid:
        """Return the connection of `asset`."""
        return self.connections[get_connection_name(asset)]

    def get_connected_assets(self, name: str | None) -> tuple[Asset, ...]:
        """Return the assets on the connection `name`, which is None for `grid`."""
        return tuple(asset for asset in self.assets if get_connection_name(asset) == name)

    def map_connections(self, transform: Callable[[str | None, Grid], Grid]) -> Self:
        """Return a copy in which each connection is `transform(name, connection)`.

        `transform` must preserve the connection's type and name, as `model_copy` does.
        """
        grid, *named = (transform(*item) for item in self.connections.items())
        return self.model_copy(update={"grid": grid, "connection": tuple(named)})

    def remove_connection_limits(self) -> Self:
        """Return a copy in which no connection has a limit."""
        return self.map_connections(lambda _, connection: connection.remove_limits())

    def select_connection(self, name: str | None) -> Self:
        """Return the sub-plant of the connection `name`, with that connection as its `grid`.

        It has the connection's assets and their PPAs, and no contract or position. A cascade or
        heat network that spans connections is cut, so build models from `split_subsystems`.
        """
        return self._select_assets(self.get_connected_assets(name), self.connections[name])

    def split_subsystems(self) -> list[Self]:
        """Split the plant into sub-plants that share no physical constraint.

        A limited connection, a cascade and a heat network each keep their assets together. The
        first sub-plant has the contracts, the positions and every asset that no limit affects, and
        may be empty. A sub-plant on one connection has it as its `grid`. A plant with no named
        connection is returned as the only sub-plant. The pool's cost, if any, still couples them.
        """
        if not self.connection or self.assets != self.declared_assets:
            return [self]
        limited_groups = []
        unlimited_assets: list[Asset] = []
        for group in self.group_coupled_assets():
            if any(self.get_connection(asset).is_limited for asset in group):
                limited_groups.append(group)
            else:
                unlimited_assets += group
        agreements = {"contract": self.contract, "position": self.position}
        subsystems = [self._select_assets(unlimited_assets, Grid()).model_copy(update=agreements)]
        for group in limited_groups:
            names = {get_connection_name(asset) for asset in group}
            if len(names) == 1:
                subsystems.append(self.select_connection(names.pop()).with_assets(group))
            else:
                changes = {
                    "grid": self.grid if None in names else Grid(),
                    "connection": tuple(each for each in self.connection if each.name in names),
                    "contract": (),
                    "position": (),
                }
                subsystems.append(self.with_assets(group).model_copy(update=changes))
        return subsystems

    def _select_assets(self, assets: Iterable[Asset], grid: Grid) -> Self:
        """Return the sub-plant of `assets`, all on `grid`, with no contract or position."""
        selected = self.with_assets(assets)
        sections = {
            section: tuple(asset.model_copy(update={"connection": None}) for asset in members)
            for section, members in selected.sections.items()
        }
        changes = {"grid": grid, "connection": (), "contract": (), "position": ()}
        return selected.model_copy(update=sections | changes)

    def group_coupled_assets(self, extra_links: Iterable[list[str]] = ()) -> list[list[Asset]]:
        """Group the assets that limited connections, cascades, heat and `extra_links` link."""
        links = [*extra_links] + [
            [asset.name for asset in self.get_connected_assets(name)]
            for name, connection in self.connections.items()
            if connection.is_limited
        ]
        for asset in self.assets:
            for key in ("downstream", "heat_network"):
                if linked_name := getattr(asset, key, None):
                    links.append([asset.name, linked_name])
        group_index = {asset.name: index for index, asset in enumerate(self.assets)}
        for link in links:
            merged = {group_index[name] for name in link if name in group_index}
            group_index |= {name: min(merged) for name, old in group_index.items() if old in merged}
        groups: dict[int, list[Asset]] = {}
        for asset in self.assets:
            groups.setdefault(group_index[asset.name], []).append(asset)
        return list(groups.values())

    # Model structure

    @property
    def is_coupled(self) -> bool:
        """Whether the joint optimum of the assets can differ from their separate optima."""
        return self.has_connection_limits or self.pool.cost_eur_per_mwh > 0

    def general_reason(self, *, modes_allowed: bool = False) -> str | None:
        """Explain why the model of one scenario is a MILP, or return None if it is an LP.

        With `modes_allowed`, exclusive modes are ignored: a bid chooses them in its first stage.
        """
        for asset in self.declared_assets:
            if asset.milp_reason:
                return asset.milp_reason
            if not modes_allowed and isinstance(asset, Store) and asset.has_exclusive_modes:
                return f"{asset.name!r} has exclusive modes"
        return "the certain periods are part of the first stage" if self.certain_periods else None

    @property
    def has_milp_model(self) -> bool:
        """Whether a complete dispatch requires a MILP, even if kernels can compute its profit."""
        return self.general_reason() is not None


def _check_unique_names(portfolio: Portfolio) -> None:
    """Raise `ValueError` if two assets, agreements or connections have the same name."""
    agreements = (*portfolio.contract, *portfolio.position, *portfolio.ppa)
    names_by_noun = {
        "assets": [asset.name for asset in portfolio.assets],
        "contracts": [contract.name for contract in portfolio.contract],
        "contracts, positions or PPAs": [agreement.name for agreement in agreements],
        "connections": [connection.name for connection in portfolio.connection],
    }
    for noun, names in names_by_noun.items():
        for name, count in Counter(names).items():
            if count > 1:
                raise ValueError(f"{count} {noun} are named {name!r}; give each its own name")


def _check_asset_references(portfolio: Portfolio) -> None:
    """Raise `ValueError` if an asset names an undefined heat network or connection."""
    network_names = [network.name for network in portfolio.heat_network]
    connection_names = [connection.name for connection in portfolio.connection]
    for asset in portfolio.assets:
        network = getattr(asset, "heat_network", None)
        if network and network not in network_names:
            raise ValueError(f"{asset.name!r} feeds the heat_network {network!r}; add that one")
        connection = get_connection_name(asset)
        if connection is not None and connection not in connection_names:
            raise ValueError(
                f"{asset.name!r} has connection = {connection!r}, which is not one of the "
                f"connections {connection_names}; add that [[connection]], or correct the name"
            )


def _check_ppas(portfolio: Portfolio) -> None:
    """Raise `ValueError` if a PPA names no farm, or if concurrent PPAs oversell a farm."""
    farm_names = [farm.name for farm in portfolio.renewables]
    for ppa in portfolio.ppa:
        if ppa.asset not in farm_names:
            raise ValueError(
                f"the PPA {ppa.name!r} is for the asset {ppa.asset!r}, which is not one of the "
                f"wind and PV farms {farm_names}; correct it"
            )
        active = [other for other in portfolio.ppa if _is_active_at_start(other, ppa)]
        if sum(other.share for other in active) > 1 + _SHARE_TOLERANCE:
            raise ValueError(
                f"the PPAs {[other.name for other in active]} together sell more than all of "
                f"{ppa.asset!r}; lower a share, or separate their dates"
            )


def _is_active_at_start(other: Ppa, ppa: Ppa) -> bool:
    """Return whether `other` delivers from the same asset when `ppa` starts."""
    if other.asset != ppa.asset:
        return False
    if ppa.start is None:
        return other.start is None
    has_started = other.start is None or other.start <= ppa.start
    return has_started and (other.end is None or other.end > ppa.start)
