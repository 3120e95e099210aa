"""The inputs and scenarios of an exposure: curves, fuel history, climatology and positions."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.series.curves import MonthlyCurve
from storage.sources.prices.history import HistoryWindow
from tasks.inputs.bundle import RunInputs
from tasks.inputs.curves import CURVES, CurveRequirements
from tasks.inputs.entry import InputRequirements
from tasks.inputs.fuel import Histories, load_daily_prices, select_usable_histories
from tasks.inputs.gather import StepRunner, extend_inputs
from tasks.inputs.load import compute_checksums
from tasks.inputs.period import Period
from tasks.inputs.plant import PLANT
from tasks.inputs.prices import PRICES
from tasks.inputs.samplers import fit_sampler
from tasks.inputs.series import SERIES, SeriesQuery, load_series_tables, load_signed_positions
from tasks.inputs.weather import SOLAR, WIND
from vpp_models.base import Floats
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc, get_week_monday
from vpp_models.markets.commodities import LABELS, PRICE_KEYS, SPOT_KEYS, Commodity, Fuel
from vpp_models.notices import Code, Notice
from vpp_models.policies.exposure import FuelPrices, MonthProblem, simplify_plant
from vpp_models.portfolio.series import find_series_keys, replace_series
from vpp_models.scenarios.months import (
    SampledPaths,
    draw_hourly_prices,
    draw_level_factors,
    estimate_annual_volatility,
)
from vpp_models.scenarios.noise import derive_seed
from vpp_models.scenarios.prices.sampler import PriceSampler
from vpp_models.series import Varying, require_constant

MAX_MONTHS = 36
_DEFAULT_MONTHS = 12
_HISTORY_WEEKS = 56  # a year, and the weeks around its ends
_MIN_HISTORY_WEEKS = 4
_LEVEL_STREAM, _SHAPE_STREAM, _WEATHER_STREAM = range(3)


@dataclass(frozen=True)
class Month(Period):
    """The days `first` to `last` of one calendar month, by hour."""

    first: date
    last: date

    @classmethod
    def from_settings(cls, settings: PlantFile, day: date | None = None) -> Month:
        """Return the rest of the month from `day`, or next month."""
        return list_months(settings, day, None)[0]

    @property
    def horizon(self) -> Horizon:
        return Horizon.days(self.first, (self.last - self.first).days + 1, MARKET_TIMEZONE, 60)

    @property
    def history_window(self) -> HistoryWindow:
        return HistoryWindow.as_of(self.issue_time, _HISTORY_WEEKS, _MIN_HISTORY_WEEKS)


class Mark(NamedTuple):
    """A commodity's forward price by month, with its source and annual volatility."""

    prices_eur: Floats
    source: str  # "curve", "latest price" or "plant file"
    description: str
    annual_volatility: float


@dataclass
class ExposureInputs:
    """All that an exposure values, and its provenance."""

    months: Sequence[Month]
    marks: dict[Commodity, Mark] = field(default_factory=dict)
    problems: list[MonthProblem] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)

    def add_provenance(self, inputs: RunInputs) -> None:
        """Add the notices and checksums of `inputs`."""
        self.notices += inputs.notices
        self.checksums |= dict(inputs.checksums)


def _add_months(day: date, count: int) -> date:
    """Return the first day of the month `count` months after that of `day`."""
    year, month = divmod(12 * day.year + day.month - 1 + count, 12)
    return date(year, month + 1, 1)


def list_months(settings: PlantFile, first: date | None, last: date | None) -> list[Month]:
    """Split the days `first` to `last` by month. By default they are the next 12 whole months.

    The issue time is now, or the start of `first` if that is earlier.
    """
    now = clock.now().floor("s")
    today = now.tz_convert(MARKET_TIMEZONE).date()
    first = first or _add_months(today, 1)
    if not date(1998, 1, 1) <= first < _add_months(today, MAX_MONTHS):
        raise BadInputError(f"--from {first} is not between 1998 and {MAX_MONTHS} months from now")
    last = last or _add_months(first, _DEFAULT_MONTHS) - timedelta(days=1)
    if last < first:
        raise BadInputError(f"--to {last} is before --from {first}; swap them")
    if last >= _add_months(first, MAX_MONTHS):
        raise BadInputError(f"--from and --to span over {MAX_MONTHS} months; check the years")
    issue_time = min(now, get_day_start_utc(first))
    months = []
    while first <= last:
        following = _add_months(first, 1)
        month_last = min(last, following - timedelta(days=1))
        months.append(Month(settings, get_week_monday(first), issue_time, first, month_last))
        first = following
    return months


