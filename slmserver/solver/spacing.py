"""Distances between traps and between frames, measured in spot widths."""

import numpy as np

from slmserver.arrays import Floats
from slmserver.compiling import POINTS, REAL, REALS, taking
from slmserver.optics import Optics

COINCIDENT = 0.01  # two traps this close are one
OVERLAPPING = 1.0  # their depths can no longer be set separately
LONGEST_STEP = 1.2  # beyond this the old and the new spot are two wells during the refresh
JUMP = 5.0  # the old and the new spot have nothing in common
_CELL = 8.0


def in_spot_widths(optics: Optics, offsets_um: Floats) -> Floats:
    """The lengths of N x 3 offsets."""
    return np.linalg.norm(offsets_um / optics.spot_width_um, axis=1)


def closest_pair(optics: Optics, positions_um: Floats) -> tuple[int, int, float] | None:
    """Two traps and their distance, if any overlap. Opposite edges of the field are one place.

    Of several pairs that coincide, it gives any one.
    """
    positions_um = np.ascontiguousarray(positions_um, float)
    first, second, distance = _closest(positions_um, optics.spot_width_um, optics.field_of_view_um)
    return (first, second, distance) if distance < OVERLAPPING else None


@taking(POINTS, REALS, REAL)
def _closest(positions: Floats, widths: Floats, period: float) -> tuple[int, int, float]:
    """Each point meets the earlier ones in the cells that its reach touches, mostly its own."""
    bits = 3
    while 1 << bits < 4 * len(positions):
        bits += 1
    heads, earlier = np.zeros(1 << bits, np.int32), np.empty(len(positions), np.int32)
    wide, tall, per_period = period / widths[0], period / widths[1], 1 / period  # in spot widths
    across, down = max(int(wide / _CELL), 1), max(int(tall / _CELL), 1)
    reach_x, reach_y = OVERLAPPING * across / wide, OVERLAPPING * down / tall
    least, first, second, per_depth = OVERLAPPING**2, 0, 0, 1 / widths[2]
    for point in range(len(positions)):
        u, v = positions[point, 0] * per_period, positions[point, 1] * per_period
        x, y, own = (u - np.floor(u)) * across, (v - np.floor(v)) * down, 0
        for i in range(int(np.floor(x - reach_x)), int(x + reach_x) + 1):
            for j in range(int(np.floor(y - reach_y)), int(y + reach_y) + 1):
                column = i + across if i < 0 else i - across if i >= across else i
                row = j + down if j < 0 else j - down if j >= down else j
                slot = (column + row * across) * 2654435761 >> 7 & len(heads) - 1
                own, other = slot if i == int(x) and j == int(y) else own, heads[slot] - 1
                while other >= 0:
                    du, dv = (
                        u - positions[other, 0] * per_period,
                        v - positions[other, 1] * per_period,
                    )
                    squared = ((du - np.rint(du)) * wide) ** 2 + ((dv - np.rint(dv)) * tall) ** 2
                    squared += ((positions[point, 2] - positions[other, 2]) * per_depth) ** 2
                    if squared < least:
                        least, first, second = squared, other, point
                    other = earlier[other] - 1
        if least < COINCIDENT**2:
            break
        earlier[point], heads[own] = heads[own], point + 1
    return first, second, np.sqrt(least)
