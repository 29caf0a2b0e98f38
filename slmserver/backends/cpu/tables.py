"""The arrays that the compiled sweep works from.

A block is LANES consecutive rows. A row is transformed whole, or in equal segments. A pixel table
lists a row's pixels in the order in which the FFTs leave them, with padding on both sides.
"""

import math
from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends import footprints
from slmserver.backends.cpu.fft import FftPlan, plan_fft
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.row_transform import LEAF_OUTPUTS, sample_order
from slmserver.optics import CalibratedOptics

GRID_PADDING = footprints.TAP_GROUP  # footprints run past the end and are wrapped afterwards
SEGMENT_PIXELS = 128  # of a cut row, and also the rows of a band
BAND_BLOCKS = SEGMENT_PIXELS // LANES


class PanelTables(NamedTuple):
    first_row: float  # the coordinate of row 0
    margin: int  # padding columns on the left
    centres: Floats  # the coordinate of each segment's sample 0
    columns: Integers  # pixel table: the column, counted from the start of the padding
    gain: Floats  # pixel table: the beam along x, unless `beam` has that, over the window
    beam: Floats  # (blocks, pixels, LANES), or (blocks, 1, LANES) for the beam along y
    beam_stride: int  # 1 or 0, likewise
    correction_waves: Floats  # (blocks, pixels, LANES), or a single block that serves for all
    levels: float
    tabulated: bool
    grey_waves: Floats  # if tabulated, the low byte of each is its grey, so one look-up gives both
    level_waves: Floats  # the same for each level


class Layout(NamedTuple):
    """One way to cut the rows."""

    fft: FftPlan
    panel: PanelTables
    squares: Floats  # pixel table: the coordinate squared


class TrapTables(NamedTuple):
    """Traps are sorted by z and then from left to right. A column is narrow if it is on a plane."""

    tilt_y: Floats  # for each trap
    pistons: Integers  # its phase at the panel's centre, with 2**32 a turn; padded to whole vectors
    slopes: Integers  # and what that gains in half a row
    starts: Integers  # column c has the traps from starts[c] up to starts[c + 1]
    first_cells: Integers  # for each column, if it is narrow
    narrow_taps: Floats
    narrow: Integers  # for each plane: its first narrow column, and the end of them
    plane_chirps: Complexes  # a pixel table for each plane: its defocus along x
    curvatures: Floats  # of the planes, and then of the wide columns
    wide_columns: Integers
    wide_bounds: Integers  # plane p has those from bounds[p] up to bounds[p + 1]
    wide_cells: Integers  # for each segment and wide column: the footprint's first cell
    wide_offsets: Integers  # and where its taps are
    wide_taps: Complexes


class StripTables(NamedTuple):
    """See `strips`. There is an entry for each trap on each strip that its footprint reaches."""

    fft: FftPlan
    rows: Integers  # of the band, in the order in which the FFT leaves them
    factors: Complexes  # for each row of the panel: the plane's defocus over the window
    starts: Integers  # each strip's first entry, and the end of them; empty if strips are not used
    traps: Integers  # for each entry
    across: Floats  # and its taps along x, one a lane
    first_cells: Integers  # for each trap, along y
    taps: Floats


class Scratch(NamedTuple):
    """One thread's working memory. Those down to `sums` are cells."""

    grids: Floats
    pixels: Floats
    strip: Floats
    chirps: Floats  # for each of `curvatures`: the defocus along y
    leaving: Floats  # for each wide column
    returning: Floats
    rows: Floats  # for each trap: its tilt over a block's rows
    driven: Floats  # that times its drive
    sums: Floats
    re: Floats  # for each trap: its phase at the block's first row
    im: Floats
    cursor: Integers
    grey_columns: Mask  # (columns, LANES)
    grey_rows: Mask  # (LANES, columns), flat


def cells(count: int) -> Floats:
    """Zeroed cells that start on a cache line."""
    floats = 2 * LANES
    spare = np.zeros((count + 1) * floats, np.float32)
    skip = -spare.ctypes.data % (4 * floats) // 4
    return spare[skip : skip + count * floats]


def make_scratch(layouts: list[Layout], planes: int, traps: int) -> Scratch:
    columns = max(len(layout.panel.columns) for layout in layouts)
    part = max(layout.fft.part_cells for layout in layouts) + GRID_PADDING
    return Scratch(
        grids=cells(planes * (max(layout.fft.length for layout in layouts) + GRID_PADDING)),
        pixels=cells(part),
        strip=cells(part),
        chirps=cells(planes + traps),
        **{name: cells(traps) for name in ("leaving", "returning", "rows", "driven", "sums")},
        re=cells(traps // LANES + 1),
        im=cells(traps // LANES + 1),
        cursor=np.zeros(1, np.int32),
        grey_columns=np.zeros((columns, LANES), np.uint8),
        grey_rows=np.zeros(LANES * columns, np.uint8),
    )


def make_layout(optics: CalibratedOptics, segment_pixels: int) -> Layout:
    fft, (x, y) = plan_fft(segment_pixels), optics.axes
    samples = sample_order(fft.passes[:, 0].tolist(), LEAF_OUTPUTS)
    centres = len(samples) * np.arange(math.ceil(optics.width / len(samples))) + len(samples) // 2
    columns = (centres[:, None] + samples).ravel()
    margin = len(columns) // 2 - optics.width // 2
    pad_x, pad_y = (margin, len(columns) - margin - optics.width), (0, -optics.height % LANES)

    def in_blocks(values: Floats) -> Floats:
        blocks = np.pad(values, (pad_y, pad_x))[:, columns].reshape(-1, LANES, len(columns))
        return np.ascontiguousarray(blocks.transpose(0, 2, 1), np.float32)

    gain, beam = np.tile(1 / footprints.window(samples / fft.length), len(centres)), optics.beam_map
    if beam is None:
        gain *= np.pad(x.beam, pad_x)[columns]
    along_y = np.pad(y.beam, pad_y).reshape(-1, 1, LANES).astype(np.float32)
    added, flat = optics.added_waves, np.zeros((1, len(columns), LANES), np.float32)
    waves = (optics.response.waves - np.rint(optics.response.waves)).astype(np.float32)
    if optics.response.tabulated:
        waves[waves == 0] = 1e-9  # or the grey would make it a denormal, which is slow
        waves = (waves.view(np.uint32) & 0xFFFFFF00 | np.arange(256, dtype=np.uint32)).view("f4")
    panel = PanelTables(
        first_row=float(y.pixels[0]),
        margin=int(margin),
        centres=centres - margin + x.pixels[0],
        columns=columns.astype(np.int32),
        gain=gain.astype(np.float32),
        beam=along_y if beam is None else in_blocks(beam),
        beam_stride=int(beam is not None),
        correction_waves=flat if added is None else in_blocks(added),
        levels=float(optics.response.levels),
        tabulated=bool(optics.response.tabulated),
        grey_waves=waves,
        level_waves=waves[optics.response.greys],
    )
    return Layout(fft, panel, (columns - margin + x.pixels[0]) ** 2)
