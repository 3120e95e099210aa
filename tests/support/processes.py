"""Start real processes, and wait for their effects."""

import os
import socket
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil


def wait_until(condition, timeout_s=240):
    """Call `condition` until its result is true, and return that result."""
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.2)
    return result


def find_free_port():
    """Return a loopback port that has no listener."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def filter_running(processes):
    """Return the processes that are still running."""
    running_processes = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                running_processes.append(process)
    return running_processes


@contextmanager
def run_process(command, directory, env=None, **options):
    """Run a process in its own process group. Its output is in `out` and `err`.

    An empty value in `env` unsets that variable.
    """
    directory.mkdir(exist_ok=True)
    out = directory / "stdout.txt"
    err = directory / "stderr.txt"
    environment = {name: value for name, value in (os.environ | (env or {})).items() if value}
    with out.open("w") as stdout, err.open("w") as stderr:
        process = psutil.Popen(
            [str(part) for part in command],
            cwd=directory,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
            **options,
        )
    process.out = out
    process.err = err
    try:
        yield process
    finally:
        with suppress(psutil.NoSuchProcess):
            for member in [*process.children(recursive=True), process]:
                with suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()


def wait_for_log(process, text):
    """Wait until the process has written `text` to its standard error."""
    wait_until(lambda: text in process.err.read_text() or process.poll() is not None)
    assert text in process.err.read_text(), process.err.read_text()
