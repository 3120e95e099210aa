"""Detection of a column's unit from its header, a unit column or the title, and conversion."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.table import Table
from vpp_models.errors import BadInputError

_UNIT_COLUMN = (
    r"units?|unidad(?:es)?|unidades?|uom|(?:price|measure)_unit|unit_of_measure|"
    r"unidad(?:es?)?_de_medida"
)
_CURRENCY_COLUMN = r"currency|moneda|moeda|divisa|ccy"
_EURO = r"(?:eur(?:os?)?)"
_CENT = rf"(?:{_EURO} ?)?(?:c|cts?|ctms?|cent(?:imos?|s)?)(?: ?(?:de )?{_EURO})?"
_PARTIAL_PRICE_UNIT = r" (kwh|cts?|ceur|c eur|cent(?:s|imos?|eur)?) "
_OTHER_CURRENCY = r"usd|gbp|chf|[dns]ok|dkk|sek|pln|pts|ptas|pesetas|dollars?|dolares|sterling"
_MULTIPLE = r" ((?:miles|milhares|milesimas?|thousands?|thousandths?|k)(?: de| of)? ?eur(?:os?)?) "
_WATTS = r"(?:watts?|vatios?)(?: ?(h)(?:ours?|oras?))?"
# A power or an energy, electric or thermal, unless it is the denominator of a price.
_POWER = r"(?<!eur )(?<!cent ){}w(?:el?|th?)?(?! h\b)"
_ENERGY = r"(?<!eur )(?<!cent ){}w ?h(?:el?|th?)?"
_PREFIXES = {"M": 1, "k": 1e-3, "G": 1e3, "": 1e-6}  # multipliers to MW
_RATING = r"(?i)\b\d{3,} ?k(?:we?|va)\b|\b\d+ ?[mg](?:we?|va)\b"  # as in "V90 2000 kW"
_MAX_UNIT_LENGTH = 30


def _normalize_text(text: str) -> str:
    """Normalize `text` to lower case, with symbols spelled out and punctuation as spaces."""
    text = re.sub(r"(?<=[^\W\dA-Z_]{2})(?=kW|[A-VX-Z])", " ", text)  # camel case
    for sign, word in {"€": "eur", "$": " usd ", "£": " gbp ", "¢": " c "}.items():
        text = text.replace(sign, word)
    unaccented = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text).casefold())
    rates = re.sub(r"wh ?(?:/|.p[eo]r.) ?(?:h(?:our|ora)?|(d)(?:ay|ia)?)\b", r"w\1", unaccented)
    spaced = re.sub(r"[\W_]+", " ", rates.replace("quilo", "kilo"))
    spaced = re.sub(rf"([kmg])(?:ilo|ega|iga){_WATTS}", r"\1w\2", spaced)
    return re.sub(r" (?:per|por) ", " ", f" {spaced} ")


@dataclass(frozen=True)
class Quantity:
    """Physical quantity: a pattern and a conversion factor for each unit, the base unit first.

    Patterns match entire lower-case words without punctuation, and the first match consumes its
    text. A unit whose factor is None is recognized but cannot be converted.
    """

    units: Mapping[str, tuple[str, float | None]]

    @property
    def default_unit(self) -> str:
        """Base unit, to which values are converted."""
        return next(iter(self.units))

    def extract_units(self, text: str) -> list[str]:
        """List the units named in `text`.

        >>> PRICE.extract_units("Precio (c€/kWh)"), SPEED.extract_units("wind_speed_km_per_h")
        (['cent/kWh'], ['km/h'])
        """
        normalized = _normalize_text(text)
        named = []
        for unit, (pattern, _) in self.units.items():
            normalized, count = re.subn(rf"(?<= )(?:{pattern})(?= )", "", normalized)
            if count:
                named.append(unit)
        return named

    def factor(self, unit: str) -> float | None:
        """Return the multiplier from `unit` to the base unit."""
        return self.units[unit][1]


PRICE = Quantity(
    {
        "EUR/MWh": (rf"(?<!\bc )(?<!\bct )(?<!cent )(?<!cents ){_EURO} ?mw(?: ?he?)?", 1),
        "cent/kWh": (rf"{_CENT} ?kw ?h", 10),
        "cent/MWh": (rf"{_CENT} ?mwh", 0.01),
        "EUR/kWh": (rf"{_EURO} ?kw ?h", 1000),
        "EUR/GWh": (rf"{_EURO} ?gwh", 0.001),
        "another quantity": (rf"{_EURO} ?(?:mm ?btu|therm|gj|[ns]?m3)", None),
        "another currency": (rf"(?:{_OTHER_CURRENCY})(?: ?[mk]wh)?", None),
    }
)
SPEED = Quantity(
    {
        "m/s": (r"m ?s(?:ec)?(?: ?1)?|mps|met(?:er|re)s? second", 1),
        "km/h": (r"km ?hr?(?: ?1)?|kph", 1 / 3.6),
        "knots": (r"kn|kts?|knots?|nudos", 1852 / 3600),
        "mph": (r"mp ?h", 0.44704),
        "ft/s": (r"ft ?s", 0.3048),
    }
)
# The factor of an energy is for one hour.
POWER = Quantity(
    {
        **{f"{key}W": (_POWER.format(key.lower()), factor) for key, factor in _PREFIXES.items()},
        **{f"{key}Wh": (_ENERGY.format(key.lower()), factor) for key, factor in _PREFIXES.items()},
        **{f"{key}Wh/day": (f"{key.lower()}wd", _PREFIXES[key] / 24) for key in "MkG"},
        "another unit": ("[kmg]var?h?|[kmg]j|[kmg]cal", None),
    }
)
IRRADIANCE = Quantity(
    {
        "W/m2": ("w ?m ?2", 1),
        "kW/m2": ("kw ?m ?2", 1e3),
        "Wh/m2": ("wh ?m ?2", 1),
        "kWh/m2": ("kwh ?m ?2", 1e3),
        "J/m2": ("j ?m ?2", 1 / 3600),
        "kJ/m2": ("kj ?m ?2", 1 / 3.6),
        "MJ/m2": ("mj ?m ?2", 1e6 / 3600),
        "J/cm2": ("j ?cm ?2", 1e4 / 3600),
    }
)
_ENERGIES = {unit for unit in (*POWER.units, *IRRADIANCE.units) if re.search("Wh(?!/d)|J", unit)}


class Unit(NamedTuple):
    """Unit of a column by row, and its `source`, which is None if the base unit is assumed."""

    by_row: pd.Series[str]
    source: str | None
    quantity: Quantity

    @property
    def is_energy(self) -> bool:
        """Whether any value is an energy, whose conversion depends on the period's duration."""
        return bool(_ENERGIES.intersection(self.by_row.unique()))

    def convert(
        self, values: pd.Series[float], length_h: pd.Series[float] | float = 1
    ) -> pd.Series[float]:
        """Convert `values` to the base unit. Energies are divided by `length_h`."""
        if (self.by_row == self.quantity.default_unit).all():
            return values
        factors = {unit: self.quantity.factor(unit) for unit in self.by_row.unique()}
        converted = values * self.by_row.map(factors).astype(float)
        return converted.mask(self.by_row.isin(_ENERGIES), converted / length_h).round(9)

    def __str__(self) -> str:
        reason = f"by {self.source}" if self.source else "assumed"
        return f"{' and '.join(self.by_row.unique())} ({reason})"


