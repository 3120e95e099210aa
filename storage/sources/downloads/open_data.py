"""Download the ECMWF open data ensemble as parallel byte ranges, cropping each message.

`ecmwf-opendata` is not used: it downloads serially, has no timeout, and only warns about an
incomplete result.
"""

import struct
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cfgrib
import eccodes
import numpy as np
import pandas as pd

from storage.files import InputFile
from storage.sources.downloads.http import (
    Progress,
    Session,
    TransientError,
    UnavailableError,
    strip_credentials,
)
from storage.sources.downloads.mirror import (
    MessageLocation,
    Mirror,
    invalidate_indexes,
    list_mirrors,
)
from storage.sources.downloads.runs import (
    WIND_ONLY,
    Area,
    WeatherRequest,
    list_candidate_runs,
    list_forecast_steps,
)
from storage.weather.grib import (
    ECCODES_LOCK,
    RADIATION,
    Field,
    decode_values,
    get_grid_coordinates,
    identify_radiation,
    identify_wind,
    is_accumulated_from_start,
)
from storage.weather.grib_writer import ENSEMBLE_SIZE, encode_radiation, encode_wind
from storage.weather.grids import Site, compute_longitude_offsets
from vpp_models.base import Floats, Ints
from vpp_models.errors import MissingDataError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice

OPEN_DATA_FROM = pd.Timestamp("2023-01-18", tz="UTC")
_WIND_AT_100_M_FROM = pd.Timestamp("2024-04-01", tz="UTC")  # at the latest
_CONTROL_IN_OPER_FROM = pd.Timestamp("2026-05-12 06:00", tz="UTC")
_THREE_HOURLY_TO_H = 144
_GRIB_LENGTH = struct.Struct(">8xQ")  # in a message's first section


class _Window(NamedTuple):
    """Grid points within an area. `points` is ordered north to south, then west to east."""

    latitudes: Floats
    longitudes: Floats
    points: Ints


class Cropper:
    """Crops global GRIB messages to an area, caching the point indices per grid."""

    def __init__(self, area: Area) -> None:
        self._area = area
        self._windows: dict[str, _Window] = {}

    def _get_window(self, message: cfgrib.Message) -> _Window:
        grid = message["md5GridSection"]
        if grid not in self._windows:
            self._windows[grid] = self._find_window(message)
        return self._windows[grid]

    def _find_window(self, message: cfgrib.Message) -> _Window:
        area = self._area
        latitudes, longitudes = get_grid_coordinates(message)
        eastward = compute_longitude_offsets(longitudes, area.west).round(6)
        in_rows = (latitudes >= area.south) & (latitudes <= area.north)
        in_columns = (eastward >= 0) & (eastward <= area.east - area.west)
        points = np.flatnonzero(in_rows & in_columns)
        points = points[np.lexsort((eastward[points], -latitudes[points]))]
        rows = np.unique(latitudes[points])[::-1]
        columns = np.unique(eastward[points])
        if min(len(rows), len(columns)) < 2 or len(points) != len(rows) * len(columns):
            raise UnavailableError(f"the downloaded grid does not cover {area}")
        return _Window(rows, columns + area.west, points)

    def crop(self, content: bytes, expected: Field) -> bytes:
        """Crop the message `content`. Raise `TransientError` if it is corrupt or not `expected`."""
        if not (content.startswith(b"GRIB") and content.endswith(b"7777")):
            raise TransientError("the bytes are not one GRIB message")
        is_radiation = expected.component == RADIATION
        try:
            with ECCODES_LOCK:
                message = cfgrib.Message(eccodes.codes_new_from_message(content))
                actual = identify_radiation(message) if is_radiation else identify_wind(message)
                if actual != expected:
                    raise TransientError(f"the message holds {actual}, expected {expected}")
                if is_radiation and not is_accumulated_from_start(message):
                    raise UnavailableError("its ssrd is not accumulated from the run's start")
                latitudes, longitudes, points = self._get_window(message)
                values = decode_values(message, points)
        except (eccodes.GribInternalError, KeyError) as error:
            raise TransientError(f"the GRIB message is corrupt: {error}") from None
        if not np.isfinite(values).all():
            raise TransientError("the message has missing values")
        encode = encode_radiation if is_radiation else encode_wind
        return encode(expected, latitudes, longitudes, values)


