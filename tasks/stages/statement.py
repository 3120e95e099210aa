"""Reconcile a settlement statement with the ledger, line by line."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from storage.series.trade_tables import TableRows
from tasks.reports.settlement_page import MATCHED
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.markets.afrr import PRODUCTS
from vpp_models.markets.ledger import (
    AFRR,
    AUCTION_OF_MARKET,
    DAY_AHEAD,
    FORWARD,
    IMBALANCE,
    OPERATIONS,
    POOL_COST,
)

_TOLERANCE_EUR = 0.0051  # a statement rounds each line to cents
_TOLERANCE_MWH = 0.00051
_HOUR = pd.Timedelta(hours=1)
_KEYS = ["time", "minutes", "unit", "market"]


class _Amounts(NamedTuple):
    cash_eur: float
    mwh: float
    fee_eur: float


class _Accounts:
    """The ledger's market entries, summed over any interval. A blank unit or market means all."""

    def __init__(self, entries: pd.DataFrame) -> None:
        self.entries = entries[entries["market"] != OPERATIONS]
        self._selections: dict[tuple[str, str], tuple[pd.DatetimeIndex, np.ndarray]] = {}

    def select_rows(self, unit: str, market: str) -> pd.Series[bool]:
        """Select the entries of a statement's line. Contracts are there only if it names them."""
        markets = self.entries["market"]
        in_market = (markets == market) | (markets.replace(AUCTION_OF_MARKET) == market)
        if not market:
            in_market = (markets != FORWARD) | (self.entries["unit"] == unit)
        return in_market & (self.entries["unit"] == unit) if unit else in_market

    def sum_amounts(self, unit: str, market: str, start: pd.Timestamp, minutes: int) -> _Amounts:
        if (unit, market) not in self._selections:
            rows = self.entries[self.select_rows(unit, market)].sort_values("time")
            is_fee = rows["component"] == POOL_COST
            values = [rows["cash_eur"] * ~is_fee, rows["quantity_mwh"], rows["cash_eur"] * is_fee]
            self._selections[unit, market] = pd.DatetimeIndex(rows["time"]), np.array(values)
        times, amounts = self._selections[unit, market]
        first, stop = times.searchsorted([start, start + pd.Timedelta(minutes=minutes)])
        return _Amounts(*amounts[:, first:stop].sum(axis=1).tolist())


def reconcile_statement(
    statement: TableRows,
    entries: pd.DataFrame,
    unit_codes: Mapping[str, str],
    days: pd.DataFrame,
) -> pd.DataFrame:
    """Compare each line with `entries`, and add a row for each entry that no line covers.

    Args:
        statement: The parsed statement. Only its lines on the settled `days` are compared.
        entries: The ledger's entries.
        unit_codes: The market unit of each code.
        days: The settlement's table `days`, whose `proxies` explain some differences.
    """
    lines = _merge_lines(statement, unit_codes, entries)
    accounts = _Accounts(entries)
    proxies = dict(zip(days["day"], days["proxies"], strict=True))
    lines = pd.concat([lines, _list_uncovered(lines, accounts)], ignore_index=True)
    known_units, known_markets = {"", *entries["unit"]}, {"", AFRR, *entries["market"]}
    rows = []
    for line, day in zip(lines.to_dict("records"), _get_days(lines), strict=True):
        key = line["unit"], line["market"]
        ours = accounts.sum_amounts(*key, line["time"], line["minutes"])
        stated_eur = float(np.nan_to_num(line["cash_eur"]))
        tolerance_eur = _TOLERANCE_EUR * line["line_count"]
        shifted = (
            accounts.sum_amounts(*key, line["time"] + offset, line["minutes"]).cash_eur
            for offset in (-_HOUR, _HOUR)
        )
        if np.isnan(line["cash_eur"]):
            reason = "not on the statement"
        elif abs(stated_eur - ours.cash_eur) <= tolerance_eur:
            reason = MATCHED
        elif line["unit"] not in known_units:
            reason = "unknown unit"
        elif line["market"] not in known_markets:
            reason = "no trade in this market is recorded, or it is a charge that is not modelled"
        elif abs(stated_eur + ours.cash_eur) <= tolerance_eur:
            reason = "opposite sign: receipts are positive"
        elif abs(stated_eur - ours.cash_eur - ours.fee_eur) <= tolerance_eur:
            reason = "the statement is net of the pool's fees"
        elif stated_eur and any(abs(stated_eur - eur) <= tolerance_eur for eur in shifted):
            reason = "matches one hour away: check the time zone and the period numbers"
        else:
            reason = _explain_difference(line, ours, proxies[day].split(", "))
        rows.append(
            {key: line[key] for key in ("line", *_KEYS)}
            | {
                "statement_eur": line["cash_eur"],
                "settled_eur": ours.cash_eur,
                "difference_eur": stated_eur - ours.cash_eur,
                "statement_mwh": line["mwh"],
                "settled_mwh": ours.mwh,
                "reason": reason,
            }
        )
    return pd.DataFrame(rows).sort_values(["time", "unit", "market"], ignore_index=True)


def _get_days(rows: pd.DataFrame) -> pd.Series:
    return pd.Series(rows["time"].dt.tz_convert(MARKET_TIMEZONE).dt.date)


