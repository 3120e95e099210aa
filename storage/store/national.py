"""Store a plant's national weather indices, in one file for each weather run."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from storage.clock import get_weather_run_known_at, is_known
from storage.store.runs import RunStore
from storage.weather.national import Indices
from vpp_models.errors import MissingDataError
from vpp_models.notices import Code, Notice

# Increment it also when the indices are redefined, since that invalidates a calibration.
FORMAT_VERSION = 1
_DIRECTORY = "national"
_RUN_FORMAT = "%Y%m%dT%H%MZ"
_FILE_NAME = re.compile(r"(?P<run>\d{8}T\d{4}Z)(?P<kind>-.+)\.parquet")
_SCHEMA = pa.schema(
    {
        "member": pa.int64(),
        "time": pa.timestamp("us", "UTC"),
        "wind_index": pa.float64(),
        "solar_index": pa.float64(),
    }
)


class _InvalidFileError(Exception):
    """A stored file is corrupt, or has another format version."""


def _get_file_suffix(indices: Indices) -> str:
    """Return the file name's suffix. Indices with different suffixes cannot share a calibration."""
    return f"-{indices.height_m:g}m{'-synthetic' if indices.synthetic else ''}"


def _encode(indices: Indices) -> bytes:
    columns = [
        np.repeat(indices.members, len(indices.hours)),
        np.tile(indices.hours.as_unit("us").asi8, len(indices.members)),
        indices.wind.ravel(),
        indices.solar.ravel(),
    ]
    metadata = {"format_version": str(FORMAT_VERSION), "run": f"{indices.run:{_RUN_FORMAT}}"}
    table = pa.table(columns, schema=_SCHEMA.with_metadata(metadata))
    buffer = io.BytesIO()
    pyarrow.parquet.write_table(table, buffer, compression="zstd", write_page_checksum=True)
    return buffer.getvalue()


def _decode(content: bytes, run: pd.Timestamp, template: Indices) -> Indices:
    """Parse the `content` of a file whose name has `run` and the suffix of `template`."""
    try:
        file = pyarrow.parquet.ParquetFile(
            pa.BufferReader(content), page_checksum_verification=True
        )
        metadata = file.schema_arrow.metadata or {}
        version = int(metadata[b"format_version"])
        if version != FORMAT_VERSION:
            raise _InvalidFileError(
                f"is of format {version}, and this release reads {FORMAT_VERSION}"
            )
        if metadata[b"run"].decode() != f"{run:{_RUN_FORMAT}}":
            raise _InvalidFileError("holds another run than its name says")
        table = file.read(use_threads=False)
        members = np.unique(table["member"].to_numpy())
        times, wind, solar = (
            table[name].to_numpy().reshape(len(members), -1) for name in _SCHEMA.names[1:]
        )
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise _InvalidFileError(f"is damaged ({' '.join(str(error).split())})") from None
    are_shares = all(((index >= 0) & (index <= 1)).all() for index in (wind, solar))
    if not (are_shares and (times == times[0]).all()):
        raise _InvalidFileError("is damaged (its rows are not a share for each member and hour)")
    hours = pd.DatetimeIndex(times[0], tz="UTC")
    return Indices(
        run, tuple(members.tolist()), hours, wind, solar, template.height_m, template.synthetic
    )


def save_indices(store: RunStore, plant: str, indices: Indices) -> None:
    """Save `indices`, unless the store has a valid file of that run with more hours."""
    name = f"{indices.run:{_RUN_FORMAT}}{_get_file_suffix(indices)}.parquet"
    content = _encode(indices)
    if path := store.list_plant_files(plant, _DIRECTORY).get(name):
        with suppress(_InvalidFileError, MissingDataError):
            stored_content = store.read_file(path)
            stored_hours = _decode(stored_content, indices.run, indices).hours
            if stored_content == content or len(stored_hours) > len(indices.hours):
                return
    store.put_plant_file(plant, _DIRECTORY, name, content)


def _list_matching_files(
    store: RunStore, plant: str, template: Indices
) -> Iterator[tuple[pd.Timestamp, str]]:
    """Yield the run start and path of each file with the suffix of `template`, oldest first."""
    for name, path in store.list_plant_files(plant, _DIRECTORY).items():
        match = _FILE_NAME.fullmatch(name)
        if match and match["kind"] == _get_file_suffix(template):
            with suppress(ValueError):  # an invalid date: a foreign file
                yield pd.Timestamp(match["run"]), path


def load_saved_indices(
    store: RunStore, plant: str, current: Indices, since: pd.Timestamp, issue_time: pd.Timestamp
) -> tuple[list[Indices], list[Notice]]:
    """Load the other runs that match `current`, from `since`, known by `issue_time`."""
    loaded = []
    notices = []
    for run, path in _list_matching_files(store, plant, current):
        if (
            run < since
            or run == current.run
            or not is_known(get_weather_run_known_at(run), issue_time)
        ):
            continue
        try:
            loaded.append(_decode(store.read_file(path), run, current))
        except _InvalidFileError as error:
            text = f"skipped: {store.location}/{path} {error}; delete it"
            notices.append(Notice(Code.FILE_SKIPPED, text))
    return loaded, notices
