"""One-line descriptions of each run kind's decision or finding."""

from storage.store.plan import StoredPlan
from storage.store.reader import Record
from storage.store.record import is_backtest
from tasks.reports.pages import format_euros, format_megawatts
from vpp_models.markets.commodities import get_signed_size
from vpp_models.markets.forward import SIGN
from vpp_models.notices import format_proxy_label

_MIN_TRADE = 1e-6  # in MW or tonnes


def sum_signed_contracts(record: Record) -> dict[str, tuple[float, str]]:
    """Sum each contract's sales less its purchases, with their unit: MW, or tonnes of CO2."""
    totals: dict[str, tuple[float, str]] = {}
    for block in record.tables["contracts"].to_dict("records"):
        size, unit, _ = get_signed_size(block)
        total, _ = totals.get(block["contract"], (0.0, unit))
        totals[block["contract"]] = total + SIGN[block["side"]] * size, unit
    return totals


def format_trades(record: Record) -> list[str]:
    """Format the trade in each contract, as in `sell 50 MW of week base`."""
    return [
        f"{'sell' if size > 0 else 'buy'} {format_megawatts(abs(size))} {unit} of {name}"
        for name, (size, unit) in sum_signed_contracts(record).items()
        if abs(size) > _MIN_TRADE
    ]


def describe_plan(record: Record) -> str:
    """State the contracts to sign, the commitment and the expected profit."""
    plan = StoredPlan(record)
    deals = format_trades(record)
    expected_text = format_euros(plan.metrics["expected_profit_eur"])
    if is_backtest(record.manifest):
        return f"A backtest's plan, which expected {expected_text} EUR."
    parts = [f"Sign: {', '.join(deals)}." if deals else "Sign nothing."]
    hours = {name: sum(on) for name, on in plan.commitment.items()}
    if hours and plan.daily_policy:
        unit_hours = sum(map(sum, plan.run_probability.values()))
        parts.append(f"The daily orders commit the units, for {unit_hours:.0f} h on average.")
    elif len(hours) > 3:
        parts.append(f"Run {sum(map(bool, hours.values()))} of {len(hours)} units.")
    elif hours:
        parts.append(f"Run {', '.join(f'{name} for {count} h' for name, count in hours.items())}.")
    return " ".join([*parts, f"Expect {expected_text} EUR."])


def describe_orders(record: Record) -> str:
    """State the energy that the orders are expected to sell and buy."""
    expected_mwh = record.tables["acceptance"].groupby("side")["expected_mwh"].sum()
    trades = [f"{side} {format_euros(mwh)} MWh" for side, mwh in expected_mwh.iloc[::-1].items()]
    if not trades:
        return "There is nothing to offer."
    return f"The orders are expected to {' and '.join(trades)}. Nothing was submitted."


def describe_bid(record: Record) -> str:
    """State the expected profit of the chosen curves."""
    points = record.tables["points"]
    expected_eur = points.loc[points["chosen"], "expected_profit_eur"].iloc[0]
    return (
        f"The curves are expected to earn {format_euros(expected_eur)} EUR. Nothing was submitted."
    )


def _get_proxy_label(record: Record) -> str:
    return format_proxy_label(record.manifest.get("proxies", ()))


def describe_backfill(record: Record) -> str:
    """State the week counts, the realised profit and the first failure."""
    weeks = record.tables["weeks"]
    failed = weeks[weeks["status"] == "failed"]
    text = f"{len(weeks) - len(failed)} of {len(weeks)} weeks are planned."
    settled = weeks.dropna(subset="realised_profit_eur")
    if len(settled):
        realised, expected = (
            format_euros(settled[f"{name}_profit_eur"].sum()) for name in ("realised", "expected")
        )
        text += f" The {len(settled)} settled earned {realised} EUR{_get_proxy_label(record)}, "
        text += f"against {expected} expected."
    if len(failed):
        first = failed.iloc[0]
        text += f" {len(failed)} failed, first that of {first['week']}: {first['message']}"
    return text


def describe_replay(record: Record) -> str:
    """State the total cash of the replayed days."""
    days = record.tables["days"]
    cash_text = format_euros(days["cash_eur"].sum())
    label = _get_proxy_label(record)
    return f"The orders would have earned {cash_text} EUR in {len(days)} days{label}."
