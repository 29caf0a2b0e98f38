"""The shape of a row's FFT, which the CPU and the GPU share.

The transform is in place and never reorders its data: it decimates in frequency towards the panel,
which leaves the pixels in digit-reversed order, and runs the same passes backwards towards the
traps. What happens to the pixels in between does not care about their order.
"""

import math
from collections.abc import Sequence

import numpy as np

from slmserver.arrays import Integers

# A leaf is a group of cells in the FFT's innermost pass, which has this radix. The panel fills at
# most four fifths of the grid, so a leaf's middle output is never needed.
LEAF = 5
LEAF_OUTPUTS = (0, 1, 3, 4)

_PASS_COST = {4: 1.0, 2: 0.8, 3: 0.95, 5: 1.3}  # rough, for each cell


def outer_radices(width: int) -> list[int]:
    """List the passes before the leaf, for the cheapest grid of 8 k >= 1.25 * width cells."""
    least = 8 * math.ceil(width / len(LEAF_OUTPUTS) / 8)
    options = [radices for n in range(least, 2 * least, 8) if (radices := _factors(n))]
    return min(options, key=lambda r: math.prod(r) * (3 + sum(_PASS_COST[x] for x in r)))


def sample_order(radices: Sequence[int], leaf_outputs: Sequence[int]) -> Integers:
    """Return the signed sample number at each of these outputs, leaf by leaf."""
    order, length = np.array(leaf_outputs), LEAF * math.prod(radices)
    for radix in reversed(radices):
        order = (np.arange(radix)[:, None] + radix * order).ravel()
    return np.where(2 * order >= length, order - length, order)


def _factors(leaves: int) -> list[int] | None:
    radices = []
    for radix in _PASS_COST:
        while leaves % radix == 0:
            radices.append(radix)
            leaves //= radix
    return sorted(radices, reverse=True) if leaves == 1 else None
