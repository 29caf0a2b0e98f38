"""One playing of a sequence: its state, which three threads share, and its record."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

from slmdrivers import Driver
from slmserver.motion.figures import MoveFigures, Step
from slmserver.service.loop.jobs import Job
from slmserver.service.wire.protocol import Refusal


class RunState(StrEnum):
    """Where a run is in its life. The values are those of `status` and of the record."""

    PREPARING = "preparing"
    PREPARED = "prepared"
    ARMED = "armed"
    RUNNING = "running"
    DONE = "done"
    ABORTED = "aborted"
    TIMED_OUT = "timed_out"
    FAILED = "failed"


#: The states that may follow each one. A final state has none. Every `arm` makes a new run.
TRANSITIONS: dict[RunState, set[RunState]] = {
    RunState.PREPARING: {RunState.PREPARED, RunState.ABORTED, RunState.FAILED},
    RunState.PREPARED: {RunState.ABORTED, RunState.FAILED},
    RunState.ARMED: {RunState.RUNNING, RunState.ABORTED, RunState.TIMED_OUT, RunState.FAILED},
    RunState.RUNNING: {RunState.DONE, RunState.ABORTED, RunState.TIMED_OUT, RunState.FAILED},
    RunState.DONE: set(),
    RunState.ABORTED: set(),
    RunState.TIMED_OUT: set(),
    RunState.FAILED: set(),
}


class _Ending(NamedTuple):
    """The final state that a run has been asked to end in, and why."""

    state: RunState
    reason: str


@dataclass(frozen=True, kw_only=True)
class Cue:
    """The settings that start a run and pace it."""

    trigger: str = "none"  # or "software" or "hardware"
    each_frame: bool = False  # or else one trigger starts them all
    trigger_timeout_s: float = 0.0
    frame_period_ms: float | None = None
    shot: str | int | None = None


class Run:
    """The preparing of a sequence, or one playing of it. Any thread may use it.

    Only its own methods change its state, under its lock and as `TRANSITIONS` allows. Anybody may
    ask it to `stop`, and the thread that is working on it then calls `finish`. `job` is the request
    that made it. `on_end` is called after it finishes, and after the solver lets go of its stream.
    """

    def __init__(
        self, sequence: int, cue: Cue, state: RunState, job: Job, on_end: Callable[[], None]
    ) -> None:
        self.sequence, self.cue = sequence, cue
        self.frames = 0
        self.triggers_s: list[float] = []  # when each software trigger came
        self.triggers_seen = 0
        self.started_s = time.perf_counter()
        self.times_s: list[float] = []  # of the frames shown
        self.late: list[int] = []
        self._changed = threading.Condition()
        self._state = state
        self._ending: _Ending | None = None
        self._queued_job: Job | None = job  # until the solver's thread takes it up
        self._streaming = False
        self._on_end = on_end
        self._figures: MoveFigures | None = None
        self._warnings: list[str] = []
        self._last_frame = 0
        self._clock_s = time.time() - time.perf_counter()

    @property
    def state(self) -> RunState:
        """The state that the run is in."""
        return self._state

    @property
    def finished(self) -> bool:
        """Whether the run is in a final state."""
        return not TRANSITIONS[self._state]

    @property
    def stopping(self) -> bool:
        """Whether the run has been asked to end, or has ended."""
        return self._ending is not None

    @property
    def work_ended(self) -> bool:
        """Whether the run has finished, and the solver has stopped working on it too."""
        return self.finished and not self._streaming

    @property
    def triggers_expected(self) -> int:
        """The number of triggers that the whole run takes."""
        return 0 if self.cue.trigger == "none" else self.frames if self.cue.each_frame else 1

    def take_up(self) -> None:
        """Note that the solver's thread begins on the run, so that `abort` leaves the end to it."""
        with self._changed:
            self._queued_job = None
            self.check_wanted()

    def check_wanted(self) -> None:
        """Raise a refusal if the run has been asked to end."""
        if self._ending:
            raise self._aborted()

    def mark_prepared(self) -> None:
        """Note that every frame is solved. Raises a refusal if the run has been asked to end."""
        with self._changed:
            self.check_wanted()
            self._enter(RunState.PREPARED)

    @contextmanager
    def streaming(self) -> Iterator[None]:
        """Mark the time in which the solver makes frames for the run while it plays."""
        self._streaming = True
        try:
            yield
        finally:
            self._streaming = False
            self._on_end()

    def trigger(self) -> None:
        """Take a software trigger, or refuse it."""
        with self._changed:
            if self.cue.trigger != "software":
                waits_for = "a hardware trigger" if self.cue.trigger == "hardware" else "no trigger"
                raise Refusal("not_armed", f"sequence {self.sequence} takes {waits_for}")
            self.triggers_seen += 1
            if self._ending or self.triggers_seen > self.triggers_expected:
                raise Refusal(
                    "not_armed",
                    f"sequence {self.sequence} takes no more triggers; this was number "
                    f"{self.triggers_seen}, and it changed nothing",
                )
            self.triggers_s.append(time.perf_counter())
            self._changed.notify_all()

    def count_edges(self, driver: Driver) -> None:
        """Bring the count of hardware triggers up to date."""
        obeyed = min(len(self.times_s), self.triggers_expected)
        self.triggers_seen = max(self.triggers_seen, driver.triggers_seen, obeyed)

    def note_shown(self, step: Step, time_s: float, frame_number: int) -> None:
        """Add a frame that has reached the panel to the record.

        A write that hung may return after the watchdog has failed the run. The outcome then stands,
        but the frame counts, since the record describes the light that stays up.
        """
        with self._changed:
            if self._state is RunState.ARMED:
                self._enter(RunState.RUNNING)
            self._figures, self._warnings = step.figures, step.warnings
            self._last_frame = frame_number
            self.times_s.append(time_s)
            self._changed.notify_all()

    def wait_until(self, happened: Callable[[], bool], timeout_s: float) -> None:
        """Wait until something has happened, the run is asked to end, or the time is up."""
        with self._changed:
            self._changed.wait_for(lambda: happened() or self.stopping, timeout_s)

    def wake(self) -> None:
        """Have `wait_until` look again, after a change outside the run."""
        with self._changed:
            self._changed.notify_all()

    def stop(self, state: RunState, reason: str) -> None:
        """Ask the run to end in this final state. The first to ask decides."""
        with self._changed:
            self._ending = self._ending or _Ending(state, reason)
            self._changed.notify_all()

    def abort(self) -> None:
        """Stop the run for a client. A request that is still in the queue is refused at once."""
        with self._changed:
            self.stop(RunState.ABORTED, "a client aborted it")
            job, self._queued_job = self._queued_job, None
        if job:
            job.reply(self._aborted())

    def finish(self, frame_number: int) -> None:
        """Enter the final state, unless that has been done. The panel shows `frame_number`.

        A run is done if it has shown every frame. Any other must have been asked to `stop`.
        """
        with self._changed:
            if self.finished:
                return
            if self.frames and len(self.times_s) == self.frames:
                self._ending = _Ending(RunState.DONE, "")
            assert self._ending is not None
            self._last_frame = max(self._last_frame, frame_number)
            self._queued_job = None
            self._enter(self._ending.state)
        self._on_end()

    def record(self) -> dict[str, Any]:
        """Give the reply to `wait`."""
        with self._changed:
            return {
                "sequence": self.sequence,
                "shot": self.cue.shot,
                "outcome": self._state.value,
                "reason": self._ending.reason if self._ending else "",
                "frames": self.frames,
                "frames_shown": len(self.times_s),
                "frame": self._last_frame,
                "started_unix_s": self._clock_s + self.started_s,
                "frame_times_ms": [1e3 * (time_s - self.started_s) for time_s in self.times_s],
                "late_frames": len(self.late),
                "late_indices": list(self.late),
                "triggers_expected": self.triggers_expected,
                "triggers_seen": self.triggers_seen,
                **dict.fromkeys(MoveFigures._fields),
                **(self._figures._asdict() if self._figures else {}),
                "warnings": self._warnings,
            }

    def _enter(self, state: RunState) -> None:
        if state not in TRANSITIONS[self._state]:
            raise RuntimeError(f"a run that is {self._state} cannot become {state}")
        self._state = state
        self._changed.notify_all()

    def _aborted(self) -> Refusal:
        return Refusal("aborted", f"sequence {self.sequence} was aborted before it was ready")
