"""Load the inputs of a period in registry order."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from storage.config.reader import PlantFile
from storage.sources.downloads.http import Progress
from storage.sources.downloads.settings import DownloadSettings
from storage.store.lookup import require_known
from storage.store.reader import load_run
from tasks.inputs import table
from tasks.inputs.bundle import RunInputs
from tasks.inputs.entry import Input, InputRequirements, LoadAttempt
from tasks.inputs.load import DownloadResult, LoadResult
from tasks.inputs.period import Period
from tasks.runtime.progress import ProgressBar


class StepRunner:
    """Runs each download and read step in-process, without retries.

    Flows pass `tasks.ingest.PrefectSteps`, which shows steps in the UI and waits for late data.
    """

    def run[Result](
        self,
        title: str,
        work: Callable[[LoadAttempt], Result],
        attempt: LoadAttempt,
        *,
        may_be_late: bool,
    ) -> Result:
        """Call `work`. `may_be_late` means that a retry could find data that is missing now."""
        return work(attempt)

    def download_settings(self, settings: PlantFile) -> DownloadSettings:
        """Return the download URLs, limits and credentials."""
        return DownloadSettings.from_environment()

    def create_progress(self, title: str) -> Progress:
        """Create the progress callback of a download."""
        return ProgressBar(title)

    def report(self, text: str) -> None:
        """Log `text`. The default implementation discards it."""


def gather_inputs(
    period: Period, needs: InputRequirements | None = None, steps: StepRunner | None = None
) -> RunInputs:
    """Download and read every input that `period` requires, as of its issue time."""
    needs = needs or InputRequirements()
    if needs.previous_run:
        require_known(load_run(needs.previous_run, "plan").manifest, period.issue_time)
    return extend_inputs(RunInputs(period, {}), table.INPUTS, needs, steps)


def extend_inputs(
    inputs: RunInputs,
    sources: Iterable[Input[Any]],
    needs: InputRequirements,
    steps: StepRunner | None = None,
) -> RunInputs:
    """Return `inputs` extended with those of `sources` that the period requires."""
    steps = steps or StepRunner()
    period = inputs.period
    loaded = dict(inputs.loaded)
    for source in sources:
        if not source.is_needed(period, needs):
            continue
        attempt = LoadAttempt(period, needs, dict(loaded))
        if source.needs_download(period):
            title = f"download {source.name}"
            download = partial(_download_input, source, steps, title)
            downloads = steps.run(title, download, attempt, may_be_late=True)
            attempt = replace(attempt, downloads=downloads)
        # Retrying a read helps only for local files, which may have changed.
        is_local = not attempt.downloads
        read = partial(_read_input, source, steps)
        loaded[source] = steps.run(source.step, read, attempt, may_be_late=is_local)
    return RunInputs(period, loaded)


def _download_input(
    source: Input[Any], steps: StepRunner, title: str, attempt: LoadAttempt
) -> dict[str, DownloadResult]:
    return source.download(
        attempt, steps.download_settings(attempt.settings), steps.create_progress(title)
    )


def _read_input(source: Input[Any], steps: StepRunner, attempt: LoadAttempt) -> LoadResult[Any]:
    result = source.read(attempt)
    if description := source.description(result.data, attempt.period):
        steps.report(f"{source.step}, {description}")
    return result
