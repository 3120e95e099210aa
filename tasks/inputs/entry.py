"""The `Input` interface of the input registry, and the context passed to it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import pandas as pd

from storage.config.reader import PlantFile
from storage.files import find_files
from storage.sources.downloads.http import Progress
from storage.sources.downloads.settings import DownloadSettings
from storage.store.runs import RunStore
from tasks.inputs.load import DownloadResult, LoadResult
from tasks.inputs.period import Period


@dataclass(frozen=True)
class InputRequirements:
    """Inputs that a run requires in addition to forecasts.

    Attributes:
        with_terms: Apply the week's contracts and initial state to the plant.
        previous_run: Stored plan whose final state is the week's initial state.
        store: Run store that holds seasonal targets and national indices.
        bids: Load intraday and imbalance prices. The period must be a day.
        settles: Also load the actuals, for settlement.
        season_run: Directory of the only season run that may set the targets.
    """

    with_terms: bool = False
    previous_run: str | None = None
    store: RunStore | None = None
    bids: bool = False
    settles: bool = False
    season_run: str | None = None


@dataclass(frozen=True)
class LoadAttempt:
    """Context of one attempt to download or read an input.

    Attributes:
        earlier: Loaded inputs that precede this one in the registry.
        downloads: This input's downloads, by `[data]` key.
        is_last: No retry follows, so a labelled fallback is preferred to an error.
    """

    period: Period
    needs: InputRequirements = field(default_factory=InputRequirements)
    earlier: Mapping[Input[Any], LoadResult[Any]] = field(default_factory=dict)
    downloads: Mapping[str, DownloadResult] = field(default_factory=dict)
    is_last: bool = True

    @property
    def settings(self) -> PlantFile:
        return self.period.settings

    def get_data[Data](self, source: Input[Data]) -> Data:
        """Return the data of `source`, which must precede this input in the registry."""
        data: Data = self.earlier[source].data
        return data


@dataclass(frozen=True)
class Input[Data](ABC):
    """One input of a run: how it is loaded, fingerprinted and stored.

    Attributes:
        name: Name in logs and under `sources` in the manifest.
        step: Name of its read step in the Prefect UI.
        keys: `[data]` keys of its files.
        stored_tables: Tables of a stored plan that it fills.
    """

    name: ClassVar[str]
    step: ClassVar[str]
    keys: ClassVar[tuple[str, ...]]
    stored_tables: ClassVar[tuple[str, ...]] = ()

    def check_paths(self, settings: PlantFile) -> None:
        """Raise if a configured path does not exist, without reading the files."""
        for key in self.keys:
            find_files(settings.data.paths(key))

    def is_needed(self, period: Period, needs: InputRequirements) -> bool:
        """Return whether the run uses this input."""
        return True

    def needs_download(self, period: Period) -> bool:
        """Return whether `download` must run before `read`."""
        return False

    def download(
        self, attempt: LoadAttempt, downloads: DownloadSettings, progress: Progress
    ) -> dict[str, DownloadResult]:
        """Download the files that the user did not provide, by `[data]` key."""
        return {}

    @abstractmethod
    def read(self, attempt: LoadAttempt) -> LoadResult[Data]:
        """Read the data as of the period's issue time, with checksums and notices."""

    def tables(self, data: Data, period: Period) -> dict[str, pd.DataFrame]:
        """Return the values that the run used, keyed by table name."""
        return {}

    def get_fingerprint_parts(self, data: Data, period: Period) -> Iterable[object]:
        """Return all that can affect the decision: tables, or values with a stable `repr`."""
        return self.tables(data, period).values()

    def description(self, data: Data, period: Period) -> str | None:
        """Return a one-line description of the data source, for the log and the page."""
        return None

    def is_synthetic(self, data: Data) -> bool:
        """Return whether `data` is synthetic, in which case the run is labelled."""
        return False

    def credits(self, data: Data) -> frozenset[str]:
        """Return the publishers whose licences require attribution."""
        return frozenset()
