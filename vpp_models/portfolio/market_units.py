"""The market's codes for a plant's sales and purchases (OMIE's rule 12)."""

from itertools import combinations

from vpp_models.assets.load import Load
from vpp_models.errors import BadInputError
from vpp_models.portfolio.plant import Plant


def validate_market_units(plant: Plant) -> None:
    """Raise `BadInputError` unless each code has one activity, and names one order."""
    assets = plant.declared_assets
    for first, second in combinations(assets, 2):
        names = f"{first.name!r} and {second.name!r}"
        codes = {first.purchase_unit, second.purchase_unit}
        if first.market_unit != second.market_unit:
            if first.purchase_unit and len(codes) == 1:
                raise BadInputError(
                    f"{names} share purchase_unit={first.purchase_unit!r}, but the market takes "
                    "one order for each code; give them the same unit, or different purchase_unit"
                )
        elif isinstance(first, Load) != isinstance(second, Load):
            raise BadInputError(
                f"{names} share the market unit {first.market_unit!r}, but a load and a generator "
                "cannot, since a unit has one activity; give the load its own unit"
            )
        elif len(codes - {None}) > 1:
            raise BadInputError(
                f"{names} share the market unit {first.market_unit!r}, but have purchase_unit="
                f"{first.purchase_unit!r} and {second.purchase_unit!r}; give them the same one"
            )
    for buyer in assets:
        for asset in assets:
            is_same_load = isinstance(asset, Load) and asset.market_unit == buyer.market_unit
            if buyer.purchase_unit == asset.market_unit and not is_same_load:
                raise BadInputError(
                    f"purchase_unit={buyer.purchase_unit!r} of {buyer.name!r} is also the market "
                    f"unit of {asset.name!r}, but a code has one order and one side; change one"
                )
