"""One whole iteration for a run of row blocks: traps to panel and back, never leaving the cache."""

from typing import NamedTuple

import numba

from slmserver.backends.cpu import filling, greys, pixels, spreading, strips
from slmserver.backends.cpu.fft import passes_to_panel, passes_to_traps
from slmserver.backends.cpu.kernels import compiled, inlined
from slmserver.backends.cpu.records import Bytes, ByteTable, Float32s, Float32Table, reader
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import (
    BAND_BLOCKS,
    FILL_TAPS,
    GRID_PADDING,
    Layout,
    PanelTables,
    Scratch,
    StripTables,
    TrapTables,
    WideTaps,
)
from slmserver.backends.row_transform import LEAF

PROJECT, TRIAL_RENDER, RENDER_LOW_FLICKER, RENDER, MEASURE = range(5)  # as in `Light`


class Sources(NamedTuple):
    """The records that a sweep works from."""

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


@compiled
def _light_pixels(
    mode: int, of_panel: Bytes, of_layout: Bytes, of_work: Bytes, block: int, pixel: int, count: int
) -> None:
    """Replace a part's pixels by the light that leaves them."""
    panel, layout, work = read_panel(of_panel), read_layout(of_layout), read_scratch(of_work)
    if mode == PROJECT:
        pixels.normalise(
            work.pixels, pixel, count,
            layout.columns, layout.gain, panel.beam[block], panel.beam_stride, panel.width,
        )  # fmt: skip
        return
    waves = panel.grey_waves
    if mode == RENDER:
        greys.quantise(panel, layout, work, block, pixel, count)
        waves = panel.level_waves
    elif mode != MEASURE:
        greys.render_low_flicker(panel, layout, work, block, pixel, count)
        waves = panel.ramp_waves
    greys.realise(panel, layout, work, waves, block, pixel, count)


@inlined
def _fill_row(
    mode: int, of_panel: Bytes, of_layout: Bytes, of_work: Bytes, chirps: Float32Table, block: int
) -> None:
    """From the planes' samples to every pixel, and back."""
    panel, layout, work = read_panel(of_panel), read_layout(of_layout), read_scratch(of_work)
    grids, pitch, lit = work.grids, layout.fft.length + GRID_PADDING, work.pixels
    cells, starts, taps = layout.filling.cells, layout.filling.starts, layout.filling.taps
    gaps, part = len(starts) - 1, layout.filling.part_gaps
    if mode == PROJECT and len(chirps) == 1:
        beam, stride = panel.beam[block], panel.beam_stride
        filling.normalise_row(grids, cells, starts, taps, gaps, layout.gain, beam, stride)
        return
    for first in range(0, gaps, part):
        end = min(first + part, gaps)
        for plane in range(len(chirps) if mode != MEASURE else 0):
            grid, chirp = plane * pitch, chirps[plane]
            if plane == 0:
                filling.set_from_plane(grids, grid, cells, starts, taps, first, end, lit, chirp)
            else:
                filling.add_from_plane(grids, grid, cells, starts, taps, first, end, lit, chirp)
        pixel = numba.int64(starts[first])
        _light_pixels(mode, of_panel, of_layout, of_work, block, pixel, starts[end] - pixel)
        for plane in range(len(chirps)):
            filling.pixels_to_plane(
                grids, plane * pitch, cells, starts, taps, first, end, lit, chirps[plane],
                work.carried, plane * FILL_TAPS,
            )  # fmt: skip
    for plane in range(len(chirps)):
        filling.finish_row(grids, plane * pitch, cells, gaps, work.carried, plane * FILL_TAPS)


