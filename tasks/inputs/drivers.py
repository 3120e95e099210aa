"""Input of the price drivers as of the issue time: user regressors and national weather."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import timedelta

import pandas as pd

from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.series.drivers import (
    DriverColumn,
    DriverTable,
    HourlyDriver,
    is_daily,
    read_drivers,
)
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import LoadResult, compute_checksums, parse_files
from tasks.inputs.national import NATIONAL
from tasks.inputs.period import Day, Period
from tasks.inputs.prices import PRICES
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, get_day_start_utc, to_local_hours
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.prices.drivers import Drivers, require_coverage

REGRESSOR_WARNING = Notice(
    Code.HINDSIGHT,
    "regressors are used as given: values that were not known at the issue time flatter a backtest",
)
_HOUR = pd.Timedelta(hours=1)
# Within this lead a deterministic forecast matches what other bidders know.
_CERTAIN_LEAD = pd.Timedelta(hours=48)
# Relative margins by which a forecast mean may exceed the range of past daily means.
_SHARE_BELOW = 0.5
_SHARE_ABOVE = 0.25


def _parse_drivers(files: Sequence[InputFile], settings: PlantFile) -> DriverTable:
    if len(files) != 1:
        raise BadInputError(f"--regressors names {len(files)} files; give one table")
    return read_drivers(files[0], settings.parse_options)


def _get_last_day_end(horizon: Horizon) -> pd.Timestamp:
    """Return the end of the last market day of `horizon`. The price model uses complete days."""
    last_day = horizon.times[-1].tz_convert(MARKET_TIMEZONE).date()
    return get_day_start_utc(last_day + timedelta(days=1))


def _get_forecast_end(period: Period) -> pd.Timestamp:
    """Return the end of the forecast range, including a day's look-ahead and anchor week."""
    if not isinstance(period, Day):
        return _get_last_day_end(period.horizon)
    look_ahead = Horizon.days(
        period.day, period.settings.orders.look_ahead_days, MARKET_TIMEZONE, 60
    )
    return max(look_ahead.end, Horizon.week(period.day).end)


def _build_undated_drivers(
    table: pd.DataFrame, period: Period, hours: pd.DatetimeIndex
) -> dict[str, HourlyDriver]:
    """Build drivers from columns without `issued`. They must cover `period` and end with it."""
    end = _get_last_day_end(period.horizon)
    local_times = to_local_hours(hours[hours < end])
    table = table[(table.index >= hours[0]) & (table.index < end)]
    require_coverage(table, pd.date_range(local_times[0].ceil("D"), local_times[-1].floor("D")))
    drivers = {}
    for name, values in table.items():
        hourly = values.reindex(hours)
        filled = hourly.ffill() if is_daily(values) else hourly
        drivers[str(name)] = HourlyDriver(filled, pd.DataFrame())
    return drivers


def _join_drivers(by_name: Mapping[str, HourlyDriver]) -> Drivers:
    """Join the drivers, starting at the first hour that all of them cover."""
    table = pd.DataFrame({name: driver.mean for name, driver in by_name.items()})
    table = table[table.notna().cummax().all(axis=1)]
    ensembles = {name: driver for name, driver in by_name.items() if len(driver.members)}
    labels = {tuple(driver.members.columns) for driver in ensembles.values()}
    if len(labels) > 1:
        raise BadInputError(
            f"the drivers {', '.join(ensembles)} have different members, but each member must be "
            "the same weather in all of them; give them the same ones"
        )
    members = {
        label: pd.DataFrame(
            {name: driver.members[label] for name, driver in ensembles.items()},
            columns=table.columns,
            dtype=float,
        )
        for label in next(iter(labels), ())
    }
    issues = [driver.issued for driver in ensembles.values() if driver.issued is not None]
    return Drivers(table, members, max(issues, default=None))


def _check_deterministic_forecast(name: str, driver: HourlyDriver, period: Period) -> list[Notice]:
    """Warn if a sub-daily driver without members extends beyond `_CERTAIN_LEAD`."""
    mean = driver.mean.dropna()
    long_lead = mean[
        (mean.index > period.issue_time + _CERTAIN_LEAD) & (mean.index < period.horizon.end)
    ]
    if len(driver.members) or long_lead.empty or is_daily(mean):
        return []
    text = (
        f"the driver {name} has no members, so its forecast is taken as CERTAIN, and the prices' "
        "band is too narrow if it is not"
    )
    return [Notice(Code.PROXY, text)]


