"""The in-process executor, which needs no cluster."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class LocalExecutor:
    """An `Executor` in this process. Threads help, since the kernels and HiGHS release the GIL."""

    threads: int = 1

    def map[Result](
        self, function: Callable[..., Result], items: Sequence[Any], *shared: Any
    ) -> list[Result]:
        """Return `function(item, *shared)` for each of `items`, in order."""
        if self.threads == 1 or len(items) < 2:
            return [function(item, *shared) for item in items]
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(lambda item: function(item, *shared), items))

    def keep(self, function: Callable[..., Any], items: Sequence[Any], *shared: Any) -> list[Any]:
        """Call `map`: in one process, a result is its own handle."""
        return self.map(function, items, *shared)

    def nested(self, task_count: int) -> LocalExecutor:
        """Create the executor for each of `task_count` tasks, with its share of the threads."""
        return LocalExecutor(max(self.threads // task_count, 1))


IN_PROCESS = LocalExecutor()
