"""Resolve a plant's series and signed positions as of an issue time."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from storage.config.reader import PlantFile
from storage.files import InputFile, find_files
from storage.series.positions import read_positions
from storage.series.series_as_of import KnownColumn, build_steps
from storage.series.series_tables import SeriesTables, read_overridden_series
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import LoadResult, compute_checksums, parse_files
from tasks.inputs.period import Day, Period, Week
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.markets.positions import Position
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.members import MEMBER_KEYS
from vpp_models.portfolio.outages import select_known_outages
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.series import (
    SeriesKey,
    find_series_keys,
    get_series_column,
    replace_series,
)
from vpp_models.series import Steps, require_steps, resample_to_periods

# Each scenario samples a member of these keys. A weekly plan also samples `MEMBER_KEYS`.
SAMPLED_KEYS = ("forecast_mw", "power_mw")
# These keys constrain the final state, so they are loaded beyond the horizon.
_LOOK_AHEAD_KEYS = ("availability", "must_run", "min_flow_m3s")
_LOOK_AHEAD = pd.Timedelta(days=7)
# A daily bid depends on the plans of its own and the previous week.
_LOOK_BACK = pd.Timedelta(days=15)


class SeriesQuery(NamedTuple):
    """A horizon and the as-of timestamp of a series query. `timestamp=None` applies no cutoff.

    If `requires_forecasts`, each of `SAMPLED_KEYS` must have a forecast for all of `horizon`.
    """

    horizon: Horizon
    timestamp: pd.Timestamp | None
    look_back: pd.Timedelta = pd.Timedelta(0)
    requires_forecasts: bool = False
    is_weekly_plan: bool = False

    @classmethod
    def from_period(cls, period: Period) -> SeriesQuery:
        """Build the query for `period` as of its issue time."""
        if isinstance(period, Day):
            return cls(period.horizon, period.issue_time, _LOOK_BACK, requires_forecasts=True)
        return cls(period.horizon, period.issue_time, is_weekly_plan=isinstance(period, Week))


def _parse_series(files: Sequence[InputFile], settings: PlantFile) -> SeriesTables:
    keys = {
        get_series_column(value): series_key.key
        for series_key, value in find_series_keys(settings).items()
    }
    first_override = len(files) - len(find_files(settings.data.series_overrides))
    return read_overridden_series(
        files[:first_override], files[first_override:], keys, settings.plant_parse_options
    )


def load_series_tables(settings: PlantFile) -> SeriesTables:
    """Load the columns that the plant file references from all series tables."""
    paths = (*settings.data.series, *settings.data.series_overrides)
    _, tables = parse_files(_parse_series, settings, paths)
    return tables


def build_key_steps(
    known: KnownColumn, series_key: SeriesKey, as_of: SeriesQuery, *, draws: bool = True
) -> Steps:
    """Build the steps of `series_key`. Without `draws`, an ensemble is reduced to its mean."""
    horizon = as_of.horizon
    since = horizon.start - as_of.look_back
    is_sampled = series_key.key in SAMPLED_KEYS
    until = horizon.end + _LOOK_AHEAD if series_key.key in _LOOK_AHEAD_KEYS else horizon.end
    values = known.pivot_by_member(horizon.start if is_sampled else since, until)
    try:
        return build_steps(known.column.name, values, since, keeps_members=draws)
    except ValueError:
        raise BadInputError(
            f"{known.column.file_names}: {known.column.name} has a value that is too large for "
            f"{series_key}; correct it"
        ) from None


def resolve_series(settings: PlantFile, plant: Plant, as_of: SeriesQuery) -> LoadResult[Plant]:
    """Return `plant`, which may be a sub-plant, with the outages and series known at `as_of`."""
    plant = select_known_outages(plant, as_of.timestamp)
    column_names = {
        series_key: name
        for series_key, name in find_series_keys(plant).items()
        if isinstance(name, str)
    }
    if not column_names:
        return LoadResult(plant, {})
    tables = load_series_tables(settings)
    known = {
        series_key: KnownColumn.from_column(tables.require(name, series_key), as_of.timestamp)
        for series_key, name in column_names.items()
    }
    for series_key, column in known.items():
        column.require_cover(as_of.horizon, series_key)
        if as_of.requires_forecasts and series_key.key in SAMPLED_KEYS:
            column.require_forecast(as_of.horizon, series_key)
        plant = apply_series_steps(
            column, plant, series_key, build_key_steps(column, series_key, as_of)
        )
    averaged = _find_averaged_ensembles(settings, plant, known, as_of)
    plant = replace_series(plant, averaged)
    _require_same_members(known, as_of.horizon)
    files = [file for column in known.values() for file in column.column.files]
    notices = [
        notice
        for series_key, column in known.items()
        for notice in _describe_series(column, series_key, as_of.horizon, series_key in averaged)
    ]
    return LoadResult(plant, compute_checksums(files), tuple(dict.fromkeys(notices)))


def _find_averaged_ensembles(
    settings: PlantFile, plant: Plant, known: dict[SeriesKey, KnownColumn], as_of: SeriesQuery
) -> dict[SeriesKey, Steps]:
    """Find the ensembles of `known` that no scenario samples, and return their means.

    A weekly plan samples inflow and availability if they have the members of the first such series,
    unless its scenarios are MILPs. A unit that is committed for the week has one availability.
    """
    ensembles = {
        series_key: steps
        for series_key, steps in find_series_keys(plant).items()
        if series_key in known and series_key.key not in SAMPLED_KEYS
        if isinstance(steps, Steps) and steps.members
    }
    is_sampling = ensembles and as_of.is_weekly_plan and plant.recourse.kind != "milp"
    is_daily = not (settings.is_committed_weekly or plant.heat_network)
    weekly_units = [] if is_daily else [unit.name for unit in plant.thermal]
    horizon = as_of.horizon
    labels = {
        series_key: list(known[series_key].pivot_by_member(horizon.start, horizon.end).columns)
        for series_key in ensembles
        if is_sampling and series_key.key in MEMBER_KEYS and series_key.asset not in weekly_units
    }
    first_labels = next(iter(labels.values()), [])
    return {
        series_key: steps.model_copy(update={"members": ()})
        for series_key, steps in ensembles.items()
        if labels.get(series_key) != first_labels
    }


def apply_series_steps(
    known: KnownColumn, plant: Plant, series_key: SeriesKey, steps: Steps
) -> Plant:
    """Set `series_key` of `plant` to `steps`. A validation error names the source file."""
    try:
        return replace_series(plant, {series_key: steps})
    except BadInputError as error:
        raise BadInputError(f"{known.column.file_names}: {error}") from None


def _require_same_members(known: dict[SeriesKey, KnownColumn], horizon: Horizon) -> None:
    members = {
        column.column.name: list(column.pivot_by_member(horizon.start, horizon.end).columns)
        for series_key, column in known.items()
        if series_key.key in SAMPLED_KEYS
    }
    ensembles = {name: labels for name, labels in members.items() if len(labels) > 1}
    if len(set(map(tuple, ensembles.values()))) > 1:
        raise BadInputError(
            f"the columns {', '.join(ensembles)} have different members, but each member must be "
            "the same weather in all of them; give them the same ones"
        )


def _describe_series(
    known: KnownColumn, series_key: SeriesKey, horizon: Horizon, is_averaged: bool
) -> Iterator[Notice]:
    """Yield notices for stale, forward-filled, averaged or deterministic values."""
    column = known.column
    source = f"the column {column.name!r} of {column.file_names}"
    yield from column.notices
    if stale_since := known.find_stale_time(horizon):
        text = (
            f"{series_key} looks stale: it HOLDS the value of {stale_since:%Y-%m-%d %H:%M} UTC "
            f"from {source}"
        )
        yield Notice(Code.STALE_SERIES, text)
    elif known.times[-1] < horizon.start:
        yield Notice(
            Code.SERIES_USED, f"{series_key} holds the last known value of {source} throughout"
        )
    is_ensemble = known.select_interval(horizon.start, horizon.end)["member"].nunique() > 1
    if is_ensemble and is_averaged:
        text = (
            f"{series_key} takes the MEAN of the members of {source}, so their spread is no part "
            "of the risk"
        )
        yield Notice(Code.PROXY, text)
    if series_key.key == "forecast_mw" and not is_ensemble:
        text = (
            f"{series_key} has no members, so it is taken as CERTAIN, and adds nothing to the risk"
        )
        yield Notice(Code.PROXY, text)


def load_signed_positions(
    settings: PlantFile, as_of: SeriesQuery
) -> LoadResult[tuple[Position, ...]]:
    """Load the positions known at `as_of` that deliver within its horizon."""
    if not settings.data.positions:
        return LoadResult((), {})
    table = read_positions(
        settings.data.positions, settings.plant_parse_options, settings.timezone, settings.zone
    )
    names = {each.name for each in (*settings.contract, *settings.position, *settings.ppa)}
    for position in table.select_positions(None):
        if position.name in names:
            raise BadInputError(
                f"{table.file.name}: the name {position.name!r} is used in the plant file too, so "
                "it would count twice; remove or rename one"
            )
    horizon = as_of.horizon
    positions = tuple(
        position
        for position in table.select_positions(as_of.timestamp)
        if not (position.end and position.end <= horizon.start)
        if not (position.start and position.start >= horizon.end)
    )
    return LoadResult(positions, compute_checksums([table.file]), table.notices)


def load_resolved_plant(settings: PlantFile, as_of: SeriesQuery) -> LoadResult[Plant]:
    """Return the configured plant with its series resolved and its signed positions added."""
    series = resolve_series(settings, settings.plant, as_of)
    signed = load_signed_positions(settings, as_of)
    plant = series.data.model_copy(update={"position": (*series.data.position, *signed.data)})
    notices = [*series.warnings, *signed.warnings, *_check_forecast_capacity(plant, as_of.horizon)]
    if settings.data.series and not find_series_keys(plant):
        text = "no key of the plant file names a column, so the tables of series are not used"
        notices.append(Notice(Code.UNUSED_OPTION, text))
    return LoadResult(plant, series.checksums | signed.checksums, tuple(notices))


def _check_forecast_capacity(plant: Plant, horizon: Horizon) -> Iterator[Notice]:
    for farm in plant.renewables:
        max_mw = (
            0 if farm.forecast_mw is None else resample_to_periods(farm.forecast_mw, horizon).max()
        )
        if max_mw > farm.capacity_mw * 1.001:
            text = (
                f"forecast_mw of {farm.name!r} reaches {max_mw:g}, above its {farm.capacity_mw:g} "
                "MW; it is used as given"
            )
            yield Notice(Code.CHECK_INPUT, text)


class SeriesInput(Input[Plant]):
    """The configured plant, with values from the series and position tables."""

    name = "series"
    step = "read series and positions"
    keys = ("series", "series_overrides", "positions")
    stored_tables = ("series",)

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        data = period.settings.data
        return bool(data.series or data.positions or find_series_keys(period.settings))

    def read(self, attempt: LoadAttempt) -> LoadResult[Plant]:
        return load_resolved_plant(attempt.settings, SeriesQuery.from_period(attempt.period))

    def tables(self, data: Plant, period: Period) -> dict[str, pd.DataFrame]:
        horizon = period.horizon
        parts = [
            pd.DataFrame(
                {
                    "asset": series_key.asset,
                    "key": series_key.key,
                    "column": require_steps(steps).column,
                    "time": horizon.times,
                    "value": resample_to_periods(steps, horizon),
                }
            )
            for series_key, steps in find_series_keys(data).items()
        ]
        return {"series": pd.concat(parts) if parts else pd.DataFrame()}

    def get_fingerprint_parts(self, data: Plant, period: Period) -> Iterable[object]:
        return []  # the plant input already fingerprints these values


SERIES = SeriesInput()
