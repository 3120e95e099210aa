"""The inputs of one day's bidding problem."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from vpp_models.base import Floats
from vpp_models.papers.bidding.settings import BidRules
from vpp_models.papers.bidding.tree import Tree
from vpp_models.portfolio.plant import Plant
from vpp_models.protocols import RiskMeasure


@dataclass(frozen=True)
class Obligations:
    """The commitment and contracts that a weekly plan fixes for the day."""

    commitment: Mapping[str, tuple[int, ...]] = field(default_factory=dict)  # by unit and hour
    stops_after: frozenset[str] = frozenset()  # the units that are off in the next hour
    contracted_mw: Floats | float = 0.0  # net MW sold forward, by period
    contract_revenue_eur: float = 0.0


@dataclass(frozen=True)
class BidProblem:
    """A plant with one day's scenario tree, bid settings and risk measure.

    `alpha` is the level of the CVaR that the Pareto set trades off, whatever `risk` is.
    """

    plant: Plant
    tree: Tree
    rules: BidRules
    risk: RiskMeasure
    alpha: float = 0.9
    obligations: Obligations = field(default_factory=Obligations)