def _get_settled_minutes(rows: pd.DataFrame, entries: pd.DataFrame) -> pd.Series[int]:
    """Return the length of the periods by which `entries` settle the day of each of `rows`."""
    is_quarterly = (entries["time"].dt.minute > 0).groupby(_get_days(entries)).any()
    return _get_days(rows).map(is_quarterly.map({True: 15, False: 60})).astype(int)


def _has_positive_payments(purchases: pd.DataFrame, entries: pd.DataFrame) -> bool:
    """Return whether the lines `purchases` state the amount paid, rather than the amount received.

    A purchase at a negative price is a receipt, so their total is compared with that of `entries`.
    """
    markets = set(purchases["market"])
    is_bought = (entries["quantity_mwh"] < 0) & _get_days(entries).isin(set(_get_days(purchases)))
    if "" not in markets:
        is_bought &= entries["market"].isin(markets)
    settled_eur = entries.loc[is_bought, "cash_eur"].sum() or -1.0
    return bool(purchases["cash_eur"].sum() * settled_eur < 0)


def _merge_lines(
    statement: TableRows, unit_codes: Mapping[str, str], entries: pd.DataFrame
) -> pd.DataFrame:
    """Select the settled days, and sum the lines of a unit's sales and purchases in one period."""
    rows, table, _ = statement
    rows = rows[_get_days(rows).isin(set(_get_days(entries)))]
    if rows.empty:
        raise BadInputError(f"{table.name} has no line on a day that could be settled")
    is_purchase = rows["side"] == "buy"
    is_payment = is_purchase & _has_positive_payments(rows[is_purchase], entries)
    products = rows["side"].map(PRODUCTS).where(rows["market"] == AFRR)
    rows = rows.assign(
        line=rows.index.map(table.get_line_number),
        unit=rows["unit"].replace(dict(unit_codes)),
        market=products.fillna(rows["market"]),
        cash_eur=rows["cash_eur"].mask(is_payment, -rows["cash_eur"]),
        mwh=rows["mwh"].mask(is_purchase, -rows["mwh"].abs()),
    )
    is_coarser = rows["minutes"] < _get_settled_minutes(rows, entries)
    rows.loc[is_coarser, "minutes"] = 60
    rows.loc[is_coarser, "time"] = rows["time"].dt.floor("h")
    groups = rows.groupby(_KEYS)
    merged = groups[["cash_eur", "mwh"]].sum(min_count=1)
    return merged.assign(line=groups["line"].min(), line_count=groups.size()).reset_index()


def _list_uncovered(lines: pd.DataFrame, accounts: _Accounts) -> pd.DataFrame:
    """List the entries with cash that no line covers, in the statement's markets and days."""
    entries = accounts.entries
    is_covered = pd.Series(False, entries.index)
    is_in_scope = pd.Series(False, entries.index)
    for (unit, market), group in lines.groupby(["unit", "market"]):
        quarters = [
            start + pd.Timedelta(minutes=offset)
            for start, minutes in zip(group["time"], group["minutes"], strict=True)
            for offset in range(0, minutes, 15)
        ]
        is_covered |= accounts.select_rows(str(unit), str(market)) & entries["time"].isin(quarters)
        is_in_scope |= accounts.select_rows("", str(market))
    days = _get_days(lines)
    is_in_scope &= _get_days(entries).between(days.min(), days.max())
    rows = entries[is_in_scope & ~is_covered & (entries["component"] != POOL_COST)]
    cash_eur = rows.groupby(["time", "unit", "market"])["cash_eur"].sum()
    uncovered = cash_eur[cash_eur.abs() > _TOLERANCE_EUR].reset_index()
    minutes = _get_settled_minutes(uncovered, entries)
    return uncovered.assign(minutes=minutes, cash_eur=np.nan, mwh=np.nan, line_count=1)


def _explain_difference(line: Mapping[Any, Any], ours: _Amounts, proxies: list[str]) -> str:
    """Name the likely reason why the cash of `line` differs from `ours`."""
    stated_mwh, stated_eur = line["mwh"], line["cash_eur"]
    is_imbalance = line["market"] == IMBALANCE
    volume_hint = (
        "check the meters, or a trade that is not recorded"
        if is_imbalance
        else "check the recorded results"
    )
    if is_imbalance and "output" in proxies:
        volume_hint = "the output is estimated; pass --meters"
    elif not is_imbalance and "trades" in proxies:
        volume_hint = "the trades follow from the orders; record them with vpp results"
    price_hint = "a price may have been corrected"
    if is_imbalance and "imbalance prices" in proxies:
        price_hint = "the imbalance price is modelled"
    elif is_imbalance:
        price_hint = "a corrected price, or the net imbalance of a larger balancing party"
    if abs(stated_mwh - ours.mwh) > _TOLERANCE_MWH:
        return f"volume differs: {volume_hint}"
    if not np.isnan(stated_mwh):
        if ours.mwh and abs(stated_eur - stated_mwh * ours.cash_eur / ours.mwh) <= _TOLERANCE_EUR:
            return "rounding of the volume"
        return f"price differs: {price_hint}"
    if not ours.cash_eur and line["market"] in ("", DAY_AHEAD):
        return f"volume differs: {volume_hint}"
    return "volume or price differs: a column mwh would tell which"
