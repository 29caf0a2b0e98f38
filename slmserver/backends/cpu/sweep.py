"""One whole iteration for a run of row blocks: traps to panel and back, never leaving the cache."""

from functools import partial
from typing import NamedTuple

import numba

from slmserver.arrays import Complexes, Integers, Mask
from slmserver.backends.cpu import atomics, pixels, spreading, strips
from slmserver.backends.cpu.fft import FftPlan, passes_to_panel, passes_to_traps
from slmserver.backends.cpu.kernels import compiled
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import (
    BAND_BLOCKS,
    GRID_PADDING,
    PanelTables,
    Scratch,
    StripTables,
    TrapTables,
)
from slmserver.backends.row_transform import LEAF
from slmserver.compiling import cached

PROJECT, RENDER, MEASURE = range(3)  # the three methods of a Propagator
HELP, WAIT = -1, -2
# The entries of `Board.control`, a cache line apart. The first three count runs over all sweeps.
POSTED, TAKEN, DONE, MODE, CLOSED = range(0, 40, 8)
_SPINS = 100_000  # a few milliseconds at most, which bridges the gap between two iterations


class Board(NamedTuple):
    """What the threads share for the sweeps of one frame."""

    control: Integers
    runs: Integers  # run k has the blocks from runs[k] up to runs[k + 1]
    order: Integers  # the traps' rows in the request
    drive: Complexes
    mask: Mask
    fields: Complexes  # for each run
    strips: StripTables


@compiled
def _visit_panel(
    mode: int, fft: FftPlan, panel: PanelTables, chirps: Complexes, work: Scratch,
    block: int, first_pixel: int, base: int,
) -> None:  # fmt: skip
    """From the planes' grids to the pixels of one segment, and back. The grids start at `base`."""
    planes, grids = len(chirps), work.grids
    length, part, leaves = fft.length, fft.part_cells, fft.part_cells // LEAF
    pitch = length + GRID_PADDING
    top, outer, inner = numba.int64(0), fft.outer_passes, len(fft.passes)
    for plane in range(planes if mode != MEASURE else 0):
        cell = base + plane * pitch
        passes_to_panel(fft, top, outer, grids, cell, cell + length)
    for start in range(base, base + length, part):
        pixel = first_pixel + (start - base) // LEAF * pixels.KEPT
        if mode == PROJECT and planes == 1:
            passes_to_panel(fft, outer, inner, grids, start, start + part)
            pixels.normalise_only_plane(panel, work, block, start, pixel, leaves)
            passes_to_traps(fft, outer, inner, grids, start, start + part)
            continue
        for plane in range(planes if mode != MEASURE else 0):
            cell = plane * pitch + start
            passes_to_panel(fft, outer, inner, grids, cell, cell + part)
            pixels.add_plane(work, chirps, plane, cell, pixel, leaves)
        if mode == PROJECT:
            pixels.normalise(panel, work, block, pixel, leaves)
        else:
            if mode == RENDER:
                pixels.quantise(panel, work, block, pixel, leaves)
            waves = panel.level_waves if mode == RENDER else panel.grey_waves
            pixels.realise(panel, work, waves, block, pixel, leaves)
        for plane in range(planes):
            cell = plane * pitch + start
            pixels.fill_plane(work, chirps, plane, cell, pixel, leaves)
            passes_to_traps(fft, outer, inner, grids, cell, cell + part)
    for plane in range(planes):
        cell = base + plane * pitch
        passes_to_traps(fft, top, outer, grids, cell, cell + length)


