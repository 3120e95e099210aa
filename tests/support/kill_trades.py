"""Kill a command at each of its writes in turn, and print the store's facts around each kill.

Run as `python -m tests.support.kill_trades STORE ARGUMENT...`. It imports the product once and
forks for each attempt, which a test process cannot, since it has threads.
"""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

import flows.settlement  # noqa: F401
import tasks.signing  # noqa: F401
from storage.store.journal import list_logs, read_log
from storage.store.runs import RunStore
from tests.support.commands import vpp


def _run_until_killed(arguments, kill_index):
    """Run `vpp` in a child that gets SIGKILL just before that file operation. Return its status."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    operation_count = 0

    def count_operation(event, details):
        nonlocal operation_count
        is_write = event == "open" and isinstance(details[1], str) and "w" in details[1]
        if (is_write or event == "os.rename") and str(details[0]).startswith(arguments[-1]):
            operation_count += 1
            if operation_count == kill_index:
                os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(count_operation)
    os._exit(vpp(*arguments).code)


def _read_facts(directory):
    """Return the journal without its timestamps, and the schedules."""
    store = RunStore(directory)
    journal = {}
    for log in list_logs(store, "desk"):
        entries, errors = read_log(store, "desk", log)
        assert not errors
        journal |= {log: [entry | {"at": None} for entry in entries]} if entries else {}
    schedules = [path.read_text() for path in sorted(directory.rglob("schedule.csv"))]
    return {"journal": journal, "schedules": schedules}


def main():
    original, *arguments = sys.argv[1:]
    copy = Path(f"{original}-copy")
    arguments += ["--store", str(copy)]
    report = {"before": _read_facts(Path(original)), "killed": [], "repeated": []}
    while "after" not in report:
        shutil.rmtree(copy, ignore_errors=True)
        shutil.copytree(original, copy)
        status = _run_until_killed(arguments, len(report["killed"]) + 1)
        if status == 0:
            report["after"] = _read_facts(copy)
            continue
        assert status == -signal.SIGKILL
        report["killed"].append(_read_facts(copy))
        assert _run_until_killed(arguments, 0) == 0
        assert _run_until_killed(["verify", *arguments[-2:]], 0) == 0
        report["repeated"].append(_read_facts(copy))
    print(json.dumps(report))


if __name__ == "__main__":
    main()
