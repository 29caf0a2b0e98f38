"""A mask that has some pixels of one and the rest of another."""

from functools import lru_cache

import numpy as np

from slmserver.arrays import Mask


def mixed(first: Mask, second: Mask, part: float) -> Mask:
    """`first`, with this part of its pixels from `second`. A larger part has all of a smaller's."""
    mask = first ^ second  # np.where takes twenty times as long for pixels that are scattered
    mask &= _chosen(first.shape, part)
    mask ^= first
    return mask


@lru_cache(maxsize=8)
def _chosen(shape: tuple[int, int], part: float) -> Mask:
    """255 for a part of the pixels, which are scattered so that they make no ghost orders."""
    ranks = np.random.default_rng(0).integers(0, 256, shape, np.uint8)
    return (ranks < round(256 * part)).view(np.uint8) * np.uint8(255)


def halfway(before: Mask, after: Mask) -> Mask:
    """The mean of two masks, with its greys rounded down."""
    return (before & after) + ((before ^ after) >> 1)  # which cannot overflow 8 bits
