"""Read and write scenario files: a row per scenario and period, in CSV, Parquet or xlsx."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from storage.atomic import replace_atomically
from storage.files import MEGABYTE, InputFile
from storage.sources.prices.selection import PRICE_IN_ANY_UNIT
from storage.tables.numbers import require_numbers
from storage.tables.parse_options import ParseOptions
from storage.tables.table import Layout, Table, has_column, normalize_name, read_table
from storage.tables.time_names import has_time
from storage.tables.times import read_times
from storage.tables.units import PRICE, find_unit, require_named_unit
from vpp_models.assets.load import Demand
from vpp_models.assets.pv import PvFarm
from vpp_models.assets.wind import WindFarm
from vpp_models.base import Floats, Ints
from vpp_models.errors import BadInputError
from vpp_models.horizon import Horizon
from vpp_models.notices import Code, Notice
from vpp_models.portfolio.plant import Plant
from vpp_models.scenario_set import Scenarios

Farm = WindFarm | PvFarm
MAX_SCENARIO_BYTES = 1000 * MEGABYTE
MAX_PERIODS = 1500
_MAX_ABS_VALUE = 1e6
_PROBABILITY_TOLERANCE = 1e-4  # rounding error of thirds written with four decimals
_SUM_TOLERANCE_MW = 0.1
_CAPACITY_MARGIN = 1.001


def _group_assets_by_total(plant: Plant) -> dict[str, Sequence[Farm | Demand]]:
    """Group the uncertain assets without a user forecast by the column of their total."""
    return {
        "wind_mw": [farm for farm in plant.wind if farm.forecast_mw is None],
        "pv_mw": [farm for farm in plant.pv if farm.forecast_mw is None],
        "load_mw": [load for load in plant.load if load.uncertainty],
        "heat_mw": [network for network in plant.heat_network if network.uncertainty],
    }


def _get_asset_columns(total: str, assets: Sequence[Farm | Demand]) -> list[str]:
    """Return a column name per asset: `wind_mw_<name>`, or `wind_mw_<index>` if names collide."""
    names = [normalize_name(asset.name) for asset in assets]
    if len(set(names)) < len(names) or not all(names):
        names = [str(index + 1) for index in range(len(assets))]
    return [f"{total}_{name}" for name in names]


def read_scenarios(
    path: Path, plant: Plant, parse_options: ParseOptions | None = None
) -> tuple[Scenarios, list[Notice]]:
    """Read the scenarios at `path`, and return them with parsing notices."""
    parse_options = parse_options or ParseOptions()
    option = parse_options.get_file_options(str(path)).column
    price_pattern = normalize_name(option) if option else PRICE_IN_ANY_UNIT
    layout = Layout(
        lambda names: "scenario" in names and has_time(names) and has_column(names, price_pattern),
        "a scenario file needs the columns scenario, time, price_eur_per_mwh and wind_mw",
        MAX_SCENARIO_BYTES,
    )
    table = read_table(InputFile.from_path(path), layout, parse_options)
    table.raise_first_error(table.get_overlong_errors())
    labels = table.cells["scenario"]
    table.raise_for_rows(labels.isna() | (labels == ""), "scenario is empty; fill it in")
    times = read_times(table, parse_options, labels)
    table.raise_first_error(times.problems)
    scenario, names = _factorize_scenarios(labels)
    period, timestamps = pd.factorize(times.utc, sort=True)
    horizon = _infer_horizon(table, pd.DatetimeIndex(timestamps))
    flat_indices = scenario * horizon.periods + period  # each row's index in the flattened grid
    _require_complete_grid(table, flat_indices, names, horizon)

    price_column = table.column(price_pattern) or ""
    numbers = _read_values(table, price_column, plant, parse_options)
    grids = {}
    for name in numbers.columns:
        grids[name] = np.empty((len(names), horizon.periods))
        grids[name].ravel()[flat_indices] = numbers[name]

    available_mw: dict[str, Floats] = {}
    notices = list(times.notes)
    for total, assets in _group_assets_by_total(plant).items():
        by_asset_mw, asset_notices = _extract_asset_power(table, grids, total, assets)
        available_mw |= by_asset_mw
        notices += asset_notices
    for farm in plant.renewables:
        if farm.forecast_mw is None and farm.availability != 1:
            text = (
                f"{table.name} gives the power that is available to {farm.name!r}, so its "
                "availability is NOT applied again"
            )
            notices.append(Notice(Code.CHECK_INPUT, text))
    if table.is_synthetic:
        notices.append(Notice(Code.SYNTHETIC, f"{table.name} is SYNTHETIC"))
    _reject_misnamed_probability(table)
    probability = None
    if "probability" in grids:
        probability = _extract_probabilities(table, grids["probability"], names)
    return Scenarios(horizon, grids[price_column], available_mw, probability), notices


def _read_values(
    table: Table, price_column: str, plant: Plant, parse_options: ParseOptions
) -> pd.DataFrame:
    """Read and range-check the price column and any power and probability columns."""
    power_columns = [
        name
        for total, assets in _group_assets_by_total(plant).items()
        for name in (total, *_get_asset_columns(total, assets))
    ]
    optional = [name for name in (*power_columns, "probability") if name in table.cells]
    numbers = require_numbers(table, [price_column, *optional], parse_options)
    price_unit = find_unit(table, price_column, PRICE, parse_options)
    numbers[price_column] = price_unit.convert(numbers[price_column])
    for name in numbers.columns.intersection(list(_group_assets_by_total(plant))):
        require_named_unit(table, name, "MW")
    for name in numbers.columns:
        lower_bound = -_MAX_ABS_VALUE if name == price_column else 0
        reason = f"{name} is outside {lower_bound:,.0f} to {_MAX_ABS_VALUE:,.0f}; correct it"
        table.raise_for_rows(~numbers[name].between(lower_bound, _MAX_ABS_VALUE), reason)
    return numbers


def _reject_misnamed_probability(table: Table) -> None:
    """Raise for a column that looks like weights and would otherwise be silently ignored."""
    for name in table.cells.columns:
        if name != "probability" and name.startswith(("prob", "weight")):
            raise BadInputError(f"{table.name}: the column {name} is unknown; name it probability")


def _factorize_scenarios(labels: pd.Series[str]) -> tuple[Ints, list[str]]:
    """Return each row's scenario index, and the scenario names.

    Indices follow the sorted names, so row order cannot change a result.
    """
    codes, distinct = pd.factorize(labels)
    names = pd.Series([str(label) for label in distinct])
    numbers = pd.to_numeric(names, errors="coerce")
    ranks, ordered = pd.factorize(numbers if numbers.notna().all() else names, sort=True)
    return np.asarray(ranks[codes], dtype=np.int64), [str(name) for name in ordered]


def _infer_horizon(table: Table, timestamps: pd.DatetimeIndex) -> Horizon:
    """Build the horizon whose periods start at `timestamps`, which are sorted and distinct."""
    steps = timestamps[1:] - timestamps[:-1]
    step = steps.min() if len(steps) else pd.Timedelta(hours=1)
    if (steps != step).any():
        index = int(np.argmax(steps != step))
        raise BadInputError(
            f"{table.name}: periods are {step.total_seconds() / 60:g} minutes long, but there is "
            f"none between {timestamps[index]} and {timestamps[index + 1]}; give evenly "
            "spaced times"
        )
    if len(timestamps) > MAX_PERIODS:
        raise BadInputError(
            f"{table.name} covers {len(timestamps):,} periods, above the limit of {MAX_PERIODS:,}; "
            "shorten the horizon"
        )
    try:
        return Horizon(timestamps[0], len(timestamps), round(step.total_seconds() / 60))
    except BadInputError as error:
        raise BadInputError(f"{table.name}: {error}") from None


def _require_complete_grid(
    table: Table, flat_indices: Ints, names: list[str], horizon: Horizon
) -> None:
    """Raise unless there is exactly one row per scenario and period."""
    order = np.argsort(flat_indices, stable=True)
    repeated = np.zeros(len(flat_indices), dtype=bool)
    repeated[order[1:]] = np.diff(flat_indices[order]) == 0
    table.raise_for_rows(
        pd.Series(repeated, table.cells.index, dtype=bool),
        "its scenario and time are given twice; remove one",
    )
    if len(flat_indices) < len(names) * horizon.periods:
        first = int(
            np.argmax(np.append(flat_indices[order], -1) != np.arange(len(flat_indices) + 1))
        )
        scenario, period = divmod(first, horizon.periods)
        raise BadInputError(
            f"{table.name}: scenario {names[scenario]} has no row for {horizon.times[period]}; "
            "give every scenario the same periods"
        )


def _extract_probabilities(table: Table, grid: Floats, names: list[str]) -> Floats:
    """Return each scenario's probability, normalized to sum to 1."""
    varies = np.ptp(grid, axis=1) > 0
    if varies.any():
        raise BadInputError(
            f"{table.name}: the probability of scenario {names[int(varies.argmax())]} changes "
            "between its rows; give the same on each"
        )
    total = float(grid[:, 0].sum())
    if abs(total - 1) > _PROBABILITY_TOLERANCE:
        raise BadInputError(
            f"{table.name}: the scenarios' probability sums to {total:.6g}, not 1; scale it"
        )
    return grid[:, 0] / total


