"""Build a day's bidding problem from its scenario tree and the weekly plans' commitments."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy  # which imports each of its parts on first use

from tasks.inputs.bundle import RunInputs
from tasks.inputs.day_plant import build_bid_plant
from tasks.inputs.day_settings import scale_risk_settings
from tasks.inputs.later_markets import LATER_MARKETS, Markets, build_spread_scenarios
from tasks.inputs.load import LoadResult
from tasks.inputs.period import LATER_MARKET_HISTORY_DAYS, Day
from tasks.inputs.plant import PLANT
from tasks.inputs.prices import PRICES
from tasks.inputs.weather import SOLAR, WIND
from tasks.inputs.weekly_plans import DISPATCH_HISTORY, WEEKLY_PLANS, get_counted_contracts
from vpp_models.base import Floats
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.notices import Code, Notice
from vpp_models.papers.bidding.problem import BidProblem
from vpp_models.papers.bidding.tree import Tree, build_reduced_tree, sample_roulette_wheel
from vpp_models.scenario_set import Scenarios
from vpp_models.scenarios.weekly import WeeklySampler
from vpp_models.solvers.saa.problem import draw_sample

_SAMPLE_SIZE = 600  # before scenario reduction


@dataclass(frozen=True)
class DayInputs:
    """A day's bidding problem and the inputs it was built from."""

    day: Day
    run_inputs: RunInputs
    sampler: WeeklySampler
    markets: Markets
    problem: BidProblem
    weekly_run: str | None


def build_day_problem(
    day: Day, inputs: RunInputs, sampler: WeeklySampler, weekly_run: str | None
) -> DayInputs:
    """Build the problem under the plans in `inputs`. `weekly_run` is the plan of the day's week."""
    markets = inputs[LATER_MARKETS]
    tree = build_day_tree(day, inputs, sampler, markets)
    plans = inputs.get(WEEKLY_PLANS) or {}
    by_week = {plan.monday: plan for plan in plans.values()}
    contracts = get_counted_contracts(inputs) if WEEKLY_PLANS in inputs.loaded else ()
    day_plant = build_bid_plant(
        day, by_week.values(), contracts, inputs.get(DISPATCH_HISTORY), inputs[PRICES]
    )
    plant, obligations = day_plant.data
    plant = plant.model_copy(update={"contract": ()})
    risk = scale_risk_settings(day)
    notices = (*day_plant.warnings, *risk.warnings, *tree.warnings)
    inputs = inputs.amend_input(PLANT, data=plant, checksums=day_plant.checksums, notices=notices)
    problem = BidProblem(
        plant, tree.data, day.settings.bid, risk.data.measure, risk.data.alpha, obligations
    )
    return DayInputs(day, inputs, sampler, markets, problem, weekly_run)


def build_day_tree(
    day: Day, inputs: RunInputs, sampler: WeeklySampler, markets: Markets
) -> LoadResult[Tree]:
    """Build the scenario tree of day-ahead, intraday and imbalance prices and weather."""
    bid_settings = day.settings.bid
    seed = day.settings.saa.seed
    notices = []
    if bid_settings.generator == "roulette-wheel":
        sample = _draw_roulette_sample(inputs, sampler, seed)
        text = "scenarios come from the paper's ROULETTE WHEEL, which is no forecast"
        notices.append(Notice(Code.PROXY, text))
    else:
        sample = draw_sample(sampler, _SAMPLE_SIZE, seed)
    spreads = build_spread_scenarios(day, markets, float(np.abs(sample.price_eur_per_mwh).mean()))
    shape = (
        bid_settings.price_scenarios,
        bid_settings.intraday_scenarios,
        bid_settings.weather_scenarios,
    )
    return LoadResult(
        build_reduced_tree(sample, spreads.data, shape), {}, (*spreads.warnings, *notices)
    )


def _draw_roulette_sample(inputs: RunInputs, sampler: WeeklySampler, seed: int) -> Scenarios:
    """Sample as in the paper: normal prices by hour of day, Rayleigh wind and beta PV."""
    rng = np.random.default_rng(seed)
    prices = _draw_normal_prices(inputs[PRICES].hours["price_eur_per_mwh"], sampler.horizon, rng)
    available_mw = {}
    for farm in sampler.farms:
        members_m_per_s = inputs[WIND].hub_speed_m_per_s.sel(farm=farm.name).to_numpy()
        available_mw[farm.name] = farm.available_mw(_draw_rayleigh_speeds(members_m_per_s, rng))
    for pv_farm in inputs.period.settings.weather_pv:
        members_mw = inputs[SOLAR].available_mw.sel(farm=pv_farm.name).to_numpy()
        available_mw[pv_farm.name] = _draw_beta_power_mw(members_mw, rng)
    available_mw = sampler.with_availability(available_mw)
    if sampler.forecast_farms:
        drawn_mw = draw_sample(sampler, _SAMPLE_SIZE, seed).available_mw
        available_mw |= {farm.name: drawn_mw[farm.name] for farm in sampler.forecast_farms}
    return Scenarios(sampler.horizon, prices, available_mw)


def _draw_normal_prices(
    history: pd.Series[float], horizon: Horizon, rng: np.random.Generator
) -> Floats:
    recent = history.tail(24 * LATER_MARKET_HISTORY_DAYS)
    by_hour = recent.groupby(pd.DatetimeIndex(recent.index).tz_convert(MARKET_TIMEZONE).hour)
    mean = horizon.repeat_by_clock(list(by_hour.mean()))
    deviation = horizon.repeat_by_clock(list(by_hour.std() + 1e-6))
    return sample_roulette_wheel(scipy.stats.norm(mean, deviation), _SAMPLE_SIZE, rng)


def _draw_rayleigh_speeds(members_m_per_s: Floats, rng: np.random.Generator) -> Floats:
    scale = (members_m_per_s.mean(axis=0) + 1e-6) / np.sqrt(np.pi / 2)
    return sample_roulette_wheel(scipy.stats.rayleigh(scale=scale), _SAMPLE_SIZE, rng)


def _draw_beta_power_mw(members_mw: Floats, rng: np.random.Generator) -> Floats:
    """Sample power as a beta-distributed share of the ensemble maximum, fitted by moments."""
    max_mw: Floats = members_mw.max(axis=0)
    shares = members_mw / (max_mw + 1e-9)
    mean = shares.mean(axis=0).clip(0.01, 0.99)
    concentration = np.maximum(mean * (1 - mean) / (shares.var(axis=0) + 1e-4) - 1, 1)
    distribution = scipy.stats.beta(mean * concentration, (1 - mean) * concentration)
    return max_mw * sample_roulette_wheel(distribution, _SAMPLE_SIZE, rng)
