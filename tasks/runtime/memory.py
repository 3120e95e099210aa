"""Memory requirements of Dask workers, and the errors for too little memory."""

from vpp_models.errors import BadInputError, VppError

MEBIBYTE = 2**20
# A worker holds about 370 MiB in the demo's plan, most of it libraries.
MIN_WORKER_BYTES = 512 * MEBIBYTE
MEMORY_HINT = (
    "give it more memory, pass fewer --workers, or lower sample_size and batch_size under [saa]"
)


def get_max_local_workers() -> int:
    """Return how many workers fit in the memory of this machine or container, at least 1."""
    from distributed.system import MEMORY_LIMIT  # noqa: PLC0415 (slow, and seldom needed)

    return max(int(MEMORY_LIMIT) // MIN_WORKER_BYTES, 1)


def check_local_workers(workers: int) -> None:
    """Raise if `workers` do not fit: Dask would divide the memory, and kill each in turn."""
    max_workers = get_max_local_workers()
    if workers > max_workers:
        raise BadInputError(
            f"--workers {workers}: each needs {MIN_WORKER_BYTES // MEBIBYTE} MiB of memory, so "
            f"this machine holds {max_workers}; ask for no more"
        )


def check_worker_limit(scheduler: str, limit_bytes: int | None) -> None:
    """Raise if `limit_bytes` is too small to load the solver. 0 and None mean no limit."""
    if limit_bytes and limit_bytes < MIN_WORKER_BYTES:
        raise BadInputError(
            f"--scheduler {scheduler} has a worker with {limit_bytes // MEBIBYTE} MiB of memory, "
            f"and each needs at least {MIN_WORKER_BYTES // MEBIBYTE}; start them with: "
            "dask worker --memory-limit 2GiB"
        )


def create_worker_lost_error() -> VppError:
    """Create the error for a task that killed each of its workers, or ran out of memory."""
    return VppError(
        f"a Dask worker died or failed in its task, most likely for want of memory; {MEMORY_HINT}"
    )
