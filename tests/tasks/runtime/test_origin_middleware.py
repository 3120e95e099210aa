"""Host and Origin checks of the Prefect server, and the paths that `/pages` serves."""

import asyncio

import httpx
import pytest
from starlette.applications import Starlette

from storage.store.runs import RunStore
from tasks.runtime.origin_middleware import OriginMiddleware
from tasks.runtime.page_server import build_page_routes

ADDRESS = "127.0.0.1:4200"


@pytest.fixture
def get_status(tmp_path):
    """Return a function that sends one request to the ASGI application, with no socket."""
    store_directory = tmp_path / "store"
    (store_directory / ".prefect").mkdir(parents=True)
    (store_directory / "plant=desk").mkdir()
    for name in ("index.html", ".prefect/server.log", "../plant.toml"):
        (store_directory / name).write_text("content")
    pages = Starlette(routes=build_page_routes(RunStore(store_directory)))

    async def send_request(app, method, path, headers):
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as client:
            return await client.request(method, f"http://{ADDRESS}/pages/{path}", headers=headers)

    def get_status(path="index.html", method="GET", public_address=None, **headers):
        app = OriginMiddleware(pages, on_loopback=True, public_address=public_address)
        return asyncio.run(send_request(app, method, path, headers)).status_code

    return get_status


def test_same_origin_and_loopback_hosts_are_accepted(get_status):
    assert get_status() == 200
    assert get_status(origin=f"http://{ADDRESS}") == 200
    assert get_status(host="localhost:4200") == 200


@pytest.mark.parametrize("method", ["GET", "POST", "OPTIONS"])
def test_foreign_origin_is_rejected(get_status, method):
    for origin in ("https://other.example", "null", "http://127.0.0.1:1", "http://["):
        assert get_status(method=method, origin=origin) == 403


def test_foreign_host_is_rejected_unless_it_is_the_public_address(get_status):
    host = "other.example:4200"
    assert get_status(host=host) == 403
    assert get_status(host=host, origin=f"http://{host}") == 403
    assert get_status(host=host, origin=f"https://{host}", public_address=host) == 200


@pytest.mark.parametrize(
    "path", [".prefect/server.log", "%2e%2e/plant.toml", "plant=desk/%2e%2e/index.html"]
)
def test_files_other_than_results_are_not_served(get_status, path):
    assert get_status(path) == 404
