"""A frame's traps, sorted into columns that share an x and a z."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from slmserver.arrays import Floats, Integers
from slmserver.backends import footprints
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import BAND_BLOCKS, SEGMENT_PIXELS, Layout, StripTables
from slmserver.compiling import cached
from slmserver.optics import Optics

# Gratings that differ by less than this across the panel are the same in single precision.
_SAME_TURNS = 1e-7
_TERMS, _TAPS = footprints.narrow_polynomials().shape
_NO_STRIPS = (
    np.empty(0, np.complex64), np.empty(0, np.int64), np.empty(0, np.int32),
    np.empty((0, 0), np.float32), np.empty(0, np.int32), np.empty((0, 0), np.float32),
)  # fmt: skip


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
    places = _place(tilt_x, length)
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


def strip_tables(columns: Columns, whole: Layout, cut: Layout, used: bool) -> StripTables:
    """For traps at one depth."""
    rows = cut.panel.columns[:SEGMENT_PIXELS]
    if not used:
        return StripTables(cut.fft, rows, *_NO_STRIPS)
    row = np.arange(-(-len(whole.panel.beam) // BAND_BLOCKS) * SEGMENT_PIXELS)
    factors = footprints.phasors(columns.depths[0] * (row + whole.panel.first_row) ** 2)
    factors.reshape(-1, SEGMENT_PIXELS)[:] /= _band_window(cut.fft.length)
    entries = _entries(
        columns.starts, columns.first_cells, columns.narrow_taps, columns.tilt_y,
        whole.fft.length, cut.fft.length, footprints.narrow_polynomials(),
    )  # fmt: skip
    return StripTables(cut.fft, rows, factors, *entries)


@cache
def _band_window(length: int) -> Floats:
    return footprints.window((np.arange(SEGMENT_PIXELS) - SEGMENT_PIXELS // 2) / length)


@register_jitable  # type: ignore[untyped-decorator]
def _place(tilt: Any, length: int) -> Any:
    """Where on the grid a footprint begins."""
    place = tilt * length - (_TAPS // 2 - 1)
    return place - length * np.floor(place / length)


@register_jitable  # type: ignore[untyped-decorator]
def _footprint(tilt: float, length: int, polynomials: Floats, taps: Floats, at: int) -> int:
    """Write the taps and return the first cell."""
    place = _place(tilt, length)
    cell = min(int(place), length - 1)
    offset = np.float32(place - cell - 0.5)
    for k in range(_TAPS):
        total = np.float32(0)
        for power in range(_TERMS):
            total = total * offset + polynomials[power, k]
        taps[at, k] = total
    return cell


@cached
def _entries(
    column_starts: Integers, cells_x: Integers, taps_x: Floats, tilt_y: Floats,
    width: int, height: int, polynomials: Floats,
) -> tuple[Any, ...]:  # fmt: skip
    count, strips = len(tilt_y), width // LANES
    cells_y, taps_y = np.empty(count, np.int32), np.empty((count, _TAPS), np.float32)
    for trap in range(count):
        cells_y[trap] = _footprint(tilt_y[trap], height, polynomials, taps_y, trap)
    starts = np.zeros(strips + 1, np.int64)
    for column, cell in enumerate(cells_x):
        for strip in range(cell // LANES, (cell + _TAPS - 1) // LANES + 1):
            starts[strip % strips + 1] += column_starts[column + 1] - column_starts[column]
    starts = np.cumsum(starts)
    traps, across = np.empty(starts[-1], np.int32), np.zeros((starts[-1], LANES), np.float32)
    free = starts.copy()
    for column, cell in enumerate(cells_x):
        for strip in range(cell // LANES, (cell + _TAPS - 1) // LANES + 1):
            own, shift = strip % strips, cell - strip * LANES
            for trap in range(column_starts[column], column_starts[column + 1]):
                traps[free[own]] = trap
                for k in range(max(0, -shift), min(_TAPS, LANES - shift)):
                    across[free[own], shift + k] = taps_x[column, k]
                free[own] += 1
    return starts, traps, across, cells_y, taps_y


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
    taps = np.empty((count, _TAPS), np.float32)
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
        first_cells[columns] = _footprint(tilt_x[row], length, polynomials, taps, columns)
        columns += 1
    starts[columns], depth_starts[distinct] = count, columns
    return (
        sorted_y, pistons, slopes, starts[: columns + 1], first_cells[:columns], taps[:columns],
        column_x[:columns], depths[:distinct], depth_starts[: distinct + 1],
    )  # fmt: skip
