"""Between the traps and the frequency grids, for one block of rows.

Traps at one x and z form a column. Their light along y is summed first, so a column needs one
footprint however many traps it has. Along y a trap's grating is the product of its line's vector
over a block's rows, a number for the block, and its column's defocus. A drive or a field has a cell
for each LANES traps.
"""

from itertools import pairwise

import numpy as np

from slmserver.backends.cpu.kernels import Memory, inlined, vector_op
from slmserver.backends.cpu.records import Float32s
from slmserver.backends.cpu.simd import LANES, Complex, Cursor, Index, Real, Variable
from slmserver.backends.cpu.tables import GRID_PADDING, Scratch, TrapTables, WideTaps
from slmserver.backends.cpu.trig import phasor
from slmserver.backends.footprints import NARROW_TAPS, TAP_GROUP


@vector_op
def set_phasor(cells: Memory, at: Index, start: Real, slope: Real, curvature: Real) -> None:
    """Set a cell to exp(2 pi i (start + slope * k + curvature * k**2)), where k is the lane."""
    lane = start.constant(range(LANES))
    cells[at] = phasor((curvature * lane + slope) * lane + start)


@inlined
def set_chirp(cells: Float32s, at: int, curvature: float, row: float) -> None:
    """Set a cell to exp(2 pi i curvature * v**2), for the block that starts at v = row."""
    start, slope = curvature * row * row, 2 * curvature * row
    set_phasor(cells, at, start - np.rint(start), slope - np.rint(slope), curvature)


@vector_op
def clear(cells: Memory, start: Index, stop: Index, zero: Real) -> None:
    """Set the cells from `start` up to `stop` to zero."""
    for at in start.up_to(stop):
        cells[at] = Complex(zero, zero)


@vector_op
def _set_factors(
    factors: Memory,
    re: Memory,
    im: Memory,
    vectors: Index,
    pistons: Memory,
    slopes: Memory,
    half_rows: Index,
    drive: Memory,
) -> None:
    for at in (vectors * 0).up_to(vectors):
        factors[at] = factor = phasor(pistons.turns(at, slopes, half_rows))
        driven = factor * drive[at]
        re.set_vector(at, driven.re)
        im.set_vector(at, driven.im)


@vector_op
def add_cell(cells: Memory, to: Index, of: Index) -> None:
    """Add cell `of` to cell `to`."""
    cells[to] += cells[of]


@vector_op
def copy_cell(cells: Memory, to: Index, of: Index) -> None:
    """Copy cell `of` to cell `to`."""
    cells[to] = cells[of]


def _column_sum(
    column: Index, starts: Memory, lines: Memory, line_phasors: Memory, re: Memory, im: Memory
) -> Complex:
    in_phase, across = Variable(column.emit), Variable(column.emit)
    for trap in starts.index(column).up_to(starts.index(column + 1)):
        line = line_phasors[lines.index(trap)]
        in_phase.value = in_phase.value.plus_scaled(line, re.real(trap))
        across.value = across.value.plus_scaled(line, im.real(trap))
    return in_phase.value + across.value.times_i(1)


@vector_op
def _spread_narrow(
    grids: Memory,
    grid: Index,
    cells: Index,
    first: Index,
    end: Index,
    first_cells: Memory,
    taps: Memory,
    starts: Memory,
    lines: Memory,
    line_phasors: Memory,
    re: Memory,
    im: Memory,
    chirps: Memory,
    chirp: Index,
) -> None:
    """Write a grid from its narrow columns.

    The cells under a footprint stay in registers and slide along, so each is written once.
    """
    window, cursor = [Variable(grid.emit) for _ in range(NARROW_TAPS)], Cursor(grid * 0)

    def slide_to(stop: Index) -> None:
        for cell in cursor.move_to(stop):
            grids[grid + cell] = window[0].value
            for near, far in pairwise(window):
                near.value = far.value
            window[-1].clear()

    for column in first.up_to(end):
        slide_to(first_cells.index(column))
        light = _column_sum(column, starts, lines, line_phasors, re, im) * chirps[chirp]
        for k, cell in enumerate(window):
            cell.value += light * taps.real(column * NARROW_TAPS + k)
    slide_to(cells)


@vector_op
def _gather_narrow(
    grids: Memory,
    grid: Index,
    first: Index,
    end: Index,
    first_cells: Memory,
    taps: Memory,
    column_fields: Memory,
    chirps: Memory,
    chirp: Index,
) -> None:
    for column in first.up_to(end):
        at = grid + first_cells.index(column)
        parts = [grids[at + k] * taps.real(column * NARROW_TAPS + k) for k in range(NARROW_TAPS)]
        light = sum(parts[2::2], parts[0]) + sum(parts[3::2], parts[1])
        column_fields[column] = light * chirps[chirp].conj()


@vector_op
def _start_wide(
    drives: Memory,
    wide: Index,
    column: Index,
    starts: Memory,
    lines: Memory,
    line_phasors: Memory,
    re: Memory,
    im: Memory,
    chirps: Memory,
    chirp: Index,
) -> None:
    drives[wide] = _column_sum(column, starts, lines, line_phasors, re, im) * chirps[chirp]


@vector_op
def _finish_wide(column_fields: Memory, column: Index, chirps: Memory, chirp: Index) -> None:
    column_fields[column] *= chirps[chirp].conj()


