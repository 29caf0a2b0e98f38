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
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real, Register
from slmserver.backends.cpu.tables import GRID_PADDING, Scratch, TrapTables, WideTaps
from slmserver.backends.cpu.trig import phasor
from slmserver.backends.footprints import NARROW_TAPS, TAP_GROUP


@vector_op
def set_phasor(cells: Memory, at: Index, start: Real, slope: Real, curvature: Real) -> None:
    lane = start.constant(range(LANES))
    cells[at] = phasor((curvature * lane + slope) * lane + start)


@inlined
def set_chirp(cells: Float32s, at: int, curvature: float, row: float) -> None:
    """exp(2 pi i curvature * v**2) for the block that starts at v = row."""
    start, slope = curvature * row * row, 2 * curvature * row
    set_phasor(cells, at, start - np.rint(start), slope - np.rint(slope), curvature)


@vector_op
def clear(cells: Memory, start: Index, stop: Index, zero: Real) -> None:
    for at in start.up_to(stop):
        cells[at] = Complex(zero, zero)


@vector_op
def _set_factors(
    factors: Memory, re: Memory, im: Memory, vectors: Index,
    pistons: Memory, slopes: Memory, half_rows: Index, drive: Memory,
) -> None:  # fmt: skip
    for at in (vectors * 0).up_to(vectors):
        factors[at] = factor = phasor(pistons.turns(at, slopes, half_rows))
        driven = factor * drive[at]
        re.set_vector(at, driven.re)
        im.set_vector(at, driven.im)


@vector_op
def add_cell(cells: Memory, to: Index, of: Index) -> None:
    cells[to] += cells[of]


@vector_op
def copy_cell(cells: Memory, to: Index, of: Index) -> None:
    cells[to] = cells[of]


def _column_sum(
    column: Index, starts: Memory, lines: Memory, rows: Memory, re: Memory, im: Memory
) -> Complex:
    in_phase, across = Register(column.emit), Register(column.emit)
    for trap in starts.index(column).up_to(starts.index(column + 1)):
        line = rows[lines.index(trap)]
        in_phase.value = in_phase.value.plus_scaled(line, re.real(trap))
        across.value = across.value.plus_scaled(line, im.real(trap))
    return in_phase.value + across.value.times_i(1)