@compiled
def _visit_panel(
    mode: int, of_panel: Bytes, of_layout: Bytes, of_work: Bytes, chirps: Float32Table,
    block: int, first_pixel: int, base: int,
) -> None:  # fmt: skip
    """From the planes' grids to the pixels of one segment, and back. The grids start at `base`."""
    panel, layout, work = read_panel(of_panel), read_layout(of_layout), read_scratch(of_work)
    fft, planes, grids, gain = layout.fft, len(chirps), work.grids, layout.filling.gain
    length, part, leaves = fft.length, fft.part_cells, fft.part_cells // LEAF
    pitch, leaving = length + GRID_PADDING, planes if mode != MEASURE else 0
    top, outer, inner = numba.int64(0), fft.outer_passes, len(fft.passes)
    for plane in range(leaving):
        cell = base + plane * pitch
        passes_to_panel(fft, top, outer, grids, cell, cell + length)
    if len(gain):
        for plane in range(leaving):
            for start in range(0, length, part):
                cell, sample = plane * pitch + start, start // LEAF * pixels.KEPT
                passes_to_panel(fft, outer, inner, grids, cell, cell + part)
                filling.leaves_to_samples(grids, cell, leaves, gain, sample)
        _fill_row(mode, of_panel, of_layout, of_work, chirps, block)
        for plane in range(planes):
            for start in range(0, length, part):
                cell, sample = plane * pitch + start, start // LEAF * pixels.KEPT
                filling.samples_to_leaves(grids, cell, leaves, gain, sample)
                passes_to_traps(fft, outer, inner, grids, cell, cell + part)
    for start in range(base, base if len(gain) else base + length, part):
        pixel = first_pixel + (start - base) // LEAF * pixels.KEPT
        if mode == PROJECT and planes == 1:
            passes_to_panel(fft, outer, inner, grids, start, start + part)
            pixels.normalise_only_plane(
                grids, start, leaves, pixel,
                layout.columns, layout.gain, panel.beam[block], panel.beam_stride, panel.width,
            )  # fmt: skip
            passes_to_traps(fft, outer, inner, grids, start, start + part)
            continue
        for plane in range(leaving):
            cell = plane * pitch + start
            passes_to_panel(fft, outer, inner, grids, cell, cell + part)
            if plane == 0:
                pixels.set_from_plane(grids, cell, leaves, work.pixels, chirps[plane], pixel)
            else:
                pixels.add_from_plane(grids, cell, leaves, work.pixels, chirps[plane], pixel)
        _light_pixels(mode, of_panel, of_layout, of_work, block, pixel, pixels.KEPT * leaves)
        for plane in range(planes):
            cell = plane * pitch + start
            pixels.pixels_to_plane(grids, cell, leaves, work.pixels, chirps[plane], pixel)
            passes_to_traps(fft, outer, inner, grids, cell, cell + part)
    for plane in range(planes):
        cell = base + plane * pitch
        passes_to_traps(fft, top, outer, grids, cell, cell + length)


@compiled
def sweep_run(
    mode: int, of: Sources, first: int, end: int, drive: Float32s, field: Float32s
) -> None:
    """Write to `field` what the blocks from `first` up to `end` contribute to each trap.

    With strips the run is one band.
    """
    traps, layout, work = read_traps(of.traps), read_layout(of.layout), read_scratch(of.scratch)
    planes, segments, length = len(traps.plane_chirps), len(layout.centres), layout.fft.length
    top, pitch, tables = (
        read_panel(of.panel).first_row,
        length + GRID_PADDING,
        read_strips(of.strips),
    )
    banded = len(tables.starts) > 0
    if banded:
        spreading.set_factors(traps, work, drive, top + LANES * (first + BAND_BLOCKS // 2))
        if mode != MEASURE:
            strips.fill_band(tables, work, LANES * first, length)
    else:
        spreading.clear(field, 0, len(traps.pistons) // LANES, 0.0)
    for block in range(first, end):
        if not banded:
            spreading.start_block(traps, work, drive, top + LANES * block)
        if mode != PROJECT and mode != RENDER:
            greys.read_greys(work.grey_columns, work.grey_rows, block, of.old_mask)
            if mode != MEASURE and read_panel(of.panel).tabulated:
                greys.translate(work.grey_columns, read_panel(of.panel).ramp_levels)
        for segment in range(segments):
            for plane in range(0 if banded or mode == MEASURE else planes):
                spreading.spread(traps, of.wides, work, plane, segment, length)
            _visit_panel(
                mode, of.panel, of.layout, of.scratch, traps.plane_chirps, block,
                segment * (len(layout.columns) // segments), banded * (block - first) * pitch,
            )  # fmt: skip
            for plane in range(0 if banded else planes):
                spreading.gather(traps, of.wides, work, plane, segment, length)
        if not banded:
            spreading.finish_block(traps, work, field)
        if mode in (RENDER, RENDER_LOW_FLICKER):
            greys.write_greys(work.grey_columns, work.grey_rows, block, of.new_mask)
    if banded:
        spreading.clear(work.grids, (end - first) * pitch, BAND_BLOCKS * pitch, 0.0)
        strips.drain_band(tables, work, field, LANES * first, length)
