"""Interpolation weights for a site in a grid, on any longitude convention."""

from typing import NamedTuple

import numpy as np

from storage.weather.wind_records import WindElsewhere
from vpp_models.base import Floats, Ints
from vpp_models.notices import Code, Notice

_TOLERANCE_DEG = 1e-4
_MAX_CELL_WIDTH_DEG = 90
_KM_PER_DEG = 111.2
MAX_POINT_DISTANCE_KM = 50


class Site(NamedTuple):
    """Geographic location, in degrees north and east."""

    latitude: float
    longitude: float

    def __str__(self) -> str:
        return f"latitude {self.latitude:g}, longitude {self.longitude:g}"


class Stencil(NamedTuple):
    """Flat grid indices and weights that interpolate a field to a site."""

    points: Ints
    weights: Floats


def compute_longitude_offsets(longitudes: Floats, origin: float) -> Floats:
    """Convert `longitudes` to degrees east of `origin`, from -180 to 180."""
    return (longitudes - origin + 180) % 360 - 180


def _find_bracket(offsets: Floats) -> list[tuple[int, float]]:
    """Return the indices and linear weights of the grid lines around offset 0; empty if outside."""
    closest = int(np.abs(offsets).argmin())
    if abs(offsets[closest]) < _TOLERANCE_DEG:
        return [(closest, 1.0)]
    if offsets.min() > 0 or offsets.max() < 0:
        return []
    below = int(np.where(offsets < 0, offsets, -np.inf).argmax())
    above = int(np.where(offsets > 0, offsets, np.inf).argmin())
    width = offsets[above] - offsets[below]
    # An area on the far side of the globe also has lines on both sides, but far apart.
    median_spacing = np.quantile(np.diff(np.unique(offsets)), 0.5, method="lower")
    if width > min(2 * median_spacing, _MAX_CELL_WIDTH_DEG):
        return []
    return [(below, offsets[above] / width), (above, -offsets[below] / width)]


def compute_bilinear_stencil(latitudes: Floats, longitudes: Floats, site: Site) -> Stencil | None:
    """Compute the bilinear stencil of `site`; None if it is outside the grid.

    The points must lie in rows of one latitude, whether regular or reduced.
    """
    rows = np.unique(latitudes)
    points = []
    weights = []
    for row, row_weight in _find_bracket(rows - site.latitude):
        row_points = np.flatnonzero(latitudes == rows[row])
        for column, weight in _find_bracket(
            compute_longitude_offsets(longitudes[row_points], site.longitude)
        ):
            points.append(row_points[column])
            weights.append(row_weight * weight)
    return Stencil(np.array(points), np.array(weights)) if np.isclose(sum(weights), 1) else None


def compute_distances_km(latitudes: Floats, longitudes: Floats, site: Site) -> Floats:
    """Compute each point's distance from `site`, in a local equirectangular projection."""
    eastward = compute_longitude_offsets(longitudes, site.longitude) * np.cos(
        np.radians(site.latitude)
    )
    return np.asarray(_KM_PER_DEG * np.hypot(latitudes - site.latitude, eastward))


def check_point_distance(name: str, point: Site, site: Site) -> Notice | WindElsewhere:
    """Return a notice of the distance from `point` to `site`, or an error text if it is too far."""
    distance_km = compute_distances_km(
        np.array([point.latitude]), np.array([point.longitude]), site
    )[0]
    if not distance_km <= MAX_POINT_DISTANCE_KM:
        return WindElsewhere(
            f"wind for {point}, and the site at {site} is {distance_km:,.0f} km away, outside the "
            f"{MAX_POINT_DISTANCE_KM} km that a point may stand for"
        )
    return Notice(Code.NEAREST_POINT, f"{name} is for {point}, {distance_km:.0f} km from the site")


def locate_site(
    name: str,
    latitudes: Floats,
    longitudes: Floats,
    site: Site,
    notes: list[Notice],
    *,
    in_rows: bool,
) -> Stencil | WindElsewhere:
    """Return the stencil of `site` in a grid or a single point, or describe the area covered."""
    stencil = (compute_bilinear_stencil if in_rows else compute_nearest_stencil)(
        latitudes, longitudes, site
    )
    if stencil or len(latitudes) > 1:
        return stencil or describe_outside(latitudes, longitudes, site)
    result = check_point_distance(name, Site(latitudes[0], longitudes[0]), site)
    if isinstance(result, WindElsewhere):
        return result
    notes.append(result)
    return Stencil(np.array([0]), np.ones(1))


def compute_nearest_stencil(latitudes: Floats, longitudes: Floats, site: Site) -> Stencil | None:
    """Return the stencil of the point nearest to `site`; None if beyond the grid spacing.

    Used for rotated and projected grids.
    """
    from_site = compute_distances_km(latitudes, longitudes, site)
    point = int(from_site.argmin())
    from_point = compute_distances_km(
        latitudes, longitudes, Site(latitudes[point], longitudes[point])
    )
    spacing = np.sort(from_point)[:3].max()
    return Stencil(np.array([point]), np.ones(1)) if from_site[point] <= spacing else None


def describe_area(latitudes: Floats, longitudes: Floats) -> str:
    """Format the extent of a grid for a message."""
    eastward = compute_longitude_offsets(longitudes, 0)
    return (
        f"latitude {latitudes.min():g} to {latitudes.max():g}, "
        f"longitude {eastward.min():g} to {eastward.max():g}"
    )


def describe_outside(latitudes: Floats, longitudes: Floats, site: Site) -> WindElsewhere:
    """Format the extent of a wind grid that does not contain `site`, for a message."""
    area = describe_area(latitudes, longitudes)
    return WindElsewhere(f"wind for {area}, and the site at {site} is outside it")