@vector_op
def _spread_narrow(
    grids: Memory, grid: Index, cells: Index, first: Index, end: Index, first_cells: Memory,
    taps: Memory, starts: Memory, lines: Memory, rows: Memory, re: Memory, im: Memory,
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
        light = _column_sum(column, starts, lines, rows, re, im) * chirps[chirp]
        for k, cell in enumerate(window):
            cell.value += light * taps.real(column * NARROW_TAPS + k)
    slide_to(cells)


@vector_op
def _gather_narrow(
    grids: Memory, grid: Index, first: Index, end: Index, first_cells: Memory,
    taps: Memory, lights: Memory, chirps: Memory, chirp: Index,
) -> None:  # fmt: skip
    for column in first.up_to(end):
        at = grid + first_cells.index(column)
        parts = [grids[at + k] * taps.real(column * NARROW_TAPS + k) for k in range(NARROW_TAPS)]
        light = sum(parts[2::2], parts[0]) + sum(parts[3::2], parts[1])
        lights[column] = light * chirps[chirp].conj()


@vector_op
def _start_wide(
    lights: Memory, wide: Index, column: Index, starts: Memory, lines: Memory, rows: Memory,
    re: Memory, im: Memory, chirps: Memory, chirp: Index,
) -> None:  # fmt: skip
    lights[wide] = _column_sum(column, starts, lines, rows, re, im) * chirps[chirp]


@vector_op
def _finish_wide(lights: Memory, column: Index, chirps: Memory, chirp: Index) -> None:
    lights[column] *= chirps[chirp].conj()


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
def _share_out(
    field: Memory, vectors: Index, lights: Memory, columns: Memory,
    rows: Memory, lines: Memory, factors: Memory,
) -> None:  # fmt: skip
    for at in (vectors * 0).up_to(vectors):
        traps = [at * LANES + k for k in range(LANES)]
        each = [lights[columns.index(trap)] * rows[lines.index(trap)].conj() for trap in traps]
        total = Complex(Real.totals([z.re for z in each]), Real.totals([z.im for z in each]))
        field[at] = field[at].plus_product(total, factors[at].conj())


@inlined
def set_factors(traps: TrapTables, work: Scratch, drive: Float32s, row: float) -> None:
    """Each trap's phase at v = row, and that times its drive."""
    _set_factors(
        work.factors, work.re, work.im, len(traps.pistons) // LANES,
        traps.pistons, traps.slopes, int(2 * row), drive,
    )  # fmt: skip


@inlined
def start_block(traps: TrapTables, work: Scratch, drive: Float32s, row: float) -> None:
    set_factors(traps, work, drive, row)
    for k in range(len(traps.curvatures)):
        set_chirp(work.chirps, k, traps.curvatures[k], row)
    for wide in range(len(traps.wide_columns)):
        column = traps.wide_columns[wide]
        clear(work.lights, column, column + 1, 0.0)
        _start_wide(
            work.leaving, wide, column, traps.starts, traps.lines, traps.rows,
            work.re, work.im, work.chirps, len(traps.plane_chirps) + wide,
        )  # fmt: skip


@inlined
def finish_block(traps: TrapTables, work: Scratch, field: Float32s) -> None:
    """Add what the block contributes to each trap."""
    for wide in range(len(traps.wide_columns)):
        chirp = len(traps.plane_chirps) + wide
        _finish_wide(work.lights, traps.wide_columns[wide], work.chirps, chirp)
    vectors = len(traps.pistons) // LANES
    _share_out(field, vectors, work.lights, traps.columns, traps.rows, traps.lines, work.factors)


@inlined
def spread(
    traps: TrapTables, wides: WideTaps, work: Scratch, plane: int, segment: int, length: int
) -> None:
    grids, grid = work.grids, plane * (length + GRID_PADDING)
    _spread_narrow(
        grids, grid, length + GRID_PADDING, traps.narrow[plane, 0], traps.narrow[plane, 1],
        traps.first_cells, traps.narrow_taps, traps.starts, traps.lines, traps.rows,
        work.re, work.im, work.chirps, plane, work.cursor,
    )  # fmt: skip
    skipped = segment * len(traps.wide_columns)
    for wide in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        footprint = np.uint64(skipped + wide)
        cell, first = wides.cells[footprint], wides.offsets[footprint]
        for tap in range(first, wides.offsets[footprint + np.uint64(1)], TAP_GROUP):
            _spread_wide(grids, grid + cell, wides.taps, tap, work.leaving, wide)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length
    for cell in range(GRID_PADDING):
        add_cell(grids, grid + cell, grid + length + cell)


@inlined
def gather(
    traps: TrapTables, wides: WideTaps, work: Scratch, plane: int, segment: int, length: int
) -> None:
    grids, grid = work.grids, plane * (length + GRID_PADDING)
    for cell in range(GRID_PADDING):
        copy_cell(grids, grid + length + cell, grid + cell)
    _gather_narrow(
        grids, grid, traps.narrow[plane, 0], traps.narrow[plane, 1], traps.first_cells,
        traps.narrow_taps, work.lights, work.chirps, plane,
    )  # fmt: skip
    skipped = segment * len(traps.wide_columns)
    for wide in range(traps.wide_bounds[plane], traps.wide_bounds[plane + 1]):
        footprint, column = np.uint64(skipped + wide), traps.wide_columns[wide]
        cell, first = wides.cells[footprint], wides.offsets[footprint]
        for tap in range(first, wides.offsets[footprint + np.uint64(1)], TAP_GROUP):
            _gather_wide(grids, grid + cell, wides.taps, tap, work.lights, column)
            cell += TAP_GROUP if cell + TAP_GROUP < length else TAP_GROUP - length
