"""The entry points: the Prefect flows, their options, and the `vpp` command."""

import tasks  # noqa: F401 (turns Prefect's telemetry off before any flow imports it)
