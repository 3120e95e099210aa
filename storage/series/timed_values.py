"""The steps shared by every table of values by time: periods, units, and long tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import pandas as pd

from storage.tables.numbers import read_numbers
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.parse_summary import describe_table
from storage.tables.period_ends import infer_period_durations
from storage.tables.table import Table, normalize_labels
from storage.tables.times import Times, list_time_columns, read_times
from storage.tables.timestamps import is_timestamp
from storage.tables.units import POWER, PRICE, Quantity, Unit, find_unit
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.notices import Code, Notice

_HOUR = pd.Timedelta(hours=1)
_MAX_LISTED_LABELS = 6
_MIN_REGISTER_READINGS = 48
_SAMPLE_ROWS = 200
_SECONDS = r"(\d:\d\d):\d\d(?:\.\d+)?"
# Columns that differ between the rows of one series at one local time.
_NOT_LABELS = r"member|issued|inv_ver|(?:is_)?dst|summer(?:_time)?|(?:\w+_)?(?:verano|verao)"
_TOTAL_LABEL = r"(?i).*\b(?:total(?:es)?|sum|suma|soma|all)\b.*"


class TimedValues(NamedTuple):
    """Values in their base units and their `times`, both indexed by line."""

    values: pd.DataFrame
    times: Times
    units: Mapping[str, Unit]
    notices: tuple[Notice, ...]


def read_timed_values(
    table: Table,
    quantities: Mapping[str, Quantity | None],
    parse_options: ParseOptions,
    groups: pd.Series[str] | None = None,
) -> TimedValues:
    """Read the columns in `quantities` as means over periods. Energies become powers.

    `groups` labels the series that the caller keeps apart, such as members. If a time repeats
    within one, the rows must be selected or summed by an option. A sum stands on its first line.
    """
    table.raise_first_error(table.get_overlong_errors())
    names = list(quantities)
    values, problems = read_numbers(table, names, parse_options)
    table.raise_first_error(problems)
    groups = pd.Series("", table.cells.index) if groups is None else groups
    sum_over = parse_options.get_file_options(table.name).sum_over
    parts = _read_part_labels(table, sum_over) if sum_over else None
    series_keys = groups if parts is None else groups + " " + parts
    row_keys = table.cells[list_time_columns(table)].assign(_series=series_keys)
    sum_prefix = f"{sum_over}+" if sum_over else ""
    require_one_series(
        table, row_keys, values, sum_prefix if POWER in quantities.values() else None
    )

    times = read_times(table, parse_options, series_keys, is_blank=values.isna().all(axis=1))
    table.raise_first_error(times.problems)
    if parts is not None:  # loggers lag each other by seconds
        rounded = times.utc.dt.round("min")
        if not pd.concat([rounded, series_keys], axis=1).duplicated().any():
            times = replace(times, utc=rounded)
    units = find_units(table, quantities, parse_options)
    for name, unit in units.items():
        if unit.is_energy:
            _reject_cumulative_energy(table, values[name], times, series_keys)
        length_h = _infer_durations_h(table, times, series_keys) if unit.is_energy else 1
        values[name] = unit.convert(values[name], length_h)
    notices = times.notes
    if parts is not None:
        additive = [name for name in names if quantities[name] is POWER]
        additive = additive or [name for name in names if quantities[name] is not PRICE]
        values, notice = _sum_parts(table, values, additive, parts, [times.utc, groups])
        notices += (notice,)
    values = values[times.utc[values.index].notna()]
    unit_text = ", ".join(dict.fromkeys(map(str, units.values()))) or None
    table.reading.text = describe_table(times, values.reindex(times.utc.index), unit_text)
    return TimedValues(values, times, units, notices)


def find_units(
    table: Table, quantities: Mapping[str, Quantity | None], parse_options: ParseOptions
) -> dict[str, Unit]:
    """Determine each column's unit. Among prices and powers, the option `unit` fits only one."""
    option = parse_options.get_file_options(table.name).unit or ""
    excluded = None
    if POWER in quantities.values() and PRICE in quantities.values():
        excluded = POWER if PRICE.extract_units(option) else PRICE
    return {
        name: find_unit(table, name, each, ParseOptions() if each is excluded else parse_options)
        for name, each in quantities.items()
        if each
    }


def _reject_cumulative_energy(
    table: Table, energies: pd.Series[float], times: Times, series_keys: pd.Series[str]
) -> None:
    """Raise if `energies` only increase over time, as a meter's register does."""
    changes = energies[times.utc.sort_values().index].groupby(series_keys).diff().dropna()
    if (changes > 0).sum() >= _MIN_REGISTER_READINGS and (changes >= 0).all():
        raise BadInputError(
            f"{table.name}: {energies.name} only increases, so it is a cumulative register; give "
            "the energy of each period"
        )


