"""Forecast the next market day with a pretrained Chronos model, from the extra `chronos`."""

from __future__ import annotations

import os
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon, to_local_hours
from vpp_models.scenarios.prices.drivers import Drivers
from vpp_models.scenarios.prices.effects import compute_day_types
from vpp_models.scenarios.prices.level_shape_kernel import HOURS_PER_DAY
from vpp_models.scenarios.prices.sampler import align_next_day

_CONTEXT_DAYS = 84
_DAY_OFF_BY_TYPE = np.array([0.5, 1.0, 0.0])  # Saturday, Sunday and Monday


@cache
def load_pipeline(name: str) -> Any:
    """Load the model `name`, from the Hugging Face Hub or a directory, once per process."""
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")
    try:
        import chronos  # noqa: PLC0415 (an optional dependency)
    except ImportError as error:
        raise BadInputError(
            f"pretrained_model = {name!r} needs the extra chronos ({error}); install "
            "vpp-planner[chronos], or remove the key"
        ) from error
    try:
        pipeline = chronos.BaseChronosPipeline.from_pretrained(name)
    except (OSError, ValueError) as error:
        raise MissingDataError(
            f"pretrained_model = {name!r} cannot be loaded: {str(error).splitlines()[0]}"
        ) from error
    if not isinstance(pipeline, chronos.Chronos2Pipeline | chronos.Chronos3Pipeline):
        raise BadInputError(
            f"pretrained_model = {name!r} takes no covariates; use a Chronos-2 or Chronos-3 model"
        )
    return pipeline


def forecast_next_day(
    name: str, history: pd.Series[float], drivers: Drivers | None, holidays: str
) -> pd.Series[float]:
    """Forecast the median price, by UTC hour, of the market day after the hourly `history`."""
    pipeline = load_pipeline(name)
    days, prices, regressors = align_next_day(history, drivers)
    day_off = compute_day_types(days, holidays) @ _DAY_OFF_BY_TYPE
    covariates = [*regressors.reshape(HOURS_PER_DAY * len(days), -1).T]
    covariates.append(day_off.repeat(HOURS_PER_DAY))
    context_h = HOURS_PER_DAY * _CONTEXT_DAYS
    task = {
        "target": prices.ravel()[-context_h:],
        "past_covariates": {
            str(index): values[:-HOURS_PER_DAY][-context_h:]
            for index, values in enumerate(covariates)
        },
        "future_covariates": {
            str(index): values[-HOURS_PER_DAY:] for index, values in enumerate(covariates)
        },
    }
    [quantiles], _ = pipeline.predict_quantiles(
        [task], prediction_length=HOURS_PER_DAY, quantile_levels=[0.5]
    )
    times = Horizon.days(days[-1].date(), 1, MARKET_TIMEZONE, 60).times
    medians = np.asarray(quantiles.numpy(), np.float64).ravel()
    return pd.Series(medians[to_local_hours(times).hour], times)
