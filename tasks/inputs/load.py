"""Load results with provenance, and a parse cache shared by the weeks of a backfill."""

import threading
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from storage.config.reader import PlantFile
from storage.files import InputFile, find_files
from vpp_models.notices import Notice

type Parser[Data] = Callable[[Sequence[InputFile], PlantFile], Data]

_PARSE_CACHE_SIZE = 16
_PARSE_LOCK = threading.Lock()


@dataclass(frozen=True)
class LoadResult[Data]:
    """Loaded data, with the checksums of its source files and its notices."""

    data: Data
    checksums: dict[str, str]
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True)
class DownloadResult:
    """Downloaded files and their notices."""

    files: Sequence[InputFile] = ()
    warnings: Sequence[Notice] = ()


def compute_checksums(
    files: Iterable[InputFile], used: Collection[str] | None = None
) -> dict[str, str]:
    """Return the SHA-256 of each file by name, restricted to the names in `used` if given."""
    return {file.name: file.sha256() for file in files if used is None or file.name in used}


def parse_files[Data](
    parser: Parser[Data],
    settings: PlantFile,
    paths: Sequence[Path],
    downloaded: Sequence[InputFile] = (),
) -> tuple[Sequence[InputFile], Data]:
    """Parse the files at `paths`, or `downloaded` if there are none. Return the files and data.

    The result for local files is cached until a file's size or modification time changes.
    """
    if not paths:
        return downloaded, parser(downloaded, settings)
    with _PARSE_LOCK:
        return _parse_local(parser, settings, tuple(paths), _stat_files(paths))


def _stat_files(paths: Sequence[Path]) -> tuple[tuple[Path, int, int], ...]:
    file_stats = []
    for path in paths:
        for file in filter(Path.is_file, (path, *path.rglob("*"))):
            status = file.stat()
            file_stats.append((file, status.st_size, status.st_mtime_ns))
    return tuple(file_stats)


@lru_cache(maxsize=_PARSE_CACHE_SIZE)
def _parse_local(
    parser: Parser[Any], settings: PlantFile, paths: tuple[Path, ...], _file_stats: object
) -> tuple[list[InputFile], Any]:
    files = find_files(paths)
    return files, parser(files, settings)