def _extract_asset_power(
    table: Table, grids: dict[str, Floats], total: str, assets: Sequence[Farm | Demand]
) -> tuple[dict[str, Floats], list[Notice]]:
    """Return each asset's MW, from its own column or the column `total`, with notices."""
    total_mw = grids.get(total)
    if not assets:
        if total_mw is None or not total_mw.any():
            return {}, []
        reason = "the plant has no such farm or uncertain demand, or it has a forecast_mw"
        return {}, [Notice(Code.CHECK_INPUT, f"{table.name}: {total} is ignored, since {reason}")]
    columns = _get_asset_columns(total, assets)
    if all(column in grids for column in columns):
        parts_mw = [grids[column] for column in columns]
        if total_mw is not None and not np.allclose(
            sum(parts_mw), total_mw, atol=_SUM_TOLERANCE_MW
        ):
            raise BadInputError(
                f"{table.name}: {total} is not the sum of {columns}; correct or drop them"
            )
        return {asset.name: mw for asset, mw in zip(assets, parts_mw, strict=True)}, []
    if total_mw is None:
        raise BadInputError(f"{table.name} has no column {total}, which the plant needs; add it")
    if isinstance(assets[0], Demand):
        if len(assets) > 1:
            raise BadInputError(f"{table.name} needs a column for each demand: {columns}")
        return {assets[0].name: total_mw}, []
    farms = [asset for asset in assets if isinstance(asset, Farm)]
    return _split_by_capacity(table, total, total_mw, farms)


