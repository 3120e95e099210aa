"""Lookup and replacement of the plant keys whose values are time series."""

from collections.abc import Mapping
from typing import NamedTuple

from pydantic import ValidationError

from vpp_models.base import Parameters
from vpp_models.errors import BadInputError
from vpp_models.portfolio.plant import Plant
from vpp_models.series import Steps, is_series

COMMODITIES = "commodities"  # the owner of the keys of `[commodities]`


class SeriesKey(NamedTuple):
    """A key whose value is a series. `asset` names an asset or a connection; None is `[grid]`."""

    asset: str | None
    key: str

    def __str__(self) -> str:
        return f"{self.key} of {'the grid' if self.asset is None else repr(self.asset)}"


def find_series_keys(plant: Plant) -> dict[SeriesKey, str | Steps]:
    """Find each key of `plant` that is a series, with its column name or its steps."""
    owners: list[tuple[str | None, Parameters]] = [
        *((asset.name, asset) for asset in plant.declared_assets),
        *plant.connections.items(),
        (COMMODITIES, plant.commodities),
    ]
    return {
        SeriesKey(name, key): value
        for name, owner in owners
        for key, value in owner
        if is_series(value)
    }


def get_series_column(value: str | Steps) -> str:
    """Return the name of the column that the series `value` is read from."""
    return value if isinstance(value, str) else value.column


def replace_series[PlantType: Plant](
    plant: PlantType, values: Mapping[SeriesKey, Steps | str | float | None]
) -> PlantType:
    """Return a copy of `plant` with `values` set. Raise `BadInputError` for an invalid value."""
    if not values:
        return plant

    def update_owner[Owner: Parameters](name: str | None, owner: Owner) -> Owner:
        # An asset and a connection may have the same name, but they have different keys.
        changes = {
            key: value
            for (owner_name, key), value in values.items()
            if owner_name == name and key in type(owner).model_fields
        }
        try:
            return owner.model_validate(dict(owner) | changes) if changes else owner
        except ValidationError as error:
            first_error = error.errors()[0]
            reason = first_error["msg"].removeprefix("Value error, ")
            keys = [str(key) for key in first_error["loc"][:1] or changes]
            labels = " and ".join(_format_key(SeriesKey(name, key), changes[key]) for key in keys)
            raise BadInputError(f"{labels}: {reason}") from None

    sections = {
        section: tuple(update_owner(asset.name, asset) for asset in members)
        for section, members in plant.sections.items()
    }
    commodities = {"commodities": update_owner(COMMODITIES, plant.commodities)}
    return plant.model_copy(update=sections | commodities).map_connections(update_owner)


def _format_key(key: SeriesKey, value: Steps | str | float | None) -> str:
    return f"{key}, the column {value.column!r}" if isinstance(value, Steps) else str(key)
