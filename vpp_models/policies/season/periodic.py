"""Periodic autoregressive processes, (7)-(10), for any lag and several series.

    z[t] = sum over k of phi[month, k] z[t - k] + noise[t]
    value[t] = mean[month] + sd[month] z[t]

A state holds each series' last z, the newest first. Months count from 0, and wrap around.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from vpp_models.base import Floats, Ints
from vpp_models.errors import MissingDataError

MONTHS_PER_YEAR = 12
_CALENDAR_MONTHS = range(MONTHS_PER_YEAR)
_MIN_EXTRA_YEARS = 4
_MIN_SD = 1e-12  # so that a series that never varies has z = 0


class PeriodicForecast(NamedTuple):
    """Distribution of a process by lead and series, conditional on the state at lead 0."""

    basis: Floats  # `basis @ state` is the mean of z
    sd: Floats  # of the value
    sd_of_sum: Floats  # of the values from lead 0 on


@dataclass(frozen=True)
class PeriodicProcess:
    """Periodic autoregression of several series, with correlated noise."""

    mean: Floats  # by month and series
    sd: Floats  # by month and series
    phi: Floats  # by month, series and lag
    loadings: Floats  # by month; times standard normals, the noise of all series

    @classmethod
    def from_independent_normal(cls, mean: Floats, sd: float, lags: int) -> Self:
        """Create one series of independent normal values."""
        return cls(
            mean=np.resize(mean, (MONTHS_PER_YEAR, 1)),
            sd=np.full((MONTHS_PER_YEAR, 1), sd),
            phi=np.zeros((MONTHS_PER_YEAR, 1, lags)),
            loadings=np.ones((MONTHS_PER_YEAR, 1, 1)),
        )

    @classmethod
    def from_parts(cls, parts: Sequence[PeriodicProcess]) -> Self:
        """Combine the mutually independent processes `parts` into one."""
        loadings = [
            linalg.block_diag(*(part.loadings[month] for part in parts))
            for month in _CALENDAR_MONTHS
        ]
        return cls(
            mean=np.concatenate([part.mean for part in parts], axis=1),
            sd=np.concatenate([part.sd for part in parts], axis=1),
            phi=np.concatenate([part.phi for part in parts], axis=1),
            loadings=np.array(loadings),
        )

    def get_transition_matrix(self, month: int) -> Floats:
        """Build each series' deterministic state transition matrix into `month`."""
        series, lags = self.phi.shape[1:]
        matrices = np.tile(np.eye(lags, k=-1), (series, 1, 1))
        matrices[:, 0] = self.phi[month % MONTHS_PER_YEAR]
        return matrices

    def step(self, states: Floats, month: int, normals: Floats | None = None) -> Floats:
        """Advance `states` into `month`. Without `normals`, return the conditional mean."""
        next_states: Floats = np.einsum(
            "sij,...sj->...si", self.get_transition_matrix(month), states
        )
        if normals is not None:
            shocks = normals @ self.loadings[month % MONTHS_PER_YEAR].T
            next_states = next_states + shocks[..., None] * np.eye(1, states.shape[-1])
        return next_states

    def values(self, newest_z: Floats, first_month: int) -> Floats:
        """Convert `newest_z`, with month and series as its last two axes, to series values."""
        months = (first_month + np.arange(newest_z.shape[-2])) % MONTHS_PER_YEAR
        return np.asarray(self.mean[months] + self.sd[months] * newest_z)

    def state_after(self, history: Floats, first_month: int) -> Floats:
        """Compute the state at the end of `history`. NaN takes its conditional mean."""
        state = np.zeros(self.phi.shape[1:])
        for elapsed, values in enumerate(history):
            month = (first_month + elapsed) % MONTHS_PER_YEAR
            state = self.step(state, month)
            z = (values - self.mean[month]) / np.maximum(self.sd[month], _MIN_SD)
            state[:, 0] = np.where(np.isnan(z), state[:, 0], z)
        return state

    def simulate(self, state: Floats, first_month: int, normals: Floats) -> Floats:
        """Simulate states by path and month, from `normals` by path, month and series."""
        states = []
        for lead in range(normals.shape[1]):
            state = self.step(state, first_month + lead, normals[:, lead])
            states.append(state)
        return np.stack(states, axis=1)

    def compute_forecast(self, month: int, leads: int) -> PeriodicForecast:
        """Compute the distribution of `leads` months from `month`, by (10) and (18).

        Each series' running sum is an additional entry of its state.
        """
        series, lags = self.phi.shape[1:]
        basis = np.tile(np.eye(lags), (series, 1, 1))
        covariance = np.zeros((series, lags + 1, lags + 1))
        bases = [basis[:, 0]]
        sds = [np.zeros(series)]
        sds_of_sum = [np.zeros(series)]
        for lead in range(1, leads):
            lead_month = (month + lead) % MONTHS_PER_YEAR
            transition, noise = self._build_augmented_transition(lead_month)
            carried = transition @ covariance @ transition.transpose(0, 2, 1)
            covariance = carried + noise[:, :, None] * noise[:, None]
            basis = transition[:, :lags, :lags] @ basis
            bases.append(basis[:, 0])
            sds.append(self.sd[lead_month] * np.sqrt(covariance[:, 0, 0]))
            sds_of_sum.append(np.sqrt(covariance[:, lags, lags]))
        return PeriodicForecast(np.array(bases), np.array(sds), np.array(sds_of_sum))

    def _build_augmented_transition(self, month: int) -> tuple[Floats, Floats]:
        """Build each series' transition and noise scale, for a state with a running sum."""
        series, lags = self.phi.shape[1:]
        transition = np.zeros((series, lags + 1, lags + 1))
        transition[:, :lags, :lags] = self.get_transition_matrix(month)
        transition[:, lags, :lags] = self.sd[month, :, None] * self.phi[month]
        transition[:, lags, lags] = 1
        noise = np.zeros((series, lags + 1))
        noise[:, 0] = np.linalg.norm(self.loadings[month], axis=1)
        noise[:, lags] = noise[:, 0] * self.sd[month]
        return transition, noise


