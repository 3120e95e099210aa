"""Loopback addresses and their exemption from HTTP proxies."""

import os
from ipaddress import ip_address

LOOPBACK = "127.0.0.1"
_LOOPBACK_HOSTS = ("localhost", LOOPBACK, "::1")
_PROXY_VARIABLES = {"http_proxy", "https_proxy", "all_proxy", "ws_proxy", "wss_proxy"}


def is_loopback(host: str) -> bool:
    """Return whether `host` is `localhost` or a loopback IP address."""
    try:
        return host == "localhost" or ip_address(host).is_loopback
    except ValueError:
        return False


def bypass_proxy(*hosts: str) -> None:
    """Add loopback and `hosts` to NO_PROXY, the only bypass that Prefect's clients support."""
    if not any(name.lower() in _PROXY_VARIABLES for name in os.environ):
        return
    no_proxy = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    if no_proxy.strip() == "*":
        return
    exempt_hosts = [host.strip() for host in no_proxy.split(",") if host.strip()]
    joined = ",".join(dict.fromkeys([*exempt_hosts, *_LOOPBACK_HOSTS, *hosts]))
    os.environ.update(NO_PROXY=joined, no_proxy=joined)
