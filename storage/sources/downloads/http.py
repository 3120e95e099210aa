"""HTTP client with timeouts, bounded retries, size limits and same-origin secret headers."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import httpx
import tenacity

from storage.files import MEGABYTE
from storage.sources.downloads.cache import Cache
from storage.sources.downloads.proxies import ProxyRouter, get_proxy_url
from storage.sources.downloads.settings import DownloadSettings
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.version import VERSION

type Progress = Callable[[int, int], None]
_MAX_RESPONSE_BYTES = 100 * MEGABYTE
_MAX_REDIRECTS = 5
_MAX_WAIT_S = 60
# Caps the total time of a slow response, which never triggers the read timeout.
_TIMEOUTS_PER_REQUEST = 10


class UnavailableError(MissingDataError):
    """The service did not return the resource, although it may exist."""


class AccessDeniedError(UnavailableError):
    """The service returned status 401 or 403."""

    def __init__(self, message: str, is_web_page: bool) -> None:
        super().__init__(message)
        self.is_web_page = is_web_page


class TransientError(Exception):
    """A transient failure. `wait_s` is the delay requested by the Retry-After header."""

    def __init__(self, reason: str, wait_s: float = 0) -> None:
        super().__init__(reason)
        self.wait_s = wait_s


def is_web_page(content: bytes) -> bool:
    """Return whether `content` is HTML, which some services send for a missing file."""
    prefix = content[:200].lstrip(b"\xef\xbb\xbf \r\n\t").lower()
    return prefix.startswith((b"<!doctype", b"<html"))


def strip_credentials(url: str) -> str:
    """Return `url` without its user name and password."""
    try:
        return str(httpx.URL(url).copy_with(userinfo=b"")).rstrip("/")
    except httpx.InvalidURL as error:
        raise BadInputError(f"a VPP_..._URL setting is not a URL ({error}); correct it") from None


def _get_origin(url: httpx.URL) -> tuple[str, str, int | None]:
    return url.scheme, url.host, url.port


def _require_success(url: str, response: httpx.Response) -> None:
    """Raise `TransientError` for a transient failure status, `UnavailableError` for any other."""
    status = response.status_code
    if status in (httpx.codes.UNAUTHORIZED, httpx.codes.FORBIDDEN):
        is_page = "html" in response.headers.get("content-type", "")
        raise AccessDeniedError(f"{url} refused the request with status {status}", is_page)
    is_busy = status in (httpx.codes.TOO_MANY_REQUESTS, httpx.codes.REQUEST_TIMEOUT)
    if is_busy or response.is_server_error:
        retry_after = response.headers.get("retry-after", "")
        raise TransientError(
            f"status {status}", float(retry_after) if retry_after.isdecimal() else 0
        )
    if not response.is_success:
        raise UnavailableError(f"{url} answered with status {status}")


@dataclass(frozen=True)
class Session:
    """HTTP client and cache of one download. `deadline` is a `time.monotonic` value."""

    settings: DownloadSettings
    cache: Cache
    client: httpx.Client
    deadline: float

    def get(
        self,
        url: str,
        *,
        headers: Mapping[str, str] | None = None,
        secret_headers: Mapping[str, str] | None = None,
        byte_range: tuple[int, int] | None = None,
        check: Callable[[bytes], object] | None = None,
    ) -> bytes | None:
        """Return the response body, or None for status 404. `byte_range` is (offset, length).

        `check` validates the body, and raises `TransientError` to trigger a retry.
        """
        base_s = self.settings.backoff_s
        jitter = tenacity.wait_random(0, base_s)
        backoff = tenacity.wait_exponential(base_s, _MAX_WAIT_S) + jitter

        def compute_wait_s(state: tenacity.RetryCallState) -> float:
            error = state.outcome.exception() if state.outcome else None
            retry_after_s = error.wait_s if isinstance(error, TransientError) else 0
            return max(backoff(state), min(retry_after_s, _MAX_WAIT_S))

        def try_request() -> bytes | None:
            self.check_deadline()
            content = self._send_request(url, dict(headers or {}), secret_headers or {}, byte_range)
            if content is not None and check:
                check(content)
            return content

        retrying = tenacity.Retrying(
            stop=tenacity.stop_after_attempt(self.settings.attempts),
            wait=compute_wait_s,
            retry=tenacity.retry_if_exception_type(TransientError),
            reraise=True,
        )
        try:
            return retrying(try_request)
        except TransientError as error:
            attempts = self.settings.attempts
            raise UnavailableError(
                f"{strip_credentials(url)} failed {attempts} times ({error})"
            ) from None

    def check_deadline(self) -> None:
        """Raise `MissingDataError` if the deadline has passed."""
        if time.monotonic() > self.deadline:
            raise MissingDataError(
                f"the download passed its limit of {self.settings.download_limit_s:g} s; "
                "run again to resume it, or raise VPP_DOWNLOAD_LIMIT_S"
            )

    def _send_request(
        self,
        url: str,
        headers: dict[str, str],
        secret_headers: Mapping[str, str],
        byte_range: tuple[int, int] | None,
    ) -> bytes | None:
        """Send one request, following redirects. `secret_headers` go only to the first origin."""
        if byte_range:
            offset, length = byte_range
            headers["Range"] = f"bytes={offset}-{offset + length - 1}"
            headers["Accept-Encoding"] = "identity"
        target = httpx.URL(url)
        secret_origin = _get_origin(target)
        try:
            for _ in range(_MAX_REDIRECTS):
                secrets = secret_headers if _get_origin(target) == secret_origin else {}
                with self.client.stream("GET", target, headers={**headers, **secrets}) as response:
                    if not response.has_redirect_location:
                        return self._read_body(strip_credentials(url), response, byte_range)
                    target = target.join(response.headers["location"])
        except httpx.HTTPError as error:
            # A protocol error quotes the invalid header, which may be the secret.
            detail = "" if isinstance(error, httpx.LocalProtocolError) else f": {error}"
            route = ", through the proxy" if get_proxy_url(target) else ""
            raise TransientError(f"{type(error).__name__}{detail}{route}") from None
        raise UnavailableError(
            f"{strip_credentials(url)} redirects more than {_MAX_REDIRECTS} times"
        )

    def _read_body(
        self, url: str, response: httpx.Response, byte_range: tuple[int, int] | None
    ) -> bytes | None:
        """Read the body within the size and time limits; None for status 404."""
        if response.status_code == httpx.codes.NOT_FOUND:
            return None
        _require_success(url, response)
        if byte_range and response.status_code == httpx.codes.OK:
            raise TransientError(
                "the byte range was ignored"
            )  # the body is gigabytes: never read it
        content = bytearray()
        start_s = time.monotonic()
        for chunk in response.iter_bytes():
            content += chunk
            if len(content) > _MAX_RESPONSE_BYTES:
                raise UnavailableError(f"{url} sent more than {_MAX_RESPONSE_BYTES // MEGABYTE} MB")
            if time.monotonic() - start_s > _TIMEOUTS_PER_REQUEST * self.settings.timeout_s:
                raise TransientError("the response exceeded its total time limit")
        if byte_range and len(content) != byte_range[1]:
            raise TransientError(f"expected {byte_range[1]} bytes, received {len(content)}")
        return bytes(content)


@contextmanager
def open_session(settings: DownloadSettings) -> Iterator[Session]:
    """Open a session whose deadline is `download_limit_s` from now."""
    agent = {"User-Agent": f"vpp-planner/{VERSION}"}
    with httpx.Client(timeout=settings.timeout_s, headers=agent, transport=ProxyRouter()) as client:
        deadline = time.monotonic() + settings.download_limit_s
        yield Session(settings, Cache(settings.cache_dir), client, deadline)
