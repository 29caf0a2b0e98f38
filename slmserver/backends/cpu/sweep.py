"""One whole iteration for a run of row blocks: traps to panel and back, never leaving the cache."""

import zlib
from pathlib import Path
from typing import Any

import numba

from slmserver.arrays import Complexes, Integers, Mask
from slmserver.backends.cpu import pixels, spreading
from slmserver.backends.cpu.fft import FftPlan, passes_to_panel, passes_to_traps
from slmserver.backends.cpu.simd import LANES, compiled, take_ticket
from slmserver.backends.cpu.tables import GRID_PADDING, PanelTables, Scratch, TrapTables
from slmserver.backends.row_transform import LEAF

PROJECT, RENDER, MEASURE = range(3)  # the three methods of a Propagator


@compiled
def _sweep_run(
    mode: int,
    fft: FftPlan,
    panel: PanelTables,
    traps: TrapTables,
    work: Scratch,
    blocks: tuple[int, int],
    drive: Complexes,
    mask: Mask,
    field: Complexes,
) -> None:
    """Write to `field` what the blocks from blocks[0] up to blocks[1] contribute to each trap."""
    planes, chirps, grids = len(traps.plane_curvature), traps.plane_chirp, work.grids
    length, part, leaves = fft.length, fft.part_cells, fft.part_cells // LEAF
    pitch = length + GRID_PADDING
    top, outer, inner = numba.int64(0), fft.outer_passes, len(fft.passes)

    spreading.start_traps(traps, work, drive, panel.first_row + LANES * blocks[0])
    for block in range(blocks[0], blocks[1]):
        spreading.start_block(traps, work, panel.first_row + LANES * block)
        if mode == MEASURE:
            pixels.read_greys(panel, work, block, mask)
        else:
            for plane in range(planes):
                spreading.spread(traps, work, drive, plane, length)
                passes_to_panel(fft, top, outer, grids, plane * pitch, plane * pitch + length)

        for start in range(0, length, part):
            pixel = start // LEAF * pixels.KEPT
            if mode == PROJECT and planes == 1:
                passes_to_panel(fft, outer, inner, grids, start, start + part)
                pixels.normalise_only_plane(panel, work, block, start, pixel, leaves)
                passes_to_traps(fft, outer, inner, grids, start, start + part)
                continue
            if mode != MEASURE:
                for plane in range(planes):
                    cell = plane * pitch + start
                    passes_to_panel(fft, outer, inner, grids, cell, cell + part)
                    pixels.add_plane(work, chirps, plane, cell, pixel, leaves)
            if mode == PROJECT:
                pixels.normalise(panel, work, block, pixel, leaves)
            else:
                if mode == RENDER:
                    pixels.quantise(panel, work, block, pixel, leaves)
                pixels.realise(panel, work, block, pixel, leaves)
            for plane in range(planes):
                cell = plane * pitch + start
                pixels.fill_plane(work, chirps, plane, cell, pixel, leaves)
                passes_to_traps(fft, outer, inner, grids, cell, cell + part)

        for plane in range(planes):
            passes_to_traps(fft, top, outer, grids, plane * pitch, plane * pitch + length)
            spreading.gather(traps, work, plane, length)
        if mode == RENDER:
            pixels.write_greys(panel, work, block, mask)
    spreading.finish_traps(traps, work, field, panel.first_row + LANES * (blocks[1] - 1))


def _cached_sweep() -> Any:
    # Numba's cache watches this file alone, but its key includes closure variables. With this one
    # in it, a change to any of the kernels' files makes it compile again.
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    checksum = zlib.crc32(b"".join(file.read_bytes() for file in files))

    def sweep(
        mode: int,
        fft: FftPlan,
        panel: PanelTables,
        traps: TrapTables,
        work: Scratch,
        runs: Integers,
        counter: Integers,
        drive: Complexes,
        mask: Mask,
        fields: Complexes,
    ) -> int:
        """Take runs of blocks until none is left. Run k starts at runs[k] and fills fields[k]."""
        for _ in range(len(fields)):
            k = take_ticket(counter)
            if k >= len(fields):
                break
            blocks = runs[k], runs[k + 1]
            _sweep_run(mode, fft, panel, traps, work, blocks, drive, mask, fields[k])
        return checksum

    try:
        return numba.njit(nogil=True, _nrt=False, cache=True)(sweep)
    except RuntimeError:  # nowhere to write a cache, so every start compiles
        return numba.njit(nogil=True, _nrt=False)(sweep)


sweep = _cached_sweep()
