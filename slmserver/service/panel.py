"""The driver's thread, and what it has put on the panel."""

import contextlib
import threading
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import NamedTuple

from slmdrivers import Driver, DriverError
from slmserver.solver import Frame

POLL_S = 0.05  # also how soon Ctrl-C is seen, since Windows does not interrupt a wait for it

Task = Callable[[Driver], None]


class Shown(NamedTuple):
    """What the driver was last given. Frames count from 1."""

    number: int = 0
    frame: Frame | None = None


class Panel:
    """The solver's thread takes `reserved` and hands over a task, at whose end it is released."""

    def __init__(self) -> None:
        self.shown = Shown()
        self.stopping = False
        self.reserved = threading.Lock()
        #: Brings the last run's record up to date, until the next task. Safe on any thread.
        self.look_back: Callable[[], None] = lambda: None
        self._tasks: SimpleQueue[Task | None] = SimpleQueue()

    def hand_over(self, task: Task | None) -> None:
        """The task reports its own errors. None ends `run`."""
        self._tasks.put(task)

    def run(self, driver: Driver) -> None:
        while True:
            try:
                task = self._tasks.get(timeout=POLL_S)
            except Empty:
                with contextlib.suppress(DriverError):
                    driver.poll()
                continue
            if task is None:
                return
            self.look_back()
            self.look_back = lambda: None
            try:
                task(driver)
            finally:
                self.reserved.release()

    def now_showing(self, frame: Frame) -> None:
        self.shown = Shown(self.shown.number + 1, frame)