def find_unit(table: Table, column: str, quantity: Quantity, parse_options: ParseOptions) -> Unit:
    """Determine the unit of `column` from the option, or else the file. Raise on a conflict."""
    finder = _UnitFinder(table, column, quantity)
    if option := parse_options.get_file_options(table.name).unit:
        return finder.broadcast_unit(
            finder.parse_unit(option, "its option unit", is_required=True), "option"
        )
    if quantity is PRICE:
        require_euros(table)
    label = re.sub(_RATING, "", table.label(column)) if quantity is POWER else table.label(column)
    header_unit = finder.parse_unit(label, f"the header of {column}")
    by_row = finder.read_unit_column(header_unit)
    if header_unit:
        return finder.broadcast_unit(header_unit, "its header")
    if by_row is not None:
        return Unit(by_row, "its column", quantity)
    return finder.broadcast_unit(finder.find_title_unit(), "its title")


def require_euros(table: Table) -> None:
    """Raise if a currency column of `table` names another currency."""
    name = table.column(_CURRENCY_COLUMN)
    for currency in table.cells[name].dropna().unique() if name else ():
        if not re.match(rf" (?:{_EURO} | $)", _normalize_text(str(currency))):
            reason = f"its prices are in {str(currency)[:20]!r}, not in euros"
            raise _UnitFinder(table, "", PRICE).build_error(reason)


