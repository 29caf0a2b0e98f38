"""The solver's thread. It works through requests in order, one frame ahead of the driver."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any

from slmdrivers import Driver
from slmserver.service.loop.panel import Panel
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.wire.protocol import Outcome, Refusal, Reply
from slmserver.solver import Frame, Solver

MAX_PENDING = 256
MAX_PENDING_BYTES = 256 * 2**20

# Takes a frame that the driver has accepted and its figures, and gives the reply.
Conclusion = Callable[[Frame, dict[str, Any]], dict[str, Any]]


@dataclass(eq=False)
class Job:
    """A request on its way to its one reply."""

    reply: Reply
    received_s: float
    size_bytes: int = 0
    queued_s: float = 0.0
    deadline_s: float = math.inf
    answered: bool = False
    #: Called with a refusal before that is sent.
    on_refusal: Callable[[Refusal], None] | None = None

    def check_wanted(self) -> None:
        if self.answered or time.perf_counter() > self.deadline_s:
            late = f"{1e3 * (self.deadline_s - self.received_s):.6g} ms"
            raise Refusal(
                "expired", f"the request could not be shown within {late}, and was dropped"
            )


class Pipeline:
    """Every job gets exactly one reply, and no frame is shown unless its predecessor was."""

    def __init__(self, solver: Solver, panel: Panel) -> None:
        self.solver, self.panel = solver, panel
        self._jobs: SimpleQueue[tuple[Job, Callable[[], None]] | None] = SimpleQueue()
        self._pending: set[Job] = set()
        self._lock = threading.Lock()

    @property
    def idle(self) -> bool:
        return not self._pending

    def submit(self, job: Job, work: Callable[[], None]) -> None:
        """Queue `work`, which must see to `finish` or raise. It may go on after that."""
        self.check_running()
        with self._lock:
            if self.panel.hung:
                raise Refusal("driver_error", self.panel.faults.current.get("driver", "it hangs"))
            size_bytes = sum(waiting.size_bytes for waiting in self._pending) + job.size_bytes
            if len(self._pending) >= MAX_PENDING or size_bytes > MAX_PENDING_BYTES:
                raise Refusal("busy", f"{len(self._pending)} requests are already waiting")
            self._pending.add(job)
        job.queued_s = time.perf_counter()
        self._jobs.put((job, work))

    def finish(self, job: Job, outcome: Outcome) -> None:
        """Only the first call for a job counts."""
        with self._lock:
            answered, job.answered = job.answered, True
            self._pending.discard(job)
        if not answered:
            if job.on_refusal and isinstance(outcome, Refusal):
                job.on_refusal(outcome)
            job.reply(outcome)

    def refuse_all(self, refusal: Refusal) -> None:
        with self._lock:
            jobs = sorted(self._pending, key=lambda job: job.received_s)
        for job in jobs:
            self.finish(job, refusal)

    def stop(self) -> None:
        """Let both loops end after the frames in hand. Safe in a signal handler."""
        self.panel.stopping = True
        self._jobs.put(None)

    def run(self) -> None:
        try:
            while (item := self._jobs.get()) is not None:
                job, work = item
                try:
                    self.check_running()
                    job.check_wanted()
                    work()
                except Exception as error:
                    refusal = as_refusal(error)
                    if refusal.code in ("device_error", "internal_error"):
                        self.panel.faults.set("solver", str(refusal))
                    self.finish(job, refusal)
        finally:
            self.panel.hand_over(None)

    def settle(self) -> Frame | None:
        """Wait until the driver has nothing in hand, and start from the frame that is up."""
        with self.panel.reserved:
            self.solver.frame = self.panel.shown.frame
        return self.solver.frame

    def traps_showing(self) -> Frame:
        """`settle`, for work that needs traps."""
        frame = self.settle()
        if frame is None or not len(frame.ids):
            raise Refusal("no_frame", "no traps are showing; set_traps comes first")
        return frame

    def show(self, job: Job, make: Callable[[], Frame], conclude: Conclusion) -> None:
        """Make a frame while the one before is written, and reply once the driver has it."""
        began_s, panel = time.perf_counter(), self.panel
        before = self.solver.frame if panel.reserved.locked() else panel.shown.frame
        while True:
            self.solver.frame = before
            frame = self.solver.frame = make()
            solved_s = time.perf_counter()
            panel.reserved.acquire()
            if before is panel.shown.frame:
                break
            before = panel.shown.frame  # the write failed meanwhile: start again from the panel
            panel.reserved.release()
            self.check_running()
            job.check_wanted()

        def write(driver: Driver) -> None:
            try:
                self._write(job, frame)
                figures = _describe(job, panel.shown.number, frame, began_s, solved_s)
                self.finish(job, conclude(frame, figures))
            except Exception as error:
                self.finish(job, as_refusal(error))

        panel.hand_over(write)

    def put_up(self, job: Job, frame: Frame) -> None:
        """Show a frame and wait for the driver, leaving the reply to the caller."""
        self.on_the_drivers_thread(lambda: self._write(job, frame))

    def on_the_drivers_thread(self, work: Callable[[], None]) -> None:
        done: Future[None] = Future()

        def task(driver: Driver) -> None:
            try:
                work()
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

        self.panel.reserved.acquire()
        self.panel.hand_over(task)
        done.result()

    def _write(self, job: Job, frame: Frame) -> None:
        job.check_wanted()
        try:
            self.panel.driver.write(frame.mask)
        except Exception as error:
            raise self.panel.failed(error) from None
        self.panel.now_showing(frame, latency_ms=1e3 * (time.perf_counter() - job.received_s))

    def check_running(self) -> None:
        if self.panel.stopping:
            raise Refusal("stopping", "the daemon is stopping")


def _describe(
    job: Job, number: int, frame: Frame, began_s: float, solved_s: float
) -> dict[str, Any]:
    done_s = time.perf_counter()
    return {
        "frame": number,
        "iterations": frame.iterations,
        "uniformity": frame.uniformity,
        "efficiency": frame.efficiency,
        "q_min": frame.q_min,
        "max_phase_step_rad": frame.max_phase_step_rad,
        "timing_ms": {
            "decode": 1e3 * (job.queued_s - job.received_s),
            "queue": 1e3 * (began_s - job.queued_s),
            **frame.timing_ms,
            "driver": 1e3 * (done_s - solved_s),
            "total": 1e3 * (done_s - job.received_s),
        },
        "warnings": frame.warnings,
    }
