"""Lazy imports of slow modules, so that reading a plant file does not load them."""

from importlib import import_module
from typing import Any


class DeferredModule:
    """A proxy that imports a module on first attribute access.

    Unlike `importlib`'s lazy loader it is thread-safe, and other importers never see it.

    >>> DeferredModule("math").sqrt(4)
    2.0
    """

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # doctest and pickle probe for these
            raise AttributeError(name)
        value = getattr(import_module(self._name), name)
        setattr(self, name, value)
        return value
