"""Serialise notices: `warnings` holds their texts, and `notices` also their codes."""

from collections.abc import Iterable, Mapping
from typing import Any

from vpp_models.notices import Code, Notice

_CODES = {code.key: code for code in Code}


def build_notice_fields(notices: Iterable[str]) -> dict[str, list[Any]]:
    """Build the keys `warnings` and `notices`, which list `notices` in the same order."""
    rows = [Notice.of(text).as_row() for text in notices]
    return {"warnings": [row["text"] for row in rows], "notices": rows}


def parse_stored_notices(manifest: Mapping[str, Any]) -> list[Notice]:
    """Parse a manifest's notices. A code that a newer release added becomes `UNCLASSIFIED`."""
    return [
        Notice(_CODES.get(row["code"], Code.UNCLASSIFIED), row["text"])
        for row in manifest["notices"]
    ]


def build_notice_rows(manifest: Mapping[str, Any]) -> list[dict[str, str]]:
    """Return the notices of `manifest` as the rows of a command's JSON output."""
    return [notice.as_row() for notice in parse_stored_notices(manifest)]
