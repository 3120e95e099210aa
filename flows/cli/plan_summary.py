"""Print a weekly plan: its contracts, profit and risk, commitment, and solution quality."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from flows.cli.output import Rows, build_risk_row, format_eur, print_section, print_title

if TYPE_CHECKING:
    from storage.store.plan import StoredPlan

_STANDARD_WEEK_H = 168
_DAYS_PER_WEEK = 7
NO_UNITS = "No unit is committed ahead. The plant follows the prices as they come."


def print_plan(plan: StoredPlan, summary: Mapping[str, Any]) -> None:
    """Print a stored plan. `summary` is its JSON."""
    print_title(summary, f"week of {summary['week']}, {summary['hours']} hours")
    print_section("Sign", build_signing_rows(summary["contracts"]))
    print_section("Expect", _build_profit_rows(plan), right=[1])
    if plan.daily_policy and plan.commitment:
        title = "Run, as each day's orders decide: expected hours on, and the highest hourly chance"
        print_section(title, _build_probability_rows(plan), right=range(1, _DAYS_PER_WEEK + 1))
    else:
        print_section(f"Run ({plan.timezone} time)", _build_commitment_rows(plan) or [(NO_UNITS,)])
    print_section("Solved", [(line,) for line in _describe_solution(summary, plan.metrics)])
    print(f"\nReport: {summary['report']}")


def build_signing_rows(blocks: Iterable[Mapping[str, Any]]) -> Rows:
    """Build a row for each signed block, or one row that says why none is signed."""
    blocks = list(blocks)
    rows: Rows = [
        (f"{block['contract']}, block {block['block']}", _format_trade(block))
        for block in blocks
        if block["signed_mw"]
    ]
    return rows or [("Sign none of the contracts." if blocks else "No contract is on offer.",)]


def _format_trade(block: Mapping[str, Any]) -> str:
    from vpp_models.markets.commodities import get_signed_size

    size, unit, price_unit = get_signed_size(block)
    size_text = f"{size:,.3f}".rstrip("0").removesuffix(".")
    return f"{block['side']} {size_text} {unit} at {block['price_eur_per_mwh']:.2f} {price_unit}"


def _build_commitment_rows(plan: StoredPlan) -> Rows:
    # In the week of a clock change, the time alone could mean two hours.
    time_format = "%a %d %H:%M" if plan.metrics["hours"] == _STANDARD_WEEK_H else "%a %d %H:%M %Z"
    rows: Rows = []
    for unit, runs in plan.get_on_intervals().items():
        spans = [f"{start:{time_format}} to {end:{time_format}}" for start, end in runs]
        first, *others = spans or ["off all week"]
        rows += [(unit, first), *(("", span) for span in others)]
    return rows


def _build_probability_rows(plan: StoredPlan) -> Rows:
    table = plan.record.tables["commitment"]
    days = table["time"].dt.tz_convert(plan.timezone).dt.strftime("%a %d")
    rows: Rows = [("", *days.unique())]
    for unit, hours in table.groupby("unit", sort=False):
        by_day = hours["probability"].groupby(days, sort=False)
        cells = (f"{shares.sum():.0f} h {shares.max():4.0%}" for _, shares in by_day)
        rows.append((str(unit), *cells))
    return rows


def _build_profit_rows(plan: StoredPlan) -> Rows:
    metrics = plan.metrics
    profits_eur = plan.record.tables["profits"]["profit_eur"]
    low_eur, high_eur = profits_eur.quantile([0.05, 0.95])
    band = f"9 scenarios in 10 give {format_eur(low_eur)} to {format_eur(high_eur)}"
    rows: Rows = [
        ("Expected profit", format_eur(metrics["expected_profit_eur"]), f"EUR; {band}"),
        build_risk_row(metrics["alpha"], metrics["cvar_eur"]),
        ("Scenarios with a loss", f"{(profits_eur < 0).sum():,}", f"of {len(profits_eur):,}"),
        ("Mean price", f"{metrics['forecast_mean_eur_per_mwh']:.2f}", "EUR/MWh"),
    ]
    if terminal_eur := plan.record.manifest["terminal_value_eur"]:
        note = "EUR in each profit, for next week's starts; it is not this week's cash"
        rows.append(("Terminal value", format_eur(terminal_eur), note))
    if excess_eur := round(plan.foresight_excess_eur):
        note = "EUR is deducted from each profit, since orders do not know later days' prices"
        rows.append(("Storage foresight", format_eur(excess_eur), note))
    return rows


def _describe_solution(summary: Mapping[str, Any], metrics: Mapping[str, Any]) -> list[str]:
    stopped = ", stopped by the time limit" if summary["status"] == "time_limit" else ""
    gap_eur = summary["gap_bound_eur"]
    gap_text = "The sample is too small to bound how much better another plan could be."
    if gap_eur is not None:
        gap_text = (
            f"With 95% confidence, no plan beats it on that by more than {format_eur(gap_eur)} EUR."
        )
    interval_text = "The sample is too small for an interval on the expected profit."
    if metrics["expected_low_eur"] is not None:
        interval = " to ".join(
            format_eur(metrics[f"expected_{end}_eur"]) for end in ("low", "high")
        )
        interval_text = f"Sampling puts the expected profit at {interval} EUR, with 95% confidence."
    return [
        f"It maximises {summary['risk']}, by {summary['method']}{stopped}.",
        interval_text,
        gap_text,
        "Both cover sampling only: not the week's risk above, nor errors of the price model.",
    ]
