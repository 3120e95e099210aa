"""Input of Spain's national wind and solar output, published and forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from storage.clock import get_weather_run_known_at
from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.series.series_tables import SeriesColumn
from storage.sources.downloads.http import Progress
from storage.sources.downloads.national_output import download_national_output
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.national_output.reader import (
    SOLAR_MW,
    WIND_MW,
    PublishedOutput,
    read_national_output,
)
from storage.store.national import load_saved_indices, save_indices
from storage.weather.national import (
    Indices,
    RegionalWeather,
    read_regional_weather,
    select_national_forecast,
)
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import DownloadResult, LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Period
from tasks.inputs.weather import get_selected_weather_run
from tasks.inputs.weather_download import download_weather, require_national_settings
from vpp_models.base import Floats
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.weather.calibration import Calibration, calibrate_solar, calibrate_wind

NATIONAL_WIND_MW = "national_wind_mw"
NATIONAL_SOLAR_MW = "national_solar_mw"
# Daily runs also cover this lead, so calibration is independent of the storing command.
_SHORT_LEAD = pd.Timedelta(hours=36)
# Forecast errors persist for about a day, so fewer hours give few independent samples.
_MIN_WIND_HOURS = 240
_MIN_DAYLIGHT_HOURS = 120
_MAX_PLAUSIBLE_RATIO = 3


@dataclass(frozen=True)
class NationalWeather:
    """Spain's hourly output at an issue time: published values, else one run's members.

    `columns` and `calibrations` are keyed by `NATIONAL_WIND_MW` and `NATIONAL_SOLAR_MW`.
    """

    columns: dict[str, SeriesColumn]
    run: pd.Timestamp
    calibrations: dict[str, Calibration]
    description: str
    synthetic: bool
    credits: frozenset[str]


class NationalInput(Input[NationalWeather]):
    """National indices from the farms' weather run, calibrated on published output."""

    name = "national weather"
    step = "read national weather"
    keys = ("wind", "national_output")

    def check_paths(self, settings: PlantFile) -> None:
        super().check_paths(settings)
        require_national_settings(settings)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return period.settings.data.national_weather

    def needs_download(self, period: Period) -> bool:
        data = period.settings.data
        return not (data.wind and data.national_output)

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        period = attempt.period
        data = attempt.settings.data
        require_national_settings(attempt.settings)
        downloaded = {}
        if not data.national_output:
            days = period.history_window.days
            files, notices = download_national_output(
                downloads, data.price_source, days, progress, period.issue_time
            )
            downloaded["national_output"] = DownloadResult(files, notices)
        if not data.wind:
            try:
                downloaded["wind"] = download_weather(
                    period, downloads, progress, get_selected_weather_run(attempt)
                )
            except MissingDataError as error:
                raise MissingDataError(
                    f"{error}. national_weather has no climatology fallback; disable it to use one"
                ) from None
        return downloaded

    def read(self, attempt: LoadAttempt) -> LoadResult[NationalWeather]:
        period = attempt.period
        settings = attempt.settings
        require_national_settings(settings)
        weather_download = attempt.downloads.get("wind", DownloadResult())
        output_download = attempt.downloads.get("national_output", DownloadResult())
        weather_files, weather = parse_files(
            _parse_weather, settings, settings.data.wind, weather_download.files
        )
        forecast = select_national_forecast(
            weather, period.horizon, period.issue_time, get_selected_weather_run(attempt)
        )
        indices = forecast.indices
        # Store first, so that the history grows even if the output is unreadable.
        stored, store_notices = _store_and_load_indices(attempt, indices)
        output_files, output = parse_files(
            _parse_output, settings, settings.data.national_output, output_download.files
        )
        wind = _select_published(output, WIND_MW, period)
        solar = _select_published(output, SOLAR_MW, period)
        means = _compute_short_lead_means([*stored, indices])
        wind_calibration = calibrate_wind(means[WIND_MW], wind["value"])
        solar_calibration = calibrate_solar(means[SOLAR_MW], solar["value"])
        calibrations = {NATIONAL_WIND_MW: wind_calibration, NATIONAL_SOLAR_MW: solar_calibration}
        rows = {
            NATIONAL_WIND_MW: _build_series_rows(
                wind, indices, wind_calibration.output_mw(indices.wind)
            ),
            NATIONAL_SOLAR_MW: _build_series_rows(
                solar, indices, solar_calibration.output_mw(indices.solar)
            ),
        }
        used = {*forecast.sources, *wind["source"], *solar["source"]}
        files = tuple(file for file in (*weather_files, *output_files) if file.name in used)
        notices = [
            *weather_download.warnings,
            *forecast.warnings,
            *output_download.warnings,
            *output.notices,
            *store_notices,
            _describe_calibration(
                wind_calibration, solar_calibration, has_store=attempt.needs.store is not None
            ),
            *_check_calibrations(calibrations),
        ]
        if indices.synthetic:
            notices.insert(0, Notice(Code.SYNTHETIC, "the national weather is SYNTHETIC"))
        national = NationalWeather(
            columns={name: SeriesColumn(name, rows[name], files, ()) for name in rows},
            run=indices.run,
            calibrations=calibrations,
            description=(
                f"run of {indices.run:%Y-%m-%d %H:%M} UTC: {len(indices.members)} members, "
                f"calibrated on {wind_calibration.hours} hours"
            ),
            synthetic=any(notice.code is Code.SYNTHETIC for notice in notices),
            credits=forecast.credits,
        )
        reported = {notice for earlier in attempt.earlier.values() for notice in earlier.warnings}
        new_notices = tuple(notice for notice in notices if notice not in reported)
        return LoadResult(national, compute_checksums(files), new_notices)

    def description(self, data: NationalWeather, period: Period) -> str:
        return data.description

    def is_synthetic(self, data: NationalWeather) -> bool:
        return data.synthetic

    def credits(self, data: NationalWeather) -> frozenset[str]:
        return data.credits


