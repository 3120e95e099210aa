"""Conversion of numbered periods, such as OMIE's hours 1 to 25, to UTC timestamps."""

import numpy as np
import pandas as pd

from storage.tables.parse_options import TableOptions, format_table_flag
from storage.tables.table import Table
from storage.tables.time_columns import TimeCells
from storage.tables.time_names import parse_time_name
from storage.tables.timezones import count_occurrences
from vpp_models.errors import BadInputError
from vpp_models.horizon import QUARTER_HOURS_FROM

_DAY = pd.Timedelta(days=1)
_MINUTE = pd.Timedelta(minutes=1)
_HOURS_IN_A_DAY = (23, 24, 25)
_MIN_QUARTERS_PER_DAY = 92


def _get_day_starts(days: pd.Series[pd.Timestamp], zone: str) -> pd.Series[pd.Timestamp]:
    local = days.dt.tz_localize(zone, np.full(len(days), True), "shift_forward")
    return local.dt.tz_convert("UTC")


def resolve_periods(
    table: Table,
    cells: TimeCells,
    days: pd.Series[pd.Timestamp],
    zone: str,
    options: TableOptions,
    groups: pd.Series,
    is_blank: pd.Series[bool] | None,
) -> tuple[pd.Series[pd.Timestamp], pd.Series[float], pd.Series[str]]:
    """Return the UTC starts, minutes and errors of periods numbered from midnight in `zone`.

    On a daylight saving change, the numbers must show whether they count elapsed or local time. A
    surplus period is dropped if it `is_blank`, or if `options.hours` identifies it.
    """
    assert cells.numbers is not None
    numbers = cells.numbers.where(days.notna())
    may_drop = is_blank is not None
    is_blank = pd.Series(False, days.index) if is_blank is None else is_blank
    day_starts = _get_day_starts(days, zone)
    day_minutes = (_get_day_starts(days + _DAY, zone) - day_starts) / _MINUTE
    # A wide table has every column on every day, so only non-blank cells are counted.
    counted = numbers.mask(is_blank) if table.rows_per_line > 1 else numbers
    minutes = _infer_period_minutes(table, cells, counted, days, day_minutes, options)
    reasons = pd.Series("", days.index, dtype=str)
    reasons[minutes.isna() & ~is_blank] = (
        "it is ambiguous whether this day's periods are hours or quarter-hours; give all of them"
    )
    elapsed = numbers.copy()
    is_changing = (day_minutes != 24 * 60) & numbers.notna() & minutes.notna()
    rows = pd.DataFrame({"number": numbers, "counted": counted, "is_blank": is_blank})[is_changing]
    for _, day_rows in rows.groupby([days[is_changing], groups[is_changing]]):
        day = days[day_rows.index[0]]
        per_hour = round(60 / minutes[day_rows.index[0]])
        elapsed_numbers = _resolve_dst_day(day_rows, day, zone, per_hour, options)
        if elapsed_numbers is None:
            reasons[day_rows.index] = (
                f"the clocks change on {day:%Y-%m-%d}, and its {(~day_rows['is_blank']).sum()} "
                f"{'hours' if per_hour == 1 else 'quarter-hours'} could count elapsed time or "
                "follow the clock; give each of that day's periods once, or pass "
                + format_table_flag(table.name, "hours", "elapsed", "clock")
            )
        elapsed[day_rows.index] = np.nan if elapsed_numbers is None else elapsed_numbers
    is_valid = (elapsed >= 1) & (elapsed * minutes <= day_minutes) & (elapsed % 1 == 0)
    is_surplus = is_blank | (is_changing & may_drop & bool(options.hours))
    is_invalid = ~is_valid & ~is_surplus & (reasons == "") & days.notna()
    last = (day_minutes / minutes)[is_invalid].astype(int).astype(str)
    reasons[is_invalid] = (
        f"its {cells.columns[-1]} is not one of the periods 1 to "
        + last
        + " of "
        + days[is_invalid].astype(str)
        + "; correct it"
    )
    since_day_start = pd.to_timedelta(((elapsed - 1) * minutes).where(is_valid), unit="min")
    return (day_starts + since_day_start).dt.as_unit("us"), minutes, reasons[reasons != ""]


