"""Atomic file replacement."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vpp_models.errors import BadInputError


@contextmanager
def replace_atomically(path: Path) -> Iterator[Path]:
    """Yield a temporary path that atomically replaces `path` if the block raises no exception."""
    temporary_path = path.parent / f".{uuid.uuid4().hex}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary_path
            temporary_path.replace(path)
        finally:
            temporary_path.unlink(missing_ok=True)
    except OSError as error:
        raise BadInputError(
            f"{path} cannot be written ({error.strerror or error}); free space or choose another "
            "path"
        ) from error
