"""Kernel compilation: cached once per installation, and with the GIL released.

Numba validates a cached kernel against its own file only, although helpers, constants and options
from other files are compiled into it. So each cache entry is named by a digest of all those files.
"""

import hashlib
import inspect
import re
import threading
from collections.abc import Callable
from functools import cache, update_wrapper
from pathlib import Path
from typing import Any, cast

_DISPATCHER_LOCK = threading.Lock()
_IMPORTED_MODULE = re.compile(rb"(?m)^(?:from|import) ([\w.]+)")


@cache
def _compute_source_digest(path: Path, module_name: str) -> str:
    """Hash this file, the module at `path`, and all that it imports from its own package."""
    root = path.parents[module_name.count(".")]
    package = module_name.partition(".")[0]
    sources: dict[Path, bytes] = {}
    pending = [Path(__file__), path]
    while pending:
        if (file := pending.pop()) in sources:
            continue
        sources[file] = file.read_bytes()
        for name in _IMPORTED_MODULE.findall(sources[file]):
            parts = name.decode().split(".")
            if parts[0] == package:
                target = root.joinpath(*parts)
                # `from package import module` may name any of the package's modules.
                pending += target.glob("*.py") if target.is_dir() else [target.with_suffix(".py")]
    return hashlib.sha256(b"".join(sorted(sources.values()))).hexdigest()[:16]


class _Kernel:
    """A function that is passed to Numba on first use, since importing Numba is slow.

    Numba treats it as a dispatcher when another kernel calls it.
    """

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        update_wrapper(self, function)
        self._name = function.__qualname__
        if options.get("cache"):
            # Numba names its cache files after __qualname__. The digest is taken on import, so a
            # process that outlives an upgrade cannot store old code under the new name.
            digest = _compute_source_digest(Path(inspect.getfile(function)), function.__module__)
            function.__qualname__ += f"_{digest}"
        self.py_func = function
        self._options = options
        self._dispatcher: Any = None

    def _get_dispatcher(self) -> Any:
        if self._dispatcher is None:
            import numba  # noqa: PLC0415 (slow to import)

            with _DISPATCHER_LOCK:
                self._dispatcher = self._dispatcher or numba.njit(**self._options)(self.py_func)
        return self._dispatcher

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self._get_dispatcher()(*arguments, **keywords)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._get_dispatcher(), name)

    def __reduce__(self) -> str:
        """Pickle by name, as a function does."""
        return self._name


def _jit[Function: Callable[..., Any]](function: Function, **options: Any) -> Function:
    return cast(Function, _Kernel(function, options))


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function, and cache it on disk. Division by zero gives inf or NaN, as in NumPy."""
    return _jit(function, cache=True, nogil=True, error_model="numpy")


def subkernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a function that only kernels call, and that allocates no array.

    Without a Python wrapper and reference counting, it compiles and runs much faster.
    """
    wrapper_options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return _jit(function, error_model="numpy", **wrapper_options)


def summing_kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile a loop of sums, which may be reassociated so that they vectorise."""
    return _jit(function, cache=True, nogil=True, fastmath={"reassoc"})


def inlined[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile an inner step into its callers, as passing arrays would cost more than the work."""
    return _jit(function, inline="always", error_model="numpy")
