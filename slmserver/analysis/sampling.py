"""Which traps to follow, when there are too many to follow all."""

import numpy as np

from slmserver.arrays import Floats, Integers


def chances(start_um: Floats, end_um: Floats, count: int) -> Floats:
    """Each trap's chance of being among `count`. A sampled trap stands for 1 / chance traps.

    Half goes evenly and half by the length of path, or a few movers among many would be missed.
    """
    lengths_um = np.linalg.norm(end_um - start_um, axis=1)
    shares = lengths_um + (lengths_um.mean() or 1)
    certain = np.full(len(shares), count >= len(shares))
    while not certain.all():
        scaled = shares * (count - certain.sum()) / shares[~certain].sum()
        if not (scaled[~certain] > 1).any():
            return np.where(certain, 1, scaled)
        certain |= scaled > 1
    return np.ones(len(shares))


def choose_sample(start_um: Floats, end_um: Floats, count: int, seed: int) -> Integers:
    """Traps drawn with those chances, and spread over the planes and the lengths of path."""
    order = np.lexsort([np.linalg.norm(end_um - start_um, axis=1), start_um[:, 2]])
    edges = np.cumsum(chances(start_um, end_um, count)[order])
    marks = np.random.default_rng(seed).random() + np.arange(min(count, len(order)))
    return np.unique(order[np.searchsorted(edges[:-1], marks)])
