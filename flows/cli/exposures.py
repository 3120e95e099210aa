"""`vpp exposure`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from flows.cli.flags import FlowFlags
from flows.cli.output import (
    Rows,
    build_risk_row,
    format_eur,
    print_json,
    print_result_notices,
    print_section,
    print_table,
    print_title,
)
from flows.options import ExposureOptions

_VOLUME_HEADERS = {
    "power": {"power_forward_eur_per_mwh": "Power, EUR/MWh", "power_open_mwh": "Open, MWh"},
    "gas": {"gas_forward_eur_per_mwh": "Gas, EUR/MWh", "gas_open_mwh": "Open, MWh"},
    "co2": {"co2_forward_eur_per_t": "CO2, EUR/t", "co2_open_t": "Open, t"},
}


@dataclass(frozen=True, kw_only=True)
class _ExposureFlags(ExposureOptions, FlowFlags):
    pass


def exposure(options: _ExposureFlags) -> None:
    """Show the open power, gas and CO2 by month, at forward prices, with the profit's range.

    Example: vpp exposure plant.toml --power-curve omip.csv --from 2025-01-01 --to 2025-12-31
    """
    from flows.cli.services import load_command_settings, open_flow_runner

    settings = load_command_settings(options)
    from storage.store.reader import load_run
    from storage.store.runs import REPORT

    with open_flow_runner(options, settings) as run:
        from flows.exposure import exposure as exposure_flow
        from tasks.reports.exposure_page import build_exposure_summary

        run_directory = run(exposure_flow)
    summary = build_exposure_summary(load_run(run_directory))
    summary |= {"run_dir": run_directory, "report": f"{run_directory}/{REPORT}"}
    print_result_notices(summary)
    if options.as_json:
        print_json(summary)
    else:
        _print_exposure(summary)


def _print_exposure(summary: Mapping[str, Any]) -> None:
    print_title(summary, f"exposure from {summary['first_day']} to {summary['last_day']}")
    headers = {"month": "Month"}
    for commodity in summary["marks"]:
        headers |= _VOLUME_HEADERS[commodity]
    headers["expected_profit_eur"] = "Profit, EUR"
    rows = [row | {"month": row["month"][:7]} for row in summary["months"]]
    rows.append(summary["totals"] | {"month": "Total"})
    print_table("Open positions (positive gains if the price rises)", rows, headers, right_from=1)
    profit, unhedged = summary["profit"], summary["unhedged_profit"]
    label, cvar_text, unit = build_risk_row(summary["alpha"], profit["cvar_eur"])
    error_text = format_eur(profit["standard_error_eur"])
    results: Rows = [
        (
            "Expected profit",
            format_eur(profit["expected_eur"]),
            f"EUR; standard error {error_text}",
        ),
        ("Median", format_eur(profit["q50_eur"]), "EUR"),
        ("5% of scenarios are below", format_eur(profit["q05_eur"]), "EUR"),
        ("5% of scenarios are above", format_eur(profit["q95_eur"]), "EUR"),
        (label, cvar_text, unit),
        (f"{label}, with no positions", format_eur(unhedged["cvar_eur"]), "EUR"),
        ("Positions at forward prices", format_eur(summary["totals"]["hedge_value_eur"]), "EUR"),
    ]
    print_section("Profit", results, right=(1,))
    marks: Rows = [(name, mark["description"]) for name, mark in summary["marks"].items()]
    print_section("Marked to", marks)
    print(f"\nReport: {summary['report']}")
