"""The arrays that the compiled sweep works from.

A block is LANES consecutive rows, and a cell is one complex number for each of them. A pixel table
lists a row's pixels in the order in which a layout visits them, with padding.
"""

from typing import NamedTuple

import numpy as np

from slmserver.backends import footprints
from slmserver.backends.cpu.fft import FftPlan
from slmserver.backends.cpu.records import (
    Bytes,
    Complex64s,
    Float32s,
    Float32Table,
    Float64s,
    Int32s,
    Int64s,
    Int64Table,
)
from slmserver.backends.cpu.simd import LANES

GRID_PADDING = footprints.TAP_GROUP  # footprints run past the end and are wrapped afterwards
SEGMENT_PIXELS = 128  # of a cut row, and also the rows of a band
BAND_BLOCKS = SEGMENT_PIXELS // LANES
PART_PIXELS = 2048 // LANES  # that stay in the first-level cache between their steps
FILL_TAPS = 4


class PanelTables(NamedTuple):
    """The maps have a row for each block, with a vector for each column and one for padding."""

    width: int
    first_row: float  # the coordinate of row 0
    beam: Float32Table  # or one vector a block, for the beam along y
    beam_stride: int  # 1 or 0, likewise
    correction_waves: Float32Table  # or a single vector of zeros
    correction_stride: int
    levels: float
    tabulated: bool
    grey_waves: Float32s  # if tabulated, the low byte of each is its grey: one look-up gives both
    level_waves: Float32s  # the same for each level
    ramp_waves: Float32s  # and for each level of the ramp
    ramp_levels: Bytes  # for each grey
    ramp_per_wave: float
    ramp_origin_waves: float
    ramp_top: float
    ramp_low: float  # its `centres`
    ramp_high: float


class Filling(NamedTuple):
    """See `filling`. All are empty if the transform gives every pixel."""

    cells: Int32s  # where the transform leaves each sample, from left to right
    gain: Float32s  # one over the window, in the transform's order
    starts: Int32s  # the first pixel of each gap between samples, and the end of them
    taps: Float32s  # FILL_TAPS for each pixel
    part_gaps: int  # that have at most PART_PIXELS


class Layout(NamedTuple):
    """One way to transform the rows: whole, cut into segments, or to fewer samples than pixels."""

    fft: FftPlan
    spacing: float  # of its samples, in pixels
    centres: Float64s  # the coordinate of each segment's sample 0
    columns: Int32s  # pixel table: the panel's column, or its width for padding
    coordinates: Float64s  # pixel table
    gain: Float32s  # pixel table: the beam along x, unless the map has that, over any window
    filling: Filling


class TrapTables(NamedTuple):
    """Traps at one x and z form a column, and those at one y a line.

    Columns are sorted by z and then along the grid, and traps by column. A column is narrow if it
    is on a plane. The traps' arrays are padded to whole vectors.
    """

    order: Int32s  # each trap's row in the setpoint; not padded
    pistons: Int32s  # its phase at the panel's centre, with 2**32 a turn
    slopes: Int32s  # and what that gains in half a row
    lines: Int32s
    columns: Int32s
    rows: Float32s  # a cell for each line: its tilt over a block's rows
    starts: Int32s  # column c has the traps from starts[c] up to starts[c + 1]
    first_cells: Int32s  # for each column, if it is narrow
    narrow_taps: Float32Table
    narrow: Int64Table  # for each plane: its first narrow column, and the end of them
    plane_chirps: Float32Table  # a pixel table for each plane: its defocus and carrier along x
    curvatures: Float64s  # of the planes, and then of the wide columns
    wide_columns: Int64s
    wide_bounds: Int64s  # plane p has those from bounds[p] up to bounds[p + 1]


class WideTaps(NamedTuple):
    cells: Int64s  # for each segment and wide column: the footprint's first cell
    offsets: Int64s  # and where its taps are
    taps: Complex64s


class StripTables(NamedTuple):
    """See `strips`. There is an entry for each trap on each strip that its footprint reaches."""

    fft: FftPlan
    rows: Int32s  # of the band, in the order in which the FFT leaves them
    factors: Complex64s  # for each row of the panel: the plane's defocus over the window
    starts: Int64s  # each strip's first entry, and the end of them; empty if strips are not used
    traps: Int32s  # for each entry
    across: Float32Table  # and its taps along x, one a lane
    first_cells: Int32s  # for each trap, along y
    taps: Float32Table


class Scratch(NamedTuple):
    """One thread's working memory. Those down to `lights` are cells."""

    grids: Float32s
    pixels: Float32s
    strip: Float32s
    carried: Float32s  # for each plane: what one part of a row leaves for the next's samples
    chirps: Float32s  # for each of `curvatures`: the defocus along y
    leaving: Float32s  # for each wide column
    lights: Float32s  # for each column: what comes back to it
    factors: Float32s  # a cell for each LANES traps: their phases at the block's first row
    re: Float32s  # for each trap: that times its drive
    im: Float32s
    cursor: Int32s
    grey_columns: Bytes  # LANES for each column
    grey_rows: Bytes  # the same, row by row


def cells(count: int) -> Float32s:
    """Zeroed cells that start on a cache line."""
    floats = 2 * LANES
    spare = np.zeros((count + 1) * floats, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + count * floats]


def make_scratch(layouts: list[Layout], width: int, planes: int, traps: int) -> Scratch:
    part = max(PART_PIXELS, *(layout.fft.part_cells for layout in layouts)) + GRID_PADDING
    greys = LANES * LANES * (width // LANES + 1)
    return Scratch(
        grids=cells(planes * (max(layout.fft.length for layout in layouts) + GRID_PADDING)),
        pixels=cells(part),
        strip=cells(part),
        carried=cells(planes * FILL_TAPS),
        chirps=cells(planes + traps),
        leaving=cells(traps),
        lights=cells(traps),
        factors=cells(traps // LANES + 1),
        re=cells(traps // LANES + 1),
        im=cells(traps // LANES + 1),
        cursor=np.zeros(1, np.int32),
        grey_columns=np.zeros(greys, np.uint8),
        grey_rows=np.zeros(greys, np.uint8),
    )
