"""Classification of time columns by name."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, NamedTuple

Edge = Literal["start", "end"]

_ROLES = {
    "instant": r"time|date_?time|time_?stamp|valid_time|fecha_?hora|data_?hora|date_hour|dia_hora|"
    r"mtu|market_time_unit|unix(?:_?time|_seconds|_timestamp)?|epoch|instante?|tiempo|ts|marca_temporal",
    "date": r"date|day|fecha|dia|data",
    "hour": r"hours?|horas?|hr|he|h",
    "period": r"(?:time_|hora_)?(?:period|periodo|interval|intervalo|franja|tramo|slot|isp|horario)"
    r"(?:_horari[oa])?",
    "quarter": r"(?:quarter|cuarto|quarto)(?:_hour|_hora|_horario)?|qh|q",
    "minute": r"minutes?|minutos?",
    "year": r"year|ano|anio|anyo",
    "month": r"month|mes",
}
_EDGES: dict[Edge, set[str]] = {
    "start": {"start", "starting", "begin", "beginning", "from", "inicio", "inicial", "desde"},
    "end": {"end", "ending", "to", "until", "fin", "fim", "final", "hasta", "ate"},
}
# Tokens that name a time zone or a format, and connectives.
_TIMEZONE_TOKEN = re.compile(
    r"(?:^|_)(?:(?:utc|gmt)(?:_?\d\d?(?:_?\d\d)?)?|cet|cest|wet|west|local|europe|madrid|lisbon|"
    r"lisboa|peninsular|espana|espanola|spain|portugal|portuguesa|es|pt|legal|oficial|eet|eest|"
    r"bst|uk|london|canarias?)(?=_|$)"
)
_IGNORED_TOKEN = re.compile(
    r"y|e|and|de|del|da|do|of|the|delivery|entrega|mercado|settlement|n|no|num|number|numero|"
    r"dd|mm|yy|yyyy|aaaa|hh|ss|iso|iso8601|8601|unixtime|0|1|23|24|25|96"
)


class TimeName(NamedTuple):
    """Time component that a column holds, and the period edge if its name gives one."""

    role: str
    edge: Edge | None = None
    is_utc: bool = False


@lru_cache(maxsize=4096)
def parse_time_name(name: str) -> TimeName | None:
    """Classify the normalized column `name`, or return None if it is not a time column.

    >>> parse_time_name("fecha_y_hora_fin_utc")
    TimeName(role='instant', edge='end', is_utc=True)
    """
    name = re.sub(r"(time|hour|stamp|date)utc$", r"\1_utc", name)
    is_utc = bool(re.search(r"(?:^|_)(?:utc|gmt)(?:$|_\D)", name))
    tokens = [token for token in _TIMEZONE_TOKEN.sub("", name).split("_") if token]
    edge = next((edge for edge, keywords in _EDGES.items() if keywords & set(tokens)), None)
    tokens = [
        token for token in tokens if not any(token in keywords for keywords in _EDGES.values())
    ]
    core = "_".join(token for token in tokens if not _IGNORED_TOKEN.fullmatch(token))
    if not core:
        return TimeName("instant", edge, is_utc) if edge or name == "utc" else None
    role = next((role for role, pattern in _ROLES.items() if re.fullmatch(pattern, core)), None)
    if role is None or (role == "date" and edge == "end"):
        return None
    return TimeName(role, "end" if core == "he" else edge, is_utc)


def has_time(names: Sequence[str]) -> bool:
    """Return whether the column `names` include a time or a date."""
    parts = filter(None, map(parse_time_name, names))
    return any(
        part.role in ("instant", "date") or (part.role == "period" and part.edge) for part in parts
    )
