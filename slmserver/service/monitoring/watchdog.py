"""A driver that does not return. Its thread cannot be ended, but nobody need wait for it."""

import time
from collections.abc import Callable

from slmserver.service.loop.pipeline import Job, Pipeline
from slmserver.service.ops.sequences import SequenceOps
from slmserver.service.wire.arguments import Recover
from slmserver.service.wire.protocol import Refusal

_LONGEST_TICK_S = 0.5  # a longer gap means that the whole process stood still


class Watchdog:
    def __init__(
        self,
        work: Pipeline,
        sequence_ops: SequenceOps,
        timeout_s: float,
        restart: Callable[[], None] | None,
    ) -> None:
        self._work, self._panel, self._sequence_ops = work, work.panel, sequence_ops
        self._timeout_s, self._restart = timeout_s, restart
        self._pulse, self._silent_s, self._ticked_s = self._panel.pulse, 0.0, time.perf_counter()

    def tick(self) -> None:
        panel, now_s = self._panel, time.perf_counter()
        self._silent_s += min(now_s - self._ticked_s, _LONGEST_TICK_S)
        self._ticked_s = now_s
        if panel.pulse is not self._pulse:
            self._pulse, self._silent_s = panel.pulse, 0.0
        elif self._silent_s > self._timeout_s + self._pulse[1] and not panel.hung:
            problem = (
                f"the driver has hung: a call has not returned in {self._timeout_s:g} s, and its "
                "mask may still show; `slmctl recover` restarts the daemon"
            )
            panel.hung = True
            panel.faults.set("driver", problem)
            self._work.refuse_all(Refusal("driver_error", problem))
            if run := self._sequence_ops.active:
                run.stop("failed", problem)
                run.finish(panel.shown.number)

    def recover(self, request: Recover, job: Job) -> None:
        """The operator's one command for any fault."""
        if request.restart or self._panel.hung:
            if self._restart is None:
                raise Refusal("bad_request", "this daemon keeps no state, so it cannot restart")
            job.reply({"restarting": True})
            self._restart()
            return
        self._sequence_ops.check_free()
        self._work.submit(job, lambda: self._mend(job))

    def _mend(self, job: Job) -> None:
        panel, solver = self._panel, self._work.solver

        def mend_driver() -> None:
            try:
                panel.recover()
            except Exception as error:
                raise panel.failed(error) from None

        if "solver" in panel.faults.current:
            solver.calibrate(solver.optics.calibration)  # which makes a new back end
            panel.faults.clear("solver")
        if "driver" in panel.faults.current:
            self._work.on_the_drivers_thread(mend_driver)
        self._work.finish(job, {"restarting": False})
