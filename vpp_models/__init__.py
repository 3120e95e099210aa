"""Two-stage stochastic planning of a virtual power plant. No files, network, Prefect or Dask.

The public names are those in `__init__.pyi`. They load on first use, so that commands which
solve nothing do not wait for linopy and Numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
