"""Run Prefect's runner, and the reconciler on a thread beside it."""

import asyncio
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from prefect import get_client
from prefect.exceptions import TerminationSignal
from prefect.runner import Runner

from flows.scheduling.deployments import PrefectLauncher
from flows.scheduling.reconciler import Reconciler
from flows.settlement_schedule import SettlementSchedule, deploy_settlement
from storage.config.reader import PlantFile
from storage.store.runs import RunStore
from tasks.runtime.alerts import post_alerts_in_background, send_service_alert
from tasks.runtime.process_cleanup import kill_descendants_on_exit
from tasks.runtime.progress import LOG
from tasks.windows import TIMETABLES
from vpp_models.errors import VppError

# A cron queues three runs ahead, and all three may wait for an earlier week. The runner has a slot
# for each stage besides them, and one for the settlement.
_CRON_LOOKAHEAD_RUNS = 3
_FAILED_TICKS_BEFORE_ALERT = 6


def serve_schedule(settings: PlantFile, store: RunStore, parameters: Mapping[str, Any]) -> None:
    """Run the plant's schedule until interrupted. Only one process may serve a plant."""
    # A pause at shutdown would look like the operator's, which must outlast a restart.
    runner = Runner(pause_on_shutdown=False, limit=_CRON_LOOKAHEAD_RUNS + len(TIMETABLES) + 1)
    try:
        with (
            post_alerts_in_background(),
            kill_descendants_on_exit(),
            get_client(sync_client=True) as client,
        ):
            launcher = PrefectLauncher(runner, client)
            reconciler = Reconciler(settings, store, parameters, launcher)
            deployment_id = deploy_settlement(launcher, settings.name, parameters)
            settlements = SettlementSchedule(deployment_id, launcher, store)
            with (
                _reconcile_in_background(reconciler, settlements, store, runner.query_seconds),
                suppress(TerminationSignal),
            ):
                asyncio.run(runner.start())
    except KeyboardInterrupt:
        LOG.info("stopped")
    except VppError:
        raise
    except Exception as error:  # Prefect's runner raises if its server stays unreachable
        reason = _redact_error(error)
        cause = f"vpp serve has STOPPED, since Prefect failed ({reason}); start it again"
        send_service_alert(settings.name, store, cause)
        raise VppError(cause) from error


def _redact_error(error: BaseException) -> str:
    """Return a `VppError`'s message, or else only the type: a URL in the text may hold a secret."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return str(error) if isinstance(error, VppError) else type(error).__name__


@contextmanager
def _reconcile_in_background(
    reconciler: Reconciler, settlements: SettlementSchedule, store: RunStore, interval_s: float
) -> Iterator[None]:
    """Reconcile on a thread every `interval_s`, and continue after any exception."""
    stop_event = threading.Event()

    def reconcile_until_stopped() -> None:
        failure_count = 0
        while not stop_event.is_set():
            try:
                reconciler.reconcile()
                settlements.poll(reconciler.settings)
                failure_count = 0
            except Exception as error:
                failure_count += 1
                LOG.debug("the reconciler failed", exc_info=True)
                if failure_count == _FAILED_TICKS_BEFORE_ALERT:
                    cause = f"missed work cannot be checked for ({_redact_error(error)})"
                    send_service_alert(reconciler.settings.name, store, cause)
            time.sleep(interval_s)

    threading.Thread(target=reconcile_until_stopped, daemon=True).start()
    try:
        yield
    finally:
        stop_event.set()
