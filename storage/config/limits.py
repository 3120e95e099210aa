"""Plausibility limits on values and sizes, which reject typing errors before any computation.

They apply to user input and not to the models, so a stored run that exceeds one still opens.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from vpp_models.assets.base import get_asset_kinds
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.solvers.saa.problem import SaaSettings

type Location = tuple[int | str, ...]

MAX_ASSETS = 500
MAX_DRAWS = 10_000_000  # in all the samples of one stage
MAX_SERIES = 1_000_000  # of the price and of uncertain assets, in a sample that is held in memory
MAX_BRANCHES = 5_000
MAX_ENTRIES = {
    "contract": 500,
    "spread_contract": 500,
    "sell": 200,
    "buy": 200,
    "demand_response": 50,
    "subsystem": 50,
}
_YEARS = range(1900, 2201)
_DRAWS = (
    ("replications", "sample_size"),
    ("gap_replications", "sample_size"),
    ("selection_batches", "batch_size"),
    ("evaluation_batches", "batch_size"),
)


class Limit(NamedTuple):
    """The bounds on a number, symmetric by default, and the hint for a value outside them."""

    upper_bound: int
    hint: str = "check its unit"
    custom_lower_bound: int | None = None

    @property
    def lower_bound(self) -> int:
        """The minimum value."""
        return -self.upper_bound if self.custom_lower_bound is None else self.custom_lower_bound


# By a regular expression for the whole key, which ends in its unit. The first match applies.
_LIMITS = {
    # These are upper bounds, and a huge value is a common way to disable one.
    r".*_(limit|ramp)_mw|most_.*_mwh": None,
    r".*_(mwh|mbtu)_per_mwh|co2_t_per_fuel_mwh|heat_mw_per_mw|energy_ratio": Limit(100),
    # A season's system may be a whole country's.
    r"(min|max|turbine|demand|demand_sd|loss_from|loss_to)_mw": Limit(1_000_000),
    r"(.*_)?mw": Limit(50_000),
    r"anchor": Limit(
        4_000, "give a price within the market's limits, in EUR/MWh", custom_lower_bound=-600
    ),
    r"(.*_)?eur_per_(mwh|t|mbtu)": Limit(100_000),
    r".*_start_eur|shutdown_eur|.*_eur_per_h": Limit(100_000_000),
    r"(.*_)?energy_mwh": Limit(100_000_000),
    r".*_m3s": Limit(100_000),
    r"(.*_volume|minimum|flood)_hm3": Limit(1_000_000),
    r"head_m": Limit(3_000),
    r"hub_height_m": Limit(500),
    r"(.*_)?m_per_s": Limit(200),
    r"turbines": Limit(10_000, "check the count"),
    r"cycles_per_day": Limit(100, "leave it out for no limit"),
    r"certain_periods": Limit(1_500, "check the count"),
    r"gap": Limit(1, "give a share, such as 1e-4"),
    r"(.*_)?time_limit_s": Limit(7 * 24 * 3600, "give at most a week, in seconds"),
    r"late_data_wait_min": Limit(24 * 60, "give at most a day, in minutes"),
}


def get_limit(key: str) -> Limit | None:
    """Return the limit on the numbers of `key`, in any section.

    >>> get_limit("max_power_mw").upper_bound, get_limit("export_limit_mw")
    (50000, None)
    """
    return next((limit for pattern, limit in _LIMITS.items() if re.fullmatch(pattern, key)), None)


def find_limit_errors(raw: Any, location: Location = ()) -> Iterator[tuple[Location, str]]:
    """Yield the location and message of each exceeded limit in the unvalidated value `raw`."""
    key = next((part for part in reversed(location) if isinstance(part, str)), "")
    if isinstance(raw, Mapping):
        for name, value in raw.items():
            yield from find_limit_errors(value, (*location, name))
    elif isinstance(raw, list | tuple):
        if len(raw) > MAX_ENTRIES.get(key, len(raw)):
            yield location, f"there are {len(raw):,}; give at most {MAX_ENTRIES[key]:,}"
        for index, value in enumerate(raw):
            yield from find_limit_errors(value, (*location, index))
    elif reason := _find_value_error(key, raw):
        yield location, reason


def _find_value_error(key: str, value: object) -> str | None:
    if key in ("start", "end", "issued"):
        year = re.match(r"(\d{4})-", str(value))
        if year and int(year[1]) not in _YEARS:
            return f"{value} is not in the years {_YEARS[0]} to {_YEARS[-1]}; check the date"
    if not isinstance(value, int | float) or not (limit := get_limit(key)):
        return None
    text = f"{value:.10g}" if isinstance(value, float) else f"{value!r:.30}"
    if value > limit.upper_bound:
        return f"{text} is over the limit of {limit.upper_bound:,}; {limit.hint}"
    if value < limit.lower_bound:
        return f"{text} is too far under 0; {limit.hint}"
    return None


def find_asset_count_error(document: Mapping[str, Any]) -> str | None:
    """Return a message if `document` has more than `MAX_ASSETS` assets."""
    sections = {key: document.get(key) for key in get_asset_kinds()}
    counts = {key: len(assets) for key, assets in sections.items() if isinstance(assets, list)}
    total = sum(counts.values())
    if total <= MAX_ASSETS:
        return None
    largest = max(counts, key=counts.__getitem__)
    return (
        f"there are {total:,} assets, {counts[largest]:,} of them under [[{largest}]], and a plant "
        f"may have {MAX_ASSETS}; merge those that are alike, or plan the plant in parts"
    )


def find_sample_size_error(saa: SaaSettings, uncertain_assets: int) -> str | None:
    """Return a message if the sizes in `saa` are too large in combination."""
    for count_key, size_key in _DRAWS:
        draws = getattr(saa, count_key) * getattr(saa, size_key)
        if draws > MAX_DRAWS:
            return (
                f"{count_key} times {size_key} is {draws:,} scenarios, over the limit of "
                f"{MAX_DRAWS:,}; lower one of them"
            )
    if reason := find_series_count_error(saa.sample_size, uncertain_assets):
        return f"sample_size: {reason}"
    return None


def find_series_count_error(scenarios: int, uncertain_assets: int) -> str | None:
    """Return a message if a sample of `scenarios` is too large to hold in memory."""
    max_count = MAX_SERIES // (1 + uncertain_assets)
    if scenarios <= max_count:
        return None
    return (
        f"{scenarios:,} scenarios of {uncertain_assets} uncertain assets are too many to hold in "
        f"memory; ask for at most {max_count:,}"
    )


def find_branch_count_error(bid: BidRules) -> str | None:
    """Return a message if the scenario tree of `bid` has more than `MAX_BRANCHES` branches."""
    branches = bid.price_scenarios * bid.intraday_scenarios * bid.weather_scenarios
    if branches <= MAX_BRANCHES:
        return None
    return (
        f"price_scenarios, intraday_scenarios and weather_scenarios make {branches:,} branches, "
        f"over the limit of {MAX_BRANCHES:,}; lower one of them"
    )
