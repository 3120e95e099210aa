"""Record a table of meter readings in the journal, and select the readings that settle a day."""

from collections.abc import Iterable
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from storage.config.reader import PlantFile
from storage.files import InputFile
from storage.series.trade_tables import read_meter_table
from storage.store.runs import RunStore
from storage.store.trade_log import MeterReading, read_meters, write_meters
from storage.tables.table import Table
from tasks.inputs.load import LoadResult, compute_checksums
from vpp_models.assets.base import NamedAsset
from vpp_models.assets.load import Load
from vpp_models.errors import BadInputError
from vpp_models.horizon import MARKET_TIMEZONE, Horizon
from vpp_models.portfolio.plant import Plant
from vpp_models.portfolio.state import AssetValues
from vpp_models.settlement.meters import compute_hourly_status, list_metered_assets

_MAX_CAPACITY_SHARE = 2.0  # a reading above this is in the wrong unit, or of another asset
_STATUS_LOOK_BACK_DAYS = 14


def record_meter_file(
    settings: PlantFile, store: RunStore, path: Path, first: date, last: date
) -> LoadResult[None]:
    """Validate the whole table at `path`, then journal its readings from `first` to `last`."""
    plant = settings.plant
    assets = plant.declared_assets
    units = list(dict.fromkeys(asset.market_unit for asset in assets))
    names = list(dict.fromkeys([*(asset.name for asset in assets), *units]))
    file = InputFile.from_path(path)
    rows, table, notices = read_meter_table(file, names, settings.plant_parse_options)
    if len(units) == 1:
        rows["unit"] = rows["unit"].replace("", units[0])
    table.raise_for_rows(~rows["unit"].isin(names), f"its unit is not one of {', '.join(names)}")
    days = rows["time"].dt.tz_convert(MARKET_TIMEZONE).dt.date
    rows = rows.assign(day=days)[days.between(first, last)]
    if rows.empty:
        raise BadInputError(f"{table.name} has no reading from {first} to {last}; check the dates")
    for name, meter_rows in rows.groupby("unit"):
        check_capacity(table, meter_rows["mw"], str(name), list_metered_assets(plant, str(name)))
    for day, day_rows in rows.groupby("day"):
        assert isinstance(day, date)
        readings = [
            _build_reading(plant, str(name), day, each) for name, each in day_rows.groupby("unit")
        ]
        write_meters(store, settings.name, day, readings, path.name)
    return LoadResult(None, compute_checksums([file]), notices)


def check_capacity(
    table: Table, mw: pd.Series[float], name: str, assets: Iterable[NamedAsset]
) -> None:
    """Raise `BadInputError` for the rows whose `mw` far exceeds the rated power of `assets`."""
    capacity_mw = sum(map(_get_capacity_mw, assets))
    table.raise_for_rows(
        mw.abs() > _MAX_CAPACITY_SHARE * capacity_mw,
        f"it is far above the {capacity_mw:g} MW of {name!r}; check the unit",
    )


def _get_capacity_mw(asset: NamedAsset) -> float:
    """Return the rated power of `asset`; infinite if its kind states none."""
    keys = () if isinstance(asset, Load) else ("max_power_mw", "capacity_mw", "power_mw")
    ratings = (getattr(asset, key, None) for key in keys)
    return next((float(mw) for mw in ratings if isinstance(mw, int | float)), np.inf)


def _build_reading(plant: Plant, name: str, day: date, rows: pd.DataFrame) -> MeterReading:
    horizon = Horizon.days(day, 1, MARKET_TIMEZONE, int(rows["minutes"].min()))
    mw = rows.set_index("time")["mw"].reindex(horizon.times)
    if all(isinstance(asset, Load) for asset in list_metered_assets(plant, name)):
        mw = -mw.abs()
    values = [None if np.isnan(each) else each for each in mw.tolist()]
    start = horizon.start.tz_convert("UTC").to_pydatetime()
    return MeterReading(start, horizon.periods, horizon.period_minutes, name, values)


def load_metered_status(
    store: RunStore, name: str, plant: Plant, day: date, estimate: AssetValues
) -> AssetValues:
    """Return the initial status and power on `day` of each thermal unit metered before it.

    A start's cost depends on these. `estimate` gives a status that began before the readings.
    """
    metered: AssetValues = {}
    pending = {unit.name: unit for unit in plant.thermal}
    for offset in range(1, _STATUS_LOOK_BACK_DAYS + 1):
        if not pending:
            break
        readings, _ = read_meters(store, name, day - timedelta(days=offset))
        complete = {
            assets[0].name: each
            for each in readings
            if None not in each.mw and len(assets := list_metered_assets(plant, each.name)) == 1
        }
        for unit in list(pending.values()):
            values = metered.get(unit.name)
            if not (reading := complete.get(unit.name)):
                estimated_h = estimate[unit.name]["initial_status_h"]
                if values and estimated_h / values["initial_status_h"] > 1:
                    values["initial_status_h"] = estimated_h
                del pending[unit.name]
                continue
            mw = np.array(reading.mw, float)
            on = np.array(compute_hourly_status(unit, mw, reading.horizon.hours))[::-1]
            is_on = values["initial_status_h"] > 0 if values else on[0]
            power_mw = float(np.clip(mw[-1], unit.min_power_mw, unit.max_power_mw) * is_on)
            values = values or {"initial_status_h": 0, "initial_power_mw": power_mw}
            duration_h = int(np.cumprod(on == is_on).sum())
            values["initial_status_h"] += duration_h if is_on else -duration_h
            metered[unit.name] = values
            if duration_h < len(on) or abs(values["initial_status_h"]) >= max(
                unit.cold_after_h, unit.min_up_h, unit.min_down_h
            ):
                del pending[unit.name]
    return metered
