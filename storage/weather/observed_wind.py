"""Observed wind for settlement: the farms' metered output, or wind speeds."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from storage.files import InputFile
from storage.series.timed_values import read_timed_values
from storage.sources.prices.labels import mentions_forecast
from storage.tables.parse_options import ParseOptions, format_table_flag
from storage.tables.period_ends import find_modal_step_h
from storage.tables.table import (
    Layout,
    Table,
    TableNotFoundError,
    has_column,
    normalize_name,
    read_table,
)
from storage.tables.time_names import has_time
from storage.tables.units import POWER
from storage.tables.wide import VALUE
from storage.weather.ensemble import compute_history_speeds, get_farm_sites
from storage.weather.hourly import compute_hourly_means
from storage.weather.wind import Wind, read_wind
from storage.weather.wind_records import parse_wind_column
from vpp_models.assets.wind import WindFarm
from vpp_models.base import Floats
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.notices import Code, Notice
from vpp_models.series import Steps, resample_to_periods

_DEFAULT_COLUMN = "wind_mw"
_UNIT = r"[kmg]?wh?"
_WORD = (
    r"(?:power|output|production|generation|energy|potencia|produccion|producao|generacion|"
    r"geracao|energia|eolica)"
)
_QUALIFIER = r"(?:wind|farm|active|activa|ativa|net|neta|total|media|mean|real|parque|metered)"
_POWER = rf"(?:{_QUALIFIER}_)*{_WORD}(?:_(?:{_QUALIFIER}|{_WORD}))*(?:_{_UNIT})?|(?:wind_)?{_UNIT}"
_MAX_OUTPUT_RATIO = 1.05  # turbines run a little above their rated power
_MAX_IDLE_DRAW_RATIO = 0.02  # of capacity: what idle turbines draw


@dataclass(frozen=True)
class ObservedWind:
    """Observations of the farms: total hourly power, wind speeds, or both.

    Power takes precedence over speeds. `quarter_mw` is the quarter-hourly power, in the hours that
    have all four quarters.
    """

    farms: Sequence[WindFarm]
    hourly_mw: pd.Series[float] | None
    speeds: Wind | None
    quarter_mw: pd.Series[float] | None = None
    notes: tuple[Notice, ...] = ()

    def of(self, farms: Sequence[WindFarm]) -> ObservedWind:
        """Return a copy for `farms`: the same farms, with their series resolved."""
        return replace(self, farms=farms)

    def _get_series_availability(self, horizon: Horizon) -> Floats:
        """Return availability by farm and period if it is a series, and 1 otherwise."""
        shares = [
            farm.availability if isinstance(farm.availability, Steps) else 1 for farm in self.farms
        ]
        return np.array([resample_to_periods(share, horizon) for share in shares])

    def _compute_farm_mw(self, horizon: Horizon) -> Floats:
        """Compute available MW by farm and period; NaN where there is no observation.

        Total power is allocated by capacity among the farms in service.
        """
        by_farm = np.full((len(self.farms), horizon.periods), np.nan)
        if self.speeds:
            hub_m_per_s = compute_history_speeds(self.speeds, self.farms, horizon)
            farm_speeds = zip(self.farms, hub_m_per_s.T, strict=True)
            by_farm = np.array([farm.available_mw(speeds) for farm, speeds in farm_speeds])
            by_farm *= self._get_series_availability(horizon)
        if self.hourly_mw is not None and self.farms:
            total_mw = self.hourly_mw.reindex(horizon.times.floor("h")).to_numpy(dtype=float)
            if self.quarter_mw is not None and horizon.period_minutes == 15:
                finer_mw = self.quarter_mw.reindex(horizon.times).to_numpy(dtype=float)
                total_mw = np.where(np.isnan(finer_mw), total_mw, finer_mw)
            shared_mw = self._compute_shares(horizon) * total_mw
            by_farm = np.where(np.isnan(shared_mw), by_farm, shared_mw)
        return by_farm

    def _compute_shares(self, horizon: Horizon) -> Floats:
        """Compute each farm's share of the total by period; by capacity if none is in service."""
        capacities_mw = np.array([[farm.capacity_mw] for farm in self.farms])
        working_mw = capacities_mw * np.array([farm.in_service(horizon) for farm in self.farms])
        working_mw *= self._get_series_availability(horizon)
        weights_mw = np.where(working_mw.any(axis=0), working_mw, capacities_mw)
        return np.asarray(weights_mw / weights_mw.sum(axis=0))

    def total_mw(self, horizon: Horizon) -> Floats:
        """Compute the total available power by period; NaN where there is no observation."""
        return np.asarray(self._compute_farm_mw(horizon).sum(axis=0))

    def available_mw(self, horizon: Horizon) -> dict[str, Floats] | None:
        """Compute each farm's power as one scenario; None unless all of `horizon` was observed."""
        if not self.farms:
            return None
        by_farm = self._compute_farm_mw(horizon)
        if np.isnan(by_farm).any():
            return None
        return {farm.name: mw[None] for farm, mw in zip(self.farms, by_farm, strict=True)}


