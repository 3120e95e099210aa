"""Print results to standard output, and warnings to standard error."""

import json
import math
import sys
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

from vpp_models.notices import Level, Notice, format_proxy_label

type Rows = list[tuple[str, ...]]

# Most severe first.
_PREFIXES = {Level.CRITICAL: "warning: [critical]", Level.WARNING: "warning:", Level.INFO: "note:"}
_LEVELS = list(_PREFIXES)
# The label and unit of each key in a result's totals.
_TOTALS = {
    "settled_days": ("Days settled", ""),
    "cash_eur": ("Cash", "EUR"),
    "closing_value_eur": ("Closing value of what is stored", "EUR"),
    "level_adjustment_eur": ("Adjustment for levels that did not join", "EUR"),
    "net_eur": ("Net", "EUR"),
    "traded_mwh": ("Traded", "MWh"),
    "imbalance_mwh": ("Imbalance", "MWh"),
    "weekly_commitment_eur": ("Cash with each week's commitment frozen", "EUR"),
    "perfect_foresight_eur": ("Cash with perfect foresight", "EUR"),
}


def print_warnings(warnings: Iterable[str]) -> None:
    """Print each distinct warning on its own line, most severe first."""
    _print_by_level((Notice.of(text).code.level, text) for text in warnings)


def print_result_notices(*results: Mapping[str, Any]) -> None:
    """Print the `notices` of the JSON `results`, as `print_warnings` does."""
    rows = [row for result in results for row in result["notices"]]
    _print_by_level((Level(row["level"]), row["text"]) for row in rows)


def _print_by_level(notices: Iterable[tuple[Level, str]]) -> None:
    prefixes: dict[str, str] = {}
    for level, text in sorted(notices, key=lambda notice: _LEVELS.index(notice[0])):
        prefixes.setdefault(text, _PREFIXES[level])
    for text, prefix in prefixes.items():
        print(prefix, text, file=sys.stderr)


def print_json(result: Mapping[str, Any]) -> None:
    """Print `result` as the single JSON object of `--json`."""
    print(json.dumps(result, allow_nan=False))


def print_rows(rows: Sequence[Sequence[object]], right_from: int | None = None) -> None:
    """Print aligned columns. Those from `right_from` on hold numbers."""
    right = () if right_from is None or not rows else range(right_from, len(rows[0]))
    for line in _align_columns(rows, right):
        print(line)


def _align_columns(rows: Sequence[Sequence[object]], right: Container[int]) -> list[str]:
    texts = [[str(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    lines = []
    for row in texts:
        padded = [
            text.rjust(width) if column in right else text.ljust(width)
            for column, (text, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(padded).rstrip())
    return lines


def print_title(result: Mapping[str, Any], title: str) -> None:
    """Print a summary's first line, which is labelled if an input is synthetic."""
    label = " (SYNTHETIC inputs)" if result.get("synthetic") else ""
    print(f"{result['plant']}: {title}{label}")


def print_section(title: str, rows: Sequence[tuple[str, ...]], right: Container[int] = ()) -> None:
    """Print aligned `rows` under `title`, if there are any. `right` indexes numeric columns."""
    if rows:
        print(f"\n{title}", *(f"  {line}" for line in _align_columns([*rows], right)), sep="\n")


def print_table(
    title: str, records: Iterable[Mapping[Any, object]], headers: Mapping[str, str], right_from: int
) -> None:
    """Print a section with a row for each record. `headers` names the keys to show."""
    rows = [tuple(_format_field(record, key) for key in headers) for record in records]
    if rows:
        print_section(title, [tuple(headers.values()), *rows], range(right_from, len(headers)))


def print_records(
    records: Iterable[Mapping[Any, object]], keys: Sequence[str], right_from: int
) -> None:
    """Print the values of `keys` in each of `records`, with `keys` as the header."""
    rows = [[_format_field(record, key) for key in keys] for record in records]
    print_rows([keys, *rows], right_from)


def _format_field(record: Mapping[Any, object], key: str) -> str:
    """Format `record[key]` for a table. A column in EUR is rounded to integers."""
    value = record.get(key)
    if key.endswith("_eur") and isinstance(value, float) and math.isfinite(value):
        return format_eur(value)
    return format_cell(value)


def format_cell(value: object) -> str:
    """Format `value` for a table: rounded, or a dash for None."""
    if isinstance(value, float):
        value = round(value, 9)  # so that floating-point noise cannot change the rounding
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{round(value, 2):g}"
    return "-" if value is None else str(value)


def format_eur(amount_eur: float) -> str:
    """Format `amount_eur` as an integer, with no sign on zero."""
    return f"{round(amount_eur):,}"


def build_risk_row(alpha: float, cvar_eur: float) -> tuple[str, str, str]:
    """Format CVaR as a label, a value and a unit."""
    return (
        f"Mean of the worst {100 * (1 - alpha):.6g}%",
        format_eur(cvar_eur),
        f"EUR (CVaR at {alpha:g})",
    )


def build_total_rows(totals: Mapping[str, Any], keys: Iterable[str]) -> Rows:
    """Format each of `keys` in `totals` as a label, a value and a unit. Cash names its proxies."""
    suffixes = dict.fromkeys(("cash_eur", "net_eur"), format_proxy_label(totals.get("proxies", ())))
    return [
        (_TOTALS[key][0] + suffixes.get(key, ""), format_cell(totals[key]), _TOTALS[key][1])
        for key in keys
        if key != "proxies"
    ]
