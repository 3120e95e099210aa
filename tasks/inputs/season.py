"""Build the seasonal problem from the monthly histories in the plant file."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from storage.clock import is_known
from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.series.forward_curve import DatedCurve, read_dated_curve
from storage.series.monthly import read_monthly
from vpp_models.base import Floats, Ints
from vpp_models.errors import MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, get_day_start_utc
from vpp_models.notices import Code, Notice
from vpp_models.policies.season.periodic import PeriodicProcess, fit_periodic
from vpp_models.policies.season.problem import SeasonProblem

_STALE_AFTER_MONTHS = 3
_MAX_CURVE_AGE = pd.Timedelta(days=14)
_YEAR_H = 8760
_MIN_SPOT_HISTORY_H = 8700


def get_month_index(day: date) -> int:
    """Return the month index of `day`: 12 x year + zero-based month."""
    return 12 * day.year + day.month - 1


def get_month_start(month: int) -> date:
    """Return the first day of the month index `month`."""
    return date(month // 12, month % 12 + 1, 1)


def find_first_unknown_month(issue_time: pd.Timestamp) -> int:
    """Return the index of the first month that has not ended by `issue_time`."""
    month = get_month_index(issue_time.date()) - 1
    while is_known(get_day_start_utc(get_month_start(month + 1)), issue_time):
        month += 1
    return month


@dataclass
class SeasonHistories:
    """Cache of the monthly `[season]` files, with the checksums and notices for the manifest.

    `targets_as_of` maps each Monday to the issue time of that week's targets.
    """

    settings: PlantFile
    directory: Path
    checksums: dict[str, str] = field(default_factory=dict)
    warnings: dict[Notice, None] = field(default_factory=dict)  # an ordered set
    synthetic: bool = False
    _series_cache: dict[str, pd.Series[float]] = field(default_factory=dict)
    targets_as_of: dict[date, pd.Timestamp] = field(default_factory=dict)

    def warn(self, code: Code, text: str) -> None:
        """Record a notice, ignoring duplicates."""
        self.warnings[Notice(code, text)] = None

    def series(self, name: str) -> pd.Series[float]:
        """Load the file `name`, relative to the plant file, indexed by month."""
        if name in self._series_cache:
            return self._series_cache[name]
        series, file, is_synthetic = read_monthly(
            self._resolve_path(name), self.settings.parse_options
        )
        self._series_cache[name] = series
        self._record_file(name, file, is_synthetic=is_synthetic)
        if missing_count := np.ptp(series.index) + 1 - series.count():
            self.warn(
                Code.SHORT_HISTORY, f"{name} lacks {missing_count} months, which the fit leaves out"
            )
        return series

    @cached_property
    def issued_curve(self) -> DatedCurve | None:
        """Forward curve with trade dates; None if there is no curve or it is undated."""
        name = self.settings.season.forward_curve
        if not name:
            return None
        curve = read_dated_curve(self._resolve_path(name), self.settings.parse_options)
        if curve:
            self._record_file(name, curve.file, is_synthetic=curve.is_synthetic)
            self.warnings |= dict.fromkeys(curve.notices)
        return curve

    def _resolve_path(self, name: str) -> Path:
        return self.directory / Path(name).expanduser()

    def _record_file(self, name: str, file: InputFile, *, is_synthetic: bool) -> None:
        self.checksums[file.name] = file.sha256()
        if is_synthetic:
            self.synthetic = True
            self.warn(Code.SYNTHETIC, f"{name} is SYNTHETIC")

    def select_before(self, names: Sequence[str], month: int, known_before: int) -> Floats:
        """Return a month x series array that ends before `month`; NaN from `known_before`."""
        table = pd.concat([self.series(name) for name in names], axis=1)
        table = table[table.index < known_before].dropna(how="all")
        if len(table) and known_before - table.index.max() > _STALE_AFTER_MONTHS:
            self.warn(
                Code.SHORT_HISTORY,
                "the inflow history ends months before the season, so mean inflows are assumed",
            )
        first_month = min([*table.index, month])
        return np.asarray(table.reindex(range(first_month, month)), np.float64)


def build_system_problem(histories: SeasonHistories, first_month: int) -> SeasonProblem:
    """Build a hydro-thermal problem, fitting inflows and demands to their histories."""
    season = histories.settings.season

    def fit_process(names: list[str]) -> tuple[PeriodicProcess, Floats]:
        past = histories.select_before(names, first_month, first_month)
        history_start = first_month - len(past)
        process = fit_periodic(past, history_start, season.lags, names)
        return process, process.state_after(past, history_start)

    parts = [fit_process([area.inflow_history for area in season.subsystem])]
    for area in season.subsystem:
        if area.demand_history:
            parts.append(fit_process([area.demand_history]))
        else:
            demand = PeriodicProcess.from_independent_normal(
                np.array(area.demand_mw), area.demand_sd_mw, season.lags
            )
            parts.append((demand, demand.state_after(np.empty((0, 1)), first_month)))
    process = PeriodicProcess.from_parts([process for process, _ in parts])
    initial_state = np.vstack([state for _, state in parts])
    return SeasonProblem(season, process, initial_state, first_month)


def build_forward_curve(
    histories: SeasonHistories,
    first_month: int,
    spot_prices: pd.Series[float] | None,
    issue_time: pd.Timestamp,
) -> Floats:
    """Return monthly prices from the user's curve, or else a proxy from `spot_prices`.

    A dated curve is read as of `issue_time`. The proxy is the last year's mean plus the historical
    seasonal pattern.
    """
    season = histories.settings.season
    months = np.arange(first_month, first_month + season.months)
    if season.forward_curve:
        return _select_quoted_curve(histories, season.forward_curve, months, issue_time)
    if spot_prices is None or len(spot_prices) < _MIN_SPOT_HISTORY_H:
        raise MissingDataError("give forward_curve under [season], or a year of past --prices")
    histories.warn(
        Code.PROXY, "there is no forward_curve, so a PROXY is made from past spot prices"
    )
    calendar_month = pd.DatetimeIndex(spot_prices.index).tz_convert(MARKET_TIMEZONE).month - 1
    monthly_means = spot_prices.groupby(calendar_month).mean()
    pattern = (monthly_means - monthly_means.mean()).reindex(months % 12, fill_value=0)
    return np.asarray(spot_prices.tail(_YEAR_H).mean() + pattern, np.float64)


def _select_quoted_curve(
    histories: SeasonHistories, name: str, months: Ints, as_of: pd.Timestamp
) -> Floats:
    dated_curve = histories.issued_curve
    if dated_curve:
        quotes = dated_curve.as_of(as_of).reindex(months)
        curve = quotes["value"]
    else:
        curve = histories.series(name).reindex(months)
    if curve.isna().any():
        month = get_month_start(int(months[curve.isna()][0]))
        cutoff_text = (
            f" that was issued by {as_of.tz_convert('UTC'):%Y-%m-%d %H:%M} UTC"
            if dated_curve
            else ""
        )
        raise MissingDataError(f"{name} has no price for {month:%Y-%m}{cutoff_text}")
    if dated_curve and as_of - quotes["known_at"].max() > _MAX_CURVE_AGE:
        text = f"the newest known prices of {name} are over {_MAX_CURVE_AGE.days} days old"
        histories.warn(Code.SHORT_HISTORY, text)
    return np.asarray(curve, np.float64)
