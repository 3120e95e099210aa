"""`vpp doctor`'s checks of remote services: a few small, uncached requests to each."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

import httpx
import pandas as pd

from flows.cli.checks import Check, Finding, run_check
from storage.config.reader import PlantFile
from storage.sources.downloads import (
    esios,
    national_output,
    omie,
    omie_intraday,
    open_data,
    reserve,
    tigge,
)
from storage.sources.downloads.http import (
    Session,
    UnavailableError,
    open_session,
    strip_credentials,
)
from storage.sources.downloads.mirror import list_mirrors
from storage.sources.downloads.runs import WIND_ONLY, WeatherRequest, list_candidate_runs
from storage.sources.downloads.settings import DownloadSettings
from storage.sources.market_results import get_source_market
from storage.sources.prices.history import HistoryWindow
from storage.sources.prices.records import DAY_AHEAD, Zone
from storage.weather.grib import RADIATION, Field
from storage.weather.grids import Site
from storage.weather.wind import SURFACE_M
from tasks.inputs.later_markets import build_unpublished_notice, get_markets_to_download
from tasks.inputs.market_prices import list_enabled_markets
from tasks.inputs.period import Week
from tasks.inputs.weather_download import (
    build_weather_request,
    list_weather_sites,
    needs_radiation_download,
    needs_wind_download,
)
from vpp_models.errors import MissingDataError
from vpp_models.horizon import MARKET_TIMEZONE
from vpp_models.markets.ledger import AFRR
from vpp_models.notices import Code, Notice
from vpp_models.scenarios.markets.history import CAPACITY

_TIMEOUT_S = 5.0
_MAX_ATTEMPTS = 2  # ECMWF's mirrors often reject a single request
_MADRID = Site(40.4, -3.7)
_LATER_MARKET_SPAN = timedelta(days=7)


class _Probe(NamedTuple):
    """The requests to one server. Mirrors share a `source`, and one working mirror suffices."""

    name: str
    source: str
    is_needed: bool
    send: Callable[[Session], Finding]


def check_services(settings: PlantFile | None) -> list[Check]:
    """Check each service. If `settings` is None, those that need no key count as required."""
    downloads = _get_probe_settings()
    probes, skipped = _build_probes(downloads, settings)
    with open_session(downloads) as session, ThreadPoolExecutor(len(probes)) as pool:
        results = pool.map(
            lambda probe: run_check(probe.name, partial(probe.send, session)), probes
        )
        outcomes = list(zip(probes, results, strict=True))
    working_sources = {probe.source for probe, check in outcomes if check.status != "failed"}
    checks = []
    for probe, check in outcomes:
        if check.status != "failed" or (probe.is_needed and probe.source not in working_sources):
            checks.append(check)
        else:
            checks.append(check._replace(detail=f"{check.detail} (not needed)", exit_code=0))
    return checks + skipped


def _get_probe_settings() -> DownloadSettings:
    """Return the user's download settings with short timeouts and few attempts."""
    downloads = DownloadSettings.from_environment()
    limits = {
        "attempts": min(downloads.attempts, _MAX_ATTEMPTS),
        "timeout_s": min(downloads.timeout_s, _TIMEOUT_S),
        "backoff_s": downloads.backoff_s / 10,
        "omie_pause_s": 0,
    }
    downloads = downloads.model_copy(update=limits)
    if os.environ.get("PREFECT_API_URL") and not downloads.esios_token:
        from tasks.ingest import add_esios_secret

        with suppress(httpx.HTTPError, RuntimeError):
            downloads = add_esios_secret(downloads)
    return downloads


def _build_probes(
    downloads: DownloadSettings, settings: PlantFile | None
) -> tuple[list[_Probe], list[Check]]:
    """Return the probes to run, and a `skipped` check for each optional source with no secret."""
    plant = settings or PlantFile.model_validate({})
    price_source = None if plant.data.prices else plant.data.price_source
    needs_weather = needs_wind_download(plant) or needs_radiation_download(plant)
    weather_source = plant.data.wind_source if needs_weather or settings is None else None
    week = Week.from_settings(plant)
    probes = [_Probe("OMIE", "omie", price_source == "omie", _probe_omie)]
    for url in downloads.ecmwf_urls:
        send = partial(_probe_ecmwf, url, week, needs_weather)
        probes.append(
            _Probe(f"ECMWF {strip_credentials(url)}", "ecmwf", weather_source == "open-data", send)
        )
    if plant.data.national_weather and not plant.data.national_output:
        name = f"{plant.data.price_source.upper()} national output"
        probes.append(
            _Probe(name, name, True, partial(_probe_national_output, plant.data.price_source))
        )
    esios_probe = _Probe(
        "ESIOS", "esios", price_source == "esios", partial(_probe_esios, plant.zone)
    )
    needs_tigge = weather_source == "tigge"
    tigge_probe = _Probe("TIGGE", "tigge", needs_tigge, partial(_probe_tigge, week, needs_tigge))
    skipped = []
    for probe, secret, variable in (
        (esios_probe, downloads.esios_token, "ESIOS_TOKEN"),
        (tigge_probe, downloads.tigge_key, "VPP_TIGGE_KEY"),
    ):
        if secret or probe.is_needed:
            probes.append(probe)
        else:
            skipped.append(Check(probe.name, "skipped", f"optional; {variable} is not set"))
    for key, market in get_markets_to_download(plant).items():
        send = partial(_probe_later_market, plant.zone, key, market)
        probes.append(_Probe(f"ESIOS {market}", market, True, send))
    for market in list_enabled_markets(plant):
        if not plant.data.paths(market):
            service = "ESIOS" if market == AFRR else plant.data.price_source.upper()
            send = partial(_probe_market_results, plant, market)
            probes.append(_Probe(f"{service} {market}", market, True, send))
    return probes, skipped


