"""Interface through which the reconciler starts and inspects flow runs."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol
from uuid import UUID

import pandas as pd
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, State

from storage.config.reader import PlantFile
from storage.store.kinds import Period
from storage.store.runs import RunStore
from tasks.runtime.live_runs import UNFINISHED_STATES


def read_unfinished_runs(client: SyncPrefectClient, deployment_id: UUID | str) -> list[FlowRun]:
    """Read the deployment's flow runs that are queued, running or being cancelled."""
    criteria = {
        "deployment_id": {"any_": [deployment_id]},
        "state": {"type": {"any_": ["SCHEDULED", *UNFINISHED_STATES]}},
    }
    return client.read_flow_runs(flow_run_filter=FlowRunFilter.model_validate(criteria))


class Launcher(Protocol):
    """Orchestrator operations. Retry, catch-up and alert rules belong to the caller."""

    def deploy(self, settings: PlantFile, parameters: Mapping[str, Any]) -> dict[str, UUID]:
        """Deploy each scheduled kind and unschedule the others. Return deployment ids by kind."""

    def unschedule(self, kind: str, plant: str) -> None:
        """Delete a deployment's schedules, and with them the runs that they have queued."""

    def is_paused(self, deployment_id: UUID) -> bool:
        """Return whether the deployment or one of its schedules is paused."""

    def read_schedule_ids(self, deployment_id: UUID) -> set[UUID]:
        """Return the ids of the deployment's current schedules."""

    def queue_run(
        self,
        deployment_id: UUID,
        name: str,
        parameters: dict[str, Any],
        scheduled_time: pd.Timestamp,
    ) -> UUID:
        """Queue a flow run and return its id. `parameters` override the deployment's."""

    def list_unfinished_runs(self, deployment_id: UUID) -> list[FlowRun]:
        """Return the deployment's runs that are queued, running or being cancelled."""

    def read_state(self, run_id: UUID) -> State[Any] | None:
        """Return the run's state, or None if the run was deleted."""

    def mark_crashed(self, run_id: UUID, message: str) -> None:
        """Force the run into the CRASHED state."""

    def delete_run(self, run_id: UUID) -> None:
        """Delete the run, if it exists."""

    def close_dead_runs(self, store: RunStore) -> None:
        """Mark as crashed each run on `store` whose process has died, and send its alert."""

    def close_orphaned_tasks(self, deployment_ids: Iterable[UUID]) -> None:
        """End the unfinished task runs of these deployments' finished flow runs."""

    def tag_runs(self, store: RunStore, kind: str, plant: str, period: Period) -> None:
        """Tag the flow run of each stored run of `period` with that run's status."""
