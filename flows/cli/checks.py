"""The result of one `vpp doctor` check."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

from vpp_models.errors import VppError
from vpp_models.notices import Level, Notice


class Check(NamedTuple):
    """The result of one check. `exit_code` is nonzero if a run would fail for this reason.

    With the status `warning`, a run would continue and report that warning.
    """

    name: str
    status: Literal["ok", "warning", "failed", "skipped"]
    detail: str
    exit_code: int = 0


class Finding(NamedTuple):
    """The outcome of a successful check, and the notices that a run would report."""

    detail: str
    notices: Iterable[Notice] = ()


def run_check(name: str, inspect: Callable[[], Finding]) -> Check:
    """Call `inspect`, and convert its finding or its `VppError` to a `Check`."""
    try:
        detail, notices = inspect()
    except VppError as error:
        return Check(name, "failed", " ".join(str(error).split("\n")), error.exit_code)
    warnings = [notice for notice in notices if Notice.of(notice).code.level is not Level.INFO]
    if warnings:
        return Check(name, "warning", f"{detail}; but {'; and '.join(dict.fromkeys(warnings))}")
    return Check(name, "ok", detail)
