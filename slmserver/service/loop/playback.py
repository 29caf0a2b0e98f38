"""A sequence's frames to the driver, in order and on time. This runs on the driver's thread."""

import math
import os
import time
from collections.abc import Callable

from slmdrivers import Driver
from slmserver.service.loop.panel import POLL_S, Panel
from slmserver.service.loop.sequences import Sequence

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
    def __init__(self, panel: Panel, sequence: Sequence, driver: Driver) -> None:
        self._panel, self._sequence, self._driver = panel, sequence, driver
        self._run, self._cue = sequence.run, sequence.run.cue
        self._period_s = (self._cue.frame_period_ms or 0) / 1e3
        self._polled_s = time.perf_counter()

    def play(self, ready: Callable[[], None] = lambda: None) -> None:
        """Finish the run, whatever happens. `ready` is called once a trigger would be seen."""
        run = self._run
        try:
            if self._sequence.prepared:
                self._panel.beat(_LOADING_S * run.frames)
                self._driver.load([step.frame.mask for step in self._sequence.steps.values()])
            if self._cue.trigger == "hardware":
                self._follow_edges(ready)
            else:
                ready()
            self._pace()
        except _Stopped:
            pass
        except Exception as error:
            run.stop("failed", str(self._panel.failed(error)))
        self._panel.events.calm.set()
        run.finish(self._panel.shown.number)
        self._panel.events.add("run", **{**run.record(), "frame_times_ms": []})

    def _follow_edges(self, ready: Callable[[], None]) -> None:
        run, driver = self._run, self._driver

        def count() -> None:
            obeyed = min(len(run.times_s), run.triggers_expected)
            run.triggers_seen = max(run.triggers_seen, driver.triggers_seen, obeyed)

        def note(times_s: list[float]) -> None:
            for time_s in times_s:
                run.started_s = run.started_s if run.times_s else time_s
                self._note(time_s)

        try:
            driver.arm(run.triggers_expected)
            self._panel.look_back = count  # an edge too many may come after the end
            ready()
            since_s = time.perf_counter()
            while len(run.times_s) < run.triggers_expected:
                if times_s := driver.triggered(_TRIGGER_POLL_S):
                    note(times_s)
                    since_s = time.perf_counter()
                self._check(since_s + self._cue.trigger_timeout_s)
        finally:
            note(driver.disarm())
            count()

    def _pace(self) -> None:
        run, cue = self._run, self._cue
        due_s = run.times_s[-1] + self._period_s if run.times_s else -math.inf
        for index in range(len(run.times_s), run.frames):
            if cue.trigger == "software" and (cue.each_frame or not index):
                deadline_s = time.perf_counter() + cue.trigger_timeout_s
                self._await(lambda: len(run.triggers_s) > len(run.times_s), deadline_s)
                run.started_s, due_s = run.triggers_s[0], max(due_s, run.triggers_s[index])
            self._await(lambda: len(run.times_s) in self._sequence.steps)
            if index < 2 and 0 < self._period_s < _FAST_PERIOD_S and not cue.each_frame:
                self._panel.events.calm.clear()
            self._sleep_until(due_s)
            now_s = time.perf_counter()
            if now_s > due_s + LATE * self._period_s:
                if index and self._period_s:
                    run.late.append(index)
                due_s = now_s  # catching up would jerk the atoms
            if self._sequence.prepared:
                self._driver.select(index)
            else:
                self._driver.write(self._sequence.steps[index].frame.mask)
            self._note(now_s)
            due_s += self._period_s

    def _note(self, time_s: float) -> None:
        run, steps = self._run, self._sequence.steps
        index = len(run.times_s)
        frame, run.figures, run.warnings, latest = (
            steps[index] if self._sequence.size_bytes else steps.pop(index)
        )
        late = run.late[-1:] == [index]
        self._panel.now_showing(frame, sequence=run.sequence, late=late, **latest)
        with run.changed:
            run.state = "running"
            run.times_s.append(time_s)
            run.changed.notify_all()

    def _await(self, happened: Callable[[], bool], deadline_s: float = math.inf) -> None:
        run = self._run
        while not happened():
            self._check(deadline_s)
            with run.changed:
                wait_s = min(POLL_S, deadline_s - time.perf_counter())
                run.changed.wait_for(lambda: happened() or run.ending, wait_s)

    def _sleep_until(self, due_s: float) -> None:
        while True:
            self._check()
            left_s = due_s - time.perf_counter()
            if left_s <= 0:
                return
            if left_s > _SPUN_S:
                time.sleep(min(left_s - _SPUN_S, _LONGEST_SLEEP_S))
            else:
                _yield()

    def _check(self, deadline_s: float = math.inf) -> None:
        run, now_s = self._run, time.perf_counter()
        self._panel.beat()
        if self._panel.stopping:
            run.stop("aborted", "the daemon is stopping")
        if now_s >= deadline_s:
            run.stop("timed_out", f"no trigger came within {self._cue.trigger_timeout_s:g} s")
        if run.ending:
            raise _Stopped
        if now_s > self._polled_s + POLL_S:
            self._polled_s = now_s
            self._driver.poll()