def require_one_series(
    table: Table, row_keys: pd.DataFrame, values: pd.DataFrame, sum_prefix: str | None = None
) -> None:
    """Raise if `row_keys` repeat and a label column separates them, as a product or turbine does.

    The error names the option that selects by that column. For additive `values` it also names
    `sum_over`, with `sum_prefix` before the column.
    """
    row_keys = row_keys[values.notna().any(axis=1)]
    others = [
        name
        for name in table.cells.columns.difference([*row_keys, *values], sort=False)
        if not re.fullmatch(_NOT_LABELS, name)
        and ((cell := str(table.cells[name].iloc[0])).isdigit() or not is_timestamp(cell))
    ]
    if not others:
        return
    # A clock change repeats local times too, but only two hours of a day.
    max_repeat_count = len(row_keys) / 10
    if row_keys.duplicated(keep=False).sum() <= max_repeat_count:
        # Loggers may lag each other by seconds. Each label then occurs once in a minute.
        sample = row_keys.sample(min(len(row_keys), _SAMPLE_ROWS), random_state=0)
        if not re.search(r":\d\d:(?!00)", sample.to_csv()):
            return
        row_keys = row_keys.astype(str).replace(_SECONDS, r"\1", regex=True)
        others = [
            name
            for name in (others if row_keys.duplicated().any() else ())
            if not row_keys.assign(_label=table.cells[name]).duplicated().any()
        ]
    if (is_repeated := row_keys.duplicated(keep=False)).sum() <= max_repeat_count:
        return
    key_codes = row_keys.groupby(list(row_keys), dropna=False).ngroup()[is_repeated]
    if sum_prefix is None and (values.groupby(key_codes).nunique() <= 1).all(axis=None):
        return
    max_label_count = 3 * key_codes.value_counts().max()  # a measurement has more distinct cells
    ranks = {}
    for name, cells in table.cells.loc[key_codes.index, others].items():
        separated_count = cells.groupby(key_codes).nunique().sum() - key_codes.nunique()
        if separated_count > 0 and cells.nunique() <= max_label_count:
            is_text = bool(re.search(r"[^\W\de]", str(cells.iloc[0])))
            ranks[str(name)] = (separated_count, is_text, -cells.nunique())
    if not ranks:
        return
    column = max(ranks, key=ranks.__getitem__)
    counts = normalize_labels(table.cells[column]).value_counts(sort=False)
    choices = counts.nlargest(_MAX_LISTED_LABELS).index
    hint = f"select one, as with {format_table_flag(table.name, f'where.{column}', *choices)}"
    if sum_prefix is not None:
        sum_flag = format_table_flag(table.name, "sum_over", sum_prefix + column)
        hint = f"if they are parts of one total, sum them with {sum_flag}, or {hint}"
    raise BadInputError(
        f"{table.name} has rows for {len(counts)} values of {column} at the same times; {hint}"
    )


def _read_part_labels(table: Table, sum_over: str) -> pd.Series[str]:
    """Join the cells of the columns in `sum_over`, which are separated by plus signs."""
    columns = (table.get_option_column("sum_over", name) for name in sum_over.split("+"))
    return reduce(lambda a, b: a + " " + b, map(normalize_labels, columns)).rename(sum_over)


def _sum_parts(
    table: Table,
    values: pd.DataFrame,
    additive: list[str],
    parts: pd.Series[str],
    keys: Sequence[pd.Series],
) -> tuple[pd.DataFrame, Notice]:
    """Sum the `additive` columns over `parts` for equal `keys`. A sum that lacks a part is a gap.

    The parts must agree on the other `values`, such as a price.
    """
    is_total = parts.isin([each for each in parts.unique() if re.fullmatch(_TOTAL_LABEL, each)])
    table.raise_for_rows(
        is_total,
        "it looks like a total, which would count twice; select it with where, or remove it",
    )
    has_value = values.notna().any(axis=1)
    table.raise_for_rows(
        pd.concat([*keys, parts], axis=1)[has_value].duplicated(),
        f"its {parts.name} already has a value for this time; keep one",
    )
    grouped = values.groupby(list(keys))
    sums = grouped.transform("first")
    for name in values.columns.difference(additive):
        table.raise_for_rows(
            values[name].notna() & (values[name] != sums[name]),
            f"{name} differs by {parts.name}, and cannot be summed; select one with where",
        )
    is_complete = grouped[additive].transform("count") == parts[has_value].nunique()
    sums[additive] = grouped[additive].transform("sum").where(is_complete)
    sums = sums[~pd.concat(keys, axis=1).duplicated()]
    text = f"{table.name}: {parts[has_value].nunique()} values of {parts.name} are summed"
    if gap_count := int(sums[additive].isna().any(axis=1).sum()):
        return sums, Notice(Code.CHECK_INPUT, f"{text}; {gap_count:,} times lack one, and are gaps")
    return sums, Notice(Code.SERIES_USED, text)


def _infer_durations_h(table: Table, times: Times, series_keys: pd.Series[str]) -> pd.Series[float]:
    """Infer each period's duration from the steps around it, since a meter's step can change."""
    if times.minutes is not None and times.minutes.between(1, 60).all():
        return times.minutes / 60
    starts = times.utc.dt.tz_localize(None)
    durations = infer_period_durations(table, starts, series_keys, are_ends=False)
    if (starts != times.written).any():  # a local day or month before a gap may have a clock change
        local_starts = times.utc.dt.tz_convert(MARKET_TIMEZONE).dt.tz_localize(None)
        ends = (local_starts + durations).dt.tz_localize(MARKET_TIMEZONE, "NaT", "NaT")
        is_nominal = (durations >= 24 * _HOUR) & ~(starts + durations).isin(starts) & ends.notna()
        durations = durations.mask(is_nominal, ends - times.utc)
    return durations / _HOUR
