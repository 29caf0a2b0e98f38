"""Distances between traps and between frames, measured in spot widths."""

import numpy as np
from numba.extending import register_jitable

from slmserver.arrays import Floats, Integers
from slmserver.compiling import POINTS, REAL, REALS, taking
from slmserver.optics import Optics

COINCIDENT = 0.01  # two traps this close are one
OVERLAPPING = 1.0  # their depths can no longer be set separately
LONGEST_STEP = 1.2  # beyond this the old and the new spot are two wells during the refresh
JUMP = 5.0  # the old and the new spot have nothing in common
_CELL = 8.0


def in_spot_widths(optics: Optics, offsets_um: Floats) -> Floats:
    return _lengths(np.ascontiguousarray(offsets_um, float), optics.spot_width_um)


def closest_pair(optics: Optics, positions_um: Floats) -> tuple[int, int, float] | None:
    """Two traps and their distance, if any overlap. Opposite edges of the field are one place.

    Of several pairs that coincide, it gives any one.
    """
    positions_um = np.ascontiguousarray(positions_um, float)
    first, second, distance = _closest(positions_um, optics.spot_width_um, optics.field_of_view_um)
    return (first, second, distance) if distance < OVERLAPPING else None


@taking(POINTS, REALS)
def _lengths(offsets: Floats, widths: Floats) -> Floats:
    lengths, x, y, z = np.empty(len(offsets)), 1 / widths[0], 1 / widths[1], 1 / widths[2]
    for k in range(len(offsets)):
        lengths[k] = np.sqrt(
            (offsets[k, 0] * x) ** 2 + (offsets[k, 1] * y) ** 2 + (offsets[k, 2] * z) ** 2
        )
    return lengths


@register_jitable  # type: ignore[untyped-decorator]
def _slot(i: int, j: int, cells: Integers) -> int:
    i = i + cells[0] if i < 0 else i - cells[0] if i >= cells[0] else i
    j = j + cells[1] if j < 0 else j - cells[1] if j >= cells[1] else j
    return (i + j * cells[0]) * 2654435761 >> 7


@taking(POINTS, REALS, REAL)
def _closest(positions: Floats, widths: Floats, period: float) -> tuple[int, int, float]:
    """Each point meets the earlier ones in the cells that its reach touches, mostly its own."""
    cells = np.maximum(np.floor(period / (_CELL * widths[:2])), 1).astype(np.int64)
    mask = 2 ** int(np.log2(8 * len(positions))) - 1
    heads, earlier = np.full(mask + 1, -1, np.int32), np.empty(len(positions), np.int32)
    reach_x, reach_y = OVERLAPPING * widths[:2] * cells / period
    least, first, second = OVERLAPPING**2, 0, 0
    for point in range(len(positions)):
        turns_x, turns_y = positions[point, 0] / period, positions[point, 1] / period
        x, y = (turns_x - np.floor(turns_x)) * cells[0], (turns_y - np.floor(turns_y)) * cells[1]
        for i in range(int(np.floor(x - reach_x)), int(x + reach_x) + 1):
            for j in range(int(np.floor(y - reach_y)), int(y + reach_y) + 1):
                other = heads[_slot(i, j, cells) & mask]
                while other >= 0:
                    squared = ((positions[point, 2] - positions[other, 2]) / widths[2]) ** 2
                    for axis in range(2):
                        apart = positions[point, axis] - positions[other, axis]
                        squared += ((apart - period * np.rint(apart / period)) / widths[axis]) ** 2
                    if squared < least:
                        least, first, second = squared, other, point
                    other = earlier[other]
        if least < COINCIDENT**2:
            break
        own = _slot(int(x), int(y), cells) & mask
        earlier[point], heads[own] = heads[own], point
    return first, second, np.sqrt(least)
