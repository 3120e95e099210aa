"""Location of a weather table, from its coordinate columns or its title."""

import re
from dataclasses import replace

import pandas as pd

from storage.tables.numbers import require_numbers
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Table
from storage.weather.grids import Site, check_point_distance, compute_distances_km
from storage.weather.wind_records import WindElsewhere
from vpp_models.notices import Notice

_COORDINATES = (r"lat(?:itude?)?(?:_decimal_degrees)?", r"lon(?:gitude?)?(?:_decimal_degrees)?")


def select_nearest_rows(
    table: Table, site: Site
) -> tuple[pd.Series[bool], Notice | WindElsewhere | None]:
    """Return a mask of the rows at the point nearest to `site`, and a notice of its distance.

    A table without coordinates gives all its rows, and None.
    """
    all_rows = pd.Series(True, table.cells.index)
    names = [name for name in map(table.column, _COORDINATES) if name]
    if len(names) == len(_COORDINATES):
        # Degrees have no thousands, so any mark is a decimal one.
        cells = table.cells[names].astype(str).apply(lambda column: column.str.replace(",", "."))
        points = require_numbers(replace(table, cells=cells), names, ParseOptions(decimal="point"))
        point_distances_km = compute_distances_km(
            points[names[0]].to_numpy(), points[names[1]].to_numpy(), site
        )
        nearest = points.iloc[int(point_distances_km.argmin())]
        return (points == nearest).all(axis=1), check_point_distance(
            table.name, Site(*nearest), site
        )
    matches = [
        re.match(r"[-+]?\d+(?:[.,]\d+)?", table.get_title_value(name) or "")
        for name in _COORDINATES
    ]
    degrees = [float(number[0].replace(",", ".")) for number in matches if number]
    if len(degrees) < len(_COORDINATES):
        return all_rows, None
    return all_rows, check_point_distance(table.name, Site(*degrees), site)
