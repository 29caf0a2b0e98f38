"""The solver's thread. It works through requests in order, one frame ahead of the driver."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from slmserver.interruption import interruptible
from slmserver.service.loop.jobs import Backlog, Handler, Job
from slmserver.service.loop.panel import Panel
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.wire.protocol import Refusal
from slmserver.solver import Frame, Solver


class Pipeline:
    """The solver's loop. No frame is shown unless the one that it was solved from is up."""

    def __init__(self, solver: Solver, panel: Panel, backlog: Backlog) -> None:
        self.solver, self.panel, self.backlog = solver, panel, backlog
        self._job: Job | None = None

    @property
    def working(self) -> bool:
        """Whether a request is in hand."""
        return self._job is not None

    def run(self) -> None:
        """Call the handler of each request in turn, until the daemon stops."""
        try:
            with interruptible(self.check_wanted):
                while message := self.backlog.queue.get():
                    self._handle(*message)
        finally:
            self.panel.tasks.put(None)

    def check_wanted(self) -> None:
        """Raise a refusal if the daemon is stopping, or the request in hand has expired."""
        self.backlog.check_running()
        if self._job:
            self._job.check_wanted()

    def _handle(self, handler: Handler, given: Any, job: Job) -> None:
        self._job = job
        try:
            self.check_wanted()
            handler(given, job)
        except Exception as error:
            refusal = as_refusal(error)
            if refusal.code in ("device_error", "internal_error"):
                self.panel.faults.set("solver", str(refusal))
            job.reply(refusal)
        self._job = None

    def show_next(self, job: Job, solve: Callable[..., Frame], *given: Any, **keys: Any) -> None:
        """Solve a frame while the one before is written. The driver's thread replies."""
        began_s, solver, panel = time.perf_counter(), self.solver, self.panel
        before = solver.frame if panel.reserved.locked() else panel.shown.frame
        while True:
            solver.frame = before
            frame = solver.frame = solve(*given, **keys)
            solved_s = time.perf_counter()
            panel.reserved.acquire()
            if before is panel.shown.frame:
                panel.tasks.put((panel.show, (job, frame, (began_s, solved_s))))
                return
            before = panel.shown.frame  # the write failed meanwhile: start again from the panel
            panel.reserved.release()
            self.check_wanted()

    def hand_over(self, task: Callable[..., None], *given: Any) -> None:
        """Have the driver's thread do a task, which reports its own errors."""
        self.panel.reserved.acquire()
        self.panel.tasks.put((task, given))

    def wait_for(self, task: Callable[..., None], *given: Any) -> None:
        """Have the driver's thread do a task, and raise its error here."""
        done: Future[None] = Future()
        self.hand_over(self.panel.attempt, done, task, given)
        done.result()

    def wait_for_panel(self) -> Frame | None:
        """Wait until the driver has nothing in hand, and start from the frame that is up."""
        with self.panel.reserved:
            self.solver.frame = self.panel.shown.frame
        return self.solver.frame

    def traps_showing(self) -> Frame:
        """Do as `wait_for_panel`, but refuse if the frame that is up has no traps."""
        frame = self.wait_for_panel()
        if frame is None or not len(frame.ids):
            raise Refusal("no_frame", "no traps are showing; set_traps comes first")
        return frame

    def recover(self, request: object, job: Job) -> None:
        """Make a new back end or take the driver back, whichever has a fault."""
        faults = self.panel.faults
        if "solver" in faults.current:
            self.solver.calibrate(self.solver.optics.calibration)  # which makes a new back end
            faults.clear("solver")
        if "driver" in faults.current:
            self.wait_for(self.panel.recover)
        job.reply({"restarting": False})
