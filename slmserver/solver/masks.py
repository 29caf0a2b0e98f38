"""Masks that lie between two others."""

import numpy as np

from slmserver.arrays import Mask

_SAMPLE = np.s_[::5, ::7]


def mixed(first: Mask, second: Mask, part: float, wave_greys: float) -> Mask:
    """`first` with some pixels of `second`, among them this part of those that have to wrap.

    Pixels go over by their grey in `second`, from the middle outwards. That shifts the lines along
    which the phase wraps. Scattered pixels would make new such lines, where crosstalk loses light.
    """
    old, new = (mask[_SAMPLE].astype(np.int16).ravel() for mask in (first, second))
    middle, wrapping = (int(new.min()) + int(new.max())) // 2, abs(new - old) > wave_greys / 2
    distances = abs(new - middle)
    counts = np.cumsum(np.bincount(distances[wrapping] if wrapping.any() else distances))
    reach = int(np.searchsorted(counts, part * counts[-1]))
    low, high = max(middle - reach, 0), min(middle + reach, 255)
    mask = first ^ second  # np.where takes many times as long
    mask *= (second - np.uint8(low) <= high - low).view(np.uint8)  # what is under `low` overflows
    mask ^= first
    return mask


def halfway(before: Mask, after: Mask) -> Mask:
    """The mean of two masks, with its greys rounded down."""
    return (before & after) + ((before ^ after) >> 1)  # which cannot overflow 8 bits