class _Selection(NamedTuple):
    """Messages to fetch from a mirror. Every quantity has the same members."""

    mirror: Mirror
    locations: list[MessageLocation]
    available: WeatherRequest


def _get_expected_height_m(run: pd.Timestamp) -> float:
    """Return the greatest wind height that a complete `run` is guaranteed to have."""
    return 100.0 if run >= _WIND_AT_100_M_FROM else 10.0


def _is_index_complete(
    locations: list[MessageLocation], run: pd.Timestamp, request: WeatherRequest, members: range
) -> bool:
    """Return whether one step's index has every requested quantity for `members`."""
    needed = set()
    if request.wind:
        needed |= {(_get_expected_height_m(run), "u"), (_get_expected_height_m(run), "v")}
    if request.radiation and all(location.field.time > run for location in locations):
        needed.add((0.0, RADIATION))
    fields = (location.field for location in locations)
    listed = {(field.height_m, field.component, field.member) for field in fields}
    return all((*quantity, member) in listed for quantity in needed for member in members)


def _list_messages(
    mirror: Mirror, steps: list[int], request: WeatherRequest, *, cached: bool
) -> list[MessageLocation]:
    """List the wind and radiation messages that `mirror` has for `steps`."""
    has_separate_control = mirror.run >= _CONTROL_IN_OPER_FROM
    in_ensemble = range(1 if has_separate_control else 0, ENSEMBLE_SIZE)
    has_members = partial(_is_index_complete, run=mirror.run, request=request, members=in_ensemble)
    has_control = partial(has_members, members=range(1))
    listed: list[MessageLocation] = []
    for step in reversed(steps):  # the last step is published last
        members = mirror.index(step, "enfo", cached=cached, is_enough=has_members)
        if members is None:
            raise UnavailableError(f"{strip_credentials(mirror.root)} has no step {step} h")
        if has_separate_control and all(message.field.member for message in members):
            members += mirror.index(step, "oper", cached=cached, is_enough=has_control) or []
        listed += members
    return list({message.field: message for message in listed}.values())


def _filter_perturbed(messages: list[MessageLocation]) -> list[MessageLocation]:
    return [message for message in messages if message.field.member]


def _select_wind_messages(
    mirror: Mirror, listed: list[MessageLocation], steps: list[int]
) -> list[MessageLocation]:
    """Select u and v for every member and step, at 100 m if available and otherwise at 10 m."""
    for height_m in (100, 10):
        at_height = [message for message in listed if message.field.height_m == height_m]
        if len(_filter_perturbed(at_height)) == (ENSEMBLE_SIZE - 1) * 2 * len(steps):
            return at_height
    raise UnavailableError(f"{strip_credentials(mirror.root)} lacks the wind of some members")


def _select_radiation_messages(
    mirror: Mirror, listed: list[MessageLocation], steps: list[int]
) -> list[MessageLocation]:
    """Select radiation for every member and step, except step 0, where it is zero."""
    messages = [
        message
        for message in listed
        if message.field.component == RADIATION and message.field.time > message.field.run
    ]
    if len(_filter_perturbed(messages)) != (ENSEMBLE_SIZE - 1) * np.count_nonzero(steps):
        members = "some members" if messages else "every member"
        raise UnavailableError(
            f"{strip_credentials(mirror.root)} lacks the radiation (ssrd) of {members}"
        )
    return messages