def load_exposure_inputs(
    months: Sequence[Month], directory: Path, steps: StepRunner | None = None
) -> ExposureInputs:
    """Load the inputs of `months`, and draw their scenarios. `directory` is the plant file's."""
    settings = months[0].settings
    as_of = months[0].issue_time
    exposure = ExposureInputs(months)
    curve_path = settings.data.power_curve
    if not curve_path and settings.season.forward_curve:
        curve_path = directory / Path(settings.season.forward_curve).expanduser()
    if not curve_path:
        raise BadInputError("an exposure needs forward prices of power; pass --power-curve")
    _require_weather_history(settings)
    data = settings.data.model_copy(update={"power_curve": curve_path})
    period = replace(months[0], settings=settings.model_copy(update={"data": data}))
    needs = CurveRequirements(months=tuple(month.first for month in months))
    market = extend_inputs(RunInputs(period, {}), [CURVES, PRICES], needs, steps)
    exposure.add_provenance(market)
    curves = market[CURVES]
    exposure.marks["power"] = _mark_to_curve(curves["power"], settings.exposure.power_volatility)

    plant = _add_table_positions(settings, months)
    histories = load_daily_prices(settings, as_of)
    for series_key, column in find_series_keys(settings).items():
        if series_key.key in PRICE_KEYS and isinstance(column, str):
            known = load_series_tables(settings).require(column, series_key)
            exposure.checksums |= compute_checksums(known.files)
            exposure.notices += known.notices
    usable, notices = select_usable_histories(plant, histories)
    exposure.notices += notices
    fuels = [
        fuel for fuel in SPOT_KEYS if plant.list_spot_prices(fuel) or fuel in plant.traded_fuels
    ]
    for fuel in fuels:
        exposure.marks[fuel] = _mark_fuel(
            exposure, fuel, curves.get(fuel), plant.get_spot_price(fuel), histories, usable
        )
    exposure.notices += _list_scope_notices(plant, fuels)

    _add_problems(exposure, plant, histories, market[PRICES].hours["price_eur_per_mwh"])
    exposure.notices = list(dict.fromkeys(exposure.notices))
    return exposure


def _require_weather_history(settings: PlantFile) -> None:
    for farms, key in (
        (settings.weather_wind, "wind_history"),
        (settings.weather_pv, "solar_history"),
    ):
        if farms and not settings.data.paths(key):
            raise BadInputError(
                f"the output of {farms[0].name!r} in the months ahead needs a year of past "
                f"weather; pass --{key.replace('_', '-')}, or give it a forecast_mw"
            )


def _add_table_positions(settings: PlantFile, months: Sequence[Month]) -> PlantFile:
    """Return `settings` with every position in `months`, and with no contract on offer."""
    day_count = (months[-1].last - months[0].first).days + 1
    horizon = Horizon.days(months[0].first, day_count, MARKET_TIMEZONE, 60)
    signed = load_signed_positions(settings, SeriesQuery(horizon, months[0].issue_time)).data
    return settings.model_copy(update={"position": (*settings.position, *signed), "contract": ()})


def _mark_to_curve(curve: MonthlyCurve, annual_volatility: float) -> Mark:
    dated = "with no trade date"
    if curve.known_at:
        known_at = curve.known_at.tz_convert(MARKET_TIMEZONE)
        dated = f"as known at {known_at:%Y-%m-%d %H:%M %Z}"
    return Mark(curve.prices_eur, "curve", f"{curve.file.name}, {dated}", annual_volatility)


def _get_latest_price(price: Varying, histories: Histories) -> float:
    """Return a constant `price`, or the last known value of its column."""
    if not isinstance(price, str):
        return require_constant(price)
    if histories[price].empty:
        raise MissingDataError(
            f"the column {price!r} has no price that is known by --from; add one"
        )
    return float(histories[price].iloc[-1])


def _mark_fuel(
    exposure: ExposureInputs,
    fuel: Fuel,
    curve: MonthlyCurve | None,
    spot: Varying,
    histories: Histories,
    usable: Histories,
) -> Mark:
    """Mark `fuel` to the user's curve, or else to its latest price, with a notice."""
    volatility = 0.0
    if isinstance(spot, str) and spot in usable:
        volatility = estimate_annual_volatility(usable[spot])
    if curve:
        return _mark_to_curve(curve, volatility)
    latest_eur = _get_latest_price(spot, histories)
    source, description = "plant file", f"the plant file's {latest_eur:.2f} EUR"
    if isinstance(spot, str):
        day = histories[spot].index[-1]
        source, description = (
            "latest price",
            f"its latest price, {latest_eur:.2f} EUR for {day:%Y-%m-%d}",
        )
    text = (
        f"{LABELS[fuel]} has no forward curve, so every month is marked to a PROXY: {description}; "
        f"pass --{fuel}-curve"
    )
    exposure.notices.append(Notice(Code.PROXY, text))
    return Mark(np.full(len(exposure.months), latest_eur), source, description, volatility)


