"""The CPU back end: hands each frame to compiled code, and calls the threads that help with it."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
import psutil

from slmserver.arrays import Complexes, Floats, Integers, Mask
from slmserver.backends.base import (
    NO_SPOTS,
    Backend,
    Hologram,
    Progress,
    Rule,
    RulePropagator,
    Setpoint,
    Spots,
    only_seed,
)
from slmserver.backends.cpu import frame
from slmserver.backends.cpu.arrangement import Arrangement, Arranger, Stored, stored
from slmserver.backends.cpu.layouts import make_panel
from slmserver.backends.cpu.program import Program, assemble, drawing
from slmserver.backends.cpu.records import Int64s, memory_for
from slmserver.backends.cpu.simd import LANES
from slmserver.backends.cpu.tables import BAND_BLOCKS, cells, make_scratch
from slmserver.optics import CalibratedOptics

# With fewer pixels than this, waking a thread costs more than it saves.
_PIXELS_PER_THREAD = 2**16
_SPIN_S = 1e-3  # how long a thread waits for work, which outlasts the gap between two sweeps
_MOST_ITERATIONS_ASKED = 2  # no rule asks `Light.room_for` about more

Item = TypeVar("Item")


def usable_cores() -> int:
    """Count the physical cores that this process may run on."""
    cores = psutil.cpu_count(logical=False) or 1
    affinity = getattr(psutil.Process(), "cpu_affinity", None)  # macOS has none
    return min(cores, len(affinity())) if affinity else cores


@cache
def spins_a_second() -> float:
    """Time a waiting thread's loop. A turn takes from one nanosecond to fifty, by the processor."""
    control, nothing, times_s = np.zeros(frame.CONTROL_SIZE, np.int64), np.empty(0, np.uint8), []
    control[frame.MOST_SPINS] = 20_000
    for _ in range(5):
        began_s = time.perf_counter()
        frame.work(nothing, control, nothing, False)
        times_s.append(time.perf_counter() - began_s)
    return int(control[frame.MOST_SPINS]) / min(times_s)


