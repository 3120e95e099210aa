"""Resolve a series column as of a timestamp: actuals, latest forecasts and staleness."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from storage.clock import get_actuals_known_at
from storage.series.point_in_time import select_known, select_latest
from storage.series.series_tables import SeriesColumn
from vpp_models.base import Floats
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.series import Steps

_DAY = pd.Timedelta(days=1)
_DST_SHIFT = pd.Timedelta(hours=1)
_RECENT_STEP_COUNT = 24
_MIN_REGULAR_STEPS = 3  # fewer steps do not establish a frequency
_STALE_STEPS = 3.1  # above 3, so that Friday's price spans a weekend with a DST change
_CALENDAR_STEP_RATIO = 1.05  # of a long day or month to the median one
_MAX_COARSE_STEP = pd.Timedelta(hours=6)  # a weather forecast's steps lengthen with lead time
_MAX_WEEKEND_AGE = pd.Timedelta(days=5)  # of a daily price after Easter
_MAX_SINGLE_VALUE_AGE = pd.Timedelta(days=31)


@dataclass(frozen=True)
class KnownColumn:
    """The effective rows, sorted by time: the actual if known, else the latest forecast."""

    column: SeriesColumn
    rows: pd.DataFrame

    @classmethod
    def from_column(cls, column: SeriesColumn, as_of: pd.Timestamp | None) -> Self:
        """Resolve `column` as of `as_of`. With None, every row is known."""
        rows = column.rows
        outcomes = rows[rows["is_outcome"]]
        outcomes = outcomes.assign(
            known_at=get_actuals_known_at(pd.DatetimeIndex(outcomes["time"]))
        )
        outcomes = select_known(outcomes, as_of)
        forecasts = select_known(rows.assign(known_at=rows["issued"])[~rows["is_outcome"]], as_of)
        forecasts = _drop_superseded(
            select_latest(forecasts, as_of), _compute_issue_spans(forecasts)
        )
        if len(outcomes):
            ends = pd.DatetimeIndex(outcomes["known_at"])  # also the end of each period
            times = pd.DatetimeIndex(forecasts["time"])
            outcome_index = pd.DatetimeIndex(outcomes["time"]).searchsorted(times, side="right") - 1
            forecasts = forecasts[(outcome_index < 0) | (times >= ends[outcome_index])]
        rows = pd.concat([outcomes[rows.columns], forecasts[rows.columns]])
        return cls(column, rows.sort_values("time", kind="stable"))

    @property
    def times(self) -> pd.DatetimeIndex:
        """Distinct times that have a value."""
        return pd.DatetimeIndex(self.rows["time"].unique())

    def covers(self, horizon: Horizon) -> bool:
        """Return whether the first period of `horizon`, and so every later one, has a value."""
        return bool(len(self.rows)) and self.times[0] <= horizon.start

    def require_cover(self, horizon: Horizon, key: object) -> None:
        """Raise `MissingDataError`, naming the plant-file `key`, unless `horizon` is covered."""
        if self.covers(horizon):
            return
        all_rows = self.column.rows
        if (all_rows["time"] <= horizon.start).any():
            reason = "no value for that time was known by the issue time (see the column issued)"
        elif len(all_rows):
            reason = f"its first value is for {all_rows['time'].min():%Y-%m-%d %H:%M} UTC"
        else:
            reason = "the column is empty"
        raise MissingDataError(
            f"{key} has no value for {horizon.start:%Y-%m-%d %H:%M} UTC in the column "
            f"{self.column.name!r} of {self.column.file_names}: {reason}; add one"
        )

    def require_forecast(self, horizon: Horizon, key: object) -> None:
        """Raise `MissingDataError`, naming `key`, if the forecast lapses in the day `horizon`."""
        if (time := self._find_forecast_lapse(horizon)) is not None:
            raise MissingDataError(
                f"{key} has no forecast for {max(time, horizon.start):%Y-%m-%d %H:%M} UTC in the "
                f"column {self.column.name!r} of {self.column.file_names} that was known by the "
                "issue time; add rows for the whole day, or give the key a constant"
            )

    def _find_forecast_lapse(self, horizon: Horizon) -> pd.Timestamp | None:
        """Return the time at which a value expires with no successor before `horizon.end`, or None.

        The last value lasts one step, or to the end of the day if its times are irregular change
        points. Any other lasts until the next, unless that gap is a day or more and unusually long.
        """
        times = pd.DatetimeIndex(self.rows["time"][~self.rows["is_outcome"]].unique())
        if times.empty:
            return horizon.start
        first = max(int(times.searchsorted(horizon.start, side="right")) - 1, 0)
        last = max(int(times.searchsorted(horizon.end)) - 1, 0)
        gaps = times[1:] - times[:-1]
        recent_gaps = pd.Series(gaps[: last + 1]).tail(_RECENT_STEP_COUNT)
        step = recent_gaps.median() if len(gaps) else _DAY
        for time, gap in zip(times[first : last + 1], gaps[first:], strict=False):
            if gap >= max(_DAY, _STALE_STEPS * step):
                return time + step
        if last < len(gaps):
            return None
        if not _is_regular(recent_gaps) and times[-1] > horizon.start:
            return None
        if step >= _DAY - _DST_SHIFT:
            step *= _CALENDAR_STEP_RATIO
        elif gaps[-1] <= _MAX_COARSE_STEP:
            step = max(step, gaps[-1])
        return times[-1] + step if times[-1] + step < horizon.end else None

    def sample_mean(self, times: pd.DatetimeIndex) -> Floats:
        """Return the members' mean at each of `times`, or NaN before the first value."""
        mean = self.rows.groupby("time")["value"].mean()
        return mean.reindex(times, method="ffill").to_numpy(dtype=float)

    def select_interval(self, since: pd.Timestamp, until: pd.Timestamp) -> pd.DataFrame:
        """Return the rows that apply at any time in [`since`, `until`)."""
        times = self.times
        first = times[max(int(times.searchsorted(since, side="right")) - 1, 0)]
        return self.rows[(self.rows["time"] >= first) & (self.rows["time"] < until)]

    def pivot_by_member(self, since: pd.Timestamp, until: pd.Timestamp) -> pd.DataFrame:
        """Pivot the values to time x member. A row without a member applies to all members."""
        rows = self.select_interval(since, until)
        values = rows.pivot(index="time", columns="member", values="value")
        shared = values.pop("") if "" in values else None
        if values.columns.empty:
            return pd.DataFrame({"": shared})
        is_ragged = values.isna().any(axis=1) & values.notna().any(axis=1)
        if is_ragged.any():
            time = is_ragged.idxmax()
            missing_member = values.columns[values[is_ragged].iloc[0].isna()][0]
            raise BadInputError(
                f"{self.column.file_names}: the member {missing_member} of {self.column.name} has "
                f"no value for {time:%Y-%m-%d %H:%M} UTC, where others have; give all the "
                "same times"
            )
        return values if shared is None else values.apply(lambda member: member.fillna(shared))

    def find_stale_time(self, horizon: Horizon) -> pd.Timestamp | None:
        """Return the time of a value forward-filled far beyond the median step, or None."""
        times = self.times[self.times < horizon.end]
        steps = pd.Series(times[1:] - times[:-1]).tail(_RECENT_STEP_COUNT)
        start_index = int(times.searchsorted(horizon.start, side="right")) - 1
        age = horizon.start - times[start_index]
        if steps.empty:
            is_last = len(self.times) == 1
            return times[0] if is_last and age > _MAX_SINGLE_VALUE_AGE else None
        step = steps.median()
        is_regular = _is_regular(steps)
        may_be_stale = is_regular or times[start_index] == self.times[-1]
        if may_be_stale and age > max(_MAX_WEEKEND_AGE, _STALE_STEPS * step):
            return times[start_index]
        # Daily quotes do not exist for future days, unlike profiles and schedules.
        is_quote = step >= _DAY and self.rows["issued"].notna().any()
        if not is_regular or is_quote:
            return None
        durations = pd.Series([*times[start_index + 1 :], horizon.end]) - pd.Series(
            times[start_index:]
        )
        too_long = np.flatnonzero(durations > _STALE_STEPS * step)
        return times[start_index + int(too_long[0])] if len(too_long) else None


