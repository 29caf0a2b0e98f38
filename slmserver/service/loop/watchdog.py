"""A driver that does not return. Its thread cannot be ended, but nobody need wait for it."""

import time

from slmserver.service.loop.jobs import Backlog
from slmserver.service.loop.panel import Panel
from slmserver.service.loop.runs import RunState
from slmserver.service.loop.sequences import Sequences
from slmserver.service.wire.protocol import Refusal

_LONGEST_TICK_S = 0.5  # a longer gap means that the whole process stood still


class Watchdog:
    """The check, on the monitor's thread, that the driver's thread still shows signs of life."""

    def __init__(self, panel: Panel, backlog: Backlog, sequences: Sequences, timeout_s: float):
        self._panel, self._backlog, self._sequences = panel, backlog, sequences
        self._timeout_s = timeout_s
        self._pulse, self._silent_s, self._ticked_s = self._panel.pulse, 0.0, time.perf_counter()

    def tick(self) -> None:
        """If the driver has been silent for too long, fail its run and all that waits for it."""
        panel, now_s = self._panel, time.perf_counter()
        self._silent_s += min(now_s - self._ticked_s, _LONGEST_TICK_S)
        self._ticked_s = now_s
        if panel.pulse is not self._pulse:
            self._pulse, self._silent_s = panel.pulse, 0.0
        elif self._silent_s > self._timeout_s + self._pulse[1] and not panel.faults.driver_hung:
            problem = (
                f"the driver has hung: a call has not returned in {self._timeout_s:g} s, and its "
                "mask may still show; `slmctl recover` restarts the daemon"
            )
            panel.faults.driver_hung = True
            panel.faults.set("driver", problem)
            self._backlog.refuse_all(Refusal("driver_error", problem))
            if run := self._sequences.active:
                run.stop(RunState.FAILED, problem)
                run.finish(panel.shown.number)
