"""The steps of a backfill, and the Prefect task that stores their results."""

from collections.abc import Callable, Mapping, Sequence, Set
from dataclasses import asdict, dataclass, field, replace
from datetime import date
from functools import partial
from typing import Any

import pandas as pd

from storage.config.reader import PlantFile
from storage.store.notices import parse_stored_notices
from storage.store.plan import StoredPlan
from storage.store.reader import Record, load_run
from storage.store.runs import RunStore
from storage.store.schemas import BACKFILL_TABLES
from storage.weather.observed_wind import ObservedWind
from tasks.ingest import load_actual_prices
from tasks.inputs.actuals import apply_actuals
from tasks.inputs.period import Week
from tasks.inputs.series import SeriesQuery
from tasks.inputs.targets import load_season_terms
from tasks.publish import TextTables, publish_record
from tasks.reports.manifest import create_manifest
from tasks.runtime.ui import create_named_task, log_info
from tasks.stages.backfill_targets import BackfillSeasons, set_backfill_targets
from tasks.stages.backtest import Simulator, list_proxies
from tasks.stages.daily.imbalance import IMBALANCE_PROXY
from tasks.stages.plan import PlanStage
from tasks.stages.protocol import StageRun
from vpp_models.errors import SolverError, VppError
from vpp_models.markets.ledger import StoredLevel
from vpp_models.notices import Code, Notice
from vpp_models.policies.terminal_value import add_terminal_values
from vpp_models.protocols import Executor
from vpp_models.scenario_set import Scenarios
from vpp_models.settlement.baselines import STRATEGY_FIELDS, Settlement, settle_strategies
from vpp_models.settlement.inventory import build_adjustment_notices
from vpp_models.settlement.settle import MIN_REPORTED_MWH

_BAND_PERCENTILES = (5, 25, 75, 95)
_PER_STRATEGY_TARGETS = Notice(
    Code.SEASON_TARGET,
    "each reservoir takes its final volume, water value and inflow from a season that opens at the "
    "level which this backfill has reached; no other plan uses those targets",
)
_PREVIOUS_WEEK_FAILED = Notice(
    Code.STATE_NOT_CARRIED, "the week before failed, so the opening state is the plant file's"
)
_HINDSIGHT = Notice(
    Code.HINDSIGHT,
    "dispatch is settled with hindsight of each week's prices, so real profit would be lower",
)
# These notices quote each week's values. A generic text lets equal ones be merged.
_GENERIC_NOTICES = {
    Code.STALE_QUOTE: Notice(Code.STALE_QUOTE, "a contract's quote may be stale"),
    Code.HEDGE_LIMIT: Notice(Code.HEDGE_LIMIT, "hedge_only limits what the contracts may sign"),
}


@dataclass
class WeekOutcome:
    """The result of one week of a backfill.

    Attributes:
        message: The reason why the week failed or was not settled.
        metrics: The known columns of the week's row in the table `weeks`.
        levels: The storage levels by strategy, once settled.
        cash_parts_eur: The cash by strategy and component, once settled.
        proxies: What was settled on a forecast or a model, for lack of actuals.
    """

    week: date
    status: str
    run_dir: str | None = None
    message: str = ""
    exit_code: int = 0
    metrics: dict[str, Any] = field(default_factory=dict)
    warnings: Sequence[Notice] = ()
    credits: Sequence[str] = ()
    synthetic: bool = False
    levels: Mapping[str, Sequence[StoredLevel]] = field(default_factory=dict)
    cash_parts_eur: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    proxies: Set[str] = frozenset()


@dataclass(frozen=True)
class BackfillSimulator(Simulator[date, WeekOutcome]):
    """Plan and settle one week. A rerun resumes by reusing the stored plans.

    Attributes:
        stage: The plan's options, apart from those that depend on the previous week.
        run_plan: Runs a stage for the week of a Monday.
        prefers_stored_targets: Use `seasons` only for a week that no stored season has targets for.
    """

    unit = "weeks"

    settings: PlantFile
    stage: PlanStage
    run_plan: Callable[[PlanStage, date], StageRun]
    observed: ObservedWind
    seasons: BackfillSeasons | None
    executor: Executor
    prefers_stored_targets: bool = False

    def simulate_step(self, step: date, previous: WeekOutcome | None) -> WeekOutcome:
        previous_run = previous.run_dir if previous else None
        season_run = None
        if self.seasons and not (
            self.prefers_stored_targets
            and load_season_terms(Week.from_settings(self.settings, step), self.seasons.store).run
        ):
            season_run = set_backfill_targets(self.seasons, step, previous_run)
        run = self.run_plan(
            replace(self.stage, carry_from=previous_run, season_run=season_run), step
        )
        outcome = WeekOutcome(step, "skipped" if run.skipped else "planned", run.run_dir)
        outcome = _settle_week(self.settings, outcome, self.observed, self.executor)
        if season_run:
            outcome = _add_season_notices(outcome, season_run)
        if previous and not previous_run:
            outcome = replace(outcome, warnings=[*outcome.warnings, _PREVIOUS_WEEK_FAILED])
        return outcome

    def handle_error(self, step: date, error: Exception) -> WeekOutcome:
        reason = str(error) if isinstance(error, VppError) else repr(error)
        log_info(f"the week of {step} failed: {reason}")
        return WeekOutcome(step, "failed", message=reason, exit_code=getattr(error, "exit_code", 1))


