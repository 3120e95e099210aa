"""Stochastic problem definition, sample sizes, and the seed tree of the samples."""

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from vpp_models.base import Integer, NonNegative, Parameters
from vpp_models.portfolio.plant import Plant
from vpp_models.protocols import RiskMeasure, Sampler
from vpp_models.scenario_set import BLOCK_SIZE, Scenarios, concatenate_scenarios

DEFAULT_SEED = 2014
Repeats = Annotated[Integer, Field(ge=2, le=1000)]
# Even, so that no antithetic pair is split.
Size = Annotated[Integer, Field(ge=2, le=200_000, multiple_of=2)]


class SaaSettings(Parameters):
    """The `[saa]` section: the sizes of the samples, and when each solve stops."""

    replications: Repeats = 20
    """The number of samples to optimise: the paper's M."""
    sample_size: Size = 1000
    """The scenarios in each optimised sample: the paper's N. At most `batch_size`."""
    selection_batches: Repeats = 10
    """The number of batches on which the candidates are compared: the paper's T."""
    evaluation_batches: Repeats = 20
    """The number of batches on which the chosen plan is valued: the paper's T'."""
    batch_size: Size = 5000
    """The scenarios in each batch: the paper's N'."""
    gap_replications: Repeats = 20
    """The number of fresh samples that are optimised for the gap bound."""
    gap: NonNegative = 1e-6
    """The proven relative gap at which each solve stops."""
    time_limit_s: NonNegative = 60.0
    """The time limit of each solve. One with no feasible plan yet goes on past it."""
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = DEFAULT_SEED
    """The root of the seed tree from which every sample is drawn."""

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        self._require_order("sample_size", "batch_size")
        return self


class Purpose(IntEnum):
    """Use of a sample. Each has its own branch of the seed tree, so samples are independent."""

    OPTIMISE = 0
    SELECT = 1
    EVALUATE = 2
    GAP = 3
    EXPLORE = 4


class BlockKey(NamedTuple):
    """Path in the seed tree of a block of `size` scenarios."""

    seed: int
    purpose: Purpose
    sample: int
    block: int
    size: int


def list_block_keys(seed: int, purpose: Purpose, sample: int, size: int) -> list[BlockKey]:
    """List the block keys of sample index `sample`, which has `size` scenarios."""
    return [
        BlockKey(seed, purpose, sample, block, min(BLOCK_SIZE, size - start))
        for block, start in enumerate(range(0, size, BLOCK_SIZE))
    ]


def draw_block(key: BlockKey, sampler: Sampler) -> Scenarios:
    """Draw the scenarios of `key`. They are the same on any worker, so are never transferred."""
    seed = np.random.SeedSequence(key.seed, spawn_key=(int(key.purpose), key.sample, key.block))
    return sampler.draw(seed, key.size)


def draw_sample(sampler: Sampler, count: int, seed: int = DEFAULT_SEED) -> Scenarios:
    """Draw `count` scenarios in memory, from a seed-tree branch that no bound uses."""
    return concatenate_scenarios(
        [draw_block(key, sampler) for key in list_block_keys(seed, Purpose.EXPLORE, 0, count)]
    )


@dataclass(frozen=True)
class Problem:
    """Plant, scenario sampler, risk measure to maximise, and sample sizes."""

    plant: Plant
    sampler: Sampler
    risk: RiskMeasure
    settings: SaaSettings = field(default_factory=SaaSettings)

    def __post_init__(self) -> None:
        self.plant.check_feasible(self.sampler.horizon)
