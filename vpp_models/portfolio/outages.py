"""Point-in-time outages: which of a plant's outages are known at a timestamp."""

import pandas as pd

from vpp_models.portfolio.plant import Plant


def select_known_outages(plant: Plant, as_of: pd.Timestamp | None) -> Plant:
    """Return `plant` without the outages whose `issued` is after `as_of`.

    An outage with no `issued` is known in advance. With `as_of=None`, every outage is known.
    """
    changes = {
        asset.name: {"outages": known}
        for asset in plant.declared_assets
        if (known := tuple(each for each in asset.outages if each.is_known(as_of))) != asset.outages
    }
    return plant.with_state(changes) if changes else plant