def _add_season_notices(outcome: WeekOutcome, season_run: str) -> WeekOutcome:
    """Add the notices of `season_run`, and replace the plan's, whose text differs by week."""
    manifest = load_run(season_run, "targets").manifest
    notices = [each for each in outcome.warnings if Notice.of(each).code != Code.SEASON_TARGET]
    return replace(
        outcome,
        warnings=[*notices, _PER_STRATEGY_TARGETS, *parse_stored_notices(manifest)],
        synthetic=outcome.synthetic or manifest["synthetic"],
    )


@create_named_task("settle week")
def _settle_week(
    settings: PlantFile, outcome: WeekOutcome, observed: ObservedWind, executor: Executor
) -> WeekOutcome:
    """Add the predicted profit, and the settlement of the plan and baselines, to `outcome`."""
    record = load_run(
        outcome.run_dir or "", "plan", "commitment", "contracts", "forecast", "profits"
    )
    plan = StoredPlan(record)
    outcome = _add_prediction(outcome, plan)
    forecast = plan.mean_forecast
    try:
        prices, notices = load_actual_prices(settings, forecast.horizon)
        actuals = apply_actuals(
            settings, plan.plant, forecast, SeriesQuery(forecast.horizon, None), observed
        )
        week = Scenarios(forecast.horizon, [prices], actuals.available_mw)
        valued_plant = None
        if settings.terminal_values and plan.plant.thermal:  # the baseline decides as the plan did
            valued_plant = add_terminal_values(plan.plant, forecast.horizon, forecast)
        decision = plan.simulate_decision(plan.plant, week)
        settle = partial(settle_strategies, with_terminal_values=valued_plant)
        (ledgers,) = executor.map(settle, [plan.plant], decision, forecast, week, actuals.plant)
    except SolverError:
        raise
    except VppError as error:
        return replace(outcome, message=f"not settled: {error}")
    settlement = Settlement.from_ledgers(ledgers)
    log_info(f"settled the week of {outcome.week}: {settlement.realised_profit_eur:,.0f} EUR")
    notices += [*settlement.notices, *actuals.notices]
    predicted_eur = record.tables["profits"]["profit_eur"] - _get_unsettled_eur(plan)
    metrics = {
        **outcome.metrics,
        **asdict(settlement),
        "realised_rank": (predicted_eur <= settlement.realised_profit_eur).mean(),
        "wind": actuals.wind,
    }
    del metrics["notices"]
    has_imbalance = ledgers["plan"].imbalance_mwh > MIN_REPORTED_MWH  # only a trip leaves one
    return replace(
        outcome,
        metrics=metrics,
        warnings=[*outcome.warnings, *notices],
        levels={strategy: ledger.levels for strategy, ledger in ledgers.items()},
        cash_parts_eur={strategy: ledger.cash_parts_eur for strategy, ledger in ledgers.items()},
        proxies=actuals.proxies | {IMBALANCE_PROXY} if has_imbalance else actuals.proxies,
    )


def _get_unsettled_eur(plan: StoredPlan) -> float:
    """Return the part of the predicted profit that a settlement with hindsight does not have."""
    return float(plan.record.manifest["terminal_value_eur"]) - plan.foresight_excess_eur


def _add_prediction(outcome: WeekOutcome, plan: StoredPlan) -> WeekOutcome:
    manifest = plan.record.manifest
    unsettled_eur = _get_unsettled_eur(plan)
    profits_eur = plan.record.tables["profits"]["profit_eur"] - unsettled_eur
    metrics = {
        **{f"q{level:02}_eur": profits_eur.quantile(level / 100) for level in _BAND_PERCENTILES},
        "run": manifest["id"],
        "expected_profit_eur": plan.metrics["expected_profit_eur"] - unsettled_eur,
    }
    return replace(
        outcome,
        metrics=metrics,
        warnings=parse_stored_notices(manifest),
        credits=manifest["credits"],
        synthetic=manifest["synthetic"],
    )


