"""The mask that is half-way between two others."""

import numpy as np

from slmserver.arrays import Mask
from slmserver.compiling import ANY_MASK, taking


@taking(ANY_MASK, ANY_MASK)
def mean_of_masks(first: Mask, second: Mask) -> Mask:
    """Return the mean of each pixel's two greys, rounded down."""
    if first.shape != second.shape:
        raise ValueError("the masks differ in shape")
    mean = np.empty(first.shape, np.uint8)
    for row in range(len(mean)):
        for column in range(first.shape[1]):
            mean[row, column] = (np.uint16(first[row, column]) + second[row, column]) >> 1
    return mean
