"""The field of one mask on pixels with crosstalk, summed over points inside each pixel.

The blurred phase at one such point of every pixel is itself a mask, which any back end can measure.
"""

import numpy as np

from slmserver.arrays import Complexes, Floats, Mask
from slmserver.backends.base import Propagator
from slmserver.compiling import ANY_MASK, BYTES, REAL, REALS, taking
from slmserver.interruption import checkpoint
from slmserver.optics import CalibratedOptics

_POINTS = 5  # along each side; with four, a few traps on a lattice can be 2% out


def blurred_field(
    optics: CalibratedOptics, light: Propagator, mask: Mask, spots_um: Floats
) -> Complexes:
    """The real field of a mask at these spots, for which `light` must be planned."""
    pixels, response, gratings = optics.pixels, optics.response, optics.gratings(spots_um)
    assert pixels is not None
    (offsets, weights), field = pixels.points(_POINTS), np.zeros(len(spots_um), complex)
    shares = np.array([pixels.shares(offset) for offset in offsets])
    greys = response.greys if response.tabulated else response.greys[:0]
    for y, down, weight_y in zip(offsets, shares, weights, strict=True):
        masks = _blurred(mask, response.waves, down, shares.ravel(), response.levels, greys)
        for x, blurred, weight_x in zip(offsets, masks, weights, strict=True):
            checkpoint()
            turns = x * gratings.tilt_x + y * gratings.tilt_y
            field += weight_x * weight_y * np.exp(-2j * np.pi * turns) * light.measure(blurred)
    return field


def factors_of(real: Complexes, ideal: Complexes) -> Complexes:
    """Each spot's real field over that of point pixels, and 1 where either is zero."""
    return np.divide(real, ideal, out=np.ones_like(real), where=(real != 0) & (ideal != 0))


@taking(ANY_MASK, REALS, REALS, REALS, REAL, BYTES)
def _blurred(
    mask: Mask, waves: Floats, down: Floats, across: Floats, levels: float, greys: Mask
) -> Mask:
    """A mask for each five shares in `across`. With no `greys`, a level is its own grey."""
    (height, width), turn = mask.shape, np.float32(levels)
    masks = np.empty((len(across) // 5, height, width), np.uint8)
    rows, line = np.empty((5, width), np.float32), np.empty(width + 4, np.float32)
    for row in range(-4, height):
        newest, source = rows[(row + 5) % 5], mask[min(max(row + 2, 0), height - 1)]
        for column in range(width):
            newest[column] = waves[source[column]]
        if row < 0:
            continue
        for column in range(width + 4):
            line[column] = 0
        for k in range(5):
            share, source_waves = np.float32(down[k]), rows[(row + 1 + k) % 5]
            for column in range(width):
                line[column + 2] += share * source_waves[column]
        line[0] = line[1] = line[2]
        line[width + 3] = line[width + 2] = line[width + 1]
        for point in range(len(masks)):
            blurred, at = masks[point, row], 5 * point
            a, b, c = np.float32(across[at]), np.float32(across[at + 1]), np.float32(across[at + 2])
            d, e = np.float32(across[at + 3]), np.float32(across[at + 4])
            for x in range(width):
                turns = a * line[x] + b * line[x + 1] + c * line[x + 2] + d * line[x + 3]
                turns += e * line[x + 4]
                level = np.rint((turns - np.floor(turns)) * turn)
                blurred[x] = np.int32(level if level < turn else np.float32(0))
            for x in range(width if len(greys) else 0):
                blurred[x] = greys[blurred[x]]
    return masks
