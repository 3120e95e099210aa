"""Restrict a backtest to the plant file's contracts that were quoted for its weeks."""

from collections.abc import Sequence
from datetime import date

from storage.config.reader import PlantFile
from vpp_models.horizon import Horizon, get_week_monday
from vpp_models.markets.forward import Contract
from vpp_models.notices import Code, Notice


def _is_quoted_for(contract: Contract, monday: date, timezone: str) -> bool:
    """Return whether `contract.quoted_for`, or else its whole delivery, is in that week."""
    if contract.quoted_for:
        return get_week_monday(contract.quoted_for) == monday
    week = Horizon.week(monday, timezone)
    start, end = contract.start, contract.end
    return bool(start and end and week.start <= start and end <= week.end)


def select_dated_quotes(settings: PlantFile, mondays: Sequence[date]) -> PlantFile:
    """Return `settings` with only the contracts that were quoted for one of `mondays`.

    An anchor on the quotes is removed with the last base contract.
    """
    contracts = tuple(
        contract
        for contract in settings.contract
        if any(_is_quoted_for(contract, monday, settings.timezone) for monday in mondays)
    )
    if contracts == settings.contract or settings.data.quotes:
        return settings
    prices = settings.prices
    products = [each.product for each in contracts]
    has_base = "base" in (*products, *(each.product for each in settings.spread_contract))
    if prices.anchor == "quotes" and not has_base:
        prices = prices.model_copy(update={"anchor": None})
    return settings.model_copy(update={"contract": contracts, "prices": prices})


def check_undated_quotes(settings: PlantFile, mondays: Sequence[date]) -> list[Notice]:
    """Return a notice if one of the weeks of `mondays` loses its contracts to their dates."""
    undated_names = [
        repr(contract.name)
        for contract in settings.contract
        if any(
            contract.count_delivery_hours(Horizon.week(monday, settings.timezone))
            and not _is_quoted_for(contract, monday, settings.timezone)
            for monday in mondays
        )
    ]
    if not undated_names or settings.data.quotes:
        return []
    text = (
        f"the quotes of {', '.join(undated_names)} are LEFT OUT of each week that they are not "
        "dated for; set their quoted_for, or pass --quotes"
    )
    return [Notice(Code.LEFT_OUT, text)]
