"""Build the forecast cases of a price-model backtest, each as of its own issue time."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from storage.config.reader import PlantFile
from storage.sources.prices.history import PriceHistory, build_price_history
from storage.sources.prices.reader import Prices
from storage.store.runs import RunStore
from tasks.inputs.bundle import RunInputs
from tasks.inputs.drivers import REGRESSORS
from tasks.inputs.entry import InputRequirements
from tasks.inputs.futures import FUTURES
from tasks.inputs.gather import extend_inputs
from tasks.inputs.load import LoadResult
from tasks.inputs.national import NATIONAL
from tasks.inputs.period import Day, Period, Week
from tasks.inputs.price_forecasts import PRICE_FORECASTS
from tasks.inputs.prices import PRICES
from vpp_models.base import Floats
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.markets.ledger import DAY_AHEAD
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import SERIES_BY_MARKET
from vpp_models.scenarios.prices.scoring import Case

NAIVE = "naive"
MODEL_WITH_DRIVERS = "level-shape"
MODEL_WITHOUT_DRIVERS = "level-shape, no drivers"
_DAYS_PER_WEEK = 7


@dataclass(frozen=True)
class ScoringOptions:
    """Forecast horizon (week or day-ahead) and resolution (hour or quarter-hour) to score."""

    day_ahead: bool = False
    quarter_hours: bool = False

    @property
    def period_minutes(self) -> int:
        return 15 if self.quarter_hours else 60


class WeekCases(NamedTuple):
    """One weekly or seven daily forecast cases, with their input notices."""

    cases: list[Case]
    notices: list[Notice]


def has_drivers(settings: PlantFile) -> bool:
    """Return whether `settings` configures any price driver or external price forecast."""
    data = settings.data
    return bool(
        data.regressors
        or data.national_weather
        or data.price_forecast
        or settings.prices.pretrained_model
    )


def select_scored_markets(
    markets: Sequence[str] | None, flags: Mapping[str, object], models: Sequence[str] | None
) -> list[str]:
    """Return the intraday and aFRR `markets`, by default those with files in `flags`.

    With none, the day-ahead price is scored.
    """
    names = [name.casefold() for name in markets or filter(flags.get, SERIES_BY_MARKET)]
    if names == [DAY_AHEAD]:
        return []
    if unknown := [name for name in names if name not in SERIES_BY_MARKET]:
        choices = ", ".join(SERIES_BY_MARKET)
        raise BadInputError(f"--market {unknown[0]}: give any of {choices}, or {DAY_AHEAD} alone")
    if names and models:
        raise BadInputError(
            f"--model is a model of the day-ahead price, but {names[0]} is scored; leave one out"
        )
    return list(dict.fromkeys(names))


def build_scored_variants(
    settings: PlantFile, names: list[str], options: ScoringOptions
) -> tuple[dict[str, PlantFile], list[Notice]]:
    """Build settings by label: the models `names`, the default without drivers, and naive."""
    anchor = settings.prices.anchor
    notices = []
    if anchor == "quotes" or (anchor == "futures" and options.day_ahead):
        reason = "the quotes are one week's" if anchor == "quotes" else "a day's orders have none"
        notices.append(Notice(Code.LEFT_OUT, f"the anchor is LEFT OUT of the scores: {reason}"))
        settings = _remove_anchor(settings)
    elif anchor not in (None, "none", "futures"):
        raise BadInputError("an anchor is one week's quote, so it cannot be scored; leave it out")
    data = settings.data.model_copy(
        update={"regressors": None, "national_weather": False, "price_forecast": None}
    )
    model = settings.prices.model_copy(update={"pretrained_model": None})
    without_drivers = settings.model_copy(update={"data": data, "prices": model})
    variants = {
        name: (settings if name == MODEL_WITH_DRIVERS else without_drivers).with_price_model(
            name, None
        )
        for name in names
    }
    if MODEL_WITH_DRIVERS in variants and has_drivers(settings):
        variants[MODEL_WITHOUT_DRIVERS] = without_drivers.with_price_model(MODEL_WITH_DRIVERS, None)
    variants[NAIVE] = _remove_anchor(without_drivers).with_price_model(NAIVE, None)
    return variants, notices


def _remove_anchor(settings: PlantFile) -> PlantFile:
    return settings.model_copy(
        update={"prices": settings.prices.model_copy(update={"anchor": None})}
    )


def build_week_cases(
    settings: PlantFile,
    monday: date,
    prices: Prices,
    options: ScoringOptions,
    store: RunStore | None,
) -> WeekCases:
    """Build the week's cases. Raise `VppError` if actuals, history or a driver are missing."""
    periods: list[tuple[Period, Horizon]] = [
        (
            Week.from_settings(settings, monday),
            Horizon.week(monday, settings.timezone, options.period_minutes),
        )
    ]
    if options.day_ahead:
        days = [monday + timedelta(days=offset) for offset in range(_DAYS_PER_WEEK)]
        periods = [
            (
                Day.from_settings(settings, day),
                Horizon.days(day, 1, MARKET_TIMEZONE, options.period_minutes),
            )
            for day in days
        ]
    week = WeekCases([], [])
    for period, horizon in periods:
        actuals = _get_actual_prices(prices, horizon)
        history = build_price_history(prices, period.history_window)
        inputs = _load_model_inputs(period, history, store)
        model = settings.prices
        if model.anchor == "futures":
            future = inputs.get(FUTURES)
            if future is None:
                raise MissingDataError("no future is known for the week")
            model = model.model_copy(update={"anchor": future.eur_per_mwh})
        hours = history.hours["price_eur_per_mwh"]
        quarters = history.quarters if options.quarter_hours else None
        forecasts = inputs.get(PRICE_FORECASTS)
        week.cases.append(
            Case(hours, horizon, actuals, model, inputs.get(REGRESSORS), quarters, forecasts)
        )
        week.notices.extend(inputs.notices)
    return week


def _load_model_inputs(period: Period, history: PriceHistory, store: RunStore | None) -> RunInputs:
    model = period.settings.prices
    sources = [
        *((NATIONAL, REGRESSORS, PRICE_FORECASTS) if model.model == MODEL_WITH_DRIVERS else ()),
        *((FUTURES,) if model.anchor == "futures" else ()),
    ]
    inputs = RunInputs(period, {PRICES: LoadResult(history, {})})
    return extend_inputs(inputs, sources, InputRequirements(store=store))


def _get_actual_prices(prices: Prices, horizon: Horizon) -> Floats:
    is_hourly = horizon.period_minutes == 60
    series = (
        prices.get_hourly()
        if is_hourly
        else prices.periods.query("minutes == 15")["price_eur_per_mwh"]
    )
    actuals = np.asarray(series.reindex(horizon.times), np.float64)
    if np.isnan(actuals).any():
        resolution = "" if is_hourly else "quarter-hourly "
        raise MissingDataError(f"the week's own {resolution}prices are missing")
    return actuals
