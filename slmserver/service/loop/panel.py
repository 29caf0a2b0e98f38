"""The driver's thread: what it has put on the panel, and how it gets a failed driver back."""

import threading
import time
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from slmdrivers import Driver
from slmserver.service.monitoring.events import Events
from slmserver.service.monitoring.faults import Faults, as_refusal
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame

POLL_S = 0.05  # also how soon Ctrl-C is seen, since Windows does not interrupt a wait for it
FIRST_RETRY_S, _LAST_RETRY_S = 1.0, 30.0
_OPENING_S = 180.0  # some controllers take minutes

Task = Callable[[Driver], None]


class Shown(NamedTuple):
    """What the driver was last given. Frames count from 1."""

    number: int = 0
    frame: Frame | None = None


class Panel:
    """The solver's thread takes `reserved` and hands over a task, at whose end it is released."""

    driver: Driver

    def __init__(self, events: Events) -> None:
        self.events, self.faults = events, Faults(events)
        self.shown = Shown()
        self.stopping = self.hung = False
        self.reserved = threading.Lock()
        #: The last sign of life from this thread, and the extra time that its next call may take.
        self.pulse = (0.0, 0.0)
        #: Brings the last run's record up to date, until the next task. Safe on any thread.
        self.look_back: Callable[[], None] = lambda: None
        self._tasks: SimpleQueue[Task | None] = SimpleQueue()
        self._tended_s = self._retry_s = self._wait_s = 0.0

    def hand_over(self, task: Task | None) -> None:
        """The task reports its own errors. None ends `run`."""
        self._tasks.put(task)

    def run(self) -> None:
        while True:
            self._tend()
            try:
                task = self._tasks.get(timeout=POLL_S)
            except Empty:
                continue
            if task is None:
                return
            self.look_back()
            self.look_back = lambda: None
            self.beat()
            try:
                task(self.driver)
            finally:
                self.reserved.release()

    def beat(self, allowance_s: float = 0.0) -> None:
        self.pulse, self.hung = (time.perf_counter(), allowance_s), False

    def now_showing(self, frame: Frame, **details: Any) -> None:
        self.shown = Shown(self.shown.number + 1, frame)
        self.events.frame(*self.shown, **details)  # type: ignore[arg-type]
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

        def attempt() -> None:
            self.beat()
            if self.shown.frame is not None:
                self.driver.write(self.shown.frame.mask)
            else:
                self.driver.poll()

        try:
            attempt()
        except Exception:
            self.beat(_OPENING_S)
            self.driver = self.driver.reopen()
            attempt()
        self.faults.clear("driver")

    def _tend(self) -> None:
        self.beat()
        if (now_s := time.perf_counter()) < self._tended_s + POLL_S / 2:
            return
        self._tended_s, faulty = now_s, "driver" in self.faults.current
        try:
            if faulty and now_s >= self._retry_s:
                faulty, self._wait_s = False, min(2 * self._wait_s + 1e-3, _LAST_RETRY_S)
                self.recover()
            else:
                self.driver.poll()
        except Exception as error:
            if not faulty:  # or else the first error is the one that tells the cause
                self.failed(error)
