"""Read one run's manifest and tables, verified against their checksums."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from storage.store.checksum import compute_checksum, verify_checksum
from storage.store.filesystem import CorruptionError, FileStore, StoreError
from storage.store.kinds import RunKind, find_kind, get_kind
from storage.store.migrations import build_missing_tables, migrate_manifest, migrate_table
from storage.store.schemas import FORMAT_VERSION
from vpp_models.errors import BadInputError, MissingDataError, VppError

MANIFEST = "manifest.json"


@dataclass(frozen=True)
class Record:
    """A run's manifest and tables in memory. `kind.validate_manifest` gives a typed manifest."""

    manifest: dict[str, Any]
    tables: Mapping[str, pd.DataFrame]

    @property
    def kind(self) -> RunKind[Any]:
        """The registered kind that the manifest names."""
        return get_kind(self.manifest["kind"])

    def convert_to_arrow(self) -> dict[str, pa.Table]:
        """Convert each of the kind's tables to its schema. An empty table needs no columns."""
        schemas = self.kind.tables
        return {name: _convert_table(self.tables[name], schemas[name]) for name in schemas}

    def cast_tables(self) -> Record:
        """Cast the tables to their stored dtypes, so that a page drawn now equals a later one."""
        tables = {name: table.to_pandas() for name, table in self.convert_to_arrow().items()}
        return Record(self.manifest, tables)


def _convert_table(table: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    if len(table) == 0:
        return schema.empty_table().replace_schema_metadata(None)
    if set(table.columns) != set(schema.names):
        raise StoreError(
            f"the columns {list(table.columns)} are not those of the schema, {schema.names}"
        )
    return pa.Table.from_pandas(table, schema, preserve_index=False).replace_schema_metadata(None)


def parse_manifest(content: bytes, directory: str | Path) -> dict[str, Any]:
    """Verify, migrate and validate the `content` of the manifest in `directory`."""
    try:
        stored = json.loads(content)
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise BadInputError(f"{directory} is of format {version}; upgrade vpp-planner")
        verified = verify_checksum(stored)
        # Only a checksum distinguishes an unregistered kind from a corrupt name.
        kind = get_kind(stored["kind"]) if "checksum" in stored else find_kind(stored["kind"])
        if not kind:
            raise ValueError(f"kind: {stored['kind']!r} is unknown")
        manifest = migrate_manifest(verified)
        kind.validate_manifest(manifest)
    except VppError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        reason = f"the key {error} is missing" if isinstance(error, KeyError) else error
        raise CorruptionError(
            f"{directory}/{MANIFEST} is damaged ({reason}); restore it from a backup"
        ) from None
    return manifest


def read_manifest(directory: str | Path) -> dict[str, Any]:
    """Read the manifest in `directory`. Raise `CorruptionError` if it is corrupt or invalid."""
    return parse_manifest(FileStore(directory).read_file(MANIFEST), directory)


def read_verified_file(directory: str | Path, name: str, manifest: Mapping[str, Any]) -> bytes:
    """Read the file `name` in `directory`, and verify it against its checksum in `manifest`."""
    try:
        content = FileStore(directory).read_file(name)
    except MissingDataError:
        if name not in manifest["files"]:
            raise
        raise CorruptionError(f"{directory}/{name} is missing; restore it from a backup") from None
    if compute_checksum(content) != manifest["files"][name]:
        raise CorruptionError(f"{directory}/{name} has changed since it was stored; restore it")
    return content


def load_run(directory: str | Path, *table_names: str) -> Record:
    """Load the run in `directory`, with the tables in `table_names` or else all of them."""
    manifest = read_manifest(directory)
    names = table_names or get_kind(manifest["kind"]).tables
    missing_tables = build_missing_tables(manifest, names)
    tables = {}
    for name in names:
        if name in missing_tables:
            tables[name] = missing_tables[name]
            continue
        content = read_verified_file(directory, f"{name}.parquet", manifest)
        table = pyarrow.parquet.read_table(pa.BufferReader(content)).to_pandas()
        tables[name] = migrate_table(manifest, name, table)
    return Record(manifest, tables)
