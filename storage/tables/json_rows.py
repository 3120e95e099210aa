"""Conversion of JSON documents to rows of text."""

import json
from collections.abc import Iterator
from typing import Any

from storage.tables.workbooks import Rows
from vpp_models.errors import BadInputError

_MAX_DEPTH = 4
_MAX_METADATA_ROWS = 40
_MAX_COLUMNS = 2000


def parse_json_tables(name: str, text: str) -> dict[str, Rows]:
    """Extract each list of records, and each object of equal-length lists, by its dotted key.

    Scalars become the title rows `key: value`. Open-Meteo's units are appended to the header.
    """
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadInputError(f"{name} is not valid JSON ({error}); download it again") from None
    nodes = list(_walk_nodes("", document, depth=0))
    objects = {key: node for key, node in nodes if isinstance(node, dict)}
    metadata_rows = [
        [f"{parent.rpartition('.')[2] if key == 'value' else key}: {value}"]
        for parent, node in objects.items()
        if not parent.endswith(("_units", "meta")) and "meta." not in parent
        for key, value in node.items()
        if isinstance(value, str | int | float) and key != "generationtime_ms"
    ]
    tables: dict[str, Rows] = {}
    for key, node in nodes:
        if columns := _extract_columns(node):
            units = objects.get(f"{key}_units", {})
            header = [f"{label} ({units[label]})" if label in units else label for label in columns]
            records = zip(*columns.values(), strict=True)
            rows = [["" if cell is None else str(cell) for cell in row] for row in records]
            tables[key] = [*metadata_rows[:_MAX_METADATA_ROWS], header, *rows]
    return tables


def _walk_nodes(path: str, node: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield `node` and the values of its nested objects, each with its dotted key."""
    yield path, node
    if isinstance(node, dict) and depth < _MAX_DEPTH:
        for key, child in node.items():
            yield from _walk_nodes(f"{path}.{key}" if path else key, child, depth + 1)


def _extract_columns(node: Any) -> dict[str, list[Any]]:
    """Return the columns of `node`, or an empty dict if it is not tabular."""
    if isinstance(node, list) and node and all(isinstance(row, dict) for row in node):
        keys = dict.fromkeys(key for row in node for key in row)
        if len(keys) > _MAX_COLUMNS:
            return {}
        return {key: [row.get(key) for row in node] for key in keys}
    if not isinstance(node, dict):
        return {}
    lists = {key: values for key, values in node.items() if isinstance(values, list)}
    return lists if len({len(values) for values in lists.values()}) == 1 else {}
