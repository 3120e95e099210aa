"""Where Prefect's database is kept for a store on S3."""

import sqlite3
from contextlib import closing

import httpx
import pytest
from moto.server import ThreadedMotoServer

from storage.store.runs import RunStore, get_directory_name
from tests.support.commands import EXECUTABLE
from tests.support.processes import find_free_port, run_process
from tests.support.served import MONDAY, madrid, open_desk


def test_state_of_s3_store_is_moved_out_of_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("VPP_STATE_DIR", str(tmp_path / "state"))
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")  # no request is expected
    name = get_directory_name("s3://bucket/store")
    old_directory = tmp_path / "cache/vpp-planner/stores" / name
    old_directory.mkdir(parents=True)
    (old_directory / "prefect.db").write_text("content")
    state_directory = RunStore("s3://bucket/store").local_directory
    assert state_directory == tmp_path / "state/stores" / name
    assert (state_directory / "prefect.db").read_text() == "content"
    assert not old_directory.exists()


@pytest.mark.exhaustive
def test_orders_on_s3_record_their_flow_run_in_state_directory(tmp_path, monkeypatch):
    s3 = ThreadedMotoServer("127.0.0.1", find_free_port(), verbose=False)
    s3.start()
    try:
        url = f"http://127.0.0.1:{s3.get_host_and_port()[1]}"
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.setenv(name, "test")
        monkeypatch.setenv("AWS_ENDPOINT_URL", url)
        httpx.put(f"{url}/lasting").raise_for_status()
        name = get_directory_name("s3://lasting/store")
        old = tmp_path / "xdg-cache/vpp-planner/stores" / name / ".prefect"
        old.mkdir(parents=True)
        (old / "server.log").write_text("from the last release\n")
        directories = {
            "XDG_CACHE_HOME": str(tmp_path / "xdg-cache"),
            "VPP_CACHE_DIR": str(tmp_path / "cache"),
            "VPP_STATE_DIR": str(tmp_path / "state"),
        }
        with open_desk(tmp_path, madrid(MONDAY, "11:00")) as desk:
            command = [EXECUTABLE, "orders", desk.plant, "--store", "s3://lasting/store"]
            with run_process(command, tmp_path, desk.environment | directories) as process:
                assert process.wait(300) == 0, process.err.read_text()
        assert "could NOT" not in process.err.read_text()
        assert httpx.get(f"{url}/lasting?prefix=store/index.html").text.count("<Key>") == 1
    finally:
        s3.stop()

    def count_flow_runs(path):
        with closing(sqlite3.connect(path)) as database:
            return database.execute("SELECT count(*) FROM flow_run").fetchone()[0]

    home = tmp_path / "state/stores" / name / ".prefect"
    assert count_flow_runs(home / "prefect.db") == 1
    assert (home / "server.log").read_text().startswith("from the last release")
    assert not [path for path in (tmp_path / "xdg-cache/vpp-planner").rglob("*") if path.is_file()]
    assert [count_flow_runs(path) for path in (tmp_path / "cache").rglob("*.db")] == [0]
