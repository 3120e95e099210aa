"""Adapt weekly settings to one day: the profit target, final levels and the price anchor."""

from collections.abc import Callable
from dataclasses import replace

from storage.config.risk import RiskSettings
from tasks.inputs.load import LoadResult
from tasks.inputs.period import Day
from vpp_models.errors import MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.state import AssetValues
from vpp_models.risk.measure import described
from vpp_models.scenarios.prices.sampler import PriceSampler
from vpp_models.scenarios.prices.settings import PriceModel


def _get_share_of_week(day: Day) -> float:
    return day.horizon.duration_h / Horizon.week(day.day).duration_h


def scale_final_volumes(day: Day, plant: Plant) -> tuple[Plant, list[Notice]]:
    """Scale each reservoir's change to its weekly final volume by the day's share of the week.

    The final level of any other storage asset already applies to the day.
    """
    final_volumes: AssetValues = {}
    notices = []
    for reservoir in plant.hydro:
        change_hm3 = reservoir.end_volume_hm3 - reservoir.initial_volume_hm3
        if not change_hm3:
            continue
        final_hm3 = reservoir.initial_volume_hm3 + _get_share_of_week(day) * change_hm3
        final_volumes[reservoir.name] = {"final_volume_hm3": final_hm3}
        message = (
            f"the end level of {reservoir.name!r}, {reservoir.end_volume_hm3:g} hm3, is for a "
            f"week, and is SCALED to {final_hm3:g}: the day's share of the change from "
            f"{reservoir.initial_volume_hm3:g}"
        )
        notices.append(Notice(Code.WEEKLY_SETTING, message))
    return (plant.with_state(final_volumes) if final_volumes else plant), notices


def scale_risk_settings(day: Day) -> LoadResult[RiskSettings]:
    """Scale the weekly profit target to the hours of `day`, and remove the CVaR floor.

    A week that meets a floor has days that miss their share of it.
    """
    risk = day.settings.risk
    share = _get_share_of_week(day)
    changes: dict[str, float | None] = {}
    notices = []
    if risk.kind.takes_target and risk.target_eur is not None:
        changes["target_eur"] = share * risk.target_eur
        message = (
            f"target_eur = {risk.target_eur:,.0f} is for a week, and is SCALED to "
            f"{share * risk.target_eur:,.0f} EUR for the day's {day.horizon.hours} hours"
        )
        without_floor = risk.model_copy(update={"cvar_floor_eur": None})
        if described(without_floor.measure).chance_target:  # its weight is in EUR too
            changes["beta"] = share * risk.beta
            message += f", as is the price of missing it, beta, to {share * risk.beta:,.0f} EUR"
        notices.append(Notice(Code.WEEKLY_SETTING, message))
    if risk.cvar_floor_eur is not None:
        changes["cvar_floor_eur"] = None
        message = (
            f"cvar_floor_eur = {risk.cvar_floor_eur:,.0f} is for a week, and is LEFT OUT of a bid"
        )
        notices.append(Notice(Code.WEEKLY_SETTING, message))
    return LoadResult(risk.model_copy(update=changes), {}, tuple(notices))


def fit_day_prices(
    day: Day, quote_eur_per_mwh: float | None, fit: Callable[[Horizon, PriceModel], PriceSampler]
) -> PriceSampler:
    """Fit the day's price sampler, shifted as `quote_eur_per_mwh` would shift its week's mean.

    That mean combines the week's published prices with the forecast of the rest, so that the
    published ones are not counted twice. `fit` fits the sampler of a horizon.
    """
    model = day.settings.prices
    unanchored = model.model_copy(update={"anchor": None})
    prices = fit(day.horizon, unanchored)
    if quote_eur_per_mwh is None:
        return add_no_anchor_notice(prices, "the day has no base contract of its week with a quote")
    try:
        week_mean = float(fit(Horizon.week(day.day), unanchored).forecast_eur_per_mwh.mean())
    except MissingDataError as error:
        return add_no_anchor_notice(prices, str(error))
    shift = model.anchor_weight * (quote_eur_per_mwh - week_mean)
    anchored = prices.anchor_mean(float(prices.forecast_eur_per_mwh.mean()) + shift, 1)
    message = (
        f"the anchor of {quote_eur_per_mwh:.2f} EUR/MWh is for the week, whose mean the model puts "
        f"at {week_mean:.2f}; the day's prices are SHIFTED by {shift:+.2f}, as the week's would be"
    )
    return replace(anchored, warnings=(*anchored.warnings, Notice(Code.WEEKLY_SETTING, message)))


def add_no_anchor_notice(prices: PriceSampler, reason: str) -> PriceSampler:
    """Add a notice to `prices` that the day has no anchor, for `reason`."""
    notice = Notice(
        Code.WEEKLY_SETTING, f"the week's anchor is LEFT OUT of the bid, since {reason}"
    )
    return replace(prices, warnings=(*prices.warnings, notice))
