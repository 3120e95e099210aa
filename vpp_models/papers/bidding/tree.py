"""The scenario tree: day-ahead prices x intraday and imbalance prices x weather."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy  # which imports each of its parts on first use

from vpp_models.base import Floats, Ints
from vpp_models.horizon import Horizon
from vpp_models.markets.forward import get_price_limits_eur_per_mwh
from vpp_models.scenario_set import Scenarios

_WHEEL_SLOTS = 7
_WHEEL_MIN_QUANTILE = 0.0005
_WHEEL_MAX_QUANTILE = 0.9995
# The fallback model, used when there is no history. Its parameters are our own estimates.
MODEL_SPREAD_SHARE = 0.08
MODEL_PENALTY_SHARE = 0.3
_MODEL_HOURLY_AUTOCORRELATION = 0.8


class PriceSpreads(NamedTuple):
    """Intraday and imbalance prices, in EUR/MWh from the day-ahead price, by scenario and period.

    An actual penalty may be negative. The tree clips it at 0, so that no bid relies on that.
    """

    intraday_spread: Floats
    surplus_penalty: Floats
    deficit_penalty: Floats


@dataclass(frozen=True)
class Tree:
    """A day's scenario tree, with three independent branchings.

    Of `weather`, only the available power and the probabilities are used.
    """

    day_ahead: Scenarios
    spreads: PriceSpreads
    spread_probability: Floats
    weather: Scenarios

    @property
    def horizon(self) -> Horizon:
        """The day's periods."""
        return self.day_ahead.horizon

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of day-ahead, later-price and weather scenarios."""
        return len(self.day_ahead), len(self.spread_probability), len(self.weather)

    @property
    def probability(self) -> Floats:
        """The probability of each leaf, with the weather varying fastest."""
        branchings = (self.day_ahead.probability, self.spread_probability, self.weather.probability)
        return np.asarray(np.einsum("d,i,w->diw", *branchings).ravel())

    def compute_leaf_prices(self) -> tuple[Floats, Floats, Floats]:
        """Return intraday, surplus and deficit prices by day-ahead and later scenario, and period.

        The paper's ratios would reward a deviation at a negative price. Here a surplus never earns
        more than either market pays, and a deficit never costs less. These are the prices of the
        tree's leaves; a settlement uses the actual prices unchanged.
        """
        day_ahead = self.day_ahead.price_eur_per_mwh[:, None]
        spread, surplus_penalty, deficit_penalty = self.spreads
        intraday = day_ahead + spread
        surplus = np.minimum(day_ahead - np.maximum(surplus_penalty, 0), intraday)
        deficit = np.maximum(day_ahead + np.maximum(deficit_penalty, 0), intraday)
        return intraday, surplus, deficit


def select_fast_forward(paths: Floats, count: int) -> tuple[Ints, Floats]:
    """Select up to `count` of the equally likely `paths`; return their indices and probabilities.

    This is Heitsch and Römisch's fast-forward selection: each step adds the path that most reduces
    the distance from all paths to the selected ones.
    """
    distances = scipy.spatial.distance.cdist(paths, paths)
    selected: list[int] = []
    min_distance = np.full(len(paths), np.inf)
    while len(selected) < count and min_distance.any():
        best = int(np.minimum(distances, min_distance).sum(axis=1).argmin())
        selected.append(best)
        min_distance = np.minimum(min_distance, distances[best])
    nearest = distances[selected].argmin(axis=0)
    return np.array(selected), np.bincount(nearest) / len(paths)


def _reduce_price_spreads(spreads: PriceSpreads, count: int) -> tuple[PriceSpreads, Floats]:
    """Reduce `spreads` to at most `count` paths with the same mean spread, and probabilities."""
    selected, probability = select_fast_forward(np.hstack(spreads), count)
    spread = spreads.intraday_spread[selected]
    # Otherwise the model would trade on the chance mean of a few spreads.
    spread = spread + spreads.intraday_spread.mean(axis=0) - probability @ spread
    reduced = PriceSpreads(
        spread, spreads.surplus_penalty[selected], spreads.deficit_penalty[selected]
    )
    return reduced, probability


def build_reduced_tree(
    sample: Scenarios, spreads: PriceSpreads, shape: tuple[int, int, int]
) -> Tree:
    """Build a tree of at most `shape`, reducing each branching by fast-forward selection.

    Day-ahead prices are first clipped to the market's limits, and rounded to the cent.
    """
    horizon = sample.horizon
    price_count, spread_count, weather_count = shape
    floor, cap = get_price_limits_eur_per_mwh(horizon.times)
    prices = np.clip(sample.price_eur_per_mwh, floor, cap).round(2)
    price_indices, price_probability = select_fast_forward(prices, price_count)
    day_ahead = Scenarios(horizon, prices[price_indices], probability=price_probability)

    reduced_spreads, spread_probability = _reduce_price_spreads(spreads, spread_count)

    # The zeros give a plant with no wind or PV its one weather scenario.
    weather_paths = np.hstack([0 * prices, *sample.available_mw.values()])
    weather_indices, weather_probability = select_fast_forward(weather_paths, weather_count)
    available_mw = {name: mw[weather_indices] for name, mw in sample.available_mw.items()}
    weather = Scenarios(horizon, prices[weather_indices], available_mw, weather_probability)
    return Tree(day_ahead, reduced_spreads, spread_probability, weather)


def sample_price_spreads(
    level_eur_per_mwh: float, horizon: Horizon, count: int, random: np.random.Generator
) -> PriceSpreads:
    """Sample `count` paths of intraday and imbalance prices from the fallback model.

    The intraday spread is normal. The system is long or short, and penalises only that side.
    """
    autocorrelation = _MODEL_HOURLY_AUTOCORRELATION**horizon.period_h
    # The first half of each path is a burn-in.
    noise = random.standard_normal((2, count, 2 * horizon.periods))
    paths = scipy.signal.lfilter([np.sqrt(1 - autocorrelation**2)], [1, -autocorrelation], noise)
    unit_spread, system_deficit = paths[..., -horizon.periods :]
    penalty = MODEL_PENALTY_SHARE * level_eur_per_mwh * np.abs(system_deficit)
    spread = MODEL_SPREAD_SHARE * level_eur_per_mwh * (unit_spread - unit_spread.mean(axis=0))
    return PriceSpreads(
        intraday_spread=spread,
        surplus_penalty=penalty * (system_deficit < 0),
        deficit_penalty=penalty * (system_deficit > 0),
    )


def sample_roulette_wheel(distribution: Any, count: int, random: np.random.Generator) -> Floats:
    """Sample `count` paths with the paper's roulette wheel: seven equal intervals in each period.

    `distribution` is a frozen SciPy distribution, with parameters by period.
    """
    lower_bound = distribution.ppf(_WHEEL_MIN_QUANTILE)
    upper_bound = distribution.ppf(_WHEEL_MAX_QUANTILE)
    edges = np.linspace(lower_bound, upper_bound, _WHEEL_SLOTS + 1)
    draws = random.random((count, 1, edges.shape[1]))
    slots = (draws > distribution.cdf(edges[1:-1])).sum(axis=1)
    midpoints = (edges[1:] + edges[:-1]) / 2
    return np.take_along_axis(midpoints, slots, axis=0)
