"""The weather download shared by wind farms, PV farms and the national indices."""

import pandas as pd

from storage.config.reader import PlantFile
from storage.sources.downloads import open_data, tigge
from storage.sources.downloads.http import Progress, open_session
from storage.sources.downloads.runs import WeatherRequest
from storage.sources.downloads.settings import DownloadSettings
from storage.weather.ensemble import get_farm_sites
from storage.weather.grids import Site
from storage.weather.national import REGION_SITES
from tasks.inputs.load import DownloadResult
from tasks.inputs.period import Period
from vpp_models.errors import BadInputError


def needs_wind_download(settings: PlantFile) -> bool:
    """Return whether wind farms need an ensemble that neither files nor a climatology provide."""
    data = settings.data
    return bool(settings.weather_wind) and not data.wind and data.wind_source != "climatology"


def needs_radiation_download(settings: PlantFile) -> bool:
    """Return whether PV or the national indices need open data radiation. TIGGE has none.

    PV with a history joins a wind download but never triggers one, so the plant can run offline.
    """
    data = settings.data
    if data.wind or data.wind_source != "open-data":
        return False
    pv_needs_download = bool(settings.weather_wind) or not data.solar_history
    return data.national_weather or (bool(settings.weather_pv) and pv_needs_download)


def require_national_settings(settings: PlantFile) -> None:
    """Raise if the national indices cannot be built, or `national_output` would be unused."""
    data = settings.data
    if data.national_output and not data.national_weather:
        raise BadInputError(
            "national_output requires national_weather; set national_weather = true under "
            "[data], or remove it"
        )
    if data.national_weather and not data.wind and data.wind_source != "open-data":
        raise BadInputError(
            f"national_weather needs a forecast of wind and solar radiation (ssrd), which "
            f"wind_source {data.wind_source} does not give; use open-data, or pass files that "
            "cover Spain as --wind"
        )


def list_weather_sites(settings: PlantFile) -> list[Site]:
    """List the sites that the download must cover."""
    sites = list(get_farm_sites(settings.weather_wind).values())
    if needs_radiation_download(settings):
        sites += get_farm_sites(settings.weather_pv).values()
    if settings.data.national_weather:
        sites += REGION_SITES.values()
    return sites


def build_weather_request(settings: PlantFile, run: pd.Timestamp | None = None) -> WeatherRequest:
    """Build the required content of the weather download."""
    is_national = settings.data.national_weather
    return WeatherRequest(
        wind=is_national or bool(settings.weather_wind),
        radiation=needs_radiation_download(settings),
        may_lack_radiation=bool(settings.data.solar_history) and not is_national,
        from_start=is_national,
        run=run,
    )


def download_weather(
    period: Period, downloads: DownloadSettings, progress: Progress, run: pd.Timestamp | None = None
) -> DownloadResult:
    """Download all the plant's weather as one file, which later inputs read from the cache.

    Later inputs pass the `run` that the first selected, since a newer one may have been published.
    """
    settings = period.settings
    require_national_settings(settings)
    weather_request = build_weather_request(settings, run)
    with open_session(downloads) as session:
        arguments = (
            session,
            list_weather_sites(settings),
            period.horizon,
            period.issue_time,
            progress,
        )
        if settings.data.wind_source == "tigge":
            file, notices = tigge.download_ensemble(*arguments)
        else:
            file, notices = open_data.download_ensemble(*arguments, weather_request)
    return DownloadResult([file], notices)
