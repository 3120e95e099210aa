"""Errors that a user can act on. Each message gives the reason and a hint."""

from typing import ClassVar


class VppError(Exception):
    """Base of every error that the command line reports without a traceback."""

    exit_code: ClassVar[int] = 1


class BadInputError(VppError, ValueError):
    """A file, key or option is malformed or contradicts itself."""

    exit_code = 2


class MissingDataError(VppError):
    """Required data is absent or not yet published."""

    exit_code = 3


class InfeasibleError(VppError):
    """The plant's constraints conflict, so no plan exists."""

    exit_code = 4


class SolverError(VppError):
    """A solve failed, or two independent computations of one number disagree."""
