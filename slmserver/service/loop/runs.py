"""One playing of a sequence: its state, which three threads share, and its record."""

import threading
import time
from dataclasses import dataclass
from typing import Any

from slmdrivers import Driver
from slmserver.service.loop.jobs import MAX_PENDING, Job
from slmserver.service.wire.protocol import Refusal


@dataclass(frozen=True, kw_only=True)
class Cue:
    """What starts a run and paces it."""

    trigger: str = "none"  # or "software" or "hardware"
    each_frame: bool = False  # or else one trigger starts them all
    trigger_timeout_s: float = 0.0
    frame_period_ms: float | None = None
    shot: str | int | None = None


class Run:
    """`changed` guards the state and is notified of every change.

    Anybody may ask it to `stop`. The thread that is working on it then calls `finish`.
    """

    def __init__(self, sequence: int, cue: Cue, state: str) -> None:
        self.sequence, self.cue = sequence, cue
        self.changed = threading.Condition()
        self.state = state  # preparing, prepared, armed or running; then the outcome
        self.finished = False
        self.ending: tuple[str, str] | None = None  # the outcome that was asked for, and why
        self.frames = 0
        self.triggers_s: list[float] = []  # when each software trigger came
        self.triggers_seen = 0
        self.started_s = time.perf_counter()
        self.times_s: list[float] = []  # of the frames shown
        self.late: list[int] = []
        self.figures: dict[str, float] = {}
        self.warnings: list[str] = []
        self.last_frame = 0
        self._clock_s = time.time() - time.perf_counter()
        self._waiting: list[tuple[Job, list[int] | None]] = []

    @property
    def triggers_expected(self) -> int:
        return 0 if self.cue.trigger == "none" else self.frames if self.cue.each_frame else 1

    def trigger(self) -> None:
        with self.changed:
            if self.cue.trigger != "software":
                waits_for = "a hardware trigger" if self.cue.trigger == "hardware" else "no trigger"
                raise Refusal("not_armed", f"sequence {self.sequence} takes {waits_for}")
            self.triggers_seen += 1
            if self.ending or self.triggers_seen > self.triggers_expected:
                raise Refusal(
                    "not_armed",
                    f"sequence {self.sequence} takes no more triggers; this was number "
                    f"{self.triggers_seen}, and it changed nothing",
                )
            self.triggers_s.append(time.perf_counter())
            self.changed.notify_all()

    def count_edges(self, driver: Driver) -> None:
        obeyed = min(len(self.times_s), self.triggers_expected)
        self.triggers_seen = max(self.triggers_seen, driver.triggers_seen, obeyed)

    def stop(self, outcome: str, reason: str) -> None:
        """The first to ask decides the outcome."""
        with self.changed:
            self.ending = self.ending or (outcome, reason)
            self.changed.notify_all()

    def finish(self, last_frame: int) -> None:
        with self.changed:
            if self.finished:  # by the watchdog
                return
            if self.frames and len(self.times_s) == self.frames:
                self.ending = ("done", "")
            assert self.ending is not None
            self.state, self.finished, self.last_frame = self.ending[0], True, last_frame
            waiting, self._waiting = self._waiting, []
        for job, aborted in waiting:
            self.reply_at_end(job, aborted)

    def reply_at_end(self, job: Job, aborted: list[int] | None = None) -> None:
        """With the record or, to an `abort`, with the sequences that it ended."""
        most = MAX_PENDING if aborted is None else 2 * MAX_PENDING  # waits cannot crowd it out
        with self.changed:
            if not self.finished:
                if len(self._waiting) >= most:
                    raise Refusal("busy", f"{most} requests are already waiting for this run")
                self._waiting.append((job, aborted))
                return
        job.reply(
            self.record() if aborted is None else {"aborted": aborted, "frame": self.last_frame}
        )

    def record(self) -> dict[str, Any]:
        return {
            "sequence": self.sequence,
            "shot": self.cue.shot,
            "outcome": self.state,
            "reason": self.ending[1] if self.ending else "",
            "frames": self.frames,
            "frames_shown": len(self.times_s),
            "frame": self.last_frame,
            "started_unix_s": self._clock_s + self.started_s,
            "frame_times_ms": [1e3 * (time_s - self.started_s) for time_s in self.times_s],
            "late_frames": len(self.late),
            "late_indices": self.late,
            "triggers_expected": self.triggers_expected,
            "triggers_seen": self.triggers_seen,
            **dict.fromkeys(FIGURES),
            **self.figures,
            "warnings": self.warnings,
        }


FIGURES = (
    "floor",
    "depth_change",
    "q_min",
    "max_phase_step_rad",
    "uniformity",
    "efficiency",
    "depth_given_up",
)
