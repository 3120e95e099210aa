"""The interface between a stage and `run_stage`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from storage.store.lookup import LookupResult
from storage.store.reader import Record
from storage.store.record import Role
from tasks.publish import TextTables
from tasks.stages.context import RunContext
from tasks.windows import DecisionWindow
from vpp_models.notices import Notice


class StageRun(NamedTuple):
    """The directory of a stage's stored run. `skipped` is true if an existing run was reused."""

    run_dir: str
    skipped: bool


class Stage[Inputs, Decision](ABC):
    """One kind of decision. `run_stage` calls the methods in the order of their definition.

    Attributes:
        publish_task_name: The name of the Prefect task that stores the result.
        page: Whether to render the result's page.
    """

    publish_task_name = "store and report"
    page = True

    @abstractmethod
    def gather_inputs(self, window: DecisionWindow, context: RunContext) -> Inputs:
        """Load the inputs as of `window.issue_time`, or as of now if that is earlier."""

    def find_reusable_run(
        self, window: DecisionWindow, inputs: Inputs, context: RunContext
    ) -> LookupResult:
        """Find a stored run that makes a new decision on `inputs` unnecessary."""
        return LookupResult(None)

    def describe_deviation(
        self, window: DecisionWindow, inputs: Inputs, context: RunContext
    ) -> str | None:
        """Describe how the stage's own options differ from the schedule's, if they do."""
        return None

    @abstractmethod
    def make_decision(
        self, window: DecisionWindow, inputs: Inputs, context: RunContext
    ) -> Decision:
        """Estimate the initial state and solve the window's problem."""

    @abstractmethod
    def build_record(
        self, decision: Decision, role: Role, notices: Sequence[Notice], context: RunContext
    ) -> Record:
        """Build the manifest and tables of `decision`. `notices` explain its `role`."""

    def build_summary(self, record: Record, run_directory: str) -> TextTables:
        """Build the tables that Prefect's UI shows for the stored `record`."""
        return {}

    def clear_checkpoints(self, decision: Decision, context: RunContext) -> None:  # noqa: B027
        """Delete the checkpoints of `decision`, which is now stored."""