def _split_by_capacity(
    table: Table, total: str, total_mw: Floats, farms: Sequence[Farm]
) -> tuple[dict[str, Floats], list[Notice]]:
    """Split `total_mw` among `farms` in proportion to capacity; also return notices."""
    capacity_mw = sum(farm.capacity_mw for farm in farms)
    notices = []
    if total_mw.max() > capacity_mw * _CAPACITY_MARGIN:
        text = (
            f"{table.name}: {total} reaches {total_mw.max():g}, above the farms' "
            f"{capacity_mw:g} MW; it is used as given"
        )
        notices.append(Notice(Code.CHECK_INPUT, text))
    if len({farm.curtailable for farm in farms}) > 1:
        text = (
            f"{table.name}: {total} is shared among the farms by capacity, which matters since "
            f"only some can be curtailed; to choose, add the columns "
            f"{_get_asset_columns(total, farms)}"
        )
        notices.append(Notice(Code.SHARED_WIND, text))
    return {farm.name: total_mw * (farm.capacity_mw / capacity_mw) for farm in farms}, notices


def write_scenarios(
    path: Path, scenarios: Scenarios, plant: Plant, *, synthetic: bool = False
) -> None:
    """Write `scenarios` as Parquet if `path` ends in `.parquet` or `.pq`, else as CSV."""
    scenario_count = len(scenarios)
    times = scenarios.horizon.times
    as_parquet = path.suffix.casefold() in (".parquet", ".pq")
    time_labels = times if as_parquet else pd.CategoricalIndex(times.strftime("%Y-%m-%dT%H:%M:%SZ"))
    rows = pd.DataFrame(
        {
            "scenario": np.repeat(np.arange(scenario_count), len(times)),
            "time": time_labels[np.tile(np.arange(len(times)), scenario_count)],
            "price_eur_per_mwh": scenarios.price_eur_per_mwh.ravel(),
            **_build_power_columns(scenarios, plant),
        }
    )
    if synthetic:
        rows["synthetic"] = 1
    with replace_atomically(path) as temporary:
        if as_parquet:
            rows.to_parquet(temporary, index=False)
        else:
            rows.round(6).to_csv(temporary, index=False, lineterminator="\n")


def _build_power_columns(scenarios: Scenarios, plant: Plant) -> dict[str, Floats]:
    """Build each total's column (always `wind_mw`), plus per-asset columns for several assets."""
    columns = {"wind_mw": np.zeros(scenarios.price_eur_per_mwh.size)}
    for total, assets in _group_assets_by_total(plant).items():
        by_asset_mw = [scenarios.available_mw[asset.name].ravel() for asset in assets]
        if assets:
            columns[total] = np.sum(by_asset_mw, axis=0)
        if len(assets) > 1:
            columns.update(zip(_get_asset_columns(total, assets), by_asset_mw, strict=True))
    return columns