def _select_messages(
    mirror: Mirror, steps: list[int], request: WeatherRequest, *, cached: bool = True
) -> _Selection:
    listed = _list_messages(mirror, steps, request, cached=cached)
    has_radiation = any(message.field.component == RADIATION for message in listed)
    if request.wind and request.may_lack_radiation and not has_radiation:
        request = replace(request, radiation=False)
    selected = []
    if request.wind:
        selected += _select_wind_messages(mirror, listed, steps)
    if request.radiation:
        selected += _select_radiation_messages(mirror, listed, steps)
    perturbed = _filter_perturbed(selected)
    # If the control is incomplete, use the perturbed members; the plan reports it.
    has_control = len(selected) * (ENSEMBLE_SIZE - 1) == len(perturbed) * ENSEMBLE_SIZE
    return _Selection(mirror, selected if has_control else perturbed, request)


def _is_degraded(run: pd.Timestamp, height_m: float, members: Collection[int]) -> bool:
    """Return whether the control or the expected wind height is missing. Radiation has height 0."""
    return 0 < height_m < _get_expected_height_m(run) or 0 not in members


def _is_file_degraded(run: pd.Timestamp, content: bytes) -> bool:
    """Apply `_is_degraded` to a cached file, whose first step has the wind of every member."""
    heights_m = [0.0]
    members: list[int] = []
    start = 0
    with ECCODES_LOCK:
        while start < len(content) and len(members) < 2 * ENSEMBLE_SIZE:
            (length,) = _GRIB_LENGTH.unpack_from(content, start)
            handle = eccodes.codes_new_from_message(content[start : start + length])
            message = cfgrib.Message(handle)
            members.append(message["number"])
            if isinstance(field := identify_wind(message), Field):
                heights_m.append(field.height_m)
            start += length
    return _is_degraded(run, max(heights_m), members)


def _iter_selections(
    session: Session,
    run: pd.Timestamp,
    horizon: Horizon,
    request: WeatherRequest,
    reasons: list[str],
) -> Iterator[_Selection]:
    """Yield each mirror's selection, complete ones first. Append failures to `reasons`."""
    steps = list_forecast_steps(run, horizon, _THREE_HOURLY_TO_H, from_start=request.from_start)
    degraded = []
    for mirror in list_mirrors(session, run):
        try:
            selection = _select_messages(mirror, steps, request)
        except UnavailableError as error:
            reasons.append(str(error))
            continue
        fields = [location.field for location in selection.locations]
        if _is_degraded(run, fields[0].height_m, {field.member for field in fields}):
            degraded.append(selection)
        else:
            yield selection
    yield from degraded


def _fetch_crop(location: MessageLocation, session: Session, cropper: Cropper) -> bytes:
    """Fetch and crop one message, bypassing the cache."""
    crops: list[bytes] = []
    session.get(
        location.url,
        byte_range=location.byte_range,
        check=lambda content: crops.append(cropper.crop(content, location.field)),
    )
    if not crops:
        raise UnavailableError(
            f"{strip_credentials(location.url)} is not there, though its index is"
        )
    return crops[0]


def _load_crop(location: MessageLocation, session: Session, prefix: str, cropper: Cropper) -> bytes:
    """Return one cropped message from the cache, fetching it on a miss."""
    key = f"{prefix} {' '.join(map(str, location.field))}"
    if entry := session.cache.get(key):
        _, cached_crop = entry
        return cached_crop
    crop = _fetch_crop(location, session, cropper)
    session.cache.put(key, strip_credentials(location.url), crop)
    return crop


def _download_run(
    mirror: Mirror, locations: list[MessageLocation], area: Area, progress: Progress
) -> bytes:
    """Download and crop `locations` from `mirror` into one GRIB file."""
    session = mirror.session
    prefix = f"{_build_cache_prefix(session, area)} {mirror.layout}"
    fetch = partial(_load_crop, session=session, prefix=prefix, cropper=Cropper(area))
    pool = ThreadPoolExecutor(session.settings.parallel_requests)
    crops = []
    try:
        for crop in pool.map(fetch, locations):
            crops.append(crop)
            progress(len(crops), len(locations))
    except UnavailableError:
        invalidate_indexes(session, locations)
        raise
    finally:
        pool.shutdown(cancel_futures=True)
    return b"".join(crops)


