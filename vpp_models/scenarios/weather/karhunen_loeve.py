"""Truncated log-normal Karhunen-Loève expansion of wind speed (Lima et al. 2021, 5.2).

log speed[t] = mean[t] + sum over j <= r of sqrt(lambda[j]) mode[j, t] xi[j]

The log-normal upper tail produces speeds far above any member's. By default the expansion is
therefore of the members' normal scores, which are mapped back through each period's ensemble
quantiles.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import scipy  # which imports each of its parts on first use
from pydantic import Field, StrictBool

from vpp_models.base import Floats, NonNegative, Number, Parameters, Positive
from vpp_models.errors import BadInputError
from vpp_models.kernels.compiled import kernel
from vpp_models.scenarios.noise import draw_half_normals, make_antithetic

# The normal scores at which the ensemble's quantiles are tabulated.
_MAX_SCORE = 4.0
_SCORES = np.linspace(-_MAX_SCORE, _MAX_SCORE, 81)
_MIN_SD = 1e-12  # for a period in which all members agree


class WindModel(Parameters):
    """The `[wind_model]` section: how wind scenarios are made from an ensemble."""

    tolerance: Annotated[Number, Field(ge=0, lt=1)] = 0.05
    """The largest relative L2 error that truncating the expansion may leave."""

    calm_floor_m_per_s: Positive = 1.0
    """The speed to which lower ones are raised before the logarithm.

    They yield no power, but their logarithms would dominate the variance.
    """

    marginals: Literal["ensemble", "log-normal"] = "ensemble"
    """Each period's distribution: the `ensemble`'s own quantiles, or the papers' `log-normal`."""

    hourly_change_m_per_s: Annotated[NonNegative, Field(le=5)] = 0.9
    """The standard deviation of the hourly change that is restored between a forecast's steps."""

    price_correlation: Annotated[Number, Field(ge=-1, le=1)] = 0.0
    """The correlation of a week's mean price and mean wind. Negative makes windy weeks cheap."""

    bias_correction: StrictBool = False
    """Whether to fit factors on speed and output from `wind_history` and `observed_wind`."""


@kernel
def _to_quantiles(deviations: Floats, inverse_sd: Floats, quantiles: Floats) -> None:
    """Replace each normal deviation in place by its column's quantile at that normal score."""
    last = quantiles.shape[1] - 1
    for row in range(len(deviations)):
        for column in range(len(inverse_sd)):
            share = 0.5 + deviations[row, column] * inverse_sd[column] / (2 * _MAX_SCORE)
            position = min(max(share, 0.0), 1.0) * last
            below = min(int(position), last - 1)
            low = quantiles[column, below]
            high = quantiles[column, below + 1]
            deviations[row, column] = low + (position - below) * (high - low)


def _correlate(normals: Floats, loadings: Floats, scores: Floats, correlation: float) -> None:
    """Correlate `normals` in place with `scores`, along the direction of higher mean speed."""
    direction = loadings.sum(axis=1)
    if not direction.any():
        return
    direction /= np.linalg.norm(direction)
    independent_share = np.sqrt(1 - correlation**2)
    change = correlation * scores + (independent_share - 1) * (normals @ direction)
    normals += np.outer(change, direction)


