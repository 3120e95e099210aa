"""Download the TIGGE ensemble (10 m, six-hourly) for weeks that predate the open data."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from typing import Any

import pandas as pd
import tenacity

from storage import clock
from storage.files import InputFile
from storage.sources.downloads.http import (
    Progress,
    Session,
    TransientError,
    UnavailableError,
    strip_credentials,
)
from storage.sources.downloads.proxies import is_loopback
from storage.sources.downloads.runs import Area, list_candidate_runs, list_forecast_steps
from storage.weather.grib import read_grib
from storage.weather.grib_writer import ENSEMBLE_SIZE
from storage.weather.grids import Site
from vpp_models.errors import BadInputError, MissingDataError, VppError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice

_ARCHIVE_DELAY = pd.Timedelta(days=2)
_MEMBERS_BY_FORECAST_TYPE = {"control_forecast": 1, "perturbed_forecast": ENSEMBLE_SIZE - 1}
_MAX_POLL_INTERVAL_S = 30


class _JobFailedError(UnavailableError):
    """The archive accepted a request but did not return the complete run."""


def _get_api_key(session: Session) -> str:
    if not session.settings.tigge_key:
        raise BadInputError("TIGGE needs a personal key of ECMWF's data store; set VPP_TIGGE_KEY")
    key = session.settings.tigge_key.get_secret_value().strip()
    # A colon would make cdsapi use the protocol of a discontinued service.
    if ":" in key or not (key and key.isascii() and key.isprintable()):
        raise BadInputError(
            "VPP_TIGGE_KEY must be the data store's personal access token alone, with no UID: "
            "before it"
        )
    return key


def create_client(session: Session) -> Any:
    """Create a cdsapi client with all output and logging disabled."""
    try:
        import cdsapi  # noqa: PLC0415 (an optional extra)
        import requests  # noqa: PLC0415 (it comes with cdsapi)
    except ImportError:
        raise BadInputError(
            "TIGGE needs cdsapi; install vpp-planner with the extra [tigge]"
        ) from None
    settings = session.settings
    http = requests.Session()
    http.trust_env = not is_loopback(settings.tigge_url)  # the environment names the proxy
    return cdsapi.Client(
        url=settings.tigge_url,
        key=_get_api_key(session),
        quiet=True,
        progress=False,
        timeout=settings.timeout_s,
        retry_max=settings.attempts,
        sleep_max=10 * settings.backoff_s,
        wait_until_complete=False,
        session=http,
        debug_callback=lambda *_, **__: None,  # its debug log prints the key
    )


def format_cdsapi_error(session: Session, error: Exception) -> str:
    """Format a cdsapi error with the key redacted. Its text may name an unaccepted licence."""
    tokens = str(error).replace(_get_api_key(session), "***").split()
    return f"TIGGE refused or failed: {' '.join(tokens)}"


def _get_http_status(error: Exception) -> int | None:
    """Return the HTTP status of a cdsapi error, or None."""
    return getattr(getattr(error, "response", None), "status_code", None)


@contextmanager
def _translate_errors(session: Session) -> Iterator[None]:
    """Convert cdsapi errors to `VppError`. A rejected key or licence is bad input."""
    try:
        yield
    except VppError:
        raise
    except Exception as error:  # cdsapi's errors have no common base, and some are assertions
        if _get_http_status(error) in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise BadInputError(
                f"{format_cdsapi_error(session, error)}; check VPP_TIGGE_KEY, and accept "
                "TIGGE's licence on the data store's website"
            ) from None
        raise MissingDataError(format_cdsapi_error(session, error)) from None


def check_key(session: Session) -> None:
    """Raise `BadInputError` if the data store rejects the key."""
    with _translate_errors(session):
        create_client(session).client.check_authentication()


def _require_grib(content: bytes) -> None:
    if not (content.startswith(b"GRIB") and content.rstrip(b"\0").endswith(b"7777")):
        raise TransientError("the result is not a complete GRIB file")


def _resume_or_submit_job(session: Session, request: dict[str, Any], job_key: str) -> Any:
    """Resume the cached job of `request`, keeping its queue position, or submit a new one."""
    client = create_client(session)
    if entry := session.cache.get(job_key):
        job_id, _ = entry
        try:
            return client.client.get_remote(job_id)
        except OSError as error:  # requests' errors are OSErrors
            if _get_http_status(error) not in (HTTPStatus.NOT_FOUND, HTTPStatus.FORBIDDEN):
                raise
    job = client.retrieve("tigge-forecasts", request)
    session.cache.put(job_key, job.request_id, b"")
    return job


def _wait_for_result_url(session: Session, job: Any) -> str:
    """Poll `job` until it finishes, and return the URL of its result."""
    poll = tenacity.Retrying(
        retry=tenacity.retry_if_result(lambda status: status in ("accepted", "running")),
        wait=tenacity.wait_exponential(session.settings.backoff_s, _MAX_POLL_INTERVAL_S),
        before_sleep=lambda _: session.check_deadline(),
    )
    poll(lambda: job.status)
    try:
        return str(job.get_results().location)
    except (OSError, RuntimeError) as error:  # a failed job raises when its results are read
        raise _JobFailedError(format_cdsapi_error(session, error)) from None


def _retrieve_grib(session: Session, request: dict[str, Any], job_key: str) -> bytes:
    """Retrieve the GRIB content of `request`. A finished job is never resumed."""
    try:
        with _translate_errors(session):
            location = _wait_for_result_url(
                session, _resume_or_submit_job(session, request, job_key)
            )
    except _JobFailedError:
        session.cache.delete_entry(job_key)
        raise
    session.cache.delete_entry(job_key)
    content = session.get(location, check=_require_grib)
    if not content:
        raise MissingDataError("TIGGE's result has expired; run again")
    return content


def _count_complete_members(
    content: bytes, run: pd.Timestamp, request: dict[str, Any], site: Site
) -> int:
    """Count the members in `content`; 0 unless each has u and v at every step of `run`."""
    records = read_grib(InputFile.from_bytes("TIGGE's result", content), [site])
    rows = records.rows[records.rows["run"] == run].dropna(subset="value")
    times = run + pd.to_timedelta([int(step) for step in request["leadtime_hour"]], unit="h")
    rows = rows[rows["time"].isin(times)].drop_duplicates(["member", "time", "component"])
    member_count = rows["member"].nunique()
    return 0 if records.corruption or len(rows) != 2 * len(times) * member_count else member_count


def _build_request(
    run: pd.Timestamp, forecast_type: str, sites: Collection[Site], horizon: Horizon
) -> dict[str, Any]:
    return {
        "origin": "ecmwf",
        "year": f"{run:%Y}",
        "month": f"{run:%m}",
        "day": f"{run:%d}",
        "time": f"{run:%H:%M}",
        "level_type": "single_level",
        "variable": ["10_m_u_component_of_wind", "10_m_v_component_of_wind"],
        "forecast_type": forecast_type,
        "leadtime_hour": [
            str(step) for step in list_forecast_steps(run, horizon, three_hourly_to_h=0)
        ],
        "area": list(Area.from_sites(sites)),
        "grid": "0.5/0.5",
        "data_format": "grib",
    }


def _download_run(
    session: Session,
    run: pd.Timestamp,
    sites: Collection[Site],
    horizon: Horizon,
    progress: Progress,
) -> InputFile:
    """Download `run`. A result with missing members is used, but requested again next time."""
    name = f"TIGGE, ECMWF run of {run:%Y-%m-%d %H}z"
    site = next(iter(sites))
    parts = []
    for forecast_type, member_count in _MEMBERS_BY_FORECAST_TYPE.items():
        request = _build_request(run, forecast_type, sites, horizon)
        key = f"tigge {strip_credentials(session.settings.tigge_url)} {request}"
        _, content = session.cache.get(key) or (name, b"")
        # A cached result may lack members.
        if not content or _count_complete_members(content, run, request, site) < member_count:
            content = _retrieve_grib(session, request, f"{key} job")
            if not _count_complete_members(content, run, request, site):
                raise _JobFailedError(f"TIGGE's {forecast_type} lacks some steps or components")
            session.cache.put(key, name, content)
        parts.append(content)
        progress(len(parts), len(_MEMBERS_BY_FORECAST_TYPE))
    return InputFile.from_bytes(name, b"".join(parts))


def list_archived_runs(horizon: Horizon, issue_time: pd.Timestamp) -> list[pd.Timestamp]:
    """Return the candidate runs at `issue_time`. Raise within the archive's two-day delay."""
    runs = list_candidate_runs(horizon, issue_time)
    if runs[0] + _ARCHIVE_DELAY > clock.now():
        raise MissingDataError(
            f"TIGGE is two days late, and lacks the run of {runs[0]:%Y-%m-%d %H}z; use open-data"
        )
    return runs


def download_ensemble(
    session: Session,
    sites: Collection[Site],
    horizon: Horizon,
    issue_time: pd.Timestamp,
    progress: Progress,
) -> tuple[InputFile, list[Notice]]:
    """Download the latest run at `issue_time`; if it fails, the previous one with a notice."""
    failures: list[str] = []
    for run in list_archived_runs(horizon, issue_time):
        try:
            file = _download_run(session, run, sites, horizon, progress)
        except _JobFailedError as error:
            failures.append(f"the run of {run:%Y-%m-%d %H}z is not available ({error})")
            continue
        texts = [f"an older ECMWF run was used, since {failure}" for failure in failures]
        return file, [Notice(Code.OLDER_FORECAST, text) for text in texts]
    raise MissingDataError(
        f"no ensemble from TIGGE: {', and '.join(failures)}. Try later, pass --wind, or pass "
        "--wind-history for a climatology"
    )
