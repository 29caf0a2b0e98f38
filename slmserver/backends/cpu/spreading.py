"""Between the traps and the frequency grids, for one block of rows.

Traps at one x and z form a column. Their light along y is summed first, so a column needs one
footprint however many traps it has. Along y a trap's grating is the product of a vector over the
block's rows, a number for the block, and its column's defocus.
"""

from itertools import pairwise

import numpy as np

from slmserver.arrays import Complexes, Floats
from slmserver.backends.cpu.kernels import Memory, inlined, vector_op
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real, Register
from slmserver.backends.cpu.tables import GRID_PADDING, Scratch, TrapTables
from slmserver.backends.cpu.trig import phasor
from slmserver.backends.footprints import NARROW_TAPS, TAP_GROUP


@vector_op
def _set_phasor(cells: Memory, at: Index, start: Real, slope: Real, curvature: Real) -> None:
    lane = start.constant(range(LANES))
    cells[at] = phasor((curvature * lane + slope) * lane + start)


@inlined
def set_chirp(cells: Floats, at: int, curvature: float, row: float) -> None:
    """exp(2 pi i curvature * v**2) for the block that starts at v = row."""
    start, slope = curvature * row * row, 2 * curvature * row
    _set_phasor(cells, at, start - np.rint(start), slope - np.rint(slope), curvature)


@vector_op
def clear(cells: Memory, start: Index, stop: Index, zero: Real) -> None:
    for at in start.up_to(stop):
        cells[at] = Complex(zero, zero)


@vector_op
def _drive_rows(driven: Memory, trap: Index, rows: Memory, drive: Memory) -> None:
    driven[trap] = rows[trap] * drive.complex(trap)


@vector_op
def _set_block_factors(
    re: Memory, im: Memory, at: Index, pistons: Memory, slopes: Memory, half_rows: Index
) -> None:
    factor = phasor(pistons.turns(at, slopes, half_rows))
    re.set_vector(at, factor.re)
    im.set_vector(at, factor.im)


@vector_op
def add_cell(cells: Memory, to: Index, of: Index) -> None:
    cells[to] += cells[of]


@vector_op
def copy_cell(cells: Memory, to: Index, of: Index) -> None:
    cells[to] = cells[of]


def _column_sum(column: Index, starts: Memory, driven: Memory, re: Memory, im: Memory) -> Complex:
    total = Register(column.emit)
    for trap in starts.index(column).up_to(starts.index(column + 1)):
        total.value += driven[trap] * Complex(re.real(trap), im.real(trap))
    return total.value


def _share_out(
    light: Complex, column: Index, starts: Memory, sums: Memory, re: Memory, im: Memory
) -> None:
    for trap in starts.index(column).up_to(starts.index(column + 1)):
        sums[trap] = sums[trap].plus_product(light, Complex(re.real(trap), -im.real(trap)))


@vector_op
def _spread_narrow(
    grids: Memory, grid: Index, cells: Index, first: Index, end: Index, first_cells: Memory,
    taps: Memory, starts: Memory, driven: Memory, re: Memory, im: Memory,
    chirps: Memory, chirp: Index, cursor: Memory,
) -> None:  # fmt: skip
    """The cells under a footprint stay in registers and slide along, so each is written once."""
    window = [Register(grid.emit) for _ in range(NARROW_TAPS)]

    def slide_to(stop: Index) -> None:
        for cell in cursor.index(0).up_to(stop):
            grids[grid + cell] = window[0].value
            for near, far in pairwise(window):
                near.value = far.value
            window[-1].clear()
        cursor.set_index(0, stop)

    cursor.set_index(0, grid * 0)
    for column in first.up_to(end):
        slide_to(first_cells.index(column))
        light = _column_sum(column, starts, driven, re, im) * chirps[chirp]
        for k, cell in enumerate(window):
            cell.value += light * taps.real(column * NARROW_TAPS + k)
    slide_to(cells)


@vector_op
def _gather_narrow(
    grids: Memory, grid: Index, first: Index, end: Index, first_cells: Memory,
    taps: Memory, starts: Memory, sums: Memory, re: Memory, im: Memory,
    chirps: Memory, chirp: Index,
) -> None:  # fmt: skip
    for column in first.up_to(end):
        at = grid + first_cells.index(column)
        parts = [grids[at + k] * taps.real(column * NARROW_TAPS + k) for k in range(NARROW_TAPS)]
        light = sum(parts[2::2], parts[0]) + sum(parts[3::2], parts[1])
        _share_out(light * chirps[chirp].conj(), column, starts, sums, re, im)


@vector_op
def _start_wide(
    lights: Memory, wide: Index, column: Index, starts: Memory, driven: Memory,
    re: Memory, im: Memory, chirps: Memory, chirp: Index,
) -> None:  # fmt: skip
    lights[wide] = _column_sum(column, starts, driven, re, im) * chirps[chirp]


