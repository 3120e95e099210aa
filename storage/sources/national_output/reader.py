"""Read published national output from OMIE reports and tables, and query it by issue time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from storage.clock import get_measurement_known_at, get_scheduled_output_known_at
from storage.files import InputFile
from storage.series.point_in_time import select_known, select_latest
from storage.series.series_tables import SeriesColumn, read_series
from storage.sources.national_output.omie import (
    MatchedDay,
    is_technology_report,
    read_technology_report,
)
from storage.sources.prices.records import convert_epoch_minutes, get_day_start_minute
from storage.tables.parse_options import ParseOptions
from vpp_models.errors import BadInputError
from vpp_models.notices import Code, Notice

WIND_MW = "wind_mw"
SOLAR_MW = "solar_mw"
_MIN_MW = -500  # PV self-consumption at night can appear as negative output
_MAX_MW = 150_000
_MIN_WIND_PEAK_MW = 200  # a lower peak means that the table is in GW, or of one farm
_TOLERANCE_MW = 0.5
_HOUR = pd.Timedelta(hours=1)


@dataclass(frozen=True)
class PublishedOutput:
    """All published values in a set of files.

    `rows` has `name` (`WIND_MW` or `SOLAR_MW`), `time`, `known_at`, `value` and `source`.
    """

    rows: pd.DataFrame
    notices: tuple[Notice, ...]

    def select_known_hours(
        self, name: str, hours: pd.DatetimeIndex, issue_time: pd.Timestamp
    ) -> pd.DataFrame:
        """Return the latest version of each of `hours` published by `issue_time`.

        The result is indexed by hour, with the mean `value`, `known_at` and `source`.
        """
        rows = self.rows[self.rows["name"] == name]
        rows = select_known(rows, issue_time)
        rows = rows.assign(hour=rows["time"].dt.floor("h"))
        rows = rows[rows["hour"].isin(hours)].sort_values("known_at", kind="stable")
        _reject_conflicts(rows)
        latest = select_latest(rows, issue_time).drop_duplicates("time", keep="last")
        return latest.groupby("hour").agg(
            value=("value", "mean"), known_at=("known_at", "max"), source=("source", "last")
        )


def _reject_conflicts(rows: pd.DataFrame) -> None:
    values = rows.groupby(["time", "known_at"])["value"]
    conflicts = rows[values.transform("max") - values.transform("min") > _TOLERANCE_MW]
    if len(conflicts):
        first, second = conflicts.sort_values(["time", "known_at"]).to_dict("records")[:2]
        raise BadInputError(
            f"{first['source']} and {second['source']} disagree on {first['name']} at "
            f"{first['time']:%Y-%m-%d %H:%M} UTC; keep one"
        )


def _build_report_rows(days: Sequence[tuple[str, MatchedDay]]) -> list[pd.DataFrame]:
    """Convert (file name, OMIE day) pairs to rows, one frame per technology."""
    areas = {matched.is_iberian: source for source, matched in days}
    if len(areas) > 1:
        raise BadInputError(
            f"{areas[True]} is for all of Iberia, but {areas[False]} is not; give Spain's reports"
        )
    hours = [len(matched.wind_mw) for _, matched in days]
    minutes = [
        get_day_start_minute(each.day) + 60 * np.arange(len(each.wind_mw)) for _, each in days
    ]
    issued = pd.DatetimeIndex([get_scheduled_output_known_at(matched.day) for _, matched in days])
    rows = pd.DataFrame(
        {
            "time": convert_epoch_minutes(np.concatenate(minutes)),
            "known_at": issued.repeat(hours),
            "source": np.repeat([source for source, _ in days], hours),
        }
    )
    return [
        rows.assign(name=WIND_MW, value=np.concatenate([each.wind_mw for _, each in days])),
        rows.assign(name=SOLAR_MW, value=np.concatenate([each.solar_mw for _, each in days])),
    ]


def _require_national_mw(column: SeriesColumn) -> None:
    rows = column.rows
    label = f"{column.file_names}: {column.name}"
    if (rows["member"] != "").any():
        raise BadInputError(f"{label} has members, but published output has one value per time")
    out_of_range = rows[~rows["value"].between(_MIN_MW, _MAX_MW)]
    if len(out_of_range):
        raise BadInputError(
            f"{label} is {out_of_range['value'].iloc[0]:g} at "
            f"{out_of_range['time'].iloc[0]:%Y-%m-%d %H:%M} UTC, which is not from 0 to "
            f"{_MAX_MW:,} MW; check it and its unit"
        )
    if column.name == WIND_MW and rows["value"].max() < _MIN_WIND_PEAK_MW:
        raise BadInputError(
            f"{label} never passes {rows['value'].max():g}; give all of Spain's output, in MW"
        )
    if pd.DatetimeIndex(rows["time"].unique()).sort_values().diff().min() > _HOUR:
        raise BadInputError(f"{label} has times over an hour apart; give hourly or finer means")


def _read_table_rows(
    file: InputFile, parse_options: ParseOptions
) -> tuple[list[pd.DataFrame], list[Notice]]:
    """Read a table's rows. A row without `issued` is a measurement, known when its hour ends."""
    tables = read_series([file], [WIND_MW, SOLAR_MW], parse_options)
    if not tables.columns:
        raise BadInputError(
            f"{file.name} has the columns {', '.join(tables.names_by_file[file.name])}, but "
            f"national_output needs time, {WIND_MW} and {SOLAR_MW}"
        )
    parts = []
    notices: list[Notice] = []
    for name, column in tables.columns.items():
        _require_national_mw(column)
        rows = column.rows
        measured_at = pd.Series(get_measurement_known_at(rows["time"].dt.floor("h")), rows.index)
        issued = rows["issued"].where(rows["issued"].notna(), measured_at)
        value_mw = rows["value"].clip(lower=0)
        parts.append(
            rows[["time"]].assign(known_at=issued, source=file.name, name=name, value=value_mw)
        )
        notices += column.notices
    return parts, notices


def read_national_output(
    files: Sequence[InputFile], parse_options: ParseOptions
) -> PublishedOutput:
    """Read `files`. An invalid file found in a directory is skipped with a notice."""
    days: list[tuple[str, MatchedDay]] = []
    parts: list[pd.DataFrame] = []
    notices: list[Notice] = []
    errors = []
    for file in files:
        try:
            if is_technology_report(file):
                days += [(file.name, matched) for matched in read_technology_report(file)]
            else:
                table_parts, table_notices = _read_table_rows(file, parse_options)
                parts += table_parts
                notices += table_notices
        except BadInputError as error:
            if file.named:
                raise
            errors.append(error)
    if days:
        parts += _build_report_rows(days)
    if not parts:
        raise errors[0] if errors else BadInputError("national_output holds no files")
    notices += [Notice(Code.FILE_SKIPPED, f"skipped: {error}") for error in errors]
    rows = pd.concat(parts, ignore_index=True)
    for time_column in ("time", "known_at"):
        rows[time_column] = pd.to_datetime(rows[time_column], utc=True).dt.as_unit("us")
    return PublishedOutput(rows, tuple(dict.fromkeys(notices)))