def require_named_unit(table: Table, column: str, unit: str) -> None:
    """Raise if the header of a column such as `power_mw` names a unit other than `unit`."""
    if others := set(POWER.extract_units(table.label(column))) - {unit}:
        raise BadInputError(
            f"{table.name}: {column} is in {unit}, but its header says {min(others)}; convert it"
        )


@dataclass(frozen=True)
class _UnitFinder:
    """Lookup of one column's unit in the header, the other columns and the title."""

    table: Table
    column: str
    quantity: Quantity

    def build_error(self, reason: str) -> BadInputError:
        name = self.table.name
        others = ("EUR/kWh", "cent/kWh") if self.quantity is PRICE else ()
        hint = format_table_flag(name, "unit", self.quantity.default_unit, *others)
        return BadInputError(f"{name}: {reason}; correct it, or give the unit, as in {hint}")

    def broadcast_unit(self, unit: str | None, source: str) -> Unit:
        by_row = pd.Series(unit or self.quantity.default_unit, self.table.cells.index, dtype=str)
        return Unit(by_row, source if unit else None, self.quantity)

    def parse_unit(self, text: str, location: str, *, is_required: bool = False) -> str | None:
        named = self.quantity.extract_units(text)
        if len(named) > 1:
            raise self.build_error(f"{location} names the units {' and '.join(named)}")
        multiple = re.search(_MULTIPLE, _normalize_text(text))
        if self.quantity is PRICE and named and multiple:
            raise self.build_error(f"{location} says {multiple[1]}, which is not plain euros")
        if (is_required and not named) or (named and self.quantity.factor(named[0]) is None):
            base_unit = self.quantity.default_unit
            raise self.build_error(
                f"{location} says {text[:80]!r}, which is not a unit like {base_unit}"
            )
        return next(iter(named), None)

    def read_unit_column(self, header_unit: str | None) -> pd.Series[str] | None:
        """Read the unit column, if any. If the header has a unit, that column may name plants."""
        name = self.table.column(_UNIT_COLUMN)
        if name is None and self.quantity is PRICE and not header_unit:
            name = self._find_price_unit_column()
        if name is None:
            return None
        cells = self.table.cells[name].astype(str).fillna("")
        if self.quantity is PRICE:  # a bare kWh is what the price is for
            cells = cells.str.replace(r"(?i)^([mk]wh)$", r"EUR/\1", regex=True)
        location = f"the column {name}"
        texts = filter(None, cells.unique())
        units = cells.map(
            {text: self.parse_unit(text, location, is_required=not header_unit) for text in texts}
        )
        if header_unit and (others := set(units.dropna()) - {header_unit}):
            raise self.build_error(
                f"{self.column} is in {header_unit}, but {location} says {min(others)}"
            )
        return units.ffill().bfill().astype(str) if units.notna().any() else None

    def _find_price_unit_column(self) -> str | None:
        """Find the column whose first cell is a price unit, regardless of its name."""
        first_row = self.table.cells.drop(columns=self.column).head(1).astype(str).fillna("")
        names = [
            str(name)
            for name, texts in first_row.items()
            if any(len(text) <= _MAX_UNIT_LENGTH and PRICE.extract_units(text) for text in texts)
        ]
        if len(names) > 1:
            raise self.build_error(f"the columns {' and '.join(names)} both hold units")
        return next(iter(names), None)

    def find_title_unit(self) -> str | None:
        label = self.table.label(self.column)
        # A legend, as PVGIS's, has a line for each column.
        legend = [line for line in self.table.title if line.startswith(f"{label}:")]
        title = "\n".join(legend or self.table.title)
        if self.quantity is POWER:  # "a farm of 94 MW" gives no unit
            title = re.sub(r"(?i)\d ?[kmg]?(?:we?|va)\b", "", title)
        unit = self.parse_unit(title, "its title")
        partial_unit = re.search(_PARTIAL_PRICE_UNIT, _normalize_text(f"{label} {title}"))
        if self.quantity is PRICE and partial_unit and not unit:
            raise self.build_error(f"it says {partial_unit[1]}, which is an incomplete price unit")
        return unit
