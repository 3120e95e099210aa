"""Input of the price forecasts that are blended with the model's: pretrained, and the user's."""

from collections.abc import Iterable, Sequence

import pandas as pd

from storage import clock
from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.series.price_forecast import PRICE_COLUMN, PriceForecastTable, read_price_forecast
from tasks.inputs.drivers import REGRESSORS
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Period
from tasks.inputs.pretrained import forecast_next_day
from tasks.inputs.prices import PRICES
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.prices.external import TRACK_RECORD_DAYS, ExternalForecast

_TABLE_NAME = "external_forecasts"
_RECENT_HOURS = 28 * 24
# A forecast this many times above or below the recent prices suggests another unit.
_MAX_LEVEL_RATIO = 5


def _parse_price_forecast(files: Sequence[InputFile], settings: PlantFile) -> PriceForecastTable:
    if len(files) != 1:
        raise BadInputError(f"--price-forecast names {len(files)} files; give one table")
    return read_price_forecast(files[0], settings.parse_options)


def _check_forecast(
    forecast: ExternalForecast, history: pd.Series[float], period: Period
) -> list[Notice]:
    """Warn if `forecast` lacks a day of `period`, or its level suggests another unit."""
    hours = period.horizon.times.floor("h").unique()
    hours = hours[hours > history.index[-1]]
    latest = forecast.rows.sort_values("age_days").drop_duplicates("time").set_index("time")
    prices = latest[PRICE_COLUMN].reindex(hours)
    notices = []
    if prices.isna().any():
        missing_days = hours[prices.isna()].tz_convert(MARKET_TIMEZONE).normalize().unique()
        extent = "the period" if prices.isna().all() else f"{len(missing_days)} of its days"
        text = (
            f"{forecast.name} has no forecast of complete days that was issued by the run's issue "
            f"time for {extent}; there, prices come from the model WITHOUT it"
        )
        notices.append(Notice(Code.NO_PRICE_FORECAST, text))
    level = prices.abs().mean()
    recent_levels = history.iloc[-_RECENT_HOURS:].abs().resample("D").mean()
    min_level, max_level = recent_levels.min(), recent_levels.max()
    if level * _MAX_LEVEL_RATIO < min_level or level > _MAX_LEVEL_RATIO * max_level > 0:
        text = (
            f"{forecast.name} forecasts {prices.mean():,.6g} on average, but recent days ran from "
            f"{min_level:,.2f} to {max_level:,.2f} EUR/MWh; check its unit"
        )
        notices.append(Notice(Code.CHECK_INPUT, text))
    return notices


def _load_user_forecast(attempt: LoadAttempt) -> LoadResult[ExternalForecast]:
    settings = attempt.settings
    issue_time = attempt.period.issue_time
    _, table = parse_files(_parse_price_forecast, settings, settings.data.paths("price_forecast"))
    issues = table.select_issues(issue_time - pd.Timedelta(days=TRACK_RECORD_DAYS), issue_time)
    forecast = ExternalForecast.from_issues(table.file.name, issues, issue_time)
    history = attempt.get_data(PRICES).hours[PRICE_COLUMN]
    notices = (*table.notices, *_check_forecast(forecast, history, attempt.period))
    return LoadResult(forecast, compute_checksums([table.file]), notices)


def _load_pretrained_forecast(name: str, attempt: LoadAttempt) -> LoadResult[ExternalForecast]:
    history = attempt.get_data(PRICES).hours[PRICE_COLUMN]
    drivers = attempt.get_data(REGRESSORS) if REGRESSORS in attempt.earlier else None
    prices = forecast_next_day(name, history, drivers, attempt.settings.prices.holidays)
    rows = prices.rename_axis("time").reset_index(name=PRICE_COLUMN)
    # `issued` is null, so that the fingerprint does not depend on when a run is repeated.
    rows = rows.assign(issued=pd.Series(dtype=rows["time"].dtype), age_days=0)
    text = f"{name} may have been trained on this past period's prices, which flatters a backtest"
    notices = (Notice(Code.HINDSIGHT, text),) if attempt.period.horizon.end < clock.now() else ()
    return LoadResult(ExternalForecast(name, rows, has_fixed_weight=True), {}, notices)


class PriceForecastInput(Input[tuple[ExternalForecast, ...]]):
    """The external price forecasts as of the issue time, in the order in which they are blended."""

    name = "price_forecast"
    step = "read price forecast"
    keys = ("price_forecast",)
    stored_tables = (_TABLE_NAME,)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return bool(period.settings.data.price_forecast or period.settings.prices.pretrained_model)

    def read(self, attempt: LoadAttempt) -> LoadResult[tuple[ExternalForecast, ...]]:
        results = []
        if model_name := attempt.settings.prices.pretrained_model:
            results.append(_load_pretrained_forecast(model_name, attempt))
        if attempt.settings.data.price_forecast:
            results.append(_load_user_forecast(attempt))
        return LoadResult(
            tuple(result.data for result in results),
            {name: digest for result in results for name, digest in result.checksums.items()},
            tuple(notice for result in results for notice in result.warnings),
        )

    def get_fingerprint_parts(
        self, data: tuple[ExternalForecast, ...], period: Period
    ) -> Iterable[object]:
        return [forecast.rows for forecast in data]

    def tables(self, data: tuple[ExternalForecast, ...], period: Period) -> dict[str, pd.DataFrame]:
        parts = [forecast.rows.assign(source=forecast.name) for forecast in data]
        return {_TABLE_NAME: pd.concat(parts, ignore_index=True)}

    def description(self, data: tuple[ExternalForecast, ...], period: Period) -> str:
        return "; ".join(
            forecast.name
            if pd.isna(issued := forecast.rows["issued"].max())
            else f"{forecast.name}, last issued {issued:%Y-%m-%d %H:%M} UTC"
            for forecast in data
        )


PRICE_FORECASTS = PriceForecastInput()
