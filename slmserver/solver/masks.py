"""Masks that lie between two others."""

import numpy as np

from slmserver.arrays import Mask
from slmserver.compiling import ANY_MASK, GREY, NEW_MASK, taking

_SAMPLED_EVERY = 37  # pixels; a prime, so that all columns count, as a chain of traps needs


def mixed(first: Mask, second: Mask, part: float, wave_greys: float) -> Mask:
    """`first` with some pixels of `second`, among them this part of those that have to wrap.

    Pixels go over by their grey in `second`, from the middle outwards. That shifts the lines along
    which the phase wraps. Scattered pixels would make new such lines, where crosstalk loses light.
    """
    old, new = (mask.ravel()[::_SAMPLED_EVERY].astype(np.int16) for mask in (first, second))
    middle, wrapping = (int(new.min()) + int(new.max())) // 2, abs(new - old) > wave_greys / 2
    distances = abs(new - middle)
    counts = np.cumsum(np.bincount(distances[wrapping] if wrapping.any() else distances))
    reach = int(np.searchsorted(counts, part * counts[-1]))
    mask = np.empty(first.shape, np.uint8)
    _take_within(mask, first, second, max(middle - reach, 0), min(middle + reach, 255))
    return mask


@taking(NEW_MASK, ANY_MASK, ANY_MASK, GREY, GREY)
def _take_within(mask: Mask, first: Mask, second: Mask, low: int, high: int) -> None:
    for row in range(len(mask)):
        for column in range(mask.shape[1]):
            old, new = first[row, column], second[row, column]
            mask[row, column] = new if (low <= new) & (new <= high) else old


def between(before: Mask, after: Mask, part: float) -> Mask:
    """The mask when every grey has gone this part of the way from one mask to the other."""
    weight = round(256 * part)
    greys = np.multiply(before, 256 - weight, dtype=np.uint16)
    greys += np.multiply(after, weight, dtype=np.uint16)
    greys += 128
    greys >>= 8
    return greys.astype(np.uint8)
