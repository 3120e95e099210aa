"""Extraction of site solar radiation from GRIB ensembles."""

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

import cfgrib
import pandas as pd

from storage.files import InputFile
from storage.weather.grib import (
    SiteSampler,
    identify_radiation,
    is_accumulated_from_start,
    is_synthetic,
    scan_grib,
)
from storage.weather.grids import Site
from vpp_models.errors import BadInputError


class AccumulatedRadiation(NamedTuple):
    """Surface solar radiation of an ensemble, accumulated from the start of each run.

    `rows` has site, run, member, time, source and `j_per_m2`.
    """

    rows: pd.DataFrame
    synthetic: bool
    credits: frozenset[str]


class _RadiationReader(SiteSampler):
    """Accumulator of one file's `ssrd` records."""

    def __init__(self, name: str, sites: Sequence[Site]) -> None:
        super().__init__(name, sites)
        self.rows: list[tuple[int, datetime, int, datetime, str, float]] = []
        self.synthetic = False
        self.from_ecmwf = False

    def add(self, message: cfgrib.Message) -> None:
        field = identify_radiation(message)
        if isinstance(field, str):
            return
        if not is_accumulated_from_start(message):
            raise BadInputError(f"{self.name}: ssrd must be accumulated from the run's start")
        self.synthetic |= is_synthetic(message)
        self.from_ecmwf |= message["centre"] == "ecmf"
        for site, j_per_m2 in self.values(message).items():
            self.rows.append((site, field.run, field.member, field.time, self.name, j_per_m2))


def read_accumulated_radiation(
    files: Sequence[InputFile], sites: Sequence[Site]
) -> AccumulatedRadiation:
    """Read every complete `ssrd` message at `sites` from the GRIB files among `files`."""
    readers = []
    for file in files:
        if b"GRIB" in file.read_head(1024):
            reader = _RadiationReader(file.name, sites)
            scan_grib(file, reader.add)
            readers.append(reader)
    rows = [row for reader in readers for row in reader.rows]
    from_ecmwf = any(reader.from_ecmwf for reader in readers)
    return AccumulatedRadiation(
        pd.DataFrame(rows, columns=["site", "run", "member", "time", "source", "j_per_m2"]),
        synthetic=any(reader.synthetic for reader in readers),
        credits=frozenset(["ECMWF"] if from_ecmwf else []),
    )
