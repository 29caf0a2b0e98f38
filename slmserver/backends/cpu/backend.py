"""The CPU back end: builds the tables and shares each sweep's rows among threads."""

import time
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
import psutil

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import Propagator
from slmserver.backends.cpu.columns import find_columns, strip_tables
from slmserver.backends.cpu.planes import arrange, strips_pay
from slmserver.backends.cpu.sweep import (
    CLOSED,
    DONE,
    HELP,
    MEASURE,
    POSTED,
    PROJECT,
    RENDER,
    WAIT,
    Board,
    sweep,
)
from slmserver.backends.cpu.tables import (
    BAND_BLOCKS,
    SEGMENT_PIXELS,
    Layout,
    Scratch,
    StripTables,
    TrapTables,
    make_layout,
    make_scratch,
)
from slmserver.optics import CalibratedOptics

# With fewer blocks than this, waking a thread costs more than it saves.
_BLOCKS_PER_THREAD = 16
_SHORTEST_RUN = 2  # starting and finishing a run costs about a quarter of a block
_NOTHING = np.empty(0, complex)


def usable_cores() -> int:
    """Physical cores that this process may run on."""
    cores = psutil.cpu_count(logical=False) or 1
    affinity = getattr(psutil.Process(), "cpu_affinity", None)  # macOS has none
    return min(cores, len(affinity())) if affinity else cores


def _runs(blocks: int, threads: int) -> Integers:
    """Where each run of blocks starts, and where the last one ends.

    Threads take the next run when they are free, and the runs get shorter, so slow and fast cores
    finish together. Each run has sums of its own, so who took it does not change a single bit.
    """
    starts = [0]
    while (left := blocks - starts[-1]) > 0:
        length = left if threads == 1 else max(3 * left // (4 * threads), _SHORTEST_RUN)
        starts.append(starts[-1] + min(length, left))
    return np.array(starts, np.int64)


class CpuBackend:
    name = "cpu"

    def __init__(self, optics: CalibratedOptics, threads: int | None) -> None:
        self.optics = optics
        self.layouts = [make_layout(optics, pixels) for pixels in (optics.width, SEGMENT_PIXELS)]
        blocks = len(self.layouts[0].panel.beam)
        if threads is None:
            threads = min(usable_cores(), max(1, blocks // _BLOCKS_PER_THREAD))
        self._runs = _runs(blocks, threads)
        self._bands = np.append(np.arange(0, blocks, BAND_BLOCKS), blocks).astype(np.int64)
        self._threads = min(threads, len(self._runs) - 1)
        self._pool = ThreadPoolExecutor(max(1, self._threads - 1), thread_name_prefix="slm-rows")
        self._scratch: list[Scratch] = []
        self._room = (0, 0)
        self._team: _Team | None = None
        # Compile, or load the compiled code, and start the threads before the first real frame.
        self.plan(np.zeros((1, 3))).render(np.ones(1, complex))
        whole, cut = self.layouts
        strip_tables(find_columns(optics, whole, np.zeros((1, 3))), whole, cut, used=True)

    def plan(self, positions_um: Floats) -> "CpuPropagator":
        return CpuPropagator(self, positions_um)

    def team(
        self, layout: Layout, traps: TrapTables, strips: StripTables, order: Integers
    ) -> "_Team":
        """Threads for these tables. They are taken from whichever team had them."""
        if self._team:
            self._team.close()
        runs, planes, count = self._runs, len(traps.plane_chirps), len(order)
        if len(strips.starts):
            runs, planes = self._bands, BAND_BLOCKS
        if planes > self._room[0] or count > self._room[1]:
            self._room = max(planes, self._room[0]), max(count, self._room[1])
            self._scratch = [make_scratch(self.layouts, *self._room) for _ in range(self._threads)]
        control, mask = np.zeros(CLOSED + 1, np.int64), np.empty(self.optics.shape, np.uint8)
        vectors = np.empty((len(runs), count), np.complex64)
        board = Board(control, runs, order, vectors[0], mask, vectors[1:], strips)
        seats = [(layout.fft, layout.panel, traps, work, board) for work in self._scratch]
        self._team = _Team(self._pool, board, seats)
        return self._team


class _Team:
    """Helpers spin between a frame's sweeps, since waking one takes a tenth of a sweep."""

    def __init__(self, pool: ThreadPoolExecutor, board: Board, seats: list[tuple[Any, ...]]):
        self.board, self._pool, (self._own, *self._others) = board, pool, seats
        self._helping: list[Future[Any] | None] = [None] * len(self._others)
        self._call_helpers()

    @property
    def closed(self) -> bool:
        return bool(self.board.control[CLOSED])

    def close(self) -> None:
        """No helper is at work afterwards, even if an interrupt has cut a sweep short."""
        control = self.board.control
        while control[DONE] < control[POSTED]:
            sweep(WAIT, _NOTHING, np.empty(len(self.board.order), complex), *self._own)
        control[CLOSED] = 1

    def run(self, mode: int, drive: Complexes) -> Complexes:
        if len(drive) != len(self.board.order):  # the kernels check no bounds
            raise ValueError(f"there are {len(self.board.order)} spots, not {len(drive)}")
        self._call_helpers()
        field, drive = np.empty(len(drive), complex), np.array(drive, complex)
        while not sweep(mode, drive, field, *self._own):
            mode = WAIT
            time.sleep(1e-5)  # the helper may need this very core
        return field

    def _call_helpers(self) -> None:
        for k, (helping, seat) in enumerate(zip(self._helping, self._others, strict=True)):
            if helping is None or helping.done():
                self._helping[k] = self._pool.submit(sweep, HELP, _NOTHING, _NOTHING, *seat)


class CpuPropagator(Propagator):
    def __init__(self, backend: CpuBackend, positions_um: Floats) -> None:
        self._backend, self._shape = backend, backend.optics.shape
        whole, cut = backend.layouts
        columns = find_columns(backend.optics, whole, positions_um)
        strips = strip_tables(columns, whole, cut, strips_pay(columns, whole))
        self._tables = (*arrange(columns, whole, cut), strips, columns.order)
        self._team = backend.team(*self._tables)

    def project(self, drive: Complexes) -> Complexes:
        return self._open_team().run(PROJECT, drive)

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        team = self._open_team()
        field = team.run(RENDER, drive)
        team.close()  # since the mask is now the caller's
        return team.board.mask, field

    def measure(self, mask: Mask) -> Complexes:
        if mask.shape != self._shape:
            raise ValueError(f"the mask is {mask.shape}, not {self._shape}")
        team = self._open_team()
        team.board.mask[:] = mask
        return team.run(MEASURE, np.zeros(len(team.board.order), complex))

    def _open_team(self) -> _Team:
        if self._team.closed:
            self._team = self._backend.team(*self._tables)
        return self._team
