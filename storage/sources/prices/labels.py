"""Classify a header, title or row label by zone, market and kind of quantity."""

import re
from typing import NamedTuple

from storage.sources.prices.records import DAY_AHEAD
from storage.tables.table import normalize_name
from storage.tables.timezones import strip_timezone_phrases
from storage.tables.units import POWER, PRICE

BOTH_ZONES = "Iberia"
RETAIL_TARIFF = "the retail tariff (PVPC)"
VOLUME = "an energy or a power"
_ZONES = {
    "ES": r"es|esp|sp|spain|spanish|espana|espanol|espanola|espanha|espanhol|espagne|peninsula|"
    r"10yes_ree_0",
    "PT": r"pt|prt|portugal|portugues|portuguesa|portuguese|10ypt_ren_w",
}
_IBERIA = r"mibel|iberia|iberian|iberico|iberica"
_COUNTRIES = (
    r"france|francia|franca|french|germany|alemania|alemanha|german|de_lu|italy|italia|belgium|"
    r"belgica|netherlands|holanda|paises_bajos|austria|switzerland|suiza|poland|polonia|denmark|"
    r"norway|sweden|finland|greece|ireland|united_kingdom|reino_unido|czechia|hungary|romania|"
    r"morocco|marruecos|canarias|baleares|ceuta|melilla|great_britain|bulgaria|croatia|estonia|"
    r"latvia|lithuania|luxembourg|serbia|slovakia|slovenia|czech_republic|deutschland|allemagne|"
    r"italian|frances|noruega|suecia|dinamarca|grecia|irlanda|"
    r"gme|pun|epex|nord_?pool"  # exchanges and indices of other countries
)
_COUNTRY_CODES = r"fr|fra|de|deu|it|ita|be|nl|at|ch|pl|gb|uk|ie|gr|cz|hu|ro|fi|(?:dk|no|se)\d?"
# In prose, match uppercase codes that are not words, or any code after a word like "zone".
_CODE_IN_PROSE = re.compile(
    r"\b(FR|NL|(?:DK|NO|SE)\d)\b|"
    rf"\b(?i:zone|zona|area|country|pa[ií]s)\s*[:=;,]\s*((?i:{_COUNTRY_CODES}))\b"
)
_PRICE_WORD = r"prices?|precios?|precos?|prix|preis"
_PRICE = rf"{_PRICE_WORD}|spot|pool|pmd|omie|omel|marginal|auction"
_MARKETS = {
    "imbalance": r"imbalances?|desvios?",
    "intraday": r"intra_?day|intradiario|ida\d?|mi\d|(?:session|sesion|sessao)\d?",
    DAY_AHEAD: r"day_?ahead|mercado_diario|spot_diario|pmd|dam",
}
_SESSION = r"(?:ida|mi|intraday|intradiario|session|sesion|sessao)_?(?:n_|no_)?([1-7])"
_SIDES = {"up": r"up|surplus|subir|long|excess", "down": r"down|deficit|bajar|short"}
_FORECAST = r"forecasts?|forecasted|prevision|previsto|previsao|predicted|prediccion"
_OTHER_KINDS = {
    RETAIL_TARIFF: r"pvpc|retail|tarifa|tariff|2_0_?td|peajes?|excedentaria",
    "the gas-cap adjustment": r"ajuste|adjustment",
    "a fuel's or carbon's price": r"gas|mibgas|ttf|co2|eua|carbon|coal|brent|oil",
    "a final price, with system costs": r"precios?_final(?:es)?",
    "a forecast": _FORECAST,
    "a futures price": r"futures?|futuros?|forward|omip|meff",
    "a reserve's price": r"[am]frr|secundaria|terciaria|reserves?|banda",
}
_VOLUME = r"ener|energy|energia|volumes?|volumen|demand|demanda|load|consumo|generation|generacion"
_NEUTRAL_TOKEN = re.compile(
    r"\d|de|del|da|do|of|the|en|el|in|no|em|for|y|per|por|sistema|system|mercado|market|zona|zone|"
    r"bzn|area|diario|horario|hourly|cuartohorario|quarter|15min|currency|electricity|electricidad|"
    r"eletricidade|electrico|power|energy|energia|wholesale|mayorista|grossista|clearing|casacion|"
    r"value|valor|real|actual|esios|entsoe|ree|ren|eur|euros?|c|ct|cents?|ceur|centimos|mwhe?|mw|"
    r"kwh|h|tco2|eur[mk]wh|usd|gbp|(?:euro?)?(?:cts?|ctms?|cents?)(?:eur)?|"
    r"(?:kilo|mega)(?:watt|vatio)|hour|hora|mcp"
)