@compiled
def _sweep_run(
    mode: int, fft: FftPlan, panel: PanelTables, traps: TrapTables, work: Scratch,
    blocks: tuple[int, int], mask: Mask, field: Complexes,
) -> None:  # fmt: skip
    """Write to `field` what the blocks from blocks[0] up to blocks[1] contribute to each trap."""
    planes, segments = len(traps.plane_chirps), len(panel.centres)
    spreading.clear(work.sums, 0, len(field), 0.0)
    for block in range(blocks[0], blocks[1]):
        spreading.start_block(traps, work, panel.first_row + LANES * block)
        if mode == MEASURE:
            pixels.read_greys(panel, work, block, mask)
        for segment in range(segments):
            for plane in range(planes if mode != MEASURE else 0):
                spreading.spread(traps, work, plane, segment, fft.length)
            first_pixel = segment * (len(panel.columns) // segments)
            _visit_panel(
                mode, fft, panel, traps.plane_chirps, work, block, first_pixel, numba.int64(0)
            )
            for plane in range(planes):
                spreading.gather(traps, work, plane, segment, fft.length)
        spreading.finish_block(traps, work)
        if mode == RENDER:
            pixels.write_greys(panel, work, block, mask)
    spreading.finish_run(work, field)


@compiled
def _sweep_band(
    mode: int, fft: FftPlan, panel: PanelTables, traps: TrapTables, work: Scratch,
    blocks: tuple[int, int], board: Board, field: Complexes,
) -> None:  # fmt: skip
    """The same for a run that is a band; see `strips`."""
    first, pitch, band = blocks[0], fft.length + GRID_PADDING, LANES * blocks[0]
    spreading.set_factors(traps, work, panel.first_row + band + LANES * BAND_BLOCKS // 2)
    if mode != MEASURE:
        strips.fill_band(board.strips, work, board.drive, field, band, fft.length)
    for block in range(first, blocks[1]):
        if mode == MEASURE:
            pixels.read_greys(panel, work, block, board.mask)
        base = (block - first) * pitch
        _visit_panel(mode, fft, panel, traps.plane_chirps, work, block, numba.int64(0), base)
        if mode == RENDER:
            pixels.write_greys(panel, work, block, board.mask)
    spreading.clear(work.grids, (blocks[1] - first) * pitch, BAND_BLOCKS * pitch, 0.0)
    strips.drain_band(board.strips, work, field, band, fft.length)


@compiled
def _take_runs(
    fft: FftPlan, panel: PanelTables, traps: TrapTables, work: Scratch, board: Board, begun: int
) -> int:
    """Work until no run is left. `begun`, which is returned, is the sweep `work` is set for."""
    control, count = board.control, len(board.fields)
    while True:
        ticket = atomics.read(control, TAKEN)
        if ticket >= atomics.read(control, POSTED):
            return begun
        if atomics.replace(control, TAKEN, ticket, ticket + 1):
            run, mode = ticket % count, control[MODE]
            blocks, field = (board.runs[run], board.runs[run + 1]), board.fields[run]
            if len(board.strips.starts):
                _sweep_band(mode, fft, panel, traps, work, blocks, board, field)
            else:
                if begun != ticket // count:
                    begun = ticket // count
                    spreading.start_sweep(traps, work, board.drive)
                _sweep_run(mode, fft, panel, traps, work, blocks, board.mask, field)
            atomics.add(control, DONE, 1)


@partial(cached, counts_references=False)
def sweep(
    role: int, drive: Complexes, field: Complexes,
    fft: FftPlan, panel: PanelTables, traps: TrapTables, work: Scratch, board: Board,
) -> bool:  # fmt: skip
    """HELP with sweeps until none comes; or post one in a mode, work on it and WAIT for it.

    Returns whether `field` is complete. If not, another thread is slow, so WAIT again.
    """
    control, order, begun = board.control, board.order, numba.int64(-1)
    if role >= 0:
        for trap in range(len(order)):
            board.drive[trap] = drive[order[trap]]
        control[MODE] = role
        atomics.add(control, POSTED, len(board.fields))
    spins = 0
    while spins < _SPINS and not atomics.read(control, CLOSED):
        spins += 1
        atomics.relax()
        if atomics.read(control, TAKEN) < atomics.read(control, POSTED):
            begun, spins = _take_runs(fft, panel, traps, work, board, begun), 0
        if role != HELP and atomics.read(control, DONE) == control[POSTED]:
            for trap in range(len(order)):
                total = 0j
                for run in range(len(board.fields)):
                    total += board.fields[run, trap]
                field[order[trap]] = total
            return True
    return False