@dataclass(frozen=True)
class KarhunenLoeve:
    """Joint expansion of all sites, which preserves their correlation."""

    log_mean: Floats  # by site and period
    eigenvalues: Floats  # all, in descending order
    modes: Floats  # by retained term, site and period; orthonormal
    quantiles: Floats | None = None  # by site and period together, and normal score

    @property
    def truncation_error(self) -> float:
        """Relative L2 error of the truncation, (44)."""
        total = self.eigenvalues.sum()
        dropped = self.eigenvalues[len(self.modes) :].sum()
        return float(np.sqrt(dropped / total)) if total else 0.0

    def draw(
        self,
        seed: np.random.SeedSequence,
        count: int,
        correlation: float = 0.0,
        scores: Floats | None = None,
    ) -> Floats:
        """Draw speeds in m/s, by scenario, site and period.

        Each scenario's mean log speed has `correlation` with its standard normal score in `scores`.
        The marginal distribution of the wind is unchanged.
        """
        terms = len(self.modes)
        flat_modes = self.modes.reshape(terms, self.log_mean.size)
        loadings = np.sqrt(self.eigenvalues[:terms, None]) * flat_modes
        normals = make_antithetic(draw_half_normals(seed, count, terms), count)
        if scores is not None:
            _correlate(normals, loadings, scores, correlation)
        paths = normals @ loadings
        if self.quantiles is None:
            paths = np.exp(paths + self.log_mean.ravel())
        else:
            sd = np.linalg.norm(loadings, axis=0) + _MIN_SD
            _to_quantiles(paths, 1 / sd, self.quantiles)
        return paths.reshape(count, *self.log_mean.shape)


def _tabulate_quantiles(members: Floats) -> Floats:
    """Tabulate each column's quantiles at `_SCORES`.

    Beyond the extreme members, speeds are extrapolated at one standard deviation per unit score.
    """
    member_scores = scipy.special.ndtri((np.arange(len(members)) + 0.5) / len(members))
    inside = np.quantile(members, scipy.special.ndtr(_SCORES), axis=0, method="hazen").T
    beyond = _SCORES - np.clip(_SCORES, member_scores[0], member_scores[-1])
    return np.ascontiguousarray(np.maximum(inside + np.outer(members.std(axis=0), beyond), 0))


def _compute_normal_scores(members: Floats) -> Floats:
    """Compute the standard normal quantile of each member's rank in its column."""
    ranks = pd.DataFrame(members).rank().to_numpy()
    return np.asarray(scipy.special.ndtri((ranks - 0.5) / len(members)))


def _compute_leading_modes(deviations: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """Compute all covariance eigenvalues, and the fewest modes that meet `tolerance`."""
    _, singular_values, modes = np.linalg.svd(deviations, full_matrices=False)
    eigenvalues = singular_values**2 / (len(deviations) - 1)
    dropped_variance = np.append(np.cumsum(eigenvalues[::-1])[::-1], 0)  # by number of terms kept
    terms = int(np.argmax(dropped_variance <= tolerance**2 * dropped_variance[0]))
    modes = modes[:terms]
    # LAPACK's signs are arbitrary, and would change the draws of one seed between machines.
    signs = np.sign(modes[np.arange(terms), np.abs(modes).argmax(axis=1)])
    return eigenvalues, modes * signs[:, None]


def fit_karhunen_loeve(speed_m_per_s: Floats, model: WindModel) -> KarhunenLoeve:
    """Fit the expansion to an ensemble of speeds by member, site and period."""
    members = len(speed_m_per_s)
    if members < 2 or not np.isfinite(speed_m_per_s).all():
        raise BadInputError(
            "the wind expansion needs at least 2 members, with no missing value; speed_m_per_s "
            f"has {members} members and {(~np.isfinite(speed_m_per_s)).sum()} non-finite values"
        )
    logs = np.log(np.maximum(speed_m_per_s, model.calm_floor_m_per_s))
    log_mean = logs.mean(axis=0)
    quantiles = None
    if model.marginals == "ensemble":  # use ranks, so that no calm member dominates
        flat_speeds = speed_m_per_s.reshape(members, -1)
        scores = _compute_normal_scores(flat_speeds).reshape(logs.shape)
        logs = log_mean + logs.std(axis=0) * (scores - scores.mean(axis=0))
        quantiles = _tabulate_quantiles(flat_speeds)
    eigenvalues, modes = _compute_leading_modes(
        (logs - log_mean).reshape(members, -1), model.tolerance
    )
    modes_by_site = modes.reshape(len(modes), *log_mean.shape)
    return KarhunenLoeve(log_mean, eigenvalues, modes_by_site, quantiles)
