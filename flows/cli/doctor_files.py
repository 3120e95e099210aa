"""`vpp doctor`'s checks of a plant's files. Each is read as the next run would read it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pandas as pd

from flows.cli.checks import Check, Finding, run_check
from storage.config.reader import PlantFile
from storage.files import find_files
from storage.sources.national_output.reader import SOLAR_MW, WIND_MW, read_national_output
from storage.sources.prices.history import PriceHistory
from storage.sources.prices.records import to_market_days
from storage.weather.national import read_regional_weather, select_national_forecast
from tasks.inputs.drivers import REGRESSORS
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.later_markets import (
    LATER_MARKETS,
    MIN_COMPLETE_DAYS,
    get_markets_by_key,
    load_market_prices,
)
from tasks.inputs.load import DownloadResult, LoadResult
from tasks.inputs.market_prices import (
    MARKET_PRICES,
    get_known_window,
    list_enabled_markets,
    list_result_notices,
    parse_results,
    select_known_results,
)
from tasks.inputs.national import NATIONAL
from tasks.inputs.period import Day, Period, Week
from tasks.inputs.plant import PLANT
from tasks.inputs.prices import PRICES
from tasks.inputs.table import INPUTS
from tasks.inputs.weather import WIND, fit_wind_bias
from vpp_models.errors import MissingDataError
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.sampler import MIN_HISTORY_DAYS


def check_files(settings: PlantFile) -> list[Check]:
    """Check the local inputs of next week's plan, and of tomorrow if a daily run is scheduled."""
    week = Week.from_settings(settings)
    day = Day.from_settings(settings)
    needs = InputRequirements(with_terms=True, settles=bool(settings.data.observed_wind))
    checks = list(_check_inputs(week, needs, f"the week of {week.monday}"))
    if settings.orders.scheduled or settings.bid.scheduled:
        day_checks = _check_inputs(day, InputRequirements(), str(day.day))
        checks += [check._replace(name=f"{check.name}, tomorrow") for check in day_checks]
    for key in get_markets_by_key(settings):
        if settings.data.paths(key):
            checks.append(run_check(key, partial(_check_later_market, day, key)))
    for market in MARKET_PRICES.keys:
        if settings.data.paths(market):
            checks.append(run_check(market, partial(_check_market_results, day, market)))
    return checks


def _check_inputs(period: Period, needs: InputRequirements, label: str) -> Iterator[Check]:
    """Check each input that `period` reads from files. A failure does not stop the others."""
    data = period.settings.data
    loaded: dict[Input[Any], LoadResult[Any]] = {PRICES: _build_placeholder_prices(period)}

    def read_input(source: Input[Any]) -> Finding:
        result = source.read(LoadAttempt(period, needs, dict(loaded)))
        loaded[source] = result
        detail = source.description(result.data, period) or f"can be read for {label}"
        return Finding(detail, result.warnings)

    for source in INPUTS:
        if source in (LATER_MARKETS, MARKET_PRICES) or not source.is_needed(period, needs):
            continue
        if source.needs_download(period):
            yield from _check_download_companions(source, period)
        elif source is PLANT:
            if needs.with_terms and (data.quotes or data.state):
                yield run_check("quotes and state", partial(read_input, source))
        elif source is not REGRESSORS or data.regressors:
            yield run_check(source.name, partial(read_input, source))


def _build_placeholder_prices(period: Period) -> LoadResult[PriceHistory]:
    """Build a flat history for inputs that need its index. A download could take minutes."""
    window = period.history_window
    hours = pd.DataFrame({"price_eur_per_mwh": 0.0, "filled": False}, window.hours)
    return LoadResult(PriceHistory(hours, frozenset(), (), False, window), {})


def _check_download_companions(source: Input[Any], period: Period) -> Iterator[Check]:
    """Check the local files that `source` reads in addition to its download."""
    settings = period.settings
    if source is WIND and settings.wind_model.bias_correction:
        yield run_check("bias correction", partial(_check_bias_correction, period))
    if source is NATIONAL and settings.data.wind:
        yield run_check(source.name, partial(_check_national_weather, period))
    if source is NATIONAL and settings.data.national_output:
        yield run_check("national output", partial(_check_national_output, period))


def _check_bias_correction(period: Period) -> Finding:
    return Finding("can be fitted to the farms' history", fit_wind_bias(period).warnings)


def _check_national_weather(period: Period) -> Finding:
    weather = read_regional_weather(find_files(period.settings.data.wind))
    forecast = select_national_forecast(weather, period.horizon, period.issue_time)
    return Finding(f"run of {forecast.indices.run:%Y-%m-%d %H:%M} UTC", forecast.warnings)


def _check_national_output(period: Period) -> Finding:
    settings = period.settings
    output = read_national_output(find_files(settings.data.national_output), settings.parse_options)
    window = period.history_window
    span = f"from {window.first_day} to {window.last_day}"
    for name in (WIND_MW, SOLAR_MW):
        if output.select_known_hours(name, window.hours, period.issue_time).empty:
            raise MissingDataError(f"its files have no {name} {span}; add it to national_output")
    return Finding(f"has wind and solar output {span}", output.notices)


def _check_later_market(day: Day, key: str) -> Finding:
    """Check the local price files under `key`. With too few recent days a run would model them."""
    window = day.later_days
    known_days = (
        load_market_prices(day.settings, key).get_hourly().reindex(window.hours).count() // 24
    )
    text = f"has {known_days} days of prices from {window.first_day} to {window.last_day}"
    if known_days < MIN_COMPLETE_DAYS:
        raise MissingDataError(
            f"it {text}, and with under {MIN_COMPLETE_DAYS} they are modelled; add recent ones"
        )
    return Finding(text)


def _check_market_results(day: Day, market: str) -> Finding:
    """Check the local files of `market`, as tomorrow's day-ahead orders would read them."""
    settings = day.settings
    _, results = parse_results(settings, market, DownloadResult())
    window = get_known_window(settings, market, day.issue_time)
    known = select_known_results(results, window, day.issue_time)
    day_count = to_market_days(pd.DatetimeIndex(known.dropna(how="all").index)).nunique()
    text = f"has results on {day_count} days from {window.first_day} to {window.last_day}"
    if market not in list_enabled_markets(settings):
        unused = f"the files are not used, since markets={list(settings.markets)} lacks {market}"
        return Finding(text, [Notice(Code.UNUSED_OPTION, unused)])
    if day_count < MIN_HISTORY_DAYS:
        raise MissingDataError(
            f"it {text}, and a forecast needs {MIN_HISTORY_DAYS}; add recent ones"
        )
    return Finding(text, list_result_notices(market, results, known, window))
