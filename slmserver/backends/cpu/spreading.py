"""Between the traps and the frequency grids, for one block of rows.

A trap on its plane has a linear phase along y, so its factor for the next block is this block's
times a constant, and its sum over blocks follows Horner's rule in the same constant. A trap off
its plane gets its factor afresh in each block.
"""

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.cpu.simd import LANES, Complex, Index, Memory, Real, compiled, vector_op
from slmserver.backends.cpu.tables import GRID_PADDING, Scratch, TrapTables
from slmserver.backends.cpu.trig import phasor
from slmserver.backends.footprints import NARROW_TAPS, TAP_GROUP


@vector_op
def _set_phasor(cells: Memory, at: Index, start: Real, slope: Real, curvature: Real) -> None:
    lane = start.constant(range(LANES))
    cells[at] = phasor((curvature * lane + slope) * lane + start)


@compiled
def set_row_factor(cells: Floats, at: int, tilt: float, curvature: float, row: float) -> None:
    """exp(2 pi i (tilt * v + curvature * v**2)) for the block that starts at v = row."""
    start, slope = (tilt + curvature * row) * row, tilt + 2 * curvature * row
    _set_phasor(cells, at, start - np.rint(start), slope - np.rint(slope), curvature)


@vector_op
def _clear(cells: Memory, at: Index, zero: Real) -> None:
    cells[at] = Complex(zero, zero)


@vector_op
def _scale(cells: Memory, at: Index, factors: Memory) -> None:
    cells[at] *= factors.complex(at)


@vector_op
def _add(cells: Memory, to: Index, of: Index) -> None:
    cells[to] += cells[of]


@vector_op
def _copy(cells: Memory, to: Index, of: Index) -> None:
    cells[to] = cells[of]


@vector_op
def _spread_narrow(
    grids: Memory, at: Index, trap: Index, taps: Memory, factors: Memory, steps: Memory
) -> None:
    value = factors[trap]
    factors[trap] = value * steps.complex(trap)
    for k in range(NARROW_TAPS):
        grids[at + k] += value * taps.real(trap * NARROW_TAPS + k)


@vector_op
def _gather_narrow(
    grids: Memory, at: Index, trap: Index, taps: Memory, sums: Memory, steps: Memory
) -> None:
    total = sums[trap] * steps.complex(trap)
    for k in range(NARROW_TAPS):
        total += grids[at + k] * taps.real(trap * NARROW_TAPS + k)
    sums[trap] = total


@vector_op
def _spread_wide(
    grids: Memory, at: Index, trap: Index, taps: Memory, tap: Index, factors: Memory, drive: Memory
) -> None:
    value = factors[trap] * drive.complex(trap)
    for k in range(TAP_GROUP):
        grids[at + k] = grids[at + k].plus_product(value, taps.complex(tap + k))


@vector_op
def _gather_wide(
    grids: Memory, at: Index, trap: Index, taps: Memory, tap: Index, factors: Memory, sums: Memory
) -> None:
    total = grids[at] * taps.complex(tap).conj()
    for k in range(1, TAP_GROUP):
        total = total.plus_product(grids[at + k], taps.complex(tap + k).conj())
    sums[trap] += total * factors[trap].conj()


@vector_op
def _apply_factor(sums: Memory, trap: Index, factors: Memory) -> None:
    sums[trap] *= factors[trap].conj()


@vector_op
def _sum_lanes(field: Memory, trap: Index, sums: Memory) -> None:
    field.set_complex(trap, Complex(sums[trap].re.total(), sums[trap].im.total()))


@compiled
def start_traps(traps: TrapTables, work: Scratch, drive: Complexes, row: float) -> None:
    """Set up for a run of blocks, the first of which starts at `row`."""
    for trap in range(len(drive)):
        _clear(work.sums, trap, 0.0)
    for trap in range(traps.wide_bounds[0]):
        set_row_factor(work.row_factors, trap, traps.tilt_y[trap], 0.0, row)
        _scale(work.row_factors, trap, drive)


@compiled
def start_block(traps: TrapTables, work: Scratch, row: float) -> None:
    for plane in range(len(traps.plane_curvature)):
        set_row_factor(work.row_chirps, plane, 0.0, traps.plane_curvature[plane], row)
    for trap in range(traps.wide_bounds[0], traps.wide_bounds[-1]):
        set_row_factor(work.row_factors, trap, traps.tilt_y[trap], traps.curvature[trap], row)


@compiled
def spread(traps: TrapTables, work: Scratch, drive: Complexes, plane: int, length: int) -> None:
    grids, factors, grid = work.grids, work.row_factors, plane * (length + GRID_PADDING)
    for cell in range(length + GRID_PADDING):
        _clear(grids, grid + cell, 0.0)
    for trap in range(traps.narrow_bounds[plane], traps.narrow_bounds[plane + 1]):
        at = grid + traps.first_cell[np.uint64(trap)]
        _spread_narrow(grids, at, trap, traps.narrow_taps, factors, traps.block_step)
    for trap in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        cell, wide = traps.first_cell[trap], trap - traps.wide_bounds[0]
        for tap in range(traps.wide_offsets[wide], traps.wide_offsets[wide + 1], TAP_GROUP):
            _spread_wide(grids, grid + cell, trap, traps.wide_taps, tap, factors, drive)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length
    for cell in range(GRID_PADDING):
        _add(grids, grid + cell, grid + length + cell)


@compiled
def gather(traps: TrapTables, work: Scratch, plane: int, length: int) -> None:
    grids, sums, grid = work.grids, work.sums, plane * (length + GRID_PADDING)
    for cell in range(GRID_PADDING):
        _copy(grids, grid + length + cell, grid + cell)
    for trap in range(traps.narrow_bounds[plane], traps.narrow_bounds[plane + 1]):
        at = grid + traps.first_cell[np.uint64(trap)]
        _gather_narrow(grids, at, trap, traps.narrow_taps, sums, traps.block_step)
    for trap in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        cell, wide = traps.first_cell[trap], trap - traps.wide_bounds[0]
        for tap in range(traps.wide_offsets[wide], traps.wide_offsets[wide + 1], TAP_GROUP):
            _gather_wide(grids, grid + cell, trap, traps.wide_taps, tap, work.row_factors, sums)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length


@compiled
def finish_traps(traps: TrapTables, work: Scratch, field: Complexes, row: float) -> None:
    """Write the traps' sums over a run of blocks, the last of which started at `row`."""
    for trap in range(traps.wide_bounds[0]):
        set_row_factor(work.row_factors, trap, traps.tilt_y[trap], 0.0, row)
        _apply_factor(work.sums, trap, work.row_factors)
    for trap in range(len(field)):
        _sum_lanes(field, trap, work.sums)
