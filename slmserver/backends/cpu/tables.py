"""The arrays that the compiled sweep works from.

A row is sampled at n = column - width // 2. A block is LANES consecutive rows. A pixel table lists
a row's pixels in the order in which the FFT leaves them, with padding on both sides of the panel.
"""

from typing import NamedTuple

import numpy as np

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends import footprints
from slmserver.backends.cpu.fft import FftPlan
from slmserver.backends.cpu.planes import choose_planes
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.row_transform import LEAF_OUTPUTS, sample_order
from slmserver.optics import CalibratedOptics, Optics

GRID_PADDING = footprints.TAP_GROUP  # footprints run past the end and are wrapped afterwards

# Defocus that is below single-precision rounding at the panel's corner is no defocus.
_NEGLIGIBLE_TURNS = 1e-8


class PanelTables(NamedTuple):
    first_row: float  # the coordinate of row 0
    margin: int  # padding columns on the left
    columns: Integers  # pixel table: the column, counted from the start of the padding
    gain: Floats  # pixel table: the beam along x, unless `beam` has that, over the window
    beam: Floats  # (blocks, pixels, LANES), or (blocks, 1, LANES) for the beam along y
    beam_stride: int  # 1 or 0, likewise
    correction_waves: Floats  # (blocks, pixels, LANES), or a single block that serves for all
    levels: float
    tabulated: bool
    greys: Mask  # for each level, if tabulated
    grey_waves: Floats


class TrapTables(NamedTuple):
    """Narrow traps come first, then wide ones, each by plane and from left to right."""

    plane_curvature: Floats
    plane_chirp: Complexes  # a pixel table for each plane: its defocus along x
    narrow_bounds: Integers  # plane p has the traps from bounds[p] up to bounds[p + 1]
    wide_bounds: Integers
    first_cell: Integers
    tilt_y: Floats
    curvature: Floats  # what is left after the plane's
    block_step: Complexes  # narrow traps: the phase gained from one block to the next
    narrow_taps: Floats
    wide_offsets: Integers
    wide_taps: Complexes


class Scratch(NamedTuple):
    """One thread's working memory. All but the last two are cells."""

    grids: Floats
    pixels: Floats
    row_chirps: Floats  # for each plane: its defocus along y
    row_factors: Floats  # for each trap
    sums: Floats  # for each trap
    grey_columns: Mask  # (columns, LANES)
    grey_rows: Mask  # (LANES, columns)


def _cells(count: int) -> Floats:
    """Zeroed cells that start on a cache line."""
    floats = 2 * LANES
    spare = np.zeros((count + 1) * floats, np.float32)
    skip = -spare.ctypes.data % (4 * floats) // 4
    return spare[skip : skip + count * floats]


def make_scratch(fft: FftPlan, panel: PanelTables, planes: int, traps: int) -> Scratch:
    columns = len(panel.columns)
    return Scratch(
        grids=_cells(planes * (fft.length + GRID_PADDING)),
        pixels=_cells(fft.part_cells),
        row_chirps=_cells(planes),
        row_factors=_cells(traps),
        sums=_cells(traps),
        grey_columns=np.zeros((columns, LANES), np.uint8),
        grey_rows=np.zeros((LANES, columns), np.uint8),
    )


def panel_tables(optics: CalibratedOptics, fft: FftPlan) -> PanelTables:
    x, y = optics.axes
    samples = sample_order(fft.passes[:, 0].tolist(), LEAF_OUTPUTS)
    columns = samples + len(samples) // 2
    margin = len(samples) // 2 - optics.width // 2
    pad_x, pad_y = (margin, len(samples) - margin - optics.width), (0, -optics.height % LANES)

    def in_blocks(values: Floats) -> Floats:
        blocks = np.pad(values, (pad_y, pad_x))[:, columns].reshape(-1, LANES, len(samples))
        return np.ascontiguousarray(blocks.transpose(0, 2, 1), np.float32)

    gain, beam = 1 / footprints.window(samples / fft.length), optics.beam_map
    if beam is None:
        gain *= np.pad(x.beam, pad_x)[columns]
    along_y = np.pad(y.beam, pad_y).reshape(-1, 1, LANES).astype(np.float32)
    added, flat = optics.added_waves, np.zeros((1, len(samples), LANES), np.float32)
    return PanelTables(
        first_row=float(y.pixels[0]),
        margin=int(margin),
        columns=columns.astype(np.int32),
        gain=gain.astype(np.float32),
        beam=along_y if beam is None else in_blocks(beam),
        beam_stride=int(beam is not None),
        correction_waves=flat if added is None else in_blocks(added),
        levels=float(optics.response.levels),
        tabulated=bool(optics.response.tabulated),
        greys=optics.response.greys,
        grey_waves=optics.response.waves.astype(np.float32),
    )


def trap_tables(
    optics: Optics, fft: FftPlan, panel: PanelTables, positions_um: Floats
) -> tuple[TrapTables, Integers, Complexes]:
    """The tables, the order of the traps in them, and each one's constant phase in that order."""
    tilt_x, tilt_y, curvature, piston = optics.gratings(positions_um)
    planes = choose_planes(curvature, fft.length)
    plane = np.searchsorted((planes[1:] + planes[:-1]) / 2, curvature)
    curvature = curvature - planes[plane]
    wide = np.abs(curvature) * (optics.width**2 + optics.height**2) / 4 > _NEGLIGIBLE_TURNS

    group = plane + len(planes) * wide
    order = np.argsort(2 * group + tilt_x)
    bounds = np.searchsorted(group[order], np.arange(2 * len(planes) + 1))
    narrow = bounds[len(planes)]
    tilt_x, tilt_y, curvature = tilt_x[order], tilt_y[order], curvature[order]

    # Column coordinates are n + shift, which the taps know nothing of.
    shift = optics.width // 2 - (optics.width - 1) / 2
    piston = piston[order] + tilt_x * shift + curvature * shift**2
    tilt_x += 2 * curvature * shift
    pixels = panel.columns - len(panel.columns) // 2 + shift

    first_narrow, narrow_taps = footprints.narrow_taps(tilt_x[:narrow], fft.length)
    first_wide, wide_offsets, wide_taps = footprints.wide_taps(
        tilt_x[narrow:], curvature[narrow:], fft.length
    )
    tables = TrapTables(
        plane_curvature=planes,
        plane_chirp=footprints.phasors(np.outer(planes, pixels**2)),
        narrow_bounds=bounds[: len(planes) + 1],
        wide_bounds=bounds[len(planes) :],
        first_cell=np.concatenate([first_narrow, first_wide]).astype(np.int32),
        tilt_y=tilt_y,
        curvature=curvature,
        block_step=footprints.phasors(LANES * tilt_y[:narrow]),
        narrow_taps=narrow_taps,
        wide_offsets=wide_offsets,
        wide_taps=wide_taps,
    )
    return tables, order, footprints.phasors(piston)
