"""Point-in-time price drivers, and their extrapolation beyond the end of their forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.errors import MissingDataError
from vpp_models.horizon import to_local_hours
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.prices.level_shape_kernel import HOURS_PER_DAY
from vpp_models.scenarios.prices.response import BASELINE_DAYS

_MAX_ANALOGUES = 26
_WEEK_DAYS = 7
_LAGS_H = np.array([1, HOURS_PER_DAY, HOURS_PER_DAY + 1])


@dataclass(frozen=True)
class Drivers:
    """Hourly regressors of the price, with an ensemble of their future hours.

    Attributes:
        table: One column per driver, on a timezone-aware index: actuals, or the ensemble mean. A
            driver that ends early is extrapolated from past weeks.
        members: Each member's values by label, which override `table` where present.
        issued: Publication time of the members, if known.
    """

    table: pd.DataFrame
    members: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    issued: pd.Timestamp | None = None


type Regressors = Drivers | pd.DataFrame | None


class DriverValues(NamedTuple):
    """Driver values on complete days in the market's timezone."""

    mean: Floats  # by day, hour and driver; past and future
    members: Floats | None  # by member, future day, hour and driver
    notices: tuple[Notice, ...] = ()


def reshape_by_local_hour(table: pd.DataFrame, days: pd.DatetimeIndex) -> Floats:
    """Reshape `table` by day, local hour and column, with NaN for missing values."""
    hours = pd.date_range(days[0], periods=HOURS_PER_DAY * len(days), freq="h")
    if table.empty:
        return np.full((len(days), HOURS_PER_DAY, table.shape[1]), np.nan)
    by_local_hour = table.groupby(to_local_hours(pd.DatetimeIndex(table.index))).mean()
    values = by_local_hour.reindex(hours)
    is_dst_gap = ~hours.isin(by_local_hour.index) & (hours < by_local_hour.index.max())
    values.loc[is_dst_gap] = values.shift().loc[is_dst_gap]
    return np.asarray(values, dtype=float).reshape(len(days), HOURS_PER_DAY, -1)


def _require_cover(values: Floats, days: pd.DatetimeIndex) -> None:
    absent = np.flatnonzero(np.isnan(values).any(axis=2))
    if absent.size:
        raise MissingDataError(
            f"the regressors lack {days[0] + pd.Timedelta(hours=absent[0])}, Madrid time; they "
            f"must cover {days[0]:%Y-%m-%d} to {days[-1]:%Y-%m-%d}, or lower history_weeks"
        )


def require_coverage(table: pd.DataFrame, days: pd.DatetimeIndex) -> None:
    """Raise `MissingDataError` unless each column of `table` covers every hour of `days`."""
    _require_cover(reshape_by_local_hour(table, days), days)


def align_drivers(drivers: Regressors, days: pd.DatetimeIndex, known_days: int) -> DriverValues:
    """Align `drivers` to `days`, of which the first `known_days` have prices.

    A plain DataFrame must cover all of `days`.
    """
    if drivers is None:
        return DriverValues(np.zeros((len(days), HOURS_PER_DAY, 0)), None)
    if isinstance(drivers, pd.DataFrame):
        values = reshape_by_local_hour(drivers, days)
        _require_cover(values, days)
        return DriverValues(values, None)
    mean = reshape_by_local_hour(drivers.table, days)
    is_absent = np.isnan(mean).any(axis=(1, 2))
    complete_day_count = int(np.argmax(is_absent)) if is_absent.any() else len(days)
    _require_cover(mean[: max(BASELINE_DAYS - _WEEK_DAYS, complete_day_count)], days)
    if not drivers.members and complete_day_count == len(days):
        return DriverValues(mean, None)
    # Members may differ from this day on: the last that is complete and has prices.
    first = min(known_days, complete_day_count) - 1
    members = mean[None, first:]
    if drivers.members:
        member_values = np.array(
            [reshape_by_local_hour(member, days[first:]) for member in drivers.members.values()]
        )
        members = np.where(np.isnan(member_values), members, member_values)
    notices: tuple[Notice, ...] = ()
    if complete_day_count < len(days):
        notices = (_build_extrapolation_notice(mean, list(drivers.table.columns), days),)
        members = _extrapolate_members(members, mean[:complete_day_count], first)
    mean = np.vstack([mean[:first], members.mean(axis=0)])
    return DriverValues(mean, members[:, known_days - first :], notices)


def _build_extrapolation_notice(
    mean: Floats, names: Sequence[str], days: pd.DatetimeIndex
) -> Notice:
    is_absent = np.isnan(mean).reshape(-1, len(names))
    ends = [
        f"{name} from {days[0] + pd.Timedelta(hours=absent.argmax()):%Y-%m-%d %H:%M}"
        for name, absent in zip(names, is_absent.T, strict=True)
        if absent.any()
    ]
    text = (
        f"no forecast is known of {', '.join(ends)}, Madrid time; there, PAST WEEKS stand in, "
        "fading from the last known day"
    )
    return Notice(Code.CLIMATOLOGY, text)


def _extrapolate_members(members: Floats, history: Floats, first: int) -> Floats:
    """Fill the missing hours of `members`, which start on day `first`, from analogue weeks.

    An analogue week contributes its anomaly from its seasonal mean, on the same weekdays. A
    member's difference from it decays as historical anomalies did. A single member is expanded to
    one per analogue week.
    """
    days = members.shape[1]
    by_day = pd.DataFrame(history.reshape(len(history), -1))
    season = by_day.rolling(BASELINE_DAYS, center=True, min_periods=1).mean()
    departures = (by_day - season).to_numpy().reshape(history.shape)

    starts = np.arange(first, -1, -_WEEK_DAYS)
    starts = starts[starts + days <= len(history)][:_MAX_ANALOGUES]
    if len(starts) < 2:
        raise MissingDataError(
            f"cannot extrapolate the drivers over {days} days: their {len(history)} past days "
            f"hold {len(starts)} analogue weeks, and 2 are needed; give later or older values"
        )
    count = len(members) if len(members) > 1 else len(starts)
    analogue_days = np.resize(starts, count)[:, None] + np.arange(days)
    analogues = history[-BASELINE_DAYS:].mean(axis=0) + departures[analogue_days]
    differences = _decay_differences(members - analogues, departures)
    filled = np.clip(analogues + differences, history.min(axis=0), history.max(axis=0))
    return np.where(np.isnan(members), filled, members)


def _decay_differences(differences: Floats, departures: Floats) -> Floats:
    """Extrapolate `differences`, by member, day, hour and driver, by autoregression.

    The lags are the previous hour and the previous day, fitted to `departures`. Without the hourly
    lag, wind would jump at midnight and storage assets would trade on that jump.
    """
    count = departures.shape[-1]
    past = departures.reshape(-1, count)
    targets = np.arange(_LAGS_H.max(), len(past))
    lagged = past[targets[:, None] - _LAGS_H]
    weights = np.column_stack(
        [np.linalg.lstsq(lagged[..., driver], past[targets, driver])[0] for driver in range(count)]
    )
    by_hour = differences.reshape(len(differences), -1, count).copy()
    for hour in np.flatnonzero(np.isnan(by_hour).any(axis=(0, 2))):
        expected = (by_hour[:, np.maximum(hour - _LAGS_H, 0)] * weights).sum(axis=1)
        by_hour[:, hour] = np.where(np.isnan(by_hour[:, hour]), expected, by_hour[:, hour])
    return by_hour.reshape(differences.shape)
