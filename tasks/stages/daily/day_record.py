"""The record of a delivery day, to which each auction adds its orders."""

from tasks.inputs.dispatch_history import DispatchHistory, SubmittedOrders
from tasks.inputs.state import StateEstimate
from tasks.stages.daily.forecast import DayForecast
from vpp_models.notices import Notice
from vpp_models.portfolio.series import find_series_keys, get_series_column
from vpp_models.series import resample_to_periods


def create_day_record(
    forecast: DayForecast, history: DispatchHistory, estimate: StateEstimate
) -> tuple[SubmittedOrders, list[Notice]]:
    """Record the day's initial state, terms and forecasts, with no orders yet."""
    day = forecast.day
    terms, notices = forecast.compute_terms(
        estimate.values, _get_week_targets_hm3(forecast, history)
    )
    record = SubmittedOrders(
        day=day.day,
        period_minutes=day.horizon.period_minutes,
        opening=estimate.values,
        terms=terms,
        season_run=forecast.season.run,
        orders=(),
        available_mw={
            name: mw.mean(axis=0).tolist() for name, mw in forecast.weather.available_mw.items()
        },
        penalties=forecast.penalties,
        checkpoint=estimate.checkpoint,
        settings=day.settings.plant.model_dump(mode="json"),
        series={
            get_series_column(steps): resample_to_periods(steps, day.horizon).tolist()
            for steps in find_series_keys(forecast.plant).values()
        },
    )
    return record, notices


def _get_week_targets_hm3(forecast: DayForecast, history: DispatchHistory) -> dict[str, float]:
    """Return the latest orders' seasonal targets, if they are of the same week and season run."""
    latest = history.orders[-1] if history.orders else None
    if not latest or latest.day < forecast.day.monday or latest.season_run != forecast.season.run:
        return {}
    return {
        name: terms["final_volume_hm3"]
        for name, terms in latest.terms.items()
        if name in forecast.season.targets and "final_volume_hm3" in terms
    }