def _runs(blocks: int, threads: int) -> Int64s:
    """Divide the blocks into runs. Returns where each starts, and where the last one ends.

    Threads take the next run when they are free, and the runs get shorter, so slow and fast cores
    finish together. Each run has sums of its own, so the result does not depend on which thread
    took it.
    """
    starts = [0]
    while (left := blocks - starts[-1]) > 0:
        starts.append(starts[-1] + (left if threads == 1 else max(3 * left // (4 * threads), 1)))
    return np.array(starts, np.int64)


class CpuBackend(Backend):
    """This back end sweeps the panel in compiled code, a block of rows at a time.

    The calling thread leads each frame, and the threads of a pool help with its sweeps.
    """

    name = "cpu"
    on_host = True

    def __init__(self, optics: CalibratedOptics, threads: int | None) -> None:
        self.shape, self._arranger = optics.shape, Arranger(optics)
        self._panel = stored(make_panel(optics))
        blocks = -(-optics.height // LANES)
        if threads is None:
            threads = min(usable_cores(), optics.width * optics.height // _PIXELS_PER_THREAD or 1)
        self.runs, self.threads = _runs(blocks, threads), min(threads, blocks)
        self._bands = np.append(np.arange(0, blocks, BAND_BLOCKS), blocks).astype(np.int64)
        self._pool = ThreadPoolExecutor(max(1, self.threads - 1), thread_name_prefix="slm-rows")
        self._job, self._control = memory_for(frame.Job), np.zeros(frame.CONTROL_SIZE, np.int64)
        self._job_arrays: Any = None  # keeps alive the arrays that the job points to
        self._scratch: list[Stored] = []
        self._fields = self._registers = cells(0)
        self._capacity, self._most_spins = (0, 0), round(_SPIN_S * spins_a_second())
        self.plan(np.zeros((1, 3))).render(np.ones(1, complex))  # this starts the threads

    def plan(self, positions_um: Floats) -> "CpuPropagator":
        return CpuPropagator(self, self._arranger.arrange(positions_um), len(positions_um))

    def plan_ahead(
        self, items: Iterable[Item], positions_um: Callable[[Item], Floats]
    ) -> Iterator[tuple[Item, "CpuPropagator"]]:
        """Give each item with its plan. The next is drawn and planned during this one's sweep."""
        planned = ((item, self.plan(positions_um(item))) for item in items)
        following = next(planned, None)
        while following:
            following[1].meanwhile = draw_next = cache(partial(next, planned, None))
            yield following
            following = draw_next()

    def advance(
        self,
        tables: Arrangement,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
        progress: Progress | None,
        meanwhile: Callable[[], object] | None = None,
    ) -> Hologram:
        """Do `Propagator.advance` for the positions that `tables` were made for.

        `meanwhile` is called as the helpers begin on the first sweep. It may plan, but not sweep.
        """
        mask = self._begin(tables, assemble(rule), last, origin, setpoint)
        job, control = self._job, self._control
        control[frame.ITERATIONS_ALLOWED] = _MOST_ITERATIONS_ASKED
        if meanwhile:
            self._post_sweep()
            meanwhile()
        control[frame.PAUSE] = frame.NEVER if progress is None else frame.AFTER_THIS_SWEEP
        results = np.empty((3, len(origin)), complex)
        while (state := frame.work(job, control, self._scratch[0].record, True)) != frame.FINISHED:
            if progress and state == frame.PAUSED:
                frame.read_results(job, control, results)
                progress.note(results[0])
                control[frame.ITERATIONS_ALLOWED] = progress.allows(1) + progress.allows(2)
                control[frame.PAUSE] = frame.AFTER_NEXT_SWEEP
            else:
                time.sleep(1e-5)
        frame.read_results(job, control, results)
        return Hologram(mask, Spots(results[0].real.copy(), results[1], results[2]))

    def draw(self, positions_um: Floats, drive: Complexes, last: Mask | None) -> Callable[[], Mask]:
        """Have the helpers begin on a drive's mask, with low flicker if there is a `last` one.

        The caller is free meanwhile. The function that it gets finishes the mask, and returns it.
        """
        program, origin = drawing(last is not None), np.full(len(drive), -1)
        before = None if last is None else Hologram(last, NO_SPOTS)
        mask = self._begin(
            self._arranger.arrange(positions_um), program, before, origin, only_seed(drive)
        )
        control = self._control
        self._post_sweep()

        def finished() -> Mask:
            while not control[frame.CLOSED]:  # as it is if other work has come between
                if frame.work(self._job, control, self._scratch[0].record, True) == frame.WAITING:
                    time.sleep(1e-5)
            return mask

        return finished

    def _begin(
        self,
        tables: Arrangement,
        program: Program,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
    ) -> Mask:
        """Write a frame's job and call the helpers. Returns the mask that it is to fill."""
        self._finish_sweep()
        # Each frame has its own control array, so a late helper of an earlier frame does nothing.
        job, control = self._job, np.zeros(frame.CONTROL_SIZE, np.int64)
        control[frame.MOST_SPINS] = self._most_spins
        self._control, mask = control, np.empty(self.shape, np.uint8)
        runs = self._bands if len(tables.strips.tables.starts) else self.runs
        self._reserve(tables, program, runs)
        for scratch in self._scratch[1:]:
            self._pool.submit(frame.work, job, control, scratch.record, False)

        old_mask, spots = last or (mask, NO_SPOTS)
        inputs: Any = origin, *spots, *setpoint
        self._job_arrays = tables, program, old_mask, mask
        if old_mask.shape != self.shape or not frame.begin(
            job,
            self._panel.record,
            tables.layout.record,
            tables.traps.record,
            tables.strips.record,
            *tables.wides,
            old_mask,
            mask,
            runs,
            self._fields,
            program,
            self._registers,
            *inputs,
        ):
            raise ValueError("the mask or the spots do not fit the panel and the positions")
        return mask

    def _post_sweep(self) -> None:
        """Run a frame that has begun as far as its first sweep, and leave that to the helpers."""
        self._control[frame.PAUSE] = frame.AFTER_POSTING
        frame.work(self._job, self._control, self._scratch[0].record, True)

    def _finish_sweep(self) -> None:
        """Make sure that no helper is at work, even if an interrupt has ended a frame early."""
        control = self._control
        while not control[frame.CLOSED] and control[frame.DONE] < control[frame.POSTED]:
            frame.work(self._job, control, self._scratch[0].record, False)
        control[frame.CLOSED] = 1

    def _reserve(self, tables: Arrangement, program: Program, runs: Integers) -> None:
        """Enlarge the threads' working memory and the registers, if this frame needs more."""
        traps = tables.traps.tables
        planes, count = len(traps.narrow) if runs is self.runs else BAND_BLOCKS, len(traps.pistons)
        if planes > self._capacity[0] or count > self._capacity[1]:
            self._capacity = max(planes, self._capacity[0]), max(count, self._capacity[1])
            settings = self._arranger.layouts, self.shape[1], *self._capacity
            self._scratch = [stored(make_scratch(*settings)) for _ in range(self.threads)]
            self._fields = cells(max(len(self.runs), len(self._bands)) * self._capacity[1] // LANES)
        if len(self._registers) < (needed := LANES * program.scalars + count * program.vectors):
            self._registers = cells(needed // LANES)


class CpuPropagator(RulePropagator):
    """This propagator holds the tables for one set of positions, and has its back end sweep."""

    def __init__(self, backend: CpuBackend, tables: Arrangement, count: int) -> None:
        self._backend, self.tables, self.count = backend, tables, count
        #: Work for the calling thread, while the helpers begin on the next `advance`.
        self.meanwhile: Callable[[], object] | None = None

    def advance(
        self,
        rule: Rule,
        last: Hologram | None,
        origin: Integers,
        setpoint: Setpoint,
        progress: Progress | None = None,
    ) -> Hologram:
        meanwhile, self.meanwhile = self.meanwhile, None
        return self._backend.advance(self.tables, rule, last, origin, setpoint, progress, meanwhile)