def read_observed_wind(
    files: Sequence[InputFile], farms: Sequence[WindFarm], parse_options: ParseOptions
) -> ObservedWind:
    """Read observations from `files`: tables of `wind_mw`, and speeds in any wind format."""
    capacity_mw = sum(farm.capacity_mw for farm in farms)
    powers_mw = []
    notes: list[Notice] = []
    speed_files = []
    for file in files:
        try:
            power_mw, power_notes = read_observed_power(file, capacity_mw, parse_options)
        except TableNotFoundError:
            speed_files.append(file)
        else:
            powers_mw.append(power_mw)
            notes += power_notes
    speeds = read_wind(speed_files, get_farm_sites(farms), parse_options) if speed_files else None
    notes += speeds.notes if speeds else ()
    if not powers_mw:
        return ObservedWind(farms, None, speeds, notes=tuple(notes))
    hourly_mw = compute_hourly_means(powers_mw, "the observed wind")
    notes += _check_incomplete_hours(powers_mw)
    return ObservedWind(
        farms, hourly_mw, speeds, _average_complete_quarters(powers_mw), tuple(notes)
    )


def _check_incomplete_hours(powers_mw: Sequence[pd.Series[float]]) -> list[Notice]:
    """Return a notice of the hours that have fewer values than other hours of the same day."""
    times = pd.DatetimeIndex(pd.concat(powers_mw).dropna().index)
    counts = times.floor("h").value_counts()
    days = pd.DatetimeIndex(counts.index).tz_convert(MARKET_TIMEZONE).normalize()
    hour_count = (counts < counts.groupby(days).transform("max")).sum()
    text = f"{hour_count:,} hours of observed wind lack some values, and have the mean of the rest"
    return [Notice(Code.PROXY, text)] if hour_count else []


def _average_complete_quarters(powers_mw: Sequence[pd.Series[float]]) -> pd.Series[float]:
    """Average by quarter-hour, in the hours whose four quarters have equally many values."""
    power_mw = pd.concat(powers_mw).dropna()
    quarters = power_mw.groupby(pd.DatetimeIndex(power_mw.index).floor("15min"))
    counts = quarters.size()
    by_hour = counts.groupby(pd.DatetimeIndex(counts.index).floor("h"))
    return quarters.mean()[by_hour.transform("sum") == 4 * by_hour.transform("max")]


def _is_power_header(names: list[str]) -> bool:
    """Return whether `names` denote power. Speeds with heights do not, unless with `wind_mw`."""
    is_speed_table = "height_m" in names and any(map(parse_wind_column, names))
    is_wide = names[-2:] == ["hour", VALUE]
    return _DEFAULT_COLUMN in names or is_wide or (has_column(names, _POWER) and not is_speed_table)


