"""Test that downloads use the environment's proxy, except for loopback addresses."""

import os
from datetime import date

import fsspec
import httpx
import pytest

from storage.sources.downloads import tigge
from storage.sources.downloads.http import open_session
from storage.sources.downloads.proxies import get_fsspec_options, get_proxy_url, is_loopback
from storage.sources.downloads.settings import DownloadSettings
from storage.synthetic import generate_prices
from tests.support import servers
from tests.support.commands import vpp
from tests.support.processes import find_free_port
from tests.support.servers import Reply, serve_http

DAY = date(2024, 1, 1)
PRICES = generate_prices(DAY, DAY, 60, 0)
DOWNLOAD = "download", "--from", DAY, "--to", DAY
# This host name is sent only to the mock proxy.
REMOTE_URL = "http://service.invalid"


@pytest.fixture
def proxy(tmp_path, monkeypatch):
    """Start a mock proxy that answers OMIE requests itself."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("VPP_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("VPP_ATTEMPTS", "1")
    with serve_http(servers.omie(PRICES)) as server:
        monkeypatch.setenv("HTTP_PROXY", server.url)
        yield server


def test_download_uses_proxy(proxy, monkeypatch):
    monkeypatch.setenv("VPP_OMIE_URL", REMOTE_URL)
    assert vpp(*DOWNLOAD).table["price_eur_per_mwh"].tolist() == PRICES.tolist()
    assert proxy.requests[0].url.startswith(f"{REMOTE_URL}/es/file-download")


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost"])
def test_loopback_bypasses_proxy(proxy, monkeypatch, host):
    with serve_http(servers.omie(PRICES + 1)) as near:
        monkeypatch.setenv("VPP_OMIE_URL", near.url.replace("127.0.0.1", host))
        assert vpp(*DOWNLOAD).code == 0
    assert (len(near.requests), proxy.requests) == (1, [])


def test_no_proxy_and_loopback_forms_are_recognized(proxy, monkeypatch):
    monkeypatch.setenv("NO_PROXY", ".inside.invalid")
    hosts = ["omie.inside.invalid", "127.0.1.1", "[::1]", "localhost.invalid"]
    assert [get_proxy_url(httpx.URL(f"http://{host}")) for host in hosts] == [
        *[None] * 3,
        proxy.url,
    ]
    assert not is_loopback("")


def test_invalid_proxy_error_omits_password(proxy, monkeypatch):
    monkeypatch.setenv("VPP_OMIE_URL", REMOTE_URL)
    for address, code, arguments in (
        (f"http://desk:s3cret@127.0.0.1:{find_free_port()}", 3, "through the proxy"),
        (f"ftp://desk:s3cret@127.0.0.1:{proxy.server_port}", 2, "HTTP_PROXY"),
    ):
        monkeypatch.setenv("HTTP_PROXY", address)
        result = vpp(*DOWNLOAD)
        result.assert_error(code, arguments)
        assert "s3cret" not in result.err


def test_tigge_uses_proxy_except_for_loopback(proxy, monkeypatch):
    monkeypatch.setenv("VPP_TIGGE_KEY", "key")
    proxy.handler = servers.tigge("key")
    with serve_http(servers.tigge("key")) as near:
        with open_session(DownloadSettings(tigge_url=near.url)) as session:
            tigge.check_key(session)
        assert proxy.requests == []
        with open_session(DownloadSettings(tigge_url=REMOTE_URL)) as session:
            tigge.check_key(session)
    assert len(proxy.requests) == len(near.requests) == 2


def test_loopback_s3_store_bypasses_proxy(proxy, monkeypatch):
    location = "s3://bucket/runs"
    assert get_fsspec_options(location) == {}
    with serve_http(lambda _: Reply(b"kept")) as near:
        monkeypatch.setenv("AWS_ENDPOINT_URL", near.url)
        options = get_fsspec_options(location)
        files, root = fsspec.url_to_fs(location, anon=True, skip_instance_cache=True, **options)
        assert files.cat_file(f"{root}/file", 0, 4) == b"kept"
    assert proxy.requests == []
    assert get_fsspec_options("memory://runs") == {}