class Label(NamedTuple):
    """Classification of a text.

    `zones` may include other countries. `other_kind` names a quantity that is not a market price.
    `is_unqualified` is true if every token is recognized.
    """

    says_price: bool
    zones: frozenset[str]
    market: str | None
    other_kind: str | None
    is_unqualified: bool

    def excludes(self, zone: str) -> bool:
        """Return whether the label names zones and `zone` is not among them."""
        return bool(self.zones) and not self.zones & {zone, BOTH_ZONES}


def _add_word_boundaries(pattern: str) -> str:
    return rf"(?<![a-z0-9])(?:{pattern})(?![a-z0-9])"


def _find_tokens(pattern: str, name: str) -> list[str]:
    return re.findall(_add_word_boundaries(pattern), name)


def mentions_forecast(text: str) -> bool:
    """Return whether `text` contains a word for a forecast."""
    return bool(_find_tokens(_FORECAST, normalize_name(text)))


def _detect_market(name: str, *, is_prose: bool) -> str | None:
    markets = [market for market, pattern in _MARKETS.items() if _find_tokens(pattern, name)]
    sides = [side for side, pattern in _SIDES.items() if _find_tokens(pattern, name)]
    if sides and not markets and not is_prose and _find_tokens(_PRICE_WORD, name):
        markets = ["imbalance"]
    if len(markets) != 1:
        return None
    sessions = _find_tokens(_SESSION, name)
    detail = {"intraday": sessions, "imbalance": sides}.get(markets[0], [])
    return f"{markets[0]}-{detail[0]}" if len(set(detail)) == 1 else markets[0]


def read_label(text: str, *, is_prose: bool = False) -> Label:
    """Classify a header or row label. With `is_prose`, only uppercase zone codes match.

    >>> label = read_label("Precio marginal en el sistema portugués (EUR/MWh)")
    >>> label.says_price, set(label.zones), label.is_plain
    (True, {'PT'}, True)
    """
    text = text[:20_000]
    if is_prose:
        text = re.sub(r"\S*\w\.(?:es|pt|eu)\b\S*|\b[a-z]{2,3}\b", " ", strip_timezone_phrases(text))
    name = normalize_name(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", text))
    zones = {zone for zone, pattern in _ZONES.items() if _find_tokens(pattern, name)}
    zones |= {country.replace("_", " ").title() for country in _find_tokens(_COUNTRIES, name)}
    # Some codes are also words, such as "de", so they match only in a zone's position.
    code_pattern = (
        r"bzn_([a-z]{2}\d?)" if is_prose else rf"(?:^|_)({_COUNTRY_CODES})(?:_eur(?!o)\w*)?$"
    )
    zones |= {code.upper() for code in re.findall(code_pattern, name)}
    if is_prose:
        zones |= {"".join(groups).upper() for groups in _CODE_IN_PROSE.findall(text)}
    if not zones and _find_tokens(_IBERIA, name):
        zones = {BOTH_ZONES}
    market = _detect_market(name, is_prose=is_prose)
    says_price = bool(_find_tokens(_PRICE, name) or market or PRICE.extract_units(text))
    kinds = [kind for kind, pattern in _OTHER_KINDS.items() if _find_tokens(pattern, name)]
    is_volume = POWER.extract_units(text) or _find_tokens(_VOLUME, name)
    if is_volume and not (PRICE.extract_units(text) or _find_tokens(_PRICE_WORD, name)):
        kinds.append(VOLUME)
    known = [*_ZONES.values(), _IBERIA, _PRICE, *_MARKETS.values(), *_SIDES.values()]
    remaining_tokens = re.sub(
        _add_word_boundaries("|".join(known)), "", name.replace("15_min", "")
    ).split("_")
    is_unqualified = all(_NEUTRAL_TOKEN.fullmatch(word) for word in remaining_tokens if word)
    return Label(says_price, frozenset(zones), market, next(iter(kinds), None), is_unqualified)
