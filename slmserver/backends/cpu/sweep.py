"""A sweep's work on a run of blocks: from the traps to the panel and back, within the cache."""

from typing import NamedTuple

import numba

from slmserver.backends.cpu import greys, interpolation, pixels, spreading, strips
from slmserver.backends.cpu.fft import passes_to_panel, passes_to_traps
from slmserver.backends.cpu.kernels import compiled, inlined
from slmserver.backends.cpu.records import Bytes, ByteTable, Float32s, Float32Table, reader
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import (
    BAND_BLOCKS,
    GRID_PADDING,
    INTERPOLATION_TAPS,
    Layout,
    PanelTables,
    Scratch,
    StripTables,
    TrapTables,
    WideTaps,
)
from slmserver.backends.row_transform import LEAF

# A sweep's mode is the method of `Light` that it does. A frame may be cut short at the first two.
# To draw is to render without the way back, so it gives a mask but no field.
PROJECT, TRIAL_RENDER, RENDER_LOW_FLICKER, RENDER, DRAW_LOW_FLICKER, DRAW, MEASURE = range(7)


class SweepInputs(NamedTuple):
    """These are the records and masks that a sweep works from."""

    panel: Bytes
    layout: Bytes
    traps: Bytes
    strips: Bytes
    scratch: Bytes
    wides: WideTaps
    old_mask: ByteTable  # only read
    new_mask: ByteTable


read_panel, read_layout, read_traps = reader(PanelTables), reader(Layout), reader(TrapTables)
read_strips, read_scratch = reader(StripTables), reader(Scratch)


@inlined
def _draws(mode: int) -> bool:
    return DRAW_LOW_FLICKER <= mode <= DRAW


@compiled
def _light_pixels(
    mode: int,
    panel_record: Bytes,
    layout_record: Bytes,
    work_record: Bytes,
    block: int,
    pixel: int,
    count: int,
) -> None:
    """Replace a part's pixels by the light that leaves them."""
    panel = read_panel(panel_record)
    layout = read_layout(layout_record)
    work = read_scratch(work_record)
    if mode == PROJECT:
        pixels.normalise(
            work.pixels,
            pixel,
            count,
            layout.pixel_columns,
            layout.gain,
            panel.beam[block],
            panel.beam_stride,
            panel.width,
        )
        return
    waves = panel.grey_waves
    if mode in (RENDER, DRAW):
        greys.quantise(panel, layout, work, block, pixel, count)
        waves = panel.level_waves
    elif mode != MEASURE:
        greys.render_low_flicker(panel, layout, work, block, pixel, count)
        waves = panel.ramp_waves
    if not _draws(mode):
        greys.to_light(panel, layout, work, waves, block, pixel, count)


@inlined
def _interpolate_row(
    mode: int,
    panel_record: Bytes,
    layout_record: Bytes,
    work_record: Bytes,
    chirps: Float32Table,
    block: int,
) -> None:
    """Go from the planes' samples to every pixel, and back."""
    panel = read_panel(panel_record)
    layout = read_layout(layout_record)
    work = read_scratch(work_record)
    grids, pitch, lit = work.grids, layout.fft.length + GRID_PADDING, work.pixels
    cells = layout.interpolation.cells
    starts = layout.interpolation.starts
    taps = layout.interpolation.taps
    gaps, part = len(starts) - 1, layout.interpolation.part_gaps
    if mode == PROJECT and len(chirps) == 1:
        beam, stride = panel.beam[block], panel.beam_stride
        interpolation.normalise_row(grids, cells, starts, taps, gaps, layout.gain, beam, stride)
        return
    lit_planes = 0 if _draws(mode) else len(chirps)
    for first in range(0, gaps, part):
        end = min(first + part, gaps)
        for plane in range(len(chirps) if mode != MEASURE else 0):
            grid, chirp = plane * pitch, chirps[plane]
            if plane == 0:
                interpolation.set_from_plane(
                    grids, grid, cells, starts, taps, first, end, lit, chirp
                )
            else:
                interpolation.add_from_plane(
                    grids, grid, cells, starts, taps, first, end, lit, chirp
                )
        pixel = numba.int64(starts[first])
        _light_pixels(
            mode, panel_record, layout_record, work_record, block, pixel, starts[end] - pixel
        )
        for plane in range(lit_planes):
            interpolation.pixels_to_plane(
                grids,
                plane * pitch,
                cells,
                starts,
                taps,
                first,
                end,
                lit,
                chirps[plane],
                work.pending_sums,
                plane * INTERPOLATION_TAPS,
            )
    for plane in range(lit_planes):
        interpolation.finish_row(
            grids, plane * pitch, cells, gaps, work.pending_sums, plane * INTERPOLATION_TAPS
        )


