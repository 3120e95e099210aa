"""Inputs of the wind and PV farms: weather forecasts and observed wind."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from storage.config.reader import PlantFile
from storage.files import InputFile, find_files
from storage.sources.downloads.http import Progress
from storage.sources.downloads.settings import DownloadSettings
from storage.weather.ensemble import (
    Ensemble,
    build_climatology_ensemble,
    compute_history_speeds,
    filter_known_history,
    get_farm_sites,
    select_forecast_ensemble,
)
from storage.weather.observed_wind import ObservedWind, read_observed_wind
from storage.weather.radiation import AccumulatedRadiation, read_accumulated_radiation
from storage.weather.solar import SolarEnsemble, build_solar_climatology, select_solar_forecast
from storage.weather.solar_history import read_solar_history
from storage.weather.wind import Wind, read_wind
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import DownloadResult, LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Period
from tasks.inputs.weather_download import (
    download_weather,
    needs_radiation_download,
    needs_wind_download,
)
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.weather.wind_checks import Bias, fit_bias

_BIAS_HISTORY_H = 3 * 8760


def load_observed_wind(settings: PlantFile) -> LoadResult[ObservedWind]:
    """Load all wind observations, without an issue-time cutoff."""
    files = find_files(settings.data.observed_wind)
    observed = read_observed_wind(files, settings.wind, settings.plant_parse_options)
    return LoadResult(observed, compute_checksums(files), observed.notes)


class WindInput(Input[Ensemble]):
    """Wind ensemble. Falls back to a climatology only if `wind_history` is set."""

    name = "wind"
    step = "read wind"
    keys = ("wind", "wind_history")
    stored_tables = ("wind",)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return bool(period.settings.weather_wind)

    def needs_download(self, period: Period) -> bool:
        return needs_wind_download(period.settings)

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        try:
            return {"wind": download_weather(attempt.period, downloads, progress)}
        except MissingDataError as error:
            return {"wind": DownloadResult(warnings=[_fall_back_or_raise(attempt, error)])}

    def read(self, attempt: LoadAttempt) -> LoadResult[Ensemble]:
        period = attempt.period
        data = attempt.settings.data
        downloaded = attempt.downloads.get("wind", DownloadResult())
        notices = list(downloaded.warnings)
        notices += [
            notice for farm in attempt.settings.weather_wind for notice in farm.curve_notices
        ]
        wind = None
        if data.wind_source != "climatology" and (data.wind or downloaded.files):
            try:
                wind = _load_wind_forecast(period, downloaded)
            except MissingDataError as error:
                notices.append(_fall_back_or_raise(attempt, error))
        wind = wind or _load_wind_climatology(period)
        wind = replace(wind, warnings=(*wind.warnings, *notices))
        if attempt.settings.wind_model.bias_correction:
            return _apply_bias_correction(period, wind)
        return wind

    def tables(self, data: Ensemble, period: Period) -> dict[str, pd.DataFrame]:
        return {"wind": data.hub_speed_m_per_s.to_dataframe("hub_speed_m_per_s").reset_index()}

    def get_fingerprint_parts(self, data: Ensemble, period: Period) -> Iterable[object]:
        return [data.steps_s, data.output_factor, *super().get_fingerprint_parts(data, period)]

    def description(self, data: Ensemble, period: Period) -> str:
        return data.description

    def is_synthetic(self, data: Ensemble) -> bool:
        return data.synthetic

    def credits(self, data: Ensemble) -> frozenset[str]:
        return data.credits


def _fall_back_or_raise(attempt: LoadAttempt, error: MissingDataError) -> Notice:
    """Return the climatology fallback notice, or raise `error` if no fallback is allowed."""
    if not (attempt.is_last and attempt.settings.data.wind_history):
        raise error
    return Notice(Code.CLIMATOLOGY, f"no ensemble was used, since {error}")


def _parse_wind(files: Sequence[InputFile], settings: PlantFile) -> Wind:
    return read_wind(files, get_farm_sites(settings.weather_wind), settings.plant_parse_options)


def _load_wind_forecast(period: Period, downloaded: DownloadResult) -> LoadResult[Ensemble]:
    settings = period.settings
    files, wind = parse_files(_parse_wind, settings, settings.data.wind, downloaded.files)
    ensemble = select_forecast_ensemble(
        wind, settings.weather_wind, period.horizon, period.issue_time
    )
    return _build_wind_result(ensemble, files)


def _load_wind_climatology(period: Period) -> LoadResult[Ensemble]:
    settings = period.settings
    if not settings.data.wind_history:
        raise BadInputError("a climatology needs the farm's own history; pass --wind-history")
    files, history = parse_files(_parse_wind, settings, settings.data.wind_history)
    ensemble = build_climatology_ensemble(
        history, settings.weather_wind, period.horizon, period.issue_time
    )
    return _build_wind_result(ensemble, files)


def _build_wind_result(ensemble: Ensemble, files: Sequence[InputFile]) -> LoadResult[Ensemble]:
    notices = ensemble.warnings
    if ensemble.synthetic:
        notices = (Notice(Code.SYNTHETIC, "the wind ensemble is SYNTHETIC"), *notices)
    return LoadResult(ensemble, compute_checksums(files, ensemble.sources), notices)


def fit_wind_bias(period: Period) -> LoadResult[Bias]:
    """Fit the bias of modelled wind against observed output known at the issue time."""
    settings = period.settings
    if not (settings.data.wind_history and settings.data.observed_wind):
        raise BadInputError(
            "bias_correction needs the weather model's past speeds as wind_history, and the "
            "farms' own record as observed_wind; add both under [data]"
        )
    if settings.weather_wind != settings.wind:
        raise BadInputError(
            "bias_correction fits the output of all the wind farms together, but one has its own "
            "forecast_mw; remove one of the two"
        )
    first_hour = period.issue_time.floor("h") - pd.Timedelta(hours=_BIAS_HISTORY_H)
    past = Horizon(first_hour, _BIAS_HISTORY_H)
    files, history = parse_files(_parse_wind, settings, settings.data.wind_history)
    observed = load_observed_wind(settings)
    # Truncate before interpolating, or the last hours would use a step after the issue time.
    record = observed.data
    if record.speeds:
        record = replace(record, speeds=filter_known_history(record.speeds, period.issue_time))
    speeds_m_per_s = compute_history_speeds(
        filter_known_history(history, period.issue_time), settings.weather_wind, past
    )
    bias = fit_bias(settings.weather_wind, speeds_m_per_s, record.total_mw(past))
    notice = Notice(
        Code.BIAS_CORRECTED,
        f"wind is BIAS-CORRECTED from the farms' history: speed x {bias.speed_factor:.2f}, "
        f"output x {bias.output_factor:.2f}",
    )
    return LoadResult(
        bias, compute_checksums(files) | observed.checksums, (*observed.warnings, notice)
    )


def _apply_bias_correction(period: Period, wind: LoadResult[Ensemble]) -> LoadResult[Ensemble]:
    bias = fit_wind_bias(period)
    corrected = replace(
        wind.data,
        hub_speed_m_per_s=wind.data.hub_speed_m_per_s * bias.data.speed_factor,
        output_factor=bias.data.output_factor,
    )
    return LoadResult(corrected, wind.checksums | bias.checksums, (*wind.warnings, *bias.warnings))


class SolarInput(Input[SolarEnsemble]):
    """PV power from ensemble radiation. Falls back to a climatology if `solar_history` is set."""

    name = "solar"
    step = "read solar radiation"
    keys = ("wind", "solar_history")
    stored_tables = ("pv",)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return bool(period.settings.weather_pv)

    def needs_download(self, period: Period) -> bool:
        return needs_radiation_download(period.settings)

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        try:
            weather = download_weather(
                attempt.period, downloads, progress, get_selected_weather_run(attempt)
            )
        except MissingDataError as error:
            # The wind input has already retried the same download.
            has_waited = attempt.is_last or WIND in attempt.earlier
            if not (has_waited and attempt.settings.data.solar_history):
                raise
            reason = Notice(Code.CLIMATOLOGY, f"no radiation forecast was used, since {error}")
            weather = DownloadResult(warnings=[reason])
        return {"wind": weather}

    def read(self, attempt: LoadAttempt) -> LoadResult[SolarEnsemble]:
        downloaded = attempt.downloads.get("wind", DownloadResult())
        try:
            solar = _load_solar_forecast(attempt.period, downloaded)
        except MissingDataError:
            if not attempt.settings.data.solar_history:
                raise
            solar = _load_solar_climatology(attempt.period)
        solar = replace(solar, warnings=(*solar.warnings, *downloaded.warnings))
        if not solar.data.synthetic:
            return solar
        label = Notice(Code.SYNTHETIC, "the solar radiation is SYNTHETIC")
        return replace(solar, warnings=(label, *solar.warnings))

    def tables(self, data: SolarEnsemble, period: Period) -> dict[str, pd.DataFrame]:
        return {"pv": data.available_mw.to_dataframe("available_mw").reset_index()}

    def description(self, data: SolarEnsemble, period: Period) -> str:
        return data.description

    def is_synthetic(self, data: SolarEnsemble) -> bool:
        return data.synthetic

    def credits(self, data: SolarEnsemble) -> frozenset[str]:
        return data.credits


def _parse_radiation(files: Sequence[InputFile], settings: PlantFile) -> AccumulatedRadiation:
    return read_accumulated_radiation(files, list(get_farm_sites(settings.weather_pv).values()))


def _parse_solar_history(
    files: Sequence[InputFile], settings: PlantFile
) -> tuple[pd.Series[float], list[Notice], bool]:
    site = next(iter(get_farm_sites(settings.weather_pv).values()))
    return read_solar_history(files, settings.plant_parse_options, site)


def load_solar_history(settings: PlantFile) -> pd.Series[float]:
    """Load all measured hourly irradiance in W/m2, without an issue-time cutoff."""
    _, (w_per_m2, _, _) = parse_files(_parse_solar_history, settings, settings.data.solar_history)
    return w_per_m2


def _load_solar_forecast(period: Period, downloaded: DownloadResult) -> LoadResult[SolarEnsemble]:
    settings = period.settings
    if not settings.data.wind and settings.data.wind_source != "open-data":
        raise MissingDataError(
            f"wind_source {settings.data.wind_source} gives no solar radiation (ssrd); use "
            "open-data, add it to --wind, or pass --solar-history"
        )
    files, radiation = parse_files(_parse_radiation, settings, settings.data.wind, downloaded.files)
    solar = select_solar_forecast(radiation, settings.weather_pv, period.horizon, period.issue_time)
    return LoadResult(solar, compute_checksums(files, solar.sources))


def _load_solar_climatology(period: Period) -> LoadResult[SolarEnsemble]:
    settings = period.settings
    files, history = parse_files(_parse_solar_history, settings, settings.data.solar_history)
    hourly_w_per_m2, notices, is_synthetic = history
    members_mw = build_solar_climatology(
        hourly_w_per_m2, settings.weather_pv, period.horizon, period.issue_time
    )
    description = f"climatology of past weeks: {members_mw.sizes['member']} members"
    checksums = compute_checksums(files)
    solar = SolarEnsemble(members_mw, description, frozenset(checksums), is_synthetic)
    label = Notice(
        Code.CLIMATOLOGY, "PV is a CLIMATOLOGY from the plant's own history, not a weather forecast"
    )
    return LoadResult(solar, checksums, (label, *notices))


def get_selected_weather_run(attempt: LoadAttempt) -> pd.Timestamp | None:
    """Return the weather run that the wind or solar input has already selected, or None."""
    runs = [attempt.earlier[each].data.run for each in (WIND, SOLAR) if each in attempt.earlier]
    return next((run for run in runs if run is not None), None)


class ObservedWindInput(Input[ObservedWind]):
    """Observed wind. It is used only for settlement, so it is not fingerprinted."""

    name = "observed wind"
    step = "read observed wind"
    keys = ("observed_wind",)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        return needs.settles

    def read(self, attempt: LoadAttempt) -> LoadResult[ObservedWind]:
        return load_observed_wind(attempt.settings)


WIND = WindInput()
SOLAR = SolarInput()
OBSERVED_WIND = ObservedWindInput()
