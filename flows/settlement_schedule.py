"""Queue the settlement flow of a served plant. The flow itself finds the days that are due."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, cast
from uuid import UUID

import pandas as pd
from prefect.types.entrypoint import EntrypointType

from flows.options import SettleOptions
from flows.request import select_used_overrides
from flows.scheduling.deployments import DEPLOYMENT_VERSION, PrefectLauncher, read_pause
from flows.scheduling.launcher import Launcher
from flows.settlement import settle
from storage import clock
from storage.config.reader import PlantFile
from storage.store.journal import CONTRACTS, RESULTS, list_entry_paths, list_partitions
from storage.store.kinds import ORDERS
from storage.store.runs import RunStore, get_directory_name
from vpp_models.horizon import MARKET_TIMEZONE

_INTERVAL_H = 6
_PRICE_KEYS = ("prices", "imbalance_up", "imbalance_down", "ida1", "ida2", "ida3", "afrr")


def deploy_settlement(launcher: PrefectLauncher, plant: str, parameters: Mapping[str, Any]) -> UUID:
    """Create the deployment that settles the changed days of the plant named `plant`."""
    overrides = select_used_overrides(SettleOptions, dict(parameters.get("overrides") or {}))
    accepted = {key: parameters[key] for key in ("plant", "store")}
    name = get_directory_name(plant)
    deployment: Any = settle.to_deployment(
        name=name,
        paused=read_pause(launcher.client, f"{settle.name}/{name}").deployment,
        version=DEPLOYMENT_VERSION,
        parameters=accepted | {"only_changed": True, "overrides": overrides},
        entrypoint_type=EntrypointType.MODULE_PATH,
    )
    return cast(UUID, launcher.runner.add_deployment(deployment))


@dataclass
class SettlementSchedule:
    """Queue a run every `_INTERVAL_H` hours, and when a price file or a contract changes."""

    deployment_id: UUID
    launcher: Launcher
    store: RunStore
    _queued_phase: object = None

    def poll(self, settings: PlantFile) -> None:
        """Queue a run if one is due, and if the last has ended."""
        local_time = clock.now().tz_convert(MARKET_TIMEZONE)
        paths = [path for key in _PRICE_KEYS for path in settings.data.paths(key)]
        contracts = list_entry_paths(self.store, settings.name, CONTRACTS)
        phase = (
            local_time.date(),
            local_time.hour // _INTERVAL_H,
            [path.stat().st_mtime_ns for path in paths if path.exists()],
            len(contracts),
        )
        if phase == self._queued_phase:
            return
        if (
            contracts
            or list_partitions(self.store, settings.name, RESULTS)
            or self.store.list_directories(ORDERS.name, settings.name)
        ):
            launcher = self.launcher
            if launcher.is_paused(self.deployment_id) or launcher.list_unfinished_runs(
                self.deployment_id
            ):
                return
            name = f"{get_directory_name(settings.name)} settlement"
            launcher.queue_run(self.deployment_id, name, {}, pd.Timestamp.now("UTC"))
        self._queued_phase = phase