@create_named_task("store and report backfill")
def store_backfill(
    settings: PlantFile,
    outcomes: Sequence[WeekOutcome],
    store: RunStore,
    notices: Sequence[Notice],
    checksums: Mapping[str, str],
) -> tuple[str, list[Notice]]:
    """Publish the backfill. Return its directory and all its notices.

    `notices` and `checksums` are in addition to those of the weekly runs.
    """
    notices = [*_collect_notices(outcomes), *notices]
    manifest = create_manifest(
        "backfill",
        settings,
        notices,
        synthetic=any(outcome.synthetic for outcome in outcomes),
        credits=sorted({credit for outcome in outcomes for credit in outcome.credits}),
        checksums=checksums.items(),
    )
    manifest["risk"] = settings.risk.measure.label
    manifest["proxies"] = list_proxies(settings, (outcome.proxies for outcome in outcomes))
    rows = [
        {"week": outcome.week, "status": outcome.status, "message": outcome.message}
        | outcome.metrics
        for outcome in outcomes
    ]
    weeks = pd.DataFrame(rows, columns=BACKFILL_TABLES["weeks"].names, dtype=object)
    tables = {
        "weeks": weeks,
        "books": _build_inventory_table(outcomes),
        "cash": _build_cash_table(outcomes),
        "levels": _build_levels_table(outcomes),
    }
    run_directory = publish_record(
        Record(manifest, tables), store, partial(_build_summary, outcomes)
    )
    return run_directory, notices


def _build_inventory_table(outcomes: Sequence[WeekOutcome]) -> pd.DataFrame:
    rows = [
        {
            "week": outcome.week,
            "strategy": strategy,
            "cash_eur": outcome.metrics[cash_field],
            "closing_value_eur": outcome.metrics[profit_field] - outcome.metrics[cash_field],
        }
        for outcome in outcomes
        for strategy, (profit_field, cash_field) in STRATEGY_FIELDS.items()
        if outcome.metrics.get(cash_field) is not None
    ]
    return pd.DataFrame(rows)


def _build_cash_table(outcomes: Sequence[WeekOutcome]) -> pd.DataFrame:
    rows = [
        {"week": outcome.week, "strategy": strategy, "part": part, "cash_eur": cash_eur}
        for outcome in outcomes
        for strategy, parts_eur in outcome.cash_parts_eur.items()
        for part, cash_eur in parts_eur.items()
    ]
    return pd.DataFrame(rows)


def _build_levels_table(outcomes: Sequence[WeekOutcome]) -> pd.DataFrame:
    rows = [
        {"week": outcome.week, "strategy": strategy, **asdict(level)}
        for outcome in outcomes
        for strategy, levels in outcome.levels.items()
        for level in levels
    ]
    return pd.DataFrame(rows)


def _build_adjustment_notices(outcomes: Sequence[WeekOutcome]) -> list[Notice]:
    """Build a notice for each storage level that differs between two consecutive weeks."""
    sorted_outcomes = sorted(outcomes, key=lambda outcome: outcome.week)
    levels = [level for outcome in sorted_outcomes for level in outcome.levels.get("plan", ())]
    return build_adjustment_notices(levels, "weeks")


def _collect_notices(outcomes: Sequence[WeekOutcome]) -> list[Notice]:
    notices = [_HINDSIGHT]
    if proxy_count := sum(outcome.metrics.get("wind") == "proxy" for outcome in outcomes):
        text = (
            f"{proxy_count} weeks are settled on PROXY wind, the forecast's mean; "
            "pass --observed-wind"
        )
        notices.append(Notice(Code.PROXY, text))
    for outcome in outcomes:
        if outcome.message:
            code = Code.PERIOD_FAILED if outcome.status == "failed" else Code.NOT_SETTLED
            notices.append(Notice(code, f"week of {outcome.week}: {outcome.message}"))
    return notices + _build_adjustment_notices(outcomes) + _merge_weekly_notices(outcomes)


def _merge_weekly_notices(outcomes: Sequence[WeekOutcome]) -> list[Notice]:
    """Merge equal notices of the weeks, prefixed by their week or week count."""
    weeks_by_notice: dict[Notice, set[date]] = {}
    for outcome in outcomes:
        for notice in map(Notice.of, outcome.warnings):
            generic_notice = _GENERIC_NOTICES.get(notice.code, notice)
            weeks_by_notice.setdefault(generic_notice, set()).add(outcome.week)
    notices = []
    for notice, weeks in weeks_by_notice.items():
        label = f"week of {min(weeks)}" if len(weeks) == 1 else f"{len(weeks)} weeks"
        notices.append(Notice(notice.code, f"{label}: {notice}"))
    return notices


def _build_summary(
    outcomes: Sequence[WeekOutcome], _record: Record, _run_directory: str
) -> TextTables:
    rows = [("Week", "Status", "Realised, EUR")]
    for outcome in outcomes:
        realised_eur = outcome.metrics.get("realised_profit_eur")
        result = outcome.message if realised_eur is None else f"{realised_eur:,.0f}"
        rows.append((str(outcome.week), outcome.status, result))
    return {"weeks": rows}