def _get_today() -> date:
    # The wall clock, since the real services are probed also under a simulated clock.
    day: date = pd.Timestamp.now(MARKET_TIMEZONE).date()
    return day


def _probe_omie(session: Session) -> Finding:
    day = _get_today()
    if not omie.fetch_day(session, day):
        raise MissingDataError(f"it answers, but has no prices for {day}; check VPP_OMIE_URL")
    return Finding(f"has the prices of {day}")


def _probe_esios(zone: Zone, session: Session) -> Finding:
    day = _get_today()
    values = esios.fetch_page(session, DAY_AHEAD, zone, day, day).get(day, [])
    if not esios.is_complete_day(day, values, DAY_AHEAD):
        raise MissingDataError(
            f"it answers, but has {len(values)} prices for {zone} on {day}, not one for each "
            "quarter-hour"
        )
    return Finding(f"accepts the token, and has the prices of {day}")


def _probe_later_market(zone: Zone, key: str, market: str, session: Session) -> Finding:
    if not esios.publishes_market(market, zone):
        return Finding("a run would model these prices", [build_unpublished_notice(zone, key)])
    last = _get_today() - timedelta(days=1)
    first = last - _LATER_MARKET_SPAN
    esios.require_published(market, zone, first)
    by_day = esios.fetch_page(session, market, zone, first, last)
    complete_days = [
        day for day, values in by_day.items() if esios.is_complete_day(day, values, market)
    ]
    if not complete_days:
        raise MissingDataError(
            f"it answers, but has no whole day for {zone} from {first} to {last}; try later, or "
            f"give files as {key} under [data]"
        )
    return Finding(f"has the prices of {max(complete_days)}")


def _probe_market_results(settings: PlantFile, market: str, session: Session) -> Finding:
    """Look for a recent result of the intraday or aFRR `market`. Some auctions are empty."""
    last = _get_today() - timedelta(days=1)
    first = last - _LATER_MARKET_SPAN
    name = get_source_market(market)
    if market == AFRR:
        reserve.require_published(settings.zone)
        up, down = (reserve.fetch_series(session, series, first, last) for series in CAPACITY)
        day = max(up.keys() & down.keys(), default=None)
    elif settings.data.price_source == "esios":
        day = max(esios.fetch_page(session, name, settings.zone, first, last), default=None)
    else:
        days = reversed(HistoryWindow(first, last).days)
        day = next((each for each in days if omie_intraday.fetch_day(session, name, each)), None)
    if day is None:
        raise MissingDataError(
            f"it answers, but has no result from {first} to {last}; try later, or give files as "
            f"{market} under [data]"
        )
    return Finding(f"has the results of {day}")


def _probe_national_output(source: str, session: Session) -> Finding:
    day = _get_today()
    if not national_output.is_published(session, source, day):
        raise MissingDataError(f"it answers, but has no wind and solar output for {day}")
    return Finding(f"has the wind and solar output of {day}")


def _probe_ecmwf(root: str, week: Week, needs_weather: bool, session: Session) -> Finding:
    """Read sample messages of the run that next week's plan would use, or of the previous run."""
    sites = list_weather_sites(week.settings) if needs_weather else [_MADRID]
    requested = build_weather_request(week.settings) if needs_weather else WIND_ONLY
    runs = list_candidate_runs(week.horizon, week.issue_time)
    root_mirrors = [
        mirror for run in runs for mirror in list_mirrors(session, run) if mirror.root == root
    ]
    failures: list[str] = []
    for mirror in root_mirrors:
        run = f"the run of {mirror.run:%Y-%m-%d %H}z"
        try:
            fields = open_data.sample_run(mirror, sites, week.horizon, requested)
        except UnavailableError as error:
            failures.append(f"{run} is not available ({error})")
            continue
        notices = [Notice(Code.OLDER_FORECAST, failure) for failure in failures]
        detail = f"has {run}, and {len(fields)} of its GRIB messages were read"
        return Finding(detail, [*notices, *_check_sample_fields(fields, requested)])
    raise MissingDataError(", and ".join(failures))


def _check_sample_fields(fields: list[Field], requested: WeatherRequest) -> Iterator[Notice]:
    """Yield a notice for each requested quantity that the sample `fields` lack."""
    if any(field.height_m == SURFACE_M for field in fields):
        yield Notice(Code.SURFACE_WIND, "it has no wind at 100 m, so that at 10 m would stand in")
    if all(field.member for field in fields):
        yield Notice(Code.MEMBERS_MISSING, "it lacks the control member")
    if requested.radiation and all(field.component != RADIATION for field in fields):
        yield Notice(Code.CLIMATOLOGY, "it has no solar radiation, so PV would be a climatology")


def _probe_tigge(week: Week, is_needed: bool, session: Session) -> Finding:
    tigge.check_key(session)
    if is_needed:
        tigge.list_archived_runs(week.horizon, week.issue_time)
    return Finding("accepts the key")
