"""`vpp season`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flows.cli.flags import FlowFlags
from flows.cli.output import (
    print_json,
    print_result_notices,
    print_section,
    print_table,
    print_title,
)
from flows.options import SeasonOptions

_TARGET_HEADERS = {
    "week": "Week",
    "hydro": "Reservoir",
    "target_hm3": "Target, hm3",
    "opening_hm3": "Opening",
    "water_value_eur_per_hm3": "Water value, EUR/hm3",
    "inflow_m3s": "Inflow, m3/s",
}
_POLICY_HEADERS = {
    "policy": "Policy",
    "mean_cost": "Mean",
    "std_cost": "Deviation",
    "var_5_cost": "5% exceed",
    "var_1_cost": "1% exceed",
    "share_under": "Months under the minimum",
}


@dataclass(frozen=True, kw_only=True)
class _SeasonFlags(SeasonOptions, FlowFlags):
    pass


def season(options: _SeasonFlags) -> None:
    """Look past the week: set reservoir targets, or compare a hydro-thermal system's policies.

    Example: vpp season plant.toml --week 2025-01-06 --to 2025-03-30
    """
    from flows.cli.services import load_command_settings, open_flow_runner

    settings = load_command_settings(options)
    from storage.store.reader import load_run
    from storage.store.runs import REPORT
    from tasks.inputs.period import validate_season_range

    settings.check_season()
    validate_season_range(settings, options.week, options.last)
    with open_flow_runner(options, settings) as run:
        from flows.season import season as season_flow
        from tasks.reports.season_page import build_season_summary

        run_directory = run(season_flow)
    summary = build_season_summary(load_run(run_directory))
    summary |= {"run_dir": run_directory, "report": f"{run_directory}/{REPORT}"}
    print_result_notices(summary)
    if options.as_json:
        print_json(summary)
    else:
        _print_season(summary)


def _print_season(summary: Mapping[str, Any]) -> None:
    print_title(summary, "reservoir targets" if summary["targets"] else "a system's policies")
    print_table("End each week at", summary["targets"], _TARGET_HEADERS, right_from=2)
    policies = [
        {**metrics, "policy": name, "share_under": f"{metrics['share_under']:.1%}"}
        for name, metrics in summary["policies"].items()
    ]
    print_table("Expect these costs", policies, _POLICY_HEADERS, right_from=1)
    if training := summary["sddp"]:
        ending = f"{training['status'].replace('_', ' ')} after {training['iterations']} iterations"
        interval = f"95%: {training['gap_low']:.2%} to {training['gap_high']:.2%}"
        print_section("Solved", [(f"SDDP: {ending}; gap {training['gap']:.2%} ({interval})",)])
    print(f"\nReport: {summary['report']}")
