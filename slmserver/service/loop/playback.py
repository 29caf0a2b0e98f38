"""A sequence's frames to the driver, in order and on time. This runs on the driver's thread."""

import math
import os
import time
from collections.abc import Callable
from functools import partial

from slmserver.service.loop.jobs import STOPPING, Backlog, Job
from slmserver.service.loop.panel import POLL_S, Panel
from slmserver.service.loop.runs import Run, RunState
from slmserver.service.loop.sequences import Sequence
from slmserver.service.wire.protocol import Refusal

LATE = 0.25  # of a frame period
_FAST_PERIOD_S = 0.004  # with a shorter period, a quarter of it is less than the monitor's turn
_TRIGGER_POLL_S = 0.01
_LOADING_S = 0.5  # that a frame may take to reach a board
# Frames are timed by sleeping and then spinning: Windows ends a wait on a lock up to 16 ms late.
_LONGEST_SLEEP_S, _SPUN_S = 0.005, 0.002
# On Linux a sleep of 0 takes 50 us or more.
_yield = getattr(os, "sched_yield", lambda: time.sleep(0))


class _Stopped(Exception):
    """The run has been asked to end."""


class Player:
    """The driver's part in one run of a sequence."""

    def __init__(self, panel: Panel, backlog: Backlog, sequence: Sequence, run: Run) -> None:
        self._panel, self._backlog, self._sequence = panel, backlog, sequence
        self._run, self._cue = run, run.cue
        self._period_s = (self._cue.frame_period_ms or 0) / 1e3
        self._polled_s = time.perf_counter()

    def arm(self, job: Job) -> None:
        """Do as `play`, replying to the job once a trigger would be seen."""
        if self._cue.trigger == "hardware" and not self._panel.driver.has_trigger:
            job.reply(Refusal("bad_value", "this panel has no trigger input"))
        if not job.answer:  # as it also has if the driver hung meanwhile
            self.play(job)
        if not job.answer:
            job.reply(Refusal("driver_error", self._run.record()["reason"]))

    def play(self, job: Job | None = None) -> None:
        """Show the frames, and finish the run whatever happens."""
        run, panel = self._run, self._panel
        try:
            if self._sequence.prepared:
                panel.beat(_LOADING_S * run.frames)
                panel.driver.load([step.frame.mask for step in self._sequence.steps.values()])
            if self._cue.trigger == "hardware":
                self._follow_edges(job)
            else:
                self._ready(job)
            self._pace()
        except _Stopped:
            pass
        except Exception as error:
            run.stop(RunState.FAILED, str(panel.failed(error)))
        run.finish(panel.shown.number)
        panel.events.run(run.record())
        panel.events.background_work_allowed.set()

    def _ready(self, job: Job | None) -> None:
        if job:
            run = self._run
            run.started_s = time.perf_counter()
            job.reply({"sequence": run.sequence, "triggers_expected": run.triggers_expected})

    def _follow_edges(self, job: Job | None) -> None:
        run, driver = self._run, self._panel.driver
        try:
            driver.arm(run.triggers_expected)
            # An edge too many may come after the end.
            self._panel.count_edges = partial(run.count_edges, driver)
            self._ready(job)
            since_s = time.perf_counter()
            while len(run.times_s) < run.triggers_expected:
                if times_s := driver.triggered(_TRIGGER_POLL_S):
                    self._note_edges(times_s)
                    since_s = time.perf_counter()
                self._check(since_s + self._cue.trigger_timeout_s)
        finally:
            self._note_edges(driver.disarm())
            run.count_edges(driver)

    def _note_edges(self, times_s: list[float]) -> None:
        if times_s and not self._run.times_s:
            self._run.started_s = times_s[0]
        for time_s in times_s:
            self._note(time_s)

    def _pace(self) -> None:
        run, cue, steps = self._run, self._cue, self._sequence.steps
        background_work_allowed = self._panel.events.background_work_allowed
        due_s = run.times_s[-1] + self._period_s if run.times_s else -math.inf
        for index in range(len(run.times_s), run.frames):
            if cue.trigger == "software" and (cue.each_frame or not index):
                deadline_s = time.perf_counter() + cue.trigger_timeout_s
                self._await(lambda: len(run.triggers_s) > len(run.times_s), deadline_s)
                run.started_s, due_s = run.triggers_s[0], max(due_s, run.triggers_s[index])
            if index not in steps:
                self._await(lambda: len(run.times_s) in steps)
            if not cue.each_frame and (self._period_s or index):
                fast = (self._period_s or time.perf_counter() - run.times_s[-1]) < _FAST_PERIOD_S
                if fast:
                    background_work_allowed.clear()
                elif not background_work_allowed.is_set():
                    background_work_allowed.set()
            self._sleep_until(due_s)
            now_s = time.perf_counter()
            if now_s > due_s + LATE * self._period_s:
                if index and self._period_s:
                    run.late.append(index)
                due_s = now_s  # catching up would jerk the atoms
            if self._sequence.prepared:
                self._panel.driver.select(index)
            else:
                self._panel.driver.write(steps[index].frame.mask)
            self._note(now_s)
            due_s += self._period_s

    def _note(self, time_s: float) -> None:
        run, steps = self._run, self._sequence.steps
        index = len(run.times_s)
        step = steps[index] if self._sequence.size_bytes else steps.pop(index)
        late = run.late[-1:] == [index]
        self._panel.now_showing(step.frame)
        number = self._panel.shown.number
        self._panel.events.frame(number, step.frame, None, run.sequence, late, step.latest)
        run.note_shown(step, time_s, number)

    def _await(self, happened: Callable[[], bool], deadline_s: float = math.inf) -> None:
        while not happened():
            self._check(deadline_s)
            self._run.wait_until(happened, min(POLL_S, deadline_s - time.perf_counter()))

    def _sleep_until(self, due_s: float) -> None:
        while True:
            self._check()
            left_s = due_s - time.perf_counter()
            if left_s <= 0:
                return
            if self._run.frames - 1 not in self._sequence.steps:
                # The solver needs the core and the interpreter, and a yield may keep the second.
                time.sleep(min(max(left_s - _SPUN_S / 4, 0), _LONGEST_SLEEP_S))
            elif left_s > _SPUN_S:
                time.sleep(min(left_s - _SPUN_S, _LONGEST_SLEEP_S))
            else:
                _yield()

    def _check(self, deadline_s: float = math.inf) -> None:
        run, now_s = self._run, time.perf_counter()
        self._panel.beat()
        if self._backlog.stopping:
            run.stop(RunState.ABORTED, STOPPING)
        if now_s >= deadline_s:
            reason = f"no trigger came within {self._cue.trigger_timeout_s:g} s"
            run.stop(RunState.TIMED_OUT, reason)
        if run.stopping:
            raise _Stopped
        if now_s > self._polled_s + POLL_S:
            self._polled_s = now_s
            self._panel.driver.poll()
