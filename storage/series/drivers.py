"""Parse price drivers (regressors) and resample them to hours as of an issue time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from storage.files import InputFile
from storage.series.series_as_of import KnownColumn
from storage.series.series_tables import (
    SERIES_LAYOUT,
    SeriesColumn,
    list_value_columns,
    parse_series_columns,
)
from storage.series.timed_values import read_timed_values
from storage.tables.numbers import is_comment_column
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Table, read_table
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice

_MAX_FORWARD_FILL_H = 7 * 24 + 1
_MAX_COLUMNS = 20
_LAYOUT = replace(
    SERIES_LAYOUT,
    description="regressors need a column time, and a column of numbers for each regressor",
)
_HOUR = pd.Timedelta(hours=1)
_MIN_DAY_LENGTH = pd.Timedelta(hours=23)
_MAX_DAY_LENGTH = pd.Timedelta(hours=25)
_MAX_LAST_STEP = pd.Timedelta(hours=6)
_MAX_STEP_H = 18  # allows a table to omit the night; a longer step is a gap
_LOOKBACK_ROWS = 2000  # rows before the history, to include a value that still applies


def _select_regressor_names(table: Table) -> tuple[list[str], list[Notice]]:
    """Return the sorted numeric column names, and notices for skipped columns or synthetic data."""
    names = [name for name in list_value_columns(table) if name]
    text_columns = [
        name
        for name in names
        if table.cells[name].dtype.kind == "M" or is_comment_column(table, name)
    ]
    names = sorted(name for name in names if name not in text_columns)
    if not 0 < len(names) <= _MAX_COLUMNS:
        raise BadInputError(f"{table.name} has {len(names)} regressors; give 1 to {_MAX_COLUMNS}")
    notices = [
        Notice(
            Code.COLUMN_SKIPPED,
            f"{table.name}: the column {name} holds no numbers, and is left out",
        )
        for name in text_columns
    ]
    if table.is_synthetic:
        notices.append(Notice(Code.SYNTHETIC, f"{table.name} is SYNTHETIC"))
    return names, notices


def _resample_regressors(
    table: Table, names: list[str], parse_options: ParseOptions
) -> tuple[pd.DataFrame, list[Notice]]:
    """Resample the columns `names` to hours, forward-filling at most a week. Return notices too."""
    values, times, _, notices = read_timed_values(table, dict.fromkeys(names), parse_options)
    starts = times.utc[values.index]
    table.raise_for_rows(starts.duplicated(), "its time is given twice; remove one")
    hourly = values.groupby(starts.dt.floor("h")).mean()
    # The last row's duration equals the previous step.
    last_step = hourly.index[-1] - hourly.index[-2:][0]
    hours = pd.date_range(hourly.index[0], hourly.index[-1] + last_step, freq="h", inclusive="left")
    return hourly.reindex(hours).ffill(limit=_MAX_FORWARD_FILL_H), list(notices)


class HourlyDriver(NamedTuple):
    """One driver by UTC hour. `members` has a column per member, over the forecast hours."""

    mean: pd.Series[float]
    members: pd.DataFrame
    issued: pd.Timestamp | None = None
    notices: tuple[Notice, ...] = ()


def is_daily(values: pd.Series[float]) -> bool:
    """Return whether the median interval between changes of `values` is at least a day."""
    times = values.index[values != values.shift()]
    return len(times) < 2 or bool(times.to_series().diff().median() >= _MIN_DAY_LENGTH)


@dataclass(frozen=True)
class DriverColumn:
    """A driver column with `issued` and `member`, sorted by time."""

    column: SeriesColumn

    @cached_property
    def _means(self) -> pd.DataFrame:
        """Ensemble mean per time and issue. The history needs no individual members."""
        groups = self.column.rows.groupby(["time", "issued", "is_outcome"], dropna=False)
        return groups["value"].mean().reset_index().assign(member="")

    @cached_property
    def _has_members(self) -> bool:
        return bool((self.column.rows["member"] != "").any())

    def _select_known(
        self, rows: pd.DataFrame, since: pd.Timestamp, until: pd.Timestamp, as_of: pd.Timestamp
    ) -> KnownColumn:
        first, end = rows["time"].searchsorted([since, until])
        return KnownColumn.from_column(replace(self.column, rows=rows.iloc[first:end]), as_of)

    def as_of(self, as_of: pd.Timestamp, hours: pd.DatetimeIndex, horizon: Horizon) -> HourlyDriver:
        """Resample the driver to `hours` as of `as_of`, with members from `horizon.start`.

        A daily or coarser column is forward-filled to the end. A finer column is NaN after its last
        step, and before any gap longer than a week.
        """
        name = self.column.name
        end = hours[-1] + _HOUR
        means = self._means
        first_row = max(int(means["time"].searchsorted(hours[0])) - _LOOKBACK_ROWS, 0)
        since = means["time"].iloc[first_row] if len(means) else hours[0]
        known = self._select_known(means, since, end, as_of)
        if known.rows.empty:
            raise MissingDataError(
                f"{self.column.file_names}: no value of {name} was known by the issue time, "
                f"{as_of:%Y-%m-%d %H:%M} UTC; see its column issued"
            )
        values = known.rows.set_index("time")["value"]
        notices = list(self.column.notices)
        if is_daily(values):
            mean = _resample_hourly(values, hours).ffill().reindex(hours)
            notices += self._check_staleness(known, horizon)
        else:
            mean, filled_hours = _fill_gaps(values, hours)
            notices += self._describe_gaps(filled_hours) + self._check_step_length(
                known.times, horizon
            )
        mean_only = HourlyDriver(mean, pd.DataFrame(), None, tuple(notices))
        if not self._has_members:
            return mean_only
        last_start = known.times[known.times <= horizon.start].max()
        since = horizon.start if pd.isna(last_start) else last_start
        rows = self._select_known(self.column.rows, since, end, as_of)
        if rows.rows["member"].nunique() < 2:
            return mean_only
        members = _resample_hourly(rows.pivot_by_member(horizon.start, end), hours).ffill()
        members = members.reindex(hours[(hours >= horizon.start) & mean.notna()]).dropna()
        issued = rows.rows.loc[rows.rows["member"] != "", "issued"].max()
        return HourlyDriver(mean, members, None if pd.isna(issued) else issued, tuple(notices))

    def _check_staleness(self, known: KnownColumn, horizon: Horizon) -> list[Notice]:
        stale_since = known.find_stale_time(horizon) if known.covers(horizon) else None
        if stale_since is None:
            return []
        text = (
            f"the driver {self.column.name} looks stale: it HOLDS the value of "
            f"{stale_since:%Y-%m-%d %H:%M} UTC from {self.column.file_names}"
        )
        return [Notice(Code.STALE_SERIES, text)]

    def _check_step_length(self, times: pd.DatetimeIndex, horizon: Horizon) -> list[Notice]:
        steps = times.to_series().diff()
        step = steps[times > horizon.start].median()
        if not step > _HOUR:
            return []
        text = (
            f"the driver {self.column.name} is forecast in steps of {step / _HOUR:g} hours, and "
            "each value is HELD as the mean of its step; that blurs the prices' daily shape, and "
            "delays it if the values are instants, so give hourly ones"
        )
        return [Notice(Code.PROXY, text)]

    def _describe_gaps(self, filled_hours: pd.DatetimeIndex) -> list[Notice]:
        if filled_hours.empty:
            return []
        text = (
            f"the driver {self.column.name} has gaps, the last until {filled_hours[-1]:%Y-%m-%d}; "
            "they are FILLED with the same hours of the day before"
        )
        return [Notice(Code.SHORT_HISTORY, text)]


def _resample_hourly(values: Any, hours: pd.DatetimeIndex) -> Any:
    """Return hourly means from the first hour of `values` to `hours[-1]`; NaN for empty hours."""
    hourly = values.groupby(pd.DatetimeIndex(values.index).floor("h")).mean()
    return hourly.reindex(pd.date_range(hourly.index[0], hours[-1], freq="h"))


def _fill_gaps(
    values: pd.Series[float], hours: pd.DatetimeIndex
) -> tuple[pd.Series[float], pd.DatetimeIndex]:
    """Resample sub-daily `values` to `hours`. Return the result and the gap-filled hours.

    Gaps repeat the previous day: a forward fill would extend zero night-time output over the day.
    """
    times = pd.DatetimeIndex(values.index)
    steps = times.to_series().diff().shift(-1).ffill()
    # Consecutive daily steps are a coarser series, such as daily means, and not a gap.
    is_long = steps.between(_MIN_DAY_LENGTH, _MAX_DAY_LENGTH)
    is_daily_mean = is_long & (
        is_long.shift(1, fill_value=False) | is_long.shift(-1, fill_value=False)
    )
    last_step = steps.iloc[-1] if is_daily_mean.iloc[-1] else min(steps.iloc[-1], _MAX_LAST_STEP)
    hourly = _resample_hourly(values, hours)
    hourly = hourly[hourly.index < times[-1] + last_step]
    is_missing = hourly.isna()
    gap_h = is_missing.groupby((~is_missing).cumsum()).transform("sum") * is_missing
    too_long = hourly.index[gap_h > _MAX_FORWARD_FILL_H]
    is_gap = (gap_h > _MAX_STEP_H) & ~is_daily_mean.reindex(
        hourly.index, method="ffill", fill_value=False
    )
    forward_filled = hourly.ffill()
    hour_of_day = pd.DatetimeIndex(hourly.index).hour
    filled = forward_filled.mask(is_gap).groupby(hour_of_day).ffill().fillna(forward_filled)
    if len(too_long):
        filled = filled[filled.index > too_long[-1]]
    filled = filled.reindex(hours)
    return filled, hours[is_gap.reindex(hours, fill_value=False) & filled.notna()]


@dataclass(frozen=True)
class DriverTable:
    """A driver file: hourly columns known `in_advance`, or `dated` by issue or member."""

    file: InputFile
    in_advance: pd.DataFrame
    dated: tuple[DriverColumn, ...]
    notices: tuple[Notice, ...]
    has_issues: bool = False


def read_drivers(file: InputFile, parse_options: ParseOptions) -> DriverTable:
    """Read every numeric column of `file` as a driver."""
    table = read_table(file, _LAYOUT, parse_options)
    names, notices = _select_regressor_names(table)
    has_issues = "issued" in table.cells or "trade_date" in table.cells
    if not has_issues and "member" not in table.cells:
        hourly, time_notices = _resample_regressors(table, names, parse_options)
        return DriverTable(file, hourly, (), (*time_notices, *notices))
    columns = parse_series_columns(table, file, names, parse_options)
    dated = [
        replace(column, rows=column.rows.sort_values("time", kind="stable")) for column in columns
    ]
    return DriverTable(
        file, pd.DataFrame(), tuple(map(DriverColumn, dated)), tuple(notices), has_issues
    )
