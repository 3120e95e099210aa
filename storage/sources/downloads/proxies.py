"""Route downloads through the environment's proxy, except to loopback addresses."""

import os
import threading
import urllib.request
from typing import Any
from urllib.parse import urlsplit

import httpx

from storage import loopback
from vpp_models.errors import BadInputError

_S3_ENDPOINT_VARIABLES = ("FSSPEC_S3_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL")


def is_loopback(url: str) -> bool:
    """Return whether `url` is a loopback address, which a proxy would resolve to itself.

    >>> [is_loopback(f"http://{host}:80") for host in ("localhost", "127.0.1.1", "[::1]", "ree.es")]
    [True, True, True, False]
    """
    host = (urlsplit(url).hostname or "").rstrip(".")
    return loopback.is_loopback(host) or host.endswith(".localhost")


def get_proxy_url(url: httpx.URL) -> str | None:
    """Return the environment's proxy for `url`; None for a direct connection."""
    if is_loopback(str(url)) or urllib.request.proxy_bypass(url.netloc.decode()):
        return None
    proxies = urllib.request.getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


class ProxyRouter(httpx.BaseTransport):
    """Transport that selects the proxy per request, including each redirect."""

    def __init__(self) -> None:
        self._transports: dict[str | None, httpx.HTTPTransport] = {}
        self._lock = threading.Lock()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        proxy = get_proxy_url(request.url)
        with self._lock:
            if proxy not in self._transports:
                self._transports[proxy] = _create_transport(proxy, request.url.scheme)
        return self._transports[proxy].handle_request(request)

    def close(self) -> None:
        for transport in self._transports.values():
            transport.close()


def _create_transport(proxy: str | None, scheme: str) -> httpx.HTTPTransport:
    try:
        return httpx.HTTPTransport(proxy=proxy)
    except ValueError, ImportError, httpx.InvalidURL:
        # Suppress the original error, which may contain the proxy password.
        raise BadInputError(
            f"the proxy in {scheme.upper()}_PROXY or ALL_PROXY cannot be used; write it as "
            "http://HOST:PORT, or for a SOCKS proxy install httpx[socks]"
        ) from None


def get_fsspec_options(location: str) -> dict[str, Any]:
    """Return the fsspec options that bypass the proxy for a loopback S3 endpoint."""
    endpoint = next(filter(None, map(os.environ.get, _S3_ENDPOINT_VARIABLES)), "")
    if location.startswith(("s3://", "s3a://")) and is_loopback(endpoint):
        return {"config_kwargs": {"proxies": {}}}
    return {}