@vector_op
def _spread_wide(
    grids: Memory, at: Index, taps: Memory, tap: Index, drives: Memory, wide: Index
) -> None:
    light = drives[wide]
    for k in range(TAP_GROUP):
        grids[at + k] = grids[at + k].plus_product(light, taps.complex(tap + k))


@vector_op
def _gather_wide(
    grids: Memory, at: Index, taps: Memory, tap: Index, column_fields: Memory, column: Index
) -> None:
    halves = [grids[at + k] * taps.complex(tap + k).conj() for k in range(2)]
    for k in range(2, TAP_GROUP):
        halves[k % 2] = halves[k % 2].plus_product(grids[at + k], taps.complex(tap + k).conj())
    column_fields[column] += halves[0] + halves[1]


@vector_op
def _add_to_traps(
    field: Memory,
    vectors: Index,
    column_fields: Memory,
    columns: Memory,
    line_phasors: Memory,
    lines: Memory,
    factors: Memory,
) -> None:
    for at in (vectors * 0).up_to(vectors):
        traps = [at * LANES + k for k in range(LANES)]
        each = [
            column_fields[columns.index(trap)] * line_phasors[lines.index(trap)].conj()
            for trap in traps
        ]
        total = Complex(Real.totals([z.re for z in each]), Real.totals([z.im for z in each]))
        field[at] = field[at].plus_product(total, factors[at].conj())


@inlined
def set_factors(traps: TrapTables, work: Scratch, drive: Float32s, row: float) -> None:
    """Work out each trap's phasor at v = row, and that times its drive."""
    _set_factors(
        work.factors,
        work.re,
        work.im,
        len(traps.pistons) // LANES,
        traps.pistons,
        traps.slopes,
        int(2 * row),
        drive,
    )


@inlined
def start_block(traps: TrapTables, work: Scratch, drive: Float32s, row: float) -> None:
    """Work out the factors along y and the wide columns' drives, for the block at v = row."""
    set_factors(traps, work, drive, row)
    for k in range(len(traps.curvatures)):
        set_chirp(work.chirps, k, traps.curvatures[k], row)
    for wide in range(len(traps.wide_columns)):
        column = traps.wide_columns[wide]
        clear(work.column_fields, column, column + 1, 0.0)
        _start_wide(
            work.wide_drives,
            wide,
            column,
            traps.starts,
            traps.lines,
            traps.line_phasors,
            work.re,
            work.im,
            work.chirps,
            len(traps.plane_chirps) + wide,
        )


@inlined
def finish_block(traps: TrapTables, work: Scratch, field: Float32s) -> None:
    """Add what the block contributes to each trap."""
    for wide in range(len(traps.wide_columns)):
        chirp = len(traps.plane_chirps) + wide
        _finish_wide(work.column_fields, traps.wide_columns[wide], work.chirps, chirp)
    vectors = len(traps.pistons) // LANES
    _add_to_traps(
        field,
        vectors,
        work.column_fields,
        traps.columns,
        traps.line_phasors,
        traps.lines,
        work.factors,
    )


@inlined
def spread(
    traps: TrapTables, wides: WideTaps, work: Scratch, plane: int, segment: int, length: int
) -> None:
    """Fill one plane's grid with the footprints of its columns."""
    grids, grid = work.grids, plane * (length + GRID_PADDING)
    _spread_narrow(
        grids,
        grid,
        length + GRID_PADDING,
        traps.narrow[plane, 0],
        traps.narrow[plane, 1],
        traps.first_cells,
        traps.narrow_taps,
        traps.starts,
        traps.lines,
        traps.line_phasors,
        work.re,
        work.im,
        work.chirps,
        plane,
    )
    skipped = segment * len(traps.wide_columns)
    for wide in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        footprint = np.uint64(skipped + wide)
        cell, first = wides.cells[footprint], wides.offsets[footprint]
        for tap in range(first, wides.offsets[footprint + np.uint64(1)], TAP_GROUP):
            _spread_wide(grids, grid + cell, wides.taps, tap, work.wide_drives, wide)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length
    for cell in range(GRID_PADDING):
        add_cell(grids, grid + cell, grid + length + cell)


@inlined
def gather(
    traps: TrapTables, wides: WideTaps, work: Scratch, plane: int, segment: int, length: int
) -> None:
    """Read each column's field from one plane's grid, with the taps that spread it."""
    grids, grid = work.grids, plane * (length + GRID_PADDING)
    for cell in range(GRID_PADDING):
        copy_cell(grids, grid + length + cell, grid + cell)
    _gather_narrow(
        grids,
        grid,
        traps.narrow[plane, 0],
        traps.narrow[plane, 1],
        traps.first_cells,
        traps.narrow_taps,
        work.column_fields,
        work.chirps,
        plane,
    )
    skipped = segment * len(traps.wide_columns)
    for wide in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        footprint, column = np.uint64(skipped + wide), traps.wide_columns[wide]
        cell, first = wides.cells[footprint], wides.offsets[footprint]
        for tap in range(first, wides.offsets[footprint + np.uint64(1)], TAP_GROUP):
            _gather_wide(grids, grid + cell, wides.taps, tap, work.column_fields, column)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length
