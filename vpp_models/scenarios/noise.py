"""Random streams: the seed tree, and antithetic and stratified draws."""

import numpy as np
import scipy  # which imports each of its parts on first use

from vpp_models.base import Floats, Ints


def derive_seed(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """Derive an independent stream from `seed` that depends only on `key`."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def make_antithetic(halves: Floats, count: int) -> Floats:
    """Build antithetic draws: rows 2i and 2i + 1 are plus and minus row i of `halves`.

    An even sample then has exactly the model's mean, so sampling noise cannot flip a contract block
    priced near it. Pairs are independent; confidence intervals use complete samples.
    """
    paths = np.empty((2 * len(halves), *halves.shape[1:]))
    paths[0::2] = halves
    np.negative(halves, out=paths[1::2])
    return paths[:count]


def draw_half_normals(seed: np.random.SeedSequence, count: int, *shape: int) -> Floats:
    """Draw the independent half of `count` antithetic standard normals."""
    return np.random.default_rng(seed).standard_normal(((count + 1) // 2, *shape))


def draw_stratified_indices(
    seed: np.random.SeedSequence, count: int, columns: int, options: int
) -> Ints:
    """Draw a Latin hypercube of indices below `options`, with shape (`count`, `columns`)."""
    rng = np.random.default_rng(seed)
    shares = (np.arange(count) + rng.random((columns, count))) / count
    indices = (options * rng.permuted(shares, axis=1).T).astype(np.int64)
    return np.ascontiguousarray(np.minimum(indices, options - 1))


def draw_stratified_normals(seed: np.random.SeedSequence, count: int) -> Floats:
    """Draw one standard normal from each of `count` equiprobable strata, in random order."""
    rng = np.random.default_rng(seed)
    shares = (rng.permutation(count) + rng.random(count)) / count
    return np.asarray(scipy.special.ndtri(shares.clip(1e-12, 1 - 1e-12)))
