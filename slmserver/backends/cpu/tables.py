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
SEGMENT_PIXELS = 128  # the length of a segment, and also the height of a band
BAND_BLOCKS = SEGMENT_PIXELS // LANES
PART_PIXELS = 2048 // LANES  # a part of a row this long stays in the first-level cache
INTERPOLATION_TAPS = 4  # the samples that one pixel is interpolated from


class PanelTables(NamedTuple):
    """These tables describe the beam, the correction and the greys of one calibrated panel.

    A map has a row for each block, with a vector for each column of pixels and one for padding.
    """

    width: int
    first_row: float  # the coordinate of row 0
    beam: Float32Table  # or one vector a block, for the beam along y
    beam_stride: int  # 1 for a map, and 0 for one vector a block
    correction_waves: Float32Table  # or a single vector of zeros
    correction_stride: int  # likewise
    levels: float  # in one wave
    tabulated: bool  # whether a level's grey and phase have to be looked up
    grey_waves: Float32s  # if tabulated, the low byte of each is its grey: one look-up gives both
    level_waves: Float32s  # the same for each level
    ramp_waves: Float32s  # and for each level of the ramp
    greys: Bytes  # each level's grey
    ramp_greys: Bytes  # the same on the ramp
    ramp_levels: Bytes  # each grey's level on the ramp
    ramp_per_wave: float
    ramp_origin_waves: float
    ramp_top: float
    ramp_low: float  # this and the next are `Ramp.centres`
    ramp_high: float


class Interpolation(NamedTuple):
    """These tables take a row from samples to pixels. They are empty if each pixel is a sample."""

    cells: Int32s  # where the transform leaves each sample, from left to right
    gain: Float32s  # one over the window, in the transform's order
    starts: Int32s  # the first pixel of each gap between samples, and the end of them
    taps: Float32s  # INTERPOLATION_TAPS for each pixel
    part_gaps: int  # how many gaps make a part, of at most PART_PIXELS


class Layout(NamedTuple):
    """A layout is one way to transform the rows: whole, in segments, or with interpolation."""

    fft: FftPlan
    spacing: float  # of its samples, in pixels
    centres: Float64s  # the coordinate of each segment's sample 0
    pixel_columns: Int32s  # pixel table: the panel's column, or its width for padding
    coordinates: Float64s  # pixel table: the distance from the panel's centre, in pixels
    gain: Float32s  # pixel table: the beam along x (1 with a beam map), divided by any window
    interpolation: Interpolation


class TrapTables(NamedTuple):
    """These tables describe one frame's traps.

    Traps at one x and z form a column, and those at one y a line. Columns are sorted by z and then
    along the grid, and traps by column. A column is narrow if it is on a plane, and otherwise wide.
    The traps' arrays are padded to whole vectors.
    """

    order: Int32s  # each trap's place in the setpoint; not padded
    pistons: Int32s  # its phase at the panel's centre, with 2**32 a turn
    slopes: Int32s  # what its phase gains in half a row, in the same unit
    lines: Int32s  # its line
    columns: Int32s  # its column
    line_phasors: Float32s  # a cell for each line: its tilt over a block's rows
    starts: Int32s  # column c has the traps from starts[c] up to starts[c + 1]
    first_cells: Int32s  # for each narrow column: where its footprint starts on the grid
    narrow_taps: Float32Table  # for each narrow column
    narrow: Int64Table  # for each plane: its first narrow column, and the end of them
    plane_chirps: Float32Table  # a pixel table for each plane: its defocus and carrier along x
    curvatures: Float64s  # of the planes, and then of the wide columns
    wide_columns: Int64s  # the columns that are off their plane
    wide_bounds: Int64s  # plane p has those from bounds[p] up to bounds[p + 1]


class WideTaps(NamedTuple):
    """These are the footprints of the wide columns, whose complex taps carry their defocus."""

    cells: Int64s  # for each segment and wide column: the footprint's first cell
    offsets: Int64s  # where each footprint's taps start, and the end of them
    taps: Complex64s


class StripTables(NamedTuple):
    """These tables serve `strips`, with an entry for each trap on each strip that it reaches."""

    fft: FftPlan
    rows: Int32s  # of the band, in the order in which the FFT leaves them
    factors: Complex64s  # for each row of the panel: the plane's defocus, divided by the window
    starts: Int64s  # each strip's first entry, and the end of them; empty if strips are not used
    traps: Int32s  # each entry's trap
    across: Float32Table  # each entry's taps along x, one a lane
    first_cells: Int32s  # where each trap's footprint starts along y
    taps: Float32Table  # each trap's taps along y


class Scratch(NamedTuple):
    """This is one thread's working memory. The arrays down to `column_fields` hold cells."""

    grids: Float32s  # one for each plane, or for each block of a band
    pixels: Float32s  # the light on one part of a row
    strip: Float32s
    pending_sums: Float32s  # for each plane: the sums for samples that two parts of a row share
    chirps: Float32s  # for each of `curvatures`: the defocus along y
    wide_drives: Float32s  # for each wide column: the light that it sends to the panel
    column_fields: Float32s  # for each column: the light that comes back to it
    factors: Float32s  # a cell for each LANES traps: their phases at the block's first row
    re: Float32s  # this and the next are each trap's factor times its drive
    im: Float32s
    grey_columns: Bytes  # a block's greys, LANES for each column of pixels
    grey_rows: Bytes  # the same, row by row


def cells(count: int) -> Float32s:
    """Allocate zeroed cells that start on a cache line."""
    floats = 2 * LANES
    spare = np.zeros((count + 1) * floats, np.float32)
    skip = -spare.ctypes.data % 64 // 4
    return spare[skip : skip + count * floats]


def make_scratch(layouts: list[Layout], width: int, planes: int, traps: int) -> Scratch:
    """Allocate one thread's memory, for any of these layouts and this many planes and traps."""
    part = max(PART_PIXELS, *(layout.fft.part_cells for layout in layouts)) + GRID_PADDING
    greys = LANES * LANES * (width // LANES + 1)
    return Scratch(
        grids=cells(planes * (max(layout.fft.length for layout in layouts) + GRID_PADDING)),
        pixels=cells(part),
        strip=cells(part),
        pending_sums=cells(planes * INTERPOLATION_TAPS),
        chirps=cells(planes + traps),
        wide_drives=cells(traps),
        column_fields=cells(traps),
        factors=cells(traps // LANES + 1),
        re=cells(traps // LANES + 1),
        im=cells(traps // LANES + 1),
        grey_columns=np.zeros(greys, np.uint8),
        grey_rows=np.zeros(greys, np.uint8),
    )
