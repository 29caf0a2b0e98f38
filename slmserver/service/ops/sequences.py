"""The sequence ops. Each is called on the socket thread, and leaves its work to the other two."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from slmdrivers import Driver
from slmserver.config.tables import SequencesTable
from slmserver.motion import planning
from slmserver.motion.frames import Step, solve_plan
from slmserver.motion.rearranging import Rounds
from slmserver.service.loop import pipeline
from slmserver.service.loop.panel import POLL_S
from slmserver.service.loop.pipeline import Job, Pipeline
from slmserver.service.loop.playback import Player
from slmserver.service.loop.runs import FIGURES, Cue, Run
from slmserver.service.loop.sequences import Sequence, Sequences
from slmserver.service.monitoring.faults import as_refusal
from slmserver.service.state.setup import Setup
from slmserver.service.wire.arguments import Arm, Move, OfSequence, Rearrange
from slmserver.service.wire.protocol import Refusal

_AHEAD = 32  # frames that a streamed move may be solved ahead of the driver


class SequenceOps:
    """At most one run is armed or running, and nothing else changes the panel meanwhile."""

    def __init__(self, work: Pipeline, setup: Setup, settings: SequencesTable) -> None:
        self._work, self._panel, self._setup = work, work.panel, setup
        self._period_ms = settings.frame_period_ms
        self.sequences = Sequences(settings.memory_mb)
        self._latest: Run | None = None  # to be armed or started
        self._rounds = Rounds()
        planning.compile_planner(work.solver.optics)

    @property
    def active(self) -> Run | None:
        """The run that has the panel."""
        return self._latest if self._latest and not self._latest.finished else None

    def check_free(self) -> None:
        if run := self.active:
            raise Refusal("running", f"sequence {run.sequence} is {run.state}; wait or abort first")

    def move(self, request: Move | Rearrange, job: Job) -> None:
        planner = planning.Planner(self._work.solver.optics, request, self._rounds)
        cue = Cue(frame_period_ms=request.frame_period_ms or self._period_ms, shot=request.shot)
        sequence = self.sequences.create(request.prepare, cue)
        run, latest = sequence.run, self._latest

        def withdraw(refusal: Refusal) -> None:
            self.sequences.forget(sequence)
            self._withdraw(run, latest, refusal)

        job.on_refusal = withdraw
        self._latest = latest if request.prepare else run
        self._work.submit(job, partial(self._make, sequence, planner, job))

    def arm(self, request: Arm, job: Job) -> None:
        sequence = self.sequences.find(request.sequence)
        if not sequence.prepared or sequence.run.state == "preparing":
            state = "is still being prepared" if sequence.prepared else "was streamed"
            raise Refusal("not_prepared", f"sequence {sequence.number} {state}")
        if request.each_frame and request.trigger == "none":
            raise Refusal("bad_value", "each_frame needs a software or hardware trigger")
        cue = replace(
            sequence.cue, **request.model_dump(include=set(vars(sequence.cue)), exclude_none=True)
        )
        run, before, latest = Run(sequence.number, cue, "armed"), sequence.run, self._latest
        run.frames = sequence.length

        def withdraw(refusal: Refusal) -> None:
            sequence.run = before
            self._withdraw(run, latest, refusal)

        job.on_refusal = withdraw
        sequence.run = self._latest = run
        self._work.submit(job, partial(self._arm, sequence, job))

    def trigger(self, request: OfSequence, job: Job) -> None:
        run = self._played(request.sequence)
        run.trigger()
        job.reply({"sequence": run.sequence, "triggers_seen": run.triggers_seen})

    def wait(self, request: OfSequence, job: Job) -> None:
        run = self._played(request.sequence)
        self._panel.look_back()
        run.when_finished(lambda: job.reply(run.record()), pipeline.MAX_PENDING)

    def abort(self, request: OfSequence, job: Job) -> None:
        """With no sequence: whatever is armed, running or being prepared."""
        if request.sequence is None:
            chosen = [s for s in self.sequences.all() if s.run.state != "prepared"]
        else:
            chosen = [self.sequences.find(request.sequence)]
        stopped = [sequence for sequence in chosen if not sequence.run.finished]
        for sequence in stopped:
            with (run := sequence.run).changed:
                run.stop("aborted", "a client aborted it")
                if run.state == "prepared":
                    sequence.drop("it was aborted")
                    run.finish(self._panel.shown.number)

        def reply() -> None:
            numbers = [sequence.number for sequence in stopped]
            job.reply({"aborted": numbers, "frame": self._panel.shown.number})

        if (active := self.active) and active.ending:
            active.when_finished(reply, 2 * pipeline.MAX_PENDING)  # waits cannot crowd it out
        else:
            reply()

    def _played(self, number: int | None) -> Run:
        run = self._latest if number is None else self.sequences.find(number).run
        if run is None:
            raise Refusal("no_sequence", "no sequence has been armed or started")
        if run.state in ("preparing", "prepared"):
            raise Refusal("not_armed", f"sequence {run.sequence} is {run.state} but not armed")
        return run

    def _withdraw(self, run: Run, latest: Run | None, refusal: Refusal) -> None:
        if self._latest is run:
            self._latest = latest
        if not run.finished:
            run.stop("failed", str(refusal))
            run.finish(self._panel.shown.number)

    # The rest runs on the solver's thread.

    def _make(self, sequence: Sequence, planner: planning.Planner, job: Job) -> None:
        solver, run = self._work.solver, sequence.run
        start = self._work.traps_showing()
        began_s = time.perf_counter()
        plan, summary = planner.plan(start, solver.optics, solver.parking_um)
        summary |= {"sequence": sequence.number, "plan_ms": 1e3 * (time.perf_counter() - began_s)}
        self._check_wanted(run)
        sequence.start, sequence.length, run.frames = start, len(plan), len(plan)
        size = start.mask.size, max(len(start.ids), len(plan.end.ids))
        self.sequences.make_room(sequence, *size, in_reach=(start, self._setup.loading))
        steps = solve_plan(
            solver, start, plan, summary["warnings"], self._setup.measured, not sequence.prepared
        )
        if sequence.prepared:
            self._work.finish(job, summary | self._prepare(sequence, steps))
            return
        job.check_wanted()
        self._panel.reserved.acquire()
        self._panel.hand_over(lambda driver: Player(self._panel, sequence, driver).play())
        self._work.finish(job, summary | dict.fromkeys(FIGURES))
        try:
            self._stream(sequence, steps, min(_AHEAD, self.sequences.frames_that_fit(*size)))
        except Exception as error:
            run.stop("failed", str(refusal := as_refusal(error)))
            raise refusal from None

    def _prepare(self, sequence: Sequence, steps: Iterator[Step]) -> dict[str, Any]:
        run = sequence.run
        for index, step in enumerate(steps):
            sequence.steps[index] = step
            with run.changed:
                self._check_wanted(run)
                if index == sequence.length - 1:
                    run.state = "prepared"
        return {**step.figures, "warnings": step.warnings}

    def _stream(self, sequence: Sequence, steps: Iterator[Step], ahead: int) -> None:
        run = sequence.run
        for index, step in enumerate(steps):
            with run.changed:
                sequence.steps[index] = step
                run.changed.notify_all()
                while index - len(run.times_s) >= ahead and not run.ending:
                    run.changed.wait(POLL_S)
                if run.ending:
                    return

    def _arm(self, sequence: Sequence, job: Job) -> None:
        showing = self._work.settle()
        job.check_wanted()
        run = sequence.run
        if sequence.dropped:
            raise Refusal("not_prepared", f"sequence {sequence.number} is gone: {sequence.dropped}")
        if sequence.start is not showing:
            raise Refusal(
                "stale_sequence",
                f"sequence {sequence.number} starts from a mask that is no longer on the panel; "
                + ("reset first" if sequence.start is self._setup.loading else "prepare it again"),
            )

        def play(driver: Driver) -> None:
            def ready() -> None:
                run.started_s = time.perf_counter()
                self._work.finish(
                    job, {"sequence": run.sequence, "triggers_expected": run.triggers_expected}
                )

            if job.answered:  # the driver hung meanwhile
                return
            if run.cue.trigger == "hardware" and not driver.has_trigger:
                self._work.finish(job, Refusal("bad_value", "this panel has no trigger input"))
                return
            Player(self._panel, sequence, driver).play(ready)
            if not job.answered:
                self._work.finish(job, Refusal("driver_error", run.record()["reason"]))

        self._panel.reserved.acquire()
        self._panel.hand_over(play)

    def _check_wanted(self, run: Run) -> None:
        self._work.check_running()
        if run.ending:
            raise Refusal("aborted", f"sequence {run.sequence} was aborted before it was ready")
