"""Deterministic price effects: the day type, and user-supplied regressors."""

import calendar

import numpy as np
import pandas as pd

from vpp_models.base import Floats
from vpp_models.errors import BadInputError

_DAYS_WITH_TERMS = (calendar.SATURDAY, calendar.SUNDAY, calendar.MONDAY)
_SUNDAY_TYPE = (0, 1, 0)
_HOLIDAY_AS_SUNDAY = 0.8
_HALF_LIFE_DAYS = 90
_RANK_TOLERANCE = 1e-7


def check_country(code: str) -> str:
    """Return `code` in upper case. It must be empty, or a country with known holidays."""
    import holidays  # noqa: PLC0415 (workers that only draw do not need it)

    if code and code.upper() not in holidays.list_supported_countries():
        raise ValueError(f'{code!r} is no country code; use one such as "ES", or "" for none')
    return code.upper()


def compute_day_types(days: pd.DatetimeIndex, country: str) -> Floats:
    """Compute each day's Saturday, Sunday and Monday weights. Holidays are mostly Sundays."""
    import holidays  # noqa: PLC0415 (as above)

    types = np.column_stack([days.day_of_week == day for day in _DAYS_WITH_TERMS]).astype(float)
    if country:
        national = holidays.country_holidays(country, years=set(days.year))
        is_holiday = np.array([day in national for day in days.date])
        types[is_holiday] += _HOLIDAY_AS_SUNDAY * (_SUNDAY_TYPE - types[is_holiday])
    return types


class DailyChanges:
    """Weighted first differences by day, which let effects be fitted under a drifting level.

    Recent and low-volatility days have the most weight. `types` may extend beyond `scale`.
    """

    def __init__(self, scale: Floats, types: Floats, half_life_days: int = _HALF_LIFE_DAYS) -> None:
        self._days = len(scale)
        self._types = types
        ages = np.arange(self._days - 1)[::-1]
        self._weights = 0.5 ** (ages / half_life_days / 2) / scale[1:]
        self._type_changes = self.compute_differences(types)
        self._projection = np.linalg.pinv(self._type_changes)

    def compute_differences(self, values: Floats) -> Floats:
        """Compute the weighted differences of past days. The first axis of `values` is the day."""
        return np.asarray(np.diff(values[: self._days], axis=0).T * self._weights).T

    def remove_calendar_effects(self, values: Floats) -> Floats:
        """Compute the differences net of calendar effects, with one row per hour."""
        changes = self.compute_differences(values)
        by_day = changes.reshape(len(changes), -1)
        residuals = by_day - self._type_changes @ (self._projection @ by_day)
        return np.asarray(residuals.reshape(-1, *changes.shape[2:]))

    def estimate_calendar_effects(self, prices: Floats) -> Floats:
        """Estimate the day types' effects on `prices` by day and hour, past and future."""
        return np.asarray(self._types @ (self._projection @ self.compute_differences(prices)))


def fit_effects(
    prices: Floats, scale: Floats, types: Floats, regressors: Floats
) -> tuple[Floats, Floats]:
    """Fit the linear effects by day and hour, past and future, and each regressor's slope.

    Each hour has its own calendar terms; the slopes are common.
    """
    changes = DailyChanges(scale, types)
    slopes = np.zeros(regressors.shape[2])
    if len(slopes):
        norms = np.linalg.norm(changes.compute_differences(regressors), axis=(0, 1)) + 1e-300
        design = changes.remove_calendar_effects(regressors) / norms
        if np.linalg.matrix_rank(design, tol=_RANK_TOLERANCE) < len(slopes):
            raise BadInputError(
                "a regressor never changes from day to day, or repeats the calendar or the "
                "others; remove it"
            )
        slopes = np.linalg.lstsq(design, changes.remove_calendar_effects(prices))[0] / norms
    regressor_effects = regressors @ slopes
    calendar_effects = changes.estimate_calendar_effects(prices - regressor_effects[: len(prices)])
    return regressor_effects + calendar_effects, slopes
