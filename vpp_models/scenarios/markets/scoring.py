"""Score a day's forecast of an intraday or aFRR capacity price, against naive forecasts."""

from datetime import date, timedelta

import numpy as np

from vpp_models.base import Floats
from vpp_models.markets.ledger import DAY_AHEAD, INTRADAY_AUCTIONS
from vpp_models.scenarios.markets.day_grid import DayGrid
from vpp_models.scenarios.markets.history import CAPACITY, MarketHistory
from vpp_models.scenarios.markets.sampler import fit_market_prices
from vpp_models.scenarios.prices.scoring import Scores

REGRESSION = "regression"
NAIVE = "naive"
PERSISTENCE = "persistence"
_NAIVE_SPREAD_DAYS = 28
_NAIVE_CAPACITY_DAYS = 7
_MIN_NAIVE_MEMBERS = 2


def score_market_day(
    history: MarketHistory,
    outcomes: dict[str, Floats],
    market: str,
    day: date,
    period_minutes: int,
    count: int,
    seed: int,
) -> dict[str, dict[str, Scores]]:
    """Score each series of `market` on `day`, by series and then by model.

    `history` holds what was known before the gate closure, and `outcomes` each series by period.
    A series with no outcome, no day-ahead price or too little history is left out.
    """
    grid = DayGrid(day, 1, period_minutes)
    day_ahead = history.get_values(DAY_AHEAD, grid.horizon)
    if np.isnan(day_ahead).any() or np.isnan(list(outcomes.values())).all():
        return {}
    earlier = []
    if market in INTRADAY_AUCTIONS:
        auctions = INTRADAY_AUCTIONS[: INTRADAY_AUCTIONS.index(market)]
        earlier = [name for name in auctions if name in history.quarters]
    sampler = fit_market_prices(history, grid.horizon, [*earlier, market])
    stream = np.random.SeedSequence(seed, spawn_key=(day.toordinal(),))
    draws = sampler.draw(np.tile(day_ahead, (count, 1)), stream)
    rng = np.random.default_rng(stream)
    scores = {}
    for name, outcome in outcomes.items():
        has_outcome = np.isfinite(outcome)
        naive, persistence = _build_naive_forecasts(history, name, earlier, grid)
        naive = naive[:, has_outcome]
        naive = naive[np.isfinite(naive).all(axis=1)]
        if name not in sampler.regressions or len(naive) < _MIN_NAIVE_MEMBERS or not naive.size:
            continue
        last = naive[-1] if persistence is None else persistence[has_outcome]
        forecasts = {
            REGRESSION: draws[name][:, has_outcome],
            NAIVE: naive,
            PERSISTENCE: np.stack([last, last]),
        }
        scores[name] = {
            model: Scores.from_draws(members, outcome[has_outcome], rng)
            for model, members in forecasts.items()
        }
    return scores


def _build_naive_forecasts(
    history: MarketHistory, name: str, earlier: list[str], grid: DayGrid
) -> tuple[Floats, Floats | None]:
    """Return the naive ensemble as [past day, period], and an auction's last market's price.

    A member is a past day's capacity price, or the last market's price plus a past day's spread.
    """
    day_count = _NAIVE_CAPACITY_DAYS if name in CAPACITY else _NAIVE_SPREAD_DAYS
    past = DayGrid(grid.first_day - timedelta(days=day_count), day_count, grid.period_minutes)
    members = past.to_cells(history.get_values(name, past.horizon))[:, grid.cell_of_period]
    if name in CAPACITY:
        return members, None

    def get_last_market_prices(days: DayGrid) -> Floats:
        prices = history.get_values(DAY_AHEAD, days.horizon)
        for auction in earlier:
            results = history.get_values(auction, days.horizon)
            prices = np.where(np.isnan(results), prices, results)
        return prices

    reference = get_last_market_prices(grid)
    spreads = members - past.to_cells(get_last_market_prices(past))[:, grid.cell_of_period]
    return reference + spreads, reference
