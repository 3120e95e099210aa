"""Convert a backtest of price models to the store's tables."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import scipy  # which imports each of its parts on first use

from storage.store.schemas import SCORE_TABLES
from tasks.inputs.scored_cases import MODEL_WITH_DRIVERS, MODEL_WITHOUT_DRIVERS, NAIVE
from vpp_models.errors import MissingDataError
from vpp_models.horizon import get_week_monday
from vpp_models.scenarios.markets.scoring import PERSISTENCE
from vpp_models.scenarios.prices.scoring import Scores, ScoringResult

Results = Mapping[str, Mapping[date, ScoringResult]]  # by model and week
type MarketScores = dict[tuple[str, date], dict[str, Scores]]  # by series and day, then model

_CRPS = "crps_eur_per_mwh"
_NAIVE_CRPS = "naive_crps_eur_per_mwh"
_SCORES = [_CRPS, _NAIVE_CRPS, "inside_50", "inside_90"]
_MEANS = ["forecast_eur_per_mwh", "real_eur_per_mwh"]
_DECILES = 10


def build_score_tables(results: Results, period_minutes: int = 60) -> dict[str, pd.DataFrame]:
    """Tabulate mean scores by year, week and lead time, and the outcomes' rank histogram."""
    values = _build_value_scores(results)
    values["lead_h"] //= 60 // period_minutes
    by_week = values.groupby(["model", "target", "week"], sort=False)
    weeks = by_week[_SCORES].mean().reset_index()
    by_lead = values[values["target"] == "hour"].groupby(["model", "lead_h"], sort=False)
    ranks = []
    for (model, target), rows in values.groupby(["model", "target"], sort=False):
        counts, _ = np.histogram(rows["rank"], _DECILES, (0, 1))
        for decile, count in enumerate(counts, start=1):
            ranks.append((model, target, decile, count / len(rows)))
    return {
        "summary": _summarise_weeks(weeks),
        "week_scores": weeks,
        "week_means": by_week[_MEANS].mean().reset_index(),
        "lead_scores": by_lead[_SCORES].mean().reset_index(),
        "ranks": pd.DataFrame(ranks, columns=SCORE_TABLES["ranks"].names),
        "market_errors": pd.DataFrame(),
    }


def build_market_score_tables(scores: MarketScores) -> dict[str, pd.DataFrame]:
    """Tabulate the scores of intraday and capacity prices. Each series is a target."""
    by_week: dict[str, dict[date, dict[str, list[Scores]]]] = {}
    by_target: dict[tuple[str, str], list[Scores]] = {}
    for (target, day), by_model in scores.items():
        for model, day_scores in by_model.items():
            week = by_week.setdefault(model, {}).setdefault(get_week_monday(day), {})
            week.setdefault(target, []).append(day_scores)
            by_target.setdefault((model, target), []).append(day_scores)
    results = {
        model: {
            monday: ScoringResult(
                {name: Scores.concatenate(each) for name, each in week.items()}, ""
            )
            for monday, week in sorted(weeks.items())
        }
        for model, weeks in by_week.items()
        if model != PERSISTENCE  # a point forecast has no distribution to score
    }
    rows = []
    for (model, target), days in by_target.items():
        errors = np.concatenate([each.forecast_mean - each.outcome for each in days])
        rmse = np.sqrt(np.mean(errors**2))
        rows.append((model, target, len(days), np.abs(errors).mean(), rmse, errors.mean()))
    errors_table = pd.DataFrame(rows, columns=SCORE_TABLES["market_errors"].names)
    return build_score_tables(results) | {"market_errors": errors_table}


def compare_models(tables: Mapping[str, pd.DataFrame]) -> list[dict[str, Any]]:
    """Compute the forecast-to-actual mean ratio and the drivers' gain, by model and target.

    `ratio_to_no_drivers` is the geometric mean of each year's ratio of CRPS, as the summary's is.
    """
    compute_means = tables["week_means"].groupby(["model", "target"], sort=False)[_MEANS].mean()
    by_year = tables["summary"].dropna(subset="year")
    years = by_year.set_index(["model", "target", "year"])[_CRPS].sort_index()
    models = set(tables["summary"]["model"])
    rows = []
    for (model, target), forecast, real in compute_means.itertuples():
        ratio = None
        if (
            model == MODEL_WITH_DRIVERS
            and MODEL_WITHOUT_DRIVERS in models
            and years[MODEL_WITHOUT_DRIVERS, target].all()
        ):
            ratio = float(
                scipy.stats.gmean(
                    years[MODEL_WITH_DRIVERS, target] / years[MODEL_WITHOUT_DRIVERS, target]
                )
            )
        row = {
            "model": model,
            "target": target,
            "forecast_eur_per_mwh": forecast,
            "real_eur_per_mwh": real,
            "forecast_to_real": forecast / real if real > 0 else None,
            "ratio_to_no_drivers": ratio,
        }
        rows.append(row)
    return rows


def _list_common_weeks(results: Results) -> list[date]:
    """List the weeks that every model under test could score."""
    compared = [by_week for model, by_week in results.items() if model != NAIVE] or [results[NAIVE]]
    weeks = [week for week in compared[0] if all(by_week[week].scores for by_week in compared)]
    if not weeks:
        failures = [
            scored for by_week in compared for scored in by_week.values() if not scored.scores
        ]
        raise MissingDataError(f"no week could be scored: {failures[0].message}")
    return weeks


def _build_value_scores(results: Results) -> pd.DataFrame:
    """Build a row for each model, week, target and forecast value."""
    weeks = _list_common_weeks(results)
    parts = []
    for model, by_week in results.items():
        for week in weeks:
            for target, scores in by_week[week].scores.items():
                naive = results[NAIVE][week].scores.get(target)
                columns = {
                    "model": model,
                    "target": target,
                    "week": week,
                    "rank": scores.rank,
                    _CRPS: scores.crps,
                    _NAIVE_CRPS: naive.crps if naive else np.nan,
                    "inside_50": scores.inside_50,
                    "inside_90": scores.inside_90,
                    "forecast_eur_per_mwh": pd.Series(scores.forecast_mean),
                    "real_eur_per_mwh": pd.Series(scores.outcome),
                }
                parts.append(pd.DataFrame(columns))
    return pd.concat(parts).reset_index(names="lead_h")


def _summarise_weeks(weeks: pd.DataFrame) -> pd.DataFrame:
    """Average by year and overall, with no year. The overall ratio is the years' geometric mean."""
    weeks = weeks.assign(year=[week.year for week in weeks["week"]])
    overall_keys = ["model", "target"]
    yearly_keys = [*overall_keys, "year"]

    def compute_means(keys: list[str]) -> pd.DataFrame:
        groups = weeks.groupby(keys, sort=False)
        return groups[_SCORES].mean().assign(weeks=groups.size())

    paired = weeks.dropna().groupby(yearly_keys)[[_CRPS, _NAIVE_CRPS]].sum()
    yearly_ratio = paired[_CRPS] / paired[_NAIVE_CRPS].replace(0, np.nan)
    overall_ratio = np.exp(np.log(yearly_ratio.clip(lower=1e-12)).groupby(overall_keys).mean())
    years = compute_means(yearly_keys).assign(ratio=yearly_ratio).reset_index()
    overall = compute_means(overall_keys).assign(ratio=overall_ratio).reset_index()
    return pd.concat([years, overall])
