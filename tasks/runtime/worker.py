"""Initialise each worker of the local cluster, which preloads this module."""

import importlib
from typing import Any

from filelock import FileLock

from tasks.runtime.heap import begin_start_up, end_start_up


def dask_setup(worker: Any) -> None:
    """Close the worker's HTTP port, which has no authentication."""
    worker.http_server.stop()


def warm_up(lock_path: str | None = None) -> None:
    """Import the solver and the samplers, and load the kernels, before the first task.

    Workers that share `lock_path` load in sequence, so only the first compiles after an install.
    """
    begin_start_up()
    try:
        for module in ("linopy", "vpp_models.solvers.saa.frontier", "vpp_models.scenarios.weekly"):
            importlib.import_module(module)
        if lock_path:
            from vpp_models.solvers.warmup import warm_up_kernels  # noqa: PLC0415 (as those above)

            with FileLock(lock_path):
                warm_up_kernels()
    finally:
        end_start_up()
