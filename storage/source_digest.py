"""Source code digest, which distinguishes two builds of one version."""

import hashlib
from pathlib import Path

_PACKAGES = ("flows", "storage", "tasks", "vpp_models")
_DIGEST_LENGTH = 16


def compute_source_digest(root: Path) -> str:
    """Hash the names and contents of the packages' modules under `root`.

    Line endings are normalized, so a wheel and a checkout have the same digest.
    """
    modules = {
        path.relative_to(root).as_posix(): path
        for package in _PACKAGES
        for path in (root / package).rglob("*.py")
        if path.stem.isidentifier()  # an editor's lock file is no module
    }
    digest = hashlib.sha256()
    for name in sorted(modules):
        text = modules[name].read_bytes().replace(b"\r\n", b"\n")
        digest.update(name.encode() + hashlib.sha256(text).digest())
    return digest.hexdigest()[:_DIGEST_LENGTH]


# Taken on import, so that a process that outlives an upgrade still reports the code that it runs.
SOURCE_DIGEST = compute_source_digest(Path(__file__).parent.parent)
