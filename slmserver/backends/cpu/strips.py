"""For many traps in one plane: a transform along y too, so that no trap is visited for each row.

A band of rows is made at once. A strip is LANES neighbouring cells of the rows' grid, one a lane.
The traps are spread on each strip along y, which is transformed like a segment of a row, and
transposed into the grids of the band's blocks.
"""

import numba

from slmserver.backends.cpu import spreading
from slmserver.backends.cpu.fft import passes_to_panel, passes_to_traps
from slmserver.backends.cpu.kernels import Memory, compiled, vector_op
from slmserver.backends.cpu.pixels import LEAF_SAMPLES, read_leaf, write_leaf
from slmserver.backends.cpu.records import Float32s
from slmserver.backends.cpu.simd import LANES, Complex, Index, Real
from slmserver.backends.cpu.tables import BAND_BLOCKS, GRID_PADDING, Scratch, StripTables
from slmserver.backends.footprints import NARROW_TAPS
from slmserver.backends.row_transform import LEAF


@vector_op
def _spread(
    strip: Memory,
    first: Index,
    end: Index,
    traps: Memory,
    across: Memory,
    first_cells: Memory,
    taps: Memory,
    re: Memory,
    im: Memory,
) -> None:
    for entry in first.up_to(end):
        trap = traps.index(entry)
        at = first_cells.index(trap)
        light = Complex(re.real(trap), im.real(trap)) * across.vector(entry)
        for k in range(NARROW_TAPS):
            strip[at + k] += light * taps.real(trap * NARROW_TAPS + k)


@vector_op
def _gather(
    strip: Memory,
    first: Index,
    end: Index,
    traps: Memory,
    across: Memory,
    first_cells: Memory,
    taps: Memory,
    re: Memory,
    im: Memory,
) -> None:
    for entry in first.up_to(end):
        trap = traps.index(entry)
        at = first_cells.index(trap)
        parts = [strip[at + k] * taps.real(trap * NARROW_TAPS + k) for k in range(NARROW_TAPS)]
        light = (sum(parts[2::2], parts[0]) + sum(parts[3::2], parts[1])) * across.vector(entry)
        re.set_real(trap, re.real(trap) + light.re.total())
        im.set_real(trap, im.real(trap) + light.im.total())


@vector_op
def _leaf_to_rows(
    rows: Memory, strip: Memory, leaf: Index, order: Memory, factors: Memory, band: Index
) -> None:
    for k, value in enumerate(read_leaf(strip, leaf * LEAF)):
        row = order.index(leaf * LEAF_SAMPLES + k)
        rows[row] = value * factors.complex(band + row)


@vector_op
def _rows_to_leaf(
    rows: Memory, strip: Memory, leaf: Index, order: Memory, factors: Memory, band: Index
) -> None:
    places = [order.index(leaf * LEAF_SAMPLES + k) for k in range(LEAF_SAMPLES)]
    write_leaf(
        strip, leaf * LEAF, [rows[row] * factors.complex(band + row).conj() for row in places]
    )


@vector_op
def _transpose(to: Memory, at: Index, source: Memory, of: Index) -> None:
    for part in range(2):
        lines = [source.vector((of + k) * 2 + part).value for k in range(LANES)]
        for k, line in enumerate(to.emit.transposed(lines)):
            to.set_vector((at + k) * 2 + part, Real(to.emit, line))


@vector_op
def _undo_factors(field: Memory, vectors: Index, re: Memory, im: Memory, factors: Memory) -> None:
    for at in (vectors * 0).up_to(vectors):
        field[at] = Complex(re.vector(at), im.vector(at)) * factors[at].conj()


@compiled
def spread_band(tables: StripTables, work: Scratch, band: int, length: int) -> None:
    """Fill the grids of a band's blocks from the traps.

    The caller has set the traps' factors for the band's middle row.
    """
    fft, strip, rows, top = tables.fft, work.strip, work.pixels, numba.int64(0)
    for number in range(length // LANES):
        first, end = tables.starts[number], tables.starts[number + 1]
        if first == end:
            for block in range(BAND_BLOCKS):
                at = block * (length + GRID_PADDING) + number * LANES
                spreading.clear(work.grids, at, at + LANES, 0.0)
            continue
        spreading.clear(strip, 0, fft.length + GRID_PADDING, 0.0)
        _spread(
            strip,
            first,
            end,
            tables.traps,
            tables.across,
            tables.first_cells,
            tables.taps,
            work.re,
            work.im,
        )
        for cell in range(GRID_PADDING):
            spreading.add_cell(strip, cell, fft.length + cell)
        passes_to_panel(fft, top, len(fft.passes), strip, top, fft.length)
        for leaf in range(fft.length // LEAF):
            _leaf_to_rows(rows, strip, leaf, tables.rows, tables.factors, band)
        for block in range(BAND_BLOCKS):
            at = block * (length + GRID_PADDING) + number * LANES
            _transpose(work.grids, at, rows, block * LANES)


@compiled
def gather_band(
    tables: StripTables, work: Scratch, field: Float32s, band: int, length: int
) -> None:
    """Write to `field` what the grids of a band's blocks contribute to each trap."""
    fft, strip, rows, top = tables.fft, work.strip, work.pixels, numba.int64(0)
    vectors = len(field) // (2 * LANES)
    spreading.clear(work.re, 0, vectors // 2 + 1, 0.0)
    spreading.clear(work.im, 0, vectors // 2 + 1, 0.0)
    for number in range(length // LANES):
        first, end = tables.starts[number], tables.starts[number + 1]
        if first == end:
            continue
        for block in range(BAND_BLOCKS):
            at = block * (length + GRID_PADDING) + number * LANES
            _transpose(rows, block * LANES, work.grids, at)
        for leaf in range(fft.length // LEAF):
            _rows_to_leaf(rows, strip, leaf, tables.rows, tables.factors, band)
        passes_to_traps(fft, top, len(fft.passes), strip, top, fft.length)
        for cell in range(GRID_PADDING):
            spreading.copy_cell(strip, fft.length + cell, cell)
        _gather(
            strip,
            first,
            end,
            tables.traps,
            tables.across,
            tables.first_cells,
            tables.taps,
            work.re,
            work.im,
        )
    _undo_factors(field, vectors, work.re, work.im, work.factors)
