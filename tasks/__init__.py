"""The stages of a run as Prefect tasks, the Dask cluster, and the reports."""

import os

from storage.loopback import bypass_proxy

# Prefect reads its settings when it is imported, so telemetry must be off before that.
os.environ.setdefault("DO_NOT_TRACK", "1")
os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
os.environ.setdefault("PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY", "false")
bypass_proxy()