def _infer_period_minutes(
    table: Table,
    cells: TimeCells,
    numbers: pd.Series[float],
    days: pd.Series[pd.Timestamp],
    day_minutes: pd.Series[float],
    options: TableOptions,
) -> pd.Series[float]:
    """Infer each period's duration from its day's highest number; NaN if ambiguous."""
    if options.step:
        return pd.Series(60.0 if options.step == "1h" else 15.0, days.index)
    if cells.minutes is not None:
        return cells.minutes
    last = numbers.groupby(days).transform("max")
    is_quarterly = last > max(_HOURS_IN_A_DAY)
    is_like_hours = last.isin(_HOURS_IN_A_DAY)
    if numbers.isna().all():
        return pd.Series(60.0, days.index)
    if numbers.max() >= _MIN_QUARTERS_PER_DAY:
        first_quarterly = days[is_quarterly].min()
        is_early = days < min(first_quarterly, pd.Timestamp(QUARTER_HOURS_FROM))
        is_hourly = days <= days[is_like_hours & is_early].max()
        is_quarterly |= (days > first_quarterly) & ~is_like_hours
        return pd.Series(np.select([is_quarterly, is_hourly], [15, 60], np.nan), days.index)
    part = parse_time_name(cells.columns[-1])
    # One day's first 24 quarters would look like its hours.
    may_be_truncated = days.nunique() == 1 and days.min().date() >= QUARTER_HOURS_FROM
    is_complete = is_like_hours & (60 * last >= day_minutes.clip(upper=24 * 60))
    may_be_truncated &= part is not None and part.role == "period"
    if is_complete.any() and not may_be_truncated and is_quarterly[days.notna()].mean() < 0.5:
        return pd.Series(60.0, days.index)
    raise BadInputError(
        f"{table.name}: the column {cells.columns[-1]} runs from {numbers.min():g} to "
        f"{numbers.max():g}, so it is ambiguous when each period starts; write clock times such as "
        "13:00, or if they count from 1 pass "
        f"{format_table_flag(table.name, 'step', '1h', '15min')}"
    )


def _resolve_dst_day(
    rows: pd.DataFrame, day: pd.Timestamp, zone: str, per_hour: int, options: TableOptions
) -> pd.Series[float] | None:
    """Convert a daylight saving change day's numbers to elapsed periods; None if ambiguous."""
    occurrence_counts = count_occurrences(pd.Series(pd.date_range(day, periods=24, freq="h")), zone)
    changed_hour = int((occurrence_counts != 1).argmax())
    is_spring = occurrence_counts[changed_hour] == 0
    numbers = rows["number"]
    hours = (numbers - 1) // per_hour
    is_changed = hours == changed_hour
    is_later = hours > changed_hour
    is_filled = ~rows["is_blank"]
    if is_spring:
        has_last = (is_filled & (hours == 23)).any()
        has_changed = (is_filled & is_changed).any()
        has_its_row = is_changed.any() and not (hours == 23).any()
        is_local_time = has_last and not has_changed
        is_elapsed = not has_last and (has_changed or has_its_row)
    else:
        repeated = numbers[is_changed]
        is_elapsed = (hours[rows["counted"].notna()] == 24).any()
        is_local_time = not is_elapsed and len(repeated) == 2 * repeated.nunique() > 0
    if options.hours:
        is_local_time = options.hours == "clock"
    elif not (is_local_time or is_elapsed) and is_later.any():
        return None
    if not is_local_time:
        return numbers
    if is_spring:
        return (numbers - per_hour * is_later).mask(is_changed)
    if hours.is_monotonic_increasing == hours.is_monotonic_decreasing:
        return None
    is_second = numbers.groupby(numbers).cumcount(ascending=hours.is_monotonic_increasing) > 0
    return numbers + per_hour * (is_later | (is_changed & is_second))