def _is_regular(steps: pd.Series[pd.Timedelta]) -> bool:
    """Return whether enough of the time `steps` are equal to establish a frequency."""
    return len(steps) >= _MIN_REGULAR_STEPS and bool((steps == steps.median()).mean() > 0.5)


def _compute_issue_spans(forecasts: pd.DataFrame) -> pd.DataFrame:
    """Return the interval [`first`, `end`) of each issue whose rows are evenly spaced."""
    rows = forecasts[["issued", "time"]].dropna().drop_duplicates().sort_values(["issued", "time"])
    rows["gap"] = rows.groupby("issued")["time"].diff()
    spans = rows.groupby("issued").agg(
        first=("time", "min"),
        last=("time", "max"),
        count=("gap", "count"),
        min_step=("gap", "min"),
        max_step=("gap", "max"),
    )
    slack = (spans["min_step"] >= _DAY - _DST_SHIFT).astype(int) * 2 * _DST_SHIFT
    spans = spans[
        (spans["count"] >= _MIN_REGULAR_STEPS) & (spans["max_step"] <= spans["min_step"] + slack)
    ]
    return spans.assign(end=spans["last"] + spans["min_step"])


def _drop_superseded(forecasts: pd.DataFrame, spans: pd.DataFrame) -> pd.DataFrame:
    """Drop rows of `forecasts` (sorted by time) that lie within the span of a newer issue."""
    times = pd.DatetimeIndex(forecasts["time"])
    issued = pd.DatetimeIndex(forecasts["issued"]).tz_convert(None).to_numpy()
    is_retained = np.ones(len(forecasts), dtype=bool)
    firsts = times.searchsorted(spans["first"])
    ends = times.searchsorted(spans["end"])
    issues = pd.DatetimeIndex(spans.index).tz_convert(None).to_numpy()
    for issue, first, end in zip(issues, firsts, ends, strict=True):
        is_retained[first:end] &= issued[first:end] >= issue
    return forecasts[is_retained]


def build_steps(
    name: str, values: pd.DataFrame, since: pd.Timestamp, *, keeps_members: bool
) -> Steps:
    """Convert `values` (time x member) to `Steps` from `since`, dropping repeated values."""
    if not keeps_members and values.shape[1] > 1:
        values = values.mean(axis=1).to_frame()
    values = values[values.ne(values.shift()).any(axis=1)]
    times = [since, *values.index[1:]]
    members = values.to_numpy().T
    return Steps(
        column=name,
        times=tuple(time.to_pydatetime() for time in times),
        values=tuple(members.mean(axis=0).tolist()),
        members=tuple(map(tuple, members.tolist())) if len(members) > 1 else (),
    )
