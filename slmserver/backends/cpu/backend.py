"""The CPU back end: builds the tables and shares each sweep's rows among threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import Propagator
from slmserver.backends.cpu.fft import plan_fft
from slmserver.backends.cpu.sweep import MEASURE, PROJECT, RENDER, sweep
from slmserver.backends.cpu.tables import (
    Scratch,
    TrapTables,
    make_scratch,
    panel_tables,
    trap_tables,
)
from slmserver.optics import CalibratedOptics

# With fewer blocks than this, waking a thread costs more than it saves.
_BLOCKS_PER_THREAD = 16
_SHORTEST_RUN = 4  # starting and finishing a run costs about half a block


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
        self.fft = plan_fft(optics.width)
        self.panel = panel_tables(optics, self.fft)
        blocks = len(self.panel.beam)
        if threads is None:
            threads = min(usable_cores(), max(1, blocks // _BLOCKS_PER_THREAD))
        self._runs = _runs(blocks, threads)
        self._threads = min(threads, len(self._runs) - 1)
        self._pool = ThreadPoolExecutor(max(1, self._threads - 1), thread_name_prefix="slm-rows")
        self._scratch: list[Scratch] = []
        self._room = (0, 0)
        # Compile, or load the compiled code, and start the threads before the first real frame.
        self.plan(np.zeros((1, 3))).render(np.ones(1, complex))

    def plan(self, positions_um: Floats) -> "CpuPropagator":
        return CpuPropagator(self, positions_um)

    def run(self, mode: int, traps: TrapTables, drive: Complexes, mask: Mask) -> Complexes:
        """One sweep over the whole panel, with the traps in the tables' order."""
        planes, count = len(traps.plane_curvature), len(drive)
        if planes > self._room[0] or count > self._room[1]:
            self._room = max(planes, self._room[0]), max(count, self._room[1])
            self._scratch = [
                make_scratch(self.fft, self.panel, *self._room) for _ in range(self._threads)
            ]
        fields, counter = (
            np.empty((len(self._runs) - 1, count), np.complex64),
            np.zeros(1, np.int64),
        )
        own, *others = (
            (mode, self.fft, self.panel, traps, work, self._runs, counter, drive, mask, fields)
            for work in self._scratch
        )
        futures = [self._pool.submit(sweep, *arguments) for arguments in others]
        try:
            sweep(*own)
        finally:
            for future in futures:
                if not future.cancel():  # one that has not woken yet has nothing left to do
                    future.result()
        field: Complexes = fields.sum(axis=0)
        return field


class CpuPropagator(Propagator):
    def __init__(self, backend: CpuBackend, positions_um: Floats) -> None:
        self._backend = backend
        self._tables, self._order, self._piston = trap_tables(
            backend.optics, backend.fft, backend.panel, positions_um
        )

    def project(self, drive: Complexes) -> Complexes:
        return self._run(PROJECT, drive, np.empty((0, 0), np.uint8))

    def render(self, drive: Complexes) -> tuple[Mask, Complexes]:
        mask = np.empty(self._backend.optics.shape, np.uint8)
        return mask, self._run(RENDER, drive, mask)

    def measure(self, mask: Mask) -> Complexes:
        if mask.shape != self._backend.optics.shape:
            raise ValueError(f"the mask is {mask.shape}, not {self._backend.optics.shape}")
        # A read-only or strided array would make Numba compile the sweep a second time.
        plain = np.require(mask, np.uint8, ["C", "W"])
        return self._run(MEASURE, np.zeros(len(self._order), complex), plain)

    def _run(self, mode: int, drive: Complexes, mask: Mask) -> Complexes:
        in_order = (drive[self._order] * self._piston).astype(np.complex64)
        field = np.empty(len(in_order), complex)
        sums = self._backend.run(mode, self._tables, in_order, mask)
        field[self._order] = sums * self._piston.conj()
        return field
