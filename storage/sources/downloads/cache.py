"""Checksummed download cache. SQLite commits each entry atomically, even on a process kill."""

import hashlib
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from vpp_models.errors import BadInputError

FORMAT_VERSION = 1
_LOCK_TIMEOUT_S = 60


class Version(NamedTuple):
    """One version of a correctable download, with the first and last time it was served."""

    name: str
    content: bytes
    first_seen: pd.Timestamp
    last_seen: pd.Timestamp


class Cache:
    """Key-value cache of downloads, in one SQLite file in `directory`."""

    def __init__(self, directory: Path) -> None:
        self._path = directory / "downloads.sqlite"
        with self._connect() as database:
            if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT_VERSION:
                raise BadInputError(f"{self._path} is of a newer format; upgrade vpp-planner")
            database.execute(
                "CREATE TABLE IF NOT EXISTS entries "
                "(key TEXT PRIMARY KEY, name TEXT, sha256 TEXT, content BLOB)"
            )
            database.execute(
                "CREATE TABLE IF NOT EXISTS versions (key TEXT, number INTEGER, name TEXT, "
                "sha256 TEXT, content BLOB, first_seen TEXT, last_seen TEXT, "
                "PRIMARY KEY (key, number))"
            )
            database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")

    @contextmanager
    def _connect(self) -> Iterator[sqlite3.Connection]:
        """Open a connection and commit its transaction if the block exits without an error."""
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            database = sqlite3.connect(self._path, timeout=_LOCK_TIMEOUT_S)
            with closing(database), database:
                yield database
        except (sqlite3.Error, OSError) as error:
            raise BadInputError(
                f"the download cache {self._path} cannot be used ({error}); "
                "free space, delete it, or set VPP_CACHE_DIR"
            ) from error

    def get(self, key: str) -> tuple[str, bytes] | None:
        """Return the entry's name and content; None if it is missing or fails its checksum."""
        with self._connect() as database:
            query = "SELECT name, sha256, content FROM entries WHERE key = ?"
            row = database.execute(query, (key,)).fetchone()
        if row is None:
            return None
        name, checksum, content = row
        if hashlib.sha256(content).hexdigest() != checksum:
            return None
        return name, content

    def put(self, key: str, name: str, content: bytes) -> None:
        """Insert or replace the entry `key`."""
        entry = (key, name, hashlib.sha256(content).hexdigest(), content)
        with self._connect() as database:
            database.execute("INSERT OR REPLACE INTO entries VALUES (?, ?, ?, ?)", entry)

    def delete_entry(self, key: str) -> None:
        """Delete the entry `key` if it exists."""
        with self._connect() as database:
            database.execute("DELETE FROM entries WHERE key = ?", (key,))

    def list_versions(self, key: str) -> list[Version]:
        """Return the versions of `key` that match their checksums, oldest first."""
        with self._connect() as database:
            query = (
                "SELECT name, sha256, content, first_seen, last_seen FROM versions "
                "WHERE key = ? ORDER BY number"
            )
            rows = database.execute(query, (key,)).fetchall()
        return [
            Version(name, content, pd.Timestamp(first_seen), pd.Timestamp(last_seen))
            for name, checksum, content, first_seen, last_seen in rows
            if hashlib.sha256(content).hexdigest() == checksum
        ]

    def record_version(self, key: str, name: str, content: bytes) -> None:
        """Append `content` as a new version, or update `last_seen` if it equals the latest."""
        checksum = hashlib.sha256(content).hexdigest()
        # Always the real time: the cache outlives a simulated clock, and real runs trust it.
        now = pd.Timestamp.now("UTC").isoformat()
        with self._connect() as database:
            database.execute("BEGIN IMMEDIATE")  # two runs may record the same correction
            query = (
                "SELECT number, sha256, first_seen FROM versions WHERE key = ? ORDER BY number DESC"
            )
            last = database.execute(query, (key,)).fetchone()
            number, last_checksum, first_seen = last or (0, None, now)
            if checksum != last_checksum:
                number += 1
                first_seen = now
            row = (key, number, name, checksum, content, first_seen, now)
            database.execute("INSERT OR REPLACE INTO versions VALUES (?, ?, ?, ?, ?, ?, ?)", row)
