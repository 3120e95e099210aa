"""The Prefect flow that runs each stage."""

import pkgutil
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from flows.options import BidOptions, OrderOptions, PlanOptions
from storage.store.kinds import BID, ORDERS, PLAN, get_kind
from storage.store.runs import get_directory_name


@dataclass(frozen=True)
class StageFlow:
    """A stage's flow and its parameters. It is a component of the stage's `RunKind`.

    Attributes:
        entrypoint: The flow's dotted path. The flows import this package, so it is resolved late.
        options_type: The class in `flows.options` whose fields are the overrides that it uses.
        parameters: The deployment's parameters that are specific to the stage.
        scheduled_parameters: Further parameters of the runs that the schedule starts.
        deployment_suffix: Distinguishes the deployments of the stages that share a flow.
    """

    entrypoint: str
    options_type: type[Any]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    scheduled_parameters: Mapping[str, Any] = field(default_factory=dict)
    deployment_suffix: str = ""

    def load_flow(self) -> Any:
        """Import and return the Prefect flow."""
        return pkgutil.resolve_name(self.entrypoint)

    def get_deployment_name(self, plant: str) -> str:
        """Return the name of the stage's deployment for `plant`."""
        return get_directory_name(plant) + self.deployment_suffix


PLAN.attach(
    StageFlow(
        "flows.weekly.plan_week", PlanOptions, {"carry_from": "latest"}, {"skip_finished": True}
    )
)
ORDERS.attach(StageFlow("flows.orders.day_orders", OrderOptions))
BID.attach(StageFlow("flows.bid.bid_day", BidOptions))


def get_stage_flow(stage: str) -> StageFlow:
    """Return the flow that is attached to the kind `stage`, or else that of further markets."""
    # No plant's directory name has a dot, so the suffix cannot collide with another plant.
    return get_kind(stage).get_component(StageFlow) or StageFlow(
        "flows.market_orders.market_orders",
        OrderOptions,
        {"market": stage},
        deployment_suffix=f".{stage}",
    )
