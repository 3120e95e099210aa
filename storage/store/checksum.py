"""SHA-256 checksums of files, and JSON objects that embed their own."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

_CHECKSUM_KEY = "checksum"


def compute_checksum(content: bytes) -> str:
    """Return the SHA-256 digest of `content`, in hexadecimal."""
    return hashlib.sha256(content).hexdigest()


def dump_with_checksum(values: Mapping[str, Any]) -> bytes:
    """Serialise `values` as a JSON object whose last key is their checksum."""
    checksum = compute_checksum(json.dumps(values).encode())
    return json.dumps({**values, _CHECKSUM_KEY: checksum}, indent=2, allow_nan=False).encode()


def verify_checksum(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return `stored` without its checksum, if it has one. Raise `ValueError` on a mismatch.

    >>> verify_checksum(json.loads(dump_with_checksum({"mw": 10})))
    {'mw': 10}
    """
    values = {key: value for key, value in stored.items() if key != _CHECKSUM_KEY}
    actual = compute_checksum(json.dumps(values).encode())
    if (expected := stored.get(_CHECKSUM_KEY, actual)) != actual:
        raise ValueError(f"checksum mismatch: expected {expected}, computed {actual}")
    return values
