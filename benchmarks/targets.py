"""What a seasonal target is worth: each year of one reservoir, with and without it.

A reservoir alone has no first-stage decision, so a week is its target, its terms and a dispatch at
the real prices. The last row holds this short cut to `vpp backfill --season-targets`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.commands import run_vpp
from benchmarks.inputs import AUGUST, SEED, Inputs
from benchmarks.measure import Row
from storage.config.reader import read_plant_file
from storage.series.monthly import read_monthly
from storage.store.plan import StoredPlan
from storage.store.reader import load_run
from storage.synthetic import generate_inflows
from storage.tables.parse_options import ParseOptions
from tasks.inputs.load import DownloadResult
from tasks.inputs.period import Week
from tasks.inputs.prices import load_all_prices
from tasks.inputs.season import SeasonHistories, build_forward_curve, get_month_index
from tasks.inputs.target_setting import compute_week_targets
from tasks.inputs.targets import SeasonTerms, apply_season_limits, extract_target_values
from vpp_models.assets.hydro import HM3_PER_M3S_H, Hydro
from vpp_models.horizon import get_week_monday
from vpp_models.scenario_set import Scenarios
from vpp_models.solvers.final_levels import lower_unreachable_final_levels

_YEARS = range(2019, 2026)
_WEEKS = 52
_CHECKED_YEAR = 2024
_CHECKED_WEEKS = 5
_MEAN_INFLOW_M3S = 15
_MONTHS_QUOTED = 13
_NUDGE_EUR_PER_HM3 = 0.01  # far less than a cent on the price of power
_RESERVOIR = "reservoir"
_SECTIONS = """
[season]
months = 12
forward_curve = "curve.csv"

[[season.reservoir]]
hydro = "reservoir"
inflow_history = "inflows.csv"
minimum_hm3 = 40

[saa]
replications = 2
sample_size = 20
selection_batches = 2
evaluation_batches = 2
batch_size = 100
gap_replications = 2

[data]
state = "state.csv"
"""


class _Settled(NamedTuple):
    """One week's cash and final state."""

    cash_eur: float
    closing_hm3: float


def _list_mondays(year: int, weeks: int) -> list[date]:
    first = get_week_monday(date(year, 1, 7))
    return [first + timedelta(weeks=number) for number in range(weeks)]


def _load_inflows_m3s(inputs: Inputs) -> pd.Series[float]:
    """Load monthly inflows to the end of 2025. A given record is shifted in time, and scaled."""
    if inputs.system:
        record = read_monthly(inputs.system / "hist_0.csv", ParseOptions())[0]
    else:
        record = generate_inflows(1, 2, SEED)["inflow"]
    months = pd.period_range(end="2025-12", periods=len(record), freq="M", name="month")
    return pd.Series(_MEAN_INFLOW_M3S * record.to_numpy() / record.mean(), months, name="m3s")


def _build_futures_curve(path: Path) -> pd.DataFrame:
    """Price each future month at the shortest product that delivers in it, by trade date."""
    futures = pd.read_csv(path, parse_dates=["trade_date", "delivery_first", "delivery_last"])
    futures["length"] = futures["delivery_last"] - futures["delivery_first"]
    parts = []
    for lead in range(1, _MONTHS_QUOTED + 1):
        month = futures["trade_date"] + pd.offsets.MonthBegin(lead)
        delivers = month.between(futures["delivery_first"], futures["delivery_last"])
        parts.append(futures.assign(issued=futures["trade_date"], month=month)[delivers])
    quotes = pd.concat(parts).sort_values("length").drop_duplicates(["issued", "month"])
    return quotes[["issued", "month", "price_eur_mwh"]]


def _generate_curve(prices: pd.Series[float]) -> pd.DataFrame:
    """Price each future month at its mean spot price of two years before, on each Friday."""
    means = prices.groupby(pd.DatetimeIndex(prices.index).tz_localize(None).to_period("M")).mean()
    rows = [
        (friday, month, means[month - 24], 1)
        for friday in pd.date_range(f"{_YEARS[0] - 1}-12", f"{_YEARS[-1] + 1}-02", freq="W-FRI")
        for month in pd.period_range(friday, periods=_MONTHS_QUOTED + 1, freq="M")
    ]
    return pd.DataFrame(rows, columns=["issued", "month", "price_eur_mwh", "synthetic"])


@dataclass(frozen=True)
class _Backtest:
    """Case 2's reservoir alone, with the prices and the inflow that each week really has."""

    plant_file: Path
    histories: SeasonHistories
    prices: pd.Series[float]
    inflows_m3s: pd.Series[float]

    def get_inflow_m3s(self, monday: date) -> float:
        return float(self.inflows_m3s[f"{monday:%Y-%m}"])

    def run(self, mondays: Sequence[date], *, has_targets: bool) -> list[_Settled]:
        """Each week in turn, opening at the level that the last one left."""
        settings = self.histories.settings
        file_plant = settings.plant
        level_hm3 = file_plant.hydro[0].initial_volume_hm3
        weeks = []
        for monday in mondays:
            week = Week.from_settings(settings, monday)
            keys = {"initial_volume_hm3": level_hm3, "inflow_m3s": self.get_inflow_m3s(monday)}
            if has_targets:
                (target,) = compute_week_targets(self.histories, week, {_RESERVOIR: keys}).targets
                keys = extract_target_values(target) | keys
            terms = SeasonTerms(reservoirs=settings.season.reservoir)
            plant, _ = apply_season_limits(file_plant.with_state({_RESERVOIR: keys}), terms)
            plant, _ = lower_unreachable_final_levels(plant, week.horizon, file_plant)
            real = Scenarios(week.horizon, [self.prices.reindex(week.horizon.times)])
            weeks.append(_settle_week(plant.hydro[0], real))
            level_hm3 = weeks[-1].closing_hm3
        return weeks

    def compute_water_eur_per_hm3(self, monday: date) -> float:
        """Water at the mean forward price of the twelve months from that week, as known then."""
        settings = self.histories.settings
        issue_time = Week.from_settings(settings, monday).issue_time
        curve = build_forward_curve(self.histories, get_month_index(monday), None, issue_time)
        return float(curve.mean()) * settings.hydro[0].turbine_mw_per_m3s / HM3_PER_M3S_H


