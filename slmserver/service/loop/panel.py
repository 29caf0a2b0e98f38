"""The driver's thread: what it has put on the panel, and how it gets a failed driver back."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from slmdrivers import Driver
from slmserver.service.loop.jobs import Job
from slmserver.service.monitoring.faults import Faults, as_refusal
from slmserver.service.state.setup import Setup
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame

POLL_S = 0.05  # also how soon Ctrl-C is seen, since Windows does not interrupt a wait for it
FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 30.0
_OPENING_S = 180.0  # some controllers take minutes


class Shown(NamedTuple):
    """What the driver was last given. Frames count from 1."""

    number: int = 0
    frame: Frame | None = None


class Panel:
    """The driver's loop, and the record of what it has shown.

    The solver's thread takes `reserved` and posts a task, at whose end it is released.

    Other threads may read the public attributes, but call no method.
    """

    driver: Driver

    def __init__(self, faults: Faults, setup: Setup) -> None:
        self.faults, self.events, self._setup = faults, faults.events, setup
        self.shown = Shown()
        self.reserved = threading.Lock()
        #: Each is a function and its arguments. None ends `run`.
        self.tasks: SimpleQueue[tuple[Callable[..., None], tuple[Any, ...]] | None] = SimpleQueue()
        #: The last sign of life from this thread, and the extra time that its next call may take.
        self.pulse = (0.0, 0.0)
        #: Brings the last run's count of edges up to date, until the next task. Safe on any thread.
        self.count_edges: Callable[[], None] | None = None
        self._tended_s = self._retry_s = self._wait_s = 0.0

    def run(self) -> None:
        """Do each task in turn, and look after the driver in between."""
        while True:
            self._tend()
            try:
                task = self.tasks.get(timeout=POLL_S)
            except Empty:
                continue
            if task is None:
                return
            if self.count_edges:
                self.count_edges()
                self.count_edges = None
            self.beat()
            try:
                task[0](*task[1])
            finally:
                self.reserved.release()

    def show(self, job: Job, frame: Frame, solving_s: tuple[float, float] | None = None) -> None:
        """Write a frame, make it the loading pattern, and reply: with figures, if it is new."""
        try:
            latency_ms = self._write(job, frame)
            if len(frame.ids):
                self._setup.loading = frame
            number = self.shown.number
            job.reply(described(job, number, frame, *solving_s) if solving_s else {"frame": number})
            self.events.frame(number, frame, latency_ms)
        except Exception as error:
            job.reply(as_refusal(error))

    def write(self, job: Job, frame: Frame) -> None:
        """Write a frame, and leave the rest to the caller."""
        latency_ms = self._write(job, frame)
        self.events.frame(self.shown.number, frame, latency_ms)

    def attempt(self, done: Future[None], task: Callable[..., None], given: Any) -> None:
        """Do a task, and pass its end or its error to the thread that waits on `done`."""
        try:
            task(*given)
            done.set_result(None)
        except Exception as error:
            done.set_exception(error)

    def beat(self, allowance_s: float = 0.0) -> None:
        """Tell the watchdog that this thread is alive, and allow its next call extra time."""
        self.pulse, self.faults.driver_hung = (time.perf_counter(), allowance_s), False

    def now_showing(self, frame: Frame) -> None:
        """Note that a frame has reached the panel, which clears the faults that it disproves."""
        self.shown = Shown(self.shown.number + 1, frame)
        if self.faults.current:
            self.beat()
            self.faults.clear("driver")
            self.faults.clear("solver")

    def failed(self, error: Exception) -> Refusal:
        """Note a driver's error, so that it is tried again soon, and give the reply for it."""
        if "driver" not in self.faults.current:
            self._wait_s = FIRST_RETRY_S
        self._retry_s = time.perf_counter() + self._wait_s
        self.faults.set("driver", str(error))
        return as_refusal(error)

    def recover(self) -> None:
        """Write the last good mask again. Only if that fails, reopen: it can blank some panels."""
        try:
            try:
                self._write_again()
            except Exception:
                self.beat(_OPENING_S)
                self.driver = self.driver.reopen()
                self._write_again()
        except Exception as error:
            raise self.failed(error) from None
        self.faults.clear("driver")

    def _write(self, job: Job, frame: Frame) -> float:
        """Returns the milliseconds since the request came."""
        job.check_wanted()
        try:
            self.driver.write(frame.mask)
        except Exception as error:
            raise self.failed(error) from None
        self.now_showing(frame)
        return 1e3 * (time.perf_counter() - job.received_s)

    def _write_again(self) -> None:
        self.beat()
        if self.shown.frame is not None:
            self.driver.write(self.shown.frame.mask)
        else:
            self.driver.poll()

    def _tend(self) -> None:
        self.beat()
        if (now_s := self.pulse[0]) < self._tended_s + POLL_S / 2:
            return
        self._tended_s, faulty = now_s, "driver" in self.faults.current
        try:
            if faulty and now_s >= self._retry_s:
                self._wait_s = min(2 * self._wait_s + 1e-3, _LAST_RETRY_S)
                self.recover()
            else:
                self.driver.poll()
        except Exception as error:
            if not faulty:  # or else the first error is the one that tells the cause
                self.failed(error)


def described(
    job: Job, number: int, frame: Frame, began_s: float, solved_s: float
) -> dict[str, Any]:
    """The reply for a frame that has just been written."""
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
