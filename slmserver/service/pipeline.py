"""Requests to frames on the panel, on two threads, so that one is solved while one is written."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import structlog

from slmdrivers import Driver, DriverError
from slmserver.service.protocol import Refusal
from slmserver.solver import BackendError, Frame, Solver, TrapError
from slmserver.solver.traps import Traps

MAX_PENDING = 256
_SIGNAL_CHECK_S = 0.2  # Windows does not interrupt a wait for Ctrl-C

log = structlog.get_logger()


class Shown(NamedTuple):
    """What the driver was last given. Frames count from 1."""

    number: int = 0
    frame: Frame | None = None


@dataclass(frozen=True, eq=False)
class Job:
    traps: Traps
    received_s: float
    queued_s: float
    reply: Callable[[dict[str, Any] | Refusal], None]


class _Solved(NamedTuple):
    job: Job
    frame: Frame
    began_s: float
    solved_s: float


class Pipeline:
    """Every job gets exactly one reply, and no frame is shown unless its predecessor was."""

    def __init__(self, solver: Solver) -> None:
        self.shown = Shown()
        self._solver = solver
        self._jobs: SimpleQueue[Job | None] = SimpleQueue()
        self._solved: SimpleQueue[_Solved | None] = SimpleQueue()
        self._driver_free = threading.Lock()  # taken by the solver, released by the driver
        self._pending: set[Job] = set()
        self._stopping = False

    @property
    def idle(self) -> bool:
        return not self._pending

    def submit(self, job: Job) -> None:
        if self._stopping:
            raise Refusal("stopping", "the daemon is stopping")
        if len(self._pending) >= MAX_PENDING:
            raise Refusal("busy", f"{MAX_PENDING} requests are already waiting")
        self._pending.add(job)
        self._jobs.put(job)

    def stop(self) -> None:
        """Let both loops end after the frames in hand. Safe in a signal handler."""
        self._stopping = True
        self._jobs.put(None)

    def run_solver(self) -> None:
        try:
            while (job := self._jobs.get()) is not None:
                try:
                    self._solved.put(self._solve(job))
                except Exception as error:
                    self._finish(job, as_refusal(error))
        finally:
            self._solved.put(None)

    def run_driver(self, driver: Driver) -> None:
        while True:
            try:
                solved = self._solved.get(timeout=_SIGNAL_CHECK_S)
            except Empty:
                continue
            if solved is None:
                return
            outcome: dict[str, Any] | Refusal
            try:
                outcome = self._show(driver, solved)
            except Exception as error:
                outcome = as_refusal(error)
            self._driver_free.release()
            self._finish(solved.job, outcome)

    def _solve(self, job: Job) -> _Solved:
        """Returns with the driver reserved for the frame."""
        began_s, traps = time.perf_counter(), job.traps
        while not self._stopping:
            if not self._driver_free.locked():
                self._solver.frame = self.shown.frame
            predecessor = self._solver.frame
            frame = self._solver.update(traps.positions_um, traps.amplitudes, traps.ids)
            solved_s = time.perf_counter()
            self._driver_free.acquire()
            if predecessor is self.shown.frame:
                return _Solved(job, frame, began_s, solved_s)
            self._driver_free.release()  # the write failed meanwhile: start again from the panel
        raise Refusal("stopping", "the daemon is stopping")

    def _show(self, driver: Driver, solved: _Solved) -> dict[str, Any]:
        job, frame = solved.job, solved.frame
        driver.write(frame.mask)
        self.shown = Shown(self.shown.number + 1, frame)
        done_s = time.perf_counter()
        return {
            "frame": self.shown.number,
            "iterations": frame.iterations,
            "uniformity": frame.uniformity,
            "efficiency": frame.efficiency,
            "q_min": frame.q_min,
            "max_phase_step_rad": frame.max_phase_step_rad,
            "timing_ms": {
                "decode": 1e3 * (job.queued_s - job.received_s),
                "queue": 1e3 * (solved.began_s - job.queued_s),
                **frame.timing_ms,
                "driver": 1e3 * (done_s - solved.solved_s),
                "total": 1e3 * (done_s - job.received_s),
            },
            "warnings": frame.warnings,
        }

    def _finish(self, job: Job, outcome: dict[str, Any] | Refusal) -> None:
        self._pending.discard(job)
        job.reply(outcome)


def as_refusal(error: Exception) -> Refusal:
    """The reply for an error. Those that are not the client's fault are logged too."""
    if isinstance(error, Refusal):
        return error
    if isinstance(error, TrapError):
        return Refusal("bad_traps", str(error))
    if isinstance(error, DriverError):
        log.error("the driver did not take a mask", error=str(error))
        return Refusal("driver_error", f"the driver did not take the mask: {error}")
    if isinstance(error, BackendError):
        log.error("the back end failed", error=str(error))
        return Refusal("device_error", str(error))
    log.error("a request failed", exc_info=error)
    return Refusal("internal_error", f"{type(error).__name__}: {error}")