def read_observed_power(
    file: InputFile, capacity_mw: float, parse_options: ParseOptions
) -> tuple[pd.Series[float], list[Notice]]:
    """Read metered MW by time for farms of total `capacity_mw`, and return it with notices.

    Raises `TableNotFoundError` if `file` has no power column.
    """
    option = parse_options.get_file_options(file.name).column or ""
    selected = "_?.*_?".join(map(normalize_name, option.split("*")))

    def is_header(names: list[str]) -> bool:
        if selected:
            return has_column(names, selected) and not parse_wind_column(selected)
        return _is_power_header(names) or bool(_find_turbine_pattern(names))

    layout = Layout(
        lambda names: has_time(names) and is_header(list(names)),
        f"it needs time and {_DEFAULT_COLUMN}",
        may_be_wide=True,
    )
    table = read_table(file, layout, parse_options)
    names = [name for name in table.cells.columns if re.fullmatch(selected, name)]
    names = names or [table.column(_DEFAULT_COLUMN) or _find_power_column(table)]
    values, times, units, notices = read_timed_values(
        table, dict.fromkeys(names, POWER), parse_options
    )
    step_h = find_modal_step_h(times.utc)
    for name, unit in units.items():
        if not unit.source:
            raise BadInputError(
                f"{table.name} does not say the unit of {name}; name the column {_DEFAULT_COLUMN}, "
                f"or pass {format_table_flag(table.name, 'unit', 'MW', 'kW')}"
            )
        if step_h > 1 and unit.is_energy:
            raise BadInputError(
                f"{table.name} has an energy every {step_h:g} h; give one every hour"
            )
    mw = values.sum(axis=1, skipna=False)
    notes = [*notices, *_validate_power_range(table, option or names[0], mw, capacity_mw)]
    if mentions_forecast(" ".join(table.title)):
        text = f"{table.name} is taken as metered output, but its title speaks of a forecast"
        notes.append(Notice(Code.CHECK_INPUT, text))
    return mw.clip(lower=0).set_axis(pd.DatetimeIndex(times.utc[mw.index])), notes


def _find_turbine_pattern(names: Iterable[str]) -> str | None:
    """Find a pattern, such as `wtg*_kw`, of several power columns that differ only by a number."""
    powers = (name for name in names if re.search(rf"{_WORD}|(?:^|_)[kmg]wh?(?:_|$)", name))
    patterns = Counter(re.sub(r"\d+", "*", name) for name in powers)
    return next((pattern for pattern, count in patterns.items() if count > 1), None)


def _find_power_column(table: Table) -> str:
    names = [name for name in table.cells.columns if re.fullmatch(_POWER, name)]
    if len(names) > 1:
        raise BadInputError(
            f"{table.name}: the columns {' and '.join(names)} could mean the same; keep one, or "
            f"pass {format_table_flag(table.name, 'column', names[0])}"
        )
    if not names and (pattern := _find_turbine_pattern(table.cells.columns)):
        raise BadInputError(
            f"{table.name} has several columns {pattern}; if they are turbines, sum them with "
            f"{format_table_flag(table.name, 'column', pattern)}"
        )
    return names[0] if names else VALUE


def _validate_power_range(
    table: Table, name: str, mw: pd.Series[float], capacity_mw: float
) -> list[Notice]:
    """Raise if `mw` is outside the farms' feasible range. Return a notice of any idle draw."""
    if capacity_mw:
        table.raise_for_rows(
            mw > _MAX_OUTPUT_RATIO * capacity_mw,
            f"{name} reaches {mw.max():g} MW, above the farms' capacity of {capacity_mw:g} MW; "
            f"correct it, or if it is in kW pass {format_table_flag(table.name, 'unit', 'kW')}",
        )
    table.raise_for_rows(
        mw < -_MAX_IDLE_DRAW_RATIO * capacity_mw,
        f"{name} is negative, by more than idle turbines draw; correct it, or leave it blank",
    )
    if not (mw < 0).any():
        return []
    text = f"{table.name}: {(mw < 0).sum():,} small negative outputs (idle draw) were set to 0"
    return [Notice(Code.INPUT_CORRECTED, text)]
