"""The solver's thread. It works through requests in order, one frame ahead of the driver."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from queue import SimpleQueue
from typing import Any

from slmdrivers import Driver
from slmserver.service.faults import as_refusal
from slmserver.service.panel import Panel
from slmserver.service.protocol import Outcome, Refusal, Reply
from slmserver.solver import Frame, Solver

MAX_PENDING = 256

# Takes a frame that the driver has accepted and its figures, and gives the reply.
Conclusion = Callable[[Frame, dict[str, Any]], dict[str, Any]]


@dataclass(eq=False)
class Job:
    """A request on its way to its one reply."""

    reply: Reply
    received_s: float
    queued_s: float = 0.0
    #: Called with a refusal before that is sent.
    on_refusal: Callable[[Refusal], None] = field(default=lambda refusal: None)


class Pipeline:
    """Every job gets exactly one reply, and no frame is shown unless its predecessor was."""

    def __init__(self, solver: Solver, panel: Panel) -> None:
        self.solver, self.panel = solver, panel
        self._jobs: SimpleQueue[tuple[Job, Callable[[], None]] | None] = SimpleQueue()
        self._pending: set[Job] = set()

    @property
    def idle(self) -> bool:
        return not self._pending

    def submit(self, job: Job, work: Callable[[], None]) -> None:
        """Queue `work`, which must see to `finish` or raise. It may go on after that."""
        self._check_running()
        if len(self._pending) >= MAX_PENDING:
            raise Refusal("busy", f"{MAX_PENDING} requests are already waiting")
        job.queued_s = time.perf_counter()
        self._pending.add(job)
        self._jobs.put((job, work))

    def finish(self, job: Job, outcome: Outcome) -> None:
        if isinstance(outcome, Refusal):
            job.on_refusal(outcome)
        self._pending.discard(job)
        job.reply(outcome)

    def stop(self) -> None:
        """Let both loops end after the frames in hand. Safe in a signal handler."""
        self.panel.stopping = True
        self._jobs.put(None)

    def run(self) -> None:
        try:
            while (item := self._jobs.get()) is not None:
                job, work = item
                try:
                    self._check_running()
                    work()
                except Exception as error:
                    self.finish(job, as_refusal(error))
        finally:
            self.panel.hand_over(None)

    def settle(self) -> Frame | None:
        """Wait until the driver has nothing in hand, and start from the frame that is up."""
        with self.panel.reserved:
            self.solver.frame = self.panel.shown.frame
        return self.solver.frame

    def show(self, job: Job, make: Callable[[], Frame], conclude: Conclusion) -> None:
        """Make a frame while the one before is written, and reply once the driver has it."""
        began_s, panel = time.perf_counter(), self.panel
        while True:
            if not panel.reserved.locked():
                self.solver.frame = panel.shown.frame
            predecessor = self.solver.frame
            frame = self.solver.frame = make()
            solved_s = time.perf_counter()
            panel.reserved.acquire()
            if predecessor is panel.shown.frame:
                break
            panel.reserved.release()  # the write failed meanwhile: start again from the panel
            self._check_running()

        def write(driver: Driver) -> None:
            try:
                driver.write(frame.mask)
            except Exception as error:
                self.finish(job, as_refusal(error))
                return
            panel.now_showing(frame)
            figures = _describe(job, panel.shown.number, frame, began_s, solved_s)
            self.finish(job, conclude(frame, figures))

        panel.hand_over(write)

    def _check_running(self) -> None:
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