def _check_forecast_range(
    name: str, driver: HourlyDriver, forecast_horizon: Horizon
) -> list[Notice]:
    """Warn if the forecast mean is far outside the range of past daily means."""
    is_past = driver.mean.index < forecast_horizon.start
    past_days = driver.mean[is_past].resample("D").mean()
    lower_bound = past_days.min() - _SHARE_BELOW * abs(past_days.min())
    upper_bound = past_days.max() + _SHARE_ABOVE * abs(past_days.max())
    forecast = driver.mean[~is_past].mean()
    if not (forecast < lower_bound or forecast > upper_bound):
        return []
    text = (
        f"the driver {name} is forecast at {forecast:,.6g} on average, but its past days ran from "
        f"{past_days.min():,.6g} to {past_days.max():,.6g}; check that both are in the same unit"
    )
    return [Notice(Code.CHECK_INPUT, text)]


class RegressorInput(Input[Drivers]):
    """Hourly price regressors over the price history and the forecast range."""

    name = "regressors"
    step = "read regressors"
    keys = ("regressors",)
    stored_tables = ("regressors", "regressor_members")

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return bool(period.settings.data.regressors) or period.settings.data.national_weather

    def read(self, attempt: LoadAttempt) -> LoadResult[Drivers]:
        period = attempt.period
        settings = attempt.settings
        history = attempt.get_data(PRICES).hours.index
        end = _get_forecast_end(period)
        hours = pd.date_range(history[0], end, freq="h", inclusive="left")
        # Keep at least one hour, even if all prices of the period are known.
        forecast_start = min(history[-1] + _HOUR, hours[-1])
        forecast_horizon = Horizon(forecast_start, (end - forecast_start) // _HOUR)
        by_name: dict[str, HourlyDriver] = {}
        columns: list[DriverColumn] = []
        notices: list[Notice] = []
        checksums = {}
        if paths := settings.data.paths("regressors"):
            _, table = parse_files(_parse_drivers, settings, paths)
            checksums = compute_checksums([table.file])
            notices += table.notices
            columns += table.dated
            if not table.dated:
                by_name = _build_undated_drivers(table.in_advance, period, hours)
            if not table.has_issues:
                notices.append(REGRESSOR_WARNING)
        if NATIONAL in attempt.earlier:
            columns += map(DriverColumn, attempt.get_data(NATIONAL).columns.values())
        for column in columns:
            name = column.column.name
            if name in by_name:
                raise BadInputError(
                    f"--regressors has a column {name}, which national_weather gives; rename it"
                )
            by_name[name] = column.as_of(period.issue_time, hours, forecast_horizon)
            notices += [
                *by_name[name].notices,
                *_check_deterministic_forecast(name, by_name[name], period),
            ]
        for name, driver in by_name.items():
            notices += _check_forecast_range(name, driver, forecast_horizon)
        return LoadResult(_join_drivers(by_name), checksums, tuple(dict.fromkeys(notices)))

    def tables(self, data: Drivers, period: Period) -> dict[str, pd.DataFrame]:
        tables = {"regressors": _to_long_format(data.table)}
        if data.members:
            parts = [
                _to_long_format(member_table).assign(member=label)
                for label, member_table in data.members.items()
            ]
            tables["regressor_members"] = pd.concat(parts, ignore_index=True)
        return tables

    def get_fingerprint_parts(self, data: Drivers, period: Period) -> Iterable[object]:
        return [data.issued, *super().get_fingerprint_parts(data, period)]

    def description(self, data: Drivers, period: Period) -> str:
        names = ", ".join(data.table.columns)
        if not data.members:
            return names
        issue = "" if data.issued is None else f", issued {data.issued:%Y-%m-%d %H:%M} UTC"
        return f"{names}: {len(data.members)} members{issue}"


def _to_long_format(table: pd.DataFrame) -> pd.DataFrame:
    """Convert `table` to a row per driver and hour, dropping missing values."""
    rows = table.rename_axis(index="time").melt(var_name="name", ignore_index=False)
    return rows.dropna().reset_index()


REGRESSORS = RegressorInput()