def _settle_week(reservoir: Hydro, real: Scenarios) -> _Settled:
    """Dispatch optimally by kernel. Final storage is the slope of profit in the water value."""
    value_eur_per_hm3 = reservoir.water_value_eur_per_hm3
    keys = {"water_value_eur_per_hm3": value_eur_per_hm3 + _NUDGE_EUR_PER_HM3}
    (profit_eur,) = reservoir.best_profit_eur(real)
    (nudged_eur,) = reservoir.model_copy(update=keys).best_profit_eur(real)
    retained_hm3 = (nudged_eur - profit_eur) / _NUDGE_EUR_PER_HM3
    closing_hm3 = np.clip(
        reservoir.end_volume_hm3 + retained_hm3, reservoir.min_volume_hm3, reservoir.max_volume_hm3
    )
    return _Settled(profit_eur - value_eur_per_hm3 * retained_hm3, float(closing_hm3))


def _prepare(inputs: Inputs) -> _Backtest:
    directory = inputs.directory / "targets"
    directory.mkdir(exist_ok=True)
    text = inputs.get_plant_path(AUGUST).read_text()
    reservoir = text[text.index("[[hydro]]") : text.index("[[wind]]")]
    plant_file = directory / "plant.toml"
    plant_file.write_text('resolution = "1h"\n' + reservoir + _SECTIONS)
    settings = read_plant_file(plant_file).apply_overrides(data={"prices": [inputs.prices]})
    prices = load_all_prices(settings, DownloadResult()).get_hourly()
    curve = _build_futures_curve(inputs.futures) if inputs.futures else _generate_curve(prices)
    curve.to_csv(directory / "curve.csv", index=False)
    inflows_m3s = _load_inflows_m3s(inputs)
    inflows_m3s.to_csv(directory / "inflows.csv")
    return _Backtest(plant_file, SeasonHistories(settings, directory), prices, inflows_m3s)


def _compare_with_backfill(inputs: Inputs, backtest: _Backtest) -> Row:
    """Measure the difference in cash and levels from the `vpp` command, over some weeks."""
    mondays = _list_mondays(_CHECKED_YEAR, _CHECKED_WEEKS)
    inflows_m3s = [backtest.get_inflow_m3s(monday) for monday in mondays]
    state = pd.DataFrame({"week": mondays, "asset": _RESERVOIR, "inflow_m3s": inflows_m3s})
    state.to_csv(backtest.plant_file.with_name("state.csv"), index=False)
    *_, result = run_vpp(
        inputs,
        "backfill",
        backtest.plant_file,
        f"--prices={inputs.prices}",
        f"--from={mondays[0]}",
        f"--to={mondays[-1]}",
        f"--store={inputs.directory / 'targets-store'}",
        "--no-weekly-pages",
        "--season-targets",
    )
    weeks = result["weeks"]
    cash_eur = [week["realised_profit_eur"] - week["water_credit_eur"] for week in weeks]
    reservoirs = [StoredPlan(load_run(week["run_dir"])).plant.hydro[0] for week in weeks]
    own_cash_eur, own_closing_hm3 = np.transpose(backtest.run(mondays, has_targets=True))
    off_eur = np.abs(own_cash_eur - cash_eur).max()
    off_hm3 = np.abs(
        own_closing_hm3[:-1] - [reservoir.initial_volume_hm3 for reservoir in reservoirs[1:]]
    ).max()
    return Row(
        f"{len(weeks)} weeks against `vpp backfill --season-targets`",
        f"within {off_eur:.2g} EUR and {off_hm3:.2g} hm³",
        "1 EUR, 0.001 hm³",
        bool(off_eur <= 1 and off_hm3 <= 0.001),
    )


def benchmark_targets(inputs: Inputs) -> Iterator[Row]:
    """Measure each year's cash, and profit including final storage, with and without a target."""
    backtest = _prepare(inputs)
    opening_hm3 = backtest.histories.settings.hydro[0].initial_volume_hm3
    yield Row("the forward curve", "given" if inputs.futures else "SYNTHETIC")
    yield Row("the inflows", "given, moved and scaled" if inputs.system else "SYNTHETIC")
    spans = {str(year): _list_mondays(year, _WEEKS + 1) for year in _YEARS}
    # In one run, water that a year keeps must be sold in a later one, and is not merely valued.
    spans["all years in one run"] = _list_mondays(_YEARS[0], len(_YEARS) * _WEEKS + 1)
    for span, (*mondays, next_monday) in spans.items():
        water_eur_per_hm3 = backtest.compute_water_eur_per_hm3(next_monday)
        for side, has_targets in (("without", False), ("with", True)):
            weeks = backtest.run(mondays, has_targets=has_targets)
            cash_eur = sum(week.cash_eur for week in weeks)
            closing_hm3 = weeks[-1].closing_hm3
            total_eur = cash_eur + water_eur_per_hm3 * (closing_hm3 - opening_hm3)
            yield Row(
                f"{span}, {side} the target",
                f"{cash_eur:,.0f} EUR; ends at {closing_hm3:.0f} hm³; "
                f"{total_eur:,.0f} EUR with water at {water_eur_per_hm3:,.0f} EUR/hm³",
            )
    yield _compare_with_backfill(inputs, backtest)