def _stack_lags(history: Floats, lags: int) -> Floats:
    """Stack `history` by month, series and lag from 0, with NaN before its start."""
    length, series = history.shape
    delayed = [
        np.vstack([np.full((lag, series), np.nan), history])[:length] for lag in range(lags + 1)
    ]
    return np.stack(delayed, axis=2)


def _require_years(
    is_complete: NDArray[np.bool_], months: Ints, lags: int, names: Sequence[str]
) -> None:
    """Raise `MissingDataError` if a calendar month has too few values with all `lags`."""
    years = np.array([is_complete[months == month].sum(axis=0) for month in _CALENDAR_MONTHS]).min(
        axis=0
    )
    if years.min() < lags + _MIN_EXTRA_YEARS:
        name = names[int(years.argmin())]
        raise MissingDataError(
            f"too little history for {name!r}: a calendar month has {years.min()} complete "
            f"years, and lags = {lags} needs {lags + _MIN_EXTRA_YEARS}; add years, or lower lags"
        )


def _fit_month(z: Floats, is_usable: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Fit one month's phi and loadings to `z` by time, series and lag, where `is_usable`."""
    length, series_count = is_usable.shape
    lags = z.shape[2] - 1
    phi = np.zeros((series_count, lags))
    residuals = np.zeros((length, series_count))
    for series in range(series_count):
        rows = is_usable[:, series]
        phi[series] = np.linalg.lstsq(z[rows, series, 1:], z[rows, series, 0])[0]
        errors = z[rows, series] @ np.append(1, -phi[series])
        degrees_of_freedom = rows.sum() - lags - 1
        residuals[rows, series] = errors / np.sqrt(degrees_of_freedom)
    # A Gram matrix, so that gaps cannot make the covariance indefinite.
    eigenvalues, vectors = np.linalg.eigh(residuals.T @ residuals)
    return phi, vectors * np.sqrt(np.maximum(eigenvalues, 0)) @ vectors.T


def fit_periodic(
    history: Floats, first_month: int, lags: int, names: Sequence[str]
) -> PeriodicProcess:
    """Fit the process to `history` by month and series, in which NaN is a missing value.

    Each month and series is fitted by least squares, on the years that have all its lags.
    """
    months = (first_month + np.arange(len(history))) % MONTHS_PER_YEAR
    lagged = _stack_lags(history, lags)
    is_complete = np.asarray(np.isfinite(lagged).all(axis=2))
    _require_years(is_complete, months, lags, names)
    mean = np.array([np.nanmean(history[months == month], axis=0) for month in _CALENDAR_MONTHS])
    sd = np.array([np.nanstd(history[months == month], axis=0) for month in _CALENDAR_MONTHS])
    month_of_lag = (months[:, None] - np.arange(lags + 1)) % MONTHS_PER_YEAR
    lagged_mean = mean[month_of_lag].transpose(0, 2, 1)
    lagged_sd = sd[month_of_lag].transpose(0, 2, 1)
    z = (lagged - lagged_mean) / np.maximum(lagged_sd, _MIN_SD)
    phi = np.zeros((MONTHS_PER_YEAR, len(names), lags))
    loadings = np.zeros((MONTHS_PER_YEAR, len(names), len(names)))
    for month in _CALENDAR_MONTHS:
        phi[month], loadings[month] = _fit_month(z, is_complete & (months == month)[:, None])
    return PeriodicProcess(mean, sd, phi, loadings)
