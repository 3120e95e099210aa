"""Site wind speeds from files of any supported format, and ensemble completeness checks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from storage.files import InputFile, combine_read_errors
from storage.tables.parse_options import ParseOptions
from storage.tables.parse_summary import convert_to_unix_minutes, describe_parsing
from storage.weather.grib import read_grib
from storage.weather.grids import Site
from storage.weather.netcdf import NETCDF_MAGICS, read_netcdf
from storage.weather.wind_records import KEYS, NotWind, WindElsewhere, WindRecords
from storage.weather.wind_table import read_wind_table
from vpp_models.errors import BadInputError, MissingDataError
from vpp_models.notices import Code, Notice

MAX_WEATHER_STEP = pd.Timedelta(hours=6)
_AGREEMENT_M_PER_S = 0.02
SURFACE_M = 10
_MISSING_VALUE = "a missing value"


@dataclass(frozen=True)
class Wind:
    """Wind speeds from several files, with each file's records by file name.

    `speeds` has the key columns, `speed_m_per_s`, `source`, and any `problem` with the value.
    """

    speeds: pd.DataFrame
    files: Mapping[str, WindRecords]
    notes: tuple[Notice, ...]


def _read_file(
    file: InputFile, sites: Mapping[str, Site], parse_options: ParseOptions
) -> WindRecords:
    """Read the wind in `file`, detecting its format by content."""
    head = file.read_head()
    # A bulletin header may come first. The eighth byte is the edition, which no text has.
    start = head.find(b"GRIB", 0, 1024)
    if head.startswith(NETCDF_MAGICS):
        records = read_netcdf(file, list(sites.values()))
    elif start == 0 or (start > 0 and head[start + 7 : start + 8] in (b"\1", b"\2")):
        records = read_grib(file, list(sites.values()))
    else:
        return read_wind_table(file, list(sites), parse_options, list(sites.values()))
    rows = records.rows[records.rows["value"].notna()]
    available = rows[["component", "height_m"]].drop_duplicates().to_numpy()
    fields = [f"{component} at {height_m:g} m" for component, height_m in available]
    file.reading.text = describe_parsing(
        fields, "UTC", convert_to_unix_minutes(rows["time"]), unit="m/s"
    )
    return records


def _build_no_wind_error(records: WindRecords) -> BadInputError:
    """Build the error for a file with no usable wind, listing wind-related contents first."""
    if records.corruption:
        return BadInputError(records.corruption)
    contents = sorted(records.instead, key=lambda text: isinstance(text, NotWind))
    available = "; ".join(contents[:6]) or "no wind"
    return BadInputError(
        f"{records.source} holds {available}. "
        "Give u and v (such as 100u and 100v) of each member, for an area around the site"
    )


def _build_no_site_error(site: Site, files: Mapping[str, WindRecords]) -> BadInputError:
    """Build the error for `files` that have wind, but not at `site`."""
    contents = [text for records in files.values() for text in records.instead]
    available = "; ".join(text for text in contents if isinstance(text, WindElsewhere))
    return BadInputError(f"{next(iter(files))} has no wind at {site}: it holds {available}")


def read_wind(
    files: Sequence[InputFile], sites: Mapping[str, Site], parse_options: ParseOptions | None = None
) -> Wind:
    """Read the wind at `sites` from any mix of GRIB, NetCDF and tables.

    `sites` is keyed by farm name. A file found in a directory is skipped if it has no wind.
    """
    usable: dict[str, WindRecords] = {}
    errors = []
    for file in files:
        try:
            records = _read_file(file, sites, parse_options or ParseOptions())
            if records.rows.empty:
                raise _build_no_wind_error(records)
            usable[file.name] = records
        except BadInputError as error:
            if file.named:
                raise
            file.reading.text = ""
            errors.append(error)
    if not usable:
        if errors:
            raise combine_read_errors(errors)
        raise MissingDataError("the wind archive holds no files")
    parts = [records.rows.assign(source=name) for name, records in usable.items()]
    rows = pd.concat(parts, ignore_index=True)
    for site_index, site in enumerate(sites.values()):
        if not (rows["site"] == site_index).any():
            raise _build_no_site_error(site, usable)
    notes = [Notice(Code.FILE_SKIPPED, f"skipped: {error}") for error in errors]
    notes += [note for records in usable.values() for note in records.notes]
    return Wind(_compute_speeds(rows), usable, tuple(notes))


def _compute_speeds(rows: pd.DataFrame) -> pd.DataFrame:
    """Compute one speed per key, from u and v if both exist, and describe any `problem` with it."""
    rows = rows[rows["rank"] == rows.groupby(KEYS, dropna=False)["rank"].transform("min")]
    rows = rows.assign(key=rows.groupby(KEYS, dropna=False).ngroup())
    values = rows.groupby(["key", "component"])["value"]
    components = values.first().unstack().reindex(columns=["u", "v", "speed"])
    conflicts = (values.max() - values.min() > _AGREEMENT_M_PER_S).groupby("key").any()
    speeds = rows.drop_duplicates("key").set_index("key").sort_index()[[*KEYS, "source"]]
    speeds["speed_m_per_s"] = pd.Series(np.hypot(components["u"], components["v"])).fillna(
        components["speed"]
    )
    unknown = speeds["speed_m_per_s"].isna()
    rows_by_problem = {
        "two values that disagree": conflicts,
        "u but no v": unknown & components["u"].notna(),
        "v but no u": unknown & components["v"].notna(),
        _MISSING_VALUE: unknown,
    }
    speeds["problem"] = np.select(list(rows_by_problem.values()), list(rows_by_problem), "")
    return speeds.reset_index(drop=True)


def filter_ensemble_heights(speeds: pd.DataFrame) -> pd.DataFrame:
    """Drop the heights that have one member, if any other height has several."""
    members = speeds.groupby("height_m")["member"].transform("nunique")
    return speeds[members > 1] if (members > 1).any() else speeds


def _validate_values(speeds: pd.DataFrame) -> None:
    invalid_rows = speeds[speeds["problem"] != ""]
    if len(invalid_rows):
        row = invalid_rows.iloc[0]
        raise BadInputError(
            f"{row['source']} has {row['problem']} at {row['height_m']:g} m for member "
            f"{row['member']} at {row['time']:%Y-%m-%d %H:%M} UTC; give one u and one v for each"
        )


def require_complete_run(speeds: pd.DataFrame) -> None:
    """Raise if a run, at one site and height, has an invalid value or lacks a member or a step."""
    _validate_values(speeds)
    times = pd.DatetimeIndex(speeds["time"].unique()).sort_values()
    gap = _describe_missing_member(speeds, times) or _describe_missing_step(times)
    if gap:
        first = speeds.iloc[0]
        raise MissingDataError(
            f"{first['source']}, at {first['height_m']:g} m: {gap}; download it again"
        )


def _describe_missing_member(speeds: pd.DataFrame, times: pd.DatetimeIndex) -> str | None:
    """Describe a member that is missing entirely or at one of `times`; None if there is none."""
    members = np.unique(speeds["member"])
    absent = sorted(set(range(members[0], members[-1])) - set(members.tolist()))
    if absent:
        return f"member {', '.join(map(str, absent[:10]))} is missing"
    if len(speeds) < len(members) * len(times):
        member = speeds.groupby("member").size().idxmin()
        member_times = pd.DatetimeIndex(speeds.loc[speeds["member"] == member, "time"])
        time = times.difference(member_times)[0]
        return f"member {member} is missing the step at {time:%Y-%m-%d %H:%M} UTC"
    return None


def _describe_missing_step(times: pd.DatetimeIndex) -> str | None:
    """Describe the first missing step in `times`; None if there is none."""
    # Steps may lengthen with lead time, but never shorten again.
    steps = np.diff(times.tz_localize(None))
    shortest_later = np.minimum.accumulate(steps[::-1])[::-1]
    gaps = (steps > shortest_later) | (
        (steps > MAX_WEATHER_STEP) & (steps <= MAX_WEATHER_STEP).any()
    )
    if not gaps.any():
        return None
    first_gap = int(gaps.argmax())
    before = times[first_gap]
    after = times[first_gap + 1]
    return f"a step is missing between {before:%Y-%m-%d %H:%M} and {after:%Y-%m-%d %H:%M} UTC"


def check_member_count(wind: Wind, speeds: pd.DataFrame) -> list[Notice]:
    """Return warnings for fewer members than declared, or for a corrupt file.

    Raises `BadInputError` if both apply, or if a file is corrupt and no size is declared.
    """
    files = [wind.files[name] for name in speeds["source"].unique()]
    member_count = speeds["member"].nunique()
    declared = max(file.declared_members for file in files)
    corruption_errors = [file.corruption for file in files if file.corruption]
    if corruption_errors and (member_count < declared or not declared):
        raise BadInputError(corruption_errors[0])
    if member_count < declared:
        return [
            Notice(
                Code.MEMBERS_MISSING,
                f"the ensemble has {member_count} of the {declared} members that its headers "
                "declare",
            )
        ]
    return [
        Notice(Code.FILE_DAMAGED, f"all required members and steps are complete, but {text}")
        for text in corruption_errors
    ]


def check_wind_height(speeds: pd.DataFrame, needed_m: float, consumer: str) -> list[Notice]:
    """Return a warning if near-surface wind is extrapolated far up to `needed_m` for `consumer`."""
    height_m = speeds["height_m"].iloc[0]
    if height_m > SURFACE_M or needed_m < 2 * height_m:
        return []
    text = (
        f"{speeds['source'].iloc[0]} gives {consumer} only wind at {height_m:g} m, which is "
        f"SCALED UP to {needed_m:g} m by a fixed shear; output may be far off, most of all at night"
    )
    return [Notice(Code.SURFACE_WIND, text)]


def select_wind_run(
    wind: Wind, run: pd.Timestamp | None = None
) -> tuple[pd.DataFrame, list[Notice]]:
    """Select and validate `run`, by default the newest. Return its rows and notices."""
    for records in wind.files.values():
        if records.corruption:
            raise BadInputError(records.corruption)
    runs = wind.speeds["run"].drop_duplicates().sort_values(na_position="first")
    listed = ", ".join(
        "undated" if pd.isna(start) else f"{start:%Y-%m-%dT%H:%MZ}" for start in runs
    )
    if run is not None and not (runs == run).any():
        raise MissingDataError(f"the files hold no run of {run:%Y-%m-%dT%H:%MZ}, only: {listed}")
    selected_run = runs.iloc[-1] if run is None else run
    speeds = (
        wind.speeds if pd.isna(selected_run) else wind.speeds[wind.speeds["run"] == selected_run]
    )
    notes = list(wind.notes)
    heights_m = set(speeds["height_m"])
    speeds = filter_ensemble_heights(speeds)
    for height_m in sorted(heights_m - set(speeds["height_m"])):
        text = f"only one member has wind at {height_m:g} m, so that height is left out"
        notes.append(Notice(Code.MEMBERS_MISSING, text))
    is_history = pd.isna(selected_run) and speeds["member"].nunique() == 1
    has_value = speeds["problem"] != _MISSING_VALUE
    if is_history and has_value.any():
        speeds = speeds[has_value]
        _validate_values(speeds)
        if gap := _describe_missing_step(pd.DatetimeIndex(speeds["time"].unique()).sort_values()):
            notes.append(Notice(Code.SHORT_HISTORY, f"the history has gaps: {gap}"))
    else:
        for _, at_height in speeds.groupby("height_m"):
            require_complete_run(at_height)
    notes += check_member_count(wind, speeds)
    if len(runs) > 1 and run is None:
        notes.append(
            Notice(
                Code.SEVERAL_RUNS,
                f"the files hold several runs ({listed}); this is the newest. See --run",
            )
        )
    return speeds.sort_values(["member", "time", "height_m"]), notes