def _list_scope_notices(plant: PlantFile, fuels: Sequence[Fuel]) -> list[Notice]:
    """List notices for the inputs and parts of `plant` that the exposure omits or simplifies."""
    _, notices = simplify_plant(plant, plant.is_committed_weekly)
    for fuel in SPOT_KEYS:
        if fuel not in fuels and getattr(plant.data, f"{fuel}_curve"):
            text = f"{fuel}_curve is not used, since no unit or position has a {LABELS[fuel]} price"
            notices.append(Notice(Code.UNUSED_OPTION, text))
    if plant.weather_wind:
        text = (
            "wind is drawn apart from the hourly prices, so windy hours are no cheaper, which "
            "overstates the farms' profit"
        )
        notices.append(Notice(Code.WEATHER_APART, text))
    if other_markets := [name for name in plant.markets if name != "day-ahead"]:
        text = f"the exposure LEAVES OUT the income from {', '.join(other_markets)}"
        notices.append(Notice(Code.LEFT_OUT, text))
    return notices


def _add_problems(
    exposure: ExposureInputs, plant: PlantFile, histories: Histories, past_prices: pd.Series[float]
) -> None:
    """Draw each month's scenarios. A scenario has the same index in every month."""
    settings = _prepare_settings(exposure.months[0].settings, histories)
    seed = np.random.SeedSequence(settings.saa.seed)
    count = settings.exposure.scenarios
    as_of = exposure.months[0].issue_time
    factors = draw_level_factors(
        {commodity: mark.annual_volatility for commodity, mark in exposure.marks.items()},
        as_of.tz_convert(MARKET_TIMEZONE).date() - timedelta(days=1),
        [month.horizon for month in exposure.months],
        derive_seed(seed, _LEVEL_STREAM),
        count,
    )
    levels = {name: mark.prices_eur * factors[name] for name, mark in exposure.marks.items()}
    for index, month in enumerate(exposure.months):
        period = replace(month, settings=settings)
        horizon = period.horizon
        inputs = extend_inputs(
            RunInputs(period, {}), [WIND, SOLAR, SERIES, PLANT], InputRequirements()
        )
        exposure.add_provenance(inputs)
        shape_seed = derive_seed(seed, _SHAPE_STREAM, index)
        paths, is_in_season = draw_hourly_prices(
            past_prices, horizon, levels["power"][:, index], shape_seed
        )
        if not is_in_season:
            text = "some months take their hourly shape from another season; give a year of prices"
            exposure.notices.append(Notice(Code.SHORT_HISTORY, text))
        unknown = np.full(horizon.periods, np.nan)
        prices = PriceSampler(SampledPaths(paths), np.arange(horizon.periods), unknown)
        weather_seed = derive_seed(seed, _WEATHER_STREAM, index)
        scenarios = fit_sampler(inputs, prices).draw(weather_seed, count)
        fuels = {
            fuel: FuelPrices(
                levels[fuel][:, index],
                _get_latest_price(plant.get_spot_price(fuel), histories),
                [unit.name for unit in plant.list_units_using(fuel)],
            )
            for fuel in SPOT_KEYS
            if fuel in levels
        }
        problem = MonthProblem(inputs[PLANT], scenarios, fuels, settings.is_committed_weekly)
        exposure.problems.append(problem)


def _prepare_settings(settings: PlantFile, histories: Histories) -> PlantFile:
    """Return `settings` with the latest fuel prices as constants, and climatology as weather."""
    latest_eur = {
        series_key: _get_latest_price(value, histories)
        for series_key, value in find_series_keys(settings).items()
        if series_key.key in PRICE_KEYS
    }
    constant = replace_series(settings, latest_eur)
    data: dict[str, object] = {"wind": (), "wind_source": "climatology"}
    if not find_series_keys(constant):
        data["series"] = ()
    changes = {"data": settings.data.model_copy(update=data), "certain_periods": 0}
    return constant.model_copy(update=changes)
