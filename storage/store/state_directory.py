"""The local, persistent directory of a remote store."""

import os
from pathlib import Path

from platformdirs import user_state_path

from storage.store.migrations import migrate_state_directory
from vpp_models.errors import BadInputError


def get_state_directory(store_name: str) -> Path:
    """Return the directory of `store_name` under VPP_STATE_DIR, or the user's state directory."""
    root = Path(os.environ.get("VPP_STATE_DIR") or user_state_path("vpp-planner"))
    directory = root.expanduser().absolute() / "stores" / store_name
    try:
        directory.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        migrate_state_directory(directory)
    except OSError as error:
        raise BadInputError(
            f"{directory} cannot be written ({error.strerror or error}); set VPP_STATE_DIR to a "
            "persistent directory"
        ) from None
    return directory