@vector_op
def _finish_wide(
    lights: Memory, wide: Index, column: Index, starts: Memory, sums: Memory,
    re: Memory, im: Memory, chirps: Memory, chirp: Index,
) -> None:  # fmt: skip
    _share_out(lights[wide] * chirps[chirp].conj(), column, starts, sums, re, im)


@vector_op
def _spread_wide(
    grids: Memory, at: Index, taps: Memory, tap: Index, lights: Memory, wide: Index
) -> None:
    light = lights[wide]
    for k in range(TAP_GROUP):
        grids[at + k] = grids[at + k].plus_product(light, taps.complex(tap + k))


@vector_op
def _gather_wide(
    grids: Memory, at: Index, taps: Memory, tap: Index, lights: Memory, wide: Index
) -> None:
    halves = [grids[at + k] * taps.complex(tap + k).conj() for k in range(2)]
    for k in range(2, TAP_GROUP):
        halves[k % 2] = halves[k % 2].plus_product(grids[at + k], taps.complex(tap + k).conj())
    lights[wide] += halves[0] + halves[1]


@vector_op
def _sum_rows(field: Memory, trap: Index, sums: Memory, rows: Memory) -> None:
    light = sums[trap] * rows[trap].conj()
    field.set_complex(trap, Complex(light.re.total(), light.im.total()))


@inlined
def start_sweep(traps: TrapTables, work: Scratch, drive: Complexes) -> None:
    for trap in range(len(drive)):
        _set_phasor(work.rows, trap, 0.0, traps.tilt_y[trap], 0.0)
        _drive_rows(work.driven, trap, work.rows, drive)


@inlined
def set_factors(traps: TrapTables, work: Scratch, row: float) -> None:
    """Each trap's phase at v = row."""
    for at in range(len(traps.pistons) // LANES):
        _set_block_factors(work.re, work.im, at, traps.pistons, traps.slopes, int(2 * row))


@inlined
def start_block(traps: TrapTables, work: Scratch, row: float) -> None:
    set_factors(traps, work, row)
    for k in range(len(traps.curvatures)):
        set_chirp(work.chirps, k, traps.curvatures[k], row)
    wides, planes = len(traps.wide_columns), len(traps.plane_chirps)
    clear(work.returning, 0, wides, 0.0)
    for wide in range(wides):
        _start_wide(
            work.leaving, wide, traps.wide_columns[wide], traps.starts, work.driven,
            work.re, work.im, work.chirps, planes + wide,
        )  # fmt: skip


@inlined
def finish_block(traps: TrapTables, work: Scratch) -> None:
    for wide in range(len(traps.wide_columns)):
        _finish_wide(
            work.returning, wide, traps.wide_columns[wide], traps.starts, work.sums,
            work.re, work.im, work.chirps, len(traps.plane_chirps) + wide,
        )  # fmt: skip


@inlined
def spread(traps: TrapTables, work: Scratch, plane: int, segment: int, length: int) -> None:
    grids, grid = work.grids, plane * (length + GRID_PADDING)
    if traps.narrow[plane, 0] == traps.narrow[plane, 1]:
        clear(grids, grid, grid + length + GRID_PADDING, 0.0)
    else:
        _spread_narrow(
            grids, grid, length + GRID_PADDING, traps.narrow[plane, 0], traps.narrow[plane, 1],
            traps.first_cells, traps.narrow_taps, traps.starts, work.driven, work.re, work.im,
            work.chirps, plane, work.cursor,
        )  # fmt: skip
    skipped = segment * len(traps.wide_columns)
    for wide in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        footprint = np.uint64(skipped + wide)
        cell, first = traps.wide_cells[footprint], traps.wide_offsets[footprint]
        for tap in range(first, traps.wide_offsets[footprint + np.uint64(1)], TAP_GROUP):
            _spread_wide(grids, grid + cell, traps.wide_taps, tap, work.leaving, wide)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length
    for cell in range(GRID_PADDING):
        add_cell(grids, grid + cell, grid + length + cell)


@inlined
def gather(traps: TrapTables, work: Scratch, plane: int, segment: int, length: int) -> None:
    grids, grid = work.grids, plane * (length + GRID_PADDING)
    for cell in range(GRID_PADDING):
        copy_cell(grids, grid + length + cell, grid + cell)
    _gather_narrow(
        grids, grid, traps.narrow[plane, 0], traps.narrow[plane, 1], traps.first_cells,
        traps.narrow_taps, traps.starts, work.sums, work.re, work.im, work.chirps, plane,
    )  # fmt: skip
    skipped = segment * len(traps.wide_columns)
    for wide in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        footprint = np.uint64(skipped + wide)
        cell, first = traps.wide_cells[footprint], traps.wide_offsets[footprint]
        for tap in range(first, traps.wide_offsets[footprint + np.uint64(1)], TAP_GROUP):
            _gather_wide(grids, grid + cell, traps.wide_taps, tap, work.returning, wide)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length


@inlined
def finish_run(work: Scratch, field: Complexes) -> None:
    for trap in range(len(field)):
        _sum_rows(field, trap, work.sums, work.rows)
