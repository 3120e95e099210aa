"""`vpp score`."""

from dataclasses import dataclass

from flows.cli.flags import FlowFlags
from flows.cli.output import print_json, print_records, print_warnings
from flows.options import ScoreOptions

_COLUMNS = ("model", "target", "weeks", "crps_eur_per_mwh", "ratio", "inside_50", "inside_90")
_ERROR_COLUMNS = (
    "model",
    "target",
    "days",
    "mae_eur_per_mwh",
    "rmse_eur_per_mwh",
    "bias_eur_per_mwh",
)
_COMPARISON_COLUMNS = ("model", "target", "forecast_to_real", "ratio_to_no_drivers")


@dataclass(frozen=True, kw_only=True)
class _ScoreFlags(ScoreOptions, FlowFlags):
    pass


def score(options: _ScoreFlags) -> None:
    """Backtest price models, each week as of its issue time, against a naive one.

    Example: vpp score --prices prices.csv --model level-shape --model arima
    """
    from flows.cli.services import load_command_settings, open_flow_runner

    settings = load_command_settings(options)
    from storage.store.notices import build_notice_fields, parse_stored_notices
    from storage.store.reader import load_run
    from storage.store.runs import REPORT
    from tasks.inputs.period import list_mondays
    from tasks.inputs.scored_cases import select_scored_markets

    if first := options.first or options.last:
        flag = "--from" if options.first else "--to"
        list_mondays(first, options.last or first, flag)  # validates the range
    for name in options.models or ():
        settings.with_price_model(name, None)  # validates the name before the services start
    markets = select_scored_markets(options.markets, vars(options), options.models)
    with open_flow_runner(options, settings, needs_cluster=not markets) as run:
        from flows.score import score as score_flow
        from tasks.reports.pages import convert_to_rows
        from tasks.reports.score_tables import compare_models

        run_directory = run(score_flow)
    record = load_run(run_directory)
    notices = parse_stored_notices(record.manifest)
    print_warnings(notices)
    rows = convert_to_rows(record.tables["summary"].astype({"year": "Int64"}))
    report = f"{run_directory}/{REPORT}"
    comparison_rows = compare_models(record.tables)
    error_rows = convert_to_rows(record.tables["market_errors"])
    if options.as_json:
        result = {
            "summary": rows,
            "comparisons": comparison_rows,
            "market_errors": error_rows,
            "run_dir": run_directory,
            "report": report,
        }
        print_json(result | build_notice_fields(notices))
        return
    print_records([row for row in rows if not row["year"]], _COLUMNS, right_from=2)
    print("\nratio: CRPS over the naive's; lower is better.\n")
    if error_rows:
        print_records(error_rows, _ERROR_COLUMNS, right_from=2)
    else:
        print_records(comparison_rows, _COMPARISON_COLUMNS, right_from=2)
    print(f"\nReport: {report}")