def _parse_weather(files: Sequence[InputFile], settings: PlantFile) -> RegionalWeather:
    return read_regional_weather(files)


def _parse_output(files: Sequence[InputFile], settings: PlantFile) -> PublishedOutput:
    return read_national_output(files, settings.parse_options)


def _store_and_load_indices(
    attempt: LoadAttempt, indices: Indices
) -> tuple[list[Indices], list[Notice]]:
    """Store `indices`, and load the known runs that overlap the price history."""
    store = attempt.needs.store
    if store is None:
        return [], []
    period = attempt.period
    plant = attempt.settings.name
    save_indices(store, plant, indices)
    since = period.history_window.hours[0] - _SHORT_LEAD
    return load_saved_indices(store, plant, indices, since, period.issue_time)


def _select_published(output: PublishedOutput, name: str, period: Period) -> pd.DataFrame:
    """Select the published hours of the technology `name` within the price history."""
    window = period.history_window
    known = output.select_known_hours(name, window.hours, period.issue_time)
    if known.empty:
        raise MissingDataError(
            f"{output.rows['source'].iloc[0]} has no {name} from {window.first_day} to "
            f"{window.last_day} that was published by the issue time; add it to national_output"
        )
    return known


def _compute_short_lead_means(runs: Sequence[Indices]) -> pd.DataFrame:
    """Compute each index's hourly ensemble mean from the latest run within `_SHORT_LEAD`."""
    runs = sorted(runs, key=lambda indices: indices.run)
    hours = runs[0].hours.append([indices.hours for indices in runs[1:]])
    is_short = np.concatenate([indices.hours < indices.run + _SHORT_LEAD for indices in runs])
    columns = {
        WIND_MW: np.concatenate([indices.wind.mean(axis=0) for indices in runs]),
        SOLAR_MW: np.concatenate([indices.solar.mean(axis=0) for indices in runs]),
    }
    means = pd.DataFrame(columns, hours)[is_short]
    return means[~means.index.duplicated(keep="last")]


def _build_series_rows(
    published: pd.DataFrame, indices: Indices, members_mw: Floats
) -> pd.DataFrame:
    """Build series rows from the `published` hours, and the members for the run's other hours."""
    is_unpublished = ~indices.hours.isin(published.index)
    forecast = {
        "time": indices.hours[is_unpublished].repeat(len(indices.members)),
        "issued": get_weather_run_known_at(indices.run),
        "member": np.tile([str(member) for member in indices.members], is_unpublished.sum()),
        "value": members_mw[:, is_unpublished].T.ravel(),
    }
    known = published.reset_index(names="time").rename(columns={"known_at": "issued"})
    known = known.assign(member="")
    rows = pd.concat([known, pd.DataFrame(forecast)]).assign(is_outcome=False)
    for time_column in ("time", "issued"):
        rows[time_column] = rows[time_column].dt.tz_convert("UTC").dt.as_unit("us")
    rows = rows.sort_values(["time", "member"], ignore_index=True)
    return rows[["time", "issued", "is_outcome", "member", "value"]]


def _describe_calibration(wind: Calibration, solar: Calibration, *, has_store: bool) -> Notice:
    text = (
        f"the national indices are calibrated on {wind.hours} hours of published wind and "
        f"{solar.hours} daylight hours of published solar output: wind is {wind.offset_mw:,.0f} + "
        f"{wind.scale_mw:,.0f} MW x its index, and solar {solar.scale_mw:,.0f} MW x its index"
    )
    if wind.hours >= _MIN_WIND_HOURS and solar.hours >= _MIN_DAYLIGHT_HOURS:
        return Notice(Code.CALIBRATED, text)
    hint = "each run adds hours" if has_store else "this command keeps no indices to add hours"
    return Notice(
        Code.SHORT_CALIBRATION,
        f"{text}. That is SHORT of {_MIN_WIND_HOURS} and {_MIN_DAYLIGHT_HOURS}, so the "
        f"forecast output, and the prices with it, may be off in level; {hint}",
    )


def _check_calibrations(calibrations: Mapping[str, Calibration]) -> list[Notice]:
    """Warn if output is far from the weather-based prior; raise if the slope is not positive."""
    notices = []
    for name, calibration in calibrations.items():
        if calibration.scale_mw <= 0:
            raise BadInputError(
                f"{name}: the published output falls as the weather's index rises; check the "
                "columns and the time zone of national_output"
            )
        if not 1 / _MAX_PLAUSIBLE_RATIO < calibration.published_to_prior < _MAX_PLAUSIBLE_RATIO:
            text = (
                f"{name}: over {calibration.hours} hours the published output is "
                f"{calibration.published_to_prior:.2f} times what the weather suggests; check its "
                "unit, columns and time zone"
            )
            notices.append(Notice(Code.CHECK_INPUT, text))
    return notices


NATIONAL = NationalInput()
