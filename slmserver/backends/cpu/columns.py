"""A frame's traps, sorted into columns that share an x and a z."""

from typing import Any, NamedTuple

import numpy as np

from slmserver.arrays import Floats, Integers
from slmserver.backends import footprints
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import Layout
from slmserver.compiling import cached
from slmserver.optics import Optics

# Gratings that differ by less than this across the panel are the same in single precision.
_SAME_TURNS = 1e-7


class Columns(NamedTuple):
    order: Integers  # the traps' rows in the request
    tilt_y: Floats  # these six are as in TrapTables
    pistons: Integers
    slopes: Integers
    starts: Integers
    first_cells: Integers
    narrow_taps: Floats
    tilt_x: Floats  # for each column
    depths: Floats  # the distinct curvatures, rising
    depth_starts: Integers  # each one's first column, and the end of them


def find_columns(optics: Optics, whole: Layout, positions_um: Floats) -> Columns:
    """`whole` is the layout of uncut rows, the only one that has narrow columns."""
    tilt_x, tilt_y, curvature, piston = optics.gratings(positions_um)
    length = whole.fft.length
    places = (tilt_x * length - (footprints.NARROW_TAPS // 2 - 1)) % length
    levels = np.rint(curvature * ((optics.width**2 + optics.height**2) / 4 / _SAME_TURNS))
    one_depth = levels.min() == levels.max()
    ranks = 0 if one_depth else np.searchsorted(np.unique(levels), levels)
    order = np.argsort(places + 2 * length * ranks)
    piston += tilt_x * whole.panel.centres[0]  # the taps count from the row's sample 0
    found = _merge(
        order, places, levels, tilt_x, tilt_y, curvature, piston,
        length, footprints.narrow_polynomials(),
    )  # fmt: skip
    return Columns(order, *found)


@cached
def _merge(
    order: Integers, places: Floats, levels: Floats,
    tilt_x: Floats, tilt_y: Floats, curvature: Floats, piston: Floats,
    length: int, polynomials: Floats,
) -> tuple[Any, ...]:  # fmt: skip
    count, padded = len(order), -(-len(order) // LANES) * LANES
    sorted_y, column_x, depths = np.empty(count), np.empty(count), np.empty(count)
    pistons, slopes = np.zeros(padded, np.int32), np.zeros(padded, np.int32)
    starts, first_cells = np.empty(count + 1, np.int32), np.empty(count, np.int32)
    taps = np.zeros((count, polynomials.shape[1]), np.float32)
    depth_starts = np.empty(count + 1, np.int64)
    columns = distinct = head = 0
    for trap in range(count):
        row = order[trap]
        sorted_y[trap] = tilt_y[row]
        pistons[trap] = np.int64(np.rint((piston[row] - np.rint(piston[row])) * 2.0**32))
        slopes[trap] = np.int64(np.rint(tilt_y[row] * 2.0**31))
        if not trap or levels[row] != levels[head]:
            depths[distinct], depth_starts[distinct] = curvature[row], columns
            distinct += 1
        elif abs(places[row] - places[head]) < _SAME_TURNS:
            continue
        head, starts[columns], column_x[columns] = row, trap, tilt_x[row]
        first_cells[columns] = min(int(places[row]), length - 1)
        offset = np.float32(places[row] - first_cells[columns] - 0.5)
        for power in range(len(polynomials)):
            for k in range(taps.shape[1]):
                taps[columns, k] = taps[columns, k] * offset + polynomials[power, k]
        columns += 1
    starts[columns], depth_starts[distinct] = count, columns
    return (
        sorted_y, pistons, slopes, starts[: columns + 1], first_cells[:columns], taps[:columns],
        column_x[:columns], depths[:distinct], depth_starts[: distinct + 1],
    )  # fmt: skip