@compiled
def _to_panel_and_back(
    mode: int,
    panel_record: Bytes,
    layout_record: Bytes,
    work_record: Bytes,
    chirps: Float32Table,
    block: int,
    first_pixel: int,
    base: int,
) -> None:
    """Go from the planes' grids, which start at `base`, to one segment's pixels and back."""
    panel = read_panel(panel_record)
    layout = read_layout(layout_record)
    work = read_scratch(work_record)
    fft, planes, grids, gain = layout.fft, len(chirps), work.grids, layout.interpolation.gain
    length, part, leaves = fft.length, fft.part_cells, fft.part_cells // LEAF
    pitch, driven_planes = length + GRID_PADDING, planes if mode != MEASURE else 0
    lit_planes = 0 if _draws(mode) else planes
    top, outer, inner = numba.int64(0), fft.outer_passes, len(fft.passes)
    for plane in range(driven_planes):
        cell = base + plane * pitch
        passes_to_panel(fft, top, outer, grids, cell, cell + length)
    if len(gain):  # the layout interpolates
        for plane in range(driven_planes):
            for start in range(0, length, part):
                cell, sample = plane * pitch + start, start // LEAF * pixels.LEAF_SAMPLES
                passes_to_panel(fft, outer, inner, grids, cell, cell + part)
                interpolation.leaves_to_samples(grids, cell, leaves, gain, sample)
        _interpolate_row(mode, panel_record, layout_record, work_record, chirps, block)
        for plane in range(lit_planes):
            for start in range(0, length, part):
                cell, sample = plane * pitch + start, start // LEAF * pixels.LEAF_SAMPLES
                interpolation.samples_to_leaves(grids, cell, leaves, gain, sample)
                passes_to_traps(fft, outer, inner, grids, cell, cell + part)
    # In any other layout the samples are the pixels.
    for start in range(base, base if len(gain) else base + length, part):
        pixel = first_pixel + (start - base) // LEAF * pixels.LEAF_SAMPLES
        if mode == PROJECT and planes == 1:
            passes_to_panel(fft, outer, inner, grids, start, start + part)
            pixels.normalise_only_plane(
                grids,
                start,
                leaves,
                pixel,
                layout.pixel_columns,
                layout.gain,
                panel.beam[block],
                panel.beam_stride,
                panel.width,
            )
            passes_to_traps(fft, outer, inner, grids, start, start + part)
            continue
        for plane in range(driven_planes):
            cell = plane * pitch + start
            passes_to_panel(fft, outer, inner, grids, cell, cell + part)
            if plane == 0:
                pixels.set_from_plane(grids, cell, leaves, work.pixels, chirps[plane], pixel)
            else:
                pixels.add_from_plane(grids, cell, leaves, work.pixels, chirps[plane], pixel)
        _light_pixels(
            mode,
            panel_record,
            layout_record,
            work_record,
            block,
            pixel,
            pixels.LEAF_SAMPLES * leaves,
        )
        for plane in range(lit_planes):
            cell = plane * pitch + start
            pixels.pixels_to_plane(grids, cell, leaves, work.pixels, chirps[plane], pixel)
            passes_to_traps(fft, outer, inner, grids, cell, cell + part)
    for plane in range(lit_planes):
        cell = base + plane * pitch
        passes_to_traps(fft, top, outer, grids, cell, cell + length)


@compiled
def sweep_run(
    mode: int, inputs: SweepInputs, first: int, end: int, drive: Float32s, field: Float32s
) -> None:
    """Write to `field` what the blocks from `first` up to `end` contribute to each trap.

    With strips the run is one band.
    """
    traps = read_traps(inputs.traps)
    layout = read_layout(inputs.layout)
    work = read_scratch(inputs.scratch)
    planes, segments, length = len(traps.plane_chirps), len(layout.centres), layout.fft.length
    panel, returns = read_panel(inputs.panel), not _draws(mode)
    top, pitch = panel.first_row, length + GRID_PADDING
    tables = read_strips(inputs.strips)
    banded = len(tables.starts) > 0
    if banded:
        spreading.set_factors(traps, work, drive, top + LANES * (first + BAND_BLOCKS // 2))
        if mode != MEASURE:
            strips.spread_band(tables, work, LANES * first, length)
    else:
        spreading.clear(field, 0, len(traps.pistons) // LANES, 0.0)
    for block in range(first, end):
        if not banded:
            spreading.start_block(traps, work, drive, top + LANES * block)
        if mode not in (PROJECT, RENDER, DRAW):
            greys.read_greys(work.grey_columns, work.grey_rows, block, inputs.old_mask)
            if mode != MEASURE and panel.tabulated:
                greys.look_up(work.grey_columns, panel.ramp_levels)
        for segment in range(segments):
            for plane in range(0 if banded or mode == MEASURE else planes):
                spreading.spread(traps, inputs.wides, work, plane, segment, length)
            _to_panel_and_back(
                mode,
                inputs.panel,
                inputs.layout,
                inputs.scratch,
                traps.plane_chirps,
                block,
                segment * (len(layout.pixel_columns) // segments),
                banded * (block - first) * pitch,
            )
            for plane in range(planes if returns and not banded else 0):
                spreading.gather(traps, inputs.wides, work, plane, segment, length)
        if returns and not banded:
            spreading.finish_block(traps, work, field)
        if panel.tabulated and not returns:  # or else `to_light` has looked them up
            greys.look_up(work.grey_columns, panel.greys if mode == DRAW else panel.ramp_greys)
        if RENDER_LOW_FLICKER <= mode <= DRAW:
            greys.write_greys(work.grey_columns, work.grey_rows, block, inputs.new_mask)
    if banded and returns:
        spreading.clear(work.grids, (end - first) * pitch, BAND_BLOCKS * pitch, 0.0)
        strips.gather_band(tables, work, field, LANES * first, length)
