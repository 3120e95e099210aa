"""Plain requests to a Prefect server."""

import httpx

from tests.support.processes import wait_until


def post(url, body):
    """Send a request and return its JSON. Like Prefect's client, retry on a busy database."""

    def try_request():
        reply = httpx.post(url, json=body, timeout=120)
        return None if reply.status_code == httpx.codes.SERVICE_UNAVAILABLE else reply

    return wait_until(try_request).raise_for_status().json()