def _build_cache_prefix(session: Session, area: Area) -> str:
    """Build the cache key prefix of `area`, independent of the mirror.

    Mirrors hold the same data, so a download begun on one resumes on another.
    """
    return f"ecmwf {strip_credentials(session.settings.ecmwf_urls[0])} {tuple(area)}"


def _build_file_key(
    prefix: str, run: pd.Timestamp, horizon: Horizon, request: WeatherRequest
) -> str:
    """Build a file's cache key. Keep it stable: an expired run cannot be downloaded again."""
    flags = {
        "no wind": not request.wind,
        RADIATION: request.radiation,
        "from 0": request.from_start,
    }
    available = [flag for flag, applies in flags.items() if applies]
    return " ".join([f"{prefix} {run} {horizon.start} {horizon.end}", *available])


def download_ensemble(
    session: Session,
    sites: Collection[Site],
    horizon: Horizon,
    issue_time: pd.Timestamp,
    progress: Progress,
    request: WeatherRequest = WIND_ONLY,
) -> tuple[InputFile, list[Notice]]:
    """Download a GRIB file cropped to `sites`, with a notice if an older run was used."""
    if issue_time < OPEN_DATA_FROM:
        raise MissingDataError(
            f"ECMWF's open data begins on {OPEN_DATA_FROM:%Y-%m-%d}; for this week pass --wind, "
            f"--wind-source tigge, or {_format_history_flags(request)} for a climatology"
        )
    area = Area.from_sites(sites)
    prefix = _build_cache_prefix(session, area)
    failures: list[str] = []
    for run in [request.run] if request.run else list_candidate_runs(horizon, issue_time):
        notices = []
        if failures:
            text = f"an older ECMWF run was used, since {failures[-1]}"
            notices.append(Notice(Code.OLDER_FORECAST, text))
        name = f"ECMWF open data, run of {run:%Y-%m-%d %H}z"
        entry = session.cache.get(_build_file_key(prefix, run, horizon, request))
        if entry and not _is_file_degraded(run, entry[1]):
            return InputFile.from_bytes(*entry), notices
        reasons: list[str] = []
        for mirror, locations, available in _iter_selections(
            session, run, horizon, request, reasons
        ):
            try:
                content = _download_run(mirror, locations, area, progress)
            except UnavailableError as error:
                reasons.append(str(error))
                continue
            session.cache.put(_build_file_key(prefix, run, horizon, available), name, content)
            return InputFile.from_bytes(name, content), notices
        if entry:
            return InputFile.from_bytes(*entry), notices
        failures.append(f"the run of {run:%Y-%m-%d %H}z is not available ({'; '.join(reasons)})")
    raise MissingDataError(
        f"no ECMWF ensemble: {', and '.join(failures)}. Try later, pass --wind, "
        f"or pass {_format_history_flags(request)} for a climatology"
    )


def sample_run(
    mirror: Mirror, sites: Collection[Site], horizon: Horizon, request: WeatherRequest
) -> list[Field]:
    """Fetch and decode a sample of the requested fields, bypassing the cache.

    The sample has each quantity for the control and member 1 at the last step, which is published
    last.
    """
    last_step = list_forecast_steps(mirror.run, horizon, _THREE_HOURLY_TO_H)[-1]
    selection = _select_messages(mirror, [last_step], request, cached=False)
    sample = [location for location in selection.locations if location.field.member <= 1]
    cropper = Cropper(Area.from_sites(sites))
    for location in sample:
        _fetch_crop(location, mirror.session, cropper)
    return [location.field for location in sample]


def _format_history_flags(request: WeatherRequest) -> str:
    flags = {"--wind-history": request.wind, "--solar-history": request.radiation}
    return " and ".join(flag for flag, applies in flags.items() if applies)
